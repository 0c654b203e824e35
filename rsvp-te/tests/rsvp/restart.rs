//! RFC 3473 §9 and RFC 5063.

use switchback_mpls::Label;
use switchback_rsvp_te::packet::{
    Class, Hello, Message, MessageId, MessageIdList, MessageType, Node, Object, RestartCapability,
    RouteHop,
};
use switchback_rsvp_te::{Event, Lsp, Onward};

use crate::net::*;

const LINE: &[u8] = &[1, 2, 3, 4];

pub(crate) fn restartable() -> Net {
    let mut net = Net::with(&[LINE], |_, settings| settings.restart_time = Some(120 * SECOND));
    for tunnel in 1..=3 {
        net.signal(1, request(tunnel, LINE, 10));
    }
    net
}

/// Kills a router, and after so many seconds starts it with the labels that it had.
pub(crate) fn restart(net: &mut Net, router: u8, seconds: u32, meanwhile: impl FnOnce(&mut Net)) {
    let old = net.speakers.remove(&router).unwrap();
    let labels: Vec<_> = old.lsps(None).filter_map(Lsp::in_label).collect();
    net.events.clear();
    meanwhile(net);
    net.run(seconds * SECOND);
    net.boot(router, old.settings().clone());
    let leases: Vec<_> =
        labels.iter().map(|&label| net.pools[&router].claim(label).unwrap()).collect();
    net.at(router, |speaker, now| speaker.recover(now, 60 * SECOND, leases));
}

fn forwarding(net: &Net, tunnel: u16) -> Vec<(Option<Label>, Option<Onward>)> {
    LINE.iter()
        .map(|&router| net.lsp(router, tunnel))
        .map(|lsp| (lsp.in_label(), lsp.downstream()))
        .collect()
}

#[test]
fn head_transit_and_tail_take_over_their_labels_and_no_other_router_notices() {
    for (router, seconds) in [(1, 1), (1, 100), (2, 1), (3, 100), (4, 1), (4, 100)] {
        let mut net = restartable();
        let before = [1, 2, 3].map(|tunnel| forwarding(&net, tunnel));
        restart(&mut net, router, seconds, |_| {});
        if router == 1 {
            net.at(1, |speaker, now| speaker.signal(now, request(1, LINE, 10))).unwrap();
            net.run(SECOND);
            net.signal(1, request(2, LINE, 10));
            net.signal(1, request(3, LINE, 10));
        }
        net.run(SECOND);
        assert_eq!([1, 2, 3].map(|tunnel| forwarding(&net, tunnel)), before, "router {router}");
        net.run(3 * HOUR);
        assert_eq!([1, 2, 3].map(|tunnel| forwarding(&net, tunnel)), before);
        assert_eq!(net.reserved(LINE), [30; 3]);
        let noticed: Vec<_> = net
            .events
            .iter()
            .filter(|(at, event)| {
                *at != router || !matches!(event, Event::Changed(_) | Event::RecoveryEnded)
            })
            .collect();
        assert!(noticed.is_empty(), "router {router}: {noticed:?}");
        assert_eq!(
            net.messages(2, 1, MessageType::RECOVERY_PATH).len(),
            if router == 1 { 3 } else { 0 }
        );
    }
}

#[test]
fn a_label_whose_lsp_went_meanwhile_is_swept() {
    let mut net = restartable();
    let (lsp, label) = (net.lsp(1, 2).id(), net.lsp(3, 2).in_label().unwrap());
    restart(&mut net, 3, 5, |net| net.at(1, |speaker, now| speaker.tear(now, lsp)));
    net.run(59 * SECOND);
    assert_eq!(net.pools[&3].in_use(), 3);
    net.run(2 * SECOND);
    assert!(net.events.contains(&(3, Event::Unclaimed(label))));
    assert_eq!((net.pools[&3].in_use(), net.speakers[&4].lsp_count()), (2, 2));
}

