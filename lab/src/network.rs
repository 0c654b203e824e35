//! A network's description and its addresses.
//!
//! | what | addresses |
//! |---|---|
//! | router *n*'s ID, on `lo` | 10.255.0.*n* |
//! | host *n*'s subnet | 10.1.*n*.0/24: the router is .1, the host .2 |
//! | link *n* between routers | 10.2.*n*.0/24: its first end is .1, its second .2 |
//!
//! Each counts from 1 in order of mention, and carries into the octet before it; hosts after the
//! 256th count from 10.128.0.0. A node's interfaces are `eth1`, `eth2` and so on.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use ipnetwork::Ipv4Network;
use toml::Table;

use crate::site::{Cable, Plug};

const ROUTER_IDS: Ipv4Addr = Ipv4Addr::new(10, 255, 0, 0);
const HOST_SUBNETS: Ipv4Addr = Ipv4Addr::new(10, 1, 0, 0);
/// For the hosts whose subnets would otherwise be those of links.
const MORE_HOST_SUBNETS: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);
const LINK_SUBNETS: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 0);
const PREFIX_LENGTH: u8 = 24;
/// Between routers, as containerlab has it, which leaves room for labels.
pub(crate) const CORE_MTU: u32 = 9500;
const HOST_MTU: u32 = 1500;

/// Routers, hosts and the links between them.
#[derive(Clone, Debug, Default)]
pub struct Network {
    pub(crate) routers: Vec<Router>,
    pub(crate) links: Vec<Link>,
    pub(crate) interface_settings: Table,
}

#[derive(Clone, Debug)]
pub(crate) struct Router {
    pub(crate) name: String,
    pub(crate) id: Ipv4Addr,
    pub(crate) settings: Table,
}

/// A link between two routers, or from a router to a host.
#[derive(Clone, Debug)]
pub struct Link {
    pub(crate) ends: [Port; 2],
    pub(crate) to_host: bool,
    pub(crate) plugged: bool,
    pub(crate) attributes: Table,
}

/// One end of a link.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Port {
    /// The router or host.
    pub node: String,
    /// The interface's name there.
    pub interface: String,
    /// The interface's address.
    pub address: Ipv4Addr,
}

impl Network {
    /// An empty network.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a router, unless it is there. Links and hosts add theirs, so this only fixes the order.
    pub fn router(&mut self, name: &str) -> &mut Self {
        if self.find_router(name).is_err() {
            let id = offset(ROUTER_IDS, self.routers.len() + 1);
            self.routers.push(Router { name: name.to_owned(), id, settings: Table::new() });
        }
        self
    }

    /// Joins two routers, with metric 10 and 10 Gbit/s.
    pub fn link(&mut self, a: &str, b: &str) -> &mut Link {
        self.router(a).router(b).join(a, b, false).metric(10).bandwidth("10G")
    }

    /// Joins each of these routers to the next.
    pub fn path(&mut self, routers: &[&str]) -> &mut Self {
        for pair in routers.windows(2) {
            self.link(pair[0], pair[1]);
        }
        self
    }

    /// Adds a host whose default route is `router`.
    pub fn host(&mut self, name: &str, router: &str) -> &mut Self {
        self.router(router).join(router, name, true);
        self
    }

    fn join(&mut self, a: &str, b: &str, to_host: bool) -> &mut Link {
        let number = self.links.iter().filter(|link| link.to_host == to_host).count() + 1;
        let block = match (to_host, number) {
            (false, _) => LINK_SUBNETS,
            (true, ..=256) => HOST_SUBNETS,
            (true, _) => MORE_HOST_SUBNETS,
        };
        let subnet = offset(block, number << 8);
        let ends = [(a, 1), (b, 2)].map(|(node, host)| Port {
            node: node.to_owned(),
            interface: format!("eth{}", self.ports(node).count() + 1),
            address: offset(subnet, host),
        });
        self.links.push_mut(Link { ends, to_host, plugged: true, attributes: Table::new() })
    }

    /// The routers' names.
    pub fn routers(&self) -> impl Iterator<Item = &str> {
        self.routers.iter().map(|router| router.name.as_str())
    }

    /// A router's ID, or a host's address.
    pub fn address(&self, node: &str) -> Result<Ipv4Addr> {
        let of_host = || self.ports(node).next().map(|(_, port)| port.address);
        let of_router = self.find_router(node).ok().map(|router| router.id);
        of_router.or_else(of_host).with_context(|| format!("there is no node {node:?}"))
    }

    /// `node`'s end of its link to `neighbor`.
    pub fn port(&self, node: &str, neighbor: &str) -> Result<&Port> {
        let (link, end) = self.find_link(node, neighbor)?;
        Ok(&self.links[link].ends[end])
    }

