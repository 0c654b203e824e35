//! One label-switching router's LDP, without sockets or a clock.
//!
//! This file takes what the host says. `discovery` turns Hellos into adjacencies, `neighbor` turns
//! adjacencies into connections, `session` runs those, and `crate::labels` does the rest.

mod discovery;
mod io;
mod negotiation;
mod neighbor;
mod session;
mod show;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use switchback_mpls::fib::{Change, Key};
use switchback_mpls::{Deadlines, Interface, InterfaceId, LabelPool, NextHop};

pub use self::io::{Action, Arrival, ConnectionId, all_routers};

use self::discovery::{Beacon, Target};
use self::neighbor::{Connection, Neighbor};
use crate::labels::Labels;
use crate::packet::{LdpId, StatusCode};
use crate::{Config, Counters, DownReason, Tunnel};

/// How often whatever was refused is tried again: a label, a table entry, a request.
const RETRY_INTERVAL: Duration = Duration::from_secs(15);

/// An LDP speaker.
///
/// After any `handle_*` call, in any order:
/// - take [`poll_action`](Self::poll_action) until it gives nothing, and do as it says;
/// - call [`poll_pdu`](Self::poll_pdu) for each connection that [has output](Self::has_output),
///   as long as it can be written to;
/// - call [`update_forwarding`](Self::update_forwarding) while there is
///   [work](Self::has_forwarding_work) for it;
/// - call [`handle_timeout`](Self::handle_timeout) at [`next_deadline`](Self::next_deadline).
#[derive(Debug)]
pub struct Speaker {
    config: Config,
    /// Tells neighbours that the configuration has changed, so that they stop backing off.
    config_sequence: u32,
    interfaces: BTreeMap<InterfaceId, Interface>,
    beacons: BTreeMap<Target, Beacon>,
    neighbors: BTreeMap<LdpId, Neighbor>,
    /// The routers that have been reported for preferring the other IP version.
    mismatched: BTreeSet<LdpId>,
    connections: BTreeMap<ConnectionId, Connection>,
    last_connection: u64,
    labels: Labels,
    timers: Deadlines<Timer>,
    actions: VecDeque<Action>,
    counters: Counters,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// Send the next Hello.
    Hello(Target),
    /// An adjacency's hold time is over.
    Hold(LdpId, Target),
    /// The back-off is over.
    Connect(LdpId),
    /// No Hello has come to explain a connection.
    Unmatched(ConnectionId),
    /// Send a KeepAlive.
    KeepAlive(LdpId),
    /// The peer has said nothing for too long.
    Silence(LdpId),
    /// Go on reading from a peer whose last message was costly.
    Resume(LdpId),
    /// A neighbour has had its time to restart.
    Stale(LdpId),
    /// So has this router: the MPLS Forwarding State Holding timer (RFC 3478 §3.2).
    Recovery,
    Retry,
}

impl Speaker {
    /// A speaker that takes its labels from `pool`. It knows no interface and no route yet.
    pub fn new(now: Instant, config: Config, pool: LabelPool) -> Self {
        let mut speaker = Self {
            config,
            config_sequence: 1,
            interfaces: BTreeMap::new(),
            beacons: BTreeMap::new(),
            neighbors: BTreeMap::new(),
            mismatched: BTreeSet::new(),
            connections: BTreeMap::new(),
            last_connection: 0,
            labels: Labels::new(pool),
            timers: Deadlines::default(),
            actions: VecDeque::new(),
            counters: Counters::default(),
        };
        speaker.timers.set(Timer::Retry, now + RETRY_INTERVAL);
        speaker.update_beacons(now);
        speaker
    }

    /// Says that the entries under these keys have survived a restart (RFC 3478 §3.2). LDP's
    /// prefixes go on forwarding for the recovery time, or are removed at once without graceful
    /// restart. Old labels may be any protocol's, so they are left to the caller, who keeps them
    /// out of the pool and in the tables for the same time.
    pub fn handle_restart(&mut self, now: Instant, preserved: impl IntoIterator<Item = Key>) {
        let recovery = self.config.graceful_restart.map_or(Duration::ZERO, |times| times.recovery);
        for key in preserved {
            self.labels.preserve(key);
            self.timers.set_no_later(Timer::Recovery, now + recovery);
        }
    }

    /// Applies new settings. Only the sessions whose negotiation or key they change start again.
    pub fn reconfigure(&mut self, now: Instant, config: Config) {
        if config == self.config {
            return;
        }
        let all = !config.negotiates_like(&self.config);
        for id in self.neighbor_ids() {
            if all || config.password(id) != self.config.password(id) {
                self.end_session(now, id, DownReason::Reconfigured);
            }
        }
        self.config = config;
        self.config_sequence = self.config_sequence.wrapping_add(1);
        self.labels.set_interfaces(&self.config, &self.interfaces);
        self.labels.reconsider_all();
        self.update_beacons(now);
        self.prune_adjacencies(now, DownReason::Reconfigured);
        self.announce_all(now);
        for id in self.neighbor_ids() {
            let is_refused = self.config.require_password && self.config.password(id).is_none();
            self.drop_adjacencies(now, id, DownReason::Reconfigured, |_| is_refused);
            self.forgive(id);
            self.reconsider(now, id);
        }
    }

