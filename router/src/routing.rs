//! Routes from the topology: to the other routers' IDs, and across other heads' loose hops.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use switchback_mpls::{Bandwidth, NextHop, RouterId};
use switchback_rsvp_te::LspId;
use switchback_rsvp_te::packet::{Node, Problem, RouteHop};
use switchback_topology::{Affinities, Hop, Srlg, Topology};

use crate::{Output, Router, recorded};

/// The shortest routes to the other routers.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    /// What the kernel has been asked for.
    installed: BTreeMap<RouterId, NextHop>,
    costs: BTreeMap<RouterId, u64>,
    pub(crate) are_stale: bool,
}

/// What an LSP asks of each link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub(crate) bandwidth: Bandwidth,
    pub(crate) setup_priority: u8,
    pub(crate) affinities: Affinities,
    /// Whether it may count on the protection capacity that is set aside.
    pub(crate) may_share: bool,
}

impl Router {
    pub(crate) fn update_routes(&mut self) {
        if !std::mem::take(&mut self.routes.are_stale) {
            return;
        }
        let topology = &self.network.topology;
        let is_usable = |hop| topology.from(hop).router != self.id || self.next_hop(hop).is_some();
        let tree = topology.shortest_paths(self.id, is_usable);
        let first_hop = |to| Some((to, self.next_hop(tree.first_hop(to)?)?));
        // Where the topology comes from OSPF, so do the routes.
        let nodes = topology.nodes().filter(|_| self.config.ospf().is_none());
        let new: BTreeMap<_, _> = nodes.filter_map(|node| first_hop(node.router_id)).collect();
        let cost = |to| Some((to, tree.cost(to)?));
        self.routes.costs = topology.nodes().filter_map(|node| cost(node.router_id)).collect();
        let old = std::mem::replace(&mut self.routes.installed, new);
        for &to in old.keys().filter(|to| !self.routes.installed.contains_key(to)) {
            self.outbox.push(Output::Route { to, via: None });
        }
        for (&to, &via) in
            self.routes.installed.iter().filter(|&(to, via)| old.get(to) != Some(via))
        {
            self.outbox.push(Output::Route { to, via: Some(via) });
        }
    }

    /// Whether no route to a tail costs less than this one, under any constraints.
    pub(crate) fn is_shortest(&self, tail: RouterId, route: &[Hop]) -> bool {
        self.routes.costs.get(&tail).is_none_or(|&least| self.topology().cost(route) <= least)
    }

    /// Whether a hop may carry an LSP, as far as this router can tell. The LSP's tunnel may already
    /// hold `held` there. What is reserved on others' links it learns from OSPF, or else by refusal.
    pub(crate) fn admits(&self, hop: Hop, demand: Demand, held: Bandwidth) -> bool {
        let link = self.network.topology.link(hop.link());
        let room = if self.network.topology.from(hop).router == self.id {
            let own = self.next_hop(hop).and_then(|next_hop| self.speaker.link(next_hop.interface));
            let Some(own) = own else { return false };
            let set_aside = self.shared.reserve(own.id);
            let free =
                own.bandwidth + held - self.speaker.reserved_at(own.id, demand.setup_priority);
            if demand.may_share { free } else { free - set_aside }
        } else {
            let unreserved = self.network.topology.unreserved(hop, demand.setup_priority);
            unreserved.map_or(link.bandwidth, |unreserved| unreserved + held)
        };
        demand.bandwidth <= room && demand.affinities.admit(link.affinity)
    }

    /// Finds the strict hops to a loose one (RFC 3209 §4.3.4.1), clear of the routers that the LSP has
    /// passed and of what its head excludes (RFC 4874 §3.2, §4.2).
    pub(crate) fn expand_loose_hop(&mut self, id: LspId, toward: Ipv4Addr) {
        let Some(lsp) = self.speaker.lsp(id) else { return };
        let topology = &self.network.topology;
        let passed: Vec<_> = lsp
            .recorded_upstream()
            .iter()
            .filter_map(|hop| recorded::router(topology, hop))
            .collect();
        let exclusions = lsp.exclusions();
        let demand = Demand {
            bandwidth: lsp.requested(),
            setup_priority: lsp.priorities().setup,
            affinities: lsp.affinities().unwrap_or_default(),
            may_share: false,
        };
        let search = |counts: fn(&RouteHop) -> bool| {
            topology.shortest_path(self.id, topology.owner(toward)?, |hop| {
                self.admits(hop, demand, Bandwidth::ZERO)
                    && !passed.contains(&topology.to(hop).router)
                    && !exclusions.iter().any(|it| counts(it) && excludes(topology, it, hop))
            })
        };
        let route = search(|_| true).or_else(|| search(|exclusion| !exclusion.loose));
        if route.is_none() && search(|_| false).is_some() {
            return self.speaker.refuse_route(self.now, id, Problem::BLOCKED_BY_EXCLUSION);
        }
        let hops = route.iter().flatten().map(|&hop| recorded::strict_hop(topology, hop));
        self.speaker.route(self.now, id, hops.collect());
    }
}

/// Whether a subobject of EXCLUDE_ROUTE rules a hop out (RFC 4874 §3.1).
fn excludes(topology: &Topology, exclusion: &RouteHop, hop: Hop) -> bool {
    const ROUTER: u8 = 1;
    const RISKS: u8 = 2;
    let link = topology.link(hop.link());
    match exclusion.node {
        Node::Srlg { id } => link.srlgs.contains(&Srlg(id)),
        Node::Ipv4 { address, prefix, flags } => {
            let is_named = |other| {
                ipnetwork::Ipv4Network::new(address, prefix)
                    .is_ok_and(|named| named.contains(other))
            };
            let has_named_end = |link: &switchback_topology::Link| {
                link.ends.iter().any(|end| is_named(end.address))
            };
            let router = topology.to(hop).router;
            match flags {
                ROUTER => {
                    is_named(router.0)
                        || topology
                            .leaving(router)
                            .iter()
                            .any(|&hop| is_named(topology.from(hop).address))
                }
                RISKS => topology
                    .links()
                    .any(|(id, other)| has_named_end(other) && topology.share_risk(id, hop.link())),
                _ => has_named_end(link),
            }
        }
        Node::Unnumbered { attribute: ROUTER, router, .. } => topology.to(hop).router.0 == router,
        Node::Unnumbered { attribute, .. } => {
            recorded::named_hop(topology, exclusion).is_some_and(|named| {
                named.link() == hop.link()
                    || attribute == RISKS && topology.share_risk(named.link(), hop.link())
            })
        }
        _ => false,
    }
}
