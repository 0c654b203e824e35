//! A session's state machine (RFC 5036 §2.5.4) and its upkeep.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::negotiation::culprit;
use super::neighbor::{Connection, Transport};
use super::{Action, ConnectionId, Speaker, Timer};
use crate::labels::Inbound;
use crate::outbox::Outbox;
use crate::packet::{
    AddressFamily, DecodeError, FecElement, LdpId, Message, MessageType, Messages, Pdu, Status,
    StatusCode, Tlv, TlvType,
};
use crate::{DownReason, Event, SessionState};

/// How long TCP and the Initializations may take.
const SETUP_TIME: Duration = Duration::from_secs(15);
/// After a message that costs a walk over every FEC, its sender waits a millisecond for each so
/// many of them, which leaves most of the time to the other sessions.
const FECS_PER_MILLISECOND: usize = 10_000;

#[derive(Debug)]
pub(super) struct Session {
    pub(super) connection: ConnectionId,
    pub(super) transport: Transport,
    pub(super) state: SessionState,
    pub(super) since: Instant,
    /// The longest silence allowed.
    pub(super) hold: Duration,
    pub(super) on_demand: bool,
    pub(super) gtsm: bool,
    pub(super) capabilities: BTreeSet<TlvType>,
    /// The families whose End-of-LIB is yet to come.
    pub(super) awaited: BTreeSet<AddressFamily>,
    /// How long its labels outlive this session, and how long those of the last one now do.
    pub(super) reconnect_time: Option<Duration>,
    pub(super) recovery_time: Duration,
    pub(super) outbox: Outbox,
    last_sent: Instant,
    /// The Notification that ends the session is already all that the outbox holds.
    parting: bool,
    /// The rest of a PDU, while the peer waits for [`Timer::Resume`].
    deferred: Option<VecDeque<Message>>,
}

impl Session {
    pub(super) fn new(
        now: Instant,
        connection: ConnectionId,
        transport: Transport,
        state: SessionState,
    ) -> Self {
        Self {
            awaited: transport.families.clone(),
            connection,
            transport,
            state,
            since: now,
            hold: SETUP_TIME,
            on_demand: false,
            gtsm: false,
            capabilities: BTreeSet::new(),
            reconnect_time: None,
            recovery_time: Duration::ZERO,
            outbox: Outbox::default(),
            last_sent: now,
            parting: false,
            deferred: None,
        }
    }

    /// Replaces whatever waits to be sent by one last Notification.
    pub(super) fn part_with(&mut self, status: Status, returned: Option<&Tlv>) -> DownReason {
        self.outbox.clear();
        self.outbox.notify(status, returned.and_then(|tlv| self.outbox.returned(tlv)));
        self.parting = true;
        DownReason::Sent(status.code)
    }

    /// Whether the peer is to be told that the session ends. If so, the outbox says it.
    pub(super) fn prepare_farewell(&mut self, reason: DownReason) -> bool {
        let code = match reason {
            _ if self.parting => return true,
            _ if self.state == SessionState::NonExistent => return false,
            DownReason::Sent(code) => code,
            DownReason::Received(StatusCode::SHUTDOWN)
            | DownReason::InterfaceDown
            | DownReason::BfdDown
            | DownReason::Reconfigured
            | DownReason::NotReading => StatusCode::SHUTDOWN,
            _ => return false,
        };
        self.part_with(Status::new(code), None);
        true
    }

    /// Answers a message that cannot be acted on, and ends the session if the code says so.
    fn refuse(&mut self, message: &Message, code: StatusCode) -> Result<(), DownReason> {
        let status = Status::new(code).about(message.kind, message.id);
        let culprit = culprit(message, code);
        if status.fatal {
            return Err(self.part_with(status, culprit));
        }
        self.outbox.notify(status, culprit.and_then(|tlv| self.outbox.returned(tlv)));
        Ok(())
    }
}

impl Speaker {
    /// A connection that was asked for is open.
    pub fn handle_connected(&mut self, now: Instant, connection: ConnectionId) {
        if let Some((id, session)) = self.session_on(connection)
            && session.state == SessionState::NonExistent
        {
            self.send_initialization(now, id, SessionState::OpenSent);
        }
    }

    /// Whether the connection should be read now.
    pub fn wants_input(&self, connection: ConnectionId) -> bool {
        self.session_on(connection).is_some_and(|(_, session)| session.deferred.is_none())
    }

