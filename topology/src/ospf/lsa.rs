//! Link-state advertisements (RFC 3630 §2.3.1), and the Link State Update that floods them.
//!
//! ```text
//! | age:16        | options:8 | type:8 |
//! | opaque type:8 | instance:24        |
//! | advertising router                 |
//! | sequence number                    |
//! | checksum:16   | length:16          |
//! ```

use std::net::Ipv4Addr;

use bytes::Buf;
use switchback_mpls::RouterId;

const HEADER: usize = 20;
const MAX_AGE: u16 = 3600;
const DO_NOT_AGE: u16 = 0x8000;
pub(super) const ROUTER: u8 = 1;
const LINK_OPAQUE: u8 = 9;
pub(super) const AREA_OPAQUE: u8 = 10;
const TRAFFIC_ENGINEERING: u8 = 1;
pub(super) const RESERVATIONS: u8 = 200;

/// Why bytes are not an advertisement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The bytes end too soon.
    #[error("the LSA is cut short")]
    Truncated,
    /// The header's length is less than a header's.
    #[error("{0} is not a valid LSA length")]
    Length(u16),
    /// A TLV of this type runs past what holds it, or has the wrong length for its type.
    #[error("a TLV of type {0} has the wrong length")]
    Tlv(u16),
}

impl From<bytes::TryGetError> for DecodeError {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Truncated
    }
}

/// A whole advertisement of any type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lsa<'a> {
    header: &'a [u8; HEADER],
    bytes: &'a [u8],
}

impl<'a> Lsa<'a> {
    /// Takes one advertisement off the front of `input`.
    pub fn split(input: &mut &'a [u8]) -> Result<Self, DecodeError> {
        let header: &[u8; HEADER] = input.first_chunk().ok_or(DecodeError::Truncated)?;
        let length = u16::from_be_bytes([header[18], header[19]]);
        if usize::from(length) < HEADER {
            return Err(DecodeError::Length(length));
        }
        let bytes = input.split_off(..usize::from(length)).ok_or(DecodeError::Truncated)?;
        Ok(Self { header, bytes })
    }

    /// The area and the advertisements of an OSPFv2 Link State Update; `None` for any other packet.
    /// The iterator ends after its first error.
    pub fn in_update(
        packet: &'a [u8],
    ) -> Option<(Ipv4Addr, impl Iterator<Item = Result<Self, DecodeError>>)> {
        let (header @ [2, 4, ..], mut rest) = packet.split_first_chunk::<28>()? else {
            return None;
        };
        let (area, count) = ((&header[8..]).get_u32(), (&header[24..]).get_u32());
        // A digest may follow the length that the header states.
        let length = usize::from((&header[2..]).get_u16()).saturating_sub(header.len());
        rest = rest.get(..length).unwrap_or(rest);
        let mut failed = false;
        let lsas = (0..count).map_while(move |_| {
            (!failed).then(|| Self::split(&mut rest).inspect_err(|_| failed = true))
        });
        Some((area.into(), lsas))
    }

    /// All of it, header included.
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// What follows the header.
    pub fn body(self) -> &'a [u8] {
        &self.bytes[HEADER..]
    }

    /// Seconds since it was originated.
    pub fn age(self) -> u16 {
        (&self.header[..]).get_u16() & !DO_NOT_AGE
    }

    /// Whether it is being flushed from the network.
    pub fn is_withdrawn(self) -> bool {
        self.age() >= MAX_AGE
    }

    /// Whether it is a TE LSA, of area scope or, for an unnumbered link, of link scope (RFC 4203 §3).
    pub fn is_te(self) -> bool {
        matches!(self.header[3..5], [LINK_OPAQUE | AREA_OPAQUE, TRAFFIC_ENGINEERING])
    }

    /// Whether it is of the private type in which Switchback sends [`Reservations`](super::Reservations).
    pub fn is_reservations(self) -> bool {
        self.header[3..5] == [AREA_OPAQUE, RESERVATIONS]
    }

    /// Its type and ID, which tell it from its router's other LSAs.
    pub(super) fn name(self) -> [u8; 5] {
        std::array::from_fn(|index| self.header[3 + index])
    }

    /// Of a router LSA: the address and the cost of each interface that has a full adjacency.
    pub(super) fn adjacencies(self) -> Option<Result<Vec<(Ipv4Addr, u16)>, DecodeError>> {
        const POINT_TO_POINT: u8 = 1;
        const TRANSIT: u8 = 2;
        let read = |mut body: &[u8]| {
            let mut adjacencies = Vec::new();
            for _ in 0..body.try_get_u32()? & 0xFFFF {
                let (_neighbor, address) = (body.try_get_u32()?, body.try_get_u32()?);
                let (kind, more_metrics) = (body.try_get_u8()?, body.try_get_u8()?);
                let cost = body.try_get_u16()?;
                body = body.get(4 * usize::from(more_metrics)..).ok_or(DecodeError::Truncated)?;
                if matches!(kind, POINT_TO_POINT | TRANSIT) {
                    adjacencies.push((address.into(), cost));
                }
            }
            Ok(adjacencies)
        };
        (self.header[3] == ROUTER).then(|| read(self.body()))
    }

    /// Which of its router's opaque LSAs of one type it is.
    pub fn instance(self) -> u32 {
        (&self.header[4..]).get_u32() & 0xFF_FFFF
    }

    /// The OSPF router ID of its originator.
    pub fn router(self) -> RouterId {
        RouterId((&self.header[8..]).get_u32().into())
    }

    /// Its sequence number, as sent.
    pub fn sequence(self) -> u32 {
        (&self.header[12..]).get_u32()
    }

    /// Whether Fletcher's checksum, which leaves the age out, holds.
    pub fn has_valid_checksum(self) -> bool {
        let sums = self.bytes[2..].iter().fold((0, 0), |(low, high), &octet| {
            let low = (low + u32::from(octet)) % 255;
            (low, (high + low) % 255)
        });
        sums == (0, 0)
    }
}
