//! Hellos and adjacencies (RFC 5036 §2.4 and §3.5.2, RFC 7552 §5 and §6.1).

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use switchback_mpls::InterfaceId;

use super::{Action, Arrival, Speaker, Timer, all_routers};
use crate::config::wire_seconds;
use crate::labels::{is_link_local, is_routable, is_unicast};
use crate::packet::{
    AddressFamily, HelloParameters, LdpId, Message, MessageType, Pdu, StatusCode, Value,
};
use crate::{DownReason, Event};

/// The most neighbours, and the most adjacencies with each.
const MAX_NEIGHBORS: usize = 1024;
const MAX_ADJACENCIES: usize = 128;
const FOR_EVER: u16 = 0xffff;
/// The least time between Hellos that are sent as answers.
const ANSWER_SPACING: Duration = Duration::from_secs(1);

/// Where Hellos are exchanged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    Link(InterfaceId, AddressFamily),
    Address(IpAddr),
}

/// Our Hellos to one target.
#[derive(Debug)]
pub(super) struct Beacon {
    source: IpAddr,
    last_sent: Option<Instant>,
    last_id: u32,
}

/// A neighbour's Hellos from one target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Adjacency {
    pub(super) source: IpAddr,
    pub(super) transport: IpAddr,
    /// `None` is for ever.
    pub(super) hold: Option<Duration>,
    /// Both ends are dual-stack.
    pub(super) dual_stack: bool,
    pub(super) gtsm: bool,
    /// Its Configuration Sequence Number, which need not be that of the neighbour's other Hellos.
    sequence: Option<u32>,
}

/// The parameters of a Hello that matter here.
struct Hello {
    hold_time: u16,
    flags: u16,
    transport: IpAddr,
    sequence: Option<u32>,
    preference: Option<u32>,
}

/// Why a Hello was discarded.
type Verdict<T> = Result<T, &'static str>;

impl Target {
    pub(super) fn family(self) -> AddressFamily {
        match self {
            Self::Link(_, family) => family,
            Self::Address(address) => AddressFamily::of(address),
        }
    }

    pub(super) fn interface(self) -> Option<InterfaceId> {
        match self {
            Self::Link(interface, _) => Some(interface),
            Self::Address(_) => None,
        }
    }
}

impl Hello {
    fn of(message: &Message, source: IpAddr) -> Self {
        let mut hello =
            Self { hold_time: 0, flags: 0, transport: source, sequence: None, preference: None };
        // Backwards, because the first of each counts (RFC 7552 §6.1).
        for tlv in message.tlvs.iter().rev() {
            match tlv.value {
                Value::HelloParameters(common) => {
                    (hello.hold_time, hello.flags) = (common.hold_time, common.flags)
                }
                Value::TransportAddress(address) if address.is_ipv4() == source.is_ipv4() => {
                    hello.transport = address
                }
                Value::ConfigurationSequence(sequence) => hello.sequence = Some(sequence),
                Value::DualStack(word) => hello.preference = Some(word >> 28),
                _ => {}
            }
        }
        hello
    }

    fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

fn ip_version(family: AddressFamily) -> u32 {
    if family == AddressFamily::IPV4 { 4 } else { 6 }
}

impl Speaker {
    /// A datagram has reached UDP port 646.
    pub fn handle_datagram(&mut self, now: Instant, arrival: Arrival, payload: &[u8]) {
        let pdu = match Pdu::decode(payload) {
            Ok(pdu) => pdu,
            Err(error) => return self.counters.refuse(error.status()),
        };
        for message in &pdu.messages {
            self.counters.receive(message.kind);
            if message.kind != MessageType::HELLO {
                self.counters.discard("not-a-hello");
            } else if let Err(error) = message.check() {
                self.counters.refuse(error.status());
            } else if let Err(reason) =
                self.handle_hello(now, arrival, pdu.sender, &Hello::of(message, arrival.source))
            {
                self.counters.discard(reason);
            }
        }
    }

