//! Routers and links.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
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

/// What makes a link the same one in another topology: its ends, in either order.
pub(crate) type Identity = [(Ipv4Addr, RouterId); 2];

impl Link {
    pub(crate) fn identity(&self) -> Identity {
        let [a, b] = self.ends.map(|end| (end.address, end.router));
        [a.min(b), a.max(b)]
    }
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
    /// The numbers of the routers at its ends, unless it is retired.
    vertices: [Vertex; 2],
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

/// A router's number, from zero, so that a search can keep its state in a plain array.
pub(crate) type Vertex = u32;

/// What a router knows of the network. Clones share all but which links are up, and so are cheap.
#[derive(Clone, Debug, Default)]
pub struct Topology {
    map: Arc<Map>,
    /// For each slot.
    up: Vec<bool>,
}

#[derive(Clone, Debug, Default)]
struct Map {
    nodes: BTreeMap<RouterId, Node>,
    slots: Vec<Slot>,
    /// It has every router, with links or not.
    vertices: FxHashMap<RouterId, Vertex>,
    /// For each vertex.
    leaving: Vec<Vec<Hop>>,
    by_address: FxHashMap<Ipv4Addr, Hop>,
    /// The identifiers of unnumbered ends, by their stand-in addresses.
    interface_ids: FxHashMap<Ipv4Addr, u32>,
}

impl Map {
    fn number(&mut self, router: RouterId) -> Vertex {
        *self.vertices.entry(router).or_insert_with(|| {
            self.leaving.push(Vec::new());
            self.leaving.len() as Vertex - 1
        })
    }

    fn add(&mut self, link: Link, advertised: Advertised) {
        self.slots.push(Slot { link, vertices: [0; 2], retired: false, advertised });
        self.index(LinkId(self.slots.len() as u32 - 1));
    }

    fn index(&mut self, link: LinkId) {
        let slot = link.0 as usize;
        for (side, hop) in [link.forward(), link.forward().reverse()].into_iter().enumerate() {
            let End { router, address } = self.slots[slot].link.ends[side];
            let vertex = self.number(router);
            self.slots[slot].vertices[side] = vertex;
            self.leaving[vertex as usize].push(hop);
            self.by_address.insert(address, hop);
        }
    }
}

impl Topology {
    pub(crate) fn add_node(&mut self, node: Node) {
        let map = Arc::make_mut(&mut self.map);
        map.number(node.router_id);
        map.nodes.insert(node.router_id, node);
    }

    pub(crate) fn add_link(&mut self, link: Link) {
        self.add_advertised_link(link, Advertised::default());
    }

    pub(crate) fn add_advertised_link(&mut self, link: Link, advertised: Advertised) {
        Arc::make_mut(&mut self.map).add(link, advertised);
        self.up.push(true);
    }

    pub(crate) fn interface_ids(&self) -> &FxHashMap<Ipv4Addr, u32> {
        &self.map.interface_ids
    }

    pub(crate) fn add_interface_id(&mut self, stand_in: Ipv4Addr, id: u32) {
        Arc::make_mut(&mut self.map).interface_ids.insert(stand_in, id);
    }

    /// Of each link in the order of their IDs, retired or not.
    pub(crate) fn identities(&self) -> impl Iterator<Item = Identity> {
        self.map.slots.iter().map(|slot| slot.link.identity())
    }

    /// Takes on the routers and links of `new`. Links that stay, or come back, keep their IDs and
    /// their state. So one that leaves keeps a record: [`check_update`](Self::check_update) bounds those.
    pub fn update(&mut self, new: &Topology) {
        if Arc::ptr_eq(&self.map, &new.map) {
            return;
        }
        let known: BTreeMap<_, _> = self.identities().zip((0..).map(LinkId)).collect();
        let (map, new) = (Arc::make_mut(&mut self.map), &*new.map);
        map.by_address.clear();
        map.interface_ids.extend(&new.interface_ids);
        map.nodes.clone_from(&new.nodes);
        map.vertices.clear();
        map.leaving.clear();
        new.nodes.keys().for_each(|&router| _ = map.number(router));
        map.slots.iter_mut().for_each(|slot| slot.retired = true);
        for Slot { link, advertised, .. } in new.slots.iter().filter(|slot| !slot.retired) {
            match known.get(&link.identity()) {
                Some(&id) => {
                    let slot = &mut map.slots[id.0 as usize];
                    slot.advertised = advertised.clone();
                    if slot.link.ends != link.ends {
                        slot.advertised.unreserved.reverse();
                    }
                    slot.link = Link { ends: slot.link.ends, ..link.clone() };
                    slot.retired = false;
                    map.index(id);
                }
                None => map.add(link.clone(), advertised.clone()),
            }
        }
        self.up.resize(map.slots.len(), true);
    }

    /// The routers, by router ID.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.map.nodes.values()
    }

