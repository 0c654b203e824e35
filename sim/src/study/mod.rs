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
        let run_scheme = |scheme: &String| {
            let report =
                |what: &str| progress(&format!("{scheme}: {what}"), ended.load(Ordering::Relaxed));
            let (setup, harness) = Setup::converge(network, scheme, options, report)?;
            let snapshot = Snapshot::new(harness);
            let run_trial = |scenario: &Scenario| {
                let result = snapshot.branch(|harness| Trial::run(harness, &setup, scenario));
                ended.fetch_add(1, Ordering::Relaxed);
                report(&scenario.name);
                result.map_err(|cause| Error::Trial { scenario: scenario.name.clone(), cause })
            };
            let trials = scenarios.par_iter().map(run_trial).collect::<Result<_, _>>()?;
            Ok(SchemeOutcome::new(scheme, &setup, scenarios, trials))
        };
        let schemes = options.schemes.iter().map(run_scheme).collect::<Result<_, _>>()?;
        Ok(Self::new(network, options.seed, schemes))
    }
}
