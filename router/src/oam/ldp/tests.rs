//! Routers 1 to 5, with tables as LDP would write them. Router 1 reaches the egresses 4 and 5
//! through 2 and through 3, which pop. Label `100 × router + egress` is that router's for that egress.

use switchback_mpls::fib::{Action, Change, Leg};
use switchback_mpls::forwarder::{DropReason, Forwarder, Verdict};
use switchback_mpls::{Interface, InterfaceId, NextHop};

use super::*;
use crate::config::Config;
use crate::oam::message::SinkOrder;
use crate::oam::{Inspector, Prober};

struct Node {
    tables: Tables,
    /// The tables as they really are.
    forwarder: Forwarder,
    prober: Prober,
    inspector: Inspector,
}

#[derive(Default)]
struct Tables {
    labels: BTreeMap<IpNetwork, Label>,
    entries: BTreeMap<Key, Entry>,
}

impl LdpLabels for Tables {
    fn local_label(&self, fec: IpNetwork) -> Option<Label> {
        self.labels.get(&fec).copied()
    }

    fn entry(&self, key: Key) -> Option<Entry> {
        self.entries.get(&key).cloned()
    }
}

struct Net {
    now: Instant,
    nodes: BTreeMap<u32, Node>,
}

fn fec(router: u32) -> IpNetwork {
    format!("10.255.0.{router}/32").parse().unwrap()
}

fn label(router: u32, egress: u32) -> Label {
    if router == egress {
        Label::IMPLICIT_NULL
    } else {
        Label::from_low_bits(100 * router + egress)
    }
}

/// Sends to each of `next`, with its label for `egress`. An interface has its neighbour's number.
fn toward(next: &[u32], egress: u32) -> Entry {
    let hop = |to| NextHop { interface: InterfaceId(to), address: fec(to).ip() };
    Action::Forward(next.iter().map(|&to| Leg::to_neighbor(label(to, egress), hop(to))).collect())
        .into()
}

impl Net {
    fn new() -> Self {
        let now = Instant::now();
        let node = |router| {
            let text = format!(
                "router-id = '10.255.0.{router}'\noam.ldp.fecs = ['{}', '{}']",
                fec(4),
                fec(5)
            );
            let config = Config::parse(&text, &Topology::default()).unwrap();
            let mut node = Node {
                tables: Tables::default(),
                forwarder: Forwarder::default(),
                prober: Prober::new(now),
                inspector: Inspector::new(now, &config, &Topology::default(), 0),
            };
            for other in 1..=5 {
                let (id, name) = (InterfaceId(other), other.to_string());
                node.forwarder
                    .attach(&Interface { id, name, up: true, mtu: 1500, addresses: vec![] }, true);
                node.tables.labels.insert(fec(other), label(router, other));
            }
            (router, node)
        };
        let mut net = Self { now, nodes: (1..=5).map(node).collect() };
        for egress in [4, 5] {
            net.install(1, Key::Prefix(fec(egress), Origin::Ldp), toward(&[2, 3], egress));
            for router in [2, 3] {
                net.install(router, Key::Label(label(router, egress)), toward(&[egress], egress));
            }
        }
        assert_eq!(net.run(20), [""; 0]);
        net
    }

    fn node(&mut self, router: u32) -> &mut Node {
        self.nodes.get_mut(&router).unwrap()
    }

    fn install(&mut self, router: u32, key: Key, entry: Entry) {
        self.node(router).tables.entries.insert(key, entry.clone());
        self.tamper(router, key, entry);
    }

    fn tamper(&mut self, router: u32, key: Key, entry: Entry) {
        self.node(router).forwarder.apply(&Change::Install(key, entry)).unwrap();
    }

