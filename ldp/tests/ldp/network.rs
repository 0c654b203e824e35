//! Speakers joined by lossless links. Router `n` is 10.255.0.n; its interface to router `m` has
//! index `m`.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use switchback_ldp::packet::{LdpId, Message, MessageType, Pdu};
use switchback_ldp::*;
use switchback_mpls::fib::{self, Change, Key, Origin, Via};
use switchback_mpls::{Interface, InterfaceId, Label, LabelPool, NextHop, RouterId};

pub(crate) fn prefix(text: &str) -> IpNetwork {
    text.parse().unwrap()
}

pub(crate) fn filter(rules: &[&str]) -> Filter {
    rules.iter().map(|rule| rule.parse().unwrap()).collect()
}

pub(crate) fn id(n: u8) -> RouterId {
    RouterId(Ipv4Addr::new(10, 255, 0, n))
}

pub(crate) fn loopback(n: u8) -> IpNetwork {
    IpAddr::V4(id(n).0).into()
}

pub(crate) fn ipv6(n: u8) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, n.into())
}

pub(crate) fn config(n: u8) -> Config {
    let mut config = Config::new(id(n));
    config.interfaces = (1..=9).map(|m| format!("to{m}")).collect();
    config
}

/// Router `n`'s interface to router `m`. Every link has the same two link-local addresses.
pub(crate) fn interface(n: u8, m: u8) -> Interface {
    let v4 = prefix(&format!("10.{}.{}.{n}/24", n.min(m), n.max(m)));
    let addresses = vec![v4, prefix(if n < m { "fe80::1/64" } else { "fe80::2/64" })];
    Interface { id: InterfaceId(m.into()), name: format!("to{m}"), up: true, mtu: 1500, addresses }
}

/// Router `m`, as a next hop of router `n`.
pub(crate) fn hop(n: u8, m: u8) -> NextHop {
    NextHop { interface: InterfaceId(m.into()), address: interface(m, n).addresses[0].ip() }
}

/// A speaker and its forwarding tables.
pub(crate) struct Node {
    pub(crate) speaker: Speaker,
    pub(crate) pool: LabelPool,
    pub(crate) tables: BTreeMap<Key, fib::Action>,
    pub(crate) table_size: usize,
    pub(crate) writes: Vec<Change>,
    pub(crate) events: Vec<Event>,
}

impl Node {
    pub(crate) fn new(now: Instant, config: Config, pool: LabelPool) -> Self {
        let n = config.router_id.0.octets()[3];
        let mut speaker = Speaker::new(now, config, pool.clone());
        let addresses = vec![prefix("127.0.0.1/8"), loopback(n), IpAddr::V6(ipv6(n)).into()];
        let lo =
            Interface { id: InterfaceId(99), name: "lo".into(), up: true, mtu: 1500, addresses };
        speaker.handle_interface(now, lo);
        Self {
            speaker,
            pool,
            tables: BTreeMap::new(),
            table_size: usize::MAX,
            writes: vec![],
            events: vec![],
        }
    }

    /// Whether there was anything to do.
    pub(crate) fn update_forwarding(&mut self) -> bool {
        let busy = self.speaker.has_forwarding_work();
        self.speaker.update_forwarding(64, |change| {
            self.writes.push(change.clone());
            match change {
                Change::Install(key, entry)
                    if self.tables.len() < self.table_size || self.tables.contains_key(&key) =>
                {
                    self.tables.insert(key, entry.action);
                    true
                }
                Change::Remove(key) => self.tables.remove(&key).is_some(),
                _ => false,
            }
        });
        busy
    }

    pub(crate) fn local(&self, fec: IpNetwork) -> Option<Label> {
        self.speaker.bindings_of(fec).first()?.local_label
    }

    pub(crate) fn remote(&self, fec: IpNetwork, from: u8) -> Option<Label> {
        self.speaker
            .bindings_of(fec)
            .iter()
            .find(|row| row.neighbor == Some(id(from)))?
            .remote_label
    }

    /// The labels and ways of an entry that forwards.
    pub(crate) fn legs(&self, key: Key) -> Vec<(Label, Via)> {
        match self.tables.get(&key) {
            Some(fib::Action::Forward(legs)) => {
                legs.iter().map(|leg| (leg.labels[0], leg.via)).collect()
            }
            _ => Vec::new(),
        }
    }

