//! The PSSRM paper's experiment, run on the real protocol.
//!
//! Links take 1 ms and carry 100 to 1000 units; a failure is detected in 5 ms and a switch takes 5 to
//! 10; up to 100 random LSPs carry 10 to 100 units. A unit is 1 Mbit/s here. Every link fails in turn.
//! The paper's end-to-end protection is `1+1` and its restoration is `reroute`.

mod claims;
mod estimate;
mod graph;
mod plot;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

pub use claims::{Claim, Comparison, Verdict};
pub use estimate::Estimate;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use serde::Serialize;
use switchback_mpls::Bandwidth;
use switchback_topology::import::Network;

use crate::FailureKind;
use crate::harness::Cut;
use crate::study::{Error, Options, Scenario, SchemeOutcome, Setting, Study};

/// The most LSPs that the paper asks for.
pub const LSPS: u32 = 100;
/// In milliseconds.
const HOLD_ONS: [u32; 3] = [30, 40, 50];
const GRANULARITIES: [u8; 3] = [1, GRANULARITY, 4];
/// The paper does not give its own.
const GRANULARITY: u8 = 2;
/// Three times the longest hold-on time: what recovers later counts as lost.
const DEADLINE: Duration = Duration::from_millis(150);

/// A way to recover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Method {
    Protection,
    Restoration,
    Pssrm { hold_on: u32, granularity: u8 },
}

const fn pssrm(hold_on: u32) -> Method {
    Method::Pssrm { hold_on, granularity: GRANULARITY }
}

/// What is measured, as an index into a [`Sample`].
#[derive(Clone, Copy, Debug)]
enum Measure {
    Spare,
    Time,
    Recovered,
    RecoveredInTheEnd,
    Established,
}

/// Each [`Measure`] of one run. The time is unknown if nothing recovered.
type Sample = [Option<f64>; 5];

/// The experiment on one network, or on the random graphs.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Experiment {
    /// What it ran on.
    pub network: String,
    /// How many times, each with its own capacities, LSPs and random graph.
    pub seeds: u32,
    /// How many LSPs were asked for each time.
    pub lsps: u32,
    /// The paper's four claims.
    pub claims: Vec<Claim>,
    /// Every point of the sweep.
    pub points: Vec<Point>,
}

/// One method, over all the seeds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// The method, in words.
    pub method: String,
    /// How many LSPs came up.
    pub established: Option<Estimate>,
    /// Spare capacity, as a percentage of working capacity.
    pub spare_percent: Option<Estimate>,
    /// The mean recovery time of the LSPs that the method recovered.
    pub recovery_ms: Option<Estimate>,
    /// The percentage of the LSPs hit that the method itself recovered.
    pub recovered_percent: Option<Estimate>,
    /// The same, with those that their heads rerouted once it had failed.
    pub recovered_in_the_end_percent: Option<Estimate>,
    #[serde(skip)]
    of: Method,
    #[serde(skip)]
    samples: Vec<Sample>,
}

impl Experiment {
    /// Runs seeds 1 to `seeds` on a network's routers, links and delays, or else on random graphs of
    /// 75 routers and 89 links. `progress` is told how many runs have ended, and of how many.
    pub fn run(
        network: Option<&Network>,
        seeds: u32,
        progress: impl Fn(usize, usize) + Sync,
    ) -> Result<Self, Error> {
        Self::run_with_lsps(network, seeds, LSPS, progress)
    }

    /// The same with another load than the paper's [`LSPS`].
    pub fn run_with_lsps(
        network: Option<&Network>,
        seeds: u32,
        lsps: u32,
        progress: impl Fn(usize, usize) + Sync,
    ) -> Result<Self, Error> {
        let mut methods = vec![Method::Protection, Method::Restoration];
        for granularity in GRANULARITIES {
            methods.extend(HOLD_ONS.map(|hold_on| Method::Pssrm { hold_on, granularity }));
        }
        let (ended, total) = (AtomicUsize::new(0), methods.len() * seeds as usize);
        let point = |&method: &Method| {
            let run = |seed: u32| {
                let sample = run(network, method, lsps, seed.into());
                progress(ended.fetch_add(1, Ordering::Relaxed) + 1, total);
                sample
            };
            Ok(Point::new(method, (1..=seeds).into_par_iter().map(run).collect::<Result<_, _>>()?))
        };
        let points = methods.iter().map(point).collect::<Result<Vec<_>, _>>()?;
        let network = network.map_or("random", |network| &network.name).to_owned();
        Ok(Self { network, seeds, lsps, claims: claims::judge(&points), points })
    }
}

