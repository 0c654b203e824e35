//! A cut while every router is as busy as an operator can make it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use switchback_daemon::control::{Name, RsvpSubject, Subject};
use switchback_lab::{Cut, Lab, pause, wait_until};

use crate::common::{self, WORKING, percentile};
use crate::{ENDS, HOSTS, PACE, SEGMENT, protected_ring, reserved, total, wait_for_reserved};

const BURST: u32 = 10_000;

pub(crate) fn run() -> Result<()> {
    let cuts = common::cuts(5)?;
    let mut lab = protected_ring(1)?;
    let mut rows = Vec::new();
    for kind in [Cut::Carrier, Cut::Silent] {
        let before = bfd_downs(&lab)?;
        let outages = (0..cuts).map(|_| once(&mut lab, kind)).collect::<Result<Vec<_>>>()?;
        let false_downs: u64 = (bfd_downs(&lab)?.into_iter().zip(before))
            .map(|((is_cut, after), (_, before))| {
                (after - before).saturating_sub(if is_cut { cuts as u64 } else { 0 })
            })
            .sum();
        let [median, worst] = [50, 100].map(|rank| percentile(&outages, rank));
        rows.push(format!("| {kind} | {median:.2} | {worst:.2} | {false_downs} |"));
    }
    println!("\nOutage in ms during {BURST} set-ups, `show lsps` and scrapes, over {cuts} cuts:\n");
    println!("| cut | median | worst | false BFD downs |\n|---|---|---|---|\n{}", rows.join("\n"));
    Ok(())
}

fn once(lab: &mut Lab, kind: Cut) -> Result<Duration> {
    let burst = 1..1 + BURST;
    lab.reconfigure(|network| network.numbered_tunnels(ENDS, burst.clone(), SEGMENT).map(drop))?;
    let traffic = lab.numbered_traffic(HOSTS, 0..1, PACE)?;
    lab.cli("r1", "reload")?;
    while_watched(lab, || {
        wait_until("the burst is under way", || Ok(reserved(lab)? > BURST / 10))?;
        lab.cut("r2", "r3", kind)?;
        let neighbors = Subject::Rsvp(RsvpSubject::Neighbors(Name::default()));
        let received = total(lab, "r3", neighbors, "lsps_in")?;
        ensure!(received < u64::from(BURST), "the burst was over before the cut");
        Ok(pause(Duration::from_secs(1))?)
    })?;
    let outage = traffic.finish()?.outage;
    lab.repair("r2", "r3")?;

    lab.reconfigure(|network| {
        network.remove_numbered_tunnels(burst);
        Ok(())
    })?;
    lab.cli("r1", "reload")?;
    wait_for_reserved(lab, 1)?;
    lab.wait_until_protected(&WORKING)?;
    pause(Duration::from_secs(1))?;
    Ok(outage)
}

/// Does some work while each router of the route is asked, over and over, for all that it knows.
fn while_watched(lab: &Lab, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let is_done = AtomicBool::new(false);
    let watch = |router| {
        while !is_done.load(Relaxed) {
            lab.cli(router, "show lsps")?;
            lab.metrics(router)?;
        }
        anyhow::Ok(())
    };
    thread::scope(|scope| {
        let watchers = WORKING.map(|router| scope.spawn(move || watch(router)));
        let outcome = work();
        is_done.store(true, Relaxed);
        for watcher in watchers {
            watcher.join().map_err(|_| anyhow!("a watcher panicked"))??;
        }
        outcome
    })
}

/// For each BFD session, whether it is on the link that is cut, and how often it has gone down.
fn bfd_downs(lab: &Lab) -> Result<Vec<(bool, u64)>> {
    let cut = [lab.network().port("r2", "r3")?, lab.network().port("r3", "r2")?];
    let mut downs = Vec::new();
    for router in lab.network().routers() {
        for session in lab.show(router, "bfd")?.as_array().into_iter().flatten() {
            let is_cut =
                cut.iter().any(|end| end.node == router && session["interface"] == end.interface);
            downs.push((is_cut, session["downs"].as_u64().context("a session has no count")?));
        }
    }
    Ok(downs)
}
