//! A forwarder in plain Rust: the simulator's data plane, and the oracle for the eBPF programs.
//!
//! A packet goes through two stages. `ingress` takes off the labels that end here and finds the
//! entry that sends it on; `egress` follows that entry through any tunnels to a neighbour. The
//! packet's bytes are written once, at the end, so a punt carries them as they arrived.

mod egress;
mod exception;
mod ingress;
mod packet;
mod sequence;
mod verdict;

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnetwork::IpNetwork;

use self::packet::Packet;
use self::sequence::Sequence;
pub use self::verdict::{
    CONTROL_PRIORITY, Counters, DropReason, Probe, Punt, PuntReason, Transmit, Verdict,
};
use crate::fib::{Action, Change, Entry, GroupId, InvalidEntry, Key, Origin, Selection, Settings};
use crate::{ClassMap, Frame, Interface, InterfaceId};

/// Forwarding tables, and the packet path through them.
///
/// ```
/// use switchback_mpls::fib::{Change, Key, Leg, TunnelId};
/// use switchback_mpls::forwarder::{Forwarder, Probe, Verdict};
/// use switchback_mpls::{InterfaceId, Label, NextHop, Payload};
///
/// let next_hop = NextHop { interface: InterfaceId(2), address: "10.0.12.2".parse()? };
/// let key = Key::Tunnel(TunnelId(1));
/// let mut forwarder = Forwarder::default();
/// forwarder.apply(&Change::Install(key, Leg::to_neighbor(Label::new(100)?, next_hop).into()))?;
///
/// let probe = Probe { key, branch: None, ttl: 255, payload: Payload::Oam(&[0; 44]) };
/// let Verdict::Send(copies) = forwarder.probe(&probe) else { panic!("the tunnel is up") };
/// assert_eq!(copies[0].next_hop, next_hop);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Forwarder {
    settings: Settings,
    entries: BTreeMap<Key, Installed>,
    /// Every prefix length that was ever installed.
    lengths: BTreeSet<u8>,
    groups: BTreeMap<GroupId, Selection>,
    /// Each with the number of entries that use it.
    sequences: BTreeMap<GroupId, (usize, Cell<Sequence>)>,
    interfaces: BTreeMap<InterfaceId, Port>,
}

#[derive(Clone, Debug)]
struct Installed {
    entry: Entry,
    suppressed: bool,
    blocked: bool,
    counters: Cell<Counters>,
}

#[derive(Clone, Debug)]
struct Port {
    interface: Interface,
    accepts_mpls: bool,
}

impl Forwarder {
    /// Adds or updates an interface. Labelled packets are accepted only where this says so.
    pub fn attach(&mut self, interface: &Interface, accepts_mpls: bool) {
        let port = Port { interface: interface.clone(), accepts_mpls };
        if let Some(old) = self.interfaces.insert(interface.id, port) {
            Key::of_interface(&old.interface).for_each(|key| self.remove(key));
        }
        let ports = self.interfaces.values();
        let own: Vec<_> = ports.flat_map(|port| Key::of_interface(&port.interface)).collect();
        own.into_iter().for_each(|key| self.install(key, Action::Pop.into()));
    }

    /// Makes one change to the tables.
    pub fn apply(&mut self, change: &Change) -> Result<(), InvalidEntry> {
        match *change {
            Change::Install(key, ref entry) => {
                entry.check(key)?;
                self.install(key.canonical(), entry.clone());
            }
            Change::Remove(key) => self.remove(key.canonical()),
            Change::Select(group, Selection::Working) => _ = self.groups.remove(&group),
            Change::Select(group, selection) => _ = self.groups.insert(group, selection),
            Change::Number(id, next) => _ = self.with_sequence(id, |it| *it = Sequence::from(next)),
            Change::Suppress(key, suppressed) | Change::Block(key, suppressed) => {
                if let Some(installed) = self.entries.get_mut(&key.canonical()) {
                    installed.suppressed = suppressed;
                    installed.blocked = matches!(change, Change::Block(_, true));
                }
            }
            Change::Configure(settings) => self.settings = settings,
            // There are no link-layer addresses to resolve.
            Change::Hold(_) | Change::Release(_) => {}
        }
        Ok(())
    }

    /// Forwards a packet that arrived on `interface`.
    pub fn receive(&mut self, interface: InterfaceId, frame: &Frame) -> Verdict {
        let accepts_mpls = self.interfaces.get(&interface).is_some_and(|port| port.accepts_mpls);
        self.ingress(frame, Some(interface), Some(interface), accepts_mpls)
    }

