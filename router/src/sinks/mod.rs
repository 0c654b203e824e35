//! The tail of Y.1720's schemes. In 1+1 and packet 1+1 both LSPs bring the traffic, and this router
//! lets one copy through. In 1:1 and shared mesh it merges them (§7.1.1.2), and only reports.

mod packet;
mod sequences;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::time::Instant;

use switchback_mpls::Deadlines;
use switchback_mpls::fib::{Action, Change, GroupId, Key, Selection};
use switchback_recovery::selector::{Command, Request, Selector, Side};
use switchback_rsvp_te::packet::{Class, Object, Protection, Session};
use switchback_rsvp_te::{Lsp, LspId};

pub(crate) use self::packet::{Instruction, Status};
pub(crate) use self::sequences::Sequences;
use crate::cohorts::{Member, Stance, sink_selection};
use crate::oam::Signal;
use crate::recorded::RecordedRoute;
use crate::{CommandError, Router, objects};

#[derive(Debug, Default)]
pub(crate) struct Sinks {
    pub(crate) by_session: BTreeMap<Session, Sink>,
    by_lsp: BTreeMap<LspId, Session>,
    timers: Deadlines<Session>,
    /// Where a pass over all sinks has got to.
    reviewing: Option<Bound<Session>>,
    sequences: Sequences,
}

/// The tail end of one tunnel.
#[derive(Debug)]
pub(crate) struct Sink {
    pub(crate) name: String,
    /// The data plane's selector while it is in no cohort.
    group: GroupId,
    /// Oldest first. A side has two during make-before-break.
    lsps: Vec<(LspId, Side)>,
    /// Only 1+1 has one.
    selector: Option<Selector>,
    /// The serial number of the last command from the head that was carried out.
    command_serial: u32,
    /// The one that each LSP last bore. A failed LSP goes on bearing an old one.
    serials: BTreeMap<LspId, u32>,
    has_defect: [bool; 2],
    status: Option<Status>,
}

impl Sink {
    /// What its selector is doing, if it has one.
    pub(crate) fn selector_status(&self) -> Option<Status> {
        self.selector.as_ref().map(Status::of)
    }

    /// A side's defect goes with its last LSP.
    fn remove(&mut self, id: LspId) {
        self.lsps.retain(|&(other, _)| other != id);
        self.serials.remove(&id);
        for side in Side::BOTH {
            self.has_defect[side as usize] &= self.lsps.iter().any(|&(_, other)| other == side);
        }
    }
}

impl Sinks {
    pub(crate) fn review(&mut self) {
        self.reviewing = self.by_session.first_key_value().map(|_| Bound::Unbounded);
    }

    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        self.reviewing.map(|_| now).or(self.timers.earliest())
    }
}

impl Router {
    /// Follows an LSP that ends here, and says what its label is to do.
    pub(crate) fn terminate(&mut self, id: LspId) -> Action {
        let lsp = self.speaker.lsp(id);
        let Some((lsp, instruction)) =
            lsp.and_then(|lsp| Some((lsp, Instruction::find(&lsp.path_private())?)))
        else {
            self.leave_sink(id);
            return Action::Pop;
        };
        let (session, side, name) = (lsp.session(), side_of(lsp), lsp.name());
        let known = self.sinks.by_session.get(&session).map(|sink| sink.group);
        let group = known.unwrap_or_else(|| self.take_group(Selection::Working));
        let sink = self.sinks.by_session.entry(session).or_insert_with(|| Sink {
            name,
            group,
            lsps: Vec::new(),
            selector: None,
            command_serial: 0,
            serials: BTreeMap::new(),
            has_defect: [false; 2],
            status: None,
        });
        self.sinks.by_lsp.insert(id, session);
        // A restarted head may give an LSP's identity to the other side.
        if !sink.lsps.contains(&(id, side)) {
            sink.remove(id);
            sink.lsps.push((id, side));
        }
        if let Instruction::Select { settings, command, serial } = instruction {
            let selector = sink.selector.get_or_insert_with(|| Selector::new(settings));
            selector.set_settings(self.now, settings);
            // A number that goes back comes from a head that has restarted, and counts afresh.
            let last = sink.serials.insert(id, serial);
            let has_restarted = serial < last.unwrap_or(sink.command_serial);
            if has_restarted || (last != Some(serial) && serial > sink.command_serial) {
                sink.command_serial = serial;
                // The head has checked it; should a failure have come first, the status says so.
                let _ = selector.handle_command(self.now, command);
            }
        }
        self.update_sink(session);
        match instruction {
            Instruction::Report => Action::Pop,
            Instruction::Deduplicate { window } => {
                Action::Deduplicate { sequence: self.sinks.sequences.of(session), window }
            }
            Instruction::Select { .. } => Action::Selector {
                group: self.cohorts.group_of(Member::Sink(session)).unwrap_or(group),
                protection: side == Side::Protection,
            },
        }
    }

