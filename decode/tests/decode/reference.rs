//! Other people's captures, found through `SWITCHBACK_REFERENCE_DATA`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use switchback_decode::{Decoder, Protocol, Record};
use switchback_ldp::packet as ldp;
use switchback_rsvp_te::packet as rsvp;

use crate::tshark;

/// The name and the contents of every capture.
pub(crate) fn captures() -> Option<Vec<(String, Vec<u8>)>> {
    let Some(root) = std::env::var_os("SWITCHBACK_REFERENCE_DATA") else {
        // Not `eprintln!`, which the harness would swallow.
        std::io::stderr().write_all(b"skipped: SWITCHBACK_REFERENCE_DATA is not set\n").unwrap();
        return None;
    };
    let folder = Path::new(&root).join("captures");
    let entries = folder.read_dir().unwrap_or_else(|error| panic!("{}: {error}", folder.display()));
    let mut names: Vec<_> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| name.ends_with(".pcap") || name.ends_with(".pcapng"));
    names.sort();
    assert!(!names.is_empty(), "{} holds no capture", folder.display());
    Some(
        names
            .into_iter()
            .map(|name| (name.clone(), std::fs::read(folder.join(name)).unwrap()))
            .collect(),
    )
}

/// Each capture is decoded alone. tshark, which is slow to start, reads them joined end to end.
#[test]
fn counts_and_key_fields_agree_with_tshark() {
    let Some(captures) = captures() else { return };
    let folder = tempfile::tempdir().unwrap();
    let mut mergecap = Command::new("mergecap");
    mergecap.args(["-a", "-w", "-"]).current_dir(&folder);
    let (mut records, mut counts, mut frames) = (Vec::new(), BTreeMap::<_, usize>::new(), 0);
    for (name, file) in &captures {
        println!("frame {} is the first of {name}", frames + 1);
        std::fs::write(folder.path().join(name), file).unwrap();
        mergecap.arg(name);
        let mut decoder = Decoder::new(file.as_slice()).unwrap();
        for mut record in decoder.by_ref().map(Result::unwrap) {
            assert_eq!(record.message.error, None, "{name}, frame {}", record.origin.frame);
            *counts.entry(record.protocol.name()).or_default() += 1;
            record.origin.frame += frames;
            records.push(serde_json::to_value(record).unwrap());
        }
        frames += decoder.summary().frames;
    }
    println!("{} captures: {counts:?}", captures.len());
    assert_eq!(Vec::from_iter(counts.into_keys()), ["bfd", "ldp", "lsp-ping", "ospf-te", "rsvp"]);
    tshark::assert_agrees(&mergecap.output().unwrap().stdout, &records);
}

#[test]
fn rsvp_and_ldp_messages_encode_to_the_bytes_they_came_from() {
    let Some(captures) = captures() else { return };
    let mut warnings = Vec::new();
    for (name, file) in &captures {
        for record in Decoder::new(file.as_slice()).unwrap() {
            let Record { origin, protocol, message, .. } = record.unwrap();
            let mut encoded = match protocol {
                Protocol::Rsvp => rsvp::Message::decode_ignoring_checksum(&message.bytes)
                    .unwrap()
                    .encode()
                    .to_vec(),
                Protocol::Ldp => {
                    let mut out = Default::default();
                    ldp::Message::decode(&mut message.bytes.as_slice()).unwrap().encode(&mut out);
                    out.to_vec()
                }
                _ => message.bytes.clone(),
            };
            if let Some(warning) = message.warning {
                warnings.push(format!("{name}, frame {}: {warning}", origin.frame));
                // We write the right checksum.
                encoded[2..4].copy_from_slice(&message.bytes[2..4]);
            }
            assert_eq!(encoded, message.bytes, "{name}, frame {}", origin.frame);
        }
    }
    assert_eq!(warnings, ["tcpdump-rsvp-cap.pcap, frame 1: the checksum is wrong"]);
}
