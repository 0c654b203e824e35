//! Backups that hold no bandwidth until a failure, detours through them, and failure notices.

use switchback_rsvp_te::packet::{
    Class, ErrorSpec, MessageType, Object, Private, Problem, RouteHop,
};
use switchback_rsvp_te::{Detour, Error, Event, LspId, Route};

use crate::net::*;

const WORKING: &[u8] = &[1, 2, 3, 4, 5, 6];
const BACKUP: &[u8] = &[2, 7, 8, 5];

/// Tunnel 1 on the working route, and tunnel 2, a backup with no bandwidth.
pub(crate) fn protected(mut net: Net, backup: &[u8]) -> (Net, LspId) {
    net.signal(1, request(1, WORKING, 10));
    let mut request = request(2, backup, 0);
    request.urgent = true;
    let backup = net.signal(backup[0], request);
    net.log.clear();
    (net, backup)
}

fn network() -> (Net, LspId) {
    protected(Net::new(&[WORKING, BACKUP]), BACKUP)
}

fn resize(net: &mut Net, backup: LspId, megabits: u64) {
    net.at(2, |speaker, now| speaker.resize(now, backup, mbps(megabits))).unwrap();
}

pub(crate) fn detour(net: &mut Net, branch: u8, merge: Option<u8>) {
    let (lsp, onward) = (net.lsp(branch, 1).id(), net.lsp(branch, 2).downstream().unwrap());
    let detour = merge.map(|merge| Detour {
        merge: id(merge),
        next_hop: onward.next_hop,
        label: onward.label,
    });
    net.at(branch, |speaker, now| speaker.set_detour(now, lsp, detour));
    net.run(20 * MS);
}

#[test]
fn a_backup_gets_its_bandwidth_in_one_round_trip_of_urgent_messages() {
    let (mut net, backup) = network();
    assert_eq!(
        (net.trace(2, backup).unwrap(), net.reserved(BACKUP)),
        (BACKUP.to_vec(), vec![0; 3])
    );
    resize(&mut net, backup, 10);
    net.run(5 * MS);
    assert!(!net.lsp(2, 2).is_settled());
    net.run(MS);
    assert!(net.lsp(2, 2).is_settled());
    assert_eq!((net.lsp(2, 2).reserved(), net.reserved(BACKUP)), (mbps(10), vec![10; 3]));
    let signalling: Vec<_> = net.log.iter().filter(|sent| !sent.has(MessageType::ACK)).collect();
    assert_eq!(signalling.len(), 6);
    for sent in signalling {
        assert!(sent.transmit.urgent && sent.transmit.destination == address(sent.to, sent.from));
    }

    resize(&mut net, backup, 0);
    net.run(2 * MS);
    assert_eq!(net.reserved(BACKUP), [0; 3]);
}

#[test]
fn a_refused_resize_leaves_the_old_reservation_standing() {
    let (mut net, backup) = network();
    net.edit_link(8, 5, |link| link.bandwidth = mbps(15));
    resize(&mut net, backup, 10);
    net.run(6 * MS);
    resize(&mut net, backup, 20);
    net.run(4 * MS);
    assert_eq!(net.problems(), [(8, Problem::BANDWIDTH_UNAVAILABLE)]);
    assert!(
        net.log
            .iter()
            .filter(|sent| sent.has(MessageType::PATH_ERR))
            .all(|sent| sent.transmit.urgent)
    );
    net.run(3 * HOUR);
    assert_eq!(
        (net.trace(2, backup).unwrap(), net.reserved(BACKUP)),
        (BACKUP.to_vec(), vec![10; 3])
    );
}

#[test]
fn a_resize_over_a_dead_link_is_refused_at_once() {
    let (mut net, backup) = network();
    net.set_up(7, 8, false);
    resize(&mut net, backup, 10);
    net.run(2 * MS);
    assert_eq!(net.problems(), [(7, Problem::NO_ROUTE)]);
    net.set_up(2, 7, false);
    let refused = net.at(2, |speaker, now| speaker.resize(now, backup, mbps(10)));
    assert_eq!(refused, Err(Error::Refused(Problem::NO_ROUTE)));
}

#[test]
fn repeating_a_resize_makes_up_for_any_lost_message() {
    for lost in [(2, 7), (8, 5), (5, 8), (7, 2)] {
        let (mut net, backup) = network();
        net.loses = Box::new(move |sent| (sent.from, sent.to) == lost);
        resize(&mut net, backup, 10);
        net.run(10 * MS);
        assert_eq!(net.lsp(2, 2).reserved(), mbps(0));
        net.loses = Box::new(|_| false);
        resize(&mut net, backup, 10);
        net.run(6 * MS);
        assert!(net.lsp(2, 2).is_settled(), "{lost:?}");
    }
}

#[test]
fn a_late_answer_to_an_earlier_resize_does_not_settle_a_later_one() {
    let (mut net, backup) = network();
    for megabits in [10, 0, 10] {
        resize(&mut net, backup, megabits);
        net.run(2 * MS);
    }
    assert!(!net.lsp(2, 2).is_settled());
    net.run(4 * MS);
    assert!(net.lsp(2, 2).is_settled());
    assert_eq!(net.reserved(BACKUP), [10; 3]);
}

