use std::net::IpAddr;
use std::time::{Instant, SystemTime};

use switchback_mpls::Label;
use switchback_oam::Discard;
use switchback_oam::ping::*;

use crate::ms;

/// Router `n` of a line whose egress is router 3. Each has label `100 + n` for the FEC. Router 4
/// runs no LDP where requests come in.
struct Router(u8);

pub(crate) fn fec() -> Fec {
    Fec::Ldp("10.255.0.3/32".parse().unwrap())
}

fn address(router: u8) -> IpAddr {
    [10, 0, 0, router].into()
}

fn label(router: u8) -> Label {
    Label::from_low_bits(100 + u32::from(router))
}

pub(crate) fn toward(router: u8) -> Downstream {
    let labels = vec![DownstreamLabel { label: label(router), protocol: Protocol::LDP }];
    Downstream::new(address(router), 1500, labels)
}

impl LabelTable for Router {
    fn operation(&self, label: Label) -> Option<Operation> {
        match label.value() - 100 {
            3 | 50 => Some(Operation::Pop),
            n @ (1 | 2 | 4) => Some(Operation::Switch(vec![toward(n as u8 + 1)])),
            51 => Some(Operation::Switch(Vec::new())),
            _ => None,
        }
    }

    fn binding(&self, wanted: &Fec) -> Option<Label> {
        let implicit = *wanted == Fec::Ldp("10.1.0.0/16".parse().unwrap());
        (*wanted == fec()).then_some(label(self.0)).or(implicit.then_some(Label::IMPLICIT_NULL))
    }

    fn serves_interface(&self, protocol: Protocol) -> bool {
        (self.0, protocol) != (4, Protocol::LDP)
    }
}

fn respond(router: u8, labels: &[u8], payload: &[u8]) -> Result<Option<Reply>, Discard> {
    let labels: Vec<_> = labels.iter().map(|&n| (label(n), 1)).collect();
    let time = SystemTime::UNIX_EPOCH.into();
    let arrival = Arrival { addresses: &[address(router)], labels: &labels, time };
    Responder::new(1).handle_request(Instant::now(), arrival, payload, &Router(router))
}

pub(crate) fn answer(router: u8, labels: &[u8], request: &Message) -> Message {
    let reply = respond(router, labels, &request.encode()).unwrap().unwrap().message;
    assert_eq!(Message::decode(&reply.encode()).unwrap(), reply);
    reply
}

pub(crate) fn request(fec: Fec, more: Vec<Tlv>) -> Message {
    let now = Instant::now();
    let mut requester = Requester::new(now, 7, fec, Mode::Ping { count: 1 }, Options::default());
    let (mut request, _) = requester.poll_transmit(now, SystemTime::UNIX_EPOCH.into()).unwrap();
    request.tlvs.extend(more);
    request
}

/// Runs to the end, with the `silent` routers not answering.
fn run(mode: Mode, silent: &[u8]) -> Vec<Option<(IpAddr, ReturnCode)>> {
    let mut requester = Requester::new(Instant::now(), 7, fec(), mode, Options::default());
    while let Some(now) = requester.poll_timeout() {
        requester.handle_timeout(now);
        let Some((request, ttl)) = requester.poll_transmit(now, Timestamp(1)) else { continue };
        let router = ttl.min(3);
        if !silent.contains(&router) {
            let reply = answer(router, &[router], &request);
            requester.handle_reply(now + ms(1), address(router), &reply).unwrap();
            assert_eq!(
                requester.handle_reply(now, address(router), &reply),
                Err(Discard::NoSession)
            );
        }
    }
    let outcomes = std::iter::from_fn(|| requester.poll_outcome());
    outcomes.map(|outcome| outcome.answer.map(|answer| (answer.from, answer.code))).collect()
}

#[test]
fn a_request_matches_its_fixed_bytes_and_survives_its_ip_packet() {
    let request = request(fec(), Vec::new());
    let header = "0001000101020000000000070000000183aa7e80000000000000000000000000";
    assert_eq!(hex::encode(request.encode()), format!("{header}0001000c000100050aff000320000000"));
    let from = "10.255.0.1:3503".parse().unwrap();
    let packet = encapsulate(from, &request).unwrap();
    assert_eq!(decapsulate(&packet), Some((from.into(), &request.encode()[..])));
}

