//! Packets as they cross a link, and label stack entries (RFC 3032 §2.1).

use serde::Serialize;

use crate::{ClassMap, Dscp, Label};

/// What a frame holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u16)]
pub enum EtherType {
    /// An IPv4 packet.
    Ipv4 = 0x0800,
    /// An IPv6 packet.
    Ipv6 = 0x86DD,
    /// A label stack and what it carries.
    Mpls = 0x8847,
}

/// A packet without its link-layer header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// What `bytes` starts with.
    pub ether_type: EtherType,
    /// The packet.
    pub bytes: Vec<u8>,
}

/// What this router itself sends down an LSP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload<'a> {
    /// An IPv4 or IPv6 packet, with its header.
    Ip(&'a [u8]),
    /// A Y.1711 payload. The OAM alert label is put over it.
    Oam(&'a [u8]),
}

/// A label stack entry, but for the bottom-of-stack bit, which its position gives.
///
/// ```text
/// | label (20) | EXP (3) | S (1) | TTL (8) |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Shim {
    /// The label.
    pub label: Label,
    /// The traffic class, from 0 to 7.
    pub exp: u8,
    /// The time to live.
    pub ttl: u8,
}

impl Shim {
    /// Y.1711 §5.1.
    const OAM_ALERT: Self = Self { label: Label::OAM_ALERT, exp: 0, ttl: 1 };

    /// Splits a labelled packet into its stack, outermost first, and its payload. `None` if the
    /// stack has no bottom.
    pub fn split(bytes: &[u8]) -> Option<(impl DoubleEndedIterator<Item = Self>, &[u8])> {
        let (words, _) = bytes.as_chunks::<4>();
        let depth = words.iter().position(|word| word[2] & 1 == 1)? + 1;
        let stack = words[..depth].iter().map(|&word| Self {
            label: Label::from_low_bits(u32::from_be_bytes(word) >> 12),
            exp: word[2] >> 1 & 7,
            ttl: word[3],
        });
        Some((stack, &bytes[4 * depth..]))
    }

    /// Appends a stack, outermost first.
    pub fn write(stack: impl IntoIterator<Item = Self>, out: &mut Vec<u8>) {
        let mut stack = stack.into_iter().peekable();
        while let Some(Self { label, exp, ttl }) = stack.next() {
            let bottom = u32::from(stack.peek().is_none());
            let word = label.value() << 12 | u32::from(exp & 7) << 9 | bottom << 8 | u32::from(ttl);
            out.extend(word.to_be_bytes());
        }
    }
}

impl Frame {
    /// An unlabelled packet, of the IP version that it states.
    pub fn ip(bytes: Vec<u8>) -> Self {
        let v6 = bytes.first().is_some_and(|first| first >> 4 == 6);
        Self { ether_type: if v6 { EtherType::Ipv6 } else { EtherType::Ipv4 }, bytes }
    }

    /// `payload` under `stack`, outermost first; a plain IP packet if the stack is empty.
    pub fn new(stack: impl IntoIterator<Item = Shim>, payload: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(payload.len() + 16);
        Shim::write(stack, &mut bytes);
        let labelled = !bytes.is_empty();
        bytes.extend_from_slice(payload);
        if labelled { Self { ether_type: EtherType::Mpls, bytes } } else { Self::ip(bytes) }
    }

    /// A control packet under `labels`, outermost first, each marked as network control and with
    /// this `ttl`. Implicit null is skipped.
    pub fn control(labels: &[Label], ttl: u8, payload: Payload<'_>) -> Self {
        let exp = ClassMap::default().exp(Dscp::CS6);
        let labels = labels.iter().filter(|&&label| label != Label::IMPLICIT_NULL);
        let stack = labels.map(|&label| Shim { label, exp, ttl });
        match payload {
            Payload::Ip(packet) => Self::new(stack, packet),
            Payload::Oam(payload) => Self::new(stack.chain([Shim::OAM_ALERT]), payload),
        }
    }
}
