//! Cleaning up, whatever becomes of the lab's owner.
//!
//! A shell waits on a pipe whose other end only the owner holds. The pipe closes when the lab is
//! dropped, and equally when the owner is interrupted, aborts or is killed. The shell then ends the
//! processes in the lab's namespaces, and removes those, the lab's containers and its folder.

use std::io::Write;
use std::path::Path;
use std::process::{Child, Stdio};

use anyhow::Result;

use crate::process::{command, run, spawn};

/// In the folder of a lab of containers: the label that they and their network bear.
pub(crate) const LABEL_FILE: &str = "label";

/// A command that is still making a container holds a lock on the folder.
const REMOVE_CONTAINERS: &str = r#"
    if [ -s "$1/label" ]; then
        flock "$1" true
        filter="label=$(cat "$1/label")"
        docker ps --all --quiet --filter "$filter" | xargs -r docker rm --force --volumes
        docker network ls --quiet --filter "$filter" | xargs -r docker network rm
    fi
"#;

const WAIT: &str = "trap '' HUP INT TERM; read -r _ && exit";

const REMOVE_THE_REST: &str = r#"
    folder=$1; shift
    for namespace; do
        [ -e "/run/netns/$namespace" ] || continue
        ip netns pids "$namespace" | xargs -r kill -KILL
        ip netns delete "$namespace"
    done
    rm -rf "$folder"
"#;

/// Removes the containers and the network that bear the label in a lab's folder.
pub(crate) fn remove_containers(folder: &Path) -> Result<()> {
    run(command("sh").args(["-ec", REMOVE_CONTAINERS, "janitor"]).arg(folder), "").map(drop)
}

#[derive(Debug)]
pub(crate) struct Janitor(Child);

impl Janitor {
    /// Takes charge of a folder and of namespaces, which need not exist yet.
    pub(crate) fn hire<'a>(
        folder: &Path,
        namespaces: impl Iterator<Item = &'a str>,
    ) -> Result<Self> {
        let mut shell = command("sh");
        let script = [WAIT, REMOVE_CONTAINERS, REMOVE_THE_REST].concat();
        shell.args(["-c", &script, "janitor"]).arg(folder).args(namespaces);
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
