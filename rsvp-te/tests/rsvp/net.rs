//! A network of speakers, numbered from 1, with a virtual clock and links that take 1 ms.
//!
//! Router `n` is 10.255.0.n. Its interface toward `m` is number `m`, with the address 10.a.b.n,
//! where `a` and `b` are the two numbers in ascending order.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use ipnetwork::Ipv4Network;
use switchback_mpls::{Bandwidth, InterfaceId, Label, LabelPool, NextHop, RouterId};
use switchback_rsvp_te::packet::{ErrorSpec, Message, MessageType, Problem};
use switchback_rsvp_te::{
    Datagram, Discard, Event, Link, Lsp, LspId, Request, Route, Settings, Speaker, Transmit,
};

pub(crate) const MS: Duration = Duration::from_millis(1);
pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) fn id(router: u8) -> RouterId {
    RouterId(Ipv4Addr::new(10, 255, 0, router))
}

/// `router`'s address on its link to `other`.
pub(crate) fn address(router: u8, other: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, router.min(other), router.max(other), router)
}

pub(crate) fn interface(toward: u8) -> InterfaceId {
    InterfaceId(toward.into())
}

pub(crate) fn next_hop(from: u8, to: u8) -> NextHop {
    NextHop { interface: interface(to), address: address(to, from).into() }
}

pub(crate) fn mbps(megabits: u64) -> Bandwidth {
    Bandwidth::from_bps(megabits * 1_000_000)
}

/// An LSP over these routers.
pub(crate) fn request(tunnel: u16, routers: &[u8], megabits: u64) -> Request {
    let hops = routers.windows(2).map(|pair| address(pair[1], pair[0]));
    let mut request =
        Request::new(id(*routers.last().unwrap()), tunnel, format!("t{tunnel}"), hops);
    request.bandwidth = mbps(megabits);
    request
}

/// A datagram that was sent.
#[derive(Clone)]
pub(crate) struct Sent {
    pub(crate) at: Instant,
    pub(crate) from: u8,
    pub(crate) to: u8,
    pub(crate) transmit: Transmit,
}

impl Sent {
    /// Its message, or those of its bundle.
    pub(crate) fn messages(&self) -> Vec<Message> {
        let message = Message::decode(&self.transmit.payload).unwrap();
        if message.kind == MessageType::BUNDLE { message.bundled } else { vec![message] }
    }

    pub(crate) fn has(&self, kind: MessageType) -> bool {
        self.messages().iter().any(|message| message.kind == kind)
    }
}

type Filter = Box<dyn FnMut(&Sent) -> bool>;

pub(crate) struct Net {
    pub(crate) now: Instant,
    pub(crate) speakers: BTreeMap<u8, Speaker>,
    pub(crate) pools: BTreeMap<u8, LabelPool>,
    pub(crate) events: Vec<(u8, Event)>,
    pub(crate) log: Vec<Sent>,
    /// Says which datagrams are lost.
    pub(crate) loses: Filter,
    /// The links that work, and those that are cut.
    links: BTreeSet<(u8, u8)>,
    cuts: BTreeSet<(u8, u8)>,
    in_flight: BTreeMap<(Instant, usize), (u8, Datagram)>,
    serial: usize,
}

impl Net {
    /// Routers along these chains, joined by links of 100 Mbit/s, that have exchanged Hellos.
    pub(crate) fn new(chains: &[&[u8]]) -> Self {
        Self::with(chains, |_, _| {})
    }

    pub(crate) fn with(chains: &[&[u8]], configure: impl Fn(u8, &mut Settings)) -> Self {
        let pairs = chains.iter().flat_map(|chain| chain.windows(2));
        let mut net = Self {
            now: Instant::now(),
            speakers: BTreeMap::new(),
            pools: BTreeMap::new(),
            events: Vec::new(),
            log: Vec::new(),
            loses: Box::new(|_| false),
            links: pairs.flat_map(|pair| [(pair[0], pair[1]), (pair[1], pair[0])]).collect(),
            cuts: BTreeSet::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
        };
        for router in net.links.iter().map(|link| link.0).collect::<BTreeSet<_>>() {
            let mut settings = Settings::new(id(router));
            configure(router, &mut settings);
            net.boot(router, settings);
        }
        net.run(20 * MS);
        net
    }

