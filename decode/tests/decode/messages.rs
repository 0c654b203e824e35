//! What is reported of each protocol.

use serde_json::json;
use switchback_mpls::RouterId;
use switchback_oam::ping;
use switchback_oam::y1711::{Defect, Frequency, Indication, Pdu, Ttsi};
use switchback_router::objects;
use switchback_rsvp_te::packet::{Message, MessageType, Object, Private};

use crate::build::*;
use crate::{column, decode, tshark};

fn echo_request() -> Vec<u8> {
    let header = [&[0, 1, 0, 0, 1, 2, 0, 0, 0, 0, 0, 5, 0, 0, 0, 6][..], &[0; 16]].concat();
    [header, tlv(1, &tlv(1, &[192, 0, 2, 7, 32]))].concat()
}

/// One IP packet of each protocol and of each Y.1711 type.
pub(crate) fn one_of_each() -> Vec<Vec<u8>> {
    let ttsi = Ttsi::new(RouterId(A.into()), 7);
    let indication = Indication { defect: Defect::LOCV, ttsi: Some(ttsi), location: 64512 };
    let probes = [
        Pdu::Cv { ttsi },
        Pdu::Ffd { ttsi, frequency: Frequency::MS_10 },
        Pdu::Fdi(indication),
        Pdu::Bdi(indication),
        Pdu::FecCv { ttsi, filter: [0x11; 16].into() },
    ];
    let mut packets = vec![
        ip(46, &path(1, 2).encode()),
        segment(1, &mappings([16, 17])),
        bfd(),
        ip(17, &udp(ping::PORT, &echo_request())),
        ip(89, &ls_update()),
    ];
    packets.extend(probes.map(|pdu| ip(17, &udp(6635, &labelled(&[100, 14], &pdu.encode())))));
    packets
}

#[test]
fn each_protocol_is_named_and_read_as_tshark_reads_it() {
    let file = pcap(RAW, &one_of_each());
    let records = decode(&file);
    let names = json!(["rsvp", "ldp", "ldp", "bfd", "lsp-ping", "ospf-te", "y1711"]);
    assert_eq!(column(&records[..7], "protocol"), names);
    assert_eq!(column(&records[6..], "type"), json!(["CV", "FFD", "FDI", "BDI", "FEC-CV"]));
    assert_eq!(records[0]["explicit_route"], json!(["10.1.0.2", "10.1.1.2"]));
    assert_eq!(records[0]["bandwidth"], 10_000_000);
    assert_eq!(records[4]["fec"], json!(["192.0.2.7/32"]));
    assert_eq!(
        (&records[9]["ttsi"], &records[9]["defect"]),
        (&json!("10.0.0.1#7"), &json!("dLOCV"))
    );
    assert_eq!(records[10]["filter"], "11".repeat(16));
    tshark::assert_agrees(&file, &records);
}

#[test]
fn a_te_link_is_read_whole() {
    let records = decode(&pcap(RAW, &[ip(89, &ls_update())]));
    let (rate, rates) = (1_000_000_000, [1_000_000_000; 8]);
    let link = json!({
        "link_type": "point-to-point", "link_id": "10.255.0.2",
        "local_addresses": ["10.0.0.1"], "remote_addresses": ["10.0.0.2"], "identifiers": [3, 4],
        "metric": 20, "max_bandwidth": rate, "max_reservable": rate, "unreserved": rates,
        "affinity": 5, "delay_us": 1000, "protection": 2, "srlgs": [7, 8],
        "switching": [{
            "capability": 1, "encoding": 1,
            "max_lsp_bandwidth": rates, "min_lsp_bandwidth": 8000, "mtu": 1500,
        }],
        "unknown": [{"type": 999, "value": "ab"}],
    });
    assert_eq!(column(&records, "links"), json!([[link]]));
    assert_eq!(records[0].get("warning"), None);
}

#[test]
fn a_bundle_is_followed_by_its_messages() {
    let bundled = vec![path(1, 1), path(2, 1)];
    let bundle = Message { bundled, ..Message::new(MessageType::BUNDLE, Vec::new()) };
    let file = pcap(RAW, &[ip(46, &bundle.encode())]);
    let records = decode(&file);
    assert_eq!(column(&records, "type"), json!(["Bundle", "Path", "Path"]));
    tshark::assert_agrees(&file, &records);
}

#[test]
fn a_wrong_checksum_is_a_warning_beside_the_fields() {
    let (mut path, mut update) = (path(1, 1).encode().to_vec(), ls_update());
    path[2] ^= 1;
    update[28 + 24 + 16] ^= 1;
    let records = decode(&pcap(RAW, &[ip(46, &path), ip(89, &update)]));
    assert_eq!(
        column(&records, "warning"),
        json!(["the checksum is wrong", "the checksum is wrong"])
    );
    assert_eq!((&records[0]["tunnel_id"], &records[1]["metric"]), (&json!(1), &json!(20)));
}

#[test]
fn a_malformed_message_has_an_error_in_place_of_fields_and_spares_its_neighbours() {
    let mut pdu = mappings([16, 17, 18]);
    // The second mapping's prefix is 33 bits long.
    pdu[10 + 28 + 15] = 33;
    let records = decode(&pcap(RAW, &[segment(1, &pdu)]));
    assert_eq!(column(&records, "label"), json!([16, null, 18]));
    assert_eq!(records[1]["type"], "label-mapping");
    assert_eq!(records[1]["error"], "the value of a fec TLV is malformed");
    assert_eq!(records[1]["bytes"], hex::encode(&pdu[38..66]));
}

#[test]
fn a_short_snap_length_is_blamed_and_not_the_sender() {
    let snap = |packet: &Vec<u8>| packet[..packet.len() - 6].to_vec();
    let records = decode(&pcap(RAW, &one_of_each().iter().map(snap).collect::<Vec<_>>()));
    let mut errors =
        vec![json!("the capture left out the packet's last 6 octets; raise its snap length"); 11];
    // The first of the two mappings is whole.
    errors[1] = json!(null);
    assert_eq!(column(&records, "error"), json!(errors));
}

#[test]
fn our_private_objects_are_opened_and_other_vendors_are_not() {
    let report = [&A[..], &[0, 0, 0, 0, 0, 0, 0, 7, 0, 1, 0, 0], &B, &[0; 4]].concat();
    let notice = Private::new(objects::NOTICE, [vec![0, 0, 0, 1, 0, 0, 0, 0], report].concat());
    let foreign = Private { enterprise: 9, ..notice.clone() };
    let segments = Private::new(objects::SEGMENTS_WANTED, [A, B].concat());
    let status = Private::new(objects::SINK_STATUS, vec![0, 0, 0, 0, 0, 0, 0, 5, 0, 0, 0, 3]);
    let objects = [foreign, notice, segments, status].map(Object::Private).into();
    let notify = Message::new(MessageType::NOTIFY, objects);
    let record = &decode(&pcap(RAW, &[ip(46, &notify.encode())]))[0];
    assert_eq!(record["failed_links"], json!(["10.0.0.2"]));
    let objects = &record["objects"];
    assert_eq!(objects[0]["private"]["enterprise"], 9);
    assert_eq!(objects[1]["failure_notice"]["reports"][0]["version"]["sequence"], 7);
    assert_eq!(objects[2]["segments_wanted"], json!([{"branch": "10.0.0.1", "merge": "10.0.0.2"}]));
    assert_eq!(["serial", "obeyed"].map(|key| &objects[3]["sink_status"][key]), [5, 3]);
}
