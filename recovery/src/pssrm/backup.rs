//! Backups: routing them, sharing them, sizing them, and replacing those that fail.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use serde::Serialize;
use switchback_mpls::fib::GroupId;
use switchback_mpls::{Bandwidth, Label, NextHop, RouterId};
use switchback_topology::{Affinities, Hop, LinkId, Stop, Topology};

use super::{Output, Priorities, Pssrm, Situation, Timer, Working};
use crate::segment::Clearance;

/// The wait before a backup is signalled anew; it doubles while that keeps failing. It also keeps
/// the work out of the way of the switchovers that the same failure causes.
const FIRST_RETRY: Duration = Duration::from_millis(200);
const SLOWEST_RETRY: Duration = Duration::from_secs(30);
/// How long a backup may go without a Resv before its Path is taken as lost.
const SETUP_TIME: Duration = Duration::from_secs(2);

/// A backup of this router. Its LSP may be replaced; the ID stays.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct BackupId(pub u32);

/// The routers that a backup must pass, of which the last is its merge router.
pub type Course = Arc<[Stop]>;

/// What signalling says of a backup's LSP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BackupStatus {
    /// It has a Resv.
    Up {
        /// The label to push.
        label: Label,
        /// Its first hop.
        next_hop: NextHop,
        /// What every hop has reserved.
        reserved: Bandwidth,
    },
    /// A larger reservation was refused; the LSP stands as it was.
    Refused,
    /// This hop has no room to set aside what a guaranteed backup needs. The LSP stands.
    NoRoom(Hop),
    /// It is lost, or could not be set up.
    Down {
        /// The hop to avoid next time, if one is to blame.
        blame: Option<Hop>,
    },
}

/// An LSP around a segment, shared by working LSPs.
#[derive(Debug)]
pub struct Backup {
    merge: RouterId,
    priorities: Priorities,
    affinities: Affinities,
    is_guaranteed: bool,
    course: Option<Course>,
    pub(super) route: Option<Vec<Hop>>,
    /// The way into its LSP, while that has a Resv.
    ingress: Option<(Label, NextHop)>,
    /// Its LSP stands, but a link of its route is said to be down. If that is withdrawn before the
    /// backup is replaced, as a false alarm is, the LSP serves on.
    pub(super) is_cut: bool,
    /// The working routes of its LSPs, and how many LSPs take each.
    shared_by: BTreeMap<Arc<[Hop]>, u32>,
    pub(super) lsps: u32,
    pub(super) groups: BTreeSet<GroupId>,
    /// The groups that use it or are about to, and their bandwidth.
    pub(super) claims: BTreeMap<GroupId, Bandwidth>,
    requested: Bandwidth,
    reserved: Bandwidth,
    /// Whether the last request is to be repeated.
    pub(super) ask_again: bool,
    failures: u32,
    blamed: BTreeSet<LinkId>,
}

impl Backup {
    /// The router where it ends.
    pub fn merge(&self) -> RouterId {
        self.merge
    }

    /// The priorities of its working LSPs, and so its own.
    pub fn priorities(&self) -> Priorities {
        self.priorities
    }

    /// Whether its working LSPs' bandwidth is to be set aside along it.
    pub fn is_guaranteed(&self) -> bool {
        self.is_guaranteed
    }

    /// The course that it was given, if any.
    pub fn course(&self) -> Option<&Course> {
        self.course.as_ref()
    }

