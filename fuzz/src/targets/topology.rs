//! A network in any format is sound, and reads back from the topology file that is written for it.
//! What is no network is tried as a table of demands.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::LazyLock;

use switchback_topology::Topology;
use switchback_topology::document::Document;
use switchback_topology::import::Network;

use crate::Reference;

const SAMPLES: [&str; 5] = [
    include_str!("../../../topology/tests/topology/samples/ring.json"),
    include_str!("../../../topology/tests/topology/samples/ring.graphml"),
    include_str!("../../../topology/tests/topology/samples/ring.txt"),
    include_str!("../../../topology/tests/topology/samples/ring.csv"),
    FILE,
];
pub(super) const FILE: &str = include_str!("../../../tests/system/released/keys/topology.toml");
/// Larger networks make slow seeds.
const LARGEST_SEED: usize = 8192;

static RING: LazyLock<Network> =
    LazyLock::new(|| Network::from_document(&Document::new("ring", SAMPLES[0])).unwrap());

pub(super) fn run(input: &[u8]) -> bool {
    let Ok(document) = Document::from_bytes(Path::new("input"), input) else { return false };
    let network = Network::from_document(&document).or_else(|_| {
        let mut ring = RING.clone();
        ring.read_demands(&document).map(|()| ring)
    });
    let Ok(network) = network else { return false };
    let Network { topology, demands, positions, .. } = &network;
    check(topology);
    assert!(positions.values().flatten().all(|it| it.is_finite()), "{positions:?}");
    let mut names = BTreeSet::new();
    for demand in demands {
        let is_named = names.insert((demand.from, &demand.name)) && demand.name.len() <= 255;
        assert!(is_named && demand.from != demand.to, "{demand:?}");
    }
    let again =
        Topology::from_document(&Document::new("written", network.topology_file())).unwrap();
    assert_eq!(Vec::from_iter(again.nodes()), Vec::from_iter(topology.nodes()));
    assert_eq!(Vec::from_iter(again.links()), Vec::from_iter(topology.links()));
    true
}

/// What the rest of the router assumes of a topology.
pub(super) fn check(topology: &Topology) {
    for (id, link) in topology.links() {
        assert!(link.metric > 0 && link.ends[0].router != link.ends[1].router, "{link:?}");
        for hop in [id.forward(), id.forward().reverse()] {
            let end = topology.from(hop);
            assert_eq!(topology.hop_from(end.address), Some(hop), "{link:?}");
            assert!(topology.leaving(end.router).contains(&hop), "{link:?}");
        }
    }
    if let Some((id, link)) = topology.links().find(|&(id, _)| !topology.is_withdrawn(id)) {
        let route = topology.shortest_path(link.ends[0].router, link.ends[1].router, |_| true);
        assert!(topology.cost(&route.unwrap()) <= topology.cost(&[id.forward()]));
    }
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let mut seeds = Vec::from(SAMPLES.map(Vec::from));
    seeds.push(RING.topology_file().into());
    seeds.push(format!("\u{FEFF}{FILE}").encode_utf16().flat_map(u16::to_le_bytes).collect());
    seeds.extend(reference.networks.iter().filter(|file| file.len() <= LARGEST_SEED).cloned());
    seeds
}
