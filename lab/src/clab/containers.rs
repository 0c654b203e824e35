//! A lab's nodes as Docker's containers, made in containerlab's way and order.
//!
//! A container is named `clab-LAB-NODE` and has `eth0` on a management network. Its
//! links appear after its entrypoint has started, with transmit checksum offload off, and then its
//! `exec` lines run. Each container's network namespace gets the name that the [`Site`] has for
//! that node, so links are laid and failed just as in plain namespaces.
//!
//! Unlike containerlab, this pulls no image, grants only some privileges, and gives its management
//! network no route out.
//!
//! [`Site`]: crate::site::Site

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, IsTerminal};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::deployment::{Deployment, Note, STATE};
use super::manifest::{pairs, strings, words};
use crate::janitor::{self, LABEL_FILE};
use crate::process::{command, run};
use crate::{Process, pause};

/// The settings of a node that are applied, or that make no difference to it.
const APPLIED: [&str; 11] = [
    "binds",
    "cmd",
    "entrypoint",
    "env",
    "env-files",
    "exec",
    "image",
    "kind",
    "labels",
    "sysctls",
    "user",
];

/// What routers use: the daemon's capabilities beyond Docker's own, and a `/proc/sys` that FRR and
/// `exec` lines can write. `--privileged` asks for every capability, so it fails on a host that lacks any.
const PRIVILEGES: [&str; 5] = [
    "--cap-add=NET_ADMIN",
    "--cap-add=SYS_ADMIN",
    "--cap-add=SYS_NICE",
    "--security-opt=apparmor=unconfined",
    "--security-opt=systempaths=unconfined",
];

impl Deployment {
    /// Makes the nodes and their links. Gives the processes that copy the routers' logs.
    pub(super) fn start_containers(&self, note: Note<'_>) -> Result<Vec<Process>> {
        let containers = self.choose_containers(note)?;
        let label = format!("switchback.lab={}", self.name());
        fs::write(self.state.join(LABEL_FILE), &label)?;
        // Containers outlive a reboot, and the record of them does not.
        janitor::remove_containers(&self.state)?;
        let network = self.make_management_network(&label)?;
        for node in &containers {
            pause(Duration::ZERO)?;
            self.start_container(node, &network, &label).with_context(|| node.to_string())?;
        }
        let follow = |node: &str| {
            let mut logs = command("docker");
            Process::spawn(logs.args(["logs", "--follow", &self.container(node)]), &self.log(node))
        };
        let mut logs = self.manifest.routers().map(follow).collect::<Result<Vec<_>>>()?;
        self.wait_for_routers(&mut logs)?;

        containers.iter().try_for_each(|node| self.adopt(node))?;
        self.site.make_namespaces_but(&containers)?;
        self.site.lay(0..self.site.cables.len())?;
        for node in self.manifest.nodes.keys() {
            self.connect(node).with_context(|| node.clone())?;
        }
        for node in containers {
            for words in self.manifest.exec(node).collect::<Result<Vec<_>>>()? {
                let mut exec = command("docker");
                exec.args(["exec", &self.container(node)]).args(&words);
                Self::execute(node, &mut exec, &words, note).with_context(|| node.to_owned())?;
            }
        }
        Ok(logs)
    }

    /// The nodes that can be containers here. The rest become namespaces.
    fn choose_containers(&self, note: Note<'_>) -> Result<Vec<&str>> {
        run(command("docker").args(["version", "--format", "{{.Server.Version}}"]), "")
            .context("cannot use Docker")?;
        run(command("ethtool").arg("--version"), "")?;
        let (mut containers, mut present) = (Vec::new(), BTreeSet::new());
        let mut has_image = |image: &str| {
            let inspect = ["image", "inspect", "--format", "{{.Id}}", "--", image];
            present.contains(image)
                || run(command("docker").args(inspect), "").is_ok()
                    && present.insert(image.to_owned())
        };
        for (node, settings) in &self.manifest.nodes {
            let is_router = self.manifest.routers().any(|router| router == node);
            let kind = self.manifest.kind(node);
            if kind != "linux" {
                ensure!(!is_router, "{node} has a {node}.toml, so its kind must be linux");
                if !self.manifest.is_bridge(node) {
                    note(&format!(
                        "{node} is an empty namespace: its kind, {kind}, needs containerlab"
                    ));
                }
                continue;
            }
            let image =
                settings["image"].as_str().with_context(|| format!("{node} has no image"))?;
            if !has_image(image) {
                let lack = format!("Docker has no image {image}");
                ensure!(
                    !is_router && self.manifest.interfaces(node).next().is_none(),
                    "{node}: {lack}: `docker pull` it, or if it is Switchback's, build it in the \
                     source's folder with `docker build -t {image} .`"
                );
                note(&format!("{node} is left out: {lack}"));
                continue;
            }
            ensure!(
                self.manifest.interfaces(node).all(|name| name != "eth0"),
                "{node}: a link cannot be on eth0, which is for management"
            );
            let keys = settings.as_object().into_iter().flatten().map(|(key, _)| key.as_str());
            let ignored: Vec<_> = keys.filter(|key| !APPLIED.contains(key)).collect();
            if !ignored.is_empty() {
                note(&format!("{node}: only containerlab applies `{}`", ignored.join("`, `")));
            }
            containers.push(node.as_str());
        }
        Ok(containers)
    }

