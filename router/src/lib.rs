//! Switchback's protocol cores wired into one router, without I/O.

pub mod config;
mod liveness;

pub use liveness::{Cause, Liveness};
