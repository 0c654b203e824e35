//! What a study finds. Bandwidth is in Mbit/s, and capacity is summed over links in each direction.

use serde::{Deserialize, Serialize};
use switchback_mpls::Bandwidth;
use switchback_topology::Topology;
use switchback_topology::import::Network;

use super::Scenario;
use super::setup::{Setup, hops};
use super::trial::Findings;
use crate::failure::Failure;
use crate::{FailureKind, megabits};

/// A network, and how each scheme fared on it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Study {
    /// The network's name.
    pub network: String,
    /// The seed that it was run with.
    pub seed: u64,
    /// The routers.
    pub nodes: Vec<MapNode>,
    /// The links.
    pub links: Vec<MapLink>,
    /// The schemes, in the order asked for.
    pub schemes: Vec<SchemeOutcome>,
}

/// A router on the map.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MapNode {
    /// Its name.
    pub name: String,
    /// East and north, if its file says.
    pub position: Option<[f64; 2]>,
}

/// A link on the map.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MapLink {
    /// The router at one end.
    pub a: String,
    /// The router at the other.
    pub b: String,
}

/// How one scheme fared over all the failures.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SchemeOutcome {
    /// The scheme.
    pub scheme: String,
    /// How many LSPs came up.
    pub established: usize,
    /// How many times a failure hit an LSP.
    pub affected: usize,
    /// How many of those recovered.
    pub recovered: usize,
    /// The one as a share of the other.
    pub recovered_share: Option<f64>,
    /// How long they took.
    pub recovery_ms: Option<Times>,
    /// What the working routes take.
    pub working_capacity: f64,
    /// The most that each link had reserved beyond that, before or after any failure.
    pub spare_capacity: f64,
    /// The part of it that is reserved before anything fails.
    pub held_capacity: f64,
    /// The RSVP messages that setting up took.
    pub setup_messages: u64,
    /// The RSVP messages of the average trial.
    pub messages_per_failure: f64,
    /// One for each demand, as it stood before any failure.
    pub lsps: Vec<Lsp>,
    /// The routes of the backups that routers share among LSPs, before any failure.
    pub backups: Vec<Vec<String>>,
    /// The capacities, for each link in each direction.
    pub capacity: Vec<LinkCapacity>,
    /// One for each scenario.
    pub failures: Vec<FailureOutcome>,
}

/// What one direction of a link needs.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LinkCapacity {
    /// Where it starts.
    pub from: String,
    /// Where it ends.
    pub to: String,
    /// What working routes take of it.
    pub working: f64,
    /// The most that it had reserved beyond that.
    pub spare: f64,
    /// The part of that which is reserved before anything fails.
    pub held: f64,
}

/// A distribution of times, in milliseconds. Percentiles are by nearest rank.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Times {
    /// The shortest.
    pub min: f64,
    /// The median.
    pub median: f64,
    /// The 95th percentile.
    pub p95: f64,
    /// The longest.
    pub max: f64,
    /// The mean.
    pub mean: f64,
}

/// A demand's tunnel.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Lsp {
    /// Its name.
    pub name: String,
    /// Its head.
    pub from: String,
    /// Its tail.
    pub to: String,
    /// What it asks for.
    pub bandwidth: f64,
    /// The routers of its working route; none if it did not come up.
    pub route: Vec<String>,
    /// The routers of its own backup, in a scheme that gives it one.
    pub backup: Vec<String>,
    /// Whether its head holds it to be protected.
    pub protected: bool,
    /// Why its head says that it is down or unprotected.
    pub reason: Option<String>,
}

/// What one scenario did.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct FailureOutcome {
    /// The scenario's name.
    pub name: String,
    /// What failed; nothing for a script.
    pub kind: Option<FailureKind>,
    /// The links that failed, as indices into [`Study::links`].
    pub links: Vec<usize>,
    /// The routers that failed.
    pub nodes: Vec<String>,
    /// The RSVP messages sent from its start to the end of the trial.
    pub messages: u64,
    /// The LSPs that it hit.
    pub lsps: Vec<LspOutcome>,
}

/// What became of an LSP that a failure hit.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LspOutcome {
    /// Its index in [`SchemeOutcome::lsps`].
    pub lsp: usize,
    /// Its name.
    pub name: String,
    /// How long it carried nothing, in all; unset if it did not recover.
    pub recovery_ms: Option<f64>,
    /// Whether its head had to signal a new LSP.
    pub rerouted: bool,
    /// The routers that its traffic passes in the end.
    pub route: Vec<String>,
    /// Why it did not recover.
    pub reason: Option<String>,
}

