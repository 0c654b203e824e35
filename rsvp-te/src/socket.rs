//! RSVP's raw sockets on Linux.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrIn, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Protocol, Type};
use switchback_mpls::InterfaceId;

use crate::io::DSCP;
use crate::packet::IP_PROTOCOL;
use crate::{Datagram, Route, Transmit};

/// Room for the bursts of several neighbours.
const BUFFER: usize = 8 << 20;

/// Sends and receives RSVP without ever blocking. Opening it needs `CAP_NET_RAW`.
///
/// It also takes the RSVP datagrams with Router Alert that the kernel would have forwarded, which
/// requires that IP forwarding is on and that there is a route to their destination.
#[derive(Debug)]
pub struct Socket {
    socket: socket2::Socket,
    /// For datagrams whose IP header is not the one that the kernel would write.
    verbatim: socket2::Socket,
}

impl Socket {
    /// Opens the sockets, in the calling thread's network namespace.
    pub fn open() -> io::Result<Self> {
        let raw = |protocol: i32| {
            socket2::Socket::new(
                Domain::IPV4,
                Type::RAW.nonblocking(),
                Some(Protocol::from(protocol)),
            )
        };
        let (socket, verbatim) = (raw(IP_PROTOCOL.into())?, raw(libc::IPPROTO_RAW)?);
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        socket.set_tos_v4(u32::from(DSCP.value()) << 2)?;
        set_ip_option(&socket, libc::IP_ROUTER_ALERT, 1)?;
        set_ip_option(&socket, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
        // Going past the system's limit takes CAP_NET_ADMIN.
        if setsockopt(&socket, sockopt::RcvBufForce, &BUFFER).is_err() {
            socket.set_recv_buffer_size(BUFFER)?;
        }
        if setsockopt(&socket, sockopt::SndBufForce, &BUFFER).is_err() {
            socket.set_send_buffer_size(BUFFER)?;
        }
        Ok(Self { socket, verbatim })
    }

    /// The next datagram, or an error of kind `WouldBlock`. `buffer` should hold 65,535 octets.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Datagram> {
        let mut control = nix::cmsg_space!(libc::in_pktinfo);
        let mut slices = [IoSliceMut::new(buffer)];
        let received =
            recvmsg::<()>(self.as_raw_fd(), &mut slices, Some(&mut control), MsgFlags::empty())?;
        let interface = received.cmsgs()?.find_map(|message| match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(InterfaceId(info.ipi_ifindex as u32)),
            _ => None,
        });
        let length = received.bytes;
        interface
            .and_then(|interface| Datagram::from_ip_packet(interface, &buffer[..length]))
            .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "a malformed IP header"))
    }

    /// Sends a datagram. One that is [`Route::Labelled`] is refused: give its
    /// [`to_ip_packet`](Transmit::to_ip_packet) to the data plane.
    pub fn send(&self, transmit: &Transmit) -> io::Result<()> {
        let unsupported = |what| Err(io::Error::new(io::ErrorKind::Unsupported, what));
        let (interface, to) = match transmit.route {
            Route::Routed => (0, transmit.destination),
            Route::Neighbor(next_hop) => match next_hop.address {
                IpAddr::V4(address) => (next_hop.interface.0, address),
                IpAddr::V6(_) => return unsupported("RSVP runs over IPv4 only"),
            },
            Route::Labelled { .. } => return unsupported("a socket cannot send labelled packets"),
        };
        let send = |socket: &socket2::Socket, bytes: &[u8], source: Ipv4Addr| {
            let info = libc::in_pktinfo {
                ipi_ifindex: interface as i32,
                ipi_spec_dst: libc::in_addr { s_addr: source.to_bits().to_be() },
                ipi_addr: libc::in_addr { s_addr: 0 },
            };
            let ttl = transmit.ttl.into();
            let control = [ControlMessage::Ipv4PacketInfo(&info), ControlMessage::Ipv4Ttl(&ttl)];
            let to = SockaddrIn::from(SocketAddrV4::new(to, 0));
            sendmsg(
                socket.as_raw_fd(),
                &[IoSlice::new(bytes)],
                &control,
                MsgFlags::empty(),
                Some(&to),
            )
        };
        let sent = if transmit.router_alert {
            // The kernel takes the socket address as the next hop, whatever the header says. It does
            // not fragment such a packet, so one that is too large is addressed to the neighbour.
            match send(&self.verbatim, &transmit.to_ip_packet(), Ipv4Addr::UNSPECIFIED) {
                Err(nix::Error::EMSGSIZE) => {
                    send(&self.socket, &transmit.payload, Ipv4Addr::UNSPECIFIED)
                }
                sent => sent,
            }
        } else {
            send(&self.socket, &transmit.payload, transmit.source)
        };
        Ok(sent.map(drop)?)
    }
}

/// What to wait on for [`receive`](Socket::receive).
impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

#[allow(unsafe_code, reason = "neither nix nor socket2 wraps these options")]
fn set_ip_option(
    socket: &socket2::Socket,
    option: libc::c_int,
    value: libc::c_int,
) -> io::Result<()> {
    let (pointer, length) = ((&raw const value).cast(), size_of_val(&value) as libc::socklen_t);
    // SAFETY: the descriptor is open, and the pointer and length describe `value`, which outlives the call.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_IP, option, pointer, length) };
    Ok(nix::Error::result(status).map(drop)?)
}
