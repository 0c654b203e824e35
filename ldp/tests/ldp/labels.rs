//! Label distribution, and the forwarding entries that come of it.

use std::net::IpAddr;

use switchback_ldp::packet::*;
use switchback_ldp::*;
use switchback_mpls::fib::{self, Change, Key, Origin, TunnelId, Via};
use switchback_mpls::{Interface, Label, LabelPool};

use crate::network::*;
use crate::puppet::*;

const DIAMOND: &[(u8, u8)] = &[(1, 2), (1, 3), (2, 4), (3, 4)];

fn via(n: u8, m: u8) -> Via {
    Via::Neighbor(hop(n, m))
}

fn on_demand(puppet: &mut Puppet) {
    puppet.initialize(SessionParameters { flags: SessionParameters::ON_DEMAND, ..parameters() });
}

#[test]
fn every_combination_of_modes_builds_the_lsp() {
    for modes in 0..16 {
        let network = Network::line(4, |_, config| {
            config.distribution = [Distribution::Unsolicited, Distribution::OnDemand][modes & 1];
            config.control = [Control::Independent, Control::Ordered][modes >> 1 & 1];
            config.retention = [Retention::Liberal, Retention::Conservative][modes >> 2 & 1];
            config.loop_detection = [None, Some(8)][modes >> 3];
        });
        let [second, third] = [2, 3].map(|n| network[n].local(loopback(4)).unwrap());
        assert_eq!(network[1].ingress(loopback(4)), [(second, via(1, 2))], "{modes}");
        assert_eq!(network[2].legs(Key::Label(second)), [(third, via(2, 3))], "{modes}");
        assert_eq!(
            network[3].legs(Key::Label(third)),
            [(Label::IMPLICIT_NULL, via(3, 4))],
            "{modes}"
        );
        // Only a liberal router that is told everything, and sees no loop, keeps an upstream label.
        assert_eq!(network[3].remote(loopback(4), 2).is_some(), modes & 0b1101 == 0, "{modes}");
    }
}

#[test]
fn explicit_null_replaces_implicit_null_in_place() {
    let mut network = Network::line(2, |_, _| {});
    assert_eq!(network[1].ingress(loopback(2)), []);
    network.reconfigure(2, |config| config.explicit_null = true);
    assert_eq!(network[1].ingress(loopback(2)), [(Label::IPV4_EXPLICIT_NULL, via(1, 2))]);
}

#[test]
fn equal_cost_next_hops_that_gave_a_label_share_the_traffic() {
    let (mut network, fec) = (Network::new(DIAMOND, |_, _| {}), loopback(4));
    network.route(1, fec, &[2, 3]);
    network.route(2, fec, &[4]);
    let by_two = (network[2].local(fec).unwrap(), via(1, 2));
    assert_eq!(network[1].ingress(fec), [by_two]);
    network.route(3, fec, &[4]);
    assert_eq!(network[1].ingress(fec), [by_two, (network[3].local(fec).unwrap(), via(1, 3))]);
    assert!(network[1].speaker.bindings_of(fec).iter().all(|row| row.in_use));
}

#[test]
fn a_next_hop_change_needs_no_message_if_liberal_and_a_request_if_conservative() {
    for retention in [Retention::Liberal, Retention::Conservative] {
        let (mut network, fec) =
            (Network::new(DIAMOND, |_, config| config.retention = retention), loopback(4));
        [(2, 4), (3, 4), (1, 2)].into_iter().for_each(|(n, m)| network.route(n, fec, &[m]));
        network.log.clear();
        network.route(1, fec, &[3]);
        assert_eq!(network[1].ingress(fec), [(network[3].local(fec).unwrap(), via(1, 3))]);
        let expected = usize::from(retention == Retention::Conservative);
        assert_eq!(network.sent(1, 2, MessageType::LABEL_RELEASE).len(), expected);
        assert_eq!(network.sent(1, 3, MessageType::LABEL_REQUEST).len(), expected);
        assert_eq!(network.log.len(), 3 * expected);
    }
}

#[test]
fn where_ldp_ends_the_packet_goes_on_as_ip() {
    for control in [Control::Independent, Control::Ordered] {
        let network = Network::line(3, |n, config| {
            config.control = control;
            config.interfaces.retain(|name| n != 2 || name != "to3");
        });
        let label = network[1].ingress(loopback(3))[0].0;
        assert_eq!(network[2].tables[&Key::Label(label)], fib::Action::Pop);
    }
}

