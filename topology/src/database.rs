//! Routers and links.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};
use switchback_mpls::{Bandwidth, RouterId};

use crate::ospf::Unreserved;

/// A router.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Node {
    /// What people call it.
    pub name: String,
    /// What the protocols call it.
    pub router_id: RouterId,
}

/// One end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct End {
    /// The router there.
    pub router: RouterId,
    /// Its address on the link. On an unnumbered link, a stand-in that only names this end: see
    /// [`Topology::interface_id`] and [`Topology::neighbor_address`].
    pub address: Ipv4Addr,
}

/// A shared-risk link group: links that may fail together (RFC 4202 §2.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Srlg(pub u32);

/// A point-to-point link, alike in both directions.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// Its two ends.
    pub ends: [End; 2],
    /// The cost that path search minimises.
    pub metric: u32,
    /// What may be reserved, each way.
    pub bandwidth: Bandwidth,
    /// The one-way delay.
    pub delay: Duration,
    /// The risks that it shares with other links.
    pub srlgs: Vec<Srlg>,
    /// Its administrative groups, one a bit (RFC 3630 §2.5.9).
    pub affinity: u32,
}

/// A link of one [`Topology`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u32);

/// A link in one direction. A route is a slice of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop(u32);

impl Hop {
    /// The link that it crosses.
    pub fn link(self) -> LinkId {
        LinkId(self.0 / 2)
    }

    /// The same link the other way.
    pub fn reverse(self) -> Self {
        Self(self.0 ^ 1)
    }
}

impl LinkId {
    /// The link from its first end to its second.
    pub fn forward(self) -> Hop {
        Hop(self.0 * 2)
    }
}

#[derive(Clone, Debug)]
struct Slot {
    link: Link,
    up: bool,
    /// A link that an update removed keeps its slot, so that no [`LinkId`] dangles.
    retired: bool,
    advertised: Advertised,
}

/// What a routing protocol says of a link, and a file does not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Advertised {
    /// From each of its ends.
    pub(crate) unreserved: [Option<Unreserved>; 2],
    pub(crate) is_withdrawn: bool,
}

/// What a router knows of the network.
#[derive(Clone, Debug, Default)]
pub struct Topology {
    nodes: BTreeMap<RouterId, Node>,
    slots: Vec<Slot>,
    /// It has every router, with links or not.
    leaving: FxHashMap<RouterId, Vec<Hop>>,
    by_address: FxHashMap<Ipv4Addr, Hop>,
    /// The identifiers of unnumbered ends, by their stand-in addresses.
    pub(crate) interface_ids: FxHashMap<Ipv4Addr, u32>,
}

impl Topology {
    pub(crate) fn add_node(&mut self, node: Node) {
        self.leaving.entry(node.router_id).or_default();
        self.nodes.insert(node.router_id, node);
    }

    pub(crate) fn add_link(&mut self, link: Link) {
        self.add_advertised_link(link, Advertised::default());
    }

    pub(crate) fn add_advertised_link(&mut self, link: Link, advertised: Advertised) {
        let id = LinkId(self.slots.len() as u32);
        self.slots.push(Slot { link, up: true, retired: false, advertised });
        self.index(id);
    }

    fn index(&mut self, link: LinkId) {
        for hop in [link.forward(), link.forward().reverse()] {
            let End { router, address } = self.from(hop);
            self.leaving.entry(router).or_default().push(hop);
            self.by_address.insert(address, hop);
        }
    }

    /// Takes on the routers and links of `new`. Links that stay, or come back, keep their IDs and
    /// their state.
    pub fn update(&mut self, new: &Topology) {
        let name = |link: &Link| {
            let [a, b] = link.ends.map(|end| (end.address, end.router));
            [a.min(b), a.max(b)]
        };
        let known: BTreeMap<_, _> =
            self.slots.iter().map(|slot| name(&slot.link)).zip((0..).map(LinkId)).collect();
        self.by_address.clear();
        self.interface_ids.extend(&new.interface_ids);
        self.nodes.clone_from(&new.nodes);
        self.leaving = new.nodes.keys().map(|&router| (router, Vec::new())).collect();
        self.slots.iter_mut().for_each(|slot| slot.retired = true);
        for Slot { link, advertised, .. } in new.slots.iter().filter(|slot| !slot.retired) {
            match known.get(&name(link)) {
                Some(&id) => {
                    let slot = &mut self.slots[id.0 as usize];
                    slot.advertised = advertised.clone();
                    if slot.link.ends != link.ends {
                        slot.advertised.unreserved.reverse();
                    }
                    slot.link = Link { ends: slot.link.ends, ..link.clone() };
                    slot.retired = false;
                    self.index(id);
                }
                None => self.add_advertised_link(link.clone(), advertised.clone()),
            }
        }
    }

