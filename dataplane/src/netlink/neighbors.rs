//! The kernel's neighbour table. It does the ARP and neighbour discovery; since labelled packets
//! pass it by, it has to be told which neighbours are in use.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::RouteNetlinkMessage::{GetNeighbour, NewNeighbour};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};
use switchback_mpls::NextHop;

use super::links::index_in;
use super::socket::{Message, Netlink, address, attribute, family};
use crate::abi::Mac;

const HEADER: usize = 12;

#[derive(Debug)]
pub(crate) struct NeighborMonitor {
    events: Netlink,
    requests: Netlink,
    /// Each neighbour with an address, and whether that was set by hand.
    known: HashMap<NextHop, bool>,
    needs_dump: bool,
}

impl NeighborMonitor {
    pub(crate) fn open() -> io::Result<Self> {
        let (events, requests) = (Netlink::subscribe(&[libc::RTNLGRP_NEIGH])?, Netlink::open()?);
        Ok(Self { events, requests, known: HashMap::new(), needs_dump: true })
    }

    /// What has changed; the first time, the whole table.
    pub(crate) fn read(&mut self) -> io::Result<Vec<(NextHop, Option<Mac>)>> {
        let mut seen = Vec::new();
        self.needs_dump |= self.events.drain(|message| seen.extend(parse(message)))?;
        if self.needs_dump {
            seen = self.known.keys().map(|&next_hop| (next_hop, None, false)).collect();
            let request = GetNeighbour(Default::default());
            self.requests.dump(request, |message| seen.extend(parse(message)))?;
            self.needs_dump = false;
        }
        let learn = |(next_hop, mac, is_permanent): (_, Option<Mac>, _)| {
            match mac {
                Some(_) => self.known.insert(next_hop, is_permanent),
                None => self.known.remove(&next_hop),
            };
            (next_hop, mac)
        };
        Ok(seen.into_iter().map(learn).collect())
    }

    /// Has the kernel act as if it had a packet for `next_hop`: resolve it if it is unknown, and
    /// confirm it if it is stale.
    pub(crate) fn touch(&mut self, next_hop: NextHop) -> io::Result<()> {
        // This would make a permanent entry an ordinary one.
        if self.known.get(&next_hop) == Some(&true) {
            return Ok(());
        }
        let mut message = NeighbourMessage::default();
        message.header.family = family(next_hop.address);
        message.header.ifindex = next_hop.interface.0;
        message.header.flags = NeighbourFlags::Use;
        message.attributes.push(NeighbourAttribute::Destination(match next_hop.address {
            IpAddr::V4(address) => NeighbourAddress::Inet(address),
            IpAddr::V6(address) => NeighbourAddress::Inet6(address),
        }));
        self.requests.request(NewNeighbour(message), NLM_F_CREATE)
    }
}

impl AsFd for NeighborMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

fn parse(Message { kind, body, .. }: Message<'_>) -> Option<(NextHop, Option<Mac>, bool)> {
    let address = address(attribute(body, HEADER, libc::NDA_DST)?)?;
    // A VXLAN device's forwarding database comes in the same messages.
    if body[0] != u8::from(family(address)) {
        return None;
    }
    // The kernel gives an address only in the states in which it is valid.
    let mac = attribute(body, HEADER, libc::NDA_LLADDR).filter(|_| kind == libc::RTM_NEWNEIGH);
    let is_permanent = u16::from_ne_bytes([body[8], body[9]]) & libc::NUD_PERMANENT != 0;
    let next_hop = NextHop { interface: index_in(body)?, address };
    Some((next_hop, mac.and_then(|mac| mac.try_into().ok()), is_permanent))
}
