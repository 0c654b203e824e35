//! BFD's sockets (RFC 5881 §4, §5).

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZero;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Socket, Type};
use switchback_mpls::InterfaceId;
use switchback_mpls::forwarder::CONTROL_PRIORITY;
use switchback_oam::bfd::{PORT, SOURCE_PORTS, TTL};
use switchback_router::BfdDatagram;

use crate::TRAFFIC_CLASS;

const BIND_ATTEMPTS: usize = 16;

/// Receives every session's packets of one address family.
pub(super) struct Listener(Socket);

pub(super) struct Received<'a> {
    /// When the kernel got it, however long it then waited for this thread.
    pub(super) at: Instant,
    pub(super) interface: InterfaceId,
    pub(super) source: IpAddr,
    pub(super) ttl: u8,
    pub(super) payload: &'a [u8],
}

impl Listener {
    /// One for IPv4, and one for IPv6 if the kernel has that.
    pub(super) fn open_all() -> Result<Vec<Self>> {
        let opened = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()].map(Self::open);
        let exists = |it: &io::Result<_>| {
            !it.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EAFNOSUPPORT))
        };
        opened.into_iter().filter(exists).collect::<io::Result<_>>().with_context(|| {
            format!(
                "cannot listen for BFD on UDP port {PORT}; FRR's bfdd, if it runs here, must stop"
            )
        })
    }

    fn open(any: IpAddr) -> io::Result<Self> {
        let socket = udp(any)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        if any.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv4RecvTtl, &true)?;
        } else {
            socket.set_only_v6(true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
            setsockopt(&socket, sockopt::Ipv6RecvHopLimit, &true)?;
        }
        socket.bind(&SocketAddr::new(any, PORT).into())?;
        Ok(Self(socket))
    }

    /// The next datagram, if one is queued.
    pub(super) fn receive<'a>(&self, buffer: &'a mut [u8]) -> Option<Received<'a>> {
        let mut control = nix::cmsg_space!(TimeSpec, libc::in6_pktinfo, libc::c_int);
        let (socket, mut parts) = (self.0.as_raw_fd(), [IoSliceMut::new(buffer)]);
        let message =
            recvmsg::<SockaddrStorage>(socket, &mut parts, Some(&mut control), MsgFlags::empty())
                .ok()?;
        let (mut at, mut interface, mut ttl) = (Instant::now(), 0, 0);
        for item in message.cmsgs().ok()? {
            match item {
                ControlMessageOwned::ScmTimestampns(time) => {
                    let age = (SystemTime::UNIX_EPOCH + time.into()).elapsed().unwrap_or_default();
                    at = Instant::now().checked_sub(age).unwrap_or(at);
                }
                ControlMessageOwned::Ipv4PacketInfo(info) => interface = info.ipi_ifindex as u32,
                ControlMessageOwned::Ipv6PacketInfo(info) => interface = info.ipi6_ifindex,
                ControlMessageOwned::Ipv4Ttl(hops) | ControlMessageOwned::Ipv6HopLimit(hops) => {
                    ttl = hops as u8;
                }
                _ => {}
            }
        }
        let (address, length) = (message.address?, message.bytes);
        let ipv4 = address.as_sockaddr_in().map(|address| address.ip().into());
        let source = ipv4.or(address.as_sockaddr_in6().map(|address| address.ip().into()))?;
        Some(Received {
            at,
            interface: InterfaceId(interface),
            source,
            ttl,
            payload: &buffer[..length],
        })
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// A socket for each session. That gives each a source port of its own, and keeps the packets that
/// pile up for a dead neighbour out of the others' send buffers.
/// It is connected, and so learns of an ICMP error in answer to its packets.
#[derive(Default)]
pub(super) struct Senders(BTreeMap<(InterfaceId, IpAddr), (Socket, Option<IpAddr>)>);

impl Senders {
    /// Sends a datagram, and says whether the neighbour's host had refused an earlier one.
    pub(super) fn send(&mut self, datagram: &BfdDatagram) -> io::Result<bool> {
        let (socket, peer) = match self.0.entry((datagram.interface, datagram.source)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                new.insert((open_sender(datagram.interface, datagram.source)?, None))
            }
        };
        if *peer != Some(datagram.destination) {
            socket.connect(&SocketAddr::new(datagram.destination, PORT).into())?;
            *peer = Some(datagram.destination);
        }
        match socket.send(&datagram.payload) {
            Ok(_) => Ok(false),
            // An earlier packet's error is reported once, in place of sending this one.
            Err(error) => {
                socket.send(&datagram.payload).map(|_| error.kind() == ErrorKind::ConnectionRefused)
            }
        }
    }

    pub(super) fn forget(&mut self, interface: InterfaceId) {
        self.0.retain(|&(id, _), _| id != interface);
    }
}

fn open_sender(interface: InterfaceId, source: IpAddr) -> io::Result<Socket> {
    let socket = udp(source)?;
    // The option is the socket's, not IPv4's, in spite of the method's name.
    socket.bind_device_by_index_v4(NonZero::new(interface.0))?;
    if source.is_ipv4() {
        socket.set_ttl_v4(TTL.into())?;
        socket.set_tos_v4(TRAFFIC_CLASS)?;
    } else {
        socket.set_unicast_hops_v6(TTL.into())?;
        socket.set_tclass_v6(TRAFFIC_CLASS)?;
    }
    socket.set_priority(CONTROL_PRIORITY.into())?;
    for _ in 0..BIND_ATTEMPTS {
        match socket.bind(&SocketAddr::new(source, rand::random_range(SOURCE_PORTS)).into()) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            bound => return bound.map(|()| socket),
        }
    }
    Err(ErrorKind::AddrInUse.into())
}

fn udp(address: IpAddr) -> io::Result<Socket> {
    Socket::new(Domain::for_address((address, 0).into()), Type::DGRAM.nonblocking(), None)
}
