//! PSSRM.

use switchback_mpls::fib::Key;
use switchback_router::EventKind::*;
use switchback_router::show::{Active, State};
use switchback_sim::harness::Cut;

use crate::net::*;

fn protected(number: u8, to: char, keys: &str) -> String {
    tunnel(number, to, &format!("protection = 'segment'; {keys}"))
}

fn paper_with(links: &str, recovery: &str, tunnels: &[(char, String)]) -> Net {
    let mut net = Net::new(links, 1);
    net.common = format!("[recovery]\ngranularity = 3\n{recovery}");
    net.up(tunnels)
}

fn paper() -> Net {
    paper_with(PAPER, "", &[('A', protected(1, 'F', "bandwidth = '10M'"))])
}

/// The paper's network with 15M on the link in the middle of the near backup.
fn narrow() -> String {
    PAPER.replace("pq:30", "pq:30:bandwidth='15M'")
}

#[test]
fn backups_are_signalled_ahead_with_no_bandwidth() {
    let mut net = paper();
    assert_eq!(net.path('A', 1), "ABCDEF");
    let row = net.tunnel('A', 1);
    assert_eq!((row.state, row.protected, row.active), (State::Up, true, Active::Working));
    assert_eq!(row.segments, ["A-F", "B-E"]);
    for (branch, route) in [('A', "AxyF"), ('B', "BpqE")] {
        let [backup] = &net.backups(branch)[..] else { panic!("one backup at {branch}") };
        assert_eq!(
            (backup.route.concat(), backup.state, backup.bandwidth.bps()),
            (route.into(), State::Up, 0)
        );
    }
    assert_eq!(["CD", "pq", "xy"].map(|link| net.reserved(link)), ["10M", "0", "0"]);
    net.assert_clean_teardown(secs(2));
}

#[test]
fn granularity_sets_how_many_links_a_segment_spans() {
    let ladder = "AB BC CD DE Aa:20 Bb:20 Cc:20 Dd:20 Ee:20 ab bc cd de";
    for (granularity, expected) in
        [(1, "A-B A-C A-E B-C C-D C-E D-E"), (2, "A-C A-E C-E"), (4, "A-E")]
    {
        let mut net = Net::new(ladder, 1);
        net.common = format!("[recovery]\ngranularity = {granularity}");
        let mut segments = net.up(&[('A', protected(1, 'E', ""))]).tunnel('A', 1).segments;
        segments.sort();
        assert_eq!(segments.join(" "), expected);
    }
}

#[test]
fn a_branch_several_hops_upstream_reserves_then_switches_and_returns_after_repair() {
    let mut net = paper();
    net.fail("DE", Cut::Carrier);
    // Two hops for the notice, and a round trip of three.
    assert_eq!(net.await_path('A', 1, "ABpqEF", ms(40)).as_micros(), 800);
    assert_eq!(["Bp", "pq", "qE", "xy"].map(|link| net.reserved(link)), ["10M", "10M", "10M", "0"]);

    // Far longer than any soft state lives.
    net.run_losing_nothing('A', 1, 'F', secs(2 * 3600));
    assert_eq!((net.path('A', 1).as_str(), net.tunnel('A', 1).active), ("ABpqEF", Active::Backup));

    net.mend("DE");
    net.run_losing_nothing('A', 1, 'F', ms(1900));
    assert_eq!(net.path('A', 1), "ABpqEF", "it waits to restore");
    net.run_losing_nothing('A', 1, 'F', secs(5));
    assert_eq!((net.path('A', 1).as_str(), net.tunnel('A', 1).active), ("ABCDEF", Active::Working));
    assert_eq!(["CD", "pq"].map(|link| net.reserved(link)), ["10M", "0"]);
    assert_eq!(net.events('A', TunnelRerouted).len() + net.events('A', Switched).len(), 0);
    net.assert_clean_teardown(secs(2));
}

#[test]
fn bfd_finds_silent_and_one_way_failures() {
    for (link, how) in [("CD", Cut::Silent), ("CD", Cut::OneWay), ("DC", Cut::OneWay)] {
        let mut net = Net::new(PAPER, 1);
        net.interface = BFD.into();
        let mut net = net.up(&[('A', protected(1, 'F', "bandwidth = '10M'"))]);
        net.fail(link, how);
        let outage = net.await_path('A', 1, "ABpqEF", ms(15));
        assert!(outage > ms(6), "{outage:?} is less than two intervals");
        net.run(secs(3));
        net.mend(link);
        net.run_losing_nothing('A', 1, 'F', secs(8));
        assert_eq!(net.path('A', 1), "ABCDEF");
    }
}

