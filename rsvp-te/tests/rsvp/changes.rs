//! A Path that changes what its LSP needs.

use switchback_mpls::Label;
use switchback_rsvp_te::TailLabel;
use switchback_rsvp_te::packet::{Class, LabelSet, Message, MessageType, Object, Private, Problem};

use crate::net::*;
use crate::signalling::with_object;

const LINE: &[u8] = &[1, 2, 3];

fn first_path(net: &Net) -> Message {
    net.messages(1, 2, MessageType::PATH).remove(0)
}

#[test]
fn a_path_that_drops_its_upstream_label_frees_the_way_back() {
    let mut net = Net::new(&[LINE]);
    let mut request = request(1, LINE, 10);
    (request.generalized, request.bidirectional) = (true, true);
    let lsp = net.signal(1, request);
    assert_eq!(net.reserved(&[3, 2, 1]), [10, 10]);
    let mut path = first_path(&net);
    path.objects.retain(|object| object.class() != Class::UPSTREAM_LABEL);
    net.inject(1, 2, path.encode());
    assert_eq!((net.reserved(LINE), net.reserved(&[3, 2, 1])), (vec![10, 10], vec![0, 0]));
    net.at(1, |speaker, now| speaker.tear(now, lsp));
    net.run(10 * MS);
    net.assert_empty();
}

#[test]
fn a_label_set_that_comes_to_exclude_the_label_is_refused() {
    let mut net = Net::new(&[LINE]);
    let lsp = net.signal(1, request(1, LINE, 10));
    let label = net.lsp(2, 1).in_label().unwrap().value();
    for (only, problems) in [(label, vec![]), (label + 1, vec![(2, Problem::LABEL_SET)])] {
        let path = with_object(first_path(&net), Object::LabelSet(LabelSet::only(vec![only])));
        net.inject(1, 2, path.encode());
        assert_eq!((net.problems(), net.trace(1, lsp).unwrap()), (problems, LINE.to_vec()));
    }
}

#[test]
fn a_tail_gives_up_its_null_label_when_the_lsp_comes_to_need_its_own() {
    let mut net = Net::with(&[LINE], |_, settings| settings.tail_label = TailLabel::ImplicitNull);
    let lsp = net.signal(1, request(1, LINE, 10));
    let label = |net: &Net| net.lsp(2, 1).downstream().unwrap().label;
    assert_eq!(label(&net), Label::IMPLICIT_NULL);
    let private = vec![Private::new(1, vec![0; 4])];
    net.at(1, |speaker, now| speaker.set_private(now, lsp, private)).unwrap();
    net.run(10 * MS);
    assert!(!label(&net).is_reserved());
    assert_eq!(net.trace(1, lsp).unwrap(), LINE);
}
