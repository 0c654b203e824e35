//! `show rsvp neighbors` and `show rsvp counters`.

use std::net::Ipv4Addr;

use serde::Serialize;
use switchback_rsvp_te::HelloState;

use crate::Router;

/// A router that this one exchanges RSVP messages with.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RsvpNeighborRow {
    /// Its address.
    pub neighbor: Ipv4Addr,
    /// The link to it; none for a router that is further away, such as the far end of a backup.
    pub interface: Option<String>,
    /// What Hello says of it.
    pub hello: HelloState,
    /// What is in use with it: `refresh-reduction`, `reliable-refresh`, `graceful-restart`, `integrity`.
    pub features: Vec<&'static str>,
    /// The LSPs that come from it.
    pub lsps_in: usize,
    /// The LSPs that go to it.
    pub lsps_out: usize,
    /// The messages waiting to be sent to it.
    pub queued: usize,
}

/// One of RSVP's counters.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct RsvpCounterRow {
    /// `received`, `sent`, `discarded`, `retransmitted`, `timed-out` or `preempted`.
    pub counter: &'static str,
    /// The message type, or the reason for discarding.
    pub detail: Option<&'static str>,
    /// How many since the start.
    pub count: u64,
}

impl Router {
    /// RSVP's neighbours.
    pub fn rsvp_neighbor_rows(&self) -> impl Iterator<Item = RsvpNeighborRow> + '_ {
        self.speaker.neighbors().map(|neighbor| {
            let features = [
                ("refresh-reduction", neighbor.refresh_reduction),
                ("reliable-refresh", neighbor.refresh_independent),
                ("graceful-restart", neighbor.graceful_restart),
                ("integrity", neighbor.authenticated),
            ];
            let name = |id| {
                self.ports
                    .get(&id)
                    .map_or_else(|| format!("{id}"), |port| port.interface.name.clone())
            };
            RsvpNeighborRow {
                neighbor: neighbor.address,
                interface: neighbor.interface.map(name),
                hello: neighbor.hello,
                features: features
                    .into_iter()
                    .filter_map(|(name, used)| used.then_some(name))
                    .collect(),
                lsps_in: neighbor.lsps_in,
                lsps_out: neighbor.lsps_out,
                queued: neighbor.queued,
            }
        })
    }

    /// RSVP's counters.
    pub fn rsvp_counter_rows(&self) -> Vec<RsvpCounterRow> {
        let counters = self.speaker.counters();
        let row = |counter, detail, count| RsvpCounterRow { counter, detail, count };
        let received =
            counters.received.iter().map(|(kind, &count)| row("received", kind.name(), count));
        let sent = counters.sent.iter().map(|(kind, &count)| row("sent", kind.name(), count));
        let discarded = counters
            .discarded
            .iter()
            .map(|(why, &count)| row("discarded", Some(why.name()), count));
        let others = [
            row("retransmitted", None, counters.retransmitted),
            row("timed-out", None, counters.timed_out),
            row("preempted", None, counters.preempted),
        ];
        received.chain(sent).chain(discarded).chain(others).collect()
    }
}
