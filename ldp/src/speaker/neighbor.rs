//! From adjacencies to one connection (RFC 5036 §2.5.2), and what is left when it ends.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::discovery::{Adjacency, Target};
use super::session::Session;
use super::{Action, ConnectionId, Speaker, Timer};
use crate::outbox::Outbox;
use crate::packet::{AddressFamily, LdpId, MessageType, Status, StatusCode};
use crate::{Config, DownReason, Event, Password, SessionState};

/// The first and the longest wait after an Initialization is refused (RFC 5036 §2.5.3).
const REFUSAL_BACKOFF: (Duration, Duration) = (Duration::from_secs(15), Duration::from_secs(120));
/// The same, after any other failure.
const FAILURE_BACKOFF: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(8));
/// How long a connection may wait for the Hello that explains it, and how many may.
const HELLO_WAIT: Duration = Duration::from_secs(5);
const MAX_UNMATCHED: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Neighbor {
    pub(super) adjacencies: BTreeMap<Target, Adjacency>,
    pub(super) session: Option<Session>,
    pub(super) barred_until: Option<Instant>,
    pub(super) last_down: Option<DownReason>,
    backoff: Duration,
    /// What the listener has been given for it.
    key: Option<(IpAddr, Password)>,
}

/// The ends of a session, and the families that it carries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Transport {
    pub(super) local: IpAddr,
    pub(super) remote: IpAddr,
    pub(super) families: BTreeSet<AddressFamily>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Connection {
    /// Accepted from this address, and not read until a neighbour is known there.
    Unmatched(IpAddr),
    Session(LdpId),
}

impl Transport {
    pub(super) fn is_active(&self) -> bool {
        self.local > self.remote
    }
}

impl Neighbor {
    /// What a session would be, if the adjacencies allow one (RFC 7552 §6.1.1 and §7).
    pub(super) fn transport(&self, config: &Config) -> Option<Transport> {
        let dual_stack =
            config.dual_stack().filter(|_| self.adjacencies.values().any(|a| a.dual_stack));
        let mut adjacencies = self.adjacencies.iter();
        let (target, adjacency) =
            adjacencies.find(|(t, _)| dual_stack.is_none_or(|f| f == t.family()))?;
        let families = match dual_stack {
            Some(_) => [AddressFamily::IPV4, AddressFamily::IPV6].into(),
            None => [target.family()].into(),
        };
        Some(Transport {
            local: config.transport(target.family())?,
            remote: adjacency.transport,
            families,
        })
    }

    /// RFC 6720 §2.3. A targeted adjacency means that the session may come to take several hops.
    fn wants_gtsm(&self, config: &Config, family: AddressFamily) -> bool {
        let mut adjacencies =
            self.adjacencies.iter().filter(|(target, _)| target.family() == family);
        config.gtsm && adjacencies.all(|(_, adjacency)| adjacency.gtsm)
    }
}

impl Speaker {
    /// The listener has accepted a connection. `None` means that it is to be closed at once.
    pub fn handle_accepted(&mut self, now: Instant, remote: IpAddr) -> Option<ConnectionId> {
        let waiting = self.connections.values().filter(|c| matches!(c, Connection::Unmatched(_)));
        let expected = |n: &Neighbor| n.transport(&self.config).is_some_and(|t| t.remote == remote);
        let id = self.neighbors.iter().find(|(_, neighbor)| expected(neighbor)).map(|(&id, _)| id);
        // Strangers cannot use up the place of a neighbour.
        if waiting.count() >= MAX_UNMATCHED
            && (id.is_none() || self.unmatched_from(remote).is_some())
        {
            self.counters.discard("too-many-connections");
            return None;
        }
        let connection = self.add_connection(Connection::Unmatched(remote));
        self.timers.set(Timer::Unmatched(connection), now + HELLO_WAIT);
        if let Some(id) = id {
            // If its host has rebooted, a word on the old connection draws a reset.
            if let Some(session) =
                self.session_mut(id).filter(|s| s.state == SessionState::Operational)
            {
                session.outbox.send(MessageType::KEEPALIVE, []);
            }
            self.reconsider(now, id);
        }
        Some(connection)
    }

