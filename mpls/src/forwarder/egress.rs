//! The second stage: from an entry, through any tunnels, to a neighbour.

use smallvec::SmallVec;

use super::packet::{Packet, mix};
use super::{DropReason, Forwarder, Installed, Probe, PuntReason, Transmit, Verdict};
use crate::fib::{
    Action, BACKUP_SLOTS, Entry, GroupId, Key, MAX_DEPTH, MAX_NESTING, Selection, Via,
};
use crate::{Dscp, Label, Model, NextHop, Shim};

/// How a packet comes to its first entry.
#[derive(Clone, Copy, Default)]
struct Start {
    /// The label that the entry replaces, with its TTL decremented.
    swapped: Option<Shim>,
    /// A probe's choice of leg.
    branch: Option<u8>,
    /// A probe's TTL, which holds in any model.
    keep_ttl: bool,
}

/// One copy of a packet. Only a bridge makes a second.
struct Way<'a> {
    packet: Packet<'a>,
    side: usize,
    bridged: bool,
    sequence: Option<GroupId>,
}

impl Forwarder {
    pub(super) fn swap(&self, packet: Packet<'_>, first: &Installed, top: Shim) -> Verdict {
        self.egress(packet, first, Start { swapped: Some(top), ..Start::default() })
    }

    pub(super) fn push(&self, packet: Packet<'_>, first: &Installed) -> Verdict {
        self.egress(packet, first, Start::default())
    }

    pub(super) fn inject(
        &self,
        mut packet: Packet<'_>,
        first: &Installed,
        probe: &Probe<'_>,
    ) -> Verdict {
        (packet.ttl, packet.class) = (probe.ttl, packet.ip.map_or(Dscp::CS6, |ip| ip.dscp));
        self.egress(packet, first, Start { swapped: None, branch: probe.branch, keep_ttl: true })
    }

    fn egress(&self, packet: Packet<'_>, first: &Installed, start: Start) -> Verdict {
        let mut ways = SmallVec::<[_; 2]>::new();
        let mut failure = DropReason::NoTunnel;
        for side in 0..2 {
            let mut way = Way { packet: packet.clone(), side, bridged: false, sequence: None };
            let outcome = self.follow(&mut way, first, start);
            let bridged = way.bridged;
            match outcome {
                Ok(next_hop) => ways.push((next_hop, way)),
                Err(reason) => failure = reason,
            }
            if !bridged {
                break;
            }
        }
        for (next_hop, way) in &ways {
            let Some(port) = self.interfaces.get(&next_hop.interface) else { continue };
            let overhead = 4 * (way.packet.stack.len() + usize::from(way.sequence.is_some()));
            let room = (port.interface.mtu as usize).saturating_sub(overhead);
            if packet.payload.len() > room {
                return packet.punt(PuntReason::TooBig { mtu: room as u16 });
            }
        }
        if ways.is_empty() {
            return Verdict::Drop(failure);
        }
        let sequence = ways.iter().find_map(|(_, way)| way.sequence);
        let number = sequence.and_then(|id| self.with_sequence(id, |source| source.take()));
        let transmit = |(next_hop, way): &(NextHop, Way<'_>)| Transmit {
            next_hop: *next_hop,
            frame: way.packet.write(way.sequence.and(number)),
            priority: way.packet.priority(),
        };
        Verdict::Send(ways.iter().map(transmit).collect())
    }

