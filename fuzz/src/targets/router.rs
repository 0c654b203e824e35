//! A whole router whose neighbours say anything in RSVP, failure notices included, while its links
//! fail and it is commanded, reloaded and restarted.
//!
//! It sends only sound messages, writes only valid forwarding entries and never over-commits a link.
//! Once its neighbours fall silent and its tunnels are removed, nothing is left. The seeds are what
//! real neighbours said to it, so that their labels, instances and identifiers fit.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::net::Ipv4Addr;
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant, SystemTime};

use switchback_mpls::{InterfaceId, RouterId};
use switchback_router::config::Config;
use switchback_router::{Command, Router};
use switchback_rsvp_te::packet::Message;
use switchback_rsvp_te::{Datagram, Route, Transmit};
use switchback_sim::harness::{Cut, Harness};
use switchback_topology::document::Document;
use switchback_topology::{Hop, Topology};

use super::rsvp::mended;
use crate::Reference;
use crate::script::{self, SPINNING, Step};

/// The router under test is 2. The shortest route from 1 to 4 passes it.
const LINKS: [(u8, u8, u8); 6] = [(1, 2, 1), (2, 3, 1), (2, 5, 3), (3, 4, 1), (5, 4, 3), (1, 5, 5)];
const SUBJECT: RouterId = id(2);
const KEYS: &str = "rsvp.keys = [{ id = 1, secret = 'sixteen octets!!' }]";
const SCHEMES: [&str; 9] = [
    "protection = 'reroute'\nsignalling.bidirectional = true",
    "protection = 'facility'",
    "protection = 'segment'",
    "protection = 'segment'\nguaranteed = true",
    "protection = 'packet-1+1'",
    "protection = '1+1'\noam.probe = 'cv'",
    "protection = '1:1'\noam.probe = 'cv'",
    "protection = 'shared-mesh'\noam.probe = 'cv'",
    "oam.probe = 'fec-cv'\ntreatment.model = 'pipe'",
];
/// Longer than any neighbour can ask for its state to be kept.
const AN_AGE: Duration = Duration::from_hours(60 * 24);
/// The most that the router is run in all, which keeps an input quick.
const MOST_WAKES: usize = 600;

const MESSAGE: u8 = 0;
const WAIT: u8 = 1;
const CUT: u8 = 2;
const REPAIR: u8 = 3;
const SPLICE: u8 = 4;
const COMMAND: u8 = 5;
const RELOAD: u8 = 6;
const RESTART: u8 = 7;

static TOPOLOGY: LazyLock<Topology> = LazyLock::new(topology);
/// The subject's: with no tunnel, with keys, and then with a tunnel of each scheme.
static CONFIGS: LazyLock<Vec<Config>> = LazyLock::new(|| {
    let texts = [String::new(), KEYS.into()].into_iter().chain(SCHEMES.map(|it| tunnel(4, it)));
    texts.map(|text| config(2, &text)).collect()
});

pub(super) fn run(input: &[u8]) -> bool {
    let (mut scene, steps) = script::steps(input);
    let mut network = Harness::new(TOPOLOGY.clone(), 0);
    network.tap(|_, transmit| {
        Message::decode(&transmit.payload).unwrap();
        false
    });
    let first = scene.choose(&CONFIGS);
    network.start(first.clone());
    let (mut heard, mut wakes, mut has_carried) = (Vec::new(), 0, false);
    for mut step in steps {
        let mut end = network.now();
        match step.byte() {
            WAIT => end += step.duration(),
            CUT => network.cut(hop(&mut step), Cut::Carrier),
            REPAIR => network.repair(hop(&mut step)),
            SPLICE => _ = splice(&heard, &mut step).map(|it| deliver(&mut network, it)),
            COMMAND => {
                use Command::*;
                let command =
                    *step.choose(&[Clear, Lockout, Force, ManualToProtection, ManualToWorking]);
                network.command(SUBJECT, |router, now| router.protect(now, "t", command));
            }
            RELOAD => network.reconfigure(step.choose(&CONFIGS).clone()),
            RESTART => network.restart(first.clone()),
            _ => deliver(&mut network, heard.push_mut(datagram(&mut step)).clone()),
        }
        wakes += std::iter::from_fn(|| network.step(end)).take(MOST_WAKES - wakes).count();
        has_carried |= subject(&network).speaker().lsps(None).any(|lsp| lsp.is_up());
    }
    check_shown(subject(&network), network.now());
    network.reconfigure(CONFIGS[0].clone());
    network.command(SUBJECT, outlast);
    let router = subject(&network);
    assert_eq!(Vec::from_iter(router.lsp_rows(None)), []);
    assert_eq!(router.backup_rows(), []);
    assert!(router.capacity_rows().iter().all(|row| row.reserved.max(row.shared).bps() == 0));
    assert_eq!(network.labels(SUBJECT).unwrap().in_use(), 0);
    assert_eq!(Vec::from_iter(network.forwarder(SUBJECT).unwrap().entries()), []);
    has_carried
}

