//! Y.1720's schemes.

use std::net::Ipv4Addr;
use std::sync::mpsc;
use std::time::Duration;

use switchback_mpls::InterfaceId;
use switchback_router::Command::*;
use switchback_router::EventKind::*;
use switchback_router::show::{Active, SelectorCursor, SelectorRow, State};
use switchback_rsvp_te::packet::{Class, Message, MessageType, Object, Protection};
use switchback_rsvp_te::{Datagram, Transmit};
use switchback_sim::harness::{Cut, Fate};

use crate::net::*;

const RING: &str = "AB BC AD:20 DC:20";
const SELECTING: [&str; 3] = ["1+1", "1:1", "shared-mesh"];

fn paired(number: u8, to: char, scheme: &str, keys: &str) -> String {
    tunnel(number, to, &format!("bandwidth = '10M'; protection = '{scheme}'; {keys}"))
}

fn ring(scheme: &str, keys: &str) -> Net {
    Net::new(RING, 1).up(&[('A', paired(1, 'C', scheme, keys))])
}

fn command(net: &mut Net, at: char, command: switchback_router::Command) -> Result<(), String> {
    net.command(id(at), |router, now| router.protect(now, "t1", command))
        .unwrap()
        .map_err(|error| error.to_string())
}

fn copies_delivered(net: &mut Net) -> usize {
    let traces = net.trace_copies(id('A'), Ipv4Addr::new(172, 16, 0, 1));
    traces.iter().filter(|trace| trace.fate == Fate::Delivered(id('C'))).count()
}

#[test]
fn each_selector_switches_on_a_failure_and_waits_to_restore() {
    for scheme in SELECTING {
        let mut net = ring(scheme, "wait-to-restore = '3s'");
        let row = net.tunnel('A', 1);
        assert_eq!(
            (row.protected, row.route.concat(), row.backup_route.concat()),
            (true, "ABC".into(), "ADC".into()),
            "{scheme}"
        );
        net.fail("BC", Cut::Carrier);
        net.await_path('A', 1, "ADC", ms(1));
        net.run_losing_nothing('A', 1, 'C', secs(4));
        let row = net.tunnel('A', 1);
        assert_eq!(
            (row.state, row.protected, row.active),
            (State::Up, false, Active::Backup),
            "{scheme}"
        );
        assert_eq!(
            (net.reserved("DC").as_str(), copies_delivered(&mut net)),
            ("10M", 1),
            "{scheme}"
        );

        net.mend("BC");
        net.run_losing_nothing('A', 1, 'C', ms(2900));
        assert_eq!(net.path('A', 1), "ADC", "{scheme}");
        net.run_losing_nothing('A', 1, 'C', secs(1));
        assert_eq!(
            (net.path('A', 1).as_str(), net.tunnel('A', 1).active),
            ("ABC", Active::Working),
            "{scheme}"
        );
        assert_eq!(net.reserved("DC"), if scheme == "shared-mesh" { "0" } else { "10M" });
        net.assert_clean_teardown(secs(200));
    }
}

#[test]
fn probes_alone_find_a_silent_failure_within_50_ms() {
    for scheme in SELECTING {
        let mut net = Net::new("AB BC AD:20 DC:20", 1).up(&[('A', paired(1, 'C', scheme, ""))]);
        // One way, so that the BDI of 1:1 and shared mesh gets back with no help from routing.
        net.fail("BC", Cut::OneWay);
        let outage = net.await_path('A', 1, "ADC", ms(50));
        assert!(outage > ms(20), "{scheme}: {outage:?}");
    }
}

#[test]
fn a_bdi_gets_back_past_a_link_that_is_silent_both_ways() {
    for scheme in ["1:1", "shared-mesh"] {
        let mut net = ring(scheme, "");
        net.fail("BC", Cut::Silent);
        net.await_path('A', 1, "ADC", ms(50));
    }
}

