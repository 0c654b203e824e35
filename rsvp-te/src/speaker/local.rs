//! All of a speaker's state but its LSPs.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use switchback_mpls::{Deadlines, InterfaceId, LabelLease, LabelPool};

use super::links::Port;
use super::restart::Recovery;
use super::sweep::{Scope, Sweep, Task};
use super::transmit::Sealed;
use crate::lsp::Side;
use crate::neighbor::{Item, Letter, Neighbor, Peer};
use crate::packet::{ErrorSpec, Object, Problem};
use crate::{Counters, Event, Happening, Link, Lsp, LspId, Settings};

/// How long state outlives its link or its neighbour, so that a backup can take it over first.
pub(super) const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Timer {
    /// Hello is due, or the neighbour may be forgotten.
    Neighbor(Peer),
    /// Sending to the neighbour may go on.
    Pace(Peer),
    Summary(Peer),
    Resend(Peer, u32),
    Grace(InterfaceId),
    Recovery,
    /// The tail has had its time to answer a graceful deletion.
    Deletion(LspId),
}

#[derive(Debug)]
pub(super) struct Local {
    pub(super) settings: Settings,
    /// The latest time that the user gave.
    pub(super) now: Instant,
    pub(super) rng: StdRng,
    pub(super) labels: LabelPool,
    pub(super) ports: BTreeMap<InterfaceId, Port>,
    pub(super) neighbors: BTreeMap<Peer, Neighbor>,
    pub(super) timers: Deadlines<Timer>,
    pub(super) sweeps: VecDeque<Sweep>,
    /// Links on which more is booked than fits.
    pub(super) overbooked: BTreeSet<InterfaceId>,
    pub(super) recovery: Recovery,
    /// Each event keeps the labels that it frees until it has been polled.
    pub(super) events: VecDeque<(Event, [Option<LabelLease>; 2])>,
    pub(super) counters: Counters,

    pub(super) urgent: VecDeque<(Peer, Item)>,
    /// Hellos and the integrity handshake, which wait for no queue.
    pub(super) prompt: VecDeque<(Peer, Letter)>,
    /// The neighbours with something to send, served in turn.
    pub(super) ready: VecDeque<Peer>,
    /// The message that did not fit in a neighbour's last bundle.
    pub(super) left_over: BTreeMap<Peer, Sealed>,
    /// Each error that waits to be sent or acknowledged holds a clone for each KiB.
    pub(super) tickets: Arc<()>,
    /// While an error or a tear is handled, those of its objects that go on with it.
    pub(super) relayed: Vec<Object>,

    pub(super) epoch: u32,
    pub(super) last_message_id: u32,
    pub(super) last_lsp_id: u16,
    pub(super) sequence: u64,
    /// The LSP behind each message identifier sent, and each one received.
    pub(super) told: BTreeMap<u32, LspId>,
    pub(super) heard: BTreeSet<(Ipv4Addr, u32, LspId)>,
}

impl Local {
    pub(super) fn new(settings: Settings, labels: LabelPool, seed: u64, now: Instant) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        Self {
            now,
            labels,
            ports: BTreeMap::new(),
            neighbors: BTreeMap::new(),
            timers: Deadlines::default(),
            sweeps: VecDeque::new(),
            overbooked: BTreeSet::new(),
            recovery: Recovery::default(),
            events: VecDeque::new(),
            counters: Counters::default(),
            urgent: VecDeque::new(),
            prompt: VecDeque::new(),
            ready: VecDeque::new(),
            left_over: BTreeMap::new(),
            tickets: Arc::default(),
            relayed: Vec::new(),
            epoch: rng.random_range(1..1 << 24),
            last_message_id: 0,
            last_lsp_id: rng.random(),
            sequence: settings.first_sequence,
            told: BTreeMap::new(),
            heard: BTreeSet::new(),
            rng,
            settings,
        }
    }

    pub(super) fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    pub(super) fn configure(&mut self, settings: Settings) {
        let settings = Settings { router_id: self.settings.router_id, ..settings };
        let timing = |s: &Settings| (s.refresh, s.reliable_refresh, s.refresh_reduction, s.hello);
        if timing(&settings) != timing(&self.settings) {
            for (&peer, neighbor) in &mut self.neighbors {
                neighbor.reduces &= settings.refresh_reduction;
                // A shorter interval must not count the silence that the longer one allowed.
                neighbor.adjacency.heard = Some(self.now);
                self.timers.set(Timer::Neighbor(peer), self.now);
            }
            self.sweep(Task::Resend, Scope::All);
        }
        self.sequence = self.sequence.max(settings.first_sequence);
        self.settings = settings;
    }

    pub(super) fn router_id(&self) -> Ipv4Addr {
        self.settings.router_id.0
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.ports.values().map(|port| port.link.address.ip()).chain([self.router_id()])
    }

    pub(super) fn is_local(&self, address: Ipv4Addr) -> bool {
        self.addresses().any(|own| own == address)
    }

    pub(super) fn link(&self, peer: Peer) -> Option<&Link> {
        self.ports.get(&peer.interface?).map(|port| &port.link)
    }

    /// Whether a peer is the router that its link is known to lead to.
    pub(super) fn is_configured(&self, peer: Peer) -> bool {
        self.link(peer).is_some_and(|link| link.known_neighbor() == Some(peer.address))
    }

    /// The address that a peer knows this router by.
    pub(super) fn address_toward(&self, peer: Peer) -> Ipv4Addr {
        self.link(peer).map_or(self.router_id(), |link| link.address.ip())
    }

    pub(super) fn is_reachable(&self, peer: Peer) -> bool {
        peer.interface.is_none() || self.link(peer).is_some_and(|link| link.up)
    }

    pub(super) fn neighbor(&mut self, peer: Peer) -> &mut Neighbor {
        self.neighbors.entry(peer).or_insert_with(|| {
            self.timers.set(Timer::Neighbor(peer), self.now);
            Neighbor::new(peer, self.rng.random_range(1..=u32::MAX), self.now)
        })
    }

    /// An error found here.
    pub(super) fn error(&self, problem: Problem) -> ErrorSpec {
        ErrorSpec::new(self.router_id(), problem)
    }

    pub(super) fn emit(&mut self, event: Event) {
        self.events.push_back((event, [None, None]));
    }

    pub(super) fn announce(&mut self, lsp: &mut Lsp) {
        if !std::mem::replace(&mut lsp.announced, true) {
            self.emit(Event::Changed(lsp.id));
        }
    }

    pub(super) fn record(&self, lsp: &mut Lsp, what: Happening) {
        lsp.history.record(self.now, what);
    }

    /// Gives up all that a removed LSP held, and tells the routers downstream.
    pub(super) fn release(&mut self, lsp: &mut Lsp) {
        self.timers.cancel(Timer::Deletion(lsp.id));
        self.drop_downstream(lsp, Side::Working);
        self.drop_downstream(lsp, Side::Detour);
        while let Some(up) = lsp.upstreams.last() {
            self.drop_upstream(lsp, up.sender);
        }
        let (in_label, reverse_in_label) = (lsp.in_label, lsp.reverse_in_label());
        let event = Event::Removed { lsp: lsp.id, in_label, reverse_in_label };
        self.events.push_back((event, [lsp.lease.take(), lsp.reverse_lease.take()]));
    }
}