#[test]
fn a_pings_requests_go_to_different_loopback_addresses_and_a_traces_to_one() {
    for (tlvs, addresses) in [(vec![], 20), (vec![Tlv::Downstream(Downstream::unknown())], 1)] {
        let mut request = request(fec(), tlvs);
        request.handle = u32::MAX - 5;
        let destination = |sequence| {
            request.sequence = sequence;
            let packet = encapsulate("10.0.0.1:1".parse().unwrap(), &request).unwrap();
            assert!(decapsulate(&packet).is_some());
            packet[16..20].to_vec()
        };
        let all: std::collections::BTreeSet<_> = (1..=20).map(destination).collect();
        assert_eq!(all.len(), addresses);
    }
}

#[test]
fn a_request_is_padded_to_the_size_asked_for() {
    let (now, mut options) = (Instant::now(), Options::default());
    options.size = 1400;
    let mut requester = Requester::new(now, 7, fec(), Mode::Ping { count: 1 }, options);
    let (request, _) = requester.poll_transmit(now, Timestamp(1)).unwrap();
    assert_eq!(encapsulate("10.0.0.1:1".parse().unwrap(), &request).unwrap().len(), 1400);
}

#[test]
fn ping_reaches_the_egress_or_times_out() {
    assert_eq!(run(Mode::Ping { count: 2 }, &[]), [Some((address(3), ReturnCode::EGRESS)); 2]);
    assert_eq!(run(Mode::Ping { count: 5 }, &[3]), [None; 5]);
}

#[test]
fn a_trace_names_each_hop_passes_a_silent_one_and_gives_up_after_three() {
    let trace = |silent| run(Mode::Trace { max_ttl: 30, first_hop: toward(1) }, silent);
    let [first, second] = [1, 2].map(|n| Some((address(n), ReturnCode::LABEL_SWITCHED)));
    let egress = Some((address(3), ReturnCode::EGRESS));
    assert_eq!(trace(&[]), [first, second, egress]);
    assert_eq!(trace(&[2]), [first, None, egress]);
    assert_eq!(trace(&[2, 3]), [first, None, None, None]);
}

#[test]
fn each_disagreement_between_the_planes_has_its_return_code() {
    let prefix = |text: &str| Fec::Ldp(text.parse().unwrap());
    let unknown = |kind| vec![Tlv::Other(RawTlv { kind, value: vec![1] })];
    let expecting = |router, labels| {
        vec![Tlv::Downstream(Downstream::new(address(router), 1500, toward(labels).labels))]
    };
    let cases: [(u8, &[u8], _, _, _); 15] = [
        (3, &[], prefix("10.1.0.0/16"), vec![], (ReturnCode::EGRESS, 1)),
        (3, &[50, 3], fec(), unknown(0x8000), (ReturnCode::EGRESS, 1)),
        (3, &[3], prefix("10.2.0.0/16"), vec![], (ReturnCode::NO_MAPPING, 1)),
        (3, &[50], fec(), vec![], (ReturnCode::WRONG_LABEL, 1)),
        (3, &[], fec(), vec![], (ReturnCode::WRONG_LABEL, 1)),
        (1, &[2], fec(), expecting(1, 2), (ReturnCode::WRONG_LABEL, 1)),
        (4, &[2], fec(), expecting(4, 2), (ReturnCode::WRONG_LABEL, 1)),
        (4, &[4], fec(), expecting(4, 4), (ReturnCode::PROTOCOL_NOT_ON_INTERFACE, 1)),
        (4, &[], prefix("10.1.0.0/16"), vec![], (ReturnCode::PROTOCOL_NOT_ON_INTERFACE, 1)),
        (1, &[99, 1], fec(), vec![], (ReturnCode::NO_LABEL_ENTRY, 2)),
        (1, &[51], fec(), vec![], (ReturnCode::NO_MPLS_FORWARDING, 1)),
        (1, &[1], fec(), vec![Tlv::Downstream(toward(2))], (ReturnCode::DOWNSTREAM_MISMATCH, 1)),
        (3, &[3], fec(), vec![Tlv::Downstream(toward(2))], (ReturnCode::DOWNSTREAM_MISMATCH, 1)),
        (3, &[3], fec(), unknown(0x7FFF), (ReturnCode::TLV_NOT_UNDERSTOOD, 0)),
        (3, &[3], Fec::Other(RawTlv { kind: 6, value: vec![] }), vec![], (ReturnCode(2), 0)),
    ];
    for (case, (router, labels, fec, tlvs, expected)) in cases.into_iter().enumerate() {
        let reply = answer(router, labels, &request(fec, tlvs));
        assert_eq!((reply.return_code, reply.return_subcode), expected, "case {case}");
    }
    let cut = &request(fec(), vec![]).encode()[..40];
    assert_eq!(respond(3, &[3], cut).unwrap().unwrap().message.return_code, ReturnCode::MALFORMED);
}

