//! The IP packet in which an echo request travels under its labels (RFC 8029 §4.3).

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};

use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, NetSlice, PacketBuilder, SlicedPacket, TransportSlice,
};

use super::{Message, PORT};
use crate::Discard;

const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];

/// The IPv4 and UDP headers, in octets.
pub(super) const OVERHEAD: usize = 24 + 8;

/// Wraps a request so that it goes no further than its labels take it: to a loopback address, with
/// TTL 1 and Router Alert. Replies will go to `from`. It fails if the request is too long for IP.
pub fn encapsulate(from: SocketAddrV4, request: &Message) -> Result<Vec<u8>, Discard> {
    let mut header = Ipv4Header {
        time_to_live: 1,
        protocol: IpNumber::UDP,
        source: from.ip().octets(),
        destination: destination(request).octets(),
        ..Ipv4Header::default()
    };
    header.options = ROUTER_ALERT.into();
    let mut packet = Vec::new();
    PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default()))
        .udp(from.port(), PORT)
        .write(&mut packet, &request.encode())
        .map_err(|_| Discard::Malformed("length"))?;
    Ok(packet)
}

/// Routers hash on the address, so a ping's requests differ in it and try every equal-cost branch.
/// Those of a trace, which name the hop that they expect, share one and keep to one path.
fn destination(request: &Message) -> Ipv4Addr {
    let step = if request.downstreams().next().is_some() { 0 } else { request.sequence };
    let host = 1 + request.handle.wrapping_add(step) % 0xFF_FFFE;
    Ipv4Addr::from_bits(127 << 24 | host)
}

/// The sender and the UDP payload of an IP packet, if it is addressed as an echo request is.
pub fn decapsulate(packet: &[u8]) -> Option<(SocketAddr, &[u8])> {
    let sliced = SlicedPacket::from_ip(packet).ok()?;
    let (source, destination): (IpAddr, IpAddr) = match sliced.net? {
        NetSlice::Ipv4(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        NetSlice::Ipv6(ip) => {
            (ip.header().source_addr().into(), ip.header().destination_addr().into())
        }
        _ => return None,
    };
    let TransportSlice::Udp(udp) = sliced.transport? else { return None };
    let is_request = udp.destination_port() == PORT && destination.to_canonical().is_loopback();
    is_request.then(|| (SocketAddr::new(source, udp.source_port()), udp.payload()))
}
