//! Switchback's own opaque LSA, of the private type 200.
//!
//! ospfd keeps the TE LSA's type to itself, so what RSVP has left on each link travels beside it,
//! in the same TLVs: a Link TLV for each link, with its local address and unreserved bandwidth.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use serde::Serialize;
use switchback_mpls::Bandwidth;

use super::te::{LINK, LOCAL_ADDRESSES, UNRESERVED};
use super::{DecodeError, TeLsa};

/// The first top-level type that RFC 3630 §6 leaves to experiments.
const NAME: u16 = 32768;
/// With the name, this many keep an LSA within a 1500-octet packet.
const LINKS_IN_AN_LSA: usize = 20;

/// What may still be reserved on a link in one direction, at set-up priorities 0 to 7.
pub type Unreserved = [Bandwidth; 8];

/// What a Switchback router tells the others.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Reservations {
    /// What people call it.
    pub name: Option<String>,
    /// Its links, by its address on each.
    pub links: BTreeMap<Ipv4Addr, Unreserved>,
}

impl Reservations {
    /// The most bytes that a name may have.
    pub const LONGEST_NAME: usize = 64;

    /// Whether text can name a router: it is short and printable, and not some router's ID.
    pub fn is_name(text: &str) -> bool {
        (1..=Self::LONGEST_NAME).contains(&text.len())
            && !text.contains(char::is_control)
            && text.parse::<Ipv4Addr>().is_err()
    }

    /// Reads what follows an LSA's header.
    pub fn decode(body: &[u8]) -> Result<Self, DecodeError> {
        let TeLsa { links, unknown, .. } = TeLsa::decode(body)?;
        let name = unknown.into_iter().find(|tlv| tlv.kind == NAME);
        let name = name.and_then(|tlv| String::from_utf8(tlv.value).ok());
        let links = links
            .iter()
            .filter_map(|link| Some((*link.local_addresses.first()?, link.unreserved?)));
        Ok(Self { name: name.filter(|name| Self::is_name(name)), links: links.collect() })
    }

    /// The bodies of the LSAs that say this; at least one.
    pub(super) fn encode(&self) -> Vec<Vec<u8>> {
        let link = |(address, unreserved): (&Ipv4Addr, &Unreserved)| {
            let rates = unreserved.map(|rate| rate.bytes_per_second().to_be_bytes());
            let parts = [tlv(LOCAL_ADDRESSES, &address.octets()), tlv(UNRESERVED, &rates.concat())];
            tlv(LINK, &parts.concat())
        };
        let links: Vec<_> = self.links.iter().map(link).collect();
        let mut bodies = links.chunks(LINKS_IN_AN_LSA).map(<[_]>::concat);
        let name = tlv(NAME, self.name.as_deref().unwrap_or_default().as_bytes());
        let first = [name, bodies.next().unwrap_or_default()].concat();
        std::iter::once(first).chain(bodies).collect()
    }
}

pub(super) fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut tlv = [&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat();
    tlv.resize(tlv.len().next_multiple_of(4), 0);
    tlv
}