    fn start_container(&self, node: &str, network: &str, label: &str) -> Result<()> {
        let settings = &self.manifest.nodes[node];
        let mut docker = self.docker();
        docker.args(["run", "--detach", "--interactive", "--pull=never"]).args(PRIVILEGES);
        docker.args(["--name", &self.container(node), "--hostname", node, "--label", label]);
        // Docker would otherwise pass a container's queries on to this host's name servers.
        docker.args(["--network", network, "--dns", "127.0.0.1"]);
        docker.arg(format!("--env=CLAB_INTFS={}", self.manifest.interfaces(node).count()));
        docker.arg(format!("--volume={}:{STATE}", self.run_folder(node).display()));
        for bind in self.manifest.binds(node)? {
            // Docker would make a folder of that name.
            ensure!(bind.source.exists(), "there is no {} to bind", bind.source.display());
            docker.arg(format!("--volume={bind}"));
        }
        for file in strings(&settings["env-files"]) {
            docker.arg("--env-file").arg(self.manifest.folder.join(file));
        }
        for (key, option) in [("env", "--env"), ("sysctls", "--sysctl")] {
            let pairs = pairs(&settings[key]);
            docker.args(pairs.iter().map(|(key, value)| format!("{option}={key}={value}")));
        }
        docker.args(settings["user"].as_str().map(|user| format!("--user={user}")));
        let split = |key| words(settings[key].as_str().unwrap_or_default());
        let mut entrypoint = split("entrypoint")?.into_iter();
        docker.args(entrypoint.next().map(|program| format!("--entrypoint={program}")));
        docker.arg("--").args(settings["image"].as_str()).args(entrypoint).args(split("cmd")?);
        run(&mut docker, "").map(drop)
    }

    /// Gives a container's network namespace the node's name.
    fn adopt(&self, node: &str) -> Result<()> {
        let (container, namespace) = (self.container(node), self.site.node(node)?);
        let inspect = ["container", "inspect", "--format", "{{.State.Pid}}", &container];
        let pid = run(command("docker").args(inspect), "")?;
        if run(command("ip").args(["netns", "attach", namespace.name(), pid.trim()]), "").is_err() {
            let log = run(command("sh").args(["-c", r#"docker logs "$0" 2>&1"#, &container]), "")?;
            bail!("{node} did not start: {}", log.trim());
        }
        // Some versions of Docker give an internal network a gateway, and leave the rest to a firewall.
        namespace.batch("ip", "route flush exact 0.0.0.0/0")
    }

    fn connect(&self, node: &str) -> Result<()> {
        let namespace = self.site.node(node)?;
        for interface in self.manifest.interfaces(node) {
            run(namespace.command("ethtool").args(["--offload", interface, "tx", "off"]), "")?;
        }
        self.raise_interfaces(node)
    }

    /// For a command that makes something. It holds a lock that the janitor waits for, so nothing is
    /// made after the janitor has looked.
    pub(super) fn docker(&self) -> Command {
        let mut command = command("flock");
        command.arg("--shared").arg(&self.state).arg("docker");
        command
    }

    pub(super) fn container_command(&self, node: &str, program: &OsStr) -> Result<Command> {
        self.site.node(node)?;
        if self.manifest.kind(node) != "linux" {
            return self.namespace_command(node, program);
        }
        let mut command = Command::new("docker");
        command.args(["exec", "--interactive"]);
        command.args((io::stdin().is_terminal() && io::stdout().is_terminal()).then_some("--tty"));
        command.arg(self.container(node)).arg(program);
        Ok(command)
    }

    fn container(&self, node: &str) -> String {
        format!("clab-{}-{node}", self.name())
    }
}
