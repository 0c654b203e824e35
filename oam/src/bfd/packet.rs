//! The control packet (RFC 5880 §4.1).
//!
//! ```text
//! |Vers |  Diag   |Sta|P|F|C|A|D|M|  Detect Mult  |    Length     |
//! |                       My Discriminator                        |
//! |                      Your Discriminator                       |
//! |                    Desired Min TX Interval                    |
//! |                   Required Min RX Interval                    |
//! |                 Required Min Echo RX Interval                 |
//! |   Auth Type   |   Auth Len    |  Auth Key ID  |      ...      |  if A is set
//! ```

use std::fmt;
use std::time::Duration;

use bytes::{Buf, BufMut};
use serde::Serialize;

use super::AuthType;
use crate::Discard;
use crate::code::wire_code;

const VERSION: u8 = 1;
pub(super) const HEADER_LEN: usize = 24;
pub(super) const FLAGS_AT: usize = 1;
pub(super) const LENGTH_AT: usize = 3;

const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const INDEPENDENT: u8 = 0x08;
pub(super) const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

/// A session's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// Held down by its operator.
    AdminDown = 0,
    /// Down, or just created.
    Down = 1,
    /// It hears the peer, which does not yet say the same.
    Init = 2,
    /// Each end hears the other.
    Up = 3,
}

wire_code! {
    /// Why a session last changed state.
    Diagnostic(u8) {
        NONE = 0, "none";
        DETECTION_TIME_EXPIRED = 1, "detection-time-expired";
        ECHO_FAILED = 2, "echo-failed";
        NEIGHBOR_DOWN = 3, "neighbor-signaled-down";
        FORWARDING_RESET = 4, "forwarding-plane-reset";
        PATH_DOWN = 5, "path-down";
        CONCATENATED_PATH_DOWN = 6, "concatenated-path-down";
        ADMIN_DOWN = 7, "administratively-down";
        REVERSE_CONCATENATED_PATH_DOWN = 8, "reverse-concatenated-path-down";
    }
}

/// What an authentication section says in the open.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct AuthHeader {
    /// The method.
    pub auth_type: AuthType,
    /// Which key was used.
    pub key_id: u8,
    /// The sequence number, for the methods that have one.
    pub sequence: Option<u32>,
}

/// A control packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The sender's state.
    pub state: State,
    /// Why that last changed.
    pub diagnostic: Diagnostic,
    /// The sender wants its new timers confirmed.
    pub poll: bool,
    /// The answer to a poll.
    pub is_final: bool,
    /// The sender's BFD outlives its control plane.
    pub control_plane_independent: bool,
    /// The sender wants no periodic packets.
    pub demand: bool,
    /// How many of the sender's packets may be missed.
    pub multiplier: u8,
    /// The sender's name for the session.
    pub my_discriminator: u32,
    /// The receiver's name for it, or zero if the sender does not know it.
    pub your_discriminator: u32,
    /// How often the sender would like to send.
    pub desired_min_tx: Duration,
    /// How often it can receive.
    pub required_min_rx: Duration,
    /// How often it can loop echo packets back; zero for never.
    pub required_min_echo_rx: Duration,
    /// The authentication section of a decoded packet. Only a session, which has the key, writes one.
    pub auth: Option<AuthHeader>,
}

impl Packet {
    /// Reads a UDP payload, with those checks of RFC 5880 §6.8.6 that need no session.
    pub fn decode(datagram: &[u8]) -> Result<Self, Discard> {
        let mut buf = datagram;
        let [first, flags, multiplier, length] = buf.try_get_u32()?.to_be_bytes();
        if first >> 5 != VERSION {
            return Err(Discard::Version((first >> 5).into()));
        }
        let flag = |bit| flags & bit != 0;
        let length = usize::from(length);
        if length < HEADER_LEN + if flag(AUTHENTICATED) { 2 } else { 0 } {
            return Err(Discard::Malformed("length"));
        }
        let mut buf = datagram.get(4..length).ok_or(Discard::Truncated)?;
        let interval = |micros: u32| Duration::from_micros(micros.into());
        let packet = Self {
            state: [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)],
            diagnostic: Diagnostic(first & 0x1F),
            poll: flag(POLL),
            is_final: flag(FINAL),
            control_plane_independent: flag(INDEPENDENT),
            demand: flag(DEMAND),
            multiplier,
            my_discriminator: buf.try_get_u32()?,
            your_discriminator: buf.try_get_u32()?,
            desired_min_tx: interval(buf.try_get_u32()?),
            required_min_rx: interval(buf.try_get_u32()?),
            required_min_echo_rx: interval(buf.try_get_u32()?),
            auth: flag(AUTHENTICATED).then(|| AuthHeader::decode(buf)).transpose()?,
        };
        let faults = [
            (multiplier == 0, "detect multiplier"),
            (flag(MULTIPOINT), "multipoint bit"),
            (packet.my_discriminator == 0, "my discriminator"),
        ];
        match faults.into_iter().find(|&(found, _)| found) {
            Some((_, field)) => Err(Discard::Malformed(field)),
            None => Ok(packet),
        }
    }

    /// The mandatory section, as a UDP payload.
    pub fn encode(&self) -> Vec<u8> {
        let flags = [
            (self.poll, POLL),
            (self.is_final, FINAL),
            (self.control_plane_independent, INDEPENDENT),
            (self.demand, DEMAND),
        ];
        let flags: u8 = flags.iter().filter(|(set, _)| *set).map(|(_, bit)| bit).sum();
        let mut out = Vec::with_capacity(HEADER_LEN);
        out.put_u8(VERSION << 5 | self.diagnostic.0 & 0x1F);
        out.put_u8((self.state as u8) << 6 | flags);
        out.put_u8(self.multiplier);
        out.put_u8(HEADER_LEN as u8);
        out.put_u32(self.my_discriminator);
        out.put_u32(self.your_discriminator);
        for interval in [self.desired_min_tx, self.required_min_rx, self.required_min_echo_rx] {
            out.put_u32(interval.as_micros().try_into().unwrap_or(u32::MAX));
        }
        out
    }
}

impl AuthHeader {
    fn decode(mut section: &[u8]) -> Result<Self, Discard> {
        let available = section.len();
        let auth_type = AuthType(section.try_get_u8()?);
        if usize::from(section.try_get_u8()?) > available {
            return Err(Discard::Malformed("authentication length"));
        }
        let key_id = section.try_get_u8()?;
        let mut sequence = None;
        if auth_type.digest_len().is_some() {
            let _reserved = section.try_get_u8()?;
            sequence = Some(section.try_get_u32()?);
        }
        Ok(Self { auth_type, key_id, sequence })
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["admin-down", "down", "init", "up"][*self as usize])
    }
}
