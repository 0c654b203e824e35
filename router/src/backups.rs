//! Carrying out what segment recovery decides: backups become LSPs, and selections become writes.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use switchback_mpls::fib::{Change, GroupId, Selection, TunnelId};
use switchback_mpls::{Deadlines, NextHop};
use switchback_recovery::pssrm::{self, BackupId, BackupStatus, Output};
use switchback_rsvp_te::packet::{ErrorSpec, Priorities, Private};
use switchback_rsvp_te::{self as rsvp, LspId};

use switchback_topology::Hop;

use crate::{Event, EventKind, Router, objects, recorded, sessions};

/// A guaranteed backup's needs are gathered for this long, so that a burst of LSPs costs one Path.
const GATHERING: Duration = Duration::from_millis(10);

/// The LSPs behind the backups that start here.
#[derive(Debug, Default)]
pub(crate) struct Backups {
    signalled: BTreeMap<BackupId, Signalled>,
    by_lsp: BTreeMap<LspId, BackupId>,
    /// The groups whose LSPs are being brought up to date, each with the last LSP done.
    resignalling: BTreeMap<GroupId, Option<LspId>>,
    /// Those of them that have moved to a backup. They go first.
    switched: BTreeSet<GroupId>,
    /// The guaranteed backups whose needs have changed, and when to say so.
    stale_needs: Deadlines<BackupId>,
}

#[derive(Debug)]
struct Signalled {
    name: String,
    session: TunnelId,
    lsp: LspId,
    /// Its first hop, while it is up.
    held: Option<NextHop>,
    /// The hop that has no room for its needs.
    short_hop: Option<Hop>,
    /// Whether LSPs have had their guarantee from it, which a move would put at risk.
    was_admitted: bool,
}

impl Backups {
    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        (!self.resignalling.is_empty()).then_some(now).or(self.stale_needs.earliest())
    }

    pub(crate) fn has_unsignalled_switch(&self) -> bool {
        !self.switched.is_empty()
    }

    pub(crate) fn lsp(&self, id: BackupId) -> Option<LspId> {
        Some(self.signalled.get(&id)?.lsp)
    }
}

impl Router {
    pub(crate) fn on_recovery(&mut self, output: Output) {
        match output {
            Output::Select(group, selection) => {
                if let Selection::Backup { .. } = selection {
                    self.backups.resignalling.insert(group, None);
                    self.backups.switched.insert(group);
                }
                self.outbox.change(Change::Select(group, selection))
            }
            Output::Signal(id) => self.signal_backup(id),
            Output::SetAside(id) => self.backups.stale_needs.set_no_later(id, self.now + GATHERING),
            Output::Tear(id) => self.tear_backup(id),
            Output::Resize(id, bandwidth) => {
                let Some(lsp) = self.backups.lsp(id) else { return };
                self.put_private(lsp, objects::NEEDS, self.needs_object(id));
                if self.speaker.resize(self.now, lsp, bandwidth).is_err() {
                    self.tell_recovery(id, BackupStatus::Refused);
                }
            }
            Output::Resignal(group) => _ = self.backups.resignalling.insert(group, None),
            Output::Event(group, event) => self.announce_recovery(group, event),
            _ => {}
        }
    }

    /// Brings one backup's needs, and one working LSP's signalling, up to date.
    pub(crate) fn tend_backups(&mut self) {
        if let Some(id) = self.backups.stale_needs.pop_due(self.now)
            && let Some(lsp) = self.backups.lsp(id)
        {
            self.put_private(lsp, objects::NEEDS, self.needs_object(id));
        }
        let Backups { resignalling, switched, .. } = &mut self.backups;
        let Some(&group) = switched.first().or(resignalling.keys().next()) else { return };
        match self.pssrm.next_member(group, resignalling.remove(&group).flatten()) {
            Some(lsp) => {
                resignalling.insert(group, Some(lsp));
                self.on_lsp_changed(lsp);
            }
            None => _ = switched.remove(&group),
        }
    }

