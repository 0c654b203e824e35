//! The socket of one address family's Hellos.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, ready};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{InterfaceIndexOrAddress, Socket, Type};
use switchback_mpls::InterfaceId;
use tokio::io::Interest;
use tokio::net::UdpSocket;

use super::tcp::{any_address, socket};
use crate::packet::{AddressFamily, PORT};
use crate::{Arrival, all_routers};

#[derive(Debug)]
pub(super) struct HelloSocket {
    socket: UdpSocket,
    family: AddressFamily,
}

impl HelloSocket {
    pub(super) fn bind(family: AddressFamily) -> io::Result<Self> {
        let socket = socket(family, Type::DGRAM)?;
        if family == AddressFamily::IPV4 {
            socket.set_multicast_loop_v4(false)?;
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            socket.set_multicast_loop_v6(false)?;
            socket.set_multicast_hops_v6(255)?;
            socket.set_recv_hoplimit_v6(true)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        socket.bind(&SocketAddr::new(any_address(family), PORT).into())?;
        Ok(Self { socket: UdpSocket::from_std(socket.into())?, family })
    }

    /// Sends without waiting: a Hello that finds no room is followed by another soon enough.
    pub(super) fn send(
        &self,
        interface: Option<InterfaceId>,
        source: IpAddr,
        destination: IpAddr,
        payload: &[u8],
    ) -> io::Result<()> {
        let index = interface.map_or(0, |interface| interface.0);
        let to = SockaddrStorage::from(SocketAddr::new(destination, PORT));
        let send = |from: ControlMessage<'_>| {
            sendmsg(
                self.socket.as_raw_fd(),
                &[IoSlice::new(payload)],
                &[from],
                MsgFlags::empty(),
                Some(&to),
            )
        };
        match source {
            IpAddr::V4(source) => send(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
                ipi_ifindex: index.cast_signed(),
                ipi_spec_dst: in_addr { s_addr: u32::from_ne_bytes(source.octets()) },
                ipi_addr: in_addr { s_addr: 0 },
            })),
            IpAddr::V6(source) => send(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
                ipi6_addr: in6_addr { s6_addr: source.octets() },
                ipi6_ifindex: index,
            })),
        }?;
        Ok(())
    }

    /// The next datagram's size, and how it came.
    pub(super) fn poll_receive(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<(usize, Arrival)>> {
        loop {
            ready!(self.socket.poll_recv_ready(cx))?;
            match self.socket.try_io(Interest::READABLE, || self.receive(buffer)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }

    fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Arrival)> {
        let (mut parts, mut control) =
            ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo, i32));
        let fd = self.socket.as_raw_fd();
        let datagram =
            recvmsg::<SockaddrStorage>(fd, &mut parts, Some(&mut control), MsgFlags::empty())?;
        let source = datagram.address.and_then(|from| {
            let v4 = from.as_sockaddr_in().map(|from| IpAddr::V4(from.ip()));
            v4.or(from.as_sockaddr_in6().map(|from| IpAddr::V6(from.ip())))
        });
        let unknown = any_address(self.family);
        let mut arrival = Arrival {
            interface: InterfaceId(0),
            source: source.unwrap_or(unknown),
            destination: unknown,
            hop_limit: 0,
        };
        for message in datagram.cmsgs()? {
            match message {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    arrival.interface = InterfaceId(info.ipi_ifindex.cast_unsigned());
                    arrival.destination = Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into();
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    arrival.interface = InterfaceId(info.ipi6_ifindex);
                    arrival.destination = info.ipi6_addr.s6_addr.into();
                }
                ControlMessageOwned::Ipv6HopLimit(hops) => arrival.hop_limit = hops as u8,
                _ => {}
            }
        }
        Ok((datagram.bytes, arrival))
    }
}

/// Makes the host take Link Hellos on an interface, for as long as the socket given lives. Each
/// membership has a socket of its own, because Linux allows one socket only 20.
pub(super) fn join(interface: InterfaceId, family: AddressFamily) -> io::Result<Socket> {
    let socket = socket(family, Type::DGRAM)?;
    match all_routers(family) {
        IpAddr::V4(group) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(interface.0))?
        }
        IpAddr::V6(group) => socket.join_multicast_v6(&group, interface.0)?,
    }
    Ok(socket)
}
