//! Prognostic segment-based sharing recovery, as one router runs it.
//!
//! Working LSPs that would fare alike in any failure form a *group*; everything on the way from a
//! failure to the switch is done for groups, never for LSPs. A group has up to four *backups*, which
//! it shares with other groups. They hold no bandwidth until a failure.
//!
//! Every branch router hears of every failure by [flooding](crate::notice). The one nearest upstream
//! acts first. Those further up wait for its [`Outcome`], and step in if it could not recover, or
//! says nothing for half the hold-on time. The head, last of all, is told to reroute.

mod activation;
mod backup;
mod exposure;
mod group;
mod guarantee;
mod output;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use backup::{Backup, BackupId, BackupStatus, Course};
pub use group::{Group, Priorities};
pub use output::{Event, Obstacle, Output};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use serde::{Deserialize, Serialize};
use switchback_mpls::fib::{GroupId, Selection};
use switchback_mpls::{Bandwidth, Deadlines, RouterId};
use switchback_topology::{Affinities, Hop, Topology};

use self::group::{GroupKey, Slot};
use crate::notice::{Flood, Outcome};
use crate::segment::{Segment, Span, keep_slots};

/// When traffic moves to a backup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Activation {
    /// Once the backup holds the bandwidth.
    #[default]
    ReserveFirst,
    /// At once, with the bandwidth claimed behind it.
    SwitchFirst,
}

/// How a router recovers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// How long after a failure a backup may still be claimed.
    pub hold_on: Duration,
    /// When traffic moves to a backup.
    pub activation: Activation,
    /// How many working LSPs may share one backup.
    pub max_sharing: Option<u32>,
    /// How long a repaired route must stay whole before traffic returns to it.
    pub wait_to_restore: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            hold_on: Duration::from_millis(40),
            activation: Activation::default(),
            max_sharing: None,
            wait_to_restore: Duration::from_secs(2),
        }
    }
}

/// The moment, and what is known of the network at it.
#[derive(Clone, Copy, Debug)]
pub struct Situation<'a> {
    /// The time.
    pub now: Instant,
    /// The links, and which are up.
    pub topology: &'a Topology,
    /// When they failed, and what other branch routers have done.
    pub flood: &'a Flood,
}

/// A working LSP that passes through this router, or starts here.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Working {
    /// Its route to the tail, from as far upstream as is known.
    pub route: Arc<[Hop]>,
    /// The segments to protect, whichever router is their branch.
    pub segments: Vec<Segment>,
    /// The courses that some of this router's backups must take, each to its merge router.
    pub courses: Option<Arc<Vec<Course>>>,
    /// What a backup must hold for it.
    pub bandwidth: Bandwidth,
    /// The priorities with which that is claimed.
    pub priorities: Priorities,
    /// The administrative groups that its backups must use and avoid.
    pub affinities: Affinities,
    /// Its backups have its bandwidth set aside in the shared ledgers, and so are switched to at once.
    pub is_guaranteed: bool,
    /// Only a failure of this router's own link moves it, as RFC 4090 has it. Its route is then
    /// just the stretch that the backup must go around.
    pub is_local: bool,
    /// Whether it holds a reservation on its working route from here on.
    pub is_up: bool,
    /// Whether it holds one through the backup that it is on.
    pub is_carried: bool,
}

impl Working {
    /// An LSP that is up, with the lowest priorities.
    pub fn new(route: Arc<[Hop]>, segments: Vec<Segment>, bandwidth: Bandwidth) -> Self {
        let (priorities, affinities) = (Priorities::LOWEST, Affinities::default());
        Self {
            route,
            segments,
            courses: None,
            bandwidth,
            priorities,
            affinities,
            is_guaranteed: false,
            is_local: false,
            is_up: true,
            is_carried: false,
        }
    }

    fn needs_the_same_backups_as(&self, other: &Self) -> bool {
        let Self { bandwidth, is_up, is_carried, .. } = *self;
        *self == Self { bandwidth, is_up, is_carried, ..other.clone() }
    }
}

#[derive(Debug)]
struct Member {
    working: Working,
    group: GroupId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Group(GroupId),
    Backup(BackupId),
}

/// One router's segment recovery. `L` is the caller's handle for a working LSP.
///
/// After any call that takes `&mut self`, drain [`poll_output`](Self::poll_output) and flood
/// [`poll_outcomes`](Self::poll_outcomes).
#[derive(Debug)]
pub struct Pssrm<L> {
    me: RouterId,
    settings: Settings,
    rng: SmallRng,
    members: BTreeMap<L, Member>,
    by_group: BTreeSet<(GroupId, L)>,
    groups: BTreeMap<GroupId, Group>,
    by_key: BTreeMap<GroupKey, GroupId>,
    next_group: u32,
    /// Group IDs index a table in the data plane, so they are reused, oldest first.
    free_groups: VecDeque<GroupId>,
    backups: BTreeMap<BackupId, Backup>,
    next_backup: u32,
    timers: Deadlines<Timer>,
    outputs: VecDeque<Output>,
    outcomes_changed: bool,
}

