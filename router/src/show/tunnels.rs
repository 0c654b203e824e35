//! `show tunnels`.

use std::ops::Bound;

use ipnetwork::IpNetwork;
use serde::Serialize;
use switchback_mpls::fib::TunnelId;
use switchback_mpls::{Bandwidth, RouterId};
use switchback_recovery::segment::{self, Segment};
use switchback_recovery::selector::Side;
use switchback_rsvp_te::Lsp;
use switchback_rsvp_te::packet::RouteHop;

use super::{Active, State};
use crate::config::{AdminState, Protection};
use crate::tunnels::{Pair, Plan, Tunnel};
use crate::{Router, objects, recorded};

/// A tunnel that starts here.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TunnelRow {
    /// Its name.
    pub name: String,
    /// Its tail.
    pub to: RouterId,
    /// Whether it carries traffic.
    pub state: State,
    /// What it has reserved.
    pub bandwidth: Bandwidth,
    /// Its scheme.
    pub protection: Protection,
    /// Whether a backup is ready for every link of its route.
    pub protected: bool,
    /// Which way its traffic goes.
    pub active: Active,
    /// The routers of its working route.
    pub route: Vec<String>,
    /// The routers of its protection LSP, in a scheme that has one.
    pub backup_route: Vec<String>,
    /// The stretches of that route for which a backup is ready, as in `r2-r5`.
    pub segments: Vec<String>,
    /// The traffic that enters it.
    pub prefixes: Vec<IpNetwork>,
    /// Why it is down, unprotected or not as configured.
    pub reason: Option<String>,
}

