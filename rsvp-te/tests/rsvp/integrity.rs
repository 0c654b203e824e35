//! RFC 2747.

use switchback_rsvp_te::packet::{ErrorSpec, Message, MessageType, Object, Private, Problem};
use switchback_rsvp_te::{Algorithm, Datagram, Discard, Event, Key};

use crate::backups::{detour, protected};
use crate::net::*;
use crate::signalling::captured_path;

const LINE: &[u8] = &[1, 2, 3];

pub(crate) fn key(id: u64) -> Key {
    let algorithm =
        [Algorithm::HmacMd5, Algorithm::HmacSha1, Algorithm::HmacSha256][id as usize % 3];
    Key::new(id, algorithm, format!("secret {id}").as_bytes())
}

fn signed(chains: &[&[u8]]) -> Net {
    Net::with(chains, |_, settings| (settings.keys, settings.challenge) = (vec![key(3)], true))
}

fn notices(net: &mut Net) -> usize {
    net.events.drain(..).filter(|(_, event)| matches!(event, Event::Notice { .. })).count()
}

fn notify(net: &mut Net) {
    let error = ErrorSpec::new(id(1).0, Problem::LSP_LOCALLY_FAILED);
    net.at(1, |speaker, now| {
        speaker.notify_neighbor(now, next_hop(1, 2), error, vec![Private::new(1, vec![0; 4])])
    });
    net.run(MS);
}

#[test]
fn what_is_unsigned_altered_or_replayed_is_dropped_notices_included() {
    let mut net = signed(&[LINE]);
    let lsp = net.signal(1, request(1, LINE, 10));
    assert_eq!(net.trace(1, lsp).unwrap(), LINE);
    notify(&mut net);
    assert_eq!(notices(&mut net), 1);

    let genuine = net.messages(1, 2, MessageType::NOTIFY).remove(0);
    let edited = |edit: fn(&mut Message)| {
        let mut message = genuine.clone();
        edit(&mut message);
        message
    };
    for (message, reason) in [
        (edited(|_| {}), Discard::Replayed),
        (edited(|message| drop(message.objects.remove(0))), Discard::Unsigned),
        (
            edited(|message| message.objects[5] = Object::Private(Private::new(1, vec![1; 4]))),
            Discard::BadDigest,
        ),
        (
            edited(|message| {
                if let Object::Integrity(object) = &mut message.objects[0] {
                    object.key_id = 4
                }
            }),
            Discard::UnknownKey,
        ),
    ] {
        net.inject(1, 2, message.encode());
        assert_eq!((net.discarded(2, reason), notices(&mut net)), (1, 0), "{reason:?}");
    }
}

#[test]
fn a_links_keys_cover_a_sender_that_claims_to_be_far_away() {
    let mut net = Net::new(&[LINE]);
    net.edit_link(2, 1, |link| link.keys = vec![key(1)]);
    let mut path = captured_path(|_| {});
    path.objects[1] = Object::Hop(switchback_rsvp_te::packet::Hop { address: id(9).0, handle: 0 });
    net.inject(1, 2, path.encode());
    assert_eq!((net.discarded(2, Discard::Unsigned), net.speakers[&2].lsp_count()), (1, 0));
}

#[test]
fn keys_roll_over_one_router_at_a_time_without_losing_a_message() {
    let mut net = signed(&[LINE]);
    let lsp = net.signal(1, request(1, LINE, 10));
    let discarded = |net: &Net| {
        LINE.iter()
            .map(|router| net.speakers[router].counters().discarded.clone())
            .collect::<Vec<_>>()
    };
    let before = discarded(&net);
    for keys in [&[3, 4][..], &[4, 3], &[4], &[4, 5], &[5, 4], &[5]] {
        for &router in LINE {
            net.configure(router, |settings| {
                settings.keys = keys.iter().copied().map(key).collect()
            });
            net.run(20 * SECOND);
            notify(&mut net);
            assert_eq!(notices(&mut net), 1);
        }
    }
    assert_eq!((discarded(&net), net.trace(1, lsp).unwrap()), (before, LINE.to_vec()));
}

#[test]
fn a_restarted_router_takes_no_recording_for_new_and_is_heard_again() {
    for (challenge, has_hello) in [(false, true), (true, true), (false, false)] {
        let mut net = Net::with(&[LINE], |router, settings| {
            (settings.keys, settings.challenge) = (vec![key(3)], challenge);
            settings.hello = settings.hello.filter(|_| has_hello || router != 2);
        });
        let lsp = net.signal(1, request(1, LINE, 10));
        net.run(20 * SECOND);
        notify(&mut net);
        assert_eq!(notices(&mut net), 1);
        let recording: Vec<_> = net
            .log
            .iter()
            .filter(|sent| (sent.from, sent.to) == (1, 2))
            .map(|sent| sent.transmit.payload.clone())
            .collect();
        let play = |net: &mut Net| recording.iter().for_each(|it| net.inject(1, 2, it.clone()));

        // All that the neighbour ever sent comes again, Hellos included, before it can speak itself.
        net.boot(2, net.speakers[&2].settings().clone());
        net.loses = Box::new(|sent| sent.from == 1);
        play(&mut net);
        assert_eq!((notices(&mut net), net.speakers[&2].lsp_count()), (0, 0));
        net.loses = Box::new(|_| false);
        net.run(40 * SECOND);
        play(&mut net);
        assert_eq!((notices(&mut net), net.trace(1, lsp).unwrap()), (0, LINE.to_vec()));
    }
}

