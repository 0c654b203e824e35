//! OSPF's traffic-engineering advertisements (RFC 3630, RFC 4203), and a topology that follows
//! them through the API of FRR's ospfd.

mod api;
mod follower;
mod lsa;
mod lsdb;
mod origination;
mod reservations;
mod te;
#[cfg(test)]
mod tests;

pub use api::API_PORT;
pub use follower::{Follower, FollowerError, Settings, Status};
pub use lsa::{DecodeError, Lsa};
pub use lsdb::Unpaired;
pub use reservations::{Reservations, Unreserved};
pub use te::{LinkType, SwitchingCapability, TeLink, TeLsa, UnknownTlv};

/// OSPF's IP protocol number.
pub const IP_PROTOCOL: u8 = 89;
