//! Y.1720 selectors that one write moves together.
//!
//! Every tunnel has a selector of its own, because commands, probes and timers are its own. But
//! selectors that are on the same one of the same two routes, and that nothing holds there, would
//! all answer a failure notice alike. Such a *cohort* shares a protection group, which is switched
//! ahead of them. Each then hears of the failure as ordinary work, comes to the same choice, and
//! leaves the cohort without moving its traffic again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use switchback_mpls::fib::{Change, GroupId, Selection, TunnelId};
use switchback_mpls::{Label, NextHop};
use switchback_recovery::selector::Side;
use switchback_rsvp_te::packet::Session;
use switchback_topology::Hop;

use crate::Router;

/// How many selectors follow in the very step that switches their groups. That is when extra traffic
/// is cut off and the operator is told, but the writes wait for the step to end.
const PROMPT_SELECTORS: usize = 16;

/// Where a selector is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Member {
    /// At the head of 1:1 or shared mesh.
    Pair(TunnelId),
    /// At the tail of 1+1.
    Sink(Session),
}

/// What a cohort's selectors have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Stance {
    /// The working route and the protection route, both whole.
    pub(crate) routes: [Vec<Hop>; 2],
    pub(crate) selected: Side,
    /// At a head, the first hop of the LSP that is not selected.
    pub(crate) standby: Option<NextHop>,
}

/// A switch that was made ahead of a selector.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Overtaken {
    /// The side whose route failed.
    pub(crate) left: Side,
    pub(crate) at: Instant,
}

#[derive(Debug, Default)]
pub(crate) struct Cohorts {
    by_group: BTreeMap<GroupId, Cohort>,
    /// Those that have not been switched.
    ready: BTreeMap<Stance, GroupId>,
    by_member: BTreeMap<Member, GroupId>,
}

#[derive(Debug)]
struct Cohort {
    stance: Stance,
    members: BTreeSet<Member>,
    switched_at: Option<Instant>,
}

impl Stance {
    /// What puts the cohort on a side. To a head's entries the standby LSP is a backup without a
    /// label of its own, and each has its own LSP's label as the merge label.
    fn selection(&self, side: Side) -> Selection {
        match self.standby {
            Some(_) if side == self.selected => Selection::Working,
            Some(next_hop) => Selection::Backup { slot: 0, label: Label::IMPLICIT_NULL, next_hop },
            None => sink_selection(side),
        }
    }
}

impl Overtaken {
    /// The signals that the selector has missed. The link may have been repaired since.
    pub(crate) fn signals(self) -> [bool; 2] {
        Side::BOTH.map(|side| side == self.left)
    }
}

impl Cohorts {
    pub(crate) fn group_of(&self, member: Member) -> Option<GroupId> {
        self.by_member.get(&member).copied()
    }

    pub(crate) fn overtaken(&self, member: Member) -> Option<Overtaken> {
        let cohort = self.by_group.get(&self.group_of(member)?)?;
        Some(Overtaken { left: cohort.stance.selected, at: cohort.switched_at? })
    }
}

/// What has the entries of a 1+1 sink take a side.
pub(crate) fn sink_selection(side: Side) -> Selection {
    match side {
        Side::Working => Selection::Working,
        Side::Protection => Selection::Protection,
    }
}

impl Router {
    /// An unused group, which holds this selection before any entry can name it.
    pub(crate) fn take_group(&mut self, selection: Selection) -> GroupId {
        let group = self.pssrm.lend_group_id();
        self.outbox.change(Change::Select(group, selection));
        group
    }

    /// Puts a selector in the cohort for its stance, or in none. Its entries must be written to
    /// match in the same step.
    pub(crate) fn enlist(&mut self, member: Member, stance: Option<Stance>) -> Option<GroupId> {
        let new = stance.map(|stance| self.cohort_for(stance));
        let old = match new {
            Some(group) => self.cohorts.by_member.insert(member, group),
            None => self.cohorts.by_member.remove(&member),
        };
        if let Some(cohort) = new.and_then(|group| self.cohorts.by_group.get_mut(&group)) {
            cohort.members.insert(member);
        }
        if let Some(group) = old.filter(|_| old != new) {
            self.leave_cohort(member, group);
        }
        new
    }

    /// Switches the cohorts whose selected route is broken while the other is whole.
    pub(crate) fn switch_cohorts(&mut self) {
        let is_whole = |stance: &Stance, side: Side| {
            self.network.topology.is_whole(&stance.routes[side as usize])
        };
        let hit = self.cohorts.ready.extract_if(.., |stance, _| {
            !is_whole(stance, stance.selected) && is_whole(stance, stance.selected.other())
        });
        let mut prompt = Vec::new();
        for (stance, group) in hit {
            self.outbox.change(Change::Select(group, stance.selection(stance.selected.other())));
            let Some(cohort) = self.cohorts.by_group.get_mut(&group) else { continue };
            cohort.switched_at = Some(self.now);
            prompt.extend(cohort.members.iter().take(PROMPT_SELECTORS - prompt.len()).copied());
        }
        for member in prompt {
            match member {
                Member::Pair(id) => self.update_pair(id),
                Member::Sink(session) => self.update_sink(session),
            }
        }
    }

    fn cohort_for(&mut self, stance: Stance) -> GroupId {
        if let Some(&group) = self.cohorts.ready.get(&stance) {
            return group;
        }
        let group = self.take_group(stance.selection(stance.selected));
        self.cohorts.ready.insert(stance.clone(), group);
        let cohort = Cohort { stance, members: BTreeSet::new(), switched_at: None };
        self.cohorts.by_group.insert(group, cohort);
        group
    }

    fn leave_cohort(&mut self, member: Member, group: GroupId) {
        let Some(cohort) = self.cohorts.by_group.get_mut(&group) else { return };
        cohort.members.remove(&member);
        if cohort.members.is_empty() {
            if cohort.switched_at.is_none() {
                self.cohorts.ready.remove(&cohort.stance);
            }
            self.cohorts.by_group.remove(&group);
            self.pssrm.return_group_id(group);
        }
    }
}
