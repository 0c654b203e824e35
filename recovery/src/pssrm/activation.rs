//! From a failure to the switch, and back: select, claim, switch, normalise.
//!
//! A group's next step is always worked out from the present state of the network, so notices,
//! answers and timers may come in any order.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rand::RngExt;
use switchback_mpls::fib::{GroupId, Selection};

use super::exposure::Exposure;
use super::group::Group;
use super::{Activation, BackupId, Event, Obstacle, Output, Pssrm, Situation, Timer};
use crate::notice::Outcome;

/// The work of getting a group round one failure.
#[derive(Debug)]
pub(super) struct Attempt {
    /// The failed link's position on the route.
    link: usize,
    /// The slots whose backups go around it, one a bit. When these change, a new attempt starts.
    candidates: u8,
    /// The candidates that have not been tried since the last back-off.
    untried: u8,
    /// When the hold-on time runs out.
    deadline: Instant,
    /// What stopped the latest candidate.
    obstacle: Obstacle,
    has_passed_upstream: bool,
    step: Step,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Choosing,
    Claiming { slot: usize, until: Instant },
    BackingOff { until: Instant },
    Recovered { slot: usize },
    GivenUp,
}

impl Attempt {
    pub(super) fn is_over(&self) -> bool {
        self.step == Step::GivenUp
    }

    fn slot(&self) -> Option<usize> {
        match self.step {
            Step::Claiming { slot, .. } | Step::Recovered { slot } => Some(slot),
            _ => None,
        }
    }

    fn wake_at(&self) -> Option<Instant> {
        match self.step {
            Step::Claiming { until, .. } | Step::BackingOff { until } => {
                Some(until.min(self.deadline))
            }
            _ => None,
        }
    }

    fn stumble(&mut self, obstacle: Obstacle) {
        (self.step, self.obstacle) = (Step::Choosing, obstacle);
    }
}

impl<L: Ord + Copy> Pssrm<L> {
    pub(super) fn evaluate(&mut self, at: Situation<'_>, id: GroupId) {
        self.evaluate_all(at, vec![id]);
    }

    /// Advances groups, higher priorities first, and then makes one request for each backup.
    pub(super) fn evaluate_all(&mut self, at: Situation<'_>, mut ids: Vec<GroupId>) {
        ids.sort_by_key(|id| self.groups.get(id).map(|group| group.key.priorities));
        let mut backups = Vec::new();
        for id in ids {
            let Some(mut group) = self.groups.remove(&id) else { continue };
            let was_idle = group.attempt.is_none() && group.active_slot().is_none();
            match self.advance(at, id, &mut group) {
                Some(wake_at) => self.timers.set(Timer::Group(id), wake_at),
                None => self.timers.cancel(Timer::Group(id)),
            }
            if !was_idle || group.attempt.is_some() {
                self.record_claims(id, &group);
                self.record_outcomes(at, &mut group);
                backups.extend(group.backups());
            }
            self.groups.insert(id, group);
        }
        let mut settled = BTreeSet::new();
        backups.into_iter().filter(|&id| settled.insert(id)).for_each(|id| self.settle(id));
    }

    /// A request was refused. The largest claim on the backup yields, and the rest ask again. On a
    /// guaranteed backup, those that have fallen back on it yield before those that it was promised to.
    pub(super) fn shed_claim(&mut self, id: BackupId) {
        let Some(backup) = self.backups.get_mut(&id) else { return };
        let is_claiming = |group: &Group| matches!(group.attempt, Some(Attempt { step: Step::Claiming { slot, .. }, .. }) if group.key.slots[slot].backup == id);
        let claimants = backup
            .claims
            .iter()
            .filter(|(group, _)| self.groups.get(group).is_some_and(is_claiming));
        let has_fallen_back = |group| {
            let attempt = self.groups.get(&group).and_then(|group| group.attempt.as_ref());
            backup.is_guaranteed() && attempt.is_some_and(|it| it.obstacle != Obstacle::NoBackup)
        };
        let largest =
            claimants.max_by_key(|&(&group, &claim)| (has_fallen_back(group), claim, group));
        if let Some(attempt) =
            largest.and_then(|(group, _)| self.groups.get_mut(group)?.attempt.as_mut())
        {
            attempt.stumble(Obstacle::Refused);
        }
    }