#[test]
fn a_sink_does_not_return_to_a_new_working_lsp_before_the_head_sends_on_it() {
    let tunnel = paired(1, 'C', "1+1", "wait-to-restore = '1ms'");
    let mut net = Net::new("AB:10:delay='20ms' BC AD:20 DC:20", 1).up(&[('A', tunnel)]);
    net.fail("BC", Cut::Carrier);
    net.run(secs(5));

    net.mend("BC");
    net.run_losing_nothing('A', 1, 'C', secs(5));
    assert_eq!(net.path('A', 1), "ABC");
}

#[test]
fn an_old_bdi_does_not_hold_traffic_on_a_route_that_is_known_to_be_cut() {
    for (scheme, hold_off) in [("1:1", 0), ("1:1", 20), ("shared-mesh", 20)] {
        let mut net = ring(scheme, &format!("hold-off = '{hold_off}ms'"));
        net.fail("BC", Cut::OneWay);
        net.await_path('A', 1, "ADC", ms(100));
        net.mend("BC");
        net.run(ms(500));
        assert_eq!(net.at('A').selector_rows()[0].working_lsp, State::Down, "the BDI lingers");
        net.fail("DC", Cut::Carrier);
        net.await_path('A', 1, "ABC", ms(hold_off + 1));
        net.run_losing_nothing('A', 1, 'C', secs(5));
    }
}

#[test]
fn a_restarted_tail_that_hears_of_the_protection_lsp_first_takes_its_traffic() {
    let tunnel = paired(1, 'C', "1+1", "oam = { probe = 'cv' }");
    let mut net = Net::new(RING, 1).up(&[('A', tunnel)]);
    net.fail("BC", Cut::Carrier);
    net.power_off(id('C'), Cut::Carrier);
    net.run(ms(10));
    net.boot('C');
    net.await_path('A', 1, "ADC", ms(10));
}

#[test]
fn hold_off_delays_the_switch_and_a_non_revertive_selector_stays() {
    for scheme in SELECTING {
        let mut net = ring(scheme, "hold-off = '100ms'; revertive = false");
        net.fail("BC", Cut::Carrier);
        assert!(net.await_path('A', 1, "ADC", ms(101)) >= ms(100), "{scheme}");
        net.mend("BC");
        net.run_losing_nothing('A', 1, 'C', secs(5));
        assert_eq!(
            (net.path('A', 1).as_str(), net.tunnel('A', 1).protected),
            ("ADC", true),
            "{scheme}"
        );
    }
}

#[test]
fn commands_move_traffic_without_loss_and_a_refusal_names_what_outranks_it() {
    for scheme in SELECTING {
        let mut net = ring(scheme, "");
        for (order, refusal, path) in [
            (ManualToProtection, None, "ADC"),
            (ManualToWorking, Some("a manual switch"), "ADC"),
            (Clear, None, "ABC"),
            (Force, None, "ADC"),
            (Lockout, None, "ABC"),
            (Force, Some("lockout of protection"), "ABC"),
        ] {
            let expected = refusal
                .map(|request| format!("the command is refused: it is outranked by {request}"));
            assert_eq!(command(&mut net, 'A', order).err(), expected, "{scheme} {order:?}");
            net.run_losing_nothing('A', 1, 'C', ms(50));
            assert_eq!(net.path('A', 1), path, "{scheme} {order:?}");
        }
        net.fail("BC", Cut::Carrier);
        net.run(ms(100));
        assert!(net.path('A', 1).ends_with('!'), "{scheme} is locked out");
        command(&mut net, 'A', Clear).unwrap();
        net.await_path('A', 1, "ADC", ms(5));
        net.run(ms(5));
        assert!(
            command(&mut net, 'A', ManualToWorking).unwrap_err().ends_with("signal fail"),
            "{scheme}"
        );
    }
}

