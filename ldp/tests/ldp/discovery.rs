//! Hellos, adjacencies and dual stack.

use std::collections::BTreeSet;
use std::net::IpAddr;

use switchback_ldp::packet::*;
use switchback_ldp::*;
use switchback_mpls::fib::Via;
use switchback_mpls::{InterfaceId, Label, NextHop};

use crate::network::*;
use crate::puppet::*;

fn dual_stack(n: u8, config: &mut Config) {
    config.transport_ipv6 = Some(ipv6(n));
}

fn hellos(puppet: &Puppet) -> usize {
    puppet.actions.iter().filter(|action| matches!(action, Action::SendHello { .. })).count()
}

#[test]
fn a_session_forms_without_waiting_for_a_hello_interval() {
    let network = Network::line(2, |_, _| {});
    assert!(network.is_up(1, 2) && network.is_up(2, 1));
    assert_eq!(network.neighbor(1, 2).unwrap().role, Some("passive"));
    assert_eq!(network.neighbor(2, 1).unwrap().role, Some("active"));
}

#[test]
fn an_adjacency_expires_after_the_hold_time_and_takes_the_session() {
    let mut network = Network::line(2, |_, _| {});
    network.silent.insert(2);
    network.wait(14.9);
    assert!(network.is_up(1, 2));
    network.wait(0.2);
    assert!(network.neighbor(1, 2).is_none());
    let reason = DownReason::Sent(StatusCode::HOLD_TIMER_EXPIRED);
    assert_eq!(network[1].events.last(), Some(&Event::SessionDown(LdpId::platform(id(2)), reason)));
}

#[test]
fn hellos_keep_up_with_a_neighbours_shorter_hold_time() {
    let mut puppet = Puppet::new(|_| {});
    puppet.datagram(arrival(), &hello(3, 0, []));
    let before = hellos(&puppet);
    puppet.wait(2.5);
    assert_eq!(hellos(&puppet) - before, 2);
}

#[test]
fn unacceptable_hellos_are_counted_by_reason() {
    let good = hello(15, 0, []);
    let own = Pdu { sender: LdpId::platform(id(1)), ..Pdu::decode(&good).unwrap() };
    let unicast = Arrival { destination: id(1).0.into(), ..arrival() };
    let v6 = Arrival {
        source: "fe80::2".parse().unwrap(),
        destination: all_routers(AddressFamily::IPV6),
        ..arrival()
    };
    let transport = |text: &str| [Value::TransportAddress(text.parse().unwrap())];
    let cases = [
        ("bad-pdu-length", arrival(), good[..12].to_vec()),
        ("not-a-hello", arrival(), pdu([Message::new(MessageType::KEEPALIVE, 1, [])])),
        ("missing-message-parameters", arrival(), pdu([Message::new(MessageType::HELLO, 1, [])])),
        ("unknown-tlv", arrival(), hello(15, 0, [Value::Opaque(TlvType(0x3e00), [].into())])),
        ("own-router-id", arrival(), own.to_bytes().into()),
        ("interface-off", Arrival { interface: InterfaceId(7), ..arrival() }, good.clone()),
        ("bad-destination-address", unicast, good.clone()),
        ("bad-transport-address", arrival(), hello(15, 0, transport("127.0.0.1"))),
        (
            "not-a-target",
            unicast,
            hello(45, HelloParameters::TARGETED | HelloParameters::REQUEST, []),
        ),
        (
            "bad-destination-address",
            Arrival { source: ipv6(2).into(), destination: "fe80::1".parse().unwrap(), ..v6 },
            hello(45, HelloParameters::TARGETED | HelloParameters::REQUEST, []),
        ),
        ("bad-hop-limit", v6, hello(15, 0, transport("2001:db8::2"))),
    ];
    for (reason, arrival, payload) in cases {
        let mut puppet = Puppet::new(|config| dual_stack(1, config));
        puppet.datagram(arrival, &payload);
        assert_eq!(puppet.node.discarded(reason), 1, "{reason}");
        assert!(puppet.node.speaker.neighbors(puppet.now).is_empty(), "{reason}");
    }
}

#[test]
fn any_lsr_id_but_zero_will_do() {
    let (mut puppet, mut hello) = (Puppet::new(|_| {}), Pdu::decode(&hello(15, 0, [])).unwrap());
    for router in ["0.0.0.0", "127.0.0.2", "225.0.0.2"] {
        hello.sender.router = router.parse().unwrap();
        puppet.datagram(arrival(), &hello.to_bytes());
    }
    assert_eq!(puppet.node.speaker.neighbors(puppet.now).len(), 2);
    assert_eq!(puppet.node.discarded("bad-ldp-identifier"), 1);
}

#[test]
fn a_flood_of_made_up_routers_is_bounded() {
    let mut puppet = Puppet::operational(|_| {});
    let mut hello = Pdu::decode(&hello(15, 0, [])).unwrap();
    for n in 0..1100u32 {
        hello.sender.router.0 = (0x1400_0000 + n).into();
        puppet.datagram(arrival(), &hello.to_bytes());
    }
    assert_eq!(puppet.node.speaker.neighbors(puppet.now).len(), 1024);
    assert_eq!(puppet.node.discarded("too-many-neighbors"), 77);
    assert!(puppet.is_up());
}

