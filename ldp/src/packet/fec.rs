//! FEC elements (RFC 5036 §3.4.1).

use std::net::IpAddr;

use bytes::BufMut;
use ipnetwork::IpNetwork;
use serde::Serialize;

use super::wire::{Reader, WHOLE, put_address};
use super::{AddressFamily, DecodeError, TlvType};

const WILDCARD: u8 = 0x01;
pub(super) const PREFIX: u8 = 0x02;
const HOST: u8 = 0x03;
const CR_LSP: u8 = 0x04;
const TYPED_WILDCARD: u8 = 0x05;
const PSEUDOWIRE: u8 = 0x80;
const GENERALIZED_PSEUDOWIRE: u8 = 0x81;

const CONTROL_WORD: u16 = 0x8000;

/// One element of a FEC TLV. Each begins with an octet that gives its type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FecElement {
    /// Every FEC. `01`.
    Wildcard,
    /// `02 | family:2 | bits:1 | the octets that hold those bits`.
    Prefix(IpNetwork),
    /// RFC 3036's host address. `03 | family:2 | octets:1 | address`.
    Host(IpAddr),
    /// A CR-LSP, which the message's [`LspId`](super::LspId) names (RFC 3212 §4.10). `04`.
    CrLsp,
    /// Every FEC of one type (RFC 5918 §3). `05 | type:1 | length:1 | constraint`.
    TypedWildcard {
        /// The type of the elements meant.
        element_type: u8,
        /// For prefixes, the address family.
        constraint: Box<[u8]>,
    },
    /// A PWid element. `80 | C, type:2 | length:1 | group:4 | id:4 | parameters`.
    Pseudowire {
        /// Whether its packets carry a control word.
        control_word: bool,
        /// The kind of circuit.
        circuit_type: u16,
        /// The group that it can be withdrawn with.
        group: u32,
        /// Absent when the whole group is meant.
        id: Option<u32>,
        /// Interface parameters, as sent.
        parameters: Box<[u8]>,
    },
    /// A Generalized PWid element. `81 | C, type:2 | length:1 | identifiers`.
    GeneralizedPseudowire {
        /// Whether its packets carry a control word.
        control_word: bool,
        /// The kind of circuit.
        circuit_type: u16,
        /// The attachment group, source and target identifiers, as sent.
        identifiers: Box<[u8]>,
    },
    /// An element of an unknown type or address family. Its length cannot be told.
    Unknown {
        /// Its first octet.
        element_type: u8,
        /// Everything after that in the TLV.
        rest: Box<[u8]>,
    },
}

impl FecElement {
    /// Every prefix of one family (RFC 5918 §6).
    pub fn all_prefixes(family: AddressFamily) -> Self {
        Self::TypedWildcard { element_type: PREFIX, constraint: family.0.to_be_bytes().into() }
    }

    /// The inverse of [`all_prefixes`](Self::all_prefixes).
    pub fn wildcard_family(&self) -> Option<AddressFamily> {
        let Self::TypedWildcard { element_type: PREFIX, constraint } = self else { return None };
        Some(AddressFamily(u16::from_be_bytes((**constraint).try_into().ok()?)))
    }

    /// The element's first octet.
    pub fn element_type(&self) -> u8 {
        match self {
            Self::Wildcard => WILDCARD,
            Self::Prefix(_) => PREFIX,
            Self::Host(_) => HOST,
            Self::CrLsp => CR_LSP,
            Self::TypedWildcard { .. } => TYPED_WILDCARD,
            Self::Pseudowire { .. } => PSEUDOWIRE,
            Self::GeneralizedPseudowire { .. } => GENERALIZED_PSEUDOWIRE,
            Self::Unknown { element_type, .. } => *element_type,
        }
    }

    /// Takes one element off the front of `bytes`.
    pub fn decode(bytes: &mut &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader(bytes);
        let element = Self::read(&mut reader).ok_or(DecodeError::TlvValue(TlvType::FEC))?;
        *bytes = reader.0;
        Ok(element)
    }

