//! Whether a tunnel that is up still has the right route and segments.

use rand::RngExt;
use switchback_mpls::fib::TunnelId;
use switchback_recovery::selector::Side;
use switchback_rsvp_te::packet::Class;
use switchback_topology::Diversity;

use super::{Instance, Part, Plan, Timer, Tunnel};
use crate::config::{Protection, TunnelConfig};
use crate::{Router, objects, secondary};

impl Router {
    pub(super) fn on_network_change(&mut self, id: TunnelId, tunnel: &mut Tunnel) {
        let topology = &self.network.topology;
        if tunnel
            .candidate
            .as_ref()
            .is_some_and(|candidate| !topology.is_whole(&candidate.plan.route))
            && !self.has_inherited(tunnel)
        {
            self.drop_candidate(tunnel);
        }
        if self.must_move(tunnel) {
            tunnel.failures = 0;
            self.tunnels.enqueue(id);
        } else if let Some(current) = &mut tunnel.current {
            self.replan_segments(&tunnel.config, current);
            if self.tunnels.timers.get(Timer::Tunnel(id)).is_none() {
                self.schedule_reoptimization(id, tunnel);
            }
        }
    }

    pub(super) fn must_move(&self, tunnel: &Tunnel) -> bool {
        let Some(current) = &tunnel.current else { return true };
        tunnel.is_outdated
            || self.is_withdrawn(&current.plan.route)
            || match tunnel.config.protection {
                Protection::None => false,
                Protection::Reroute | Protection::Facility => {
                    !self.network.topology.is_whole(&current.plan.route)
                }
                Protection::Segment => {
                    self.pssrm.group_of(current.lsp).is_some_and(|(_, group)| group.has_given_up())
                }
                _ => self.part_must_move(tunnel, &current.plan.route),
            }
    }

    /// Whether a route that is not needed is worth moving to. A tunnel that is on a backup finds none
    /// shorter than its own, and so waits for the repair.
    pub(super) fn is_better(&self, tunnel: &Tunnel, plan: &Plan) -> bool {
        let Some(current) = &tunnel.current else { return true };
        let topology = &self.network.topology;
        let leaves_a_backup = |route| {
            topology
                .shortest_path(
                    self.id,
                    tunnel.config.to,
                    topology.apart_from(route, Diversity::FULL),
                )
                .is_some()
        };
        match tunnel.part {
            // Its own share of the reserve makes every other route look dear, or cheap by mistake.
            Part::Side(_, Side::Protection)
                if tunnel.config.protection == Protection::SharedMesh =>
            {
                false
            }
            Part::Side(_, Side::Working)
                if self.partner_route(tunnel).is_none()
                    && !leaves_a_backup(&current.plan.route)
                    && leaves_a_backup(&plan.route) =>
            {
                true
            }
            _ => topology.cost(&plan.route) < topology.cost(&current.plan.route),
        }
    }

    /// Asks for the segments that the network now allows, unless the LSP is relying on the old ones.
    fn replan_segments(&mut self, config: &TunnelConfig, current: &mut Instance) {
        let is_on_backup = self.speaker.lsp(current.lsp).is_some_and(|lsp| self.is_on_backup(lsp));
        let is_too_soon = self.tunnels.timers.get(Timer::Settled).is_some();
        if is_on_backup || is_too_soon || !self.network.topology.is_whole(&current.plan.route) {
            return;
        }
        let segments = self.segments(config, &current.plan.route);
        if segments != current.plan.segments {
            let object = objects::from_segments(objects::SEGMENTS_WANTED, &segments);
            self.put_private(current.lsp, objects::SEGMENTS_WANTED, Some(object));
            current.plan.segments = segments;
            let (classes, routes) =
                ([Class::SECONDARY_EXPLICIT_ROUTE], secondary::objects(self.topology(), config));
            if !routes.is_empty()
                && let Err(error) =
                    self.speaker.set_objects(self.now, current.lsp, &classes, routes)
            {
                tracing::warn!(%error, "an LSP's secondary routes could not be changed");
            }
        }
    }

    /// A tunnel that is on a shortest route needs no search until the network changes, so a router
    /// at rest does no work for it.
    pub(super) fn schedule_reoptimization(&mut self, id: TunnelId, tunnel: &Tunnel) {
        let TunnelConfig { to, reoptimize, .. } = *tunnel.config;
        let is_best = tunnel.part == Part::Whole
            && tunnel.current.as_ref().is_some_and(|it| self.is_shortest(to, &it.plan.route));
        if is_best || reoptimize.is_zero() {
            return self.tunnels.timers.cancel(Timer::Tunnel(id));
        }
        let wait = reoptimize.mul_f64(self.rng.random_range(0.75..1.0));
        self.tunnels.timers.set(Timer::Tunnel(id), self.now + wait);
    }
}