#[test]
fn a_neighbour_is_challenged_only_if_it_has_neither_hello_nor_summary_refresh() {
    let challenges = |net: &Net| net.messages(2, 1, MessageType::INTEGRITY_CHALLENGE).len();
    for reduces in [true, false] {
        let mut net = Net::with(&[&[1, 2]], |_, settings| {
            (settings.keys, settings.refresh_reduction) = (vec![key(3)], reduces)
        });
        let lsp = net.signal(1, request(1, &[1, 2], 10));
        assert!(net.trace(1, lsp).is_some());
        assert_eq!((challenges(&net), net.discarded(2, Discard::AwaitingHandshake)), (0, 0));

        net.loses = Box::new(|sent| sent.has(MessageType::HELLO));
        net.boot(2, net.speakers[&2].settings().clone());
        let lsp = net.signal(1, request(2, &[1, 2], 10));
        net.run(10 * SECOND);
        assert_eq!((net.trace(1, lsp).is_some(), challenges(&net)), (true, usize::from(!reduces)));
    }
}

#[test]
fn a_notice_from_another_link_does_not_pass_for_a_neighbour_with_lower_numbers() {
    let mut net = Net::with(&[LINE], |router, settings| {
        (settings.keys, settings.first_sequence) =
            (vec![key(3)], if router == 1 { 1 << 40 } else { 0 })
    });
    notify(&mut net);
    assert_eq!(notices(&mut net), 1);
    let recording = net.messages(1, 2, MessageType::NOTIFY).remove(0).encode();
    net.inject(3, 2, recording.clone());
    net.inject(2, 3, recording);
    assert_eq!(notices(&mut net), 0);
    assert_eq!([2, 3].map(|router| net.discarded(router, Discard::BadSender)), [1, 1]);
}

#[test]
fn a_detour_is_authenticated_too() {
    let backup = &[2, 7, 5];
    for challenge in [true, false] {
        let net = Net::with(&[&[1, 2, 3, 4, 5, 6], backup], |_, settings| {
            (settings.keys, settings.challenge) = (vec![key(3)], challenge)
        });
        let (mut net, _) = protected(net, backup);
        net.set_up(3, 4, false);
        detour(&mut net, 2, Some(5));
        net.run(2 * SECOND);
        assert!(net.lsp(2, 1).detour_up());
        assert_eq!(net.problems(), []);
        assert_eq!(
            net.log.iter().any(|sent| sent.has(MessageType::INTEGRITY_CHALLENGE)),
            challenge
        );

        // The proof that the branch router gave is worth nothing to the merge router's next run.
        let recording = net.log.iter().filter(|sent| sent.from == 2 && sent.to != 1);
        let recording: Vec<_> = recording.map(|sent| sent.transmit.payload.clone()).collect();
        net.boot(5, net.speakers[&5].settings().clone());
        net.loses = Box::new(|_| true);
        for payload in recording {
            let (interface, source, destination) = (interface(7), id(2).0, id(5).0);
            let datagram = Datagram { interface, source, destination, ttl: 255, payload };
            net.at(5, |speaker, now| speaker.handle_datagram(now, datagram));
        }
        assert_eq!(net.speakers[&5].lsp_count(), 0);
        assert!(net.discarded(5, Discard::AwaitingHandshake) > 0);
    }
}

#[test]
fn a_recording_does_not_pass_from_another_address_or_on_another_link() {
    let mut net = Net::with(&[LINE], |_, settings| settings.keys = vec![key(3)]);
    let lsp = net.signal(1, request(1, LINE, 10));
    notify(&mut net);
    assert_eq!(notices(&mut net), 1);
    net.at(1, |speaker, now| speaker.tear(now, lsp));
    net.run(SECOND);
    for (kind, link) in [(MessageType::NOTIFY, 1), (MessageType::PATH, 3)] {
        let datagram = Datagram {
            interface: interface(link),
            source: [10, 1, 2, 99].into(),
            destination: address(2, link),
            ttl: 255,
            payload: net.messages(1, 2, kind).remove(0).encode(),
        };
        let before = net.discarded(2, Discard::AwaitingHandshake);
        net.at(2, |speaker, now| speaker.handle_datagram(now, datagram));
        assert_eq!(net.discarded(2, Discard::AwaitingHandshake), before + 1);
        net.run(SECOND);
    }
    assert_eq!(notices(&mut net), 0);
    net.assert_empty();
}
