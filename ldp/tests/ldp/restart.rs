//! Graceful restart, as the router that restarts and as its neighbour.

use std::time::Duration;

use switchback_ldp::{Config, GracefulRestart};
use switchback_mpls::fib::Key;
use switchback_mpls::{InterfaceId, Label, LabelPool};

use crate::network::*;

fn graceful(_: u8, config: &mut Config) {
    let (reconnect, recovery) = (Duration::from_secs(60), Duration::from_secs(90));
    config.graceful_restart = Some(GracefulRestart { reconnect, recovery });
}

/// Kills router 2 of a line of four, and starts it again with or without its tables. Its new labels
/// are apart from its old.
fn restart(network: &mut Network, preserve: bool) {
    let (now, tables) = (network.now, std::mem::take(&mut network[2].tables));
    let pool = LabelPool::new(Label::from_low_bits(9000)..=Label::MAX);
    network.start(2, network[2].speaker.config().clone(), pool);
    if preserve {
        network[2].speaker.handle_restart(now, tables.keys().copied());
        network[2].tables = tables;
    }
}

/// Whether router 1's traffic for router 4 is label-switched as far as router 3.
fn is_whole(network: &Network) -> bool {
    let next = |n: u8, label| network[n].legs(Key::Label(label)).first().map(|leg| leg.0);
    let first = network[1].ingress(loopback(4)).first().map(|leg| leg.0);
    first.and_then(|label| next(3, next(2, label)?)).is_some()
}

#[test]
fn labels_outlive_a_session_for_the_reconnect_time() {
    let mut network = Network::line(4, graceful);
    network.silent.insert(2);
    network.disconnect(2);
    network.wait(59.9);
    assert!(is_whole(&network) && network.neighbor(1, 2).unwrap().restarting);
    assert!(network[1].speaker.bindings_of(loopback(4))[0].stale);
    network.wait(0.2);
    assert!(network[1].ingress(loopback(4)).is_empty() && network.neighbor(1, 2).is_none());
}

#[test]
fn a_bfd_failure_spares_a_stopped_neighbour_only_if_it_can_restart() {
    for (can_restart, is_closed) in [(true, true), (true, false), (false, false)] {
        let mut network = Network::line(4, |n, config| {
            if can_restart || n != 2 {
                graceful(n, config)
            }
        });
        network.silent.insert(2);
        if is_closed {
            network.disconnect(2);
        }
        let now = network.now;
        network[1].speaker.handle_absence(now, InterfaceId(2));
        network.wait(1.0);
        assert_eq!(is_whole(&network), can_restart);
        network.wait(75.0);
        assert!(!is_whole(&network));
    }
}

#[test]
fn both_ends_must_offer_it() {
    for only in [1, 2] {
        let mut network = Network::line(4, |n, config| {
            if n == only {
                graceful(n, config)
            }
        });
        network.disconnect(2);
        network.settle();
        assert!(network[1].ingress(loopback(4)).is_empty());
    }
}

#[test]
fn the_lsp_is_whole_throughout_a_restart_and_stale_labels_then_go() {
    let mut network = Network::line(4, graceful);
    let old = network[2].local(loopback(4)).unwrap();
    restart(&mut network, true);
    network[2].speaker.handle_route(loopback(4), &[hop(2, 3)]);
    for _ in 0..890 {
        network.wait(0.1);
        assert!(is_whole(&network) && !network[2].ingress(loopback(4)).is_empty());
    }
    network[2].tables.remove(&Key::Label(old));
    assert!(
        network[1].remote(loopback(3), 2).is_some(),
        "not advertised again, but not yet expired"
    );
    network.wait(1.1);
    assert!(is_whole(&network) && network[1].remote(loopback(3), 2).is_none());
}

#[test]
fn a_new_label_waits_for_the_next_hops_until_the_recovery_time_is_over() {
    let mut network = Network::line(4, graceful);
    let old = network[2].local(loopback(4));
    network.silent.insert(3);
    restart(&mut network, true);
    network[2].speaker.handle_route(loopback(4), &[hop(2, 3)]);
    network.wait(30.0);
    assert!(network.is_up(1, 2) && is_whole(&network));
    network.wait(59.0);
    assert_eq!(network[1].remote(loopback(4), 2), old);
    network.wait(2.0);
    assert!(network[1].remote(loopback(4), 2) > old);
}

#[test]
fn a_router_that_lost_its_tables_has_its_old_labels_dropped_at_once() {
    let mut network = Network::line(4, graceful);
    restart(&mut network, false);
    network.wait(2.0);
    assert!(network.is_up(1, 2) && network[1].ingress(loopback(4)).is_empty());
}

#[test]
fn without_it_the_prefixes_that_a_crash_left_are_removed_at_once() {
    let mut network = Network::line(4, |_, _| {});
    restart(&mut network, true);
    network.wait(0.0);
    assert_eq!(network[2].ingress(loopback(4)), []);
}

#[test]
fn a_label_is_not_reused_while_a_restarting_neighbour_may_send_it() {
    let mut network = Network::line(2, graceful);
    network.silent.insert(2);
    network.disconnect(2);
    network.unroute(1, loopback(2));
    assert_eq!(network[1].pool.in_use(), 1);
    network.wait(60.0);
    assert_eq!(network[1].pool.in_use(), 0);
}
