//! BFD, LSP ping and Y.1711, which have one message to a packet.

use switchback_oam::ping::{self, Fec};
use switchback_oam::{bfd, y1711};

use crate::Message;

pub(super) fn read_bfd(bytes: &[u8]) -> Message {
    let packet = match bfd::Packet::decode(bytes) {
        Ok(packet) => packet,
        Err(fault) => {
            return Message { kind: "control".into(), ..Message::unreadable(fault, bytes) };
        }
    };
    let flags = [
        (packet.poll, "poll"),
        (packet.is_final, "final"),
        (packet.control_plane_independent, "control-plane-independent"),
        (packet.demand, "demand"),
    ];
    let flags: Vec<_> = flags.iter().filter(|(set, _)| *set).map(|(_, name)| name).collect();
    let mut message = Message::new("control", bytes);
    message
        .field("state", packet.state)
        .field("diagnostic", packet.diagnostic)
        .field("flags", flags)
        .field("my_discriminator", packet.my_discriminator)
        .field("your_discriminator", packet.your_discriminator)
        .field("tx_interval_us", packet.desired_min_tx.as_micros())
        .field("rx_interval_us", packet.required_min_rx.as_micros())
        .field("multiplier", packet.multiplier)
        .detail("echo_interval_us", packet.required_min_echo_rx.as_micros())
        .detail("authentication", packet.auth);
    message
}

pub(super) fn read_ping(bytes: &[u8]) -> Message {
    let echo = match ping::Message::decode(bytes) {
        Ok(echo) => echo,
        Err(fault) => return Message::unreadable(fault, bytes),
    };
    let is_reply = echo.message_type == ping::MessageType::REPLY;
    let mut message = Message::new(echo.message_type, bytes);
    message
        .field("handle", echo.handle)
        .field("sequence", echo.sequence)
        .field("fec", echo.fecs().iter().map(fec).collect::<Vec<_>>())
        .field("result", is_reply.then_some(echo.return_code))
        .detail("return_code", echo.return_code.0)
        .detail("return_subcode", echo.return_subcode)
        .detail("reply_mode", echo.reply_mode)
        .detail("validate_fec", echo.validate_fec)
        .detail("only_if_ttl_expired", echo.only_if_ttl_expired)
        .detail("sent", echo.sent)
        .detail("received", echo.received)
        .detail("tlvs", &echo.tlvs);
    message
}

fn fec(fec: &Fec) -> String {
    match fec {
        Fec::Ldp(prefix) => prefix.to_string(),
        Fec::Rsvp { endpoint, tunnel_id, lsp_id, .. } => {
            format!("rsvp:{endpoint}:{tunnel_id}:{lsp_id}")
        }
        Fec::Nil(label) => format!("nil:{label}"),
        Fec::Other(other) => format!("type-{}", other.kind),
        _ => "unknown".into(),
    }
}

pub(super) fn read_y1711(bytes: &[u8]) -> Message {
    let pdu = match y1711::Pdu::decode(bytes) {
        Ok(pdu) => pdu,
        Err(fault) => return Message::unreadable(fault, bytes),
    };
    let mut message = Message::new("", &bytes[..y1711::Pdu::LEN]);
    message.field("ttsi", pdu.ttsi());
    let kind = match pdu {
        y1711::Pdu::Cv { .. } => "CV",
        y1711::Pdu::Ffd { frequency, .. } => {
            message.field("frequency", frequency);
            "FFD"
        }
        y1711::Pdu::FecCv { filter, .. } => {
            message.field("filter", hex::encode(filter.octets()));
            "FEC-CV"
        }
        y1711::Pdu::Fdi(indication) | y1711::Pdu::Bdi(indication) => {
            message.field("defect", indication.defect).field("location", indication.location);
            if matches!(pdu, y1711::Pdu::Fdi(_)) { "FDI" } else { "BDI" }
        }
        _ => "unknown",
    };
    Message { kind: kind.into(), ..message }
}
