//! False alarms on a busy host: 500 LSPs under 10 ms FFD and BFD at 3.3 ms × 3 on a four-router
//! ring, and FRR's bfdd at 10 ms × 3, its fastest, on another, beside two busy loops. They run at
//! once, because a host's stalls come in spells, and both must meet the same ones.
//!
//! `SECONDS_EACH` sets how long they are watched, 300 by default.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use switchback_lab::{Frr, Lab, Network, catch_interrupts, pause, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_switchback");
const RING: [&str; 4] = ["r1", "r2", "r3", "r4"];
const LSPS: usize = 500;
const BUSY_LOOPS: usize = 2;

fn main() -> Result<()> {
    catch_interrupts()?;
    let seconds = std::env::var("SECONDS_EACH").map_or(Ok(300), |seconds| seconds.parse())?;
    ensure!(seconds > 0, "SECONDS_EACH must be 1 or more");
    let (ours, theirs) = (start_switchback()?, Lab::build(ring())?);
    let frr = start_frr(&theirs)?;
    let read = || {
        anyhow::Ok((total(|at| read_switchback(&ours, RING[at]))?, total(|at| read_frr(&frr[at]))?))
    };
    let before = read()?;
    under_load(Duration::from_secs(seconds))?;
    let after = read()?;
    let [downs, defects, probes, stalls, busy] = growth(before.0, after.0);
    let [frr_downs, frr_busy] = growth(before.1, after.1);

    let cpu = |busy| 100.0 * busy / seconds as f64 / RING.len() as f64;
    println!(
        "\nOver {seconds} s, beside {BUSY_LOOPS} busy loops, on {} cores:\n",
        thread::available_parallelism()?
    );
    println!(
        "| | BFD | LSPs under 10 ms FFD | probes judged | false BFD downs | false defects | CPU for each router |"
    );
    println!("|---|---|---|---|---|---|---|");
    println!(
        "| Switchback | 3.3 ms × 3 | {LSPS} | {probes} | {downs} | {defects} | {:.1}% of a core |",
        cpu(busy)
    );
    println!(
        "| FRR's bfdd | 10 ms × 3 | 0 | 0 | {frr_downs} | | {:.1}% of a core |",
        cpu(frr_busy)
    );
    println!(
        "\nThe host held each router's real-time threads up for over 10 ms {:.0} times.",
        stalls / RING.len() as f64
    );
    Ok(())
}

fn ring() -> Network {
    let mut network = Network::new();
    network.path(&RING).link(RING[3], RING[0]);
    network
}

/// Each router heads a quarter of the LSPs, to the router across the ring.
fn start_switchback() -> Result<Lab> {
    let mut network = ring();
    network.configure_interfaces("bfd = { interval = '3.3ms', multiplier = 3 }")?;
    for lsp in 0..LSPS {
        let keys =
            format!("name = 't{lsp}'\nbandwidth = 0\noam = {{ probe = 'ffd', interval = '10ms' }}");
        network.tunnel(RING[lsp % 4], RING[(lsp + 2) % 4], &keys)?;
    }
    let mut lab = Lab::build(network)?;
    lab.start_all(BINARY)?;
    for router in RING {
        lab.wait_for(router, "bfd", |it| count(it, |session| session["interval_ms"] == 3.3) == 2)?;
        lab.wait_for(router, "oam", |it| count(it, |end| end["state"] == "ok") == 2 * LSPS / 4)?;
    }
    Ok(lab)
}

fn read_switchback(lab: &Lab, router: &str) -> Result<[f64; 5]> {
    let metrics = lab.metrics(router)?;
    let sum = |series: &str| {
        let lines = metrics.lines().filter(|line| line.starts_with(series));
        lines
            .filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok())
            .reduce(|a, b| a + b)
            .with_context(|| format!("there is no {series}"))
    };
    let wakings = |within| {
        sum(&format!(
            r#"switchback_event_loop_lateness_seconds_bucket{{thread="switchover",le="{within}"}}"#
        ))
    };
    Ok([
        sum("switchback_bfd_downs_total")?,
        sum(r#"switchback_events_total{kind="defect"}"#)?,
        sum(r#"switchback_oam_packets_total{direction="received"}"#)?,
        wakings("+Inf")? - wakings("0.01")?,
        lab.daemon(router)?.cpu_time()?.as_secs_f64(),
    ])
}

fn start_frr(lab: &Lab) -> Result<Vec<Frr>> {
    let start = |at: usize| {
        let mut config = String::from("bfd\n");
        for neighbor in [RING[(at + 1) % 4], RING[(at + 3) % 4]] {
            let address = lab.network().port(neighbor, RING[at])?.address;
            config +=
                &format!(" peer {address}\n  receive-interval 10\n  transmit-interval 10\n exit\n");
        }
        lab.start_frr(RING[at], &["bfdd"], &config)
    };
    let routers = (0..RING.len()).map(start).collect::<Result<Vec<_>>>()?;
    for router in &routers {
        let is_fast =
            |peer: &Value| peer["status"] == "up" && peer["remote-transmit-interval"] == 10;
        wait_until(
            "FRR's sessions are up",
            || Ok(count(&router.show("bfd peers")?, is_fast) == 2),
        )?;
    }
    Ok(routers)
}

fn read_frr(router: &Frr) -> Result<[f64; 2]> {
    let peers = router.show("bfd peers counters")?;
    let downs =
        [0, 1].iter().map(|&peer| peers[peer]["session-down"].as_f64()).sum::<Option<f64>>();
    Ok([
        downs.context("FRR does not count downs")?,
        router.daemon("bfdd")?.cpu_time()?.as_secs_f64(),
    ])
}

fn under_load(duration: Duration) -> Result<()> {
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..BUSY_LOOPS {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    black_box(());
                }
            });
        }
        let waited = pause(duration);
        is_over.store(true, Relaxed);
        Ok(waited?)
    })
}

/// A router's counters, summed over the ring.
fn total<const N: usize>(read: impl Fn(usize) -> Result<[f64; N]>) -> Result<[f64; N]> {
    let routers = (0..RING.len()).map(read).collect::<Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|i| routers.iter().map(|counters| counters[i]).sum()))
}

fn growth<const N: usize>(before: [f64; N], after: [f64; N]) -> [f64; N] {
    std::array::from_fn(|i| after[i] - before[i])
}

fn count(rows: &Value, test: impl Fn(&Value) -> bool) -> usize {
    rows.as_array().into_iter().flatten().filter(|row| test(row)).count()
}
