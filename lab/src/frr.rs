//! Debian's FRR on a lab's routers.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::process::{command, run};
use crate::{Lab, Namespace, Process};

pub(crate) const PROGRAMS: &str = "/usr/lib/frr";

/// `ip netns exec` gives each command its own mounts, so FRR's fixed paths can be made to lead into
/// the router's folder, and the host's FRR is never touched.
const CONFINE: &str = r#"
    mount -n --bind "$0/tmp" /var/tmp
    mount -n --bind "$0/etc" /etc/frr
    mount -n --bind "$0/run" /run
    exec "$@"
"#;

/// FRR's daemons on one router. Dropping this kills them.
#[derive(Debug)]
pub struct Frr {
    folder: PathBuf,
    daemons: Vec<(String, Process)>,
}

impl Lab {
    /// Starts zebra and `daemons` on a router, and loads `config`. A daemon may have options, as in
    /// `"ospfd -a"`.
    pub fn start_frr(&self, router: &str, daemons: &[&str], config: &str) -> Result<Frr> {
        let folder = self.folder().join(format!("{router}.frr"));
        if fs::exists(&folder)? {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir_all(folder.join("etc"))?;
        fs::write(folder.join("etc/frr.conf"), format!("{config}\n"))?;
        let frr = Frr::start(self.node(router)?, folder, daemons)?;
        frr.boot()?;
        Ok(frr)
    }
}

impl Frr {
    pub(crate) fn expect_installed(programs: &Path) -> Result<()> {
        ensure!(fs::exists(programs)?, "FRR is not installed: on Debian, `apt install frr`");
        Ok(())
    }

    /// Starts zebra and `daemons` with `folder`'s `etc` as their `/etc/frr`.
    pub(crate) fn start(node: &Namespace, folder: PathBuf, daemons: &[&str]) -> Result<Self> {
        Self::expect_installed(PROGRAMS.as_ref())?;
        for part in ["run/frr", "tmp"] {
            fs::create_dir_all(folder.join(part))?;
        }
        if fs::exists(folder.join("etc/frr.conf"))? {
            fs::write(folder.join("etc/vtysh.conf"), "service integrated-vtysh-config\n")?;
        }
        run(command("chown").args(["-R", "frr:frr"]).arg(&folder), "")?;

        let mut frr = Self { folder, daemons: Vec::new() };
        // zebra's netlink buffer must hold a burst of 100,000 routes.
        for line in ["zebra -s 90000000"].iter().chain(daemons) {
            let mut words = line.split_whitespace();
            let name = words.next().context("a daemon has no name")?;
            let instance = words.clone().skip_while(|word| *word != "-n").nth(1);
            let stem =
                instance.map_or_else(|| name.to_owned(), |number| format!("{name}-{number}"));
            let mut command = node.command("sh");
            command.args(["-ec", CONFINE]).arg(&frr.folder).arg(format!("{PROGRAMS}/{name}"));
            command.args(["--vty_port", "0", "--limit-fds", "1024", "--log", "stdout"]).args(words);
            let mut daemon = Process::spawn(&mut command, &frr.folder.join(format!("{stem}.log")))?;
            let socket = frr.folder.join(format!("run/frr/{stem}.vty"));
            daemon.wait_ready(name, |_| socket.exists())?;
            frr.daemons.push((stem, daemon));
        }
        Ok(frr)
    }

    /// Loads `frr.conf`. Without one, each daemon has read a file of its own.
    pub(crate) fn boot(&self) -> Result<()> {
        if fs::exists(self.folder.join("etc/frr.conf"))? {
            run(self.shell().arg("--boot"), "")?;
        }
        Ok(())
    }

    pub(crate) fn into_daemons(self) -> Vec<Process> {
        self.daemons.into_iter().map(|(_, daemon)| daemon).collect()
    }

    /// Runs vtysh commands, one a line, and gives their output.
    pub fn vtysh(&self, commands: &str) -> Result<String> {
        run(self.shell().args(commands.lines().flat_map(|line| ["-c", line])), "")
    }

    /// What `show SUBJECT json` says.
    pub fn show(&self, subject: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.vtysh(&format!("show {subject} json"))?)?)
    }

    /// One of the daemons, such as `"ldpd"`.
    pub fn daemon(&self, name: &str) -> Result<&Process> {
        let found = self.daemons.iter().find(|(running, _)| running == name);
        found.map(|(_, daemon)| daemon).with_context(|| format!("{name} is not running"))
    }

    fn shell(&self) -> Command {
        let mut vtysh = command("vtysh");
        vtysh.arg("--vty_socket").arg(self.folder.join("run/frr"));
        vtysh.arg("--config_dir").arg(self.folder.join("etc")).args(["-H", "/dev/null"]);
        vtysh
    }
}
