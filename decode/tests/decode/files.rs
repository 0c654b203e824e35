//! Capture files, as people bring them.

use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;
use switchback_decode::{Decoder, Error};

use crate::build::*;
use crate::{column, decode, decode_all, tshark};

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn pcapng(order: Order) -> Vec<u8> {
    let blocks = [
        order.section(),
        order.interface(RAW, b"tun0", 9),
        order.interface(ETHERNET, b"eth1", 0x82),
        order.packet(0, 7, &bfd()),
        order.block(0x7777, b"of a type to come"),
        order.packet(1, 5, &ethernet(0x0800, &bfd())),
        order.simple_packet(&bfd()),
    ];
    blocks.concat()
}

#[test]
fn pcap_is_read_in_either_byte_order_and_precision() {
    for order in [Order::Little, Order::Big] {
        for (magic, fraction) in [(0xA1B2_C3D4, "000500000"), (0xA1B2_3C4D, "000000500")] {
            let records = decode(&order.pcap(magic, RAW, &[bfd()]));
            assert_eq!(
                column(&records, "time"),
                json!([format!("2023-11-14T22:13:20.{fraction}Z")])
            );
        }
    }
}

#[test]
fn kuznetzovs_pcap_is_read_in_either_byte_order() {
    for order in [Order::Little, Order::Big] {
        let mut record = order.record(7, &bfd());
        // The interface, the protocol and the packet's type.
        record.splice(16..16, [0; 8]);
        let file = [order.pcap(0xA1B2_CD34, RAW, &[]), record.repeat(2)].concat();
        let time = "1970-01-01T00:00:07.000500000Z";
        assert_eq!(column(&decode(&file), "time"), json!([time, time]));
    }
}

#[test]
fn an_obsolete_packet_block_takes_a_frame_number() {
    let order = Order::Little;
    let mut obsolete = order.packet(0, 0, &ip(17, &udp(9, &[])));
    obsolete[0] = 2;
    let file = [pcapng(order), obsolete, order.packet(0, 0, &bfd())].concat();
    let records = decode(&file);
    assert_eq!(column(&records, "frame"), json!([1, 2, 3, 5]));
    tshark::assert_agrees(&file, &records);
}

#[test]
fn each_pcapng_section_and_interface_has_its_own_order_link_type_and_clock() {
    let records = decode(&[pcapng(Order::Big), pcapng(Order::Little)].concat());
    assert_eq!(column(&records, "frame"), json!([1, 2, 3, 4, 5, 6]));
    for section in records.chunks(3) {
        assert_eq!(column(section, "interface"), json!(["tun0", "eth1", "tun0"]));
        let times =
            json!(["2023-11-14T22:13:20.000000007Z", "2023-11-14T22:13:21.250000000Z", null]);
        assert_eq!(column(section, "time"), times);
    }
}

#[test]
fn gzip_and_a_pipe_that_trickles_give_the_same_records() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(1).read(buffer)
        }
    }
    for file in [pcap(RAW, &[bfd(), bfd(), bfd()]), pcapng(Order::Big)] {
        let members = [gzip(&file[..50]), gzip(&file[50..])].concat();
        for bytes in [&file, &members] {
            let records: Vec<_> =
                Decoder::new(Trickle(bytes)).unwrap().map(Result::unwrap).collect();
            assert_eq!(json!(records), json!(decode(&file)));
            assert_eq!(records.len(), 3);
        }
    }
}

#[test]
fn a_file_cut_anywhere_gives_its_whole_frames_and_says_where_it_ends() {
    let file = pcap(RAW, &[bfd(), bfd(), bfd()]);
    let record = 16 + bfd().len();
    for length in 1..file.len() {
        let whole = length.saturating_sub(24) / record;
        let (records, fault) = decode_all(&file[..length]);
        assert_eq!(records.len(), whole);
        match fault {
            Some(Error::CutOff { frames }) => assert_eq!(frames, whole as u64),
            other => {
                assert!(other.is_none() && length == 24 + whole * record, "{length}: {other:?}")
            }
        }
    }
    for file in [pcapng(Order::Little), gzip(&file)] {
        let (records, fault) = decode_all(&file[..file.len() - 20]);
        assert_eq!(records.len(), 2);
        assert!(fault.unwrap().to_string().starts_with("is cut off after frame 2: "));
    }
}

#[test]
fn damage_is_placed_and_not_mistaken_for_a_cut() {
    let mut file = pcap(RAW, &[bfd(), bfd()]);
    file[24 + 68 + 11] = 0x7F;
    let (records, fault) = decode_all(&file);
    assert_eq!(records.len(), 1);
    assert!(fault.unwrap().to_string().starts_with("is damaged after frame 1, at byte 92: "));

    let order = Order::Little;
    let mut too_long = order.packet(0, 0, &bfd());
    too_long[20] += 40;
    for packet in [too_long, order.packet(9, 0, &bfd())] {
        let (_, fault) = decode_all(&[pcapng(order), packet].concat());
        assert!(matches!(fault, Some(Error::Damaged { frames: 3, .. })), "{fault:?}");
    }
}

#[test]
fn a_file_that_is_no_capture_is_named() {
    for (file, complaint) in [
        (&b""[..], "is empty"),
        (b"router-id = \"10.0.0.1\"", "is text"),
        (b"\x28\xB5\x2F\xFD....", "zstdcat"),
        (b"\xFF\xFE\xD4\0\xC3\0", "PowerShell"),
        (b"\x7FELF", "unknown format"),
        (&gzip(b"plain words"), "is text"),
        (&pcap(127, &[bfd()]), "has link type 127"),
    ] {
        let fault = decode_all(file).1.unwrap().to_string();
        assert!(fault.contains(complaint), "{fault}");
    }
}

#[test]
fn frames_of_an_unknown_link_type_are_counted_beside_the_others() {
    let order = Order::Little;
    let file =
        [pcapng(order), order.interface(127, b"wlan", 6), order.packet(2, 0, &[0; 9])].concat();
    let mut decoder = Decoder::new(file.as_slice()).unwrap();
    assert_eq!(decoder.by_ref().map(Result::unwrap).count(), 3);
    assert_eq!(decoder.summary().unknown_link_types, [(127, 1)].into());
}
