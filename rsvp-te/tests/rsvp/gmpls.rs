//! RFC 3473 and RFC 3477, and the recovery objects of RFC 4872, 4873 and 4874.

use ipnetwork::Ipv4Network;
use switchback_mpls::Label;
use switchback_rsvp_te::packet::{
    AdminStatus, Association, Class, ErrorSpec, GeneralizedLabelRequest, Hop, InterfaceTlv,
    LabelSet, MessageType, Node, Object, Problem, Protection, RouteHop,
};
use switchback_rsvp_te::{Request, Unnumbered};

use crate::net::*;
use crate::signalling::{captured_path, verdict, with_object};

const LINE: &[u8] = &[1, 2, 3, 4];

pub(crate) fn generalized(tunnel: u16, objects: Vec<Object>) -> Request {
    let mut request = request(tunnel, LINE, 10);
    (request.generalized, request.objects) = (true, objects);
    request
}

pub(crate) fn label(label: u32, flags: u8) -> RouteHop {
    Node::Label { flags, c_type: 2, label }.into()
}

/// Takes the addresses off the link between routers 2 and 3, which number it 23 and 32.
pub(crate) fn unnumber(net: &mut Net) {
    for (router, other) in [(2, 3), (3, 2)] {
        net.edit_link(router, other, |link| {
            let number = |a: u8, b: u8| u32::from(a * 10 + b);
            (link.address, link.neighbor) = (Ipv4Network::from(id(router).0), None);
            let (local_id, remote_id) = (number(router, other), number(other, router));
            link.unnumbered = Some(Unnumbered { local_id, remote_router: id(other), remote_id });
        });
    }
}

pub(crate) fn unnumbered(router: u8, number: u32) -> RouteHop {
    Node::Unnumbered { flags: 0, attribute: 0, router: id(router).0, id: number }.into()
}

pub(crate) fn recovery_objects() -> Vec<Object> {
    let flags = Protection::SECONDARY | Protection::PROTECTING;
    let protection = Protection { flags, scheme: Protection::PRE_PLANNED, ..Protection::default() };
    let segment = vec![
        RouteHop::strict(id(8).0),
        Node::Protection(protection).into(),
        RouteHop::loose(id(9).0),
    ];
    vec![
        Object::Protection(protection),
        Object::Association(Association { kind: 1, id: 77, source: id(1).0 }),
        Object::PrimaryPathRoute(vec![RouteHop::strict(address(9, 1))]),
        Object::SecondaryExplicitRoute(segment.clone()),
        Object::SecondaryRecordRoute(segment),
        Object::ExcludeRoute(vec![RouteHop::strict(address(9, 1)), Node::Srlg { id: 5 }.into()]),
    ]
}

#[test]
fn a_bidirectional_lsp_has_labels_and_bandwidth_both_ways() {
    let mut net = Net::new(&[LINE]);
    let mut request = generalized(1, vec![]);
    request.bidirectional = true;
    let lsp = net.signal(1, request.clone());
    assert_eq!(net.trace(1, lsp).unwrap(), LINE);
    for router in 2..=4 {
        let back = net.lsp(router, 1).reverse().unwrap();
        assert_eq!(
            (back.next_hop, Some(back.label)),
            (next_hop(router, router - 1), net.lsp(router - 1, 1).reverse_in_label())
        );
    }
    assert_eq!((net.reserved(LINE), net.reserved(&[4, 3, 2, 1])), (vec![10; 3], vec![10; 3]));
    assert!(matches!(
        net.messages(2, 1, MessageType::RESV)[0].object(Class::LABEL),
        Some(Object::GeneralizedLabel(_))
    ));

    net.edit_link(3, 2, |link| link.bandwidth = mbps(15));
    request.tunnel_id = 2;
    let refused = net.signal(1, request);
    assert_eq!(net.problems(), [(3, Problem::BANDWIDTH_UNAVAILABLE)]);
    net.at(1, |speaker, now| [lsp, refused].map(|lsp| speaker.tear(now, lsp)));
    net.run(10 * MS);
    net.assert_empty();
}

#[test]
fn other_technologies_get_the_proper_error() {
    for (encoding, switching, payload, problem) in
        [(8, 1, 0x0800, Problem::UNSUPPORTED_ENCODING), (1, 150, 0x0800, Problem::SWITCHING_TYPE)]
    {
        let request = Object::GeneralizedLabelRequest(GeneralizedLabelRequest {
            encoding,
            switching,
            payload,
        });
        assert_eq!(verdict(&with_object(captured_path(|_| {}), request)), Some(problem));
    }
    let ethernet = GeneralizedLabelRequest { encoding: 1, switching: 1, payload: 33 };
    let path = with_object(captured_path(|_| {}), Object::GeneralizedLabelRequest(ethernet));
    assert_eq!(verdict(&path), Some(Problem::UNSUPPORTED_PAYLOAD));
}

