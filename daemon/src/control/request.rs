//! What a running daemon can be asked. These types are both the command line's grammar and the
//! socket's, so the two cannot drift apart; their comments are the help text.

use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};

use super::{Echo, LdpSubject, Order, TunnelEdit};

/// A command for a running daemon.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Subcommand)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Request {
    /// Show a running router's state
    #[command(subcommand)]
    Show(Subject),
    /// Command the selector of a 1+1, 1:1 or shared-mesh tunnel
    Protect(Order),
    /// Apply the configuration file again, changing only what has changed
    Reload,
    /// Add or remove a tunnel, until the next reload or restart
    #[command(subcommand)]
    Tunnel(TunnelEdit),
    /// Send LSP pings down a tunnel or an LDP LSP
    Ping(Echo),
    /// Trace a tunnel or an LDP LSP hop by hop
    Traceroute(Echo),
}

/// What `show` can show.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Subcommand)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Subject {
    /// The tunnels that start here
    Tunnels(Name),
    /// The LSPs that start, pass or end here; with a name, their routes and history too
    Lsps(Name),
    /// The backups that branch here
    Backups(Name),
    /// The selectors of Y.1720 tunnels, and the groups of LSPs that switch to a backup together
    Protection(Name),
    /// The bandwidth reserved on each link
    Capacity(Name),
    /// RSVP-TE's neighbours and counters
    #[command(subcommand)]
    Rsvp(RsvpSubject),
    /// LDP's neighbours, bindings and Hello adjacencies
    #[command(subcommand)]
    Ldp(LdpSubject),
    /// The BFD sessions
    Bfd(Name),
    /// The sources and sinks of probes, with their defects
    Oam(Name),
    /// The forwarding entries as the kernel has them; with the name `drops`, the packets discarded
    Forwarding(Name),
    /// The links of the network
    Topology(Name),
    /// The connection to FRR's ospfd, and the links of its that cannot be used
    Ospf,
    /// The latest events
    Events {
        /// Only those about this link, tunnel or backup
        #[command(flatten)]
        name: Name,
        /// Keep printing events as they happen
        #[arg(long, short)]
        follow: bool,
    },
    /// The configuration in force, with its defaults filled in
    Config {
        /// Print keys and passwords too
        #[arg(long)]
        secrets: bool,
    },
    /// What Prometheus is served
    Metrics,
}

/// What `show rsvp` can show.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Subcommand)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RsvpSubject {
    /// The routers that messages are exchanged with, and the extensions in use with each
    Neighbors(Name),
    /// The messages sent, received and discarded
    Counters,
}

/// A choice among rows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Args)]
#[serde(transparent)]
pub struct Name {
    /// Show only this one, in full
    pub name: Option<String>,
}

impl Request {
    /// Whether its rows come over time, and so should be printed as they come.
    pub fn is_stream(&self) -> bool {
        matches!(
            self,
            Self::Ping(_) | Self::Traceroute(_) | Self::Show(Subject::Events { follow: true, .. })
        )
    }
}
