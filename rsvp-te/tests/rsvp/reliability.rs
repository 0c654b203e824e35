//! RFC 2961, RFC 8370 and Hello.

use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use switchback_mpls::Bandwidth;
use switchback_rsvp_te::packet::{Class, Hop, Message, MessageType, Object};
use switchback_rsvp_te::{Datagram, Discard, HelloState, Lsp, Settings};

use crate::net::*;
use crate::signalling::{captured_path, with_object};

const LINE: &[u8] = &[1, 2, 3];

fn signal_many(net: &mut Net, count: u16) {
    for tunnel in 1..=count {
        let mut request = request(tunnel, LINE, 0);
        request.bandwidth = Bandwidth::from_bps(8000);
        net.at(1, |speaker, now| speaker.signal(now, request)).unwrap();
    }
}

fn up(net: &Net) -> usize {
    net.speakers[&1].lsps(None).filter(|lsp| lsp.is_up()).count()
}

fn hello_state(net: &Net, router: u8, other: u8) -> HelloState {
    net.speakers[&router]
        .neighbors()
        .find(|peer| peer.address == address(other, router))
        .unwrap()
        .hello
}

#[test]
fn an_unacknowledged_path_is_sent_seven_times_at_doubling_intervals() {
    let mut net = Net::new(&[LINE]);
    net.loses = Box::new(|sent| sent.has(MessageType::PATH));
    let start = net.now;
    net.signal(1, request(1, LINE, 0));
    net.run(40 * SECOND);
    let paths = net.log.iter().filter(|sent| sent.has(MessageType::PATH));
    let times: Vec<_> = paths.map(|sent| (sent.at - start).as_millis()).collect();
    assert_eq!(times[..6], [0, 500, 1500, 3500, 7500, 15500]);
    assert!(times.len() == 7 && times[6] <= 31500, "{times:?}");
}

#[test]
fn acknowledged_state_is_refreshed_in_summary_every_twenty_minutes() {
    let mut net = Net::new(&[LINE]);
    signal_many(&mut net, 300);
    net.run(4 * HOUR);
    assert_eq!(up(&net), 300);
    assert_eq!(net.messages(1, 2, MessageType::PATH).len(), 300);
    assert_eq!(net.messages(2, 1, MessageType::RESV).len(), 300);
    assert_eq!(
        net.messages(1, 2, MessageType::PATH)[0].object(Class::TIME_VALUES),
        Some(&Object::TimeValues(1_200_000))
    );
    let summaries = net.messages(1, 2, MessageType::SREFRESH).len();
    assert!((50..110).contains(&summaries), "{summaries}");
}

#[test]
fn messages_are_bundled_within_the_mtu() {
    let mut net = Net::new(&[LINE]);
    net.log.clear();
    signal_many(&mut net, 100);
    net.run(10 * MS);
    assert_eq!(up(&net), 100);
    assert!(net.log.iter().filter(|sent| sent.from == 1).count() < 30);
    assert!(net.log.iter().all(|sent| sent.transmit.to_ip_packet().len() <= 1500));
}

#[test]
fn a_neighbour_without_the_extensions_gets_none_of_them_and_is_paced() {
    let mut net = Net::with(&[LINE], |router, settings| {
        if router == 2 {
            plain(settings)
        }
    });
    net.loses = Box::new(|sent| sent.has(MessageType::HELLO));
    signal_many(&mut net, 400);
    net.run(40 * MS);
    assert!((200..=300).contains(&net.messages(1, 2, MessageType::PATH).len()));
    net.run(25 * SECOND);
    assert_eq!(up(&net), 400);
    for sent in net.log.iter().filter(|sent| sent.to == 2 && !sent.has(MessageType::HELLO)) {
        let message = Message::decode(&sent.transmit.payload).unwrap();
        assert!([MessageType::PATH, MessageType::RESV].contains(&message.kind));
        assert_eq!(message.object(Class::MESSAGE_ID), None);
        assert_eq!(message.object(Class::TIME_VALUES), Some(&Object::TimeValues(30_000)));
    }
}

#[test]
fn a_neighbour_that_stops_acknowledging_is_sent_one_window_at_a_time() {
    let mut net = Net::new(&[LINE]);
    net.loses = Box::new(|sent| sent.to == 1);
    signal_many(&mut net, 1000);
    net.run(499 * MS);
    assert_eq!(net.messages(1, 2, MessageType::PATH).len(), 256);
    net.loses = Box::new(|_| false);
    net.run(SECOND);
    assert_eq!(up(&net), 1000);
}

#[test]
fn a_neighbour_that_has_not_announced_flow_control_is_paced_beyond_the_window() {
    let mut net = Net::with(&[LINE], |_, settings| settings.hello = None);
    net.signal(1, request(9999, LINE, 0));
    net.loses = Box::new(|sent| sent.to == 1);
    net.log.clear();
    signal_many(&mut net, 1000);
    net.run(40 * MS);
    assert!((456..=556).contains(&net.messages(1, 2, MessageType::PATH).len()));
    net.run(200 * MS);
    assert_eq!(net.messages(1, 2, MessageType::PATH).len(), 1000);
}