    /// Forgets an LSP, once its entry no longer names the sink's group.
    pub(crate) fn leave_sink(&mut self, id: LspId) {
        let Some(session) = self.sinks.by_lsp.remove(&id) else { return };
        let Some(sink) = self.sinks.by_session.get_mut(&session) else { return };
        sink.remove(id);
        if sink.lsps.is_empty() {
            self.pssrm.return_group_id(sink.group);
            self.sinks.by_session.remove(&session);
            self.sinks.sequences.release(session);
            self.sinks.timers.cancel(session);
            self.enlist(Member::Sink(session), None);
        }
        self.update_sink(session);
    }

    /// The probes of an LSP that ends here have entered or left a defect.
    pub(crate) fn on_sink_defect(&mut self, id: LspId, has_defect: bool) {
        let Some((&session, lsp)) = self.sinks.by_lsp.get(&id).zip(self.speaker.lsp(id)) else {
            return;
        };
        let side = side_of(lsp);
        self.sinks
            .by_session
            .entry(session)
            .and_modify(|sink| sink.has_defect[side as usize] = has_defect);
        self.update_sink(session);
    }

    /// Gives a command to the selector of the 1+1 tunnel that ends here under this name.
    pub(crate) fn command_sink(
        &mut self,
        name: &str,
        command: Command,
    ) -> Result<(), CommandError> {
        let named = self.sinks.by_session.iter_mut().filter(|(_, sink)| sink.name == name);
        let mut selectors =
            named.filter_map(|(&session, sink)| Some((session, sink.selector.as_mut()?)));
        let (session, selector) =
            selectors.next().ok_or_else(|| CommandError::NoSuchTunnel(name.into()))?;
        if selectors.next().is_some() {
            return Err(CommandError::Ambiguous(name.into()));
        }
        selector.handle_command(self.now, command)?;
        self.update_sink(session);
        Ok(())
    }

    pub(crate) fn tend_sinks(&mut self) {
        if let Some(session) = self.sinks.timers.pop_due(self.now) {
            self.update_sink(session);
        }
        let next = |start| {
            self.sinks
                .by_session
                .range((start, Bound::Unbounded))
                .next()
                .map(|(&session, _)| session)
        };
        if let Some(session) = self.sinks.reviewing.take().and_then(next) {
            self.sinks.reviewing = Some(Bound::Excluded(session));
            self.update_sink(session);
        }
    }

