//! A tunnel's GMPLS options, through whole routers.

use std::sync::{Arc, Mutex};

use switchback_mpls::{InterfaceId, Label};
use switchback_router::EventKind;
use switchback_router::show::State;
use switchback_rsvp_te::Datagram;
use switchback_rsvp_te::packet::{AdminStatus, Class, Message, MessageType, Object};

use crate::net::*;

const NO_BUNDLES: &str = "[rsvp]\nrefresh-reduction = false\naccept-return-prefixes = true";

fn gmpls(number: u8, signalling: &str, more: &str) -> String {
    tunnel(number, 'D', &format!("signalling = {{ gmpls = true, {signalling} }}; {more}"))
}

fn labels_at(net: &Net, router: char) -> Vec<u32> {
    net.at(router).lsp_rows(None).filter_map(|lsp| lsp.in_label).map(Label::value).collect()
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
fn a_suggested_label_is_given_if_it_is_free_and_a_label_set_is_binding() {
    let set = "suggested-label = 7001, label-set = [{ from = 7000, to = 7001 }]";
    let all: String = (1..=3).map(|number| gmpls(number, set, "")).collect();
    let net = network("AB BD", "", &[('A', all)]);
    assert_eq!(labels_at(&net, 'B'), [7001, 7000]);
    assert_eq!(net.tunnel('A', 3).reason.unwrap(), "no label of the label set is free at B");
}

#[test]
fn a_replacement_that_needs_the_present_lsps_label_breaks_first() {
    let route = |first: &str, second: &str| {
        format!(
            "bidirectional = true, route = [{{ address = '10.0.0.2'{first} }}, {{ address = '10.0.1.2'{second} }}]"
        )
    };
    for signalling in [
        "label-set = [{ from = 7000 }]".to_owned(),
        route("", ", label = 7000"),
        route(", upstream-label = 7000", ""),
        route("", ", upstream-label = 7000"),
    ] {
        let mut net = network("AB BD", "", &[('A', gmpls(1, &signalling, "bandwidth = '1M'"))]);
        net.reload('A', &gmpls(1, &signalling, "bandwidth = '2M'"));
        net.run(ms(50));
        assert_eq!(
            (net.path('A', 1), net.reserved("BD")),
            ("ABD".into(), "2M".into()),
            "{signalling}"
        );
        assert_eq!(net.events('A', EventKind::TunnelDown), ["its replacement needs its label"]);
    }
}

#[test]
fn a_replacement_that_needs_another_tunnels_label_breaks_nothing() {
    let only = |number, label| gmpls(number, &format!("label-set = [{{ from = {label} }}]"), "");
    let mut net = network("AB BD", "", &[('A', only(1, 7001) + &only(2, 7002))]);
    net.reload('A', &(only(1, 7002) + &only(2, 7002)));
    net.run_losing_nothing('A', 1, 'D', secs(10));
}

#[test]
fn out_of_service_an_lsp_keeps_its_labels_and_bandwidth_and_takes_no_traffic_either_way() {
    let with = |status: &str| {
        let back = "bidirectional = true, return-prefixes = ['172.16.0.9/32']";
        gmpls(1, &format!("{back}, admin-status = '{status}'"), "bandwidth = '10M'")
    };
    let mut net = network("AB BD", NO_BUNDLES, &[('A', with("down"))]);
    let labels = labels_at(&net, 'B');
    for (status, state, reason, paths) in [
        ("down", State::Down, Some("administratively down"), ["A", "D"]),
        ("up", State::Up, None, ["ABD", "DBA"]),
        ("testing", State::Up, Some("being tested"), ["A", "D"]),
    ] {
        net.reload('A', &with(status));
        net.run(secs(1));
        let row = net.tunnel('A', 1);
        assert_eq!((row.state, row.reason.as_deref()), (state, reason));
        assert_eq!([net.path('A', 1), net.path('D', 9)], paths);
        assert_eq!((&labels_at(&net, 'B'), net.reserved("BD")), (&labels, "10M".into()));
    }
}

#[test]
fn a_graceful_deletion_waits_for_the_tail_or_for_30_seconds_but_not_at_a_stop() {
    let deleting =
        || network("AB BD", NO_BUNDLES, &[('A', gmpls(1, "graceful-deletion = true", ""))]);
    let mut net = deleting();
    let sent = Arc::new(Mutex::new(Vec::new()));
    let log = sent.clone();
    net.tap(move |_, sent| {
        let message = Message::decode(&sent.payload).unwrap();
        log.lock().unwrap().push((message.kind, message.object(Class::ADMIN_STATUS).is_some()));
        true
    });
    net.assert_clean_teardown(ms(10));
    let [path, resv, tear] = [MessageType::PATH, MessageType::RESV, MessageType::PATH_TEAR];
    let mut sent = sent.lock().unwrap().clone();
    sent.dedup();
    assert_eq!(sent, [(path, true), (resv, true), (tear, false)]);

    let mut net = deleting();
    net.tap(|from, _| from != id('D'));
    net.reload('A', "");
    net.run(secs(29));
    assert_eq!(labels_at(&net, 'B').len(), 1);
    net.run(secs(2));
    assert!(labels_at(&net, 'B').is_empty());

    let mut net = deleting();
    net.tap(|from, _| from != id('D'));
    net.command(id('A'), |router, now| router.shutdown(now));
    net.run(ms(10));
    assert!(labels_at(&net, 'B').is_empty());
}

/// RFC 3473 §7.2.1 lets a tail start the deletion.
#[test]
fn a_tunnel_whose_lsp_the_tail_deletes_is_signalled_again() {
    let mut net = network("AD", NO_BUNDLES, &[]);
    let last = Arc::new(Mutex::new(None));
    let log = last.clone();
    net.tap(move |_, sent| {
        if sent.payload[1] == MessageType::RESV.0 {
            *log.lock().unwrap() = Some(sent.clone());
        }
        true
    });
    net.reload('A', &gmpls(1, "fixed-filter = false", ""));
    net.run(secs(1));
    let sent = last.lock().unwrap().take().unwrap();
    let mut resv = Message::decode(&sent.payload).unwrap();
    let bits = AdminStatus::REFLECT | AdminStatus::DELETING;
    resv.objects.insert(3, Object::AdminStatus(AdminStatus { bits }));
    let (source, destination, payload) = (sent.source, sent.destination, resv.encode());
    let datagram = Datagram { interface: InterfaceId(1), source, destination, ttl: 255, payload };
    net.command(id('A'), |router, now| router.handle_rsvp(now, datagram));
    net.run(secs(1));
    assert_eq!(net.events('A', EventKind::TunnelDown), ["its deletion was asked for downstream"]);
    assert_eq!(net.path('A', 1), "AD");
}
