//! Graceful restart: as the router that restarts, and as its neighbour (RFC 3473 §9.5, RFC 5063).

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use switchback_mpls::{Label, LabelLease};

use super::Speaker;
use super::compose::recovery_label;
use super::hello::WANTS_RECOVERY_PATH;
use super::local::{Local, Timer};
use super::receive::Received;
use super::routing::set_route;
use super::sweep::{STEP, Scope, Task};
use crate::lsp::Side;
use crate::neighbor::Envelope;
use crate::packet::{Message, MessageType, Object, RouteHop, Sender, Session};
use crate::stored::find;
use crate::{Discard, Event, Happening, Lsp, LspId, Role};

/// How long after a restart a head waits to be reminded of its LSPs before it signals new ones.
const REMINDER_WAIT: Duration = Duration::from_secs(2);

/// What is left from before this router's restart.
#[derive(Debug, Default)]
pub(super) struct Recovery {
    /// When recovery began and how long it lasts, while it does.
    running: Option<(Instant, Duration)>,
    labels: BTreeMap<Label, LabelLease>,
    /// The routes of LSPs that started here and that the user has not asked for again yet.
    reminders: BTreeMap<(Session, u16), Vec<RouteHop>>,
}

impl Recovery {
    pub(super) fn period(&self) -> Option<Duration> {
        self.running.map(|(_, period)| period)
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.is_some()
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
        self.local.recovery.labels.extend(labels.into_iter().map(|lease| (lease.label(), lease)));
        self.local.timers.set(Timer::Recovery, now + period);
    }

    /// Whether that period is still running.
    pub fn is_recovering(&self) -> bool {
        self.local.recovery.is_running()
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
        let route = find!(received.objects(), ExplicitRoute).cloned().unwrap_or_default();
        recovery.reminders.insert((session, sender.lsp_id), route);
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
        let (session, route, sender) = (lsp.session, lsp.explicit_route(), lsp.sender);
        let reminders = &mut self.local.recovery.reminders;
        let old = reminders
            .range((session, 0)..=(session, u16::MAX))
            .map(|(&(_, lsp_id), old_route)| (Sender { lsp_id, ..sender }, old_route))
            .find(|&(old, old_route)| {
                *old_route == route && self.table.find(session, old).is_none()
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
        let Some(leg) = lsp.leg_mut(side) else { return };
        let (peer, had_resv) = (*leg.peer, leg.told.sent);
        leg.told.muted = true;
        let wanted = self.neighbor(peer).adjacency.capabilities & WANTS_RECOVERY_PATH != 0;
        if let Some(label) = lsp.in_label.filter(|_| wanted && had_resv) {
            // RFC 5063 §4.5.1: the Path as it came, with the hop and the label of the Resv.
            let mut path = lsp.path.all().collect();
            let route = [self.own_end(peer, 0)].into_iter().chain(lsp.explicit_route());
            set_route(&mut path, route.collect());
            let mut objects = self.opening(lsp, side, peer);
            objects.push(Object::TimeValues(self.settings.refresh.as_millis() as u32));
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
