//! The TLVs of an echo message (RFC 8029 §3.2–3.9, §A.2). Each value is padded to four octets.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut};
use ipnetwork::IpNetwork;
use serde::Serialize;
use switchback_mpls::Label;

use super::ReturnCode;
use crate::Discard;
use crate::code::wire_code;

const TARGET_FEC_STACK: u16 = 1;
const DEPRECATED_DOWNSTREAM: u16 = 2;
const PAD: u16 = 3;
const VENDOR: u16 = 5;
const INTERFACE_AND_LABELS: u16 = 7;
const ERRORED: u16 = 9;
const REPLY_TOS: u16 = 10;
const DOWNSTREAM: u16 = 20;

const FEC_LDP_V4: u16 = 1;
const FEC_LDP_V6: u16 = 2;
const FEC_RSVP_V4: u16 = 3;
const FEC_NIL: u16 = 16;

const SUB_LABEL_STACK: u16 = 2;
const REPORT_ARRIVAL: u8 = 2;

/// A TLV or sub-TLV that is not taken apart.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct RawTlv {
    /// Its type.
    pub kind: u16,
    /// Its value, without padding.
    pub value: Vec<u8>,
}

/// A top-level TLV.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Tlv {
    /// What is being tested, outermost first.
    TargetFecStack(Vec<Fec>),
    /// A Downstream Detailed Mapping.
    Downstream(Downstream),
    /// A Downstream Mapping, which many routers still send.
    DeprecatedDownstream(Downstream),
    /// Padding. A first octet of 2 asks for it back.
    Pad(Vec<u8>),
    /// The enterprise whose private codes the message uses.
    Vendor(u32),
    /// How a request arrived.
    InterfaceAndLabels {
        /// The responder's address on that interface.
        address: IpAddr,
        /// Each label and its TTL, outermost first.
        labels: Vec<(Label, u8)>,
    },
    /// The TLVs that the responder did not understand.
    Errored(Vec<RawTlv>),
    /// The TOS octet that the reply should have.
    ReplyTos(u8),
    /// Any other.
    Other(RawTlv),
}

/// An element of the target FEC stack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Fec {
    /// A prefix that LDP binds.
    Ldp(IpNetwork),
    /// An RSVP-TE LSP over IPv4.
    Rsvp {
        /// The tunnel's tail.
        endpoint: Ipv4Addr,
        /// The tunnel's number.
        tunnel_id: u16,
        /// The session's extended tunnel ID.
        extended_tunnel_id: Ipv4Addr,
        /// The head.
        sender: Ipv4Addr,
        /// The LSP's number.
        lsp_id: u16,
    },
    /// A reserved label, which has no FEC.
    Nil(Label),
    /// Any other.
    Other(RawTlv),
}

wire_code! {
    /// Who distributed a label.
    Protocol(u8) {
        UNKNOWN = 0, "unknown";
        STATIC = 1, "static";
        BGP = 2, "bgp";
        LDP = 3, "ldp";
        RSVP_TE = 4, "rsvp-te";
    }
}

/// A label that a router sends downstream. Implicit null is listed too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct DownstreamLabel {
    /// The label.
    pub label: Label,
    /// Who distributed it.
    pub protocol: Protocol,
}

/// Where a router sends a FEC's packets. Multipath and FEC-change sub-TLVs are passed over.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Downstream {
    /// The largest labelled frame that fits.
    pub mtu: u16,
    /// The next router's ID or interface address.
    pub address: IpAddr,
    /// The address of its interface, unless that is unnumbered.
    pub interface: Option<IpAddr>,
    /// The reply should say how the request arrived.
    pub report_arrival: bool,
    /// The result for this branch, where the message's code defers to it.
    pub return_code: ReturnCode,
    /// The labels, outermost first.
    pub labels: Vec<DownstreamLabel>,
}

