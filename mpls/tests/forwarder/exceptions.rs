//! ICMP errors and fragments, read back with etherparse.

use etherparse::defrag::IpDefragPool;
use etherparse::{Icmpv4Slice, Icmpv6Slice, Ipv4Slice, Ipv6Slice, SlicedPacket};

use super::*;

fn answers(router: &mut Forwarder, arriving: &Frame) -> Vec<Verdict> {
    let punt = punted(router.receive(CORE, arriving));
    let answers = punt.answers(&[interface(EDGE), interface(CORE)]);
    answers.iter().map(|frame| router.resume(&punt, frame)).collect()
}

fn payload(frame: &Frame) -> &[u8] {
    Shim::split(&frame.bytes).unwrap().1
}

#[test]
fn an_expired_label_is_quoted_in_an_error_that_follows_the_lsp() {
    let arriving = UDP.under(&[(20, 0, 1)]);
    let out = sent(answers(&mut router([(incoming(20), leg(21).into())]), &arriving).remove(0));
    assert_eq!(labels(&out.frame), [21]);
    let ip = Ipv4Slice::from_slice(payload(&out.frame)).unwrap();
    assert_eq!((ip.header().source(), ip.header().destination()), ([10, 0, 1, 1], [10, 1, 1, 9]));
    let icmp = Icmpv4Slice::from_slice(ip.payload().payload).unwrap();
    assert_eq!((icmp.type_u8(), icmp.bytes5to8()), (11, [0, 32, 0, 0]));
    assert_eq!(icmp.checksum(), icmp.icmp_type().calc_checksum(icmp.payload()).wrapping_sub(32));
    assert!(icmp.payload().starts_with(&UDP.bytes()));
    assert_eq!(icmp.payload()[128..], [0x20, 0, 0x9D, 0xF4, 0, 8, 1, 1, 0x00, 0x01, 0x41, 0x01]);
}

#[test]
fn an_error_is_never_answered_with_an_error() {
    let mut router = router([(incoming(20), leg(20).into())]);
    let mut error = sent(answers(&mut router, &UDP.under(&[(20, 0, 1)])).remove(0)).frame;
    error.bytes[3] = 1;
    assert_eq!(answers(&mut router, &error), []);
}

#[test]
fn a_packet_too_big_is_told_the_room_under_the_labels() {
    let mut router =
        router(["10.1.3.0/24", "2001:db8:3::/48"].map(|to| (prefix(to), leg(100).into())));
    sent(router.receive(CORE, &Udp { size: 1496 - 28, ..UDP }.under(&[])));
    let error =
        delivered(answers(&mut router, &Udp { size: 1497 - 28, ..UDP }.under(&[])).remove(0));
    assert_eq!(
        (&error.bytes[20..22], &error.bytes[26..28]),
        (&[3, 4][..], &1496_u16.to_be_bytes()[..])
    );

    let big = Udp { to: HOST6, size: 1500 - 48, ..UDP }.under(&[]);
    let error = delivered(answers(&mut router, &big).remove(0));
    let ip = Ipv6Slice::from_slice(&error.bytes).unwrap();
    let icmp = Icmpv6Slice::from_slice(ip.payload().payload).unwrap();
    assert_eq!((icmp.type_u8(), icmp.bytes5to8()), (2, 1496_u32.to_be_bytes()));
    assert!(icmp.is_checksum_valid(ip.header().source(), ip.header().destination()));
}

#[test]
fn without_df_each_fragment_repeats_the_stack() {
    let udp = Udp { size: 4000, ..UDP };
    let mut arriving = udp.under(&[(20, 0, 9)]);
    arriving.bytes[4 + 6] = 0;
    let mut pool = IpDefragPool::<(), ()>::new();
    let mut whole = None;
    for verdict in answers(&mut router([(incoming(20), leg(21).into())]), &arriving) {
        let frame = sent(verdict).frame;
        assert!(frame.bytes.len() <= 1500 && labels(&frame) == [21]);
        let header = Ipv4Header::from_slice(payload(&frame)).unwrap().0;
        assert_eq!(header.header_checksum, header.calc_header_checksum());
        let fragment = SlicedPacket::from_ip(payload(&frame)).unwrap();
        whole = pool.process_sliced_packet(&fragment, (), ()).unwrap();
    }
    assert_eq!(whole.unwrap().payload, udp.bytes()[20..]);
}

#[test]
fn an_error_about_a_numbered_packet_takes_its_number_and_allows_for_it() {
    // The second number could be the start of an IPv4 header.
    for number in [7_u32, 0x4500_0007].map(u32::to_be_bytes) {
        let mut arriving = Udp { size: 1493 - 28, ..UDP }.under(&[(20, 0, 9)]);
        arriving.bytes[4 + 6] = 0;
        arriving.bytes.splice(4..4, number);
        let mut answers = answers(&mut router([(incoming(20), leg(21).into())]), &arriving);
        assert_eq!(answers.len(), 1);
        let out = sent(answers.remove(0));
        let (its_number, error) = payload(&out.frame).split_at(4);
        let icmp = Ipv4Slice::from_slice(error).unwrap().payload().payload;
        assert_eq!((its_number, &icmp[..2]), (&number[..], &[3, 4][..]));
        assert_eq!(
            (&icmp[6..8], &icmp[8..36]),
            (&1492_u16.to_be_bytes()[..], &arriving.bytes[8..36])
        );
    }
}
