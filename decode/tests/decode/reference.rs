//! Other people's captures, found through `SWITCHBACK_REFERENCE_DATA`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use switchback_decode::{Decoder, Protocol, Record};
use switchback_ldp::packet as ldp;
use switchback_rsvp_te::packet as rsvp;

use crate::{decode, tshark};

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

#[test]
fn counts_and_key_fields_agree_with_tshark() {
    let Some(captures) = captures() else { return };
    let (mut counts, mut differences) = (BTreeMap::<String, usize>::new(), Vec::new());
    for (name, file) in &captures {
        let records = decode(file);
        for record in &records {
            *counts.entry(record["protocol"].as_str().unwrap().into()).or_default() += 1;
        }
        let errors = records.iter().filter(|record| record["error"].is_string());
        let found =
            tshark::differences(file, &records).into_iter().chain(errors.map(ToString::to_string));
        differences.extend(found.map(|difference| format!("{name}: {difference}")));
    }
    println!("{} captures: {counts:?}", captures.len());
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert_eq!(Vec::from_iter(counts.keys()), ["bfd", "ldp", "lsp-ping", "ospf-te", "rsvp"]);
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
