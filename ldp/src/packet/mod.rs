//! LDP's wire format (RFC 5036 §3).
//!
//! Decoding is lossless: unknown messages, TLVs and FEC elements are kept, in order and with their
//! flags, so whatever decodes encodes to the same bytes. It fails only on the faults that end a
//! session. The faults that cost one message are found by [`Message::check`].
//!
//! ```
//! use switchback_ldp::packet::{LdpId, Message, MessageType, Pdu};
//!
//! let sender = LdpId::platform("192.0.2.1".parse()?);
//! let pdu = Pdu { sender, messages: vec![Message::new(MessageType::KEEPALIVE, 7, [])] };
//! assert_eq!(Pdu::decode(&pdu.to_bytes())?, pdu);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod binding;
mod codes;
mod error;
mod fec;
mod message;
mod parameters;
mod pdu;
mod tlv;
mod wire;

pub(crate) use binding::Binding;
pub use codes::{AddressFamily, MessageType, StatusCode, TlvType};
pub use error::DecodeError;
pub use fec::FecElement;
pub use message::Message;
pub use parameters::{FtSession, HelloParameters, LspId, SessionParameters, Status};
pub use pdu::{LdpId, Messages, Pdu};
pub use tlv::{Tlv, Value};

/// The UDP port of discovery and the TCP port of sessions.
pub const PORT: u16 = 646;

/// The protocol version.
pub const VERSION: u16 = 1;