    /// A connection has failed to open, or has been closed or reset.
    pub fn handle_closed(&mut self, now: Instant, connection: ConnectionId) {
        match self.connections.get(&connection) {
            Some(&Connection::Session(id)) => {
                let opened =
                    self.session_mut(id).is_some_and(|s| s.state != SessionState::NonExistent);
                self.fail(
                    now,
                    id,
                    if opened { DownReason::ConnectionClosed } else { DownReason::ConnectFailed },
                );
            }
            Some(Connection::Unmatched(_)) => self.close(connection, None),
            None => {}
        }
    }

    /// Makes the neighbour's key, connection and very existence follow from its adjacencies.
    pub(super) fn reconsider(&mut self, now: Instant, id: LdpId) {
        let Some(neighbor) = self.neighbors.get(&id) else { return };
        let barred = neighbor.barred_until.is_some_and(|until| now < until);
        let transport = neighbor.transport(&self.config).filter(|_| !barred);
        let forgotten = neighbor.adjacencies.is_empty();
        if neighbor.session.as_ref().is_some_and(|s| Some(&s.transport) != transport.as_ref()) {
            self.end_session(now, id, DownReason::Reconfigured);
        }
        self.update_key(id, transport.as_ref().map(|transport| transport.remote));
        if let Some(transport) = transport {
            if self.session_mut(id).is_none() {
                self.start_session(now, id, transport);
            }
            self.follow_adjacencies(id);
        } else if forgotten && self.timers.get(Timer::Stale(id)).is_none() {
            self.timers.cancel(Timer::Connect(id));
            self.neighbors.remove(&id);
        }
    }

    fn update_key(&mut self, id: LdpId, remote: Option<IpAddr>) {
        let key = remote.zip(self.config.password(id).cloned());
        let Some(neighbor) = self.neighbors.get_mut(&id).filter(|neighbor| neighbor.key != key)
        else {
            return;
        };
        let old = std::mem::replace(&mut neighbor.key, key.clone());
        if let Some((address, _)) = old {
            // The listener knows keys by address, and another neighbour may have claimed the same.
            let mut keys = self.neighbors.values().filter_map(|other| other.key.as_ref());
            let remaining = keys.find(|key| key.0 == address).map(|key| key.1.clone());
            self.actions.push_back(Action::Authenticate(address, remaining));
        }
        if let Some((address, password)) = key {
            self.actions.push_back(Action::Authenticate(address, Some(password)));
            while let Some(unsigned) = self.unmatched_from(address) {
                self.counters.discard("unsigned-connection");
                self.close(unsigned, None);
            }
        }
    }

    fn start_session(&mut self, now: Instant, id: LdpId, transport: Transport) {
        let Transport { local, remote, .. } = transport;
        let (connection, state) = if !transport.is_active() {
            let Some(connection) = self.unmatched_from(remote) else { return };
            self.timers.cancel(Timer::Unmatched(connection));
            self.connections.insert(connection, Connection::Session(id));
            (connection, SessionState::Initialized)
        } else if self.timers.get(Timer::Connect(id)).is_none() {
            // It may have restarted, and will not take a connection from a stranger.
            let known = self.neighbors.get(&id).filter(|neighbor| neighbor.last_down.is_some());
            let targets: Vec<_> =
                known.into_iter().flat_map(|n| n.adjacencies.keys().copied()).collect();
            targets.into_iter().for_each(|target| self.announce(now, target));
            let connection = self.add_connection(Connection::Session(id));
            let password = self.config.password(id).cloned();
            self.actions.push_back(Action::Connect { connection, local, remote, password });
            (connection, SessionState::NonExistent)
        } else {
            return;
        };
        let session = Session::new(now, connection, transport, state);
        self.timers.set(Timer::Silence(id), now + session.hold);
        self.neighbors.entry(id).or_default().session = Some(session);
    }

    /// Passes on what a session needs to know of the adjacencies.
    pub(super) fn follow_adjacencies(&mut self, id: LdpId) {
        let Some(neighbor) = self.neighbors.get_mut(&id) else { return };
        let Some(remote) = neighbor.session.as_ref().map(|session| session.transport.remote) else {
            return;
        };
        let gtsm = neighbor.wants_gtsm(&self.config, AddressFamily::of(remote));
        if let Some(session) = neighbor.session.as_mut().filter(|session| session.gtsm != gtsm) {
            session.gtsm = gtsm;
            self.actions.push_back(Action::EnforceGtsm(session.connection, gtsm));
        }
        let interfaces = neighbor.adjacencies.keys().filter_map(|target| target.interface());
        self.labels.set_peer_interfaces(id, interfaces.collect());
    }

