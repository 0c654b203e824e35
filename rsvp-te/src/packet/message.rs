//! Messages: the common header and its checksum (RFC 2205 §3.1.1), and bundles (RFC 2961 §3).
//!
//! ```text
//! | version:4 | flags:4 | type:8     | checksum:16 |
//! | send TTL:8          | reserved:8 | length:16   |
//! ```

use std::fmt;

use bytes::Bytes;
use serde::{Serialize, Serializer};

use super::object::split_object;
use super::{Class, Object};

pub(crate) const HEADER: usize = 8;
const VERSION: u8 = 1;

/// A message's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MessageType(pub u8);

macro_rules! message_types {
    ($($constant:ident = $number:literal, $name:literal;)*) => {
        impl MessageType {
            $(#[doc = concat!($name, ".")]
            pub const $constant: Self = Self($number);)*

            /// The name that the RFCs use, if this crate knows the type.
            pub fn name(self) -> Option<&'static str> {
                match self {
                    $(Self::$constant => Some($name),)*
                    _ => None,
                }
            }
        }
    };
}

message_types! {
    PATH = 1, "Path";
    RESV = 2, "Resv";
    PATH_ERR = 3, "PathErr";
    RESV_ERR = 4, "ResvErr";
    PATH_TEAR = 5, "PathTear";
    RESV_TEAR = 6, "ResvTear";
    RESV_CONF = 7, "ResvConf";
    RESV_TEAR_CONF = 10, "ResvTearConf";
    BUNDLE = 12, "Bundle";
    ACK = 13, "Ack";
    SREFRESH = 15, "Srefresh";
    HELLO = 20, "Hello";
    NOTIFY = 21, "Notify";
    INTEGRITY_CHALLENGE = 25, "IntegrityChallenge";
    INTEGRITY_RESPONSE = 26, "IntegrityResponse";
    RECOVERY_PATH = 30, "RecoveryPath";
}

impl fmt::Display for MessageType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "type {}", self.0),
        }
    }
}

impl Serialize for MessageType {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Why bytes are not an RSVP message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes end too soon.
    #[error("the message is cut short")]
    Truncated,
    /// The version is not 1.
    #[error("RSVP version {0} is not supported")]
    Version(u8),
    /// The header's length is impossible.
    #[error("{0} is not a valid message length")]
    Length(u16),
    /// The checksum does not match.
    #[error("the checksum is wrong")]
    Checksum,
    /// An object's length is impossible, or runs past the message.
    #[error("{class} has the invalid length {length}")]
    ObjectLength {
        /// The object's class.
        class: Class,
        /// The length that it claims.
        length: u16,
    },
    /// An object's body does not have its type's layout.
    #[error("{class} of C-Type {c_type} is malformed")]
    Object {
        /// The object's class.
        class: Class,
        /// Its C-Type.
        c_type: u8,
    },
    /// A bundle holds a bundle.
    #[error("a bundle holds another bundle")]
    NestedBundle,
}

/// An RSVP message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Message {
    /// Its type.
    #[serde(rename = "type")]
    pub kind: MessageType,
    /// [`REFRESH_REDUCTION`](Self::REFRESH_REDUCTION) or zero.
    pub flags: u8,
    /// The IP TTL that it was sent with.
    pub send_ttl: u8,
    /// Its objects, in order. A bundle has none.
    pub objects: Vec<Object>,
    /// A bundle's messages.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub bundled: Vec<Message>,
}

impl Message {
    /// The sender can receive everything in RFC 2961.
    pub const REFRESH_REDUCTION: u8 = 0x1;

    /// A message with no flags and a TTL of 255.
    pub fn new(kind: MessageType, objects: Vec<Object>) -> Self {
        Self { kind, flags: 0, send_ttl: u8::MAX, objects, bundled: Vec::new() }
    }

    /// Reads the message at the start of an IP payload. A checksum of zero means that none was sent.
    pub fn decode(payload: &[u8]) -> Result<Self, DecodeError> {
        Self::read(split_message(&mut &*payload)?, true)
    }

