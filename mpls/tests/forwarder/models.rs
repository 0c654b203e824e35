//! G.8110's Tables 5 to 8, a test for each row that can be seen from outside, and §13.3's classes.
//!
//! Where a packet goes to the kernel, the kernel makes the table's last decrement as it routes.

use switchback_mpls::fib::{Action, InvalidEntry};
use switchback_mpls::forwarder::PuntReason;
use switchback_mpls::{ClassMap, Dscp, Model};

use super::*;

const PIPES: [Model; 2] = [Model::Pipe, Model::ShortPipe];

fn with(model: Model, entry: impl Into<Entry>) -> Entry {
    let mut entry = entry.into();
    (entry.model, entry.pipe_ttl) = (model, 200);
    entry
}

/// Checks what leaves a router with these entries, for IPv4 and IPv6 alike.
#[track_caller]
fn check(
    entries: &[(Key, Entry)],
    (stack, ttl): (&[(u32, u8, u8)], u8),
    (stack_after, ttl_after): (&[(u32, u8, u8)], u8),
) {
    for to in [HOST, HOST6] {
        let frame =
            match router(entries.to_vec()).receive(CORE, &Udp { to, ttl, ..UDP }.under(stack)) {
                Verdict::Deliver { frame, .. } => frame,
                other => sent(other).frame,
            };
        assert_eq!(frame, Udp { to, ttl: ttl_after, ..UDP }.under(stack_after));
    }
}

#[track_caller]
fn expires(entries: &[(Key, Entry)], stack: &[(u32, u8, u8)], ttl: u8) {
    let verdict = router(entries.to_vec()).receive(CORE, &Udp { ttl, ..UDP }.under(stack));
    assert_eq!(punted(verdict).reason, PuntReason::TtlExpired);
}

fn head(model: Model) -> [(Key, Entry); 2] {
    ["0.0.0.0/0", "::/0"].map(|all| (prefix(all), with(model, leg(100))))
}

fn head_of_outer(model: Model) -> [(Key, Entry); 2] {
    [(incoming(20), into_tunnel(21, 1).into()), (Key::Tunnel(TunnelId(1)), with(model, leg(100)))]
}

fn tail_of_outer(model: Model) -> [(Key, Entry); 2] {
    [(incoming(100), with(model, Action::Pop)), (incoming(20), leg(21).into())]
}

fn tail_then_head(model: Model) -> Vec<(Key, Entry)> {
    [(incoming(20), with(model, Action::Pop))].into_iter().chain(head(Model::Uniform)).collect()
}

#[test]
fn table_5_source_copies_the_ttl_of_an_ip_client() {
    check(&head(Model::Uniform), (&[], 64), (&[(100, 0, 63)], 63));
}

#[test]
fn table_5_source_copies_the_ttl_of_an_mpls_client() {
    check(&head_of_outer(Model::Uniform), (&[(20, 0, 50)], 64), (&[(100, 0, 49), (21, 0, 49)], 64));
}

#[test]
fn tables_5_and_6_sink_of_a_link_decrements_and_stops_at_zero() {
    for model in [Model::Uniform, Model::Pipe, Model::ShortPipe] {
        let swap = [(incoming(20), with(model, leg(21)))];
        check(&swap, (&[(20, 0, 2)], 64), (&[(21, 0, 1)], 64));
        expires(&swap, &[(20, 0, 1)], 64);
        expires(&swap, &[(20, 0, 0)], 64);
        expires(&[(incoming(20), with(model, Action::Pop))], &[(20, 0, 1)], 64);
    }
}

#[test]
fn table_5_sink_overwrites_the_ttl_of_an_mpls_client() {
    check(&tail_of_outer(Model::Uniform), (&[(100, 0, 40), (20, 0, 49)], 64), (&[(21, 0, 39)], 64));
}

#[test]
fn table_5_sink_overwrites_the_ttl_of_an_ip_client() {
    check(&[(incoming(20), Action::Pop.into())], (&[(20, 0, 40)], 63), (&[], 40));
    check(&tail_then_head(Model::Uniform), (&[(20, 0, 40)], 63), (&[(100, 0, 39)], 39));
}

#[test]
fn table_6_source_sets_its_own_ttl_over_an_ip_client() {
    for model in PIPES {
        check(&head(model), (&[], 64), (&[(100, 0, 200)], 63));
    }
}

