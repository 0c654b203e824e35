//! RFC 2205 and RFC 3209.

use switchback_mpls::{Label, LabelPool};
use switchback_rsvp_te::packet::{
    Affinities, Class, Message, MessageType, Object, Priorities, Private, Problem, RouteHop, Style,
    UnknownObject,
};
use switchback_rsvp_te::{Discard, Error, Event, Happening, Role, TailLabel};

use crate::net::*;

const LINE: &[u8] = &[1, 2, 3, 4];

#[test]
fn an_lsp_comes_up_with_labels_bandwidth_and_a_recorded_route() {
    let mut net = Net::new(&[LINE]);
    let lsp = net.signal(1, request(7, LINE, 10));
    assert_eq!(net.trace(1, lsp).unwrap(), LINE);
    assert_eq!(net.reserved(LINE), [10, 10, 10]);
    assert_eq!(net.reserved(&[4, 3, 2, 1]), [0, 0, 0]);
    assert_eq!(
        [1, 2, 4].map(|router| net.lsp(router, 7).role()),
        [Role::Head, Role::Transit, Role::Tail]
    );
    assert_eq!(net.lsp(4, 7).name(), "t7");

    let recorded = net.lsp(1, 7).recorded_downstream();
    let recorded: Vec<_> = recorded.iter().map(|hop| (hop.node, hop.address, hop.label)).collect();
    let expected =
        [2, 3, 4].map(|n| (Some(id(n)), Some(address(n, n - 1)), net.lsp(n, 7).in_label()));
    assert_eq!(recorded, expected);
    let upstream: Vec<_> =
        net.lsp(3, 7).recorded_upstream().iter().map(|hop| hop.address).collect();
    assert_eq!(upstream, [Some(address(2, 3)), Some(address(1, 2))]);
    for pair in LINE.windows(2) {
        assert_eq!(net.messages(pair[0], pair[1], MessageType::PATH).len(), 1);
        assert_eq!(net.messages(pair[1], pair[0], MessageType::RESV).len(), 1);
    }

    let in_label = net.lsp(3, 7).in_label();
    net.at(1, |speaker, now| speaker.tear(now, lsp));
    net.run(10 * MS);
    net.assert_empty();
    let removed = |event: &Event| matches!(event, Event::Removed { in_label: label, .. } if *label == in_label);
    assert!(net.events.iter().any(|(router, event)| *router == 3 && removed(event)));
}

#[test]
fn refreshes_are_jittered_and_change_nothing() {
    let mut net = Net::with(&[LINE], |_, settings| plain(settings));
    let lsp = net.signal(1, request(1, LINE, 10));
    net.events.clear();
    net.run(HOUR);
    assert_eq!((net.trace(1, lsp).unwrap(), &net.events[..]), (LINE.to_vec(), &[][..]));

    let paths: Vec<_> =
        net.log.iter().filter(|sent| sent.from == 2 && sent.has(MessageType::PATH)).collect();
    let gaps: Vec<_> = paths.windows(2).map(|pair| (pair[1].at - pair[0].at).as_secs()).collect();
    let (least, most) = (*gaps.iter().min().unwrap(), *gaps.iter().max().unwrap());
    assert!((15..18).contains(&least) && (42..45).contains(&most), "{least} to {most}");
    let transmit = &paths[0].transmit;
    assert_eq!(
        (transmit.source, transmit.destination, transmit.router_alert),
        (id(1).0, id(4).0, true)
    );
}

#[test]
fn state_that_is_not_refreshed_times_out() {
    let mut net = Net::with(&[LINE], |_, settings| plain(settings));
    net.signal(1, request(1, LINE, 10));
    net.loses = Box::new(|sent| sent.from + sent.to == 5);
    net.run(157 * SECOND);
    assert!(net.lsp(1, 1).is_up() && net.find(4, 1).is_some());
    net.run(SECOND);
    assert!(net.find(3, 1).is_none() && net.find(4, 1).is_none());
    assert_eq!(net.lsp(2, 1).down_reason(), Some(Happening::ResvTimedOut));
    assert_eq!(net.lsp(1, 1).down_reason(), Some(Happening::ResvTorn));
    assert_eq!(net.reserved(LINE), [0, 0, 0]);

    net.loses = Box::new(|_| false);
    net.run(46 * SECOND);
    assert_eq!(net.reserved(LINE), [10, 10, 10]);
}

