//! RSVP-TE's settings, GMPLS tunnels and graceful restart, through whole routers.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use switchback_mpls::fib::Key;
use switchback_mpls::{InterfaceId, Label};
use switchback_router::config::Config;
use switchback_rsvp_te::Datagram;
use switchback_rsvp_te::packet::*;
use switchback_sim::harness::{Cut, Fate};

use crate::net::*;

const SQUARE: &str = "AB BC CD Bx:20 xD:20";

fn network(links: &str, common: &str, tunnels: &[(char, String)]) -> Net {
    let mut net = Net::new(links, 1);
    net.common = common.to_owned();
    net.up(tunnels)
}

fn keys(net: &Net, router: char) -> Vec<Key> {
    net.forwarder(id(router)).unwrap().entries().map(|(key, ..)| key).collect()
}

#[test]
fn head_transit_and_tail_restart_on_their_tables_and_no_packet_is_lost() {
    for (protection, routers) in [("none", "ACF"), ("segment", "ABCEFp")] {
        for router in routers.chars() {
            let keys_of_tunnel = format!("bandwidth = '10M'; protection = '{protection}'");
            let mut net = network(PAPER, "", &[('A', tunnel(1, 'F', &keys_of_tunnel))]);
            let label = |net: &Net, router| {
                net.at(router)
                    .lsp_rows(None)
                    .find(|lsp| lsp.name == "t1")
                    .map(|lsp| (lsp.lsp_id, lsp.in_label))
            };
            let before = (
                net.names()
                    .into_iter()
                    .map(|name| (label(&net, name), keys(&net, name).len()))
                    .collect::<Vec<_>>(),
                net.reserved("BC"),
            );
            net.kill(id(router));
            net.run_losing_nothing('A', 1, 'F', secs(40));
            let config = net.config(router);
            net.restart(config);
            net.run_losing_nothing('A', 1, 'F', secs(200));
            let after = (
                net.names()
                    .into_iter()
                    .map(|name| (label(&net, name), keys(&net, name).len()))
                    .collect::<Vec<_>>(),
                net.reserved("BC"),
            );
            assert_eq!(after, before, "{protection}, {router}\n{}", net.diary());
            assert_eq!(net.tunnel('A', 1).protected, protection == "segment");
            net.assert_clean_teardown(secs(60));
        }
    }
}

#[test]
fn with_bfd_a_restart_loses_nothing_if_it_is_quick_or_the_tunnel_is_protected() {
    for (protection, away) in [("none", ms(300)), ("segment", secs(20))] {
        let mut net = Net::new(PAPER, 1);
        net.interface = BFD.into();
        let mut net = net.up(&[('A', tunnel(1, 'F', &format!("protection = '{protection}'")))]);
        net.kill(id('C'));
        net.run_losing_nothing('A', 1, 'F', away);
        let config = net.config('C');
        net.restart(config);
        net.run_losing_nothing('A', 1, 'F', secs(5));
        assert_eq!(net.path('A', 1), "ABCDEF", "{protection}");
    }
}

