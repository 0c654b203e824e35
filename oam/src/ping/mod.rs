//! LSP ping and traceroute (RFC 8029), for LDP prefixes and RSVP-TE LSPs.
//!
//! A [`Requester`] makes echo requests, which its driver wraps with [`encapsulate`] and sends down
//! the LSP. The router where one stops gives it to a [`Responder`], whose reply returns by plain UDP.

mod datagram;
mod message;
mod requester;
mod responder;
mod tlv;

pub use datagram::{decapsulate, encapsulate};
pub use message::{Message, MessageType, ReplyMode, ReturnCode, Timestamp};
pub use requester::{Answer, Mode, Options, Outcome, Requester};
pub use responder::{Arrival, LabelTable, Operation, Reply, Responder};
pub use tlv::{Downstream, DownstreamLabel, Fec, Protocol, RawTlv, Tlv};

/// The UDP port that requests go to and replies come from.
pub const PORT: u16 = 3503;
