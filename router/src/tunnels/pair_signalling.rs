//! The routes of a pair's LSPs, and the objects of RFC 4872 that tie them together.

use switchback_mpls::Bandwidth;
use switchback_mpls::fib::TunnelId;
use switchback_recovery::ledger::{Needs, Risk};
use switchback_recovery::selector::Side;
use switchback_rsvp_te::LspId;
use switchback_rsvp_te::packet::{self, Association, Class, Object, Private};
use switchback_topology::{Diversity, Hop};

use super::pair::Pair;
use super::{Part, Tunnel};
use crate::config::Protection;
use crate::sinks::Instruction;
use crate::{Router, objects, recorded};

const RECOVERY: u16 = 1;
const CLASSES: [Class; 3] = [Class::PROTECTION, Class::ASSOCIATION, Class::PRIMARY_PATH_ROUTE];

impl Router {
    /// The route for a part of a pair; `Ok(None)` leaves it to the ordinary search.
    pub(super) fn route_part(
        &self,
        tunnel: &Tunnel,
        is_usable: impl Fn(Hop) -> bool,
    ) -> Result<Option<Vec<Hop>>, String> {
        let (topology, config) = (self.topology(), &tunnel.config);
        let apart = |other: &[Hop]| {
            let is_apart = topology.apart_from(other, Diversity::FULL);
            topology.shortest_path(self.id, config.to, |hop| is_usable(hop) && is_apart(hop))
        };
        let none_apart =
            |side| format!("no route avoids the links, routers and shared risks of the {side} LSP");
        match (tunnel.part, self.partner_route(tunnel)) {
            (Part::Whole, _) => Ok(None),
            (Part::Extra(_), None) => Err("the protection LSP is down".into()),
            (Part::Extra(_), Some(protection)) => Ok(Some(protection.to_vec())),
            (Part::Side(_, Side::Working), _) if !config.via.is_empty() => Ok(None),
            (Part::Side(_, Side::Working), Some(protection)) if topology.is_whole(protection) => {
                apart(protection).map(Some).ok_or_else(|| none_apart("protection"))
            }
            (Part::Side(_, Side::Working), _) => Ok(topology
                .disjoint_pair(self.id, config.to, Diversity::FULL, &is_usable)
                .map(|[working, _]| working)),
            (Part::Side(_, Side::Protection), None) => Err("the working LSP is down".into()),
            (Part::Side(_, Side::Protection), Some(working)) if !config.backup_via.is_empty() => {
                let is_apart = topology.apart_from(working, Diversity::default());
                let route = self.route_through(&config.backup_via, config.to, |hop| {
                    is_usable(hop) && is_apart(hop)
                });
                route.map(Some).ok_or_else(|| {
                    format!(
                        "no route through {} avoids the working LSP",
                        config.backup_via.join(", ")
                    )
                })
            }
            (Part::Side(_, Side::Protection), Some(working)) => {
                let route = match config.protection {
                    Protection::SharedMesh => self.route_for_sharing(tunnel, working, &is_usable),
                    _ => apart(working),
                };
                route.map(Some).ok_or_else(|| none_apart("working"))
            }
        }
    }

    /// Whether a part of a pair must leave its route for the sake of the others. One side's failure is
    /// no reason: the selector deals with that, and RSVP says when it lasts.
    pub(super) fn part_must_move(&self, tunnel: &Tunnel, route: &[Hop]) -> bool {
        let (topology, partner) = (self.topology(), self.partner_route(tunnel));
        match tunnel.part {
            Part::Whole => false,
            Part::Extra(_) => partner.is_some_and(|protection| protection != route),
            Part::Side(_, Side::Working) => {
                !topology.is_whole(route) && partner.is_none_or(|other| !topology.is_whole(other))
            }
            Part::Side(_, Side::Protection) => {
                partner.is_some_and(|working| !self.are_apart(tunnel, working, route))
            }
        }
    }

    /// The route of the LSP that this part goes by: the other side, or for extra traffic the protection.
    /// A working LSP does not go by a protection LSP that it already overlaps, or neither could move.
    pub(super) fn partner_route(&self, tunnel: &Tunnel) -> Option<&[Hop]> {
        let (pair, side) = match tunnel.part {
            Part::Whole => return None,
            Part::Side(pair, side) => (pair, side.other()),
            Part::Extra(pair) => (pair, Side::Protection),
        };
        let other = &self.tunnels.side(self.tunnels.pair(pair)?, side)?.plan.route;
        let working =
            tunnel.current.as_ref().filter(|_| tunnel.part == Part::Side(pair, Side::Working));
        working.is_none_or(|own| self.are_apart(tunnel, &own.plan.route, other)).then_some(other)
    }

    fn are_apart(&self, tunnel: &Tunnel, working: &[Hop], protection: &[Hop]) -> bool {
        let is_by_hand = !tunnel.config.backup_via.is_empty();
        let diversity = if is_by_hand { Diversity::default() } else { Diversity::FULL };
        protection.iter().copied().all(self.topology().apart_from(working, diversity))
    }

    /// Has a pair's other parts look at their routes, because this one has a new route or none.
    pub(super) fn wake_partners(&mut self, id: TunnelId, part: Part) {
        let Some(pair) = part.pair().and_then(|pair| self.tunnels.pair(pair)) else { return };
        for other in pair.sides.into_iter().chain(pair.extra).filter(|&other| other != id) {
            self.tunnels.enqueue(other);
        }
    }

