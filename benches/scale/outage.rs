//! Whether a cut takes longer to mend when more LSPs cross it.

use std::time::Duration;

use anyhow::Result;
use switchback_lab::{Cut, pause};

use crate::common::{self, WORKING, percentile};
use crate::{HOSTS, PACE, protected_ring};

pub(crate) fn run() -> Result<()> {
    let cuts = common::cuts(10)?;
    let rows = [row(1, cuts)?, row(10_000, cuts)?];
    println!(
        "\nFrom the first packet lost on any LSP to the last, in ms, over {cuts} cuts of each kind:\n"
    );
    println!("| protected LSPs on the link | carrier median | worst | silent median | worst |");
    println!("|---|---|---|---|---|\n{}", rows.join("\n"));
    Ok(())
}

fn row(tunnels: u32, cuts: usize) -> Result<String> {
    let lab = protected_ring(tunnels)?;
    let once = |kind| {
        lab.wait_until_protected(&WORKING)?;
        pause(Duration::from_secs(1))?;
        let traffic = lab.numbered_traffic(HOSTS, 0..tunnels, PACE)?;
        lab.cut("r2", "r3", kind)?;
        // Long enough for a packet to try every LSP, and for the signalling that follows a switch.
        pause(PACE * tunnels + Duration::from_millis(200))?;
        let disruption = traffic.finish()?.disruption;
        eprint!(" {:.2}", disruption.as_secs_f64() * 1e3);
        lab.repair("r2", "r3").map(|()| disruption)
    };
    let mut row = format!("| {tunnels} |");
    for kind in [Cut::Carrier, Cut::Silent] {
        eprint!("{tunnels} LSPs, {kind}:");
        let times = (0..cuts).map(|_| once(kind)).collect::<Result<Vec<_>>>()?;
        eprintln!();
        row += &format!(" {:.2} | {:.2} |", percentile(&times, 50), percentile(&times, 100));
    }
    Ok(row)
}
