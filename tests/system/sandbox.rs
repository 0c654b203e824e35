//! A machine of a test's own, on which commands can be run just as the manual gives them.
//!
//! It has only a loopback interface, its own `/run` and its own processes, so labs and ports may
//! have their usual names and numbers. Whatever runs in it ends with the test.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use switchback_lab::{Process, wait_until};
use tempfile::TempDir;

use crate::common::{BINARY, all_pass, succeed};

/// Before a node and a command, runs that in the lab of [`Sandbox::write_ring`].
pub(crate) const ON: &str = "switchback lab exec ring/ring.clab.yml";
const FIRST_PROCESS: &str = "mount -t tmpfs none /run; ip link set lo up; echo ready; read -r _";

pub(crate) struct Sandbox {
    keeper: Child,
    folder: TempDir,
}

impl Sandbox {
    pub(crate) fn new() -> Result<Self> {
        let mut keeper = Command::new("unshare")
            .args(["--net", "--pid", "--fork", "--mount-proc", "bash", "-ec", FIRST_PROCESS])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let first_line = BufReader::new(keeper.stdout.take().context("no pipe")?).lines().next();
        ensure!(first_line.is_some(), "cannot make the namespaces");
        Ok(Self { keeper, folder: TempDir::new()? })
    }

    /// A file in the folder where commands start.
    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.folder.path().join(file)
    }

    /// A line of shell, in which `switchback` is the program under test.
    pub(crate) fn command(&self, line: &str) -> Command {
        let namespaces = format!("/proc/{}/ns", self.keeper.id());
        let programs = Path::new(BINARY).with_file_name("");
        let path = format!("{}:{}", programs.display(), env::var("PATH").unwrap_or_default());
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={namespaces}/net")).arg(format!("--mount={namespaces}/mnt"));
        command.arg(format!("--pid={namespaces}/pid_for_children"));
        command.args(["env", "--chdir"]).arg(self.folder.path()).args(["bash", "-ec", line]);
        command.env("PATH", path).env("no_proxy", "*");
        command
    }

    /// Runs a line to its end, and gives its output.
    pub(crate) fn run(&self, line: &str) -> Result<String> {
        Ok(succeed(&mut self.command(line))?.0)
    }

    pub(crate) fn json(&self, line: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.run(line)?)?)
    }

    /// Waits until a line prints rows of JSON, and all of them pass.
    pub(crate) fn wait_for_all(&self, line: &str, test: impl Fn(&Value) -> bool) -> Result<()> {
        wait_until(&format!("`{line}` is as expected"), || {
            let answer = self.json(line)?;
            ensure!(all_pass(&answer, &test), "{answer}");
            Ok(true)
        })
    }

    pub(crate) fn spawn(&self, line: &str, log: &str) -> Result<Process> {
        Process::spawn(&mut self.command(line), &self.path(log))
    }

    /// Writes the ring example into `ring/`, with timers that a loaded machine can keep to.
    pub(crate) fn write_ring(&self, edit: impl Fn(String) -> String) -> Result<()> {
        self.run("switchback lab init example:ring ring --bfd-interval 200ms")?;
        for router in ["r1", "r2", "r3", "r4"] {
            let file = self.path(&format!("ring/{router}.toml"));
            fs::write(&file, edit(fs::read_to_string(&file)?))?;
        }
        Ok(())
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // Waiting closes the pipe, which ends the first process, and with it all the others.
        _ = self.keeper.wait();
    }
}