    fn handle_hello(
        &mut self,
        now: Instant,
        arrival: Arrival,
        id: LdpId,
        hello: &Hello,
    ) -> Verdict<()> {
        let target = self.admit(arrival, id, hello)?;
        let adjacency = Adjacency {
            source: arrival.source,
            transport: hello.transport,
            hold: self.agree_on_hold(target, hello.hold_time),
            dual_stack: self.config.dual_stack().and(hello.preference).is_some(),
            gtsm: target.interface().is_some()
                && (hello.has(HelloParameters::GTSM) || arrival.source.is_ipv6()),
            sequence: hello.sequence,
        };
        if let Err((code, reason)) = self.check_dual_stack(id, target, hello) {
            let is_mismatch = code == StatusCode::TRANSPORT_CONNECTION_MISMATCH;
            if is_mismatch {
                self.report_mismatch(id);
            }
            self.end_session(now, id, DownReason::Sent(code));
            self.drop_adjacencies(now, id, DownReason::Sent(code), |_| is_mismatch);
            if let Some(neighbor) = self.neighbors.get_mut(&id) {
                // No session is allowed for as long as such Hellos come.
                neighbor.barred_until =
                    now.checked_add(adjacency.hold.unwrap_or(self.config.targeted_hold));
            }
            return Err(reason);
        }

        self.mismatched.remove(&id);
        let neighbor = self.neighbors.entry(id).or_default();
        let old = neighbor.adjacencies.insert(target, adjacency);
        let idle = neighbor.session.is_none();
        match adjacency.hold {
            Some(hold) => self.timers.set(Timer::Hold(id, target), now + hold),
            None => self.timers.cancel(Timer::Hold(id, target)),
        }
        if old.is_some_and(|old| old.sequence != hello.sequence) {
            self.forgive(id);
        }
        if !self.beacons.contains_key(&target) {
            self.update_beacons(now);
        } else if old.is_none_or(|old| old.hold != adjacency.hold) {
            // Answer at once, or the session would wait for our next Hello.
            self.announce(now, target);
        } else if idle && self.config.transport(target.family()) < Some(hello.transport) {
            // It may have restarted, and it cannot connect until it hears us.
            let last_sent = self.beacons.get(&target).and_then(|beacon| beacon.last_sent);
            self.timers.set_no_later(
                Timer::Hello(target),
                last_sent.map_or(now, |at| at + ANSWER_SPACING),
            );
        }
        self.reconsider(now, id);
        Ok(())
    }

    /// Whether the Hello is acceptable (RFC 5036 §3.5.2.1), and which target it is from.
    fn admit(&self, arrival: Arrival, id: LdpId, hello: &Hello) -> Verdict<Target> {
        let require = |holds: bool, reason| if holds { Ok(()) } else { Err(reason) };
        let family = AddressFamily::of(arrival.source);
        let local = self.config.transport(family).ok_or("address-family-off")?;
        require(id.router != self.config.router_id, "own-router-id")?;
        // RFC 7552 §4: it is a number, and need not be an address.
        require(!id.router.0.is_unspecified(), "bad-ldp-identifier")?;
        require(
            !self.config.require_password || self.config.password(id).is_some(),
            "no-password",
        )?;
        require(is_unicast(arrival.source), "bad-source-address")?;
        require(is_routable(hello.transport) && hello.transport != local, "bad-transport-address")?;

        let target = if hello.has(HelloParameters::TARGETED) {
            require(is_routable(arrival.destination), "bad-destination-address")?;
            require(is_routable(arrival.source), "bad-source-address")?;
            let invited = self.config.accept_targeted && hello.has(HelloParameters::REQUEST);
            require(invited || self.config.targets.contains(&arrival.source), "not-a-target")?;
            Target::Address(arrival.source)
        } else {
            let target = Target::Link(arrival.interface, family);
            require(arrival.destination == all_routers(family), "bad-destination-address")?;
            require(arrival.source.is_ipv4() || arrival.hop_limit == 255, "bad-hop-limit")?;
            require(
                arrival.source.is_ipv4() || is_link_local(arrival.source),
                "bad-source-address",
            )?;
            require(self.beacons.contains_key(&target), "interface-off")?;
            target
        };

        let Some(neighbor) = self.neighbors.get(&id) else {
            return require(self.neighbors.len() < MAX_NEIGHBORS, "too-many-neighbors")
                .map(|()| target);
        };
        let mut others = neighbor.adjacencies.iter().filter(|(other, _)| **other != target);
        require(others.clone().count() < MAX_ADJACENCIES, "too-many-adjacencies")?;
        let agree =
            others.all(|(t, other)| t.family() != family || other.transport == hello.transport);
        require(agree, "conflicting-transport-address").map(|()| target)
    }

