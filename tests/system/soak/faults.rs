//! The faults of a soak, drawn from a seed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use switchback_lab::protected::{SCHEMES, quick_return};
use switchback_lab::{Cut, Frr, Lab, pause};

use super::PAIRS;
use crate::common::BINARY;
use crate::frr_ospf::{LINKS, ROUTERS, start_ospf};

/// Tunnels come and go in batches, one for each scheme between each pair of routers.
const BATCH: u32 = 4;
const BATCHES: u32 = (SCHEMES.len() * PAIRS.len()) as u32;
/// It is never restarted, so that whatever it leaks adds up.
pub(super) const SURVIVOR: &str = "r4";
/// RSVP, OSPF, BFD and LDP.
const LOSS: &str = "nft -f - <<END
    table ip loss {
        chain arriving {
            type filter hook prerouting priority 0
            meta l4proto { 46, 89 } numgen random mod 100 < 5 drop
            meta l4proto { tcp, udp } th dport { 646, 3784 } numgen random mod 100 < 5 drop
            tcp sport 646 numgen random mod 100 < 5 drop
        }
    }
END";

pub(super) struct Abuse {
    /// Before the lab, so that they end first.
    frr: BTreeMap<&'static str, Frr>,
    pub(super) lab: Lab,
    rng: SmallRng,
    began: Instant,
    batches: BTreeSet<u32>,
    cut: BTreeSet<[&'static str; 2]>,
}

impl Abuse {
    pub(super) fn new(lab: Lab, has_ospf: bool, seed: u64) -> Result<Self> {
        let with_ospf = ROUTERS.into_iter().filter(|_| has_ospf);
        let frr = with_ospf.map(|it| Ok((it, start_ospf(&lab, it)?))).collect::<Result<_>>()?;
        let (rng, began) = (SmallRng::seed_from_u64(seed), Instant::now());
        Ok(Self { frr, lab, rng, began, batches: BTreeSet::new(), cut: BTreeSet::new() })
    }

    /// The ends and the numbers of the tunnels that are configured.
    pub(super) fn tunnels(&self) -> impl Iterator<Item = ([&'static str; 2], Range<u32>)> {
        self.batches.iter().map(|&batch| (ends(batch), numbers(batch)))
    }

    /// Configures every batch.
    pub(super) fn fill(&mut self) -> Result<()> {
        self.configure(|_| true)
    }

    /// Leaves only the batches that the soak starts and ends with.
    pub(super) fn drain(&mut self) -> Result<()> {
        self.configure(is_lasting)
    }

    pub(super) fn begin(&mut self) -> Result<()> {
        ROUTERS.iter().try_for_each(|router| self.lab.node(router)?.shell(LOSS).map(drop))
    }

    pub(super) fn end(&mut self) -> Result<()> {
        std::mem::take(&mut self.cut).iter().try_for_each(|[a, b]| self.lab.repair(a, b))?;
        let spare = |router| self.lab.node(router)?.shell("nft delete table ip loss").map(drop);
        ROUTERS.into_iter().try_for_each(spare)
    }

    /// Does one thing, and gives the routers a moment at most.
    pub(super) fn strike(&mut self) -> Result<()> {
        let router = self.pick(&ROUTERS);
        let moment = Duration::from_millis(self.rng.random_range(0..1500));
        match self.rng.random_range(0..12) {
            0..4 => self.churn()?,
            4..7 => self.flap()?,
            7 | 8 if router != SURVIVOR => self.restart(router, moment)?,
            9 => {
                self.tell(format!("{router} is stopped for {moment:?}"));
                self.lab.daemon(router)?.signal("SIGSTOP")?;
                pause(moment)?;
                self.lab.daemon(router)?.signal("SIGCONT")?;
            }
            10 if self.frr.remove(router).is_some() => {
                self.tell(format!("FRR restarts on {router}"));
                self.frr.insert(router, start_ospf(&self.lab, router)?);
            }
            _ => {
                self.tell(format!("{router} reloads"));
                self.lab.cli(router, "reload")?;
            }
        }
        Ok(pause(Duration::from_millis(self.rng.random_range(0..600)))?)
    }

    fn churn(&mut self) -> Result<()> {
        let changing = (0..BATCHES).filter(|&it| !is_lasting(it) && self.rng.random_bool(0.2));
        let wanted = &self.batches ^ &changing.collect();
        self.tell(format!("the batches are {wanted:?}"));
        self.configure(|batch| wanted.contains(&batch))
    }

    fn flap(&mut self) -> Result<()> {
        // Mostly one link is down at a time, and sometimes two.
        let is_mending = self.cut.len() > 1 || self.rng.random_bool(0.7);
        if let Some([a, b]) = is_mending.then(|| self.cut.pop_first()).flatten() {
            self.tell(format!("{a}-{b} is repaired"));
            return self.lab.repair(a, b);
        }
        let ((a, b, _), how) =
            (self.pick(&LINKS), self.pick(&[Cut::Carrier, Cut::Silent, Cut::OneWay]));
        if self.cut.insert([a, b]) {
            self.tell(format!("{a}-{b} is cut: {how}"));
            self.lab.cut(a, b, how)?;
        }
        Ok(())
    }

    fn restart(&mut self, router: &str, absence: Duration) -> Result<()> {
        if self.rng.random_bool(0.75) {
            self.tell(format!("{router} is killed for {absence:?}"));
            self.lab.kill(router)?;
        } else {
            self.tell(format!("{router} is shut down for {absence:?}"));
            assert!(self.lab.stop(router)?.success());
        }
        pause(absence)?;
        self.lab.start(BINARY, &[router])
    }

    fn configure(&mut self, is_wanted: impl Fn(u32) -> bool) -> Result<()> {
        self.batches = (0..BATCHES).filter(|&batch| is_wanted(batch)).collect();
        self.lab.reconfigure(|network| {
            network.remove_numbered_tunnels(0..BATCHES * BATCH);
            self.batches.iter().try_for_each(|&batch| {
                let scheme = SCHEMES[batch as usize / PAIRS.len()];
                network.numbered_tunnels(ends(batch), numbers(batch), &settings(scheme)).map(drop)
            })
        })?;
        ROUTERS.iter().try_for_each(|router| self.lab.cli(router, "reload").map(drop))
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.random_range(0..choices.len())]
    }

    /// A test that fails shows what led up to it.
    fn tell(&self, what: String) {
        println!("{:8.3} {what}", self.began.elapsed().as_secs_f64());
    }
}

/// A scheme, with a return to the shortest route soon after a repair, and with probes that a loaded
/// machine can keep to.
fn settings(scheme: &str) -> String {
    let settings = quick_return(scheme);
    let reoptimize = if settings.contains("reoptimize") { "" } else { "reoptimize = '2s'\n" };
    let has_probes = ["1+1", "1:1", "shared-mesh"].contains(&scheme);
    settings
        + reoptimize
        + if has_probes { "oam = { probe = 'ffd', interval = '100ms' }" } else { "" }
}

/// One batch of each scheme stays throughout.
fn is_lasting(batch: u32) -> bool {
    let pairs = PAIRS.len() as u32;
    batch % pairs == batch / pairs % pairs
}

fn ends(batch: u32) -> [&'static str; 2] {
    PAIRS[batch as usize % PAIRS.len()]
}

fn numbers(batch: u32) -> Range<u32> {
    batch * BATCH..(batch + 1) * BATCH
}