    /// Passes on a change of an LSP, and says whether it is a backup that starts here.
    pub(crate) fn on_backup_changed(&mut self, lsp: LspId) -> bool {
        let Some((&id, lsp)) = self.backups.by_lsp.get(&lsp).zip(self.speaker.lsp(lsp)) else {
            return false;
        };
        let (onward, reserved, reason) = (lsp.downstream(), lsp.reserved(), lsp.down_reason());
        let (next_hop, short_hop) =
            (onward.map(|onward| onward.next_hop), self.short_hop(lsp.id()));
        let Some(signalled) = self.backups.signalled.get_mut(&id) else { return true };
        let held = std::mem::replace(&mut signalled.held, next_hop);
        let was_short = std::mem::replace(&mut signalled.short_hop, short_hop);
        signalled.was_admitted |= next_hop.is_some() && short_hop.is_none();
        let may_move = !signalled.was_admitted;
        if held != next_hop {
            let name = signalled.name.clone();
            let changes = next_hop.map(Change::Hold).into_iter().chain(held.map(Change::Release));
            changes.for_each(|change| self.outbox.change(change));
            let route = self.pssrm.backup(id).and_then(|backup| backup.route()).unwrap_or_default();
            self.outbox.event(match reason {
                None => Event::new(EventKind::BackupUp, name, self.route_names(route).join(" ")),
                Some(reason) => Event::new(EventKind::BackupDown, name, reason.to_string()),
            });
        }
        match onward {
            Some(rsvp::Onward { next_hop, label }) => {
                self.tell_recovery(id, BackupStatus::Up { label, next_hop, reserved })
            }
            None if held.is_some() => self.tell_recovery(id, BackupStatus::Down { blame: None }),
            None => {}
        }
        if short_hop != was_short {
            let groups = self.pssrm.backup(id).into_iter().flat_map(|backup| backup.groups());
            self.backups.resignalling.extend(groups.map(|group| (group, None)));
            if let Some(hop) = short_hop.filter(|_| may_move) {
                self.tell_recovery(id, BackupStatus::NoRoom(hop));
            }
        }
        true
    }

    /// Has RFC 4090's LSPs choose their bypasses again, since a repair may have brought a better one.
    pub(crate) fn review_bypasses(&mut self) {
        let local = self.pssrm.groups().filter(|(_, group)| group.is_local());
        self.backups.resignalling.extend(local.map(|(id, _)| (id, None)));
    }

    /// Whether a backup is up and, if guaranteed, has its needs set aside and fails apart from them.
    pub(crate) fn is_ready(&self, id: BackupId) -> bool {
        let topology = &self.network.topology;
        self.pssrm.backup(id).is_some_and(|backup| {
            backup.ingress().is_some() && !(backup.is_guaranteed() && backup.is_at_risk(topology))
        }) && self.backups.signalled.get(&id).is_some_and(|signalled| signalled.short_hop.is_none())
    }

    fn needs_object(&self, id: BackupId) -> Option<Private> {
        self.pssrm.backup(id).filter(|backup| backup.is_guaranteed())?;
        let mut data = Vec::new();
        self.pssrm.needs(&self.network.topology, id).encode(&mut data);
        Some(Private::new(objects::NEEDS, data))
    }

    pub(crate) fn on_backup_error(&mut self, lsp: LspId, error: ErrorSpec) {
        let Some(&id) = self.backups.by_lsp.get(&lsp).filter(|_| !error.problem.is_notification())
        else {
            return;
        };
        let route = self.pssrm.backup(id).and_then(|backup| backup.route()).unwrap_or_default();
        let stands = error.problem.code == rsvp::packet::Problem::BANDWIDTH_UNAVAILABLE.code
            && self.speaker.lsp(lsp).is_some_and(|lsp| lsp.is_up());
        let blame = recorded::blame(&self.network.topology, route, error);
        self.tell_recovery(
            id,
            if stands { BackupStatus::Refused } else { BackupStatus::Down { blame } },
        );
    }

    /// A backup's name, as in `backup-r2-r5-0`.
    pub(crate) fn backup_name(&self, id: BackupId) -> String {
        let topology = &self.network.topology;
        let merge =
            self.pssrm.backup(id).map(|backup| topology.name(backup.merge())).unwrap_or_default();
        format!("backup-{}-{merge}-{}", topology.name(self.id), id.0)
    }

