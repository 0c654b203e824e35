//! What a neighbour sends cannot make a router's memory or queues grow without bound.

use std::net::Ipv4Addr;
use std::time::Duration;

use switchback_rsvp_te::packet::{
    Class, Hello, Hop, Message, MessageType, Object, Private, Problem, RestartCapability, Sender,
    TrafficSpec,
};
use switchback_rsvp_te::{Datagram, Discard};

use crate::net::*;
use crate::signalling::{captured_path, verdict, with_object};

const LINE: &[u8] = &[1, 2, 3];

/// Hands router 2 a message, and gives it no time to send anything.
fn hand(net: &mut Net, from: u8, message: &Message) {
    let (source, destination) = (address(from, 2), address(2, from));
    let payload = message.encode();
    let datagram = Datagram { interface: interface(from), source, destination, ttl: 255, payload };
    net.at(2, |speaker, now| speaker.handle_datagram(now, datagram));
}

fn queued(net: &Net) -> usize {
    net.speakers[&2].neighbors().map(|peer| peer.queued).sum()
}

/// A Resv from router 3 for so many senders that router 2 does not know.
fn stray_resv(net: &mut Net, senders: u16) -> Message {
    net.signal(1, request(1, LINE, 0));
    let mut resv = net.messages(3, 2, MessageType::RESV).remove(0);
    resv.objects.retain(|object| !matches!(object.class(), Class::FILTER_SPEC | Class::MESSAGE_ID));
    let filter = |lsp_id| Object::FilterSpec(Sender { address: id(9).0, reserved: 0, lsp_id });
    resv.objects.extend((0..senders).map(filter));
    resv
}

#[test]
fn notify_requests_leave_room_for_real_neighbours() {
    let mut net = Net::new(&[LINE]);
    net.edit_link(2, 3, |link| link.bandwidth = mbps(0));
    let path = captured_path(|request| request.bandwidth = mbps(1));
    let ask =
        |net: &mut Net, to| hand(net, 1, &with_object(path.clone(), Object::NotifyRequest(to)));
    ask(&mut net, Ipv4Addr::BROADCAST);
    assert_eq!(net.speakers[&2].neighbors().count(), 2);
    for host in 0..2100 {
        ask(&mut net, Ipv4Addr::from_bits(0x0A64_0000 + host));
    }
    assert_eq!(net.speakers[&2].neighbors().count(), 2048);
    assert_eq!(net.discarded(2, Discard::NeighborLimit), 2102 - 2048);
}

#[test]
fn a_resv_for_more_senders_than_a_session_has_gets_no_answer() {
    let mut net = Net::new(&[LINE]);
    let resv = stray_resv(&mut net, 65);
    hand(&mut net, 3, &resv);
    assert_eq!((queued(&net), net.discarded(2, Discard::BadObject)), (0, 1));
}

#[test]
fn waiting_errors_have_one_limit_and_each_neighbour_a_share_beyond_it() {
    let mut net = Net::new(&[LINE]);
    let resv = stray_resv(&mut net, 64);
    for (host, times) in [(10, 2048), (11, 2048), (12, 2)] {
        let hop = Hop { address: Ipv4Addr::new(10, 2, 3, host), handle: 0 };
        let resv = with_object(resv.clone(), Object::Hop(hop));
        (0..times).for_each(|_| hand(&mut net, 3, &resv));
    }
    assert_eq!((queued(&net), net.discarded(2, Discard::QueueFull)), ((1 << 18) + 64, 64));
}

#[test]
fn a_large_error_counts_against_that_limit_by_its_size() {
    let mut net = Net::new(&[LINE]);
    let large = TrafficSpec { more: vec![0; 60 * 1024].into(), ..TrafficSpec::new(mbps(0), 0) };
    let resv = with_object(stray_resv(&mut net, 64), Object::Flowspec(large));
    (0..80).for_each(|_| hand(&mut net, 3, &resv));
    assert_eq!(queued(&net), (1_usize << 18).div_ceil(61));
}

