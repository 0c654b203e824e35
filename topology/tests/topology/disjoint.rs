//! Disjoint pairs, against a search of every route.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use switchback_mpls::RouterId;
use switchback_topology::document::Document;
use switchback_topology::import::Network;
use switchback_topology::{Diversity, Hop, Topology};

fn every_route(topology: &Topology, at: RouterId, to: RouterId, so_far: &[Hop]) -> Vec<Vec<Hop>> {
    if at == to {
        return vec![so_far.to_vec()];
    }
    let is_new =
        |hop: &&Hop| topology.routers(so_far).all(|seen| seen != topology.to(**hop).router);
    let onward = topology.leaving(at).iter().filter(is_new).flat_map(|&hop| {
        every_route(topology, topology.to(hop).router, to, &[so_far, &[hop]].concat())
    });
    onward.collect()
}

#[test]
fn a_pair_is_found_whenever_there_is_one() {
    let mut traps = 0;
    for seed in 0..400 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut edge = |_| {
            let [source, target, metric, srlg] = [7, 7, 30, 25].map(|n| rng.random_range(0..n));
            json!({"source": source, "target": target, "metric": metric, "srlg": srlg})
        };
        let graph =
            json!({"nodes": vec![json!({}); 7], "edges": Vec::from_iter((0..12).map(&mut edge))});
        let topology =
            Network::from_document(&Document::new("", graph.to_string())).unwrap().topology;
        let [from, to] = ["0", "1"].map(|name| topology.find(name).unwrap());
        let routes = every_route(&topology, from, to, &[]);
        for diversity in
            [Diversity::default(), Diversity { routers: true, risks: false }, Diversity::FULL]
        {
            let apart =
                |a: &[Hop], b: &[Hop]| b.iter().copied().all(topology.apart_from(a, diversity));
            let exists = routes.iter().any(|a| routes.iter().any(|b| apart(a, b)));
            let pair = topology.disjoint_pair(from, to, diversity, |_| true);
            assert_eq!(pair.is_some(), exists, "seed {seed}, {diversity:?}");
            if let Some([working, backup]) = pair {
                assert!(
                    routes.contains(&working)
                        && routes.contains(&backup)
                        && apart(&working, &backup)
                );
                traps += usize::from(Some(working) != topology.shortest_path(from, to, |_| true));
            }
        }
    }
    assert!(traps > 10, "only {traps} graphs had a trap");
}
