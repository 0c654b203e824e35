//! The body of a TE LSA: TLVs of `type:16 | length:16 | value`, each padded to four octets.

use std::net::Ipv4Addr;

use bytes::Buf;
use serde::Serialize;
use switchback_mpls::Bandwidth;

use super::{DecodeError, Unreserved};
use crate::Srlg;

const ROUTER_ADDRESS: u16 = 1;
pub(super) const LINK: u16 = 2;
const LINK_LOCAL: u16 = 4;
const LINK_LOCAL_ID: u16 = 1;

const LINK_TYPE: u16 = 1;
const LINK_ID: u16 = 2;
pub(super) const LOCAL_ADDRESSES: u16 = 3;
const REMOTE_ADDRESSES: u16 = 4;
const METRIC: u16 = 5;
const MAX_BANDWIDTH: u16 = 6;
const MAX_RESERVABLE: u16 = 7;
pub(super) const UNRESERVED: u16 = 8;
const AFFINITY: u16 = 9;
const IDENTIFIERS: u16 = 11;
const PROTECTION: u16 = 14;
const SWITCHING: u16 = 15;
const SRLGS: u16 = 16;
/// RFC 7471's unidirectional link delay.
const DELAY: u16 = 27;

/// What a TE LSA says. RFC 3630 §2.4 allows one top-level TLV, but real routers send several.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TeLsa {
    /// A stable address of the originator.
    pub router_address: Option<Ipv4Addr>,
    /// Its links, in the direction away from it.
    pub links: Vec<TeLink>,
    /// Its number for the unnumbered link on which the LSA is sent.
    pub link_local_id: Option<u32>,
    /// Any other top-level TLVs.
    pub unknown: Vec<UnknownTlv>,
}

/// A Link TLV.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TeLink {
    /// What kind of network it is.
    pub link_type: Option<LinkType>,
    /// The neighbour's router ID, or on a multi-access link the designated router's address.
    pub link_id: Option<Ipv4Addr>,
    /// The originator's addresses on it.
    pub local_addresses: Vec<Ipv4Addr>,
    /// The neighbour's.
    pub remote_addresses: Vec<Ipv4Addr>,
    /// The local and the remote number of an unnumbered link.
    pub identifiers: Option<[u32; 2]>,
    /// Its cost for traffic engineering.
    pub metric: Option<u32>,
    /// Its capacity.
    pub max_bandwidth: Option<Bandwidth>,
    /// What may be reserved in all.
    pub max_reservable: Option<Bandwidth>,
    /// What may still be reserved, at set-up priorities 0 to 7.
    pub unreserved: Option<Unreserved>,
    /// Its administrative groups, one a bit.
    pub affinity: Option<u32>,
    /// Its one-way delay in microseconds.
    pub delay_us: Option<u32>,
    /// The protection that a lower layer gives it, as the bits of RFC 4203 §1.2.
    pub protection: Option<u8>,
    /// The risks that it shares.
    pub srlgs: Vec<Srlg>,
    /// What the interface can switch.
    pub switching: Vec<SwitchingCapability>,
    /// Any other sub-TLVs.
    pub unknown: Vec<UnknownTlv>,
}

/// The kind of network that a link is (RFC 3630 §2.5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LinkType {
    /// It joins two routers.
    PointToPoint,
    /// It has a designated router.
    MultiAccess,
    /// Any other value.
    #[serde(untagged)]
    Other(u8),
}

/// An Interface Switching Capability Descriptor (RFC 4203 §1.4).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SwitchingCapability {
    /// The switching type; 1 to 4 are packet switching.
    pub capability: u8,
    /// The LSP encoding type of RFC 3471 §3.1.1.
    pub encoding: u8,
    /// The largest LSP, at priorities 0 to 7.
    pub max_lsp_bandwidth: [Bandwidth; 8],
    /// The smallest, for packet and time-division switching.
    pub min_lsp_bandwidth: Option<Bandwidth>,
    /// The interface's MTU, for packet switching.
    pub mtu: Option<u16>,
}

/// A TLV that is not taken apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct UnknownTlv {
    /// Its type.
    #[serde(rename = "type")]
    pub kind: u16,
    /// Its value, without padding.
    #[serde(serialize_with = "hex::serialize")]
    pub value: Vec<u8>,
}