    /// The subnets of the hosts behind a router.
    pub fn host_subnets(&self, router: &str) -> Vec<Ipv4Network> {
        let to_hosts = self.ports(router).filter(|(link, _)| link.to_host);
        let base = |port: &Port| Ipv4Addr::from_bits(port.address.to_bits() & !0xff);
        to_hosts.filter_map(|(_, port)| Ipv4Network::new(base(port), PREFIX_LENGTH).ok()).collect()
    }

    pub(crate) fn hosts(&self) -> impl Iterator<Item = &str> {
        self.links.iter().filter(|link| link.to_host).map(|link| link.ends[1].node.as_str())
    }

    pub(crate) fn ports(&self, node: &str) -> impl Iterator<Item = (&Link, &Port)> {
        let all = self.links.iter().flat_map(|link| link.ends.iter().map(move |end| (link, end)));
        all.filter(move |(_, port)| port.node == node)
    }

    pub(crate) fn cables(&self) -> Vec<Cable> {
        let plug = |Port { node, interface, .. }| Plug { node, interface };
        let cable = |link: &Link| Cable {
            ends: link.ends.clone().map(plug),
            mtu: if link.to_host { HOST_MTU } else { CORE_MTU },
        };
        self.links.iter().map(cable).collect()
    }

    pub(crate) fn sysctls(&self, node: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
        let forwarding = if self.find_router(node).is_ok() { "1" } else { "0" };
        [
            ("net.ipv4.ip_forward", forwarding),
            ("net.ipv6.conf.all.forwarding", forwarding),
            // A tunnel's packets come out where no route back to their source points.
            ("net.ipv4.conf.all.rp_filter", "0"),
            ("net.ipv4.conf.default.rp_filter", "0"),
            ("net.ipv6.conf.default.accept_dad", "0"),
        ]
        .into_iter()
    }

    /// The arguments of the `ip` commands that set up a node, its links aside.
    pub(crate) fn node_commands(&self, node: &str) -> impl Iterator<Item = String> {
        let id =
            self.find_router(node).map(|router| format!("address add {}/32 dev lo", router.id));
        ["link set dev lo up".to_owned()].into_iter().chain(id)
    }

    pub(crate) fn find_router(&self, name: &str) -> Result<&Router> {
        let found = self.routers.iter().find(|router| router.name == name);
        found.with_context(|| format!("there is no router {name:?}"))
    }

    /// The index of the first link between two nodes, and which of its ends is `node`'s.
    pub(crate) fn find_link(&self, node: &str, neighbor: &str) -> Result<(usize, usize)> {
        let mut ends = (0..self.links.len()).flat_map(|link| [(link, 0), (link, 1)]);
        ends.find(|&(link, end)| {
            let ends = &self.links[link].ends;
            ends[end].node == node && ends[1 - end].node == neighbor
        })
        .with_context(|| format!("there is no link between {node:?} and {neighbor:?}"))
    }
}

impl Link {
    /// The arguments of the `ip` commands that set up one of its ends.
    pub(crate) fn commands(&self, port: &Port) -> Vec<String> {
        let Port { interface, address, .. } = port;
        let mut lines = vec![
            format!("address add {address}/{PREFIX_LENGTH} dev {interface}"),
            format!("link set dev {interface} up"),
        ];
        if self.to_host && *port == self.ends[1] {
            lines.push(format!("route replace default via {}", self.ends[0].address));
        }
        lines
    }

    /// Sets the TE metric.
    pub fn metric(&mut self, metric: u32) -> &mut Self {
        self.attributes.insert("metric".into(), metric.into());
        self
    }

    /// Sets the bandwidth that may be reserved, such as `"100M"`. Traffic is not shaped to it.
    pub fn bandwidth(&mut self, bandwidth: &str) -> &mut Self {
        self.attributes.insert("bandwidth".into(), bandwidth.into());
        self
    }

    /// Sets the shared-risk groups.
    pub fn srlg(&mut self, groups: &[u32]) -> &mut Self {
        self.attributes.insert("srlg".into(), groups.to_vec().into());
        self
    }

    /// Leaves the link's interfaces out until [`Lab::plug`](crate::Lab::plug).
    pub fn unplugged(&mut self) -> &mut Self {
        self.plugged = false;
        self
    }
}

fn offset(base: Ipv4Addr, by: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(base.to_bits() + by as u32)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_address_is_given_twice_among_hundreds_of_hosts() {
        let mut network = Network::ring();
        (1..=300).for_each(|number| _ = network.host(&format!("h{number}"), "r1"));
        let addresses = network.links.iter().flat_map(|link| &link.ends).map(|port| port.address);
        assert_eq!(BTreeSet::from_iter(addresses).len(), 2 * network.links.len());
    }
}
