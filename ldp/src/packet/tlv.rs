//! TLVs: `U, F, type:2 | length:2 | value` (RFC 5036 §3.3).

use std::net::IpAddr;

use bytes::{BufMut, BytesMut};
use serde::Serialize;
use smallvec::SmallVec;
use switchback_mpls::{Label, RouterId};

use super::wire::{Reader, WHOLE, put_address, put_tagged};
use super::{
    AddressFamily, DecodeError, FecElement, FtSession, HelloParameters, LspId, SessionParameters,
    Status, TlvType,
};

const IGNORABLE: u16 = 0x8000;
const FORWARD: u16 = 0x4000;

/// One parameter of a message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Tlv {
    /// The U bit: a receiver that does not know the type skips the TLV, not the message.
    pub ignorable: bool,
    /// The F bit: such a receiver passes the TLV on with the message.
    pub forward: bool,
    /// Its type and value.
    pub value: Value,
}

/// What a TLV says.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Value {
    /// One or more FEC elements.
    Fec(SmallVec<[FecElement; 1]>),
    /// Addresses of the sender, all of one family.
    AddressList(AddressFamily, Vec<IpAddr>),
    /// How many routers the message has passed. Zero is unknown.
    HopCount(u8),
    /// The routers that the message has passed, the latest first.
    PathVector(Vec<RouterId>),
    /// A generic label.
    Label(Label),
    /// An error or advice.
    Status(Status),
    /// More about a status.
    ExtendedStatus(u32),
    /// The parameters of every Hello.
    HelloParameters(HelloParameters),
    /// The sender's end of the session to come.
    TransportAddress(IpAddr),
    /// Changes whenever the sender's configuration does.
    ConfigurationSequence(u32),
    /// The parameters of every session.
    SessionParameters(SessionParameters),
    /// Graceful restart.
    FtSession(FtSession),
    /// The ID of the Label Request that is answered or aborted.
    RequestId(u32),
    /// The IP version preferred for the session, in the top four bits (RFC 7552 §6.1.1).
    DualStack(u32),
    /// A CR-LSP's name.
    LspId(LspId),
    /// A capability without data, and its octet of flags. The top bit turns it on (RFC 5561 §3).
    Capability(TlvType, u8),
    /// Any other TLV, as sent.
    Opaque(TlvType, Box<[u8]>),
}

impl From<Value> for Tlv {
    /// With the U bit that the type's RFC asks for.
    fn from(value: Value) -> Self {
        let ignorable = matches!(
            value,
            Value::FtSession(_)
                | Value::DualStack(_)
                | Value::Capability(..)
                | Value::Opaque(TlvType::RETURNED_TLVS, _)
        );
        Self { ignorable, forward: false, value }
    }
}

impl Tlv {
    /// Takes one TLV off the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader(bytes);
        let tag = reader.u16().unwrap_or(0);
        let kind = TlvType(tag & !(IGNORABLE | FORWARD));
        let mut body = reader.sized().ok_or(DecodeError::TlvLength(kind))?;
        let (Some(value), true) = (Value::read(kind, &mut body), body.is_empty()) else {
            return Err(DecodeError::TlvValue(kind));
        };
        *bytes = reader.0;
        Ok(Self { ignorable: tag & IGNORABLE != 0, forward: tag & FORWARD != 0, value })
    }

    /// Appends the TLV's octets, header included.
    pub fn encode(&self, out: &mut BytesMut) {
        let flags = (u16::from(self.ignorable) * IGNORABLE) | (u16::from(self.forward) * FORWARD);
        put_tagged(out, flags | self.value.kind().0, |out| self.value.write(out));
    }

    /// Whether its type is unknown here, so that its U and F bits apply.
    pub fn is_unknown(&self) -> bool {
        matches!(self.value, Value::Opaque(kind, _) if kind.name().is_none())
    }

    /// Why a receiver must ignore the whole message, if it must.
    pub(super) fn fault(&self) -> Option<DecodeError> {
        match &self.value {
            Value::Fec(elements) => elements.iter().find_map(FecElement::fault),
            Value::Opaque(TlvType::ADDRESS_LIST, value) => {
                Reader(value).u16().map(|family| DecodeError::Family(AddressFamily(family)))
            }
            Value::Opaque(kind, _) if self.is_unknown() && !self.ignorable => {
                Some(DecodeError::UnknownTlv(*kind))
            }
            _ => None,
        }
    }
}

impl Value {
    /// A FEC of one element.
    pub fn fec(element: FecElement) -> Self {
        Self::Fec(SmallVec::from_buf([element]))
    }