    /// Starts a router with no state, in place of any that ran.
    pub(crate) fn boot(&mut self, router: u8, settings: Settings) {
        // Each router's labels are its own, so that a label sent to the wrong one is noticed.
        let pool = LabelPool::new(Label::from_low_bits(u32::from(router) * 1000)..=Label::MAX);
        self.serial += 1;
        let mut speaker = Speaker::new(settings, pool.clone(), self.serial as u64, self.now);
        for &(_, other) in self.links.union(&self.cuts).filter(|link| link.0 == router) {
            let subnet = Ipv4Network::new(address(router, other), 24).unwrap();
            let mut link = Link::new(interface(other), subnet, mbps(100));
            (link.neighbor, link.up) =
                (Some(address(other, router)), self.links.contains(&(router, other)));
            link.neighbor_id = Some(id(other));
            speaker.set_link(self.now, link);
        }
        self.speakers.insert(router, speaker);
        self.pools.insert(router, pool);
    }

    /// Calls a speaker with the present time.
    pub(crate) fn at<T>(&mut self, router: u8, call: impl FnOnce(&mut Speaker, Instant) -> T) -> T {
        call(self.speakers.get_mut(&router).unwrap(), self.now)
    }

    pub(crate) fn edit_link(&mut self, router: u8, other: u8, edit: impl FnOnce(&mut Link)) {
        let mut link = self.speakers[&router].link(interface(other)).unwrap().clone();
        edit(&mut link);
        self.at(router, |speaker, now| speaker.set_link(now, link));
    }

    pub(crate) fn configure(&mut self, router: u8, edit: impl FnOnce(&mut Settings)) {
        let mut settings = self.speakers[&router].settings().clone();
        edit(&mut settings);
        self.at(router, |speaker, now| speaker.configure(now, settings));
    }

    /// Cuts or repairs a link, and tells both ends.
    pub(crate) fn set_up(&mut self, a: u8, b: u8, up: bool) {
        for (router, other) in [(a, b), (b, a)] {
            self.edit_link(router, other, |link| link.up = up);
            let (from, to) = if up {
                (&mut self.cuts, &mut self.links)
            } else {
                (&mut self.links, &mut self.cuts)
            };
            to.extend(from.take(&(router, other)));
        }
    }

    /// Signals an LSP, and gives it time to come up.
    pub(crate) fn signal(&mut self, head: u8, request: Request) -> LspId {
        let lsp = self.at(head, |speaker, now| speaker.signal(now, request)).unwrap();
        self.run(50 * MS);
        lsp
    }

    /// Hands a router a message as if its neighbour had sent it.
    pub(crate) fn inject(&mut self, from: u8, to: u8, payload: impl Into<bytes::Bytes>) {
        let (source, destination) = (address(from, to), address(to, from));
        let datagram = Datagram {
            interface: interface(from),
            source,
            destination,
            ttl: 255,
            payload: payload.into(),
        };
        self.at(to, |speaker, now| speaker.handle_datagram(now, datagram));
        self.run(20 * MS);
    }