#[test]
fn what_does_not_fit_is_refused_and_the_head_is_told_where() {
    let mut net = Net::new(&[LINE]);
    net.edit_link(3, 4, |link| link.bandwidth = mbps(15));
    net.signal(1, request(1, LINE, 10));
    net.signal(1, request(2, LINE, 10));
    assert_eq!(net.problems(), [(3, Problem::BANDWIDTH_UNAVAILABLE)]);
    assert_eq!(net.reserved(LINE), [10, 10, 10]);
    let reason = net.lsp(1, 2).down_reason().unwrap().to_string();
    assert_eq!(reason, "requested bandwidth unavailable at 10.255.0.3");
    let too_wide = net.at(1, |speaker, now| speaker.signal(now, request(3, LINE, 91)));
    assert_eq!(too_wide, Err(Error::Refused(Problem::BANDWIDTH_UNAVAILABLE)));
}

#[test]
fn of_two_that_race_for_the_last_bandwidth_only_one_gets_it() {
    let mut net = Net::new(&[LINE, &[5, 2]]);
    net.at(1, |speaker, now| speaker.signal(now, request(1, LINE, 60))).unwrap();
    net.signal(5, request(2, &[5, 2, 3, 4], 60));
    assert_eq!(net.problems(), [(3, Problem::BANDWIDTH_UNAVAILABLE)]);
    assert_eq!(net.reserved(&[2, 3, 4]), [60, 60]);
    assert_ne!(net.lsp(1, 1).is_up(), net.lsp(5, 2).is_up());
}

#[test]
fn make_before_break_shares_bandwidth_unless_the_style_is_fixed_filter() {
    let mut net = Net::new(&[LINE, &[2, 5, 4]]);
    let old = net.signal(1, request(1, LINE, 60));
    let new = net.signal(1, request(1, &[1, 2, 5, 4], 80));
    assert_eq!(
        (net.trace(1, old).unwrap(), net.trace(1, new).unwrap()),
        (LINE.to_vec(), vec![1, 2, 5, 4])
    );
    assert_eq!(net.reserved(LINE), [80, 60, 60]);
    net.at(1, |speaker, now| speaker.tear(now, new));
    net.run(10 * MS);
    assert_eq!(net.reserved(LINE), [60, 60, 60]);

    for _ in 0..2 {
        let mut fixed = request(2, LINE, 15);
        fixed.fixed_filter = true;
        net.signal(1, fixed);
    }
    assert_eq!(net.reserved(LINE), [90, 90, 90]);
    let resv = net.messages(2, 1, MessageType::RESV).pop().unwrap();
    assert_eq!(resv.object(Class::STYLE), Some(&Object::Style(Style::FIXED_FILTER)));
}

#[test]
fn a_stronger_lsp_preempts_the_weakest_and_no_more_than_it_must() {
    let mut net = Net::new(&[LINE, &[5, 2]]);
    let with = |mut request: switchback_rsvp_te::Request, setup, hold| {
        request.priorities = Priorities { setup, hold };
        request
    };
    for (tunnel, hold) in [(1, 5), (2, 7), (3, 3)] {
        net.signal(1, with(request(tunnel, &[1, 2, 3], 30), 7, hold));
    }
    net.signal(5, with(request(4, &[5, 2, 3], 50), 5, 5));
    assert_eq!(net.problems(), [(2, Problem::BANDWIDTH_UNAVAILABLE)]);

    net.signal(5, with(request(5, &[5, 2, 3], 40), 4, 4));
    assert_eq!(net.problems(), [(2, Problem::PREEMPTED)]);
    assert_eq!([1, 2, 3].map(|tunnel| net.lsp(1, tunnel).is_up()), [true, false, true]);
    assert_eq!(net.reserved(&[1, 2, 3]), [60, 100]);
    assert_eq!(net.speakers[&2].reserved_at(interface(3), 4), mbps(70));
    net.run(HOUR);
    assert_eq!(net.speakers[&2].counters().preempted, 1);

    let invalid = net.at(1, |speaker, now| speaker.signal(now, with(request(6, LINE, 0), 2, 3)));
    assert_eq!(invalid, Err(Error::Priorities));
}

