//! Interfaces, their carrier and their addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{io, thread, time::Duration};

use ipnetwork::IpNetwork;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink};
use netlink_packet_route::link::{LinkAttribute, LinkExtentMask, LinkMessage};
use nix::sys::socket::{MsgFlags, send};
use switchback_mpls::{Interface, InterfaceId};

use super::socket::{Message, Netlink, address, attribute, encode, number, text};
use crate::abi::Mac;
use crate::detour;
use crate::error::{Doing, Result};

const LINK_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;
/// How often carrier is read where the kernel may be slow to report it.
const CARRIER_POLL: Duration = Duration::from_millis(2);

/// A change to an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LinkEvent {
    /// It is new, or something about it has changed.
    Changed(Interface),
    /// It no longer exists.
    Removed(InterfaceId),
}

/// Follows the interfaces of the network namespace in which it was opened.
#[derive(Debug)]
pub struct LinkMonitor {
    events: Netlink,
    requests: Netlink,
    links: BTreeMap<InterfaceId, Link>,
    poller: Option<mpsc::Sender<InterfaceId>>,
    /// These two outlast a read that fails.
    unreported: Vec<LinkEvent>,
    needs_dump: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) interface: Interface,
    /// `None` unless it is Ethernet.
    pub(crate) mac: Option<Mac>,
    /// Whether the kernel reports a loss of carrier at once. See [`LinkMonitor::watch_carrier`].
    is_prompt: bool,
    /// See [`LinkMonitor::is_port`].
    pub(crate) is_port: bool,
}

impl LinkMonitor {
    /// Subscribes, and reads the present state, which [`interfaces`](Self::interfaces) gives.
    pub fn open() -> Result<Self> {
        let groups = [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR];
        let open = || {
            let (events, mut requests) = (Netlink::subscribe(&groups)?, Netlink::open()?);
            let links = dump(&mut requests)?;
            let (poller, unreported, needs_dump) = Default::default();
            io::Result::Ok(Self { events, requests, links, poller, unreported, needs_dump })
        };
        open().doing("read the interfaces")
    }

    /// Every interface, as of the last [`read`](Self::read).
    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.links.values().map(|link| &link.interface)
    }

    /// Whether this interface hands what it receives to another, as a bridge's or a bond's do.
    pub fn is_port(&self, id: InterfaceId) -> bool {
        self.links.get(&id).is_some_and(|link| link.is_port)
    }

    /// What has changed, in order. It waits only after an overrun.
    pub fn read(&mut self) -> Result<Vec<LinkEvent>> {
        let (links, events) = (&mut self.links, &mut self.unreported);
        let overrun = self.events.drain(|message| events.extend(update(links, message)));
        self.needs_dump |= overrun.doing("follow the interfaces")?;
        if self.needs_dump {
            let now = dump(&mut self.requests).doing("read the interfaces")?;
            let gone = links.keys().filter(|id| !now.contains_key(id));
            events.extend(gone.copied().map(LinkEvent::Removed));
            let changed = now.iter().filter(|&(id, link)| links.get(id) != Some(link));
            events.extend(changed.map(|(_, link)| LinkEvent::Changed(link.interface.clone())));
            (*links, self.needs_dump) = (now, false);
        }
        Ok(std::mem::take(events))
    }

    /// Makes sure that this interface's loss of carrier is reported within 2 ms, for as long as it
    /// exists.
    ///
    /// The kernel reports at once only for a device that lies on another with a different index, as
    /// most veths do. For the rest, physical ones included, it makes at most one report a second.
    /// Their carrier is polled, on a thread with the caller's scheduling priority. A VLAN, a macvlan or
    /// a bridge keeps its own carrier until the device below is reported, so this does not help it.
    pub fn watch_carrier(&mut self, id: InterfaceId) -> Result<()> {
        if self.links.get(&id).is_none_or(|link| link.is_prompt) {
            return Ok(());
        }
        if self.poller.is_none() {
            self.poller = Some(self.start_poller().doing("start polling carrier")?);
        }
        self.poller.iter().for_each(|poller| _ = poller.send(id));
        Ok(())
    }

    fn start_poller(&self) -> io::Result<mpsc::Sender<InterfaceId>> {
        let (sender, added) = mpsc::channel();
        let (mut requests, events) = (Netlink::open()?, self.events.as_fd().try_clone_to_owned()?);
        let mut was_up = BTreeMap::new();
        thread::Builder::new().name("carrier".into()).spawn(move || {
            loop {
                match added.recv_timeout(CARRIER_POLL) {
                    Ok(id) => _ = was_up.entry(id).or_insert(true),
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => return,
                }
                was_up.retain(|&id, was_up| {
                    let link = match get(&mut requests, id) {
                        Ok(link) => link,
                        Err(error) => return error.raw_os_error() != Some(libc::ENODEV),
                    };
                    if std::mem::replace(was_up, link.interface.up) != link.interface.up {
                        // Asked on the monitor's own socket, the answer arrives like any event.
                        _ = send(events.as_raw_fd(), &encode(query(id), 0), MsgFlags::empty());
                    }
                    true
                });
            }
        })?;
        Ok(sender)
    }

    pub(crate) fn links(&self) -> &BTreeMap<InterfaceId, Link> {
        &self.links
    }
}