    /// Takes a group's next step, and says when to look again.
    fn advance(&mut self, at: Situation<'_>, id: GroupId, group: &mut Group) -> Option<Instant> {
        let patience = self.settings.hold_on / 2;
        let exposure = group.key.exposure(at, 0, patience);
        if exposure == Exposure::Clear {
            group.was_whole = at.topology.is_whole(&group.key.route);
        }
        let leads_on = |slot: usize| {
            let slot = group.key.slots[slot];
            self.backups[&slot.backup].ingress().is_some()
                && !matches!(group.key.exposure(at, slot.merge, patience), Exposure::Broken(_))
        };
        let Exposure::Broken(link) = exposure else {
            group.attempt = None;
            // A backup that leads nowhere is left at once, if the working route may do better.
            let may_stay = group.active_slot().is_some_and(leads_on)
                || (group.lsps_down == group.lsps && self.may_linger(id, group));
            return match exposure {
                Exposure::Awaited(until) if may_stay || group.active_slot().is_none() => {
                    group.restore_at = None;
                    Some(until)
                }
                Exposure::Awaited(until) => self.normalise(at, id, group, false).or(Some(until)),
                _ => self.normalise(at, id, group, may_stay),
            };
        };
        group.restore_at = None;
        let slots = (0..group.key.slots.len())
            .filter(|&slot| group.key.slots[slot].merge > link && leads_on(slot));
        let candidates = slots.fold(0, |bits, slot| bits | 1 << slot);
        let mut attempt = match group.attempt.take() {
            Some(attempt) if (attempt.link, attempt.candidates) == (link, candidates) => attempt,
            previous => self.begin(at, group, link, candidates, previous),
        };
        self.pursue(at, id, group, &mut attempt);
        // A failure beyond the merge router matters here only once its own branch has run out of time.
        let beyond = attempt
            .slot()
            .map(|slot| group.key.exposure(at, group.key.slots[slot].merge, patience));
        let awaited = if let Some(Exposure::Awaited(until)) = beyond { Some(until) } else { None };
        group.attempt.insert(attempt).wake_at().into_iter().chain(awaited).min()
    }

    fn begin(
        &self,
        at: Situation<'_>,
        group: &Group,
        link: usize,
        candidates: u8,
        previous: Option<Attempt>,
    ) -> Attempt {
        // The hold-on time runs from the failure. What befalls a group later has its own: the loss
        // of its backup, say, or of a nearer router's backup long after the failure.
        let is_first = group.was_whole && previous.is_none() && group.active_slot().is_none();
        let start = group.key.failed_at(at, link).filter(|_| is_first).unwrap_or(at.now);
        let running = previous.as_ref().filter(|previous| previous.wake_at().is_some());
        let is_candidate = |&slot: &usize| candidates & 1 << slot != 0;
        let step = match (
            previous.as_ref().filter(|p| p.slot().is_some_and(|slot| is_candidate(&slot))),
            group.active_slot(),
        ) {
            (Some(previous), _) => previous.step,
            (None, Some(slot)) if is_candidate(&slot) => Step::Recovered { slot },
            _ => Step::Choosing,
        };
        Attempt {
            link,
            candidates,
            untried: candidates,
            deadline: running.map_or(start + self.settings.hold_on, |running| running.deadline),
            obstacle: Obstacle::NoBackup,
            has_passed_upstream: running.is_some_and(|running| running.has_passed_upstream),
            step,
        }
    }

