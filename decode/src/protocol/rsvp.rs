//! RSVP messages. A bundle is reported, and then each message in it.

use std::net::Ipv4Addr;

use serde_json::Value;
use switchback_router::objects;
use switchback_rsvp_te::packet::{
    self, Class, DecodeError, MessageType, Node, Object, RouteHop, Style, UnknownObject,
};

use super::private;
use crate::Message;
use crate::record::to_json;

const HEADER: usize = 8;

pub(super) fn read(payload: &[u8]) -> Vec<Message> {
    let mut warning = None;
    let decoded = packet::Message::decode(payload).or_else(|fault| {
        warning = Some(fault.to_string());
        match fault {
            DecodeError::Checksum => packet::Message::decode_ignoring_checksum(payload),
            _ => Err(fault),
        }
    });
    let decoded = match decoded {
        Ok(decoded) => decoded,
        Err(fault) => {
            let mut message = Message::unreadable(fault, payload);
            if let [0x10..=0x1F, kind, ..] = *payload {
                message.kind = MessageType(kind).to_string();
            }
            return vec![message];
        }
    };
    let mut messages = vec![Message { warning, ..describe(&decoded, take(&mut &*payload)) }];
    let mut body = payload.get(HEADER..).unwrap_or_default();
    messages.extend(decoded.bundled.iter().map(|inner| describe(inner, take(&mut body))));
    messages
}

/// Takes the bytes of a message that has been decoded off the front of `input`.
fn take<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let Some(&[.., high, low]) = input.first_chunk::<HEADER>() else { return &[] };
    input.split_off(..usize::from(u16::from_be_bytes([high, low]))).unwrap_or_default()
}

fn describe(decoded: &packet::Message, bytes: &[u8]) -> Message {
    let mut message = Message::new(decoded.kind, bytes);
    for object in &decoded.objects {
        summarise(object, &mut message);
    }
    let objects: Vec<_> = decoded.objects.iter().map(in_full).collect();
    message
        .field("messages", Some(decoded.bundled.len()).filter(|&count| count > 0))
        .detail("flags", decoded.flags)
        .detail("send_ttl", decoded.send_ttl)
        .detail("objects", objects);
    message
}

/// Of several objects of one kind, as in a Resv for two LSPs, the first gives the field.
fn summarise(object: &Object, message: &mut Message) {
    match object {
        Object::Session(session) => message
            .field("endpoint", session.destination)
            .field("tunnel_id", session.tunnel_id)
            .detail("extended_tunnel_id", session.extended_id),
        Object::SenderTemplate(sender) | Object::FilterSpec(sender) => {
            message.field("sender", sender.address).field("lsp_id", sender.lsp_id)
        }
        Object::SessionAttribute(attribute)
        | Object::SessionAttributeWithAffinities((_, attribute)) => {
            message.field("name", &to_json(attribute)["name"])
        }
        Object::Hop(hop) | Object::InterfaceHop((hop, _)) => message.detail("hop", hop.address),
        Object::SenderTspec(spec) | Object::Flowspec(spec) => {
            message.field("bandwidth", spec.bandwidth())
        }
        Object::Style(Style::FIXED_FILTER) => message.field("style", "FF"),
        Object::Style(Style::SHARED_EXPLICIT) => message.field("style", "SE"),
        Object::Label(label) => message.field("label", label),
        Object::GeneralizedLabel(label) => message.field("label", label),
        Object::UpstreamLabel(label) => message.field("upstream_label", label),
        Object::ExplicitRoute(route) => message.field("explicit_route", addresses(route)),
        Object::RecordRoute(route) => message.field("recorded_route", addresses(route)),
        Object::ErrorSpec(spec) | Object::InterfaceErrorSpec((spec, _)) => message
            .field("problem", spec.to_string())
            .detail("error_code", spec.problem.code)
            .detail("error_value", spec.problem.value),
        Object::HelloRequest(hello) | Object::HelloAck(hello) => message
            .field("source_instance", hello.source_instance)
            .field("destination_instance", hello.destination_instance),
        Object::MessageId(id) => message.field("message_id", id.id),
        Object::MessageIdList(list) => message.field("refreshes", list.ids.len()),
        Object::Ack(_) => count(message, "acks"),
        Object::Nack(_) => count(message, "nacks"),
        Object::Private(object) => private::summarise(object, message),
        // The sessions and senders of RFC 2205 name flows, not tunnels, so the codec keeps them whole.
        Object::Unknown(UnknownObject { class, c_type: 1, body }) => {
            let address = body.first_chunk().map(|&octets: &[u8; 4]| Ipv4Addr::from(octets));
            match *class {
                Class::SESSION => message.field("endpoint", address),
                Class::SENDER_TEMPLATE | Class::FILTER_SPEC => message.field("sender", address),
                _ => message,
            }
        }
        _ => message,
    };
}

fn count<'a>(message: &'a mut Message, name: &str) -> &'a mut Message {
    let count = message.fields.entry(name).or_insert(0.into());
    *count = (count.as_u64().unwrap_or(0) + 1).into();
    message
}

fn addresses(route: &[RouteHop]) -> Vec<String> {
    let text = |hop: &RouteHop| match hop.node {
        Node::Unnumbered { router, id, .. } => Some(format!("{router}%{id}")),
        _ => hop.address().map(|address| address.to_string()),
    };
    route.iter().filter_map(text).collect()
}

fn in_full(object: &Object) -> Value {
    let ours = if let Object::Private(object) = object { objects::describe(object) } else { None };
    ours.unwrap_or_else(|| to_json(object))
}
