//! Choosing a tunnel's route and segments.

use std::collections::BTreeMap;

use switchback_mpls::{Bandwidth, RouterId};
use switchback_recovery::segment::{self, Segment};
use switchback_topology::{Affinities, Hop, Stop};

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
            let is_known = |name: &String| topology.find(name).is_some();
            let by_hand = config.segments.iter().filter(|segment| segment.via.iter().all(is_known));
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

    /// The shortest route to each of `via` in turn and then to `tail`.
    pub(super) fn route_through(
        &self,
        via: &[String],
        tail: RouterId,
        is_usable: impl Fn(Hop) -> bool,
    ) -> Option<Vec<Hop>> {
        let topology = &self.network.topology;
        if via.is_empty() {
            return topology.shortest_path(self.id, tail, is_usable);
        }
        let stops =
            via.iter().map(|stop| topology.find_stop(stop)).chain([Some(Stop::loose(tail))]);
        let stops: Vec<_> = stops.collect::<Option<_>>()?;
        topology.path_through(self.id, &stops, is_usable)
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
