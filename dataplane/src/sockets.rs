//! Sending this router's own packets: to a neighbour, through the tables, or to the kernel.
#![allow(unsafe_code, reason = "no safe interface builds a packet socket's address")]

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};

use bytemuck::{Zeroable, bytes_of};
use socket2::{Domain, Protocol, SockAddr, SockAddrStorage, Socket, Type};
use switchback_mpls::fib::Key;
use switchback_mpls::forwarder::{CONTROL_PRIORITY, Probe};
use switchback_mpls::{Frame, InterfaceId};

use crate::LOOPBACK;
use crate::abi::{self, Mac};
use crate::error::{Doing, Error, Result};
use crate::netlink::filters::INJECTED;
use crate::tables::codec::encode_key;

#[derive(Debug)]
pub(crate) struct Sockets {
    /// Bound to no protocol, so it receives nothing.
    packet: Socket,
    ipv4: Socket,
    ipv6: Option<Socket>,
}

impl Sockets {
    pub(crate) fn open() -> io::Result<Self> {
        let open = |domain, protocol| Socket::new(domain, Type::RAW.nonblocking(), protocol);
        let packet = open(Domain::PACKET, None)?;
        packet.set_mark(abi::MARK_ADDRESSED)?;
        packet.set_priority(CONTROL_PRIORITY.into())?;
        let with_header = Some(Protocol::from(libc::IPPROTO_RAW));
        let ipv6 = open(Domain::IPV6, with_header).ok();
        Ok(Self { packet, ipv4: open(Domain::IPV4, with_header)?, ipv6 })
    }

    pub(crate) fn to_neighbor(&self, id: InterfaceId, macs: [Mac; 2], frame: &Frame) -> Result<()> {
        self.write(id, macs, frame.ether_type as u16, [&frame.bytes, &[]])
    }

    pub(crate) fn probe(&self, probe: &Probe<'_>) -> Result<()> {
        let branch = probe.branch.map_or(abi::ANY_BRANCH, u16::from);
        let mut request = abi::Request { ttl: probe.ttl, branch, ..Zeroable::zeroed() };
        if let Key::Prefix(prefix, _) = probe.key {
            let key = abi::prefix_key(prefix);
            (request.prefix_bits, request.prefix) = (key.prefix_len(), key.data());
        } else if let Some(key) = encode_key(probe.key) {
            request.key = key;
        }
        self.inject(&Frame::control(&[], 0, probe.payload), &request, true)
    }

    /// Forwards a packet as this router's own, in the label space of `interface`.
    pub(crate) fn resume(&self, interface: Option<InterfaceId>, frame: &Frame) -> Result<()> {
        let key = abi::Key { space: interface.map_or(abi::PLATFORM_SPACE, |id| id.0), id: 0 };
        self.inject(frame, &abi::Request { key, ..Zeroable::zeroed() }, false)
    }

    /// Has the kernel route an IP packet.
    pub(crate) fn to_kernel(&self, packet: &[u8]) -> io::Result<()> {
        let (socket, destination) = match packet.first().map(|first| first >> 4) {
            Some(4) => (Some(&self.ipv4), packet.get(16..20)),
            _ => (self.ipv6.as_ref(), packet.get(24..40)),
        };
        let destination: Option<IpAddr> = destination.and_then(crate::netlink::socket::address);
        let (socket, destination) = socket.zip(destination).ok_or(io::ErrorKind::Unsupported)?;
        socket.send_to(packet, &SocketAddr::new(destination, 0).into()).map(drop)
    }

    fn inject(&self, frame: &Frame, request: &abi::Request, is_probe: bool) -> Result<()> {
        let [high, low] = (frame.ether_type as u16).to_be_bytes();
        let macs = [[0; 6], [high, low, is_probe.into(), 0, 0, 0]];
        self.write(LOOPBACK, macs, INJECTED, [&frame.bytes, bytes_of(request)])
    }

    fn write(
        &self,
        id: InterfaceId,
        macs: [Mac; 2],
        protocol: u16,
        body: [&[u8]; 2],
    ) -> Result<()> {
        let mut storage = SockAddrStorage::zeroed();
        // SAFETY: `sockaddr_ll` is one of this platform's socket address types.
        let link = unsafe { storage.view_as::<libc::sockaddr_ll>() };
        link.sll_family = libc::AF_PACKET as u16;
        link.sll_protocol = protocol.to_be();
        link.sll_ifindex = id.0.cast_signed();
        // SAFETY: the storage holds a `sockaddr_ll`, whose other fields are rightly zero.
        let to = unsafe { SockAddr::new(storage, size_of::<libc::sockaddr_ll>() as u32) };

        let protocol = protocol.to_be_bytes();
        let parts = [macs.as_flattened(), &protocol, body[0], body[1]].map(IoSlice::new);
        match self.packet.send_to_vectored(&parts, &to) {
            Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => Err(Error::Dropped),
            other => other.map(drop).doing("send a packet"),
        }
    }
}
