//! How fast, and in how much memory, one router's labels reach another, beside FRR's ldpd.
//!
//! r1 has a host route for every FEC, and has labelled them all before the link to r2 is made to
//! work. The clock starts at the first Initialization on the wire. For Switchback it stops when r2
//! has stored the last binding. FRR cannot be asked that without being slowed down, so its clock
//! stops earlier, when the last Label Mapping is on the wire.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result, ensure};
use switchback_lab::{Cut, Lab, Network, Pcap, catch_interrupts, pause, wait_until};

const BINARY: &str = env!("CARGO_BIN_EXE_switchback");
const ROUTERS: [&str; 2] = ["r1", "r2"];
const ROUNDS: usize = 3;
/// FRR is left out above this, where it needs most of a minute to start.
const MOST_FOR_FRR: u32 = 100_000;
/// The size of a Label Mapping for an IPv4 host.
const MAPPING_OCTETS: u32 = 28;

/// Milliseconds, then the sender's and the receiver's mebibytes, then the kernel's for the sender.
type Figures = [f64; 4];

fn main() -> Result<()> {
    catch_interrupts()?;
    let sizes = std::env::var("FECS").unwrap_or_else(|_| "10000 100000 1000000".into());
    let mut rows = Vec::new();
    for size in sizes.split_whitespace() {
        let fecs = size.parse().context("FECS must be numbers, separated by spaces")?;
        let mut lab = build(fecs)?;
        let [time, sender, receiver, kernel] = median(|| switchback(&mut lab, fecs))?;
        rows.push(format!(
            "| {fecs} | Switchback | {time:.1} | {sender:.1} | {receiver:.1} | {kernel:.0} |"
        ));
        if fecs <= MOST_FOR_FRR {
            let [t, s, r, _] = median(|| frr(&lab, fecs))?;
            rows.push(format!("| | FRR | {t:.1} | {s:.1} | {r:.1} | none |"));
            let ratios = [t / time, s / sender, r / receiver].map(|ratio| format!("{ratio:.1}×"));
            rows.push(format!("| | FRR ÷ Switchback | {} | |", ratios.join(" | ")));
        }
    }
    println!("\nLDP's first exchange, as medians of {ROUNDS} runs:\n");
    println!(
        "| FECs | router | time, ms | sender, MiB | receiver, MiB | sender's eBPF tables, MiB |"
    );
    println!("|---|---|---|---|---|---|\n{}", rows.join("\n"));
    Ok(())
}