#[test]
fn the_next_router_takes_a_suggested_label_and_keeps_to_a_label_set() {
    let mut net = Net::new(&[LINE]);
    let set = |action, labels: &[u32]| {
        Object::LabelSet(LabelSet { action, ..LabelSet::only(labels.to_vec()) })
    };
    for (tunnel, objects, expected) in [
        (1, vec![Object::SuggestedLabel(7000)], Some(7000)),
        (2, vec![Object::SuggestedLabel(7000), set(0, &[7000, 7005])], Some(7005)),
        (3, vec![set(2, &[8000, 0]), set(3, &[8000, 90_000])], Some(90_001)),
        (4, vec![set(0, &[7000])], None),
    ] {
        net.signal(1, generalized(tunnel, objects));
        assert_eq!(net.lsp(1, tunnel).downstream().map(|onward| onward.label.value()), expected);
    }
    assert_eq!(net.problems(), [(2, Problem::LABEL_SET)]);
}

#[test]
fn an_explicit_route_can_dictate_labels() {
    let mut net = Net::new(&[LINE]);
    let mut request = generalized(1, vec![]);
    request.route.splice(2..2, [label(7001, 0), label(7002, RouteHop::UPSTREAM_LABEL)]);
    net.signal(1, request.clone());
    assert_eq!(net.problems(), [(2, Problem::BAD_EXPLICIT_ROUTE)]);
    request.bidirectional = true;
    net.signal(1, request);
    assert_eq!(net.lsp(2, 1).downstream().unwrap().label, Label::from_low_bits(7001));
    assert_eq!(net.lsp(3, 1).reverse().unwrap().label, Label::from_low_bits(7002));
}

#[test]
fn an_unnumbered_link_can_be_named_by_either_end() {
    let mut net = Net::new(&[LINE]);
    unnumber(&mut net);
    for (tunnel, hop) in [(1, unnumbered(2, 23)), (2, unnumbered(3, 32))] {
        let mut request = generalized(tunnel, vec![]);
        request.route[1] = hop;
        let lsp = net.signal(1, request);
        assert_eq!(net.trace(1, lsp).unwrap(), LINE);
    }
    let path = net.messages(2, 3, MessageType::PATH).remove(0);
    let hop = |number| {
        let link = InterfaceTlv::Index { router: id(2).0, id: number };
        Object::InterfaceHop((Hop { address: id(2).0, handle: 3 }, vec![link]))
    };
    assert_eq!(path.object(Class::RSVP_HOP), Some(&hop(23)));
    assert!(
        matches!(path.object(Class::RECORD_ROUTE), Some(Object::RecordRoute(route)) if route[0] == unnumbered(2, 23))
    );

    let mut wrong = with_object(captured_path(|request| request.tunnel_id = 3), hop(99));
    wrong.objects.retain(|object| object.class() != Class::EXPLICIT_ROUTE);
    net.inject(2, 3, wrong.encode());
    let error = Object::ErrorSpec(ErrorSpec::new(id(3).0, Problem::UNKNOWN_INTERFACE));
    assert_eq!(
        net.messages(3, 2, MessageType::PATH_ERR)[0].object(Class::ERROR_SPEC),
        Some(&error)
    );
}

#[test]
fn the_tail_reflects_the_admin_status_and_deletion_follows() {
    let mut net = Net::new(&[LINE]);
    let status = |bits| Object::AdminStatus(AdminStatus { bits });
    let lsp =
        net.signal(1, generalized(1, vec![status(AdminStatus::REFLECT | AdminStatus::TESTING)]));
    assert_eq!(
        net.lsp(1, 1).resv_objects(Class::ADMIN_STATUS).collect::<Vec<_>>(),
        [status(AdminStatus::TESTING)]
    );
    let deleting = vec![status(AdminStatus::REFLECT | AdminStatus::DELETING)];
    net.at(1, |speaker, now| speaker.set_objects(now, lsp, &[Class::ADMIN_STATUS], deleting))
        .unwrap();
    net.run(10 * MS);
    net.assert_empty();
}

#[test]
fn a_refusal_removes_the_path_state_on_its_way_and_is_notified_to_who_asked() {
    let mut net = Net::new(&[LINE]);
    net.edit_link(3, 4, |link| link.bandwidth = mbps(1));
    net.signal(1, generalized(1, vec![Object::NotifyRequest(id(1).0)]));
    assert_eq!(net.problems(), [(3, Problem::BANDWIDTH_UNAVAILABLE); 2]);
    assert!(net.find(2, 1).is_none() && net.messages(2, 3, MessageType::PATH_TEAR).is_empty());
    net.run(10 * SECOND);
    assert_eq!(net.messages(3, 1, MessageType::NOTIFY).len(), 1, "it was acknowledged");
}

