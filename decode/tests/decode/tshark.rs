//! Compares records with what tshark makes of the same capture, frame by frame.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::Value;
use switchback_ldp::packet as ldp;
use switchback_rsvp_te::packet as rsvp;

/// The values that a record gives for one of tshark's fields.
type Ours = fn(&Value) -> Vec<Value>;

/// A protocol, a field of tshark's, and the same in our records. The first field of each protocol
/// occurs once in every message, so it compares the counts too.
const FIELDS: &[(&str, &str, Ours)] = &[
    ("rsvp", "rsvp.msg", |r| code(r, "type", 256, |n| rsvp::MessageType(n as u8).name())),
    ("rsvp", "rsvp.sending_ttl", |r| at(r, "send_ttl")),
    ("rsvp", "rsvp.session.ip", |r| at(r, "endpoint")),
    ("rsvp", "rsvp.session.tunnel_id", |r| at(r, "tunnel_id")),
    ("rsvp", "rsvp.sender.ip", |r| at(r, "sender")),
    ("rsvp", "rsvp.sender.lsp_id", |r| at(r, "lsp_id")),
    ("rsvp", "rsvp.hop.neighbor_address_ipv4", |r| at(r, "hop")),
    ("rsvp", "rsvp.label.label", |r| at(r, "label")),
    ("rsvp", "rsvp.session_attribute.name", |r| at(r, "name")),
    ("rsvp", "rsvp.refresh_interval", |r| at(r, "objects.time_values")),
    ("rsvp", "rsvp.error.error_code", |r| at(r, "error_code")),
    ("rsvp", "rsvp.error_value", |r| at(r, "error_value")),
    ("rsvp", "rsvp.hello.source_instance", |r| at(r, "source_instance")),
    ("rsvp", "rsvp.ero_rro_subobjects.ipv4_hop", |r| {
        [at(r, "explicit_route"), at(r, "recorded_route")].concat()
    }),
    ("ldp", "ldp.msg.type", |r| code(r, "type", 0x500, |n| ldp::MessageType(n).name())),
    ("ldp", "ldp.msg.id", |r| at(r, "message_id")),
    ("ldp", "ldp.msg.tlv.generic.label", |r| at(r, "label")),
    ("ldp", "ldp.msg.tlv.fec.pfval", |r| prefixes(r, 0)),
    ("ldp", "ldp.msg.tlv.fec.len", |r| prefixes(r, 1)),
    ("ldp", "ldp.msg.tlv.fec.pw.pwid", |r| at(r, "tlvs.value.fec.pseudowire.id")),
    ("ldp", "ldp.msg.tlv.addrl.addr", |r| at(r, "addresses")),
    ("ldp", "ldp.msg.tlv.hello.hold", |r| at(r, "hold_time")),
    ("ldp", "ldp.msg.tlv.hello.targeted", |r| at(r, "targeted")),
    ("ldp", "ldp.msg.tlv.ipv4.taddr", |r| at(r, "transport_address")),
    ("ldp", "ldp.msg.tlv.sess.ka", |r| at(r, "keepalive_time")),
    ("ldp", "ldp.msg.tlv.status.data", |r| {
        code(r, "status", 0x40, |n| ldp::StatusCode(n.into()).name())
    }),
    ("bfd", "bfd.sta", |r| {
        code(r, "state", 4, |n| Some(["admin-down", "down", "init", "up"][usize::from(n)]))
    }),
    ("bfd", "bfd.my_discriminator", |r| at(r, "my_discriminator")),
    ("bfd", "bfd.your_discriminator", |r| at(r, "your_discriminator")),
    ("bfd", "bfd.desired_min_tx_interval", |r| at(r, "tx_interval_us")),
    ("bfd", "bfd.required_min_rx_interval", |r| at(r, "rx_interval_us")),
    ("bfd", "bfd.detect_time_multiplier", |r| at(r, "multiplier")),
    ("bfd", "bfd.auth.key", |r| at(r, "authentication.key_id")),
    ("lsp-ping", "mpls_echo.msg_type", |r| {
        code(r, "type", 3, |n| Some(["", "echo-request", "echo-reply"][usize::from(n)]))
    }),
    ("lsp-ping", "mpls_echo.sender_handle", |r| at(r, "handle")),
    ("lsp-ping", "mpls_echo.sequence", |r| at(r, "sequence")),
    ("lsp-ping", "mpls_echo.return_code", |r| at(r, "return_code")),
    ("lsp-ping", "mpls_echo.tlv.fec.ldp_ipv4", |r| prefixes(r, 0)),
    ("y1711", "mpls_y1711.function_type", |r| {
        let names = ["", "CV", "FDI", "BDI", "", "", "", "FFD", "FEC-CV"];
        code(r, "type", 9, |n| Some(names[usize::from(n)]))
    }),
    ("ospf-te", "ospf.lsid_te_lsa.instance", |r| at(r, "instance")),
    ("ospf-te", "ospf.mpls.routerid", |r| at(r, "router_address")),
    ("ospf-te", "ospf.mpls.linkid", |r| at(r, "links.link_id")),
    ("ospf-te", "ospf.mpls.local_addr", |r| at(r, "links.local_addresses")),
    ("ospf-te", "ospf.mpls.remote_addr", |r| at(r, "links.remote_addresses")),
    ("ospf-te", "ospf.mpls.te_metric", |r| at(r, "links.metric")),
    ("ospf-te", "ospf.mpls.linkcolor", |r| at(r, "links.affinity")),
];

