//! RSVP's wire format.
//!
//! A [`Message`] is a header and an ordered list of [`Object`]s. Decoding checks only the framing
//! and the layout of each object; which objects a message needs is the speaker's business. Objects
//! of an unknown class or type are kept, so a message encodes back to the bytes it came from.

mod diffserv;
mod error_spec;
mod fields;
mod gmpls;
mod intserv;
mod message;
mod object;
mod route;
mod wire;

pub use diffserv::ExpMap;
pub use error_spec::{ErrorSpec, Problem};
pub use fields::{
    Affinities, Challenge, FastReroute, Hello, Hop, Integrity, LabelRequest, MessageId,
    MessageIdList, Priorities, Private, RestartCapability, Sender, Session, SessionAttribute,
    Style,
};
pub use gmpls::{
    AdminStatus, Association, GeneralizedLabelRequest, InterfaceTlv, LabelSet, Protection,
};
pub use intserv::{Adspec, Float, TrafficSpec};
pub use message::{DecodeError, Message, MessageType};
pub use object::{Class, Object, UnknownObject};
pub use route::{Node, RouteHop};

/// RSVP's IP protocol number.
pub const IP_PROTOCOL: u8 = 46;

pub(crate) use message::{HEADER, seal, split_bundled, split_message, verify_checksum};
pub(crate) use object::split_object;
