//! Link types and tunnels. tshark confirms that each capture made here is what it claims to be.

use serde_json::json;

use crate::build::*;
use crate::{column, decode, tshark};

const MACS: [u8; 12] = [2; 12];
const LABEL_100: [u8; 4] = [0, 6, 0x41, 1];

fn assert_one_bfd_packet_each(frames: &[(u16, Vec<u8>)]) {
    let order = Order::Little;
    let mut file = order.section();
    for (interface, (link_type, frame)) in (0..).zip(frames) {
        file.extend(
            [order.interface(*link_type, b"link", 6), order.packet(interface, 0, frame)].concat(),
        );
    }
    let records = decode(&file);
    assert_eq!(column(&records, "frame"), json!((1..=frames.len()).collect::<Vec<_>>()));
    tshark::assert_agrees(&file, &records);
}

#[test]
fn every_link_type_is_read() {
    let over_ipv4: [(u16, &[&[u8]]); 23] = [
        (0, &[&[2, 0, 0, 0]]),
        (0, &[&[0, 0, 0, 2]]),
        (108, &[&[0, 0, 0, 2]]),
        (1, &[&MACS, &[8, 0]]),
        (1, &[&MACS, &[0x88, 0xA8, 0, 5, 0x81, 0, 0, 6, 8, 0]]),
        (1, &[&MACS, &[0, 60, 0xAA, 0xAA, 3, 0, 0, 0, 8, 0]]),
        (1, &[&MACS, &[0x88, 0x64, 0x11, 0, 0, 1, 0, 54, 0, 0x21]]),
        (1, &[&MACS, &[0x81, 0, 0, 6, 0x88, 0x47], &LABEL_100]),
        (9, &[&[0xFF, 3, 0, 0x21]]),
        (9, &[&[0x21]]),
        (9, &[&[2, 0x81], &LABEL_100]),
        (50, &[&[0xFF, 3, 0, 0x21]]),
        (50, &[&[0x0F, 0, 8, 0]]),
        (104, &[&[0x0F, 0, 0x88, 0x47], &LABEL_100]),
        (107, &[&[0x18, 0x41, 3, 0xCC]]),
        (107, &[&[0x18, 0x41, 3, 0, 0x80, 0, 0, 0, 0x88, 0x47], &LABEL_100]),
        (107, &[&[0x18, 0x41, 8, 0]]),
        (107, &[&[0x18, 0x41, 0x88, 0x47], &LABEL_100]),
        (101, &[]),
        (12, &[]),
        (228, &[]),
        (113, &[&[0, 0, 0, 1, 0, 6], &[2; 8], &[8, 0]]),
        (276, &[&[0x88, 0x47, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6], &[2; 8], &LABEL_100]),
    ];
    let over_ipv6: [(u16, &[&[u8]]); 4] =
        [(0, &[&[30, 0, 0, 0]]), (1, &[&MACS, &[0x86, 0xDD]]), (9, &[&[0, 0x57]]), (229, &[])];
    let frame = |(link_type, header): (u16, &[&[u8]]), packet| {
        (link_type, [header.concat(), packet].concat())
    };
    let ipv4 = over_ipv4.map(|link| frame(link, bfd()));
    let ipv6 = over_ipv6.map(|link| frame(link, ipv6(17, &udp(3784, &BFD_UP))));
    assert_one_bfd_packet_each(&[&ipv4[..], &ipv6].concat());
}

#[test]
fn tunnels_are_opened() {
    let frame = ethernet(0x0800, &bfd());
    let under = |header: &[u8], payload: &[u8]| [header, payload].concat();
    let packets = [
        ip(4, &bfd()),
        ip(137, &labelled(&[100], &bfd())),
        ip(47, &under(&[0x20, 0, 0x88, 0x47, 0, 0, 0, 9], &labelled(&[100], &bfd()))),
        ip(47, &under(&[0x10, 0, 0x88, 0xBE, 0, 0, 0, 1, 0x10, 0, 0, 1, 0, 0, 0, 0], &frame)),
        ip(47, &under(&[0, 0, 0x22, 0xEB, 0x20, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0], &frame)),
        ip(17, &udp(4789, &under(&[8, 0, 0, 0, 0, 0, 1, 0], &frame))),
        ip(17, &udp(6635, &labelled(&[100], &bfd()))),
        ip(137, &labelled(&[100, 200], &under(&[0; 4], &frame))),
        ip(137, &labelled(&[100, 13], &under(&[0x10, 0, 0, 7], &BFD_UP))),
    ];
    assert_one_bfd_packet_each(&packets.map(|packet| (RAW, packet)));
}

#[test]
fn labels_are_listed_outermost_first() {
    let records = decode(&pcap(219, &[labelled(&[100, 0], &bfd())]));
    let labels = json!([{"label": 100, "exp": 0, "ttl": 1}, {"label": 0, "exp": 0, "ttl": 1}]);
    assert_eq!(records[0]["labels"], labels);
}

#[test]
fn other_traffic_and_endless_tunnels_are_passed_over() {
    let nested = (0..3000).fold(bfd(), |packet, _| ip(4, &packet));
    let quoted_by_icmp = ip(1, &[&[3, 3, 0, 0, 0, 0, 0, 0][..], &bfd()].concat());
    let frames = [nested, quoted_by_icmp, ip(17, &udp(53, &BFD_UP)), ip(89, &[2, 1, 0, 44]), bfd()];
    assert_eq!(column(&decode(&pcap(RAW, &frames)), "frame"), json!([5]));
}
