//! Secondary explicit and recorded routes (RFC 4873).

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use switchback_mpls::InterfaceId;
use switchback_router::EventKind;
use switchback_rsvp_te::Datagram;
use switchback_rsvp_te::packet::*;
use switchback_sim::harness::Cut;

use crate::net::*;

/// From `B` to `D`, the way through `x` is shorter than the one through `y` and `z`.
const LINKS: &str = "AB BC CD Bx:20 xD:20 By:20 yz:20 zD:20";
const HEAD: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);

fn via(number: u8, routers: &str) -> String {
    let segments = format!("segments = [{{ branch = 'B', merge = 'D', via = [{routers}] }}]");
    tunnel(
        number,
        'D',
        &format!("bandwidth = '1M'; protection = 'segment'; via = ['C']; {segments}"),
    )
}

fn recorded_backups(net: &Net, name: &str) -> Vec<String> {
    let lsp = net.at('A').speaker().lsps(None).find(|lsp| lsp.name() == name).unwrap();
    net.at('A').lsp_detail(net.now(), std::time::SystemTime::now(), lsp.id()).unwrap().backup_routes
}

/// Has another make of head at `A` signal `A B C D` with a secondary route, and gives what it is told.
fn foreign(secondary: Vec<RouteHop>, more: &[Object]) -> (Net, Vec<Object>) {
    let mut net = network(LINKS, "", &[]);
    net.kill(id('A'));
    let told = Arc::new(Mutex::new(Vec::new()));
    let log = told.clone();
    net.tap(move |_, sent| {
        if sent.destination == HEAD && sent.payload[1] != MessageType::NOTIFY.0 {
            log.lock().unwrap().extend(Message::decode(&sent.payload).unwrap().objects);
        }
        true
    });
    let session =
        Session { destination: id('D').0, call_id: 0, tunnel_id: 1, extended_id: id('A').0 };
    let request = GeneralizedLabelRequest { encoding: 1, switching: 1, payload: 0x0800 };
    let mut objects = vec![
        Object::Session(session),
        Object::Hop(Hop { address: HEAD, handle: 7 }),
        Object::TimeValues(30_000),
        Object::ExplicitRoute(
            [0, 1, 2].map(|link| RouteHop::strict([10, 0, link, 2].into())).into(),
        ),
        Object::GeneralizedLabelRequest(request),
        Object::SecondaryExplicitRoute(secondary),
        Object::SenderTemplate(Sender { address: id('A').0, reserved: 0, lsp_id: 98 }),
        Object::SenderTspec(TrafficSpec::new("750k".parse().unwrap(), 1500)),
    ];
    objects.extend_from_slice(more);
    let payload = Message::new(MessageType::PATH, objects).encode();
    let datagram = Datagram {
        interface: InterfaceId(1),
        source: HEAD,
        destination: id('D').0,
        ttl: 255,
        payload,
    };
    net.command(id('B'), |router, now| router.handle_rsvp(now, datagram));
    net.run(secs(10));
    let told = told.lock().unwrap().clone();
    (net, told)
}

fn route(scheme: u8, segment: u32, hops: &[RouteHop]) -> Vec<RouteHop> {
    let protection = Node::Protection(Protection { scheme, segment, ..Protection::default() });
    [&[RouteHop::strict([10, 0, 0, 2].into()), protection.into()], hops].concat()
}

fn errors(told: &[Object]) -> Vec<Object> {
    let is_error =
        |it: &&Object| matches!(it.class(), Class::ERROR_SPEC | Class::SECONDARY_EXPLICIT_ROUTE);
    told.iter().filter(is_error).cloned().collect()
}

#[test]
fn a_backup_passes_the_routers_named_is_reported_and_is_shared_only_with_its_like() {
    let mut net = network(LINKS, "", &[('A', via(1, "'z'") + &via(2, "'z'") + &via(3, ""))]);
    assert_eq!(recorded_backups(&net, "t1"), ["B y z D"]);
    assert_eq!(recorded_backups(&net, "t3"), [""; 0]);
    assert_eq!(net.backups('B').len(), 2);
    net.fail("CD", Cut::Carrier);
    net.run(ms(20));
    assert_eq!([1, 2, 3].map(|number| net.path('A', number)), ["AByzD", "AByzD", "ABxD"]);
    net.run_losing_nothing('A', 1, 'D', secs(200));
    net.mend("CD");
    net.assert_clean_teardown(secs(5));
}

