//! What tshark makes of our messages, and what we make of damaged ones.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use proptest::prelude::*;
use proptest::sample::Index;
use switchback_rsvp_te::Discard;
use switchback_rsvp_te::packet::{
    AdminStatus, Affinities, ErrorSpec, LabelSet, Message, MessageType, Object, Private, Problem,
    RouteHop,
};

use crate::net::*;
use crate::{backups, gmpls, integrity, restart};

const LINE: &[u8] = &[1, 2, 3, 4];

/// A sample of every message and object that a speaker sends, but for the integrity handshake,
/// which tshark does not know.
static TRAFFIC: LazyLock<Vec<Sent>> = LazyLock::new(|| {
    let mut net =
        Net::with(&[LINE], |_, settings| (settings.hello, settings.keys) = (None, vec![]));
    gmpls::unnumber(&mut net);
    let mut objects = gmpls::recovery_objects();
    objects.extend([
        Object::NotifyRequest(id(1).0),
        Object::AdminStatus(AdminStatus { bits: AdminStatus::REFLECT }),
        Object::SuggestedLabel(7000),
        Object::LabelSet(LabelSet::only([7000, 7001])),
    ]);
    let mut everything = gmpls::generalized(1, objects);
    everything.route.splice(1..2, [gmpls::unnumbered(2, 23), gmpls::label(7007, 0)]);
    (everything.bidirectional, everything.affinities) = (true, Some(Affinities::default()));
    everything.private = vec![Private::new(1, vec![1; 8])];
    let lsp = net.signal(1, everything);
    net.signal(1, request(2, &[1, 2], 90));
    net.run(100 * SECOND);
    let mut confirm = net.messages(2, 1, MessageType::RESV).pop().unwrap();
    confirm.objects.retain(|object| !matches!(object, Object::MessageId(_)));
    confirm.objects.push(Object::ResvConfirm(id(2).0));
    net.inject(2, 1, confirm.encode());
    net.edit_link(1, 2, |link| link.bandwidth = mbps(1));
    net.set_up(3, 4, false);
    let (error, private) =
        (ErrorSpec::new(id(1).0, Problem::LSP_LOCALLY_FAILED), vec![Private::new(2, vec![0; 12])]);
    net.at(1, |speaker, now| speaker.notify_neighbor(now, next_hop(1, 2), error, private));
    net.run(2 * SECOND);
    net.at(1, |speaker, now| speaker.tear(now, lsp));
    net.run(SECOND);
    let mut traffic = net.log;

    let backup = &[2, 7, 5];
    let (mut net, _) = backups::protected(Net::new(&[&[1, 2, 3, 4, 5, 6], backup]), backup);
    backups::detour(&mut net, 2, Some(5));
    backups::detour(&mut net, 2, None);
    traffic.append(&mut net.log);
    for key in 1..=3 {
        let mut net =
            Net::with(&[&[1, 2]], |_, settings| settings.keys = vec![integrity::key(key)]);
        net.signal(1, request(1, &[1, 2], 1));
        traffic.append(&mut net.log);
    }
    let mut net = Net::new(&[LINE]);
    let mut excluding = request(1, LINE, 1);
    excluding.route.insert(1, RouteHop::excluding(&[RouteHop::strict(id(9).0)]));
    net.signal(1, excluding);
    let (lsp, problem) = (net.lsp(3, 1).id(), Problem::SEGMENT_PROTECTION_FAILED);
    let routes = gmpls::recovery_objects()[3..5].to_vec();
    net.at(3, |speaker, now| speaker.report_with(now, lsp, problem, routes[..1].to_vec()));
    net.at(3, |speaker, now| speaker.annotate_with(now, lsp, 0, routes[1..].to_vec()));
    net.run(SECOND);
    traffic.append(&mut net.log);
    let mut net = restart::restartable();
    restart::restart(&mut net, 2, 1, |_| {});
    net.run(SECOND);
    traffic.append(&mut net.log);
    traffic
});

pub(crate) fn tshark(capture: &Path, arguments: &[&str]) -> String {
    let output = Command::new("tshark").arg("-nr").arg(capture).args(arguments).output();
    let output = output.expect("tshark is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn capture<'a>(traffic: impl IntoIterator<Item = &'a Sent>) -> tempfile::NamedTempFile {
    const RAW_IP: u32 = 101;
    let mut file: Vec<_> =
        [0xA1B2_C3D4, 0x0004_0002, 0, 0, 65535, RAW_IP].map(u32::to_le_bytes).concat();
    for packet in traffic.into_iter().map(|sent| sent.transmit.to_ip_packet()) {
        file.extend(
            [0, 0, packet.len() as u32, packet.len() as u32].map(u32::to_le_bytes).concat(),
        );
        file.extend(packet);
    }
    let capture = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&capture, file).unwrap();
    capture
}

