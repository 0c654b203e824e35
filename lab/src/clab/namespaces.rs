//! A lab's nodes as plain network namespaces.
//!
//! No image is used: a node runs this host's programs, and sees its files, but for a
//! `/run/switchback` and an `/etc/frr` of its own. [`Setup`] has what applies of its other settings.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::deployment::{Deployment, Note};
use super::frr;
use super::setup::Setup;
use crate::frr::PROGRAMS;
use crate::{Frr, Process, process};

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
        let is_bare = |node: &&String| {
            let cmd = self.manifest.nodes[*node]["cmd"].as_str().unwrap_or_default();
            let is_ours = self.manifest.config(node).exists() || cmd.starts_with("sleep ");
            !is_ours && !self.manifest.is_bridge(node) && !self.frr_folder(node).exists()
        };
        let bare: Vec<_> = self.manifest.nodes.keys().filter(is_bare).map(String::as_str).collect();
        if !bare.is_empty() {
            note(&format!(
                "images run only in containers, so nothing is started on {}",
                bare.join(", ")
            ));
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
        let namespace = self.site.node(node)?;
        let Setup { sysctls, commands, frr } =
            Setup::new(&self.manifest, node, PROGRAMS.as_ref(), note);
        namespace.sysctl(sysctls.iter().map(|(key, value)| (*key, value.as_str())))?;
        self.raise_interfaces(node)?;
        for words in commands {
            Self::execute(node, namespace.command("ip").args(&words[1..]), &words, note)?;
        }
        frr.map_or(Ok(Vec::new()), |(files, daemons)| self.start_frr(node, &files, &daemons, note))
    }

    fn start_frr(
        &self,
        node: &str,
        files: &frr::Files,
        daemons: &[String],
        note: Note<'_>,
    ) -> Result<Vec<Process>> {
        let folder = self.frr_folder(node);
        fs::create_dir_all(folder.join("etc"))?;
        files.iter().try_for_each(|(name, text)| fs::write(folder.join("etc").join(name), text))?;
        let daemons: Vec<_> = daemons.iter().map(String::as_str).collect();
        let frr = Frr::start(self.site.node(node)?, folder, &daemons)?;
        // As in a container, FRR goes on with the lines that it did accept.
        if let Err(error) = frr.boot() {
            note(&format!("{node}: {}", refusal(&error.to_string())));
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

/// The gist of what vtysh says of a configuration, which is some lines for each that it refuses.
fn refusal(complaint: &str) -> String {
    let number = |rest: &str| rest.split_once(':')?.0.parse::<u32>().ok();
    let numbers: BTreeSet<_> = complaint.split("line ").filter_map(number).collect();
    if numbers.is_empty() {
        return complaint.to_owned();
    }
    format!("this machine's FRR refuses lines {:?} of frr.conf", Vec::from_iter(numbers))
}
