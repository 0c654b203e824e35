//! Choosing the next hop from an explicit route (RFC 3209 §4.3.4, RFC 3473 §5.1.1, RFC 3477 §4.2).

use std::net::Ipv4Addr;
use std::time::Instant;

use switchback_mpls::InterfaceId;

use super::Speaker;
use super::checks::covers;
use super::local::Local;
use crate::neighbor::Peer;
use crate::packet::{Class, ErrorSpec, LabelSet, Node, Object, Problem, RouteHop};
use crate::stored::{find, insert_before_sender};
use crate::{Lsp, LspId, Role};

#[derive(Clone, Copy, Debug)]
pub(super) enum Next {
    Tail,
    Neighbor {
        peer: Peer,
        /// The label that the route dictates for the direction from tail to head.
        reverse_label: Option<u32>,
    },
    /// The user must find the way to this address.
    Unknown(Ipv4Addr),
}

impl Speaker {
    /// Answers [`Event::RouteNeeded`](crate::Event::RouteNeeded) with strict hops, from a neighbour
    /// to the router asked for. With none, the LSP is refused.
    pub fn route(&mut self, now: Instant, id: LspId, hops: Vec<RouteHop>) {
        self.answer_route(now, id, Ok(hops));
    }

    /// Answers it with the reason why there is no way.
    pub fn refuse_route(&mut self, now: Instant, id: LspId, problem: Problem) {
        self.answer_route(now, id, Err(problem));
    }

    fn answer_route(&mut self, now: Instant, id: LspId, hops: Result<Vec<RouteHop>, Problem>) {
        self.command(now, id, |local, lsp| {
            if lsp.working.is_none()
                && lsp.role == Role::Transit
                && let Err(problem) = hops.and_then(|hops| local.expand(lsp, hops))
            {
                let flags = if lsp.traits.generalized { ErrorSpec::PATH_STATE_REMOVED } else { 0 };
                local.report_upstream(lsp, ErrorSpec { flags, ..local.error(problem) }, true);
                lsp.doomed = true;
            }
        });
    }
}

impl Lsp {
    /// What the way to its next hop must avoid: its EXCLUDE_ROUTE, and what its explicit route
    /// excludes for this step (RFC 4874 §5). A loose one is to be avoided only if possible.
    pub fn exclusions(&self) -> Vec<RouteHop> {
        let everywhere = find!(self.path.of(Class::EXCLUDE_ROUTE), ExcludeRoute);
        [everywhere.unwrap_or_default(), split_exclusions(&self.route()).0].concat()
    }
}

pub(super) fn set_route(path: &mut Vec<Object>, route: Vec<RouteHop>) {
    path.retain(|object| object.class() != Class::EXPLICIT_ROUTE);
    if !route.is_empty() {
        path.insert(0, Object::ExplicitRoute(route));
    }
}

/// The exclusions at the start of a route, which hold as far as its next hop, and the rest of it.
pub(super) fn split_exclusions(route: &[RouteHop]) -> (Vec<RouteHop>, &[RouteHop]) {
    let lists: Vec<_> = route.iter().map_while(RouteHop::exclusions).collect();
    (lists.concat(), &route[lists.len()..])
}

/// Takes the label subobjects at `at`: the one for each direction.
fn take_labels(
    route: &mut Vec<RouteHop>,
    at: usize,
    labels: &mut [Option<u32>; 2],
) -> Result<(), Problem> {
    while let Some(&RouteHop { node: Node::Label { flags, label, .. }, .. }) = route.get(at) {
        let direction = usize::from(flags & RouteHop::UPSTREAM_LABEL != 0);
        if labels[direction].replace(label).is_some() {
            return Err(Problem::BAD_EXPLICIT_ROUTE);
        }
        route.remove(at);
    }
    Ok(())
}

impl Local {
    fn expand(&mut self, lsp: &mut Lsp, mut hops: Vec<RouteHop>) -> Result<(), Problem> {
        let rest = split_exclusions(&lsp.route()).1.to_vec();
        let failure = match rest.first() {
            None => Problem::NO_ROUTE,
            Some(hop) if hop.loose => Problem::BAD_LOOSE_NODE,
            Some(_) if hops.len() == 1 => Problem::BAD_STRICT_NODE,
            Some(_) => return Err(Problem::BAD_STRICT_NODE),
        };
        if hops.is_empty() {
            return Err(failure);
        }
        hops.extend(rest);
        let mut path = lsp.path.all().collect();
        set_route(&mut path, hops);
        match self.follow_route(&mut path, lsp.session.destination, None)? {
            next @ Next::Neighbor { .. } => self.adopt_path(lsp, path, next),
            _ => Err(failure),
        }
    }