impl Router {
    /// The tunnels in the order of their names: all of them, or those after a name.
    pub fn tunnel_rows(&self, after: Option<&str>) -> impl Iterator<Item = TunnelRow> + use<'_> {
        self.tunnels
            .from(after.map_or(Bound::Unbounded, Bound::Excluded))
            .filter_map(|id| self.describe(id))
    }

    /// The tunnel with this name.
    pub fn tunnel_row(&self, name: &str) -> Option<TunnelRow> {
        self.describe(self.tunnel_id(name)?)
    }

    /// Whether this router, or one downstream, has an LSP on a backup.
    pub(crate) fn is_on_backup(&self, lsp: &Lsp) -> bool {
        self.pssrm.group_of(lsp.id()).is_some_and(|(_, group)| group.active_backup().is_some())
            || lsp
                .recorded_downstream()
                .iter()
                .any(|hop| hop.flags & RouteHop::PROTECTION_IN_USE != 0)
    }

    /// The segments of an LSP, from here on, whose backups are up.
    pub(super) fn ready_segments(&self, lsp: &Lsp) -> Vec<Segment> {
        let backups =
            self.pssrm.group_of(lsp.id()).into_iter().flat_map(|(_, group)| group.backups());
        let own = backups.filter(|&id| self.is_ready(id)).filter_map(|id| self.pssrm.backup(id));
        let own = own.map(|backup| Segment { branch: self.id, merge: backup.merge() });
        // A segment's backup sets RFC 4090's flags once it is up, even if its guarantee is refused.
        let told = match objects::segments(objects::SEGMENTS_WANTED, &lsp.path_private()) {
            Some(_) => objects::segments(objects::SEGMENTS_READY, &lsp.resv_private()),
            None => Some(self.bypassed_segments(lsp)),
        };
        own.chain(told.unwrap_or_default()).collect()
    }

    pub(super) fn segment_name(&self, segment: Segment) -> String {
        format!("{}-{}", self.topology().name(segment.branch), self.topology().name(segment.merge))
    }

    /// The segments that RFC 4090's flags in the recorded route tell of.
    fn bypassed_segments(&self, lsp: &Lsp) -> Vec<Segment> {
        let hops = lsp.recorded_downstream();
        let router = |index: usize| recorded::router(self.topology(), hops.get(index)?);
        let bypassed = hops
            .iter()
            .enumerate()
            .filter(|(_, hop)| hop.flags & RouteHop::PROTECTION_AVAILABLE != 0);
        bypassed
            .filter_map(|(index, hop)| {
                let links = if hop.flags & RouteHop::NODE_PROTECTION != 0 { 2 } else { 1 };
                Some(Segment { branch: router(index)?, merge: router(index + links)? })
            })
            .collect()
    }

    /// A single failure that a guaranteed tunnel is not certain to survive.
    fn gap_in_guarantee(
        &self,
        plan: &Plan,
        routers: &[RouterId],
        ready: &[Segment],
    ) -> Option<String> {
        let topology = self.topology();
        let place = |router| routers.iter().position(|&other| other == router).unwrap_or_default();
        // Each segment provides only for the failures that it is first to meet, so all are needed.
        if let Some(&segment) = plan.segments.iter().find(|segment| !ready.contains(segment)) {
            let mut around =
                plan.route.iter().take(place(segment.merge)).skip(place(segment.branch));
            let has_risks = around.any(|hop| !topology.link(hop.link()).srlgs.is_empty());
            let clear = if has_risks { ", clear of its shared risks" } else { "" };
            return Some(format!(
                "no bandwidth is set aside for {}{clear}",
                self.segment_name(segment)
            ));
        }
        let (&tail, before) = routers.split_last()?;
        let exposed = before.iter().enumerate().skip(1).find(|&(at, &router)| {
            let avoids = |hop| topology.to(hop).router != router;
            !ready.iter().any(|it| place(it.branch) < at && at < place(it.merge))
                && topology.shortest_path(self.id, tail, avoids).is_some()
        });
        exposed.map(|(_, &router)| format!("no backup goes around {}", topology.name(router)))
    }

    fn describe(&self, id: TunnelId) -> Option<TunnelRow> {
        match self.tunnels.pair(id) {
            Some(pair) => self.describe_pair(pair),
            None => Some(self.describe_tunnel(self.tunnels.get(id)?)),
        }
    }

    fn describe_pair(&self, pair: &Pair) -> Option<TunnelRow> {
        let [working, protection] = pair.sides.map(|id| self.tunnels.get(id));
        let (working, protection) = (working?, protection?);
        let route = |side: &Tunnel| {
            side.current
                .as_ref()
                .map(|current| self.route_names(&current.plan.route))
                .unwrap_or_default()
        };
        let why_not = |side: &Tunnel, has_failed: bool| {
            let is_short =
                side.current.as_ref().is_some_and(|current| self.short_hop(current.lsp).is_some());
            let otherwise = if side.current.is_some() { "has failed" } else { "being signalled" };
            (has_failed || is_short).then(|| side.trouble.clone().unwrap_or(otherwise.into()))
        };
        let reason = (why_not(working, pair.status.failed[0])
            .map(|why| format!("working LSP: {why}")))
        .or_else(|| {
            let overlap =
                || self.overlaps(protection).then(|| "shares a risk with the working LSP".into());
            why_not(protection, pair.status.failed[1])
                .or_else(overlap)
                .map(|why| format!("protection LSP: {why}"))
        });
        let is_on_backup = pair.status.selected == Side::Protection;
        Some(TunnelRow {
            protected: reason.is_none(),
            active: Active::of(is_on_backup),
            route: route(working),
            backup_route: route(protection),
            prefixes: pair.config.prefixes.clone(),
            reason,
            ..self.describe_tunnel(if is_on_backup { protection } else { working })
        })
    }

    fn describe_tunnel(&self, tunnel: &Tunnel) -> TunnelRow {
        let config = &tunnel.config;
        let lsp = tunnel.current.as_ref().and_then(|current| self.speaker.lsp(current.lsp));
        let route = tunnel.current.as_ref().map_or(&[][..], |current| &current.plan.route);
        let ready = lsp.map(|lsp| self.ready_segments(lsp)).unwrap_or_default();
        let routers: Vec<_> = self.topology().routers(route).collect();
        let has_backups = !matches!(config.protection, Protection::None | Protection::Reroute);
        let gap = segment::first_uncovered(&routers, &ready).map(|(branch, merge)| {
            format!("no backup is ready for {}", self.segment_name(Segment { branch, merge }))
        });
        let promised = tunnel.current.as_ref().filter(|_| config.guaranteed);
        let gap = promised.and_then(|it| self.gap_in_guarantee(&it.plan, &routers, &ready)).or(gap);
        // Nothing stands behind a backup: the working route may be whole, and yet have refused the LSP.
        let is_on_backup = lsp.is_some_and(|lsp| self.is_on_backup(lsp));
        let spent = promised.filter(|_| is_on_backup).map(|_| "its traffic is on a backup".into());
        let gap = spent.or(gap);
        let status = config.signalling.admin_status;
        let waiting = match (lsp, status) {
            (None, _) => Some("being signalled".to_owned()),
            (_, AdminState::Down) => Some("administratively down".to_owned()),
            (_, AdminState::Testing) => Some("being tested".to_owned()),
            (_, AdminState::Up) => None,
        };
        TunnelRow {
            name: config.name.clone(),
            to: config.to,
            state: State::of(lsp.is_some() && status != AdminState::Down),
            bandwidth: lsp.map_or(Bandwidth::ZERO, Lsp::reserved),
            protection: config.protection,
            protected: lsp.is_some() && has_backups && gap.is_none(),
            active: Active::of(is_on_backup),
            route: self.route_names(route),
            backup_route: Vec::new(),
            segments: ready.into_iter().map(|segment| self.segment_name(segment)).collect(),
            prefixes: config.prefixes.clone(),
            reason: tunnel.trouble.clone().or(waiting).or(gap.filter(|_| has_backups)),
        }
    }
}
