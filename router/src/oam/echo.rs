//! LSP ping and traceroute: this router's runs, and its answers to other routers'.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant, SystemTime};

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use switchback_mpls::fib::Key;
use switchback_mpls::forwarder::Punt;
use switchback_mpls::{Label, RouterId};
use switchback_oam::Discard;
use switchback_oam::ping::{
    self, Arrival, Downstream, Fec, Message, Mode, Options, Outcome, Protocol, ReplyMode,
    Requester, Responder, ReturnCode,
};
use switchback_topology::Topology;

use super::tables::Tables;
use super::{Inspector, LdpLabels, Way, ldp};
use crate::config::Config;
use crate::{Output, Router};

const MOST_RUNS: usize = 64;
/// Class selector 6, for network control.
const DEFAULT_TOS: u8 = 0xC0;

/// What `ping` or `traceroute` asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Ping {
    /// A tunnel's name, or an LDP FEC: a prefix, an address, or a router's name.
    pub target: String,
    /// Whether to stop at each hop.
    pub trace: bool,
    /// How many requests to send; for a trace, the most.
    pub count: u32,
    /// The least time between them.
    pub interval: Duration,
    /// How long each reply is awaited.
    pub timeout: Duration,
    /// The size to pad their IP packets to.
    pub size: u16,
}

/// A run that has started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PingStart {
    /// The run's number.
    pub handle: u32,
    /// The FEC that it tests.
    pub fec: String,
    /// Where this router sends it.
    pub downstream: Vec<String>,
}

/// What became of one request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PingRow {
    /// Its number; in a trace, its TTL.
    pub sequence: u32,
    /// Who answered.
    pub from: Option<IpAddr>,
    /// That router's name in the topology.
    pub node: Option<String>,
    /// The return code of RFC 8029 §3.1.
    pub code: Option<u8>,
    /// The same in words, or `timeout`.
    pub result: String,
    /// Whether the FEC's egress answered, and found all in order.
    pub success: bool,
    /// The round trip.
    pub round_trip_ms: Option<f64>,
    /// Where that router sends the FEC.
    pub downstream: Vec<String>,
}

/// A reply to send in UDP from port 3503, with TTL 255.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EchoReply {
    /// The requester.
    pub to: SocketAddr,
    /// The IP header's TOS octet.
    pub tos: u8,
    /// Whether the IP header needs the Router Alert option.
    pub router_alert: bool,
    /// The UDP payload.
    pub payload: Vec<u8>,
}

/// Why a run cannot start.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PingError {
    /// The target names nothing.
    #[error("{0:?} is not a tunnel of this router, a router of the topology or a prefix")]
    Unknown(String),
    /// The tunnel is down.
    #[error("tunnel {0:?} is down; `show tunnels` says why")]
    Down(String),
    /// LDP has no LSP from here.
    #[error("LDP has no LSP from here to {0}; see `show ldp bindings`")]
    NoLsp(IpNetwork),
    /// The interval or the time-out is out of range.
    #[error("the interval must be 1ms to 1h, and the time-out 1ms to 1min")]
    Timing,
    /// Too many runs are under way.
    #[error("{MOST_RUNS} pings are running already; try again later")]
    Busy,
}

#[derive(Debug)]
pub(super) struct Echo {
    id: RouterId,
    rate: u32,
    responder: Responder,
    last_handle: u32,
    runs: BTreeMap<u32, Run>,
    /// A run's last item has no row.
    rows: VecDeque<(u32, Option<PingRow>)>,
}

#[derive(Debug)]
struct Run {
    requester: Requester,
    way: Way,
    /// One moment, on both clocks.
    started: (Instant, SystemTime),
}

impl Ping {
    /// Five requests, 200 ms apart; or a trace of up to 30 hops.
    pub fn new(target: impl Into<String>, trace: bool) -> Self {
        let (count, interval) = if trace { (30, 1) } else { (5, 200) };
        let (interval, timeout) = (Duration::from_millis(interval), Duration::from_secs(2));
        Self { target: target.into(), trace, count, interval, timeout, size: 0 }
    }
}

impl Echo {
    pub(super) fn new(config: &Config, seed: u64) -> Self {
        Self {
            id: config.router_id,
            rate: config.oam.ping_rate,
            responder: Responder::new(config.oam.ping_rate),
            last_handle: seed as u32,
            runs: BTreeMap::new(),
            rows: VecDeque::new(),
        }
    }

