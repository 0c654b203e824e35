//! The topology with dense indices, for a search that finds a million routes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use switchback_mpls::RouterId;
use switchback_topology::{Hop, Topology};

pub(super) struct Graph {
    /// An *arc* is an index into these.
    pub(super) hops: Vec<Hop>,
    /// A *vertex* is an index into these.
    routers: Vec<RouterId>,
    /// The arcs that leave each vertex, and where they lead.
    leaving: Vec<Vec<(usize, usize)>>,
}

impl Graph {
    pub(super) fn new(topology: &Topology) -> Self {
        let hops = topology.links().flat_map(|(id, _)| [id.forward(), id.forward().reverse()]);
        let routers: Vec<_> = topology.nodes().map(|node| node.router_id).collect();
        let mut graph =
            Self { hops: hops.collect(), leaving: vec![Vec::new(); routers.len()], routers };
        for (arc, &hop) in graph.hops.iter().enumerate() {
            let [from, to] =
                [topology.from(hop), topology.to(hop)].map(|end| graph.vertex(end.router));
            graph.leaving[from].push((arc, to));
        }
        graph
    }

    pub(super) fn vertex(&self, router: RouterId) -> usize {
        self.routers.partition_point(|&other| other < router)
    }

    /// The cheapest route, as arcs. An arc with no cost is unusable; no cost is negative.
    pub(super) fn cheapest(
        &self,
        [from, to]: [usize; 2],
        mut cost: impl FnMut(usize) -> Option<f64>,
    ) -> Option<Vec<usize>> {
        let mut best = vec![(f64::INFINITY, 0, from); self.routers.len()];
        best[from].0 = 0.0;
        // Floats that are not negative sort as their bits do.
        let mut frontier = BinaryHeap::from([Reverse((0, from))]);
        while let Some(Reverse((bits, vertex))) = frontier.pop() {
            let so_far = f64::from_bits(bits);
            if vertex == to {
                let back = std::iter::successors(Some(to), |&vertex| Some(best[vertex].2));
                let mut route: Vec<_> =
                    back.take_while(|&v| v != from).map(|v| best[v].1).collect();
                route.reverse();
                return Some(route);
            }
            if so_far > best[vertex].0 {
                continue;
            }
            for &(arc, next) in &self.leaving[vertex] {
                if best[next].0 > so_far
                    && let Some(total) = cost(arc).map(|cost| so_far + cost)
                    && total < best[next].0
                {
                    best[next] = (total, arc, vertex);
                    frontier.push(Reverse((total.to_bits(), next)));
                }
            }
        }
        None
    }
}
