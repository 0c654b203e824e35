//! Choosing a tunnel's route and segments.

use std::collections::BTreeMap;

use switchback_mpls::{Bandwidth, RouterId};
use switchback_recovery::segment::{self, Segment};
use switchback_topology::{Affinities, Hop};

use super::Tunnel;
use crate::Router;
use crate::config::{Protection, TunnelConfig};
use crate::routing::Demand;

/// Where an LSP is to go, and how it is to be protected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub(crate) route: Vec<Hop>,
    pub(crate) segments: Vec<Segment>,
}

/// The segments of the routes planned since the network last changed.
pub(super) type PlanCache = BTreeMap<(Vec<Hop>, Affinities), Vec<Segment>>;

impl Router {
    /// The best plan for a tunnel, or why there is none.
    pub(super) fn plan(&mut self, tunnel: &Tunnel) -> Result<Plan, String> {
        let config = &tunnel.config;
        if config.signalling.has_route() {
            return Ok(Plan { route: Vec::new(), segments: Vec::new() });
        }
        let demand = Demand {
            bandwidth: config.bandwidth,
            setup_priority: config.setup_priority,
            affinities: config.affinities(),
            may_share: config.protection == Protection::SharedMesh && tunnel.is_protection(),
        };
        let held = |hop| {
            let current =
                tunnel.current.as_ref().filter(|current| current.plan.route.contains(&hop));
            current
                .and_then(|current| self.speaker.lsp(current.lsp))
                .map_or(Bandwidth::ZERO, |lsp| lsp.reserved())
        };
        let is_usable =
            |hop| self.admits(hop, demand, held(hop)) && !tunnel.refused_at.contains(&hop);
        let of_part = self.route_part(tunnel, is_usable)?;
        let Some(route) = of_part.or_else(|| self.route_through(&config.via, config.to, is_usable))
        else {
            return Err(self.why_no_route(config, demand));
        };
        Ok(Plan { segments: self.segments(config, &route), route })
    }

    /// The segments to protect on a route, as the network now stands.
    pub(super) fn segments(&mut self, config: &TunnelConfig, route: &[Hop]) -> Vec<Segment> {
        let topology = &self.network.topology;
        if config.protection != Protection::Segment {
            return Vec::new();
        }
        if !config.segments.is_empty() {
            let by_hand = config.segments.iter();
            return by_hand
                .filter_map(|s| {
                    Some(Segment {
                        branch: topology.find(&s.branch)?,
                        merge: topology.find(&s.merge)?,
                    })
                })
                .collect();
        }
        let plan = || {
            segment::plan(topology, route, self.config.recovery.granularity, config.affinities())
        };
        self.tunnels.plans.entry((route.to_vec(), config.affinities())).or_insert_with(plan).clone()
    }

    /// The shortest route to each of `via` in turn and then to `tail`, passing no router twice. A stop that is a
    /// neighbour of the last is reached directly, so that a full list is a route given strictly.
    pub(super) fn route_through(
        &self,
        via: &[String],
        tail: RouterId,
        is_usable: impl Fn(Hop) -> bool,
    ) -> Option<Vec<Hop>> {
        let topology = &self.network.topology;
        let stops: Vec<_> = via
            .iter()
            .map(|stop| topology.find(stop))
            .chain([Some(tail)])
            .collect::<Option<_>>()?;
        let (mut route, mut here) = (Vec::new(), self.id);
        for (index, &stop) in stops.iter().enumerate() {
            let is_free = |router| {
                topology.routers(&route).all(|passed| passed != router)
                    && (router == stop || !stops[index..].contains(&router))
            };
            let is_open = |hop| is_usable(hop) && is_free(topology.to(hop).router);
            let is_direct =
                |hop| !via.is_empty() && topology.to(hop).router == stop && is_open(hop);
            let leg = topology
                .shortest_path(here, stop, is_direct)
                .or_else(|| topology.shortest_path(here, stop, is_open))?;
            route.extend(leg);
            here = stop;
        }
        Some(route)
    }

    /// Names the first constraint that leaves no route.
    fn why_no_route(&self, config: &TunnelConfig, demand: Demand) -> String {
        let tail = self.network.topology.name(config.to);
        let fails = |via, demand| {
            self.route_through(via, config.to, |hop| self.admits(hop, demand, Bandwidth::ZERO))
                .is_none()
        };
        let unsized_demand = Demand { bandwidth: Bandwidth::ZERO, ..demand };
        let bare = Demand { affinities: Affinities::default(), ..unsized_demand };
        if fails(&[], bare) {
            format!("no route to {tail} over RSVP links that are up")
        } else if fails(&config.via, bare) {
            format!("no route to {tail} through {}", config.via.join(", "))
        } else if fails(&config.via, unsized_demand) {
            format!("no route to {tail} meets its affinities")
        } else {
            format!("no route to {tail} has {} free", config.bandwidth)
        }
    }
}