impl AsFd for LinkMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

fn query(id: InterfaceId) -> netlink_packet_route::RouteNetlinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = id.0;
    message.attributes.push(LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]));
    GetLink(message)
}

/// One link, without its addresses.
pub(crate) fn get(netlink: &mut Netlink, id: InterfaceId) -> io::Result<Link> {
    let mut link = None;
    netlink.get(query(id), |message| link = parse_link(message.body))?;
    link.ok_or_else(|| io::ErrorKind::InvalidData.into())
}

/// The index of every link, those that a monitor hides included.
pub(crate) fn indexes(netlink: &mut Netlink) -> io::Result<BTreeSet<InterfaceId>> {
    let mut ids = BTreeSet::new();
    netlink.dump(query(InterfaceId(0)), |message| ids.extend(index_in(message.body)))?;
    Ok(ids)
}

fn dump(netlink: &mut Netlink) -> io::Result<BTreeMap<InterfaceId, Link>> {
    let mut links = BTreeMap::new();
    for request in [query(InterfaceId(0)), GetAddress(Default::default())] {
        netlink.dump(request, |message| _ = update(&mut links, message))?;
    }
    Ok(links)
}

fn update(links: &mut BTreeMap<InterfaceId, Link>, message: Message<'_>) -> Option<LinkEvent> {
    let id = index_in(message.body)?;
    // A bridge speaks of its ports in link messages too, under a family of its own.
    let is_about_device = message.body[0] == libc::AF_UNSPEC as u8;
    match message.kind {
        libc::RTM_DELLINK if is_about_device => links.remove(&id).map(|_| LinkEvent::Removed(id)),
        libc::RTM_NEWLINK if is_about_device => {
            let mut link = parse_link(message.body)?;
            if detour::NAMES.contains(&link.interface.name.as_str()) {
                return None;
            }
            let old = links.get(&id);
            link.interface.addresses.extend(old.iter().flat_map(|old| &old.interface.addresses));
            let event = (old != Some(&link)).then(|| LinkEvent::Changed(link.interface.clone()));
            links.insert(id, link);
            event
        }
        libc::RTM_NEWADDR | libc::RTM_DELADDR => {
            // On a point-to-point link IFA_ADDRESS is the far end's.
            let find = |kind| attribute(message.body, ADDRESS_HEADER, kind);
            let own = address(find(libc::IFA_LOCAL).or_else(|| find(libc::IFA_ADDRESS))?)?;
            let own = IpNetwork::new(own, message.body[1]).ok()?;
            let interface = &mut links.get_mut(&id)?.interface;
            match (message.kind, interface.addresses.iter().position(|&known| known == own)) {
                (libc::RTM_NEWADDR, None) => interface.addresses.push(own),
                (libc::RTM_DELADDR, Some(index)) => _ = interface.addresses.remove(index),
                _ => return None,
            }
            Some(LinkEvent::Changed(interface.clone()))
        }
        _ => None,
    }
}

/// Link, address and neighbour messages all have the index in their second word.
pub(crate) fn index_in(body: &[u8]) -> Option<InterfaceId> {
    number(body.get(4..)?).map(InterfaceId)
}

/// IFF_LOWER_UP is carrier as it is now. IFF_RUNNING lags, but until it is set nothing is sent.
const WORKING: u32 = (libc::IFF_UP | libc::IFF_LOWER_UP | libc::IFF_RUNNING) as u32;

/// The flags that decide whether a link works.
pub(crate) fn state_in(body: &[u8]) -> Option<u32> {
    Some(number(body.get(8..)?)? & WORKING)
}

fn parse_link(body: &[u8]) -> Option<Link> {
    let find = |kind| attribute(body, LINK_HEADER, kind);
    let id = index_in(body)?;
    let (name, mtu) = (text(find(libc::IFLA_IFNAME)?), number(find(libc::IFLA_MTU)?)?);
    let up = state_in(body)? == WORKING;
    let is_ethernet = body[2..4] == libc::ARPHRD_ETHER.to_ne_bytes();
    let master =
        find(libc::IFLA_LINKINFO).and_then(|info| attribute(info, 0, libc::IFLA_INFO_SLAVE_KIND));
    Some(Link {
        interface: Interface { id, name, up, mtu, addresses: Vec::new() },
        mac: find(libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok()).filter(|_| is_ethernet),
        is_prompt: find(libc::IFLA_LINK).and_then(number).is_some_and(|lower| lower != id.0),
        // A VRF takes only IP, and only after the filters.
        is_port: master.is_some_and(|kind| kind != b"vrf\0"),
    })
}