    /// The groups that have it.
    pub fn groups(&self) -> impl Iterator<Item = GroupId> + '_ {
        self.groups.iter().copied()
    }

    /// Its route, if the topology has one.
    pub fn route(&self) -> Option<&[Hop]> {
        self.route.as_deref()
    }

    /// Its label and first hop, while it is up.
    pub fn ingress(&self) -> Option<(Label, NextHop)> {
        self.ingress.filter(|_| !self.is_cut)
    }

    /// How many working LSPs share it.
    pub fn lsps(&self) -> u32 {
        self.lsps
    }

    /// The bandwidth that it holds and is not giving back.
    pub fn reserved(&self) -> Bandwidth {
        self.reserved.min(self.requested)
    }

    /// Whether it shares a risk with links that it goes around, for want of a better route.
    pub fn is_at_risk(&self, topology: &Topology) -> bool {
        let Some(route @ &[first, ..]) = self.route() else { return false };
        let branch = topology.from(first).router;
        let around = self.working_routes().flat_map(|it| stretch(topology, it, branch, self.merge));
        route.iter().any(|hop| !topology.link(hop.link()).srlgs.is_empty())
            && shares_risk(topology, route, around)
    }

    pub(super) fn add(&mut self, working: &Working) {
        self.lsps += 1;
        *self.shared_by.entry(working.route.clone()).or_default() += 1;
    }

    pub(super) fn remove(&mut self, working: &Working) {
        self.lsps -= 1;
        match self.shared_by.get_mut(&working.route) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.shared_by.remove(&working.route)),
        }
    }

    fn lose_lsp(&mut self) {
        (self.ingress, self.is_cut, self.reserved) = (None, false, Bandwidth::ZERO);
    }

    /// Whether it holds enough for `group`, beside the groups that come before it.
    pub(super) fn has_room(
        &self,
        group: GroupId,
        bandwidth: Bandwidth,
        is_ahead: impl Fn(GroupId) -> bool,
    ) -> bool {
        let ahead = self.claims.iter().filter(|&(&other, _)| other != group && is_ahead(other));
        ahead.map(|(_, &claim)| claim).sum::<Bandwidth>() + bandwidth <= self.reserved()
    }

    /// The shortest route clear of the working routes. It shares no risk with the links that it
    /// goes around and avoids the hops blamed before, as far as the topology allows.
    fn find_route<'a>(
        &self,
        topology: &Topology,
        me: RouterId,
        working: impl Iterator<Item = &'a [Hop]> + Clone,
    ) -> Option<Vec<Hop>> {
        let clearance = Clearance::of(topology, working.clone());
        let around: BTreeSet<_> =
            working.flat_map(|route| stretch(topology, route, me, self.merge)).collect();
        let search = |also: &dyn Fn(Hop) -> bool| {
            let is_usable = |hop: Hop| {
                clearance.allows(topology, me, hop)
                    && self.affinities.admit(topology.link(hop.link()).affinity)
                    && also(hop)
            };
            match &self.course {
                Some(stops) => topology.path_through(me, stops, is_usable),
                None => topology.shortest_path(me, self.merge, is_usable),
            }
        };
        let is_unblamed = |hop: Hop| !self.blamed.contains(&hop.link());
        search(&|hop| is_unblamed(hop) && !shares_risk(topology, &[hop], around.iter().copied()))
            .or_else(|| search(&is_unblamed))
            .or_else(|| search(&|_| true))
    }

    fn working_routes(&self) -> impl Iterator<Item = &[Hop]> + Clone {
        self.shared_by.keys().map(|route| &**route)
    }

    fn suits(&self, topology: &Topology, me: RouterId, working: &Working) -> bool {
        let is_clear = |route: &Vec<Hop>| {
            let clearance = Clearance::of(topology, [&*working.route]);
            route.iter().all(|&hop| clearance.allows(topology, me, hop))
                && !shares_risk(topology, route, stretch(topology, &working.route, me, self.merge))
        };
        (self.priorities, self.affinities, self.is_guaranteed)
            == (working.priorities, working.affinities, working.is_guaranteed)
            && (self.shared_by.contains_key(&working.route)
                || self.route.as_ref().is_some_and(is_clear))
    }
}