impl TeLsa {
    /// Reads what follows an LSA's header.
    pub fn decode(body: &[u8]) -> Result<Self, DecodeError> {
        let mut lsa = Self::default();
        for tlv in Tlv::all(body)? {
            match tlv.kind {
                ROUTER_ADDRESS => lsa.router_address = Some(tlv.word()?.into()),
                LINK => lsa.links.push(TeLink::decode(tlv.value)?),
                LINK_LOCAL => {
                    let id = Tlv::all(tlv.value)?.into_iter().find(|tlv| tlv.kind == LINK_LOCAL_ID);
                    lsa.link_local_id = id.map(Tlv::word).transpose()?;
                }
                _ => lsa.unknown.push(tlv.unknown()),
            }
        }
        Ok(lsa)
    }
}

impl TeLink {
    fn decode(value: &[u8]) -> Result<Self, DecodeError> {
        let mut link = Self::default();
        for tlv in Tlv::all(value)? {
            match tlv.kind {
                LINK_TYPE => {
                    link.link_type = Some(match *tlv.value.first().ok_or(tlv.fault())? {
                        1 => LinkType::PointToPoint,
                        2 => LinkType::MultiAccess,
                        other => LinkType::Other(other),
                    });
                }
                LINK_ID => link.link_id = Some(tlv.word()?.into()),
                LOCAL_ADDRESSES => link.local_addresses = tlv.list(Ipv4Addr::from)?,
                REMOTE_ADDRESSES => link.remote_addresses = tlv.list(Ipv4Addr::from)?,
                METRIC => link.metric = Some(tlv.word()?),
                MAX_BANDWIDTH => link.max_bandwidth = Some(bandwidth(tlv.word()?)),
                MAX_RESERVABLE => link.max_reservable = Some(bandwidth(tlv.word()?)),
                UNRESERVED => link.unreserved = Some(tlv.words()?.map(bandwidth)),
                AFFINITY => link.affinity = Some(tlv.word()?),
                IDENTIFIERS => link.identifiers = Some(tlv.words()?),
                PROTECTION => link.protection = Some(tlv.word()?.to_be_bytes()[0]),
                SWITCHING => {
                    let descriptor = SwitchingCapability::decode(tlv.value);
                    link.switching.push(descriptor.map_err(|_| tlv.fault())?);
                }
                SRLGS => link.srlgs = tlv.list(Srlg)?,
                DELAY => link.delay_us = Some(tlv.word()? & 0xFF_FFFF),
                _ => link.unknown.push(tlv.unknown()),
            }
        }
        Ok(link)
    }
}

impl SwitchingCapability {
    fn decode(mut value: &[u8]) -> Result<Self, DecodeError> {
        let [capability, encoding, ..] = value.try_get_u32()?.to_be_bytes();
        let mut max_lsp_bandwidth = [Bandwidth::ZERO; 8];
        for at_priority in &mut max_lsp_bandwidth {
            *at_priority = bandwidth(value.try_get_u32()?);
        }
        let least = value.try_get_u32().ok().filter(|_| matches!(capability, 1..=4 | 100));
        let mtu = value.try_get_u16().ok().filter(|_| matches!(capability, 1..=4));
        let min_lsp_bandwidth = least.map(bandwidth);
        Ok(Self { capability, encoding, max_lsp_bandwidth, min_lsp_bandwidth, mtu })
    }
}

fn bandwidth(word: u32) -> Bandwidth {
    Bandwidth::from_bytes_per_second(f32::from_bits(word))
}

#[derive(Clone, Copy)]
struct Tlv<'a> {
    kind: u16,
    value: &'a [u8],
}

impl<'a> Tlv<'a> {
    fn all(mut bytes: &'a [u8]) -> Result<Vec<Self>, DecodeError> {
        let mut tlvs = Vec::new();
        while !bytes.is_empty() {
            let (kind, length) = (bytes.try_get_u16()?, usize::from(bytes.try_get_u16()?));
            tlvs.push(Self { kind, value: bytes.get(..length).ok_or(DecodeError::Tlv(kind))? });
            bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(tlvs)
    }

    fn fault(self) -> DecodeError {
        DecodeError::Tlv(self.kind)
    }

    fn list<T>(self, item: impl Fn(u32) -> T) -> Result<Vec<T>, DecodeError> {
        let (words, []) = self.value.as_chunks() else { return Err(self.fault()) };
        Ok(words.iter().map(|&word| item(u32::from_be_bytes(word))).collect())
    }

    fn words<const N: usize>(self) -> Result<[u32; N], DecodeError> {
        self.list(|word| word)?.try_into().map_err(|_| self.fault())
    }

    fn word(self) -> Result<u32, DecodeError> {
        self.words().map(|[word]| word)
    }

    fn unknown(self) -> UnknownTlv {
        UnknownTlv { kind: self.kind, value: self.value.to_vec() }
    }
}