/// The values at a dotted path, through any lists on the way.
fn at(value: &Value, path: &str) -> Vec<Value> {
    let (key, rest) = path.split_once('.').unwrap_or((path, ""));
    match value {
        Value::Null => Vec::new(),
        Value::Array(items) => items.iter().flat_map(|item| at(item, path)).collect(),
        _ if path.is_empty() => vec![value.clone()],
        _ => at(&value[key], rest),
    }
}

/// The number whose name a field has.
fn code(
    record: &Value,
    field: &str,
    end: u16,
    name: impl Fn(u16) -> Option<&'static str>,
) -> Vec<Value> {
    let number = |text: &Value| (0..end).find(|&n| name(n) == text.as_str()).into();
    at(record, field).iter().map(number).collect()
}

/// The address (0) or the length (1) of each prefix FEC.
fn prefixes(record: &Value, part: usize) -> Vec<Value> {
    let split = |fec: &Value| Some(<[&str; 2]>::from(fec.as_str()?.split_once('/')?)[part].into());
    at(record, "fec").iter().filter_map(split).collect()
}

fn text(value: &Value) -> String {
    match value {
        Value::Bool(yes) => u8::from(*yes).to_string(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// tshark writes some numbers in hexadecimal and, in newer versions, flags as words.
fn normal(text: &str) -> String {
    match (text, text.strip_prefix("0x").map(|digits| u64::from_str_radix(digits, 16))) {
        ("True", _) => "1".into(),
        ("False", _) => "0".into(),
        (_, Some(Ok(number))) => number.to_string(),
        _ => text.into(),
    }
}

/// Each field of each frame on which tshark and the records differ.
fn differences(file: &[u8], records: &[Value]) -> Vec<String> {
    let copy = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&copy, file).unwrap();
    let mut tshark = Command::new("tshark");
    // Other OSPF packets list the headers of LSAs, and ICMP errors quote packets.
    tshark.args([
        "-n",
        "-Y",
        "!icmp && !(ospf.msg in {1, 2, 3, 5})",
        "-T",
        "fields",
        "-e",
        "frame.number",
    ]);
    tshark.args(FIELDS.iter().flat_map(|(_, field, _)| ["-e", field])).arg("-r").arg(copy.path());
    let output = tshark.output().expect("tshark is not installed; `make test` installs it");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));

    let mut sides: BTreeMap<(u64, &str), [Vec<String>; 2]> = BTreeMap::new();
    for line in String::from_utf8_lossy(&output.stdout).lines() {
        let (frame, cells) = line.split_once('\t').unwrap();
        for ((_, field, _), cell) in FIELDS.iter().zip(cells.split('\t')) {
            let values = cell.split(',').filter(|value| !value.is_empty()).map(normal);
            sides.entry((frame.parse().unwrap(), field)).or_default()[0].extend(values);
        }
    }
    for record in records {
        for (_, field, ours) in
            FIELDS.iter().filter(|(protocol, ..)| record["protocol"] == *protocol)
        {
            let side = &mut sides.entry((record["frame"].as_u64().unwrap(), field)).or_default()[1];
            side.extend(ours(record).iter().map(text));
        }
    }
    let differing = sides.into_iter().filter(|(_, [theirs, ours])| theirs != ours);
    let describe = |((frame, field), [theirs, ours]): ((u64, &str), [Vec<String>; 2])| {
        format!("frame {frame}, {field}: tshark has {theirs:?}, we have {ours:?}")
    };
    differing.map(describe).collect()
}

pub(crate) fn assert_agrees(file: &[u8], records: &[Value]) {
    assert_eq!(differences(file, records), [""; 0]);
}
