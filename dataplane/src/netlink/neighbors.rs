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
use super::socket::{Message, Netlink, address, attribute, family, number};
use crate::abi::Mac;

const HEADER: usize = 12;
const NDA_FLAGS_EXT: u16 = 15;
const NTF_EXT_MANAGED: u32 = 1;
const NTF_EXT_LEARNED: u8 = 1 << 4;

#[derive(Debug)]
pub(crate) struct NeighborMonitor {
    events: Netlink,
    requests: Netlink,
    known: HashMap<NextHop, Neighbor>,
    needs_dump: bool,
}

/// The default is what is known of one that the kernel does not have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Neighbor {
    mac: Option<Mac>,
    /// Whether an operator or another program has set it, or has the kernel keep it resolved.
    is_kept: bool,
}

impl NeighborMonitor {
    pub(crate) fn open() -> io::Result<Self> {
        let (events, requests) = (Netlink::subscribe(&[libc::RTNLGRP_NEIGH])?, Netlink::open()?);
        Ok(Self { events, requests, known: HashMap::new(), needs_dump: true })
    }

    /// What has changed; the first time, the whole table.
    pub(crate) fn read(&mut self) -> io::Result<Vec<(NextHop, Option<Mac>)>> {
        let mut seen = HashMap::new();
        self.needs_dump |= self.events.drain(|message| seen.extend(parse(message)))?;
        if self.needs_dump {
            seen = self.known.keys().map(|&next_hop| (next_hop, Neighbor::default())).collect();
            let request = GetNeighbour(Default::default());
            self.requests.dump(request, |message| seen.extend(parse(message)))?;
            self.needs_dump = false;
        }
        let learn = |(next_hop, neighbor): (_, Neighbor)| {
            match neighbor == Neighbor::default() {
                true => self.known.remove(&next_hop),
                false => self.known.insert(next_hop, neighbor),
            };
            (next_hop, neighbor.mac)
        };
        Ok(seen.into_iter().map(learn).collect())
    }

    /// Has the kernel act as if it had a packet for `next_hop`: resolve it if it is unknown, and
    /// confirm it if it is stale.
    pub(crate) fn touch(&mut self, next_hop: NextHop) -> io::Result<()> {
        // The request would make such an entry an ordinary one.
        if self.known.get(&next_hop).is_some_and(|neighbor| neighbor.is_kept) {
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

fn parse(Message { kind, body, .. }: Message<'_>) -> Option<(NextHop, Neighbor)> {
    let find = |kind| attribute(body, HEADER, kind);
    let next_hop = NextHop { interface: index_in(body)?, address: address(find(libc::NDA_DST)?)? };
    let (state, flags) = (u16::from_ne_bytes([body[8], body[9]]), body[10]);
    // A VXLAN device's forwarding database and the addresses that we proxy come in the same messages.
    if body[0] != u8::from(family(next_hop.address)) || flags & libc::NTF_PROXY != 0 {
        return None;
    }
    let neighbor = Neighbor {
        // The kernel gives an address only in the states in which it is valid.
        mac: find(libc::NDA_LLADDR).and_then(|mac| mac.try_into().ok()),
        is_kept: state & (libc::NUD_PERMANENT | libc::NUD_NOARP) != 0
            || flags & NTF_EXT_LEARNED != 0
            || find(NDA_FLAGS_EXT).and_then(number).is_some_and(|it| it & NTF_EXT_MANAGED != 0),
    };
    match kind {
        libc::RTM_NEWNEIGH => Some((next_hop, neighbor)),
        libc::RTM_DELNEIGH => Some((next_hop, Neighbor::default())),
        // A request to a resolver in user space, where `app_solicit` is set.
        _ => None,
    }
}
