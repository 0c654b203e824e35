//! How fast LSPs are set up across three routers, and what they cost to hold.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use switchback_lab::{Lab, Network, Process, pause};

use crate::common::WORKING;
use crate::{ENDS, HOSTS, mebibytes, wait_for_reserved};

/// Takes in a search for shorter routes. `REST=30min` takes in a refresh of every LSP too.
const REST: &str = "65s";

pub(crate) fn run() -> Result<()> {
    let sizes = std::env::var("LSPS").unwrap_or_else(|_| "10000 100000".into());
    let rest = humantime::parse_duration(&std::env::var("REST").unwrap_or_else(|_| REST.into()));
    let rest = rest.context("REST must be a duration, such as 30min")?;
    let sizes = sizes.split_whitespace().map(|size| size.parse().context("LSPS must be numbers"));
    let rows = sizes.map(|size| row(size?, rest));
    let rows = rows.collect::<Result<Vec<_>>>()?;
    println!("\nLSPs across three routers; a cell of three figures is head, transit and tail:\n");
    println!(
        "| LSPs | reading the file, s | setting up, s | LSPs a second | MiB without | bytes an LSP | % of a core at rest |"
    );
    println!("|---|---|---|---|---|---|---|\n{}", rows.join("\n"));
    Ok(())
}

fn row(count: u32, rest: Duration) -> Result<String> {
    let mut network = Network::new();
    network.path(&WORKING).host("h1", "r1").host("h3", "r3");
    let mut lab = Lab::build(network)?;
    lab.receive_numbered("h3")?;
    lab.start_all(env!("CARGO_BIN_EXE_switchback"))?;
    pause(Duration::from_secs(1))?;
    let empty = each_router(&lab, Process::memory)?;

    lab.reconfigure(|network| network.numbered_tunnels(ENDS, 0..count, "").map(drop))?;
    let began = Instant::now();
    lab.cli("r1", "reload")?;
    let reading = began.elapsed().as_secs_f64();
    wait_for_reserved(&lab, count)?;
    let setting_up = began.elapsed().as_secs_f64() - reading;
    eprintln!("{count} LSPs: {reading:.2} s + {setting_up:.2} s");
    lab.wait_for_numbered(HOSTS, 0..count)?;

    pause(Duration::from_secs(2))?;
    let before = each_router(&lab, Process::cpu_time)?;
    pause(rest)?;
    let (after, full) =
        (each_router(&lab, Process::cpu_time)?, each_router(&lab, Process::memory)?);
    let cell = |of: &dyn Fn(usize) -> String| [0, 1, 2].map(of).join(", ");
    Ok(format!(
        "| {count} | {reading:.2} | {setting_up:.2} | {:.0} | {} | {} | {} |",
        f64::from(count) / (reading + setting_up),
        cell(&|i| format!("{:.1}", mebibytes(empty[i]))),
        cell(&|i| (full[i].saturating_sub(empty[i]) / u64::from(count)).to_string()),
        cell(&|i| format!("{:.2}", 100.0 * (after[i] - before[i]).div_duration_f64(rest))),
    ))
}

fn each_router<T>(lab: &Lab, measure: fn(&Process) -> Result<T>) -> Result<Vec<T>> {
    WORKING.iter().map(|router| measure(lab.daemon(router)?)).collect()
}
