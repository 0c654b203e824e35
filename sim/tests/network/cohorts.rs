//! Y.1720 selectors that share their routes, and so a protection group.

use std::net::Ipv4Addr;
use std::time::Duration;

use switchback_router::Command::{self, *};
use switchback_sim::harness::{Cut, Fate};

use crate::net::*;

/// Each scheme, with the router that has its selector and that router's working link.
const SCHEMES: [(&str, char, &str); 3] =
    [("1+1", 'C', "CB"), ("1:1", 'A', "AB"), ("shared-mesh", 'A', "AB")];
const TUNNELS: u8 = 40;

/// A ring on which the last tunnel has some keys of its own.
fn ring(scheme: &str, last: &str) -> Net {
    let keys = format!("protection = '{scheme}'; wait-to-restore = '2s'; oam = {{ probe = 'cv' }}");
    let own = |number| if number == TUNNELS { last } else { "" };
    let tunnels = (1..=TUNNELS).map(|n| ('A', tunnel(n, 'C', &format!("{keys}; {}", own(n)))));
    Net::new("AB BC AD:20 DC:20", 1).up(&Vec::from_iter(tunnels))
}

/// The tunnels whose traffic does not take this path.
fn off(net: &mut Net, path: &str) -> Vec<u8> {
    (1..=TUNNELS).filter(|&number| net.path('A', number) != path).collect()
}

fn command(net: &mut Net, at: char, number: u8, command: Command) {
    let name = format!("t{number}");
    net.command(id(at), |router, now| router.protect(now, &name, command)).unwrap().unwrap();
}

#[test]
fn all_move_in_the_step_that_learns_of_the_failure_either_way() {
    for (scheme, ..) in SCHEMES {
        let mut net = ring(scheme, "");
        net.fail("BC", Cut::Carrier);
        net.await_path('A', 1, "ADC", ms(1));
        assert_eq!(off(&mut net, "ADC"), [0; 0], "{scheme}");
        net.run(ms(10));
        net.mend("BC");
        net.run(secs(1));
        assert_eq!(off(&mut net, "ADC"), [0; 0], "{scheme} waits to restore");
        net.fail("DC", Cut::Carrier);
        net.await_path('A', 1, "ABC", ms(1));
        assert_eq!(off(&mut net, "ABC"), [0; 0], "{scheme}");
        net.mend("DC");
        net.assert_clean_teardown(secs(5));
    }
}

#[test]
fn each_keeps_its_own_command_and_hold_off_time() {
    for (scheme, selector, _) in SCHEMES {
        let mut net = ring(scheme, "hold-off = '100ms'");
        command(&mut net, selector, 38, Lockout);
        command(&mut net, selector, 39, ManualToProtection);
        assert_eq!(off(&mut net, "ABC"), [39], "{scheme}");
        net.fail("BC", Cut::Carrier);
        net.await_path('A', 1, "ADC", ms(1));
        assert_eq!(off(&mut net, "ADC"), [38, TUNNELS], "{scheme}");
        net.run(ms(101));
        assert_eq!(off(&mut net, "ADC"), [38], "{scheme}");
    }
}

#[test]
fn a_failure_that_is_over_before_a_selector_hears_of_it_still_makes_it_wait_to_restore() {
    for (scheme, _, link) in SCHEMES {
        let mut net = ring(scheme, "");
        [false, true].into_iter().for_each(|up| net.judge(link, up));
        net.run(secs(1));
        assert_eq!(off(&mut net, "ADC"), [0; 0], "{scheme}");
        net.run(secs(5));
        assert_eq!(off(&mut net, "ABC"), [0; 0], "{scheme}");
    }
}

#[test]
fn a_sink_passes_exactly_one_copy_between_any_two_writes() {
    let mut net = ring("1+1", "");
    net.conditions.switch_delay = Duration::from_nanos(1);
    for (order, path) in
        [(ManualToProtection, "ADC"), (Lockout, "ABC"), (Force, "ADC"), (Clear, "ABC")]
    {
        if order == Force {
            command(&mut net, 'C', 1, Clear);
        }
        command(&mut net, 'C', 1, order);
        let end = net.now() + ms(1);
        while net.step(end).is_some() {
            let traces = net.trace_copies(id('A'), Ipv4Addr::new(172, 16, 0, 1));
            let arrivals = traces.iter().filter(|it| it.fate == Fate::Delivered(id('C')));
            assert_eq!(arrivals.count(), 1, "{order:?}");
        }
        assert_eq!([net.path('A', 1), net.path('A', 2)], [path, "ABC"], "{order:?}");
    }
}
