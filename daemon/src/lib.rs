//! The Switchback router on real sockets.
//!
//! Two threads share the router. The *switchover* thread runs at real-time priority and does only
//! what an outage waits for: carrier, BFD, urgent RSVP messages and recovery's timers. A tokio
//! runtime on the main thread does the rest: signalling, routes, the [`control`] socket, metrics and
//! signals. It holds the router for one bounded step at a time, under a lock with priority
//! inheritance, so a switchover waits for one such step at most. A third thread,
//! between the two in priority, sends and judges OAM probes.

mod bfd;
mod code;
pub mod control;
mod daemon;
mod events;
mod host;
mod ldp;
mod logging;
mod memory;
mod metrics;
mod oam;
mod ospf;
mod realtime;
mod shared;
mod signalling;
mod switchover;

use std::path::Path;
use std::{panic, process};

use anyhow::Result;
use tokio::task::LocalSet;

/// DSCP CS6, network control, as a whole octet.
const TRAFFIC_CLASS: u32 = 0xC0;

/// Runs the router that a file describes, until SIGTERM or SIGINT. It takes over the process's
/// logging, signals and panics.
pub fn run(config: &Path) -> Result<()> {
    let log = logging::start()?;
    // Half a router is worse than none: forwarding outlives the process, and a restart resumes it.
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        process::abort();
    }));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, daemon::run(config));
    log.flush();
    result
}
