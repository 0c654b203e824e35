//! Every scheme's outage on the four-router ring.
//!
//! Each has its own tunnel, hosts and traffic, and all of them meet the same cuts at once.

mod common;

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use common::{WORKING, percentile};
use switchback_lab::protected::{SCHEMES, quick_return};
use switchback_lab::{Cut, Lab, Network, Report, catch_interrupts, pause};

const PACE: Duration = Duration::from_micros(500);
const KINDS: [Cut; 2] = [Cut::Carrier, Cut::Silent];
/// The schemes that take commands.
const SELECTING: [&str; 3] = ["1+1", "1:1", "shared-mesh"];
const LONGEST_OUTAGE: Duration = Duration::from_millis(50);
/// What a planned move may lose: the packets in flight.
const MOST_LOST: u64 = 2;

/// A scheme's tunnel, and what its traffic has suffered.
#[derive(Default)]
struct Contender {
    name: &'static str,
    settings: String,
    /// By the kind of cut.
    failures: [Vec<Report>; 2],
    returns: Vec<Report>,
    /// Over all the manual switches.
    switches: Report,
}

fn main() -> Result<()> {
    catch_interrupts()?;
    let (cuts, mut contenders) = (common::cuts(10)?, contenders());
    let mut network = Network::ring();
    network.host("source", "r1");
    for (i, Contender { name, settings, .. }) in contenders.iter().enumerate() {
        let subnet = network.host(&format!("sink{i}"), "r3").host_subnets("r3")[i];
        network.tunnel(
            "r1",
            "r3",
            &format!("name = '{name}'\nprefixes = ['{subnet}']\n{settings}"),
        )?;
    }
    let lab = common::start(network)?;
    lab.wait_until_protected(&WORKING)?;

    // An interrupted run still prints what it has.
    let outcome = exercise(&lab, cuts, &mut contenders);
    println!(
        "\n\nOutage in ms over {} cuts, by carrier and silent in turn, with a packet every {PACE:?}:\n",
        contenders[0].returns.len()
    );
    println!(
        "| scheme | carrier median | worst | silent median | worst | packets lost | duplicated \
         | most lost in a return | lost in all manual switches |\n{}|",
        "|---".repeat(9)
    );
    contenders.iter().for_each(Contender::print);
    outcome?;
    contenders.iter().try_for_each(Contender::check)
}

fn contenders() -> Vec<Contender> {
    let new = |name, settings| Contender { name, settings, ..Contender::default() };
    let settings = |scheme| match SELECTING.contains(&scheme) {
        // A head waits 3 s for BDI to cease, which is most of a round already.
        true => format!("protection = '{scheme}'\nwait-to-restore = '50ms'"),
        false => quick_return(scheme),
    };
    let mut contenders = Vec::from(SCHEMES.map(|scheme| new(scheme, settings(scheme))));
    contenders.insert(1, new("guaranteed", settings("segment") + "guaranteed = true"));
    contenders
}

fn exercise(lab: &Lab, cuts: usize, contenders: &mut [Contender]) -> Result<()> {
    let count = contenders.len();
    let switches =
        measure(lab, count, || (0..cuts.div_ceil(2)).try_for_each(|_| switch_by_hand(lab)))?;
    contenders.iter_mut().zip(switches).for_each(|(it, report)| it.switches = report);
    for (round, kind) in (1..=cuts).zip([0, 1].into_iter().cycle()) {
        eprint!("\rcut {round} of {cuts}");
        let failures = measure(lab, count, || {
            lab.cut("r2", "r3", KINDS[kind])?;
            Ok(pause(Duration::from_millis(200))?)
        })?;
        let returns = measure(lab, count, || {
            lab.repair("r2", "r3")?;
            lab.wait_until_protected(&WORKING)
        })?;
        for ((contender, failure), back) in contenders.iter_mut().zip(failures).zip(returns) {
            contender.failures[kind].push(failure);
            contender.returns.push(back);
        }
    }
    Ok(())
}

/// Moves each selector to its protection LSP and back.
fn switch_by_hand(lab: &Lab) -> Result<()> {
    for (command, side) in [("manual-to-protection", "protection"), ("clear", "working")] {
        for scheme in SELECTING {
            lab.cli("r1", &format!("protect {scheme} {command}"))?;
        }
        lab.wait_for_each("r1", "protection", |row| {
            row["selected"] == side || !SELECTING.iter().any(|&scheme| row["tunnel"] == scheme)
        })?;
    }
    Ok(())
}

/// What each scheme's traffic suffers while something is done.
fn measure(lab: &Lab, schemes: usize, action: impl FnOnce() -> Result<()>) -> Result<Vec<Report>> {
    let streams = at_once(0..schemes, |i| lab.traffic("source", &format!("sink{i}"), PACE))?;
    action()?;
    at_once(streams, |stream| stream.finish())
}

/// Starting and ending a stream is mostly waiting, so all wait together.
fn at_once<T: Send, U: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.into_iter().map(|item| scope.spawn(|| work(item))).collect();
        threads.into_iter().map(|it| it.join().map_err(|_| anyhow!("a stream panicked"))?).collect()
    })
}

impl Contender {
    fn total(&self, count: impl Fn(&Report) -> u64) -> u64 {
        self.failures.iter().flatten().chain(&self.returns).chain([&self.switches]).map(count).sum()
    }

    fn worst_return(&self) -> u64 {
        self.returns.iter().map(|it| it.lost).max().unwrap_or(0)
    }

    fn print(&self) {
        let [carrier, silent] = self.failures.each_ref().map(|reports| {
            let outages: Vec<_> = reports.iter().map(|it| it.outage).collect();
            format!("{:.1} | {:.1}", percentile(&outages, 50), percentile(&outages, 100))
        });
        let (lost, duplicated) = (self.total(|it| it.lost), self.total(|it| it.duplicated));
        let by_hand = SELECTING.contains(&self.name).then(|| self.switches.lost.to_string());
        let (name, on_return, by_hand) =
            (self.name, self.worst_return(), by_hand.unwrap_or_default());
        println!(
            "| {name} | {carrier} | {silent} | {lost} | {duplicated} | {on_return} | {by_hand} |"
        );
    }

    fn check(&self) -> Result<()> {
        let name = self.name;
        let worst = self.failures.iter().flatten().map(|it| it.outage).max().unwrap_or_default();
        ensure!(name == "reroute" || worst <= LONGEST_OUTAGE, "{name} was out for {worst:?}");
        let lost = self.worst_return().max(self.switches.lost);
        ensure!(lost <= MOST_LOST, "{name} lost {lost} packets in a return or by hand");
        let harmed = self.total(|it| it.lost + it.duplicated);
        ensure!(name != "packet-1+1" || harmed == 0, "{name} lost or repeated {harmed} packets");
        Ok(())
    }
}