fn subject(network: &Harness) -> &Router {
    network.router(SUBJECT).unwrap()
}

fn hop(step: &mut Step<'_>) -> Hop {
    *step.choose(TOPOLOGY.leaving(SUBJECT))
}

fn datagram(step: &mut Step<'_>) -> Datagram {
    let (interface, ttl) = (InterfaceId(u32::from(step.byte() % 3) + 1), step.byte());
    let (source, destination) = (step.address(), step.address());
    Datagram { interface, source, destination, ttl, payload: mended(step.0).into() }
}

/// An earlier message again, with one object left out, or taken from another message.
fn splice(heard: &[Datagram], step: &mut Step<'_>) -> Option<Datagram> {
    heard.first()?;
    let [datagram, donor] = [(); 2].map(|()| step.choose(heard));
    let mut message = Message::decode(&datagram.payload).ok()?;
    let objects = Message::decode(&donor.payload).ok()?.objects;
    let object = objects.get(usize::from(step.byte()))?;
    let [drops, adds, ..] = step.flags();
    message.objects.retain(|old| !drops || old.class() != object.class());
    message.objects.extend(adds.then(|| object.clone()));
    Some(Datagram { payload: message.encode(), ..datagram.clone() })
}

fn deliver(network: &mut Harness, datagram: Datagram) {
    network.command(SUBJECT, |router, now| router.handle_rsvp(now, datagram));
}

fn check_shown(router: &Router, now: Instant) {
    for row in router.capacity_rows() {
        assert!(row.reserved.max(row.shared) <= row.bandwidth, "{row:?}");
    }
    for row in router.lsp_rows(None) {
        assert!(router.lsp_detail(now, SystemTime::UNIX_EPOCH, row.id).is_some());
    }
    _ = (router.tunnel_rows(None).count(), router.selector_rows(), router.group_rows(now));
    _ = (router.backup_rows(), router.link_rows(), router.rsvp_neighbor_rows().count());
}

/// Moves the router's clock on, an age at a time, until every timer that leads to another has run.
fn outlast(router: &mut Router, now: Instant) {
    for now in (1..=4).map(|ages| now + ages * AN_AGE) {
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|at| at <= now);
        let mut rounds = (0..SPINNING).map(|_| {
            router.handle_urgent_timeout(now);
            router.handle_timeout(now);
            while router.poll_transmit().is_some() {}
            is_due(router.poll_timeout()) || is_due(router.poll_urgent_timeout())
        });
        assert!(rounds.any(|has_work| !has_work), "a timer spins: {router:?}");
    }
}

const fn id(router: u8) -> RouterId {
    RouterId(Ipv4Addr::new(10, 255, 0, router))
}

fn topology() -> Topology {
    let mut text = String::new();
    for router in 1..=5 {
        writeln!(text, "[[node]]\nname = 'r{router}'\nrouter-id = '{}'", id(router)).unwrap();
    }
    for (a, b, metric) in LINKS {
        let end = |router| format!("{{ node = 'r{router}', address = '10.{a}.{b}.{router}' }}");
        let (a, b) = (end(a), end(b));
        writeln!(text, "[[link]]\na = {a}\nb = {b}\nmetric = {metric}\nbandwidth = '25M'").unwrap();
    }
    Topology::from_document(&Document::new("topology", text)).unwrap()
}

fn tunnel(tail: u8, scheme: &str) -> String {
    let keys = format!("name = 't'\nto = '{}'\nbandwidth = '10M'", id(tail));
    format!("[[tunnel]]\n{keys}\nprefixes = ['172.16.0.0/16']\n{scheme}")
}

fn config(router: u8, more: &str) -> Config {
    let mut text = format!("router-id = '{}'\n{more}\n", id(router));
    for &hop in TOPOLOGY.leaving(id(router)) {
        let name = Harness::interface_name(&TOPOLOGY, hop);
        writeln!(text, "[[interface]]\nname = '{name}'\nrsvp = true").unwrap();
    }
    Config::parse(&text, &TOPOLOGY).unwrap()
}

