//! Link failure detection: carrier and BFD, joined into one verdict for each interface.
//!
//! The [`Detector`] shares nothing with the router, so that a driver can run it on a thread of its
//! own. Each time that thread wakes it hands over every queued datagram, then any stall, then calls
//! [`Detector::handle_timeout`], and drains the `poll_*` methods.

mod watch;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use switchback_mpls::{Interface, InterfaceId};
use switchback_oam::bfd::Verdict;
use switchback_oam::{Discard, Discards};
use switchback_topology::Topology;

pub use self::watch::BfdRow;
use self::watch::Watch;
use crate::config::Config;
use crate::{Cause, Liveness};

/// A BFD control packet to send: to UDP port 3784, from a port above 49151, with TTL 255.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BfdDatagram {
    /// The interface that it must leave by.
    pub interface: InterfaceId,
    /// This router's address there.
    pub source: IpAddr,
    /// The neighbour's.
    pub destination: IpAddr,
    /// The UDP payload.
    pub payload: Vec<u8>,
}

/// Watches every interface of one router.
#[derive(Debug)]
pub struct Detector {
    seed: u64,
    /// By interface name, whether or not such an interface exists yet.
    watches: BTreeMap<String, Watch>,
    links: BTreeMap<InterfaceId, Link>,
    topology: Topology,
    verdicts: VecDeque<Liveness>,
    discards: Discards,
}

#[derive(Debug)]
struct Link {
    interface: Interface,
    /// The last verdict given.
    up: bool,
}

impl Detector {
    /// A detector that knows no interface yet. Each router needs a seed of its own.
    pub fn new(now: Instant, config: &Config, topology: &Topology, seed: u64) -> Self {
        let mut detector = Self {
            seed,
            watches: BTreeMap::new(),
            links: BTreeMap::new(),
            topology: Topology::default(),
            verdicts: VecDeque::new(),
            discards: Discards::default(),
        };
        detector.reconfigure(now, config, topology);
        detector
    }

    /// Applies a new configuration. Sessions that remain are changed in place and stay up.
    pub fn reconfigure(&mut self, now: Instant, config: &Config, topology: &Topology) {
        self.topology = topology.clone();
        for (name, watch) in &mut self.watches {
            if config.interface(name).is_none_or(|interface| interface.bfd.is_none()) {
                watch.retire(now);
            }
        }
        for interface in &config.interfaces {
            let Some(bfd) = &interface.bfd else { continue };
            self.seed = self.seed.wrapping_add(0x9E37_79B9_7F4A_7C15);
            let watch = self.watches.entry(interface.name.clone());
            let watch = watch.or_insert_with(|| Watch::new(now, bfd.session(), self.seed));
            let far_end =
                interface.unnumbered.and_then(|it| it.neighbor(config.router_id, topology));
            watch.configured_peer = bfd.peer.or(far_end.map(|it| it.0.into()));
            (watch.config, watch.retire_at) = (bfd.session(), None);
            watch.session.reconfigure(now, bfd.session());
        }
        self.find_paths();
        self.judge(Cause::Bfd);
    }

    /// Tells every neighbour that BFD stops on purpose, so that none takes it for a failure.
    pub fn shutdown(&mut self, now: Instant) {
        self.watches.values_mut().for_each(|watch| watch.retire(now));
    }

    /// Takes an interface that is new or has changed. A new one gets a verdict either way.
    pub fn handle_interface(&mut self, now: Instant, interface: &Interface) {
        if let (false, Some(watch)) = (interface.up, self.watches.get_mut(&interface.name)) {
            watch.session.handle_path_down(now);
        }
        let known = self.links.get(&interface.id).map(|link| link.up);
        let up = known.unwrap_or_else(|| !works(interface, &self.watches));
        self.links.insert(interface.id, Link { interface: interface.clone(), up });
        self.find_paths();
        self.judge(Cause::Carrier);
    }

    /// Forgets an interface that no longer exists.
    pub fn handle_interface_removed(&mut self, now: Instant, id: InterfaceId) {
        if let Some(link) = self.links.get(&id) {
            self.handle_interface(now, &Interface { up: false, ..link.interface.clone() });
            self.links.remove(&id);
        }
    }

    /// Takes the payload of a datagram to UDP port 3784, which arrived at `at`.
    pub fn handle_datagram(
        &mut self,
        at: Instant,
        interface: InterfaceId,
        source: IpAddr,
        ttl: u8,
        payload: &[u8],
    ) {
        let link = self.links.get(&interface).filter(|link| link.interface.up);
        let Some(watch) = link.and_then(|link| self.watches.get_mut(&link.interface.name)) else {
            return self.discards.count(Discard::NoSession);
        };
        match watch.receive(at, source, ttl, payload) {
            Ok(()) if watch.heard_from.replace(source) != Some(source) => self.find_paths(),
            Ok(()) => {}
            Err(discard) => {
                self.discards.count(discard);
                watch.discards.count(discard);
                watch.last_discard = Some(discard);
            }
        }
        self.judge(Cause::Bfd);
    }