    pub(super) fn set_rate(&mut self, rate: u32) {
        if std::mem::replace(&mut self.rate, rate) != rate {
            self.responder = Responder::new(rate);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.runs.values().filter_map(|run| run.requester.poll_timeout()).min()
    }
}

impl Inspector {
    /// Starts a ping or a trace. `now` is one moment on both clocks.
    pub fn start_ping(
        &mut self,
        now: (Instant, SystemTime),
        ping: &Ping,
        router: &Router,
        ldp: &dyn LdpLabels,
    ) -> Result<PingStart, PingError> {
        let from_1ms = |most| Duration::from_millis(1)..=most;
        if !from_1ms(Duration::from_hours(1)).contains(&ping.interval)
            || !from_1ms(Duration::from_mins(1)).contains(&ping.timeout)
        {
            return Err(PingError::Timing);
        }
        if self.echo.runs.len() >= MOST_RUNS {
            return Err(PingError::Busy);
        }
        let tables = Tables { router, ldp, arrival: None };
        let (fec, key, mut branches) = resolve(&ping.target, &tables)?;
        let mode = match branches.first().cloned() {
            Some(first_hop) if ping.trace => {
                branches.truncate(1);
                Mode::Trace { max_ttl: ping.count.try_into().unwrap_or(u8::MAX), first_hop }
            }
            _ => Mode::Ping { count: ping.count },
        };
        // A trace keeps to the first of LDP's branches; otherwise requests go as traffic does.
        let way = Way { key, branch: (ping.trace && matches!(fec, Fec::Ldp(_))).then_some(0) };
        let mut options = Options::default();
        (options.interval, options.timeout, options.size) =
            (ping.interval, ping.timeout, ping.size);
        let handle = self.echo.last_handle.wrapping_add(1);
        let start = PingStart { handle, fec: fec.to_string(), downstream: in_words(&branches) };
        let requester = Requester::new(now.0, handle, fec, mode, options);
        self.echo.last_handle = handle;
        self.echo.runs.insert(handle, Run { requester, way, started: now });
        self.run_pings(now.0);
        Ok(start)
    }

    /// Ends a run that nobody is waiting for.
    pub fn stop_ping(&mut self, handle: u32) {
        self.echo.runs.remove(&handle);
    }

    /// The next row of a run, by its handle. `None` in the row's place ends the run.
    pub fn poll_ping(&mut self) -> Option<(u32, Option<PingRow>)> {
        self.echo.rows.pop_front()
    }

    /// Answers a punted echo request. `now` is one moment on both clocks.
    pub fn handle_echo_request(
        &mut self,
        now: (Instant, SystemTime),
        punt: &Punt,
        router: &Router,
        ldp: &dyn LdpLabels,
    ) -> Option<EchoReply> {
        let port = punt.interface.and_then(|id| router.ports.get(&id));
        let addresses: Vec<_> =
            port.iter().flat_map(|port| &port.interface.addresses).map(IpNetwork::ip).collect();
        let labels: Vec<_> = punt.stack.iter().map(|shim| (shim.label, shim.ttl)).collect();
        let arrival = Arrival { addresses: &addresses, labels: &labels, time: now.1.into() };
        let config = port.and_then(|port| router.config.interface(&port.interface.name));
        let tables = Tables { router, ldp, arrival: config };
        let mut answer = || {
            let request =
                ping::decapsulate(&punt.payload).filter(|(from, _)| can_be_answered(*from));
            let (to, request) = request.ok_or(Discard::Malformed("IP or UDP header"))?;
            let reply = self.echo.responder.handle_request(now.0, arrival, request, &tables)?;
            Ok(reply.map(|reply| EchoReply {
                to,
                tos: reply.tos.unwrap_or(DEFAULT_TOS),
                router_alert: reply.message.reply_mode == ReplyMode::UDP_ROUTER_ALERT,
                payload: reply.message.encode(),
            }))
        };
        answer().inspect_err(|&discard| self.discards.count(discard)).ok()?
    }

