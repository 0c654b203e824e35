//! The label information base, and the procedures of RFC 5036 appendix A.
//!
//! The appendix lists what to send on each event. Here an event only records a fact and marks its
//! FEC, and two loops later make the world agree with the facts:
//!
//! - `forwarding` takes FECs from the backlog, gives them labels and writes their entries;
//! - `advertise` takes them from a peer's pending set, as fast as that peer reads, and says
//!   whatever the peer has not been told.
//!
//! So the outcome does not depend on the order of events, a label is advertised only once it
//! forwards, and a slow peer costs one bit for each FEC rather than a queue.

mod advertise;
mod attributes;
mod forwarding;
mod next_hops;
mod peer;
mod receive;
mod relay;
mod table;
mod work_set;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use switchback_mpls::{Interface, InterfaceId, LabelPool, NextHop};

pub use self::next_hops::Tunnel;
pub(crate) use self::peer::Terms;
pub(crate) use self::receive::Inbound;
pub(crate) use self::table::{is_link_local, is_routable, is_unicast};

use self::attributes::Attributes;
use self::forwarding::Forwarding;
use self::next_hops::NextHops;
use self::peer::{Exchange, Peer, Received};
use self::table::{Fec, FecId, Offer, Table, canonical, is_bindable};
use self::work_set::WorkSet;
use crate::packet::{LdpId, StatusCode};
use crate::{BindingView, Config, Summary};

#[derive(Debug)]
pub(crate) struct Labels {
    table: Table,
    next_hops: NextHops,
    peers: BTreeMap<LdpId, Peer>,
    /// The FECs whose label or forwarding entries may be out of date.
    backlog: WorkSet,
    forwarding: Forwarding,
    /// What goes upstream with each FEC's label, where anything does.
    attributes: BTreeMap<FecId, Attributes>,
    addresses: BTreeSet<IpAddr>,
    subnets: BTreeSet<IpNetwork>,
    /// The Notifications passed on since the last retry.
    relayed: BTreeSet<(FecId, StatusCode)>,
    /// Set whenever a message has cost a walk over every FEC.
    pub(crate) walked: bool,
}

impl Labels {
    pub(crate) fn new(pool: LabelPool) -> Self {
        Self {
            table: Table::default(),
            next_hops: NextHops::default(),
            peers: BTreeMap::new(),
            backlog: WorkSet::default(),
            forwarding: Forwarding::new(pool),
            attributes: BTreeMap::new(),
            addresses: BTreeSet::new(),
            subnets: BTreeSet::new(),
            relayed: BTreeSet::new(),
            walked: false,
        }
    }

    pub(crate) fn set_route(&mut self, prefix: IpNetwork, hops: &[NextHop]) {
        let prefix = canonical(prefix);
        if is_bindable(prefix) {
            let id = self.table.find_or_add(prefix);
            let group = Some(self.next_hops.acquire(hops, &self.peers));
            let old = std::mem::replace(&mut self.table[id].route, group);
            old.into_iter().for_each(|old| self.next_hops.release(old));
            if old != group {
                self.backlog.insert(id);
            }
        }
    }

    pub(crate) fn remove_route(&mut self, prefix: IpNetwork) {
        if let Some(id) = self.table.find(canonical(prefix))
            && let Some(group) = self.table[id].route.take()
        {
            self.next_hops.release(group);
            self.backlog.insert(id);
        }
    }

    /// Forgets every route, so that every label and entry goes.
    pub(crate) fn clear_routes(&mut self) {
        for (id, fec) in self.table.iter_mut() {
            fec.route.take().into_iter().for_each(|group| self.next_hops.release(group));
            fec.connected = false;
            self.backlog.insert(id);
        }
        self.subnets.clear();
    }

    /// Takes this router's addresses and subnets from its interfaces.
    pub(crate) fn set_interfaces(
        &mut self,
        config: &Config,
        all: &BTreeMap<InterfaceId, Interface>,
    ) {
        let running = all.values().filter(|interface| config.interfaces.contains(&interface.name));
        self.next_hops.interfaces = running.map(|interface| interface.id).collect();
        self.next_hops.outdated = true;

        let own = all.values().filter(|interface| interface.up).flat_map(|up| &up.addresses);
        self.addresses = own.clone().map(IpNetwork::ip).filter(|&ip| is_unicast(ip)).collect();
        self.exchanges().for_each(|exchange| exchange.addresses_outdated = true);

        let subnets: BTreeSet<_> = own.map(|&a| canonical(a)).filter(|&s| is_bindable(s)).collect();
        for subnet in subnets.symmetric_difference(&self.subnets) {
            let id = self.table.find_or_add(*subnet);
            self.table[id].connected = subnets.contains(subnet);
            self.backlog.insert(id);
        }
        self.subnets = subnets;
    }

    pub(crate) fn set_tunnels(&mut self, tunnels: Vec<Tunnel>) {
        if tunnels != self.next_hops.tunnels {
            self.next_hops.tunnels = tunnels;
            self.reconsider_all();
        }
    }

    pub(crate) fn reconsider_all(&mut self) {
        self.backlog.extend(self.table.select(|_| true));
    }

