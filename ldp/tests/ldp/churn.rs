//! Whatever happens, in whatever order, the network ends as one started cold would, and leaks nothing.

use std::collections::BTreeMap;

use proptest::prelude::*;
use switchback_ldp::{Config, Control, Distribution, Retention};
use switchback_mpls::fib::{Key, Via};

use crate::network::*;
use crate::puppet::host;

const LINKS: &[(u8, u8)] = &[(1, 2), (1, 3), (2, 3), (2, 4), (3, 4)];
const FECS: u32 = 3;

fn set_modes(modes: u8, config: &mut Config) {
    let on = |bit: u8| usize::from(modes >> bit & 1);
    config.distribution = [Distribution::Unsolicited, Distribution::OnDemand][on(0)];
    config.control = [Control::Independent, Control::Ordered][on(1)];
    config.retention = [Retention::Liberal, Retention::Conservative][on(2)];
    config.explicit_null = on(3) == 1;
}

/// Some of the neighbours with higher numbers, so that no route loops.
fn next_hops(n: u8, choice: u8) -> Vec<u8> {
    LINKS
        .iter()
        .filter(|&&(from, to)| from == n && choice >> to & 1 == 1)
        .map(|link| link.1)
        .collect()
}

/// Which ways each router sends each FEC, having checked that it uses the labels given there.
fn outcome(network: &Network) -> Vec<(bool, Vec<Via>)> {
    let all = (1..=4).flat_map(|n| (0..FECS).map(move |fec| (n, host(fec))));
    let ways = all.map(|(n, fec)| {
        let own = network[n].local(fec).filter(|label| !label.is_reserved());
        let legs = own.map_or(Vec::new(), |label| network[n].legs(Key::Label(label)));
        for &(label, via) in legs.iter().chain(&network[n].ingress(fec)) {
            let Via::Neighbor(next) = via else { unreachable!() };
            assert_eq!(Some(label), network[next.interface.0 as u8].local(fec));
        }
        (own.is_some(), legs.into_iter().map(|leg| leg.1).collect())
    });
    ways.collect()
}

proptest! {
    #[test]
    fn any_history_ends_like_a_cold_start(
        mut modes in [0..16u8, 0..16, 0..16, 0..16],
        loop_detection in prop::option::of(Just(16u8)),
        history in prop::collection::vec((0..12u8, 1..=4u8, 0..FECS, 0..32u8), 1..80),
    ) {
        let build = |modes: [u8; 4]| Network::new(LINKS, |n, config| {
            set_modes(modes[usize::from(n - 1)], config);
            config.loop_detection = loop_detection;
        });
        let (mut network, mut routes) = (build(modes), BTreeMap::new());
        for (event, n, fec, choice) in history {
            match event {
                0..=3 => {
                    let hops: Vec<_> = next_hops(n, choice).into_iter().map(|m| hop(n, m)).collect();
                    network[n].speaker.handle_route(host(fec), &hops);
                    routes.insert((n, fec), choice);
                }
                4 | 5 => {
                    network[n].speaker.handle_route_removed(host(fec));
                    routes.remove(&(n, fec));
                }
                6 if choice < 8 => network.disconnect(n),
                7 if choice < 16 => {
                    modes[usize::from(n - 1)] = choice;
                    network.reconfigure(n, |config| set_modes(choice, config));
                }
                8 => network.wait(1.0),
                _ => drop(network.step()),
            }
        }
        let mut cold = build(modes);
        routes.iter().for_each(|(&(n, fec), &choice)| cold.route(n, host(fec), &next_hops(n, choice)));
        network.wait(60.0);
        cold.wait(60.0);
        prop_assert_eq!(outcome(&network), outcome(&cold));

        routes.keys().for_each(|&(n, fec)| network.unroute(n, host(fec)));
        network.wait(16.0);
        for n in 1..=4 {
            prop_assert_eq!((network[n].pool.in_use(), network[n].tables.len()), (0, 0));
            prop_assert!((0..FECS).all(|fec| network[n].speaker.bindings_of(host(fec)).is_empty()));
        }
    }
}