impl Study {
    pub(super) fn new(network: &Network, seed: u64, schemes: Vec<SchemeOutcome>) -> Self {
        let Network { name, topology, positions, .. } = network;
        let nodes = topology.nodes().map(|node| MapNode {
            name: node.name.clone(),
            position: positions.get(&node.router_id).copied(),
        });
        let links = topology.links().map(|(_, link)| {
            let [a, b] = link.ends.map(|end| topology.name(end.router));
            MapLink { a, b }
        });
        Self {
            network: name.clone(),
            seed,
            nodes: nodes.collect(),
            links: links.collect(),
            schemes,
        }
    }
}

impl SchemeOutcome {
    pub(super) fn new(
        scheme: &str,
        setup: &Setup<'_>,
        scenarios: &[Scenario],
        trials: Vec<Findings>,
    ) -> Self {
        let most = |hop: usize| {
            trials.iter().map(|trial| trial.reserved[hop]).fold(setup.reserved[hop], Ord::max)
        };
        let beyond_working = |reserved: &dyn Fn(usize) -> Bandwidth| {
            megabits(
                setup
                    .working
                    .iter()
                    .enumerate()
                    .map(|(hop, &working)| reserved(hop) - working)
                    .sum(),
            )
        };
        let topology = &setup.network.topology;
        let capacity = hops(topology).enumerate().map(|(index, hop)| LinkCapacity {
            from: topology.name(topology.from(hop).router),
            to: topology.name(topology.to(hop).router),
            working: megabits(setup.working[index]),
            spare: megabits(most(index) - setup.working[index]),
            held: megabits(setup.reserved[index] - setup.working[index]),
        });
        let hit = || trials.iter().flat_map(|trial| &trial.lsps);
        let times: Vec<_> = hit().filter_map(|lsp| lsp.recovery_ms).collect();
        let messages: u64 = trials.iter().map(|trial| trial.messages).sum();
        let outcome = |(scenario, trial)| FailureOutcome::new(topology, scenario, trial);
        Self {
            scheme: scheme.into(),
            established: setup.lsps.iter().filter(|lsp| !lsp.route.is_empty()).count(),
            affected: hit().count(),
            recovered: times.len(),
            recovered_share: hit().next().map(|_| times.len() as f64 / hit().count() as f64),
            recovery_ms: Times::of(times),
            working_capacity: megabits(setup.working.iter().copied().sum()),
            spare_capacity: beyond_working(&most),
            held_capacity: beyond_working(&|hop| setup.reserved[hop]),
            setup_messages: setup.messages(),
            messages_per_failure: messages as f64 / trials.len().max(1) as f64,
            lsps: setup.lsps.clone(),
            backups: setup.backups.clone(),
            capacity: capacity.collect(),
            failures: scenarios.iter().zip(trials).map(outcome).collect(),
        }
    }
}

impl FailureOutcome {
    fn new(topology: &Topology, scenario: &Scenario, trial: Findings) -> Self {
        let failed = || scenario.steps.iter().filter(|step| !step.is_repair).map(|step| step.what);
        let cut: Vec<_> = failed().flat_map(|what| what.links(topology)).collect();
        let links = topology.links().enumerate().filter(|(_, (id, _))| cut.contains(id));
        let nodes = failed().filter_map(|what| match what {
            Failure::Node(router) => Some(topology.name(router)),
            _ => None,
        });
        Self {
            name: scenario.name.clone(),
            kind: scenario.kind,
            links: links.map(|(index, _)| index).collect(),
            nodes: nodes.collect(),
            messages: trial.messages,
            lsps: trial.lsps,
        }
    }
}

impl Times {
    fn of(mut times: Vec<f64>) -> Option<Self> {
        times.sort_by(f64::total_cmp);
        let (&min, &max) = times.first().zip(times.last())?;
        let percentile = |percent: usize| times[(times.len() * percent).div_ceil(100) - 1];
        let mean = (times.iter().sum::<f64>() / times.len() as f64 * 1e3).round() / 1e3;
        Some(Self { min, median: percentile(50), p95: percentile(95), max, mean })
    }
}
