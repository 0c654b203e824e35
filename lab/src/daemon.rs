//! Switchback on a lab's routers.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::process::run;
use crate::{Lab, Process, wait_until};

impl Lab {
    /// Starts `binary daemon` on every router.
    pub fn start_all(&mut self, binary: impl AsRef<Path>) -> Result<()> {
        let routers: Vec<_> = self.network.routers().map(str::to_owned).collect();
        self.start(binary, &routers.iter().map(String::as_str).collect::<Vec<_>>())
    }

    /// Starts `binary daemon` on these routers, and waits until each takes commands.
    pub fn start(&mut self, binary: impl AsRef<Path>, routers: &[&str]) -> Result<()> {
        self.binary = Some(binary.as_ref().to_owned());
        for &router in routers {
            ensure!(!self.daemons.contains_key(router), "{router} is already running");
            let mut command = self.node(router)?.command(binary.as_ref());
            command.args(["daemon", "--config"]).arg(self.config_path(router));
            let daemon =
                Process::spawn(&mut command, &self.folder().join(format!("{router}.log")))?;
            self.daemons.insert(router.to_owned(), daemon);
        }
        for &router in routers {
            let socket = self.socket_path(router);
            let daemon = self.daemons.get_mut(router).context("a daemon went missing")?;
            daemon.wait_ready(router, |_| UnixStream::connect(&socket).is_ok())?;
        }
        Ok(())
    }

    /// A router's running daemon.
    pub fn daemon(&self, router: &str) -> Result<&Process> {
        self.daemons.get(router).with_context(|| format!("{router} is not running"))
    }

    /// Asks a router's daemon to shut down, and waits for it.
    pub fn stop(&mut self, router: &str) -> Result<ExitStatus> {
        self.end(router, "SIGTERM")
    }

    /// Kills a router's daemon, leaving whatever it had installed.
    pub fn kill(&mut self, router: &str) -> Result<()> {
        self.end(router, "SIGKILL").map(drop)
    }

    fn end(&mut self, router: &str, signal: &str) -> Result<ExitStatus> {
        self.daemon(router)?.signal(signal)?;
        self.daemons.remove(router).context("a daemon went missing")?.wait()
    }

    /// A router's control socket.
    pub fn socket_path(&self, router: &str) -> PathBuf {
        self.folder().join(format!("{router}.sock"))
    }

    /// Runs `switchback ARGUMENTS` against a router and gives its output.
    pub fn cli(&self, router: &str, arguments: &str) -> Result<String> {
        run(&mut self.command(router, arguments)?, "")
    }

    /// The same command, not yet run: for one whose output matters though it fails.
    pub fn command(&self, router: &str, arguments: &str) -> Result<Command> {
        let binary = self.binary.as_ref().context("no daemon has been started")?;
        let mut command = self.node(router)?.command(binary);
        command.arg("--socket").arg(self.socket_path(router)).args(arguments.split_whitespace());
        Ok(command)
    }

    /// What `switchback show SUBJECT --json` says on a router.
    pub fn show(&self, router: &str, subject: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.cli(router, &format!("show {subject} --json"))?)?)
    }

    /// Polls [`show`](Self::show) until `ready` accepts the answer, and gives that.
    pub fn wait_for(
        &self,
        router: &str,
        subject: &str,
        ready: impl Fn(&Value) -> bool,
    ) -> Result<Value> {
        let mut last = Value::Null;
        wait_until(&format!("`show {subject}` on {router} is as expected"), || {
            last = self.show(router, subject)?;
            ensure!(ready(&last), "it says {last}");
            Ok(true)
        })?;
        Ok(last)
    }

    /// Polls [`show`](Self::show) until `ready` accepts each of its rows, and gives those.
    pub fn wait_for_each(
        &self,
        router: &str,
        subject: &str,
        ready: impl Fn(&Value) -> bool,
    ) -> Result<Vec<Value>> {
        let mut rows = Vec::new();
        wait_until(&format!("each row of `show {subject}` on {router} is as expected"), || {
            rows = serde_json::from_value(self.show(router, subject)?)?;
            let mut odd = rows.iter().filter(|row| !ready(row));
            let Some(first) = odd.next() else { return Ok(true) };
            bail!("{} of {} are not, such as {first}", 1 + odd.count(), rows.len())
        })?;
        Ok(rows)
    }

    /// A router's metrics, in Prometheus's text format.
    pub fn metrics(&self, router: &str) -> Result<String> {
        let mut stream = self.node(router)?.enter(|| TcpStream::connect("127.0.0.1:9755"))??;
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
        ensure!(head.contains(" 200 "), "{router} answered {head}");
        Ok(body.to_owned())
    }
}
