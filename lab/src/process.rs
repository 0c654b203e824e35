//! Running other programs.

mod usage;

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, thread};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;

use crate::wait_until;

/// A command in a process group of its own, so that Ctrl-C reaches the lab's owner alone and the
/// lab is taken down in order.
pub(crate) fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", search_path()).process_group(0);
    command
}

/// Debian keeps `tc` and its like out of an ordinary user's path.
pub(crate) fn search_path() -> String {
    env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into()) + ":/usr/sbin:/sbin"
}

pub(crate) fn spawn(command: &mut Command) -> Result<Child> {
    let program = command.get_program().display().to_string();
    command.spawn().map_err(|error| match error.kind() {
        ErrorKind::NotFound => {
            let package = match &*program {
                "ip" | "tc" => "iproute2",
                "docker" => "docker.io",
                "vtysh" => "frr",
                other => other,
            };
            anyhow!("`{program}` is not installed: on Debian, `apt install {package}`")
        }
        _ => anyhow!(error).context(format!("cannot run `{program}`")),
    })
}

/// Runs a command to its end and gives its output, or an error with what it complained of.
pub(crate) fn run(command: &mut Command, input: &str) -> Result<String> {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = spawn(command)?;
    let mut stdin = child.stdin.take().context("no pipe")?;
    let output = thread::scope(|scope| {
        // A command that stops reading has failed, and its status tells more than the broken pipe.
        scope.spawn(move || stdin.write_all(input.as_bytes()).ok());
        child.wait_with_output()
    })?;
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|s| String::from_utf8_lossy(s));
    let words = [command.get_program()].into_iter().chain(command.get_args());
    let words: Vec<_> = words.map(|word| word.to_string_lossy()).collect();
    let complaint = if stderr.is_empty() { stdout.trim() } else { stderr.trim() };
    ensure!(output.status.success(), "`{}` failed: {complaint}", words.join(" "));
    Ok(stdout.into_owned())
}

/// A program running in the background. Dropping it kills it and its children.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts a command made by [`Namespace::command`](crate::Namespace::command), appending its
    /// output to the file `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let file = File::options().create(true).append(true).open(log)?;
        command.process_group(0).stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file);
        Ok(Self { child: spawn(command)?, log: log.to_owned() })
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Sends it a signal, by a name such as `"SIGSTOP"`.
    pub fn signal(&self, name: &str) -> Result<()> {
        Ok(kill(self.pid(), name.parse::<Signal>()?)?)
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_until("the process ends", || Ok(self.child.try_wait()?.is_some()))?;
        Ok(self.child.wait()?)
    }

    /// Waits until `ready` says so; fails at once, with its log, if the program ends first.
    pub(crate) fn wait_ready(&mut self, what: &str, ready: impl Fn(&Self) -> bool) -> Result<()> {
        wait_until(&format!("{what} is ready"), || {
            Ok(ready(self) || self.child.try_wait()?.is_some())
        })?;
        ensure!(self.child.try_wait()?.is_none(), "{what} did not start: {}", self.log().trim());
        Ok(())
    }

    /// Lets it run on.
    pub(crate) fn detach(self) {
        std::mem::forget(self);
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once the child has been reaped, its number may be someone else's.
        if matches!(self.child.try_wait(), Ok(None)) {
            killpg(self.pid(), Signal::SIGKILL).ok();
            self.child.wait().ok();
        }
    }
}
