//! What passes between the router and a [`Follower`](switchback_topology::ospf::Follower) of ospfd.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Instant;

use switchback_topology::ospf::Unreserved;
use switchback_topology::{Hop, Topology};

use crate::Router;

impl Router {
    /// Takes the network as OSPF has it. Links come one by one, so each new one may shorten a tunnel.
    pub fn follow_topology(&mut self, now: Instant, topology: &Topology) {
        let known = &self.network.topology;
        let has_new_link = topology.links().any(|(id, link)| {
            let old = known.hop_from(link.ends[0].address);
            !topology.is_withdrawn(id) && old.is_none_or(|old| known.is_withdrawn(old.link()))
        });
        self.tunnels.may_shorten |= has_new_link;
        self.set_topology(now, topology);
    }

    /// What may still be reserved on this router's RSVP links, by its address on each.
    pub fn unreserved(&self) -> BTreeMap<Ipv4Addr, Unreserved> {
        let links = self.speaker.links().filter_map(|link| {
            let hop = self.ports.get(&link.id)?.hop?;
            let left =
                |priority| link.bandwidth - self.speaker.reserved_at(link.id, priority as u8);
            Some((self.network.topology.from(hop).address, std::array::from_fn(left)))
        });
        links.collect()
    }

    /// An address of each link that is known to have failed.
    pub fn failed_links(&self) -> BTreeSet<Ipv4Addr> {
        let topology = &self.network.topology;
        let failed = topology.links().filter(|&(id, _)| !topology.is_up(id));
        failed.map(|(_, link)| link.ends[0].address).collect()
    }

    /// Whether a route crosses a link that OSPF has given up.
    pub(crate) fn is_withdrawn(&self, route: &[Hop]) -> bool {
        route.iter().any(|hop| self.network.topology.is_withdrawn(hop.link()))
    }
}
