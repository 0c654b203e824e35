//! `show tunnels`.

use std::ops::Bound;

use ipnetwork::IpNetwork;
use serde::Serialize;
use switchback_mpls::{Bandwidth, RouterId};
use switchback_recovery::segment::{self, Segment};
use switchback_rsvp_te::Lsp;
use switchback_rsvp_te::packet::RouteHop;

use super::{Active, State};
use crate::config::Protection;
use crate::tunnels::Tunnel;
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
            .map(|(_, tunnel)| self.describe_tunnel(tunnel))
    }

    /// The tunnel with this name.
    pub fn tunnel_row(&self, name: &str) -> Option<TunnelRow> {
        let (_, tunnel) = self.tunnels.from(Bound::Included(name)).next()?;
        (tunnel.config.name == name).then(|| self.describe_tunnel(tunnel))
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
        let own = backups
            .filter_map(|id| self.pssrm.backup(id))
            .filter(|backup| backup.ingress().is_some());
        let own = own.map(|backup| Segment { branch: self.id, merge: backup.merge() });
        let told = objects::segments(objects::SEGMENTS_READY, &lsp.resv_private());
        own.chain(told.unwrap_or_else(|| self.bypassed_segments(lsp))).collect()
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
        let waiting = lsp.is_none().then(|| "being signalled".to_owned());
        TunnelRow {
            name: config.name.clone(),
            to: config.to,
            state: State::of(lsp.is_some()),
            bandwidth: lsp.map_or(Bandwidth::ZERO, Lsp::reserved),
            protection: config.protection,
            protected: lsp.is_some() && has_backups && gap.is_none(),
            active: Active::of(lsp.is_some_and(|lsp| self.is_on_backup(lsp))),
            route: self.route_names(route),
            segments: ready.into_iter().map(|segment| self.segment_name(segment)).collect(),
            prefixes: config.prefixes.clone(),
            reason: tunnel.trouble.clone().or(waiting).or(gap.filter(|_| has_backups)),
        }
    }
}