/// The hops of `route` between two of its routers.
fn stretch<'a>(
    topology: &'a Topology,
    route: &'a [Hop],
    from: RouterId,
    to: RouterId,
) -> impl Iterator<Item = Hop> + 'a {
    let is_before = move |router| move |&hop: &Hop| topology.from(hop).router != router;
    route.iter().copied().skip_while(is_before(from)).take_while(is_before(to))
}

fn shares_risk(topology: &Topology, route: &[Hop], mut others: impl Iterator<Item = Hop>) -> bool {
    others.any(|other| route.iter().any(|hop| topology.share_risk(hop.link(), other.link())))
}

impl<L: Ord + Copy> Pssrm<L> {
    /// Takes signalling's word on a backup.
    pub fn handle_backup(&mut self, at: Situation<'_>, id: BackupId, status: BackupStatus) {
        let Some(backup) = self.backups.get_mut(&id) else { return };
        let was = backup.ingress();
        let mut affected: Vec<_> = backup.claims.keys().copied().collect();
        match status {
            // A Resv that was already on its way says nothing of a route that has since broken.
            BackupStatus::Up { label, next_hop, reserved }
                if !is_whole(at.topology, backup.route()) =>
            {
                if backup.is_cut {
                    (backup.ingress, backup.reserved) = (Some((label, next_hop)), reserved);
                }
                return;
            }
            BackupStatus::Up { label, next_hop, reserved } => {
                (backup.ingress, backup.reserved) = (Some((label, next_hop)), reserved);
                backup.failures = 0;
                self.timers.cancel(Timer::Backup(id));
            }
            BackupStatus::Refused => self.shed_claim(id),
            // A backup without a guarantee is better than none, so it moves only to a route not yet tried.
            BackupStatus::NoRoom(hop) => {
                backup.blamed.insert(hop.link());
                let other = backup.find_route(at.topology, self.me, backup.working_routes());
                let is_untried =
                    |route: Vec<Hop>| route.iter().all(|hop| !backup.blamed.contains(&hop.link()));
                if backup.claims.is_empty() && other.is_some_and(is_untried) {
                    self.replace_backup(at, id);
                }
            }
            BackupStatus::Down { blame } => {
                backup.blamed.extend(blame.map(Hop::link));
                backup.lose_lsp();
                self.plan_replacement(at, id);
            }
        }
        if let Some(backup) = self.backups.get(&id).filter(|backup| backup.ingress() != was) {
            affected = backup.groups.iter().copied().collect();
            self.outputs.extend(affected.iter().map(|&group| Output::Resignal(group)));
        }
        self.evaluate_all(at, affected);
    }

    /// A backup around `segment` that this LSP can share, or else a new one.
    pub(super) fn backup_for(
        &mut self,
        at: Situation<'_>,
        working: &Working,
        segment: &[Hop],
    ) -> BackupId {
        let merge = segment.last().map_or(self.me, |&hop| at.topology.to(hop).router);
        let limit = self.settings.max_sharing.unwrap_or(u32::MAX);
        let mut courses = working.courses.iter().flat_map(|courses| courses.iter());
        let course = courses.find(|stops| stops.last().is_some_and(|it| it.router == merge));
        let shareable = self.backups.iter().rfind(|(_, backup)| {
            backup.merge == merge
                && backup.lsps < limit
                && backup.course() == course
                && backup.suits(at.topology, self.me, working)
        });
        if let Some((&id, _)) = shareable {
            return id;
        }
        let id = BackupId(self.next_backup);
        self.next_backup = self.next_backup.wrapping_add(1);
        let mut backup = Backup {
            merge,
            priorities: working.priorities,
            affinities: working.affinities,
            is_guaranteed: working.is_guaranteed,
            course: course.cloned(),
            route: None,
            ingress: None,
            is_cut: false,
            shared_by: BTreeMap::new(),
            lsps: 0,
            groups: BTreeSet::new(),
            claims: BTreeMap::new(),
            requested: Bandwidth::ZERO,
            reserved: Bandwidth::ZERO,
            ask_again: false,
            failures: 0,
            blamed: BTreeSet::new(),
        };
        backup.route = backup.find_route(at.topology, self.me, std::iter::once(&*working.route));
        self.backups.insert(id, backup);
        self.signal(at, id);
        id
    }