    /// RFC 7552 §6.1.1.
    fn check_dual_stack(
        &self,
        id: LdpId,
        target: Target,
        hello: &Hello,
    ) -> Result<(), (StatusCode, &'static str)> {
        let Some(preferred) = self.config.dual_stack() else { return Ok(()) };
        let mut known =
            self.neighbors.get(&id).into_iter().flat_map(|neighbor| &neighbor.adjacencies);
        match hello.preference {
            Some(version) if version != ip_version(preferred) => {
                Err((StatusCode::TRANSPORT_CONNECTION_MISMATCH, "transport-preference-mismatch"))
            }
            None if known.any(|(other, a)| other.family() != target.family() && !a.dual_stack) => {
                Err((StatusCode::DUAL_STACK_NONCOMPLIANCE, "dual-stack-noncompliance"))
            }
            _ => Ok(()),
        }
    }

    /// RFC 7552 §6.1.1 asks for a line in the log. If there is a session, its end gives one.
    fn report_mismatch(&mut self, id: LdpId) {
        let is_news = self.mismatched.len() < MAX_NEIGHBORS && self.mismatched.insert(id);
        if is_news && self.session_mut(id).is_none() {
            let event = Event::SessionFailed(id, DownReason::PreferenceMismatch);
            self.actions.push_back(Action::Report(event));
        }
    }

    fn own_hold(&self, target: Target) -> u16 {
        wire_seconds(match target {
            Target::Link(..) => self.config.hello_hold,
            Target::Address(_) => self.config.targeted_hold,
        })
    }

    fn agree_on_hold(&self, target: Target, proposed: u16) -> Option<Duration> {
        let theirs = match (proposed, target) {
            (0, Target::Link(..)) => 15,
            (0, Target::Address(_)) => 45,
            _ => proposed,
        };
        let seconds = theirs.min(self.own_hold(target));
        (seconds != FOR_EVER).then(|| Duration::from_secs(seconds.into()))
    }

    /// Where Hellos should go now, each with its source address.
    fn wanted_beacons(&self) -> BTreeMap<Target, IpAddr> {
        let running =
            self.interfaces.values().filter(|i| i.up && self.config.interfaces.contains(&i.name));
        let links = running.flat_map(|interface| {
            let sources = interface.addresses.iter().rev().map(IpNetwork::ip);
            let sources = sources.filter(|&source| source.is_ipv4() || is_link_local(source));
            sources.map(|source| (Target::Link(interface.id, AddressFamily::of(source)), source))
        });
        let heard =
            self.neighbors.values().flat_map(|neighbor| neighbor.adjacencies.keys().copied());
        let invited =
            heard.filter(|target| self.config.accept_targeted && target.interface().is_none());
        let addresses = self.config.targets.iter().copied().map(Target::Address).chain(invited);
        let addresses = addresses.filter_map(|t| Some((t, self.config.transport(t.family())?)));
        links
            .filter(|(t, _)| self.config.transport(t.family()).is_some())
            .chain(addresses)
            .collect()
    }

