//! Constrained shortest paths: Dijkstra's search over the links that are up and pass a test.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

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
    root: RouterId,
    /// For each vertex.
    ways: Vec<Way>,
}

/// The best way that is known to a router. The order is that of preference.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    cost: u64,
    length: u32,
    /// None for the root, and for a router that has not been reached.
    last: Option<Hop>,
}

impl Way {
    const NONE: Self = Self { cost: u64::MAX, length: u32::MAX, last: None };
}

impl Tree<'_> {
    /// The route to a router: empty for the root, `None` if there is none.
    pub fn route_to(&self, router: RouterId) -> Option<Vec<Hop>> {
        let mut route = self.reaches(router).then(|| Vec::from_iter(self.back_from(router)))?;
        route.reverse();
        Some(route)
    }

    /// Whether there is a route to a router.
    pub fn reaches(&self, router: RouterId) -> bool {
        router == self.root || self.back_from(router).next().is_some()
    }

    /// What the route to a router costs.
    pub fn cost(&self, router: RouterId) -> Option<u64> {
        let vertex = self.topology.vertex(router).filter(|_| self.reaches(router))?;
        Some(self.ways[vertex as usize].cost)
    }

    /// The first hop of the route to a router.
    pub fn first_hop(&self, router: RouterId) -> Option<Hop> {
        self.back_from(router).last()
    }

    fn back_from(&self, router: RouterId) -> impl Iterator<Item = Hop> {
        let into = |vertex| self.ways[vertex as usize].last;
        let last = self.topology.vertex(router).and_then(into);
        std::iter::successors(last, move |&hop| into(self.topology.start(hop)))
    }
}

impl Topology {
    /// The stop that `text` names: a router, by name or ID; or the end of one link, by its address,
    /// which must then be the link that leads there.
    pub fn find_stop(&self, text: &str) -> Option<Stop> {
        self.find(text).map(Stop::loose).or_else(|| {
            let back = self.hop_from(text.parse().ok()?)?;
            Some(Stop { router: self.from(back).router, is_strict: true, link: Some(back.link()) })
        })
    }

    /// The least-metric route over hops that are up and `usable`.
    ///
    /// Ties go to fewer hops and then to the link that this topology learnt of first.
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
        let mut ways = vec![Way::NONE; self.vertex_count()];
        let mut frontier = BinaryHeap::new();
        if let Some(root) = self.vertex(from) {
            ways[root as usize] = Way { cost: 0, length: 0, last: None };
            frontier.push(Reverse((0, 0, root)));
        }
        let goal = goal.and_then(|goal| self.vertex(goal));
        while let Some(Reverse((cost, length, vertex))) = frontier.pop() {
            let is_nearer = |way: &Way| (way.cost, way.length) < (cost, length);
            if goal == Some(vertex) {
                break;
            } else if is_nearer(&ways[vertex as usize]) {
                continue;
            }
            for &hop in self.leaving_vertex(vertex) {
                let next = self.start(hop.reverse());
                let known = &mut ways[next as usize];
                if !is_nearer(known)
                    && self.is_open(hop.link())
                    && let Some(step) = cost_of(hop)
                {
                    let new = Way {
                        cost: cost.saturating_add(step),
                        length: length + 1,
                        last: Some(hop),
                    };
                    if (new.cost, new.length) < (known.cost, known.length) {
                        frontier.push(Reverse((new.cost, new.length, next)));
                    }
                    *known = new.min(*known);
                }
            }
        }
        Tree { topology: self, root: from, ways }
    }
}