    /// The type that it is sent with.
    pub fn kind(&self) -> TlvType {
        match self {
            Self::Fec(_) => TlvType::FEC,
            Self::AddressList(..) => TlvType::ADDRESS_LIST,
            Self::HopCount(_) => TlvType::HOP_COUNT,
            Self::PathVector(_) => TlvType::PATH_VECTOR,
            Self::Label(_) => TlvType::GENERIC_LABEL,
            Self::Status(_) => TlvType::STATUS,
            Self::ExtendedStatus(_) => TlvType::EXTENDED_STATUS,
            Self::HelloParameters(_) => TlvType::HELLO_PARAMETERS,
            Self::TransportAddress(IpAddr::V4(_)) => TlvType::IPV4_TRANSPORT_ADDRESS,
            Self::TransportAddress(IpAddr::V6(_)) => TlvType::IPV6_TRANSPORT_ADDRESS,
            Self::ConfigurationSequence(_) => TlvType::CONFIGURATION_SEQUENCE,
            Self::SessionParameters(_) => TlvType::SESSION_PARAMETERS,
            Self::FtSession(_) => TlvType::FT_SESSION,
            Self::RequestId(_) => TlvType::REQUEST_ID,
            Self::DualStack(_) => TlvType::DUAL_STACK,
            Self::LspId(_) => TlvType::LSP_ID,
            Self::Capability(kind, _) | Self::Opaque(kind, _) => *kind,
        }
    }

    fn read(kind: TlvType, reader: &mut Reader<'_>) -> Option<Self> {
        Some(match kind {
            TlvType::FEC => {
                let mut elements = SmallVec::from_buf([FecElement::read(reader)?]);
                while !reader.is_empty() {
                    elements.push(FecElement::read(reader)?);
                }
                Self::Fec(elements)
            }
            TlvType::ADDRESS_LIST if AddressFamily(reader.clone().u16()?).octets().is_some() => {
                let family = AddressFamily(reader.u16()?);
                Self::AddressList(family, reader.all(|reader| reader.address(family))?)
            }
            TlvType::HOP_COUNT => Self::HopCount(reader.u8()?),
            TlvType::PATH_VECTOR => Self::PathVector(reader.all(Reader::router_id)?),
            TlvType::GENERIC_LABEL => Self::Label(Label::new(reader.u32()?).ok()?),
            TlvType::STATUS => Self::Status(Status::read(reader)?),
            TlvType::EXTENDED_STATUS => Self::ExtendedStatus(reader.u32()?),
            TlvType::HELLO_PARAMETERS => Self::HelloParameters(HelloParameters::read(reader)?),
            TlvType::IPV4_TRANSPORT_ADDRESS => {
                Self::TransportAddress(reader.address(AddressFamily::IPV4)?)
            }
            TlvType::IPV6_TRANSPORT_ADDRESS => {
                Self::TransportAddress(reader.address(AddressFamily::IPV6)?)
            }
            TlvType::CONFIGURATION_SEQUENCE => Self::ConfigurationSequence(reader.u32()?),
            TlvType::SESSION_PARAMETERS => {
                Self::SessionParameters(SessionParameters::read(reader)?)
            }
            TlvType::FT_SESSION => Self::FtSession(FtSession::read(reader)?),
            TlvType::REQUEST_ID => Self::RequestId(reader.u32()?),
            TlvType::DUAL_STACK => Self::DualStack(reader.u32()?),
            TlvType::LSP_ID => Self::LspId(LspId::read(reader)?),
            TlvType::DYNAMIC_ANNOUNCEMENT
            | TlvType::TYPED_WILDCARD
            | TlvType::UNRECOGNIZED_NOTIFICATION => Self::Capability(kind, reader.u8()?),
            _ => Self::Opaque(kind, reader.rest()),
        })
    }

    fn write(&self, out: &mut BytesMut) {
        match self {
            Self::Fec(elements) => elements.iter().for_each(|element| element.encode(out)),
            Self::AddressList(family, addresses) => {
                out.put_u16(family.0);
                addresses.iter().for_each(|address| put_address(out, *address, WHOLE));
            }
            Self::HopCount(octet) | Self::Capability(_, octet) => out.put_u8(*octet),
            Self::PathVector(routers) => routers.iter().for_each(|id| out.put_u32(id.0.into())),
            Self::Label(label) => out.put_u32(label.value()),
            Self::Status(status) => status.write(out),
            Self::ExtendedStatus(word)
            | Self::ConfigurationSequence(word)
            | Self::RequestId(word)
            | Self::DualStack(word) => out.put_u32(*word),
            Self::HelloParameters(parameters) => parameters.write(out),
            Self::TransportAddress(address) => put_address(out, *address, WHOLE),
            Self::SessionParameters(parameters) => parameters.write(out),
            Self::FtSession(parameters) => parameters.write(out),
            Self::LspId(id) => id.write(out),
            Self::Opaque(_, value) => out.put_slice(value),
        }
    }
}
