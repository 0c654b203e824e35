//! Wireshark's dissectors as an independent reader of our packets.

use std::io::Write;
use std::process::Command;
use std::time::Instant;

use etherparse::PacketBuilder;
use switchback_oam::bfd;
use switchback_oam::ping::{self, Fec, RawTlv, Tlv};
use switchback_oam::y1711::{Defect, Frequency, Indication, Pdu, Probe};

use crate::ms;
use crate::ping::{answer, fec, request, toward};
use crate::y1711::ttsi;

const ETHERNET_MPLS: [u8; 14] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0x47];

fn udp(from: u16, to: u16, payload: &[u8]) -> Vec<u8> {
    let builder = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 255);
    let mut frame = Vec::new();
    builder.udp(from, to).write(&mut frame, payload).unwrap();
    frame
}

/// The fields of each frame, joined by spaces. Any warning or error fails the test.
fn dissect(frames: impl IntoIterator<Item = Vec<u8>>, fields: &str) -> Vec<String> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    file.write_all(&words(&[0xA1B2_C3D4, 0x0004_0002, 0, 0, 65535, 1])).unwrap();
    for frame in frames {
        file.write_all(&[words(&[0, 0, frame.len() as u32, frame.len() as u32]), frame].concat())
            .unwrap();
    }
    let output = Command::new("tshark")
        .args(["-o", "ip.check_checksum:true", "-o", "udp.check_checksum:true", "-Tfields", "-r"])
        .arg(file.path())
        .args(["_ws.expert.severity"].into_iter().chain(fields.split(' ')).flat_map(|f| ["-e", f]))
        .output()
        .expect("tshark is installed by `make test`");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let row = |line: &str| {
        const WARNING: u32 = 0x0060_0000;
        let (severities, fields) = line.split_once('\t').unwrap();
        assert!(
            severities.split_terminator(',').all(|s| s.parse::<u32>().unwrap() < WARNING),
            "{line}"
        );
        fields.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    String::from_utf8(output.stdout).unwrap().lines().map(row).collect()
}

#[test]
fn tshark_reads_y1711() {
    let indication = Indication { defect: Defect::LOCV, ttsi: Some(ttsi(7)), location: 64512 };
    let probes = [Probe::Cv, Probe::Ffd(Frequency::MS_10)].map(|probe| probe.pdu(ttsi(7)));
    let frames =
        probes.into_iter().chain([Pdu::Fdi(indication), Pdu::Bdi(indication)]).map(|pdu| {
            let labels = [0x00, 0x06, 0x40, 0xFF, 0x00, 0x00, 0xE1, 0x01];
            [&ETHERNET_MPLS[..], &labels, &pdu.encode()].concat()
        });
    let fields = "function_type lsr_id lsp_id frequency defect_type defect_location";
    let fields: Vec<_> = fields.split(' ').map(|field| format!("mpls_y1711.{field}")).collect();
    assert_eq!(
        dissect(frames, &fields.join(" ")),
        [
            "0x01 10.255.0.1 7",
            "0x07 10.255.0.1 7 0x01",
            "0x02 10.255.0.1 7 0x0201 64512",
            "0x03 10.255.0.1 7 0x0201 64512",
        ]
    );
}

#[test]
fn tshark_reads_bfd_with_every_authentication_method() {
    let frames = (0..=5).map(|method| {
        let (now, mut config) = (Instant::now(), bfd::Config::new(ms(10), 3));
        let keys = vec![bfd::Key { id: 9, secret: b"secret".into() }];
        config.authentication = bfd::Authentication::new(bfd::AuthType(method), keys).ok();
        udp(49152, bfd::PORT, &bfd::Session::new(now, config, 1).poll_transmit(now).unwrap())
    });
    let fields = "bfd.required_min_rx_interval bfd.message_length bfd.auth.type bfd.auth.key";
    assert_eq!(
        dissect(frames, fields),
        ["24", "33 1 9", "48 2 9", "48 3 9", "52 4 9", "52 5 9"]
            .map(|rest| format!("10000 {rest}"))
    );
}

#[test]
fn tshark_reads_lsp_ping() {
    let [endpoint, sender] = [[10, 255, 0, 3].into(), [10, 255, 0, 1].into()];
    let rsvp = Fec::Rsvp { endpoint, tunnel_id: 7, extended_tunnel_id: sender, sender, lsp_id: 2 };
    let trace = request(fec(), vec![Tlv::Downstream(toward(1))]);
    let requests = [
        trace.clone(),
        request(rsvp, vec![Tlv::Pad(vec![1; 8])]),
        request(Fec::Ldp("2001:db8::/32".parse().unwrap()), vec![]),
    ];
    let requests = requests.map(|request| {
        let packet = ping::encapsulate("10.255.0.1:3503".parse().unwrap(), &request).unwrap();
        [&ETHERNET_MPLS[..], &[0x00, 0x06, 0x41, 0xFF], &packet].concat()
    });
    let replies = [
        answer(1, &[1], &trace),
        answer(2, &[2], &trace),
        answer(1, &[1], &request(fec(), vec![Tlv::DeprecatedDownstream(toward(1))])),
        answer(3, &[3], &request(fec(), vec![Tlv::Other(RawTlv { kind: 99, value: vec![0; 4] })])),
    ];
    let replies = replies.map(|reply| udp(ping::PORT, ping::PORT, &reply.encode()));
    let fields = "msg_type return_code tlv.fec.ldp_ipv4 tlv.fec.ldp_ipv6 tlv.fec.rsvp_ip_tun_id \
                  tlv.dd_map.ds_ip subtlv.label tlv.ds_map.mp_label tlv.ilso_ipv4.label tlv.errored.type";
    let fields: Vec<_> = fields.split(' ').map(|field| format!("mpls_echo.{field}")).collect();
    assert_eq!(
        dissect(requests.into_iter().chain(replies), &fields.join(" ")),
        [
            "1 0 10.255.0.3 10.0.0.1 101",
            "1 0 7",
            "1 0 2001:db8::",
            "2 8 10.0.0.2 102",
            "2 5 102",
            "2 8 102",
            "2 2 99",
        ]
    );
}
