//! Recorded routes that outgrow the MTU (RFC 3209 §4.4.3), and exclusions within an explicit route
//! (RFC 4874 §4).

use switchback_rsvp_te::Event;
use switchback_rsvp_te::packet::{Class, MessageType, Node, Object, Problem, Protection, RouteHop};

use crate::net::*;

const LINE: &[u8] = &[1, 2, 3, 4];
const LONG: &[u8] = &[1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12];

fn largest(net: &Net, from: u8, to: u8) -> usize {
    let sent = net.log.iter().filter(|sent| (sent.from, sent.to) == (from, to));
    sent.map(|sent| sent.transmit.to_ip_packet().len()).max().unwrap()
}

#[test]
fn a_recorded_route_that_does_not_fit_is_dropped_and_the_head_stops_asking_for_it() {
    for (from, to, mtu, told) in [
        (11, 12, 256, (11, Problem::RECORDED_ROUTE_TOO_LARGE)),
        (2, 1, 300, (12, Problem::RECORDED_ROUTE_DROPPED)),
    ] {
        let mut net = Net::new(&[LONG]);
        net.edit_link(from, to, |link| link.mtu = mtu);
        let lsp = net.signal(1, request(1, LONG, 10));
        net.run(HOUR);
        assert_eq!(net.trace(1, lsp).unwrap(), LONG);
        assert!(largest(&net, from, to) <= mtu as usize);
        assert_eq!(net.problems(), [told]);
        assert_eq!(net.lsp(1, 1).recorded_downstream(), []);
        assert_eq!(net.lsp(12, 1).recorded_upstream(), []);
    }
}

#[test]
fn secondary_recorded_routes_are_shortened_and_dropped_before_the_recorded_route() {
    let ends = [RouteHop::strict(id(3).0), Node::Protection(Protection::default()).into()];
    let route: Vec<_> =
        ends.into_iter().chain((20..60).map(|n| RouteHop::strict(id(n).0))).collect();
    for (mtu, routers) in [(1500, vec![41]), (300, vec![2]), (232, vec![])] {
        let mut net = Net::new(&[LINE]);
        net.edit_link(2, 1, |link| link.mtu = mtu);
        net.signal(1, request(1, LINE, 10));
        let (lsp, objects) =
            (net.lsp(3, 1).id(), vec![Object::SecondaryRecordRoute(route.clone())]);
        net.at(3, |speaker, now| speaker.annotate_with(now, lsp, 0, objects));
        net.run(SECOND);
        let head = net.lsp(1, 1);
        assert_eq!(head.recorded_backups().iter().map(Vec::len).collect::<Vec<_>>(), routers);
        assert_eq!(head.recorded_downstream().len(), 3);
        assert!(largest(&net, 2, 1) <= mtu as usize);
    }
}

#[test]
fn an_exclusion_before_a_neighbour_is_checked_against_the_link_and_goes_no_further() {
    for (excluded, problems) in [(9, vec![]), (3, vec![(2, Problem::BLOCKED_BY_EXCLUSION)])] {
        let mut net = Net::new(&[LINE]);
        let mut request = request(1, LINE, 10);
        request.route.insert(1, RouteHop::excluding(&[RouteHop::strict(address(excluded, 2))]));
        let lsp = net.signal(1, request);
        assert_eq!(net.trace(1, lsp).is_some(), problems.is_empty());
        assert_eq!(net.problems(), problems);
        for path in net.messages(2, 3, MessageType::PATH) {
            let rest = [address(3, 2), address(4, 3)].map(RouteHop::strict);
            assert_eq!(
                path.object(Class::EXPLICIT_ROUTE),
                Some(&Object::ExplicitRoute(rest.into()))
            );
        }
    }
}

#[test]
fn whoever_expands_a_loose_hop_is_given_the_exclusions_of_that_step_and_of_the_whole_route() {
    let mut net = Net::new(&[LINE]);
    let [here, everywhere] = [8, 9].map(|router| RouteHop::strict(id(router).0));
    let mut request = request(1, LINE, 10);
    request
        .route
        .splice(1.., [RouteHop::excluding(std::slice::from_ref(&here)), RouteHop::loose(id(4).0)]);
    request.objects.push(Object::ExcludeRoute(vec![everywhere.clone()]));
    let lsp = net.signal(1, request);
    let waiting = net.lsp(2, 1).id();
    assert!(net.events.contains(&(2, Event::RouteNeeded { lsp: waiting, toward: id(4).0 })));
    assert_eq!(net.lsp(2, 1).exclusions(), [everywhere, here]);

    let hops = [address(3, 2), address(4, 3)].map(RouteHop::strict).into();
    net.at(2, |speaker, now| speaker.route(now, waiting, hops));
    net.run(SECOND);
    // A change of the Path leaves the way that was found.
    net.at(1, |speaker, now| speaker.resize(now, lsp, mbps(20))).unwrap();
    net.run(SECOND);
    assert_eq!((net.trace(1, lsp).unwrap(), net.reserved(LINE)), (LINE.to_vec(), vec![20; 3]));
}