#[test]
fn a_detour_keeps_the_lsp_for_as_long_as_the_failure_lasts() {
    for (backup, is_plain) in [(BACKUP, false), (BACKUP, true), (&[1, 7, 8, 6], false)] {
        let (branch, merge) = (backup[0], backup[3]);
        let net = Net::with(&[WORKING, backup], |_, settings| {
            if is_plain {
                plain(settings)
            }
        });
        let (mut net, _) = protected(net, backup);
        let (label, recorded) = (net.lsp(merge, 1).in_label(), net.lsp(1, 1).recorded_downstream());
        net.set_up(3, 4, false);
        detour(&mut net, branch, Some(merge));
        net.run(3 * HOUR);

        assert_eq!(net.problems(), []);
        assert!(net.lsp(1, 1).is_up() && net.find(4, 1).is_none());
        assert_eq!(net.lsp(1, 1).recorded_downstream(), recorded);
        let at_branch = net.lsp(branch, 1);
        assert_eq!(
            (at_branch.working_up(), at_branch.detour_up(), at_branch.detour_label()),
            (false, true, label)
        );
        assert_eq!(net.lsp(merge, 1).in_label(), label);
        assert_eq!(net.lsp(merge, 1).merged_from().collect::<Vec<_>>(), [id(branch)]);
        assert!(net.log.iter().any(|sent| matches!(sent.transmit.route, Route::Labelled { .. })));

        net.set_up(3, 4, true);
        net.run(10 * MS);
        assert!(net.lsp(branch, 1).working_up());
        detour(&mut net, branch, None);
        net.run(3 * HOUR);
        let head = net.lsp(1, 1).id();
        assert_eq!(
            (net.trace(1, head).unwrap(), net.reserved(WORKING)),
            (WORKING.to_vec(), vec![10; 5])
        );
        assert_eq!(
            (net.lsp(merge, 1).in_label(), net.lsp(merge, 1).merged_from().count()),
            (label, 0)
        );
    }
}

#[test]
fn the_heads_changes_and_its_tear_go_through_the_detour() {
    let (mut net, backup) = network();
    let head = net.lsp(1, 1).id();
    net.set_up(3, 4, false);
    detour(&mut net, 2, Some(5));
    net.run(60 * SECOND);
    let private = vec![Private::new(1, vec![9; 4])];
    net.at(1, |speaker, now| speaker.set_private(now, head, private.clone())).unwrap();
    net.at(1, |speaker, now| speaker.resize(now, head, mbps(20))).unwrap();
    net.run(20 * MS);
    assert_eq!((net.lsp(6, 1).path_private(), net.lsp(1, 1).reserved()), (private, mbps(20)));

    net.at(1, |speaker, now| speaker.tear(now, head));
    net.run(20 * MS);
    net.at(2, |speaker, now| speaker.tear(now, backup));
    net.run(20 * MS);
    net.assert_empty();
}

#[test]
fn a_detour_that_is_never_answered_does_not_keep_the_lsp_up() {
    let (mut net, _) = network();
    net.loses = Box::new(|sent| sent.transmit.route == Route::Routed);
    net.set_up(3, 4, false);
    detour(&mut net, 2, Some(5));
    net.run(7 * SECOND);
    assert!(net.lsp(1, 1).is_up());
    net.run(SECOND);
    assert!(!net.lsp(1, 1).is_up());
    net.loses = Box::new(|_| false);
    net.run(10 * SECOND);
    assert!(net.lsp(1, 1).is_up());
}

#[test]
fn a_local_repair_is_reported_to_the_head() {
    let (mut net, _) = network();
    let lsp = net.lsp(3, 1).id();
    net.at(3, |speaker, now| speaker.report(now, lsp, Problem::LOCALLY_REPAIRED));
    net.run(2 * MS);
    assert_eq!(net.problems(), [(3, Problem::LOCALLY_REPAIRED)]);
    assert!(net.lsp(1, 1).is_up());
}

#[test]
fn a_notice_overtakes_all_that_is_queued() {
    let mut net = Net::new(&[&[1, 2]]);
    let private = vec![Private::new(3, vec![1; 8])];
    let error = ErrorSpec::new(id(1).0, Problem::LSP_LOCALLY_FAILED);
    net.at(1, |speaker, now| {
        for tunnel in 1..100 {
            speaker.signal(now, request(tunnel, &[1, 2], 0)).unwrap();
        }
        speaker.notify_neighbor(now, next_hop(1, 2), error, private.clone());
    });
    net.log.clear();
    net.run(MS);
    assert!(net.log[0].has(MessageType::NOTIFY) && net.log[0].transmit.urgent);
    assert!(net.events.contains(&(2, Event::Notice { from: next_hop(2, 1), private })));
}

#[test]
fn a_detour_does_not_dictate_the_label_of_a_link_that_it_avoids() {
    let mut net = Net::new(&[WORKING, BACKUP]);
    let mut working = request(1, WORKING, 10);
    working.generalized = true;
    working.route.insert(4, crate::gmpls::label(7001, 0));
    net.signal(1, working);
    net.signal(2, request(2, BACKUP, 0));
    detour(&mut net, 2, Some(5));
    let route = Object::ExplicitRoute([id(5).0, address(6, 5)].map(RouteHop::strict).into());
    let path = net.messages(2, 5, MessageType::PATH).remove(0);
    assert_eq!(path.object(Class::EXPLICIT_ROUTE), Some(&route));
}