    /// The standard and the private objects for a side's Path.
    pub(super) fn side_objects(&self, part: Part) -> (Vec<Object>, Option<Private>) {
        match (part, part.pair().and_then(|pair| self.tunnels.pair(pair))) {
            (Part::Side(_, side), Some(pair)) => {
                (self.recovery_objects(pair, side), Some(instruction(pair)))
            }
            _ => (Vec::new(), None),
        }
    }

    /// Updates the Paths of a pair's LSPs. In shared mesh, that is what commits the bandwidth.
    pub(super) fn resignal_pair(&mut self, id: TunnelId) {
        let Some(sides) = self.tunnels.pair(id).map(|pair| pair.sides) else { return };
        for (side, part) in Side::BOTH.into_iter().zip(sides) {
            let (wanted, instruction) = self.side_objects(Part::Side(id, side));
            let instances = self.tunnels.get(part).into_iter().flat_map(Tunnel::instances);
            for lsp in instances.map(|instance| instance.lsp).collect::<Vec<_>>() {
                let Some(signalled) = self.speaker.lsp(lsp) else { continue };
                let is_same = CLASSES
                    .iter()
                    .filter_map(|&class| signalled.path_object(class))
                    .eq(wanted.iter().cloned());
                if !is_same
                    && self.speaker.set_objects(self.now, lsp, &CLASSES, wanted.clone()).is_err()
                {
                    self.set_denied(Part::Side(id, side), true);
                }
                self.put_private(lsp, objects::SINK, instruction.clone());
            }
        }
    }

    /// An LSP that is rerouted in full has no partner, and is associated with itself (RFC 4872 §11.2).
    pub(super) fn mark_reroutable(&mut self, id: LspId) {
        let Some(lsp) = self.speaker.lsp(id) else { return };
        let protection =
            packet::Protection { scheme: packet::Protection::REROUTING, ..Default::default() };
        let association =
            Association { kind: RECOVERY, id: lsp.sender().lsp_id, source: self.id.0 };
        let objects = vec![Object::Protection(protection), Object::Association(association)];
        if let Err(error) = self.speaker.set_objects(self.now, id, &CLASSES, objects) {
            tracing::warn!(%error, "an LSP could not be marked as reroutable");
        }
    }

    /// PROTECTION, ASSOCIATION and PRIMARY_PATH_ROUTE (RFC 4872 §5.1, §7.1, §8, §9), in that order.
    fn recovery_objects(&self, pair: &Pair, side: Side) -> Vec<Object> {
        use packet::Protection as P;
        let is_selected = pair.status.selected == Side::Protection;
        let (scheme, both, protecting) = match (pair.config.protection, is_selected) {
            (Protection::SharedMesh, true) if pair.is_committed => (P::PRE_PLANNED, 0, 0),
            (Protection::SharedMesh, _) => (P::PRE_PLANNED, 0, P::SECONDARY),
            (Protection::OneForOne, _) => {
                (P::ONE_FOR_N, P::NOTIFICATION, if is_selected { P::OPERATIONAL } else { 0 })
            }
            _ => (P::ONE_PLUS_ONE, P::NOTIFICATION, if is_selected { P::OPERATIONAL } else { 0 }),
        };
        let flags = both | if side == Side::Protection { P::PROTECTING | protecting } else { 0 };
        let other = self.tunnels.side(pair, side.other());
        let other_id = other
            .and_then(|other| self.speaker.lsp(other.lsp))
            .map_or(0, |lsp| lsp.sender().lsp_id);
        let primary = other.filter(|_| flags & P::SECONDARY != 0).map(|working| {
            let hops =
                working.plan.route.iter().map(|&hop| recorded::strict_hop(self.topology(), hop));
            Object::PrimaryPathRoute(hops.collect())
        });
        let association = Association { kind: RECOVERY, id: other_id, source: self.id.0 };
        [Object::Protection(P { flags, scheme, ..P::default() }), Object::Association(association)]
            .into_iter()
            .chain(primary)
            .collect()
    }

    /// A protection route on which a link costs a tenth if its reserve is already there.
    fn route_for_sharing(
        &self,
        tunnel: &Tunnel,
        working: &[Hop],
        is_usable: impl Fn(Hop) -> bool,
    ) -> Option<Vec<Hop>> {
        let (topology, bandwidth) =
            (self.topology(), tunnel.config.bandwidth.max(Bandwidth::from_bps(1)));
        let needs = Needs::uniform(Risk::along(topology, working), bandwidth);
        let is_apart = topology.apart_from(working, Diversity::FULL);
        topology.cheapest_path(self.id, tunnel.config.to, |hop| {
            let extra = self.extra_reserve(hop, &needs).min(bandwidth).bps() as f64
                / bandwidth.bps() as f64;
            (is_usable(hop) && is_apart(hop))
                .then(|| topology.cost(&[hop]) * (100.0 + 900.0 * extra) as u64)
        })
    }
}

fn instruction(pair: &Pair) -> Private {
    let (command, serial) = pair.command;
    let instruction = match pair.config.protection {
        Protection::OnePlusOne => {
            Instruction::Select { settings: pair.config.selector(), command, serial }
        }
        Protection::PacketOnePlusOne => {
            Instruction::Deduplicate { window: pair.config.sequence_window() }
        }
        _ => Instruction::Report,
    };
    Private::new(objects::SINK, instruction.encode())
}