#[test]
fn one_write_and_one_claim_move_every_lsp_of_a_group() {
    let tunnels: Vec<_> = (1..=50).map(|n| ('A', protected(n, 'F', "bandwidth = '1M'"))).collect();
    let mut net = paper_with(PAPER, "", &tunnels);
    let entries = |net: &Net| -> Vec<(Key, _)> {
        net.forwarder(id('B'))
            .unwrap()
            .entries()
            .map(|(key, entry, _)| (key, entry.clone()))
            .collect()
    };
    let before = entries(&net);
    assert_eq!(net.backups('B')[0].lsps, 50);
    net.fail("CD", Cut::Carrier);
    net.await_path('A', 1, "ABpqEF", ms(1));
    assert!((1..=50).all(|n| net.path('A', n) == "ABpqEF"));
    assert_eq!(entries(&net), before);
    assert_eq!(net.events('B', Claimed), ["50M for 50 LSPs to F"]);
}

#[test]
fn a_claim_with_more_digits_than_rsvp_carries_is_rounded_up() {
    let tunnels = [(1, "1G"), (2, "64k")]
        .map(|(n, it)| ('A', protected(n, 'F', &format!("bandwidth = '{it}'"))));
    let mut net = paper_with(PAPER, "", &tunnels);
    net.fail("CD", Cut::Carrier);
    net.await_path('A', 1, "ABpqEF", ms(1));
    assert_eq!(net.reserved("pq"), "1.00007G");
}

#[test]
fn the_sharing_limit_makes_further_backups() {
    let tunnels: Vec<_> = (1..=5).map(|n| ('A', protected(n, 'F', "bandwidth = '1M'"))).collect();
    let mut net = paper_with(PAPER, "max-sharing = 2", &tunnels);
    assert_eq!(net.backups('B').iter().map(|backup| backup.lsps).collect::<Vec<_>>(), [2, 2, 1]);
    net.fail("CD", Cut::Carrier);
    net.run(ms(5));
    assert!((1..=5).all(|n| net.path('A', n) == "ABpqEF"));
}

#[test]
fn a_link_outside_the_near_segment_is_recovered_end_to_end() {
    for link in ["AB", "EF"] {
        let mut net = paper();
        net.fail(link, Cut::Carrier);
        net.await_path('A', 1, "AxyF", ms(2));
        net.run_losing_nothing('A', 1, 'F', secs(600));
        net.mend(link);
        net.run_losing_nothing('A', 1, 'F', secs(5));
        assert_eq!((net.path('A', 1), net.reserved("xy")), ("ABCDEF".into(), "0".into()));
    }
}

#[test]
fn a_dead_router_is_recovered_by_a_backup_that_merges_beyond_it() {
    for (router, path) in [('C', "ABpqEF"), ('E', "AxyF"), ('B', "AxyF")] {
        let mut net = paper();
        net.power_off(id(router), Cut::Carrier);
        net.await_path('A', 1, path, ms(5));
        net.run_losing_nothing('A', 1, 'F', secs(300));
        net.boot(router);
        net.run_losing_nothing('A', 1, 'F', secs(60));
        assert_eq!(net.path('A', 1), "ABCDEF", "after {router} came back");
    }
}

#[test]
fn a_refusal_passes_recovery_to_the_wider_backup() {
    let mut net = paper_with(&narrow(), "", &[('A', protected(1, 'F', "bandwidth = '20M'"))]);
    net.fail("CD", Cut::Carrier);
    net.await_path('A', 1, "AxyF", ms(3));
    net.run_losing_nothing('A', 1, 'F', secs(10));
    assert_eq!(["Bp", "qE", "xy"].map(|link| net.reserved(link)), ["0", "0", "20M"]);
    assert_eq!(net.events('B', RecoveryFailed), ["1 LSP to F: the backup's bandwidth was refused"]);
}

#[test]
fn an_unanswered_claim_passes_recovery_to_the_wider_backup() {
    let mut net = paper();
    net.fail("pq", Cut::Silent);
    net.fail("CD", Cut::Carrier);
    let outage = net.await_path('A', 1, "AxyF", ms(40));
    assert!(outage >= ms(10), "{outage:?}");
}

