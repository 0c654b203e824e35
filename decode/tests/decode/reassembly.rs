//! TCP streams and IP fragments.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use switchback_decode::Decoder;

use crate::build::*;
use crate::{column, decode, tshark};

/// Three PDUs of 66 octets, with the labels 16 to 21.
fn stream() -> Vec<u8> {
    [mappings([16, 17]), mappings([18, 19]), mappings([20, 21])].concat()
}

/// Each record's frame, and its label or error.
fn outline(frames: &[Vec<u8>]) -> Value {
    let entry =
        |record: &Value| json!([record["frame"], record.get("label").or(record.get("error"))]);
    decode(&pcap(RAW, frames)).iter().map(entry).collect()
}

fn part(range: std::ops::Range<usize>) -> Vec<u8> {
    segment(range.start as u32, &stream()[range])
}

#[test]
fn a_pdu_belongs_to_the_frame_that_ends_it() {
    let file = pcap(RAW, &[syn(0), part(0..3), part(3..70), part(70..198)]);
    let records = decode(&file);
    assert_eq!(column(&records, "frame"), json!([3, 3, 4, 4, 4, 4]));
    tshark::assert_agrees(&file, &records);
}

#[test]
fn retransmissions_are_counted_and_read_once() {
    let file =
        pcap(RAW, &[syn(0), part(0..66), syn(0), part(0..66), part(30..198), part(197..198)]);
    let mut decoder = Decoder::new(file.as_slice()).unwrap();
    let frames: Vec<_> = decoder.by_ref().map(|record| record.unwrap().origin.frame).collect();
    assert_eq!((frames, decoder.summary().retransmissions), (vec![2, 2, 5, 5, 5, 5], 2));
}

#[test]
fn any_cutting_order_and_repetition_gives_the_same_messages() {
    let stream: Vec<u8> = (0..20).flat_map(|n| mappings(16 + 5 * n..21 + 5 * n)).collect();
    for seed in 0..100 {
        let mut random = StdRng::seed_from_u64(seed);
        // The sequence numbers wrap on the way.
        let first = u32::MAX - random.random_range(0..3000);
        let mut frames = Vec::new();
        for _copy in 0..random.random_range(1..3) {
            let mut start = 0;
            while start < stream.len() {
                let end = stream.len().min(start + random.random_range(1..400));
                frames.push(segment(first.wrapping_add(start as u32), &stream[start..end]));
                start = end;
            }
        }
        frames.shuffle(&mut random);
        frames.insert(0, syn(first));
        let labels = column(&decode(&pcap(RAW, &frames)), "label");
        assert_eq!(labels, json!((16..116).collect::<Vec<_>>()), "seed {seed}");
    }
}

#[test]
fn a_hole_is_reported_and_reading_goes_on_at_the_next_pdu() {
    let hole = "the capture lacks 30 octets of this session";
    let mut frames = vec![syn(0), part(0..50), part(80..198), bfd()];
    let found = [json!([2, 16]), json!([2, hole]), json!([3, 20]), json!([3, 21])];
    // Until the capture ends, the hole might still be filled.
    assert_eq!(outline(&frames), json!([&[json!([4, null])][..], &found].concat()));
    frames.insert(3, ack(198));
    assert_eq!(outline(&frames), json!([&found[..], &[json!([5, null])]].concat()));
}

#[test]
fn a_capture_may_start_and_end_inside_a_pdu() {
    let (start, end) =
        ("the capture starts in the middle of a PDU", "the capture lacks the end of this PDU");
    let expected = json!([[1, start], [2, 18], [2, 19], [2, 20], [2, end]]);
    assert_eq!(outline(&[part(20..70), part(70..180)]), expected);
}

#[test]
fn a_bad_pdu_header_costs_one_pdu() {
    let mut stream = stream();
    stream[67] = 9;
    let expected = json!([[2, 16], [2, 17], [2, "protocol version 9 is not 1"], [2, 20], [2, 21]]);
    assert_eq!(outline(&[syn(0), segment(0, &stream)]), expected);
}

#[test]
fn a_new_connection_on_the_same_ports_starts_afresh() {
    let pdu = |first, label| segment(first, &mappings([label]));
    let frames = [syn(5000), pdu(5000, 16), syn(100), pdu(100, 17), pdu(0xC000_0000, 18)];
    assert_eq!(outline(&frames), json!([[2, 16], [4, 17], [5, 18]]));
}

#[test]
fn fragments_are_joined_in_any_order() {
    let (one, two) = (path(1, 200).encode(), path(2, 200).encode());
    let v6 = |flags: u8, part: &[u8]| ipv6(44, &[&[17, 0, 0, flags, 0, 0, 0, 1], part].concat());
    let datagram = udp(3784, &BFD_UP);
    let frames = [
        fragment(46, 1, 800, false, &one[800..]),
        fragment(46, 2, 0, true, &two[..800]),
        v6(1, &datagram[..16]),
        fragment(46, 2, 800, false, &two[800..]),
        fragment(46, 1, 0, true, &one[..800]),
        v6(16, &datagram[16..]),
    ];
    let file = pcap(RAW, &frames);
    let records = decode(&file);
    assert_eq!(column(&records, "tunnel_id"), json!([2, 1, null]));
    tshark::assert_agrees(&file, &records);
}

#[test]
fn a_missing_fragment_is_reported_only_for_our_protocols() {
    let frames =
        [fragment(46, 1, 800, false, &[0; 80]), fragment(17, 2, 0, true, &udp(53, &[0; 80]))];
    assert_eq!(outline(&frames), json!([[1, "the capture lacks an IP fragment of this message"]]));
}

#[test]
fn so_much_may_wait_unfinished_and_then_the_oldest_is_reported() {
    let reported_after = |frames: Vec<Vec<u8>>| {
        let file = pcap(RAW, &frames);
        let mut decoder = Decoder::new(&file[..]).unwrap();
        assert!(decoder.next().unwrap().unwrap().message.error.is_some());
        decoder.summary().frames
    };
    assert_eq!(
        reported_after((0..200).map(|id| fragment(46, id, 0, true, &[0; 8])).collect()),
        129
    );
    // The eighteenth takes the stream past 1 MiB.
    let beyond_a_hole = (1..30).map(|n| segment(60_000 * n, &[0; 60_000]));
    assert_eq!(reported_after([syn(0)].into_iter().chain(beyond_a_hole).collect()), 1 + 18);
}
