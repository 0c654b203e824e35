//! The single failures of a network.

use std::collections::BTreeSet;
use std::str::FromStr;

use serde::Serialize;
use switchback_mpls::RouterId;
use switchback_topology::{Hop, LinkId, Srlg, Topology};

/// What may fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum FailureKind {
    /// A link, both ways.
    Link,
    /// A router, with all its links.
    Node,
    /// Every link of a shared-risk group.
    Srlg,
}

impl FromStr for FailureKind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_suffix('s').unwrap_or(text) {
            "link" => Ok(Self::Link),
            "node" => Ok(Self::Node),
            "srlg" => Ok(Self::Srlg),
            _ => Err(format!("expected link, node or srlg, found {text:?}")),
        }
    }
}

/// One thing that can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Failure {
    Link(LinkId),
    Node(RouterId),
    Srlg(Srlg),
}

impl Failure {
    /// Every failure of these kinds: links, then routers, then groups.
    pub(crate) fn all(topology: &Topology, kinds: &[FailureKind]) -> Vec<Self> {
        let links = topology.links().map(|(id, _)| Self::Link(id));
        let nodes = topology.nodes().map(|node| Self::Node(node.router_id));
        let groups: BTreeSet<_> = topology.links().flat_map(|(_, link)| &link.srlgs).collect();
        let all = links.chain(nodes).chain(groups.into_iter().map(|&group| Self::Srlg(group)));
        all.filter(|failure| kinds.contains(&failure.kind())).collect()
    }

    /// The failures that break a route and leave its two ends standing.
    pub(crate) fn along(topology: &Topology, route: &[Hop]) -> BTreeSet<Self> {
        let links = route.iter().map(|hop| Self::Link(hop.link()));
        let transit = route.iter().skip(1).map(|&hop| Self::Node(topology.from(hop).router));
        let groups = route.iter().flat_map(|hop| &topology.link(hop.link()).srlgs);
        links.chain(transit).chain(groups.map(|&group| Self::Srlg(group))).collect()
    }

    /// The links that it takes down.
    pub(crate) fn links(self, topology: &Topology) -> Vec<LinkId> {
        match self {
            Self::Link(link) => vec![link],
            Self::Node(router) => topology.leaving(router).iter().map(|hop| hop.link()).collect(),
            Self::Srlg(group) => {
                let members = topology.links().filter(|(_, link)| link.srlgs.contains(&group));
                members.map(|(id, _)| id).collect()
            }
        }
    }

    pub(crate) fn kind(self) -> FailureKind {
        match self {
            Self::Link(_) => FailureKind::Link,
            Self::Node(_) => FailureKind::Node,
            Self::Srlg(_) => FailureKind::Srlg,
        }
    }
}
