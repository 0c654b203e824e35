//! RSVP-TE's settings, routes and neighbours, through whole routers.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use switchback_mpls::fib::Key;
use switchback_mpls::{Interface, InterfaceId, Label};
use switchback_router::config::Config;
use switchback_router::show::State;
use switchback_rsvp_te::Datagram;
use switchback_rsvp_te::packet::*;
use switchback_sim::harness::{Cut, Fate};

use crate::net::*;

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
fn an_exclusion_on_a_loose_hop_holds_as_far_as_that_hop_and_no_further() {
    let route = |first: char, second: char| {
        let loose = |to, avoid| {
            format!("{{ address = '{}', loose = true, exclude = ['{}'] }}", id(to), id(avoid))
        };
        let hops =
            format!("{{ address = '10.0.0.2' }}, {}, {}", loose('D', first), loose('F', second));
        tunnel(1, 'F', &format!("signalling = {{ route = [{hops}] }}"))
    };
    let mut net = network(&format!("{SQUARE} DE EF Dy:20 yF:20"), "", &[('A', route('C', 'x'))]);
    assert_eq!(net.path('A', 1), "ABxDEF");
    net.reload('A', &route('E', 'E'));
    net.await_path('A', 1, "ABCDyF", secs(1));

    let net = network("AB BC CD DF Fx", "", &[('A', route('C', 'x'))]);
    assert_eq!(net.tunnel('A', 1).reason.unwrap(), "route blocked by the exclude route at B");
}

#[test]
fn every_scheme_routes_and_recovers_across_unnumbered_links() {
    for scheme in ["segment", "facility", "reroute", "1:1", "shared-mesh"] {
        let keys = format!("bandwidth = '10M'; protection = '{scheme}'");
        let mut net = network("A~B B~C:20 B~C A~x:20 xy y~C", "", &[('A', tunnel(1, 'C', &keys))]);
        assert_eq!(net.path('A', 1), "ABC", "{scheme}");
        assert_eq!(net.tunnel('A', 1).protected, scheme != "reroute", "{scheme}");
        // Of two links between the same routers, the one that was chosen.
        let taken = net.trace(id('A'), Ipv4Addr::new(172, 16, 0, 1)).route[1];
        assert_eq!(net.topology().interface_id(taken), Some(5));
        net.power_off(id('B'), Cut::Carrier);
        net.await_path('A', 1, "AxyC", ms(200));
        net.run_losing_nothing('A', 1, 'C', secs(10));
    }
}

#[test]
fn a_neighbour_that_answers_hello_only_at_its_router_id_is_watched_there() {
    let mut net = Net::new("AB", 1);
    net.tap(|_, sent| {
        sent.payload[1] != MessageType::HELLO.0 || sent.destination.octets()[1] == 255
    });
    let mut net = net.up(&[('A', tunnel(1, 'B', ""))]);
    net.run(secs(20));
    let hello = |net: &Net| {
        format!("{:?}", net.at('A').speaker().neighbors().map(|it| it.hello).collect::<Vec<_>>())
    };
    assert_eq!(hello(&net), "[Up, Up]");
    // The Resv would live for 105 minutes.
    net.power_off(id('B'), Cut::Silent);
    net.run(secs(95));
    assert_eq!(net.tunnel('A', 1).state, State::Down);
}

#[test]
fn a_recorded_route_that_outgrows_the_mtu_is_dropped_and_the_lsp_stands_unprotected() {
    let mut net = network(PAPER, "", &[]);
    let addresses = vec!["10.0.0.2/30".parse().unwrap()];
    let narrow =
        Interface { id: InterfaceId(1), name: "eth1".into(), up: true, mtu: 240, addresses };
    net.command(id('B'), |router, now| router.handle_interface(now, &narrow));
    net.reload('A', &tunnel(1, 'F', "protection = 'segment'"));
    net.run(secs(1));
    net.run_losing_nothing('A', 1, 'F', secs(60));
    assert!(!net.tunnel('A', 1).protected && net.backups('B').is_empty());
    let lsp = net.at('A').speaker().lsps(None).find(|lsp| lsp.name() == "t1").unwrap();
    assert!(lsp.history().iter().any(|it| it.what.to_string().contains("too large for the MTU")));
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
        (
            signalling("route = [{ address = '10.0.0.2', exclude = ['10.0.0.9'] }]"),
            "tunnel[0].signalling.route[0].exclude",
        ),
        (signalling("admin-status = 'down'"), "tunnel[0].signalling.admin-status"),
        (
            signalling("gmpls = true, admin-status = 'down'") + "protection = '1+1'",
            "tunnel[0].signalling.admin-status",
        ),
        (signalling("gmpls = true, suggested-label = 3"), "tunnel[0].signalling.suggested-label"),
        (
            signalling("gmpls = true, label-set = [{ from = 99, to = 98 }]"),
            "tunnel[0].signalling.label-set[0].to",
        ),
        (
            tunnel(
                1,
                'B',
                "protection = 'segment'; segments = [{ branch = 'A', merge = 'B', via = ['z'] }]",
            ),
            "tunnel[0].segments[0].via[0]",
        ),
        (
            "[[interface]]\nname = 'eth1'\nrsvp = true\nunnumbered = { local-id = 1 }".into(),
            "interface[0].unnumbered",
        ),
    ] {
        let error = Config::parse(&format!("router-id = '{}'\n{text}", id('A')), net.topology())
            .unwrap_err();
        assert!(error.to_string().contains(key), "{error}");
    }
}
