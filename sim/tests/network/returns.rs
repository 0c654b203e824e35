//! Going back to a repaired working route loses nothing, whatever false alarms come meanwhile.

use std::time::Duration;

use switchback_router::EventKind::*;
use switchback_sim::harness::Cut;

use crate::net::*;
use crate::random::GUARANTEED;

const SEGMENT: &str = "protection = 'segment'";

/// The benchmarks' ring, with `BC` cut for a while. Each write to a table is seen by itself.
fn on_backup(scheme: &str, cut_for: Duration) -> Net {
    let mut net = Net::new("AB BC AD:20 DC:20", 1);
    net.common = "[recovery]\nwait-to-restore = '200ms'".into();
    let mut net = net.up(&[('A', tunnel(1, 'C', &format!("bandwidth = '10M'; {scheme}")))]);
    net.conditions.switch_delay = Duration::from_nanos(1);
    net.fail("BC", Cut::Carrier);
    net.run(cut_for);
    net
}

#[test]
fn a_false_alarm_at_any_stage_of_a_return_loses_nothing() {
    // Shorter and longer than RSVP keeps a reservation on a failed link.
    for (scheme, cut_for) in [(SEGMENT, ms(200)), (SEGMENT, ms(1200)), (GUARANTEED, ms(1200))] {
        for links in ["BC", "AD", "DC", "AB AD", "CB CD"] {
            // In microseconds after the repair: before it, before the new Resv, and around the return.
            for alarm in [-50_000i64, -100, 100, 100_000, 201_000] {
                println!("{scheme}: {links}, {alarm} µs after a cut of {cut_for:?}");
                let mut net = on_backup(scheme, cut_for);
                let mut steps = [(0, None), (alarm, Some(false)), (alarm + 2000, Some(true))];
                steps.sort();
                let mut clock = -50_000;
                for (at, verdict) in steps {
                    let wait = at.abs_diff(std::mem::replace(&mut clock, at));
                    net.run_losing_nothing('A', 1, 'C', Duration::from_micros(wait));
                    match verdict {
                        Some(up) => links.split(' ').for_each(|link| net.judge(link, up)),
                        None => net.mend("BC"),
                    }
                }
                net.run_losing_nothing('A', 1, 'C', secs(1));
                assert_eq!([net.path('A', 1), net.reserved("DC")], ["ABC", "0"]);
                assert_eq!(net.events('A', TunnelRerouted), [""; 0]);
            }
        }
    }
}

#[test]
fn traffic_leaves_a_backup_that_stays_broken_before_its_label_is_given_up() {
    let mut net = on_backup(SEGMENT, ms(100));
    net.judge("DC", false);
    // With no other way it stays for as long as RSVP keeps the reservation.
    net.run_losing_nothing('A', 1, 'C', ms(990));
    net.await_path('A', 1, "AB!", ms(20));
    assert_eq!(net.at('D').speaker().lsp_count(), 1, "the PathTear is still on its way");
}