    /// The router that `text` names, by name or by router ID.
    pub fn find(&self, text: &str) -> Option<RouterId> {
        let by_id = text.parse().ok().filter(|id| self.map.nodes.contains_key(id));
        by_id.or_else(|| Some(self.nodes().find(|node| node.name == text)?.router_id))
    }

    /// A router's name, or its ID if it has none here.
    pub fn name(&self, router: RouterId) -> String {
        self.map.nodes.get(&router).map_or_else(|| router.to_string(), |node| node.name.clone())
    }

    /// The router that has this address, as its ID or on a link.
    pub fn owner(&self, address: Ipv4Addr) -> Option<RouterId> {
        let by_id = Some(RouterId(address)).filter(|id| self.map.vertices.contains_key(id));
        by_id.or_else(|| Some(self.from(self.hop_from(address)?).router))
    }

    /// The links.
    pub fn links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        let slots = (0..).map(LinkId).zip(&self.map.slots);
        slots.filter(|(_, slot)| !slot.retired).map(|(id, slot)| (id, &slot.link))
    }

    /// A link. Like every method that takes an ID or a hop, it panics on one from another topology.
    #[inline]
    pub fn link(&self, link: LinkId) -> &Link {
        &self.map.slots[link.0 as usize].link
    }

    /// Whether a link is believed to work.
    #[inline]
    pub fn is_up(&self, link: LinkId) -> bool {
        self.up[link.0 as usize] && !self.map.slots[link.0 as usize].retired
    }

    /// Whether the routing protocol has stopped advertising a link, so that no new route takes it.
    #[inline]
    pub fn is_withdrawn(&self, link: LinkId) -> bool {
        self.map.slots[link.0 as usize].advertised.is_withdrawn
    }

    /// Whether a new route may take a link.
    #[inline]
    pub(crate) fn is_open(&self, link: LinkId) -> bool {
        self.is_up(link) && !self.is_withdrawn(link)
    }

    /// What a hop's router says may still be reserved at a set-up priority, if it says.
    #[inline]
    pub fn unreserved(&self, hop: Hop, priority: u8) -> Option<Bandwidth> {
        let by_end = &self.map.slots[hop.link().0 as usize].advertised.unreserved;
        by_end[hop.0 as usize % 2]?.get(usize::from(priority)).copied()
    }

    /// Whether every link of a route is believed to work.
    #[inline]
    pub fn is_whole(&self, route: &[Hop]) -> bool {
        route.iter().all(|hop| self.is_up(hop.link()))
    }

    /// Records a link's failure or repair.
    pub fn set_up(&mut self, link: LinkId, up: bool) {
        self.up[link.0 as usize] = up;
    }

    /// Whether two links are one, or have a risk in common.
    pub fn share_risk(&self, a: LinkId, b: LinkId) -> bool {
        a == b || self.link(a).srlgs.iter().any(|risk| self.link(b).srlgs.contains(risk))
    }

    /// Where a hop starts.
    #[inline]
    pub fn from(&self, hop: Hop) -> End {
        self.link(hop.link()).ends[hop.0 as usize % 2]
    }

    /// Where a hop ends.
    #[inline]
    pub fn to(&self, hop: Hop) -> End {
        self.from(hop.reverse())
    }

    /// The hops that leave a router, whether up or not.
    #[inline]
    pub fn leaving(&self, router: RouterId) -> &[Hop] {
        self.vertex(router).map_or(&[], |vertex| self.leaving_vertex(vertex))
    }

    #[inline]
    pub(crate) fn vertex(&self, router: RouterId) -> Option<Vertex> {
        self.map.vertices.get(&router).copied()
    }

    #[inline]
    pub(crate) fn vertex_count(&self) -> usize {
        self.map.leaving.len()
    }

    #[inline]
    pub(crate) fn leaving_vertex(&self, vertex: Vertex) -> &[Hop] {
        &self.map.leaving[vertex as usize]
    }

    /// The vertex where a hop starts.
    #[inline]
    pub(crate) fn start(&self, hop: Hop) -> Vertex {
        self.map.slots[hop.link().0 as usize].vertices[hop.0 as usize % 2]
    }

    /// The hops between the same two routers as this one, itself included.
    pub fn parallel(&self, hop: Hop) -> impl Iterator<Item = Hop> {
        let all = self.leaving(self.from(hop).router).iter().copied();
        all.filter(move |&other| self.to(other).router == self.to(hop).router)
    }

    /// The hop that leaves from this link address.
    pub fn hop_from(&self, address: Ipv4Addr) -> Option<Hop> {
        self.map.by_address.get(&address).copied()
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
    #[inline]
    pub fn cost(&self, route: &[Hop]) -> u64 {
        route.iter().map(|hop| u64::from(self.link(hop.link()).metric)).sum()
    }

    /// The sum of a route's delays.
    pub fn delay(&self, route: &[Hop]) -> Duration {
        route.iter().map(|hop| self.link(hop.link()).delay).sum()
    }
}
