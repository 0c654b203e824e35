//! How far the simulator's recovery times are from those of real daemons, on the same lab.
//!
//! ```text
//! h1 - r1 - r2 -X- r3 - h3
//!       \___ r4 ___/
//! ```

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use switchback_lab::{Cut, Lab, Network, catch_interrupts, pause};

const BINARY: &str = env!("CARGO_BIN_EXE_switchback");
const PACE: Duration = Duration::from_micros(100);
/// Odd, so that there is a middle one.
const CUTS: usize = 7;

fn main() -> Result<()> {
    catch_interrupts()?;
    println!("\nOutage in ms, as the median of {CUTS} cuts and of {CUTS} seeds:\n");
    println!("| scheme | cut | simulated | real | real − simulated |\n|---|---|---|---|---|");
    for (scheme, restore) in [("segment", ""), ("1+1", "wait-to-restore = '200ms'")] {
        let mut network = Network::new();
        network.path(&["r1", "r2", "r3"]).host("h1", "r1").host("h3", "r3");
        network.link("r1", "r4").metric(20);
        network.link("r4", "r3").metric(20);
        network.configure_interfaces("bfd = { interval = '3.3ms', multiplier = 3 }")?;
        network.configure_all("recovery.wait-to-restore = '200ms'")?;
        network.tunnel("r1", "r3", &format!("protection = '{scheme}'\n{restore}"))?;
        let mut lab = Lab::build(network)?;
        lab.start_all(BINARY)?;
        for (cut, name) in [(Cut::Carrier, "carrier"), (Cut::Silent, "silent")] {
            let real = median(|_| measure(&lab, cut))?;
            let simulated = median(|seed| simulate(&lab, name, seed))?;
            println!(
                "| {scheme} | {name} | {simulated:.2} | {real:.2} | {:+.2} |",
                real - simulated
            );
        }
    }
    Ok(())
}

fn median(once: impl Fn(usize) -> Result<f64>) -> Result<f64> {
    let mut times = (0..CUTS).map(once).collect::<Result<Vec<_>>>()?;
    times.sort_by(f64::total_cmp);
    Ok(times[CUTS / 2])
}

fn measure(lab: &Lab, cut: Cut) -> Result<f64> {
    lab.wait_for("r2", "bfd", |bfd| bfd[0]["state"] == "up" && bfd[1]["state"] == "up")?;
    lab.wait_for("r1", "tunnels", |tunnels| {
        tunnels[0]["protected"] == true && tunnels[0]["active"] == "working"
    })?;
    // Time for BFD to finish speeding up.
    pause(Duration::from_secs(1))?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    lab.cut("r2", "r3", cut)?;
    pause(Duration::from_millis(100))?;
    let outage = traffic.finish()?.outage;
    lab.repair("r2", "r3")?;
    Ok(outage.as_secs_f64() * 1e3)
}

fn simulate(lab: &Lab, cut: &str, seed: usize) -> Result<f64> {
    let options = format!("--failures link --cut {cut} --seed {seed} --json");
    let output =
        Command::new(BINARY).arg("sim").arg(lab.folder()).args(options.split(' ')).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let study: Value = serde_json::from_slice(&output.stdout)?;
    let failures = study["schemes"][0]["failures"].as_array().into_iter().flatten();
    let mut cuts = failures.filter(|failure| failure["name"] == "link r2 - r3");
    cuts.find_map(|failure| failure["lsps"][0]["recovery_ms"].as_f64())
        .context("the simulated LSP did not recover")
}