    /// Reads a message whatever its checksum, for showing captures.
    pub fn decode_ignoring_checksum(payload: &[u8]) -> Result<Self, DecodeError> {
        Self::read(split_message(&mut &*payload)?, false)
    }

    fn read(bytes: &[u8], verify: bool) -> Result<Self, DecodeError> {
        if verify {
            verify_checksum(bytes)?;
        }
        let empty = Self::new(MessageType(bytes[1]), Vec::with_capacity(12));
        let mut message = Self { flags: bytes[0] & 0xF, send_ttl: bytes[4], ..empty };
        let mut body = &bytes[HEADER..];
        while !body.is_empty() {
            if message.kind == MessageType::BUNDLE {
                message.bundled.push(Self::read(split_bundled(&mut body)?, verify)?);
            } else {
                let (class, c_type, body) = split_object(&mut body)?;
                message.objects.push(Object::decode(class, c_type, body)?);
            }
        }
        Ok(message)
    }

    /// The message's bytes, with its checksum. They are meaningless beyond 65,535 octets.
    pub fn encode(&self) -> Bytes {
        let mut out = self.encode_unsealed();
        seal(&mut out);
        out.into()
    }

    /// The message's bytes with a checksum of zero, which is what a digest covers.
    pub(crate) fn encode_unsealed(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(320);
        let first = VERSION << 4 | self.flags & 0xF;
        out.extend_from_slice(&[first, self.kind.0, 0, 0, self.send_ttl, 0, 0, 0]);
        self.objects.iter().for_each(|object| object.encode(&mut out));
        self.bundled.iter().for_each(|message| out.extend_from_slice(&message.encode()));
        set_length(&mut out);
        out
    }

    /// The first object of a class.
    pub fn object(&self, class: Class) -> Option<&Object> {
        self.objects.iter().find(|object| object.class() == class)
    }
}

/// Takes one whole message, of at least a header, off the front of `input`.
pub(crate) fn split_message<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], DecodeError> {
    let header: &[u8; HEADER] = input.first_chunk().ok_or(DecodeError::Truncated)?;
    let length = u16::from_be_bytes([header[6], header[7]]);
    if header[0] >> 4 != VERSION {
        return Err(DecodeError::Version(header[0] >> 4));
    }
    if usize::from(length) < HEADER || !length.is_multiple_of(4) {
        return Err(DecodeError::Length(length));
    }
    input.split_off(..usize::from(length)).ok_or(DecodeError::Truncated)
}

/// Takes one message off the front of a bundle's body.
pub(crate) fn split_bundled<'a>(body: &mut &'a [u8]) -> Result<&'a [u8], DecodeError> {
    let message = split_message(body)?;
    if MessageType(message[1]) == MessageType::BUNDLE {
        return Err(DecodeError::NestedBundle);
    }
    Ok(message)
}

pub(crate) fn verify_checksum(message: &[u8]) -> Result<(), DecodeError> {
    let valid = message[2..4] == [0, 0] || sum(message) == u16::MAX;
    valid.then_some(()).ok_or(DecodeError::Checksum)
}

fn set_length(message: &mut [u8]) {
    let length = message.len() as u16;
    message[6..8].copy_from_slice(&length.to_be_bytes());
}

/// Fills in the length and the checksum, which must be zero.
pub(crate) fn seal(message: &mut [u8]) {
    set_length(message);
    // Zero would mean "no checksum"; in one's complement, all ones is the same number.
    let checksum = Some(!sum(message)).filter(|&checksum| checksum != 0).unwrap_or(u16::MAX);
    message[2..4].copy_from_slice(&checksum.to_be_bytes());
}

/// The one's complement sum of an even number of octets.
fn sum(bytes: &[u8]) -> u16 {
    let words = bytes.as_chunks().0.iter();
    let mut sum: u64 = words.map(|&word| u64::from(u16::from_be_bytes(word))).sum();
    while sum > 0xFFFF {
        sum = (sum & 0xFFFF) + (sum >> 16);
    }
    sum as u16
}