impl RawTlv {
    fn decode_all(mut buf: &[u8]) -> Result<Vec<Self>, Discard> {
        let mut tlvs = Vec::new();
        while buf.has_remaining() {
            let (kind, length) = (buf.try_get_u16()?, usize::from(buf.try_get_u16()?));
            tlvs.push(Self { kind, value: buf.get(..length).ok_or(Discard::Truncated)?.to_vec() });
            // Some routers leave the last value unpadded.
            buf = buf.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(tlvs)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        put_tlv(out, self.kind, |out| out.extend(&self.value));
    }
}

fn put_tlv(out: &mut Vec<u8>, kind: u16, value: impl FnOnce(&mut Vec<u8>)) {
    let mut body = Vec::new();
    value(&mut body);
    body.truncate(u16::MAX.into());
    out.put_u16(kind);
    out.put_u16(body.len() as u16);
    body.resize(body.len().next_multiple_of(4), 0);
    out.extend(body);
}

impl Tlv {
    pub(super) fn decode_all(buf: &[u8]) -> Result<Vec<Self>, Discard> {
        RawTlv::decode_all(buf)?.into_iter().map(Self::decode).collect()
    }

    fn decode(raw: RawTlv) -> Result<Self, Discard> {
        let mut buf = raw.value.as_slice();
        Ok(match raw.kind {
            TARGET_FEC_STACK => {
                let fecs = RawTlv::decode_all(buf)?.into_iter().map(Fec::decode);
                Self::TargetFecStack(fecs.collect::<Result<_, _>>()?)
            }
            DOWNSTREAM => Self::Downstream(Downstream::decode(buf, DOWNSTREAM)?),
            DEPRECATED_DOWNSTREAM => Self::DeprecatedDownstream(Downstream::decode(buf, raw.kind)?),
            PAD => Self::Pad(raw.value),
            VENDOR => Self::Vendor(buf.try_get_u32()?),
            INTERFACE_AND_LABELS => {
                let [address_type, ..] = buf.try_get_u32()?.to_be_bytes();
                let (address, interface) = get_addresses(&mut buf, address_type)?;
                Self::InterfaceAndLabels {
                    address: interface.unwrap_or(address),
                    labels: get_labels(buf).collect(),
                }
            }
            ERRORED => Self::Errored(RawTlv::decode_all(buf)?),
            REPLY_TOS => Self::ReplyTos(buf.try_get_u8()?),
            _ => Self::Other(raw),
        })
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::TargetFecStack(fecs) => put_tlv(out, TARGET_FEC_STACK, |out| {
                fecs.iter().for_each(|fec| fec.to_raw().encode(out));
            }),
            Self::Downstream(mapping) => mapping.encode(out, DOWNSTREAM),
            Self::DeprecatedDownstream(mapping) => mapping.encode(out, DEPRECATED_DOWNSTREAM),
            Self::Pad(padding) => put_tlv(out, PAD, |out| out.extend(padding)),
            Self::Vendor(enterprise) => put_tlv(out, VENDOR, |out| out.put_u32(*enterprise)),
            Self::InterfaceAndLabels { address, labels } => {
                put_tlv(out, INTERFACE_AND_LABELS, |out| {
                    out.extend([address_type(*address, Some(*address)), 0, 0, 0]);
                    put_addresses(out, *address, Some(*address));
                    put_labels(out, labels.iter().copied());
                })
            }
            Self::Errored(tlvs) => put_tlv(out, ERRORED, |out| {
                tlvs.iter().for_each(|tlv| tlv.encode(out));
            }),
            Self::ReplyTos(tos) => put_tlv(out, REPLY_TOS, |out| out.extend([*tos, 0, 0, 0])),
            Self::Other(raw) => raw.encode(out),
        }
    }

