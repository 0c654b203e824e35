//! `show topology` and `show capacity`.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use serde::Serialize;
use switchback_mpls::Bandwidth;
use switchback_topology::Srlg;

use super::State;
use crate::Router;

/// A link of the network.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LinkRow {
    /// The router at one end.
    pub a: String,
    /// Its address, or its router ID if the link is unnumbered.
    pub a_address: Ipv4Addr,
    /// The router at the other.
    pub b: String,
    /// Its address.
    pub b_address: Ipv4Addr,
    /// Whether it is believed to work.
    pub state: State,
    /// Its cost.
    pub metric: u32,
    /// What may be reserved, each way.
    pub bandwidth: Bandwidth,
    /// Its shared-risk groups.
    pub srlg: Vec<Srlg>,
    /// What `a` says is left toward `b`, at the weakest priority, if the topology comes from OSPF.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub a_unreserved: Option<Bandwidth>,
    /// The same from `b` toward `a`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub b_unreserved: Option<Bandwidth>,
    /// What `a` and `b` call it, if it is unnumbered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub interface_ids: Option<(u32, u32)>,
    /// Whether OSPF has given it up.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub withdrawn: bool,
}

/// What is reserved on one of this router's links, outward.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CapacityRow {
    /// The interface.
    pub interface: String,
    /// The router at the other end.
    pub neighbor: Option<String>,
    /// What may be reserved.
    pub bandwidth: Bandwidth,
    /// What LSPs hold.
    pub reserved: Bandwidth,
    /// What is set aside for shared protection: the largest of `by_failure`.
    pub shared: Bandwidth,
    /// What each single failure would send onto the link.
    pub by_failure: BTreeMap<String, Bandwidth>,
}

impl Router {
    /// The links of the network.
    pub fn link_rows(&self) -> Vec<LinkRow> {
        let topology = self.topology();
        let rows = topology.links().map(|(id, link)| LinkRow {
            a: topology.name(link.ends[0].router),
            a_address: topology.neighbor_address(id.forward().reverse()),
            b: topology.name(link.ends[1].router),
            b_address: topology.neighbor_address(id.forward()),
            state: State::of(topology.is_up(id)),
            metric: link.metric,
            bandwidth: link.bandwidth,
            srlg: link.srlgs.clone(),
            a_unreserved: topology.unreserved(id.forward(), 7),
            b_unreserved: topology.unreserved(id.forward().reverse(), 7),
            interface_ids: topology
                .interface_id(id.forward())
                .zip(topology.interface_id(id.forward().reverse())),
            withdrawn: topology.is_withdrawn(id),
        });
        rows.collect()
    }

    /// This router's RSVP links.
    pub fn capacity_rows(&self) -> Vec<CapacityRow> {
        let rows = self.speaker.links().filter_map(|link| {
            let port = self.ports.get(&link.id)?;
            Some(CapacityRow {
                interface: port.interface.name.clone(),
                neighbor: port.hop.map(|hop| self.topology().name(self.topology().to(hop).router)),
                bandwidth: link.bandwidth,
                reserved: self.speaker.reserved(link.id),
                shared: self.shared.reserve(link.id),
                by_failure: (self
                    .shared
                    .ledger(link.id)
                    .into_iter()
                    .flat_map(|ledger| ledger.row().iter()))
                .map(|(risk, bandwidth)| (risk.name(self.topology()), bandwidth))
                .collect(),
            })
        });
        rows.collect()
    }

    /// How many failure notices could not be read.
    pub fn bad_notices(&self) -> u64 {
        self.network.bad_notices
    }
}
