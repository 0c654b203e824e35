//! What can be wrong with a PDU, and the status code that says so (RFC 5036 §3.5.1.2).

use super::{AddressFamily, MessageType, StatusCode, TlvType};

/// A fault in received bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The PDU is of another version.
    #[error("protocol version {0} is not 1")]
    Version(u16),
    /// The PDU Length is too small, too large, or not that of the bytes given.
    #[error("a PDU cannot be {0} octets long here")]
    PduLength(usize),
    /// A message is too short to have an ID, or runs past the end of its PDU.
    #[error("the length of a {0} message does not fit its PDU")]
    MessageLength(MessageType),
    /// A TLV runs past the end of its message.
    #[error("the length of a {0} TLV does not fit its message")]
    TlvLength(TlvType),
    /// A known TLV's value cannot be read, or is not allowed in its message.
    #[error("the value of a {0} TLV is malformed")]
    TlvValue(TlvType),
    /// The message's type is unknown, and its U bit clear.
    #[error("message type {0} is unknown")]
    UnknownMessage(MessageType),
    /// A TLV's type is unknown, and its U bit clear.
    #[error("TLV type {0} is unknown")]
    UnknownTlv(TlvType),
    /// A mandatory TLV is absent.
    #[error("the {0} TLV is missing")]
    Missing(TlvType),
    /// A FEC element's type is unknown, or not allowed in its message.
    #[error("FEC element type {0} is not understood here")]
    UnknownFec(u8),
    /// An address is neither IPv4 nor IPv6.
    #[error("address family {0} is not supported")]
    Family(AddressFamily),
}

impl DecodeError {
    /// The code of the Notification that answers it.
    pub const fn status(self) -> StatusCode {
        match self {
            Self::Version(_) => StatusCode::BAD_PROTOCOL_VERSION,
            Self::PduLength(_) => StatusCode::BAD_PDU_LENGTH,
            Self::MessageLength(_) => StatusCode::BAD_MESSAGE_LENGTH,
            Self::TlvLength(_) => StatusCode::BAD_TLV_LENGTH,
            Self::TlvValue(_) => StatusCode::MALFORMED_TLV_VALUE,
            Self::UnknownMessage(_) => StatusCode::UNKNOWN_MESSAGE_TYPE,
            Self::UnknownTlv(_) => StatusCode::UNKNOWN_TLV,
            Self::Missing(_) => StatusCode::MISSING_MESSAGE_PARAMETERS,
            Self::UnknownFec(_) => StatusCode::UNKNOWN_FEC,
            Self::Family(_) => StatusCode::UNSUPPORTED_ADDRESS_FAMILY,
        }
    }
}
