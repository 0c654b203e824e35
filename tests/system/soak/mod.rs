//! Four routers under every kind of abuse at once, after which nothing may be lost or left over.
//!
//! `SWITCHBACK_SOAK` sets how long it goes on, as in `30min`, and `SWITCHBACK_SEED` picks the faults.

mod audit;
mod faults;

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use switchback_lab::{Lab, Network};

use self::audit::Holdings;
use self::faults::Abuse;
use crate::common::{relax, start};
use crate::frr_ospf::{self, ROUTERS};

const SHORT: Duration = Duration::from_secs(15);
/// Every router is a head, a tail, and on others' working and backup routes.
const PAIRS: [[&str; 2]; 4] = [["r1", "r3"], ["r3", "r1"], ["r2", "r4"], ["r4", "r2"]];
/// Stale state must go while a test is still waiting for it to.
const TIMERS: &str = "
    rsvp = { hello = '500ms', refresh = '2s', reliable-refresh = '5s', restart-time = '8s', recovery-time = '4s' }
    ldp = { hello-interval = '1s', hello-hold = '4s', keepalive = '6s' }";

#[test]
fn routers_with_a_topology_file_end_as_they_began() -> Result<()> {
    let mut network = Network::ring();
    network.host("h1", "r1").host("h3", "r3");
    relax(&mut network)?;
    soak(network, false)
}

#[test]
fn routers_that_follow_ospf_end_as_they_began() -> Result<()> {
    soak(frr_ospf::square(true)?, true)
}

fn soak(mut network: Network, has_ospf: bool) -> Result<()> {
    let setting = |name| std::env::var(name).ok();
    let length = setting("SWITCHBACK_SOAK").map_or(Ok(SHORT), |it| humantime::parse_duration(&it));
    let length = length.context("SWITCHBACK_SOAK must be a duration, such as 30min")?;
    let seed = setting("SWITCHBACK_SEED").map_or(Ok(1), |it| it.parse());
    let seed = seed.context("SWITCHBACK_SEED must be a number")?;

    network.host("h2", "r2").host("h4", "r4");
    network.configure_interfaces("ldp = true")?.configure_all(TIMERS)?;
    let lab = start(network)?;
    ROUTERS.iter().try_for_each(|router| lab.receive_numbered(&host(router)))?;
    let mut abuse = Abuse::new(lab, has_ospf, seed)?;
    let outcome = endure(&mut abuse, length);
    let name = format!("soak-{}-{seed}", if has_ospf { "ospf" } else { "file" });
    outcome.or_else(|error| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        audit::keep_evidence(&abuse.lab, &folder)?;
        Err(error.context(format!("the routers' logs and state are in {}", folder.display())))
    })
}

fn endure(abuse: &mut Abuse, length: Duration) -> Result<()> {
    // An allocator keeps what it has once needed, so the start is taken after the largest load.
    abuse.fill()?;
    expect_whole(abuse)?;
    abuse.drain()?;
    expect_whole(abuse)?;
    let start = Holdings::at_rest(&abuse.lab)?;

    let began = Instant::now();
    abuse.begin()?;
    while began.elapsed() < length {
        abuse.strike()?;
    }
    abuse.end()?;
    expect_whole(abuse)?;
    abuse.drain()?;
    expect_whole(abuse)?;
    start.expect_again(&abuse.lab)
}

/// Every tunnel is protected and carries traffic, and the kernel's tables say what signalling does.
fn expect_whole(abuse: &Abuse) -> Result<()> {
    let lab: &Lab = &abuse.lab;
    ROUTERS.iter().try_for_each(|router| audit::wait_for_tunnels(lab, router))?;
    for (ends, numbers) in abuse.tunnels() {
        let [from, to] = ends.map(host);
        lab.wait_for_numbered([&from, &to], numbers)?;
    }
    ROUTERS.iter().try_for_each(|router| audit::wait_for_agreement(lab, router))
}

fn host(router: &str) -> String {
    router.replace('r', "h")
}
