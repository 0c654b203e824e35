//! The topology file.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use switchback_mpls::Bandwidth;

use crate::document::{Document, FileError, Invalid};
use crate::unnumbered::stand_in;
use crate::{End, Link, Node, Srlg, Topology};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    node: Vec<Node>,
    #[serde(default)]
    link: Vec<FileLink>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileLink {
    a: FileEnd,
    b: FileEnd,
    #[serde(default = "default_metric")]
    metric: u32,
    #[serde(default = "default_bandwidth")]
    bandwidth: Bandwidth,
    #[serde(default, with = "crate::duration")]
    delay: Duration,
    #[serde(default)]
    srlg: Vec<Srlg>,
    #[serde(default)]
    affinity: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct FileEnd {
    node: String,
    address: Option<Ipv4Addr>,
    interface_id: Option<u32>,
}

fn default_metric() -> u32 {
    10
}

fn default_bandwidth() -> Bandwidth {
    Link::DEFAULT_BANDWIDTH
}

impl Link {
    /// What a link offers when nothing says otherwise.
    pub const DEFAULT_BANDWIDTH: Bandwidth = Bandwidth::from_bps(10_000_000_000);
}

impl Topology {
    /// Reads a topology file.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::from_document(&Document::read(path)?)
    }

    /// Reads a topology file's text.
    pub fn from_document(document: &Document) -> Result<Self, FileError> {
        build(document.parse()?).map_err(|invalid| document.locate(invalid))
    }
}

fn build(file: File) -> Result<Topology, Invalid> {
    let mut topology = Topology::default();
    let mut routers = BTreeMap::new();
    let mut addresses = BTreeSet::new();
    let mut unique = |key: String, address: Ipv4Addr| match addresses.insert(address) {
        true => Ok(()),
        false => Err(Invalid::new(key, format!("{address} is used twice"))),
    };
    for (i, node) in file.node.into_iter().enumerate() {
        if routers.insert(node.name.clone(), node.router_id).is_some() {
            let message = format!("two nodes are named {:?}", node.name);
            return Err(Invalid::new(format!("node[{i}].name"), message));
        }
        unique(format!("node[{i}].router-id"), node.router_id.0)?;
        topology.add_node(node);
    }
    for (i, link) in file.link.into_iter().enumerate() {
        let is_unnumbered = link.a.interface_id.is_some();
        let mut end = |side: &str, FileEnd { node, address, interface_id }| {
            let &router = routers.get(&node).ok_or_else(|| {
                let message = format!("expected the name of a [[node]], found {node:?}");
                Invalid::new(format!("link[{i}].{side}.node"), message)
            })?;
            let key = |key| format!("link[{i}].{side}{key}");
            let address = match (address, interface_id, is_unnumbered) {
                (Some(address), None, false) => {
                    unique(key(".address"), address).map(|()| address)?
                }
                (None, Some(id), true) => {
                    let address = stand_in(router, id);
                    if id == 0 || unique(String::new(), address).is_err() {
                        let message = format!(
                            "{id} is zero or clashes with another link's: choose another number"
                        );
                        return Err(Invalid::new(key(".interface-id"), message));
                    }
                    topology.add_interface_id(address, id);
                    address
                }
                _ => {
                    let message =
                        "expected an `address` at both ends, or else an `interface-id` at both";
                    return Err(Invalid::new(key(""), message));
                }
            };
            Ok(End { router, address })
        };
        let ends = [end("a", link.a)?, end("b", link.b)?];
        if ends[0].router == ends[1].router {
            return Err(Invalid::new(
                format!("link[{i}].b.node"),
                "expected a node other than a's",
            ));
        }
        if link.metric == 0 {
            return Err(Invalid::new(format!("link[{i}].metric"), "expected at least 1, found 0"));
        }
        let FileLink { metric, bandwidth, delay, srlg: srlgs, affinity, .. } = link;
        topology.add_link(Link { ends, metric, bandwidth, delay, srlgs, affinity });
    }
    Ok(topology)
}