#[test]
fn targeted_hellos_are_answered_only_where_allowed() {
    let mut network = Network::line(3, |n, config| {
        config.targets.extend((n == 1).then_some(IpAddr::V4(id(3).0)))
    });
    assert!(!network.is_up(1, 3) && network[3].discarded("not-a-target") > 0);
    network.reconfigure(3, |config| config.accept_targeted = true);
    network.wait(5.0);
    assert!(network.is_up(1, 3) && !network.neighbor(1, 3).unwrap().gtsm);
    network.reconfigure(1, |config| config.targets.clear());
    network.wait(46.0);
    assert!(network.neighbor(3, 1).is_none() && network.is_up(3, 2));
    let refused = network[1].discarded("not-a-target");
    network.wait(60.0);
    assert_eq!(network[1].discarded("not-a-target"), refused, "router 3 still answers");
}

#[test]
fn a_targeted_adjacency_keeps_the_session_through_a_link_failure() {
    let mut network =
        Network::line(2, |n, config| config.targets.extend([IpAddr::V4(id(3 - n).0)]));
    let now = network.now;
    network[1].speaker.handle_bfd(now, InterfaceId(2), false);
    assert!(network.is_up(1, 2));
    assert_eq!(
        network[1].speaker.adjacencies(now).iter().map(|a| a.kind).collect::<Vec<_>>(),
        ["targeted"]
    );
}

#[test]
fn dual_stack_routers_share_one_ipv6_session_and_tell_link_locals_apart() {
    let mut network = Network::new(&[(1, 2), (1, 3)], dual_stack);
    assert_eq!(network.neighbor(1, 2).unwrap().transport_address, Some(ipv6(2).into()));
    assert_eq!(network[1].remote(loopback(2), 2), Some(Label::IMPLICIT_NULL));

    // Routers 2 and 3 are both fe80::2.
    let fec = prefix("2001:db8:9::/48");
    let next = NextHop { interface: InterfaceId(3), address: "fe80::2".parse().unwrap() };
    let outside = NextHop { interface: InterfaceId(50), ..next };
    [(1, next), (2, outside), (3, outside)]
        .into_iter()
        .for_each(|(n, hop)| network[n].speaker.handle_route(fec, &[hop]));
    network.settle();
    assert_eq!(network[1].ingress(fec), [(network[3].local(fec).unwrap(), Via::Neighbor(next))]);
    assert!(network[1].speaker.bindings_of(prefix("fe80::/64")).is_empty());
}

#[test]
fn link_hellos_offer_gtsm_in_both_families() {
    let mut puppet = Puppet::new(|config| dual_stack(1, config));
    puppet.wait(5.0);
    let offers = puppet.actions.iter().filter_map(|action| {
        let Action::SendHello { destination, pdu, .. } = action else { return None };
        let hello = Pdu::decode(pdu).unwrap().messages.remove(0);
        let Value::HelloParameters(parameters) = hello.tlvs[0].value else { panic!("{hello:?}") };
        Some((destination.is_ipv6(), parameters.flags))
    });
    let expected = [false, true].map(|is_ipv6| (is_ipv6, HelloParameters::GTSM));
    assert_eq!(BTreeSet::from_iter(offers), expected.into());
}

#[test]
fn an_ipv4_only_neighbour_hears_nothing_of_ipv6() {
    let network = Network::line(2, |n, config| config.transport_ipv6 = (n == 1).then(|| ipv6(1)));
    assert!(network.is_up(1, 2));
    assert!(network.neighbor(2, 1).unwrap().addresses.iter().all(IpAddr::is_ipv4));
    assert_eq!(network[2].discarded("unsupported-address-family"), 0);
}

#[test]
fn differing_transport_preferences_allow_no_session() {
    let mut network = Network::line(2, dual_stack);
    network.reconfigure(2, |config| config.prefer_ipv4 = true);
    network.wait(60.0);
    assert!(!network.is_up(1, 2) && network[1].discarded("transport-preference-mismatch") > 0);
    network.reconfigure(1, |config| config.prefer_ipv4 = true);
    network.wait(5.0);
    assert_eq!(network.neighbor(1, 2).unwrap().transport_address, Some(id(2).0.into()));
    assert!(network.is_up(1, 2));
}

#[test]
fn a_differing_transport_preference_is_reported_once() {
    let mut network = Network::line(2, |n, config| {
        dual_stack(n, config);
        config.prefer_ipv4 = n == 2;
    });
    network.wait(60.0);
    let event = Event::SessionFailed(LdpId::platform(id(2)), DownReason::PreferenceMismatch);
    assert_eq!(network[1].events, [event]);
}

#[test]
fn hellos_that_break_the_dual_stack_rules_end_the_session_with_their_code() {
    let v6 = Arrival {
        source: "fe80::2".parse().unwrap(),
        destination: all_routers(AddressFamily::IPV6),
        hop_limit: 255,
        ..arrival()
    };
    let cases = [
        (v6, Value::TransportAddress(ipv6(2).into()), StatusCode::DUAL_STACK_NONCOMPLIANCE),
        (arrival(), Value::DualStack(4 << 28), StatusCode::TRANSPORT_CONNECTION_MISMATCH),
    ];
    for (arrival, value, code) in cases {
        let mut puppet = Puppet::operational(|config| dual_stack(1, config));
        assert_eq!(statuses(&puppet.datagram(arrival, &hello(15, 0, [value]))), [code]);
        puppet.connect();
        assert_eq!(statuses(&puppet.wait(5.0)), [StatusCode::NO_HELLO]);
    }
}
