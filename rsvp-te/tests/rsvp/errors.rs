//! Errors, tears and Hellos that come late, or with more or less than is expected.

use switchback_mpls::Label;
use switchback_rsvp_te::packet::{
    Class, ErrorSpec, Hello, InterfaceTlv, LabelRequest, LabelSet, Message, MessageId, MessageType,
    Object, Problem, UnknownObject,
};
use switchback_rsvp_te::{Discard, HelloState};

use crate::net::*;
use crate::signalling::with_object;

const LINE: &[u8] = &[1, 2, 3];

fn established() -> Net {
    let mut net = Net::new(&[LINE]);
    net.signal(1, request(1, LINE, 10));
    net
}

/// A message about the LSP from router 1 or 3 to router 2.
fn about(net: &Net, from: u8, kind: MessageType, more: &[Object]) -> Message {
    let state = if from == 1 { MessageType::PATH } else { MessageType::RESV };
    let state = net.messages(from, 2, state).remove(0);
    let mut objects = more.to_vec();
    objects.extend([Class::SESSION, Class::RSVP_HOP].map(|c| state.object(c).unwrap().clone()));
    let sender = net.lsp(2, 1).sender();
    objects.push(match kind {
        MessageType::PATH_ERR | MessageType::PATH_TEAR => Object::SenderTemplate(sender),
        _ => Object::FilterSpec(sender),
    });
    Message { flags: state.flags, ..Message::new(kind, objects) }
}

/// An identifier from before that of the Path or Resv.
fn earlier_id(net: &Net, from: u8, state: MessageType) -> Object {
    let state = net.messages(from, 2, state).remove(0);
    let Some(&Object::MessageId(id)) = state.object(Class::MESSAGE_ID) else { panic!("no ID") };
    Object::MessageId(MessageId { id: id.id.wrapping_sub(1), ..id })
}

fn unknown(class: u8) -> Object {
    Object::Unknown(UnknownObject { class: Class(class), c_type: 1, body: vec![7; 4].into() })
}

#[test]
fn an_overtaken_error_is_dropped_but_a_notification_is_not() {
    let mut net = established();
    let refusal = ErrorSpec::new(id(3).0, Problem::BANDWIDTH_UNAVAILABLE);
    for error in [
        ErrorSpec { flags: ErrorSpec::PATH_STATE_REMOVED, ..refusal },
        ErrorSpec::new(id(3).0, Problem::LOCALLY_REPAIRED),
    ] {
        let objects = [earlier_id(&net, 3, MessageType::RESV), Object::ErrorSpec(error)];
        net.inject(3, 2, about(&net, 3, MessageType::PATH_ERR, &objects).encode());
    }
    assert_eq!(net.problems(), [(3, Problem::LOCALLY_REPAIRED)]);

    let objects = [earlier_id(&net, 1, MessageType::PATH), Object::ErrorSpec(refusal)];
    net.inject(1, 2, about(&net, 1, MessageType::RESV_ERR, &objects).encode());
    assert_eq!(net.messages(2, 3, MessageType::RESV_ERR), []);
    assert_eq!(net.discarded(2, Discard::OutOfOrder), 2);
    net.run(3 * HOUR);
    assert_eq!(net.trace(1, net.lsp(1, 1).id()).unwrap(), LINE);
}

#[test]
fn unknown_objects_in_errors_and_tears_are_rejected_ignored_or_forwarded_by_class() {
    let error = ErrorSpec::new(id(9).0, Problem::UNACCEPTABLE_LABEL);
    let link = InterfaceTlv::Index { router: id(9).0, id: 4 };
    let details = [
        Object::InterfaceErrorSpec((error, vec![link])),
        Object::AcceptableLabelSet(LabelSet::only(vec![77])),
    ];
    for (from, to, kind, details) in [
        (3, 1, MessageType::PATH_ERR, &details[..]),
        (1, 3, MessageType::RESV_ERR, &details[..]),
        (1, 3, MessageType::PATH_TEAR, &[]),
        (3, 1, MessageType::RESV_TEAR, &[]),
    ] {
        let mut net = established();
        let with = |net: &Net, more: &[Object]| about(net, from, kind, &[details, more].concat());
        net.inject(from, 2, with(&net, &[unknown(100)]).encode());
        assert_eq!((net.discarded(2, Discard::BadObject), net.messages(2, to, kind)), (1, vec![]));

        net.inject(from, 2, with(&net, &[unknown(150), unknown(220)]).encode());
        let onward = net.messages(2, to, kind).remove(0);
        assert_eq!(onward.object(Class(150)), None);
        for object in details.iter().chain([&unknown(220)]) {
            assert_eq!(onward.object(object.class()), Some(object), "{kind:?}");
        }
    }
}

#[test]
fn a_hello_with_no_instance_means_that_communication_is_lost() {
    for (restart_time, state) in
        [(None, HelloState::Lost), (Some(60 * SECOND), HelloState::Restarting)]
    {
        let mut net = Net::with(&[LINE], |_, settings| settings.restart_time = restart_time);
        net.signal(1, request(1, LINE, 10));
        net.speakers.remove(&3);
        let hello = Object::HelloRequest(Hello { source_instance: 0, destination_instance: 0 });
        net.inject(3, 2, Message::new(MessageType::HELLO, vec![hello]).encode());
        net.run(2 * SECOND);
        let neighbor = net.speakers[&2].neighbors().find(|peer| peer.address == address(3, 2));
        assert_eq!(neighbor.unwrap().hello, state);
        assert_eq!(net.lsp(1, 1).is_up(), restart_time.is_some());
    }
}

#[test]
fn a_bad_flowspec_or_a_pop_of_an_unknown_payload_is_refused() {
    let flowspec = UnknownObject { class: Class::FLOWSPEC, c_type: 2, body: vec![0; 4].into() };
    for (l3pid, object, problem) in [
        (0x0800, Object::Unknown(flowspec), Some(Problem::BAD_FLOWSPEC)),
        (0x0800, Object::Label(Label::IMPLICIT_NULL), None),
        (0x6558, Object::Label(Label::FIRST_UNRESERVED), None),
        (0x6558, Object::Label(Label::IMPLICIT_NULL), Some(Problem::UNACCEPTABLE_LABEL)),
    ] {
        let mut net = established();
        net.speakers.retain(|&router, _| router == 2);
        let path = net.messages(1, 2, MessageType::PATH).remove(0);
        let request = Object::LabelRequest(LabelRequest { reserved: 0, l3pid });
        net.inject(1, 2, with_object(path, request).encode());
        let resv = net.messages(3, 2, MessageType::RESV).remove(0);
        net.inject(3, 2, with_object(resv, object).encode());
        let refusal = net.messages(2, 3, MessageType::RESV_ERR).pop();
        let found = match refusal.as_ref().and_then(|it| it.object(Class::ERROR_SPEC)) {
            Some(Object::ErrorSpec(error)) => Some(error.problem),
            _ => None,
        };
        assert_eq!(found, problem);
    }
}

#[test]
fn a_resv_with_both_kinds_of_label_is_malformed() {
    let mut net = established();
    let before = net.lsp(2, 1).downstream();
    let mut resv = net.messages(3, 2, MessageType::RESV).remove(0);
    resv.objects.push(Object::GeneralizedLabel(7000));
    net.inject(3, 2, resv.encode());
    assert_eq!((net.discarded(2, Discard::BadObject), net.lsp(2, 1).downstream()), (1, before));
}