#[test]
fn the_tail_of_one_plus_one_takes_commands_too_and_other_schemes_take_none() {
    let mut net = ring("1+1", "");
    command(&mut net, 'C', Force).unwrap();
    net.run(ms(5));
    assert_eq!((net.path('A', 1).as_str(), net.tunnel('A', 1).active), ("ADC", Active::Backup));
    assert!(command(&mut net, 'B', Force).unwrap_err().starts_with("no tunnel named"));
    for scheme in ["packet-1+1", "segment"] {
        assert!(
            command(&mut ring(scheme, ""), 'A', Force).unwrap_err().contains("has no selector")
        );
    }
}

#[test]
fn packet_one_plus_one_delivers_each_packet_once_through_any_single_failure() {
    let mut net = ring("packet-1+1", "");
    for link in ["BC", "AD", "AB"] {
        for is_cut in [true, false] {
            if is_cut {
                net.fail(link, Cut::Carrier)
            } else {
                net.mend(link)
            }
            for _ in 0..30 {
                assert_eq!(copies_delivered(&mut net), 1, "{link}\n{}", net.diary());
                net.run(ms(100));
            }
        }
    }
    assert!(net.tunnel('A', 1).protected);
    net.assert_clean_teardown(secs(200));
}

#[test]
fn packet_one_plus_one_resynchronises_after_a_double_failure_and_a_restart_of_the_head() {
    let mut net = ring("packet-1+1", "window = 8");
    ["BC", "DC"].into_iter().for_each(|link| net.fail(link, Cut::Silent));
    (0..100).for_each(|_| assert_eq!(copies_delivered(&mut net), 0));
    ["BC", "DC"].into_iter().for_each(|link| net.mend(link));
    (0..100).for_each(|_| assert_eq!(copies_delivered(&mut net), 1));
    net.boot('A');
    net.run(secs(5));
    (0..100).for_each(|_| assert_eq!(copies_delivered(&mut net), 1));
}

#[test]
fn a_packet_one_plus_one_head_that_restarts_within_the_window_is_followed_at_once() {
    let mut net = ring("packet-1+1", "");
    (0..100).for_each(|_| assert_eq!(copies_delivered(&mut net), 1));
    net.boot('A');
    net.run(ms(100));
    (0..100).for_each(|_| assert_eq!(copies_delivered(&mut net), 1));
}

#[test]
fn a_packet_one_plus_one_tail_that_takes_over_its_tables_repeats_nothing() {
    let mut net =
        Net::new("AB BC AD:20 DC:20:delay='5ms'", 1).up(&[('A', paired(1, 'C', "packet-1+1", ""))]);
    net.run(secs(20));
    let config = net.config('C');
    net.kill(id('C'));
    net.restart(config);
    let end = net.now() + secs(20);
    while net.step(end).is_some() {
        assert_eq!(copies_delivered(&mut net), 1);
    }
    assert_eq!(net.at('C').speaker().lsp_count(), 2);
}

#[test]
fn nor_does_one_whose_first_lsp_after_the_restart_is_a_new_one() {
    let mut net = Net::new("AB:10:delay='5ms' BC AD:20 DC:20", 1);
    net = net.up(&[('A', paired(1, 'C', "packet-1+1", ""))]);
    net.fail("DC", Cut::Carrier);
    net.run(secs(20));
    let config = net.config('C');
    net.kill(id('C'));
    net.mend("DC");
    net.tap(|router, _| router != id('B'));
    net.restart(config);
    let end = net.now() + secs(2);
    while net.step(end).is_some() {
        assert_eq!(copies_delivered(&mut net), 1);
    }
    assert_eq!(net.at('C').speaker().lsp_count(), 1, "only the new LSP has been heard of");
}

