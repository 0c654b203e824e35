//! From an LSP's signalling state to its protection and its forwarding entries.

use switchback_mpls::fib::{Action, BACKUP_SLOTS, Entry, GroupId, Key, Leg};
use switchback_mpls::{Bandwidth, Label};
use switchback_recovery::pssrm::{Priorities, Working};
use switchback_recovery::segment::Segment;
use switchback_rsvp_te::packet::{Class, Object, Problem, RouteHop, SessionAttribute};
use switchback_rsvp_te::{Detour, Lsp, LspId, Onward, Role};
use switchback_topology::Affinities;

use crate::recorded::RecordedRoute;
use crate::{Router, objects};

/// An LSP's place in a protection group.
#[derive(Clone, Copy, Debug)]
struct Membership {
    group: GroupId,
    merge_labels: [Label; BACKUP_SLOTS],
}

impl Router {
    pub(crate) fn on_lsp_changed(&mut self, id: LspId) {
        self.update_share(id);
        if self.on_backup_changed(id) {
            return;
        }
        self.refuse_popped_pipe(id);
        self.steer_return_traffic(id);
        self.await_takeover(id);
        let membership = self.join_group(id);
        let ends_here = self.speaker.lsp(id).is_some_and(|lsp| lsp.role() == Role::Tail);
        let last_action = ends_here.then(|| self.terminate(id));
        let Some(lsp) = self.speaker.lsp(id) else { return };
        // On a backup, the working leg is kept though its reservation has lapsed.
        let is_confirmed = (lsp.is_up() || lsp.detour().is_some()) && !lsp.is_recovering();
        let onward = lsp.last_downstream().filter(|_| is_confirmed);
        let entry =
            last_action.map(Entry::from).or(onward.map(|onward| forwarding(onward, membership)));
        let (role, in_label, treatment) = (lsp.role(), lsp.in_label(), self.treatment(lsp));
        if let Some(label) = lsp.reverse_in_label() {
            let onward = lsp.reverse().map(|onward| forwarding(onward, None));
            let reverse = if role == Role::Head { Some(Action::Pop.into()) } else { onward };
            self.write_label(label, reverse, treatment);
        }
        match in_label {
            None if role == Role::Head => {
                self.on_tunnel_lsp_changed(id, entry.map(|entry| treatment.apply(entry)));
            }
            Some(label) if !label.is_reserved() => self.write_label(label, entry, treatment),
            _ => {}
        }
        self.update_trail(id);
        self.report_unserved(id);
    }

    pub(crate) fn on_lsp_removed(&mut self, id: LspId, labels: [Option<Label>; 2]) {
        self.update_trail(id);
        self.steer_return_traffic(id);
        for label in labels.into_iter().flatten() {
            self.outbox.write(Key::Label(label), None);
        }
        self.pssrm.forget(self.network.at(self.now), id);
        self.leave_sink(id);
        self.update_share(id);
        self.report_unserved(id);
        self.on_tunnel_lsp_changed(id, None);
    }

    /// Puts an LSP in the group that it belongs to, if any, and makes its signalling tell of that
    /// group's backups.
    fn join_group(&mut self, id: LspId) -> Option<Membership> {
        let lsp = self.speaker.lsp(id)?;
        let topology = &self.network.topology;
        let Some((route, working)) = self.as_working(lsp) else {
            if self.pssrm.group_of(id).is_some() {
                self.pssrm.forget(self.network.at(self.now), id);
                self.speaker.set_detour(self.now, id, None);
                self.speaker.annotate(self.now, id, 0, Vec::new());
            }
            return None;
        };
        let is_local = working.is_local;
        self.pssrm.protect(self.network.at(self.now), id, working);
        let (group_id, group) = self.pssrm.group_of(id)?;
        let next_router = route.hops_downstream().next().map(|hop| topology.to(hop).router);

        let mut membership =
            Membership { group: group_id, merge_labels: [Label::IMPLICIT_NULL; BACKUP_SLOTS] };
        let (mut ready, mut flags, mut detour) = (Vec::new(), 0, None);
        for (merge_label, backup_id) in membership.merge_labels.iter_mut().zip(group.backups()) {
            let backup = self.pssrm.backup(backup_id)?;
            let merge = backup.merge();
            // The merge router's own answer is newer than the route that was last recorded.
            let answered = lsp
                .detour_label()
                .filter(|_| lsp.detour().is_some_and(|detour| detour.merge == merge));
            *merge_label = answered.or(route.label_at(topology, merge))?;
            if group.active_backup() == Some(backup_id) {
                flags |= RouteHop::PROTECTION_IN_USE;
                detour = group.active_ingress().map(|(label, next_hop)| Detour {
                    merge,
                    next_hop,
                    label,
                });
            }
            if backup.ingress().is_none() {
                continue;
            }
            ready.extend(self.is_ready(backup_id).then_some(Segment { branch: self.id, merge }));
            flags |= RouteHop::PROTECTION_AVAILABLE;
            if next_router != Some(merge) {
                flags |= RouteHop::NODE_PROTECTION;
            }
        }
        let is_branch = group.backups().next().is_some();
        let mut annotations: Vec<_> =
            group.backups().filter_map(|it| self.record_backup(it)).collect();
        let is_newly_repaired = is_local && detour.is_some() && lsp.detour().is_none();
        let told = (!is_local && !ready.is_empty())
            .then(|| objects::from_segments(objects::SEGMENTS_READY, &ready));
        if is_newly_repaired {
            // RFC 4090 §6.5.1.
            self.speaker.report(self.now, id, Problem::LOCALLY_REPAIRED);
        }
        self.speaker.set_detour(self.now, id, detour);
        annotations.extend(told.map(Object::Private));
        self.speaker.annotate_with(self.now, id, flags, annotations);
        is_branch.then_some(membership)
    }

