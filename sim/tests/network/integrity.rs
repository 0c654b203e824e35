//! RFC 2747, through whole routers.

use std::sync::{Arc, Mutex};

use switchback_mpls::InterfaceId;
use switchback_router::show::State;
use switchback_rsvp_te::packet::{Class, Message, MessageType};
use switchback_rsvp_te::{Datagram, Transmit};
use switchback_sim::harness::Cut;

use crate::net::*;

const KEYS: &str = "[rsvp]\nkeys = [{ id = 1, secret = 'right' }]";

fn protected(common: &str) -> Net {
    network(PAPER, common, &[('A', tunnel(1, 'F', "bandwidth = '10M'; protection = 'segment'"))])
}

/// All that `C` tells `B` while the link from `C` to `D` is down.
fn record_a_failure(net: &mut Net) -> Vec<Transmit> {
    let recording = Arc::new(Mutex::new(Vec::new()));
    let log = recording.clone();
    net.tap(move |from, sent| {
        if from == id('C') && sent.destination.octets() == [10, 0, 1, 1] {
            log.lock().unwrap().push(sent.clone());
        }
        true
    });
    net.fail("CD", Cut::Carrier);
    net.run(secs(10));
    assert_eq!(net.path('A', 1), "ABpqEF");
    std::mem::take(&mut recording.lock().unwrap())
}

/// Gives `B` messages as from `C`, and says where the traffic then goes.
fn play(net: &mut Net, recording: &[Transmit]) -> String {
    for Transmit { source, destination, ttl, payload, .. } in recording.iter().cloned() {
        let datagram = Datagram { interface: InterfaceId(2), source, destination, ttl, payload };
        net.command(id('B'), |router, now| router.handle_rsvp(now, datagram));
    }
    let has_news = net.at('B').link_rows().iter().any(|it| it.state != State::Up);
    net.run(ms(1));
    format!("{}{}", net.path('A', 1), if has_news { ", and a link is down" } else { "" })
}

#[test]
fn a_forged_failure_notice_moves_traffic_only_without_integrity() {
    // What C would say is learnt from a network of the same shape, with or without a key.
    let notices = |common: &str| {
        let mut all = record_a_failure(&mut protected(common));
        all.retain(|sent| sent.payload[1] == MessageType::NOTIFY.0);
        all.truncate(1);
        all
    };
    let unsigned = notices("");
    assert_eq!(play(&mut protected(""), &unsigned), "ABpqEF, and a link is down");

    let mut stripped = notices(KEYS);
    let mut message = Message::decode(&stripped[0].payload).unwrap();
    message.objects.retain(|object| object.class() != Class::INTEGRITY);
    stripped[0].payload = message.encode();
    let mut net = protected(KEYS);
    for forgery in [unsigned, stripped, notices(&KEYS.replace("right", "wrong"))] {
        assert_eq!(play(&mut net, &forgery), "ABCDEF");
    }
    let counted =
        |reason| net.at('B').rsvp_counter_rows().iter().any(|it| it.detail == Some(reason));
    assert!(counted("unsigned") && counted("bad-digest"));
}

#[test]
fn a_replayed_failure_notice_moves_no_traffic_even_just_after_a_start() {
    for (common, after_start) in [("", "ABCDEF, and a link is down"), (KEYS, "ABCDEF")] {
        let mut net = protected(common);
        let recording = record_a_failure(&mut net);
        net.mend("CD");
        net.run(secs(10));
        assert_eq!(play(&mut net, &recording), "ABCDEF");

        // Nothing newer reaches B, which has forgotten all numbers.
        net.kill(id('B'));
        net.tap(|from, _| from == id('B'));
        let config = net.config('B');
        net.restart(config);
        assert_eq!(play(&mut net, &recording), after_start);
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