#[test]
fn extra_traffic_shares_the_protection_bandwidth_until_the_working_traffic_needs_it() {
    let mut net = ring("1:1", "extra-prefixes = ['172.16.0.2/32']; wait-to-restore = '1s'");
    assert_eq!([net.path('A', 2), net.reserved("DC")], ["ADC", "10M"]);
    net.fail("BC", Cut::Carrier);
    net.await_path('A', 1, "ADC", ms(1));
    assert_eq!(net.path('A', 2), "A!");
    net.mend("BC");
    // The far-end defect ends 3 s after the last BDI, and then comes the wait to restore.
    net.await_path('A', 2, "ADC", secs(5));
    assert_eq!(net.path('A', 1), "ABC");
    net.assert_clean_teardown(secs(5));
}

#[test]
fn the_routes_are_found_as_a_pair_where_the_shortest_would_leave_no_backup() {
    let trap = "AB:1 BC:1 CD:1 Ax:5 xC:5 By:5 yD:6";
    let row = Net::new(trap, 1).up(&[('A', paired(1, 'D', "1:1", ""))]).tunnel('A', 1);
    assert_eq!([row.route.concat(), row.backup_route.concat()], ["AxCD", "AByD"]);
}

#[test]
fn the_routes_share_no_router_and_no_risk() {
    let links = "AB:10:srlg=[1] BC Ap pB Bq qC Ar:10:srlg=[1] rC:11 As:50 sC";
    let row = Net::new(links, 1).up(&[('A', paired(1, 'C', "1+1", ""))]).tunnel('A', 1);
    assert_eq!([row.route.concat(), row.backup_route.concat()], ["ABC", "AsC"]);
}

#[test]
fn with_no_disjoint_route_the_tunnel_is_up_unprotected_and_says_why() {
    for scheme in ["1+1", "1:1", "shared-mesh", "packet-1+1"] {
        let mut net = Net::new("AB BC", 1).up(&[('A', paired(1, 'C', scheme, ""))]);
        let row = net.tunnel('A', 1);
        assert_eq!(
            (net.path('A', 1).as_str(), row.state, row.protected),
            ("ABC", State::Up, false)
        );
        assert_eq!(
            row.reason.unwrap(),
            "protection LSP: no route avoids the links, routers and shared risks of the working LSP"
        );
    }
}

#[test]
fn a_pair_whose_working_lsp_had_to_join_the_protection_route_is_not_protected() {
    let mut net =
        Net::new("AB BC AD:20 DC:20 DE:20 EC:20", 1).up(&[('A', paired(1, 'C', "1:1", ""))]);
    ["AB", "DC"].into_iter().for_each(|link| net.fail(link, Cut::Carrier));
    net.await_path('A', 1, "ADEC", ms(100));
    net.mend("DC");
    net.run(secs(5));
    let reason = net.tunnel('A', 1).reason.unwrap();
    assert_eq!(reason, "protection LSP: shares a risk with the working LSP");
}

#[test]
fn a_pair_that_has_come_to_overlap_parts_again_when_it_can() {
    let mut net = Net::new("AB:20 BC:20 AD DC:40 DB:1", 1).up(&[('A', paired(1, 'C', "1:1", ""))]);
    ["AB", "DC"].into_iter().for_each(|link| net.fail(link, Cut::Carrier));
    net.await_path('A', 1, "ADBC", ms(100));
    ["AB", "DC"].into_iter().for_each(|link| net.mend(link));
    net.run(secs(5));
    let row = net.tunnel('A', 1);
    assert_eq!([row.route.concat(), row.backup_route.concat()], ["ABC", "ADC"]);
    assert!(row.protected);
}

#[test]
fn when_both_lsps_fail_the_head_finds_a_third_route() {
    for scheme in SELECTING {
        let mut net =
            Net::new(&format!("{RING} Ax:50 xC:50"), 1).up(&[('A', paired(1, 'C', scheme, ""))]);
        ["BC", "DC"].into_iter().for_each(|link| net.fail(link, Cut::Carrier));
        net.await_path('A', 1, "AxC", ms(100));
    }
}

