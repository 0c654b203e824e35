//! Peers that are wrong, deaf or loud.

use proptest::prelude::*;
use switchback_ldp::driver::{CodecError, PduCodec};
use switchback_ldp::packet::*;
use switchback_ldp::*;
use tokio_util::codec::Decoder;

use crate::network::*;
use crate::packet::bytes;
use crate::puppet::*;

/// A PDU from router 2 with one message, whose ID is 77.
fn message(kind: u16, tlvs: &[u8]) -> Vec<u8> {
    let length = 4 + tlvs.len();
    let header = format!("0001 {:04x} 0aff0002 0000 {kind:04x} {length:04x} 0000004d", length + 10);
    [bytes(&header), tlvs.to_vec()].concat()
}

const FEC: &str = "0100 0008 020001200aff0009";
const LABEL: &str = "0200 0004 00000020";

#[test]
fn each_fault_gets_its_notification_and_is_counted() {
    use StatusCode as S;
    let mapping = |tlvs: &[&str]| message(0x0400, &bytes(&tlvs.concat()));
    let cases = [
        (bytes("0002 000e 0aff0002 0000 0201 0004 00000001"), S::BAD_PROTOCOL_VERSION),
        (bytes("0001 0006 0aff0002 0000"), S::BAD_PDU_LENGTH),
        (bytes("0001 000e 0aff0009 0000 0201 0004 00000001"), S::BAD_LDP_IDENTIFIER),
        (bytes("0001 000e 0aff0002 0000 0201 0005 00000001"), S::BAD_MESSAGE_LENGTH),
        (bytes("0001 000e 0aff0002 0000 0201 0002 00000001"), S::BAD_MESSAGE_LENGTH),
        (mapping(&[FEC, "0200 0005 00000020"]), S::BAD_TLV_LENGTH),
        (mapping(&["0100 0009 020001210aff000900", LABEL]), S::MALFORMED_TLV_VALUE),
        (mapping(&[FEC, "0200 0004 00100000"]), S::MALFORMED_TLV_VALUE),
        (mapping(&[FEC, "0200 0004 0000000e"]), S::MALFORMED_TLV_VALUE),
        (message(0x0555, &[]), S::UNKNOWN_MESSAGE_TYPE),
        (mapping(&[FEC, LABEL, "0555 0000"]), S::UNKNOWN_TLV),
        (mapping(&[FEC]), S::MISSING_MESSAGE_PARAMETERS),
        (mapping(&["0100 0002 6300", LABEL]), S::UNKNOWN_FEC),
        (mapping(&["0100 0001 01", LABEL]), S::UNKNOWN_FEC),
        (message(0x0402, &bytes("0100 0003 058000")), S::UNKNOWN_FEC),
        (mapping(&["0100 0004 02000900", LABEL]), S::UNSUPPORTED_ADDRESS_FAMILY),
        (mapping(&["0100 0005 0200020820", LABEL]), S::UNSUPPORTED_ADDRESS_FAMILY),
        (message(0x0300, &bytes("0101 0004 0009 0000")), S::UNSUPPORTED_ADDRESS_FAMILY),
        (message(0x0401, &bytes(FEC)), S::NO_ROUTE),
    ];
    for (wire, code) in cases {
        let mut puppet = Puppet::operational(|_| {});
        puppet.write(&wire);
        let answers = puppet.read();
        assert_eq!(statuses(&answers), [code]);
        let status = answers[0].status().unwrap();
        assert!(
            status.fatal == code.is_fatal() && (status.fatal || status.message_id == 77),
            "{code}"
        );
        assert_eq!(puppet.is_up(), !status.fatal, "{code}");
        assert_eq!(
            (puppet.node.discarded(code.name().unwrap()), puppet.view().bindings),
            (1, 0),
            "{code}"
        );
    }
}

#[test]
fn what_has_the_u_bit_and_pseudowires_pass_in_silence() {
    let mut puppet = Puppet::operational(|_| {});
    let pseudowire = "0100 0010 80 8005 08 00000000 0000000a 010405dc";
    puppet.write(&message(0xbe00, b"vendor"));
    puppet.write(&message(0x0400, &bytes(&[FEC, LABEL, "8555 0000"].concat())));
    puppet.write(&message(0x0400, &bytes(&[pseudowire, LABEL, "896a 0004 00000000"].concat())));
    puppet.write(&message(0x0001, &bytes("0300 000a 00000077 00000000 0000")));
    assert_eq!(puppet.read(), []);
    assert_eq!((puppet.view().bindings, puppet.node.discarded("unused-fec-type")), (1, 1));
    puppet.write(&message(0x0402, &bytes(pseudowire)));
    assert_eq!(puppet.read()[0].kind, MessageType::LABEL_RELEASE);
}

