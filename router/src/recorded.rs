//! What signalling says of an LSP in the topology's terms, and the reverse.

use std::net::IpAddr;

use switchback_mpls::{Label, RouterId};
use switchback_rsvp_te::packet::{ErrorSpec, Node, RouteHop};
use switchback_rsvp_te::{Lsp, RecordedHop};
use switchback_topology::{Hop, Topology};

/// As much of an LSP's route as can be placed on the topology.
#[derive(Debug)]
pub(crate) struct RecordedRoute {
    /// The hops that lead to this router.
    pub(crate) upstream: Vec<Hop>,
    /// The hops from it on, each with the label that is expected at its end.
    pub(crate) downstream: Vec<(Hop, Option<Label>)>,
}

impl RecordedRoute {
    pub(crate) fn of(lsp: &Lsp, topology: &Topology, me: RouterId) -> Self {
        let mut upstream: Vec<_> =
            follow(topology, me, &lsp.recorded_upstream()).map(|(hop, _)| hop.reverse()).collect();
        upstream.reverse();
        // The first hop is known even if the neighbour records nothing.
        let first = lsp.last_downstream().and_then(|onward| {
            let IpAddr::V4(address) = onward.next_hop.address else { return None };
            let unnumbered = || named_hop(topology, lsp.route().first()?);
            let hop = topology.hop_from(address).map(Hop::reverse).or_else(unnumbered)?;
            Some((hop, Some(onward.label)))
        });
        let recorded = lsp.recorded_downstream();
        let rest = first
            .into_iter()
            .flat_map(|(hop, _)| follow(topology, topology.to(hop).router, &recorded));
        Self { upstream, downstream: first.into_iter().chain(rest).collect() }
    }

    /// The label that a router downstream expects.
    pub(crate) fn label_at(&self, topology: &Topology, router: RouterId) -> Option<Label> {
        self.downstream.iter().find(|&&(hop, _)| topology.to(hop).router == router)?.1
    }

    pub(crate) fn hops_downstream(&self) -> impl Iterator<Item = Hop> {
        self.downstream.iter().map(|&(hop, _)| hop)
    }
}

/// The hops from `start` through the recorded routers, for as long as each is a neighbour of the last.
fn follow<'a>(
    topology: &'a Topology,
    start: RouterId,
    recorded: &'a [RecordedHop],
) -> impl Iterator<Item = (Hop, Option<Label>)> {
    let mut here = start;
    let step = move |entry: &RecordedHop| {
        let next = router(topology, entry)?;
        if next == here {
            return Some(None);
        }
        // Some routers record only their ID, or their far address; then any link between the two must do.
        let links = topology.leaving(here).iter().filter(|&&hop| topology.to(hop).router == next);
        let is_named = |hop: Hop| {
            (Some(topology.neighbor_address(hop)), topology.interface_id(hop.reverse()))
                == (entry.address, entry.interface_id)
        };
        let &hop = links.min_by_key(|&&hop| !is_named(hop))?;
        here = next;
        Some(Some((hop, entry.label)))
    };
    recorded.iter().map_while(step).flatten()
}

/// The router that made an entry of a recorded route.
pub(crate) fn router(topology: &Topology, entry: &RecordedHop) -> Option<RouterId> {
    entry.node.or_else(|| topology.owner(entry.address?))
}

/// The hop of a route that leaves the router that reported an error; the last, if the tail did.
pub(crate) fn blame(topology: &Topology, route: &[Hop], error: ErrorSpec) -> Option<Hop> {
    let router = topology.owner(error.node)?;
    route.iter().find(|&&hop| topology.from(hop).router == router).or(route.last()).copied()
}

/// A hop as an explicit route names it: by its far end.
pub(crate) fn strict_hop(topology: &Topology, hop: Hop) -> RouteHop {
    let address = topology.neighbor_address(hop);
    match topology.interface_id(hop.reverse()) {
        Some(id) => Node::Unnumbered { flags: 0, attribute: 0, router: address, id }.into(),
        None => RouteHop::strict(address),
    }
}

/// The hop that ends where a subobject says, if that names a link.
pub(crate) fn named_hop(topology: &Topology, subobject: &RouteHop) -> Option<Hop> {
    let leaving = match subobject.node {
        Node::Unnumbered { router, id, .. } => topology.unnumbered_hop(RouterId(router), id),
        _ => topology.hop_from(subobject.address()?),
    };
    leaving.map(Hop::reverse)
}
