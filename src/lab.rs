//! `switchback lab`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::builder::PossibleValuesParser;
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{json, to_value};
use switchback_lab::clab::{self, ALL_EXAMPLES, Deployment, Options};
use switchback_lab::protected::SCHEMES;
use switchback_lab::{Cut, catch_interrupts};

use crate::render::{self, note};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write a lab's folder from a .clab.yml, node-link JSON, GraphML or an example
    #[command(after_help = examples())]
    Init {
        /// The topology, or example:NAME
        source: PathBuf,
        /// A new or empty folder
        dir: PathBuf,
        /// How the tunnels between its hosts are protected
        #[arg(long, value_name = "SCHEME", default_value_t = Options::default().protection)]
        #[arg(value_parser = PossibleValuesParser::new(SCHEMES))]
        protection: String,
        /// Nodes to keep as the .clab.yml has them, and not replace
        #[arg(long, value_name = "NODE", value_delimiter = ',')]
        keep: Vec<String>,
        /// Keep a .clab.yml's addresses and FRR, and run Switchback beside FRR
        #[arg(long)]
        keep_frr: bool,
        /// The image that containers are to run
        #[arg(long, default_value_t = Options::default().image)]
        image: String,
        /// The time between BFD packets, if not 10ms; a busy machine needs more, and recovery is
        /// given longer to match
        #[arg(long, value_name = "TIME", value_parser = crate::bfd_interval::<1000>)]
        bfd_interval: Option<Duration>,
    },
    /// Build a lab, and start its routers
    Up {
        #[command(flatten)]
        file: File,
        /// What its nodes are made of
        #[arg(long, default_value = "namespaces")]
        runtime: Runtime,
    },
    /// End everything in a lab, and remove it
    Down(File),
    /// List a lab's nodes and links
    Status(File),
    /// Run a command on a node
    Exec {
        #[command(flatten)]
        file: File,
        /// The node
        node: String,
        /// The program and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Fail a link, or all of a node's
    Fail {
        #[command(flatten)]
        links: Links,
        /// The kind of failure
        #[arg(long, default_value = "carrier")]
        how: How,
    },
    /// Repair a link, or all of a node's
    Repair(Links),
    /// Serve a page on loopback that draws the lab live, until the lab is down
    View {
        #[command(flatten)]
        file: File,
        /// The port; 0 takes any that is free
        #[arg(long, default_value_t = clab::VIEW_PORT)]
        port: u16,
    },
}

#[derive(Args)]
pub(crate) struct File {
    /// The lab's .clab.yml
    file: PathBuf,
}

#[derive(Args)]
pub(crate) struct Links {
    #[command(flatten)]
    file: File,
    /// A node, or NODE:INTERFACE
    node: String,
    /// The node at the link's other end
    neighbor: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Runtime {
    /// Network namespaces, which run this machine's programs
    Namespaces,
    /// Containers, which run the images that the file names
    Docker,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum How {
    /// Both ends lose carrier
    Carrier,
    /// Every frame is lost, and both ends keep carrier
    Silent,
    /// Every frame from the node is lost
    OneWay,
}

fn examples() -> String {
    let lines = ALL_EXAMPLES.iter().map(|(name, what)| format!("\n  example:{name:9} {what}"));
    format!("Examples:{}", lines.collect::<String>())
}

pub(crate) fn run(command: Command, json: bool) -> Result<()> {
    let binary = std::env::current_exe()?;
    match command {
        Command::Init { source, dir, protection, keep, keep_frr, image, bfd_interval } => {
            let mut options = Options::default();
            (options.protection, options.keep, options.image) = (protection, keep, image);
            (options.keep_frr, options.bfd_interval) = (keep_frr, bfd_interval);
            let written = clab::init(&source, &dir, &options)?;
            written.notes.iter().for_each(|it| note(it));
            Ok(render::print(&to_value(written)?, json)?)
        }
        Command::Up { file: File { file }, runtime } => {
            catch_interrupts()?;
            switchback_dataplane::preflight()?;
            let lab = match runtime {
                Runtime::Namespaces => Deployment::up(&file, &binary, note)?,
                Runtime::Docker => Deployment::up_in_docker(&file, note)?,
            };
            status(&lab, json)
        }
        Command::Down(File { file }) => Deployment::find(&file)?.map_or(Ok(()), Deployment::down),
        Command::Status(file) => status(&file.deployed()?, json),
        Command::Exec { file, node, command } => {
            let (lab, program) = (file.deployed()?, Path::new(&command[0]));
            // In a namespace, `switchback` is this very program, whether or not it is installed.
            let is_this = program == "switchback" && lab.runtime() == clab::Runtime::Namespaces;
            let mut exec = lab.command(&node, if is_this { &binary } else { program })?;
            let error = exec.args(&command[1..]).exec();
            Err(error).with_context(|| format!("cannot run `{}`", exec.get_program().display()))
        }
        Command::Fail { links: Links { file, node, neighbor }, how } => {
            let how = match how {
                How::Carrier => Cut::Carrier,
                How::Silent => Cut::Silent,
                How::OneWay => Cut::OneWay,
            };
            file.deployed()?.fail(&node, neighbor.as_deref(), how)
        }
        Command::Repair(Links { file, node, neighbor }) => {
            file.deployed()?.repair(&node, neighbor.as_deref())
        }
        Command::View { file, port } => {
            let (lab, view) = (file.deployed()?, switchback_view::View::bind(port)?);
            render::print(&json!({"url": view.url()?}), json)?;
            view.serve(lab, &file.file)
        }
    }
}

impl File {
    fn deployed(&self) -> Result<Deployment> {
        let remedy =
            || format!("the lab is not up: run `switchback lab up {}`", self.file.display());
        Deployment::find(&self.file)?.with_context(remedy)
    }
}

fn status(lab: &Deployment, json: bool) -> Result<()> {
    let (nodes, links) = (to_value(lab.nodes()?)?, to_value(lab.links()?)?);
    if json {
        return Ok(render::print(&json!({"nodes": nodes, "links": links}), json)?);
    }
    render::print(&nodes, json)?;
    writeln!(io::stdout())?;
    Ok(render::print(&links, json)?)
}
