//! Any capture file gives records that can be printed and are all counted, and gives the same ones
//! when it comes through a pipe in pieces.

use std::io::Read;

use etherparse::{IpNumber, PacketBuilder};
use switchback_decode::{Decoder, Record};
use switchback_oam::y1711::{Pdu, Ttsi};
use switchback_oam::{bfd, ping};

use super::{ldp, ldp_speaker, lsp_ping, ospf_te, rsvp};
use crate::Reference;

const ETHERNET: u32 = 1;
const ENDS: [[u8; 4]; 2] = [[10, 0, 12, 1], [10, 0, 12, 2]];
/// How much of another's capture is a seed.
const BEGINNING: usize = 2048;

pub(super) fn run(input: &[u8]) -> bool {
    let records = read(input);
    // How much of a damaged gzip stream comes out depends on how it is asked for.
    if input.len() % 4 == 1 && !input.starts_with(b"\x1F\x8B") {
        let (first, rest) = input.split_at(input.len() / 3);
        let (second, third) = rest.split_at(rest.len() / 2);
        assert_eq!(read(first.chain(second).chain(third)), records);
    }
    for record in &records {
        assert!(!record.message.kind.is_empty(), "{record:?}");
        serde_json::to_writer(std::io::sink(), record).unwrap();
    }
    records.iter().any(|record| record.message.error.is_none())
}

fn read(input: impl Read) -> Vec<Record> {
    let Ok(mut decoder) = Decoder::new(input) else { return Vec::new() };
    let records: Vec<_> = decoder.by_ref().map_while(Result::ok).collect();
    assert!(decoder.next().is_none(), "a fault comes last");
    assert_eq!(decoder.summary().messages.values().sum::<u64>(), records.len() as u64);
    records
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn pcap(frames: &[Vec<u8>]) -> Vec<u8> {
    let record =
        |it: &Vec<u8>| [words(&[1, 0, it.len() as u32, it.len() as u32]), it.clone()].concat();
    let header = words(&[0xA1B2_C3D4, 0x0004_0002, 0, 0, 0xFFFF, ETHERNET]);
    header.into_iter().chain(frames.iter().flat_map(record)).collect()
}

fn pcapng(frames: &[Vec<u8>]) -> Vec<u8> {
    let block = |kind, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let size = 12 + body.len() as u32;
        [words(&[kind, size]), body, words(&[size])].concat()
    };
    let packet = |it: &Vec<u8>| {
        block(6, [words(&[0, 0, 1, it.len() as u32, it.len() as u32]), it.clone()].concat())
    };
    let section = block(0x0A0D_0D0A, words(&[0x1A2B_3C4D, 1, u32::MAX, u32::MAX]));
    [section, block(1, words(&[ETHERNET, 0xFFFF])), frames.iter().flat_map(packet).collect()]
        .concat()
}

fn ip(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let (builder, mut frame) = (PacketBuilder::ethernet2([2; 6], [4; 6]), Vec::new());
    builder.ipv4(ENDS[0], ENDS[1], 255).write(&mut frame, IpNumber(protocol), payload).unwrap();
    frame
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    ip(
        17,
        &[&[0xC0, 0][..], &port.to_be_bytes(), &super::length(8 + payload.len()), &[0, 0], payload]
            .concat(),
    )
}

fn segment(sequence: u32, payload: &[u8]) -> Vec<u8> {
    let rest = [0, 0, 0, 0, 0x50, 0x10, 0xFF, 0xFF, 0, 0, 0, 0];
    ip(6, &[&[0xC0, 0, 2, 134][..], &sequence.to_be_bytes(), &rest, payload].concat())
}

fn fragment(field: u16, payload: &[u8]) -> Vec<u8> {
    let mut frame = ip(46, payload);
    frame[20..22].copy_from_slice(&field.to_be_bytes());
    frame
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let messages = rsvp::seeds(&Reference::default());
    let pdus: Vec<_> = ldp_speaker::messages().iter().map(|it| ldp::wrap(ENDS[0], it)).collect();
    let (path, stream) = (&messages[0], pdus[..3].concat());
    let probe = Pdu::Cv { ttsi: Ttsi { lsr: ENDS[0].into(), lsp: 1 } }.encode();
    let down = [&[0x20, 0x40, 3, 24][..], &[1; 4], &[0; 4], &[1; 12]].concat();
    let mut files = vec![
        vec![fragment(5, &path[40..]), fragment(0x2000, &path[..40])],
        vec![segment(0, &stream[..30]), segment(60, &stream[60..]), segment(30, &stream[30..70])],
        vec![udp(bfd::PORT, &down), udp(6635, &[&[0, 0, 0xE1, 1], &probe[..]].concat())],
        lsp_ping::requests().iter().map(|it| udp(ping::PORT, &it.encode())).collect(),
        ospf_te::lsas(1, 2).iter().map(|lsa| ip(89, &ospf_te::update(lsa))).collect(),
    ];
    files.extend(pdus.iter().map(|pdu| vec![udp(646, pdu)]));
    files.extend(messages.iter().map(|message| vec![ip(46, message)]));
    let own =
        files.iter().zip([pcap, pcapng].into_iter().cycle()).map(|(frames, write)| write(frames));
    own.chain(reference.captures.iter().map(|it| it[..it.len().min(BEGINNING)].to_vec())).collect()
}
