//! An LDP speaker between two neighbours that say anything. It sends only sound PDUs, keeps no more
//! labels than it may, and leaves no label or forwarding entry behind when it stops.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use ipnetwork::IpNetwork;
use switchback_decode::Protocol;
use switchback_ldp::packet::{
    AddressFamily, FecElement, FtSession, HelloParameters, LdpId, Message, MessageType, Pdu,
    SessionParameters, Status, StatusCode, TlvType, Value,
};
use switchback_ldp::{
    Action, Arrival, Config, ConnectionId, Control, Distribution, Filter, GracefulRestart,
    Retention, Speaker, Tunnel, all_routers,
};
use switchback_mpls::fib::{Change, Key, TunnelId};
use switchback_mpls::{Interface, InterfaceId, Label, LabelPool, NextHop, RouterId};

use super::ldp::wrap;
use crate::Reference;
use crate::script::{self, SPINNING, Step};

/// The speaker is router 2. So it connects to router 1, and router 3 connects to it.
const PEERS: [u8; 2] = [1, 3];
const MOST_BINDINGS: usize = 6;

const SAY: u8 = 0;
const MEET: u8 = 1;
const ROUTE: u8 = 2;
const WAIT: u8 = 3;
const HELLO: u8 = 4;
const CONNECT: u8 = 5;
const CLOSE: u8 = 6;
const RAW: u8 = 7;
const DEAFEN: u8 = 8;
const LINK: u8 = 9;
const TUNNEL: u8 = 10;
const RECONFIGURE: u8 = 11;

struct Bench {
    now: Instant,
    speaker: Speaker,
    connections: BTreeMap<u8, ConnectionId>,
    /// The neighbours that do not read.
    deaf: BTreeSet<u8>,
    entries: BTreeSet<Key>,
}

pub(super) fn run(input: &[u8]) -> bool {
    let (mut scene, steps) = script::steps(input);
    let (now, pool) = (Instant::now(), LabelPool::new(label(16)..=label(19)));
    let speaker = Speaker::new(now, config(&mut scene), pool.clone());
    let (connections, deaf, entries) = Default::default();
    let mut bench = Bench { now, speaker, connections, deaf, entries };
    PEERS.iter().for_each(|&peer| bench.speaker.handle_interface(now, interface(peer, true)));
    let mut has_bound = false;
    for step in steps {
        bench.take(step);
        bench.serve();
        for neighbor in bench.speaker.neighbors(bench.now) {
            assert!(neighbor.bindings <= MOST_BINDINGS, "{neighbor:?}");
            has_bound |= neighbor.bindings > 0;
        }
    }
    _ = (bench.speaker.bindings(), bench.speaker.adjacencies(bench.now));
    bench.speaker.shut_down(bench.now);
    bench.serve();
    assert_eq!((pool.in_use(), bench.entries), (0, BTreeSet::new()));
    has_bound
}

impl Bench {
    fn take(&mut self, mut step: Step<'_>) {
        let (now, what, peer) = (self.now, step.byte(), *step.choose(&PEERS));
        match what {
            MEET => {
                let [hello, rest @ ..] = greetings(peer, &mut step);
                self.hello(peer, &mut Step(&[&[0], &hello[..]].concat()));
                self.connect(peer);
                rest.iter().for_each(|message| self.say(peer, &wrap(id(peer).octets(), message)));
            }
            ROUTE => {
                let [to_first, to_second, is_removed, ..] = step.flags();
                let prefix = prefix(step.byte() % 8);
                let hops = PEERS.iter().zip([to_first, to_second]).filter(|(_, is_used)| *is_used);
                let hops: Vec<_> = hops.map(|(&peer, _)| next_hop(peer)).collect();
                match is_removed {
                    true => self.speaker.handle_route_removed(prefix),
                    false => self.speaker.handle_route(prefix, &hops),
                }
            }
            WAIT => script::wait(&mut now.clone(), step.duration(), |now| {
                self.now = now;
                self.speaker.handle_timeout(now);
                self.serve();
                self.speaker.next_deadline()
            }),
            HELLO => self.hello(peer, &mut step),
            CONNECT => self.connect(peer),
            CLOSE => {
                self.connections.remove(&peer).inspect(|&it| self.speaker.handle_closed(now, it));
            }
            RAW => self.say(peer, step.0),
            DEAFEN => _ = self.deaf.remove(&peer) || self.deaf.insert(peer),
            LINK => match step.flags() {
                [is_up, true, ..] => self.speaker.handle_bfd(now, next_hop(peer).interface, is_up),
                [is_up, ..] => self.speaker.handle_interface(now, interface(peer, is_up)),
            },
            TUNNEL => {
                let (tail, beyond) = (RouterId(id(peer)), Filter::default());
                let tunnel = step.flags()[0].then_some(Tunnel { id: TunnelId(1), tail, beyond });
                self.speaker.handle_tunnels(Vec::from_iter(tunnel));
            }
            RECONFIGURE => self.speaker.reconfigure(now, config(&mut step)),
            _ => self.say(peer, &wrap(id(peer).octets(), step.0)),
        }
    }

