//! What is set aside suffices: single failures on links that have not a bit to spare.

use std::collections::BTreeMap;
use std::path::Path;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use switchback_mpls::Bandwidth;
use switchback_router::EventKind;
use switchback_router::show::Active;
use switchback_sim::FailureKind;
use switchback_sim::harness::Cut;
use switchback_sim::study::{Options, Scenario, Study};
use switchback_topology::import::Network;

use crate::net::*;
use crate::random::{GUARANTEED, SHARED_MESH, each_seed, ring_with_chords};

struct Case {
    name: String,
    links: Vec<String>,
    /// Each with its head, tail, bandwidth and scheme. They are numbered from 1.
    tunnels: Vec<(char, char, Bandwidth, &'static str)>,
}

impl Case {
    /// Odd bandwidths, uneven delays, and two shared-risk groups.
    fn random(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (routers, links) = ring_with_chords(&mut rng);
        let describe = |link| {
            let (metric, delay) = (rng.random_range(5..20), rng.random_range(0..2000));
            let risks = [":srlg=[1]", ":srlg=[2]"].get(rng.random_range(0..10)).unwrap_or(&"");
            format!("{link}:{metric}:delay='{delay}us'{risks}")
        };
        let links = links.iter().map(describe).collect();
        let tunnel = |_| {
            let [head, tail] = routers.sample_array(&mut rng).unwrap();
            let bandwidth = Bandwidth::from_bps(rng.random_range(1000..50_000_000));
            (
                head,
                tail,
                bandwidth,
                *[GUARANTEED, GUARANTEED, SHARED_MESH].choose(&mut rng).unwrap(),
            )
        };
        Self { name: format!("seed {seed}"), links, tunnels: (0..12).map(tunnel).collect() }
    }

    fn imported(Network { name, topology, demands, .. }: Network) -> Self {
        let letters: BTreeMap<_, _> = topology.nodes().map(|it| it.router_id).zip('A'..).collect();
        let links = topology.links().map(|(id, link)| {
            let [a, b] = link.ends.map(|end| letters[&end.router]);
            let delay = topology.delay(&[id.forward()]).as_micros();
            format!("{a}{b}:{}:delay='{delay}us':bandwidth='1T'", link.metric)
        });
        let tunnels =
            demands.iter().map(|it| (letters[&it.from], letters[&it.to], it.bandwidth, GUARANTEED));
        Self { name, links: links.collect(), tunnels: tunnels.collect() }
    }

    /// The network, with each link then cut down to its working LSPs and its ledger's reserve.
    fn build(&self) -> Net {
        let texts = (1..).zip(&self.tunnels).map(|(number, &(head, tail, bandwidth, scheme))| {
            (head, tunnel(number, tail, &format!("bandwidth = {}; {scheme}", bandwidth.bps())))
        });
        let mut net = Net::new(&self.links.join(" "), 1).up(&Vec::from_iter(texts));
        for router in net.names() {
            for row in net.at(router).capacity_rows() {
                let link = format!("{router}{}", row.neighbor.unwrap());
                net.bandwidths.insert(net.hop(&link), row.reserved + row.shared);
            }
            let config = net.config(router);
            net.reconfigure(config);
        }
        net.run(ms(100));
        net
    }

    /// Every link, every shared-risk group and every router.
    fn failures(&self) -> Vec<Vec<&str>> {
        let links = self.links.iter().map(|link| vec![&link[..2]]);
        let groups = ["srlg=[1]", "srlg=[2]"].map(|group| {
            self.links.iter().filter(|link| link.ends_with(group)).map(|link| &link[..2]).collect()
        });
        let mut routers: Vec<_> =
            self.links.iter().flat_map(|link| [vec![&link[..1]], vec![&link[1..2]]]).collect();
        routers.sort();
        routers.dedup();
        links.chain(groups).chain(routers).filter(|failure| !failure.is_empty()).collect()
    }

    /// Plays each failure on a fresh network, and counts the tunnels that it moved.
    fn prove(&self) -> usize {
        self.failures().iter().map(|failure| self.survive(failure)).sum()
    }

    fn survive(&self, failure: &[&str]) -> usize {
        let mut net = self.build();
        let mut promised = Vec::new();
        for (number, &(head, tail, ..)) in (1..).zip(&self.tunnels) {
            let loses_an_end = [head, tail].iter().any(|end| failure == [end.to_string()]);
            if net.tunnel(head, number).protected && !loses_an_end {
                promised.push((number, head, tail, net.path(head, number)));
            }
        }
        for part in failure {
            match part.parse::<char>() {
                Ok(router) => net.power_off(id(router), Cut::Carrier),
                Err(_) => net.fail(part, Cut::Carrier),
            }
        }
        let mut moved = 0;
        // Before backups are replaced, after that, and after RSVP has given the failed links up.
        for wait in [50, 400, 1000] {
            net.run(ms(wait));
            let mut loads = BTreeMap::<_, Bandwidth>::new();
            moved = 0;
            for &(number, head, tail, ref before) in &promised {
                let path = net.path(head, number);
                assert!(path.ends_with(tail), "{}", self.tell(&mut net, failure, number, &path));
                moved += usize::from(path != *before);
                let signalled = self.tunnels[usize::from(number) - 1].2.bytes_per_second();
                for link in (1..path.len()).map(|end| &path[end - 1..=end]) {
                    let load = loads.entry(net.hop(link)).or_default();
                    *load += Bandwidth::from_bytes_per_second(signalled);
                    let fits = *load <= net.bandwidths[&net.hop(link)];
                    let what = format!("{path}, which overloads {link}");
                    assert!(fits, "{}", self.tell(&mut net, failure, number, &what));
                }
            }
        }
        for &(number, head, ..) in &promised {
            net.events(head, EventKind::TunnelRerouted);
            let was_rerouted = net.log.iter().any(|logged| {
                (logged.event.kind, &logged.event.subject)
                    == (EventKind::TunnelRerouted, &format!("t{number}"))
            });
            assert!(!was_rerouted, "{}", self.tell(&mut net, failure, number, "a new LSP"));
        }
        moved
    }

