//! A lab's nodes as plain network namespaces.
//!
//! No image is used: a node runs this host's programs, and sees its files, but for a
//! `/run/switchback` and an `/etc/frr` of its own. Of the rest of a node's settings only those that
//! stay inside a network namespace apply: `net.*` sysctls, and `exec` lines that run `ip` on it.

use std::collections::BTreeSet;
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

/// What `ip` can change in a namespace. Its other objects run programs or reach other namespaces.
const IP_OBJECTS: &str = "address addrlabel fou ila ioam l2tp link macsec maddress mptcp neighbor \
                          neighbour nexthop ntable route rule sr token tunnel tuntap xfrm";
/// Those of its options that choose an address family or a way to print, and their values.
const IP_OPTIONS: &str = "-4 -6 -M -f -family inet inet6 mpls -br -d -o -s";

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
        let (namespace, settings) = (self.site.node(node)?, &self.manifest.nodes[node]);
        let sysctls = pairs(&settings["sysctls"]);
        // The kernel takes no `true` or `false`.
        let own = (sysctls.iter())
            .filter(|(key, value)| key.starts_with("net.") && value.parse::<bool>().is_err());
        namespace.sysctl(own.map(|(key, value)| (*key, value.as_str())))?;
        self.raise_interfaces(node)?;
        for line in self.manifest.exec(node) {
            match line {
                Ok(words) if stays_inside(&words) => {
                    Self::execute(node, namespace.command("ip").args(&words[1..]), &words, note)?
                }
                Ok(words) => {
                    let line = words.join(" ");
                    note(&format!("{node}: {line:?} is not run, since it could change this host"));
                }
                Err(error) => note(&format!("{node}: {error}, so that is not run")),
            }
        }

        let runnable = |files: Option<_>| files.map(|it| Frr::expect_installed().map(|()| it));
        match frr::Files::read(&self.manifest, node).and_then(|it| runnable(it).transpose()) {
            Ok(Some(files)) => return self.start_frr(node, &files, note),
            Ok(None) => {}
            Err(error) => note(&format!("{node} runs no FRR: {error:#}")),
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

/// Whether an `exec` line runs `ip`, and acts on nothing but the namespace that it is run in.
fn stays_inside(words: &[String]) -> bool {
    let object = words.iter().skip(1).find(|word| IP_OPTIONS.split(' ').all(|it| it != *word));
    words[0] == "ip"
        && object.is_some_and(|word| IP_OBJECTS.split(' ').any(|it| it.starts_with(word)))
        && !words.iter().any(|word| word.ends_with("netns"))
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

#[cfg(test)]
mod tests {
    use super::super::manifest::words;
    use super::*;

    #[test]
    fn only_lines_that_stay_in_the_namespace_are_run() {
        let is_run = |line: &str| stays_inside(&words(line).unwrap());
        for line in
            ["ip a a 10.0.0.1/24 dev eth1", "ip -f mpls route flush all", "ip -6 r flush all"]
        {
            assert!(is_run(line), "{line}");
        }
        for line in [
            "sysctl -p",
            "ip vrf exec blue sshd",
            "ip net exec other sh",
            "ip -n other link set lo down",
            "ip -batch file",
            "ip link set eth1 netns 1",
            "ip monitor",
        ] {
            assert!(!is_run(line), "{line}");
        }
    }
}
