//! Shared protection capacity on one link (Y.1720 §7.1.1.3, Appendix I).
//!
//! For every single failure the ledger keeps the bandwidth that the failure would send onto the
//! link. The link sets aside the largest of these, not their sum.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};
use switchback_mpls::{Bandwidth, RouterId};
use switchback_topology::{Hop, Srlg, Topology};

use crate::wire::{self, Truncated};

/// A single failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Risk {
    /// Of the link with this as the lower of its two addresses.
    Link(Ipv4Addr),
    /// Of a router.
    Router(RouterId),
    /// Of every link in a shared-risk group.
    Group(Srlg),
}

/// The bandwidth that each failure would send onto a protection LSP.
///
/// ```text
/// | kind: 1 link, 2 router, 3 group (4) | address or group (4) | bytes a second, a float (4) |   repeated
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs(BTreeMap<Risk, Bandwidth>);

/// What one router says of its link on a protection LSP.
///
/// ```text
/// | its address (4) | flags: 1 admitted (4) | reserve (4) | peak (4) |   the last two as floats
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    /// The router's address on the link.
    pub link: Ipv4Addr,
    /// Whether the LSP's needs are entered in its ledger.
    pub is_admitted: bool,
    /// What the link sets aside.
    pub reserve: Bandwidth,
    /// The most that it expects from any of the failures that this LSP protects against.
    pub peak: Bandwidth,
}

/// One link's table of failures.
#[derive(Clone, Debug, Default)]
pub struct Ledger(Needs);

impl Risk {
    /// The failure of a hop's link.
    pub fn of_link(topology: &Topology, hop: Hop) -> Self {
        Self::Link(topology.from(hop).address.min(topology.to(hop).address))
    }

    /// The failures that break a route and spare its two ends.
    pub fn along<'a>(topology: &'a Topology, route: &'a [Hop]) -> impl Iterator<Item = Self> + 'a {
        let links = route.iter().map(|&hop| Self::of_link(topology, hop));
        let routers = route.iter().skip(1).map(|&hop| Self::Router(topology.from(hop).router));
        let groups = route
            .iter()
            .flat_map(|hop| &topology.link(hop.link()).srlgs)
            .map(|&group| Self::Group(group));
        links.chain(routers).chain(groups)
    }

    /// Its name for people, as in `link r1-r2`.
    pub fn name(self, topology: &Topology) -> String {
        match self {
            Self::Link(address) => {
                match topology.hop_from(address).map(|hop| topology.link(hop.link()).ends) {
                    Some([a, b]) => {
                        format!("link {}-{}", topology.name(a.router), topology.name(b.router))
                    }
                    None => format!("link {address}"),
                }
            }
            Self::Router(router) => format!("node {}", topology.name(router)),
            Self::Group(Srlg(group)) => format!("srlg {group}"),
        }
    }
}

impl Needs {
    /// The same bandwidth for each of these failures, however often it is named.
    pub fn uniform(risks: impl IntoIterator<Item = Risk>, bandwidth: Bandwidth) -> Self {
        Self(risks.into_iter().map(|risk| (risk, bandwidth)).collect())
    }

    /// Each failure, with its bandwidth.
    pub fn iter(&self) -> impl Iterator<Item = (Risk, Bandwidth)> + '_ {
        self.0.iter().map(|(&risk, &bandwidth)| (risk, bandwidth))
    }

    /// The bandwidth for one failure.
    pub fn get(&self, risk: Risk) -> Bandwidth {
        self.0.get(&risk).copied().unwrap_or_default()
    }

    /// For each failure, the larger of these needs and the others.
    #[must_use]
    pub fn covering(mut self, other: &Self) -> Self {
        for (risk, bandwidth) in other.iter() {
            self.0.insert(risk, bandwidth.max(self.get(risk)));
        }
        self
    }

    /// Adds other needs to these.
    pub fn add(&mut self, other: &Self) {
        other.iter().for_each(|(risk, bandwidth)| *self.0.entry(risk).or_default() += bandwidth);
    }

    /// Appends the wire form.
    pub fn encode(&self, out: &mut impl BufMut) {
        for (risk, bandwidth) in self.iter() {
            let (kind, id) = match risk {
                Risk::Link(address) => (1, address.into()),
                Risk::Router(router) => (2, router.0.into()),
                Risk::Group(Srlg(group)) => (3, group),
            };
            out.put_u32(kind);
            out.put_u32(id);
            out.put_f32(bandwidth.rounded_up().bytes_per_second());
        }
    }

    /// Reads needs that fill `bytes`, skipping kinds of failure that are not known.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, Truncated> {
        let mut needs = Self::default();
        while !bytes.is_empty() {
            let (kind, id, bandwidth) =
                (bytes.try_get_u32()?, bytes.try_get_u32()?, wire::bandwidth(&mut bytes)?);
            let risk = match kind {
                1 => Risk::Link(id.into()),
                2 => Risk::Router(RouterId(id.into())),
                3 => Risk::Group(Srlg(id)),
                _ => continue,
            };
            needs.0.insert(risk, bandwidth);
        }
        Ok(needs)
    }
}