    /// Appends the element's octets.
    pub fn encode(&self, out: &mut impl BufMut) {
        let circuit = |control_word, kind| if control_word { CONTROL_WORD | kind } else { kind };
        out.put_u8(self.element_type());
        match self {
            Self::Wildcard | Self::CrLsp => {}
            Self::Prefix(prefix) => {
                out.put_u16(AddressFamily::of(prefix.ip()).0);
                out.put_u8(prefix.prefix());
                put_address(out, prefix.ip(), prefix.prefix().div_ceil(8).into());
            }
            Self::Host(address) => {
                out.put_u16(AddressFamily::of(*address).0);
                out.put_u8(if address.is_ipv4() { 4 } else { 16 });
                put_address(out, *address, WHOLE);
            }
            Self::TypedWildcard { element_type, constraint } => {
                out.put_slice(&[*element_type, constraint.len() as u8]);
                out.put_slice(constraint);
            }
            Self::Pseudowire { control_word, circuit_type, group, id, parameters } => {
                out.put_u16(circuit(*control_word, *circuit_type));
                out.put_u8(id.map_or(0, |_| (4 + parameters.len()) as u8));
                out.put_u32(*group);
                if let Some(id) = id {
                    out.put_u32(*id);
                    out.put_slice(parameters);
                }
            }
            Self::GeneralizedPseudowire { control_word, circuit_type, identifiers } => {
                out.put_u16(circuit(*control_word, *circuit_type));
                out.put_u8(identifiers.len() as u8);
                out.put_slice(identifiers);
            }
            Self::Unknown { rest, .. } => out.put_slice(rest),
        }
    }

    /// Why a receiver cannot act on the element, if it cannot (RFC 5036 §3.4.1.1).
    pub(super) fn fault(&self) -> Option<DecodeError> {
        let Self::Unknown { element_type, rest } = self else { return None };
        Some(match (*element_type, Reader(rest).u16()) {
            (PREFIX | HOST, Some(family)) => DecodeError::Family(AddressFamily(family)),
            _ => DecodeError::UnknownFec(*element_type),
        })
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let element_type = reader.u8()?;
        Some(match element_type {
            WILDCARD => Self::Wildcard,
            CR_LSP => Self::CrLsp,
            PREFIX | HOST if AddressFamily(reader.clone().u16()?).octets().is_some() => {
                let (family, length) = (AddressFamily(reader.u16()?), reader.u8()?);
                if element_type == PREFIX {
                    let address = reader.leading_octets(family, length.div_ceil(8).into())?;
                    Self::Prefix(IpNetwork::new(address, length).ok()?)
                } else if family.octets() == Some(length.into()) {
                    Self::Host(reader.address(family)?)
                } else {
                    return None;
                }
            }
            TYPED_WILDCARD => {
                let (element_type, length) = (reader.u8()?, reader.u8()?);
                Self::TypedWildcard { element_type, constraint: reader.take(length.into())?.into() }
            }
            PSEUDOWIRE | GENERALIZED_PSEUDOWIRE => {
                let (circuit, length) = (reader.u16()?, usize::from(reader.u8()?));
                let control_word = circuit & CONTROL_WORD != 0;
                let circuit_type = circuit & !CONTROL_WORD;
                if element_type == PSEUDOWIRE {
                    let group = reader.u32()?;
                    let mut info = Reader(reader.take(length)?);
                    let id = if info.is_empty() { None } else { Some(info.u32()?) };
                    let parameters = info.rest();
                    Self::Pseudowire { control_word, circuit_type, group, id, parameters }
                } else {
                    let identifiers = reader.take(length)?.into();
                    Self::GeneralizedPseudowire { control_word, circuit_type, identifiers }
                }
            }
            _ => Self::Unknown { element_type, rest: reader.rest() },
        })
    }
}
