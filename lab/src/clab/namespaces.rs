//! A lab's nodes as plain network namespaces.
//!
//! No image is used: a node runs this host's programs, and sees its files, but for a
//! `/run/switchback` and an `/etc/frr` of its own. Of the rest of a node's settings only those that
//! stay inside a network namespace apply: `net.*` sysctls, and `exec` lines that run `ip`.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::deployment::{Deployment, Note};
use super::frr;
use super::manifest::pairs;
use crate::process;
use crate::{Frr, Process};

/// `ip netns exec` gives each command its own mounts. The last one hides where the others come from.
const ENTER: &str = r#"
    if [ -d "$0.frr" ]; then
        mkdir -p /run/frr
        mount -n --bind "$0.frr/etc" /etc/frr
        mount -n --bind "$0.frr/run/frr" /run/frr
    fi
    mount -n --bind "$0" /run/switchback
    exec "$@"
"#;

impl Deployment {
    /// Makes the nodes and their links, and starts what runs on them.
    pub(super) fn start_namespaces(&self, binary: &Path, note: Note<'_>) -> Result<Vec<Process>> {
        self.site.make_namespaces()?;
        self.site.lay(0..self.site.cables.len())?;
        let mut started = Vec::new();
        for node in self.manifest.nodes.keys() {
            started.extend(self.set_up(node, note).with_context(|| node.clone())?);
        }
        let mut daemons = Vec::new();
        for node in self.manifest.routers() {
            let mut command = self.namespace_command(node, binary.as_os_str())?;
            command.args(["daemon", "--config"]).arg(self.manifest.config(node));
            daemons.push(Process::spawn(&mut command, &self.log(node))?);
        }
        self.wait_for_routers(&mut daemons)?;
        started.extend(daemons);
        Ok(started)
    }

    /// Gives FRR's daemons, if the node has any.
    fn set_up(&self, node: &str, note: Note<'_>) -> Result<Vec<Process>> {
        let (namespace, settings) = (self.site.node(node)?, &self.manifest.nodes[node]);
        let sysctls = pairs(&settings["sysctls"]);
        let own = sysctls.iter().filter(|(key, _)| key.starts_with("net."));
        namespace.sysctl(own.map(|(key, value)| (*key, value.as_str())))?;
        self.raise_interfaces(node)?;
        for words in self.manifest.exec(node)? {
            if words[0] == "ip" {
                Self::execute(node, namespace.command("ip").args(&words[1..]), &words, note)?;
            } else {
                let line = words.join(" ");
                note(&format!("{node}: {line:?} is not run, since it could change this host"));
            }
        }

        match frr::Files::read(&self.manifest, node) {
            Ok(Some(files)) => return self.start_frr(node, &files, note),
            Ok(None) => {}
            Err(error) => note(&format!("{node} runs no FRR: {error:#}")),
        }
        let is_ours = |cmd: &str| cmd.starts_with("switchback ") || cmd.starts_with("sleep ");
        if !self.manifest.is_bridge(node) && !settings["cmd"].as_str().is_some_and(is_ours) {
            note(&format!("{node} is an empty namespace: its image runs only in a container"));
        }
        Ok(Vec::new())
    }

    fn start_frr(&self, node: &str, files: &frr::Files, note: Note<'_>) -> Result<Vec<Process>> {
        let folder = self.frr_folder(node);
        fs::create_dir_all(folder.join("etc"))?;
        files.iter().try_for_each(|(name, text)| fs::write(folder.join("etc").join(name), text))?;
        let daemons = files.daemons();
        let daemons: Vec<_> = daemons.iter().map(String::as_str).collect();
        let frr = Frr::start(self.site.node(node)?, folder, &daemons)?;
        // As in a container, FRR goes on with the lines that it did accept.
        if let Err(error) = frr.boot() {
            note(&format!("{node}: {error:#}"));
        }
        Ok(frr.into_daemons())
    }

    fn frr_folder(&self, node: &str) -> PathBuf {
        self.run_folder(node).with_extension("frr")
    }

    pub(super) fn namespace_command(&self, node: &str, program: &OsStr) -> Result<Command> {
        let mut command = Command::new("ip");
        command.env("PATH", process::search_path()).env_remove("SWITCHBACK_SOCKET");
        command.args(["netns", "exec", self.site.node(node)?.name(), "sh", "-ec", ENTER]);
        command.arg(self.run_folder(node)).arg(program);
        Ok(command)
    }
}
