//! Graceful restart, through whole routers.

use switchback_router::EventKind;
use switchback_router::config::Config;
use switchback_router::show::State;
use switchback_sim::harness::Cut;

use crate::net::*;

/// Slower than [`BFD`], so that minutes pass cheaply.
const SLOW_BFD: &str = "bfd = { interval = '200ms', multiplier = 3 }";

fn with_interfaces(links: &str, interface: &str, keys: &str) -> Net {
    let mut net = Net::new(links, 1);
    net.interface = interface.into();
    net.up(&[('A', tunnel(1, 'F', &format!("bandwidth = '10M'; {keys}")))])
}

/// Kills a router for 20 s, and follows the traffic until well after its old entries are swept.
#[track_caller]
fn restart_losing_nothing(net: &mut Net, router: char) {
    net.kill(id(router));
    net.run_losing_nothing('A', 1, 'F', secs(20));
    let config = net.config(router);
    net.restart(config);
    net.run_losing_nothing('A', 1, 'F', secs(70));
    assert_eq!(net.events('A', EventKind::TunnelDown).iter().filter(|_| router != 'A').count(), 0);
    assert_eq!(net.tunnel('A', 1).state, State::Up);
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
fn with_bfd_a_restart_loses_nothing_though_there_is_no_way_round() {
    for (links, scheme) in [("AB BF", "none"), ("AB BF", "reroute"), ("AB BC CF Bx xF", "segment")]
    {
        for router in "ABF".chars() {
            println!("{scheme}, {router}");
            let mut net =
                with_interfaces(links, SLOW_BFD, &format!("protection = '{scheme}'; via = ['B']"));
            let path = net.path('A', 1);
            restart_losing_nothing(&mut net, router);
            assert_eq!(net.path('A', 1), path);
        }
    }
}

#[test]
fn with_bfd_protected_traffic_goes_round_a_restarting_router_and_comes_back() {
    let mut net = with_interfaces(PAPER, BFD, "protection = 'segment'");
    net.kill(id('C'));
    net.run_losing_nothing('A', 1, 'F', secs(2));
    assert_eq!(net.path('A', 1), "ABpqEF");
    let config = net.config('C');
    net.restart(config);
    net.run_losing_nothing('A', 1, 'F', secs(5));
    assert_eq!(net.path('A', 1), "ABCDEF");
}

#[test]
fn a_stopped_daemon_is_awaited_for_its_restart_time_and_no_longer_than_carrier_lasts() {
    for (cut, lasts) in [(None, 59..64), (Some(Cut::Carrier), 5..8)] {
        let mut net = with_interfaces("AB BF", SLOW_BFD, "");
        net.kill(id('B'));
        net.run(secs(5));
        cut.into_iter().for_each(|how| net.fail("AB", how));
        let is_down = |net: &mut switchback_sim::harness::Harness| {
            net.router(id('A')).unwrap().tunnel_row("t1").unwrap().state == State::Down
        };
        let took = 5 + net.run_until(secs(70), is_down).unwrap().as_secs();
        assert!(lasts.contains(&took), "{cut:?}: {took} s");
    }
}

/// The tunnel has no other route, and its backup has no room for two reservations.
#[test]
fn traffic_on_a_backup_survives_the_restart_of_any_router_and_returns_after_the_repair() {
    const LINKS: &str = "AB BC CD DE EF Bp:30:bandwidth='15M' pE:30:bandwidth='15M'";
    const SHORT: &str = "AB BC CE EF Bp:30 pE:30";
    const HEAD: &str = "AC CE EF Ap:30 pE:30";
    for (links, scheme, failed, routers, path) in [
        (LINKS, "segment", "BC", "B", "ABpEF"),
        (LINKS, "segment", "CD", "ABpEF", "ABpEF"),
        (SHORT, "facility", "BC", "ABpEF", "ABpEF"),
        (HEAD, "segment", "CE", "A", "ApEF"),
    ] {
        for (router, bfd) in routers.chars().flat_map(|it| [(it, ""), (it, SLOW_BFD)]) {
            println!("{scheme}, {failed}, {router}, {bfd}");
            let keys = format!("protection = '{scheme}'; via = ['C', 'E']");
            let mut net = with_interfaces(links, bfd, &keys);
            let working = net.path('A', 1);
            net.fail(failed, Cut::Carrier);
            net.run(secs(5));
            assert_eq!(net.path('A', 1), path);
            restart_losing_nothing(&mut net, router);
            assert_eq!(net.path('A', 1), path);
            assert_eq!(net.reserved("pE"), if scheme == "segment" { "10M" } else { "0" });
            net.mend(failed);
            net.run_losing_nothing('A', 1, 'F', secs(40));
            assert_eq!(net.path('A', 1), working);
        }
    }
}

#[test]
fn a_backup_that_cannot_be_taken_over_carries_its_traffic_until_the_old_entries_are_swept() {
    // A head that no neighbour can remind, and a branch that cannot know its next router for dead.
    for (links, scheme, router) in
        [("AC CE EF Ap pE", "segment", 'A'), ("AB BC CE EF Bp pE", "facility", 'B')]
    {
        let mut net =
            with_interfaces(links, SLOW_BFD, &format!("protection = '{scheme}'; via = ['C']"));
        net.power_off(id('C'), Cut::Silent);
        net.run(secs(5));
        net.kill(id(router));
        let config = net.config(router);
        net.restart(config);
        net.run_losing_nothing('A', 1, 'F', secs(59));
        net.run(secs(2));
        assert!(!net.path('A', 1).ends_with('F'), "{scheme}");
    }
}

#[test]
fn with_bfd_a_backup_in_use_moves_off_a_restarting_router_if_it_can() {
    let links = "AB BC CF Bp:20 pF:20 Bq:30 qF:30";
    let mut net = with_interfaces(links, SLOW_BFD, "protection = 'segment'; via = ['C']");
    net.fail("BC", Cut::Carrier);
    net.await_path('A', 1, "ABpF", ms(10));
    net.kill(id('p'));
    net.await_path('A', 1, "ABqF", secs(1));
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
