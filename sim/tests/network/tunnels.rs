//! The head's work: routing, retrying and replacing LSPs.

use switchback_router::EventKind::*;
use switchback_router::show::State;
use switchback_sim::harness::Cut;

use crate::net::*;

const SQUARE: &str = "AB BC:10:bandwidth='15M':affinity=1 AD:20 DC:20";

fn square(tunnels: &[(char, String)]) -> Net {
    Net::new(SQUARE, 1).up(tunnels)
}

#[test]
fn a_route_meets_the_bandwidth_the_affinities_and_the_routers_asked_for() {
    for (keys, path) in [
        ("", "ABC"),
        ("bandwidth = '20M'", "ADC"),
        ("exclude-any = 1", "ADC"),
        ("via = ['D']", "ADC"),
    ] {
        assert_eq!(square(&[('A', tunnel(1, 'C', keys))]).path('A', 1), path, "{keys}");
    }
}

#[test]
fn a_tunnel_with_no_route_names_the_constraint() {
    for (keys, reason) in [
        ("bandwidth = '20G'", "no route to C has 20G free"),
        ("include-all = 1", "no route to C meets its affinities"),
    ] {
        let mut net = square(&[('A', tunnel(1, 'C', keys))]);
        let row = net.tunnel('A', 1);
        assert_eq!((row.state, row.reason.unwrap().as_str()), (State::Down, reason));
        assert_eq!(net.path('A', 1), "A");
    }
}

#[test]
fn a_refused_head_goes_round_the_full_link_and_returns_when_it_has_room() {
    let mut net = square(&[('B', tunnel(2, 'C', "bandwidth = '10M'"))]);
    net.reload('A', &tunnel(1, 'C', "bandwidth = '10M'"));
    net.await_path('A', 1, "ADC", ms(10));
    net.run_losing_nothing('A', 1, 'C', secs(200));
    assert_eq!(net.path('A', 1), "ADC");
    assert_eq!(net.tunnel('A', 1).reason, None);
    net.reload('B', "");
    net.run_losing_nothing('A', 1, 'C', secs(61));
    assert_eq!([net.path('A', 1), net.reserved("DC")], ["ABC", "0"]);
}

#[test]
fn a_head_that_is_always_refused_backs_off_and_says_where() {
    let mut net =
        Net::new("AB BC:10:bandwidth='15M'", 1).up(&[('B', tunnel(2, 'C', "bandwidth = '10M'"))]);
    net.reload('A', &tunnel(1, 'C', "bandwidth = '10M'"));
    net.run(secs(60));
    assert_eq!(net.tunnel('A', 1).reason.unwrap(), "requested bandwidth unavailable at B");
    let tries =
        net.at('A').speaker().counters().sent[&switchback_rsvp_te::packet::MessageType::PATH];
    assert!((8..=12).contains(&tries), "{tries} tries");
    assert_eq!(net.events('A', TunnelDown).len(), 1);
    net.reload('B', "");
    net.await_path('A', 1, "ABC", secs(40));
}

#[test]
fn new_bandwidth_is_made_before_the_old_is_broken_and_is_not_counted_twice() {
    let mut net = square(&[('A', tunnel(1, 'C', "bandwidth = '10M'"))]);
    for (bandwidth, path) in [("14M", "ABC"), ("20M", "ADC"), ("1M", "ABC")] {
        net.reload('A', &tunnel(1, 'C', &format!("bandwidth = '{bandwidth}'")));
        net.run_losing_nothing('A', 1, 'C', secs(1));
        assert_eq!([net.path('A', 1), net.reserved(&path[1..])], [path, bandwidth]);
    }
    net.assert_clean_teardown(secs(1));
}

#[test]
fn a_preempted_tunnel_finds_another_route() {
    let mut net = square(&[('A', tunnel(1, 'C', "bandwidth = '10M'"))]);
    net.reload('B', &tunnel(2, 'C', "bandwidth = '10M'; setup-priority = 0"));
    net.run(ms(10));
    assert_eq!([net.path('B', 2), net.path('A', 1)], ["BC", "ADC"]);
}

#[test]
fn reroute_acts_on_the_notice_and_an_unprotected_tunnel_on_rsvps_error() {
    let mut net =
        square(&[('A', tunnel(1, 'C', "protection = 'reroute'")), ('A', tunnel(2, 'C', ""))]);
    net.fail("BC", Cut::Carrier);
    net.await_path('A', 1, "ADC", ms(1));
    assert!(net.await_path('A', 2, "ADC", secs(2)) > ms(900));
}

#[test]
fn a_reload_leaves_untouched_tunnels_alone_and_moves_a_prefix() {
    let mut net = square(&[('A', tunnel(1, 'C', "")), ('A', tunnel(2, 'D', ""))]);
    let lsp = |net: &Net| net.at('A').lsp_rows(None).find(|row| row.name == "t1").unwrap();
    let before = lsp(&net);
    net.reload('A', &tunnel(1, 'C', "").replace("/32'", "/32', '172.16.0.2/32'"));
    net.run_losing_nothing('A', 1, 'C', secs(1));
    assert_eq!((lsp(&net), net.path('A', 2).as_str()), (before, "ABC"));
    assert_eq!(net.at('D').speaker().lsp_count(), 0);
}

#[test]
fn a_tunnel_comes_up_when_a_router_on_its_way_starts_late() {
    let mut net = Net::new("AB BC", 1);
    ['A', 'C'].into_iter().for_each(|router| net.boot(router));
    net.reload('A', &tunnel(1, 'C', ""));
    net.run(secs(100));
    assert_eq!(net.tunnel('A', 1).state, State::Down);
    net.boot('B');
    net.await_path('A', 1, "ABC", secs(1));
}

#[test]
fn the_state_of_a_dead_head_times_out() {
    let mut net = square(&[('A', tunnel(1, 'C', "bandwidth = '10M'; protection = 'segment'"))]);
    net.power_off(id('A'), Cut::Silent);
    net.run(secs(300));
    for router in ['B', 'C', 'D'] {
        assert_eq!(net.at(router).speaker().lsp_count(), 0, "at {router}");
        assert_eq!(net.labels(id(router)).unwrap().in_use(), 0);
    }
}

#[test]
fn a_head_on_its_shortest_route_rests_until_the_network_changes() {
    let tunnels = [('A', tunnel(1, 'D', "protection = 'reroute'; reoptimize = '1s'"))];
    let mut net = network("AB BD AC:20 CD:20", "rsvp.hello = '0s'", &tunnels);
    let is_at_rest = |net: &mut Net| {
        (0..20).any(|_| {
            net.run(secs(1));
            net.at('A').poll_timeout().is_none_or(|at| at > net.now() + secs(1))
        })
    };
    assert!(is_at_rest(&mut net));
    net.fail("BD", Cut::Carrier);
    assert!(is_at_rest(&mut net));
    assert_eq!(net.path('A', 1), "ACD");
    net.mend("BD");
    net.run(secs(3));
    assert_eq!(net.path('A', 1), "ABD");
}