    /// Says that the neighbour's host has answered a datagram with ICMP's "port unreachable".
    pub fn handle_refusal(&mut self, interface: InterfaceId) {
        let link = self.links.get(&interface);
        if let Some(watch) = link.and_then(|link| self.watches.get_mut(&link.interface.name)) {
            watch.is_absent = true;
        }
    }

    /// The next link that BFD has failed although it still carries packets both ways: the
    /// neighbour's daemon has stopped, and its host has not. Drain it after
    /// [`poll_liveness`](Self::poll_liveness), for
    /// [`Router::handle_absence`](crate::Router::handle_absence).
    pub fn poll_absence(&mut self) -> Option<InterfaceId> {
        let mut failed = self.links.values().filter(|link| link.interface.up && !link.up);
        let refused = failed.find(|link| {
            let watch = self.watches.get_mut(&link.interface.name);
            watch.is_some_and(|watch| std::mem::take(&mut watch.is_absent))
        });
        refused.map(|link| link.interface.id)
    }

    /// Says that the driver could not run during the `stall` before `now`, which then does not
    /// count as any neighbour's silence.
    pub fn handle_stall(&mut self, now: Instant, stall: Duration) {
        self.watches.values_mut().for_each(|watch| watch.session.handle_stall(now, stall));
    }

    /// Acts on the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.watches.retain(|_, watch| watch.retire_at.is_none_or(|at| now < at));
        self.watches.values_mut().for_each(|watch| watch.session.handle_timeout(now));
        self.judge(Cause::Bfd);
    }

    /// The next datagram to send.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<BfdDatagram> {
        self.watches.values_mut().find_map(|watch| {
            let (interface, source, destination) = watch.path?;
            let payload = watch.session.poll_transmit(now)?;
            Some(BfdDatagram { interface, source, destination, payload })
        })
    }

    /// The next change in whether a link works.
    pub fn poll_liveness(&mut self) -> Option<Liveness> {
        self.verdicts.pop_front()
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let deadline = |watch: &Watch| match watch.path {
            Some(_) => watch.session.poll_timeout(),
            None => watch.session.detection_deadline(),
        };
        self.watches.values().filter_map(deadline).min()
    }

    /// When a neighbour's silence will next end a session, if nothing is heard meanwhile.
    pub fn silence_deadline(&self) -> Option<Instant> {
        self.watches.values().filter_map(|watch| watch.session.detection_deadline()).min()
    }

    /// `show bfd`: a row for each interface that is configured for it.
    pub fn rows(&self, now: Instant) -> Vec<BfdRow> {
        let configured = self.watches.iter().filter(|(_, watch)| watch.retire_at.is_none());
        configured.map(|(name, watch)| watch.row(now, name, named(&self.links, name))).collect()
    }

    /// Every datagram dropped, on whichever interface.
    pub fn discards(&self) -> &Discards {
        &self.discards
    }

    fn find_paths(&mut self) {
        for (name, watch) in &mut self.watches {
            let interface = named(&self.links, name);
            let implied = || implied_peer(interface?, &self.topology);
            watch.known_peer = watch.configured_peer.or_else(implied);
            watch.path = interface.filter(|interface| interface.up).and_then(|interface| {
                let peer = watch.known_peer.or(watch.heard_from)?;
                Some((interface.id, local_address(interface, peer)?, peer))
            });
        }
    }

    fn judge(&mut self, cause: Cause) {
        for (&interface, link) in &mut self.links {
            let up = works(&link.interface, &self.watches);
            if std::mem::replace(&mut link.up, up) != up {
                self.verdicts.push_back(Liveness { interface, up, cause });
            }
        }
    }
}

fn named<'a>(links: &'a BTreeMap<InterfaceId, Link>, name: &str) -> Option<&'a Interface> {
    links.values().map(|link| &link.interface).find(|interface| interface.name == name)
}

/// BFD can only take a link away: one that it has never seen work is judged by carrier alone.
fn works(interface: &Interface, watches: &BTreeMap<String, Watch>) -> bool {
    let failed = |watch: &Watch| watch.session.verdict() == Verdict::Failed;
    interface.up && !watches.get(&interface.name).is_some_and(failed)
}

/// The far end according to the topology, or else the other address of a subnet of two.
fn implied_peer(interface: &Interface, topology: &Topology) -> Option<IpAddr> {
    let listed = interface.ipv4().find_map(|local| topology.peer_address(local.ip()));
    let other = |address: &IpNetwork| match (address.ip(), address.prefix()) {
        (IpAddr::V4(local), 30) => Some(IpAddr::V4((local.to_bits() ^ 3).into())),
        (IpAddr::V4(local), 31) => Some(IpAddr::V4((local.to_bits() ^ 1).into())),
        (IpAddr::V6(local), 127) => Some(IpAddr::V6((local.to_bits() ^ 1).into())),
        _ => None,
    };
    let paired = || interface.addresses.iter().filter_map(other).min();
    listed.map(IpAddr::V4).or_else(paired)
}

/// Our address in the peer's subnet, or else any of its family.
fn local_address(interface: &Interface, peer: IpAddr) -> Option<IpAddr> {
    let family = interface.addresses.iter().filter(|local| local.is_ipv4() == peer.is_ipv4());
    family.min_by_key(|local| !local.contains(peer)).map(IpNetwork::ip)
}

#[cfg(test)]
mod tests;
