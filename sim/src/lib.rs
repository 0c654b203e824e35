//! What will fail, how fast it recovers and what that costs, before anything is deployed.

mod failure;
pub mod harness;
pub mod plan;

pub use failure::FailureKind;

use switchback_mpls::Bandwidth;

/// Reports give bandwidth in Mbit/s, as the networks' files do.
fn megabits(bandwidth: Bandwidth) -> f64 {
    bandwidth.bps() as f64 / 1e6
}
