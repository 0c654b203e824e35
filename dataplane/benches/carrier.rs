//! How long a loss of carrier takes to reach a link monitor, when another link has just changed.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use switchback_dataplane::netlink::{LinkEvent, LinkMonitor};
use switchback_lab::{Lab, Network, catch_interrupts, pause};
use switchback_mpls::InterfaceId;

const CUTS: usize = 7;
const NEAR: InterfaceId = InterfaceId(100);

fn main() -> Result<()> {
    catch_interrupts()?;
    println!(
        "\n| veth pair | median ms to hear of a cut, with starting `ip` | worst of {CUTS} |\n|---|---|---|"
    );
    for (name, far_index, watched) in [
        ("different indexes", 200, false),
        ("equal indexes", NEAR.0, false),
        ("equal indexes, polled", NEAR.0, true),
    ] {
        let delays = measure(far_index, watched)?;
        println!("| {name} | {:.1} | {:.1} |", delays[CUTS / 2], delays[CUTS - 1]);
    }
    Ok(())
}

fn measure(far_index: u32, watched: bool) -> Result<Vec<f64>> {
    let mut network = Network::new();
    network.router("near").router("far");
    let lab = Lab::build(network)?;
    let (near, far) = (lab.node("near")?, lab.node("far")?);
    let peer = format!("peer name link index {far_index} netns {}", far.name());
    near.shell(&format!("ip link add name link index {NEAR} up type veth {peer}"))?;
    let mut monitor = near.enter(LinkMonitor::open)??;
    if watched {
        near.enter(|| monitor.watch_carrier(NEAR))??;
    }
    let mut delays = Vec::new();
    for _ in 0..CUTS {
        for (up, word) in [(true, "up"), (false, "down")] {
            pause(Duration::from_millis(100))?;
            let start = Instant::now();
            let mut ip = std::process::Command::new("ip");
            let mut ip = ip.args(["-n", far.name(), "link", "set", "dev", "link", word]).spawn()?;
            let is_news =
                |event: &_| matches!(event, LinkEvent::Changed(it) if it.id == NEAR && it.up == up);
            while !monitor.read()?.iter().any(is_news) {
                let ready = poll(&mut [PollFd::new(monitor.as_fd(), PollFlags::POLLIN)], 5000_u16)?;
                ensure!(ready > 0, "the link did not go {word}");
            }
            delays.extend((!up).then(|| start.elapsed().as_secs_f64() * 1e3));
            ip.wait()?;
        }
    }
    delays.sort_by(f64::total_cmp);
    Ok(delays)
}