impl<L: Ord + Copy> Pssrm<L> {
    /// A router with nothing to protect. The seed drives the back-off.
    pub fn new(me: RouterId, settings: Settings, seed: u64) -> Self {
        Self {
            me,
            settings,
            rng: SmallRng::seed_from_u64(seed),
            members: BTreeMap::new(),
            by_group: BTreeSet::new(),
            groups: BTreeMap::new(),
            by_key: BTreeMap::new(),
            next_group: 0,
            free_groups: VecDeque::new(),
            backups: BTreeMap::new(),
            next_backup: 0,
            timers: Deadlines::default(),
            outputs: VecDeque::new(),
            outcomes_changed: false,
        }
    }

    /// Changes the settings. A new sharing limit applies to an LSP when it is next
    /// [protected](Self::protect).
    pub fn set_settings(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Takes on a working LSP, or its changes, and returns its group. The LSP's forwarding entry
    /// must name that group before the outputs are applied.
    pub fn protect(&mut self, at: Situation<'_>, lsp: L, working: Working) -> GroupId {
        let old = self.members.remove(&lsp);
        let limit = self.settings.max_sharing.unwrap_or(u32::MAX);
        if let Some(old) = &old {
            self.leave(lsp, old);
        }
        let stays = |old: &&Member| {
            let slots = &self.groups[&old.group].key.slots;
            old.working.needs_the_same_backups_as(&working)
                && slots.iter().all(|slot| self.backups[&slot.backup].lsps < limit)
        };
        let group = match old.as_ref().filter(stays) {
            Some(old) => old.group,
            None => self.group_for(at, &working),
        };
        let is_same =
            |old: &Member| (old.group, old.working.bandwidth) == (group, working.bandwidth);
        if !old.as_ref().is_some_and(is_same) {
            self.needs_changed(group);
        }
        let member = Member { working, group };
        self.join(lsp, &member);
        self.members.insert(lsp, member);
        self.evaluate(at, group);
        if let Some(old) = old.filter(|old| old.group != group) {
            self.after_leaving(at, old.group);
        }
        group
    }

    /// Drops a working LSP, and with the last of them its group and backups.
    pub fn forget(&mut self, at: Situation<'_>, lsp: L) {
        if let Some(member) = self.members.remove(&lsp) {
            self.leave(lsp, &member);
            self.after_leaving(at, member.group);
        }
    }

    /// A link has failed or come back, or another router has reported an outcome.
    pub fn handle_news(&mut self, at: Situation<'_>) {
        self.check_backup_routes(at);
        let concerned = self.groups.iter().filter(|(_, group)| {
            let is_idle = group.attempt.is_none() && group.active_slot().is_none();
            !(is_idle && group.was_whole && at.topology.is_whole(group.route()))
        });
        self.evaluate_all(at, concerned.map(|(&id, _)| id).collect());
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, at: Situation<'_>) {
        let mut due = Vec::new();
        while let Some(timer) = self.timers.pop_due(at.now) {
            match timer {
                Timer::Group(group) => due.push(group),
                Timer::Backup(id) => {
                    self.replace_backup(at, id);
                    // Traffic that lingered on its old LSP must leave.
                    due.extend(self.backups.get(&id).into_iter().flat_map(|it| it.claims.keys()));
                }
            }
        }
        self.evaluate_all(at, due);
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// The next thing to do.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// What to tell other routers, if it has changed.
    pub fn poll_outcomes(&mut self) -> Option<BTreeSet<Outcome>> {
        let outcomes = self.groups.values().flat_map(|group| &group.outcomes);
        std::mem::take(&mut self.outcomes_changed).then(|| outcomes.copied().collect())
    }

    /// The groups.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        self.groups.iter().map(|(&id, group)| (id, group))
    }

    /// A group.
    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.groups.get(&id)
    }

    /// A working LSP's group.
    pub fn group_of(&self, lsp: L) -> Option<(GroupId, &Group)> {
        let id = self.members.get(&lsp)?.group;
        Some((id, self.groups.get(&id)?))
    }

    /// A group's LSPs in order, one at a time: the first, or the one after `after`.
    pub fn next_member(&self, group: GroupId, after: Option<L>) -> Option<L> {
        let start = match after {
            Some(lsp) => Bound::Excluded((group, lsp)),
            None => Bound::Included((group, *self.members.first_key_value()?.0)),
        };
        let &(found, lsp) = self.by_group.range((start, Bound::Unbounded)).next()?;
        (found == group).then_some(lsp)
    }