#[test]
fn ordered_control_follows_the_egress_both_ways() {
    let (mut network, fec) =
        (Network::line(4, |_, config| config.control = Control::Ordered), host(1));
    (1..4).for_each(|n| network.route(n, fec, &[n + 1]));
    assert!((1..4).all(|n| network[n].local(fec).is_none()));
    network.route(4, fec, &[]);
    assert_eq!(network[1].ingress(fec).len(), 1);
    network.unroute(4, fec);
    assert!((1..4).all(|n| network[n].speaker.bindings_of(fec).is_empty()));
}

#[test]
fn a_longer_unlabelled_route_is_shielded_before_a_shorter_prefix_takes_traffic() {
    let (mut network, wide, narrow) =
        (Network::line(3, |_, _| {}), prefix("20.0.0.0/8"), prefix("20.1.0.0/16"));
    network.route(1, narrow, &[7]);
    assert!(!network[1].tables.contains_key(&Key::Prefix(narrow, Origin::Ldp)));
    network.route(2, wide, &[3]);
    network.route(1, wide, &[2]);
    let written = |fec| {
        let is_it =
            |change: &Change| matches!(change, Change::Install(Key::Prefix(p, _), _) if *p == fec);
        network[1].writes.iter().position(is_it).unwrap()
    };
    assert!(written(narrow) < written(wide));
    assert_eq!(network[1].tables[&Key::Prefix(narrow, Origin::Ldp)], fib::Action::Pop);
}

#[test]
fn a_withdrawn_label_is_kept_until_it_is_released() {
    let mut puppet = Puppet::operational(|_| {});
    puppet.node.speaker.handle_route(host(1), &[hop(1, 3)]);
    let given = puppet.read()[0].label().unwrap();
    puppet.node.speaker.handle_route_removed(host(1));
    assert_eq!(puppet.read()[0].kind, MessageType::LABEL_WITHDRAW);
    assert!(puppet.node.tables.contains_key(&Key::Label(given)) && puppet.node.pool.in_use() == 1);
    puppet.say(MessageType::LABEL_RELEASE, [fec(host(1)), Value::Label(given)]);
    assert!(puppet.node.tables.is_empty() && puppet.node.pool.in_use() == 0);
}

#[test]
fn a_late_release_does_not_undo_a_newer_mapping() {
    let mut puppet = Puppet::operational(|_| {});
    for _ in 0..2 {
        puppet.node.speaker.handle_route_removed(host(1));
        puppet.read();
        puppet.node.speaker.handle_route(host(1), &[hop(1, 3)]);
        puppet.read();
    }
    assert_eq!(
        puppet.say(MessageType::LABEL_RELEASE, [fec(host(1))])[0].kind,
        MessageType::LABEL_MAPPING
    );
}

#[test]
fn a_label_is_not_advertised_unless_it_forwards() {
    let mut network = Network::line(2, |_, _| {});
    network[1].table_size = network[1].tables.len();
    network.route(1, host(1), &[7]);
    assert_eq!((network[2].remote(host(1), 1), network[1].speaker.summary().starved), (None, 1));
    network[1].table_size = usize::MAX;
    network.wait(15.0);
    assert!(network[1].tables.contains_key(&Key::Label(network[2].remote(host(1), 1).unwrap())));
}

#[test]
fn a_request_refused_for_want_of_labels_is_made_again_when_one_is_free() {
    let mut network = Network::line(2, |_, config| config.distribution = Distribution::OnDemand);
    let one_label = LabelPool::new(Label::FIRST_UNRESERVED..=Label::FIRST_UNRESERVED);
    network.start(2, network[2].speaker.config().clone(), one_label);
    network.wait(2.0);
    [host(1), host(2)].into_iter().for_each(|fec| network.route(2, fec, &[7]));
    network.route(1, host(2), &[2]);
    network.unroute(2, host(1));
    let said: Vec<_> = network.sent(2, 1, MessageType::NOTIFICATION).into_iter().cloned().collect();
    assert_eq!(
        statuses(&said),
        [StatusCode::NO_LABEL_RESOURCES, StatusCode::LABEL_RESOURCES_AVAILABLE]
    );
    assert_eq!(network[1].remote(host(2), 2), Some(Label::FIRST_UNRESERVED));
}