    fn follow<'a>(
        &'a self,
        way: &mut Way<'_>,
        mut installed: &'a Installed,
        mut start: Start,
    ) -> Result<NextHop, DropReason> {
        for level in 0..MAX_NESTING as u32 {
            // The entries up to the bridge have counted the packet on its first way.
            installed.admit(&way.packet, way.side == 0 || way.bridged)?;
            let depth = way.packet.stack.len();
            match self.step(way, &installed.entry, start, level)? {
                Via::Neighbor(next_hop) => return way.finish().map(|()| next_hop),
                Via::Tunnel(id) => {
                    installed = self.entries.get(&Key::Tunnel(id)).ok_or(DropReason::NoTunnel)?;
                }
            }
            let keep_ttl = start.keep_ttl && way.packet.stack.len() == depth;
            start = Start { keep_ttl, ..Start::default() };
        }
        Err(DropReason::TooDeep)
    }

    /// Chooses one of an entry's legs, and puts its labels on.
    fn step(
        &self,
        way: &mut Way<'_>,
        entry: &Entry,
        start: Start,
        level: u32,
    ) -> Result<Via, DropReason> {
        let legs = entry.action.legs();
        let index = match (&entry.action, start.branch) {
            (_, Some(branch)) => usize::from(branch) % legs.len(),
            (Action::Bridge { .. }, None) => {
                way.bridged = true;
                way.side
            }
            (&Action::Protected { group, ref merge_labels, .. }, None) => {
                if let Selection::Backup { slot, label, next_hop } = self.selection(group) {
                    let merge = merge_labels[usize::from(slot) % BACKUP_SLOTS];
                    self.put_labels(&mut way.packet, entry, &[merge], start)?;
                    way.packet.push(label, self.settings.classes.exp(way.packet.class))?;
                    return Ok(Via::Neighbor(next_hop));
                }
                0
            }
            _ if legs.len() == 1 => 0,
            _ => {
                let hash = mix(way.packet.flow_hash(self.settings.hash_seed), level);
                ((u64::from(hash) * legs.len() as u64) >> 32) as usize
            }
        };
        if !way.packet.is_oam {
            way.sequence = entry.action.sequence().or(way.sequence);
        }
        self.put_labels(&mut way.packet, entry, &legs[index].labels, start)?;
        Ok(legs[index].via)
    }

    fn put_labels(
        &self,
        packet: &mut Packet<'_>,
        entry: &Entry,
        mut labels: &[Label],
        start: Start,
    ) -> Result<(), DropReason> {
        let classes = self.classes(entry);
        if let Some(top) = start.swapped {
            let (&own, outer) = labels.split_last().unwrap_or((&Label::IMPLICIT_NULL, &[]));
            labels = outer;
            if own != Label::IMPLICIT_NULL {
                packet.push(own, top.exp)?;
            } else if entry.model == Model::Uniform {
                packet.copy_ttl_down(top.ttl);
                match (packet.stack.last_mut(), &mut packet.ip) {
                    (Some(client), _) if client.label != Label::OAM_ALERT => {
                        client.exp = self.settings.classes.exp(packet.class);
                    }
                    (None, Some(ip)) if classes.exp(ip.dscp) != top.exp => ip.dscp = packet.class,
                    _ => {}
                }
            }
        }
        for &label in labels.iter().rev().filter(|&&label| label != Label::IMPLICIT_NULL) {
            if entry.model != Model::Uniform && !start.keep_ttl {
                packet.ttl = entry.pipe_ttl;
            }
            let exp = classes.exp(packet.class);
            packet.class = classes.behaviour(exp);
            packet.push(label, exp)?;
        }
        Ok(())
    }
}

impl Way<'_> {
    fn finish(&mut self) -> Result<(), DropReason> {
        let packet = &mut self.packet;
        if packet.stack.is_empty() {
            let is_plain_ip = packet.ip.is_some() && self.sequence.is_none();
            return if is_plain_ip { Ok(()) } else { Err(DropReason::Malformed) };
        }
        packet.alert.map_or(Ok(()), |alert| packet.push(alert.label, alert.exp))
    }
}

impl Packet<'_> {
    fn push(&mut self, label: Label, exp: u8) -> Result<(), DropReason> {
        if label == Label::IMPLICIT_NULL {
            return Ok(());
        }
        if self.stack.len() == MAX_DEPTH {
            return Err(DropReason::TooDeep);
        }
        self.stack.push(Shim { label, exp, ttl: self.ttl });
        Ok(())
    }
}