    fn hello(&mut self, peer: u8, step: &mut Step<'_>) {
        let link_local = Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, peer.into());
        let (source, destination) = match step.flags() {
            [true, ..] => (id(peer).into(), id(2).into()),
            [_, true, ..] => (link_local.into(), all_routers(AddressFamily::IPV6)),
            _ => (next_hop(peer).address, all_routers(AddressFamily::IPV4)),
        };
        let interface = next_hop(peer).interface;
        let arrival = Arrival { interface, source, destination, hop_limit: u8::MAX };
        self.speaker.handle_datagram(self.now, arrival, &wrap(id(peer).octets(), step.0));
        self.serve();
    }

    fn connect(&mut self, peer: u8) {
        match self.connections.get(&peer) {
            Some(&connection) => self.speaker.handle_connected(self.now, connection),
            None => {
                let accepted = self.speaker.handle_accepted(self.now, id(peer).into());
                self.connections.extend(accepted.map(|connection| (peer, connection)));
            }
        }
    }

    fn say(&mut self, peer: u8, pdu: &[u8]) {
        if let Some(&open) = self.connections.get(&peer).filter(|&&it| self.speaker.wants_input(it))
        {
            self.speaker.handle_pdu(self.now, open, pdu);
        }
    }

    /// Does all that the speaker asks of its sockets and its forwarding tables.
    fn serve(&mut self) {
        let Self { now, speaker, connections, deaf, entries } = self;
        for _ in 0..SPINNING {
            let mut open = connections.iter().filter(|(peer, _)| !deaf.contains(peer));
            if let Some(action) = speaker.poll_action() {
                match action {
                    Action::Connect { connection, .. } => _ = connections.insert(1, connection),
                    Action::SendHello { pdu, .. } => check_sent(&pdu),
                    Action::Close(closed, farewell) => {
                        connections.retain(|_, connection| *connection != closed);
                        Some(farewell).filter(|it| !it.is_empty()).inspect(|it| check_sent(it));
                    }
                    _ => {}
                }
            } else if speaker.has_forwarding_work() {
                speaker.update_forwarding(4, |change| match change {
                    Change::Install(key, _) => entries.insert(key) | true,
                    Change::Remove(key) => entries.remove(&key) | true,
                    _ => true,
                });
            } else if let Some((_, &connection)) = open.find(|(_, it)| speaker.has_output(**it)) {
                speaker.poll_pdu(*now, connection).inspect(|pdu| check_sent(pdu));
            } else {
                return;
            }
        }
        panic!("the speaker is never done");
    }
}

fn check_sent(pdu: &[u8]) {
    assert!(pdu.len() <= Pdu::DEFAULT_MAX_LENGTH + 4, "a PDU has {} octets", pdu.len());
    Pdu::decode(pdu).unwrap().messages.iter().for_each(|message| message.check().unwrap());
}

fn config(step: &mut Step<'_>) -> Config {
    let [on_demand, ordered, conservative, loops, restarts, dual_stack, null, _] = step.flags();
    let mut config = Config::new(RouterId(id(2)));
    config.interfaces = PEERS.map(|peer| interface(peer, true).name).into();
    config.distribution =
        if on_demand { Distribution::OnDemand } else { Distribution::Unsolicited };
    config.control = if ordered { Control::Ordered } else { Control::Independent };
    config.retention = if conservative { Retention::Conservative } else { Retention::Liberal };
    config.loop_detection = loops.then_some(8);
    config.graceful_restart = restarts.then(GracefulRestart::default);
    config.transport_ipv6 = dual_stack.then(|| Ipv6Addr::new(0x2001, 0xDB8, 0, 0, 0, 0, 0, 2));
    (config.prefer_ipv4, config.accept_targeted) = (true, true);
    (config.explicit_null, config.max_bindings) = (null, MOST_BINDINGS);
    config
}

fn id(router: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 255, 0, router)
}

fn label(value: u32) -> Label {
    Label::from_low_bits(value)
}

fn prefix(number: u8) -> IpNetwork {
    IpAddr::V4(id(number)).into()
}

fn next_hop(peer: u8) -> NextHop {
    NextHop { interface: InterfaceId(peer.into()), address: [10, 0, peer, peer].into() }
}

fn interface(peer: u8, up: bool) -> Interface {
    let link_local = Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, 2);
    let addresses = [([10, 0, peer, 2].into(), 24), (link_local.into(), 64)];
    let addresses = addresses.map(|(address, bits)| IpNetwork::new(address, bits).unwrap()).into();
    Interface { id: next_hop(peer).interface, name: format!("to{peer}"), up, mtu: 1500, addresses }
}

fn encode(kind: MessageType, values: impl IntoIterator<Item = Value>) -> Vec<u8> {
    let mut out = BytesMut::new();
    Message::new(kind, 7, values).encode(&mut out);
    out.into()
}

