//! A lab's folder: the topology file, and a configuration for each router.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use switchback_mpls::{Bandwidth, RouterId};

use super::{Demand, Flaw, Network, some_of};
use crate::Topology;
use crate::document::{Document, FileError, Invalid};

const TOPOLOGY_FILE: &str = "topology.toml";

/// The part of a router's configuration that says what traffic it sends.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct Router {
    router_id: Option<RouterId>,
    #[serde(default)]
    tunnel: Vec<Tunnel>,
}

#[derive(Deserialize)]
struct Tunnel {
    name: String,
    to: RouterId,
    #[serde(default)]
    bandwidth: Bandwidth,
}

pub(super) fn read(path: &Path) -> Result<Network, FileError> {
    let unreadable = |error| Flaw::new(None, format!("cannot be read: {error}")).of(path);
    let whole = path.canonicalize().map_err(unreadable)?;
    let folder = if whole.is_dir() { &whole } else { whole.parent().unwrap_or(&whole) };
    let files = toml_files(folder, 2).map_err(unreadable)?;
    let Some(topology) = files.iter().find(|file| file.ends_with(TOPOLOGY_FILE)) else {
        let message =
            format!("is a lab without a {TOPOLOGY_FILE}: `switchback lab init` writes one");
        return Err(Flaw::new(None, message).of(path));
    };
    let mut network = Network::from(Topology::load(topology)?);
    for file in files.iter().filter(|file| !file.ends_with(TOPOLOGY_FILE)) {
        let document = Document::read(file)?;
        let Router { router_id: Some(from), tunnel: tunnels } = document.parse()? else { continue };
        let refuse = |key: &str, message| document.locate(Invalid::new(key, message));
        let stranger = |router: RouterId| format!("{router} is not in {}", topology.display());
        if network.topology.owner(from.0) != Some(from) {
            return Err(refuse("router-id", stranger(from)));
        }
        if network.configurations.insert(from, document.parse()?).is_some() {
            return Err(refuse("router-id", format!("another file of the lab is for {from} too")));
        }
        for (i, Tunnel { name, to, bandwidth }) in tunnels.into_iter().enumerate() {
            if network.topology.owner(to.0) != Some(to) || to == from {
                let message = format!("expected another router of the lab, found {to}");
                return Err(refuse(&format!("tunnel[{i}].to"), message));
            }
            network.demands.push(Demand { name, from, to, bandwidth });
        }
    }
    let nodes = network.topology.nodes();
    let foreign = nodes.filter(|node| !network.configurations.contains_key(&node.router_id));
    let foreign: Vec<_> = foreign.map(|node| node.name.clone()).collect();
    if !foreign.is_empty() && !network.configurations.is_empty() {
        let names = some_of(&foreign);
        network.notes.push(format!("routers with no Switchback file run no RSVP: {names}"));
    }
    Ok(network)
}

/// The TOML files in a folder, then those up to `depth` folders below it.
fn toml_files(folder: &Path, depth: u8) -> std::io::Result<Vec<PathBuf>> {
    let entries = folder.read_dir()?.map(|entry| Ok(entry?.path()));
    let mut entries = entries.collect::<std::io::Result<Vec<_>>>()?;
    entries.sort();
    let (folders, mut files): (Vec<_>, Vec<_>) = entries.into_iter().partition(|p| p.is_dir());
    files.retain(|file| file.extension().is_some_and(|extension| extension == "toml"));
    for folder in folders.iter().filter(|_| depth > 0) {
        // A running lab keeps folders here that only root may read.
        files.extend(toml_files(folder, depth - 1).unwrap_or_default());
    }
    Ok(files)
}