#[test]
fn table_6_source_sets_its_own_ttl_over_an_mpls_client() {
    for model in PIPES {
        check(&head_of_outer(model), (&[(20, 0, 50)], 64), (&[(100, 0, 200), (21, 0, 49)], 64));
    }
}

#[test]
fn table_6_sink_decrements_an_mpls_clients_own_ttl() {
    for model in PIPES {
        check(&tail_of_outer(model), (&[(100, 0, 9), (20, 0, 49)], 64), (&[(21, 0, 48)], 64));
        expires(&tail_of_outer(model), &[(100, 0, 9), (20, 0, 1)], 64);
    }
}

#[test]
fn table_6_sink_decrements_an_ip_clients_own_ttl() {
    for model in PIPES {
        check(&[(incoming(20), with(model, Action::Pop))], (&[(20, 0, 9)], 63), (&[], 63));
        check(&tail_then_head(model), (&[(20, 0, 9)], 63), (&[(100, 0, 62)], 62));
        expires(&tail_then_head(model), &[(20, 0, 9)], 1);
    }
}

#[test]
fn table_7_penultimate_hop_writes_its_ttl_into_ip() {
    check(&[(incoming(20), leg(3).into())], (&[(20, 0, 40)], 63), (&[], 39));
}

#[test]
fn table_7_penultimate_hop_writes_its_ttl_into_the_next_label() {
    check(
        &[(incoming(100), leg(3).into())],
        (&[(100, 0, 40), (20, 0, 49)], 63),
        (&[(20, 0, 39)], 63),
    );
}

#[test]
fn table_8_penultimate_hop_leaves_the_clients_ttl() {
    let pop = [(incoming(100), with(Model::ShortPipe, leg(3)))];
    check(&pop, (&[(100, 0, 9)], 63), (&[], 63));
    check(&pop, (&[(100, 0, 9), (20, 0, 49)], 63), (&[(20, 0, 49)], 63));
}

#[test]
fn tables_7_and_8_egress_decrements_the_client_and_stops_at_zero() {
    check(&[(incoming(20), leg(21).into())], (&[(20, 0, 39)], 63), (&[(21, 0, 38)], 63));
    check(&head(Model::Uniform), (&[], 2), (&[(100, 0, 1)], 1));
    expires(&head(Model::Uniform), &[], 1);
}

#[test]
fn a_pop_never_raises_the_clients_ttl() {
    check(&[(incoming(20), Action::Pop.into())], (&[(20, 0, 250)], 63), (&[], 63));
}

#[test]
fn pipe_with_penultimate_hop_popping_is_refused() {
    let refused = router([]).apply(&Change::Install(incoming(20), with(Model::Pipe, leg(3))));
    assert_eq!(refused, Err(InvalidEntry::PipeWithPenultimatePop));
}

#[test]
fn the_model_decides_the_class_at_the_egress() {
    // An AF11 packet whose label was marked EF on the way.
    let arriving = Udp { dscp: 10, ..UDP }.under(&[(20, 5, 64)]);
    for (model, dscp, priority) in
        [(Model::Uniform, 46, 5), (Model::Pipe, 10, 5), (Model::ShortPipe, 10, 1)]
    {
        let verdict = router([(incoming(20), with(model, Action::Pop))]).receive(CORE, &arriving);
        let frame = Udp { dscp, ..UDP }.under(&[]);
        assert_eq!(verdict, Verdict::Deliver { frame, priority: Some(priority) }, "{model:?}");
    }
}

#[test]
fn a_uniform_lsp_keeps_a_code_point_finer_than_exp() {
    let af43 = Udp { dscp: 38, ..UDP };
    let pushed = sent(router(head(Model::Uniform)).receive(EDGE, &af43.under(&[])));
    assert_eq!(pushed.frame, Udp { ttl: 63, ..af43 }.under(&[(100, 4, 63)]));
    let popped = router([(incoming(100), Action::Pop.into())]).receive(CORE, &pushed.frame);
    assert_eq!(delivered(popped), Udp { ttl: 63, ..af43 }.under(&[]));
}

#[test]
fn an_l_lsps_label_gives_the_class() {
    let mut entry = Entry::from(leg(21));
    entry.classes = Some(ClassMap::l_lsp(Dscp::EF));
    let out = sent(router([(incoming(20), entry)]).receive(CORE, &UDP.under(&[(20, 0, 9)])));
    assert_eq!((out.frame, out.priority), (UDP.under(&[(21, 0, 8)]), 5));
}