#[test]
fn a_change_of_bandwidth_loses_nothing_and_a_change_of_scheme_leaves_nothing() {
    let mut net = ring("none", "");
    for scheme in ["1+1", "packet-1+1", "shared-mesh", "1:1", "segment"] {
        net.reload('A', &paired(1, 'C', scheme, ""));
        net.run(secs(3));
        net.reload('A', &paired(1, 'C', scheme, "").replace("10M", "20M"));
        net.run_losing_nothing('A', 1, 'C', secs(3));
        assert_eq!(
            (net.tunnel('A', 1).protected, net.reserved("BC").as_str()),
            (true, "20M"),
            "{scheme}\n{}",
            net.diary()
        );
    }
    assert_eq!(net.events('A', Switched).len() + net.events('C', Switched).len(), 0);
    net.assert_clean_teardown(secs(5));
}

#[test]
fn an_extra_lsp_that_is_always_refused_backs_off() {
    let tunnel = paired(1, 'C', "1:1", "extra-prefixes = ['172.16.0.2/32']");
    let mut net = Net::new("AB BC AD:20 DC:20:bandwidth='25M'", 1)
        .up(&[('A', tunnel.clone()), ('D', crate::net::tunnel(3, 'C', "bandwidth = '10M'"))]);
    net.reload('A', &tunnel.replace("10M", "20M"));
    net.run(secs(2));
    let errors =
        net.at('D').speaker().counters().sent[&switchback_rsvp_te::packet::MessageType::PATH_ERR];
    assert!((2..40).contains(&errors), "{errors} refusals");
}

#[test]
fn a_restarted_head_withdraws_its_command_and_is_obeyed_again() {
    let mut net = ring("1+1", "oam = { probe = 'cv' }");
    for order in [ManualToWorking, Clear, Force] {
        command(&mut net, 'A', order).unwrap();
        net.run(ms(10));
    }
    assert_eq!(net.path('A', 1), "ADC");
    let config = net.config('A');
    net.kill(id('A'));
    net.start(config);
    net.run(secs(20));
    assert_eq!(net.at('C').selector_rows()[0].request.to_string(), "no request");
    command(&mut net, 'A', Force).unwrap();
    net.await_path('A', 1, "ADC", ms(10));
}

#[test]
fn a_command_given_before_a_restarted_head_has_signalled_is_obeyed() {
    let mut net = ring("1+1", "oam = { probe = 'cv' }");
    command(&mut net, 'A', Force).unwrap();
    net.await_path('A', 1, "ADC", ms(10));
    net.fail("AB", Cut::Carrier);
    let config = net.config('A');
    net.kill(id('A'));
    net.restart(config);
    net.run(Duration::ZERO);
    command(&mut net, 'A', Lockout).unwrap();
    net.run(secs(20));
    assert_eq!(net.at('C').selector_rows()[0].request.to_string(), "lockout of protection");
}

#[test]
fn a_restarted_head_does_not_take_the_old_protection_lsp_for_its_working_one() {
    for scheme in SELECTING {
        let mut net = ring(scheme, "wait-to-restore = '1s'");
        let senders =
            |net: &Net| Vec::from_iter(net.at('D').speaker().lsps(None).map(|it| it.sender()));
        let (config, old) = (net.config('A'), senders(&net));
        net.kill(id('A'));
        net.fail("AB", Cut::Carrier);
        net.run(ms(100));
        net.restart(config);
        net.run(secs(5));
        let lsp = net.at('A').speaker().lsps(None).next().unwrap();
        assert!(lsp.is_up() && !old.contains(&lsp.sender()), "{scheme}");
        net.mend("AB");
        net.run(secs(10));
        let row = net.tunnel('A', 1);
        assert!(row.protected && row.active == Active::Working, "{row:?}\n{}", net.diary());
    }
}

