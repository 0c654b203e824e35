//! How fast, and in how much memory, one router's labels reach another, beside FRR's ldpd.
//!
//! r1 has a host route for every FEC, and has labelled them all before the link to r2 is made to
//! work. The clock starts at the first Initialization on the wire. For Switchback it stops when r2
//! has stored the last binding. FRR cannot be asked that without being slowed down, so its clock
//! stops earlier, when the last Label Mapping is on the wire.
//!
//! Answering questions takes memory, most of all FRR's. So memory has a run of its own, in which
//! neither router is asked anything until it has been measured.

use std::fs;
use std::net::Ipv4Addr;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use switchback_lab::{Cut, Frr, Lab, Network, Pcap, Process, catch_interrupts, pause, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_switchback");
const ROUTERS: [&str; 2] = ["r1", "r2"];
const ROUNDS: usize = 3;
/// FRR is left out above this, where it needs most of a minute to start.
const MOST_FOR_FRR: u32 = 100_000;
/// The size of a Label Mapping for an IPv4 host.
const MAPPING_OCTETS: u32 = 28;

fn main() -> Result<()> {
    catch_interrupts()?;
    let sizes = std::env::var("FECS").unwrap_or_else(|_| "10000 100000 1000000".into());
    let mut rows = Vec::new();
    for size in sizes.split_whitespace() {
        let fecs = size.parse().context("FECS must be numbers, separated by spaces")?;
        let mut lab = build(fecs)?;
        let time = median(|| time_switchback(&mut lab, fecs))?;
        let [sender, receiver, kernel] = weigh_switchback(&mut lab, fecs)?.map(mebibytes);
        rows.push(format!(
            "| {fecs} | Switchback | {time:.1} | {sender:.1} | {receiver:.1} | {kernel:.0} |"
        ));
        if fecs <= MOST_FOR_FRR {
            let t = median(|| time_frr(&lab, fecs))?;
            let [s, r] = weigh_frr(&lab, fecs)?.map(mebibytes);
            rows.push(format!("| | FRR | {t:.1} | {s:.1} | {r:.1} | none |"));
            let ratios = [t / time, s / sender, r / receiver].map(|ratio| format!("{ratio:.1}×"));
            rows.push(format!("| | FRR ÷ Switchback | {} | |", ratios.join(" | ")));
        }
    }
    println!("\nLDP's first exchange; times are medians of {ROUNDS} runs:\n");
    println!(
        "| FECs | router | time, ms | sender, MiB | receiver, MiB | sender's eBPF tables, MiB |"
    );
    println!("|---|---|---|---|---|---|\n{}", rows.join("\n"));
    Ok(())
}

/// Of times in seconds, in milliseconds.
fn median(mut run: impl FnMut() -> Result<f64>) -> Result<f64> {
    let mut times = (0..ROUNDS).map(|_| Ok(1e3 * run()?)).collect::<Result<Vec<_>>>()?;
    eprintln!("{times:.1?}");
    times.sort_by(f64::total_cmp);
    Ok(times[ROUNDS / 2])
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

fn fec(n: u32) -> Ipv4Addr {
    Ipv4Addr::from(0x1400_0000 + n)
}

fn build(fecs: u32) -> Result<Lab> {
    let mut network = Network::new();
    network.path(&ROUTERS).host("h1", "r1").configure_interfaces("ldp = true\nrsvp = false")?;
    network.configure_all("topology = {}\nldp.hello-interval = '1s'")?;
    network.configure("r1", &format!("forwarding.max-labels = {}", fecs + 1000))?;
    for router in ROUTERS {
        let address = format!("ldp.transport-address = '10.2.1.{}'", &router[1..]);
        network.configure(router, &address)?;
    }
    let lab = Lab::build(network)?;
    let script = lab.folder().join("routes");
    fs::write(
        &script,
        (0..fecs).map(|n| format!("route add {} via 10.1.1.2\n", fec(n))).collect::<String>(),
    )?;
    lab.node("r1")?.shell(&format!("ip -batch {}", script.display()))?;
    Ok(lab)
}

fn time_switchback(lab: &mut Lab, fecs: u32) -> Result<f64> {
    start_switchback(lab)?;
    let labelled = format!("switchback_ldp_local_labels {fecs}\n");
    wait_until("r1 has labelled every route", || Ok(lab.metrics("r1")?.contains(&labelled)))?;
    let pcap = exchange(lab, &[lab.daemon("r1")?, lab.daemon("r2")?])?;

    let events = lab.show("r2", "events")?;
    let complete =
        events.as_array().into_iter().flatten().find(|event| event["kind"] == "ldp-complete");
    let end =
        complete.and_then(|event| event["time"].as_str()).context("r2 logged no End-of-LIB")?;
    let end = humantime::parse_rfc3339(end)?.duration_since(UNIX_EPOCH)?.as_secs_f64();
    check_and_stop_switchback(lab, fecs)?;
    Ok(end - first(&pcap, "tcp.len > 0")?)
}

/// The sender's and the receiver's bytes, then the kernel's for the sender.
fn weigh_switchback(lab: &mut Lab, fecs: u32) -> Result<[u64; 3]> {
    start_switchback(lab)?;
    let (sender, receiver) = (lab.daemon("r1")?, lab.daemon("r2")?);
    exchange(lab, &[sender, receiver])?;
    let sizes = [sender.family_memory()?, receiver.family_memory()?, sender.table_memory()?];
    check_and_stop_switchback(lab, fecs)?;
    Ok(sizes)
}

fn start_switchback(lab: &mut Lab) -> Result<()> {
    lab.cut("r1", "r2", Cut::Silent)?;
    lab.start_all(BINARY)
}

fn check_and_stop_switchback(lab: &mut Lab, fecs: u32) -> Result<()> {
    let neighbors = lab.show("r2", "ldp neighbors")?;
    ensure!(
        neighbors[0]["bindings"].as_u64() > Some(fecs.into()),
        "r2 lacks bindings: {neighbors}"
    );
    ROUTERS.into_iter().try_for_each(|router| lab.stop(router).map(drop))
}

fn time_frr(lab: &Lab, fecs: u32) -> Result<f64> {
    let [sender, receiver] = start_frr(lab)?;
    wait_until("r1 has labelled every route", || knows_the_last(&sender, fecs))?;
    let pcap = exchange(lab, &[sender.daemon("ldpd")?, receiver.daemon("ldpd")?])?;
    ensure!(knows_the_last(&receiver, fecs)?, "r2 lacks bindings");
    let end =
        first(&pcap, &format!("ip.src == 10.2.1.1 && tcp.nxtseq > {}", fecs * MAPPING_OCTETS))?;
    Ok(end - first(&pcap, "tcp.len > 0")?)
}

fn weigh_frr(lab: &Lab, fecs: u32) -> Result<[u64; 2]> {
    let [sender, receiver] = start_frr(lab)?;
    let ldpds = [sender.daemon("ldpd")?, receiver.daemon("ldpd")?];
    exchange(lab, &[ldpds[0], ldpds[1], sender.daemon("zebra")?])?;
    ensure!(ldpds[0].family()?.len() == 3, "ldpd does not have its two helpers");
    let sizes = [ldpds[0].family_memory()?, ldpds[1].family_memory()?];
    ensure!(knows_the_last(&receiver, fecs)?, "r2 lacks bindings");
    Ok(sizes)
}

fn start_frr(lab: &Lab) -> Result<[Frr; 2]> {
    lab.cut("r1", "r2", Cut::Silent)?;
    let start = |n: u8| {
        let config = format!(
            "mpls ldp\n router-id 10.255.0.{n}\n discovery hello interval 1\n address-family ipv4\n  \
             discovery transport-address 10.2.1.{n}\n  interface eth1"
        );
        lab.start_frr(&format!("r{n}"), &["ldpd"], &config)
    };
    Ok([start(1)?, start(2)?])
}

fn knows_the_last(frr: &Frr, fecs: u32) -> Result<bool> {
    Ok(frr.show(&format!("mpls ldp ipv4 binding {}/32", fec(fecs - 1)))?["bindings"][0].is_object())
}

/// Lets the routers meet, and captures what they say until both are idle. Nothing asks them
/// anything meanwhile.
fn exchange(lab: &Lab, daemons: &[&Process]) -> Result<Pcap> {
    wait_until_idle(daemons)?;
    let capture = lab.capture("r1", "r2")?;
    lab.repair("r1", "r2")?;
    wait_until("labels flow", || Ok(fs::metadata(capture.so_far().path())?.len() > 8192))?;
    wait_until_idle(daemons)?;
    capture.finish()
}

fn wait_until_idle(daemons: &[&Process]) -> Result<()> {
    let used = || daemons.iter().map(|it| it.family_cpu_time()).sum::<Result<Duration>>();
    wait_until("the routers are idle", || {
        let before = used()?;
        pause(Duration::from_millis(400))?;
        Ok(used()? - before < Duration::from_millis(20))
    })
}

/// When the first packet of the session that matches a display filter was seen, in Unix time.
fn first(pcap: &Pcap, filter: &str) -> Result<f64> {
    let times =
        pcap.fields(&format!("tcp.port == 646 && !icmp && {filter}"), &["frame.time_epoch"])?;
    Ok(times.first().with_context(|| format!("no packet has {filter}"))?[0].parse()?)
}