#[test]
fn the_codec_waits_for_a_whole_pdu_but_not_for_an_oversized_one() {
    let wire = message(0x0201, &[]);
    let (mut codec, mut stream) = (PduCodec::default(), ::bytes::BytesMut::new());
    for (count, &octet) in wire.iter().enumerate() {
        stream.extend([octet]);
        assert_eq!(codec.decode(&mut stream).unwrap().is_some(), count + 1 == wire.len());
    }
    stream.extend(bytes("0001 1001"));
    assert!(matches!(
        codec.decode(&mut stream),
        Err(CodecError::Malformed(DecodeError::PduLength(4097)))
    ));
}

#[test]
fn churn_queues_nothing_for_a_peer_that_does_not_read() {
    let mut puppet = Puppet::operational(|_| {});
    for n in 0..5000 {
        puppet.node.speaker.handle_route(host(n + 1), &[hop(1, 2)]);
        puppet.node.speaker.handle_route_removed(host(n));
        puppet.node.update_forwarding();
    }
    assert_eq!(puppet.node.pool.in_use(), 1);
    let said = puppet.read();
    assert_eq!((said.len(), said[0].fec()), (1, &[FecElement::Prefix(host(5000))][..]));
}

#[test]
fn a_peer_that_talks_but_never_reads_is_dropped() {
    let mut puppet = Puppet::operational(|_| {});
    let keepalive = pdu([Message::new(MessageType::KEEPALIVE, 1, [])]);
    for _ in 0..4 {
        assert!(puppet.is_up());
        puppet.write(&keepalive);
        puppet.sleep(60.0);
    }
    assert_eq!(puppet.view().last_down, Some(DownReason::NotReading));

    // Sooner, if what it says calls for 4 MiB of answers.
    let mut puppet = Puppet::operational(|_| {});
    let nonsense = pdu((0..500).map(|id| Message::new(MessageType(0x555), id, [])));
    (0..400).for_each(|_| puppet.write(&nonsense));
    assert_eq!(puppet.view().last_down, Some(DownReason::NotReading));
}

#[test]
fn bindings_beyond_the_limit_are_released_and_counted() {
    let mut puppet = Puppet::operational(|config| config.max_bindings = 10);
    let fecs = puppet.node.speaker.summary().fecs;
    puppet.write(&pdu(
        (0..25).map(|n| Message::new(MessageType::LABEL_MAPPING, n, [fec(host(n)), label(16)]))
    ));
    assert_eq!(statuses(&puppet.read()), [StatusCode::NO_LABEL_RESOURCES; 15]);
    assert_eq!((puppet.view().bindings, puppet.node.discarded("too-many-bindings")), (10, 15));
    assert_eq!(puppet.node.speaker.summary().fecs, fecs + 10);
}

#[test]
fn wildcards_over_a_large_table_are_paced() {
    let mut puppet = Puppet::operational(|_| {});
    (0..20_000).for_each(|n| puppet.node.speaker.handle_route(host(n), &[]));
    puppet.read_pdus();
    let wildcard =
        |id| Message::new(MessageType::LABEL_WITHDRAW, id, [Value::fec(FecElement::Wildcard)]);
    puppet.write(&pdu((0..3).map(wildcard)));
    assert!(!puppet.node.speaker.wants_input(puppet.connection.unwrap()));
    assert_eq!([0.0, 0.002, 0.002, 0.002].map(|pause| puppet.wait(pause).len()), [1, 1, 1, 0]);
    assert!(puppet.node.speaker.wants_input(puppet.connection.unwrap()));
}

#[test]
fn strangers_connections_are_bounded_and_keep_no_neighbour_out() {
    let mut puppet = Puppet::new(|_| {});
    let accepted =
        (0..100).filter_map(|n| puppet.node.speaker.handle_accepted(puppet.now, host(n).ip()));
    assert_eq!(accepted.count(), 64);
    puppet.datagram(arrival(), &hello(15, 0, []));
    puppet.connect();
    puppet.initialize(parameters());
    assert!(puppet.is_up());
    assert_eq!(statuses(&puppet.wait(5.0)), [StatusCode::NO_HELLO; 64]);
}

proptest! {
    #[test]
    fn no_sequence_of_label_messages_breaks_the_speaker_or_leaves_anything_behind(
        conservative: bool,
        steps in prop::collection::vec((0..9u16, 0..5u32, 14..19u32, 0..4u8), 1..60),
    ) {
        let mut puppet = Puppet::operational(|config| {
            config.loop_detection = Some(3);
            config.retention = if conservative { Retention::Conservative } else { Retention::Liberal };
        });
        let fecs = puppet.node.speaker.summary().fecs;
        for (kind, n, value, extra) in steps {
            let element = if n == 4 { Value::fec(FecElement::Wildcard) } else { fec(host(n)) };
            let refusal = Status::new(StatusCode::NO_ROUTE).about(MessageType::LABEL_REQUEST, value - 8);
            match kind {
                0..=4 => {
                    let values = [element, label(value.max(16)), Value::RequestId(value), Value::HopCount(extra + 1)];
                    puppet.write(&pdu([Message::new(MessageType(0x400 + kind), value, values)]));
                }
                5 => puppet.write(&pdu([Message::new(MessageType::NOTIFICATION, 1, [Value::Status(refusal)])])),
                6 => puppet.node.speaker.handle_route(host(n), &[hop(1, 2 + extra % 2)]),
                7 => puppet.node.speaker.handle_route_removed(host(n)),
                _ => drop(puppet.read()),
            }
        }
        puppet.read();
        prop_assert!(puppet.is_up());
        (0..5).for_each(|n| puppet.node.speaker.handle_route_removed(host(n)));
        puppet.node.speaker.handle_closed(puppet.now, puppet.connection.unwrap());
        puppet.read();
        prop_assert_eq!((puppet.node.speaker.summary().fecs, puppet.node.pool.in_use(), puppet.node.tables.len()), (fecs, 0, 0));
    }
}

