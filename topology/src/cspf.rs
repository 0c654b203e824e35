//! Constrained shortest paths: Dijkstra's search over the links that are up and pass a test.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rustc_hash::FxHashMap;
use switchback_mpls::RouterId;

use crate::{Hop, LinkId, Topology};

/// A router that a route must pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stop {
    /// The router.
    pub router: RouterId,
    /// Whether it must be a neighbour of the stop before.
    pub is_strict: bool,
    /// The link by which it must be reached, if it is strict and that matters.
    pub link: Option<LinkId>,
}

impl Stop {
    /// A stop that any way may lead to.
    pub fn loose(router: RouterId) -> Self {
        Self { router, is_strict: false, link: None }
    }
}

/// The shortest routes from one router.
#[derive(Debug)]
pub struct Tree<'a> {
    topology: &'a Topology,
    /// The hop by which each router is reached; none for the root.
    reached: FxHashMap<RouterId, Option<Hop>>,
}

impl Tree<'_> {
    /// The route to a router: empty for the root, `None` if there is none.
    pub fn route_to(&self, mut router: RouterId) -> Option<Vec<Hop>> {
        let mut route = Vec::new();
        while let Some(hop) = *self.reached.get(&router)? {
            route.push(hop);
            router = self.topology.from(hop).router;
        }
        route.reverse();
        Some(route)
    }
}

impl Topology {
    /// The least-metric route over hops that are up and `usable`.
    ///
    /// Ties go to fewer hops and then to the order of the links, so every router finds the same one.
    pub fn shortest_path(
        &self,
        from: RouterId,
        to: RouterId,
        usable: impl Fn(Hop) -> bool,
    ) -> Option<Vec<Hop>> {
        self.cheapest_path(from, to, |hop| usable(hop).then(|| self.cost(&[hop])))
    }

    /// The shortest route to each stop in turn, passing no router twice. A stop that is a neighbour
    /// of the last is reached directly, so that a full list is a route given strictly.
    pub fn path_through(
        &self,
        from: RouterId,
        stops: &[Stop],
        usable: impl Fn(Hop) -> bool,
    ) -> Option<Vec<Hop>> {
        let (mut route, mut here) = (Vec::new(), from);
        for (index, stop) in stops.iter().enumerate() {
            let is_free = |router| {
                self.routers(&route).all(|passed| passed != router)
                    && (router == stop.router
                        || stops[index..].iter().all(|it| it.router != router))
            };
            let is_open = |hop| usable(hop) && is_free(self.to(hop).router);
            let is_direct = |hop: Hop| {
                self.to(hop).router == stop.router
                    && stop.link.is_none_or(|it| it == hop.link())
                    && is_open(hop)
            };
            let leg = match self.shortest_path(here, stop.router, is_direct) {
                None if !stop.is_strict => self.shortest_path(here, stop.router, is_open),
                direct => direct,
            };
            route.extend(leg?);
            here = stop.router;
        }
        Some(route)
    }

    /// [`shortest_path`](Self::shortest_path) by other costs than the metrics. A hop that has no cost is unusable.
    pub fn cheapest_path(
        &self,
        from: RouterId,
        to: RouterId,
        cost: impl Fn(Hop) -> Option<u64>,
    ) -> Option<Vec<Hop>> {
        self.search(from, Some(to), cost).route_to(to)
    }

    /// [`shortest_path`](Self::shortest_path) to every router at once.
    pub fn shortest_paths(&self, from: RouterId, usable: impl Fn(Hop) -> bool) -> Tree<'_> {
        self.search(from, None, |hop| usable(hop).then(|| self.cost(&[hop])))
    }

    fn search(
        &self,
        from: RouterId,
        goal: Option<RouterId>,
        cost_of: impl Fn(Hop) -> Option<u64>,
    ) -> Tree<'_> {
        let mut reached = FxHashMap::default();
        let mut frontier = BinaryHeap::from([Reverse((0u64, 0u32, None, from))]);
        while let Some(Reverse((cost, length, via, router))) = frontier.pop() {
            if reached.contains_key(&router) {
                continue;
            }
            reached.insert(router, via);
            if goal == Some(router) {
                break;
            }
            for &hop in self.leaving(router) {
                let next = self.to(hop).router;
                if !reached.contains_key(&next)
                    && self.is_open(hop.link())
                    && let Some(step) = cost_of(hop)
                {
                    frontier.push(Reverse((
                        cost.saturating_add(step),
                        length + 1,
                        Some(hop),
                        next,
                    )));
                }
            }
        }
        Tree { topology: self, reached }
    }
}