/// Some makers' heads ask by the session's flags alone, and record no route in the Path.
#[test]
fn a_foreign_head_that_asks_for_node_protection_gets_it_and_hears_of_the_repair() {
    let mut net = network(SQUARE, "", &[]);
    net.kill(id('A'));
    let told = Arc::new(Mutex::new(Vec::new()));
    let (log, head) = (told.clone(), Ipv4Addr::new(10, 0, 0, 1));
    net.tap(move |_, sent| {
        let message = Message::decode(&sent.payload).unwrap();
        if sent.destination == head && message.kind != MessageType::NOTIFY {
            log.lock().unwrap().extend(message.objects);
        }
        true
    });
    let route = [
        [10, 0, 0, 2],
        [10, 0, 1, 1],
        [10, 0, 1, 2],
        [10, 0, 2, 1],
        [10, 0, 2, 2],
        id('D').0.octets(),
    ];
    let path = Message::new(
        MessageType::PATH,
        vec![
            Object::Session(Session {
                destination: id('D').0,
                call_id: 0,
                tunnel_id: 1,
                extended_id: id('A').0,
            }),
            Object::Hop(Hop { address: head, handle: 7 }),
            Object::TimeValues(30_000),
            Object::ExplicitRoute(route.map(|hop| RouteHop::strict(hop.into())).into()),
            Object::LabelRequest(LabelRequest { reserved: 0, l3pid: 0x0800 }),
            Object::SessionAttribute(SessionAttribute {
                priorities: Priorities::default(),
                flags: 0x17,
                name: "t".into(),
            }),
            Object::SenderTemplate(Sender { address: id('A').0, reserved: 0, lsp_id: 98 }),
            Object::SenderTspec(TrafficSpec::new("750k".parse().unwrap(), 1500)),
        ],
    );
    let datagram = Datagram {
        interface: InterfaceId(1),
        source: id('A').0,
        destination: id('D').0,
        ttl: 255,
        payload: path.encode(),
    };
    net.command(id('B'), |router, now| router.handle_rsvp(now, datagram));
    let flags = || {
        told.lock().unwrap().iter().rev().find_map(|object| match object {
            Object::RecordRoute(route) => match route[1].node {
                Node::Ipv4 { flags, .. } => Some(flags),
                _ => None,
            },
            _ => None,
        })
    };
    net.run(secs(1));
    let available = RouteHop::PROTECTION_AVAILABLE | RouteHop::NODE_PROTECTION;
    assert_eq!(flags(), Some(available));

    net.power_off(id('C'), Cut::Carrier);
    net.run(secs(20));
    assert_eq!(flags(), Some(available | RouteHop::PROTECTION_IN_USE));
    let errors: Vec<_> =
        told.lock().unwrap().iter().filter(|it| it.class() == Class::ERROR_SPEC).cloned().collect();
    assert_eq!(errors, [Object::ErrorSpec(ErrorSpec::new(id('B').0, Problem::LOCALLY_REPAIRED))]);
}

#[test]
fn entries_that_nothing_claims_after_a_restart_are_swept() {
    let mut net = network("AB BC", "", &[('A', tunnel(1, 'C', "") + &tunnel(2, 'C', ""))]);
    net.kill(id('A'));
    let text = format!(
        "router-id = '{}'\n{}\n[[interface]]\nname = 'eth1'\nrsvp = true",
        id('A'),
        tunnel(1, 'C', "")
    );
    let config = Config::parse(&text, net.topology()).unwrap();
    net.restart(config);
    net.run_losing_nothing('A', 2, 'C', secs(59));
    net.run_losing_nothing('A', 1, 'C', secs(2));
    assert_eq!(['A', 'B', 'C'].map(|router| keys(&net, router).len()), [2, 1, 1]);
}

#[test]
fn a_bidirectional_tunnel_brings_traffic_back_if_the_tail_agrees_and_follows_a_reroute() {
    let both_ways = |keys| {
        let signalling =
            "signalling = { bidirectional = true, return-prefixes = ['172.16.0.9/32'] }";
        tunnel(1, 'D', &format!("bandwidth = '10M'; {signalling}; {keys}"))
    };
    let mut net = network(SQUARE, "", &[('A', both_ways(""))]);
    assert_eq!(
        (net.path('A', 1), net.path('D', 9), net.reserved("CB")),
        ("ABCD".into(), "D".into(), "10M".into())
    );
    net.reload('D', "[rsvp]\naccept-return-prefixes = true");
    net.await_path('D', 9, "DCBA", secs(1));

    net.reload('A', &both_ways("via = ['x']"));
    net.run_losing_nothing('D', 9, 'A', secs(2));
    assert_eq!((net.path('A', 1), net.path('D', 9)), ("ABxD".into(), "DxBA".into()));
    net.assert_clean_teardown(secs(1));
}