    /// The LSP as recovery sees it, if it wants this router's help. A head always takes part, because
    /// it must reroute when no branch router recovers.
    fn as_working(&self, lsp: &Lsp) -> Option<(RecordedRoute, Working)> {
        let is_taken_over = lsp.is_recovering() && lsp.last_downstream().is_some();
        if lsp.role() == Role::Tail || !(lsp.is_up() || lsp.detour().is_some() || is_taken_over) {
            return None;
        }
        let topology = &self.network.topology;
        let private = lsp.path_private();
        let mut wanted = objects::segments(objects::SEGMENTS_WANTED, &private);
        let courses = self.add_secondary_segments(lsp, &mut wanted);
        let (route, mut working) = match wanted {
            Some(mut segments)
                if lsp.role() == Role::Head || segments.iter().any(|s| s.branch == self.id) =>
            {
                let route = RecordedRoute::of(lsp, topology, self.id);
                segments.retain(|segment| route.label_at(topology, segment.merge).is_some());
                let hops = route.upstream.iter().copied().chain(route.hops_downstream()).collect();
                let mut working = Working::new(hops, segments, lsp.requested());
                working.priorities =
                    Priorities { setup: lsp.priorities().setup, hold: lsp.priorities().hold };
                (working.affinities, working.courses) =
                    (lsp.affinities().unwrap_or_default(), courses);
                working.is_guaranteed = private.iter().any(|object| object.is(objects::GUARANTEED));
                (route, working)
            }
            Some(_) => return None,
            None => self.as_facility(lsp)?,
        };
        (working.is_up, working.is_carried) = (lsp.working_up(), lsp.detour_up());
        Some((route, working))
    }

    /// RFC 4090 §6: a bypass around the next router if that is asked for and possible, and otherwise
    /// around the next link. A bypass guarantees no bandwidth, and so the switch waits for nothing.
    fn as_facility(&self, lsp: &Lsp) -> Option<(RecordedRoute, Working)> {
        let affinities = bypass_affinities(lsp)?;
        let topology = &self.network.topology;
        let route = RecordedRoute::of(lsp, topology, self.id);
        let can_go_around = |next, beyond| {
            let is_clear = |hop| {
                topology.to(hop).router != next
                    && affinities.admit(topology.link(hop.link()).affinity)
            };
            topology.shortest_path(self.id, beyond, is_clear).is_some()
        };
        // One that is in use is not given up for nothing: a router on it may only be restarting.
        let is_all_there_is = |next, beyond| {
            lsp.detour().is_some_and(|detour| detour.merge == beyond)
                && topology.shortest_path(self.id, next, |_| true).is_none()
        };
        let stretch = match route.downstream[..] {
            [(first, _), (second, Some(_)), ..]
                if lsp.flags() & SessionAttribute::NODE_PROTECTION != 0
                    && let (next, beyond) =
                        (topology.to(first).router, topology.to(second).router)
                    && (can_go_around(next, beyond) || is_all_there_is(next, beyond)) =>
            {
                vec![first, second]
            }
            _ => vec![route.downstream.first()?.0],
        };
        let segment = Segment { branch: self.id, merge: topology.to(*stretch.last()?).router };
        let mut working = Working::new(stretch.into(), vec![segment], Bandwidth::ZERO);
        (working.is_local, working.affinities) = (true, affinities);
        Some((route, working))
    }
}

/// The affinities for an LSP's bypasses, if it asks for local protection.
pub(crate) fn bypass_affinities(lsp: &Lsp) -> Option<Affinities> {
    match lsp.path_object(Class::FAST_REROUTE) {
        Some(Object::FastReroute(wishes)) => Some(Affinities {
            exclude_any: wishes.exclude_any,
            include_any: wishes.include_any,
            include_all: wishes.include_all,
        }),
        _ => (lsp.flags() & SessionAttribute::LOCAL_PROTECTION != 0).then(Affinities::default),
    }
}

fn forwarding(onward: Onward, membership: Option<Membership>) -> Entry {
    let working = Leg::to_neighbor(onward.label, onward.next_hop);
    match membership {
        Some(Membership { group, merge_labels }) => {
            Action::Protected { working, group, merge_labels }.into()
        }
        None => working.into(),
    }
}