    /// Gives the events, as `ROUTER SUBJECT: MESSAGE`.
    fn run(&mut self, seconds: u32) -> Vec<String> {
        let mut events = Vec::new();
        for _ in 0..10 * seconds {
            self.now += Duration::from_millis(100);
            for router in 1..=5 {
                let (now, node) = (self.now, self.node(router));
                node.inspector.handle_timeout(now, &node.tables);
                while let Some(output) = self.node(router).inspector.poll_output() {
                    let forwarder = &mut self.node(router).forwarder;
                    match output {
                        Output::Inject(injection) => {
                            let verdict = forwarder.probe(&injection.probe());
                            self.follow(router, verdict);
                        }
                        Output::Forwarding(change) => forwarder.apply(&change).unwrap(),
                        Output::Event(it) => {
                            events.push(format!("{router} {}: {}", it.subject, it.message))
                        }
                        Output::Oam(order) => self.node(router).prober.handle_order(now, order),
                        other => panic!("{other:?}"),
                    }
                }
            }
        }
        events
    }

    fn follow(&mut self, router: u32, verdict: Verdict) {
        let (now, node) = (self.now, self.node(router));
        match verdict {
            Verdict::Send(copies) => {
                let next = copies[0].next_hop.interface.0;
                let verdict =
                    self.node(next).forwarder.receive(InterfaceId(router), &copies[0].frame);
                self.follow(next, verdict);
            }
            Verdict::Punt(punt) => {
                node.prober.handle_punt(now, &punt);
                if let Some(packet) = node.prober.poll_unclaimed() {
                    node.inspector.handle_unclaimed(packet, &node.tables);
                }
            }
            Verdict::Drop(DropReason::Suppressed) => {}
            other => panic!("{other:?}"),
        }
    }

    fn rows(&self, router: u32, role: &str) -> Vec<OamRow> {
        let rows = self.nodes[&router].inspector.rows(self.now);
        rows.into_iter().filter(|row| row.role == role).collect()
    }
}

#[track_caller]
fn assert_starts(events: &[String], starts: &[&str]) {
    let alike = events.iter().zip(starts).all(|(event, start)| event.starts_with(start));
    assert!(alike && events.len() == starts.len(), "{events:#?}");
}

#[test]
fn every_branch_is_probed_and_one_that_goes_is_not_missed() {
    let mut net = Net::new();
    // Two streams from router 1, and one each from 2 and 3.
    assert_eq!(net.rows(4, "sink").iter().map(|row| row.probes).collect::<Vec<_>>(), [21; 4]);
    for router in [2, 3] {
        assert_eq!(
            net.rows(router, "transit").iter().map(|row| row.probes).collect::<Vec<_>>(),
            [21; 2]
        );
    }
    net.install(1, Key::Prefix(fec(4), Origin::Ldp), toward(&[2], 4));
    assert_eq!(net.run(30), [""; 0]);
}

#[test]
fn a_wrong_label_on_one_branch_is_found_at_the_next_hop_which_suppresses_only_that_label() {
    let mut net = Net::new();
    let (key, mut entry) = (Key::Prefix(fec(4), Origin::Ldp), toward(&[2, 3], 4));
    let Action::Forward(legs) = &mut entry.action else { unreachable!() };
    legs[1].labels[0] = label(3, 5);
    net.tamper(1, key, entry);
    let events = net.run(1);
    let stray = "10.255.0.5/32: dFECfilter_Mismerge: stray probes from 10.255.0.1#";
    assert_starts(&events, &[&format!("3 {stray}"), &format!("5 {stray}")]);
    assert_eq!(
        events.iter().map(|it| it.ends_with("suppressed")).collect::<Vec<_>>(),
        [true, false]
    );
    let suppressed =
        |net: &Net| net.rows(3, "transit").iter().map(|row| row.suppressed).collect::<Vec<_>>();
    assert_eq!(suppressed(&net), [false, true]);
    // The strays now stop at router 3, and so does the sound stream that shares their label.
    let events = net.run(9);
    let told =
        |start: &str, end: &str| events.iter().any(|it| it.starts_with(start) && it.ends_with(end));
    assert!(
        told("4 10.255.0.4/32 from 10.255.0.1#", "no probes for three intervals"),
        "{events:#?}"
    );
    assert!(told("5 10.255.0.5/32 from 10.255.0.1#", "a failure upstream"), "{events:#?}");
    assert!(told("5 10.255.0.5/32: ", "has cleared"), "{events:#?}");

    net.tamper(1, key, toward(&[2, 3], 4));
    let events = net.run(6);
    assert!(
        events.iter().any(|it| it.starts_with("3 ") && it.ends_with("has cleared")),
        "{events:#?}"
    );
    assert!((1..=5).flat_map(|router| net.rows(router, "sink")).all(|row| row.state == "ok"));
    assert_eq!(suppressed(&net), [false; 2]);
}

