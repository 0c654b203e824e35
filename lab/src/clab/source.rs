//! From somebody's topology to a network of routers and hosts.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::{Map, Value};
use switchback_topology::import;

use super::manifest::Manifest;
use super::{Options, examples};
use crate::Network;
use crate::name::{is_interface_name, plain_name};
use crate::site::Cable;

/// A network, and what else its source had to say.
#[derive(Default)]
pub(super) struct Source {
    pub(super) name: String,
    pub(super) network: Network,
    /// The nodes that stay as the source had them, and their links.
    pub(super) kept_nodes: Map<String, Value>,
    pub(super) kept_cables: Vec<Cable>,
    /// Whether the routers run FRR's OSPF, and those of them that run nothing else.
    pub(super) has_ospf: bool,
    pub(super) frr_only: Vec<String>,
    pub(super) notes: Vec<String>,
}

impl Source {
    pub(super) fn read(path: &Path, options: &Options) -> Result<Self> {
        if is_manifest(path) {
            return Self::from_manifest(Manifest::load(path)?, &options.keep);
        }
        ensure!(options.keep.is_empty(), "--keep needs a .clab.yml to keep nodes of");
        match path.to_str().and_then(|text| text.strip_prefix("example:")) {
            Some(name) => examples::source(name, &options.protection),
            None => Ok(Self::from_graph(import::Network::load(path)?)),
        }
    }

    fn from_graph(graph: import::Network) -> Self {
        let (mut network, mut notes, topology) = (Network::new(), graph.notes, &graph.topology);
        // A router's file is named after it.
        let (mut names, mut taken) = (BTreeMap::new(), BTreeSet::from(["topology".into()]));
        for node in topology.nodes() {
            let name = plain_name(&node.name, &mut taken);
            if name != node.name {
                notes.push(format!("{:?} is called {name}", node.name));
            }
            network.router(&name);
            names.insert(node.router_id, name);
        }
        for (_, link) in topology.links() {
            let [a, b] = link.ends.map(|end| &names[&end.router]);
            let added = network.link(a, b).metric(link.metric);
            if link.bandwidth != import::UNLIMITED {
                added.bandwidth(&link.bandwidth.to_string());
            }
            if !link.srlgs.is_empty() {
                added.srlg(&link.srlgs.iter().map(|group| group.0).collect::<Vec<_>>());
            }
        }
        if !graph.demands.is_empty() {
            notes.push(format!("its {} demands are not made into tunnels", graph.demands.len()));
        }
        Self {
            name: plain_name(&graph.name, &mut BTreeSet::new()),
            network,
            notes,
            ..Self::default()
        }
    }

    /// A plain Linux node with one link is a host if what it hangs from is not another such. Every
    /// other node with links becomes a router.
    fn from_manifest(manifest: Manifest, keep: &[String]) -> Result<Self> {
        let name = plain_name(&manifest.name, &mut BTreeSet::new());
        let mut source = Self { name, ..Self::default() };
        manifest.check_nodes(keep)?;
        source.kept_nodes =
            keep.iter().map(|node| (node.clone(), manifest.relocated(node))).collect();
        let (kept, cables): (Vec<_>, Vec<_>) = manifest
            .cables
            .iter()
            .partition(|cable| cable.ends.iter().any(|end| keep.contains(&end.node)));
        let (loops, cables): (Vec<_>, Vec<_>) =
            cables.into_iter().partition(|cable| cable.ends[0].node == cable.ends[1].node);
        for node in loops.iter().map(|cable| &cable.ends[0].node) {
            source.notes.push(format!("a link from {node} to itself is left out"));
        }
        source.kept_cables = kept.into_iter().cloned().collect();
        let degree =
            |node: &str| cables.iter().flat_map(|it| &it.ends).filter(|it| it.node == node).count();
        let kind = |node: &str| manifest.kind(node);
        let is_leaf =
            |node: &str| kind(node) == "linux" && degree(node) == 1 && !manifest.runs_frr(node);
        let is_host = |node: &str| {
            let mut ends = cables
                .iter()
                .filter(|it| it.ends.iter().any(|end| end.node == node))
                .flat_map(|it| &it.ends);
            is_leaf(node) && ends.any(|end| !is_leaf(&end.node))
        };

        for node in manifest.nodes.keys().filter(|node| !keep.contains(node)) {
            let touches_kept =
                source.kept_cables.iter().flat_map(|it| &it.ends).any(|end| end.node == *node);
            let remedy = format!("`--keep {node}` keeps it as it is");
            if degree(node) == 0 && !touches_kept {
                source
                    .notes
                    .push(format!("{node} has no link to another node, and is left out; {remedy}"));
            } else if !is_host(node) {
                source.network.router(node);
                if kind(node) != "linux" {
                    source.notes.push(format!(
                        "{node}, of kind {}, is replaced by a router; {remedy}",
                        kind(node)
                    ));
                } else if !manifest.runs_frr(node) {
                    source.notes.push(format!("{node}, a Linux node, becomes a router; {remedy}"));
                }
            }
        }
        for cable in &cables {
            let mut ends = cable.ends.clone();
            ends.sort_by_key(|end| is_host(&end.node));
            if is_host(&ends[1].node) {
                source.network.host(&ends[1].node, &ends[0].node);
            } else {
                source.network.link(&ends[0].node, &ends[1].node);
            }
            let link = source.network.links.last_mut().context("a link went missing")?;
            link.ends.iter_mut().zip(ends).for_each(|(port, plug)| port.interface = plug.interface);
        }
        source.rename_interfaces();
        source.note_losses(&manifest);
        Ok(source)
    }

    /// Says what the lab's file has and the network does not.
    fn note_losses(&mut self, manifest: &Manifest) {
        let with_frr: Vec<_> = self.network.routers().filter(|it| manifest.runs_frr(it)).collect();
        if !with_frr.is_empty() {
            self.notes.push(format!(
                "FRR is replaced on {}; `--keep-frr` runs Switchback beside it, with the lab's own addresses",
                with_frr.join(", ")
            ));
        }
        if !manifest.other_links.is_empty() {
            let numbers = &manifest.other_links;
            self.notes.push(format!("links {numbers:?} do not join two nodes, and are left out"));
        }
        if !self.kept_cables.is_empty() {
            self.notes.push("links to kept nodes get no addresses, and carry no tunnels".into());
        }
    }

    /// Other kinds of node have interface names that Linux refuses, such as `Gi0/0/0/1`.
    fn rename_interfaces(&mut self) {
        let ports = self
            .network
            .links
            .iter_mut()
            .flat_map(|link| &mut link.ends)
            .map(|port| &mut port.interface);
        let plugs = self.kept_cables.iter_mut().flat_map(|cable| &mut cable.ends);
        let ours = plugs
            .filter(|plug| !self.kept_nodes.contains_key(&plug.node))
            .map(|plug| &mut plug.interface);
        for (interface, number) in
            ports.chain(ours).filter(|name| !is_interface_name(name)).zip(1..)
        {
            self.notes.push(format!("the interface {interface:?} is called port{number}"));
            *interface = format!("port{number}");
        }
    }
}

pub(super) fn is_manifest(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    extension == "yml" || extension == "yaml"
}
