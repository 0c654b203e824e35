//! Many LSPs: how fast they are set up, what they cost to hold, and whether a cut takes longer.

mod common;

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use common::{WORKING, percentile};
use switchback_lab::{Cut, Lab, Network, Process, catch_interrupts, pause};

const PACE: Duration = Duration::from_micros(100);
const IDLE: Duration = Duration::from_secs(10);

fn main() -> Result<()> {
    catch_interrupts()?;
    let rows = [set_up(10_000)?, set_up(100_000)?];
    println!("\nLSPs across three routers:\n");
    println!(
        "| LSPs | set up a second | bytes an LSP: head, transit, tail | idle CPU, busiest router |"
    );
    println!("|---|---|---|---|\n{}", rows.join("\n"));

    let cuts = common::cuts(5)?;
    let rows = [outage(1, cuts)?, outage(10_000, cuts)?];
    println!("\nOutage in ms over {cuts} cuts of each kind, of the LSP that was set up last:\n");
    println!("| protected LSPs on the link | carrier median | worst | silent median | worst |");
    println!("|---|---|---|---|---|\n{}", rows.join("\n"));
    Ok(())
}

/// Adds tunnels of one kilobit from `r1` to `r3` that no traffic enters.
fn add_tunnels(network: &mut Network, count: u64, protection: &str) -> Result<()> {
    (0..count).try_for_each(|i| {
        let keys =
            format!("name = 'n{i}'\nbandwidth = '1k'\nprefixes = []\nprotection = '{protection}'");
        network.tunnel("r1", "r3", &keys).map(drop)
    })
}

/// How many of those tunnels hold a reservation at the head.
fn reserved(lab: &Lab) -> Result<u64> {
    let links = lab.show("r1", "capacity")?;
    let links = links.as_array().context("the links are not a list")?;
    Ok(links.iter().filter_map(|link| link["reserved"].as_u64()).sum::<u64>() / 1000)
}

fn set_up(count: u64) -> Result<String> {
    let mut network = Network::new();
    network.path(&WORKING);
    let mut lab = Lab::build(network)?;
    lab.start_all(env!("CARGO_BIN_EXE_switchback"))?;
    pause(Duration::from_secs(1))?;
    let empty = each_router(&lab, memory)?;
    lab.reconfigure(|network| add_tunnels(network, count, "none"))?;
    lab.cli("r1", "reload")?;
    let (already, began) = (reserved(&lab)?, Instant::now());
    while reserved(&lab)? < count {
        ensure!(began.elapsed() < Duration::from_mins(2), "not every LSP has come up");
        pause(Duration::from_millis(20))?;
    }
    let rate = (count - already) as f64 / began.elapsed().as_secs_f64();

    pause(Duration::from_secs(2))?;
    let busy = |process: &Process| Ok(process.cpu_time()?.as_secs_f64());
    let before = each_router(&lab, busy)?;
    pause(IDLE)?;
    let spent =
        each_router(&lab, busy)?.into_iter().zip(before).map(|(after, before)| after - before);
    let cpu = 100.0 * spent.fold(0.0, f64::max) / IDLE.as_secs_f64();
    let bytes = each_router(&lab, memory)?.into_iter().zip(empty);
    let bytes: Vec<_> =
        bytes.map(|(full, empty)| format!("{:.0}", (full - empty) / count as f64)).collect();
    Ok(format!("| {count} | {rate:.0} | {} | {cpu:.2}% |", bytes.join(", ")))
}

fn outage(count: u64, cuts: usize) -> Result<String> {
    let mut network = Network::ring();
    network.host("h1", "r1").host("h3", "r3");
    add_tunnels(&mut network, count - 1, "segment")?;
    network.tunnel("r1", "r3", "protection = 'segment'")?;
    let lab = common::start(network)?;
    let once = |kind| {
        lab.wait_until_protected(&WORKING)?;
        pause(Duration::from_secs(1))?;
        let traffic = lab.traffic("h1", "h3", PACE)?;
        lab.cut("r2", "r3", kind)?;
        pause(Duration::from_millis(100))?;
        let outage = traffic.finish()?.outage;
        lab.repair("r2", "r3").map(|()| outage)
    };
    let mut row = format!("| {count} |");
    for kind in [Cut::Carrier, Cut::Silent] {
        let outages = (0..cuts).map(|_| once(kind)).collect::<Result<Vec<_>>>()?;
        row += &format!(" {:.2} | {:.2} |", percentile(&outages, 50), percentile(&outages, 100));
    }
    Ok(row)
}

fn each_router(lab: &Lab, measure: fn(&Process) -> Result<f64>) -> Result<Vec<f64>> {
    WORKING.iter().map(|router| measure(lab.daemon(router)?)).collect()
}

/// A process's resident bytes.
fn memory(process: &Process) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    Ok(line.context("no VmRSS")?.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0)
}
