//! The planner and the simulator against their targets. It fails if one is missed.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use switchback_sim::study::schemes;

const BINARY: &str = env!("CARGO_BIN_EXE_switchback");
/// Each with the optimum of a linear program in which rerouted traffic may split, and the spare
/// capacity that 20 s of simple local search reaches.
const NETWORKS: [(&str, f64, f64); 5] = [
    ("polska", 13786.0, 14430.0),
    ("nobel-us", 7906.0, 8810.0),
    ("nobel-eu", 4401.0, 4598.0),
    ("janos-us", 140_432.0, 146_928.0),
    ("germany50", 3995.0, 4474.0),
];

struct Run {
    output: Value,
    seconds: f64,
    cpu_seconds: f64,
    mebibytes: f64,
}

fn main() -> Result<()> {
    let Some(data) = std::env::var_os("SWITCHBACK_REFERENCE_DATA") else {
        println!("planning: skipped, since SWITCHBACK_REFERENCE_DATA is not set");
        return Ok(());
    };
    let folder = Path::new(&data).join("topologies");
    let run = |command, network: &str, options: &str| {
        run(command, &folder.join(format!("{network}.json")), options)
    };
    let mut missed = Vec::new();

    println!(
        "\n| network | spare | ÷ lower bound | simple local search ÷ lower bound | s |\n|---|---|---|---|---|"
    );
    let mut mean = 0.0;
    for (name, bound, simple) in NETWORKS {
        let Run { output, seconds, .. } = run("plan", name, "")?;
        let spare = output["spare_capacity"].as_f64().context("the plan has no spare capacity")?;
        println!(
            "| {name} | {spare} | {:.3} | {:.3} | {seconds:.1} |",
            spare / bound,
            simple / bound
        );
        mean += spare / bound / NETWORKS.len() as f64;
        missed.extend((spare / bound > 1.12 || seconds > 10.0).then(|| format!("plan {name}")));
    }
    println!("| mean | | {mean:.3} | | |");
    missed.extend((mean > 1.06).then(|| "the plans' mean".into()));

    println!(
        "\n| network | scheme | LSPs up | hit | recovered | s | processor s | MiB |\n|---|---|---|---|---|---|---|---|"
    );
    let every_link = schemes().into_iter().map(|scheme| ("germany50", scheme, "", 10.0));
    // Segment recovery has a dozen backups for each of these long LSPs, and so gets fewer.
    let large = [
        ("gabriel500", "reroute", "--random-demands 50000 --sample 4 --cut carrier", 120.0),
        ("gabriel500", "segment", "--random-demands 3000 --sample 4 --cut carrier", 120.0),
    ];
    for (name, scheme, options, limit) in every_link.chain(large) {
        let Run { output, seconds, cpu_seconds, mebibytes } =
            run("sim", name, &format!("--failures link --scheme {scheme} {options}"))?;
        let [up, hit, recovered] =
            ["established", "affected", "recovered"].map(|key| &output["schemes"][0][key]);
        println!(
            "| {name} | {scheme} | {up} | {hit} | {recovered} | {seconds:.1} | {cpu_seconds:.1} | {mebibytes:.0} |"
        );
        missed.extend(
            (seconds > limit || mebibytes > 4096.0).then(|| format!("sim {name} {scheme}")),
        );
    }
    ensure!(missed.is_empty(), "targets missed: {}", missed.join(", "));
    Ok(())
}

/// Runs the binary under GNU time, which counts its trials' processes too.
fn run(command: &str, network: &Path, options: &str) -> Result<Run> {
    let mut timed = Command::new("/usr/bin/time");
    timed
        .args(["--format", "%U %S %M", BINARY, "--json", command])
        .arg(network)
        .args(options.split_whitespace());
    let start = Instant::now();
    let result = timed.output().context("GNU time is needed")?;
    let (seconds, stderr) = (start.elapsed().as_secs_f64(), String::from_utf8(result.stderr)?);
    ensure!(result.status.success(), "{stderr}");
    let usage = stderr
        .lines()
        .last()
        .unwrap_or_default()
        .split(' ')
        .map(str::parse)
        .collect::<Result<Vec<f64>, _>>()?;
    let [user, system, kibibytes] = usage[..] else { anyhow::bail!("time said {stderr}") };
    Ok(Run {
        output: serde_json::from_slice(&result.stdout)?,
        seconds,
        cpu_seconds: user + system,
        mebibytes: kibibytes / 1024.0,
    })
}