#[test]
fn a_loose_hop_is_expanded_once_by_the_router_before_it() {
    let mut net = Net::new(&[&[1, 2, 3, 4, 5]]);
    let mut loose = request(1, &[1, 2], 10);
    loose.destination = id(5);
    loose.route.push(RouteHop::loose(id(4).0));
    let lsp = net.signal(1, loose.clone());
    let answer = |net: &mut Net, router, target, hops: Vec<_>| {
        let asked = net.events.drain(..).find_map(|(at, event)| match event {
            Event::RouteNeeded { lsp, toward } => Some((at, toward, lsp)),
            _ => None,
        });
        let (at, toward, lsp) = asked.unwrap();
        assert_eq!((at, toward), (router, id(target).0));
        net.at(router, |speaker, now| {
            speaker.route(now, lsp, hops.into_iter().map(RouteHop::strict).collect())
        });
        net.run(20 * MS);
    };
    answer(&mut net, 2, 4, vec![address(3, 2), address(4, 3)]);
    answer(&mut net, 4, 5, vec![address(5, 4)]);
    assert_eq!(net.trace(1, lsp).unwrap(), [1, 2, 3, 4, 5]);
    net.at(1, |speaker, now| speaker.resize(now, lsp, mbps(20))).unwrap();
    net.run(20 * MS);
    assert_eq!(net.reserved(&[1, 2, 3, 4, 5]), [20; 4]);

    loose.tunnel_id = 2;
    net.signal(1, loose);
    answer(&mut net, 2, 4, vec![]);
    assert_eq!(net.problems(), [(2, Problem::BAD_LOOSE_NODE)]);
    assert!(net.find(2, 2).is_none());
}

/// The Path that router 1 sends for an LSP to router 4, in a network where it has not arrived.
pub(crate) fn captured_path(edit: impl FnOnce(&mut switchback_rsvp_te::Request)) -> Message {
    let mut net = Net::with(&[LINE], |_, settings| plain(settings));
    let mut request = request(1, LINE, 10);
    edit(&mut request);
    net.signal(1, request);
    net.messages(1, 2, MessageType::PATH).remove(0)
}

/// The problem that router 2 finds in a Path, if any.
pub(crate) fn verdict(path: &Message) -> Option<Problem> {
    let mut net = Net::new(&[LINE]);
    net.inject(1, 2, path.encode());
    let error = net.messages(2, 1, MessageType::PATH_ERR).pop()?;
    assert_eq!(net.speakers[&4].lsp_count(), 0);
    match error.object(Class::ERROR_SPEC) {
        Some(Object::ErrorSpec(error)) => Some(error.problem),
        other => panic!("{other:?}"),
    }
}

pub(crate) fn with_object(mut message: Message, object: Object) -> Message {
    match message.objects.iter_mut().find(|old| old.class() == object.class()) {
        Some(old) => *old = object,
        None => message.objects.push(object),
    }
    message
}

#[test]
fn bad_routes_and_loops_get_their_errors() {
    let route =
        |hops: &[(u8, u8)]| hops.iter().map(|&(a, b)| RouteHop::strict(address(a, b))).collect();
    for (object, problem) in [
        (Object::ExplicitRoute(route(&[(3, 2), (4, 3)])), Problem::BAD_INITIAL_SUBOBJECT),
        (Object::ExplicitRoute(route(&[])), Problem::BAD_EXPLICIT_ROUTE),
        (Object::ExplicitRoute(route(&[(2, 1), (3, 2), (2, 3)])), Problem::ROUTING_LOOP),
        (Object::RecordRoute(route(&[(1, 2), (2, 3)])), Problem::ROUTING_LOOP),
    ] {
        assert_eq!(verdict(&with_object(captured_path(|_| {}), object)), Some(problem));
    }
    assert_eq!(verdict(&captured_path(|_| {})), None);
}

#[test]
fn unknown_objects_are_rejected_ignored_or_forwarded_by_class() {
    let unknown = |class, c_type| {
        Object::Unknown(UnknownObject {
            class: Class(class),
            c_type,
            body: vec![1, 2, 3, 4].into(),
        })
    };
    let path = captured_path(|_| {});
    assert_eq!(
        verdict(&with_object(path.clone(), unknown(100, 1))),
        Some(Problem { code: 13, value: 0x6401 })
    );
    assert_eq!(
        verdict(&with_object(path.clone(), unknown(19, 2))),
        Some(Problem { code: 14, value: 0x1302 })
    );

    let mut net = Net::new(&[LINE]);
    net.inject(1, 2, with_object(with_object(path, unknown(150, 1)), unknown(220, 9)).encode());
    let onward = net.messages(3, 4, MessageType::PATH).remove(0);
    assert_eq!(
        (onward.object(Class(150)), onward.object(Class(220))),
        (None, Some(&unknown(220, 9)))
    );
}

