//! `ping` and `traceroute`. The first row describes the run, and each later one a request.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde::{Deserialize, Serialize};
use switchback_router::oam::Ping;

use super::rows::Rows;
use crate::daemon::Daemon;

/// What `ping` and `traceroute` take.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Args)]
#[non_exhaustive]
pub struct Echo {
    /// A tunnel's name, or an LDP FEC: a prefix, an address or a router's name
    #[arg(value_name = "TUNNEL-OR-PREFIX")]
    pub target: String,
    /// How many requests to send [default: 5], or hops to try [default: 30]
    #[arg(long, short, value_parser = clap::value_parser!(u32).range(1..))]
    pub count: Option<u32>,
    /// The least time between requests [default: 200ms for ping]
    #[arg(long, short, value_parser = humantime::parse_duration)]
    pub interval: Option<Duration>,
    /// How long to wait for each reply [default: 2s]
    #[arg(long, short = 'W', value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
    /// Pad each request's IP packet to so many octets
    #[arg(long, short)]
    pub size: Option<u16>,
}

pub(super) async fn run(daemon: &Daemon, echo: Echo, trace: bool, rows: &mut Rows) -> Result<()> {
    let mut ping = Ping::new(echo.target, trace);
    ping.count = echo.count.unwrap_or(ping.count);
    ping.interval = echo.interval.unwrap_or(ping.interval);
    ping.timeout = echo.timeout.unwrap_or(ping.timeout);
    ping.size = echo.size.unwrap_or(ping.size);
    let (start, mut outcomes) = crate::oam::ping(daemon, &ping)?;
    rows.send([start]).await?;
    loop {
        rows.flush().await?;
        let Some(row) = outcomes.recv().await else { return Ok(()) };
        rows.send([row]).await?;
    }
}
