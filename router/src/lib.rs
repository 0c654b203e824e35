//! Switchback's protocol cores wired into one router, without I/O.

pub mod config;
mod detector;
mod liveness;

pub use detector::{BfdDatagram, BfdRow, Detector};
pub use liveness::{Cause, Liveness};
