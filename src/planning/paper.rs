//! `switchback paper`.

use std::io::{self, Write};
use std::iter;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde_json::json;
use switchback_sim::paper::{Comparison, Experiment, LSPS};
use switchback_topology::import::Network;

use super::{make_folder, print_notes, progress_bar, write_file};
use crate::render;

#[derive(Args)]
pub(crate) struct Arguments {
    /// Real networks to run it on, beside the random graphs of 75 routers and 89 links
    networks: Vec<PathBuf>,
    /// Leave out the random graphs
    #[arg(long, requires = "networks")]
    no_random: bool,
    /// How many times to repeat it on each
    #[arg(long, value_name = "COUNT", default_value_t = 10)]
    #[arg(value_parser = clap::value_parser!(u32).range(2..=10_000))]
    seeds: u32,
    /// How many LSPs to ask for; with several counts it is run for each
    #[arg(long, value_name = "COUNTS", value_delimiter = ',', default_values_t = [LSPS])]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100_000))]
    lsps: Vec<u32>,
    /// Write a figure for each network, as pssrm-NAME.svg, or with other --lsps pssrm-NAME-COUNT.svg
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

pub(super) fn run(
    Arguments { networks, no_random, seeds, lsps, plots }: Arguments,
    json: bool,
) -> Result<()> {
    let networks =
        networks.iter().map(|path| Network::load(path)).collect::<Result<Vec<_>, _>>()?;
    networks.iter().for_each(print_notes);
    plots.as_deref().map(make_folder).transpose()?;
    let mut experiments = Vec::new();
    let networks = (!no_random).then_some(None).into_iter().chain(networks.iter().map(Some));
    for (network, &lsps) in networks.flat_map(|network| iter::repeat(network).zip(&lsps)) {
        let bar = progress_bar(0)?;
        let experiment = Experiment::run_with_lsps(network, seeds, lsps, |ended, total| {
            bar.set_length(total as u64);
            bar.set_position(ended as u64);
        })?;
        drop(bar);
        if let Some(folder) = &plots {
            let load = if lsps == LSPS { String::new() } else { format!("-{lsps}") };
            let name = format!("pssrm-{}{load}.svg", experiment.network);
            write_file(&folder.join(name), experiment.svg()?)?;
        }
        if !json {
            print(&mut io::stdout().lock(), &experiment)?;
        }
        experiments.push(experiment);
    }
    if json {
        writeln!(io::stdout(), "{:#}", json!(experiments))?;
    }
    Ok(())
}

fn print(out: &mut impl Write, experiment: &Experiment) -> io::Result<()> {
    let Experiment { network, seeds, lsps, claims, points, .. } = experiment;
    writeln!(
        out,
        "{}, {lsps} LSPs asked for: means over {seeds} seeds, with 95% confidence intervals\n",
        network.escape_debug()
    )?;
    let text = |estimate: Option<_>| estimate.as_ref().map(ToString::to_string);
    let rows = points.iter().map(|point| {
        json!({
            "method": point.method,
            "LSPs up": text(point.established),
            "spare %": text(point.spare_percent),
            "recovery ms": text(point.recovery_ms),
            "recovered %": text(point.recovered_percent),
            "with rerouting %": text(point.recovered_in_the_end_percent),
        })
    });
    render::summary(out, &rows.collect())?;
    for (number, claim) in (1..).zip(claims) {
        writeln!(out)?;
        let title = format!("claim {number}");
        render::detail(out, &json!({title: claim.statement, "verdict": claim.verdict}))?;
        let row = |Comparison { measure, more, less, difference, verdict, .. }: &Comparison| json!({"claimed": format!("{more} > {less}"), *measure: text(*difference), "verdict": verdict});
        render::summary(out, &claim.comparisons.iter().map(row).collect())?;
    }
    writeln!(out)
}