    /// Ends every session and gives up every label. Once the
    /// [forwarding work](Self::has_forwarding_work) that follows is done, nothing of LDP is left and
    /// the speaker is to be dropped. To restart gracefully, drop it without this.
    pub fn shut_down(&mut self, now: Instant) {
        for id in self.neighbor_ids() {
            self.end_session(now, id, DownReason::Sent(StatusCode::SHUTDOWN));
            self.purge(id);
        }
        self.labels.end_recovery();
        self.labels.clear_routes();
    }

    /// An interface has appeared or changed. Tell it of all, since their addresses are advertised
    /// and their subnets are FECs.
    pub fn handle_interface(&mut self, now: Instant, interface: Interface) {
        if self.interfaces.get(&interface.id) != Some(&interface) {
            let (id, up) = (interface.id, interface.up);
            self.interfaces.insert(id, interface);
            self.follow_interface(now, id, up);
        }
    }

    /// An interface is gone.
    pub fn handle_interface_removed(&mut self, now: Instant, id: InterfaceId) {
        self.interfaces.remove(&id);
        self.follow_interface(now, id, false);
    }

    /// BFD has come up or failed on a link. A failure ends the adjacencies there at once.
    pub fn handle_bfd(&mut self, now: Instant, interface: InterfaceId, up: bool) {
        if up {
            self.announce_all(now);
        } else {
            self.lose_link(now, interface, DownReason::BfdDown);
        }
    }

    /// BFD has failed on a link that still carries packets, because the neighbour's control plane has
    /// stopped. Say this in place of [`handle_bfd`](Self::handle_bfd): it spares the neighbours that
    /// agreed on graceful restart, and is a failure for the rest.
    pub fn handle_absence(&mut self, now: Instant, interface: InterfaceId) {
        for id in self.neighbor_ids() {
            let promised = self.session_mut(id).and_then(|session| session.reconnect_time);
            if promised.is_none_or(|time| time.is_zero())
                && self.timers.get(Timer::Stale(id)).is_none()
            {
                let is_there = |target: Target| target.interface() == Some(interface);
                self.drop_adjacencies(now, id, DownReason::BfdDown, is_there);
            }
        }
    }

    /// A route has appeared or changed. Without next hops, this router is its egress.
    pub fn handle_route(&mut self, prefix: IpNetwork, next_hops: &[NextHop]) {
        self.labels.set_route(prefix, next_hops);
    }

    /// A route is gone.
    pub fn handle_route_removed(&mut self, prefix: IpNetwork) {
        self.labels.remove_route(prefix);
    }

    /// These are now the tunnels that are up and open to LDP.
    pub fn handle_tunnels(&mut self, tunnels: Vec<Tunnel>) {
        self.labels.set_tunnels(tunnels);
    }

    /// Acts on the timers that are due. Give it what has arrived first.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Hello(target) => self.announce(now, target),
                Timer::Hold(id, target) => {
                    let reason = DownReason::Sent(StatusCode::HOLD_TIMER_EXPIRED);
                    self.drop_adjacencies(now, id, reason, |other| other == target);
                }
                Timer::Connect(id) => self.reconsider(now, id),
                Timer::Unmatched(connection) => self.reject(connection),
                Timer::KeepAlive(id) => self.keep_alive(now, id),
                Timer::Silence(id) => self.handle_silence(now, id),
                Timer::Resume(id) => self.resume(now, id),
                Timer::Stale(id) => {
                    self.labels.purge(id);
                    self.reconsider(now, id);
                }
                Timer::Recovery => self.labels.end_recovery(),
                Timer::Retry => {
                    self.labels.retry();
                    self.timers.set(Timer::Retry, now + RETRY_INTERVAL);
                }
            }
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// The next thing to do with the sockets.
    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// Whether [`update_forwarding`](Self::update_forwarding) has anything to do.
    pub fn has_forwarding_work(&self) -> bool {
        self.labels.has_forwarding_work()
    }

    /// Brings the entries of at most `budget` FECs up to date. `write` makes one change and tells
    /// whether it succeeded. A label is advertised only once its entry is in, and returns to the
    /// pool only once its entry is out.
    pub fn update_forwarding(&mut self, budget: usize, mut write: impl FnMut(Change) -> bool) {
        self.labels.update_forwarding(&self.config, budget, &mut write);
    }

    fn follow_interface(&mut self, now: Instant, id: InterfaceId, up: bool) {
        if !up {
            self.lose_link(now, id, DownReason::InterfaceDown);
        }
        self.labels.set_interfaces(&self.config, &self.interfaces);
        self.update_beacons(now);
        self.prune_adjacencies(now, DownReason::InterfaceDown);
    }

    /// The neighbours there cannot be reached, so not even graceful restart keeps their labels.
    fn lose_link(&mut self, now: Instant, interface: InterfaceId, reason: DownReason) {
        for id in self.neighbor_ids() {
            if self.timers.get(Timer::Stale(id)).is_some() && self.labels.peer_is_on(id, interface)
            {
                self.timers.set(Timer::Stale(id), now);
            }
            self.drop_adjacencies(now, id, reason, |target| target.interface() == Some(interface));
        }
    }

    fn neighbor_ids(&self) -> Vec<LdpId> {
        self.neighbors.keys().copied().collect()
    }
}
