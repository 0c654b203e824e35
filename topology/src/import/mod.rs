//! Networks as planners keep them: node-link JSON, GraphML, SNDlib's native format, the topology
//! file and labs, with their demands.
//!
//! The format is told from the content. The three foreign ones are read into one [`Graph`] of
//! attributes, so that units, defaults and checks are the same for all. In them and in demand
//! tables a bandwidth without a unit is in Mbit/s.

mod demands;
mod graph;
mod graphml;
mod lab;
mod node_link;
mod number;
mod sndlib;
mod write;

use std::collections::BTreeMap;
use std::path::Path;

use switchback_mpls::{Bandwidth, RouterId};

use self::graph::Graph;
use crate::Topology;
use crate::document::{Document, FileError};

/// The bandwidth of a link whose file gives it none: more than any demands will fill.
pub const UNLIMITED: Bandwidth = Bandwidth::from_bps(1_000_000_000_000_000);

/// A topology, where its routers are, and the traffic that it is to carry.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Network {
    /// The name of its file, without the extension.
    pub name: String,
    /// Its routers and links. Where the file has no addresses, router *n* is 10.255.0.*n* and link
    /// *n* is 10.2.*n*.0/24.
    pub topology: Topology,
    /// East and north of each router that has coordinates, on a plane of no particular scale.
    pub positions: BTreeMap<RouterId, [f64; 2]>,
    /// The traffic, in the file's order.
    pub demands: Vec<Demand>,
    /// A lab's configuration files.
    pub configurations: BTreeMap<RouterId, toml::Table>,
    /// What was assumed or left out in reading it, for the user to see.
    pub notes: Vec<String>,
    /// The IDs that its file gives the routers, unless one of them is another router's name.
    ids: BTreeMap<String, RouterId>,
}

/// Traffic one way between two routers.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Demand {
    /// A tunnel's name for it, which no other demand from the same router has.
    pub name: String,
    /// Where it enters.
    pub from: RouterId,
    /// Where it leaves.
    pub to: RouterId,
    /// How much there is.
    pub bandwidth: Bandwidth,
}

/// What is wrong, in a file that the caller names.
#[derive(Debug)]
struct Flaw {
    line: Option<usize>,
    message: String,
}

impl Flaw {
    fn new(line: impl Into<Option<usize>>, message: impl Into<String>) -> Self {
        Self { line: line.into(), message: message.into() }
    }

    fn of(self, path: &Path) -> FileError {
        FileError { path: path.to_owned(), line: self.line, key: None, message: self.message }
    }
}

impl Network {
    /// Reads a network in any of the formats. A lab is given by its folder or its `.clab.yml`.
    pub fn load(path: &Path) -> Result<Self, FileError> {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        let mut network = if path.is_dir() || extension == "yml" || extension == "yaml" {
            lab::read(path)?
        } else {
            Self::from_document(&Document::read(path)?)?
        };
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        network.name = stem.trim_end_matches(".clab").to_owned();
        Ok(network)
    }

    /// Reads the text of a network in any format but a lab.
    pub fn from_document(document: &Document) -> Result<Self, FileError> {
        let text = &with_plain_line_ends(document.text());
        let has_line = |start| text.lines().any(|line| line.trim_start().starts_with(start));
        let graph = match text.trim_start().chars().next() {
            None => Err(Flaw::new(None, "is empty")),
            Some('{') => node_link::read(text),
            Some('/' | '`') if has_line("{") => node_link::read(text),
            Some('<') => graphml::read(text),
            _ if has_line("?SNDlib") || has_line("NODES") => sndlib::read(text),
            _ if has_line("[[") || has_line("node =") => {
                return Ok(Topology::from_document(document)?.into());
            }
            _ => Err(Flaw::new(
                None,
                "expected node-link JSON, GraphML, SNDlib's native format or a topology file",
            )),
        };
        graph.and_then(Graph::build).map_err(|flaw| flaw.of(document.path()))
    }

    /// Reads a bandwidth as these files have it: in Mbit/s, unless it has a unit.
    pub fn parse_bandwidth(text: &str) -> Result<Bandwidth, String> {
        number::bandwidth(text, number::Decimal::usual(text), number::MEGA)
    }

    /// Gives each link in turn a new bandwidth.
    pub fn set_link_bandwidths(&mut self, mut bandwidth: impl FnMut() -> Bandwidth) {
        let mut topology = Topology::default();
        self.topology.nodes().for_each(|node| topology.add_node(node.clone()));
        for (_, link) in self.topology.links() {
            topology.add_link(crate::Link { bandwidth: bandwidth(), ..link.clone() });
        }
        for (&stand_in, &id) in self.topology.interface_ids() {
            topology.add_interface_id(stand_in, id);
        }
        self.topology = topology;
    }
}

impl From<Topology> for Network {
    fn from(topology: Topology) -> Self {
        Self { topology, ..Self::default() }
    }
}

fn with_plain_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The first few of some names, for a note.
fn some_of(names: &[String]) -> String {
    const SHOWN: usize = 5;
    let listed = names.iter().take(SHOWN).map(|name| format!("{name:?}")).collect::<Vec<_>>();
    match names.len().saturating_sub(SHOWN) {
        0 => listed.join(", "),
        more => format!("{} and {more} more", listed.join(", ")),
    }
}
