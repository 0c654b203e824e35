//! Seeded schedules of faults on random networks, with what must hold throughout.
//!
//! `SWITCHBACK_SEEDS=0..10000` runs other seeds than the few that run by default.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::Ipv4Addr;
use std::ops::{Range, RangeInclusive};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use switchback_mpls::forwarder::{DropReason, PuntReason};
use switchback_router::Command;
use switchback_router::show::Active;
use switchback_sim::harness::{Cut, Fate};

use crate::net::*;

const SCHEMES: [&str; 9] = [
    "protection = 'none'",
    "protection = 'reroute'",
    "protection = 'facility'",
    "protection = 'segment'",
    GUARANTEED,
    "protection = 'packet-1+1'",
    "protection = '1+1'; wait-to-restore = '1s'; oam = { probe = 'cv' }",
    "protection = '1:1'; wait-to-restore = '1s'; oam = { probe = 'cv' }",
    SHARED_MESH,
];
pub(crate) const GUARANTEED: &str = "protection = 'segment'; guaranteed = true";
pub(crate) const SHARED_MESH: &str =
    "protection = 'shared-mesh'; wait-to-restore = '1s'; oam = { probe = 'cv' }";

/// Runs each seed, and names at the end all that failed.
pub(crate) fn each_seed(default: Range<u64>, mut run: impl FnMut(u64)) {
    let seeds = std::env::var("SWITCHBACK_SEEDS").map_or(default, |text| {
        let (first, end) = text.split_once("..").expect("SWITCHBACK_SEEDS is written 0..100");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let failed: Vec<_> =
        seeds.filter(|&seed| catch_unwind(AssertUnwindSafe(|| run(seed))).is_err()).collect();
    assert!(failed.is_empty(), "seeds that failed: {failed:?}");
}

/// The routers and links of a ring of six to eight, with three chords.
pub(crate) fn ring_with_chords(rng: &mut SmallRng) -> (Vec<char>, Vec<String>) {
    let routers: Vec<_> = ('A'..).take(rng.random_range(6..=8)).collect();
    let mut links: BTreeSet<_> = routers.windows(2).map(|ends| (ends[0], ends[1])).collect();
    links.insert((routers[0], routers[routers.len() - 1]));
    while links.len() < routers.len() + 3 {
        let [a, b] = routers.sample_array(rng).unwrap();
        links.insert((a.min(b), a.max(b)));
    }
    (routers, links.iter().map(|(a, b)| format!("{a}{b}")).collect())
}

struct Run {
    seed: u64,
    rng: SmallRng,
    net: Net,
    links: Vec<String>,
    /// Each with its number, head and tail.
    tunnels: Vec<(u8, char, char)>,
    /// The numbers of those that are 1+1.
    bridged: Vec<u8>,
    story: String,
}

impl Run {
    /// A network with eight tunnels of 10M.
    fn new(seed: u64, schemes: &[&str], capacity: &str, priorities: RangeInclusive<u8>) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (routers, links) = ring_with_chords(&mut rng);
        let mut story = String::new();
        for link in &links {
            let (metric, delay) = (rng.random_range(5..20), rng.random_range(0..2000));
            write!(story, "{link}:{metric}:bandwidth='{capacity}':delay='{delay}us' ").unwrap();
        }
        let net = Net::new(&story, seed);
        let (mut tunnels, mut bridged, mut texts) = (Vec::new(), Vec::new(), Vec::new());
        for number in 1..=8 {
            let [head, tail] = routers.sample_array(&mut rng).unwrap();
            let scheme = schemes.choose(&mut rng).unwrap();
            let priority = rng.random_range(priorities.clone());
            write!(story, "\nt{number} {head}-{tail} priority {priority} {scheme}").unwrap();
            texts.push((
                head,
                tunnel(
                    number,
                    tail,
                    &format!("bandwidth = '10M'; setup-priority = {priority}; {scheme}"),
                ),
            ));
            tunnels.push((number, head, tail));
            bridged.extend(scheme.contains("'1+1'").then_some(number));
        }
        Self { seed, rng, net: net.up(&texts), links, tunnels, bridged, story }
    }

    fn tell(&mut self, what: String) {
        write!(self.story, "\n{:.4?} {what}", self.net.elapsed()).unwrap();
    }

    #[track_caller]
    fn require(&mut self, holds: bool, what: impl FnOnce() -> String) {
        assert!(
            holds,
            "seed {}: {} at {:.4?}\n{}\n{}",
            self.seed,
            what(),
            self.net.elapsed(),
            self.story,
            self.net.diary()
        );
    }

    /// Runs the network, and checks it whenever a forwarding table has changed.
    fn run(&mut self, duration: Duration) {
        let end = self.net.now() + duration;
        let mut has_changed = true;
        while self.net.now() < end {
            // Checked between instants, when every step of one has been taken.
            let instant = self.net.now();
            while let Some((_, is_change)) = self.net.step(instant) {
                has_changed |= is_change;
            }
            if std::mem::take(&mut has_changed) {
                self.check();
            }
            has_changed |= self.net.step(end).is_some_and(|(_, is_change)| is_change);
        }
    }

    fn check(&mut self) {
        for name in self.net.names() {
            for row in
                self.net.router(id(name)).map(|router| router.capacity_rows()).unwrap_or_default()
            {
                self.require(row.reserved.max(row.shared) <= row.bandwidth, || {
                    format!("{name} is over-committed: {row:?}")
                });
            }
        }
        for (number, head, tail) in self.tunnels.clone() {
            let traces = self.net.trace_copies(id(head), Ipv4Addr::new(172, 16, 0, number));
            let arrivals =
                traces.iter().filter(|trace| trace.fate == Fate::Delivered(id(tail))).count();
            // A 1+1 tail that is taking over its tables rewrites the two LSPs' entries as it hears of them.
            let may_repeat = self.bridged.contains(&number)
                && self.net.router(id(tail)).is_none_or(|it| it.speaker().is_recovering());
            self.require(arrivals <= 1 + usize::from(may_repeat), || {
                format!("t{number} delivers twice")
            });
            for trace in traces {
                let is_right = match trace.fate {
                    // While a tunnel is down, its head leaves the packet to IP routing.
                    Fate::Delivered(router) => router == id(tail) || trace.route.is_empty(),
                    Fate::Punted(_, PuntReason::TtlExpired)
                    | Fate::Dropped(_, DropReason::TooDeep) => false,
                    _ => true,
                };
                self.require(is_right, || format!("t{number} loops or is misdelivered: {trace:?}"));
            }
        }
    }

    fn require_delivery(&mut self, (number, head, tail): (u8, char, char)) {
        let (path, row) = (self.net.path(head, number), self.net.tunnel(head, number));
        self.require(path.ends_with(tail), || format!("t{number} takes {path}: {:?}", row.reason));
    }

    /// On a whole ring every pair has two routes, and so nothing keeps it unprotected.
    fn require_rest(&mut self, (number, head, _): (u8, char, char)) {
        let row = self.net.tunnel(head, number);
        let is_at_rest =
            row.active == Active::Working && (row.protected || !row.protection.is_paired());
        self.require(is_at_rest, || format!("t{number} has not come to rest: {row:?}"));
    }

    fn command(&mut self, (number, head, _): (u8, char, char), command: Command) {
        // Many are refused, as the scheme or a standing request has it.
        let _ = self
            .net
            .command(id(head), |router, now| router.protect(now, &format!("t{number}"), command));
    }

    fn do_something(&mut self) {
        let link = self.links.choose(&mut self.rng).unwrap().clone();
        let router = *self.net.names().choose(&mut self.rng).unwrap();
        match self.rng.random_range(0..13) {
            0..3 => {
                self.tell(format!("cut {link}"));
                self.net.fail(&link, Cut::Carrier);
            }
            3..8 => {
                let broken = self.links.iter().filter(|link| !self.net.carries(self.net.hop(link)));
                let link = broken
                    .cloned()
                    .collect::<Vec<_>>()
                    .choose(&mut self.rng)
                    .cloned()
                    .unwrap_or(link);
                self.tell(format!("repair {link}"));
                self.net.mend(&link);
            }
            8 => {
                self.tell(format!("power off {router}"));
                self.net.power_off(id(router), Cut::Carrier);
                let pause = self.pause();
                self.run(pause);
                self.tell(format!("boot {router}"));
                self.net.boot(router);
            }
            9 => {
                self.tell(format!("kill the daemon of {router}"));
                self.net.kill(id(router));
                let pause = self.pause();
                self.run(pause);
                self.tell("restart it".into());
                let config = self.net.config(router);
                self.net.restart(config);
            }
            10 => {
                self.net.conditions.loss = *[0.0, 0.05, 0.2].choose(&mut self.rng).unwrap();
                self.tell(format!("loss {}", self.net.conditions.loss));
            }
            _ => {
                use Command::*;
                let command = *[Clear, Lockout, Force, ManualToProtection, ManualToWorking]
                    .choose(&mut self.rng)
                    .unwrap();
                let tunnel = *self.tunnels.choose(&mut self.rng).unwrap();
                self.tell(format!("{command:?} {tunnel:?}"));
                self.command(tunnel, command);
            }
        }
    }

    /// From a tenth of a millisecond to ten seconds, evenly on a logarithmic scale.
    fn pause(&mut self) -> Duration {
        Duration::from_secs_f64(10f64.powf(self.rng.random_range(-4.0..1.0)))
    }
}

#[test]
fn whatever_happens_nothing_is_overcommitted_misdelivered_or_left_behind() {
    each_seed(0..12, suffer_faults);
}

#[test]
fn schedules_that_once_left_a_pair_unprotected_come_to_rest() {
    [976, 2400, 4580, 5082].into_iter().for_each(suffer_faults);
}

#[test]
fn a_forced_switch_on_an_lsp_that_a_rebooted_head_left_behind_does_not_stand() {
    suffer_faults(4952);
}

fn suffer_faults(seed: u64) {
    let has_room = seed.is_multiple_of(2);
    let mut run = Run::new(seed, &SCHEMES, if has_room { "1G" } else { "35M" }, 5..=7);
    (run.net.conditions.jitter, run.net.conditions.duplication) = (ms(seed % 3), 0.05);
    for _ in 0..25 {
        run.do_something();
        let pause = run.pause();
        run.run(pause);
    }
    run.tell("all is repaired".into());
    run.net.conditions.loss = 0.0;
    run.links.clone().iter().for_each(|link| run.net.mend(link));
    run.tunnels.clone().into_iter().for_each(|tunnel| run.command(tunnel, Command::Clear));
    run.run(secs(45));
    for tunnel in run.tunnels.clone().into_iter().filter(|_| has_room) {
        run.require_delivery(tunnel);
        run.require_rest(tunnel);
    }
    // State whose PathTear was cut off lasts 5.25 of the 20-minute refresh periods.
    run.net.assert_clean_teardown(secs(2 * 3600));
}

#[test]
fn a_guaranteed_lsp_survives_every_single_failure_on_links_that_are_nearly_full() {
    let mut survivals = 0;
    each_seed(0..4, |seed| survivals += suffer_single_failures(seed));
    assert!(survivals > 40, "only {survivals} promises were put to the test");
}

#[test]
fn schedules_that_once_broke_a_guarantee_keep_it() {
    assert!([286, 907].into_iter().all(|seed| suffer_single_failures(seed) > 0));
}

/// Fails and repairs each link and router in turn, and counts the promises that were kept.
fn suffer_single_failures(seed: u64) -> usize {
    let mut survivals = 0;
    // One priority, because to be preempted during a failure is a second failure.
    let mut run = Run::new(seed, &[GUARANTEED, SHARED_MESH], "35M", 7..=7);
    let routers = run.net.names().into_iter().map(String::from);
    for failure in run.links.clone().into_iter().chain(routers) {
        let router = failure.parse::<char>().ok();
        let is_promised = |&&(number, head, tail): &&(u8, char, char)| {
            run.net.tunnel(head, number).protected
                && router.is_none_or(|router| ![head, tail].contains(&router))
        };
        let promised: Vec<_> = run.tunnels.iter().filter(is_promised).copied().collect();
        run.tell(format!("fail {failure}"));
        match router {
            Some(router) => run.net.power_off(id(router), Cut::Carrier),
            None => run.net.fail(&failure, Cut::Carrier),
        }
        for wait in [ms(50), ms(400)] {
            run.run(wait);
            promised.iter().for_each(|&tunnel| run.require_delivery(tunnel));
        }
        survivals += promised.len();
        match router {
            Some(router) => run.net.boot(router),
            None => run.net.mend(&failure),
        }
        run.run(secs(15));
    }
    survivals
}
