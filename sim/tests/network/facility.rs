//! RFC 4090's facility backup.

use switchback_router::EventKind::*;
use switchback_sim::harness::Cut;

use crate::net::*;

/// A line from `A` to `D` above a parallel one.
const LADDER: &str = "AB BC CD Aa:20 Bb:20 Cc:20 Dd:20 ab bc cd";

fn ladder() -> Net {
    Net::new(LADDER, 1).up(&[('A', tunnel(1, 'D', "bandwidth = '10M'; protection = 'facility'"))])
}

#[test]
fn each_router_bypasses_the_next_one_and_the_last_its_link() {
    let row = ladder().tunnel('A', 1);
    assert_eq!(row.segments, ["A-C", "B-D", "C-D"]);
    assert!(row.protected);
}

#[test]
fn the_router_at_the_failure_repairs_it_at_once_and_the_head_then_reroutes() {
    let mut net = ladder();
    net.fail("CD", Cut::Carrier);
    assert_eq!(net.await_path('A', 1, "ABCcdD", ms(1)), ms(0));
    net.run_losing_nothing('A', 1, 'D', secs(5));
    assert_eq!(net.events('A', TunnelRerouted).len(), 1);
    assert_eq!(net.events('B', Switched).len(), 0);
    net.assert_clean_teardown(secs(200));
}

#[test]
fn a_dead_router_is_bypassed() {
    let mut net = ladder();
    net.power_off(id('C'), Cut::Carrier);
    assert_eq!(net.await_path('A', 1, "ABbcdD", ms(1)), ms(0));
    net.run_losing_nothing('A', 1, 'D', secs(5));
}

#[test]
fn a_head_that_cannot_reroute_is_told_of_the_repair_and_stays_on_the_bypass() {
    let links = "AB BC Bp:10:bandwidth='1M' pC";
    let mut net = Net::new(links, 1)
        .up(&[('A', tunnel(1, 'C', "bandwidth = '10M'; protection = 'facility'"))]);
    net.fail("BC", Cut::Carrier);
    net.await_path('A', 1, "ABpC", ms(1));
    net.run_losing_nothing('A', 1, 'C', secs(600));
    let lsp = net.at('A').speaker().lsps(None).next().unwrap();
    assert!(
        lsp.history()
            .iter()
            .any(|entry| entry.what.to_string().starts_with("tunnel locally repaired"))
    );
    net.mend("BC");
    net.run_losing_nothing('A', 1, 'C', secs(10));
    assert_eq!(net.path('A', 1), "ABC");
}

#[test]
fn node_protection_comes_back_with_the_link_that_it_needs() {
    let mut net = ladder();
    net.fail("cd", Cut::Carrier);
    net.run(secs(1));
    assert!(!net.tunnel('A', 1).segments.contains(&"B-D".into()));
    net.mend("cd");
    net.run(secs(2));
    assert_eq!(net.tunnel('A', 1).segments, ["A-C", "B-D", "C-D"]);
}
