//! Backup routes that share as much spare capacity as they can.
//!
//! Each demand keeps its shortest route, and gets one backup from end to end. A link's spare
//! capacity is the most that any single failure sends onto it (Y.1720 Appendix I), and the planner
//! looks for the backups that make the sum over all links least.

mod graph;
mod reserve;
mod search;
mod tunnels;

use std::collections::BTreeMap;

use serde::Serialize;
use switchback_mpls::Bandwidth;
use switchback_topology::import::{Demand, Network};
use switchback_topology::{Diversity, Hop, Topology};

use self::graph::Graph;
use self::search::{Flow, Search};
use crate::failure::Failure;
use crate::{FailureKind, megabits};

/// What to plan for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// What may fail beside a link.
    pub failures: Vec<FailureKind>,
    /// Whether working and spare capacity together must fit each link's bandwidth.
    pub within_capacity: bool,
    /// How long to search, as a multiple of the usual.
    pub effort: f64,
    /// Decides the search's random choices.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self { failures: Vec::new(), within_capacity: false, effort: 1.0, seed: 1 }
    }
}

/// Routes for a network's demands. Capacities are in Mbit/s, summed over links in each direction.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// What the working routes take.
    pub working_capacity: f64,
    /// What the backups take, shared.
    pub spare_capacity: f64,
    /// The least that backups would take with no sharing.
    pub dedicated_capacity: f64,
    /// One for each demand, in order.
    pub lsps: Vec<PlannedLsp>,
    /// What each link carries in each direction.
    pub links: Vec<PlannedLink>,
}

/// A demand and its routes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PlannedLsp {
    /// The tunnel's name.
    pub name: String,
    /// Its head.
    pub from: String,
    /// Its tail.
    pub to: String,
    /// In Mbit/s.
    pub bandwidth: f64,
    /// The routers of its working route; none if it has no route.
    pub working: Vec<String>,
    /// The routers of its backup; none if it has no backup.
    pub backup: Vec<String>,
    /// Why it is not protected against every failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shortfall: Option<&'static str>,
    /// The two routes by their links, which names cannot tell where links are parallel.
    #[serde(skip)]
    routes: [Vec<Hop>; 2],
}

/// One direction of a link.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PlannedLink {
    /// Where it starts.
    pub from: String,
    /// Where it ends.
    pub to: String,
    /// What working routes take of it.
    pub working: f64,
    /// What it keeps for backups.
    pub spare: f64,
}

/// A demand's working route and its shortest backup, either of which may be empty.
struct Routed {
    routes: [Vec<Hop>; 2],
    diversity: Diversity,
    shortfall: Option<&'static str>,
}

