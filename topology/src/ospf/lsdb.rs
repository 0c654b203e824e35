//! A copy of ospfd's database, and the links that it describes.
//!
//! A TE LSA describes one end of a link, and outlives the link when that fails in silence. So a
//! link counts only if both routers advertise it and both their router LSAs list the adjacency.
//! A router LSA that ospfd has failed to pass on is taken to list them all.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use serde::Serialize;
use switchback_mpls::{Bandwidth, RouterId};

use super::{DecodeError, LinkType, Lsa, Reservations, TeLink, TeLsa, Unreserved};
use crate::roll::{NO_ROOM, Roll};
use crate::{End, Link};

/// Stands for the OSPF cost of a link whose router LSA is missing.
const UNKNOWN_COST: u16 = 10;
/// The most memory that the LSAs may take, as [`weigh`] reckons it.
const MOST_WEIGHT: usize = 256 << 20;
/// Path search compares each of a link's groups with each of another's.
const MOST_SRLGS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct Lsdb {
    /// By area, originator, and type and ID; each with its weight.
    lsas: BTreeMap<(Ipv4Addr, RouterId, [u8; 5]), (Contents, usize)>,
    weight: usize,
}

#[derive(Debug)]
enum Contents {
    Adjacencies(Vec<(Ipv4Addr, u16)>),
    Te(TeLsa),
    Reservations(Reservations),
}

/// One end of a link that cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Unpaired {
    /// The OSPF router ID of the router that advertises it.
    pub router: RouterId,
    /// Its address there.
    pub address: Option<Ipv4Addr>,
    /// What is wrong.
    pub reason: &'static str,
}

/// What the database says of the network.
#[derive(Debug, Default)]
pub(super) struct Survey {
    /// The routers that run TE, and the names that they give.
    pub(super) routers: BTreeMap<RouterId, Option<String>>,
    /// The links, each with what is unreserved from its two ends.
    pub(super) links: Vec<(Link, [Option<Unreserved>; 2])>,
    pub(super) unpaired: Vec<Unpaired>,
    /// The OSPF router IDs that have links and no router LSA.
    pub(super) unchecked: Vec<RouterId>,
}

/// All that one router advertises.
#[derive(Default)]
struct Advertiser<'a> {
    router_address: Option<Ipv4Addr>,
    name: Option<&'a String>,
    links: Vec<&'a TeLink>,
    /// Of its adjacencies, if there is a router LSA.
    costs: Option<BTreeMap<Ipv4Addr, u16>>,
    unreserved: BTreeMap<Ipv4Addr, Unreserved>,
}

/// One end of a link that is fit for use.
struct Half<'a> {
    ospf_id: RouterId,
    end: End,
    te: &'a TeLink,
    cost: u16,
    unreserved: Option<Unreserved>,
}

/// What the two ends of a link have in common, and no other link has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Meeting {
    Designated(Ipv4Addr),
    Addresses([Ipv4Addr; 2]),
    /// For routers that leave the remote address out.
    Routers([Ipv4Addr; 2]),
}

impl Lsdb {
    pub(super) fn len(&self) -> usize {
        self.lsas.len()
    }

    pub(super) fn remove(&mut self, area: Ipv4Addr, lsa: Lsa<'_>) {
        let old = self.lsas.remove(&(area, lsa.router(), lsa.name()));
        self.weight -= old.map_or(0, |(_, weight)| weight);
    }

    /// Keeps an LSA in place of its last instance, if it is of a kind that matters here. Gives
    /// `false` if there is no room for it.
    pub(super) fn insert(&mut self, area: Ipv4Addr, lsa: Lsa<'_>) -> Result<bool, DecodeError> {
        self.remove(area, lsa);
        let contents = match lsa.adjacencies() {
            Some(adjacencies) => Contents::Adjacencies(adjacencies?),
            None if lsa.is_te() => Contents::Te(TeLsa::decode(lsa.body())?),
            None if lsa.is_reservations() => {
                Contents::Reservations(Reservations::decode(lsa.body())?)
            }
            None => return Ok(true),
        };
        let weight = weigh(lsa, &contents);
        let fits = self.weight + weight <= MOST_WEIGHT;
        if fits {
            self.lsas.insert((area, lsa.router(), lsa.name()), (contents, weight));
            self.weight += weight;
        }
        Ok(fits)
    }

    /// Pairs the ends, and enters on `roll` the links that they make.
    pub(super) fn survey(&self, roll: &mut Roll) -> Survey {
        let mut survey = Survey::default();
        let mut halves = Vec::new();
        for (ospf_id, advertiser) in self.advertisers() {
            let router = advertiser.router_address.map(RouterId);
            survey.routers.extend(router.map(|router| (router, advertiser.name.cloned())));
            if advertiser.costs.is_none() && !advertiser.links.is_empty() {
                survey.unchecked.push(ospf_id);
            }
            for &te in &advertiser.links {
                match advertiser.half(ospf_id, te) {
                    Ok(half) => halves.push(half),
                    Err(reason) => survey.unpaired.push(Unpaired::new(ospf_id, te, reason)),
                }
            }
        }
        let in_use = halves.iter().map(|half| half.end.address).collect();
        let named_by = |half: &Half<'_>| Some((half.remote(&in_use)?, half.end.address));
        let named_by: BTreeMap<_, _> = halves.iter().filter_map(named_by).collect();
        let mut meetings: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for half in &halves {
            let remote = half.remote(&in_use).or(named_by.get(&half.end.address).copied());
            meetings.entry(half.meeting(remote)).or_default().push(half);
        }
        let mut taken = BTreeSet::new();
        for ends in meetings.into_values() {
            let reason = match ends[..] {
                [a, b] if a.end.address == b.end.address => "both its ends have the same address",
                [a, b] if a.end.router != b.end.router => {
                    let joined = if a.end.router < b.end.router { join(a, b) } else { join(b, a) };
                    let addresses = [a.end.address, b.end.address];
                    if addresses.iter().any(|address| taken.contains(address)) {
                        "another link has one of its addresses"
                    } else if !roll.admit(&joined.0) {
                        NO_ROOM
                    } else {
                        taken.extend(addresses);
                        survey.links.push(joined);
                        continue;
                    }
                }
                [_] | [_, _] => "the other end does not advertise it",
                _ => "more than two interfaces share it",
            };
            survey
                .unpaired
                .extend(ends.iter().map(|half| Unpaired::new(half.ospf_id, half.te, reason)));
        }
        survey
    }

