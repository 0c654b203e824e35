//! One host: its interfaces, its kernel's tables, and the daemon that may be running on it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use rand::RngExt;
use switchback_mpls::fib::{Change, Key};
use switchback_mpls::forwarder::Forwarder;
use switchback_mpls::{Frame, Interface, InterfaceId, LabelPool, NextHop, RouterId};
use switchback_router::config::Config;
use switchback_router::{BfdDatagram, Detector, Output, Router};
use switchback_rsvp_te::Datagram;
use switchback_topology::{Hop, Topology};

use super::oam::{Oam, Udp};
use super::{Harness, Logged};

pub(super) struct Node {
    /// In the order of the hops that leave the router.
    pub(super) interfaces: Vec<Interface>,
    /// Whether its kernel runs, with or without a daemon.
    pub(super) is_on: bool,
    pub(super) forwarder: Forwarder,
    /// How many changes the forwarder has taken.
    pub(super) writes: u64,
    /// The entries that an earlier daemon wrote, and the present one has not.
    pub(super) stale: BTreeSet<Key>,
    pub(super) routes: BTreeMap<RouterId, NextHop>,
    pub(super) daemon: Option<Box<Daemon>>,
}

pub(super) struct Daemon {
    pub(super) router: Router,
    pub(super) detector: Detector,
    pub(super) oam: Oam,
    pub(super) labels: LabelPool,
    /// When each [`Core`] is next due.
    due: [Option<Instant>; 3],
}

/// A part of a daemon that takes input. Most of a run is BFD and probes that change nothing, so a
/// core that has been given nothing is not asked what it has to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Core {
    Detector,
    Oam,
    Router,
}

/// Something that reaches a host.
#[derive(Clone)]
pub(super) enum Input {
    Timeout,
    /// A packet, over a hop.
    Packet(Hop, Packet),
    /// The carrier of the interface by which a hop leaves may have changed.
    Carrier(Hop),
    /// A write to the forwarding tables takes effect.
    Write(Change),
}

#[derive(Clone)]
pub(super) enum Packet {
    /// With whether it bears the Router Alert option.
    Rsvp(Datagram, bool),
    Bfd(BfdDatagram),
    /// ICMP's "port unreachable", in answer to BFD.
    Refusal,
    Frame(Frame),
    Udp(Udp),
}

/// Interfaces are numbered from 1, in the order of the hops that leave their router.
pub(super) fn interface_id(topology: &Topology, hop: Hop) -> InterfaceId {
    let earlier =
        topology.leaving(topology.from(hop).router).iter().take_while(|&&other| other != hop);
    InterfaceId(earlier.count() as u32 + 1)
}

/// The hop that leaves a router by an interface.
pub(super) fn hop_of(topology: &Topology, router: RouterId, interface: InterfaceId) -> Option<Hop> {
    topology.leaving(router).get((interface.0 as usize).checked_sub(1)?).copied()
}

impl Node {
    pub(super) fn new(topology: &Topology, id: RouterId) -> Self {
        let interface = |&hop: &Hop| {
            let (own, peer) = (topology.from(hop).address, topology.to(hop).address);
            let shared_bits = (own.to_bits() ^ peer.to_bits()).leading_zeros() as u8;
            Interface {
                id: interface_id(topology, hop),
                name: Harness::interface_name(topology, hop),
                up: true,
                mtu: 1500,
                addresses: IpNetwork::new(IpAddr::V4(own), shared_bits).into_iter().collect(),
            }
        };
        let interfaces = topology.leaving(id).iter().map(interface).collect();
        Self {
            interfaces,
            is_on: false,
            forwarder: Forwarder::default(),
            writes: 0,
            stale: BTreeSet::new(),
            routes: BTreeMap::new(),
            daemon: None,
        }
    }

    pub(super) fn reconfigure(&mut self, now: Instant, config: Arc<Config>, topology: &Topology) {
        if let Some(daemon) = &mut self.daemon {
            daemon.detector.reconfigure(now, &config, topology);
            daemon.oam.inspector.reconfigure(now, &config, topology);
            daemon.router.reconfigure(now, config, topology);
        }
    }

    /// Tells the data plane and the daemon of an interface.
    pub(super) fn announce(&mut self, now: Instant, index: usize) {
        let interface = &self.interfaces[index];
        self.forwarder.attach(interface, true);
        if let Some(daemon) = &mut self.daemon {
            daemon.detector.handle_interface(now, interface);
            daemon.router.handle_interface(now, interface);
        }
    }

    /// Wipes what a loss of power would.
    pub(super) fn power_off(&mut self) {
        (self.is_on, self.daemon, self.forwarder) = (false, None, Forwarder::default());
        self.routes.clear();
        self.stale.clear();
    }

    pub(super) fn write(&mut self, change: &Change) {
        self.writes += 1;
        if let Change::Install(key, _) = change {
            self.stale.remove(key);
        }
        if let Err(error) = self.forwarder.apply(change) {
            debug_assert!(false, "a router asked for {change:?}: {error}");
        }
    }
}

impl Harness {
    /// Starts the router that a configuration names, with empty tables.
    pub fn start(&mut self, config: Config) {
        self.nodes.entry(config.router_id).and_modify(Node::power_off);
        self.launch(config);
    }