    /// Forwards a packet of this router's own. An IP packet's TTL is not decremented.
    pub fn originate(&mut self, frame: &Frame) -> Verdict {
        self.ingress(frame, None, None, true)
    }

    /// Forwards one of a punt's [`answers`](Punt::answers): as this router's own, but in the label
    /// space of the interface that the punted packet came from.
    pub fn resume(&mut self, punt: &Punt, frame: &Frame) -> Verdict {
        self.ingress(frame, None, punt.interface, true)
    }

    /// Sends a probe through an entry.
    pub fn probe(&mut self, probe: &Probe<'_>) -> Verdict {
        let frame = Frame::control(&[], 0, probe.payload);
        let installed = match probe.key {
            Key::Prefix(prefix, _) => self.longest_match(prefix.network(), prefix.prefix()),
            key => self.entries.get(&key).map(|installed| (key, installed)),
        };
        match (Packet::parse(&frame, None), installed) {
            (Err(reason), _) => Verdict::Drop(reason),
            (Ok(packet), Some((_, first))) if !first.entry.action.legs().is_empty() => {
                self.inject(packet, first, probe)
            }
            _ => Verdict::Drop(DropReason::NoEntry),
        }
    }

    /// The entries that were installed by [`apply`](Self::apply), in order, with their counters.
    pub fn entries(&self) -> impl Iterator<Item = (Key, &Entry, Counters)> {
        self.entries
            .iter()
            .filter(|(key, _)| !matches!(key, Key::Prefix(_, Origin::Local | Origin::Connected)))
            .map(|(&key, installed)| (key, &installed.entry, installed.counters.get()))
    }

    /// What a group selects.
    pub fn selection(&self, group: GroupId) -> Selection {
        self.groups.get(&group).copied().unwrap_or(Selection::Working)
    }

    fn install(&mut self, key: Key, entry: Entry) {
        if let Key::Prefix(prefix, _) = key {
            self.lengths.insert(prefix.prefix());
        }
        if let Some(sequence) = entry.action.sequence() {
            self.sequences.entry(sequence).or_default().0 += 1;
        }
        let old =
            self.entries.get(&key).map(|old| (old.suppressed, old.blocked, old.counters.clone()));
        let (suppressed, blocked, counters) = old.unwrap_or_default();
        self.remove(key);
        self.entries.insert(key, Installed { entry, suppressed, blocked, counters });
    }

    fn remove(&mut self, key: Key) {
        if let Some(sequence) =
            self.entries.remove(&key).and_then(|old| old.entry.action.sequence())
            && let Some((users, _)) = self.sequences.get_mut(&sequence)
        {
            *users -= 1;
            if *users == 0 {
                self.sequences.remove(&sequence);
            }
        }
    }

    fn longest_match(&self, address: IpAddr, at_most: u8) -> Option<(Key, &Installed)> {
        self.lengths.range(..=at_most).rev().find_map(|&length| {
            let prefix = IpNetwork::new(address, length).ok()?;
            let [first, last] =
                [Origin::Local, Origin::Ldp].map(|origin| Key::Prefix(prefix, origin).canonical());
            self.entries.range(first..=last).next().map(|(&key, installed)| (key, installed))
        })
    }

    fn classes(&self, entry: &Entry) -> ClassMap {
        entry.classes.unwrap_or(self.settings.classes)
    }

    fn with_sequence<T>(&self, id: GroupId, change: impl FnOnce(&mut Sequence) -> T) -> Option<T> {
        let (_, cell) = self.sequences.get(&id)?;
        let mut sequence = cell.get();
        let result = change(&mut sequence);
        cell.set(sequence);
        Some(result)
    }
}

impl Installed {
    /// Counts a packet, unless it is suppressed.
    fn admit(&self, packet: &Packet<'_>, count: bool) -> Result<(), DropReason> {
        let stops_probe =
            || self.blocked && packet.interface.is_some() && !self.entry.action.legs().is_empty();
        if self.suppressed && (!packet.is_probe() || stops_probe()) {
            return Err(DropReason::Suppressed);
        }
        if count {
            let Counters { packets, bytes } = self.counters.get();
            let bytes = bytes + packet.frame.bytes.len() as u64;
            self.counters.set(Counters { packets: packets + 1, bytes });
        }
        Ok(())
    }
}