    /// One whole PDU has arrived on a connection that [wants input](Self::wants_input).
    pub fn handle_pdu(&mut self, now: Instant, connection: ConnectionId, pdu: &[u8]) {
        let Some((id, session)) = self.session_on(connection) else {
            return self.counters.discard("no-session");
        };
        let (state, hold) = (session.state, session.hold);
        let (sender, messages) = match Pdu::open(pdu) {
            Ok(_) if pdu.len() - 4 > session.outbox.max_pdu => {
                return self.handle_malformed(
                    now,
                    connection,
                    DecodeError::PduLength(pdu.len() - 4),
                );
            }
            Ok(parts) => parts,
            Err(error) => return self.handle_malformed(now, connection, error),
        };
        if sender != id {
            let first = state == SessionState::Initialized;
            let code = if first { StatusCode::NO_HELLO } else { StatusCode::BAD_LDP_IDENTIFIER };
            self.counters.refuse(code);
            return self.fail(now, id, DownReason::Sent(code));
        }
        self.timers.set(Timer::Silence(id), now + hold);
        let outcome = self.receive_all(now, id, messages);
        self.conclude(now, id, outcome);
    }

    /// A connection's stream cannot be cut into PDUs.
    pub fn handle_malformed(&mut self, now: Instant, connection: ConnectionId, error: DecodeError) {
        self.counters.refuse(error.status());
        if let Some((id, _)) = self.session_on(connection) {
            self.fail(now, id, DownReason::Sent(error.status()));
        }
    }

    /// Whether [`poll_pdu`](Self::poll_pdu) has anything to do.
    pub fn has_output(&self, connection: ConnectionId) -> bool {
        let session = self.session_on(connection);
        session
            .is_some_and(|(id, session)| !session.outbox.is_empty() || self.labels.has_output(id))
    }

    /// The next PDU to send. Each call does a bounded amount of work, so it may give none while
    /// [`has_output`](Self::has_output) still holds.
    pub fn poll_pdu(&mut self, now: Instant, connection: ConnectionId) -> Option<Bytes> {
        let (id, _) = self.session_on(connection)?;
        let session = self.neighbors.get_mut(&id)?.session.as_mut()?;
        self.labels.advertise(&self.config, id, &mut session.outbox);
        let pdu = session.outbox.take_pdu(self.config.id(), &mut self.counters)?;
        session.last_sent = now;
        Some(pdu)
    }

    fn session_on(&self, connection: ConnectionId) -> Option<(LdpId, &Session)> {
        let &Connection::Session(id) = self.connections.get(&connection)? else { return None };
        Some((id, self.neighbors.get(&id)?.session.as_ref()?))
    }

    fn conclude(&mut self, now: Instant, id: LdpId, outcome: Result<(), DownReason>) {
        let overflows = self.session_mut(id).is_some_and(|session| session.outbox.overflows());
        if let Some(reason) = outcome.err().or(overflows.then_some(DownReason::NotReading)) {
            self.fail(now, id, reason);
        }
    }

    fn receive_all(
        &mut self,
        now: Instant,
        id: LdpId,
        mut messages: Messages<'_>,
    ) -> Result<(), DownReason> {
        loop {
            self.receive_bindings(id, &mut messages);
            match messages.next() {
                None => return Ok(()),
                Some(Ok(message)) => self.receive(now, id, &message)?,
                Some(Err(error)) => {
                    self.counters.refuse(error.status());
                    return Err(DownReason::Sent(error.status()));
                }
            }
        }
    }

    /// A short cut past [`Self::step`], for a run of the mappings that it would simply accept.
    fn receive_bindings(&mut self, id: LdpId, messages: &mut Messages<'_>) {
        let session = self.neighbors.get_mut(&id).and_then(|neighbor| neighbor.session.as_mut());
        let is_open =
            |it: &&mut Session| it.state == SessionState::Operational && it.deferred.is_none();
        let Some(session) = session.filter(is_open) else { return };
        let (config, out, counters) = (&self.config, &mut session.outbox, &mut self.counters);
        let run = messages.take_bindings(|binding| binding.check(config).is_ok());
        if !run.is_empty() {
            *counters.received.entry(MessageType::LABEL_MAPPING).or_default() += run.len() as u64;
            let message = run.as_slice();
            self.labels.handle_bindings(&mut Inbound { config, peer: id, message, out, counters });
        }
    }

    /// Handles a message, and makes its sender wait if that took a walk over every FEC.
    fn receive(&mut self, now: Instant, id: LdpId, message: &Message) -> Result<(), DownReason> {
        self.labels.walked = false;
        self.step(now, id, message)?;
        if self.labels.walked
            && let pause @ 1.. = (self.labels.summary().fecs / FECS_PER_MILLISECOND) as u64
            && let Some(session) = self.session_mut(id)
        {
            session.deferred = Some(VecDeque::new());
            self.timers.set(Timer::Resume(id), now + Duration::from_millis(pause));
        }
        Ok(())
    }

