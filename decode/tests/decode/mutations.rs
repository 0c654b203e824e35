//! No file makes the decoder panic, or take memory without bound.

use std::io::{self, Cursor, Read};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use switchback_decode::Decoder;
use switchback_rsvp_te::packet::{Message, MessageType, Object, Private};

use crate::build::*;
use crate::messages::one_of_each;
use crate::{decode_all, reference};

fn mutate(bytes: &mut Vec<u8>, random: &mut StdRng) {
    for _ in 0..random.random_range(1..5) {
        let at = random.random_range(0..bytes.len());
        match random.random_range(0..12) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, random.random()),
            2..5 => bytes[at] = [0, 1, 4, 0x7F, 0x80, 0xFF][random.random_range(0..6)],
            5..8 => bytes[at] ^= 1 << random.random_range(0..8),
            _ => bytes[at] = random.random(),
        }
    }
}

/// Decodes mutants, and gives how many of their messages could be read, and how many not.
fn try_mutants(count: u64, mutant: impl Fn(&mut StdRng) -> Vec<u8>) -> (usize, usize) {
    let (mut read, mut unreadable) = (0, 0);
    for seed in 0..count {
        let file = mutant(&mut StdRng::seed_from_u64(seed));
        let decoded = std::panic::catch_unwind(|| decode_all(&file).0);
        for record in decoded.unwrap_or_else(|_| panic!("seed {seed}")) {
            assert!(record["type"].is_string(), "seed {seed}: {record}");
            *if record["error"].is_string() { &mut unreadable } else { &mut read } += 1;
        }
    }
    (read, unreadable)
}

#[test]
fn mutated_packets_never_panic() {
    let mut packets = one_of_each();
    let private = |c_type| Object::Private(Private::new(c_type, [1, 0, 0, 1].repeat(6)));
    let ours = Message::new(MessageType::NOTIFY, (0..64).map(private).collect());
    packets.push(ip(46, &ours.encode()));
    let (path, pdu) = (path(1, 3).encode(), mappings([18]));
    packets
        .extend([fragment(46, 1, 0, true, &path[..40]), fragment(46, 1, 40, false, &path[40..])]);
    packets.extend([segment(87, &pdu[20..]), ack(60), segment(67, &pdu[..20])]);
    packets.push(ipv6(44, &[17, 0, 0, 1, 0, 0, 0, 1, 0, 0, 2, 134, 0, 16, 0, 0]));
    let (read, unreadable) = try_mutants(1500, |random| {
        let mut frames: Vec<_> = packets.iter().map(|packet| ethernet(0x0800, packet)).collect();
        frames.iter_mut().for_each(|frame| mutate(frame, random));
        pcap(ETHERNET, &frames)
    });
    assert!(read > 2000 && unreadable > 2000, "{read} read, {unreadable} not");
}

#[test]
fn mutated_files_never_panic() {
    let pcapng = |order: Order| {
        let packets = [order.packet(0, 9, &bfd()), order.simple_packet(&bfd())];
        [order.section(), order.interface(RAW, b"eth0", 9), packets.concat()].concat()
    };
    let files = [pcap(RAW, &[bfd(), bfd()]), pcapng(Order::Little), pcapng(Order::Big)];
    let (read, _) = try_mutants(6000, |random| {
        let mut file = files[random.random_range(0..files.len())].clone();
        mutate(&mut file, random);
        file
    });
    assert!((1000..11000).contains(&read), "{read}");
}

#[test]
fn mutated_messages_of_real_routers_never_panic() {
    let Some(captures) = reference::captures() else { return };
    let mut messages = std::collections::BTreeMap::new();
    for (_, file) in &captures {
        for record in Decoder::new(file.as_slice()).unwrap().map(Result::unwrap) {
            let bytes = record.message.bytes;
            messages.insert((record.protocol.name(), record.message.kind, bytes.len()), bytes);
        }
    }
    let (read, unreadable) = try_mutants(200, |random| {
        let wrap = |((protocol, ..), bytes): (&(&str, String, usize), &Vec<u8>)| {
            let mut bytes = bytes.clone();
            mutate(&mut bytes, random);
            let length = |header: u16| (header + bytes.len() as u16).to_be_bytes();
            match *protocol {
                "rsvp" => ip(46, &bytes),
                "ldp" => ip(17, &udp(646, &[&[0, 1][..], &length(6), &[0; 6], &bytes].concat())),
                "bfd" => ip(17, &udp(3784, &bytes)),
                "lsp-ping" => ip(17, &udp(3503, &bytes)),
                _ => ip(89, &[&[2, 4][..], &length(28), &[0; 23], &[1], &bytes].concat()),
            }
        };
        pcap(RAW, &messages.iter().map(wrap).collect::<Vec<_>>())
    });
    assert!(read > 1000 && unreadable > 1000, "{read} read, {unreadable} not");
}

/// A capture that is made as it is read.
struct Generated<I>(Cursor<Vec<u8>>, I);

impl<I: Iterator<Item = Vec<u8>>> Read for Generated<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.position() == self.0.get_ref().len() as u64
            && let Some(frame) = self.1.next()
        {
            self.0 = Cursor::new(Order::Little.record(0, &frame));
        }
        self.0.read(buffer)
    }
}

#[test]
fn memory_is_bounded_however_much_is_left_unfinished() {
    let filler = vec![0xEE; 60_000];
    let unfinished_pdu =
        [&[0, 1, 0xFF, 0xFF, 0, 0, 0, 0, 0, 0, 4, 0, 0xFF, 0][..], &filler].concat();
    // 42 MB each: datagrams that lack a fragment, streams that lack a PDU's end, and one stream
    // with a hole that is never filled. The checksums are left alone, which saves time.
    let patch = |packet: &[u8], at: usize, field: &[u8]| {
        [&packet[..at], field, &packet[at + field.len()..]].concat()
    };
    let (part, start) = (fragment(46, 0, 0, true, &filler), segment(0, &unfinished_pdu));
    let frames = (0..700u16).flat_map(|n| {
        let sequence = 100 + u32::from(n) * unfinished_pdu.len() as u32;
        let number = n.to_be_bytes();
        [
            patch(&part, 4, &number),
            patch(&start, 20, &number),
            patch(&start, 24, &sequence.to_be_bytes()),
        ]
    });
    let frames = std::iter::once(syn(0)).chain(frames);
    let mut reported = 0;
    let memory = allocation_counter::measure(|| {
        let decoder = Decoder::new(Generated(Cursor::new(pcap(RAW, &[])), frames)).unwrap();
        reported =
            decoder.filter(|record| record.as_ref().unwrap().message.error.is_some()).count();
    });
    assert!(reported > 1400, "{reported}");
    assert!(memory.bytes_max < 32 << 20, "{} bytes", memory.bytes_max);
}
