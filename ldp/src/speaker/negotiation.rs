//! Initialization messages (RFC 5036 §3.5.3), with capabilities (RFC 5561) and graceful restart
//! (RFC 3478 §2).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::session::Session;
use super::{Action, Speaker, Timer};
use crate::config::wire_seconds;
use crate::labels::Terms;
use crate::packet::{
    DecodeError, FtSession, LdpId, Message, MessageType, Pdu, SessionParameters, Status,
    StatusCode, Tlv, TlvType, VERSION, Value,
};
use crate::{Config, Distribution, DownReason, Event, SessionState};

const CAPABILITIES: [TlvType; 3] =
    [TlvType::DYNAMIC_ANNOUNCEMENT, TlvType::TYPED_WILDCARD, TlvType::UNRECOGNIZED_NOTIFICATION];
/// A capability's S bit.
const ON: u8 = 0x80;

/// The TLV to send back with the Notification that refuses a message (RFC 5561 §3 and §8).
pub(super) fn culprit(message: &Message, code: StatusCode) -> Option<&Tlv> {
    match code {
        StatusCode::UNKNOWN_TLV | StatusCode::UNSUPPORTED_CAPABILITY => {
            message.tlvs.iter().find(|tlv| tlv.is_unknown() && !tlv.ignorable)
        }
        StatusCode::MALFORMED_TLV_VALUE => repeated_capability(message),
        _ => None,
    }
}

fn repeated_capability(message: &Message) -> Option<&Tlv> {
    let mut seen = BTreeSet::new();
    let mut tlvs = message.tlvs.iter();
    tlvs.find(|tlv| matches!(tlv.value, Value::Capability(kind, _) if !seen.insert(kind)))
}

impl Session {
    /// Checks an Initialization or a Capability message, and follows its capabilities.
    pub(super) fn note_capabilities(&mut self, message: &Message) -> Result<(), StatusCode> {
        message.check().map_err(|error| match error {
            DecodeError::UnknownTlv(_) => StatusCode::UNSUPPORTED_CAPABILITY,
            _ => error.status(),
        })?;
        if repeated_capability(message).is_some() {
            return Err(StatusCode::MALFORMED_TLV_VALUE);
        }
        for value in message.values() {
            let Value::Capability(kind, flags) = *value else { continue };
            match (message.kind, kind) {
                (MessageType::CAPABILITY, TlvType::DYNAMIC_ANNOUNCEMENT) => false,
                (MessageType::CAPABILITY, _) if flags & ON == 0 => self.capabilities.remove(&kind),
                _ => self.capabilities.insert(kind),
            };
        }
        Ok(())
    }

    fn negotiate(&mut self, config: &Config, message: &Message) -> Result<(), StatusCode> {
        self.note_capabilities(message)?;
        for value in message.values() {
            match value {
                Value::SessionParameters(theirs) => self.agree(config, theirs)?,
                Value::FtSession(theirs) if theirs.flags & FtSession::LEARN_FROM_NETWORK != 0 => {
                    let Some(ours) = config.graceful_restart else { continue };
                    let time = |milliseconds: u32| Duration::from_millis(milliseconds.into());
                    self.reconnect_time =
                        Some(ours.reconnect.min(time(theirs.reconnect_timeout_ms)));
                    self.recovery_time = ours.recovery.min(time(theirs.recovery_time_ms));
                    self.capabilities.insert(TlvType::FT_SESSION);
                }
                Value::Opaque(
                    TlvType::ATM_SESSION_PARAMETERS | TlvType::FRAME_RELAY_SESSION_PARAMETERS,
                    _,
                ) => return Err(StatusCode::BAD_LABEL_RANGE),
                _ => {}
            }
        }
        Ok(())
    }