    /// Starts and stops our Hellos.
    pub(super) fn update_beacons(&mut self, now: Instant) {
        let wanted = self.wanted_beacons();
        for (target, _) in self.beacons.extract_if(.., |target, _| !wanted.contains_key(target)) {
            self.timers.cancel(Timer::Hello(target));
            self.actions.extend(target.interface().map(|id| Action::Leave(id, target.family())));
        }
        // Backwards, so that IPv6 goes first (RFC 7552 §6.1).
        for (target, source) in wanted.into_iter().rev() {
            if let Some(beacon) = self.beacons.get_mut(&target) {
                beacon.source = source;
            } else {
                self.actions.extend(target.interface().map(|id| Action::Join(id, target.family())));
                self.beacons.insert(target, Beacon { source, last_sent: None, last_id: 0 });
                self.announce(now, target);
            }
        }
    }

    pub(super) fn announce_all(&mut self, now: Instant) {
        for target in self.beacons.keys().copied().rev().collect::<Vec<_>>() {
            self.announce(now, target);
        }
    }

    /// Sends a Hello, and schedules the next.
    pub(super) fn announce(&mut self, now: Instant, target: Target) {
        let (hold_time, config) = (self.own_hold(target), &self.config);
        let Some(beacon) = self.beacons.get_mut(&target) else { return };
        let (destination, flags) = match target {
            // IPv6 needs no offer, but FRR takes that of an IPv4 session from the last Hello of either.
            Target::Link(_, family) if config.gtsm => (all_routers(family), HelloParameters::GTSM),
            Target::Link(_, family) => (all_routers(family), 0),
            Target::Address(address) if config.targets.contains(&address) => {
                (address, HelloParameters::TARGETED | HelloParameters::REQUEST)
            }
            Target::Address(address) => (address, HelloParameters::TARGETED),
        };
        let values = [
            Some(Value::HelloParameters(HelloParameters { hold_time, flags })),
            config.transport(target.family()).map(Value::TransportAddress),
            Some(Value::ConfigurationSequence(self.config_sequence)),
            config.dual_stack().map(|preferred| Value::DualStack(ip_version(preferred) << 28)),
        ];
        beacon.last_id = beacon.last_id.wrapping_add(1);
        beacon.last_sent = Some(now);
        let hello = Message::new(MessageType::HELLO, beacon.last_id, values.into_iter().flatten());
        self.actions.push_back(Action::SendHello {
            interface: target.interface(),
            source: beacon.source,
            destination,
            pdu: Pdu { sender: config.id(), messages: vec![hello] }.to_bytes(),
        });
        *self.counters.sent.entry(MessageType::HELLO).or_default() += 1;

        let holds =
            self.neighbors.values().filter_map(|neighbor| neighbor.adjacencies.get(&target)?.hold);
        let hold = holds.fold(Duration::from_secs(hold_time.into()), Duration::min);
        let interval = config.hello_interval.clamp(Duration::from_millis(100), hold / 3);
        self.timers.set(Timer::Hello(target), now + interval);
    }

    /// Drops the adjacencies on targets that we no longer send to.
    pub(super) fn prune_adjacencies(&mut self, now: Instant, reason: DownReason) {
        let live: Vec<Target> = self.beacons.keys().copied().collect();
        for id in self.neighbor_ids() {
            self.drop_adjacencies(now, id, reason, |target| live.binary_search(&target).is_err());
        }
    }

    /// With the last adjacency in its family goes the session (RFC 5036 §2.5.5, RFC 7552 §6.2).
    pub(super) fn drop_adjacencies(
        &mut self,
        now: Instant,
        id: LdpId,
        reason: DownReason,
        which: impl Fn(Target) -> bool,
    ) {
        let Some(neighbor) = self.neighbors.get_mut(&id) else { return };
        let dropped: Vec<_> =
            neighbor.adjacencies.extract_if(.., |target, _| which(*target)).collect();
        if dropped.is_empty() {
            return;
        }
        dropped.iter().for_each(|&(target, _)| self.timers.cancel(Timer::Hold(id, target)));
        if neighbor.transport(&self.config).is_none() {
            self.end_session(now, id, reason);
        }
        self.reconsider(now, id);
        self.update_beacons(now);
    }
}
