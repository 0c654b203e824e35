//! Hello between router IDs (RFC 8370 §3).

use switchback_rsvp_te::HelloState;
use switchback_rsvp_te::packet::MessageType;

use crate::net::*;

const LINE: &[u8] = &[1, 2, 3];

/// Routers whose Hellos get through only between router IDs, with an LSP across them.
fn by_router_id(restart_time: Option<std::time::Duration>) -> Net {
    let mut net = Net::with(&[LINE], |_, settings| settings.restart_time = restart_time);
    net.loses =
        Box::new(|sent| sent.has(MessageType::HELLO) && sent.transmit.source != id(sent.from).0);
    for &router in LINE {
        net.boot(router, net.speakers[&router].settings().clone());
    }
    net.signal(1, request(1, LINE, 10));
    net.run(20 * SECOND);
    net
}

fn toward(net: &Net, router: u8, other: u8) -> (HelloState, bool) {
    let mut neighbors = net.speakers[&router].neighbors();
    let neighbor = neighbors.find(|it| it.address == address(other, router)).unwrap();
    (neighbor.hello, neighbor.refresh_independent)
}

#[test]
fn a_neighbour_that_falls_silent_between_router_ids_loses_its_lsps() {
    let mut net = by_router_id(None);
    net.run(HOUR);
    assert_eq!(toward(&net, 2, 3), (HelloState::Up, true));
    assert!(net.lsp(1, 1).is_up());
    net.speakers.remove(&3);
    net.run(34 * SECOND);
    assert_eq!(toward(&net, 2, 3), (HelloState::Lost, false));
    assert!(!net.lsp(1, 1).is_up());
}

#[test]
fn a_restart_that_is_seen_only_between_router_ids_keeps_the_labels() {
    let mut net = by_router_id(Some(120 * SECOND));
    let label = net.lsp(2, 1).in_label();
    crate::restart::restart(&mut net, 2, 60, |_| {});
    net.run(100 * SECOND);
    assert_eq!(net.lsp(2, 1).in_label(), label);
    assert_eq!(net.trace(1, net.lsp(1, 1).id()).unwrap(), LINE);
    assert!(net.events.iter().all(|&(router, _)| router == 2), "{:?}", net.events);
}

#[test]
fn a_neighbour_that_answers_on_its_link_is_not_called_at_its_router_id() {
    let mut net = Net::new(&[LINE]);
    net.signal(1, request(1, LINE, 10));
    net.run(60 * SECOND);
    assert!(net.log.iter().all(|sent| sent.transmit.source != id(sent.from).0));
}