    fn tell(&self, net: &mut Net, failure: &[&str], number: u8, path: &str) -> String {
        let (name, links) = (&self.name, self.links.join(" "));
        format!("{name}: without {failure:?}, t{number} takes {path}\n{links}\n{}", net.diary())
    }
}

#[test]
fn protected_tunnels_survive_every_single_failure_on_links_sized_to_the_ledger() {
    let mut moved = 0;
    each_seed(0..4, |seed| moved += Case::random(seed).prove());
    assert!(moved > 10, "only {moved} promises were put to the test");
}

#[test]
fn so_do_all_the_demands_of_a_real_backbone() {
    let Some(data) = std::env::var_os("SWITCHBACK_REFERENCE_DATA") else {
        return eprintln!("skipped: SWITCHBACK_REFERENCE_DATA is not set");
    };
    let network = Network::load(&Path::new(&data).join("topologies/polska.json")).unwrap();
    let mut options = Options::default();
    options.schemes = vec!["guaranteed".into()];
    let failures = Scenario::single_failures(&network.topology, &[FailureKind::Link]);
    let study = Study::run(&network, &failures, &options, |_, _| {}).unwrap();
    let outcome = &study.schemes[0];
    assert_eq!(
        outcome.spare_capacity, outcome.held_capacity,
        "where there is room, no more is used"
    );

    let moved = Case::imported(network).prove();
    assert!(moved > 150, "only {moved} promises were put to the test");
}

/// A guaranteed tunnel from A to C, 15 s after B has failed and come back without room for it.
fn stranded(links: &str) -> Net {
    let text = tunnel(1, 'C', &format!("bandwidth = '10M'; {GUARANTEED}"));
    let mut net = Net::new(links, 1).up(&[('A', text)]);
    assert!(net.tunnel('A', 1).protected, "{:?}", net.tunnel('A', 1));
    net.power_off(id('B'), Cut::Carrier);
    net.run(ms(450));
    net.bandwidths.insert(net.hop("BC"), Bandwidth::from_bps(5_000_000));
    net.boot('B');
    net.run_losing_nothing('A', 1, 'C', secs(15));
    net
}

#[test]
fn a_tunnel_whose_repaired_route_has_no_room_is_rerouted_and_gives_its_backup_up() {
    // The branch router is the head, and then one downstream of it.
    for (links, route) in [
        ("AB BC Ax:20 xC:20 Az:5 zC:40", "AxC"),
        ("Aw wB BC wx:20 xC:20 Ay:90 yw:90 wz:5 zC:40", "AwxC"),
    ] {
        let mut net = stranded(links);
        let row = net.tunnel('A', 1);
        assert_eq!((row.route.concat(), row.active), (route.into(), Active::Working), "{row:?}");
        assert!(row.protected, "{row:?}");
        assert_eq!([net.path('A', 1), net.reserved("xC")], [route, "10M"]);
    }
}

#[test]
fn a_tunnel_that_cannot_leave_its_backup_promises_nothing() {
    for (links, working, backup) in [
        ("AB BC Ax:20 xC:20:bandwidth='15M'", "ABC", "AxC"),
        ("Aw wB BC wx:20 xC:20:bandwidth='15M' Ay:90 yw:90", "AwBC", "AwxC"),
    ] {
        let mut net = stranded(links);
        assert_eq!(net.path('A', 1), backup);
        let row = net.tunnel('A', 1);
        assert_eq!((row.protected, row.active), (false, Active::Backup), "{row:?}");
        assert!(row.reason.unwrap().starts_with("requested bandwidth unavailable at "));

        net.bandwidths.clear();
        net.reload('B', "");
        net.await_path('A', 1, working, secs(60));
        net.run(secs(1));
        assert!(net.tunnel('A', 1).protected, "{:?}", net.tunnel('A', 1));
    }
}

#[test]
fn a_claim_that_has_fallen_back_yields_before_a_larger_one_that_was_promised() {
    let (narrow, wide) = ("{ branch = 'A', merge = 'B' }", "{ branch = 'A', merge = 'C' }");
    let head = |number, rate, segments| {
        let keys = format!("bandwidth = '{rate}'; {GUARANTEED}; segments = [{segments}]");
        ('A', tunnel(number, 'C', &keys))
    };
    let mut net = Net::new("AB BC Ax:20 xB:20 Ay:20:delay='2ms' yC:20", 1)
        .up(&[head(1, "30M", wide.to_owned()), head(2, "10M", format!("{narrow}, {wide}"))]);
    // The narrow backup refuses at once, while the claim on the wide one is still on its way.
    for (link, bps) in [("Ax", 5_000_000), ("Ay", 35_000_000)] {
        net.bandwidths.insert(net.hop(link), Bandwidth::from_bps(bps));
    }
    let config = net.config('A');
    net.reconfigure(config);
    net.run(ms(100));

    net.fail("AB", Cut::Carrier);
    net.await_path('A', 1, "AyC", ms(1));
    net.run_losing_nothing('A', 1, 'C', ms(100));
    assert_eq!(net.reserved("yC"), "30M");
    assert_eq!(net.events('A', EventKind::RecoveryFailed).len(), 1, "{}", net.diary());
}