    /// The state machine. An error ends the session.
    fn step(&mut self, now: Instant, id: LdpId, message: &Message) -> Result<(), DownReason> {
        use SessionState::{Initialized, OpenRec, OpenSent, Operational};

        let Some(session) = self.neighbors.get_mut(&id).and_then(|n| n.session.as_mut()) else {
            return Ok(());
        };
        if let Some(deferred) = &mut session.deferred {
            deferred.push_back(message.clone());
            return Ok(());
        }
        self.counters.receive(message.kind);
        let handled = match (session.state, message.kind) {
            (_, MessageType::NOTIFICATION) => return self.receive_notification(id, message),
            (Initialized | OpenSent, MessageType::INITIALIZATION) => {
                return self.receive_initialization(now, id, message);
            }
            (OpenRec, MessageType::KEEPALIVE) => {
                self.become_operational(now, id);
                return Ok(());
            }
            (Operational, MessageType::INITIALIZATION | MessageType::HELLO) => {
                Err(StatusCode::SHUTDOWN)
            }
            (Operational, MessageType::CAPABILITY) => session.note_capabilities(message),
            (Operational, _) if let Err(error) = message.check() => Err(error.status()),
            (Operational, MessageType::KEEPALIVE) => Ok(()),
            (Operational, kind) if kind.name().is_none() => {
                self.counters.refuse(StatusCode::UNKNOWN_MESSAGE_TYPE);
                Ok(())
            }
            (Operational, _) => {
                let (config, out, counters) =
                    (&self.config, &mut session.outbox, &mut self.counters);
                self.labels.handle(&mut Inbound { config, peer: id, message, out, counters })
            }
            _ => Err(StatusCode::SHUTDOWN),
        };
        handled.or_else(|code| {
            match code {
                StatusCode::SHUTDOWN => self.counters.discard("unexpected-message"),
                _ => self.counters.refuse(code),
            }
            session.refuse(message, code)
        })
    }

    fn receive_notification(&mut self, id: LdpId, message: &Message) -> Result<(), DownReason> {
        let Some(session) = self.neighbors.get_mut(&id).and_then(|n| n.session.as_mut()) else {
            return Ok(());
        };
        match (message.status(), message.check()) {
            (Some(status), _) if status.fatal => return Err(DownReason::Received(status.code)),
            // RFC 5036 §2.5.3: only an error may be notified during initialization.
            (status, _) if session.state != SessionState::Operational => {
                let sent = session.part_with(Status::new(StatusCode::SHUTDOWN), None);
                return Err(status.map_or(sent, |status| DownReason::Received(status.code)));
            }
            (_, Err(error)) => {
                self.counters.refuse(error.status());
                return session.refuse(message, error.status());
            }
            (Some(Status { code: StatusCode::END_OF_LIB, .. }), _) => {
                let family = message.fec().first().and_then(FecElement::wildcard_family);
                if family.is_some_and(|it| session.awaited.remove(&it))
                    && session.awaited.is_empty()
                {
                    self.actions.push_back(Action::Report(Event::EndOfLib(id)));
                }
            }
            (Some(status), _) => {
                if status.forward {
                    self.relay(id, status, message);
                }
                self.labels.handle_status(id, status);
            }
            (None, _) => {}
        }
        Ok(())
    }

    fn relay(&mut self, from: LdpId, status: Status, message: &Message) {
        let (peers, tlvs) = match self.labels.relay(from, status, message) {
            Ok(onward) => onward,
            Err(reason) => return self.counters.discard(reason),
        };
        for peer in peers {
            let session = self.session_mut(peer).filter(|session| {
                session.state == SessionState::Operational && session.outbox.can_spare(&tlvs)
            });
            match session {
                Some(session) => {
                    session.outbox.send_tlvs(MessageType::NOTIFICATION, tlvs.iter().cloned());
                }
                None => self.counters.discard("notification-no-room"),
            }
        }
    }

    pub(super) fn resume(&mut self, now: Instant, id: LdpId) {
        let deferred = self.session_mut(id).and_then(|session| session.deferred.take());
        let outcome =
            deferred.iter().flatten().try_for_each(|message| self.receive(now, id, message));
        self.conclude(now, id, outcome);
    }

    /// RFC 5036 §2.5.6.
    pub(super) fn keep_alive(&mut self, now: Instant, id: LdpId) {
        let Some(session) = self.session_mut(id) else { return };
        let (hold, waiting) = (session.hold, !session.outbox.is_empty());
        if waiting && now > session.last_sent + hold {
            return self.fail(now, id, DownReason::NotReading);
        }
        session.outbox.send(MessageType::KEEPALIVE, []);
        self.timers.set(Timer::KeepAlive(id), now + hold / 3);
    }

    pub(super) fn handle_silence(&mut self, now: Instant, id: LdpId) {
        let reason = match self.session_mut(id).map(|session| session.state) {
            Some(SessionState::NonExistent) => DownReason::ConnectFailed,
            _ => DownReason::Sent(StatusCode::KEEPALIVE_TIMER_EXPIRED),
        };
        self.fail(now, id, reason);
    }
}
