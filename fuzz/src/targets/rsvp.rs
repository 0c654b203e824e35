//! An RSVP message, with the failure notices and other private objects in it, reads back as it was.

use std::collections::BTreeMap;
use std::fmt::Debug;

use switchback_decode::Protocol;
use switchback_recovery::ledger::{Needs, Receipt};
use switchback_recovery::notice::Notice;
use switchback_recovery::segment::Segment;
use switchback_router::objects;
use switchback_rsvp_te::packet::{Message, MessageType, Object, Private};

use super::{length, router};
use crate::Reference;

pub(super) fn run(input: &[u8]) -> bool {
    if let Ok(message) = Message::decode(input) {
        assert_eq!(Message::decode_ignoring_checksum(input), Ok(message));
    }
    let Ok(message) = Message::decode_ignoring_checksum(&mended(input)) else { return false };
    assert_eq!(Message::decode(&message.encode()).as_ref(), Ok(&message));
    serde_json::to_writer(std::io::sink(), &message).unwrap();
    for object in &message.objects {
        match object {
            Object::Private(object) => check_private(object),
            Object::ExplicitRoute(route) => route.iter().for_each(|hop| _ = hop.exclusions()),
            _ => {}
        }
    }
    true
}

/// The message with a length that fits and no checksum, which few mutations would leave right.
pub(super) fn mended(input: &[u8]) -> Vec<u8> {
    let size = input.len().min(65_000) / 4 * 4;
    let mut bytes = input[..size].to_vec();
    if size >= 8 {
        bytes[2..4].fill(0);
        bytes[6..8].copy_from_slice(&length(size));
    }
    bytes
}

fn check_private(object: &Private) {
    objects::describe(object);
    let data = &object.data;
    match object.c_type {
        objects::NOTICE => reads_back(data, Notice::decode, Notice::encode),
        objects::NEEDS => reads_back(data, Needs::decode, Needs::encode),
        objects::RECEIPT => reads_back(data, Receipt::decode, Receipt::encode),
        _ => reads_back(data, Segment::decode_list, |list, out| Segment::encode_list(list, out)),
    }
}

fn reads_back<T: Debug + PartialEq, E: Debug>(
    bytes: &[u8],
    decode: fn(&[u8]) -> Result<T, E>,
    encode: fn(&T, &mut Vec<u8>),
) {
    let (Ok(value), mut again) = (decode(bytes), Vec::new()) else { return };
    encode(&value, &mut again);
    assert_eq!(decode(&again).unwrap(), value);
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let kinds = |message: &Message| Vec::from_iter(message.objects.iter().map(Object::kind));
    let unlike: BTreeMap<_, _> = router::messages().map(|it| ((it.kind, kinds(&it)), it)).collect();
    let mut bundle = Message::new(MessageType::BUNDLE, Vec::new());
    bundle.bundled.extend(unlike.values().rev().take(2).cloned());
    let own = unlike.into_values().chain([bundle]).map(|message| message.encode().to_vec());
    own.chain(reference.messages(Protocol::Rsvp)).collect()
}