#[test]
fn private_objects_travel_both_ways_and_a_change_goes_at_once() {
    let mut net = Net::new(&[LINE]);
    let private = |c_type, value| Private::new(c_type, vec![value; 4]);
    let mut request = request(1, LINE, 0);
    request.private = vec![private(1, 1)];
    let lsp = net.signal(1, request);
    assert_eq!(net.lsp(4, 1).path_private(), [private(1, 1)]);

    net.at(1, |speaker, now| speaker.set_private(now, lsp, vec![private(1, 2)])).unwrap();
    for router in [4, 3] {
        let lsp = net.lsp(router, 1).id();
        net.at(router, |speaker, now| {
            speaker.annotate(now, lsp, router - 2, vec![private(2, router)])
        });
    }
    net.run(3 * MS);
    assert_eq!(net.lsp(4, 1).path_private(), [private(1, 2)]);
    assert_eq!(net.lsp(1, 1).resv_private(), [private(2, 4), private(2, 3)]);
    let flags: Vec<_> = net.lsp(1, 1).recorded_downstream().iter().map(|hop| hop.flags).collect();
    assert_eq!(flags, [0, RouteHop::PROTECTION_AVAILABLE, RouteHop::PROTECTION_IN_USE]);
}

#[test]
fn the_head_learns_the_smallest_mtu_and_its_changes() {
    let mut net = Net::new(&[LINE]);
    net.edit_link(2, 3, |link| link.mtu = 1400);
    net.signal(1, request(1, LINE, 0));
    assert_eq!(net.lsp(1, 1).mtu(), Some(1400));
    net.edit_link(3, 4, |link| link.mtu = 1300);
    net.run(10 * MS);
    assert_eq!(net.lsp(1, 1).mtu(), Some(1300));
}

#[test]
fn a_tail_gives_a_null_label_if_configured_unless_the_lsp_needs_its_own() {
    for (setting, label) in [
        (TailLabel::ImplicitNull, Label::IMPLICIT_NULL),
        (TailLabel::ExplicitNull, Label::IPV4_EXPLICIT_NULL),
    ] {
        let mut net = Net::with(&[LINE], |_, settings| settings.tail_label = setting);
        net.signal(1, request(1, LINE, 0));
        assert_eq!((net.lsp(3, 1).downstream().unwrap().label, net.pools[&4].in_use()), (label, 0));
        let mut backup = request(2, LINE, 0);
        backup.urgent = true;
        net.signal(1, backup);
        assert!(!net.lsp(3, 2).downstream().unwrap().label.is_reserved());
    }
}

#[test]
fn a_link_in_an_excluded_group_is_refused() {
    let mut net = Net::new(&[LINE]);
    net.edit_link(2, 3, |link| link.groups = Some(0b011));
    for (tunnel, exclude_any) in [(1, 0b100), (2, 0b010)] {
        let mut request = request(tunnel, LINE, 0);
        request.affinities = Some(Affinities { exclude_any, include_any: 0b001, include_all: 0 });
        net.signal(1, request);
    }
    assert!(net.lsp(1, 1).is_up());
    assert_eq!(net.problems(), [(2, Problem::NO_ROUTE)]);
}

#[test]
fn a_router_out_of_labels_says_so() {
    let mut net = Net::new(&[LINE]);
    let pool: LabelPool = net.pools[&3].clone();
    let _all: Vec<_> = std::iter::from_fn(|| pool.allocate()).collect();
    net.signal(1, request(1, LINE, 0));
    assert_eq!(net.problems(), [(3, Problem::LABEL_ALLOCATION_FAILURE)]);
}

#[test]
fn limits_are_enforced_and_counted() {
    let mut net = Net::with(&[LINE], |router, settings| {
        if router == 2 {
            (settings.max_lsps_per_neighbor, settings.max_message_rate) = (2, 100);
        }
    });
    for tunnel in 1..=3 {
        net.signal(1, request(tunnel, LINE, 0));
    }
    assert_eq!(net.problems(), [(2, Problem::POLICY_REJECTION)]);
    assert_eq!(net.discarded(2, Discard::LspLimit), 1);

    net.run(2 * SECOND);
    let mut flood = Message::new(MessageType::BUNDLE, vec![]);
    flood.bundled = vec![Message::new(MessageType::ACK, vec![]); 150];
    net.inject(1, 2, flood.encode());
    assert_eq!(net.discarded(2, Discard::RateLimit), 50);

    net.inject(9, 2, captured_path(|_| {}).encode());
    assert_eq!(net.discarded(2, Discard::WrongInterface), 1);
}

