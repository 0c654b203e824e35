//! A network, built.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result};

use crate::config::TOPOLOGY_FILE;
use crate::janitor::Janitor;
use crate::site::{Site, check_privileges};
use crate::{Cut, Namespace, Network, Process};

/// A network in namespaces of its own. Nothing runs on its routers until it is started.
#[derive(Debug)]
pub struct Lab {
    pub(crate) network: Network,
    pub(crate) site: Site,
    pub(crate) daemons: BTreeMap<String, Process>,
    pub(crate) binary: Option<PathBuf>,
    folder: PathBuf,
    /// Last, so that it is dropped last.
    _janitor: Janitor,
}

impl Lab {
    /// Makes the namespaces, links, addresses and configuration files.
    pub fn build(network: Network) -> Result<Self> {
        check_privileges()?;
        let folder = tempfile::Builder::new().prefix("switchback-").tempdir()?;
        let prefix =
            folder.path().file_name().context("the lab's folder has no name")?.to_string_lossy();
        let site = Site::new(&prefix, network.routers().chain(network.hosts()), network.cables())?;
        let janitor = Janitor::hire(folder.path(), site.namespaces())?;
        let (folder, daemons) = (folder.keep(), BTreeMap::new());
        let lab = Self { network, site, daemons, binary: None, folder, _janitor: janitor };

        // FRR runs as its own user, and must get through to its files.
        fs::set_permissions(&lab.folder, Permissions::from_mode(0o755))?;
        lab.write_files()?;
        lab.make_nodes()?;
        let links = &lab.network.links;
        lab.lay(&(0..links.len()).filter(|&link| links[link].plugged).collect::<Vec<_>>())?;
        Ok(lab)
    }

    fn write_files(&self) -> Result<()> {
        fs::write(self.folder.join(TOPOLOGY_FILE), self.network.topology_file())?;
        for router in self.network.routers() {
            fs::write(self.config_path(router), self.network.config_file(router)?)?;
        }
        Ok(())
    }

    fn make_nodes(&self) -> Result<()> {
        self.site.make_namespaces()?;
        for name in self.network.routers().chain(self.network.hosts()) {
            let node = self.node(name)?;
            node.sysctl(self.network.sysctls(name))?;
            let lines: Vec<_> = self.network.node_commands(name).collect();
            node.batch("ip", &lines.join("\n"))?;
        }
        Ok(())
    }

    fn lay(&self, links: &[usize]) -> Result<()> {
        self.site.lay(links.iter().copied())?;
        let mut scripts = BTreeMap::<&str, Vec<String>>::new();
        for link in links.iter().map(|&link| &self.network.links[link]) {
            for port in &link.ends {
                scripts.entry(&port.node).or_default().extend(link.commands(port));
            }
        }
        scripts.iter().try_for_each(|(node, lines)| self.node(node)?.batch("ip", &lines.join("\n")))
    }

    /// Makes the interfaces of a link that was left [unplugged](crate::Link::unplugged).
    pub fn plug(&self, a: &str, b: &str) -> Result<()> {
        self.lay(&[self.network.find_link(a, b)?.0])
    }

    /// Fails the link between two nodes. Where they have several, `NODE:INTERFACE` picks one.
    pub fn cut(&self, a: &str, b: &str, how: Cut) -> Result<()> {
        self.site.cut(&self.site.ways(a, Some(b))?, how)
    }

    /// Fails all of a node's links.
    pub fn cut_node(&self, node: &str, how: Cut) -> Result<()> {
        self.site.cut(&self.site.ways(node, None)?, how)
    }

    /// Undoes any cut of the link between two nodes.
    pub fn repair(&self, a: &str, b: &str) -> Result<()> {
        self.site.repair(&self.site.ways(a, Some(b))?)
    }

    /// The description that it was built from.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Changes the routers' settings and writes their files again, for a reload or a restart.
    pub fn reconfigure(&mut self, change: impl FnOnce(&mut Network) -> Result<()>) -> Result<()> {
        change(&mut self.network)?;
        self.write_files()
    }

    /// A router's or a host's namespace.
    pub fn node(&self, name: &str) -> Result<&Namespace> {
        self.site.node(name)
    }

    /// The folder of its configurations, sockets, logs and captures, which goes with the lab.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// A router's configuration file.
    pub fn config_path(&self, router: &str) -> PathBuf {
        self.folder.join(format!("{router}.toml"))
    }

    /// Pings from one node's address to another's until an answer comes.
    pub fn ping(&self, from: &str, to: &str) -> Result<()> {
        let (source, target) = (self.network.address(from)?, self.network.address(to)?);
        let (node, line) = (self.node(from)?, format!("ping -c 1 -W 1 -I {source} {target}"));
        crate::wait_until(&format!("{to} answers {from}"), || node.shell(&line).map(|_| true))
    }
}

impl Drop for Lab {
    /// A failing test shows the end of each router's log, which is about to be removed.
    fn drop(&mut self) {
        for (router, daemon) in self.daemons.iter().filter(|_| thread::panicking()) {
            let log = daemon.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("--- {router}\n{}", lines[lines.len().saturating_sub(25)..].join("\n"));
        }
    }
}
