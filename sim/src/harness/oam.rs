//! Probes, BDI and LSP ping in the harness, and the faults that only they can find.

use std::net::{IpAddr, SocketAddr};
use std::time::{Instant, SystemTime};

use switchback_mpls::RouterId;
use switchback_mpls::fib::Change;
use switchback_mpls::forwarder::{Punt, Verdict};
use switchback_router::config::Config;
use switchback_router::oam::{
    BDI_PORT, Injection, Inspector, NoLdp, OamRow, OamTransmit, Ping, PingError, PingRow, Prober,
};
use switchback_topology::Topology;

use super::Harness;
use super::node::{Daemon, Packet};

/// A daemon's two OAM cores.
pub(super) struct Oam {
    pub(super) prober: Prober,
    pub(super) inspector: Inspector,
}

/// A UDP datagram to a router ID.
#[derive(Clone)]
pub(super) struct Udp {
    from: RouterId,
    to: SocketAddr,
    ttl: u8,
    payload: Vec<u8>,
}

impl Oam {
    pub(super) fn new(now: Instant, config: &Config, topology: &Topology, seed: u64) -> Self {
        Self { prober: Prober::new(now), inspector: Inspector::new(now, config, topology, seed) }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.prober.handle_timeout(now);
        self.inspector.handle_timeout(now, &NoLdp);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.prober.poll_timeout().into_iter().chain(self.inspector.poll_timeout()).min()
    }
}

impl Harness {
    /// Writes to a router's forwarding tables behind its daemon's back.
    pub fn tamper(&mut self, id: RouterId, change: &Change) {
        self.nodes.entry(id).and_modify(|node| node.write(change));
    }

    /// A router's `show oam`.
    pub fn oam_rows(&self, id: RouterId) -> Vec<OamRow> {
        let daemon = self.nodes.get(&id).and_then(|node| node.daemon.as_ref());
        daemon.map(|daemon| daemon.oam.prober.rows(self.now)).unwrap_or_default()
    }

    /// Runs the network until an LSP ping or trace from a router is over.
    pub fn ping(&mut self, id: RouterId, ping: &Ping) -> Result<Vec<PingRow>, PingError> {
        let (now, mut rows) = (self.clocks(), Vec::new());
        let Some(Daemon { router, oam, .. }) = self.daemon(id) else { return Ok(rows) };
        oam.inspector.start_ping(now, ping, router, &NoLdp)?;
        self.drain(id);
        while let Some(daemon) = self.daemon(id) {
            match daemon.oam.inspector.poll_ping() {
                Some((_, Some(row))) => rows.push(row),
                Some((_, None)) => break,
                None => _ = self.step(self.now + ping.timeout),
            }
        }
        Ok(rows)
    }

    /// Sends what the OAM cores have to send, and tells the router what they have found. Says whether
    /// that was anything.
    pub(super) fn drain_oam(&mut self, id: RouterId, daemon: &mut Daemon) -> bool {
        let (now, Oam { prober, inspector }) = (self.now, &mut daemon.oam);
        while let Some(transmit) = prober.poll_transmit(now) {
            match transmit {
                OamTransmit::Labelled(injection) => self.inject(id, &injection),
                OamTransmit::Bdi { to, payload } => self.send_udp(id, to, payload),
            }
        }
        let mut has_found = false;
        while let Some(finding) = prober.poll_finding() {
            daemon.router.handle_oam(now, finding);
            has_found = true;
        }
        while let Some(packet) = prober.poll_unclaimed() {
            inspector.handle_unclaimed(packet, &NoLdp);
        }
        while let Some(output) = inspector.poll_output() {
            self.apply(id, output);
        }
        has_found
    }

    pub(super) fn inject(&mut self, id: RouterId, injection: &Injection) {
        let verdict = self.nodes.get_mut(&id).map(|node| node.forwarder.probe(&injection.probe()));
        let Some(Verdict::Send(copies)) = verdict else { return };
        for copy in copies {
            self.send(id, copy.next_hop.interface, Packet::Frame(copy.frame));
        }
    }

    pub(super) fn receive_punt(&mut self, id: RouterId, punt: &Punt) {
        let now = self.clocks();
        let Some(Daemon { router, oam, .. }) = self.daemon(id) else { return };
        if punt.is_oam() {
            oam.prober.handle_punt(now.0, punt);
        } else if let Some(reply) = oam.inspector.handle_echo_request(now, punt, router, &NoLdp) {
            self.send_udp(id, reply.to, reply.payload);
        }
    }

    /// Takes a datagram, or routes it on.
    pub(super) fn receive_udp(&mut self, id: RouterId, udp: Udp) {
        let (now, IpAddr::V4(to)) = (self.now, udp.to.ip()) else { return };
        let route = self.nodes.get(&id).and_then(|node| node.routes.get(&RouterId(to)).copied());
        match (route, self.daemon(id).filter(|_| to == id.0)) {
            (_, Some(daemon)) if udp.to.port() == BDI_PORT => {
                daemon.oam.prober.handle_datagram(now, udp.from.0.into(), &udp.payload);
            }
            (_, Some(daemon)) => {
                daemon.oam.inspector.handle_echo_reply(now, udp.from.0.into(), &udp.payload);
            }
            (Some(next_hop), None) if udp.ttl > 1 => {
                self.send(id, next_hop.interface, Packet::Udp(Udp { ttl: udp.ttl - 1, ..udp }));
            }
            _ => {}
        }
    }

    fn send_udp(&mut self, from: RouterId, to: SocketAddr, payload: Vec<u8>) {
        self.receive_udp(from, Udp { from, to, ttl: u8::MAX, payload });
    }

    fn daemon(&mut self, id: RouterId) -> Option<&mut Daemon> {
        self.nodes.get_mut(&id)?.daemon.as_deref_mut()
    }

    fn clocks(&self) -> (Instant, SystemTime) {
        (self.now, SystemTime::UNIX_EPOCH + self.elapsed())
    }
}