#[test]
fn set_up_and_tear_down_complete_though_a_fifth_of_the_datagrams_are_lost() {
    for seed in 0..3 {
        let mut net = Net::new(&[LINE]);
        let mut rng = SmallRng::seed_from_u64(seed);
        net.loses = Box::new(move |_| rng.random_bool(0.2));
        signal_many(&mut net, 200);
        net.run(120 * SECOND);
        assert_eq!(up(&net), 200);
        net.at(1, |speaker, now| {
            let lsps: Vec<_> = speaker.lsps(None).map(Lsp::id).collect();
            lsps.into_iter().for_each(|lsp| speaker.tear(now, lsp));
        });
        net.run(120 * SECOND);
        net.assert_empty();
    }
}

#[test]
fn a_summary_for_state_that_is_gone_is_refused_and_the_state_sent_again() {
    let no_hello = |settings: &mut Settings| settings.hello = None;
    let mut net = Net::with(&[LINE], |_, settings| no_hello(settings));
    let lsp = net.signal(1, request(1, LINE, 10));
    net.run(200 * SECOND);
    assert!(!net.messages(2, 3, MessageType::SREFRESH).is_empty());
    net.boot(3, net.speakers[&3].settings().clone());
    net.run(50 * SECOND);
    assert_eq!(net.trace(1, lsp).unwrap(), LINE);
    let acks = net.messages(3, 2, MessageType::ACK);
    assert!(acks.iter().any(|ack| matches!(ack.objects[0], Object::Nack(_))));
}

#[test]
fn a_message_that_was_overtaken_is_ignored() {
    let mut net = Net::new(&[LINE]);
    let lsp = net.signal(1, request(1, LINE, 10));
    net.at(1, |speaker, now| speaker.resize(now, lsp, mbps(20))).unwrap();
    net.run(10 * MS);
    net.inject(1, 2, net.messages(1, 2, MessageType::PATH)[0].encode());
    assert_eq!((net.discarded(2, Discard::OutOfOrder), net.reserved(LINE)), (1, vec![20, 20]));
}

#[test]
fn a_silent_neighbour_loses_its_lsps_after_three_and_a_half_hellos() {
    let mut net = Net::with(&[LINE], |_, settings| settings.hello = Some(2 * SECOND));
    let lsp = net.signal(1, request(1, LINE, 10));
    net.loses = Box::new(|sent| sent.from + sent.to == 5);
    net.run(Duration::from_millis(6900));
    assert_eq!(hello_state(&net, 2, 3), HelloState::Up);
    net.run(Duration::from_millis(1200));
    assert_eq!(hello_state(&net, 2, 3), HelloState::Lost);
    assert!(!net.lsp(1, 1).is_up() && net.find(3, 1).is_none());

    net.run(HOUR);
    net.loses = Box::new(|_| false);
    net.run(2 * SECOND);
    assert_eq!(
        (hello_state(&net, 2, 3), net.trace(1, lsp).unwrap()),
        (HelloState::Up, LINE.to_vec())
    );
}

#[test]
fn when_only_one_side_loses_the_other_both_end_up_with_the_same_state() {
    for (deaf, other) in [(2, 3), (3, 2)] {
        let interval = |router| if router == deaf { SECOND } else { 60 * SECOND };
        let mut net =
            Net::with(&[LINE], |router, settings| settings.hello = Some(interval(router)));
        let lsp = net.signal(1, request(1, LINE, 10));
        net.loses = Box::new(|sent| sent.from + sent.to == 5);
        net.run(10 * SECOND);
        assert_eq!(
            (hello_state(&net, deaf, other), hello_state(&net, other, deaf)),
            (HelloState::Lost, HelloState::Up)
        );
        net.loses = Box::new(|_| false);
        net.run(5 * SECOND);
        assert_eq!(net.trace(1, lsp).unwrap(), LINE);
    }
}

#[test]
fn no_summary_goes_to_a_neighbour_that_has_withdrawn_the_capability() {
    let mut net = Net::with(&[LINE], |_, settings| settings.hello = None);
    signal_many(&mut net, 200);
    net.run(200 * SECOND);
    assert!(!net.messages(1, 2, MessageType::SREFRESH).is_empty());
    net.configure(2, plain);
    net.run(10 * MS);
    net.log.clear();
    net.run(200 * SECOND);
    assert_eq!((net.messages(1, 2, MessageType::SREFRESH), up(&net)), (vec![], 200));
}

#[test]
fn a_bundles_own_ttl_tells_whether_a_router_without_rsvp_has_forwarded_it() {
    let path = with_object(captured_path(|_| {}), Object::Hop(Hop { address: id(1).0, handle: 0 }));
    for (send_ttl, lsps) in [(1, 1), (2, 0)] {
        let mut net = Net::new(&[LINE]);
        let empty = Message::new(MessageType::BUNDLE, vec![]);
        let payload = Message { send_ttl, bundled: vec![path.clone()], ..empty }.encode();
        let (source, destination) = (id(1).0, address(2, 1));
        let datagram = Datagram { interface: interface(1), source, destination, ttl: 1, payload };
        net.at(2, |speaker, now| speaker.handle_datagram(now, datagram));
        assert_eq!(net.speakers[&2].lsp_count(), lsps);
    }
}
