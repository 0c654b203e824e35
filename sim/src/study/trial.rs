//! One scenario, played on a network that is set up.
//!
//! An LSP is *out* while a packet put into its head would not reach its tail through the forwarding
//! tables as they stand. Its packet is followed again whenever a table on its way has changed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use switchback_mpls::{Bandwidth, RouterId};
use switchback_router::EventKind;
use switchback_topology::import::Demand;
use switchback_topology::{Hop, LinkId};

use super::LspOutcome;
use super::scenario::{Scenario, Step};
use super::setup::{Setup, destination, names, reservations};
use crate::failure::Failure;
use crate::harness::{Fate, Harness, Logged, Trace};
use crate::milliseconds;

/// Changes within this long of one another are looked at together.
const RESOLUTION: Duration = Duration::from_micros(50);

/// What a trial hands back.
#[derive(Serialize, Deserialize)]
pub(super) struct Findings {
    pub(super) lsps: Vec<LspOutcome>,
    pub(super) messages: u64,
    /// The most that was reserved on each hop, at the events and at the end.
    pub(super) reserved: Vec<Bandwidth>,
}

/// An LSP that the scenario has touched.
#[derive(Default)]
struct Watch {
    /// Whether its working route has failed, or it has been out.
    is_hit: bool,
    out_since: Option<Instant>,
    outage: Duration,
    /// Whether the failures leave it no path at all.
    is_cut_off: bool,
    is_rerouted: bool,
    /// The copy that is delivered, or else the first.
    trace: Option<Trace>,
    /// Where any copy goes.
    routers: Vec<RouterId>,
}

pub(super) struct Trial<'a> {
    harness: &'a mut Harness,
    setup: &'a Setup<'a>,
    is_script: bool,
    standing: BTreeSet<Failure>,
    watches: BTreeMap<usize, Watch>,
    /// The latest reason for which each router gave up on a recovery.
    complaints: BTreeMap<RouterId, String>,
    reserved: Vec<Bandwidth>,
}

impl<'a> Trial<'a> {
    pub(super) fn run(
        harness: &'a mut Harness,
        setup: &'a Setup<'a>,
        scenario: &Scenario,
    ) -> Findings {
        let (start, messages) = (harness.now(), setup.messages());
        let mut trial = Self {
            harness,
            setup,
            is_script: scenario.kind.is_none(),
            standing: BTreeSet::new(),
            watches: BTreeMap::new(),
            complaints: BTreeMap::new(),
            reserved: setup.reserved.clone(),
        };
        // After its first event a script may strike LSPs wherever they have moved to.
        let up = (0..setup.lsps.len())
            .filter(|&index| trial.is_script && !setup.lsps[index].route.is_empty());
        up.collect::<Vec<_>>().into_iter().for_each(|index| trial.look_at(index));
        for step in &scenario.steps {
            trial.watch_until(start + step.at, None);
            trial.take(*step);
        }
        let quiet = Some(setup.quiet).filter(|_| !trial.is_script);
        trial.watch_until(trial.harness.now() + setup.options.deadline, quiet);

        let hit = trial.watches.iter().filter(|(_, watch)| watch.is_hit);
        Findings {
            lsps: hit.map(|(&index, watch)| trial.outcome(index, watch)).collect(),
            messages: setup.messages() - messages,
            reserved: trial.reserved,
        }
    }

    fn take(&mut self, Step { what, is_repair, .. }: Step) {
        let Setup { network, options, configs, users, .. } = self.setup;
        let links = what.links(&network.topology);
        let is_new =
            if is_repair { self.standing.remove(&what) } else { self.standing.insert(what) };
        match what {
            _ if !is_new => {}
            Failure::Node(router) if is_repair => {
                configs
                    .get(&router)
                    .into_iter()
                    .for_each(|config| self.harness.start(config.clone()));
            }
            Failure::Node(router) => self.harness.power_off(router, options.cut),
            _ if is_repair => {
                // A link stays cut while another of its risks stands.
                let cuts = self.standing.iter().filter(|other| !matches!(other, Failure::Node(_)));
                let cut: Vec<_> = cuts.flat_map(|other| other.links(&network.topology)).collect();
                let mended = links.iter().filter(|link| !cut.contains(link));
                mended.for_each(|link| self.harness.repair(link.forward()));
            }
            _ => links.iter().for_each(|link| self.harness.cut(link.forward(), options.cut)),
        }

        for &(index, is_working) in links.iter().filter_map(|link| users.get(link)).flatten() {
            // No scheme saves an LSP from the loss of its own head or tail.
            if self.dead_end(&network.demands[index]).is_none() {
                self.watches.entry(index).or_default().is_hit |= is_working && !self.is_script;
            }
        }
        let failed: BTreeSet<LinkId> =
            self.standing.iter().flat_map(|what| what.links(&network.topology)).collect();
        let mut trees = BTreeMap::new();
        for index in self.watches.keys().copied().collect::<Vec<_>>() {
            let Demand { from, to, .. } = network.demands[index];
            let grow =
                || network.topology.shortest_paths(from, |hop| !failed.contains(&hop.link()));
            let is_cut_off = !trees.entry(from).or_insert_with(grow).reaches(to);
            self.watches.entry(index).or_default().is_cut_off = is_cut_off;
            self.look_at(index);
        }
    }

