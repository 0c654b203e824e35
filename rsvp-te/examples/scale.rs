//! Measures what LSPs cost a head, a transit router and a tail that pass messages in memory.
//!
//! ```text
//! cargo run --release -p switchback-rsvp-te --example scale [LSPS]
//! ```

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use ipnetwork::Ipv4Network;
use switchback_mpls::{Bandwidth, InterfaceId, LabelPool, RouterId};
use switchback_rsvp_te::{Datagram, Link, Request, Route, Settings, Speaker};

/// A router's address on the link to another, whose number is also the interface's.
fn address(router: u8, other: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 0, router + other, router + 1)
}

fn router_id(router: u8) -> RouterId {
    RouterId(Ipv4Addr::new(10, 255, 0, router + 1))
}

/// Runs the speakers until they fall silent, noting how long each datagram takes to handle.
fn settle(speakers: &mut [Speaker], now: Instant, calls: &mut Vec<Duration>) {
    let mut busy = true;
    while std::mem::take(&mut busy) {
        for from in 0..speakers.len() {
            while speakers[from].poll_timeout().is_some_and(|at| at <= now) {
                speakers[from].handle_timeout(now);
            }
            while speakers[from].poll_event().is_some() {}
            while let Some(sent) = speakers[from].poll_transmit() {
                let Route::Neighbor(to) = sent.route else { continue };
                let (interface, source, destination) =
                    (InterfaceId(from as u32), sent.source, sent.destination);
                let datagram = Datagram {
                    interface,
                    source,
                    destination,
                    ttl: sent.ttl,
                    payload: sent.payload,
                };
                let start = Instant::now();
                speakers[to.interface.0 as usize].handle_datagram(now, datagram);
                calls.push(start.elapsed());
                busy = true;
            }
        }
    }
}

fn resident_bytes() -> anyhow::Result<usize> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<usize>()? * 1024)
}

fn main() -> anyhow::Result<()> {
    let count: u32 = std::env::args().nth(1).map_or(Ok(100_000), |text| text.parse())?;
    ensure!(count > 0, "there must be at least one LSP");
    let now = Instant::now();
    let mut speakers = Vec::new();
    for router in 0..3 {
        let mut settings = Settings::new(router_id(router));
        // The speakers' clock stands still, so to them every message comes at once.
        (settings.max_message_rate, settings.max_lsps_per_neighbor) = (u32::MAX, usize::MAX);
        let mut speaker = Speaker::new(settings, LabelPool::default(), router.into(), now);
        for other in (0..3).filter(|&other| router.abs_diff(other) == 1) {
            let subnet = Ipv4Network::new(address(router, other), 24)?;
            let mut link = Link::new(InterfaceId(other.into()), subnet, Bandwidth::MAX);
            link.neighbor = Some(address(other, router));
            speaker.set_link(now, link);
        }
        speakers.push(speaker);
    }
    let mut calls = Vec::new();
    settle(&mut speakers, now, &mut calls);

    let (memory, start) = (resident_bytes()?, Instant::now());
    for number in 0..count {
        let hops = [address(1, 0), address(2, 1)];
        let mut request = Request::new(router_id(2), number as u16, format!("lsp-{number}"), hops);
        request.extended_id = Some(Ipv4Addr::from(number >> 16));
        request.bandwidth = Bandwidth::from_bps(64_000);
        speakers[0].signal(now, request)?;
        if number % 256 == 255 || number == count - 1 {
            settle(&mut speakers, now, &mut calls);
        }
    }
    let elapsed = start.elapsed();
    let memory = resident_bytes()? - memory - size_of_val(&calls[..]);
    ensure!(speakers[0].lsps(None).all(|lsp| lsp.is_up()), "not every LSP came up");

    calls.sort();
    println!(
        "{count} LSPs over three routers on one core: {:.0} a second",
        f64::from(count) / elapsed.as_secs_f64()
    );
    println!("memory: {} bytes an LSP and router", memory / count as usize / 3);
    println!(
        "one datagram: median {:?}, 99.9th percentile {:?}",
        calls[calls.len() / 2],
        calls[calls.len() * 999 / 1000]
    );
    Ok(())
}
