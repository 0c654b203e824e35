//! An LDP PDU encodes to the very bytes that it was read from.

use switchback_decode::Protocol;
use switchback_ldp::packet::Pdu;

use super::{ldp_speaker, length};
use crate::Reference;

/// The input is tried as a PDU, and as a message's type and body with the lengths made right.
pub(super) fn run(input: &[u8]) -> bool {
    let check = |bytes: &[u8]| {
        let Ok(pdu) = Pdu::decode(bytes) else { return false };
        assert_eq!(pdu.to_bytes(), bytes);
        assert_eq!(Pdu::size(bytes), Ok(Some(bytes.len())));
        for message in &pdu.messages {
            _ = message.check().map_err(|error| (error.status(), error.to_string()));
            serde_json::to_writer(std::io::sink(), &message.tlvs[..]).unwrap();
        }
        true
    };
    check(input) | check(&wrap([10, 255, 0, 1], input))
}

/// A PDU of one message, whose length is made to fit.
pub(super) fn wrap(router: [u8; 4], message: &[u8]) -> Vec<u8> {
    let (header, body) = message.split_first_chunk().unwrap_or((&[0; 4], &[]));
    let (whole, own) = (length(10 + body.len()), length(body.len()));
    [&[0, 1][..], &whole, &router, &[0, 0], &header[..2], &own, body].concat()
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let messages = ldp_speaker::messages().into_iter().chain(reference.messages(Protocol::Ldp));
    messages.flat_map(|message| [wrap([10, 255, 0, 1], &message), message]).collect()
}