    /// Notes the backups that a failure broke, and those that a repair has mended or may have made
    /// possible.
    pub(super) fn check_backup_routes(&mut self, at: Situation<'_>) {
        let concerned =
            self.backups.iter().filter(|(_, it)| it.is_cut || !is_whole(at.topology, it.route()));
        for id in concerned.map(|(&id, _)| id).collect::<Vec<_>>() {
            let Some(backup) = self.backups.get_mut(&id) else { continue };
            let (was, is_whole) = (backup.ingress(), is_whole(at.topology, backup.route()));
            backup.is_cut = backup.ingress.is_some() && !is_whole;
            if backup.ingress() != was {
                self.outputs.extend(backup.groups.iter().map(|&group| Output::Resignal(group)));
            }
            if is_whole {
                self.timers.cancel(Timer::Backup(id));
                self.settle(id);
            } else {
                backup.failures = 0;
                backup.blamed.clear();
                self.plan_replacement(at, id);
            }
        }
    }

    fn plan_replacement(&mut self, at: Situation<'_>, id: BackupId) {
        let Some(backup) = self.backups.get(&id) else { return };
        let wait = (FIRST_RETRY * (1 << backup.failures.min(8))).min(SLOWEST_RETRY);
        let jittered = wait.mul_f64(self.rng.random_range(1.0..1.25));
        self.timers.set_no_later(Timer::Backup(id), at.now + jittered);
    }

    /// Routes and signals a backup anew. It has the same merge router, so no entry changes.
    pub(super) fn replace_backup(&mut self, at: Situation<'_>, id: BackupId) {
        let Some(backup) = self.backups.get_mut(&id) else { return };
        let route = backup.find_route(at.topology, self.me, backup.working_routes());
        // With no other way, one that is in use is left until signalling gives it up.
        if route.is_none() && backup.is_cut && !backup.claims.is_empty() {
            return;
        }
        if route.is_none() && backup.route.is_some() && backup.course.is_some() {
            self.outputs.extend(backup.groups.iter().map(|&group| Output::Resignal(group)));
        }
        backup.failures += 1;
        backup.lose_lsp();
        (backup.requested, backup.route) = (Bandwidth::ZERO, route);
        self.signal(at, id);
    }

    fn signal(&mut self, at: Situation<'_>, id: BackupId) {
        let Some(backup) = self.backups.get(&id) else { return };
        if backup.route.is_none() {
            return self.outputs.push_back(Output::Tear(id));
        }
        self.outputs.push_back(Output::Signal(id));
        let wait = (SETUP_TIME * backup.failures.max(1)).min(SLOWEST_RETRY);
        self.timers.set(Timer::Backup(id), at.now + wait);
    }

    /// Asks for what the backup's claims add up to; or tears it down, once no group has it.
    pub(super) fn settle(&mut self, id: BackupId) {
        let Some(backup) = self.backups.get_mut(&id) else { return };
        if backup.groups.is_empty() {
            self.backups.remove(&id);
            self.timers.cancel(Timer::Backup(id));
            return self.outputs.push_back(Output::Tear(id));
        }
        let wanted = backup.claims.values().copied().sum::<Bandwidth>().rounded_up();
        let ask_again = std::mem::take(&mut backup.ask_again);
        if backup.ingress().is_some() && (wanted != backup.requested || ask_again) {
            // What is being given back must not be counted on when more is asked for again.
            backup.reserved = backup.reserved();
            backup.requested = wanted;
            self.outputs.push_back(Output::Resize(id, wanted));
        }
    }
}

fn is_whole(topology: &Topology, route: Option<&[Hop]>) -> bool {
    route.is_some_and(|route| topology.is_whole(route))
}