    /// The TLV as an Errored TLVs entry, if it is mandatory and not understood (§3, §4.4 step 1).
    pub(super) fn not_understood(&self) -> Option<RawTlv> {
        let mandatory = |raw: &RawTlv| raw.kind < 0x8000;
        match self {
            Self::Other(raw) if mandatory(raw) => Some(raw.clone()),
            Self::TargetFecStack(fecs) => {
                let mut value = Vec::new();
                for fec in
                    fecs.iter().filter(|fec| matches!(fec, Fec::Other(raw) if mandatory(raw)))
                {
                    fec.to_raw().encode(&mut value);
                }
                (!value.is_empty()).then_some(RawTlv { kind: TARGET_FEC_STACK, value })
            }
            _ => None,
        }
    }
}

impl Fec {
    fn decode(raw: RawTlv) -> Result<Self, Discard> {
        let mut buf = raw.value.as_slice();
        Ok(match raw.kind {
            FEC_LDP_V4 | FEC_LDP_V6 => {
                let address = get_address(&mut buf, raw.kind == FEC_LDP_V6)?;
                let prefix = IpNetwork::new(address, buf.try_get_u8()?)
                    .and_then(|prefix| IpNetwork::new(prefix.network(), prefix.prefix()));
                Self::Ldp(prefix.map_err(|_| Discard::Malformed("prefix length"))?)
            }
            FEC_RSVP_V4 => Self::Rsvp {
                endpoint: buf.try_get_u32()?.into(),
                tunnel_id: buf.try_get_u32()? as u16,
                extended_tunnel_id: buf.try_get_u32()?.into(),
                sender: buf.try_get_u32()?.into(),
                lsp_id: buf.try_get_u32()? as u16,
            },
            FEC_NIL => Self::Nil(Label::from_low_bits(buf.try_get_u32()? >> 12)),
            _ => Self::Other(raw),
        })
    }

    fn to_raw(&self) -> RawTlv {
        let mut value = Vec::new();
        let kind = match *self {
            Self::Ldp(prefix) => {
                put_address(&mut value, prefix.network());
                value.put_u8(prefix.prefix());
                if prefix.is_ipv4() { FEC_LDP_V4 } else { FEC_LDP_V6 }
            }
            Self::Rsvp { endpoint, tunnel_id, extended_tunnel_id: extended, sender, lsp_id } => {
                let words: [u32; 5] = [
                    endpoint.into(),
                    tunnel_id.into(),
                    extended.into(),
                    sender.into(),
                    lsp_id.into(),
                ];
                words.into_iter().for_each(|word| value.put_u32(word));
                FEC_RSVP_V4
            }
            Self::Nil(label) => {
                value.put_u32(label.value() << 12);
                FEC_NIL
            }
            Self::Other(ref raw) => return raw.clone(),
        };
        RawTlv { kind, value }
    }
}

impl Downstream {
    /// A numbered neighbour, and the labels that it is sent.
    pub fn new(neighbor: IpAddr, mtu: u16, labels: Vec<DownstreamLabel>) -> Self {
        Self {
            mtu,
            address: neighbor,
            interface: Some(neighbor),
            report_arrival: false,
            return_code: ReturnCode::NONE,
            labels,
        }
    }

    /// Asks for a router's mappings without saying how the request should reach it (§3.4).
    pub fn unknown() -> Self {
        Self { interface: None, ..Self::new(Ipv4Addr::new(224, 0, 0, 2).into(), 0, Vec::new()) }
    }

    fn decode(mut buf: &[u8], kind: u16) -> Result<Self, Discard> {
        let mtu = buf.try_get_u16()?;
        let [address_type, flags] = buf.try_get_u16()?.to_be_bytes();
        let (address, interface) = get_addresses(&mut buf, address_type)?;
        // Both formats go on with two octets and a length: of sub-TLVs, or of multipath data.
        let [code, _] = buf.try_get_u16()?.to_be_bytes();
        let length = buf.try_get_u16()?.into();
        let (counted, rest) = buf.split_at_checked(length).ok_or(Discard::Truncated)?;
        let (return_code, stack) = if kind == DOWNSTREAM {
            let stack =
                RawTlv::decode_all(counted)?.into_iter().find(|sub| sub.kind == SUB_LABEL_STACK);
            (ReturnCode(code), stack.map(|sub| sub.value).unwrap_or_default())
        } else {
            (ReturnCode::NONE, rest.to_vec())
        };
        let label = |(label, protocol)| DownstreamLabel { label, protocol: Protocol(protocol) };
        let labels = get_labels(&stack).map(label).collect();
        let report_arrival = flags & REPORT_ARRIVAL != 0;
        Ok(Self { mtu, address, interface, report_arrival, return_code, labels })
    }