    /// Steps through an attempt until it has to wait.
    fn pursue(&mut self, at: Situation<'_>, id: GroupId, group: &mut Group, attempt: &mut Attempt) {
        let failed = group.key.route[attempt.link];
        if (attempt.step, attempt.obstacle) == (Step::Choosing, Obstacle::Refused) {
            // Traffic that was switched first may not stay where it has been refused.
            self.select(id, group, Selection::Working);
        }
        loop {
            match attempt.step {
                Step::Recovered { slot } if self.has_room(id, group, slot) => {
                    return self.switch(id, group, slot, attempt);
                }
                // The group has grown: top the backup up, while the traffic stays on it.
                Step::Recovered { slot } => {
                    attempt.deadline = at.now + self.settings.hold_on;
                    attempt.untried = attempt.candidates;
                    return self.claim(at, id, group, slot, attempt);
                }
                Step::Claiming { slot, .. } if self.has_room(id, group, slot) => {
                    self.report(id, Event::Reserved(group.key.slots[slot].backup));
                    attempt.step = Step::Recovered { slot };
                }
                Step::Claiming { until, .. } if at.now >= until.min(attempt.deadline) => {
                    attempt.stumble(Obstacle::Unanswered)
                }
                Step::BackingOff { until } if at.now >= until.min(attempt.deadline) => {
                    (attempt.step, attempt.untried) = (Step::Choosing, attempt.candidates);
                }
                Step::Claiming { .. } | Step::BackingOff { .. } => return,
                // With both ways said to be broken, moving gains nothing, and the news may be false.
                Step::GivenUp if self.may_linger(id, group) => return,
                Step::GivenUp => {
                    self.select(id, group, Selection::Working);
                    return;
                }
                Step::Choosing if attempt.untried != 0 => {
                    let slot = attempt.untried.trailing_zeros() as usize;
                    attempt.untried &= !(1 << slot);
                    let is_first_choice = attempt.obstacle == Obstacle::NoBackup;
                    if self.has_room(id, group, slot) {
                        attempt.step = Step::Recovered { slot };
                    } else if is_first_choice && self.switches_first(group, slot) {
                        attempt.deadline =
                            at.now + self.settings.hold_on + self.round_trip(at, group, slot);
                        self.switch(id, group, slot, attempt);
                        return self.claim(at, id, group, slot, attempt);
                    } else if at.now + self.round_trip(at, group, slot) < attempt.deadline {
                        return self.claim(at, id, group, slot, attempt);
                    } else if is_first_choice {
                        attempt.obstacle = Obstacle::TooSlow;
                    }
                }
                Step::Choosing
                    if at.now >= attempt.deadline
                        || matches!(attempt.obstacle, Obstacle::NoBackup | Obstacle::TooSlow) =>
                {
                    attempt.step = Step::GivenUp;
                    self.report(id, Event::GaveUp(failed, attempt.obstacle));
                }
                Step::Choosing => {
                    if !std::mem::replace(&mut attempt.has_passed_upstream, true) {
                        self.report(id, Event::PassedUpstream(failed, attempt.obstacle));
                    }
                    // Silence is no collision: the last claim is repeated without being released.
                    if let (Obstacle::Unanswered, Some(last)) =
                        (attempt.obstacle, attempt.candidates.checked_ilog2())
                    {
                        return self.claim(at, id, group, last as usize, attempt);
                    }
                    attempt.step = Step::BackingOff { until: at.now + self.back_off(group) };
                }
            }
        }
    }

    /// A random wait after a collision, in a window that is earlier the higher the priority.
    fn back_off(&mut self, group: &Group) -> Duration {
        let window = f64::from(group.key.priorities.setup.min(7)) + 1.0;
        self.settings.hold_on.mul_f64(self.rng.random_range(window / 64.0..window / 24.0))
    }

    fn claim(
        &mut self,
        at: Situation<'_>,
        id: GroupId,
        group: &Group,
        slot: usize,
        attempt: &mut Attempt,
    ) {
        let backup = group.key.slots[slot].backup;
        // The routers on the way get a quarter of the hold-on time for their processing.
        let until = at.now + self.round_trip(at, group, slot) + self.settings.hold_on / 4;
        attempt.step = Step::Claiming { slot, until };
        self.backups.entry(backup).and_modify(|backup| backup.ask_again = true);
        self.report(id, Event::Claimed(backup));
    }

    /// Whether the backup holds the group's bandwidth beside that of the groups recovered on it.
    fn has_room(&self, id: GroupId, group: &Group, slot: usize) -> bool {
        let is_recovered = |other| {
            let attempt = self.groups.get(&other).map(|other| other.attempt.as_ref());
            attempt.is_some_and(|attempt| {
                attempt.is_none_or(|attempt| matches!(attempt.step, Step::Recovered { .. }))
            })
        };
        self.backups[&group.key.slots[slot].backup].has_room(id, group.bandwidth, is_recovered)
    }

    /// Whether the group is on a backup that holds its bandwidth, and that signalling has not given
    /// up though it, or the route beyond it, is said to be cut. A router there may only be restarting.
    fn may_linger(&self, id: GroupId, group: &Group) -> bool {
        group.active_slot().is_some_and(|slot| {
            let backup = &self.backups[&group.key.slots[slot].backup];
            (backup.is_cut || backup.ingress().is_some() && group.lsps_carried > 0)
                && self.has_room(id, group, slot)
        })
    }

