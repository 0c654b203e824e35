//! The kernel's links, addresses and routes, without an async runtime.
//!
//! A monitor is a file descriptor: wait until it is readable, with `poll` or tokio's `AsyncFd`, and
//! call its `read`, which takes all that is queued. After an overrun it reads the kernel's tables
//! again, so its user sees every lasting change. Requests wait for the kernel's routing lock, so
//! they have no place on a real-time thread.

pub(crate) mod filters;
pub(crate) mod links;
pub(crate) mod neighbors;
mod own_routes;
mod route_message;
mod routes;
pub(crate) mod socket;

pub use links::{LinkEvent, LinkMonitor};
pub use own_routes::{OwnRoutes, ROUTE_PROTOCOL};
pub use routes::{Gateway, Route, RouteMonitor};
