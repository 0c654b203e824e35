//! Messages: `U, type:2 | length:2 | ID:4 | TLVs` (RFC 5036 §3.5).

use bytes::{BufMut, BytesMut};
use smallvec::SmallVec;
use switchback_mpls::Label;

use super::wire::{Reader, put_tagged};
use super::{DecodeError, FecElement, MessageType, Status, Tlv, TlvType, Value};

const IGNORABLE: u16 = 0x8000;

/// One message of a PDU.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Its type.
    pub kind: MessageType,
    /// The U bit: a receiver that does not know the type drops the message in silence.
    pub ignorable: bool,
    /// The sender's number for it.
    pub id: u32,
    /// Its parameters, in the order sent.
    pub tlvs: SmallVec<[Tlv; 2]>,
    /// The body of a message of unknown type, which need not consist of TLVs.
    pub opaque: Box<[u8]>,
}

impl Message {
    /// A message with these parameters.
    pub fn new(kind: MessageType, id: u32, values: impl IntoIterator<Item = Value>) -> Self {
        let tlvs = values.into_iter().map(Tlv::from).collect();
        Self { kind, ignorable: false, id, tlvs, opaque: Box::default() }
    }

    /// What its TLVs say.
    pub fn values(&self) -> impl Iterator<Item = &Value> {
        self.tlvs.iter().map(|tlv| &tlv.value)
    }

    /// The elements of its FEC TLV; none if it has none.
    pub fn fec(&self) -> &[FecElement] {
        let elements = self.values().find_map(|value| match value {
            Value::Fec(elements) => Some(elements.as_slice()),
            _ => None,
        });
        elements.unwrap_or_default()
    }

    /// Its generic label.
    pub fn label(&self) -> Option<Label> {
        self.values().find_map(|value| match value {
            Value::Label(label) => Some(*label),
            _ => None,
        })
    }

    /// Its status.
    pub fn status(&self) -> Option<Status> {
        self.values().find_map(|value| match value {
            Value::Status(status) => Some(*status),
            _ => None,
        })
    }

    /// The Label Request that it answers or aborts.
    pub fn request_id(&self) -> Option<u32> {
        self.values().find_map(|value| match value {
            Value::RequestId(id) => Some(*id),
            _ => None,
        })
    }

    /// Whether a receiver may act on it: nothing is unknown that must be known, and nothing
    /// mandatory is missing (RFC 5036 §3.5.1.2).
    pub fn check(&self) -> Result<(), DecodeError> {
        if self.kind.name().is_none() && !self.ignorable {
            return Err(DecodeError::UnknownMessage(self.kind));
        }
        if let Some(fault) = self.tlvs.iter().find_map(Tlv::fault) {
            return Err(fault);
        }
        let mandatory: &[TlvType] = match self.kind {
            MessageType::NOTIFICATION => &[TlvType::STATUS],
            MessageType::HELLO => &[TlvType::HELLO_PARAMETERS],
            MessageType::INITIALIZATION => &[TlvType::SESSION_PARAMETERS],
            MessageType::ADDRESS | MessageType::ADDRESS_WITHDRAW => &[TlvType::ADDRESS_LIST],
            MessageType::LABEL_MAPPING => &[TlvType::FEC, TlvType::GENERIC_LABEL],
            MessageType::LABEL_ABORT_REQUEST => &[TlvType::FEC, TlvType::REQUEST_ID],
            MessageType::LABEL_REQUEST
            | MessageType::LABEL_WITHDRAW
            | MessageType::LABEL_RELEASE => &[TlvType::FEC],
            _ => &[],
        };
        match mandatory.iter().find(|&&kind| self.values().all(|value| value.kind() != kind)) {
            Some(&kind) => Err(DecodeError::Missing(kind)),
            None => Ok(()),
        }
    }

    /// Takes one message off the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader(bytes);
        let tag = reader.u16().unwrap_or(0);
        let kind = MessageType(tag & !IGNORABLE);
        let mut body = reader.sized().ok_or(DecodeError::MessageLength(kind))?;
        let id = body.u32().ok_or(DecodeError::MessageLength(kind))?;
        let mut message = Self { ignorable: tag & IGNORABLE != 0, ..Self::new(kind, id, []) };
        if kind.name().is_none() {
            message.opaque = body.rest();
        }
        while !body.is_empty() {
            message.tlvs.push(Tlv::decode(&mut body.0)?);
        }
        *bytes = reader.0;
        Ok(message)
    }

    /// Appends the message's octets.
    pub fn encode(&self, out: &mut BytesMut) {
        let tag = (u16::from(self.ignorable) * IGNORABLE) | self.kind.0;
        Self::encode_with(tag, self.id, out, |out| {
            self.tlvs.iter().for_each(|tlv| tlv.encode(out));
            out.put_slice(&self.opaque);
        });
    }

    /// Appends a message whose parameters `body` writes.
    pub(crate) fn encode_with(
        tag: u16,
        id: u32,
        out: &mut BytesMut,
        body: impl FnOnce(&mut BytesMut),
    ) {
        put_tagged(out, tag, |out| {
            out.put_u32(id);
            body(out);
        });
    }
}