    /// Ends the back-off, since whatever was wrong may have been put right.
    pub(super) fn forgive(&mut self, id: LdpId) {
        self.timers.cancel(Timer::Connect(id));
        if let Some(neighbor) = self.neighbors.get_mut(&id) {
            neighbor.backoff = Duration::ZERO;
        }
    }

    /// Ends a session, and looks to the next.
    pub(super) fn fail(&mut self, now: Instant, id: LdpId, reason: DownReason) {
        self.end_session(now, id, reason);
        self.reconsider(now, id);
    }

    pub(super) fn end_session(&mut self, now: Instant, id: LdpId, reason: DownReason) {
        let Some(neighbor) = self.neighbors.get_mut(&id) else { return };
        let Some(mut session) = neighbor.session.take() else { return };
        let operational = session.state == SessionState::Operational;
        let refused =
            !operational && matches!(reason, DownReason::Sent(_) | DownReason::Received(_));
        let (first, longest) = if refused { REFUSAL_BACKOFF } else { FAILURE_BACKOFF };
        neighbor.backoff =
            if operational { first } else { (neighbor.backoff * 2).clamp(first, longest) };
        self.timers.set(Timer::Connect(id), now + neighbor.backoff);
        let repeated = neighbor.last_down.replace(reason) == Some(reason);
        for timer in [Timer::KeepAlive(id), Timer::Silence(id), Timer::Resume(id)] {
            self.timers.cancel(timer);
        }

        let has_farewell = session.prepare_farewell(reason);
        self.close(session.connection, has_farewell.then_some(&mut session.outbox));
        if !operational {
            self.actions
                .extend((!repeated).then_some(Action::Report(Event::SessionFailed(id, reason))));
            return;
        }
        self.counters.sessions_lost += 1;
        self.actions.push_back(Action::Report(Event::SessionDown(id, reason)));
        self.labels.close(id);
        // RFC 3478 §3.3, for the ends that a restarting control plane can cause.
        let may_be_restarting = matches!(
            reason,
            DownReason::ConnectionClosed
                | DownReason::Sent(
                    StatusCode::HOLD_TIMER_EXPIRED | StatusCode::KEEPALIVE_TIMER_EXPIRED
                )
        );
        match session.reconnect_time.filter(|time| may_be_restarting && !time.is_zero()) {
            Some(time) => self.timers.set(Timer::Stale(id), now + time),
            None => self.purge(id),
        }
    }

    pub(super) fn purge(&mut self, id: LdpId) {
        self.timers.cancel(Timer::Stale(id));
        self.labels.purge(id);
    }

    /// Turns away a connection that no adjacency explains (RFC 5036 §2.5.3).
    pub(super) fn reject(&mut self, connection: ConnectionId) {
        self.counters.refuse(StatusCode::NO_HELLO);
        let mut farewell = Outbox::default();
        farewell.notify(Status::new(StatusCode::NO_HELLO), None);
        self.close(connection, Some(&mut farewell));
    }

    fn close(&mut self, connection: ConnectionId, farewell: Option<&mut Outbox>) {
        self.connections.remove(&connection);
        self.timers.cancel(Timer::Unmatched(connection));
        let farewell = farewell.and_then(|out| out.take_pdu(self.config.id(), &mut self.counters));
        self.actions.push_back(Action::Close(connection, farewell.unwrap_or_default()));
    }

    fn add_connection(&mut self, what: Connection) -> ConnectionId {
        self.last_connection += 1;
        self.connections.insert(ConnectionId(self.last_connection), what);
        ConnectionId(self.last_connection)
    }

    /// The newest, since the peer will have given the others up.
    fn unmatched_from(&self, remote: IpAddr) -> Option<ConnectionId> {
        let mut connections = self.connections.iter();
        connections.rfind(|(_, what)| **what == Connection::Unmatched(remote)).map(|(&id, _)| id)
    }

    pub(super) fn session_mut(&mut self, id: LdpId) -> Option<&mut Session> {
        self.neighbors.get_mut(&id)?.session.as_mut()
    }
}