#[test]
fn a_neighbour_that_keeps_restarting_has_one_recovery_path_waiting_for_each_lsp() {
    let mut net = Net::new(&[LINE]);
    for tunnel in 1..=3 {
        net.signal(1, request(tunnel, LINE, 0));
    }
    for source_instance in 1..=10 {
        net.now += MS;
        let objects = vec![
            Object::HelloRequest(Hello { source_instance, destination_instance: 0 }),
            Object::RestartCapability(RestartCapability { restart_ms: 9000, recovery_ms: 9000 }),
            Object::Capability(0x02),
        ];
        hand(&mut net, 1, &Message::new(MessageType::HELLO, objects));
        net.at(2, |speaker, now| (0..8).for_each(|_| speaker.handle_timeout(now)));
    }
    assert_eq!(queued(&net), 3);
}

#[test]
fn lsps_that_come_and_go_do_not_pile_up_behind_a_link_that_is_down() {
    let mut net = Net::new(&[LINE]);
    net.set_up(2, 3, false);
    for tunnel in 1..=200 {
        let lsp = net.signal(1, request(tunnel, LINE, 0));
        net.at(1, |speaker, now| speaker.tear(now, lsp));
    }
    net.run(SECOND);
    assert!(queued(&net) < 70, "{}", queued(&net));
}

#[test]
fn lsps_that_have_gone_use_none_of_the_pace() {
    let mut net = Net::with(&[LINE], |_, settings| {
        plain(settings);
        settings.pace = 10;
    });
    for tunnel in 1..=20 {
        let lsp = net.at(1, |speaker, now| speaker.signal(now, request(tunnel, LINE, 0))).unwrap();
        net.at(1, |speaker, now| speaker.tear(now, lsp));
    }
    let lsp = net.signal(1, request(21, LINE, 0));
    assert_eq!(net.trace(1, lsp).unwrap(), LINE);
}

#[test]
fn a_session_has_64_lsps_and_an_lsp_8_previous_hops() {
    let path = captured_path(|request| request.bandwidth = mbps(0));
    let Some(&Object::SenderTemplate(first)) = path.object(Class::SENDER_TEMPLATE) else {
        panic!("{path:?}")
    };
    let other_lsp = |n| Sender { lsp_id: first.lsp_id.wrapping_add(n), ..first };
    let detour = |n| Sender {
        address: Ipv4Addr::from_bits(id(1).0.to_bits() + 256 * u32::from(n)),
        ..first
    };
    for (most, sender) in [(64, &other_lsp as &dyn Fn(u16) -> Sender), (8, &detour)] {
        let mut net = Net::new(&[LINE]);
        let first_refused = (0..100).find(|&n| {
            hand(&mut net, 1, &with_object(path.clone(), Object::SenderTemplate(sender(n))));
            net.discarded(2, Discard::LspLimit) + net.discarded(2, Discard::Refused) > 0
        });
        assert_eq!(first_refused, Some(most));
    }
}

#[test]
fn a_path_with_more_than_16_kib_of_objects_is_refused() {
    for (size, problem) in [(16_000, None), (16_384, Some(Problem::POLICY_REJECTION))] {
        let filler = Object::Private(Private::new(200, vec![0; size]));
        assert_eq!(verdict(&with_object(captured_path(|_| {}), filler)), problem);
    }
}

#[test]
fn no_more_than_4096_routers_are_known() {
    let mut net = Net::new(&[LINE]);
    for host in 0..4100 {
        let hop = Hop { address: Ipv4Addr::from_bits(0x0A64_0000 + host), handle: 0 };
        hand(&mut net, 1, &Message::new(MessageType::ACK, vec![Object::Hop(hop)]));
    }
    assert_eq!(net.speakers[&2].neighbors().count(), 4096);
    assert_eq!(net.discarded(2, Discard::NeighborLimit), 4102 - 4096);
}

#[test]
fn state_that_outlives_the_longest_lifetime_in_a_restart_leaves_no_timer_spinning() {
    let mut net = Net::with(&[LINE], |_, settings| settings.restart_time = Some(120 * SECOND));
    net.run(SECOND);
    hand(&mut net, 1, &with_object(captured_path(|_| {}), Object::TimeValues(u32::MAX)));
    net.now += Duration::from_millis(u32::MAX.into());
    net.at(2, |speaker, now| {
        (0..100).for_each(|_| speaker.handle_timeout(now));
        assert!(speaker.lsp_count() == 1 && speaker.poll_timeout() > Some(now));
    });
}