#[test]
fn a_secondary_lsp_carries_its_objects_to_the_tail_and_takes_bandwidth_when_activated() {
    let mut net = Net::new(&[LINE]);
    let lsp = net.signal(1, generalized(1, recovery_objects()));
    for object in recovery_objects() {
        assert_eq!(net.lsp(4, 1).path_object(object.class()), Some(object));
    }
    assert_eq!((net.trace(1, lsp).unwrap(), net.reserved(LINE)), (LINE.to_vec(), vec![0; 3]));
    let active = Protection {
        flags: Protection::PROTECTING,
        scheme: Protection::PRE_PLANNED,
        ..Protection::default()
    };
    let classes = [Class::PROTECTION, Class::PRIMARY_PATH_ROUTE];
    net.at(1, |speaker, now| {
        speaker.set_objects(now, lsp, &classes, vec![Object::Protection(active)])
    })
    .unwrap();
    net.run(10 * MS);
    assert_eq!(net.reserved(LINE), [10; 3]);
}

#[test]
fn recovery_objects_that_make_no_sense_get_their_errors() {
    let protection = |flags, scheme, link_flags| {
        Object::Protection(Protection { flags, scheme, link_flags, segment: 0 })
    };
    let router = |n| Node::Ipv4 { address: id(n).0, prefix: 32, flags: 1 }.into();
    for (object, problem) in [
        (protection(Protection::SECONDARY, 2, 0), Some(Problem::PROTECTION_NOT_APPLICABLE)),
        (protection(0, 6, 0), Some(Problem::UNSUPPORTED_LSP_PROTECTION)),
        (protection(0, 0, 0x10), Some(Problem::UNSUPPORTED_LINK_PROTECTION)),
        (Object::PrimaryPathRoute(vec![]), Some(Problem::BAD_PRIMARY_PATH_ROUTE)),
        (
            Object::PrimaryPathRoute(vec![router(9)]),
            Some(Problem::PRIMARY_PATH_ROUTE_NOT_APPLICABLE),
        ),
        (Object::ExcludeRoute(vec![router(2)]), Some(Problem::LOCAL_NODE_EXCLUDED)),
        (
            Object::ExcludeRoute(vec![RouteHop::strict(address(4, 3))]),
            Some(Problem::BLOCKED_BY_EXCLUSION),
        ),
        (Object::ExcludeRoute(vec![RouteHop::loose(address(4, 3))]), None),
    ] {
        assert_eq!(verdict(&with_object(captured_path(|_| {}), object)), problem);
    }

    let mut net = Net::new(&[LINE]);
    net.edit_link(2, 3, |link| link.srlgs = vec![5]);
    net.signal(1, generalized(1, recovery_objects()));
    assert_eq!(net.problems(), [(2, Problem::BLOCKED_BY_EXCLUSION)]);
}

#[test]
fn a_graceful_deletion_waits_for_the_tail_but_no_longer_than_thirty_seconds() {
    for (is_answered, wait) in [(true, 20 * MS), (false, 30 * SECOND)] {
        let mut net = Net::new(&[LINE]);
        let lsp = net.signal(1, generalized(1, vec![]));
        net.loses = Box::new(move |sent| !is_answered && sent.has(MessageType::RESV));
        net.at(1, |speaker, now| speaker.delete(now, lsp));
        net.run(4 * MS);
        assert_eq!(net.lsp(4, 1).admin_status().bits, AdminStatus::REFLECT | AdminStatus::DELETING);
        net.run(wait.saturating_sub(20 * MS));
        assert!(net.find(1, 1).is_some());
        net.run(40 * MS);
        net.assert_empty();
    }
}

#[test]
fn a_tail_refuses_one_of_a_pair_of_lsps_that_has_no_association() {
    for (scheme, problems) in [
        (Protection::REROUTING, vec![]),
        (Protection::ONE_PLUS_ONE, vec![(4, Problem::PROTECTION_NOT_APPLICABLE)]),
    ] {
        let mut net = Net::new(&[LINE]);
        let protection = Protection { scheme, ..Protection::default() };
        net.signal(1, generalized(1, vec![Object::Protection(protection)]));
        assert_eq!(net.problems(), problems);
    }
}

#[test]
fn a_bidirectional_lsp_records_both_labels_and_they_are_read_in_either_order() {
    let mut net = Net::new(&[LINE]);
    let mut request = generalized(1, vec![]);
    request.bidirectional = true;
    net.signal(1, request);
    let resv = net.messages(2, 1, MessageType::RESV).remove(0);
    let Some(Object::RecordRoute(mut route)) = resv.object(Class::RECORD_ROUTE).cloned() else {
        panic!("{resv:?}")
    };
    assert_eq!(route.len(), 12);
    for (router, entry) in (2..).zip(route.chunks_mut(4)) {
        let lsp = net.lsp(router, 1);
        let onward = label(lsp.in_label().unwrap().value(), RouteHop::GLOBAL_LABEL);
        let back = label(lsp.reverse().unwrap().label.value(), RouteHop::UPSTREAM_LABEL);
        assert_eq!(entry[2..], [onward, back]);
        entry.swap(2, 3);
    }
    net.inject(2, 1, with_object(resv, Object::RecordRoute(route)).encode());
    let read: Vec<_> = net.lsp(1, 1).recorded_downstream().iter().map(|hop| hop.label).collect();
    assert_eq!(read, [2, 3, 4].map(|router| net.lsp(router, 1).in_label()));
}