#[test]
fn a_backup_that_loses_its_way_is_reported_and_returns_with_it_and_the_lsp_never_moves() {
    let mut net = network(LINKS, "", &[('A', via(1, "'z'"))]);
    net.fail("yz", Cut::Carrier);
    net.run_losing_nothing('A', 1, 'D', secs(60));
    assert_eq!(recorded_backups(&net, "t1"), [""; 0]);
    let lsp = net.at('A').speaker().lsps(None).next().unwrap();
    let failures =
        lsp.history().iter().filter(|it| it.what.to_string().contains("segment protection failed"));
    assert_eq!(failures.map(|it| it.times).collect::<Vec<_>>(), [1]);
    net.mend("yz");
    net.run_losing_nothing('A', 1, 'D', secs(2));
    assert_eq!(recorded_backups(&net, "t1"), ["B y z D"]);
    assert_eq!(net.events('A', EventKind::TunnelRerouted), [""; 0]);
}

#[test]
fn a_foreign_head_gets_its_backup_by_strict_hops_and_keeps_its_lsp_through_a_failure() {
    let ends = [[5, 1], [5, 2], [6, 1], [6, 2], [7, 2]];
    let hops = ends.map(|[link, end]| RouteHop::strict([10, 0, link, end].into()));
    let (mut net, told) = foreign(route(Protection::ONE_FOR_N, 0, &hops), &[]);
    assert_eq!(errors(&told), []);
    let recorded = told.iter().rev().find_map(|object| match object {
        Object::SecondaryRecordRoute(route) => Some(route),
        _ => None,
    });
    let routers = recorded.unwrap().iter().filter_map(RouteHop::address);
    let routers: Vec<_> = routers.filter(|it| it.octets()[1] == 255).collect();
    assert_eq!(routers, ['B', 'y', 'z', 'D'].map(|router| id(router).0));

    net.power_off(id('C'), Cut::Carrier);
    net.run(secs(20));
    assert!(net.at('B').speaker().lsps(None).next().unwrap().detour_up());
    assert_eq!(net.reserved("yz"), "750k");
}

#[test]
fn a_route_that_cannot_be_served_gets_one_error_and_ends_the_lsp_only_if_it_is_required() {
    let loose = |router| RouteHop::loose(id(router).0);
    let planned = |hops: &[RouteHop]| route(Protection::PRE_PLANNED, 0, hops);
    let label = Node::Label { flags: 0, c_type: 2, label: 7000 }.into();
    for (secondary, more, stands) in [
        (route(Protection::ONE_PLUS_ONE, 0, &[loose('D')]), None, true),
        (planned(&[loose('?'), loose('D')]), None, true),
        (planned(&[loose('C'), loose('D')]), None, true),
        (planned(&[RouteHop::strict(id('z').0), loose('D')]), None, true),
        (planned(&[loose('x'), label, loose('D')]), None, true),
        (planned(&[loose('x')]), None, true),
        (planned(&[loose('D')]), Some(Object::UpstreamLabel(7000)), true),
        (route(Protection::ONE_PLUS_ONE, 1 << 30, &[loose('D')]), None, false),
    ] {
        let (net, told) = foreign(secondary.clone(), more.as_slice());
        let mut error = ErrorSpec::new(id('B').0, Problem::SEGMENT_PROTECTION_FAILED);
        error.flags = if stands { 0 } else { ErrorSpec::PATH_STATE_REMOVED };
        assert_eq!(
            errors(&told),
            [Object::ErrorSpec(error), Object::SecondaryExplicitRoute(secondary)]
        );
        assert_eq!(told.iter().any(|it| it.class() == Class::LABEL), stands);
        assert_eq!(net.at('C').speaker().lsp_count(), usize::from(stands));
    }
}