    pub(crate) fn ingress(&self, fec: IpNetwork) -> Vec<(Label, Via)> {
        self.legs(Key::Prefix(fec, Origin::Ldp))
    }

    pub(crate) fn discarded(&self, reason: &str) -> u64 {
        self.speaker.counters().discarded.get(reason).copied().unwrap_or(0)
    }
}

type End = (u8, ConnectionId);

pub(crate) struct Network {
    pub(crate) now: Instant,
    nodes: BTreeMap<u8, Node>,
    links: BTreeSet<(u8, u8)>,
    /// The routers whose packets are all lost.
    pub(crate) silent: BTreeSet<u8>,
    ends: BTreeMap<End, End>,
    /// Every message of every session: from, to, what.
    pub(crate) log: Vec<(u8, u8, Message)>,
}

impl std::ops::Index<u8> for Network {
    type Output = Node;

    fn index(&self, n: u8) -> &Node {
        &self.nodes[&n]
    }
}

impl std::ops::IndexMut<u8> for Network {
    fn index_mut(&mut self, n: u8) -> &mut Node {
        self.nodes.get_mut(&n).unwrap()
    }
}

impl Network {
    /// The routers that `links` name, once they have settled.
    pub(crate) fn new(links: &[(u8, u8)], adjust: impl Fn(u8, &mut Config)) -> Self {
        let links: BTreeSet<_> = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        let routers: BTreeSet<u8> = links.iter().map(|link| link.0).collect();
        let (nodes, silent, ends, log) = Default::default();
        let mut network = Self { now: Instant::now(), nodes, links, silent, ends, log };
        for n in routers {
            let mut config = config(n);
            adjust(n, &mut config);
            network.start(
                n,
                config,
                LabelPool::new(Label::from_low_bits(1000 * u32::from(n))..=Label::MAX),
            );
        }
        network.settle();
        network
    }

    /// Routers 1 to `last` in a row, with routes to each other's loopbacks.
    pub(crate) fn line(last: u8, adjust: impl Fn(u8, &mut Config)) -> Self {
        let mut network = Self::new(&(1..last).map(|n| (n, n + 1)).collect::<Vec<_>>(), adjust);
        for (n, to) in
            (1..=last).flat_map(|n| (1..=last).map(move |to| (n, to))).filter(|(n, to)| n != to)
        {
            network[n]
                .speaker
                .handle_route(loopback(to), &[hop(n, if to < n { n - 1 } else { n + 1 })]);
        }
        network.settle();
        network
    }

    /// Starts a router, killing any that has its number.
    pub(crate) fn start(&mut self, n: u8, config: Config, pool: LabelPool) {
        self.disconnect(n);
        let mut node = Node::new(self.now, config, pool);
        for &(_, m) in self.links.range((n, 0)..(n + 1, 0)) {
            node.speaker.handle_interface(self.now, interface(n, m));
        }
        self.nodes.insert(n, node);
    }

    /// Resets every connection of a router.
    pub(crate) fn disconnect(&mut self, n: u8) {
        for ((m, connection), _) in self.ends.extract_if(.., |a, b| a.0 == n || b.0 == n) {
            self.nodes.get_mut(&m).unwrap().speaker.handle_closed(self.now, connection);
        }
    }

    pub(crate) fn route(&mut self, n: u8, fec: IpNetwork, via: &[u8]) {
        self[n].speaker.handle_route(fec, &via.iter().map(|&m| hop(n, m)).collect::<Vec<_>>());
        self.settle();
    }

    pub(crate) fn unroute(&mut self, n: u8, fec: IpNetwork) {
        self[n].speaker.handle_route_removed(fec);
        self.settle();
    }

    pub(crate) fn reconfigure(&mut self, n: u8, adjust: impl FnOnce(&mut Config)) {
        let (now, mut config) = (self.now, self[n].speaker.config().clone());
        adjust(&mut config);
        self[n].speaker.reconfigure(now, config);
        self.settle();
    }

    pub(crate) fn neighbor(&self, n: u8, m: u8) -> Option<NeighborView> {
        self[n].speaker.neighbors(self.now).into_iter().find(|view| view.neighbor == id(m))
    }

