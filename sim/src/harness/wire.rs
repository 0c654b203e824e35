//! Packets on their way: over links, through IP routing, and through the forwarders.

use std::net::Ipv4Addr;

use etherparse::{IpNumber, Ipv4Header, Ipv4Slice};
use rand::RngExt;
use switchback_mpls::forwarder::Verdict;
use switchback_mpls::{Frame, InterfaceId, Payload, RouterId};
use switchback_rsvp_te::{Datagram, Route, Transmit};
use switchback_topology::Hop;

use super::Harness;
use super::node::{Core, Input, Packet, hop_of, interface_id};

/// An IPv4 packet without options; `None` if the payload is too long for one.
pub(super) fn ipv4(
    [source, destination]: [Ipv4Addr; 2],
    protocol: IpNumber,
    ttl: u8,
    payload: &[u8],
) -> Option<Vec<u8>> {
    let length = payload.len().try_into().ok()?;
    let mut header =
        Ipv4Header::new(length, ttl, protocol, source.octets(), destination.octets()).ok()?;
    header.header_checksum = header.calc_header_checksum();
    Some([&header.to_bytes()[..], payload].concat())
}

impl Harness {
    pub(super) fn send_rsvp(&mut self, from: RouterId, transmit: Transmit) {
        if self.tap.as_mut().is_some_and(|tap| !tap(from, &transmit))
            || self.rng.random_bool(self.conditions.loss)
        {
            return;
        }
        let Transmit { source, destination, router_alert, ttl, route, payload, .. } = transmit;
        let datagram = Datagram { interface: InterfaceId(0), source, destination, ttl, payload };
        for _ in 0..1 + usize::from(self.rng.random_bool(self.conditions.duplication)) {
            match route {
                Route::Neighbor(to) => {
                    self.send(from, to.interface, Packet::Rsvp(datagram.clone(), router_alert))
                }
                Route::Routed => self.route(from, datagram.clone(), router_alert),
                Route::Labelled { next_hop, label } => {
                    let Some(packet) =
                        ipv4([source, destination], IpNumber::RSVP, ttl, &datagram.payload)
                    else {
                        return;
                    };
                    let frame = Frame::control(&[label], u8::MAX, Payload::Ip(&packet));
                    self.send(from, next_hop.interface, Packet::Frame(frame));
                }
            }
        }
    }

    pub(super) fn send(&mut self, from: RouterId, interface: InterfaceId, packet: Packet) {
        let Some(hop) = hop_of(&self.topology, from, interface).filter(|&hop| self.carries(hop))
        else {
            return;
        };
        let (most, share) = (self.conditions.jitter, self.rng.random());
        let jitter = if most.is_zero() { most } else { most.mul_f64(share) };
        let delay = self.topology.delay(&[hop]) + self.conditions.processing + jitter;
        self.schedule(delay, self.topology.to(hop).router, Input::Packet(hop, packet));
    }

    /// Says which core the packet may have reached. Most are probes that only pass through.
    pub(super) fn receive(&mut self, hop: Hop, packet: Packet) -> Option<Core> {
        let (id, interface) =
            (self.topology.to(hop).router, interface_id(&self.topology, hop.reverse()));
        let is_local = |address| self.topology.owner(address) == Some(id);
        // A cut also loses what was already on the link.
        let carries = self.carries(hop);
        let node = self.nodes.get_mut(&id).filter(|_| carries)?;
        let core = match packet {
            Packet::Rsvp(..) => Core::Router,
            Packet::Bfd(_) | Packet::Refusal => Core::Detector,
            Packet::Frame(_) | Packet::Udp(_) => Core::Oam,
        };
        match (packet, &mut node.daemon) {
            (Packet::Rsvp(datagram, router_alert), Some(daemon))
                if router_alert || is_local(datagram.destination) =>
            {
                daemon.router.handle_rsvp(self.now, Datagram { interface, ..datagram });
            }
            (Packet::Rsvp(datagram, router_alert), _) => {
                if datagram.ttl > 1 {
                    self.route(id, Datagram { ttl: datagram.ttl - 1, ..datagram }, router_alert);
                }
            }
            (Packet::Bfd(datagram), Some(daemon)) => {
                daemon.detector.handle_datagram(
                    self.now,
                    interface,
                    datagram.source,
                    u8::MAX,
                    &datagram.payload,
                );
            }
            (Packet::Bfd(_), None) if node.is_on => self.send(id, interface, Packet::Refusal),
            (Packet::Refusal, Some(daemon)) => daemon.detector.handle_refusal(interface),
            (Packet::Bfd(_) | Packet::Refusal, None) => {}
            (Packet::Udp(udp), _) => self.receive_udp(id, udp),
            (Packet::Frame(frame), _) => match node.forwarder.receive(interface, &frame) {
                Verdict::Send(copies) => {
                    copies.into_iter().for_each(|copy| {
                        self.send(id, copy.next_hop.interface, Packet::Frame(copy.frame))
                    });
                    return None;
                }
                Verdict::Deliver { frame, .. } => {
                    return self.receive(hop, Packet::Rsvp(as_rsvp(&frame)?, false));
                }
                Verdict::Punt(punt) => self.receive_punt(id, &punt),
                Verdict::Drop(_) => {}
            },
        }
        Some(core)
    }

    /// Sends a datagram by the routes that the router has installed, or to a neighbour on a link.
    fn route(&mut self, from: RouterId, datagram: Datagram, router_alert: bool) {
        let Some(node) = self.nodes.get(&from) else { return };
        let connected = node
            .interfaces
            .iter()
            .find(|interface| interface.ipv4().any(|own| own.contains(datagram.destination)));
        let routed =
            node.routes.get(&RouterId(datagram.destination)).map(|next_hop| next_hop.interface);
        if let Some(interface) = routed.or(connected.map(|interface| interface.id)) {
            self.send(from, interface, Packet::Rsvp(datagram, router_alert));
        }
    }
}

fn as_rsvp(frame: &Frame) -> Option<Datagram> {
    let packet = Ipv4Slice::from_slice(&frame.bytes)
        .ok()
        .filter(|packet| packet.payload_ip_number() == IpNumber::RSVP)?;
    let header = packet.header();
    Some(Datagram {
        interface: InterfaceId(0),
        source: header.source_addr(),
        destination: header.destination_addr(),
        ttl: header.ttl(),
        payload: packet.payload().payload.to_vec().into(),
    })
}