#[test]
fn a_refusal_that_crosses_the_loss_of_its_route_leaves_no_fec_behind() {
    let mut puppet = Puppet::connected(|config| config.distribution = Distribution::OnDemand);
    on_demand(&mut puppet);
    let fecs = puppet.node.speaker.summary().fecs;
    puppet.node.speaker.handle_route(host(1), &[hop(1, 2)]);
    let request = puppet.read().remove(0);
    puppet.node.speaker.handle_route_removed(host(1));
    puppet.node.update_forwarding();
    let refusal = Status::new(StatusCode::NO_LABEL_RESOURCES).about(request.kind, request.id);
    puppet.say(MessageType::NOTIFICATION, [Value::Status(refusal)]);
    assert_eq!(puppet.node.speaker.summary().fecs, fecs);
}

#[test]
fn a_request_refused_for_want_of_a_route_is_retried() {
    let mut network = Network::line(2, |_, config| config.distribution = Distribution::OnDemand);
    network.route(1, host(1), &[2]);
    network.route(2, host(1), &[]);
    assert_eq!(network[1].remote(host(1), 2), None);
    network.wait(15.0);
    assert_eq!(network[1].remote(host(1), 2), Some(Label::IMPLICIT_NULL));
    let request = network.sent(1, 2, MessageType::LABEL_REQUEST).pop().unwrap().id;
    assert_eq!(
        network.sent(2, 1, MessageType::LABEL_MAPPING).pop().unwrap().request_id(),
        Some(request)
    );
}

#[test]
fn an_unanswered_request_is_aborted_when_its_route_goes() {
    let mut network = Network::line(3, |_, config| {
        (config.distribution, config.control) = (Distribution::OnDemand, Control::Ordered)
    });
    network.route(2, host(1), &[3]);
    network.route(1, host(1), &[2]);
    network.unroute(1, host(1));
    let request = network.sent(1, 2, MessageType::LABEL_REQUEST).pop().unwrap().id;
    let answer = network.sent(2, 1, MessageType::NOTIFICATION).pop().unwrap();
    assert_eq!(
        (answer.status().unwrap().code, answer.request_id()),
        (StatusCode::LABEL_REQUEST_ABORTED, Some(request))
    );
}

#[test]
fn a_request_from_the_next_hop_or_with_our_id_is_a_loop() {
    let mut puppet = Puppet::connected(|config| config.loop_detection = Some(4));
    puppet.node.speaker.handle_route(host(1), &[hop(1, 2)]);
    on_demand(&mut puppet);
    let cases = [
        (host(1), Value::HopCount(1)),
        (loopback(1), Value::HopCount(5)),
        (loopback(1), Value::PathVector(vec![id(2), id(1)])),
    ];
    for (prefix, attribute) in cases {
        assert_eq!(
            statuses(&puppet.say(MessageType::LABEL_REQUEST, [fec(prefix), attribute])),
            [StatusCode::LOOP_DETECTED]
        );
    }
}

#[test]
fn a_routing_loop_makes_no_label_loop_and_the_lsp_returns_when_it_ends() {
    let (mut network, fec) = (
        Network::new(&[(1, 2), (2, 3), (1, 3)], |_, config| config.loop_detection = Some(32)),
        host(1),
    );
    [(1, 2), (2, 3), (3, 1)].into_iter().for_each(|(n, m)| network.route(n, fec, &[m]));
    assert!((1..=3).any(|n| network[n].ingress(fec).is_empty()));
    network.route(3, fec, &[7]);
    assert!((1..=2).all(|n| network[n].ingress(fec).len() == 1));
    let last = network.sent(2, 1, MessageType::LABEL_MAPPING).pop().unwrap();
    assert_eq!(
        last.values().skip(2).collect::<Vec<_>>(),
        [&Value::HopCount(2), &Value::PathVector(vec![id(2)])]
    );
}

#[test]
fn an_unknown_tlv_goes_upstream_only_with_its_f_bit() {
    let mut puppet = Puppet::operational(|_| {});
    puppet.node.speaker.handle_route(host(1), &[hop(1, 2)]);
    puppet.read();
    let unknown = |kind, forward| Tlv {
        ignorable: true,
        forward,
        value: Value::Opaque(TlvType(kind), [7].into()),
    };
    let mut mapping = Message::new(MessageType::LABEL_MAPPING, 1, [fec(host(1)), label(16)]);
    mapping.tlvs.extend([unknown(0x3e01, false), unknown(0x3e02, true)]);
    puppet.write(&pdu([mapping]));
    assert_eq!(puppet.read()[0].tlvs[2..], [unknown(0x3e02, true)]);
}

/// Has one router send another a Notification, and says between which routers others followed.
fn notify(network: &mut Network, (from, to): (u8, u8), values: Vec<Value>) -> Vec<(u8, u8)> {
    network.log.clear();
    network.forge(from, to, Message::new(MessageType::NOTIFICATION, 1, values));
    let passed = network.log.iter().filter(|(.., it)| it.kind == MessageType::NOTIFICATION);
    passed.map(|&(from, to, _)| (from, to)).collect()
}

