//! Each kind of entry, and the reserved labels.

use std::collections::BTreeMap;

use switchback_mpls::Payload;
use switchback_mpls::fib::{Action, GroupId, InvalidEntry, Selection};
use switchback_mpls::forwarder::{DropReason, Probe, PuntReason};

use super::*;

const GROUP: GroupId = GroupId(7);
const TUNNEL: Key = Key::Tunnel(TunnelId(1));

fn oam(under: u32) -> Frame {
    Frame::control(&[label(under)], 255, Payload::Oam(&[1; 44]))
}

fn probe(key: Key, branch: Option<u8>) -> Probe<'static> {
    Probe { key, branch, ttl: 255, payload: Payload::Oam(&[1; 44]) }
}

#[test]
fn the_longest_prefix_wins_and_then_the_first_origin() {
    let tunnel = Key::Prefix("10.1.3.0/24".parse().unwrap(), Origin::Tunnel);
    let entries = [(prefix("10.0.0.0/8"), 108), (prefix("10.1.3.0/24"), 124), (tunnel, 125)];
    let mut router = router(entries.map(|(key, out)| (key, leg(out).into())));
    for (key, out) in entries.into_iter().rev() {
        assert_eq!(labels(&sent(router.receive(EDGE, &UDP.under(&[]))).frame), [out]);
        router.apply(&Change::Remove(key)).unwrap();
    }
    assert_eq!(delivered(router.receive(EDGE, &UDP.under(&[]))), UDP.under(&[]));
}

#[test]
fn own_addresses_connected_subnets_and_groups_stay_out_of_lsps() {
    let mut router = router([(prefix("0.0.0.0/0"), leg(100).into())]);
    for to in ["10.0.1.1", "10.0.2.77", "224.0.0.2", "255.255.255.255"] {
        let packet = Udp { to, ..UDP }.under(&[]);
        assert_eq!(delivered(router.receive(EDGE, &packet)), packet);
    }
}

#[test]
fn one_selection_moves_every_member_and_a_probe_can_stay_behind() {
    let member = |n: u32| {
        let merge_labels = [label(3), label(300 + n), label(3), label(3)];
        (
            incoming(20 + n),
            Action::Protected { working: leg(200 + n), group: GROUP, merge_labels }.into(),
        )
    };
    let mut router = router([member(0), member(1)]);
    let backup = Selection::Backup { slot: 1, label: label(900), next_hop: neighbor(9) };
    router.apply(&Change::Select(GROUP, backup)).unwrap();
    for n in 0..2 {
        let out = sent(router.receive(CORE, &UDP.under(&[(20 + n, 0, 9)])));
        assert_eq!((labels(&out.frame), out.next_hop), (vec![900, 300 + n], neighbor(9)));
    }
    assert_eq!(labels(&sent(router.probe(&probe(incoming(20), Some(0)))).frame), [200, 14]);
    router.apply(&Change::Select(GROUP, Selection::Working)).unwrap();
    assert_eq!(labels(&sent(router.receive(CORE, &UDP.under(&[(21, 0, 9)]))).frame), [201]);
}

#[test]
fn tunnels_nest_seven_deep_and_a_cycle_of_them_is_dropped() {
    let nested = (1..7).map(|id| (Key::Tunnel(TunnelId(id)), into_tunnel(100 + id, id + 1).into()));
    let outermost = Key::Tunnel(TunnelId(7));
    let ends = [(prefix("10.1.3.0/24"), into_tunnel(3, 1).into()), (outermost, leg(107).into())];
    let mut router = router(nested.chain(ends));
    let out = sent(router.receive(EDGE, &UDP.under(&[])));
    assert_eq!(labels(&out.frame), [107, 106, 105, 104, 103, 102, 101]);
    router.apply(&Change::Install(outermost, into_tunnel(3, 1).into())).unwrap();
    assert_eq!(router.receive(EDGE, &UDP.under(&[])), Verdict::Drop(DropReason::TooDeep));
}

#[test]
fn flows_spread_over_the_branches_and_each_keeps_to_one() {
    let mut router =
        router([(incoming(20), Action::Forward((100..104).map(leg).collect()).into())]);
    let mut flows = BTreeMap::<_, u32>::new();
    for port in 0..1000 {
        let [short, long] = [8, 900].map(|size| {
            labels(
                &sent(router.receive(CORE, &Udp { port, size, ..UDP }.under(&[(20, 0, 9)]))).frame,
            )
        });
        assert_eq!(short, long);
        *flows.entry(short).or_default() += 1;
    }
    assert!(flows.len() == 4 && flows.values().all(|n| (200..300).contains(n)), "{flows:?}");
    assert_eq!(labels(&sent(router.probe(&probe(incoming(20), Some(2)))).frame), [102, 14]);
}

