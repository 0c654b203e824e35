//! Graceful restart: as the router that restarts, and as its neighbour (RFC 3473 §9.5, RFC 5063).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use switchback_mpls::{InterfaceId, Label, LabelLease};

use super::Speaker;
use super::checks::MAX_STORED;
use super::compose::{recovery_label, time_values};
use super::hello::WANTS_RECOVERY_PATH;
use super::local::{GRACE, Local, Timer};
use super::receive::Received;
use super::routing::set_route;
use super::sweep::{STEP, Scope, Task};
use crate::lsp::Side;
use crate::neighbor::{Envelope, Peer};
use crate::packet::{
    Class, Message, MessageType, Node, Object, Private, Protection, RouteHop, Sender, Session,
};
use crate::stored::{Stored, find};
use crate::{Discard, Event, Happening, Link, Lsp, LspId, Request, Role};

/// How long after a restart a head waits to be reminded of its LSPs before it signals new ones.
const REMINDER_WAIT: Duration = Duration::from_secs(2);

/// What is left from before this router's restart.
#[derive(Debug, Default)]
pub(super) struct Recovery {
    /// When recovery began and how long it lasts, while it does.
    running: Option<(Instant, Duration)>,
    labels: BTreeMap<Label, LabelLease>,
    /// The routes, roles and private objects of LSPs that started here and that the user has not
    /// asked for again yet.
    reminders: BTreeMap<(Session, u16), Stored>,
}

impl Recovery {
    pub(super) fn period(&self) -> Option<Duration> {
        self.running.map(|(_, period)| period)
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub(super) fn keep(&mut self, labels: impl IntoIterator<Item = LabelLease>) {
        self.labels.extend(labels.into_iter().map(|lease| (lease.label(), lease)));
    }

    pub(super) fn claim(&mut self, label: Label) -> Option<LabelLease> {
        self.labels.remove(&label)
    }

    pub(super) fn has_leftovers(&self) -> bool {
        self.running.is_none() && self.labels.len() + self.reminders.len() > 0
    }
}

impl Speaker {
    /// Says that forwarding has survived a restart, with entries for these labels. Call it before
    /// anything else.
    ///
    /// For the `period`, neighbours signal their LSPs again and each takes over its old label. An
    /// LSP signalled from here on its old route takes over its old identity, and so its labels
    /// downstream. Then the labels that are left come back as [`Event::Unclaimed`].
    pub fn recover(
        &mut self,
        now: Instant,
        period: Duration,
        labels: impl IntoIterator<Item = LabelLease>,
    ) {
        self.local.advance(now);
        self.local.recovery.running = Some((now, period));
        self.local.recovery.keep(labels);
        self.local.timers.set(Timer::Recovery, now + period);
    }

    /// Whether that period is still running.
    pub fn is_recovering(&self) -> bool {
        self.local.recovery.is_running()
    }

    /// The route and the private objects of an LSP from before the restart, which the next hop has
    /// reminded this head of and which is of the same session as a request.
    pub fn reminder(&self, request: &Request) -> Option<(Vec<RouteHop>, Vec<Private>)> {
        let session = self.local.session_of(request);
        let (_, old) =
            self.local.recovery.reminders.range((session, 0)..=(session, u16::MAX)).next()?;
        Some((old.route(), old.private().collect()))
    }

    /// Gives a [recovering](Lsp::is_recovering) LSP the label and the recorded route that its old
    /// forwarding entry implies. If its working route is broken, no Resv will bring them, and a
    /// [detour](Self::set_detour) needs them.
    pub fn assume_downstream(
        &mut self,
        now: Instant,
        id: LspId,
        label: Label,
        route: Vec<RouteHop>,
    ) {
        self.command(now, id, |_, lsp| {
            if let Some(down) = lsp.working.as_mut().filter(|down| down.label.is_none())
                && lsp.recovering
            {
                (down.label, down.resv) = (Some(label), Stored::new([&Object::RecordRoute(route)]));
            }
        });
    }

