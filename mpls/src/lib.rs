//! The vocabulary that Switchback's crates share: labels and their pool, bandwidth, interfaces,
//! timers, forwarding entries and a forwarder. Nothing here does I/O or reads a clock.

mod bandwidth;
mod class;
mod constraints;
mod deadlines;
pub mod fib;
pub mod forwarder;
mod frame;
mod ip;
mod label;
mod net;
mod pool;

pub use bandwidth::{Bandwidth, ParseBandwidthError};
pub use class::{ClassMap, Dscp, InvalidClass, Model};
pub use constraints::{Affinities, Priorities};
pub use deadlines::Deadlines;
pub use frame::{EtherType, Frame, Payload, Shim};
pub use label::{Label, LabelOutOfRange, LabelStack};
pub use net::{Interface, InterfaceId, NextHop, RouterId};
pub use pool::{LabelLease, LabelPool};