    /// A session has become operational.
    pub(crate) fn open(&mut self, id: LdpId, terms: Terms) {
        let mut exchange = Exchange::default();
        exchange.addresses_outdated = true;
        exchange.pending.extend(self.table.select(Fec::is_routed));
        if !terms.on_demand {
            exchange.sweeps = terms.families.iter().map(|&family| (family, None)).collect();
        }
        exchange.terms = terms;
        self.peers.entry(id).or_default().session = Some(exchange);
    }

    pub(crate) fn set_peer_interfaces(&mut self, id: LdpId, interfaces: BTreeSet<InterfaceId>) {
        if let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.interfaces != interfaces) {
            peer.interfaces = interfaces;
            self.next_hops.outdated = true;
        }
    }

    pub(crate) fn peer_is_on(&self, id: LdpId, interface: InterfaceId) -> bool {
        self.peers.get(&id).is_some_and(|peer| peer.interfaces.contains(&interface))
    }

    /// A session has ended. Its labels stay in use until [`Self::purge`] (RFC 3478 §3.3).
    pub(crate) fn close(&mut self, id: LdpId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        if peer.session.take().is_none() {
            return;
        }
        peer.restarting = true;
        peer.stale_addresses.clone_from(&peer.addresses);
        for (id, fec) in self.table.iter() {
            match peer.received.get(id) {
                Received::Nothing => {}
                old => {
                    peer.set_received(id, old.label().map_or(Received::Nothing, Received::Stale))
                }
            }
            // These may have been waiting for nothing but a word from this peer.
            if fec.offer != Offer::Own {
                self.backlog.insert(id);
            }
        }
    }

    /// Forgets what a peer said in earlier sessions and has not said again.
    pub(crate) fn purge(&mut self, id: LdpId) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        for fec in self.table.select(|_| true) {
            if let Received::Stale(_) = peer.received.get(fec) {
                peer.set_received(fec, Received::Nothing);
                self.backlog.insert(fec);
            }
        }
        peer.addresses = &peer.addresses - &std::mem::take(&mut peer.stale_addresses);
        self.next_hops.outdated = true;
        peer.restarting = false;
        if peer.session.is_none() {
            self.peers.remove(&id);
        }
        if !self.peers.values().any(|peer| peer.restarting) {
            self.forwarding.resting.clear();
        }
    }

    /// Tries again whatever was refused: labels, forwarding entries, requests (TO.1 to 3).
    pub(crate) fn retry(&mut self) {
        self.relayed.clear();
        self.backlog.append(&mut self.forwarding.starved);
        for peer in self.peers.values_mut() {
            while let Some(id) = peer.session.as_mut().and_then(|exchange| exchange.refused.pop()) {
                if peer.received.get(id) == Received::Refused {
                    peer.set_received(id, Received::Nothing);
                    self.backlog.insert(id);
                }
            }
        }
    }

    fn exchanges(&mut self) -> impl Iterator<Item = &mut Exchange> {
        self.peers.values_mut().filter_map(|peer| peer.session.as_mut())
    }

    fn accepts(config: &Config, peer: LdpId, prefix: IpNetwork) -> bool {
        config.accept.permits(prefix)
            && config.neighbors.get(&peer.router).is_none_or(|own| own.accept.permits(prefix))
    }

    /// A peer's addresses, and how many of its labels are held.
    pub(crate) fn learnt_from(&self, id: LdpId) -> (Vec<IpAddr>, usize) {
        let peer = self.peers.get(&id);
        peer.map(|peer| (peer.addresses.iter().copied().collect(), peer.held)).unwrap_or_default()
    }

    pub(crate) fn summary(&self) -> Summary {
        Summary {
            fecs: self.table.len(),
            local_labels: self.forwarding.leases,
            starved: self.forwarding.starved.len(),
            backlog: self.backlog.len(),
        }
    }

    pub(crate) fn bindings(&self, config: &Config, only: Option<IpNetwork>) -> Vec<BindingView> {
        let mut rows = Vec::new();
        let mut describe = |id: FecId| {
            let (fec, first) = (&self.table[id], rows.len());
            let ways = self.downstream(config, id);
            let local = BindingView {
                prefix: fec.prefix,
                neighbor: None,
                local_label: fec.label(),
                remote_label: None,
                in_use: false,
                stale: false,
            };
            for (&neighbor, peer) in &self.peers {
                let received = peer.received.get(id);
                if received.label().is_some() && Self::accepts(config, neighbor, fec.prefix) {
                    rows.push(BindingView {
                        neighbor: Some(neighbor.router),
                        remote_label: received.label(),
                        in_use: ways.iter().any(|way| way.peer == neighbor),
                        stale: matches!(received, Received::Stale(_)),
                        ..local
                    });
                }
            }
            if rows.len() == first && local.local_label.is_some() {
                rows.push(local);
            }
        };
        match only {
            Some(prefix) => self.table.find(canonical(prefix)).into_iter().for_each(&mut describe),
            None => self.table.select(|_| true).for_each(&mut describe),
        }
        rows.sort_by_key(|row| row.prefix);
        rows
    }
}
