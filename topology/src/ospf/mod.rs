//! OSPF's traffic-engineering advertisements (RFC 3630, RFC 4203).

mod lsa;
mod te;

pub use lsa::{DecodeError, Lsa};
pub use te::{LinkType, SwitchingCapability, TeLink, TeLsa, UnknownTlv};

/// OSPF's IP protocol number.
pub const IP_PROTOCOL: u8 = 89;