    /// Runs to `end`, or until all that can recover has and the tables have stood still for `quiet`.
    fn watch_until(&mut self, end: Instant, quiet: Option<Duration>) {
        let mut last_change = self.harness.now();
        while self.harness.now() < end {
            let is_over =
                self.watches.values().all(|watch| watch.out_since.is_none() || watch.is_cut_off);
            let stop = quiet.filter(|_| is_over).map_or(end, |quiet| end.min(last_change + quiet));
            let (mut changed, mut limit) = (BTreeSet::new(), stop);
            while let Some((router, wrote)) = self.harness.step(limit) {
                if wrote {
                    last_change = self.harness.now();
                    limit = limit.min(last_change + RESOLUTION);
                    changed.insert(router);
                }
            }
            self.harness.take_events().into_iter().for_each(|logged| self.note(logged));
            if changed.is_empty() {
                break;
            }
            let is_stale =
                |watch: &Watch| watch.routers.iter().any(|router| changed.contains(router));
            let stale = self.watches.iter().filter(|(_, watch)| is_stale(watch));
            for index in stale.map(|(&index, _)| index).collect::<Vec<_>>() {
                self.look_at_as_of(index, last_change);
            }
        }
        // What is set aside anew by now is for a further failure, and no cost of this one.
        for (most, now) in self.reserved.iter_mut().zip(reservations(self.harness, false)) {
            *most = now.max(*most);
        }
    }

    fn note(&mut self, Logged { router, event, .. }: Logged) {
        let Setup { by_name, lsps, network, .. } = self.setup;
        // The two LSPs of an end-to-end scheme are named after their tunnel.
        let names = [Some(event.subject.as_str()), event.subject.strip_suffix(" (working)")];
        let tunnel = names.into_iter().find_map(|name| by_name.get(&(router, name?)).copied());
        match (event.kind, tunnel.filter(|&index| !lsps[index].route.is_empty())) {
            (EventKind::RecoveryFailed, _) => drop(self.complaints.insert(router, event.message)),
            (EventKind::TunnelUp | EventKind::TunnelRerouted, Some(index)) => {
                self.watches
                    .entry(index)
                    .and_modify(|watch| watch.is_rerouted |= watch.out_since.is_some());
            }
            // One that the failure missed may be preempted by one that it hit.
            (EventKind::TunnelDown, Some(index))
                if self.dead_end(&network.demands[index]).is_none() =>
            {
                self.look_at(index);
            }
            _ => {}
        }
    }

    fn look_at(&mut self, index: usize) {
        self.look_at_as_of(index, self.harness.now());
    }

    /// Follows an LSP's packet through tables that have not changed since `now`.
    fn look_at_as_of(&mut self, index: usize, now: Instant) {
        let (topology, demand) = (&self.setup.network.topology, &self.setup.network.demands[index]);
        let copies = self.harness.trace_copies(demand.from, destination(index));
        let has_ends = self.dead_end(demand).is_none();
        let arrives = |copy: &Trace| has_ends && copy.fate == Fate::Delivered(demand.to);
        let watch = self.watches.entry(index).or_default();
        let reached =
            copies.iter().flat_map(|copy| &copy.route).map(|&hop| topology.to(hop).router);
        watch.routers = reached.chain([demand.from]).collect();
        watch.trace = copies.into_iter().min_by_key(|copy| !arrives(copy));
        if watch.trace.as_ref().is_some_and(arrives) {
            watch.outage += watch.out_since.take().map_or(Duration::ZERO, |since| now - since);
        } else {
            watch.out_since.get_or_insert(now);
            watch.is_hit = true;
        }
    }

    fn dead_end(&self, demand: &Demand) -> Option<RouterId> {
        [demand.from, demand.to]
            .into_iter()
            .find(|&end| self.standing.contains(&Failure::Node(end)))
    }

    fn outcome(&self, index: usize, watch: &Watch) -> LspOutcome {
        let (topology, demand) = (&self.setup.network.topology, &self.setup.network.demands[index]);
        let is_recovered = watch.out_since.is_none();
        let route = watch
            .trace
            .as_ref()
            .filter(|_| is_recovered)
            .map_or(&[] as &[Hop], |trace| &trace.route);
        LspOutcome {
            lsp: index,
            name: demand.name.clone(),
            recovery_ms: is_recovered.then(|| milliseconds(watch.outage)),
            rerouted: is_recovered && watch.is_rerouted,
            route: names(topology, route),
            reason: (!is_recovered).then(|| self.why_out(demand, watch)),
        }
    }

    /// The plainest cause first: the network itself, what the routers say, where the packet ends.
    fn why_out(&self, demand: &Demand, watch: &Watch) -> String {
        let topology = &self.setup.network.topology;
        if let Some(end) = self.dead_end(demand) {
            return format!("{} has failed", topology.name(end));
        }
        if watch.is_cut_off {
            return "no path is left between its ends".into();
        }
        let row = self.harness.router(demand.from).and_then(|head| head.tunnel_row(&demand.name));
        let complaint = watch.routers.iter().find_map(|router| {
            Some(format!("{} gave up: {}", topology.name(*router), self.complaints.get(router)?))
        });
        let said: Vec<_> = complaint.into_iter().chain(row.and_then(|row| row.reason)).collect();
        match watch.trace.as_ref().map(|trace| trace.fate) {
            _ if !said.is_empty() => said.join("; "),
            Some(Fate::Dropped(at, why)) => {
                format!("{} drops its packets ({why:?})", topology.name(at))
            }
            Some(Fate::Delivered(at) | Fate::Punted(at, _)) => {
                format!("it ends at {}", topology.name(at))
            }
            _ => "its packets are still sent into the failure".into(),
        }
    }
}
