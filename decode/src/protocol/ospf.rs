//! The TE LSAs in OSPF's updates, each of which is reported alone. The rest of OSPF is passed over.

use std::net::Ipv4Addr;

use switchback_topology::ospf::{Lsa, Reservations, TeLsa};

use crate::Message;

pub(super) fn read(packet: &[u8]) -> Vec<Message> {
    let Some((area, lsas)) = Lsa::in_update(packet) else { return Vec::new() };
    let report = |lsa: Result<Lsa<'_>, _>| match lsa {
        Ok(lsa) => (lsa.is_te() || lsa.is_reservations()).then(|| describe(area, lsa)),
        Err(fault) => Some(Message::unreadable(fault, packet)),
    };
    lsas.filter_map(report).collect()
}

fn describe(area: Ipv4Addr, lsa: Lsa<'_>) -> Message {
    let mut message = Message::new("reservations", lsa.bytes());
    message
        .field("advertising_router", lsa.router())
        .field("instance", lsa.instance())
        .field("withdrawn", lsa.is_withdrawn().then_some(true))
        .detail("area", area)
        .detail("age", lsa.age())
        .detail("sequence", lsa.sequence());
    let read = match lsa.is_te() {
        true => TeLsa::decode(lsa.body()).map(|te| add_te(&te, &mut message)),
        false => Reservations::decode(lsa.body()).map(|ours| {
            message.field("name", ours.name).detail("unreserved", ours.links);
        }),
    };
    let warning = (!lsa.has_valid_checksum()).then(|| "the checksum is wrong".into());
    match read {
        Ok(()) => Message { warning, ..message },
        Err(fault) => Message::unreadable(fault, lsa.bytes()),
    }
}

fn add_te(te: &TeLsa, message: &mut Message) {
    let kind = match te {
        _ if !te.links.is_empty() => "link",
        TeLsa { router_address: Some(_), .. } => "router-address",
        TeLsa { link_local_id: Some(_), .. } => "link-local",
        _ => "empty",
    };
    message.kind = kind.into();
    message.field("router_address", te.router_address).field("link_local_id", te.link_local_id);
    if let Some(link) = te.links.first() {
        message
            .field("link_id", link.link_id)
            .field("local_address", link.local_addresses.first())
            .field("remote_address", link.remote_addresses.first())
            .field("metric", link.metric)
            .field("max_reservable", link.max_reservable);
    }
    message
        .detail("links", &te.links)
        .detail("unknown", (!te.unknown.is_empty()).then_some(&te.unknown));
}
