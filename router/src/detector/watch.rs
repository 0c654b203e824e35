//! One interface's BFD session, with what is known of the neighbour.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde::Serialize;
use switchback_mpls::{Interface, InterfaceId};
use switchback_oam::bfd::{self, AuthType, Diagnostic, Packet, Session, State};
use switchback_oam::{Discard, Discards};

/// How long a session that is no longer configured goes on telling its peer so (RFC 5880 §6.8.16).
const FAREWELL: Duration = Duration::from_secs(3);

/// A row of `show bfd`.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct BfdRow {
    /// The interface's name.
    pub interface: String,
    /// The neighbour's address, once known.
    pub peer: Option<IpAddr>,
    /// The session's state.
    pub state: State,
    /// How often it has failed.
    pub downs: u64,
    /// The agreed time between our packets.
    pub interval_ms: f64,
    /// How long the neighbour may be silent.
    pub detection_ms: Option<f64>,
    /// Why the session is not up, or the link not in use.
    pub reason: Option<String>,
    /// How long it has been in this state.
    pub seconds_in_state: u64,
    /// The state that the neighbour reports.
    pub remote_state: Option<State>,
    /// The authentication method.
    pub authentication: Option<AuthType>,
    /// Packets sent.
    pub sent: u64,
    /// Packets accepted.
    pub received: u64,
    /// Packets dropped, by reason.
    pub discards: Discards,
}

#[derive(Debug)]
pub(super) struct Watch {
    pub(super) session: Session,
    pub(super) config: bfd::Config,
    pub(super) configured_peer: Option<IpAddr>,
    /// The configured peer, or the one that the topology or the subnet implies.
    pub(super) known_peer: Option<IpAddr>,
    /// The sender of the last packet accepted.
    pub(super) heard_from: Option<IpAddr>,
    /// Our address and the neighbour's, while the interface can carry packets between them.
    pub(super) path: Option<(InterfaceId, IpAddr, IpAddr)>,
    pub(super) retire_at: Option<Instant>,
    pub(super) discards: Discards,
    pub(super) last_discard: Option<Discard>,
    /// Since the neighbour was last heard, its host has said that nothing there listens for BFD.
    /// Or it was last heard with a new discriminator, having restarted within the detection time.
    pub(super) is_absent: bool,
}

impl Watch {
    pub(super) fn new(now: Instant, config: bfd::Config, seed: u64) -> Self {
        Self {
            session: Session::new(now, config.clone(), seed),
            config,
            configured_peer: None,
            known_peer: None,
            heard_from: None,
            path: None,
            retire_at: None,
            discards: Discards::default(),
            last_discard: None,
            is_absent: false,
        }
    }

    pub(super) fn retire(&mut self, now: Instant) {
        self.config.admin_down = true;
        self.session.reconfigure(now, self.config.clone());
        self.retire_at.get_or_insert(now + FAREWELL);
    }

    pub(super) fn receive(
        &mut self,
        at: Instant,
        from: IpAddr,
        ttl: u8,
        data: &[u8],
    ) -> Result<(), Discard> {
        // The address picks the session only for a packet that does not name it (RFC 5881 §3, §6).
        // A neighbour that was merely overheard gives way to another once it has fallen silent.
        let current = self.session.status().remote.and(self.heard_from);
        let stranger = self.known_peer.or(current).is_some_and(|peer| peer != from);
        if stranger && Packet::decode(data)?.your_discriminator == 0 {
            return Err(Discard::NoSession);
        }
        let before = self.remote_discriminator();
        self.session.handle_datagram(at, ttl, data)?;
        self.last_discard = None;
        self.is_absent = before.is_some() && before != self.remote_discriminator();
        Ok(())
    }

    fn remote_discriminator(&self) -> Option<u32> {
        self.session.status().remote.map(|packet| packet.my_discriminator)
    }

    pub(super) fn row(&self, now: Instant, name: &str, interface: Option<&Interface>) -> BfdRow {
        let status = self.session.status();
        let remote_state = status.remote.map(|packet| packet.state);
        let reason = match (status.state, interface, self.last_discard) {
            (State::Up, ..) => status.damped_until.map(|until| {
                format!("damped for {:.1}s", until.saturating_duration_since(now).as_secs_f64())
            }),
            (State::AdminDown, ..) => Some("shut down here".into()),
            (_, None, _) => Some("no such interface".into()),
            (_, Some(Interface { up: false, .. }), _) => Some("no carrier".into()),
            (_, _, Some(discard)) => Some(format!("dropping packets: {discard}")),
            _ if self.path.is_none() => Some("no address for this end or the peer".into()),
            _ if remote_state == Some(State::AdminDown) => Some("shut down by the peer".into()),
            _ if status.diagnostic != Diagnostic::NONE => Some(status.diagnostic.to_string()),
            _ => Some("waiting for the peer".into()),
        };
        let milliseconds = |time: Duration| time.as_micros() as f64 / 1e3;
        BfdRow {
            interface: name.to_owned(),
            peer: self.known_peer.or(self.heard_from),
            state: status.state,
            downs: status.downs,
            interval_ms: milliseconds(status.transmit_interval),
            detection_ms: status.detection_time.map(milliseconds),
            reason,
            seconds_in_state: now.saturating_duration_since(status.since).as_secs(),
            remote_state,
            authentication: self.config.authentication.as_ref().map(|auth| auth.auth_type()),
            sent: status.sent,
            received: status.received,
            discards: self.discards.clone(),
        }
    }
}
