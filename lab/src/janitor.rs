//! Cleaning up, whatever becomes of the lab's owner.
//!
//! A shell waits on a pipe whose other end only the owner holds. The pipe closes when the lab is
//! dropped, and equally when the owner is interrupted, aborts or is killed. The shell then ends the
//! processes in the lab's namespaces, and removes those and the lab's folder.

use std::io::Write;
use std::path::Path;
use std::process::{Child, Stdio};

use anyhow::Result;

use crate::process::{command, spawn};

const SCRIPT: &str = r#"
    trap '' HUP INT TERM
    folder=$1; shift
    read -r _ && exit
    for namespace; do
        [ -e "/run/netns/$namespace" ] || continue
        ip netns pids "$namespace" | xargs -r kill -KILL
        ip netns delete "$namespace"
    done
    rm -rf "$folder"
"#;

#[derive(Debug)]
pub(crate) struct Janitor(Child);

impl Janitor {
    /// Takes charge of a folder and of namespaces, which need not exist yet.
    pub(crate) fn hire<'a>(
        folder: &Path,
        namespaces: impl Iterator<Item = &'a str>,
    ) -> Result<Self> {
        let mut shell = command("sh");
        shell.args(["-c", SCRIPT, "janitor"]).arg(folder).args(namespaces);
        spawn(shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null())).map(Self)
    }

    /// Lets the lab stand.
    pub(crate) fn dismiss(self) -> Result<()> {
        Ok(self.0.stdin.as_ref().map_or(Ok(()), |mut pipe| pipe.write_all(b"\n"))?)
    }
}

impl Drop for Janitor {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        self.0.wait().ok();
    }
}