/// tshark has no code for either message or for CHALLENGE, so the bytes are held against the RFC's.
#[test]
fn the_handshake_is_laid_out_as_the_rfc_says_and_tshark_only_misses_a_session_in_it() {
    let net = Net::with(&[&[1, 2]], |_, settings| {
        (settings.keys, settings.challenge) = (vec![integrity::key(3)], true)
    });
    let kinds = [MessageType::INTEGRITY_CHALLENGE, MessageType::INTEGRITY_RESPONSE];
    let [challenge, response] = [(1, kinds[0]), (2, kinds[1])].map(|(from, kind)| {
        net.log.iter().find(|sent| sent.from == from && sent.has(kind)).unwrap()
    });
    let (asked, answer) = (&challenge.transmit.payload, &response.transmit.payload);
    // RFC 2747 §4.3 with RFC 3097's types: a header and CHALLENGE; a header, INTEGRITY and the same.
    assert_eq!((asked[1], asked.len(), answer[1]), (25, 28, 26));
    assert_eq!(asked[8..20], [0, 20, 64, 1, 0, 0, 0, 0, 0, 0, 0, 3]);
    assert_eq!((&answer[8..12], &answer[44..]), (&[0, 36, 4, 1][..], &asked[8..]));

    let capture = capture([challenge, response]);
    let warnings = tshark(capture.path(), &["-T", "fields", "-e", "_ws.expert.message"]);
    assert!(warnings.lines().all(|it| ["", "Unknown session type"].contains(&it)), "{warnings}");
    assert_eq!(tshark(capture.path(), &["-O", "rsvp"]).matches("[correct]").count(), 2);
}

#[test]
fn tshark_reads_every_kind_of_message_without_a_warning() {
    let capture = capture(TRAFFIC.iter());

    let filter =
        "!rsvp || _ws.malformed || _ws.expert.severity >= warning || ip.checksum.status != 1";
    let arguments = [
        "-o",
        "ip.check_checksum:TRUE",
        "-Y",
        filter,
        "-T",
        "fields",
        "-e",
        "_ws.col.Info",
        "-e",
        "_ws.expert.message",
    ];
    assert_eq!(tshark(capture.path(), &arguments), "");
    let text = tshark(capture.path(), &["-O", "rsvp"]);
    assert!(text.contains("[correct]") && !text.contains("[incorrect"));
    let kinds = tshark(capture.path(), &["-T", "fields", "-e", "rsvp.msg"]);
    let kinds: BTreeSet<u8> =
        kinds.split([',', '\n']).filter_map(|kind| kind.parse().ok()).collect();
    assert_eq!(kinds, [1, 2, 3, 4, 5, 6, 7, 12, 13, 15, 20, 21, 30].into());
}

#[test]
fn every_message_encodes_back_to_its_bytes() {
    for sent in TRAFFIC.iter() {
        assert_eq!(
            Message::decode(&sent.transmit.payload).unwrap().encode(),
            sent.transmit.payload
        );
    }
}

#[test]
fn each_kind_of_damage_is_counted_under_its_reason() {
    let path = crate::signalling::captured_path(|_| {}).encode().to_vec();
    let unsealed = |at: usize, value| {
        let mut bytes = path.clone();
        bytes[2..4].fill(0);
        bytes[at] = value;
        bytes
    };
    let mut net = Net::new(&[LINE]);
    for (bytes, reason, count) in [
        (path[..path.len() - 4].to_vec(), Discard::BadLength, 1),
        (unsealed(9, 2), Discard::BadLength, 2),
        (unsealed(0, 0x20), Discard::BadVersion, 1),
        (unsealed(3, 1), Discard::BadChecksum, 1),
        (unsealed(9, 28), Discard::BadObject, 1),
        (unsealed(1, 99), Discard::UnexpectedType, 1),
        (unsealed(10, 140), Discard::MissingObject, 1),
        (unsealed(28, 224), Discard::BadSender, 1),
    ] {
        net.inject(1, 2, bytes);
        assert_eq!(
            (net.discarded(2, reason), net.speakers[&2].lsp_count()),
            (count, 0),
            "{reason:?}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_messages_harm_no_other_lsp(
        damage in prop::collection::vec((any::<Index>(), prop::collection::vec(any::<(Index, u8)>(), 0..4)), 100),
    ) {
        let mut net = Net::new(&[LINE, &[8, 2, 9]]);
        let bystander = net.signal(8, request(999, &[8, 2, 9], 10));
        let to_router_2: Vec<_> = TRAFFIC.iter().filter(|sent| sent.to == 2 && [1, 3].contains(&sent.from)).collect();
        for (which, changes) in damage {
            let sent = which.get(&to_router_2);
            let mut bytes = sent.transmit.payload.to_vec();
            bytes[2..4].fill(0);
            changes.into_iter().for_each(|(at, value)| *at.get_mut(&mut bytes) = value);
            net.inject(sent.from, 2, bytes);
        }
        net.run(5 * SECOND);
        prop_assert_eq!(net.trace(8, bystander), Some(vec![8, 2, 9]));
    }
}
