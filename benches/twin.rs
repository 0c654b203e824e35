//! How far the simulator's recovery times are from those of real daemons, on the same lab.
//!
//! ```text
//! h1 - r1 - r2 -X- r3 - h3
//!       \___ r4 ___/
//! ```

mod common;

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use common::{WORKING, percentile};
use serde_json::Value;
use switchback_lab::protected::quick_return;
use switchback_lab::{Cut, Lab, Network, catch_interrupts, pause};

const BINARY: &str = env!("CARGO_BIN_EXE_switchback");
const PACE: Duration = Duration::from_micros(100);
/// One for each router that may act: the branch, the nearest, the tail and the head.
const SCHEMES: [&str; 4] = ["segment", "facility", "1+1", "reroute"];
const SEEDS: usize = 31;

fn main() -> Result<()> {
    catch_interrupts()?;
    let cuts = common::cuts(7)?;
    println!(
        "\nOutage in ms, as the median (least to most) of {SEEDS} seeds and of {cuts} cuts:\n"
    );
    println!("| scheme | cut | simulated | real | real − simulated |\n|---|---|---|---|---|");
    for scheme in SCHEMES {
        let mut network = Network::ring();
        network.host("h1", "r1").host("h3", "r3").tunnel("r1", "r3", &quick_return(scheme))?;
        let lab = common::start(network)?;
        for cut in [Cut::Carrier, Cut::Silent] {
            let simulated = (0..SEEDS).map(|seed| simulate(&lab, cut, seed));
            let simulated = simulated.collect::<Result<Vec<_>>>()?;
            let real = (0..cuts).map(|_| measure(&lab, cut)).collect::<Result<Vec<_>>>()?;
            let gap = percentile(&real, 50) - percentile(&simulated, 50);
            let [simulated, real] = [simulated, real].map(|times| {
                let [least, median, most] = [0, 50, 100].map(|rank| percentile(&times, rank));
                format!("{median:.1} ({least:.1} to {most:.1})")
            });
            println!("| {scheme} | {cut} | {simulated} | {real} | {gap:+.1} |");
        }
    }
    Ok(())
}

fn measure(lab: &Lab, cut: Cut) -> Result<Duration> {
    lab.wait_until_protected(&WORKING)?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    lab.cut("r2", "r3", cut)?;
    pause(Duration::from_millis(100))?;
    let outage = traffic.finish()?.outage;
    lab.repair("r2", "r3")?;
    Ok(outage)
}

fn simulate(lab: &Lab, cut: Cut, seed: usize) -> Result<Duration> {
    let options = format!("--failures link --cut {cut} --seed {seed} --json");
    let output =
        Command::new(BINARY).arg("sim").arg(lab.folder()).args(options.split(' ')).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let study: Value = serde_json::from_slice(&output.stdout)?;
    let failures = study["schemes"][0]["failures"].as_array().into_iter().flatten();
    let mut cuts = failures.filter(|failure| failure["name"] == "link r2 - r3");
    cuts.find_map(|failure| failure["lsps"][0]["recovery_ms"].as_f64())
        .map(|ms| Duration::from_secs_f64(ms / 1e3))
        .context("the simulated LSP did not recover")
}