    pub(super) fn launch(&mut self, config: Config) {
        let (id, now, seed) = (config.router_id, self.now, self.rng.random());
        let Some(node) = self.nodes.get_mut(&id) else { return };
        node.is_on = true;
        self.dark.remove(&id);
        let labels = LabelPool::default();
        let detector = Detector::new(now, &config, &self.topology, seed);
        let oam = Oam::new(now, &config, &self.topology, seed);
        let mut router =
            Router::new(now, Arc::new(config), self.topology.clone(), labels.clone(), seed);
        if !node.stale.is_empty() {
            node.forwarder
                .entries()
                .for_each(|(key, old, _)| router.handle_inherited_entry(key, &old.action));
            router.handle_restart(now, &labels, &Vec::from_iter(node.stale.iter().copied()));
        }
        node.daemon = Some(Box::new(Daemon { router, detector, oam, labels, due: [None; 3] }));
        for hop in self.topology.leaving(id).to_vec() {
            self.notice_carrier(hop);
            self.signal_carrier(hop);
        }
        self.drain(id);
    }

    /// Says which core, if any, may now have something to do.
    pub(super) fn deliver(&mut self, id: RouterId, input: Input) -> Option<Core> {
        let (now, node) = (self.now, self.nodes.get_mut(&id)?);
        match (input, node.daemon.as_deref_mut()) {
            (Input::Timeout, Some(Daemon { router, detector, oam, due, .. })) => {
                let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
                if is_due(due[Core::Detector as usize]) {
                    detector.handle_timeout(now);
                    return Some(Core::Detector);
                } else if is_due(due[Core::Oam as usize]) {
                    oam.handle_timeout(now);
                    return Some(Core::Oam);
                } else if is_due(router.poll_urgent_timeout()) {
                    router.handle_urgent_timeout(now);
                } else {
                    router.handle_timeout(now);
                }
            }
            (Input::Packet(hop, packet), _) => return self.receive(hop, packet),
            (Input::Carrier(hop), _) => {
                self.notice_carrier(hop);
                self.drain(id);
                return None;
            }
            (Input::Write(change), Some(_)) => {
                node.write(&change);
                return None;
            }
            (_, None) => {}
        }
        Some(Core::Router)
    }

    /// Does all that a daemon asks for, and sets its timer.
    pub(super) fn drain(&mut self, id: RouterId) {
        self.drain_cores(id, [true; 3]);
    }

    /// The same, when only one of its cores has been given anything.
    pub(super) fn drain_after(&mut self, id: RouterId, core: Core) {
        self.drain_cores(id, [Core::Detector, Core::Oam, Core::Router].map(|other| other == core));
    }

    fn drain_cores(&mut self, id: RouterId, [detects, mut probes, mut routes]: [bool; 3]) {
        let now = self.now;
        let Some(mut daemon) = self.nodes.get_mut(&id).and_then(|node| node.daemon.take()) else {
            return self.timers.cancel(id);
        };
        if detects {
            while let Some(liveness) = daemon.detector.poll_liveness() {
                daemon.router.handle_liveness(now, liveness);
                routes = true;
            }
            while let Some(link) = daemon.detector.poll_absence() {
                daemon.router.handle_absence(now, link);
                routes = true;
            }
        }
        if probes {
            routes |= self.drain_oam(id, &mut daemon);
        }
        // An order may leave the prober with a finding, and that the router with more to do.
        while std::mem::take(&mut routes) {
            let mut is_ordered = false;
            while let Some(output) = daemon.router.poll_output() {
                match output {
                    Output::Oam(order) => {
                        daemon.oam.prober.handle_order(now, order);
                        is_ordered = true;
                    }
                    output => self.apply(id, output),
                }
            }
            while let Some(transmit) = daemon.router.poll_transmit() {
                self.send_rsvp(id, transmit);
            }
            let deadlines = [daemon.router.poll_urgent_timeout(), daemon.router.poll_timeout()];
            daemon.due[Core::Router as usize] = deadlines.into_iter().flatten().min();
            routes = is_ordered && self.drain_oam(id, &mut daemon);
            probes |= is_ordered;
        }
        if probes {
            daemon.due[Core::Oam as usize] = daemon.oam.poll_timeout();
        }
        if detects {
            while let Some(datagram) = daemon.detector.poll_transmit(now) {
                self.send(id, datagram.interface, Packet::Bfd(datagram));
            }
            daemon.due[Core::Detector as usize] = daemon.detector.poll_timeout();
        }
        match daemon.due.into_iter().flatten().min() {
            Some(at) if self.timers.get(id) == Some(at) => {}
            Some(at) => self.timers.set(id, at.max(now)),
            None => self.timers.cancel(id),
        }
        self.nodes.entry(id).and_modify(|node| node.daemon = Some(daemon));
    }

    pub(super) fn apply(&mut self, id: RouterId, output: Output) {
        let (at, switch_delay) = (self.elapsed(), self.conditions.switch_delay);
        let Some(node) = self.nodes.get_mut(&id) else { return };
        match output {
            Output::Forwarding(change) if switch_delay > Duration::ZERO => {
                self.schedule(switch_delay, id, Input::Write(change));
            }
            Output::Forwarding(change) => node.write(&change),
            Output::Route { to, via: Some(via) } => _ = node.routes.insert(to, via),
            Output::Route { to, via: None } => _ = node.routes.remove(&to),
            Output::Sweep => node.sweep(),
            Output::Event(event) => self.log.push(Logged { at, router: id, event }),
            Output::Inject(injection) => self.inject(id, &injection),
            _ => {}
        }
    }
}