#[test]
fn a_tail_follows_an_lsp_that_changes_sides() {
    let (mut net, (tap, sent)) = (Net::new(RING, 1), mpsc::channel());
    let to_c = net.topology().to(net.hop("DC")).address;
    net.tap(move |router, transmit| router != id('D') || tap.send(transmit.clone()).is_ok());
    let mut net = net.up(&[('A', paired(1, 'C', "1+1", ""))]);
    let signals =
        |net: &Net| net.at('C').selector_rows().pop().map(|it| [it.working_lsp, it.protection_lsp]);
    assert_eq!(signals(&net), Some([State::Up, State::Up]));

    let paths = sent.try_iter().filter_map(|transmit| {
        let message = Message::decode(&transmit.payload).unwrap();
        let mut messages = message.bundled.clone().into_iter().chain([message]);
        Some((transmit, messages.rfind(|it| it.kind == MessageType::PATH)?))
    });
    let (Transmit { source, ttl, .. }, mut path) = paths.last().unwrap();
    path.objects.retain(|object| object.class() != Class::MESSAGE_ID);
    for object in &mut path.objects {
        if let Object::Protection(protection) = object {
            protection.flags &= !Protection::PROTECTING;
        }
    }
    let datagram = Datagram {
        interface: InterfaceId(2),
        source,
        destination: to_c,
        ttl,
        payload: path.encode(),
    };
    net.command(id('C'), |router, now| router.handle_rsvp(now, datagram));
    assert_eq!(signals(&net), Some([State::Up, State::Down]));
}

#[test]
fn each_scheme_is_signalled_with_its_protection_type_and_flags() {
    let schemes = [
        ("reroute", 0x01, None),
        ("1+1", 0x08, Some(0x60)),
        ("packet-1+1", 0x08, Some(0x60)),
        ("1:1", 0x04, Some(0x60)),
        ("shared-mesh", 0x02, Some(0xC0)),
    ];
    for (scheme, code, protecting) in schemes {
        let net = ring(scheme, "oam = { probe = 'cv' }");
        let seen_at = |router| match net
            .at(router)
            .speaker()
            .lsps(None)
            .next()?
            .path_object(Class::PROTECTION)?
        {
            Object::Protection(object) => Some((object.scheme, object.flags)),
            _ => None,
        };
        assert_eq!(seen_at('B').unwrap().0, code, "{scheme}");
        assert_eq!(seen_at('D'), protecting.map(|flags| (code, flags)), "{scheme}");
    }
}

#[test]
fn a_pair_that_is_added_again_while_it_is_being_removed_comes_up_whole() {
    let text = paired(1, 'C', "1:1", "extra-prefixes = ['172.16.0.2/32']");
    let mut net = Net::new(RING, 1).up(&[('A', text.clone())]);
    // The word that its sink is disarmed is lost, so the protection LSP lingers.
    net.fail("DC", Cut::Silent);
    net.reload('A', "");
    net.run(ms(300));
    net.mend("DC");
    net.reload('A', &text);
    net.run(secs(20));
    assert!(net.tunnel('A', 1).protected);
    assert_eq!([1, 2].map(|number| net.path('A', number)), ["ABC", "ADC"]);
}

#[test]
fn selectors_read_one_at_a_time_are_those_read_at_once() {
    let pair = |number, to, scheme| tunnel(number, to, &format!("protection = '{scheme}'"));
    let net = Net::new("AB BC CA", 1).up(&[
        ('A', pair(4, 'C', "1:1") + &pair(3, 'C', "1+1")),
        ('C', pair(2, 'A', "1+1") + &pair(5, 'A', "packet-1+1") + &pair(1, 'A', "1+1")),
    ]);
    let next = |cursor| net.at('A').selectors(cursor).next();
    let steps = std::iter::successors(next(SelectorCursor::default()), |(cursor, _)| next(*cursor));
    let mut rows = Vec::from_iter(steps.take(9).map(|(_, row)| row));
    SelectorRow::sort(&mut rows);
    assert_eq!(Vec::from_iter(rows.iter().map(|row| &row.tunnel)), ["t3", "t4", "t1", "t2"]);
    assert_eq!(rows, net.at('A').selector_rows());
}