impl Plan {
    /// Plans a network's demands. The same options give the same plan, on any number of cores.
    pub fn new(network: &Network, options: &Options) -> Self {
        let Network { topology, demands, .. } = network;
        let mut working = BTreeMap::<Hop, Bandwidth>::new();
        let room = |working: &BTreeMap<_, _>, hop: Hop| match options.within_capacity {
            true => {
                topology.link(hop.link()).bandwidth - working.get(&hop).copied().unwrap_or_default()
            }
            false => Bandwidth::MAX,
        };
        let mut routed = Vec::new();
        for demand in demands {
            let fits = |hop| room(&working, hop) >= demand.bandwidth;
            let Routed { routes: [route, _], .. } =
                routed.push_mut(route(topology, demand, options, fits));
            route.iter().for_each(|&hop| *working.entry(hop).or_default() += demand.bandwidth);
        }

        let graph = Graph::new(topology);
        let failures =
            Failure::all(topology, &[&options.failures[..], &[FailureKind::Link]].concat());
        let flow = |(demand, routed): (&Demand, &Routed)| {
            let [working, backup] = &routed.routes;
            let apart = topology.apart_from(working, routed.diversity);
            let fatal = Failure::along(topology, backup);
            let survived = Failure::along(topology, working).into_iter();
            let survived = survived.filter(|f| routed.shortfall.is_none() || !fatal.contains(f));
            Flow {
                ends: [demand.from, demand.to].map(|router| graph.vertex(router)),
                bandwidth: demand.bandwidth.bps(),
                failures: survived.filter_map(|f| failures.binary_search(&f).ok()).collect(),
                barred: (0..graph.hops.len()).filter(|&arc| !apart(graph.hops[arc])).collect(),
            }
        };
        let flows: Vec<_> = demands.iter().zip(&routed).map(flow).collect();
        let room: Vec<_> = graph.hops.iter().map(|&hop| room(&working, hop).bps()).collect();
        let best = Search::best(&graph, &flows, failures.len(), &room, options);

        let names = |route: &[Hop]| topology.routers(route).map(|id| topology.name(id)).collect();
        let lsp = |((demand, routed), arcs): ((&Demand, &Routed), &Vec<usize>)| {
            let backup: Vec<_> = arcs.iter().map(|&arc| graph.hops[arc]).collect();
            PlannedLsp {
                name: demand.name.clone(),
                from: topology.name(demand.from),
                to: topology.name(demand.to),
                bandwidth: megabits(demand.bandwidth),
                working: names(&routed.routes[0]),
                backup: names(&backup),
                shortfall: match backup.is_empty() && !routed.routes[1].is_empty() {
                    true => Some("no backup has room"),
                    false => routed.shortfall,
                },
                routes: [routed.routes[0].clone(), backup],
            }
        };
        let link = |(&hop, &spare): (&Hop, &u64)| PlannedLink {
            from: topology.name(topology.from(hop).router),
            to: topology.name(topology.to(hop).router),
            working: megabits(working.get(&hop).copied().unwrap_or_default()),
            spare: megabits(Bandwidth::from_bps(spare)),
        };
        let dedicated = |flow: &Flow| {
            let fewest =
                graph.cheapest(flow.ends, |arc| (!flow.barred.contains(&arc)).then_some(1.0));
            let hops = fewest.filter(|_| !flow.failures.is_empty()).map_or(0, |route| route.len());
            Bandwidth::from_bps(flow.bandwidth.saturating_mul(hops as u64))
        };
        Self {
            working_capacity: megabits(working.values().copied().sum()),
            spare_capacity: megabits(best.spare.iter().copied().map(Bandwidth::from_bps).sum()),
            dedicated_capacity: megabits(flows.iter().map(dedicated).sum()),
            lsps: demands.iter().zip(&routed).zip(&best.backups).map(lsp).collect(),
            links: graph.hops.iter().zip(&best.spare).map(link).collect(),
        }
    }
}

/// Routes a demand with the most protection that the network can give it.
fn route(
    topology: &Topology,
    demand: &Demand,
    options: &Options,
    fits: impl Fn(Hop) -> bool,
) -> Routed {
    let Demand { from, to, .. } = *demand;
    let asks = |kind| options.failures.contains(&kind);
    let (routers, risks) = (asks(FailureKind::Node), asks(FailureKind::Srlg));
    let choices = [
        (routers, risks, None),
        (false, risks, Some("its routes share a node")),
        (routers, false, Some("its routes share a risk")),
        (false, false, Some("its routes share a node and a risk")),
    ];
    let protected = choices.into_iter().find_map(|(routers, risks, shortfall)| {
        let diversity = Diversity { routers, risks };
        let routes = topology.disjoint_pair(from, to, diversity, &fits)?;
        Some(Routed { routes, diversity, shortfall })
    });
    protected.unwrap_or_else(|| {
        let working = topology.shortest_path(from, to, &fits);
        let shortfall = match working {
            Some(_)
                if topology.disjoint_pair(from, to, Diversity::default(), |_| true).is_some() =>
            {
                "no backup has room"
            }
            Some(_) => "every route shares one link",
            None if topology.shortest_path(from, to, |_| true).is_some() => "no route has room",
            None => "its ends are not connected",
        };
        let routes = [working.unwrap_or_default(), Vec::new()];
        Routed { routes, diversity: Diversity::default(), shortfall: Some(shortfall) }
    })
}