#[test]
fn every_branch_of_a_transit_label_is_probed_though_the_routers_own_entry_is_sound() {
    for branch in 0..2 {
        let mut net = Net::new();
        let (key, mut entry) = (Key::Label(label(1, 4)), toward(&[2, 3], 4));
        net.install(1, key, entry.clone());
        assert_eq!((net.run(5), net.rows(4, "sink").len()), (vec![], 6));
        let Action::Forward(legs) = &mut entry.action else { unreachable!() };
        let next = 2 + branch as u32;
        legs[branch].labels[0] = label(next, 5);
        net.tamper(1, key, entry);
        assert!(net.run(1).iter().any(|it| it.starts_with(&format!("{next} 10.255.0.5/32: dFEC"))));
    }
}

#[test]
fn lsps_that_are_swapped_where_their_labels_are_popped_are_a_mismatch_at_both_egresses() {
    let mut net = Net::new();
    for (router, egress) in [(2, 4), (2, 5), (3, 4), (3, 5)] {
        let other = 9 - egress;
        net.tamper(router, Key::Label(label(router, egress)), toward(&[other], other));
    }
    net.run(4);
    for egress in [4, 5] {
        let defect = net.rows(egress, "egress")[0].defect;
        assert_eq!(defect.unwrap().to_string(), "dFECfilter_Mismatch");
    }
}

#[test]
fn a_probe_that_meets_no_entry_is_reported_once() {
    let mut net = Net::new();
    net.node(2).forwarder.apply(&Change::Remove(Key::Label(label(2, 4)))).unwrap();
    net.node(2).tables.entries.remove(&Key::Label(label(2, 4)));
    let events = net.run(3);
    assert_starts(&events, &["2 label 204: probes from 10.255.0.1#"]);
    assert!(events[0].ends_with("the label has no entry"));
}

#[test]
fn the_silence_of_an_ingress_that_has_no_route_is_held_back() {
    let mut net = Net::new();
    net.node(1).tables.entries.clear();
    net.node(4).tables.labels.remove(&fec(1));
    let events = net.run(9);
    assert_starts(&events, &["5 10.255.0.5/32 from 10.255.0.1#"; 2]);
    let states: Vec<_> = net.rows(4, "sink").iter().map(|row| row.state).collect();
    assert_eq!(states, ["held-back", "held-back", "ok", "ok"]);
}

#[test]
fn an_ldp_lsp_may_cross_a_watched_tunnel_but_not_leak_into_it() {
    let mut net = Net::new();
    let (ttsi, end) = (Ttsi::new(RouterId([10, 255, 0, 2].into()), 1), Label::MAX);
    let mut config = SinkConfig::new(Probe::Cv, Some(ttsi));
    config.level = Level::Misbranching;
    let sink =
        SinkOrder { name: "t".into(), config, labels: vec![end], external: None, way_back: None };
    let now = net.now;
    net.node(4).prober.handle_order(now, OamOrder(Box::new(Order::Sink(ttsi, Some(sink)))));
    net.tamper(4, Key::Label(end), Action::Pop.into());
    let tunnel = Leg::to_neighbor(end, NextHop { interface: InterfaceId(4), address: fec(4).ip() });
    for (egress, is_suppressed) in [(4, false), (5, true)] {
        net.tamper(2, Key::Label(label(2, egress)), tunnel.clone().into());
        net.run(2);
        assert_eq!(net.node(4).prober.rows(now)[0].suppressed, is_suppressed);
    }
}
