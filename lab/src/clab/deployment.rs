//! A lab's folder, run in namespaces.
//!
//! No image is used: a node runs this host's programs, and sees its files, but for a `/run/switchback` of its
//! own. A node is a router if the folder has its `NAME.toml`. Of the rest of a node's settings only
//! those that stay inside a network namespace apply: `net.*` sysctls, and `exec` lines that run `ip`.

use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde_json::Value;
use switchback_topology::document::Document;

use super::manifest::{Manifest, text_of};
use crate::janitor::Janitor;
use crate::process::{self, run};
use crate::site::{Site, check_name, check_privileges};
use crate::{Cut, Process};

const STATE: &str = "/run/switchback";
/// The manifest as it was deployed, so that editing the original leaves nothing behind.
const DEPLOYED: &str = "deployed.clab.yml";
const SOCKET: &str = "control.sock";

/// A lab that is up.
#[derive(Debug)]
pub struct Deployment {
    manifest: Manifest,
    site: Site,
    state: PathBuf,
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
    /// Builds the lab and starts `binary daemon` on its routers. If that fails, nothing is left.
    /// `note` is told of what the file asks for and namespaces cannot give.
    pub fn up(file: &Path, binary: &Path, note: impl Fn(&str)) -> Result<Self> {
        let lab = Self::new(Manifest::load(file)?)?;
        let folder = std::path::absolute(file)?.with_file_name("");
        let configs =
            lab.manifest.nodes.keys().map(|node| (node, folder.join(format!("{node}.toml"))));
        let routers: Vec<_> = configs.filter(|(_, config)| config.exists()).collect();
        ensure!(
            !routers.is_empty(),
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
        lab.site.make_namespaces()?;
        lab.site.lay(0..lab.site.cables.len())?;
        for (node, settings) in &lab.manifest.nodes {
            lab.set_up(node, settings, &note).with_context(|| node.clone())?;
        }

        let mut daemons = Vec::new();
        for (node, config) in &routers {
            let mut command = lab.command(node, binary)?;
            command.args(["daemon", "--config"]).arg(config);
            daemons.push(Process::spawn(&mut command, &lab.log(node))?);
        }
        for ((node, _), daemon) in routers.iter().zip(&mut daemons) {
            daemon.wait_ready(node, |_| lab.is_running(node))?;
        }
        janitor.dismiss()?;
        daemons.into_iter().for_each(Process::detach);
        drop(routers);
        Ok(lab)
    }

    /// The lab of this file's name, if it is up.
    pub fn find(file: &Path) -> Result<Option<Self>> {
        let deployed = Self::new(Manifest::load(file)?)?.state.join(DEPLOYED);
        deployed.exists().then(|| Self::new(Manifest::load(&deployed)?)).transpose()
    }

    fn new(manifest: Manifest) -> Result<Self> {
        check_privileges()?;
        let name = check_name(&manifest.name)?;
        let nodes = manifest.nodes.keys().map(String::as_str);
        let site = Site::new(&format!("switchback.{name}"), nodes, manifest.cables.clone())?;
        Ok(Self { state: Path::new(STATE).join(format!("{name}.lab")), site, manifest })
    }

    fn set_up(&self, node: &str, settings: &Value, note: impl Fn(&str)) -> Result<()> {
        let namespace = self.site.node(node)?;
        fs::create_dir_all(self.run_folder(node))?;
        let sysctls = settings["sysctls"].as_object().into_iter().flatten();
        let sysctls: Vec<_> =
            sysctls.filter_map(|(key, value)| Some((key, text_of(value)?))).collect();
        let own = sysctls.iter().filter(|(key, _)| key.starts_with("net."));
        namespace.sysctl(own.map(|(key, value)| (key.as_str(), value.as_str())))?;

        let plugs =
            self.site.cables.iter().flat_map(|cable| &cable.ends).filter(|end| end.node == node);
        let interfaces = plugs.map(|plug| plug.interface.as_str()).chain(["lo"]);
        namespace.batch(
            "ip",
            &interfaces.map(|name| format!("link set dev {name} up\n")).collect::<String>(),
        )?;
        for line in settings["exec"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            match line.strip_prefix("ip ") {
                Some(arguments) => {
                    _ = run(namespace.command("ip").args(arguments.split_whitespace()), "")?
                }
                None => {
                    note(&format!("{node}: {line:?} is not run, since it could change this host"))
                }
            }
        }
        if settings["cmd"]
            .as_str()
            .is_none_or(|it| !it.starts_with("switchback ") && !it.starts_with("sleep "))
        {
            note(&format!("{node} is an empty namespace: its image runs only in a container"));
        }
        Ok(())
    }

    /// Ends everything that runs in the lab, and removes it.
    pub fn down(self) -> Result<()> {
        Janitor::hire(&self.state, self.site.namespaces()).map(drop)
    }

    /// A command that runs on a node, where `switchback show` finds that node's daemon.
    pub fn command(&self, node: &str, program: impl AsRef<OsStr>) -> Result<Command> {
        let mut command = Command::new("ip");
        command.env("PATH", process::search_path()).env_remove("SWITCHBACK_SOCKET");
        command.args(["netns", "exec", self.site.node(node)?.name(), "sh", "-ec"]);
        command
            .arg(r#"mount -n --bind "$0" /run/switchback; exec "$@""#)
            .arg(self.run_folder(node))
            .arg(program);
        Ok(command)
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
        UnixStream::connect(self.run_folder(node).join(SOCKET)).is_ok()
    }

    /// By number, because a socket's path may be no longer than 107 bytes.
    fn run_folder(&self, node: &str) -> PathBuf {
        let number = self.manifest.nodes.keys().position(|name| name == node).unwrap_or_default();
        self.state.join(number.to_string())
    }

    fn log(&self, node: &str) -> PathBuf {
        self.state.join(format!("{node}.log"))
    }
}
