//! PDUs: `version:2 | length:2 | LDP identifier:6 | messages` (RFC 5036 §3.1).

use std::fmt;

use bytes::{BufMut, Bytes, BytesMut};
use serde::{Serialize, Serializer};
use switchback_mpls::RouterId;

use super::wire::{Reader, put_tagged};
use super::{Binding, DecodeError, Message, VERSION};

/// The version and length fields, which the PDU Length leaves out.
const UNCOUNTED: usize = 4;
/// An identifier and one empty message.
const MIN_LENGTH: usize = 14;

/// One label space of one router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LdpId {
    /// The router.
    pub router: RouterId,
    /// Zero for the space that all its interfaces share.
    pub label_space: u16,
}

/// What one datagram or one unit of a session's stream holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pdu {
    /// Who sent it.
    pub sender: LdpId,
    /// One or more messages.
    pub messages: Vec<Message>,
}

/// A PDU's messages, decoded one at a time. It ends after the first error.
#[derive(Clone, Debug)]
pub struct Messages<'a>(&'a [u8]);

impl LdpId {
    /// A router's platform-wide label space.
    pub const fn platform(router: RouterId) -> Self {
        Self { router, label_space: 0 }
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self { router: reader.router_id()?, label_space: reader.u16()? })
    }

    pub(super) fn write(&self, out: &mut BytesMut) {
        out.put_u32(self.router.0.into());
        out.put_u16(self.label_space);
    }
}

impl Pdu {
    /// The largest PDU Length, unless a session agrees on a smaller one.
    pub const DEFAULT_MAX_LENGTH: usize = 4096;

    /// The whole size of the PDU that `stream` begins with, or `None` until its length has arrived.
    pub fn size(stream: &[u8]) -> Result<Option<usize>, DecodeError> {
        let mut reader = Reader(stream);
        match (reader.u16(), reader.u16().map(usize::from)) {
            (Some(version), _) if version != VERSION => Err(DecodeError::Version(version)),
            (_, Some(length)) if length < MIN_LENGTH => Err(DecodeError::PduLength(length)),
            (_, length) => Ok(length.map(|length| UNCOUNTED + length)),
        }
    }

    /// The sender and the messages of exactly one PDU.
    pub fn open(bytes: &[u8]) -> Result<(LdpId, Messages<'_>), DecodeError> {
        let size = Self::size(bytes)?;
        let mut body = Reader(bytes.get(UNCOUNTED..).unwrap_or_default());
        match LdpId::read(&mut body) {
            Some(sender) if size == Some(bytes.len()) => Ok((sender, Messages(body.0))),
            _ => Err(DecodeError::PduLength(size.map_or(0, |size| size - UNCOUNTED))),
        }
    }

    /// Decodes exactly one PDU.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (sender, messages) = Self::open(bytes)?;
        Ok(Self { sender, messages: messages.collect::<Result<_, _>>()? })
    }

    /// Appends the PDU's octets. Keeping within the session's largest length is the caller's care.
    pub fn encode(&self, out: &mut BytesMut) {
        Self::encode_with(self.sender, out, |out| {
            self.messages.iter().for_each(|message| message.encode(out));
        });
    }

    /// The PDU's octets.
    pub fn to_bytes(&self) -> Bytes {
        let mut out = BytesMut::new();
        self.encode(&mut out);
        out.freeze()
    }

    /// Appends a PDU whose messages `body` writes.
    pub(crate) fn encode_with(sender: LdpId, out: &mut BytesMut, body: impl FnOnce(&mut BytesMut)) {
        put_tagged(out, VERSION, |out| {
            sender.write(out);
            body(out);
        });
    }
}

impl Messages<'_> {
    /// Takes messages for as long as each is a mere binding, and one that is `wanted`.
    pub(crate) fn take_bindings(&mut self, wanted: impl Fn(Binding) -> bool) -> Vec<Binding> {
        let (mut bindings, mut reader) = (Vec::new(), Reader(self.0));
        while let Some(binding) = Binding::read(&mut reader).filter(|&binding| wanted(binding)) {
            bindings.push(binding);
            self.0 = reader.0;
        }
        bindings
    }
}

impl Iterator for Messages<'_> {
    type Item = Result<Message, DecodeError>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.0.is_empty()).then(|| Message::decode(&mut self.0).inspect_err(|_| self.0 = &[]))
    }
}

impl fmt::Display for LdpId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.router, self.label_space)
    }
}

impl Serialize for LdpId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