/// A seed gives every method the same network and the same LSPs, so that their samples are paired.
fn run(base: Option<&Network>, method: Method, lsps: u32, seed: u64) -> Result<Sample, Error> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut network = base.cloned().unwrap_or_else(|| graph::random(&mut rng));
    network.configurations.clear();
    network.set_link_bandwidths(|| Bandwidth::from_bps(rng.random_range(100..=1000) * 1_000_000));
    network.draw_demands(lsps as usize, 10..=100, rng.random());
    drop_blocked(&mut network);

    let mut options = Options { cut: Cut::Carrier, deadline: DEADLINE, seed, ..Options::default() };
    options.conditions.carrier_delay = Duration::from_millis(5);
    options.conditions.switch_delay = Duration::from_micros(rng.random_range(5000..=10_000));
    options.schemes = vec![method.scheme().into()];
    if let Method::Pssrm { hold_on, granularity } = method {
        options.settings = vec![
            Setting::new("recovery.hold-on", format!("{hold_on}ms")),
            Setting::new("recovery.granularity", granularity),
        ];
    }
    let scenarios = Scenario::single_failures(&network.topology, &[FailureKind::Link]);
    Ok(sample(method, &Study::run(&network, &scenarios, &options, |_, _| {})?.schemes[0]))
}

/// The paper's LSPs take their shortest routes, so a request that finds no room there is blocked. Left
/// in, it would try again at every failure, and take spare capacity that no recovery asked for.
fn drop_blocked(Network { topology, demands, .. }: &mut Network) {
    let mut loads = BTreeMap::<_, Bandwidth>::new();
    demands.retain(|demand| {
        let Some(route) = topology.shortest_path(demand.from, demand.to, |_| true) else {
            return false;
        };
        let fits = route.iter().all(|&hop| {
            *loads.entry(hop).or_default() + demand.bandwidth <= topology.link(hop.link()).bandwidth
        });
        for hop in route.into_iter().filter(|_| fits) {
            *loads.entry(hop).or_default() += demand.bandwidth;
        }
        fits
    });
}

fn sample(method: Method, outcome: &SchemeOutcome) -> Sample {
    let hit = outcome.failures.iter().flat_map(|failure| &failure.lsps);
    let own = hit.filter(|lsp| match method {
        Method::Protection => outcome.lsps[lsp.lsp].protected,
        Method::Restoration => true,
        Method::Pssrm { .. } => !lsp.rerouted,
    });
    let times: Vec<_> = own.filter_map(|lsp| lsp.recovery_ms).collect();
    let ratio = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
    [
        ratio(100.0 * outcome.spare_capacity, outcome.working_capacity),
        ratio(times.iter().sum(), times.len() as f64),
        ratio(100.0 * times.len() as f64, outcome.affected as f64),
        ratio(100.0 * outcome.recovered as f64, outcome.affected as f64),
        Some(outcome.established as f64),
    ]
}

impl Point {
    fn new(method: Method, samples: Vec<Sample>) -> Self {
        let estimate = |measure| Estimate::of(values(&samples, measure).flatten());
        Self {
            method: method.to_string(),
            established: estimate(Measure::Established),
            spare_percent: estimate(Measure::Spare),
            recovery_ms: estimate(Measure::Time),
            recovered_percent: estimate(Measure::Recovered),
            recovered_in_the_end_percent: estimate(Measure::RecoveredInTheEnd),
            of: method,
            samples,
        }
    }

    /// What each seed measured for a method.
    fn values(
        points: &[Self],
        method: Method,
        measure: Measure,
    ) -> impl Iterator<Item = Option<f64>> {
        let point = points.iter().find(move |point| point.of == method);
        point.into_iter().flat_map(move |point| values(&point.samples, measure))
    }
}

fn values(samples: &[Sample], measure: Measure) -> impl Iterator<Item = Option<f64>> {
    samples.iter().map(move |sample| sample[measure as usize])
}

impl Method {
    fn scheme(self) -> &'static str {
        match self {
            Self::Protection => "1+1",
            Self::Restoration => "reroute",
            Self::Pssrm { .. } => "segment",
        }
    }
}

impl std::fmt::Display for Method {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Protection => f.write_str("1+1"),
            Self::Restoration => f.write_str("restoration"),
            Self::Pssrm { hold_on, granularity: GRANULARITY } => write!(f, "PSSRM {hold_on} ms"),
            Self::Pssrm { hold_on, granularity } => {
                write!(f, "PSSRM {hold_on} ms, granularity {granularity}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use switchback_topology::document::Document;

    use super::*;

    #[test]
    fn a_request_is_blocked_by_a_full_link_of_its_shortest_route_and_then_takes_nothing() {
        let text = r#"{"nodes": [{"id": "a"}, {"id": "b"}, {"id": "c"}],
            "edges": [{"source": "a", "target": "b", "capacity": 10, "dist": 1},
                      {"source": "b", "target": "c", "capacity": 10, "dist": 1},
                      {"source": "a", "target": "c", "dist": 9}]}"#;
        let mut network = Network::from_document(&Document::new("net", text)).unwrap();
        network.read_demands(&Document::new("csv", "b,c,6\na,c,6\na,b,10\nc,a,6")).unwrap();
        drop_blocked(&mut network);
        let names: Vec<_> = network.demands.iter().map(|demand| &demand.name).collect();
        assert_eq!(names, ["b-c", "a-b", "c-a"]);
    }
}
