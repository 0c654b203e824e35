//! The vocabulary that Switchback's crates share: labels and their pool, bandwidth, interfaces,
//! timers and forwarding entries. Nothing here does I/O or reads a clock.

mod bandwidth;
mod deadlines;
pub mod fib;
mod label;
mod net;
mod pool;

pub use bandwidth::{Bandwidth, ParseBandwidthError};
pub use deadlines::Deadlines;
pub use label::{Label, LabelOutOfRange, LabelStack};
pub use net::{Interface, InterfaceId, NextHop, RouterId};
pub use pool::{LabelLease, LabelPool};