    fn tell_recovery(&mut self, id: BackupId, status: BackupStatus) {
        self.pssrm.handle_backup(self.network.at(self.now), id, status);
    }

    fn signal_backup(&mut self, id: BackupId) {
        self.tear_backup(id);
        let Some((backup, route)) =
            self.pssrm.backup(id).and_then(|backup| Some((backup, backup.route()?)))
        else {
            return;
        };
        let name = self.backup_name(id);
        // Its name depends on the order of events. Numbered by its route instead, it finds its own
        // LSP and bandwidth again after a restart.
        let links: Vec<_> = route.iter().map(|&hop| self.topology().from(hop).address).collect();
        let (setup, hold) = (backup.priorities().setup, backup.priorities().hold);
        let session = self.sessions.allocate_by(&format!("{links:?} {setup} {hold}"), &name);
        let mut request = sessions::request(
            &self.network.topology,
            [self.id, backup.merge()],
            session,
            &name,
            route,
        );
        request.priorities =
            Priorities { setup: backup.priorities().setup, hold: backup.priorities().hold };
        request.private.push(Private::new(objects::BACKUP, Vec::new()));
        request.private.extend(self.needs_object(id));
        request.urgent = true;
        let blame = route.first().copied();
        match self.speaker.signal(self.now, request) {
            Ok(lsp) => {
                self.backups.by_lsp.insert(lsp, id);
                self.backups.signalled.insert(
                    id,
                    Signalled {
                        name,
                        session,
                        lsp,
                        held: None,
                        short_hop: None,
                        was_admitted: false,
                    },
                );
            }
            Err(_) => {
                self.sessions.release(session);
                self.tell_recovery(id, BackupStatus::Down { blame });
            }
        }
    }

    fn tear_backup(&mut self, id: BackupId) {
        let Some(Signalled { name, session, lsp, held, .. }) = self.backups.signalled.remove(&id)
        else {
            return;
        };
        self.backups.by_lsp.remove(&lsp);
        self.sessions.release(session);
        self.speaker.tear(self.now, lsp);
        if let Some(next_hop) = held {
            self.outbox.change(Change::Release(next_hop));
            let why = if self.pssrm.backup(id).is_some() {
                "its route has failed"
            } else {
                "no LSP needs it"
            };
            self.outbox.event(Event::new(EventKind::BackupDown, name, why));
        }
    }

    fn announce_recovery(&mut self, id: GroupId, event: pssrm::Event) {
        let Some(group) = self.pssrm.group(id) else { return };
        let topology = &self.network.topology;
        let tail = topology
            .routers(group.route())
            .last()
            .map(|tail| topology.name(tail))
            .unwrap_or_default();
        let plural = if group.lsps() == 1 { "" } else { "s" };
        let (lsps, bandwidth) =
            (format!("{} LSP{plural} to {tail}", group.lsps()), group.bandwidth());
        let (kind, subject, message) = match event {
            pssrm::Event::Claimed(backup) => {
                (EventKind::Claimed, self.backup_name(backup), format!("{bandwidth} for {lsps}"))
            }
            pssrm::Event::Reserved(backup) => {
                (EventKind::Reserved, self.backup_name(backup), format!("{bandwidth} for {lsps}"))
            }
            pssrm::Event::Switched(backup, hop) => (
                EventKind::Switched,
                self.backup_name(backup),
                format!("{lsps}, around {}", self.hop_name(hop)),
            ),
            pssrm::Event::PassedUpstream(hop, why) => {
                (EventKind::PassedUpstream, self.hop_name(hop), format!("{lsps}: {why}"))
            }
            pssrm::Event::GaveUp(hop, why) => {
                (EventKind::RecoveryFailed, self.hop_name(hop), format!("{lsps}: {why}"))
            }
            pssrm::Event::Reverted => {
                (EventKind::Reverted, self.route_names(group.route()).join(" "), lsps)
            }
            _ => return,
        };
        self.outbox.event(self.since_failure(Event::new(kind, subject, message), group.route()));
        if kind == EventKind::RecoveryFailed {
            self.tunnels.review();
        }
    }
}