/// All that a neighbour says to start a session: a Hello, and then the rest over TCP.
fn greetings(peer: u8, step: &mut Step<'_>) -> [Vec<u8>; 4] {
    let [on_demand, small, _, loops, restarts, dual_stack, ..] = step.flags();
    let hello = [
        Value::HelloParameters(HelloParameters { hold_time: 0, flags: 0 }),
        Value::TransportAddress(id(peer).into()),
    ];
    let parameters = Value::SessionParameters(SessionParameters {
        version: 1,
        keepalive_time: 30,
        flags: (u8::from(on_demand) * SessionParameters::ON_DEMAND)
            | (u8::from(loops) * SessionParameters::LOOP_DETECTION),
        path_vector_limit: u8::from(loops) * 8,
        max_pdu_length: u16::from(small) * 256,
        receiver: LdpId::platform(RouterId(id(2))),
    });
    let restart = restarts.then_some(Value::FtSession(FtSession {
        flags: FtSession::LEARN_FROM_NETWORK,
        reconnect_timeout_ms: 20_000,
        recovery_time_ms: 20_000,
    }));
    let capabilities = [TlvType::TYPED_WILDCARD, TlvType::UNRECOGNIZED_NOTIFICATION];
    let capabilities = capabilities.map(|kind| Value::Capability(kind, 0x80));
    let addresses = vec![next_hop(peer).address, id(peer).into()];
    [
        encode(
            MessageType::HELLO,
            hello.into_iter().chain(dual_stack.then_some(Value::DualStack(4 << 28))),
        ),
        encode(
            MessageType::INITIALIZATION,
            [parameters].into_iter().chain(restart).chain(capabilities),
        ),
        encode(MessageType::KEEPALIVE, []),
        encode(MessageType::ADDRESS, [Value::AddressList(AddressFamily::IPV4, addresses)]),
    ]
}

/// What a neighbour may say in a session, a mapping first; then its greetings.
pub(super) fn messages() -> Vec<Vec<u8>> {
    let fec = |number| Value::fec(FecElement::Prefix(prefix(number)));
    let all = || Value::fec(FecElement::all_prefixes(AddressFamily::IPV4));
    let bound = |value| Value::Label(label(value));
    let path = || [Value::HopCount(1), Value::PathVector(vec![RouterId(id(9))])];
    let status = |code| Value::Status(Status::new(code));
    let several = Value::Fec((0..8).map(|number| FecElement::Prefix(prefix(number))).collect());
    let mut messages = vec![
        encode(MessageType::LABEL_MAPPING, [fec(1), bound(100)].into_iter().chain(path())),
        encode(MessageType::LABEL_MAPPING, [several, bound(3)]),
        encode(MessageType::LABEL_REQUEST, [fec(3)].into_iter().chain(path())),
        encode(MessageType::LABEL_ABORT_REQUEST, [fec(3), Value::RequestId(7)]),
        encode(MessageType::LABEL_REQUEST, [all()]),
        encode(MessageType::LABEL_RELEASE, [fec(3), bound(17)]),
        encode(MessageType::LABEL_WITHDRAW, [fec(1), bound(100)]),
        encode(MessageType::LABEL_WITHDRAW, [Value::fec(FecElement::Wildcard)]),
        encode(MessageType::NOTIFICATION, [status(StatusCode::END_OF_LIB), all()]),
        encode(MessageType::NOTIFICATION, [status(StatusCode::NO_LABEL_RESOURCES)]),
        encode(MessageType::CAPABILITY, [Value::Capability(TlvType::TYPED_WILDCARD, 0)]),
    ];
    messages.extend(greetings(1, &mut Step(&[0xFF])));
    messages
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let say = |side, message: &[u8]| [&[SAY, side], message].concat();
    let (messages, pause) = (messages(), script::code_of(Duration::from_secs(8)));
    let opening = |modes| {
        let routes = [vec![ROUTE, 0, 1, 1], vec![ROUTE, 0, 2, 3], vec![ROUTE, 0, 3, 4]];
        let meetings = [vec![MEET, 0, modes], vec![MEET, 1, modes], say(0, &messages[0])];
        [&[vec![modes]][..], &routes, &meetings].concat()
    };
    let upsets = |modes| {
        [
            vec![vec![CLOSE, 0], vec![WAIT, 0, pause], vec![MEET, 0, modes], vec![WAIT, 0, pause]],
            vec![vec![DEAFEN, 1], vec![TUNNEL, 1, 1], vec![ROUTE, 0, 4, 1], vec![LINK, 0, 0]],
            vec![
                vec![RECONFIGURE, 0, !modes],
                [&[HELLO, 1, 2], &messages[11][..]].concat(),
                vec![CONNECT, 1],
            ],
            vec![[vec![RAW, 1], wrap(id(3).octets(), &messages[1])].concat()],
            messages[1..11].iter().map(|message| say(0, message)).collect(),
        ]
    };
    let own = [0, 0x0F, 0x3A, 0x51]
        .into_iter()
        .flat_map(|modes| upsets(modes).map(|steps| [opening(modes), steps]));
    let foreign = reference.messages(Protocol::Ldp).map(|it| [opening(0x20), vec![say(1, &it)]]);
    own.chain(foreign).map(|parts| script::join(&parts.concat())).collect()
}
