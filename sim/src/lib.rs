//! What will fail, how fast it recovers and what that costs, before anything is deployed.
//!
//! The [`harness`] runs routers on a virtual clock; a [`study`] fails them in every way and reports
//! what happened; [`paper`] is the PSSRM paper's study; and [`plan`] chooses shared backup routes.

mod configuration;
mod failure;
pub mod harness;
pub mod paper;
pub mod plan;
mod report;
pub mod study;

pub use failure::FailureKind;
pub use report::{PAGE_SCRIPT, PAGE_STYLE};

use switchback_mpls::Bandwidth;

/// Reports give bandwidth in Mbit/s, as the networks' files do.
fn megabits(bandwidth: Bandwidth) -> f64 {
    bandwidth.bps() as f64 / 1e6
}

/// Reports give time in milliseconds, to the microsecond.
fn milliseconds(time: std::time::Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}
