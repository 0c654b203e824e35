//! Real daemons at scale. `PART` in the environment names one part to run alone.

mod backbone;
mod burst;
#[path = "../common/mod.rs"]
mod common;
mod hold;
mod outage;
mod routers;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use switchback_daemon::control::{self, Name, Request, Subject};
use switchback_lab::{Lab, Network, catch_interrupts, pause};

/// The time between numbered packets.
const PACE: Duration = Duration::from_micros(100);
/// The routers and the hosts that numbered tunnels join on the ring.
const ENDS: [&str; 2] = ["r1", "r3"];
const HOSTS: [&str; 2] = ["h1", "h3"];
const SEGMENT: &str = "protection = 'segment'";

type Part = fn() -> Result<()>;
const PARTS: [(&str, Part); 5] = [
    ("outage", outage::run),
    ("burst", burst::run),
    ("hold", hold::run),
    ("routers", routers::run),
    ("backbone", backbone::run),
];

fn main() -> Result<()> {
    catch_interrupts()?;
    let wanted = std::env::var("PART").ok();
    let chosen: Vec<_> =
        PARTS.iter().filter(|(name, _)| wanted.as_ref().is_none_or(|it| it == name)).collect();
    ensure!(!chosen.is_empty(), "PART must be one of {}", PARTS.map(|(name, _)| name).join(", "));
    chosen.iter().try_for_each(|(_, run)| run())
}

/// The ring with its hosts, once this many `segment` tunnels are protected.
fn protected_ring(tunnels: u32) -> Result<Lab> {
    let mut network = Network::ring();
    network.host("h1", "r1").host("h3", "r3").numbered_tunnels(ENDS, 0..tunnels, SEGMENT)?;
    let lab = common::start(network)?;
    lab.receive_numbered("h3")?;
    lab.wait_until_protected(&common::WORKING)?;
    Ok(lab)
}

/// The sum of a column of `show`. It asks through the socket, since a process for each poll would
/// take a good part of the machine.
fn total(lab: &Lab, router: &str, subject: Subject, column: &str) -> Result<u64> {
    let mut sum = 0;
    control::send(&lab.socket_path(router), &Request::Show(subject), |row| {
        sum += row[column].as_u64().with_context(|| format!("{row} has no {column}"))?;
        Ok(())
    })?;
    Ok(sum)
}

/// How many numbered tunnels hold their kilobit at the head. Asking costs the same for any number.
fn reserved(lab: &Lab) -> Result<u32> {
    Ok((total(lab, "r1", Subject::Capacity(Name::default()), "reserved")? / 1000).try_into()?)
}

fn wait_for_reserved(lab: &Lab, count: u32) -> Result<()> {
    let began = Instant::now();
    while reserved(lab)? != count {
        ensure!(
            began.elapsed() < Duration::from_mins(2),
            "{} LSPs are up, not {count}",
            reserved(lab)?
        );
        pause((began.elapsed() / 100).max(Duration::from_millis(10)))?;
    }
    Ok(())
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
