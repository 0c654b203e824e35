//! A network, built.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, ensure};

use crate::config::TOPOLOGY_FILE;
use crate::janitor::Janitor;
use crate::process::{command, run};
use crate::{Namespace, Network, Process};

/// The capabilities that building a lab takes, with their bits in `/proc/self/status`.
const CAPABILITIES: [(&str, u32); 3] =
    [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13), ("CAP_SYS_ADMIN", 21)];

const NODE_SETTINGS: [(&str, &str); 3] = [
    // A tunnel's packets come out where no route back to their source points.
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv6/conf/default/accept_dad", "0"),
];

/// A network in namespaces of its own. Nothing runs on its routers until it is started.
#[derive(Debug)]
pub struct Lab {
    pub(crate) network: Network,
    pub(crate) nodes: BTreeMap<String, Namespace>,
    pub(crate) wires: Namespace,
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
        let names = || network.routers().chain(network.hosts());
        for name in names() {
            let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
            ensure!(
                name.starts_with(char::is_alphanumeric) && name.chars().all(plain),
                "{name:?} cannot name a node: use letters, digits, '-', '_' and '.'"
            );
        }
        let folder = tempfile::Builder::new().prefix("switchback-").tempdir()?.keep();
        let prefix = folder.file_name().context("the lab's folder has no name")?.display();
        let nodes: BTreeMap<_, _> =
            names().map(|name| (name.to_owned(), Namespace(format!("{prefix}-{name}")))).collect();
        let wires = Namespace(prefix.to_string());
        let janitor = Janitor::hire(&folder, nodes.values().chain([&wires]).map(Namespace::name))?;
        let daemons = BTreeMap::new();
        let lab = Self { network, nodes, wires, daemons, binary: None, folder, _janitor: janitor };

        // FRR runs as its own user, and must get through to its files.
        fs::set_permissions(&lab.folder, Permissions::from_mode(0o755))?;
        lab.write_files()?;
        lab.make_nodes()?;
        let links = &lab.network.links;
        lab.lay_wires(&(0..links.len()).filter(|&link| links[link].plugged).collect::<Vec<_>>())?;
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
        let all = self.nodes.values().chain([&self.wires]);
        let script: String = all.map(|node| format!("netns add {}\n", node.name())).collect();
        run(command("ip").args(["-batch", "-"]), &script)
            .context("cannot make network namespaces (the kernel needs CONFIG_NET_NS)")?;
        self.wires.sysctl(&[("ipv6/conf/default/disable_ipv6", "1")])?;
        for (name, node) in &self.nodes {
            node.sysctl(&NODE_SETTINGS)?;
            let mut script = String::from("link set lo up\n");
            if let Ok(router) = self.network.find_router(name) {
                node.sysctl(&[("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1")])?;
                script += &format!("address add {}/32 dev lo\n", router.id);
            }
            node.batch("ip", &script)?;
        }
        Ok(())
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
        self.nodes.get(name).with_context(|| format!("there is no node {name:?}"))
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

fn check_privileges() -> Result<()> {
    let status = fs::read_to_string("/proc/self/status")?;
    let field = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held =
        u64::from_str_radix(field.context("the kernel reports no capabilities")?.trim(), 16)?;
    let missing = CAPABILITIES.iter().filter(|(_, bit)| held & (1 << bit) == 0);
    let missing: Vec<_> = missing.map(|(name, _)| *name).collect();
    ensure!(
        missing.is_empty(),
        "a lab needs privileges that this process lacks ({}): run it as root, or in a privileged container",
        missing.join(", ")
    );
    Ok(())
}
