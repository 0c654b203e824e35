//! Seeded schedules of commands and faults, after which everything must settle.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use switchback_rsvp_te::{Lsp, Role};

use crate::net::*;

const RING: &[u8] = &[1, 2, 3, 4, 5, 1];

fn heads(net: &Net) -> Vec<(u8, &Lsp)> {
    let all = net
        .speakers
        .iter()
        .flat_map(|(&router, speaker)| speaker.lsps(None).map(move |lsp| (router, lsp)));
    all.filter(|(_, lsp)| lsp.role() == Role::Head).collect()
}

fn disturb(net: &mut Net, rng: &mut SmallRng, tunnel: u16) {
    let place = rng.random_range(0..5);
    let (router, next) = (RING[place], RING[place + 1]);
    let own: Vec<_> =
        heads(net).iter().filter(|head| head.0 == router).map(|head| head.1.id()).collect();
    let lsp = own.get(rng.random_range(0..4)).copied();
    match (rng.random_range(0..10), lsp) {
        (0 | 1, Some(lsp)) => net.at(router, |speaker, now| speaker.tear(now, lsp)),
        (2, Some(lsp)) => {
            _ = net
                .at(router, |speaker, now| speaker.resize(now, lsp, mbps(rng.random_range(0..3))))
        }
        (3, _) => net.set_up(router, next, false),
        (4 | 5, _) => net.set_up(router, next, true),
        (6, _) => net.boot(router, net.speakers[&router].settings().clone()),
        _ => {
            let route: Vec<_> =
                (0..rng.random_range(2..=5)).map(|hop| RING[(place + hop) % 5]).collect();
            let mut request = request(tunnel, &route, 1);
            (request.urgent, request.bidirectional) = (rng.random(), rng.random());
            _ = net.at(router, |speaker, now| speaker.signal(now, request));
        }
    }
}

#[test]
fn after_any_faults_every_lsp_comes_up_and_nothing_else_is_left() {
    // In schedule 83 a router restarts before its neighbour has heard its Hello.
    for seed in 70..90 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut net = Net::with(&[RING], |router, settings| match (seed + u64::from(router)) % 7 {
            0 => plain(settings),
            1 | 2 => settings.restart_time = Some(30 * SECOND),
            _ => {}
        });
        let mut losses = SmallRng::seed_from_u64(!seed);
        net.loses = Box::new(move |_| losses.random_bool(0.1));
        for tunnel in 1..50 {
            disturb(&mut net, &mut rng, tunnel);
            net.run([MS, 300 * MS, 2 * SECOND, 40 * SECOND][rng.random_range(0..4)]);
        }
        net.loses = Box::new(|_| false);
        RING.windows(2).for_each(|pair| net.set_up(pair[0], pair[1], true));
        net.run(400 * SECOND);

        let mut hops = 0;
        for (router, lsp) in heads(&net) {
            let trace = net.trace(router, lsp.id()).filter(|_| lsp.is_settled());
            hops += trace.unwrap_or_else(|| panic!("seed {seed}: {:?}", lsp.history())).len();
        }
        let states: usize = net.speakers.values().map(|speaker| speaker.lsp_count()).sum();
        assert_eq!(states, hops, "seed {seed}");
        for (router, lsp) in
            heads(&net).iter().map(|(router, lsp)| (*router, lsp.id())).collect::<Vec<_>>()
        {
            net.at(router, |speaker, now| speaker.tear(now, lsp));
        }
        net.run(SECOND);
        net.assert_empty();
    }
}
