//! Failure studies: a network is set up under a scheme, failed in each way in turn, and watched.
//!
//! Nothing here works out what recovery should do. The routers of a [`Harness`](crate::harness)
//! do what they do, and the study reads their forwarding tables, reservations and messages.

mod options;
mod outcome;
mod scenario;
mod setup;
mod snapshot;
mod trial;

use std::sync::atomic::{AtomicUsize, Ordering};

pub use options::{AS_CONFIGURED, Options, Setting, schemes};
pub use outcome::{
    FailureOutcome, LinkCapacity, Lsp, LspOutcome, MapLink, MapNode, SchemeOutcome, Study, Times,
};
use rayon::prelude::*;
pub use scenario::Scenario;
use switchback_topology::import::Network;

use self::setup::Setup;
use self::snapshot::Snapshot;
use self::trial::Trial;

/// Setting up takes one core, so several schemes are set up side by side: as many as keep their
/// routers and LSPs together below this, and so their memory to some hundreds of megabytes.
const MOST_AT_ONCE: usize = 5000;

/// Why a study could not be run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A router refused its configuration.
    #[error("the configuration of {router} under {scheme} is refused: {reason}")]
    Configuration {
        /// The router.
        router: String,
        /// The scheme.
        scheme: String,
        /// The key, and what is wrong with it.
        reason: String,
    },
    /// The process that simulated a failure did not finish.
    #[error("the simulation of {scenario} did not finish: {cause}")]
    Trial {
        /// The failure.
        scenario: String,
        /// What became of the process.
        cause: std::io::Error,
    },
}

impl Study {
    /// Runs every scenario under every scheme, on all cores. The outcome depends on the seed and not
    /// on the cores. `progress` is told what is being done, and how many trials have ended.
    ///
    /// Each trial runs in a child process, forked from this one.
    pub fn run(
        network: &Network,
        scenarios: &[Scenario],
        options: &Options,
        progress: impl Fn(&str, usize) + Sync,
    ) -> Result<Self, Error> {
        let ended = AtomicUsize::new(0);
        let report = |scheme: &str, what: &str| {
            progress(&format!("{scheme}: {what}"), ended.load(Ordering::Relaxed));
        };
        let set_up = |scheme: &String| {
            Setup::converge(network, scheme, options, |what| report(scheme, what))
        };
        let size = network.demands.len() + network.topology.nodes().count();
        let at_once = (MOST_AT_ONCE / size.max(1)).clamp(1, rayon::current_num_threads());
        let mut schemes = Vec::new();
        for batch in options.schemes.chunks(at_once) {
            // Gathered whole, so that the error is the first scheme's on any number of cores.
            for (scheme, ready) in
                batch.iter().zip(batch.par_iter().map(set_up).collect::<Vec<_>>())
            {
                let (setup, harness) = ready?;
                let snapshot = Snapshot::new(harness);
                let run_trial = |scenario: &Scenario| {
                    let result = snapshot.branch(|harness| Trial::run(harness, &setup, scenario));
                    ended.fetch_add(1, Ordering::Relaxed);
                    report(scheme, &scenario.name);
                    result.map_err(|cause| Error::Trial { scenario: scenario.name.clone(), cause })
                };
                let trials = scenarios.par_iter().map(run_trial).collect::<Result<_, _>>()?;
                schemes.push(SchemeOutcome::new(scheme, &setup, scenarios, trials));
            }
        }
        Ok(Self::new(network, options.seed, schemes))
    }
}
