//! The commands that work on a network's description, and need no privileges.

mod paper;
mod plan;
mod sim;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use switchback_mpls::Bandwidth;
use switchback_topology::document::Document;
use switchback_topology::import::Network;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Fail a network in every way on a virtual clock, and report how each scheme recovers
    Sim(Box<sim::Arguments>),
    /// Choose backup routes that share spare capacity, and write them as configuration
    Plan(Box<plan::Arguments>),
    /// Repeat the PSSRM paper's experiment, and judge its claims
    Paper(paper::Arguments),
}

pub(crate) fn run(command: Command, json: bool) -> Result<()> {
    match command {
        Command::Sim(arguments) => sim::run(*arguments, json),
        Command::Plan(arguments) => plan::run(*arguments, json),
        Command::Paper(arguments) => paper::run(arguments, json),
    }
}

/// A network and its demands.
#[derive(Args)]
struct Input {
    /// Node-link JSON, GraphML, SNDlib's native format, a topology file, or a lab
    network: PathBuf,
    /// Take the demands from a table of from, to and bandwidth (in Mbit/s, or as in 2.5G)
    #[arg(long, value_name = "CSV")]
    demands: Option<PathBuf>,
    /// Draw so many demands of 10 to 100 Mbit/s
    #[arg(long, value_name = "COUNT", conflicts_with = "demands")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    random_demands: Option<u32>,
    /// Give every link this bandwidth (in Mbit/s, or as in 10G)
    #[arg(long, value_name = "RATE", value_parser = Network::parse_bandwidth)]
    link_capacity: Option<Bandwidth>,
    /// Decides every random choice
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Input {
    fn load(&self) -> Result<Network> {
        let mut network = Network::load(&self.network)?;
        if let Some(table) = &self.demands {
            network.read_demands(&Document::read(table)?)?;
        }
        if let Some(count) = self.random_demands {
            network.draw_demands(count as usize, 10..=100, self.seed);
        }
        if let Some(capacity) = self.link_capacity {
            network.set_link_bandwidths(|| capacity);
        }
        print_notes(&network);
        ensure!(
            !network.demands.is_empty(),
            "{} has no demands: give --demands CSV or --random-demands COUNT",
            self.demands.as_ref().unwrap_or(&self.network).display()
        );
        Ok(network)
    }
}

fn print_notes(network: &Network) {
    network.notes.iter().for_each(|note| crate::render::note(note));
}

/// A bar on the terminal, if there is one, that goes when it is dropped.
fn progress_bar(length: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{elapsed:>4} {bar:30} {pos}/{len} {wide_msg}")?;
    Ok(ProgressBar::new(length as u64).with_style(style).with_finish(ProgressFinish::AndClear))
}

fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))
}

fn make_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).with_context(|| format!("cannot make the folder {}", path.display()))
}

/// To one decimal, for a table.
fn rounded(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}
