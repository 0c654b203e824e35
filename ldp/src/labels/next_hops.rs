//! From routes to the peers downstream (RFC 5036 §2.7, RFC 7552 §8).
//!
//! Many routes have the same next hops. Each distinct set is stored, and resolved, once.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;

use slab::Slab;
use smallvec::SmallVec;
use switchback_mpls::fib::{TunnelId, Via};
use switchback_mpls::{InterfaceId, Label, NextHop, RouterId};

use super::Labels;
use super::peer::Peer;
use super::table::{Fec, FecId, is_link_local};
use crate::packet::LdpId;
use crate::{Config, Filter};

/// A tunnel that LDP may use as a link to its tail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tunnel {
    /// Its forwarding entry.
    pub id: TunnelId,
    /// The LSR ID of its tail, with which there must be a targeted session.
    pub tail: RouterId,
    /// FECs that lie beyond the tail. Those of which the tail is the egress always use the tunnel.
    pub beyond: Filter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GroupId(NonZeroU32);

#[derive(Debug, Default)]
pub(super) struct NextHops {
    groups: Slab<Group>,
    by_hops: BTreeMap<Box<[NextHop]>, GroupId>,
    /// The interfaces that run LDP. Beyond any other lies the edge of the network.
    pub(super) interfaces: BTreeSet<InterfaceId>,
    pub(super) tunnels: Vec<Tunnel>,
    /// Peers, their addresses or the interfaces have changed since the groups were resolved.
    pub(super) outdated: bool,
}

#[derive(Debug)]
struct Group {
    hops: Box<[NextHop]>,
    routes: usize,
    resolved: Resolved,
}

#[derive(Debug, PartialEq)]
struct Resolved {
    peers: Vec<(LdpId, NextHop)>,
    /// No next hop is in the label-switching network.
    edge: bool,
}

/// A way onward that has a label.
#[derive(Clone, Copy, Debug)]
pub(super) struct Downstream {
    pub(super) peer: LdpId,
    pub(super) label: Label,
    pub(super) via: Via,
}

impl GroupId {
    fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

impl NextHops {
    pub(super) fn acquire(&mut self, hops: &[NextHop], peers: &BTreeMap<LdpId, Peer>) -> GroupId {
        let id = self.by_hops.get(hops).copied().unwrap_or_else(|| {
            let resolved = resolve(hops, &self.interfaces, peers);
            let id =
                GroupId::new(self.groups.insert(Group { hops: hops.into(), routes: 0, resolved }));
            self.by_hops.insert(hops.into(), id);
            id
        });
        self.groups[id.index()].routes += 1;
        id
    }

    pub(super) fn release(&mut self, id: GroupId) {
        self.groups[id.index()].routes -= 1;
        if self.groups[id.index()].routes == 0 {
            self.by_hops.remove(&self.groups.remove(id.index()).hops);
        }
    }

    /// The group of a FEC's route, unless the FEC ends here.
    fn onward(&self, fec: &Fec) -> Option<&Group> {
        let group = &self.groups[fec.route?.index()];
        (!fec.connected && !group.hops.is_empty()).then_some(group)
    }
}

fn resolve(
    hops: &[NextHop],
    interfaces: &BTreeSet<InterfaceId>,
    peers: &BTreeMap<LdpId, Peer>,
) -> Resolved {
    let owner = |hop: &NextHop| {
        // Several peers may have the address, and then it is the one on that link.
        let mut owners = peers.iter().filter(|(_, peer)| peer.addresses.contains(&hop.address));
        let on_link = owners.clone().find(|(_, peer)| peer.interfaces.contains(&hop.interface));
        let owner = on_link.or_else(|| owners.next().filter(|_| !is_link_local(hop.address)));
        owner.map(|(&id, _)| (id, *hop))
    };
    // A targeted peer may be next door, and yet take no labels on that link.
    let mut inside = hops.iter().filter(|hop| interfaces.contains(&hop.interface)).peekable();
    Resolved { edge: inside.peek().is_none(), peers: inside.filter_map(owner).collect() }
}

impl Labels {
    /// Resolves the groups again if need be, and marks the FECs of those that changed.
    pub(super) fn resolve_next_hops(&mut self) {
        if !std::mem::take(&mut self.next_hops.outdated) {
            return;
        }
        let mut changed = BTreeSet::new();
        for (index, group) in &mut self.next_hops.groups {
            let resolved = resolve(&group.hops, &self.next_hops.interfaces, &self.peers);
            if resolved != group.resolved {
                group.resolved = resolved;
                changed.insert(Some(GroupId::new(index)));
            }
        }
        if !changed.is_empty() {
            self.walked = true;
            self.backlog.extend(self.table.select(|fec| changed.contains(&fec.route)));
        }
    }

    /// Whether the FEC's route leads to another router.
    pub(super) fn is_transit(&self, id: FecId) -> bool {
        self.next_hops.onward(&self.table[id]).is_some()
    }

    /// Whether that router is outside the label-switching network (RFC 5036 §2.6.1.2).
    pub(super) fn is_at_edge(&self, id: FecId) -> bool {
        self.next_hops.onward(&self.table[id]).is_some_and(|group| group.resolved.edge)
    }

    pub(super) fn is_next_hop(&self, id: FecId, peer: LdpId) -> bool {
        let group = self.next_hops.onward(&self.table[id]);
        group.is_some_and(|group| group.resolved.peers.iter().any(|&(other, _)| other == peer))
    }

    /// Whether a label from this peer could be used for the FEC.
    pub(super) fn has_use_for(&self, id: FecId, peer: LdpId) -> bool {
        let is_tail = || self.next_hops.tunnels.iter().any(|tunnel| tunnel.tail == peer.router);
        self.is_transit(id) && (self.is_next_hop(id, peer) || is_tail())
    }

    /// The ways that the FEC's traffic takes: tunnels, or else the next hops that gave a label.
    pub(super) fn downstream(&self, config: &Config, id: FecId) -> SmallVec<[Downstream; 2]> {
        let fec = &self.table[id];
        let Some(group) = self.next_hops.onward(fec) else { return SmallVec::new() };
        let through = |peer: LdpId, via: Via| {
            let label = self.peers.get(&peer)?.received.get(id).label()?;
            Self::accepts(config, peer, fec.prefix).then_some(Downstream { peer, label, via })
        };
        let tunnels = self.next_hops.tunnels.iter().filter_map(|tunnel| {
            let way = through(LdpId::platform(tunnel.tail), Via::Tunnel(tunnel.id))?;
            let beyond = !tunnel.beyond.is_absent() && tunnel.beyond.permits(fec.prefix);
            (way.label.is_reserved() || beyond).then_some(way)
        });
        let mut ways: SmallVec<_> = tunnels.collect();
        if ways.is_empty() {
            let hops = group.resolved.peers.iter();
            ways.extend(hops.filter_map(|&(peer, hop)| through(peer, Via::Neighbor(hop))));
        }
        ways
    }
}