fn median(mut run: impl FnMut() -> Result<Figures>) -> Result<Figures> {
    let mut rounds = (0..ROUNDS).map(|_| run()).collect::<Result<Vec<_>>>()?;
    eprintln!("{rounds:.1?}");
    Ok(std::array::from_fn(|column| {
        rounds.sort_by(|a, b| a[column].total_cmp(&b[column]));
        rounds[ROUNDS / 2][column]
    }))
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

fn switchback(lab: &mut Lab, fecs: u32) -> Result<Figures> {
    lab.cut("r1", "r2", Cut::Silent)?;
    lab.start_all(BINARY)?;
    let labelled = format!("switchback_ldp_local_labels {fecs}\n");
    wait_until("r1 has labelled every route", || Ok(lab.metrics("r1")?.contains(&labelled)))?;
    let pids = [lab.daemon("r1")?.id(), lab.daemon("r2")?.id()];
    let pcap = exchange(lab, &pids)?;

    let neighbors = lab.wait_for("r2", "ldp neighbors", |all| all[0]["end_of_lib"] == true)?;
    ensure!(
        neighbors[0]["bindings"].as_u64() > Some(fecs.into()),
        "r2 lacks bindings: {neighbors}"
    );
    let events = lab.show("r2", "events")?;
    let complete =
        events.as_array().into_iter().flatten().find(|event| event["kind"] == "ldp-complete");
    let end =
        complete.and_then(|event| event["time"].as_str()).context("r2 logged no End-of-LIB")?;
    let end = humantime::parse_rfc3339(end)?.duration_since(UNIX_EPOCH)?.as_secs_f64();
    let time = 1e3 * (end - first(&pcap, "tcp.len > 0")?);
    let figures = [time, memory(&pids[..1])?, memory(&pids[1..])?, table_memory(pids[0])?];
    ROUTERS.into_iter().try_for_each(|router| lab.stop(router).map(drop))?;
    Ok(figures)
}

fn frr(lab: &Lab, fecs: u32) -> Result<Figures> {
    lab.cut("r1", "r2", Cut::Silent)?;
    let start = |n: u8| {
        let config = format!(
            "mpls ldp\n router-id 10.255.0.{n}\n discovery hello interval 1\n address-family ipv4\n  \
             discovery transport-address 10.2.1.{n}\n  interface eth1"
        );
        lab.start_frr(&format!("r{n}"), &["ldpd"], &config)
    };
    let (sender, receiver) = (start(1)?, start(2)?);
    let last = format!("mpls ldp ipv4 binding {}/32", fec(fecs - 1));
    wait_until("r1 has labelled every route", || {
        Ok(sender.show(&last)?["bindings"][0].is_object())
    })?;
    let pids = [family(sender.daemon("ldpd")?.id())?, family(receiver.daemon("ldpd")?.id())?];
    let pcap = exchange(lab, &pids.concat())?;

    wait_until("r2 has the last binding", || Ok(receiver.show(&last)?["bindings"][0].is_object()))?;
    let end =
        first(&pcap, &format!("ip.src == 10.2.1.1 && tcp.nxtseq > {}", fecs * MAPPING_OCTETS))?;
    Ok([1e3 * (end - first(&pcap, "tcp.len > 0")?), memory(&pids[0])?, memory(&pids[1])?, 0.0])
}

/// Lets the routers meet, and captures what they say until both are idle. Nothing asks them
/// anything meanwhile.
fn exchange(lab: &Lab, pids: &[u32]) -> Result<Pcap> {
    wait_until_idle(pids)?;
    let capture = lab.capture("r1", "r2")?;
    lab.repair("r1", "r2")?;
    wait_until("labels flow", || Ok(fs::metadata(capture.so_far().path())?.len() > 8192))?;
    wait_until_idle(pids)?;
    capture.finish()
}

fn wait_until_idle(pids: &[u32]) -> Result<()> {
    let nanoseconds = || -> Result<u64> {
        let of =
            |pid| Ok(field(&fs::read_to_string(format!("/proc/{pid}/schedstat"))?, "")? as u64);
        pids.iter().map(of).sum()
    };
    wait_until("the routers are idle", || {
        let before = nanoseconds()?;
        pause(Duration::from_millis(400))?;
        Ok(nanoseconds()? - before < 4_000_000)
    })
}

/// When the first packet of the session that matches a display filter was seen, in Unix time.
fn first(pcap: &Pcap, filter: &str) -> Result<f64> {
    let times =
        pcap.fields(&format!("tcp.port == 646 && !icmp && {filter}"), &["frame.time_epoch"])?;
    Ok(times.first().with_context(|| format!("no packet has {filter}"))?[0].parse()?)
}

/// ldpd and its two helpers.
fn family(pid: u32) -> Result<Vec<u32>> {
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children"))?;
    let pids = children
        .split_whitespace()
        .map(str::parse)
        .chain([Ok(pid)])
        .collect::<Result<Vec<_>, _>>()?;
    ensure!(pids.len() == 3, "ldpd has {} processes, not 3", pids.len());
    Ok(pids)
}

/// The proportional set size of some processes, in MiB.
fn memory(pids: &[u32]) -> Result<f64> {
    let of = |pid| {
        Ok(field(&fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?, "Pss:")? / 1024.0)
    };
    pids.iter().map(of).sum()
}

/// What the kernel says that a process's eBPF maps take, in MiB.
fn table_memory(pid: u32) -> Result<f64> {
    let files = fs::read_dir(format!("/proc/{pid}/fdinfo"))?;
    let texts = files.filter_map(|file| fs::read_to_string(file.ok()?.path()).ok());
    let maps = texts.filter_map(|text| {
        Some((field(&text, "map_id:").ok()? as u64, field(&text, "memlock:").ok()?))
    });
    Ok(maps.collect::<BTreeMap<_, _>>().values().sum::<f64>() / f64::from(1 << 20))
}

/// The first number on the line that begins with `key`.
fn field(text: &str, key: &str) -> Result<f64> {
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next());
    Ok(value.with_context(|| format!("there is no {key}"))?.parse()?)
}