fn advice(code: StatusCode, forward: bool) -> Value {
    Value::Status(Status { forward, ..Status::new(code) })
}

#[test]
fn a_notification_follows_its_lsp_either_way_only_with_its_f_bit() {
    let mut network = Network::line(4, |_, config| config.distribution = Distribution::OnDemand);
    let about = |code, forward| {
        vec![advice(StatusCode(code), forward), fec(loopback(4)), Value::ExtendedStatus(7)]
    };
    assert_eq!(notify(&mut network, (4, 3), about(0x3f00_0001, false)), []);
    assert_eq!(notify(&mut network, (4, 3), about(0x3f00_0001, true)), [(3, 2), (2, 1)]);
    assert_eq!(notify(&mut network, (1, 2), about(0x3f00_0002, true)), [(2, 3), (3, 4)]);
    let last = &network.log[1].2;
    assert!(last.values().eq(&about(0x3f00_0002, true)) && last.tlvs[0].forward);

    for code in [StatusCode::NO_LABEL_RESOURCES, StatusCode::SHUTDOWN] {
        notify(&mut network, (1, 2), about(code.0, true));
        assert!(network.sent(2, 3, MessageType::NOTIFICATION).is_empty() && network.is_up(2, 3));
    }
}

#[test]
fn a_refusal_with_its_f_bit_goes_to_the_router_that_waits_for_the_label() {
    let mut network = Network::line(3, |_, config| {
        (config.distribution, config.control) = (Distribution::OnDemand, Control::Ordered);
    });
    network.silent.insert(3);
    network.route(2, host(1), &[3]);
    network.route(1, host(1), &[2]);
    // The request was lost, so its ID is not known: try each that router 2 can have used.
    for id in 1..50 {
        let status = Status { forward: true, ..Status::new(StatusCode::NO_ROUTE) };
        let refusal = Value::Status(status.about(MessageType::LABEL_REQUEST, id));
        network.forge(3, 2, Message::new(MessageType::NOTIFICATION, 1, [refusal]));
    }
    let passed = network.sent(2, 1, MessageType::NOTIFICATION);
    let passed: Vec<_> = passed.iter().filter(|it| it.status().unwrap().forward).collect();
    assert_eq!(passed.len(), 1);
    assert!(passed[0].values().eq(&[advice(StatusCode::NO_ROUTE, true), fec(host(1))]));
    assert_eq!(network[2].discarded("notification-without-lsp"), 48);
}

#[test]
fn a_notification_goes_round_a_routing_loop_once() {
    let mut network = Network::new(&[(1, 2), (2, 3), (3, 1)], |_, _| {});
    (1..=3).for_each(|n| network.route(n, host(1), &[n % 3 + 1]));
    for round in 1..=2 {
        let values = vec![advice(StatusCode(0x3f00_0001), true), fec(host(1))];
        assert_eq!(notify(&mut network, (1, 2), values), [(2, 3), (3, 1), (1, 2)]);
        assert_eq!(network[2].discarded("notification-rate"), round);
        network.wait(15.0);
    }
}

#[test]
fn a_new_label_releases_the_old_and_wildcards_withdraw_by_label_or_all() {
    let mut puppet = Puppet::operational(|_| {});
    let two = Value::Fec(
        [FecElement::Prefix(host(1)), FecElement::Host(host(2).ip())].into_iter().collect(),
    );
    puppet.say(MessageType::LABEL_MAPPING, [two, label(16)]);
    puppet.say(MessageType::LABEL_MAPPING, [fec(host(3)), label(16)]);
    let release = puppet.say(MessageType::LABEL_MAPPING, [fec(host(3)), label(17)]).remove(0);
    assert_eq!(
        (release.kind, release.label()),
        (MessageType::LABEL_RELEASE, Some(Label::FIRST_UNRESERVED))
    );
    assert_eq!(puppet.view().bindings, 3);
    puppet.say(MessageType::LABEL_WITHDRAW, [Value::fec(FecElement::Wildcard), label(16)]);
    assert_eq!(puppet.view().bindings, 1);
    let all = FecElement::all_prefixes(AddressFamily::IPV4);
    assert_eq!(puppet.say(MessageType::LABEL_WITHDRAW, [Value::fec(all.clone())])[0].fec(), [all]);
    assert_eq!(puppet.view().bindings, 0);
}