    /// Says that a link is down only because the neighbour's control plane has stopped. If that
    /// neighbour restarts gracefully, the link's LSPs then stand for its restart time, and not just
    /// for a second. Call it within that second.
    pub fn await_neighbor(&mut self, now: Instant, link: InterfaceId) {
        self.local.advance(now);
        let Some(address) = self.link(link).and_then(Link::known_neighbor) else { return };
        if self.local.timers.get(Timer::Grace(link)).is_some()
            && let Some(until) = self.local.expect_restart(Peer::on(link, address))
        {
            self.local.timers.set(Timer::Grace(link), until.max(self.local.now + GRACE));
        }
    }

    /// Ends that wait, because the link has now failed for certain.
    pub fn stop_awaiting(&mut self, now: Instant, link: InterfaceId) {
        self.local.advance(now);
        if self.local.timers.get(Timer::Grace(link)).is_some() {
            self.local.timers.set_no_later(Timer::Grace(link), self.local.now + GRACE);
        }
    }

    /// Only a head needs a RecoveryPath: any other router gets the Path again from upstream.
    pub(super) fn on_recovery_path(&mut self, received: &Received) -> Result<(), Discard> {
        let (session, sender) = (received.session()?, received.sender()?);
        if sender.address != self.local.router_id() {
            return Ok(());
        }
        let recovery = &mut self.local.recovery;
        if !recovery.is_running()
            || recovery.reminders.len() >= self.local.settings.max_lsps_per_neighbor
        {
            return Err(Discard::NoState);
        }
        let is_kept = |class: Class| {
            [Class::EXPLICIT_ROUTE, Class::PROTECTION].contains(&class) || class.is_private()
        };
        let kept = Stored::new(received.objects().iter().filter(|it| is_kept(it.class())));
        if kept.len() > MAX_STORED {
            return Err(Discard::BadObject);
        }
        recovery.reminders.insert((session, sender.lsp_id), kept);
        let waiting = |lsp: &&Lsp| {
            lsp.role == Role::Head && lsp.leg(Side::Working).is_some_and(|leg| !leg.told.sent)
        };
        for id in self.table.of(session, None).filter(waiting).map(Lsp::id).collect::<Vec<_>>() {
            self.resume_after_restart(id);
        }
        Ok(())
    }

