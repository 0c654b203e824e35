//! `switchback tunnel`: changes to the configuration in force, which leave its file alone.
//!
//! They last until the next reload or restart, so that those two always end in the same state.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};
use switchback_router::config::Config;
use switchback_topology::Topology;
use tokio::time::{sleep, timeout};
use toml::{Table, Value};
use tracing::info;

use super::rows::Rows;
use crate::daemon::Daemon;

/// How long an answer waits for the router to work its way to the change.
const PATIENCE: Duration = Duration::from_secs(30);

/// What `tunnel` can do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Subcommand)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TunnelEdit {
    /// Signal a tunnel, and print the table that would keep it if appended to the file
    Add(NewTunnel),
    /// Tear a tunnel down, whether it was added or came from the file
    Remove {
        /// The tunnel
        name: String,
    },
}

/// What `tunnel add` takes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Args)]
#[non_exhaustive]
pub struct NewTunnel {
    /// Its name
    pub name: String,
    /// Its tail, by name or router ID
    #[arg(long, value_name = "ROUTER")]
    pub to: String,
    /// What it reserves, in bits a second, as in 10M
    #[arg(long)]
    pub bandwidth: Option<String>,
    /// The traffic that enters it
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    pub prefixes: Vec<String>,
    /// How it survives a failure: segment, facility, 1+1, 1:1, shared-mesh, packet-1+1 or reroute
    #[arg(long, value_name = "SCHEME")]
    pub protection: Option<String>,
    /// Routers to pass in order
    #[arg(long, value_name = "ROUTER", value_delimiter = ',')]
    pub via: Vec<String>,
    /// Any other key of a tunnel, as a line of TOML: 'oam.probe = "ffd"'
    #[arg(long, value_name = "KEY = VALUE")]
    pub set: Vec<String>,
}

impl NewTunnel {
    /// Its table, as a file would have it.
    pub fn keys(&self, topology: &Topology) -> Result<Table> {
        let Self { name, to, bandwidth, prefixes, protection, via, set } = self.clone();
        let tail = to.parse().ok().or_else(|| Some(topology.find(&to)?.0));
        let tail = tail.with_context(|| {
            format!("no router is named {to:?}: `show topology` lists those that are known")
        })?;
        let list = |items: Vec<String>| (!items.is_empty()).then(|| Value::from(items));
        let given = [
            ("name", Some(name.into())),
            ("to", Some(tail.to_string().into())),
            ("bandwidth", bandwidth.map(Value::from)),
            ("prefixes", list(prefixes)),
            ("protection", protection.map(Value::from)),
            ("via", list(via)),
        ];
        let mut keys: Table =
            given.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect();
        let others: Table = set.join("\n").parse().map_err(|error| anyhow!("--set: {error}"))?;
        for (key, value) in others {
            ensure!(!keys.contains_key(&key), "`{key}` is given twice");
            keys.insert(key, value);
        }
        Ok(keys)
    }
}

/// The names of the tunnels that have been added or removed since the file was read.
#[derive(Default)]
pub(crate) struct Edits(BTreeSet<String>);

/// A row of `reload`'s answer.
#[derive(Serialize)]
pub(crate) struct Undone {
    pub(crate) tunnel: String,
    pub(crate) change: &'static str,
}

impl Edits {
    /// Those that the file has not caught up with.
    pub(crate) fn undone_by(&self, running: &Config, file: &Config) -> Vec<Undone> {
        let undone = |name: &String| {
            let change = match (running.tunnel(name), file.tunnel(name)) {
                (before, after) if before == after => return None,
                (Some(_), None) => "removed: it was added at run time, and is not in the file",
                (None, _) => "restored: it was removed at run time, and is still in the file",
                _ => "changed: it was added at run time, and the file has it otherwise",
            };
            Some(Undone { tunnel: name.clone(), change })
        };
        self.0.iter().filter_map(undone).collect()
    }
}

pub(super) async fn execute(daemon: &Daemon, edit: TunnelEdit, rows: &mut Rows) -> Result<()> {
    let topology = daemon.shared.read(|router| router.topology().clone());
    let old = daemon.config.borrow().clone();
    let (name, new, keys) = match edit {
        TunnelEdit::Add(tunnel) => {
            let added = tunnel
                .keys(&topology)
                .and_then(|keys| Ok((old.with_tunnel(&keys.to_string(), &topology)?, keys)));
            let (new, keys) = added.context("nothing was added")?;
            (tunnel.name, new, Some(keys))
        }
        TunnelEdit::Remove { name } => {
            let remedy = "`show tunnels` lists those that start here";
            ensure!(old.tunnel(&name).is_some(), "there is no tunnel {name:?}: {remedy}");
            let new = old.without_tunnel(&name, &topology);
            (name, new.context("nothing was removed, since this would be left")?, None)
        }
    };
    // Nothing has been awaited since `old` was read, so no other change can be lost.
    daemon.apply(Arc::new(new), topology)?;
    daemon.edits.borrow_mut().0.insert(name.clone());
    info!(tunnel = ?name, "{} at run time", if keys.is_some() { "added" } else { "removed" });

    // So that the `show tunnels` that follows agrees.
    let is_done = || {
        let is_configured = daemon.config.borrow().tunnel(&name).is_some();
        daemon.shared.read(|router| router.tunnel_id(&name).is_some()) == is_configured
    };
    let done = async {
        while !is_done() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    _ = timeout(PATIENCE, done).await;
    rows.send(keys).await
}
