//! Blocking requests and non-blocking subscriptions on a routing socket.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkHeader, NetlinkMessage, NlasIterator,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};

/// The kernel fills no datagram beyond this.
const DATAGRAM: usize = 32 * 1024;
/// A limit, not an allocation: about 10,000 notifications.
const BACKLOG: usize = 8 << 20;
/// A table that changes all the time never gives a consistent dump. Notifications fill the gaps.
const DUMP_ATTEMPTS: usize = 4;

/// A message from the kernel, not yet parsed.
#[derive(Clone, Copy)]
pub(crate) struct Message<'a> {
    pub(crate) kind: u16,
    pub(crate) flags: u16,
    pub(crate) body: &'a [u8],
}

#[derive(Debug)]
pub(crate) struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
    sequence: u32,
}

impl Netlink {
    pub(crate) fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self { socket, buffer: Vec::with_capacity(DATAGRAM), sequence: 0 })
    }

    pub(crate) fn subscribe(groups: &[u32]) -> io::Result<Self> {
        let netlink = Self::open()?;
        // Without the privilege, overruns merely come sooner.
        _ = setsockopt(&netlink.socket, RcvBufForce, &BACKLOG);
        groups.iter().try_for_each(|&group| netlink.socket.add_membership(group))?;
        Ok(netlink)
    }

    /// Makes a change.
    pub(crate) fn request(&mut self, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.exchange(&mut encode(message, flags | NLM_F_ACK), |_| {}).map(drop)
    }

    /// Asks for one object.
    pub(crate) fn get(
        &mut self,
        message: RouteNetlinkMessage,
        each: impl FnMut(Message<'_>),
    ) -> io::Result<()> {
        self.exchange(&mut encode(message, NLM_F_ACK), each).map(drop)
    }

    /// Reads a table. `each` may see an object more than once.
    pub(crate) fn dump(
        &mut self,
        message: RouteNetlinkMessage,
        each: impl FnMut(Message<'_>),
    ) -> io::Result<()> {
        self.dump_encoded(&mut encode(message, NLM_F_DUMP), each)
    }

    pub(crate) fn dump_encoded(
        &mut self,
        request: &mut [u8],
        mut each: impl FnMut(Message<'_>),
    ) -> io::Result<()> {
        for _ in 0..DUMP_ATTEMPTS {
            if self.exchange(request, &mut each)? & NLM_F_DUMP_INTR == 0 {
                break;
            }
        }
        Ok(())
    }

    /// Takes every queued notification, and says whether the kernel has had to drop some.
    pub(crate) fn drain(&mut self, mut each: impl FnMut(Message<'_>)) -> io::Result<bool> {
        let mut overrun = false;
        loop {
            match self.receive(libc::MSG_DONTWAIT) {
                Ok(()) => split(&self.buffer).for_each(|(_, message)| each(message)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(overrun),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => overrun = true,
                Err(error) => return Err(error),
            }
        }
    }

    /// Gives the union of the replies' flags.
    fn exchange(
        &mut self,
        request: &mut [u8],
        mut each: impl FnMut(Message<'_>),
    ) -> io::Result<u16> {
        self.sequence = self.sequence.wrapping_add(1);
        NetlinkBuffer::new(&mut *request).set_sequence_number(self.sequence);
        self.socket.send(request, 0)?;
        let mut flags = 0;
        loop {
            self.receive(0)?;
            for (_, message) in split(&self.buffer).filter(|&(number, _)| number == self.sequence) {
                flags |= message.flags;
                if !matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                    each(message);
                    continue;
                }
                return match number(message.body).unwrap_or(0).cast_signed() {
                    0.. => Ok(flags),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
        }
    }

    fn receive(&mut self, flags: i32) -> io::Result<()> {
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, flags) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                other => return other.map(drop),
            }
        }
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

pub(crate) fn encode(message: RouteNetlinkMessage, flags: u16) -> Vec<u8> {
    let mut message = NetlinkMessage::new(NetlinkHeader::default(), message.into());
    message.header.flags = NLM_F_REQUEST | flags;
    message.finalize();
    let mut bytes = vec![0; message.buffer_len()];
    message.serialize(&mut bytes);
    bytes
}

/// A datagram's messages, each with its sequence number.
fn split(mut datagram: &[u8]) -> impl Iterator<Item = (u32, Message<'_>)> {
    std::iter::from_fn(move || {
        let buffer = NetlinkBuffer::new_checked(datagram).ok()?;
        let (kind, flags) = (buffer.message_type(), buffer.flags());
        let next = (buffer.length() as usize).next_multiple_of(4);
        datagram = datagram.get(next..).unwrap_or_default();
        Some((buffer.sequence_number(), Message { kind, flags, body: buffer.payload() }))
    })
}

/// The value of one attribute among those after a header of `skip` octets. Unlike a parser of
/// whole messages, this cannot fail over some other attribute that a new kernel has changed.
pub(crate) fn attribute(body: &[u8], skip: usize, kind: u16) -> Option<&[u8]> {
    let mut attributes = NlasIterator::new(body.get(skip..)?).map_while(Result::ok);
    let found = attributes.find(|attribute| attribute.kind() == kind)?;
    let length = usize::from(found.length());
    found.into_inner().get(4..length)
}

pub(crate) fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

pub(crate) fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.strip_suffix(&[0]).unwrap_or(bytes)).into_owned()
}

pub(crate) fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

/// Takes these error codes for success.
pub(crate) fn tolerate(result: io::Result<()>, codes: &[i32]) -> io::Result<()> {
    match result {
        Err(error) if error.raw_os_error().is_some_and(|code| codes.contains(&code)) => Ok(()),
        other => other,
    }
}
