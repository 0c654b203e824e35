//! A lab that is up, whatever its nodes are made of.
//!
//! A node is a router if the lab's folder has its `NAME.toml`. What a lab needs to be found again is
//! kept under `/run/switchback`, which is also where each router's control socket can be reached.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf, absolute};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde::Serialize;
use switchback_topology::document::Document;

use super::manifest::Manifest;
use crate::janitor::{Janitor, LABEL_FILE};
use crate::name::check_name;
use crate::process::run;
use crate::site::{Site, check_privileges};
use crate::{Cut, Process, pause};

pub(super) const STATE: &str = "/run/switchback";
/// The manifest as it was deployed, so that editing the original leaves nothing behind.
const DEPLOYED: &str = "deployed.clab.yml";
/// A link to the original, by which the lab is found when that has been spoilt or deleted.
const ORIGINAL: &str = "original";
const SOCKET: &str = "control.sock";

/// Who is told of what a lab's file asks for and does not get.
pub(super) type Note<'a> = &'a dyn Fn(&str);

/// What a lab's nodes are made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Runtime {
    /// Network namespaces, which run this host's programs.
    Namespaces,
    /// Docker's containers, which run the images that the lab names.
    Docker,
}

/// A lab that is up.
#[derive(Debug)]
pub struct Deployment {
    pub(super) manifest: Manifest,
    pub(super) site: Site,
    pub(super) state: PathBuf,
}

/// A row of `lab status`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name.
    pub node: String,
    /// `running` or `stopped`, if it is a router.
    pub daemon: Option<&'static str>,
    /// Its IPv4 addresses.
    pub addresses: Vec<String>,
    /// Its daemon's log.
    pub log: Option<PathBuf>,
}

/// A row of `lab status`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Its ends, each as `NODE:INTERFACE`.
    pub link: [String; 2],
    /// `up`, or how it is cut.
    pub state: String,
}

impl Deployment {
    /// Builds the lab in namespaces and starts `binary daemon` on its routers. If that fails, nothing
    /// is left. `note` is told of what the file asks for and namespaces cannot give.
    pub fn up(file: &Path, binary: &Path, note: impl Fn(&str)) -> Result<Self> {
        Self::build(file, |lab| lab.start_namespaces(binary, &note))
    }

    /// As [`up`](Self::up), but in Docker's containers, whose images must be there already.
    pub fn up_in_docker(file: &Path, note: impl Fn(&str)) -> Result<Self> {
        Self::build(file, |lab| lab.start_containers(&note))
    }