    /// Gives a head LSP that has not been sent yet its identity from before the restart, or has it
    /// wait a little to be reminded of one.
    pub(super) fn resume_after_restart(&mut self, id: LspId) {
        let (Some((began, _)), Some(lsp)) = (self.local.recovery.running, self.table.get(id))
        else {
            return;
        };
        let (session, route, sender) = (lsp.session, lsp.route(), lsp.sender);
        let may_expand = lsp.exclusions().is_empty();
        let reminders = &mut self.local.recovery.reminders;
        let old = reminders
            .range((session, 0)..=(session, u16::MAX))
            .map(|(&(_, lsp_id), old_route)| (Sender { lsp_id, ..sender }, old_route))
            .find(|&(old, old_route)| {
                follows(&old_route.route(), &route, may_expand)
                    && is_protecting(old_route) == is_protecting(&lsp.path)
                    && self.table.find(session, old).is_none()
            })
            .map(|(old, _)| old);
        let Some(mut lsp) = self.table.remove(id) else { return };
        if let Some(old) = old {
            reminders.remove(&(session, old.lsp_id));
            lsp.sender = old;
            self.local.record(&mut lsp, Happening::Recovered);
        }
        let wait =
            Some(began + REMINDER_WAIT).filter(|&until| old.is_none() && self.local.now < until);
        if let Some(leg) = lsp.leg_mut(Side::Working) {
            (leg.told.muted, leg.told.due) = (wait.is_some(), wait);
        }
        lsp.recovering = true;
        self.local.announce(&mut lsp);
        self.local.trigger(&mut lsp, Side::Working);
        self.table.insert(lsp);
    }
}

/// A working LSP and its protection share a session, and either may come to have the other's route.
fn is_protecting(path: &Stored) -> bool {
    find!(path.of(Class::PROTECTION), Protection)
        .is_some_and(|object| object.flags & Protection::PROTECTING != 0)
}

/// Whether the route that the next hop remembers is the one wanted. That router has taken out the
/// labels meant for it, and may have put in the hops that lead to a loose one.
fn follows(remembered: &[RouteHop], wanted: &[RouteHop], may_expand: bool) -> bool {
    let is_hop = |hop: &&RouteHop| !matches!(hop.node, Node::Label { .. });
    let mut remembered = remembered.iter().filter(is_hop);
    let is_next = |hop: &RouteHop| match hop.loose && may_expand {
        true => remembered.any(|old| old == hop),
        false => remembered.next() == Some(hop),
    };
    wanted.iter().filter(is_hop).all(is_next) && remembered.next().is_none()
}

/// Completes an assumed route with what the detour has recorded from the merge router on.
pub(super) fn complete_assumed_route(lsp: &mut Lsp) {
    let recorded = |resv: &Stored| find!(resv.of(Class::RECORD_ROUTE), RecordRoute);
    if lsp.is_assumed()
        && let (Some(working), Some(detour)) = (&mut lsp.working, &lsp.detour)
        && let (Some(mut route), Some(rest)) =
            (recorded(&working.resv), recorded(&detour.down.resv))
        && let Some(merge) = route.iter().position(|hop| hop.address() == Some(detour.via.merge.0))
    {
        route.splice(merge.., rest);
        working.resv = Stored::new([&Object::RecordRoute(route)]);
    }
}

impl Local {
    pub(super) fn end_recovery(&mut self) {
        self.recovery.running = None;
        self.emit(Event::RecoveryEnded);
        self.sweep(Task::Recovered, Scope::All);
    }

    pub(super) fn return_unclaimed_labels(&mut self) {
        for _ in 0..STEP {
            self.recovery.reminders.pop_first();
            if let Some((label, lease)) = self.recovery.labels.pop_first() {
                self.events.push_back((Event::Unclaimed(label), [Some(lease), None]));
            }
        }
    }

    /// Reminds a restarted neighbour of one LSP that it shares with this router.
    pub(super) fn help_restart(&mut self, lsp: &mut Lsp, side: Side) {
        if let Some(down) = lsp.down_mut(side) {
            down.remind = true;
            return self.trigger(lsp, side);
        }
        // RFC 3473 §9.5.3: no Resv until the Path has come again.
        // One that has been torn since counts too: the neighbour may have the LSP on a backup.
        let was_up = lsp.last_downstream().is_some();
        let Some(leg) = lsp.leg_mut(side) else { return };
        let (peer, had_resv) = (*leg.peer, leg.told.sent || was_up);
        leg.told.muted = true;
        let wanted =
            self.adjacency(peer).is_some_and(|it| it.capabilities & WANTS_RECOVERY_PATH != 0);
        if let Some(label) = lsp.in_label.filter(|_| wanted && had_resv) {
            // RFC 5063 §4.5.1: the Path as it came, with the hop and the label of the Resv. A label
            // set that is stored was made here, for the next link.
            let mut path = lsp.path.select(|class| class != Class::LABEL_SET).collect();
            let route = [self.own_end(peer, 0)].into_iter().chain(lsp.route());
            set_route(&mut path, route.collect());
            let mut objects = self.opening(lsp, side, peer);
            objects.push(time_values(self.settings.refresh));
            objects.extend(path);
            objects.push(recovery_label(lsp, label));
            self.send(
                peer,
                Message::new(MessageType::RECOVERY_PATH, objects),
                Envelope::Direct,
                false,
            );
        }
    }
}
