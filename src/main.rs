//! The `switchback` command: arguments and printing only.

mod decode;
mod demo;
mod lab;
mod manual;
mod planning;
mod remote;
mod render;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use switchback_daemon::control::Request;
use switchback_lab::Interrupted;
use switchback_lab::protected::SCHEMES;
use switchback_router::config::{Config, DEFAULT_CONTROL_SOCKET};

/// An MPLS router for Linux that keeps traffic flowing when a link or a node fails
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// The running daemon's control socket
    #[arg(long, global = true, value_name = "PATH", env = "SWITCHBACK_SOCKET")]
    #[arg(default_value = DEFAULT_CONTROL_SOCKET)]
    socket: PathBuf,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Build a lab, send traffic, fail a link, report the outage and clean up
    Demo {
        /// How the tunnel is protected
        #[arg(long, value_name = "SCHEME", default_value = "segment", value_parser = SCHEMES)]
        protection: String,
        /// The time between BFD packets, which the hold-on time follows; a busy machine needs more
        #[arg(long, value_name = "TIME", default_value = "3.3ms", value_parser = bfd_interval::<100>)]
        bfd_interval: Duration,
    },
    /// Run one router in the foreground
    Daemon {
        /// Its configuration
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
    /// Validate a configuration and its topology file; needs no privileges
    Check {
        /// The configuration
        #[arg(long, short, value_name = "FILE")]
        config: PathBuf,
    },
    /// Print the MPLS control and OAM messages in a packet capture
    Decode(decode::Arguments),
    #[command(flatten)]
    Planning(planning::Command),
    #[command(flatten)]
    Remote(Request),
    /// Make and run labs, described as containerlab describes them
    #[command(subcommand)]
    Lab(lab::Command),
    /// Print a shell's completions for this command
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page
    Man,
}

fn main() -> ExitCode {
    let Err(error) = run(Cli::parse()) else { return ExitCode::SUCCESS };
    let cause = error.downcast_ref::<io::Error>();
    if cause.is_some_and(|cause| cause.kind() == ErrorKind::BrokenPipe) {
        // Whoever was reading has seen enough.
        return ExitCode::SUCCESS;
    }
    eprintln!("switchback: {error:#}");
    // As a shell reports death by SIGINT.
    if error.is::<Interrupted>() { ExitCode::from(130) } else { ExitCode::FAILURE }
}

fn run(Cli { socket, json, command }: Cli) -> Result<()> {
    match command {
        Command::Demo { protection, bfd_interval } => demo::run(&protection, bfd_interval, json),
        Command::Daemon { config } => switchback_daemon::run(&config),
        Command::Check { config } => check(&config, json),
        Command::Decode(arguments) => decode::run(arguments, json),
        Command::Planning(command) => planning::run(command, json),
        Command::Lab(command) => lab::run(command, json),
        Command::Completions { shell } => Ok(manual::completions(shell, Cli::command())?),
        Command::Man => Ok(manual::man_page(Cli::command())?),
        Command::Remote(request) => remote::run(&socket, &request, json),
    }
}

/// From BFD's shortest interval up to so many milliseconds.
fn bfd_interval<const MOST: u16>(text: &str) -> Result<Duration, String> {
    let milliseconds = text.strip_suffix("ms").and_then(|number| number.parse::<f64>().ok());
    let milliseconds = milliseconds.filter(|number| (3.3..=MOST.into()).contains(number));
    let microseconds = milliseconds.map(|number| (number * 1e3).round() as u64);
    microseconds.map(Duration::from_micros).ok_or_else(|| format!("expected 3.3ms to {MOST}ms"))
}

fn check(path: &Path, json: bool) -> Result<()> {
    let (config, topology) = Config::load(path)?;
    let summary = serde_json::json!({
        "valid": true,
        "router_id": config.router_id,
        "interfaces": config.interfaces.len(),
        "tunnels": config.tunnels.len(),
        "topology_nodes": topology.nodes().count(),
        "topology_links": topology.links().count(),
    });
    Ok(render::print(&summary, json)?)
}