impl Receipt {
    /// Appends the wire form.
    pub fn encode(&self, out: &mut impl BufMut) {
        out.put_u32(self.link.into());
        out.put_u32(self.is_admitted.into());
        out.put_f32(self.reserve.bytes_per_second());
        out.put_f32(self.peak.bytes_per_second());
    }

    /// Reads a receipt.
    pub fn decode(mut bytes: &[u8]) -> Result<Self, Truncated> {
        let bytes = &mut bytes;
        let (link, flags) = (wire::address(bytes)?, bytes.try_get_u32()?);
        Ok(Self {
            link,
            is_admitted: flags & 1 != 0,
            reserve: wire::bandwidth(bytes)?,
            peak: wire::bandwidth(bytes)?,
        })
    }
}

impl Ledger {
    /// The table: a row of Y.1720's Table I.1.
    pub fn row(&self) -> &Needs {
        &self.0
    }

    /// What the link must set aside.
    pub fn reserve(&self) -> Bandwidth {
        self.0.iter().map(|(_, bandwidth)| bandwidth).max().unwrap_or_default()
    }

    /// The most that the link expects from any of the failures in `needs`.
    pub fn peak(&self, needs: &Needs) -> Bandwidth {
        needs.iter().map(|(risk, _)| self.0.get(risk)).max().unwrap_or_default()
    }

    /// Replaces one LSP's `old` needs by `new` ones, unless the reserve would grow beyond `room`.
    /// Says whether it did.
    pub fn replace(&mut self, old: &Needs, new: &Needs, room: Bandwidth) -> bool {
        let limit = room.max(self.reserve());
        if new.iter().any(|(risk, bandwidth)| self.0.get(risk) - old.get(risk) + bandwidth > limit)
        {
            return false;
        }
        for (risk, bandwidth) in old.iter() {
            self.0.0.entry(risk).and_modify(|total| *total -= bandwidth);
        }
        self.0.add(new);
        self.0.0.retain(|_, total| *total > Bandwidth::ZERO);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs(groups: &[u32], bps: u64) -> Needs {
        Needs::uniform(
            groups.iter().map(|&group| Risk::Group(Srlg(group))),
            Bandwidth::from_bps(bps),
        )
    }

    #[test]
    fn only_lsps_that_can_fail_together_add_up() {
        let (mut ledger, none, room) =
            (Ledger::default(), Needs::default(), Bandwidth::from_bps(15));
        assert!(ledger.replace(&none, &needs(&[1, 2], 10), room));
        assert!(ledger.replace(&none, &needs(&[3], 10), room));
        assert!(!ledger.replace(&none, &needs(&[2, 4], 10), room));
        assert!(ledger.replace(&needs(&[3], 10), &needs(&[2, 3], 5), room));
        assert_eq!((ledger.reserve().bps(), ledger.peak(&needs(&[3], 0)).bps()), (15, 5));
    }

    #[test]
    fn needs_and_receipts_match_their_fixed_bytes_both_ways() {
        let bytes = [0, 0, 0, 3, 0, 0, 0, 7, 0x49, 0x98, 0x96, 0x80];
        let mut encoded = Vec::new();
        needs(&[7], 10_000_000).encode(&mut encoded);
        assert_eq!(
            (&encoded[..], Needs::decode(&bytes)),
            (&bytes[..], Ok(needs(&[7], 10_000_000)))
        );
        assert_eq!(Needs::decode(&bytes[..11]), Err(Truncated));

        let bytes = [10, 0, 0, 1, 0, 0, 0, 1, 0x49, 0x98, 0x96, 0x80, 0, 0, 0, 0];
        let reserve = Bandwidth::from_bps(10_000_000);
        let receipt = Receipt {
            link: [10, 0, 0, 1].into(),
            is_admitted: true,
            reserve,
            peak: Bandwidth::ZERO,
        };
        let mut encoded = Vec::new();
        receipt.encode(&mut encoded);
        assert_eq!((&encoded[..], Receipt::decode(&bytes)), (&bytes[..], Ok(receipt)));
    }
}
