//! Single-hop Bidirectional Forwarding Detection (RFC 5880, RFC 5881), in asynchronous mode.
//!
//! A [`Session`] knows nothing of addresses, so it serves IPv4 and IPv6 alike. Its driver sends
//! from one of [`SOURCE_PORTS`] to [`PORT`] with a TTL of [`TTL`]. Each time it wakes, the driver:
//!
//! 1. gives every queued datagram to [`Session::handle_datagram`], with the time it arrived;
//! 2. reports with [`Session::handle_stall`] how late it woke;
//! 3. calls [`Session::handle_timeout`];
//! 4. drains [`Session::poll_transmit`], reads [`Session::verdict`], and sleeps until
//!    [`Session::poll_timeout`].
//!
//! In that order a busy host does not mistake its own delay for the neighbour's silence.

mod auth;
mod damping;
mod packet;
mod session;

use std::ops::RangeInclusive;

pub use auth::{AuthType, Authentication, InvalidKey, Key};
pub use damping::Damping;
pub use packet::{AuthHeader, Diagnostic, Packet, State};
pub use session::{Config, Session, Status, Verdict};

/// The UDP port that control packets go to.
pub const PORT: u16 = 3784;
/// The UDP ports that they may come from.
pub const SOURCE_PORTS: RangeInclusive<u16> = 49152..=65535;
/// The TTL or hop limit that they are sent with, and must arrive with.
pub const TTL: u8 = 255;
