//! The FEC filter (§14, §19), and what each kind of LSP puts in it (§16–18, Appendix I).

use std::fmt;
use std::net::Ipv4Addr;
use std::ops::BitOr;

use ipnetwork::{IpNetwork, Ipv4Network};
use serde::{Serialize, Serializer};

const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::Algorithm {
    width: 32,
    poly: 0x5028_931F,
    init: u32::MAX,
    refin: false,
    refout: false,
    xorout: 0,
    check: 0x67EA_187C,
    residue: 0,
});

/// The CRC of §19, from which an entry's offsets are drawn.
pub fn crc32(entry: &[u8]) -> u32 {
    CRC.checksum(entry)
}

/// How many bits an entry sets. The more entries a filter must hold, the fewer each should set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offsets {
    /// For more than sixteen entries.
    Two,
    /// For LDP and CR-LDP.
    Three,
    /// For RSVP-TE.
    Four,
    /// For a single entry.
    Five,
}

/// How an egress compares a probe's filter with its own (§15).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    /// The probe may set no bit that the egress does not.
    Subset,
    /// The two must be equal.
    Exact,
}

/// A Bloom filter of 128 bits. Filters are joined with `|`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Filter(u128);

impl Offsets {
    /// The bits, each 0–127, that an entry with this CRC sets.
    pub fn of(self, crc: u32) -> Vec<u8> {
        let seven = |bits: u32| (bits & 0x7F) as u8;
        match self {
            Self::Two => [16, 0].map(|at| seven(crc >> at ^ crc >> (at + 8))).into(),
            Self::Three => [20, 10, 0].map(|at| seven(crc >> at ^ crc >> (at + 3) & 0x70)).into(),
            Self::Four => [24, 16, 8, 0].map(|at| seven(crc >> at ^ crc >> (at + 1) & 0x40)).into(),
            Self::Five => {
                let parity = |at: u32| (crc >> at & 0x1FF).count_ones() & 1;
                let fifth = parity(23) << 6 | parity(14) << 5 | parity(5) << 4 | crc & 0xF;
                [crc >> 25, crc >> 18, crc >> 11, crc >> 4, fifth].map(seven).into()
            }
        }
    }
}

impl Filter {
    /// No entry.
    pub const EMPTY: Self = Self(0);

    /// The most LDP FECs among which a stray one is still caught 99% of the time (§16).
    pub const MAX_LDP_ENTRIES: usize = 10;

    /// The filter of one entry.
    pub fn entry(entry: &[u8], offsets: Offsets) -> Self {
        Self(offsets.of(crc32(entry)).into_iter().fold(0, |bits, offset| bits | 1 << offset))
    }

    /// An LDP prefix FEC (§16): its element as RFC 5036 §3.4.1 encodes it.
    pub fn ldp(prefix: IpNetwork) -> Self {
        let (family, address) = match prefix {
            IpNetwork::V4(prefix) => (1, prefix.network().octets().to_vec()),
            IpNetwork::V6(prefix) => (2, prefix.network().octets().to_vec()),
        };
        let significant = &address[..prefix.prefix().div_ceil(8).into()];
        Self::entry(&[&[2, 0, family, prefix.prefix()], significant].concat(), Offsets::Three)
    }

    /// An RSVP-TE LSP (§17). During make-before-break the egress joins the filters of both LSPs.
    pub fn rsvp_te(tunnel_id: u16, extended_id: Ipv4Addr, sender: Ipv4Addr, lsp_id: u16) -> Self {
        let owner = if extended_id.is_unspecified() { sender } else { extended_id };
        let session = [&tunnel_id.to_be_bytes()[..], &owner.octets()].concat();
        Self::entry(&session, Offsets::Four) | Self::entry(&lsp_id.to_be_bytes(), Offsets::Four)
    }

    /// A CR-LDP LSP (§18): its LSPID TLV (RFC 3212 §4.5), the CR-LSP FEC element, and its prefixes.
    pub fn cr_ldp(ingress: Ipv4Addr, local_id: u16, prefixes: &[IpNetwork]) -> Self {
        let tlv =
            [&[0x08, 0x21, 0, 8, 0, 0][..], &local_id.to_be_bytes(), &ingress.octets()].concat();
        let fixed = Self::entry(&tlv, Offsets::Three) | Self::entry(&[0x04], Offsets::Three);
        prefixes.iter().copied().map(Self::ldp).fold(fixed, BitOr::bitor)
    }

    /// A BGP VPN label (Appendix I): one for a whole VRF, or one for a single `route`.
    pub fn bgp_vpn(next_hop: Ipv4Addr, distinguisher: [u8; 8], route: Option<Ipv4Network>) -> Self {
        // The next hop is a VPN-IPv4 address, whose own distinguisher is zero.
        let mut entry = [&[0; 8][..], &next_hop.octets(), &distinguisher].concat();
        if let Some(route) = route {
            entry.push(route.prefix());
            entry.extend(&route.network().octets()[..route.prefix().div_ceil(8).into()]);
        }
        Self::entry(&entry, Offsets::Five)
    }

    /// Whether a probe with this filter passes at an egress with that one.
    pub fn passes(self, test: Test, egress: Self) -> bool {
        match test {
            Test::Subset => self.0 & !egress.0 == 0,
            Test::Exact => self == egress,
        }
    }

    /// The filter as it travels: offset 0 is the lowest bit of the first octet.
    pub fn octets(self) -> [u8; 16] {
        self.0.to_le_bytes()
    }
}

impl From<[u8; 16]> for Filter {
    fn from(octets: [u8; 16]) -> Self {
        Self(u128::from_le_bytes(octets))
    }
}

impl BitOr for Filter {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl FromIterator<Self> for Filter {
    fn from_iter<I: IntoIterator<Item = Self>>(filters: I) -> Self {
        filters.into_iter().fold(Self::EMPTY, BitOr::bitor)
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0.swap_bytes())
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
