//! One network namespace, and ways to act inside it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::process::Command;
use std::{panic, thread};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};

use crate::process::{command, run};

/// A node's network namespace.
#[derive(Clone, Debug)]
pub struct Namespace(pub(crate) String);

impl Namespace {
    /// Its name, as `ip netns` lists it.
    pub fn name(&self) -> &str {
        &self.0
    }

    /// A command that will run inside.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = command("ip");
        command.args(["netns", "exec", &self.0]).arg(program);
        command
    }

    /// Runs a line of shell inside and gives its output. A non-zero exit is an error.
    pub fn shell(&self, line: &str) -> Result<String> {
        run(self.command("sh").args(["-ec", line]), "")
    }

    /// Runs a closure on a thread inside. Sockets that it opens stay there, whoever uses them.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let file = File::open(format!("/run/netns/{}", self.0))
            .with_context(|| format!("cannot open the namespace {}", self.0))?;
        let inside = || setns(file, CloneFlags::CLONE_NEWNET).map(|()| work());
        let joined = thread::scope(|scope| scope.spawn(inside).join());
        Ok(joined.unwrap_or_else(|payload| panic::resume_unwind(payload))?)
    }

    /// Gives `ip` or `tc` one command a line.
    pub(crate) fn batch(&self, tool: &str, lines: &str) -> Result<()> {
        run(command(tool).args(["-n", &self.0, "-batch", "-"]), lines).map(drop)
    }

    /// Writes settings such as `net.ipv4.ip_forward`, passing over those that this kernel lacks.
    pub(crate) fn sysctl<'a>(
        &self,
        settings: impl IntoIterator<Item = (&'a str, &'a str)>,
    ) -> Result<()> {
        let settings: Vec<_> = settings.into_iter().collect();
        self.enter(|| {
            settings.iter().try_for_each(|(key, value)| {
                let path = format!("/proc/sys/{}", key.replace('.', "/"));
                if fs::exists(&path)? {
                    fs::write(&path, value).with_context(|| format!("cannot write {path}"))?;
                }
                Ok(())
            })
        })?
    }
}