    pub(crate) fn is_up(&self, n: u8, m: u8) -> bool {
        self.neighbor(n, m).is_some_and(|view| view.state == SessionState::Operational)
    }

    pub(crate) fn sent(&self, from: u8, to: u8, kind: MessageType) -> Vec<&Message> {
        let matching = self.log.iter().filter(|(a, b, m)| (*a, *b, m.kind) == (from, to, kind));
        matching.map(|(_, _, message)| message).collect()
    }

    /// Gives router `to` a message as if on its session with `from`.
    pub(crate) fn forge(&mut self, from: u8, to: u8, message: Message) {
        let (_, &(_, connection)) =
            self.ends.iter().find(|(a, b)| (a.0, b.0) == (from, to)).unwrap();
        let pdu = Pdu { sender: LdpId::platform(id(from)), messages: vec![message] };
        let now = self.now;
        self[to].speaker.handle_pdu(now, connection, &pdu.to_bytes());
        self.settle();
    }

    pub(crate) fn wait(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        self.settle();
        while let Some(next) = self
            .nodes
            .values()
            .filter_map(|n| n.speaker.next_deadline())
            .min()
            .filter(|&at| at <= end)
        {
            self.now = self.now.max(next);
            self.nodes.values_mut().for_each(|node| node.speaker.handle_timeout(self.now));
            self.settle();
        }
        self.now = end;
    }

    pub(crate) fn settle(&mut self) {
        assert!((0..10_000).any(|_| !self.step()), "the network never comes to rest");
    }

    /// Gives each router one turn, and tells whether any used it.
    pub(crate) fn step(&mut self) -> bool {
        let mut busy = false;
        for n in self.nodes.keys().copied().collect::<Vec<_>>() {
            busy |= self[n].update_forwarding();
            while let Some(action) = self[n].speaker.poll_action() {
                self.perform(n, action);
                busy = true;
            }
        }
        for (from, to) in self.ends.clone() {
            if self[from.0].speaker.has_output(from.1) && self[to.0].speaker.wants_input(to.1) {
                let now = self.now;
                let pdu = self[from.0].speaker.poll_pdu(now, from.1);
                pdu.into_iter().for_each(|pdu| self.deliver(from, to, &pdu));
                busy = true;
            }
        }
        busy
    }

    fn hears(&self, from: u8, to: u8) -> bool {
        self.nodes.contains_key(&to) && !self.silent.contains(&from) && !self.silent.contains(&to)
    }

    fn deliver(&mut self, from: End, to: End, pdu: &[u8]) {
        if self.hears(from.0, to.0) && !pdu.is_empty() {
            let (now, messages) = (self.now, Pdu::decode(pdu).unwrap().messages);
            self.log.extend(messages.into_iter().map(|message| (from.0, to.0, message)));
            self[to.0].speaker.handle_pdu(now, to.1, pdu);
        }
    }

    fn perform(&mut self, n: u8, action: Action) {
        let now = self.now;
        let owner = |address| match address {
            IpAddr::V4(address) => address.octets()[3],
            IpAddr::V6(address) => address.octets()[15],
        };
        match action {
            Action::SendHello { interface, source, destination, pdu } => {
                let to = interface.map_or(owner(destination), |interface| interface.0 as u8);
                let arrival = Arrival {
                    interface: InterfaceId(n.into()),
                    source,
                    destination,
                    hop_limit: 255,
                };
                if self.hears(n, to) {
                    self[to].speaker.handle_datagram(now, arrival, &pdu);
                }
            }
            Action::Connect { connection, local, remote, .. } if self.hears(n, owner(remote)) => {
                let far = (
                    owner(remote),
                    self[owner(remote)].speaker.handle_accepted(now, local).unwrap(),
                );
                self.ends.extend([((n, connection), far), (far, (n, connection))]);
                self[n].speaker.handle_connected(now, connection);
            }
            Action::Close(connection, farewell) => {
                if let Some(far) =
                    self.ends.remove(&(n, connection)).filter(|far| self.hears(n, far.0))
                {
                    self.ends.remove(&far);
                    self.deliver((n, connection), far, &farewell);
                    self[far.0].speaker.handle_closed(now, far.1);
                }
            }
            Action::Report(event) => self[n].events.push(event),
            _ => {}
        }
    }
}