#[test]
fn a_label_turned_away_at_the_limit_is_asked_for_once_there_is_room() {
    let mut network =
        Network::line(3, |n, config| config.max_bindings = if n == 1 { 1 } else { 99 });
    assert_eq!(network[1].ingress(loopback(3)), []);
    network.reconfigure(1, |config| config.max_bindings = 99);
    network.wait(15.0);
    assert_eq!(network[1].ingress(loopback(3)).len(), 1);
}

#[test]
fn looping_mappings_of_unknown_fecs_take_no_room() {
    let mut puppet = Puppet::operational(|config| config.loop_detection = Some(8));
    let fecs = puppet.node.speaker.summary().fecs;
    let answer = puppet
        .say(MessageType::LABEL_MAPPING, [fec(host(1)), label(16), Value::PathVector(vec![id(1)])]);
    assert_eq!(statuses(&answer), [StatusCode::LOOP_DETECTED]);
    assert_eq!(puppet.node.speaker.summary().fecs, fecs);
}

#[test]
fn notifications_that_cost_a_walk_are_paced_too() {
    let mut puppet = Puppet::operational(|_| {});
    (0..20_000).for_each(|n| puppet.node.speaker.handle_route(host(n), &[]));
    let codes = [StatusCode::NO_LABEL_RESOURCES, StatusCode::LABEL_RESOURCES_AVAILABLE];
    puppet.write(&pdu(codes.map(|code| {
        Message::new(MessageType::NOTIFICATION, 1, [Value::Status(Status::new(code))])
    })));
    assert!(!puppet.node.speaker.wants_input(puppet.connection.unwrap()));
}

#[test]
fn a_neighbour_has_128_adjacencies() {
    let mut puppet = Puppet::operational(|config| config.accept_targeted = true);
    let targeted = hello(0, HelloParameters::TARGETED | HelloParameters::REQUEST, []);
    for n in 0..130 {
        let (source, destination) = (host(n).ip(), id(1).0.into());
        puppet.datagram(Arrival { source, destination, ..arrival() }, &targeted);
    }
    assert_eq!(puppet.node.speaker.adjacencies(puppet.now).len(), 128);
    assert_eq!(puppet.node.discarded("too-many-adjacencies"), 3);
}

#[test]
fn a_neighbour_has_65536_addresses() {
    let mut puppet = Puppet::operational(|_| {});
    for batch in 0..66 {
        let addresses = (0..1000).map(|n| host(1000 * batch + n).ip()).collect();
        let list = Value::AddressList(AddressFamily::IPV4, addresses);
        puppet.write(&pdu([Message::new(MessageType::ADDRESS, 1, [list])]));
    }
    assert_eq!(puppet.view().addresses.len(), 65_536);
    assert_eq!(puppet.node.discarded("too-many-addresses"), 66_001 - 65_536);
}

#[test]
fn labels_and_requests_are_refused_while_a_neighbours_unknown_tlvs_take_128_mib() {
    const SIZE: usize = 4000;
    let mut puppet = Puppet::operational(|_| {});
    let value = Value::Opaque(TlvType(0x3ABC), vec![0; SIZE].into());
    let unknown = Tlv { ignorable: true, forward: true, value };
    let is_released = |n| {
        let mut mapping = Message::new(MessageType::LABEL_MAPPING, n, [fec(host(n)), label(100)]);
        mapping.tlvs.push(unknown.clone());
        puppet.write(&pdu([mapping]));
        statuses(&puppet.read()) == [StatusCode::NO_LABEL_RESOURCES]
    };
    let held = (0..40_000).position(is_released).unwrap();
    assert!((120..128).contains(&((held * SIZE) >> 20)), "{held} were held");
    assert!(puppet.is_up());

    let said = puppet.say(MessageType::LABEL_REQUEST, [fec(loopback(1))]);
    assert_eq!(statuses(&said), [StatusCode::NO_LABEL_RESOURCES]);
    let said = puppet.say(MessageType::LABEL_WITHDRAW, [fec(host(0))]);
    assert_eq!(statuses(&said), [StatusCode::LABEL_RESOURCES_AVAILABLE]);
}
