//! `show backups` and `show protection`.

use std::ops::Bound::{Excluded, Unbounded};
use std::time::Instant;

use serde::Serialize;
use switchback_mpls::fib::{GroupId, TunnelId};
use switchback_mpls::{Bandwidth, Label};
use switchback_recovery::selector::{Request, Side};
use switchback_rsvp_te::Role;
use switchback_rsvp_te::packet::Session;

use super::{Active, State};
use crate::Router;
use crate::config::Protection;
use crate::sinks::Status;

/// A backup that branches here.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct BackupRow {
    /// Its LSP's name.
    pub name: String,
    /// The router where it ends.
    pub merge: String,
    /// Whether it is ready.
    pub state: State,
    /// Whether it carries traffic.
    pub in_use: bool,
    /// What it holds: zero until a failure.
    pub bandwidth: Bandwidth,
    /// How many working LSPs share it.
    pub lsps: u32,
    /// The label pushed for it.
    pub label: Option<Label>,
    /// Its routers.
    pub route: Vec<String>,
    /// Why it is down.
    pub reason: Option<String>,
}

/// Working LSPs that one write switches.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GroupRow {
    /// The number that their forwarding entries name.
    pub group: GroupId,
    /// Their working route from here on.
    pub route: Vec<String>,
    /// How many they are.
    pub lsps: u32,
    /// Their bandwidth together.
    pub bandwidth: Bandwidth,
    /// Their backups, in the order that they are tried.
    pub backups: Vec<String>,
    /// Which way their traffic leaves this router.
    pub active: Active,
    /// The backup that carries it, if one does.
    pub active_backup: Option<String>,
    /// The wait that is left before they return to a repaired route.
    pub restore_in_seconds: Option<f64>,
}

/// The selector of a tunnel that starts here, or of a 1+1 tunnel that ends here.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SelectorRow {
    /// The tunnel's name.
    pub tunnel: String,
    /// Its scheme.
    pub protection: Protection,
    /// Which of its ends this router is.
    pub role: Role,
    /// The LSP that carries its traffic.
    pub selected: Side,
    /// The request that holds the selector there.
    pub request: Request,
    /// The working LSP's signal.
    pub working_lsp: State,
    /// The protection LSP's.
    pub protection_lsp: State,
}

/// How far a listing of selectors has got.
#[derive(Clone, Copy, Debug, Default)]
pub struct SelectorCursor {
    head: Option<TunnelId>,
    /// Once this is set, the heads are done.
    tail: Option<Session>,
}

impl SelectorRow {
    /// Puts the selectors at heads first, and then those at tails, each by name.
    pub fn sort(rows: &mut [Self]) {
        let is_tail = |row: &Self| row.role != Role::Head;
        rows.sort_by(|a, b| (is_tail(a), &a.tunnel).cmp(&(is_tail(b), &b.tunnel)));
    }
}

impl Router {
    /// The selectors at the head of this router's tunnels, and then those at their tails.
    pub fn selector_rows(&self) -> Vec<SelectorRow> {
        let mut rows = Vec::from_iter(self.selectors(SelectorCursor::default()).map(|it| it.1));
        SelectorRow::sort(&mut rows);
        rows
    }

    /// The same a few at a time, unsorted. Each comes with the cursor that gives those after it.
    pub fn selectors(
        &self,
        after: SelectorCursor,
    ) -> impl Iterator<Item = (SelectorCursor, SelectorRow)> {
        let row = |name: &String, protection, role, status: Status| SelectorRow {
            tunnel: name.clone(),
            protection,
            role,
            selected: status.selected,
            request: status.request,
            working_lsp: State::of(!status.failed[0]),
            protection_lsp: State::of(!status.failed[1]),
        };
        let pairs = self.tunnels.pairs(after.head.map_or(Unbounded, Excluded));
        let heads = pairs.take_while(move |_| after.tail.is_none()).map(move |(id, pair)| {
            let row = row(&pair.config.name, pair.config.protection, Role::Head, pair.status);
            (SelectorCursor { head: Some(id), tail: None }, row)
        });
        let sinks =
            self.sinks.by_session.range((after.tail.map_or(Unbounded, Excluded), Unbounded));
        heads.chain(sinks.filter_map(move |(&session, sink)| {
            let row = row(&sink.name, Protection::OnePlusOne, Role::Tail, sink.selector_status()?);
            Some((SelectorCursor { head: None, tail: Some(session) }, row))
        }))
    }

    /// The backups that branch here.
    pub fn backup_rows(&self) -> Vec<BackupRow> {
        let in_use: Vec<_> =
            self.pssrm.groups().filter_map(|(_, group)| group.active_backup()).collect();
        let rows = self.pssrm.backups().map(|(id, backup)| {
            let lsp = self.backups.lsp(id).and_then(|lsp| self.speaker.lsp(lsp));
            let reason = match (backup.route(), lsp.and_then(|lsp| lsp.down_reason())) {
                (None, _) => "no route is clear of the working route".to_owned(),
                (_, Some(reason)) => reason.to_string(),
                (_, None) => "its route has failed".to_owned(),
            };
            BackupRow {
                name: self.backup_name(id),
                merge: self.topology().name(backup.merge()),
                state: State::of(backup.ingress().is_some()),
                in_use: in_use.contains(&id),
                bandwidth: lsp.map_or(Bandwidth::ZERO, |lsp| lsp.reserved()),
                lsps: backup.lsps(),
                label: backup.ingress().map(|(label, _)| label),
                route: self.route_names(backup.route().unwrap_or_default()),
                reason: backup.ingress().is_none().then_some(reason),
            }
        });
        rows.collect()
    }

    /// The protection groups that have backups here.
    pub fn group_rows(&self, now: Instant) -> Vec<GroupRow> {
        let groups = self.pssrm.groups().filter(|(_, group)| group.backups().next().is_some());
        let rows = groups.map(|(id, group)| GroupRow {
            group: id,
            route: self.route_names(group.route()),
            lsps: group.lsps(),
            bandwidth: group.bandwidth(),
            backups: group.backups().map(|backup| self.backup_name(backup)).collect(),
            active: Active::of(group.active_backup().is_some()),
            active_backup: group.active_backup().map(|backup| self.backup_name(backup)),
            restore_in_seconds: group
                .restore_at()
                .map(|at| at.saturating_duration_since(now).as_millis() as f64 / 1e3),
        });
        rows.collect()
    }
}
