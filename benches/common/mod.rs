//! What the benchmarks of outage share.

use std::time::Duration;

use anyhow::{Context, Result};
use switchback_lab::{Lab, Network};

/// The route that traffic takes on the ring while it is whole.
pub(crate) const WORKING: [&str; 3] = ["r1", "r2", "r3"];

/// How many cuts to make: `CUTS` from the environment, or a default.
pub(crate) fn cuts(default: usize) -> Result<usize> {
    let Ok(text) = std::env::var("CUTS") else { return Ok(default) };
    text.parse().ok().filter(|&cuts| cuts > 0).context("CUTS must be a number, 1 or more")
}

/// Starts Switchback on a network, with BFD at its fastest.
pub(crate) fn start(mut network: Network) -> Result<Lab> {
    network.configure_interfaces("bfd = { interval = '3.3ms', multiplier = 3 }")?;
    network.configure_all("recovery.wait-to-restore = '200ms'")?;
    let mut lab = Lab::build(network)?;
    lab.start_all(env!("CARGO_BIN_EXE_switchback"))?;
    Ok(lab)
}

/// By nearest rank, in milliseconds.
pub(crate) fn percentile(times: &[Duration], percent: usize) -> f64 {
    let mut sorted = times.to_vec();
    sorted.sort();
    let rank = (sorted.len() * percent).div_ceil(100);
    sorted.get(rank.saturating_sub(1)).map_or(f64::NAN, |time| time.as_secs_f64() * 1e3)
}