    fn build(file: &Path, start: impl FnOnce(&Self) -> Result<Vec<Process>>) -> Result<Self> {
        let lab = Self::new(Manifest::load(file)?)?;
        ensure!(
            lab.manifest.routers().next().is_some(),
            "no node has a NAME.toml beside {0}: `switchback lab init {0} DIR` makes a lab of it",
            file.display()
        );
        fs::create_dir_all(STATE)?;
        match fs::create_dir(&lab.state) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!(
                    "a lab named {} is already up: `switchback lab down` ends it",
                    lab.manifest.name
                )
            }
            made => made?,
        }
        let janitor = Janitor::hire(&lab.state, lab.site.namespaces())?;
        fs::write(lab.state.join(DEPLOYED), Document::read(file)?.text())?;
        symlink(absolute(file)?, lab.state.join(ORIGINAL))?;
        lab.manifest.nodes.keys().try_for_each(|node| fs::create_dir(lab.run_folder(node)))?;
        let started = start(&lab)?;
        pause(Duration::ZERO)?;
        janitor.dismiss()?;
        started.into_iter().for_each(Process::detach);
        Ok(lab)
    }

    /// The lab of this file's name, or else the one that was built from this path, if it is up.
    pub fn find(file: &Path) -> Result<Option<Self>> {
        let (named, path) = (Manifest::load(file).and_then(Self::new), absolute(file)?);
        let others = fs::read_dir(STATE).into_iter().flatten().flatten().map(|it| it.path());
        let others = others.filter(|it| it.join(ORIGINAL).read_link().is_ok_and(|it| it == path));
        let states = named.iter().map(|lab| lab.state.clone()).chain(others);
        let deployed = states.map(|state| state.join(DEPLOYED)).find(|it| it.exists());
        match deployed {
            Some(deployed) => Self::new(Manifest::load(&deployed)?).map(Some),
            None => named.map(|_| None),
        }
    }

    /// Whether it has not been taken down since it was found.
    pub fn is_up(&self) -> bool {
        self.state.join(DEPLOYED).exists()
    }

    fn new(manifest: Manifest) -> Result<Self> {
        check_privileges()?;
        let name = check_name(&manifest.name)?;
        let nodes = manifest.nodes.keys().map(String::as_str);
        let site = Site::new(&format!("switchback.{name}"), nodes, manifest.cables.clone())?;
        Ok(Self { state: Path::new(STATE).join(format!("{name}.lab")), site, manifest })
    }

    /// Each process stands for a router, in their order, and ends if that does.
    pub(super) fn wait_for_routers(&self, processes: &mut [Process]) -> Result<()> {
        let mut routers = self.manifest.routers().zip(processes);
        routers.try_for_each(|(node, process)| process.wait_ready(node, |_| self.is_running(node)))
    }

    /// Sets a node's interfaces up, and bridges them if that is its kind.
    pub(super) fn raise_interfaces(&self, node: &str) -> Result<()> {
        let (mut script, mut master) = (String::from("link set dev lo up\n"), "");
        if self.manifest.is_bridge(node) {
            script += "link add name switch up type bridge\n";
            master = " master switch";
        }
        let interfaces = self.manifest.interfaces(node);
        script.extend(interfaces.map(|name| format!("link set dev {name} up{master}\n")));
        self.site.node(node)?.batch("ip", &script)
    }

    /// Runs an `exec` line. containerlab goes on whatever comes of it. Here a failure of `ip` ends
    /// the lab, unless it is about containerlab's management interface and default route.
    pub(super) fn execute(
        node: &str,
        command: &mut Command,
        words: &[String],
        note: Note<'_>,
    ) -> Result<()> {
        pause(Duration::ZERO)?;
        let is_excused = |word: &String| ["del", "delete", "eth0"].contains(&word.as_str());
        match run(command, "") {
            Err(error) if words[0] != "ip" || words.iter().any(is_excused) => {
                note(&format!("{node}: {error:#}"));
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }

    /// The lab's name.
    pub fn name(&self) -> &str {
        &self.manifest.name
    }

    /// What its nodes are made of.
    pub fn runtime(&self) -> Runtime {
        if self.state.join(LABEL_FILE).exists() { Runtime::Docker } else { Runtime::Namespaces }
    }

    /// Where this host finds a router's control socket.
    pub fn socket(&self, node: &str) -> PathBuf {
        self.run_folder(node).join(SOCKET)
    }

    /// Ends everything that runs in the lab, and removes it.
    pub fn down(self) -> Result<()> {
        Janitor::hire(&self.state, self.site.namespaces()).map(drop)
    }

    /// A command that runs on a node, where `switchback show` finds that node's daemon.
    pub fn command(&self, node: &str, program: impl AsRef<OsStr>) -> Result<Command> {
        match self.runtime() {
            Runtime::Namespaces => self.namespace_command(node, program.as_ref()),
            Runtime::Docker => self.container_command(node, program.as_ref()),
        }
    }

    /// Fails the links from a node to a neighbour, or all of the node's. Either may be given as
    /// `NODE:INTERFACE`.
    pub fn fail(&self, node: &str, neighbor: Option<&str>, how: Cut) -> Result<()> {
        self.site.cut(&self.site.ways(node, neighbor)?, how)
    }

    /// Undoes [`fail`](Self::fail).
    pub fn repair(&self, node: &str, neighbor: Option<&str>) -> Result<()> {
        self.site.repair(&self.site.ways(node, neighbor)?)
    }

    /// The nodes as they are now.
    pub fn nodes(&self) -> Result<Vec<NodeStatus>> {
        let status = |node: &String| {
            let listing = self.site.node(node)?.shell("ip -4 -brief address show scope global")?;
            let addresses = listing.split_whitespace().filter(|word| word.contains('/'));
            let log = Some(self.log(node)).filter(|log| log.exists());
            let daemon =
                log.as_ref().map(|_| if self.is_running(node) { "running" } else { "stopped" });
            Ok(NodeStatus {
                node: node.clone(),
                daemon,
                addresses: addresses.map(Into::into).collect(),
                log,
            })
        };
        self.manifest.nodes.keys().map(status).collect()
    }

    /// The links as they are now.
    pub fn links(&self) -> Result<Vec<LinkStatus>> {
        let status = |number: usize| {
            let link = self.site.cables[number]
                .ends
                .each_ref()
                .map(|it| format!("{}:{}", it.node, it.interface));
            let state =
                self.site.state(number)?.map_or_else(|| "up".into(), |cut| format!("cut: {cut}"));
            Ok(LinkStatus { link, state })
        };
        (0..self.site.cables.len()).map(status).collect()
    }

    fn is_running(&self, node: &str) -> bool {
        UnixStream::connect(self.socket(node)).is_ok()
    }

    /// By number, because a socket's path may be no longer than 107 bytes.
    pub(super) fn run_folder(&self, node: &str) -> PathBuf {
        let number = self.manifest.nodes.keys().position(|name| name == node);
        self.state.join(number.unwrap_or(self.manifest.nodes.len()).to_string())
    }

    pub(super) fn log(&self, node: &str) -> PathBuf {
        self.state.join(format!("{node}.log"))
    }
}
