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
use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};

/// The kernel fills a datagram to 32 KiB, unless one message is longer: a link's alternative names
/// alone may take 64 KiB. What is never written to is never resident.
const DATAGRAM: usize = 96 * 1024;
/// A limit, not an allocation: about 10,000 notifications.
const BACKLOG: usize = 8 << 20;
/// A table that changes all the time never gives a consistent dump. Each attempt may skip an object
/// by chance, so all that they saw is kept, and notifications tell what has changed since.
pub(crate) const DUMP_ATTEMPTS: usize = 4;

/// A message from the kernel, not yet parsed.
#[derive(Clone, Copy)]
pub(crate) struct Message<'a> {
    pub(crate) kind: u16,
    pub(crate) flags: u16,
    pub(crate) body: &'a [u8],
}

/// What a subscription had in its queue.
#[derive(Clone, Copy)]
pub(crate) enum Taken {
    Nothing,
    Notifications,
    /// Word that some were lost.
    Overrun,
}

#[derive(Debug)]
pub(crate) struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
    sequence: u32,
    /// The union of the flags of an answer that has not been read to its end.
    reply_flags: Option<u16>,
}

impl Netlink {
    pub(crate) fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        Ok(Self { socket, buffer: Vec::with_capacity(DATAGRAM), sequence: 0, reply_flags: None })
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
            match self.take(&mut each)? {
                Taken::Notifications => {}
                Taken::Overrun => overrun = true,
                Taken::Nothing => return Ok(overrun),
            }
        }
    }

    /// Takes one datagram of notifications, without waiting.
    pub(crate) fn take(&mut self, mut each: impl FnMut(Message<'_>)) -> io::Result<Taken> {
        match self.receive(libc::MSG_DONTWAIT) {
            Ok(()) => split(&self.buffer).for_each(|(_, message)| each(message)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(Taken::Nothing),
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::EMSGSIZE)) => {
                return Ok(Taken::Overrun);
            }
            Err(error) => return Err(error),
        }
        Ok(Taken::Notifications)
    }

    /// Sends a request, whose answer is to be read to its end with [`Self::read_on`].
    pub(crate) fn ask(&mut self, request: &mut [u8]) -> io::Result<()> {
        // The kernel refuses a dump while another is unfinished, and goes on with that as it is read.
        if self.reply_flags.replace(0).is_some() {
            self.drain(|_| {})?;
        }
        self.sequence = self.sequence.wrapping_add(1);
        NetlinkBuffer::new(&mut *request).set_sequence_number(self.sequence);
        self.socket.send(request, 0).map(drop)
    }

    /// Reads one datagram of the answer. After the last, gives the union of the replies' flags.
    pub(crate) fn read_on(&mut self, mut each: impl FnMut(Message<'_>)) -> io::Result<Option<u16>> {
        self.receive(0)?;
        for (_, message) in split(&self.buffer).filter(|&(number, _)| number == self.sequence) {
            *self.reply_flags.get_or_insert(0) |= message.flags;
            if !matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                each(message);
                continue;
            }
            let flags = self.reply_flags.take();
            return match number(message.body).unwrap_or(0).cast_signed() {
                0.. => Ok(flags),
                code => Err(io::Error::from_raw_os_error(-code)),
            };
        }
        Ok(None)
    }

    fn exchange(
        &mut self,
        request: &mut [u8],
        mut each: impl FnMut(Message<'_>),
    ) -> io::Result<u16> {
        self.ask(request)?;
        loop {
            if let Some(flags) = self.read_on(&mut each)? {
                return Ok(flags);
            }
        }
    }

    fn receive(&mut self, flags: i32) -> io::Result<()> {
        loop {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, flags | libc::MSG_TRUNC) {
                Ok(length) if length > self.buffer.len() => return Err(Errno::EMSGSIZE.into()),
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

#[cfg(test)]
mod tests {
    use netlink_packet_route::RouteNetlinkMessage::GetRoute;
    use switchback_lab::{Lab, Network};

    use super::*;

    #[test]
    fn a_dump_that_was_given_up_does_not_block_the_next() -> anyhow::Result<()> {
        let mut network = Network::new();
        network.router("r1");
        let lab = Lab::build(network)?;
        let r1 = lab.node("r1")?;
        r1.shell("for n in $(seq 4000); do echo route add 10.9.0.0/16 dev lo metric $n; done | ip -batch -")?;
        let mut netlink = r1.enter(Netlink::open)??;
        netlink.ask(&mut encode(GetRoute(Default::default()), NLM_F_DUMP))?;
        assert_eq!(netlink.read_on(|_| {})?, None);

        let mut routes = 0;
        netlink.dump(GetRoute(Default::default()), |_| routes += 1)?;
        assert!((4000..4100).contains(&routes), "{routes}");
        Ok(())
    }
}