    fn is_part_of(&self, hop: &RouteHop) -> bool {
        match hop.node {
            Node::Unnumbered { router, .. } => router == self.router_id(),
            _ => self.addresses().any(|own| covers(hop, own)),
        }
    }

    /// The neighbour that a subobject names.
    fn adjacent(&self, hop: &RouteHop) -> Option<Peer> {
        self.links().find_map(|link| {
            let address = match hop.node {
                Node::Ipv4 { address, prefix: 32, .. } => link.reaches(address).then_some(address),
                Node::Ipv4 { .. } => link.known_neighbor().filter(|&address| covers(hop, address)),
                Node::Unnumbered { router, id, .. } => link
                    .unnumbered
                    .filter(|ends| (ends.remote_router.0, ends.remote_id) == (router, id))
                    .map(|_| router),
                _ => None,
            };
            Some(Peer::on(link.id, address?))
        })
    }

    /// Finds where a Path goes next, and leaves in it the route and the label set to send there.
    /// `arrival` is the link that it came over, if it has just come.
    pub(super) fn follow_route(
        &self,
        path: &mut Vec<Object>,
        destination: Ipv4Addr,
        arrival: Option<InterfaceId>,
    ) -> Result<Next, Problem> {
        let given = find!(&*path, ExplicitRoute);
        match given.filter(|_| arrival.is_some()).map(|route| route.first()) {
            Some(None) => return Err(Problem::BAD_EXPLICIT_ROUTE),
            Some(Some(RouteHop { node: Node::Label { .. }, .. })) => {
                return Err(Problem::BAD_STRICT_NODE);
            }
            Some(Some(first)) if !first.loose && !self.is_part_of(first) => {
                return Err(Problem::BAD_INITIAL_SUBOBJECT);
            }
            _ => {}
        }
        let mut route = given.cloned().unwrap_or_default();
        let mut labels = [None; 2];
        let mut way_out = None;
        while route.first().is_some_and(|hop| self.is_part_of(hop)) {
            if let Node::Unnumbered { id, .. } = route.remove(0).node {
                let mut ends = self.links().filter_map(|link| Some((link.id, link.unnumbered?)));
                let named = ends.find(|(_, ends)| ends.local_id == id);
                way_out = Some(named.ok_or(Problem::UNKNOWN_INTERFACE)?)
                    .filter(|&(link, _)| Some(link) != arrival);
            }
            take_labels(&mut route, 0, &mut labels)?;
        }
        if self.is_local(destination) {
            set_route(path, Vec::new());
            return Ok(Next::Tail);
        }
        if route.iter().filter_map(RouteHop::address).any(|address| self.is_local(address)) {
            return Err(Problem::ROUTING_LOOP);
        }
        if let Some((_, ends)) = way_out {
            let (router, id) = (ends.remote_router.0, ends.remote_id);
            let far_end = Node::Unnumbered { flags: 0, attribute: 0, router, id }.into();
            if route.first() != Some(&far_end) {
                route.insert(0, far_end);
            }
        }

        let (exclusions, rest) = split_exclusions(&route);
        let is_barred =
            |peer| self.link(peer).is_some_and(|link| self.is_excluded(link, &exclusions));
        let peer = rest.first().and_then(|hop| self.adjacent(hop));
        if peer.is_some_and(is_barred) && !rest[0].loose {
            return Err(Problem::BLOCKED_BY_EXCLUSION);
        }
        let Some(peer) = peer.filter(|&peer| !is_barred(peer)) else {
            let toward = match rest.first() {
                Some(hop) => hop.address().ok_or(Problem::BAD_EXPLICIT_ROUTE)?,
                None => destination,
            };
            set_route(path, route);
            return Ok(Next::Unknown(toward));
        };
        route.drain(..route.len() - rest.len());
        take_labels(&mut route, 1, &mut labels)?;
        let [label, reverse_label] = labels;
        let misplaced = route[0].loose && labels != [None; 2];
        if misplaced || reverse_label.is_some() && find!(&*path, UpstreamLabel).is_none() {
            return Err(Problem::BAD_EXPLICIT_ROUTE);
        }
        set_route(path, route);
        insert_before_sender(path, label.map(|label| Object::LabelSet(LabelSet::only([label]))));
        self.link(peer).map_or(Ok(()), |link| self.check_link(path, link))?;
        Ok(Next::Neighbor { peer, reverse_label })
    }
}