#[test]
fn a_head_that_comes_back_with_another_route_makes_before_it_breaks() {
    let mut net = restartable();
    restart(&mut net, 1, 1, |_| {});
    let mut changed = request(1, LINE, 10);
    changed.route.push(RouteHop::strict(id(4).0));
    let lsp = net.signal(1, changed);
    net.run(3 * SECOND);
    assert_eq!((net.trace(1, lsp).unwrap(), net.speakers[&4].lsp_count()), (LINE.to_vec(), 4));
    net.run(60 * SECOND);
    assert_eq!((net.trace(1, lsp).unwrap(), net.speakers[&4].lsp_count()), (LINE.to_vec(), 1));
}

#[test]
fn a_head_whose_route_dictates_a_label_is_reminded_of_its_lsp_and_takes_it_over() {
    let mut wanted = request(9, LINE, 10);
    wanted.generalized = true;
    wanted.route.insert(2, Node::Label { flags: 0, c_type: 2, label: 7001 }.into());
    let mut net = restartable();
    net.signal(1, wanted.clone());
    let before = forwarding(&net, 9);
    restart(&mut net, 1, 1, |_| {});
    net.run(SECOND);
    let (route, _) = net.speakers[&1].reminder(&wanted).unwrap();
    assert_eq!(route, request(9, LINE, 10).route);
    let reminders = net.messages(2, 1, MessageType::RECOVERY_PATH);
    assert!(reminders.iter().all(|it| it.object(Class::LABEL_SET).is_none()));
    net.signal(1, wanted);
    assert_eq!((forwarding(&net, 9), net.problems()), (before, vec![]));
}

#[test]
fn a_router_that_stays_away_past_its_restart_time_loses_its_lsps() {
    let mut net = restartable();
    net.speakers.remove(&3);
    net.run(150 * SECOND);
    assert!(net.lsp(1, 1).is_up() && net.find(4, 1).is_some());
    net.run(5 * SECOND);
    assert!(!net.lsp(1, 1).is_up() && net.find(4, 1).is_none());
}

#[test]
fn a_router_that_comes_back_with_nothing_is_signalled_afresh() {
    let mut net = restartable();
    net.boot(3, net.speakers[&3].settings().clone());
    net.run(3 * SECOND);
    for tunnel in 1..=3 {
        assert_eq!(net.trace(1, net.lsp(1, tunnel).id()).unwrap(), LINE);
    }
}

#[test]
fn a_label_waits_for_its_lsp_though_the_first_path_is_refused() {
    let mut net = restartable();
    let before = [1, 2, 3].map(|tunnel| forwarding(&net, tunnel));
    restart(&mut net, 2, 1, |_| {});
    net.edit_link(2, 3, |link| link.bandwidth = mbps(0));
    net.run(SECOND);
    assert_eq!((net.speakers[&2].lsp_count(), net.pools[&2].in_use()), (0, 3));
    net.edit_link(2, 3, |link| link.bandwidth = mbps(100));
    net.run(50 * SECOND);
    assert_eq!([1, 2, 3].map(|tunnel| forwarding(&net, tunnel)), before);
}

#[test]
fn a_neighbour_that_seems_to_have_restarted_is_asked_for_the_path_that_it_summarises() {
    let mut net = restartable();
    net.speakers.remove(&1);
    let path = net.messages(1, 2, MessageType::PATH).remove(0);
    let Some(&Object::MessageId(name)) = path.object(Class::MESSAGE_ID) else { panic!("{path:?}") };
    let say = |net: &mut Net, kind, objects| {
        net.inject(1, 2, Message { flags: path.flags, ..Message::new(kind, objects) }.encode());
    };
    let hello = Object::HelloRequest(Hello { source_instance: 7, destination_instance: 0 });
    let times = RestartCapability { restart_ms: 60_000, recovery_ms: 60_000 };
    say(&mut net, MessageType::HELLO, vec![hello, Object::RestartCapability(times)]);
    net.log.clear();

    let list = MessageIdList { flags: 0, epoch: name.epoch, ids: vec![name.id] };
    say(&mut net, MessageType::SREFRESH, vec![Object::MessageIdList(list)]);
    let refusal = Object::Nack(MessageId { flags: 0, ..name });
    assert!(net.messages(2, 1, MessageType::ACK).iter().any(|ack| ack.objects.contains(&refusal)));
    assert_eq!(net.messages(2, 1, MessageType::RESV), []);
    net.inject(1, 2, path.encode());
    assert_eq!(net.messages(2, 1, MessageType::RESV).len(), 1);
}