    fn agree(&mut self, config: &Config, theirs: &SessionParameters) -> Result<(), StatusCode> {
        if theirs.version != VERSION {
            return Err(StatusCode::BAD_PROTOCOL_VERSION);
        }
        if theirs.receiver != config.id() {
            return Err(StatusCode::NO_HELLO);
        }
        if theirs.keepalive_time == 0 {
            return Err(StatusCode::BAD_KEEPALIVE_TIME);
        }
        self.hold =
            Duration::from_secs(theirs.keepalive_time.min(wire_seconds(config.keepalive)).into());
        self.on_demand = config.distribution == Distribution::OnDemand
            && theirs.flags & SessionParameters::ON_DEMAND != 0;
        if theirs.max_pdu_length > 255 {
            self.outbox.max_pdu = Pdu::DEFAULT_MAX_LENGTH.min(theirs.max_pdu_length.into());
        }
        Ok(())
    }
}

impl Speaker {
    pub(super) fn send_initialization(&mut self, now: Instant, id: LdpId, next: SessionState) {
        let config = &self.config;
        let flag = |on: bool, flag: u8| u8::from(on) * flag;
        let parameters = SessionParameters {
            version: VERSION,
            keepalive_time: wire_seconds(config.keepalive),
            flags: flag(
                config.distribution == Distribution::OnDemand,
                SessionParameters::ON_DEMAND,
            ) | flag(config.loop_detection.is_some(), SessionParameters::LOOP_DETECTION),
            path_vector_limit: config.loop_detection.unwrap_or(0),
            max_pdu_length: 0,
            receiver: id,
        };
        let milliseconds = |time: Duration| u32::try_from(time.as_millis()).unwrap_or(u32::MAX);
        let restart = config.graceful_restart.map(|times| FtSession {
            flags: FtSession::LEARN_FROM_NETWORK,
            reconnect_timeout_ms: milliseconds(times.reconnect),
            recovery_time_ms: milliseconds(
                self.timers.get(Timer::Recovery).map_or(Duration::ZERO, |end| end - now),
            ),
        });
        let values =
            [Value::SessionParameters(parameters)].into_iter().chain(restart.map(Value::FtSession));
        if let Some(session) = self.session_mut(id) {
            let capabilities = CAPABILITIES.map(|kind| Value::Capability(kind, ON));
            session.outbox.send(MessageType::INITIALIZATION, values.chain(capabilities));
            session.state = next;
        }
    }

    pub(super) fn receive_initialization(
        &mut self,
        now: Instant,
        id: LdpId,
        message: &Message,
    ) -> Result<(), DownReason> {
        let Some(session) = self.neighbors.get_mut(&id).and_then(|n| n.session.as_mut()) else {
            return Ok(());
        };
        if let Err(code) = session.negotiate(&self.config, message) {
            self.counters.refuse(code);
            let status = Status::new(code).about(message.kind, message.id);
            return Err(session.part_with(status, culprit(message, code)));
        }
        if std::mem::replace(&mut session.state, SessionState::OpenRec) == SessionState::Initialized
        {
            self.send_initialization(now, id, SessionState::OpenRec);
        }
        self.keep_alive(now, id);
        Ok(())
    }

    pub(super) fn become_operational(&mut self, now: Instant, id: LdpId) {
        let Some(session) = self.session_mut(id) else { return };
        (session.state, session.since) = (SessionState::Operational, now);
        let (hold, recovery_time) = (session.hold, session.recovery_time);
        let terms = Terms {
            families: session.transport.families.clone(),
            on_demand: session.on_demand,
            end_of_lib: session.capabilities.contains(&TlvType::UNRECOGNIZED_NOTIFICATION),
        };
        // RFC 3478 §3.3: its old labels last only as long as it keeps forwarding them.
        match self.timers.get(Timer::Stale(id)) {
            Some(_) if recovery_time.is_zero() => self.purge(id),
            Some(_) => self.timers.set(Timer::Stale(id), now + recovery_time),
            None => {}
        }
        self.timers.set(Timer::Silence(id), now + hold);
        self.labels.open(id, terms);
        self.follow_adjacencies(id);
        self.actions.push_back(Action::Report(Event::SessionUp(id)));
    }
}