#[test]
fn an_explicit_route_may_have_loose_hops_exclusions_and_labels() {
    let route = format!(
        "route = [{{ address = '10.0.0.2', label = 7001 }}, {{ address = '{}', loose = true }}]",
        id('D')
    );
    let explicit = |number, more: &str| {
        tunnel(number, 'D', &format!("signalling = {{ gmpls = true, {route}{more} }}"))
    };
    let around = explicit(2, &format!(", exclude = ['{}']", id('C'))).replace("7001", "7002");
    let mut net = network(SQUARE, "", &[('A', explicit(1, "") + &around)]);
    assert_eq!((net.path('A', 1), net.path('A', 2)), ("ABCD".into(), "ABxD".into()));
    assert_eq!(keys(&net, 'B'), [7001, 7002].map(|label| Key::Label(Label::from_low_bits(label))));
    net.run_losing_nothing('A', 1, 'D', secs(200));
    net.assert_clean_teardown(secs(1));
}

#[test]
fn a_tail_that_gives_a_null_label_needs_no_entry() {
    for null in ["implicit-null", "explicit-null"] {
        let mut net = network(
            "AB BC",
            &format!("[rsvp]\ntail-label = '{null}'"),
            &[('A', tunnel(1, 'C', ""))],
        );
        assert_eq!(net.trace(id('A'), Ipv4Addr::new(172, 16, 0, 1)).fate, Fate::Delivered(id('C')));
        assert_eq!((keys(&net, 'B').len(), keys(&net, 'C').len()), (1, 0));
    }
}

#[test]
fn segment_recovery_works_with_integrity_and_a_wrong_key_keeps_a_router_out() {
    let signed =
        |secret| format!("[rsvp]\nchallenge = true\nkeys = [{{ id = 1, secret = '{secret}' }}]");
    let mut net = network(
        PAPER,
        &signed("right"),
        &[('A', tunnel(1, 'F', "bandwidth = '10M'; protection = 'segment'"))],
    );
    net.fail("CD", Cut::Carrier);
    net.await_path('A', 1, "ABpqEF", ms(20));
    net.run_losing_nothing('A', 1, 'F', secs(300));
    assert!(net.at('B').rsvp_neighbor_rows().all(|row| row.features.contains(&"integrity")));

    net.common = signed("wrong");
    net.reload('F', "");
    net.run(secs(300));
    assert_eq!(net.at('F').lsp_rows(None).count(), 0);
    assert!(net.at('E').rsvp_counter_rows().iter().any(|row| row.detail == Some("bad-digest")));
}

#[test]
fn bad_settings_name_their_key() {
    let net = Net::new("AB", 1);
    let signalling = |keys: &str| tunnel(1, 'B', &format!("signalling = {{ {keys} }}"));
    for (text, key) in [
        ("[rsvp]\nrefresh = '1ms'".to_owned(), "rsvp.refresh"),
        (
            "[rsvp]\nkeys = [{ id = 1, secret = 'a' }, { id = 1, secret = 'b' }]".into(),
            "rsvp.keys[1].id",
        ),
        (
            "[[interface]]\nname = 'eth1'\nrsvp-keys = [{ id = 1, secret = 'a' }]".into(),
            "interface[0].rsvp-keys",
        ),
        (signalling("return-prefixes = ['10.0.0.0/8']"), "tunnel[0].signalling.return-prefixes"),
        (
            signalling("route = [{ address = '10.0.0.2', loose = true }]"),
            "tunnel[0].signalling.route[0].loose",
        ),
        (
            signalling("route = [{ address = '10.0.0.2', label = 99 }]"),
            "tunnel[0].signalling.route[0].label",
        ),
    ] {
        let error = Config::parse(&format!("router-id = '{}'\n{text}", id('A')), net.topology())
            .unwrap_err();
        assert!(error.to_string().contains(key), "{error}");
    }
}