#[test]
fn a_failed_link_keeps_its_lsps_for_a_second_and_its_repair_restores_them_at_once() {
    for outage in [2 * SECOND, 3 * HOUR] {
        let mut net = Net::new(&[LINE]);
        let lsp = net.signal(1, request(1, LINE, 10));
        net.set_up(2, 3, false);
        net.run(990 * MS);
        assert!(net.lsp(1, 1).is_up());
        net.run(20 * MS);
        assert_eq!(net.problems(), [(2, Problem::NO_ROUTE)]);
        assert_eq!((net.lsp(1, 1).downstream(), net.reserved(&[1, 2, 3])), (None, vec![0, 0]));
        assert!(net.lsp(2, 1).last_downstream().is_some());

        net.run(outage);
        net.set_up(2, 3, true);
        net.run(6 * MS);
        assert_eq!((net.trace(1, lsp).unwrap(), net.reserved(LINE)), (LINE.to_vec(), vec![10; 3]));
        net.run(3 * HOUR);
        assert_eq!(net.trace(1, lsp).unwrap(), LINE);
    }
}

#[test]
fn a_tear_reaches_across_a_link_that_was_briefly_down() {
    let mut net = Net::new(&[LINE]);
    let lsp = net.signal(1, request(1, LINE, 10));
    net.set_up(2, 3, false);
    net.at(1, |speaker, now| speaker.tear(now, lsp));
    net.run(5 * SECOND);
    net.set_up(2, 3, true);
    net.run(10 * MS);
    net.assert_empty();
}

#[test]
fn a_removed_link_takes_its_reservations_with_it() {
    let mut net = Net::new(&[LINE]);
    net.signal(1, request(1, LINE, 10));
    net.at(2, |speaker, now| speaker.remove_link(now, interface(3)));
    net.run(60 * SECOND);
    assert_eq!(net.speakers[&2].links().count(), 1);
    assert!(!net.lsp(1, 1).is_up() && net.find(4, 1).is_none());
    assert_eq!(net.reserved(LINE), [0, 0, 0]);
}

#[test]
fn a_new_refresh_period_takes_effect_without_a_flap() {
    let mut net =
        Net::with(&[LINE], |_, settings| (settings.refresh, settings.hello) = (SECOND, None));
    net.signal(1, request(1, LINE, 10));
    net.events.clear();
    net.configure(2, |settings| settings.refresh = 600 * SECOND);
    net.run(HOUR);
    assert_eq!(net.events, []);
    assert!(net.messages(2, 3, MessageType::SREFRESH).len() < 12);
}

#[test]
fn of_an_object_that_comes_twice_only_the_first_counts_and_goes_on() {
    let mut path = captured_path(|request| request.objects.push(Object::LLsp(0)));
    let other = captured_path(|request| {
        (request.bandwidth, request.priorities) = (mbps(50), Priorities { setup: 1, hold: 1 });
        request.objects.push(Object::LLsp(0xB800));
    });
    let classes =
        [Class::SESSION_ATTRIBUTE, Class::SENDER_TSPEC, Class::RECORD_ROUTE, Class::DIFFSERV];
    path.objects.extend(classes.map(|class| other.object(class).unwrap().clone()));
    let mut net = Net::new(&[LINE]);
    net.inject(1, 2, path.encode());
    let lsp = net.lsp(2, 1);
    assert_eq!((lsp.requested(), lsp.priorities()), (mbps(10), Priorities::default()));
    let onward = net.messages(2, 3, MessageType::PATH).remove(0);
    for class in classes {
        assert_eq!(onward.objects.iter().filter(|it| it.class() == class).count(), 1, "{class}");
    }
}

#[test]
fn a_confirmation_goes_to_the_receiver_hop_by_hop() {
    let mut net = Net::new(&[LINE]);
    net.signal(1, request(1, LINE, 10));
    let (tail, ask) = (net.lsp(4, 1).id(), Object::ResvConfirm(id(4).0));
    net.at(4, |speaker, now| speaker.annotate_with(now, tail, 0, vec![ask.clone()]));
    net.run(10 * SECOND);
    let sent = net.log.iter().filter(|sent| sent.has(MessageType::RESV_CONF));
    let hops: Vec<_> =
        sent.map(|sent| (sent.to, sent.transmit.destination, sent.transmit.router_alert)).collect();
    assert_eq!(hops, [2, 3, 4].map(|router| (router, id(4).0, true)));
    let [first, last] = [1, 3].map(|n| net.messages(n, n + 1, MessageType::RESV_CONF).remove(0));
    assert_eq!(first.objects[1..], last.objects[1..], "all but the MESSAGE_ID");
    assert_eq!(last.object(Class::RESV_CONFIRM), Some(&ask));
}