    fn switches_first(&self, group: &Group, slot: usize) -> bool {
        self.settings.activation == Activation::SwitchFirst
            || self.backups[&group.key.slots[slot].backup].is_guaranteed()
    }

    fn round_trip(&self, at: Situation<'_>, group: &Group, slot: usize) -> Duration {
        2 * at
            .topology
            .delay(self.backups[&group.key.slots[slot].backup].route().unwrap_or_default())
    }

    fn switch(&mut self, id: GroupId, group: &mut Group, slot: usize, attempt: &Attempt) {
        let backup = group.key.slots[slot].backup;
        let Some((label, next_hop)) = self.backups[&backup].ingress() else { return };
        if self.select(id, group, Selection::Backup { slot: slot as u8, label, next_hop }) {
            self.report(id, Event::Switched(backup, group.key.route[attempt.link]));
        }
    }

    /// Returns a group to its working route once that has been whole for the wait-to-restore time.
    fn normalise(
        &mut self,
        at: Situation<'_>,
        id: GroupId,
        group: &mut Group,
        may_stay: bool,
    ) -> Option<Instant> {
        group.active_slot()?;
        if may_stay {
            if group.lsps_down > 0 {
                group.restore_at = None;
                return None;
            }
            let restore_at =
                *group.restore_at.get_or_insert(at.now + self.settings.wait_to_restore);
            if at.now < restore_at {
                return Some(restore_at);
            }
        }
        group.restore_at = None;
        self.select(id, group, Selection::Working);
        self.report(id, Event::Reverted);
        None
    }

    /// Switches a group, and says whether that was a change.
    fn select(&mut self, id: GroupId, group: &mut Group, selection: Selection) -> bool {
        let is_change = std::mem::replace(&mut group.selection, selection) != selection;
        if is_change {
            self.outputs.extend([Output::Select(id, selection), Output::Resignal(id)]);
        }
        is_change
    }

    fn report(&mut self, id: GroupId, event: Event) {
        self.outputs.push_back(Output::Event(id, event));
    }

    /// A group claims the backup that it is trying or has recovered on, and keeps that claim until
    /// it has returned to its working route.
    fn record_claims(&mut self, id: GroupId, group: &Group) {
        let claimed = group.attempt.as_ref().map_or(group.active_slot(), Attempt::slot);
        for (slot, backup) in group.backups().enumerate() {
            let Some(backup) = self.backups.get_mut(&backup) else { continue };
            let lingers = backup.is_cut || group.has_given_up();
            match claimed == Some(slot) || (lingers && group.active_slot() == Some(slot)) {
                true => backup.claims.insert(id, group.bandwidth),
                false => backup.claims.remove(&id),
            };
        }
    }

    /// Upstream routers hear of every failed link that the backup in use goes around, or of the one
    /// that this router has not got round.
    fn record_outcomes(&mut self, at: Situation<'_>, group: &mut Group) {
        let Situation { topology, .. } = at;
        let (route, class) = (&group.key.route, group.key.class(at));
        let outcome =
            |link: usize, merge| Outcome { link: topology.from(route[link]).address, merge, class };
        let has_failed = |attempt: &&Attempt| {
            attempt.is_over()
                || (attempt.has_passed_upstream && !matches!(attempt.step, Step::Recovered { .. }))
        };
        let outcomes = match (group.attempt.as_ref().filter(has_failed), group.active_slot()) {
            _ if group.key.is_local => Vec::new(),
            (Some(attempt), _) if !group.key.slots.is_empty() => vec![outcome(attempt.link, None)],
            (None, Some(slot)) => {
                let merge = group.key.slots[slot].merge;
                let rejoins = Some(topology.to(route[merge - 1]).router);
                // A repaired link stays listed: upstream routers may not have heard of the repair.
                let is_listed = |link| group.outcomes.contains(&outcome(link, rejoins));
                let down = (0..merge)
                    .filter(|&link| !topology.is_up(route[link].link()) || is_listed(link));
                down.map(|link| outcome(link, rejoins)).collect()
            }
            _ => Vec::new(),
        };
        self.outcomes_changed |= outcomes != group.outcomes;
        group.outcomes = outcomes;
    }
}