#[test]
fn an_interfaces_own_label_space_comes_first() {
    let own = Key::InterfaceLabel(EDGE, label(20));
    let mut router = router([(incoming(20), leg(100).into()), (own, leg(200).into())]);
    let packet = UDP.under(&[(20, 0, 9)]);
    assert_eq!(router.receive(EDGE, &packet), Verdict::Drop(DropReason::NotMplsInterface));
    router.attach(&interface(EDGE), true);
    assert_eq!(labels(&sent(router.receive(EDGE, &packet)).frame), [200]);
    assert_eq!(labels(&sent(router.receive(CORE, &packet)).frame), [100]);
}

#[test]
fn reserved_labels_have_their_fixed_meanings() {
    let mut router = router([(incoming(20), leg(21).into())]);
    let v6 = Udp { to: HOST6, ..UDP };
    assert_eq!(delivered(router.receive(CORE, &UDP.under(&[(0, 0, 64)]))), UDP.under(&[]));
    assert_eq!(delivered(router.receive(CORE, &v6.under(&[(2, 0, 64)]))), v6.under(&[]));
    assert_eq!(
        labels(&sent(router.receive(CORE, &UDP.under(&[(0, 0, 9), (20, 0, 9)]))).frame),
        [21]
    );
    let implicit_null = router.receive(CORE, &UDP.under(&[(3, 0, 9)]));
    assert_eq!(implicit_null, Verdict::Drop(DropReason::ReservedLabel));
    assert_eq!(punted(router.receive(CORE, &oam(3))).reason, PuntReason::Oam);

    let alert = punted(router.receive(CORE, &UDP.under(&[(1, 0, 9), (20, 0, 9)])));
    assert_eq!(alert.reason, PuntReason::RouterAlert);
    assert_eq!(labels(&sent(router.resume(&alert, &alert.answers([])[0])).frame), [1, 21]);
}

#[test]
fn suppression_outlasts_a_replacement_and_lets_probes_through() {
    let mut router = router([(incoming(20), Action::Pop.into())]);
    router.apply(&Change::Suppress(incoming(20), true)).unwrap();
    router.apply(&Change::Install(incoming(20), Action::Pop.into())).unwrap();
    assert_eq!(
        router.receive(CORE, &UDP.under(&[(20, 0, 9)])),
        Verdict::Drop(DropReason::Suppressed)
    );
    let punt = punted(router.receive(CORE, &oam(20)));
    assert_eq!((punt.reason, punt.stack[0].label), (PuntReason::Oam, label(20)));
    assert_eq!(punted(router.receive(CORE, &oam(99))).reason, PuntReason::NoEntry);
}

/// The two copies that a bridge makes of one packet.
fn bridged(head: &mut Forwarder) -> [Frame; 2] {
    let Verdict::Send(copies) = head.receive(EDGE, &UDP.under(&[])) else { panic!("not sent") };
    [0, 1].map(|side| copies[side].frame.clone())
}

fn bridge(sequence: Option<GroupId>) -> Forwarder {
    let action = Action::Bridge { legs: Box::new([leg(100), leg(101)]), sequence };
    router([(prefix("10.1.3.0/24"), into_tunnel(3, 1).into()), (TUNNEL, action.into())])
}

#[test]
fn a_selector_takes_one_of_a_bridges_two_copies() {
    let selector = |protection| Action::Selector { group: GROUP, protection }.into();
    let mut tail = router([(incoming(100), selector(false)), (incoming(101), selector(true))]);
    let copies = bridged(&mut bridge(None));
    for (selection, taken) in [(Selection::Working, 0), (Selection::Protection, 1)] {
        tail.apply(&Change::Select(GROUP, selection)).unwrap();
        delivered(tail.receive(CORE, &copies[taken]));
        assert_eq!(tail.receive(CORE, &copies[1 - taken]), Verdict::Drop(DropReason::NotSelected));
    }
}

#[test]
fn packet_one_plus_one_delivers_whichever_copy_comes_first() {
    let sink = Entry::from(Action::Deduplicate { sequence: GROUP, window: 1000 });
    let mut tail = router([(incoming(100), sink.clone()), (incoming(101), sink)]);
    let mut head = bridge(Some(GROUP));
    for first in [0, 1, 1, 0] {
        let copies = bridged(&mut head);
        assert_eq!(
            delivered(tail.receive(CORE, &copies[first])),
            Udp { ttl: 63, ..UDP }.under(&[])
        );
        assert_eq!(tail.receive(CORE, &copies[1 - first]), Verdict::Drop(DropReason::Duplicate));
    }
    assert!(head.entries().all(|(.., counters)| counters.packets == 4));
}

#[test]
fn an_entry_with_more_labels_than_its_next_hops_leave_room_for_is_refused() {
    for (legs, most) in [(1, 12), (8, 2)] {
        let check = |depth| {
            let leg = Leg { labels: (0..depth).map(|_| label(100)).collect(), ..leg(100) };
            Entry::from(Action::Forward(vec![leg; legs].into())).check(TUNNEL)
        };
        assert_eq!(check(most), Ok(()));
        assert_eq!(check(most + 1), Err(InvalidEntry::TooManyLabels { legs, most }));
    }
}