#[test]
fn a_typed_wildcard_request_brings_every_mapping_and_end_of_lib() {
    let mut puppet = Puppet::operational(|_| {});
    puppet.say(MessageType::LABEL_RELEASE, [fec(loopback(1))]);
    let said = puppet.say(
        MessageType::LABEL_REQUEST,
        [Value::fec(FecElement::all_prefixes(AddressFamily::IPV4))],
    );
    assert_eq!(
        said.iter().map(Message::request_id).collect::<Vec<_>>(),
        [Some(77), Some(77), None]
    );
    assert_eq!(statuses(&said), [StatusCode::END_OF_LIB]);
}

#[test]
fn a_label_is_used_only_while_its_peer_has_the_next_hops_address() {
    let mut network = Network::line(3, |_, _| {});
    let (now, mut renumbered) = (network.now, interface(2, 1));
    renumbered.addresses[0] = prefix("10.1.2.200/24");
    network[2].speaker.handle_interface(now, renumbered);
    network.settle();
    assert_eq!(network.sent(2, 1, MessageType::ADDRESS_WITHDRAW).len(), 1);
    assert!(network.is_up(1, 2) && network[1].ingress(loopback(3)).is_empty());
}

#[test]
fn of_two_peers_with_the_next_hops_address_the_one_on_its_link_gives_the_label() {
    let mut network = Network::new(&[(1, 2), (1, 3)], |_, _| {});
    let (now, addresses) = (network.now, interface(3, 1).addresses);
    network[2].speaker.handle_interface(now, Interface { addresses, ..interface(2, 50) });
    [(2, 7), (3, 7), (1, 3)].into_iter().for_each(|(n, m)| network.route(n, host(1), &[m]));
    assert_eq!(network[1].ingress(host(1)), [(network[3].local(host(1)).unwrap(), via(1, 3))]);
}

#[test]
fn filters_take_effect_and_are_lifted_without_a_new_session() {
    let others = filter(&["deny 10.255.0.3/32", "permit 0.0.0.0/0 le 32"]);
    type Place = fn(&mut Config) -> &mut Filter;
    let places: [(u8, Place); 4] = [
        (2, |config| &mut config.advertise),
        (2, |config| &mut config.neighbors.entry(id(1)).or_default().advertise),
        (1, |config| &mut config.accept),
        (1, |config| &mut config.neighbors.entry(id(2)).or_default().accept),
    ];
    let mut network = Network::line(3, |_, _| {});
    for (n, place) in places {
        network.reconfigure(n, |config| *place(config) = others.clone());
        assert!(
            network[1].remote(loopback(3), 2).is_none()
                && network[1].ingress(loopback(3)).is_empty()
        );
        assert!(network[1].remote(loopback(2), 2).is_some());
        network.reconfigure(n, |config| *place(config) = Filter::default());
        assert_eq!(network[1].ingress(loopback(3)).len(), 1);
    }
    assert_eq!(network[1].speaker.counters().sessions_lost, 0);
}

#[test]
fn shutting_down_leaves_no_entry_and_no_label_here_or_next_door() {
    let mut network =
        Network::line(4, |_, config| config.graceful_restart = Some(GracefulRestart::default()));
    let now = network.now;
    network[2].speaker.shut_down(now);
    network.settle();
    assert_eq!((network[2].tables.len(), network[2].pool.in_use()), (0, 0));
    assert_eq!(network[1].ingress(loopback(4)), []);
}

#[test]
fn a_tunnel_carries_its_tails_own_fecs_and_those_said_to_lie_beyond() {
    let mut network = Network::line(4, |n, config| {
        config.accept_targeted = true;
        config.targets.extend((n == 1).then_some(IpAddr::V4(id(3).0)));
    });
    let mut use_tunnel = |beyond| {
        network[1].speaker.handle_tunnels(vec![Tunnel { id: TunnelId(5), tail: id(3), beyond }]);
        network.settle();
        [2, 3, 4].map(|n| {
            network[1].ingress(loopback(n)).iter().any(|leg| leg.1 == Via::Tunnel(TunnelId(5)))
        })
    };
    assert_eq!(use_tunnel(Filter::default()), [false, true, false]);
    assert_eq!(use_tunnel(filter(&["permit 10.255.0.4/32"])), [false, true, true]);
    assert_eq!(network[1].ingress(loopback(4))[0].0, network[3].local(loopback(4)).unwrap());
    network[1].speaker.handle_tunnels(Vec::new());
    network.settle();
    assert_eq!(network[1].ingress(loopback(4))[0].1, via(1, 2));
}