    /// Takes the payload of a datagram to UDP port 3503.
    pub fn handle_echo_reply(&mut self, now: Instant, from: IpAddr, payload: &[u8]) {
        let taken = Message::decode(payload).and_then(|reply| {
            let run = self.echo.runs.get_mut(&reply.handle).ok_or(Discard::NoSession)?;
            run.requester.handle_reply(now, from, &reply)
        });
        match taken {
            Ok(()) => self.run_pings(now),
            Err(discard) => self.discards.count(discard),
        }
    }

    pub(super) fn run_pings(&mut self, now: Instant) {
        let Echo { id, runs, rows, .. } = &mut self.echo;
        runs.retain(|&handle, Run { requester, way, started }| {
            requester.handle_timeout(now);
            let time = started.1 + now.saturating_duration_since(started.0);
            if let Some((request, ttl)) = requester.poll_transmit(now, time.into()) {
                let packet = ping::encapsulate(SocketAddrV4::new(id.0, ping::PORT), &request);
                self.outputs.extend(packet.map(|packet| Output::Inject(way.ip(ttl, packet))));
            }
            let outcomes = std::iter::from_fn(|| requester.poll_outcome());
            rows.extend(outcomes.map(|outcome| (handle, Some(row(outcome, &self.topology)))));
            let goes_on = requester.poll_timeout().is_some();
            rows.extend((!goes_on).then_some((handle, None)));
            goes_on
        });
    }
}

/// A forged source must not turn the responder against this host's own services, or a whole subnet.
fn can_be_answered(from: SocketAddr) -> bool {
    matches!(from.ip(), IpAddr::V4(ip)
        if !(ip.is_loopback() || ip.is_multicast() || ip.is_broadcast() || ip.is_unspecified()))
}

/// The FEC that a target names, its entry, and where that leads.
fn resolve(target: &str, tables: &Tables<'_>) -> Result<(Fec, Key, Vec<Downstream>), PingError> {
    let router = tables.router;
    if let Some(id) = router.tunnel_id(target) {
        let key = Key::Tunnel(id);
        let lsp = router.tunnel_lsp(id).and_then(|lsp| router.speaker.lsp(lsp));
        let (lsp, entry) =
            lsp.zip(router.outbox.entry(key)).ok_or(PingError::Down(target.into()))?;
        let (session, sender) = (lsp.session(), lsp.sender());
        let fec = Fec::Rsvp {
            endpoint: session.destination,
            tunnel_id: session.tunnel_id,
            extended_tunnel_id: session.extended_id,
            sender: sender.address,
            lsp_id: sender.lsp_id,
        };
        return Ok((fec, key, tables.downstreams(entry, Protocol::RSVP_TE)));
    }
    let node = || router.topology().find(target).map(|node| IpAddr::V4(node.0).into());
    let prefix: IpNetwork =
        target.parse().ok().or_else(node).ok_or(PingError::Unknown(target.into()))?;
    let prefix = IpNetwork::new(prefix.network(), prefix.prefix()).unwrap_or(prefix);
    let (key, entry) = ldp::way_into(prefix, tables.ldp).ok_or(PingError::NoLsp(prefix))?;
    Ok((Fec::Ldp(prefix), key, tables.downstreams(&entry, Protocol::LDP)))
}

fn row(Outcome { sequence, answer, .. }: Outcome, topology: &Topology) -> PingRow {
    let Some(answer) = answer else {
        return PingRow { sequence, result: "timeout".into(), ..PingRow::default() };
    };
    PingRow {
        sequence,
        from: Some(answer.from),
        node: super::alarm::node_name(topology, answer.from),
        code: Some(answer.code.0),
        result: answer.code.to_string(),
        success: answer.code == ReturnCode::EGRESS,
        round_trip_ms: Some(answer.round_trip.as_micros() as f64 / 1e3),
        downstream: in_words(&answer.downstreams),
    }
}

fn in_words(branches: &[Downstream]) -> Vec<String> {
    let name = |label: Label| match label {
        Label::IMPLICIT_NULL => "implicit-null".to_owned(),
        label => label.to_string(),
    };
    let words = |branch: &Downstream| {
        let labels: Vec<_> = branch.labels.iter().map(|entry| name(entry.label)).collect();
        match branch.address.is_multicast() {
            true => "into a tunnel".to_owned(),
            false => {
                format!("label {} to {}, MTU {}", labels.join("/"), branch.address, branch.mtu)
            }
        }
    };
    branches.iter().map(words).collect()
}