    fn advertisers(&self) -> BTreeMap<RouterId, Advertiser<'_>> {
        let mut advertisers: BTreeMap<_, Advertiser<'_>> = BTreeMap::new();
        for (&(_, router, _), (contents, _)) in &self.lsas {
            let advertiser = advertisers.entry(router).or_default();
            match contents {
                Contents::Adjacencies(costs) => {
                    advertiser.costs.get_or_insert_default().extend(costs.iter().copied());
                }
                Contents::Te(te) => {
                    let address = te.router_address.filter(|address| !address.is_unspecified());
                    advertiser.router_address = advertiser.router_address.or(address);
                    advertiser.links.extend(&te.links);
                }
                Contents::Reservations(Reservations { name, links }) => {
                    advertiser.name = advertiser.name.or(name.as_ref());
                    advertiser.unreserved.extend(links);
                }
            }
        }
        advertisers
    }
}

impl Unpaired {
    fn new(router: RouterId, te: &TeLink, reason: &'static str) -> Self {
        Self { router, address: te.local_addresses.first().copied(), reason }
    }
}

impl Advertiser<'_> {
    fn half<'a>(&self, ospf_id: RouterId, te: &'a TeLink) -> Result<Half<'a>, &'static str> {
        let router = RouterId(self.router_address.ok_or("its router has no TE router address")?);
        let first = *te.local_addresses.first().ok_or("it is unnumbered")?;
        if te.srlgs.len() > MOST_SRLGS {
            return Err("it is in more than 256 shared-risk groups");
        }
        let adjacency = self.costs.as_ref().map_or(Some((first, UNKNOWN_COST)), |costs| {
            te.local_addresses.iter().find_map(|&address| Some((address, *costs.get(&address)?)))
        });
        let (address, cost) = adjacency.ok_or("it has no OSPF adjacency")?;
        // ospfd's own figures are set by hand, apart from the link's bandwidth.
        let standard = te.unreserved.map(|rates| rates.map(|rate| rate.min(reservable(te))));
        let unreserved = self.unreserved.get(&address).copied().or(standard);
        Ok(Half { ospf_id, end: End { router, address }, te, cost, unreserved })
    }
}

impl Half<'_> {
    /// RFC 3630 §2.5.4 lists the neighbour's addresses in no order, so one that an end goes by is
    /// preferred.
    fn remote(&self, in_use: &BTreeSet<Ipv4Addr>) -> Option<Ipv4Addr> {
        let given = self.te.remote_addresses.iter().filter(|address| !address.is_unspecified());
        given.min_by_key(|address| !in_use.contains(address)).copied()
    }

    /// `remote` is the other end's address, if either end names the other.
    fn meeting(&self, remote: Option<Ipv4Addr>) -> Meeting {
        let sorted = |a: Ipv4Addr, b: Ipv4Addr| [a.min(b), a.max(b)];
        let link_id = self.te.link_id.unwrap_or(self.end.address);
        match (self.te.link_type, remote) {
            (Some(LinkType::MultiAccess), _) => Meeting::Designated(link_id),
            (_, Some(remote)) => Meeting::Addresses(sorted(self.end.address, remote)),
            (_, None) => Meeting::Routers(sorted(self.ospf_id.0, link_id)),
        }
    }

    fn metric(&self) -> u32 {
        self.te.metric.unwrap_or(self.cost.into()).max(1)
    }
}

/// An empty TLV of four octets takes eight times that once read, and an empty link far more.
fn weigh(lsa: Lsa<'_>, contents: &Contents) -> usize {
    let links = if let Contents::Te(te) = contents { te.links.len() } else { 0 };
    8 * lsa.bytes().len() + links * size_of::<TeLink>()
}

fn reservable(te: &TeLink) -> Bandwidth {
    te.max_reservable.or(te.max_bandwidth).unwrap_or(Link::DEFAULT_BANDWIDTH)
}

/// A link is alike in both directions, so where its ends differ the more cautious figure holds.
fn join(a: &Half<'_>, b: &Half<'_>) -> (Link, [Option<Unreserved>; 2]) {
    let mut srlgs = [&a.te.srlgs[..], &b.te.srlgs].concat();
    srlgs.sort();
    srlgs.dedup();
    let link = Link {
        ends: [a.end, b.end],
        metric: a.metric().max(b.metric()),
        bandwidth: reservable(a.te).min(reservable(b.te)),
        delay: Duration::from_micros(a.te.delay_us.max(b.te.delay_us).unwrap_or(0).into()),
        srlgs,
        affinity: a.te.affinity.unwrap_or(0) | b.te.affinity.unwrap_or(0),
    };
    (link, [a.unreserved, b.unreserved])
}
