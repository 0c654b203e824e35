//! Following a data packet through the forwarders as they stand at this instant.

use std::collections::VecDeque;
use std::net::Ipv4Addr;

use etherparse::IpNumber;
use switchback_mpls::forwarder::{DropReason, PuntReason, Verdict};
use switchback_mpls::{Frame, RouterId};
use switchback_topology::Hop;

use super::Harness;
use super::node::{hop_of, interface_id};
use super::wire::ipv4;

/// Where a packet went.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    /// The hops that it crossed.
    pub route: Vec<Hop>,
    /// How it ended.
    pub fate: Fate,
}

/// How a packet's journey ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// It left MPLS at this router, or never entered it.
    Delivered(RouterId),
    /// It was sent onto a link that has failed.
    Lost,
    /// This router discarded it.
    Dropped(RouterId, DropReason),
    /// This router's control plane got it: for its TTL, say, or an unknown label.
    Punted(RouterId, PuntReason),
}

impl Harness {
    /// Sends a packet for `destination` into a router, and follows every copy of it.
    pub fn trace_copies(&mut self, from: RouterId, destination: Ipv4Addr) -> Vec<Trace> {
        let packet =
            ipv4([from.0, destination], IpNumber::UDP, u8::MAX, &[0; 8]).unwrap_or_default();
        let mut pending = VecDeque::from([(Vec::<Hop>::new(), Frame::ip(packet))]);
        let mut traces = Vec::new();
        while let Some((route, frame)) = pending.pop_front() {
            let last = route.last().copied();
            let here = last.map_or(from, |hop| self.topology.to(hop).router);
            let arrives = last.is_none_or(|hop| self.carries(hop));
            let Some(node) = self.nodes.get_mut(&here).filter(|_| arrives) else {
                traces.push(Trace { route, fate: Fate::Lost });
                continue;
            };
            let verdict = match last {
                Some(hop) => {
                    node.forwarder.receive(interface_id(&self.topology, hop.reverse()), &frame)
                }
                None => node.forwarder.originate(&frame),
            };
            let fate = match verdict {
                Verdict::Send(copies) => {
                    for copy in copies {
                        let hop = hop_of(&self.topology, here, copy.next_hop.interface);
                        pending.extend(hop.map(|hop| ([&route[..], &[hop]].concat(), copy.frame)));
                    }
                    continue;
                }
                Verdict::Deliver { .. } => Fate::Delivered(here),
                Verdict::Drop(reason) => Fate::Dropped(here, reason),
                Verdict::Punt(punt) => Fate::Punted(here, punt.reason),
            };
            traces.push(Trace { route, fate });
        }
        traces
    }

    /// The same, for the copy that is delivered, or else the first.
    pub fn trace(&mut self, from: RouterId, destination: Ipv4Addr) -> Trace {
        let traces = self.trace_copies(from, destination).into_iter();
        let best = traces.min_by_key(|trace| !matches!(trace.fate, Fate::Delivered(_)));
        best.unwrap_or(Trace { route: Vec::new(), fate: Fate::Lost })
    }
}