#[test]
fn a_nearer_branch_that_says_nothing_is_waited_for_half_the_hold_on_time() {
    let mut net = paper();
    net.tap(|from, _| from != id('B'));
    net.fail("CD", Cut::Carrier);
    let outage = net.await_path('A', 1, "AxyF", ms(40));
    assert!((ms(20)..ms(22)).contains(&outage), "{outage:?}");
}

#[test]
fn the_higher_priority_wins_a_link_that_has_room_for_one() {
    let tunnels = [7, 0].map(|priority| {
        (
            'A',
            protected(
                priority + 1,
                'F',
                &format!("bandwidth = '10M'; setup-priority = {priority}"),
            ),
        )
    });
    let mut net = paper_with(&narrow(), "", &tunnels);
    net.fail("CD", Cut::Carrier);
    net.run(ms(40));
    assert_eq!([net.path('A', 1), net.path('A', 8)], ["ABpqEF", "AxyF"]);
}

#[test]
fn a_claim_that_collides_backs_off_and_succeeds_when_the_bandwidth_is_freed() {
    let links = "AB BC Ap:30 pC:30:bandwidth='15M'";
    let blocker = ('p', tunnel(2, 'C', "bandwidth = '10M'"));
    let mut net = paper_with(links, "", &[('A', protected(1, 'C', "bandwidth = '10M'")), blocker]);
    net.fail("BC", Cut::Carrier);
    net.run(ms(3));
    assert_eq!(net.path('A', 1), "ABC!");
    net.reload('p', "");
    net.await_path('A', 1, "ApC", ms(37));
    assert!(net.events('A', Claimed).len() > 1);
    assert_eq!(net.events('A', RecoveryFailed).len(), 0);
}

#[test]
fn when_the_hold_on_time_runs_out_the_head_says_why_and_reroutes() {
    let links = "AB BC Ap:30 pC:30:bandwidth='15M' Ax:90 xC:90";
    let blocker = ('p', tunnel(2, 'C', "bandwidth = '10M'"));
    let mut net = paper_with(links, "", &[('A', protected(1, 'C', "bandwidth = '10M'")), blocker]);
    net.fail("BC", Cut::Carrier);
    let outage = net.await_path('A', 1, "AxC", ms(50));
    assert!(outage >= ms(40), "{outage:?}");
    assert_eq!(net.events('A', RecoveryFailed).len(), 1);
}

#[test]
fn a_backup_too_long_for_the_hold_on_time_is_passed_over() {
    let links = PAPER.replace("pq:30", "pq:30:delay='25ms'");
    let mut net = paper_with(&links, "", &[('A', protected(1, 'F', "bandwidth = '10M'"))]);
    net.fail("CD", Cut::Carrier);
    net.await_path('A', 1, "AxyF", ms(2));
    assert_eq!(
        net.events('B', RecoveryFailed),
        ["1 LSP to F: no backup can be reserved within the hold-on time"]
    );
}

#[test]
fn switch_first_moves_traffic_before_the_bandwidth_is_there() {
    let mut net = paper_with(
        PAPER,
        "activation = 'switch-first'",
        &[('A', protected(1, 'F', "bandwidth = '10M'"))],
    );
    net.fail("CD", Cut::Carrier);
    assert_eq!(net.await_path('A', 1, "ABpqEF", ms(1)).as_micros(), 100);
    assert_eq!(net.reserved("pq"), "0");
    net.run(ms(1));
    assert_eq!(net.reserved("pq"), "10M");
}

#[test]
fn a_backup_in_use_is_topped_up_for_a_second_failure() {
    let links = "AB BC AD DC Ap:5 pC:5";
    let tunnels = [(1, "B"), (2, "D")]
        .map(|(n, via)| ('A', protected(n, 'C', &format!("bandwidth = '10M'; via = ['{via}']"))));
    let mut net = paper_with(links, "", &tunnels);
    net.fail("BC", Cut::Carrier);
    net.run(secs(1));
    net.fail("DC", Cut::Carrier);
    net.run(secs(1));
    assert_eq!([net.path('A', 1), net.path('A', 2), net.reserved("pC")], ["ApC", "ApC", "20M"]);
}

