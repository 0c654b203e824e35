//! Switchback's protocol cores wired into one router, without I/O.
//!
//! The daemon runs a [`Router`] on real sockets and the simulator runs it on a virtual clock. After
//! any `handle_*` call, a driver:
//!
//! 1. drains [`Router::poll_output`] and applies what it yields, in order;
//! 2. only then sends: [`Router::poll_urgent`] on the switchover thread, and
//!    [`Router::poll_transmit`], which includes it, elsewhere;
//! 3. reads both deadlines again. [`Router::poll_urgent_timeout`] is for
//!    [`Router::handle_urgent_timeout`], on the switchover thread. [`Router::poll_timeout`] is for
//!    [`Router::handle_timeout`], which does one step of the bulk work.
//!
//! No call does work in proportion to the number of LSPs, so two threads can share a router under a
//! lock. The [`Detector`] stands apart, and needs no lock at all.

mod backups;
mod cohorts;
pub mod config;
mod detector;
mod event;
mod ldp;
mod links;
mod liveness;
mod lsps;
pub mod oam;
pub mod objects;
mod ospf;
mod output;
mod recorded;
mod restart;
mod reverse;
mod router;
mod routing;
mod secondary;
mod sessions;
mod shared;
pub mod show;
mod sinks;
mod statics;
mod takeover;
mod treatment;
mod tunnels;

pub use detector::{BfdDatagram, BfdRow, Detector};
pub use event::{Event, EventKind};
pub use liveness::{Cause, Liveness};
pub use output::Output;
pub use router::Router;
pub use switchback_recovery::selector::Command;
pub use tunnels::CommandError;