    pub(crate) fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            for router in self.speakers.keys().copied().collect::<Vec<_>>() {
                self.drain(router);
            }
            let arrival = self.in_flight.keys().next().map(|&(at, _)| at);
            let next =
                self.speakers.values().filter_map(Speaker::poll_timeout).chain(arrival).min();
            let Some(next) = next.filter(|&next| next <= end) else { break };
            self.now = self.now.max(next);
            while let Some(entry) =
                self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.now)
            {
                let (to, datagram) = entry.remove();
                if let Some(speaker) = self.speakers.get_mut(&to) {
                    speaker.handle_datagram(self.now, datagram);
                }
            }
            for speaker in self.speakers.values_mut() {
                if speaker.poll_timeout().is_some_and(|at| at <= self.now) {
                    speaker.handle_timeout(self.now);
                }
            }
        }
        self.now = end;
    }

    fn drain(&mut self, from: u8) {
        while let Some(event) = self.at(from, |speaker, _| speaker.poll_event()) {
            self.events.push((from, event));
        }
        while let Some(transmit) = self.at(from, |speaker, _| speaker.poll_transmit()) {
            let addressee = transmit.destination.octets()[3];
            let hops = match transmit.route {
                Route::Neighbor(next) => Some(vec![from, next.interface.0 as u8]),
                Route::Routed => self.shortest(from, addressee),
                Route::Labelled { next_hop, label } => self.follow(from, next_hop, label),
            };
            let to = hops.as_ref().map_or(addressee, |hops| hops[hops.len() - 1]);
            let sent = Sent { at: self.now, from, to, transmit };
            let works = |hops: &Vec<u8>| {
                hops.windows(2).all(|pair| self.links.contains(&(pair[0], pair[1])))
            };
            if let Some(hops) = hops.filter(works).filter(|_| !(self.loses)(&sent)) {
                let Transmit { source, destination, ttl, payload, .. } = sent.transmit.clone();
                let datagram = Datagram {
                    interface: interface(hops[hops.len() - 2]),
                    source,
                    destination,
                    ttl,
                    payload,
                };
                self.serial += 1;
                self.in_flight
                    .insert((self.now + MS * (hops.len() as u32 - 1), self.serial), (to, datagram));
            }
            self.log.push(sent);
        }
    }

    fn shortest(&self, from: u8, to: u8) -> Option<Vec<u8>> {
        let mut routes = vec![vec![from]];
        for index in 0.. {
            let route = routes.get(index)?.clone();
            let last = route[route.len() - 1];
            if last == to {
                return Some(route);
            }
            let onward =
                self.links.iter().filter(|link| link.0 == last && !route.contains(&link.1));
            routes.extend(onward.map(|link| [&route[..], &[link.1]].concat()));
        }
        None
    }

    /// The routers that a labelled packet passes, if it reaches the end of an LSP.
    fn follow(&self, from: u8, mut next_hop: NextHop, mut label: Label) -> Option<Vec<u8>> {
        let mut routers = vec![from];
        loop {
            let router = next_hop.interface.0 as u8;
            routers.push(router);
            let lsp =
                self.speakers.get(&router)?.lsps(None).find(|lsp| lsp.in_label() == Some(label))?;
            if lsp.session().destination == id(router).0 {
                return Some(routers);
            }
            let onward = lsp.downstream()?;
            (next_hop, label) = (onward.next_hop, onward.label);
        }
    }

    /// The routers that an LSP's labels lead through, from its head to its tail.
    pub(crate) fn trace(&self, head: u8, lsp: LspId) -> Option<Vec<u8>> {
        let onward = self.speakers[&head].lsp(lsp)?.downstream()?;
        self.follow(head, onward.next_hop, onward.label)
    }

    /// A router's newest LSP of a tunnel.
    pub(crate) fn find(&self, router: u8, tunnel: u16) -> Option<&Lsp> {
        self.speakers[&router].lsps(None).filter(|lsp| lsp.session().tunnel_id == tunnel).last()
    }

    #[track_caller]
    pub(crate) fn lsp(&self, router: u8, tunnel: u16) -> &Lsp {
        self.find(router, tunnel).unwrap()
    }

    /// What is reserved on each link of a route, in Mbit/s.
    pub(crate) fn reserved(&self, routers: &[u8]) -> Vec<u64> {
        let link =
            |pair: &[u8]| self.speakers[&pair[0]].reserved(interface(pair[1])).bps() / 1_000_000;
        routers.windows(2).map(link).collect()
    }

    /// Takes the errors that heads have been given.
    pub(crate) fn errors(&mut self) -> Vec<ErrorSpec> {
        let errors = self.events.drain(..).filter_map(|(_, event)| match event {
            Event::PathError { error, .. } => Some(error),
            _ => None,
        });
        errors.collect()
    }

    /// The same, as the number of the router that found each, and the problem.
    pub(crate) fn problems(&mut self) -> Vec<(u8, Problem)> {
        self.errors().iter().map(|error| (error.node.octets()[3], error.problem)).collect()
    }

    pub(crate) fn messages(&self, from: u8, to: u8, kind: MessageType) -> Vec<Message> {
        let sent = self.log.iter().filter(|sent| (sent.from, sent.to) == (from, to));
        sent.flat_map(Sent::messages).filter(|message| message.kind == kind).collect()
    }

    pub(crate) fn discarded(&self, router: u8, reason: Discard) -> u64 {
        self.speakers[&router].counters().discarded.get(&reason).copied().unwrap_or(0)
    }

    /// Checks that no state, label or bandwidth is left anywhere.
    #[track_caller]
    pub(crate) fn assert_empty(&self) {
        for (router, speaker) in &self.speakers {
            let reserved: Bandwidth = speaker.links().map(|link| speaker.reserved(link.id)).sum();
            let legs: usize = speaker.neighbors().map(|peer| peer.lsps_in + peer.lsps_out).sum();
            let left = (speaker.lsp_count(), self.pools[router].in_use(), reserved, legs);
            assert_eq!(left, (0, 0, Bandwidth::ZERO, 0), "router {router}");
        }
    }
}

/// A router of RFC 3209 alone: no Hello and no refresh reduction.
pub(crate) fn plain(settings: &mut Settings) {
    (settings.hello, settings.refresh_reduction) = (None, false);
}
