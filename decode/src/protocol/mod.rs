//! From a protocol's payload to its messages, through the router's own codecs.

pub(crate) mod ldp;
mod oam;
mod ospf;
mod private;
mod rsvp;

use crate::{Message, Origin, Protocol, Record};

/// A datagram's payload, or one PDU of a stream.
pub(crate) struct Unit {
    pub(crate) origin: Origin,
    pub(crate) protocol: Protocol,
    pub(crate) bytes: Vec<u8>,
    /// Why `bytes` is not all that was sent.
    pub(crate) loss: Option<String>,
}

impl Unit {
    pub(crate) fn read(self) -> impl Iterator<Item = Record> {
        let Self { origin, protocol, bytes, loss } = self;
        let mut messages = match protocol {
            Protocol::Rsvp => rsvp::read(&bytes),
            Protocol::Ldp => ldp::read(&bytes),
            Protocol::Bfd => vec![oam::read_bfd(&bytes)],
            Protocol::LspPing => vec![oam::read_ping(&bytes)],
            Protocol::Y1711 => vec![oam::read_y1711(&bytes)],
            Protocol::OspfTe => ospf::read(&bytes),
        };
        // The codec sees only that the bytes end, which is no fault of their sender.
        match (loss, messages.last_mut()) {
            (Some(loss), Some(Message { error: Some(error), .. })) => *error = loss,
            (Some(loss), Some(last)) => last.warning = Some(loss),
            (Some(loss), None) if bytes.is_empty() => messages.push(Message::unreadable(loss, &[])),
            _ => {}
        }
        messages.into_iter().map(move |message| Record {
            origin: origin.clone(),
            protocol,
            message,
        })
    }
}
