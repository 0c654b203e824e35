//! The bodies of the objects of GMPLS (RFC 3471, 3473) and of its recovery (RFC 4872).

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use bytes::Bytes;
use serde::Serialize;

use super::wire::{Wire, as_hex, pad, read_all, wire_struct};

wire_struct! {
    /// Asks for a label of some technology (RFC 3471 §3.1.1).
    #[derive(Copy)]
    GeneralizedLabelRequest {
        /// How the signal is framed; 1 is packets.
        encoding: u8,
        /// How it is switched; 1 to 4 are packet switching.
        switching: u8,
        /// What it carries: an ethertype, for packets.
        payload: u16,
    }
}

wire_struct! {
    /// Limits the choice of label (RFC 3471 §3.5.1).
    LabelSet {
        /// 0 includes a list, 1 excludes one, 2 includes a range, 3 excludes one.
        action: u8,
        /// Zero.
        #[serde(skip)]
        reserved: u8,
        /// The C-Type of the labels.
        label_type: u16,
        /// The list, or the two ends of the range.
        labels: Vec<u32>,
    }
}

impl LabelSet {
    /// Allows these generalized labels and no others.
    pub fn only(labels: impl IntoIterator<Item = u32>) -> Self {
        Self { action: 0, reserved: 0, label_type: 2, labels: labels.into_iter().collect() }
    }

    /// Whether the labels named are the forbidden ones.
    pub fn excludes(&self) -> bool {
        self.action & 1 == 1
    }

    /// The labels named; `None` if the action is unknown or a range lacks its two ends.
    pub fn ranges(&self) -> Option<Vec<RangeInclusive<u32>>> {
        match (self.action, &self.labels[..]) {
            (0 | 1, list) => Some(list.iter().map(|&label| label..=label).collect()),
            (2 | 3, &[first, 0]) => Some(vec![first..=u32::MAX]),
            (2 | 3, &[first, last]) => Some(vec![first..=last]),
            _ => None,
        }
    }
}

wire_struct! {
    /// An LSP's administrative state (RFC 3471 §8).
    #[derive(Copy, Default)]
    AdminStatus {
        /// The constants of this type, or-ed together.
        bits: u32,
    }
}

impl AdminStatus {
    /// The far end should send these bits back.
    pub const REFLECT: u32 = 1 << 31;
    /// The LSP is being tested.
    pub const TESTING: u32 = 0x4;
    /// The LSP is administratively down.
    pub const DOWN: u32 = 0x2;
    /// The LSP is about to be deleted.
    pub const DELETING: u32 = 0x1;
}

/// Names a data link in an IF_ID hop or error (RFC 3471 §9.1.1).
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum InterfaceTlv {
    /// A numbered link.
    Ipv4(Ipv4Addr),
    /// An unnumbered link.
    Index {
        /// The router at one end.
        router: Ipv4Addr,
        /// That router's identifier for the link.
        id: u32,
    },
    /// Any other kind.
    Other {
        /// The TLV's type.
        kind: u16,
        /// Its value.
        #[serde(serialize_with = "as_hex")]
        value: Bytes,
    },
}

impl Wire for InterfaceTlv {
    fn read(input: &mut &[u8]) -> Option<Self> {
        let (kind, length): (u16, u16) = Wire::read(input)?;
        let length = usize::from(length).checked_sub(4)?;
        let value = &input.split_off(..length.next_multiple_of(4))?[..length];
        match kind {
            1 => read_all(value).map(Self::Ipv4),
            3 => read_all(value).map(|(router, id)| Self::Index { router, id }),
            _ => Some(Self::Other { kind, value: Bytes::copy_from_slice(value) }),
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        match self {
            Self::Ipv4(address) => ((1u16, 8u16), *address).write(out),
            Self::Index { router, id } => ((3u16, 12u16), (*router, *id)).write(out),
            Self::Other { kind, value } => {
                ((*kind, (value.len() + 4) as u16), value.clone()).write(out);
            }
        }
        pad(out, start);
    }
}

wire_struct! {
    /// An LSP's part in a recovery scheme (RFC 4872 §14.1, RFC 4873 §6.1).
    #[derive(Copy, Default)]
    Protection {
        /// [`SECONDARY`](Self::SECONDARY) and the three bits after it.
        flags: u8,
        /// The end-to-end scheme: one of the constants from [`REROUTING`](Self::REROUTING) on.
        scheme: u8,
        /// The link protection wanted (RFC 3471 §7.1).
        link_flags: u16,
        /// The segment recovery flags.
        segment: u32,
    }
}

impl Protection {
    /// Flag: the LSP's resources are not yet committed.
    pub const SECONDARY: u8 = 0x80;
    /// Flag: the LSP protects another.
    pub const PROTECTING: u8 = 0x40;
    /// Flag: signalling only notifies, and the data plane switches.
    pub const NOTIFICATION: u8 = 0x20;
    /// Flag: the protecting LSP carries the traffic.
    pub const OPERATIONAL: u8 = 0x10;

    /// Scheme: full rerouting.
    pub const REROUTING: u8 = 0x01;
    /// Scheme: pre-planned rerouting, which may share bandwidth.
    pub const PRE_PLANNED: u8 = 0x02;
    /// Scheme: 1:N protection.
    pub const ONE_FOR_N: u8 = 0x04;
    /// Scheme: 1+1 unidirectional protection.
    pub const ONE_PLUS_ONE: u8 = 0x08;
    /// Scheme: 1+1 bidirectional protection.
    pub const ONE_PLUS_ONE_BIDIRECTIONAL: u8 = 0x10;
    /// Scheme: shared mesh protection (RFC 9270).
    pub const SHARED_MESH: u8 = 0x20;
}

wire_struct! {
    /// Ties LSPs together (RFC 4872 §16.1).
    #[derive(Copy)]
    Association {
        /// 1 for recovery, 2 for resource sharing.
        kind: u16,
        /// For recovery, the LSP ID of the other LSP.
        id: u16,
        /// The router that made the association.
        source: Ipv4Addr,
    }
}