    fn encode(&self, out: &mut Vec<u8>, kind: u16) {
        let labels = self.labels.iter().map(|entry| (entry.label, entry.protocol.0));
        put_tlv(out, kind, |out| {
            out.put_u16(self.mtu);
            out.put_u8(address_type(self.address, self.interface));
            out.put_u8(u8::from(self.report_arrival) * REPORT_ARRIVAL);
            put_addresses(out, self.address, self.interface);
            if kind == DEPRECATED_DOWNSTREAM {
                out.put_u32(0);
                return put_labels(out, labels);
            }
            let mut subs = Vec::new();
            if !self.labels.is_empty() {
                put_tlv(&mut subs, SUB_LABEL_STACK, |out| put_labels(out, labels));
            }
            out.extend([self.return_code.0, 0]);
            out.put_u16(subs.len() as u16);
            out.extend(subs);
        });
    }
}

fn get_address(buf: &mut &[u8], ipv6: bool) -> Result<IpAddr, Discard> {
    Ok(match ipv6 {
        false => Ipv4Addr::from_bits(buf.try_get_u32()?).into(),
        true => Ipv6Addr::from_bits(buf.try_get_u128()?).into(),
    })
}

fn put_address(out: &mut Vec<u8>, address: IpAddr) {
    match address {
        IpAddr::V4(address) => out.put_u32(address.into()),
        IpAddr::V6(address) => out.put_u128(address.into()),
    }
}

/// 1 and 2 are IPv4, numbered and unnumbered; 3 and 4 are IPv6.
fn address_type(address: IpAddr, interface: Option<IpAddr>) -> u8 {
    1 + 2 * u8::from(address.is_ipv6()) + u8::from(interface.is_none())
}

fn get_addresses(buf: &mut &[u8], address_type: u8) -> Result<(IpAddr, Option<IpAddr>), Discard> {
    let address = get_address(buf, address_type > 2)?;
    match address_type {
        1 | 3 => Ok((address, Some(get_address(buf, address_type > 2)?))),
        2 | 4 => Ok(buf.try_get_u32().map(|_index| (address, None))?),
        _ => Err(Discard::Malformed("address type")),
    }
}

fn put_addresses(out: &mut Vec<u8>, address: IpAddr, interface: Option<IpAddr>) {
    put_address(out, address);
    put_address(out, interface.unwrap_or(Ipv4Addr::UNSPECIFIED.into()));
}

/// Label stack entries, whose last octet is a TTL or a protocol.
fn get_labels(stack: &[u8]) -> impl Iterator<Item = (Label, u8)> {
    let entries = stack.as_chunks().0.iter();
    entries.map(|&entry| (Label::from_low_bits(u32::from_be_bytes(entry) >> 12), entry[3]))
}

fn put_labels(out: &mut Vec<u8>, labels: impl ExactSizeIterator<Item = (Label, u8)>) {
    let depth = labels.len();
    for (index, (label, last)) in labels.enumerate() {
        out.put_u32(label.value() << 12 | u32::from(index + 1 == depth) << 8 | u32::from(last));
    }
}

impl fmt::Display for Fec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ldp(prefix) => write!(f, "LDP {prefix}"),
            Self::Rsvp { endpoint, tunnel_id, sender, lsp_id, .. } => {
                write!(f, "RSVP-TE {sender} to {endpoint}, tunnel {tunnel_id}, LSP {lsp_id}")
            }
            Self::Nil(label) => write!(f, "nil, label {label}"),
            Self::Other(raw) => write!(f, "type {}", raw.kind),
        }
    }
}
