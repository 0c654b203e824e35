//! The tunnels of a lab that is being written: which it gets, and whether they can be protected.

use std::collections::BTreeSet;

use anyhow::Result;
use switchback_mpls::RouterId;
use switchback_topology::Topology;
use switchback_topology::document::Document;

use crate::Network;
use crate::config::TOPOLOGY_FILE;

/// Up to so many routers with hosts get a tunnel from each to each; more, to and from the first.
const FULL_MESH: usize = 8;

/// The heads and tails of the tunnels between these routers.
pub(super) fn pairs_of_edges<'a>(edges: &[&'a String]) -> Vec<(&'a str, &'a str)> {
    let all = edges.iter().flat_map(|&head| edges.iter().map(move |&tail| (&**head, &**tail)));
    let is_wanted = |head, tail| edges.len() <= FULL_MESH || head == edges[0] || tail == edges[0];
    all.filter(|&(head, tail)| head != tail && is_wanted(head, tail)).collect()
}

/// A container's links come one by one, so a tunnel's first route may be a long way round.
pub(super) fn reoptimize_soon(network: &mut Network) {
    let lists =
        network.routers.iter_mut().filter_map(|it| it.settings.get_mut("tunnel")?.as_array_mut());
    for tunnel in lists.flatten().filter_map(toml::Value::as_table_mut) {
        tunnel.entry("reoptimize").or_insert("5s".into());
    }
}

/// A note on each way in which the topology lets the tunnels down.
pub(super) fn weaknesses(network: &Network) -> Result<Vec<String>> {
    let topology = Topology::from_document(&Document::new(TOPOLOGY_FILE, network.topology_file()))?;
    let (mut notes, mut lone_links) = (Vec::new(), BTreeSet::new());
    for router in &network.routers {
        let head = RouterId(router.id);
        let tunnels = router.settings.get("tunnel").and_then(toml::Value::as_array);
        let tails = tunnels.into_iter().flatten().filter_map(|it| it.get("to")?.as_str());
        for tail in tails.filter_map(|tail| topology.find(tail)) {
            let Some(route) = topology.shortest_path(head, tail, |_| true) else {
                let [head, tail] = [head, tail].map(|it| topology.name(it));
                notes.push(format!(
                    "no route leads from {head} to {tail}, so that tunnel stays down"
                ));
                continue;
            };
            for hop in route {
                let around = topology.shortest_path(head, tail, |it| it.link() != hop.link());
                lone_links.extend(around.is_none().then_some(hop.link()));
            }
        }
    }
    if !lone_links.is_empty() {
        let name = |link| topology.link(link).ends.map(|end| topology.name(end.router)).join("-");
        notes.push(format!(
            "no route goes around {}, so no backup can protect a tunnel there: add a link to the source",
            lone_links.into_iter().map(name).collect::<Vec<_>>().join(", ")
        ));
    }
    Ok(notes)
}