    /// The routers, by router ID.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    /// The router that `text` names, by name or by router ID.
    pub fn find(&self, text: &str) -> Option<RouterId> {
        let by_id = text.parse().ok().filter(|id| self.nodes.contains_key(id));
        by_id.or_else(|| Some(self.nodes().find(|node| node.name == text)?.router_id))
    }

    /// A router's name, or its ID if it has none here.
    pub fn name(&self, router: RouterId) -> String {
        self.nodes.get(&router).map_or_else(|| router.to_string(), |node| node.name.clone())
    }

    /// The router that has this address, as its ID or on a link.
    pub fn owner(&self, address: Ipv4Addr) -> Option<RouterId> {
        let by_id = Some(RouterId(address)).filter(|id| self.leaving.contains_key(id));
        by_id.or_else(|| Some(self.from(self.hop_from(address)?).router))
    }

    /// The links.
    pub fn links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        let slots = (0..).map(LinkId).zip(&self.slots);
        slots.filter(|(_, slot)| !slot.retired).map(|(id, slot)| (id, &slot.link))
    }

    /// A link. Like every method that takes an ID or a hop, it panics on one from another topology.
    pub fn link(&self, link: LinkId) -> &Link {
        &self.slots[link.0 as usize].link
    }

    /// Whether a link is believed to work.
    pub fn is_up(&self, link: LinkId) -> bool {
        let slot = &self.slots[link.0 as usize];
        slot.up && !slot.retired
    }

    /// Whether the routing protocol has stopped advertising a link, so that no new route takes it.
    pub fn is_withdrawn(&self, link: LinkId) -> bool {
        self.slots[link.0 as usize].advertised.is_withdrawn
    }

    /// Whether a new route may take a link.
    pub(crate) fn is_open(&self, link: LinkId) -> bool {
        self.is_up(link) && !self.is_withdrawn(link)
    }

    /// What a hop's router says may still be reserved at a set-up priority, if it says.
    pub fn unreserved(&self, hop: Hop, priority: u8) -> Option<Bandwidth> {
        let by_end = &self.slots[hop.link().0 as usize].advertised.unreserved;
        by_end[hop.0 as usize % 2]?.get(usize::from(priority)).copied()
    }

    /// Whether every link of a route is believed to work.
    pub fn is_whole(&self, route: &[Hop]) -> bool {
        route.iter().all(|hop| self.is_up(hop.link()))
    }

    /// Records a link's failure or repair.
    pub fn set_up(&mut self, link: LinkId, up: bool) {
        self.slots[link.0 as usize].up = up;
    }

    /// Whether two links are one, or have a risk in common.
    pub fn share_risk(&self, a: LinkId, b: LinkId) -> bool {
        a == b || self.link(a).srlgs.iter().any(|risk| self.link(b).srlgs.contains(risk))
    }

    /// Where a hop starts.
    pub fn from(&self, hop: Hop) -> End {
        self.link(hop.link()).ends[hop.0 as usize % 2]
    }

    /// Where a hop ends.
    pub fn to(&self, hop: Hop) -> End {
        self.from(hop.reverse())
    }

    /// The hops that leave a router, whether up or not.
    pub fn leaving(&self, router: RouterId) -> &[Hop] {
        self.leaving.get(&router).map_or(&[], Vec::as_slice)
    }

    /// The hop that leaves from this link address.
    pub fn hop_from(&self, address: Ipv4Addr) -> Option<Hop> {
        self.by_address.get(&address).copied()
    }

    /// The address at the other end of the link that has `local`.
    pub fn peer_address(&self, local: Ipv4Addr) -> Option<Ipv4Addr> {
        Some(self.to(self.hop_from(local)?).address)
    }

    /// The routers of a route, both ends included.
    pub fn routers<'a>(&'a self, route: &'a [Hop]) -> impl Iterator<Item = RouterId> + 'a {
        let first = route.first().map(|&hop| self.from(hop).router);
        first.into_iter().chain(route.iter().map(|&hop| self.to(hop).router))
    }

    /// The sum of a route's metrics.
    pub fn cost(&self, route: &[Hop]) -> u64 {
        route.iter().map(|hop| u64::from(self.link(hop.link()).metric)).sum()
    }

    /// The sum of a route's delays.
    pub fn delay(&self, route: &[Hop]) -> Duration {
        route.iter().map(|hop| self.link(hop.link()).delay).sum()
    }
}
