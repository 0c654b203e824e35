//! From a frame down through labels, IP and tunnels to the payloads that hold messages.

use std::collections::VecDeque;

use etherparse::{IpNumber, LaxIpSlice, TcpSlice, UdpSlice};
use switchback_ldp::packet as ldp;
use switchback_mpls::{Label, Shim};
use switchback_oam::{bfd, ping};
use switchback_rsvp_te::packet as rsvp;
use switchback_topology::ospf;

use crate::fragments::Fragments;
use crate::link::{self, Inner, Layer};
use crate::protocol::Unit;
use crate::stream::Streams;
use crate::{Origin, Protocol};

/// No real packet has more headers or labels than this.
const DEEPEST: usize = 32;
const MULTIHOP_BFD: u16 = 4784;
const BUNDLE_MEMBER_BFD: u16 = 6784;
const SEAMLESS_BFD: u16 = 7784;
const MPLS_IN_UDP: u16 = 6635;
const VXLAN: u16 = 4789;

pub(crate) struct Layers {
    fragments: Fragments,
    streams: Streams,
    units: VecDeque<Unit>,
}

/// One frame's descent.
struct Walk<'a> {
    layers: &'a mut Layers,
    origin: Origin,
    depth: usize,
    /// The octets of the innermost IP packet that the capture left out.
    missing: usize,
}

impl Layers {
    pub(crate) fn new() -> Self {
        Self { fragments: Fragments::new(), streams: Streams::new(), units: VecDeque::new() }
    }

    pub(crate) fn handle_frame(&mut self, origin: Origin, contents: Inner<'_>) {
        Walk { layers: self, origin, depth: 0, missing: 0 }.descend(contents);
    }

    pub(crate) fn poll(&mut self) -> Option<Unit> {
        self.units.pop_front()
    }

    /// Gives up on one stream or datagram that the capture leaves unfinished; `false` if none is left.
    pub(crate) fn abandon_one(&mut self) -> bool {
        self.streams.abandon_one(&mut self.units) || self.fragments.abandon_one(&mut self.units)
    }

    pub(crate) fn retransmissions(&self) -> u64 {
        self.streams.retransmissions
    }
}

// Each step gives `None` where the frame turns out to hold nothing of interest.
impl Walk<'_> {
    fn descend(&mut self, inner: Inner<'_>) -> Option<()> {
        self.depth += 1;
        match inner.filter(|_| self.depth <= DEEPEST)? {
            (Layer::Ethernet, frame) => self.descend(link::ethernet(frame)),
            (Layer::Mpls, packet) => self.mpls(packet),
            (Layer::Ip, packet) => self.ip(packet),
            (Layer::Channel, [0x10, _, 0, 0x07 | 0x22 | 0x23, rest @ ..]) => {
                self.found(Protocol::Bfd, rest)
            }
            (Layer::Channel, [0x10, _, 0, 0x21 | 0x57, rest @ ..]) => self.ip(rest),
            (Layer::Channel, _) => None,
        }
    }

    fn mpls(&mut self, packet: &[u8]) -> Option<()> {
        let (stack, payload) = Shim::split(packet)?;
        let labels = self.origin.labels.iter().copied().chain(stack);
        self.origin.labels = labels.take(DEEPEST).collect();
        match self.origin.labels.last()?.label {
            Label::OAM_ALERT => self.found(Protocol::Y1711, payload),
            _ => self.descend(link::under_labels(payload)),
        }
    }

    fn ip(&mut self, packet: &[u8]) -> Option<()> {
        let (ip, None) = LaxIpSlice::from_slice(packet).ok()? else { return None };
        (self.origin.source, self.origin.destination) =
            (Some(ip.source_addr()), Some(ip.destination_addr()));
        let stated = match &ip {
            LaxIpSlice::Ipv4(ip) => usize::from(ip.header().total_len()),
            LaxIpSlice::Ipv6(ip) => 40 + usize::from(ip.header().payload_length()),
        };
        self.missing = stated.saturating_sub(packet.len());
        let payload = ip.payload();
        if !payload.fragmented {
            return self.transport(payload.ip_number, payload.payload);
        }
        let Layers { fragments, units, .. } = self.layers;
        let whole = fragments.add(&self.origin, &ip, units)?;
        self.transport(payload.ip_number, &whole)
    }

    fn transport(&mut self, number: IpNumber, payload: &[u8]) -> Option<()> {
        match number {
            IpNumber::UDP => {
                let udp = UdpSlice::from_slice_lax(payload).ok()?;
                match (protocol_of(number, payload), udp.destination_port()) {
                    (Some(protocol), _) => self.found(protocol, udp.payload()),
                    (None, MPLS_IN_UDP) => self.descend(Some((Layer::Mpls, udp.payload()))),
                    (None, VXLAN) => self.descend(Some((Layer::Ethernet, udp.payload().get(8..)?))),
                    (None, _) => None,
                }
            }
            IpNumber::TCP => {
                protocol_of(number, payload)?;
                let Ok(segment) = TcpSlice::from_slice(payload) else { return None };
                let Layers { streams, units, .. } = self.layers;
                streams.add(&self.origin, &segment, self.missing, units);
                Some(())
            }
            IpNumber::GRE => self.descend(link::gre(payload)),
            IpNumber::IPV4 | IpNumber::IPV6 => self.descend(Some((Layer::Ip, payload))),
            IpNumber::MPLS_IN_IP => self.descend(Some((Layer::Mpls, payload))),
            _ => self.found(protocol_of(number, payload)?, payload),
        }
    }

    fn found(&mut self, protocol: Protocol, bytes: &[u8]) -> Option<()> {
        let loss = (self.missing > 0).then(|| snapped(self.missing));
        let origin = self.origin.clone();
        self.layers.units.push_back(Unit { origin, protocol, bytes: bytes.to_vec(), loss });
        Some(())
    }
}

/// The protocol of an IP payload, as far as its first octets tell.
pub(crate) fn protocol_of(number: IpNumber, payload: &[u8]) -> Option<Protocol> {
    let ports = payload.first_chunk().map(|&[a, b, c, d]| [[a, b], [c, d]].map(u16::from_be_bytes));
    match (number, ports) {
        (IpNumber(rsvp::IP_PROTOCOL), _) => Some(Protocol::Rsvp),
        (IpNumber(ospf::IP_PROTOCOL), _) => Some(Protocol::OspfTe),
        (IpNumber::UDP | IpNumber::TCP, Some([ldp::PORT, _] | [_, ldp::PORT])) => {
            Some(Protocol::Ldp)
        }
        (IpNumber::UDP, Some([ping::PORT, _] | [_, ping::PORT])) => Some(Protocol::LspPing),
        (
            IpNumber::UDP,
            Some(
                [_, bfd::PORT | MULTIHOP_BFD | BUNDLE_MEMBER_BFD | SEAMLESS_BFD]
                | [SEAMLESS_BFD, _],
            ),
        ) => Some(Protocol::Bfd),
        _ => None,
    }
}

pub(crate) fn snapped(missing: usize) -> String {
    format!("the capture left out the packet's last {missing} octets; raise its snap length")
}
