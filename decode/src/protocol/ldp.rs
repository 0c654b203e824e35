//! LDP's PDUs, each message of which is reported alone.

use serde_json::Value as Json;
use switchback_ldp::packet::{
    self, DecodeError, FecElement, HelloParameters, LdpId, MessageType, Pdu, Value,
};
use switchback_mpls::RouterId;

use crate::Message;
use crate::record::to_json;

const PDU_HEADER: usize = 10;
const MESSAGE_HEADER: usize = 8;

pub(super) fn read(mut bytes: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    loop {
        let size = Pdu::size(bytes).ok().flatten();
        let pdu = size.and_then(|size| bytes.split_off(..size));
        read_pdu(pdu.unwrap_or_else(|| std::mem::take(&mut bytes)), &mut messages);
        if bytes.is_empty() {
            return messages;
        }
    }
}

/// Reads as many messages as there are, even of a PDU whose end is missing.
fn read_pdu(pdu: &[u8], messages: &mut Vec<Message>) {
    let mut fault = Pdu::open(pdu).err();
    let mut rest = pdu;
    if let (Ok(_), Some((header, body))) = (Pdu::size(pdu), pdu.split_first_chunk::<PDU_HEADER>()) {
        let [.., a, b, c, d, high, low] = *header;
        let (router, label_space) =
            (RouterId([a, b, c, d].into()), u16::from_be_bytes([high, low]));
        rest = body;
        while !rest.is_empty() {
            // A message's own length says where the next one starts, whatever is wrong inside it.
            let header = message_header(rest);
            let bytes = header.and_then(|(_, size)| rest.split_off(..size)).unwrap_or_else(|| {
                fault = None;
                std::mem::take(&mut rest)
            });
            messages.push(match packet::Message::decode(&mut &*bytes) {
                Ok(decoded) => describe(LdpId { router, label_space }, &decoded, bytes),
                Err(error) => {
                    let mut message = Message::unreadable(error, bytes);
                    header.inspect(|(kind, _)| message.kind = kind.to_string());
                    message
                }
            });
        }
    }
    messages.extend(fault.map(|fault| Message::unreadable(fault, rest)));
}

/// The type and the whole size of the message that `bytes` begins with.
fn message_header(bytes: &[u8]) -> Option<(MessageType, usize)> {
    let [a, b, c, d] = *bytes.first_chunk()?;
    let size = 4 + usize::from(u16::from_be_bytes([c, d]));
    (size >= MESSAGE_HEADER).then_some((MessageType(u16::from_be_bytes([a & 0x7F, b])), size))
}

/// How many octets of a stream cannot be the start of a PDU, and whether one starts after them.
///
/// A PDU is known by its version, the platform-wide label space or a small one, and a first
/// message of a known type that fits.
pub(crate) fn seek_pdu(stream: &[u8]) -> (usize, bool) {
    const TELLING: usize = PDU_HEADER + 4;
    let starts_pdu =
        |window: &[u8]| match (Pdu::size(window), message_header(&window[PDU_HEADER..])) {
            (Ok(Some(pdu)), Some((kind, size))) => {
                window[8] == 0 && kind.name().is_some() && PDU_HEADER + size <= pdu
            }
            _ => false,
        };
    match stream.windows(TELLING).position(starts_pdu) {
        Some(start) => (start, true),
        None => (stream.len().saturating_sub(TELLING - 1), false),
    }
}

fn describe(sender: LdpId, decoded: &packet::Message, bytes: &[u8]) -> Message {
    let mut message = Message::new(decoded.kind, bytes);
    message.field("ldp_id", sender).field("message_id", decoded.id);
    for value in decoded.values() {
        match value {
            Value::Fec(elements) => {
                message.field("fec", elements.iter().map(fec).collect::<Vec<_>>())
            }
            Value::Label(label) => message.field("label", label),
            Value::AddressList(_, addresses) => message.field("addresses", addresses),
            Value::Status(status) => {
                message.field("status", status.code).field("fatal", status.fatal)
            }
            Value::HelloParameters(hello) => {
                let targeted = hello.flags & HelloParameters::TARGETED != 0;
                message.field("hold_time", hello.hold_time).field("targeted", targeted)
            }
            Value::TransportAddress(address) => message.field("transport_address", address),
            Value::SessionParameters(session) => message
                .field("keepalive_time", session.keepalive_time)
                .field("receiver", session.receiver),
            _ => continue,
        };
    }
    message.detail("tlvs", &decoded.tlvs);
    // What is unknown here may be well known to the two routers; what is missing is missing.
    let missing = decoded.check().err().filter(|fault| matches!(fault, DecodeError::Missing(_)));
    Message { warning: missing.map(|fault| fault.to_string()), ..message }
}

fn fec(element: &FecElement) -> Json {
    match element {
        FecElement::Prefix(prefix) => to_json(prefix),
        FecElement::Host(address) => to_json(address),
        FecElement::Pseudowire { id: Some(id), .. } => format!("pseudowire:{id}").into(),
        other => match to_json(other) {
            Json::Object(tagged) => tagged.keys().next().cloned().into(),
            name => name,
        },
    }
}