/// The steps of a tunnel's set-up among real routers, of a cut and its repair, and of its removal.
fn record(scene: u8, head: u8, text: &str) -> Vec<Vec<u8>> {
    let (mut network, (tap, sent)) = (Harness::new(TOPOLOGY.clone(), 0), mpsc::channel());
    network.tap(move |from, transmit| tap.send((from, transmit.clone())).is_ok());
    network.start(CONFIGS[usize::from(scene)].clone());
    let common = if scene == 1 { KEYS } else { "" };
    for router in [1, 3, 4, 5] {
        network.start(config(
            router,
            &format!("{common}\n{}", if router == head { text } else { "" }),
        ));
    }
    let (mut steps, mut told) = (vec![vec![scene]], network.now());
    let mut listen = |network: &mut Harness, steps: &mut Vec<_>, milliseconds| {
        let end = network.now() + Duration::from_millis(milliseconds);
        while network.now() < end {
            network.step(end);
            let heard: Vec<_> =
                sent.try_iter().flat_map(|(from, it)| as_steps(from, &it)).collect();
            while (!heard.is_empty() || network.now() == end)
                && told + script::duration(0) <= network.now()
            {
                let code = script::code_of(network.now() - told);
                steps.push(vec![WAIT, code]);
                told += script::duration(code);
            }
            steps.extend(heard);
        }
    };
    listen(&mut network, &mut steps, 1500);
    for what in [CUT, REPAIR] {
        let link = hop(&mut Step(&steps.push_mut(vec![what, 1])[1..]));
        if what == CUT {
            network.cut(link, Cut::Carrier)
        } else {
            network.repair(link)
        }
        listen(&mut network, &mut steps, 300);
    }
    if head != 2 {
        network.reconfigure(config(head, common));
        listen(&mut network, &mut steps, 100);
    }
    steps
}

/// A step for each message of a datagram, if it is for the subject.
fn as_steps(from: RouterId, transmit: &Transmit) -> Vec<Vec<u8>> {
    let to = match transmit.route {
        Route::Neighbor(next_hop) => next_hop.address,
        _ => transmit.destination.into(),
    };
    let mut own = TOPOLOGY.leaving(SUBJECT).iter();
    let link = own.position(|&hop| to == TOPOLOGY.from(hop).address);
    let Some(link) = link.or((to == SUBJECT.0).then_some(2)).filter(|_| from != SUBJECT) else {
        return Vec::new();
    };
    let message = Message::decode(&transmit.payload).unwrap();
    let messages = if message.bundled.is_empty() { vec![message] } else { message.bundled };
    let addresses = [transmit.source.octets(), transmit.destination.octets()].concat();
    let step = |it: &Message| {
        [&[MESSAGE, link as u8, transmit.ttl], &addresses[..], &it.encode()].concat()
    };
    messages.iter().map(step).collect()
}

/// Each scheme, with the subject as head, in transit and as tail; and a network with keys.
static RECORDINGS: LazyLock<Vec<Vec<Vec<u8>>>> = LazyLock::new(|| {
    let roles = |(scene, scheme)| {
        [record(scene, 2, ""), record(0, 1, &tunnel(4, scheme)), record(0, 4, &tunnel(2, scheme))]
    };
    (2..).zip(SCHEMES).flat_map(roles).chain([record(1, 1, &tunnel(4, SCHEMES[2]))]).collect()
});

/// All that the neighbours said.
pub(super) fn messages() -> impl Iterator<Item = Message> {
    let steps = RECORDINGS.iter().flat_map(|steps| &steps[1..]).filter(|step| step[0] == MESSAGE);
    let steps: BTreeSet<_> = steps.collect();
    steps.into_iter().map(|step| Message::decode(&datagram(&mut Step(&step[1..])).payload).unwrap())
}

pub(super) fn seeds(_: &Reference) -> Vec<Vec<u8>> {
    let endings = [vec![SPLICE, 9, 12, 3, 3], vec![COMMAND, 2], vec![RELOAD, 4], vec![RESTART]];
    let seed = |(steps, ending): (&Vec<Vec<u8>>, &Vec<u8>)| {
        script::join(&[&steps[..], &[ending.clone(), vec![WAIT, 0xB0]]].concat())
    };
    RECORDINGS.iter().zip(endings.iter().cycle()).map(seed).collect()
}
