//! Every scheme's outage on the four-router ring.
//!
//! Each has its own tunnel, hosts and traffic, and all of them meet the same cuts at once.

mod common;

use std::time::Duration;

use anyhow::Result;
use common::{WORKING, percentile};
use switchback_lab::protected::{SCHEMES, quick_return};
use switchback_lab::{Cut, Lab, Network, Report, catch_interrupts, pause};

const PACE: Duration = Duration::from_micros(500);

/// A name, and the settings of its tunnel.
fn schemes() -> Vec<(&'static str, String)> {
    let mut schemes = SCHEMES.map(|scheme| (scheme, quick_return(scheme))).to_vec();
    schemes.insert(1, ("segment, guaranteed", quick_return("segment") + "guaranteed = true"));
    schemes
}

fn main() -> Result<()> {
    catch_interrupts()?;
    let (cuts, schemes) = (common::cuts(10)?, schemes());
    let mut network = Network::ring();
    network.host("source", "r1");
    for (i, (_, settings)) in schemes.iter().enumerate() {
        let subnet = network.host(&format!("sink{i}"), "r3").host_subnets("r3")[i];
        network.tunnel(
            "r1",
            "r3",
            &format!("name = '{i}'\nprefixes = ['{subnet}']\n{settings}"),
        )?;
    }
    let lab = common::start(network)?;
    lab.wait_until_protected(&WORKING)?;

    let (mut failures, mut returns) = ([Vec::new(), Vec::new()], Vec::new());
    for round in 0..cuts {
        eprint!("\rcut {} of {cuts}", round + 1);
        failures[round % 2].push(measure(&lab, schemes.len(), || {
            lab.cut("r2", "r3", [Cut::Carrier, Cut::Silent][round % 2])?;
            Ok(pause(Duration::from_millis(200))?)
        })?);
        returns.push(measure(&lab, schemes.len(), || {
            lab.repair("r2", "r3")?;
            lab.wait_until_protected(&WORKING)
        })?);
    }

    println!(
        "\n\nOutage in ms over {cuts} cuts, by carrier and silent in turn, with a packet every {PACE:?}:\n"
    );
    println!(
        "| scheme | carrier median | worst | silent median | worst | packets lost | duplicated | most lost in a return |"
    );
    println!("|---|---|---|---|---|---|---|---|");
    for (i, (name, _)) in schemes.iter().enumerate() {
        let [carrier, silent] = failures.each_ref().map(|rounds| {
            let outages: Vec<_> = rounds.iter().map(|round| round[i].outage).collect();
            format!("{:.1} | {:.1}", percentile(&outages, 50), percentile(&outages, 100))
        });
        let all = || failures.iter().flatten().chain(&returns).map(|round| &round[i]);
        let (lost, duplicated): (u64, u64) =
            (all().map(|it| it.lost).sum(), all().map(|it| it.duplicated).sum());
        let on_return = returns.iter().map(|round| round[i].lost).max().unwrap_or(0);
        println!("| {name} | {carrier} | {silent} | {lost} | {duplicated} | {on_return} |");
    }
    Ok(())
}

/// What each scheme's traffic suffers while something is done.
fn measure(lab: &Lab, schemes: usize, action: impl FnOnce() -> Result<()>) -> Result<Vec<Report>> {
    let streams = (0..schemes).map(|i| lab.traffic("source", &format!("sink{i}"), PACE));
    let streams = streams.collect::<Result<Vec<_>>>()?;
    action()?;
    streams.into_iter().map(|stream| stream.finish()).collect()
}
