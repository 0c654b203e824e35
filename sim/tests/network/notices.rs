//! Failure notices over links that lose, repeat and reorder them.

use std::sync::{Arc, Mutex};

use switchback_mpls::InterfaceId;
use switchback_router::EventKind::*;
use switchback_router::show::State;
use switchback_rsvp_te::{Datagram, Transmit};
use switchback_sim::harness::Cut;

use crate::net::*;

fn paper(seed: u64) -> Net {
    Net::new(PAPER, seed).up(&[('A', tunnel(1, 'F', "bandwidth = '10M'; protection = 'segment'"))])
}

fn links_believed_down(net: &Net, router: char) -> Vec<String> {
    let down = net.at(router).link_rows().into_iter().filter(|row| row.state == State::Down);
    down.map(|row| row.a + &row.b).collect()
}

#[test]
fn every_router_learns_of_a_flapping_link_whatever_is_lost_repeated_or_reordered() {
    for seed in 0..20 {
        let mut net = paper(seed);
        (net.conditions.loss, net.conditions.duplication, net.conditions.jitter) =
            (0.3, 0.3, ms(2));
        for link in ["CD", "pq", "CD"] {
            net.fail(link, Cut::Carrier);
            net.run(ms(1));
            net.mend(link);
            net.run(ms(1));
        }
        net.fail("DE", Cut::Carrier);
        net.run(secs(5));
        for router in net.names() {
            assert_eq!(links_believed_down(&net, router), ["DE"], "at {router}, seed {seed}");
        }
        net.conditions.loss = 0.0;
        net.run(secs(30));
        assert!(net.path('A', 1).ends_with('F'), "seed {seed}\n{}", net.diary());
    }
}

#[test]
fn a_lost_notice_is_repeated_well_within_the_hold_on_time() {
    let mut net =
        Net::new("AB BC Ap:30 pC:30", 1).up(&[('A', tunnel(1, 'C', "protection = 'segment'"))]);
    let mut to_lose = 2;
    net.tap(move |_, _| {
        to_lose -= 1;
        to_lose < 0
    });
    net.fail("BC", Cut::Carrier);
    assert_eq!(net.await_path('A', 1, "ApC", ms(40)).as_micros(), 4100);
}

#[test]
fn a_stale_notice_switches_nothing() {
    let mut net = paper(1);
    let recorded: Arc<Mutex<Vec<Transmit>>> = Arc::default();
    let sink = recorded.clone();
    let to_b = net.topology().to(net.hop("CB")).address;
    net.tap(move |_, transmit| {
        sink.lock()
            .unwrap()
            .extend((transmit.destination == to_b && transmit.urgent).then(|| transmit.clone()));
        true
    });
    net.fail("CD", Cut::Carrier);
    net.run(secs(1));
    let notices = std::mem::take(&mut *recorded.lock().unwrap());
    assert!(!notices.is_empty());
    net.mend("CD");
    net.run(secs(10));
    for Transmit { source, destination, ttl, payload, .. } in notices {
        let datagram = Datagram { interface: InterfaceId(2), source, destination, ttl, payload };
        net.command(id('B'), |router, now| router.handle_rsvp(now, datagram));
    }
    net.run(secs(1));
    assert_eq!((net.events('B', Switched).len(), net.path('A', 1).as_str()), (1, "ABCDEF"));
    assert_eq!(links_believed_down(&net, 'B'), [""; 0]);
}

#[test]
fn a_restarted_router_learns_of_failures_and_withdraws_its_old_word() {
    let mut net = paper(1);
    ["xy", "pq"].into_iter().for_each(|link| net.fail(link, Cut::Carrier));
    net.run(secs(1));
    net.power_off(id('p'), Cut::Silent);
    net.mend("pq");
    net.run(secs(1));
    assert_eq!(links_believed_down(&net, 'A'), ["pq", "xy"]);
    net.boot('p');
    net.run(secs(1));
    for router in ['A', 'p'] {
        assert_eq!(links_believed_down(&net, router), ["xy"], "at {router}");
    }
}

#[test]
fn a_network_that_starts_sends_its_empty_reports_together() {
    let links: Vec<_> = ('a'..='z').map(|spoke| format!("H{spoke}")).collect();
    let mut net = Net::new(&links.join(" "), 1);
    let notices = Arc::new(Mutex::new(0));
    let counter = notices.clone();
    net.tap(move |_, transmit| {
        *counter.lock().unwrap() += usize::from(transmit.urgent);
        true
    });
    net.up(&[]);
    // Passed on one by one, the 26 spokes' reports would take 650 notices.
    let notices = *notices.lock().unwrap();
    assert!((links.len()..300).contains(&notices), "{notices}");
}
