//! The forwarder against G.8110 and the RFCs that it restates.
#![allow(clippy::unwrap_used)]

mod entries;
mod exceptions;
mod models;

use etherparse::{IpHeaders, Ipv4Header, Ipv6Header, PacketBuilder, ip_number};
use switchback_mpls::fib::{Change, Entry, Key, Leg, Origin, TunnelId, Via};
use switchback_mpls::forwarder::{Forwarder, Punt, Transmit, Verdict};
use switchback_mpls::{EtherType, Frame, Interface, InterfaceId, Label, NextHop, Shim};

const CORE: InterfaceId = InterfaceId(1);
const EDGE: InterfaceId = InterfaceId(2);
const HOST: &str = "10.1.3.9";
const HOST6: &str = "2001:db8:3::9";

/// A router with an MPLS interface and a plain one.
fn router(entries: impl IntoIterator<Item = (Key, Entry)>) -> Forwarder {
    let mut forwarder = Forwarder::default();
    forwarder.attach(&interface(CORE), true);
    forwarder.attach(&interface(EDGE), false);
    for (key, entry) in entries {
        forwarder.apply(&Change::Install(key, entry)).unwrap();
    }
    forwarder
}

fn interface(id: InterfaceId) -> Interface {
    let addresses = [format!("10.0.{id}.1/24"), format!("2001:db8:f{id}::1/64")];
    let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
    Interface { id, name: format!("eth{id}"), up: true, mtu: 1500, addresses }
}

fn label(value: u32) -> Label {
    Label::new(value).unwrap()
}

fn incoming(value: u32) -> Key {
    Key::Label(label(value))
}

fn prefix(text: &str) -> Key {
    Key::Prefix(text.parse().unwrap(), Origin::Ldp)
}

fn neighbor(last: u8) -> NextHop {
    NextHop { interface: CORE, address: [10, 0, 1, last].into() }
}

fn leg(value: u32) -> Leg {
    Leg::to_neighbor(label(value), neighbor(2))
}

fn into_tunnel(value: u32, id: u32) -> Leg {
    Leg { via: Via::Tunnel(TunnelId(id)), ..leg(value) }
}

/// A UDP packet; the IPv4 one may not be fragmented.
#[derive(Clone, Copy)]
struct Udp {
    to: &'static str,
    ttl: u8,
    dscp: u8,
    port: u16,
    size: usize,
}

const UDP: Udp = Udp { to: HOST, ttl: 64, dscp: 0, port: 1000, size: 32 };

impl Udp {
    fn bytes(self) -> Vec<u8> {
        let headers = match self.to.parse().unwrap() {
            std::net::IpAddr::V4(to) => {
                let mut header =
                    Ipv4Header::new(0, self.ttl, ip_number::UDP, [10, 1, 1, 9], to.octets())
                        .unwrap();
                header.dscp = self.dscp.try_into().unwrap();
                IpHeaders::Ipv4(header, Default::default())
            }
            std::net::IpAddr::V6(to) => {
                let source: std::net::Ipv6Addr = "2001:db8:1::9".parse().unwrap();
                let header = Ipv6Header {
                    traffic_class: self.dscp << 2,
                    hop_limit: self.ttl,
                    source: source.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
        };
        let mut bytes = Vec::new();
        let data: Vec<u8> = (0..self.size).map(|index| index as u8).collect();
        PacketBuilder::ip(headers).udp(self.port, 2000).write(&mut bytes, &data).unwrap();
        bytes
    }

    /// Under `(label, EXP, TTL)` entries, outermost first.
    fn under(self, stack: &[(u32, u8, u8)]) -> Frame {
        let stack = stack.iter().map(|&(value, exp, ttl)| Shim { label: label(value), exp, ttl });
        Frame::new(stack, &self.bytes())
    }
}

fn labels(frame: &Frame) -> Vec<u32> {
    assert_eq!(frame.ether_type, EtherType::Mpls);
    Shim::split(&frame.bytes).unwrap().0.map(|shim| shim.label.value()).collect()
}

#[track_caller]
fn sent(verdict: Verdict) -> Transmit {
    match verdict {
        Verdict::Send(mut copies) if copies.len() == 1 => copies.remove(0),
        other => panic!("not sent once: {other:?}"),
    }
}

#[track_caller]
fn delivered(verdict: Verdict) -> Frame {
    let Verdict::Deliver { frame, .. } = verdict else { panic!("not delivered: {verdict:?}") };
    frame
}

#[track_caller]
fn punted(verdict: Verdict) -> Punt {
    let Verdict::Punt(punt) = verdict else { panic!("not punted: {verdict:?}") };
    punt
}
