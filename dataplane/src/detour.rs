//! A veth pair with both ends in this router.
//!
//! It does two jobs. The kernel sends nothing to a destination that it has no route for, so the
//! prefixes of tunnels get a route into the pair, where the egress program finds the packets. And
//! the pair cuts offloaded packets into segments, to be numbered or fragmented one by one.

use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, GetLink, NewLink, SetLink};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use switchback_mpls::InterfaceId;

use crate::abi::DETOUR_FAR_END;
use crate::netlink::links::index_in;
use crate::netlink::socket::{Netlink, tolerate};

/// The end that packets go into, and the end that they come out of.
pub(crate) const NAMES: [&str; 2] = ["switchback0", "switchback1"];
const MTU: u32 = 9500;

/// Makes the pair unless it is there, and gives the indexes of its ends.
pub(crate) fn ensure(netlink: &mut Netlink) -> io::Result<[InterfaceId; 2]> {
    let [mut near, mut far] = NAMES.map(named);
    far.attributes.extend([LinkAttribute::Mtu(MTU), LinkAttribute::Address(DETOUR_FAR_END.into())]);
    let veth =
        vec![LinkInfo::Kind(InfoKind::Veth), LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(far)))];
    near.attributes.extend([
        LinkAttribute::Mtu(MTU),
        LinkAttribute::GsoMaxSegs(1),
        LinkAttribute::LinkInfo(veth),
    ]);
    tolerate(netlink.request(NewLink(near), NLM_F_CREATE | NLM_F_EXCL), &[libc::EEXIST])?;

    let mut ends = [InterfaceId(0); 2];
    for (name, end) in NAMES.into_iter().zip(&mut ends) {
        let mut up = named(name);
        up.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        up.header.change_mask = up.header.flags;
        netlink.request(SetLink(up), 0)?;
        netlink.get(GetLink(named(name)), |link| *end = index_in(link.body).unwrap_or(*end))?;
    }
    Ok(ends)
}

/// Removes the pair, and with it its routes.
pub(crate) fn remove(netlink: &mut Netlink) -> io::Result<()> {
    tolerate(netlink.request(DelLink(named(NAMES[0])), 0), &[libc::ENODEV])
}

fn named(name: &str) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.attributes.push(LinkAttribute::IfName(name.to_owned()));
    message
}
