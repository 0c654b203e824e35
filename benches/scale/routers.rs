//! Ten times the routers, each with the same work.

use std::time::Instant;

use anyhow::Result;
use switchback_lab::{Lab, Network};

use crate::backbone::{host, slow_down, wait_until_protected};
use crate::{SEGMENT, mebibytes};

const SIZES: [usize; 2] = [8, 80];
const TUNNELS_EACH: u32 = 100;

pub(crate) fn run() -> Result<()> {
    let rows = SIZES.into_iter().map(row).collect::<Result<Vec<_>>>()?;
    println!("\nA ring with chords, where each router heads {TUNNELS_EACH} tunnels:\n");
    println!("| routers | starting, s | until all are protected, s | all daemons, MiB |");
    println!("|---|---|---|---|\n{}", rows.join("\n"));
    Ok(())
}

fn row(size: usize) -> Result<String> {
    let name = |index: usize| format!("r{}", index % size + 1);
    let mut network = Network::new();
    for index in 0..size {
        network.link(&name(index), &name(index + 1));
        network.link(&name(index), &name(index + 2)).metric(25);
        network.host(&host(&name(index)), &name(index));
    }
    slow_down(&mut network)?;
    let mut lab = Lab::build(network)?;
    let began = Instant::now();
    lab.start_all(env!("CARGO_BIN_EXE_switchback"))?;
    let starting = began.elapsed().as_secs_f64();
    lab.network().routers().try_for_each(|router| lab.wait_for_bfd(router))?;

    lab.reconfigure(|network| {
        (0..size).try_for_each(|index| {
            let first = index as u32 * TUNNELS_EACH;
            let (head, tail) = (name(index), name(index + 2));
            network.numbered_tunnels([&head, &tail], first..first + TUNNELS_EACH, SEGMENT).map(drop)
        })
    })?;
    let began = Instant::now();
    lab.network().routers().try_for_each(|router| lab.cli(router, "reload").map(drop))?;
    wait_until_protected(&lab)?;
    let protecting = began.elapsed().as_secs_f64();

    let sizes = lab.network().routers().map(|router| lab.daemon(router)?.memory());
    let memory = mebibytes(sizes.sum::<Result<_>>()?);
    Ok(format!("| {size} | {starting:.2} | {protecting:.2} | {memory:.0} |"))
}
