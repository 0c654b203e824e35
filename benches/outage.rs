//! The outage on a four-router ring, beside FRR's OSPF and BFD at their fastest.
//!
//! ```text
//! h1 - r1 - r2 -X- r3 - h3      Traffic takes r1 r2 r3, and the cut is one hop past r1,
//!       \___ r4 ___/            the router that must turn it towards r4.
//! ```

mod common;

use std::time::Duration;

use anyhow::{Result, ensure};
use common::{WORKING, percentile};
use switchback_lab::{Cut, Frr, Lab, Network, catch_interrupts, pause, wait_until};

const PACE: Duration = Duration::from_micros(100);
const KINDS: [Cut; 2] = [Cut::Carrier, Cut::Silent];

fn main() -> Result<()> {
    catch_interrupts()?;
    let cuts = common::cuts(15)?;
    let mut network = ring();
    network.tunnel("r1", "r3", "protection = 'segment'")?;
    let (ours, theirs) = (common::start(network)?, Lab::build(ring())?);
    let daemons = start_frr(&theirs)?;
    let wait_until_ready = || {
        ours.wait_until_protected(&WORKING)?;
        wait_until("FRR is ready for a cut", || is_frr_ready(&theirs, &daemons))
    };
    let series = KINDS.map(|kind| measure([&ours, &theirs], kind, cuts, wait_until_ready));

    println!("\nOutage in ms over {cuts} cuts of each kind, with a packet every {PACE:?}:\n");
    println!(
        "| cut | Switchback median | 99th percentile | FRR median | 99th percentile | FRR ÷ Switchback |"
    );
    println!("|---|---|---|---|---|---|");
    for (kind, outages) in KINDS.iter().zip(series) {
        let [ours, theirs] = outages?;
        let [a, b, c, d] = [(&ours, 50), (&ours, 99), (&theirs, 50), (&theirs, 99)]
            .map(|(times, rank)| percentile(times, rank));
        println!("| {kind} | {a:.2} | {b:.2} | {c:.2} | {d:.2} | {:.1}× |", c / a);
    }
    Ok(())
}

fn ring() -> Network {
    let mut network = Network::ring();
    network.host("h1", "r1").host("h3", "r3");
    network
}

/// The routers of the working route come first.
fn start_frr(lab: &Lab) -> Result<[Frr; 4]> {
    let start = |router, neighbors: [&str; 2]| {
        let mut config = String::from(
            "bfd\n profile fast\n  receive-interval 10\n  transmit-interval 10\n  detect-multiplier 3\n",
        );
        for neighbor in neighbors {
            let interface = &lab.network().port(router, neighbor)?.interface;
            let cost = if [router, neighbor].contains(&"r4") { 20 } else { 10 };
            config += &format!(
                "interface {interface}\n ip ospf network point-to-point\n ip ospf cost {cost}\n \
                 ip ospf dead-interval minimal hello-multiplier 4\n ip ospf retransmit-interval 1\n \
                 ip ospf bfd\n ip ospf bfd profile fast\n"
            );
        }
        config += "router ospf\n network 10.0.0.0/8 area 0\n timers throttle spf 0 0 0\n \
                   timers throttle lsa all 0\n timers lsa min-arrival 0\n";
        lab.start_frr(router, &["bfdd", "ospfd"], &config)
    };
    let (r1, r2) = (start("r1", ["r2", "r4"])?, start("r2", ["r1", "r3"])?);
    Ok([r1, r2, start("r3", ["r2", "r4"])?, start("r4", ["r1", "r3"])?])
}

/// Whether traffic is on the link to be cut, and that link is watched.
fn is_frr_ready(lab: &Lab, daemons: &[Frr; 4]) -> Result<bool> {
    let (h3, via_r2) = (lab.network().address("h3")?, lab.network().port("r2", "r1")?.address);
    if !lab.node("r1")?.shell(&format!("ip route get {h3}"))?.contains(&format!("via {via_r2} ")) {
        return Ok(false);
    }
    for router in &daemons[..WORKING.len()] {
        let peers = router.show("bfd peers")?;
        let fast =
            |i: usize| peers[i]["status"] == "up" && peers[i]["remote-transmit-interval"] == 10;
        ensure!(fast(0) && fast(1), "BFD is not up at 10 ms: {peers}");
    }
    Ok(true)
}

/// Each lab's outages. They take turns at every cut, so that both meet the same noise.
fn measure(
    labs: [&Lab; 2],
    kind: Cut,
    cuts: usize,
    wait_until_ready: impl Fn() -> Result<()>,
) -> Result<[Vec<Duration>; 2]> {
    let mut outages = [Vec::new(), Vec::new()];
    for cut in 1..=cuts {
        wait_until_ready()?;
        // Time for BFD to finish speeding up, and for what the repair set off to die down.
        pause(Duration::from_secs(1))?;
        for turn in [cut % 2, 1 - cut % 2] {
            let traffic = labs[turn].traffic("h1", "h3", PACE)?;
            labs[turn].cut("r2", "r3", kind)?;
            pause(Duration::from_millis(100))?;
            outages[turn].push(traffic.finish()?.outage);
        }
        labs.iter().try_for_each(|lab| lab.repair("r2", "r3"))?;
        let [ours, theirs] = outages.each_ref().map(|all| all[cut - 1]);
        eprintln!("{kind} cut {cut}: Switchback {ours:.2?}, FRR {theirs:.2?}");
    }
    Ok(outages)
}