    /// The backups.
    pub fn backups(&self) -> impl Iterator<Item = (BackupId, &Backup)> {
        self.backups.iter().map(|(&id, backup)| (id, backup))
    }

    /// A backup.
    pub fn backup(&self, id: BackupId) -> Option<&Backup> {
        self.backups.get(&id)
    }

    /// An unused group of the data plane, set to [`Selection::Working`].
    pub fn take_group_id(&mut self) -> GroupId {
        let id = self.lend_group_id();
        // After a restart the data plane may still hold a choice under this ID.
        self.outputs.push_back(Output::Select(id, Selection::Working));
        id
    }

    /// An unused group for another scheme, which sets it itself: no output still to come concerns it.
    pub fn lend_group_id(&mut self) -> GroupId {
        let Some(id) = self.free_groups.pop_front() else {
            let id = GroupId(self.next_group);
            self.next_group = id.0.wrapping_add(1);
            return id;
        };
        self.outputs.retain(|output| !matches!(*output, Output::Select(group, _) if group == id));
        id
    }

    /// Never uses this group or any below it, which entries from before a restart may still name.
    pub fn skip_group_ids(&mut self, last: GroupId) {
        self.next_group = self.next_group.max(last.0.wrapping_add(1));
    }

    /// Gives back a group that no entry names any more.
    pub fn return_group_id(&mut self, id: GroupId) {
        self.free_groups.push_back(id);
        self.outputs.push_back(Output::Select(id, Selection::Working));
    }

    /// Finds or makes the group for an LSP, and the backups for the segments that branch here.
    fn group_for(&mut self, at: Situation<'_>, working: &Working) -> GroupId {
        let here = working.route.iter().position(|&hop| at.topology.from(hop).router == self.me);
        let route = &working.route[here.unwrap_or(working.route.len())..];
        let routers: Vec<_> = at.topology.routers(route).collect();
        let spans: BTreeSet<_> =
            working.segments.iter().filter_map(|segment| segment.span(&routers)).collect();
        let (mut own, downstream): (Vec<_>, Vec<_>) =
            spans.into_iter().partition(|span| span.branch == 0);
        keep_slots(&mut own);
        let slot = |span: &Span| Slot {
            merge: span.merge,
            backup: self.backup_for(at, working, &route[..span.merge]),
        };
        let slots = own.iter().map(slot).collect();
        let key = GroupKey {
            route: route.into(),
            downstream,
            priorities: working.priorities,
            is_local: working.is_local,
            slots,
        };
        if let Some(&id) = self.by_key.get(&key) {
            return id;
        }
        let id = self.take_group_id();
        self.each_backup(&key, |backup| backup.groups.extend([id]));
        self.by_key.insert(key.clone(), id);
        self.groups.insert(id, Group::new(key));
        id
    }

    fn join(&mut self, lsp: L, Member { working, group: id }: &Member) {
        let Some(group) = self.groups.get_mut(id) else { return };
        group.add(working);
        for slot in &group.key.slots {
            self.backups.entry(slot.backup).and_modify(|backup| backup.add(working));
        }
        self.by_group.insert((*id, lsp));
    }

    fn leave(&mut self, lsp: L, Member { working, group: id }: &Member) {
        let Some(group) = self.groups.get_mut(id) else { return };
        group.remove(working);
        for slot in &group.key.slots {
            self.backups.entry(slot.backup).and_modify(|backup| backup.remove(working));
        }
        self.by_group.remove(&(*id, lsp));
    }

    fn needs_changed(&mut self, group: GroupId) {
        let backups = self.groups.get(&group).into_iter().flat_map(Group::backups);
        let guaranteed =
            backups.filter(|id| self.backups.get(id).is_some_and(Backup::is_guaranteed));
        self.outputs.extend(guaranteed.map(Output::SetAside));
    }

    fn after_leaving(&mut self, at: Situation<'_>, id: GroupId) {
        self.needs_changed(id);
        if self.groups.get(&id).is_some_and(|group| group.lsps > 0) {
            return self.evaluate(at, id);
        }
        let Some(group) = self.groups.remove(&id) else { return };
        self.by_key.remove(&group.key);
        self.timers.cancel(Timer::Group(id));
        self.return_group_id(id);
        self.outcomes_changed |= !group.outcomes.is_empty();
        self.each_backup(&group.key, |backup| {
            backup.groups.remove(&id);
            backup.claims.remove(&id);
        });
        for slot in &group.key.slots {
            self.settle(slot.backup);
        }
    }

    fn each_backup(&mut self, key: &GroupKey, change: impl Fn(&mut Backup)) {
        for slot in &key.slots {
            self.backups.entry(slot.backup).and_modify(&change);
        }
    }
}
