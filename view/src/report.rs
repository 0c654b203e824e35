//! What one router says of itself: the part of each `show` that the page needs.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use switchback_daemon::control::{self, Name, Request, Subject};

/// How many of a router's tunnels are shown: the first, by name.
pub(crate) const MOST_TUNNELS: usize = 100;

/// Routers in order, as the routers themselves name them.
pub(crate) type Route = Vec<String>;

#[derive(Debug, Default)]
pub(crate) struct Report {
    pub(crate) tunnels: Vec<Tunnel>,
    pub(crate) has_more_tunnels: bool,
    pub(crate) backups: Vec<Backup>,
    pub(crate) groups: Vec<Group>,
    pub(crate) sessions: Vec<Session>,
    pub(crate) capacities: Vec<Capacity>,
    /// An address of each router, by the name that routes give it.
    pub(crate) addresses: BTreeMap<String, String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Tunnel {
    name: String,
    state: String,
    protection: String,
    protected: bool,
    bandwidth: u64,
    reason: Option<String>,
    pub(crate) active: String,
    #[serde(skip_serializing)]
    pub(crate) route: Route,
    #[serde(skip_serializing)]
    pub(crate) backup_route: Route,
    #[serde(skip_serializing)]
    pub(crate) segments: Vec<String>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Backup {
    pub(crate) name: String,
    pub(crate) route: Route,
}

/// `show protection` lists selectors too, which make a group with no route.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Group {
    pub(crate) route: Route,
    pub(crate) backups: Vec<String>,
    pub(crate) active_backup: Option<String>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Session {
    pub(crate) interface: String,
    pub(crate) state: String,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Capacity {
    pub(crate) interface: String,
    pub(crate) reserved: u64,
    pub(crate) shared: u64,
}

#[derive(Deserialize)]
struct Link {
    a: String,
    a_address: String,
    b: String,
    b_address: String,
}

impl Report {
    /// Asks the router at `socket`. Its topology is large and seldom needed: it is read only if a
    /// route has a name that `is_node` does not know.
    pub(crate) fn ask(socket: &Path, is_node: impl Fn(&str) -> bool) -> Result<Self> {
        let mut tunnels = rows(socket, Subject::Tunnels, MOST_TUNNELS + 1)?;
        let has_more_tunnels = tunnels.len() > MOST_TUNNELS;
        tunnels.truncate(MOST_TUNNELS);
        let mut report = Self {
            tunnels,
            has_more_tunnels,
            backups: rows(socket, Subject::Backups, usize::MAX)?,
            groups: rows(socket, Subject::Protection, usize::MAX)?,
            sessions: rows(socket, Subject::Bfd, usize::MAX)?,
            capacities: rows(socket, Subject::Capacity, usize::MAX)?,
            addresses: BTreeMap::new(),
        };
        let routes = report.tunnels.iter().flat_map(|it| [&it.route, &it.backup_route]);
        let routes = routes.chain(report.backups.iter().map(|it| &it.route));
        if !routes.flatten().all(|name| is_node(name)) {
            let links: Vec<Link> = rows(socket, Subject::Topology, usize::MAX)?;
            let ends =
                links.into_iter().flat_map(|it| [(it.a, it.a_address), (it.b, it.b_address)]);
            report.addresses = ends.collect();
        }
        Ok(report)
    }
}

/// The rows of a `show`, hanging up after the first `most`.
fn rows<Row: DeserializeOwned>(
    socket: &Path,
    subject: fn(Name) -> Subject,
    most: usize,
) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    let outcome = control::send(socket, &Request::Show(subject(Name::default())), |row| {
        rows.push(serde_json::from_value(row)?);
        ensure!(rows.len() < most, "that is enough");
        Ok(())
    });
    if rows.len() < most {
        outcome?;
    }
    Ok(rows)
}
