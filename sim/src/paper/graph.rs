//! Random graphs of the paper's size. Its own graph is lost.

use rand::{Rng, RngExt};
use serde_json::json;
use switchback_topology::document::Document;
use switchback_topology::import::Network;

const ROUTERS: usize = 75;
const LINKS: usize = 89;

/// A ring, and then chains of new routers strung between two old ones. Every graph that has no cut
/// vertex can be built so, and no other: so every LSP could be protected.
pub(super) fn random(rng: &mut impl Rng) -> Network {
    // The ring has as many links as routers, and each chain one link more.
    let chains = LINKS - ROUTERS;
    let mut lengths = [vec![3], vec![1; chains]].concat();
    for _ in lengths.iter().sum()..ROUTERS {
        lengths[rng.random_range(0..=chains)] += 1;
    }
    let mut built = lengths[0];
    let mut links: Vec<_> = (0..built).map(|router| [router, (router + 1) % built]).collect();
    for length in &lengths[1..] {
        let from = rng.random_range(0..built);
        let to = (from + rng.random_range(1..built)) % built;
        let chain: Vec<_> = [from].into_iter().chain(built..built + length).chain([to]).collect();
        links.extend(chain.array_windows());
        built += length;
    }
    let nodes: Vec<_> = (1..=ROUTERS).map(|n| json!({"name": format!("r{n}")})).collect();
    let edges: Vec<_> =
        links.iter().map(|[a, b]| json!({"source": a, "target": b, "delay": "1ms"})).collect();
    let text = json!({"nodes": nodes, "edges": edges}).to_string();
    Network::from_document(&Document::new("random", text)).expect("the graph is well formed")
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use switchback_topology::Diversity;

    use super::*;

    #[test]
    fn graphs_have_the_papers_size_and_no_cut_vertex() {
        for seed in 0..5 {
            let topology = random(&mut rand::rngs::SmallRng::seed_from_u64(seed)).topology;
            assert_eq!((topology.nodes().count(), topology.links().count()), (75, 89));
            let routers: Vec<_> = topology.nodes().map(|node| node.router_id).collect();
            for &other in &routers[1..] {
                assert!(
                    topology.disjoint_pair(routers[0], other, Diversity::FULL, |_| true).is_some()
                );
            }
        }
    }
}