#[test]
fn a_loopback_address_in_the_mapping_waives_the_check_of_the_interface() {
    for interface in [None, Some([127, 0, 0, 1].into())] {
        let mut unsure = toward(1);
        (unsure.address, unsure.interface) = ([127, 0, 0, 1].into(), interface);
        let reply = answer(1, &[1], &request(fec(), vec![Tlv::Downstream(unsure)]));
        assert_eq!(reply.return_code, ReturnCode::UPSTREAM_UNKNOWN);
        assert!(matches!(reply.tlvs[0], Tlv::InterfaceAndLabels { .. }));
    }
}

#[test]
fn a_tunnels_label_over_implicit_null_is_not_taken_for_the_fecs() {
    let null = DownstreamLabel { label: Label::IMPLICIT_NULL, protocol: Protocol::LDP };
    let mut mapping = toward(1);
    mapping.labels.push(null);
    // The routers inside the tunnel know nothing of the FEC.
    let inner = Fec::Ldp("10.2.0.0/16".parse().unwrap());
    for router in [1, 2] {
        let request = request(inner.clone(), vec![Tlv::Downstream(mapping)]);
        let reply = answer(router, &[router], &request);
        assert_eq!((reply.return_code, reply.return_subcode), (ReturnCode::LABEL_SWITCHED, 1));
        mapping = reply.downstreams().next().unwrap().clone();
        assert_eq!(mapping.labels, [toward(router + 1).labels[0], null]);
    }
}

#[test]
fn an_overlong_mapping_is_not_repeated_in_the_reply() {
    let mut mapping = toward(1);
    let null = DownstreamLabel { label: Label::IMPLICIT_NULL, protocol: Protocol::LDP };
    mapping.labels.extend([null; 300]);
    let reply = answer(1, &[1], &request(fec(), vec![Tlv::Downstream(mapping)]));
    assert_eq!(reply.tlvs, [Tlv::Downstream(toward(2))]);
}

#[test]
fn a_fec_is_not_checked_in_transit_unless_the_request_says_how_it_should_arrive() {
    for tlvs in [vec![], vec![Tlv::Downstream(Downstream::unknown())]] {
        let reply = answer(1, &[2], &request(fec(), tlvs));
        assert_eq!(reply.return_code, ReturnCode::LABEL_SWITCHED);
    }
}

#[test]
fn a_trace_asks_for_no_check_of_the_fec_after_a_silent_hop() {
    let mode = Mode::Trace { max_ttl: 2, first_hop: toward(1) };
    let mut trace = Requester::new(Instant::now(), 7, fec(), mode, Options::default());
    let asks = [(); 2].map(|()| {
        let now = trace.poll_timeout().unwrap();
        trace.handle_timeout(now);
        trace.poll_transmit(now, Timestamp(1)).unwrap().0.validate_fec
    });
    assert_eq!(asks, [true, false]);
}

#[test]
fn a_reply_follows_the_requests_wishes() {
    let wishes =
        vec![Tlv::DeprecatedDownstream(toward(1)), Tlv::Pad(vec![2, 9]), Tlv::ReplyTos(0xC0)];
    let mut request = request(fec(), wishes);
    let reply = respond(1, &[1], &request.encode()).unwrap().unwrap();
    assert_eq!(reply.message.tlvs, [Tlv::DeprecatedDownstream(toward(2)), Tlv::Pad(vec![2, 9])]);
    assert_eq!(reply.tos, Some(0xC0));
    request.reply_mode = ReplyMode::NONE;
    assert_eq!(respond(1, &[1], &request.encode()), Ok(None));
}

#[test]
fn a_flood_is_answered_at_the_configured_rate() {
    let (start, payload) = (Instant::now(), request(fec(), vec![]).encode());
    let arrival = Arrival { addresses: &[], labels: &[(label(3), 255)], time: Timestamp(1) };
    let mut responder = Responder::new(100);
    let results =
        (0..=3000).map(|t| responder.handle_request(start + ms(t), arrival, &payload, &Router(3)));
    assert_eq!(results.filter(|result| *result != Err(Discard::RateLimited)).count(), 100 + 300);
}

proptest::proptest! {
    #[test]
    fn no_damage_to_a_request_panics_the_responder(damage: Vec<(u8, u8)>, length in 0..120usize) {
        let mut payload = request(fec(), vec![Tlv::Downstream(toward(1)), Tlv::ReplyTos(1)]).encode();
        let whole = payload.len();
        damage.iter().take(3).for_each(|&(at, octet)| payload[usize::from(at) % whole] = octet);
        payload.truncate(length);
        if let Ok(Some(reply)) = respond(1, &[1], &payload) {
            assert!(Message::decode(&reply.message.encode()).is_ok());
        }
    }
}