    /// Gives the selector both LSPs' signals, carries out its choice, and tells the head.
    pub(crate) fn update_sink(&mut self, session: Session) {
        let Some(sink) = self.sinks.by_session.get_mut(&session) else { return };
        let topology = &self.network.topology;
        let route_of = |side| {
            let &(newest, _) = sink.lsps.iter().rfind(|&&(_, other)| other == side)?;
            Some(RecordedRoute::of(self.speaker.lsp(newest)?, topology, self.id).upstream)
        };
        let routes = Side::BOTH.map(route_of);
        // A failure notice is the server layer's word, and comes sooner than the loss of probes.
        let is_broken = routes
            .each_ref()
            .map(|route| route.as_ref().is_none_or(|route| !topology.is_whole(route)));
        let mut status = Status {
            selected: Side::Working,
            request: Request::NoRequest,
            failed: sink.has_defect,
            serial: 0,
            obeyed: None,
        };
        let (overtaken, mut is_free) = (self.cohorts.overtaken(Member::Sink(session)), false);
        if let Some(selector) = &mut sink.selector {
            if let Some(overtaken) = overtaken {
                selector.handle_signals(self.now, overtaken.signals());
            }
            // A Path gets here before its Resv gets to the head, and so before any traffic does. A
            // side that has failed is not repaired until the head says that it sends there.
            let is_still_empty = |side| {
                let ids = sink.lsps.iter().filter(|&&(_, other)| other == side);
                let mut lsps = ids.filter_map(|&(id, _)| self.speaker.lsp(id));
                selector.has_failed(side) && lsps.all(Signal::is_standby)
            };
            let failed = Side::BOTH.map(|side| {
                is_broken[side as usize] || sink.has_defect[side as usize] || is_still_empty(side)
            });
            selector.handle_signals(self.now, failed);
            match selector.poll_timeout() {
                Some(at) => self.sinks.timers.set(session, at),
                None => self.sinks.timers.cancel(session),
            }
            status = Status { obeyed: Some(sink.command_serial), ..Status::of(selector) };
            is_free = selector.yields_at_once() && failed == [false; 2];
        }

        let (was, serial) =
            sink.status.map_or((Side::Working, 0), |old| (old.selected, old.serial));
        status.serial =
            serial.wrapping_add((Some(Status { serial, ..status }) != sink.status).into());
        sink.status = Some(status);
        for &(lsp, _) in &sink.lsps {
            self.speaker.annotate_private(
                self.now,
                lsp,
                objects::SINK_STATUS,
                Some(status.encode()),
            );
        }
        let (name, routes) = (sink.name.clone(), routes.map(Option::unwrap_or_default));
        let stance = is_free.then(|| Stance {
            routes: routes.clone(),
            selected: status.selected,
            standby: None,
        });
        let shown = overtaken.map_or(was, |overtaken| overtaken.left.other());
        self.write_selector(session, [shown, status.selected], stance);
        if status.selected != was {
            self.announce_selection(name, status, &routes[was as usize], overtaken);
        }
    }

    /// Takes a sink's entries from one side to another, and into the cohort for its stance. They are
    /// written one by one, so they only ever pass between groups that agree.
    fn write_selector(&mut self, session: Session, [from, to]: [Side; 2], stance: Option<Stance>) {
        let Some(own) = self.sinks.by_session.get(&session).map(|sink| sink.group) else { return };
        let member = Member::Sink(session);
        if self.cohorts.group_of(member).is_some() && (from != to || stance.is_none()) {
            self.outbox.change(Change::Select(own, sink_selection(from)));
            self.regroup_sink(session, own);
        }
        if from != to {
            self.outbox.change(Change::Select(own, sink_selection(to)));
        }
        if let Some(shared) = self.enlist(member, stance) {
            self.regroup_sink(session, shared);
        }
    }

    fn regroup_sink(&mut self, session: Session, new: GroupId) {
        let lsps = self.sinks.by_session.get(&session).into_iter().flat_map(|sink| &sink.lsps);
        for key in lsps.filter_map(|&(id, _)| self.speaker.lsp(id)?.in_label()).map(Key::Label) {
            let Some(mut entry) = self.outbox.entry(key).cloned() else { continue };
            if let Action::Selector { group, .. } = &mut entry.action {
                *group = new;
                self.outbox.write(key, Some(entry));
            }
        }
    }
}

impl Status {
    pub(crate) fn of(selector: &Selector) -> Self {
        let failed = Side::BOTH.map(|side| selector.has_failed(side));
        Self {
            selected: selector.selected(),
            request: selector.request(),
            failed,
            serial: 0,
            obeyed: None,
        }
    }
}

fn side_of(lsp: &Lsp) -> Side {
    match lsp.path_object(Class::PROTECTION) {
        Some(Object::Protection(object)) if object.flags & Protection::PROTECTING != 0 => {
            Side::Protection
        }
        _ => Side::Working,
    }
}
