//! Other makers' routers, as recorded in the reference captures.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use etherparse::{LaxSlicedPacket, TransportSlice};
use pcap_parser::{Block, PcapBlockOwned, PcapError, create_reader};
use switchback_ldp::packet::{MessageType, PORT, Pdu};

fn frames(file: &[u8]) -> Vec<Vec<u8>> {
    let mut reader = create_reader(file.len() + 1024, file).unwrap();
    let mut frames = Vec::new();
    loop {
        match reader.next() {
            Ok((size, block)) => {
                match block {
                    PcapBlockOwned::Legacy(packet) => frames.push(packet.data.to_vec()),
                    PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                        frames.push(packet.data[..packet.caplen as usize].to_vec());
                    }
                    _ => {}
                }
                reader.consume(size);
            }
            Err(PcapError::Incomplete(_)) => reader.refill().unwrap(),
            Err(_) => return frames,
        }
    }
}

/// What each pair of ports carried to or from LDP's, over Ethernet and under any labels.
fn streams(file: &[u8]) -> Vec<Vec<u8>> {
    let mut streams = BTreeMap::<_, BTreeMap<u32, Vec<u8>>>::new();
    for (number, frame) in (0..).zip(frames(file)) {
        let packet = if frame.get(12..14) == Some(&[0x88, 0x47]) {
            let depth = frame[14..].chunks(4).position(|entry| entry[2] & 1 == 1).unwrap();
            LaxSlicedPacket::from_ip(&frame[18 + 4 * depth..]).ok()
        } else {
            LaxSlicedPacket::from_ethernet(&frame).ok()
        };
        let (ports, place, payload) = match packet.and_then(|packet| packet.transport) {
            Some(TransportSlice::Udp(udp)) => ([udp.destination_port(); 2], number, udp.payload()),
            Some(TransportSlice::Tcp(tcp)) => {
                ([tcp.source_port(), tcp.destination_port()], tcp.sequence_number(), tcp.payload())
            }
            _ => continue,
        };
        // A single octet is TCP's own keepalive.
        if ports.contains(&PORT) && payload.len() > 1 {
            streams.entry(ports).or_default().insert(place, payload.to_vec());
        }
    }
    streams.into_values().map(|segments| segments.into_values().flatten().collect()).collect()
}

#[test]
fn every_captured_pdu_is_acceptable_and_encodes_to_the_same_bytes() {
    let Some(root) = std::env::var_os("SWITCHBACK_REFERENCE_DATA") else {
        return eprintln!("skipped: SWITCHBACK_REFERENCE_DATA is not set");
    };
    let (mut count, mut kinds) = (0, BTreeSet::new());
    for entry in Path::new(&root).join("captures").read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_some_and(|extension| extension == "tsv") {
            continue;
        }
        for stream in streams(&std::fs::read(&path).unwrap()) {
            let mut rest = stream.as_slice();
            while let Some(size) = Pdu::size(rest).unwrap_or_else(|e| panic!("{path:?}: {e}")) {
                let Some(wire) = rest.split_off(..size) else { break };
                let pdu = Pdu::decode(wire).unwrap_or_else(|e| panic!("{path:?}: {e}"));
                assert_eq!(pdu.to_bytes(), wire, "{path:?}");
                for message in pdu.messages {
                    assert_eq!(message.check(), Ok(()), "{path:?}: {message:?}");
                    kinds.insert(message.kind);
                    count += 1;
                }
            }
        }
    }
    println!("{count} messages: {kinds:?}");
    assert!(count > 1000 && kinds.contains(&MessageType::LABEL_MAPPING));
}