#[test]
fn a_second_failure_on_the_backup_moves_traffic_to_the_wider_one() {
    let mut net = paper();
    net.fail("CD", Cut::Carrier);
    net.run(secs(10));
    net.fail("pq", Cut::Carrier);
    net.await_path('A', 1, "AxyF", ms(3));
    net.run_losing_nothing('A', 1, 'F', secs(300));
    ["CD", "pq"].into_iter().for_each(|link| net.mend(link));
    net.run_losing_nothing('A', 1, 'F', secs(60));
    assert_eq!(net.path('A', 1), "ABCDEF");
    assert_eq!(net.tunnel('A', 1).segments, ["A-F", "B-E"]);
}

#[test]
fn a_backup_that_fails_is_replaced() {
    let mut net = paper_with(
        &format!("{PAPER} pr:30 rq:30"),
        "",
        &[('A', protected(1, 'F', "bandwidth = '10M'"))],
    );
    net.fail("pq", Cut::Carrier);
    net.run_losing_nothing('A', 1, 'F', secs(1));
    assert_eq!(net.backups('B')[0].route.concat(), "BprqE");
    net.fail("CD", Cut::Carrier);
    net.await_path('A', 1, "ABprqEF", ms(2));
}

#[test]
fn a_backup_avoids_the_shared_risks_of_its_segment() {
    let links = "AB:10:srlg=[7] Ap:10:srlg=[7] pB Aq:50 qB";
    let mut net = paper_with(links, "", &[('A', protected(1, 'B', "bandwidth = '10M'"))]);
    ["AB", "Ap"].into_iter().for_each(|link| net.fail(link, Cut::Carrier));
    net.await_path('A', 1, "AqB", ms(1));
    assert_eq!(net.events('A', TunnelRerouted).len(), 0);
}

#[test]
fn segments_set_by_hand_are_the_only_ones_and_a_gap_is_named() {
    let net = paper_with(
        PAPER,
        "",
        &[('A', protected(1, 'F', "segments = [{ branch = 'B', merge = 'E' }]"))],
    );
    let row = net.tunnel('A', 1);
    assert_eq!((row.segments, row.protected), (vec!["B-E".into()], false));
    assert_eq!(row.reason.unwrap(), "no backup is ready for A-B");
}

#[test]
fn a_router_that_stops_cleanly_has_its_traffic_moved_first() {
    let mut net = paper();
    net.command(id('D'), |router, now| router.shutdown(now));
    net.run_losing_nothing('A', 1, 'F', ms(5));
    assert_eq!(net.path('A', 1), "ABpqEF");
    assert!(net.at('D').has_stopped());
}

#[test]
fn traffic_that_was_switched_first_leaves_a_backup_that_refuses_it() {
    let tunnels = [('A', protected(1, 'C', "bandwidth = '10M'"))];
    let mut net =
        paper_with("AB BC Ap:30 pC:30:bandwidth='5M'", "activation = 'switch-first'", &tunnels);
    net.fail("BC", Cut::Carrier);
    net.await_path('A', 1, "ApC", ms(1));
    net.await_path('A', 1, "ABC!", ms(1));
}

#[test]
fn a_branch_too_slow_to_resignal_within_rsvps_grace_loses_no_lsp() {
    let tunnels: Vec<_> = (1..=100).map(|number| ('A', protected(number, 'F', ""))).collect();
    let mut net = paper_with(PAPER, "activation = 'switch-first'", &tunnels);
    let lsps = |net: &Net| {
        (1..=100)
            .map(|number| {
                net.at('A').tunnel_lsp(net.at('A').tunnel_id(&format!("t{number}")).unwrap())
            })
            .collect::<Vec<_>>()
    };
    let before = lsps(&net);
    net.fail("BC", Cut::Silent);
    net.judge("BC", false);
    // B has switched, and its bulk work first gets a turn after the grace has run out.
    net.command(id('B'), |router, now| {
        assert!(router.is_behind());
        (0..200).for_each(|_| router.handle_timeout(now + ms(1500)));
    });
    net.run(secs(5));
    assert_eq!(lsps(&net), before);
    assert_eq!([1, 100].map(|number| net.path('A', number)), ["ABpqEF"; 2]);
}

#[test]
fn the_loss_of_an_idle_backup_keeps_no_signalling_waiting() {
    let mut net = paper();
    net.judge("Bp", false);
    assert_eq!(net.backups('B')[0].state, State::Down);
    assert!(!net.at('B').is_behind());
}
