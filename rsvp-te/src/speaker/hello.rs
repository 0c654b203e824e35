//! Hello: noticing that a neighbour has gone or restarted (RFC 3209 §5, RFC 3473 §9.3, RFC 8370 §3).

use std::time::{Duration, Instant};

use rand::RngExt;

use super::Speaker;
use super::local::{Local, Timer};
use super::receive::Received;
use super::sweep::{Scope, Task};
use crate::neighbor::{Adjacency, Envelope, Peer};
use crate::packet::{Hello, Message, MessageType, Object, RestartCapability};
use crate::stored::find;
use crate::{Discard, HelloState, NeighborStatus};

/// The bits of the CAPABILITY object (RFC 5063 §4.2, RFC 8370 §3.1, §4.1).
pub(super) const WANTS_RECOVERY_PATH: u32 = 0x02;
const SENDS_RECOVERY_PATH: u32 = 0x04;
const REFRESH_INDEPENDENT: u32 = 0x08;
const FLOW_CONTROL: u32 = 0x10;

/// A router with no LSPs is forgotten after so long a silence.
const IDLE: Duration = Duration::from_secs(120);
/// The longest that a neighbour may take to restart, or to recover, whatever it asks for.
const MAX_RESTART: Duration = Duration::from_secs(3600);

fn duration(milliseconds: u32) -> Duration {
    Duration::from_millis(milliseconds.into()).min(MAX_RESTART)
}

fn milliseconds(duration: Duration) -> u32 {
    duration.min(MAX_RESTART).as_millis() as u32
}

impl Adjacency {
    /// Communication is lost: the neighbour has the restart time that it asked for (RFC 3473 §9.3).
    fn await_restart(&mut self, now: Instant) {
        let restart = self.restart.map_or(0, |times| times.restart_ms);
        (self.state, self.heard) = (HelloState::Restarting, None);
        self.hold_until = Some(now + duration(restart));
    }
}

impl Speaker {
    /// The routers that this one exchanges messages with.
    pub fn neighbors(&self) -> impl Iterator<Item = NeighborStatus> {
        self.local.neighbors.iter().map(|(&peer, neighbor)| {
            let adjacency = self.local.adjacency(peer).unwrap_or(&neighbor.adjacency);
            NeighborStatus {
                address: peer.address,
                interface: peer.interface,
                hello: adjacency.state,
                refresh_reduction: neighbor.reduces,
                refresh_independent: self.local.is_refresh_independent(peer),
                graceful_restart: adjacency.restart.is_some_and(|times| times.restart_ms > 0),
                authenticated: !self.local.keys(peer).is_empty() && !neighbor.windows.is_empty(),
                lsps_in: neighbor.lsps_in(),
                lsps_out: neighbor.lsps_out(),
                queued: neighbor.queued(),
            }
        })
    }
}

impl Local {
    fn can_be_refresh_independent(&self) -> bool {
        self.settings.refresh_reduction && self.settings.hello.is_some()
    }

    pub(super) fn is_refresh_independent(&self, peer: Peer) -> bool {
        self.can_be_refresh_independent()
            && self.neighbors.get(&peer).is_some_and(|neighbor| neighbor.reduces)
            && self.adjacency(peer).is_some_and(|adjacency| {
                adjacency.state == HelloState::Up
                    && adjacency.capabilities & REFRESH_INDEPENDENT != 0
            })
    }

    /// Whether the peer has promised to acknowledge everything (RFC 8370 §4.2).
    pub(super) fn is_flow_controlled(&self, peer: Peer) -> bool {
        self.neighbors.get(&peer).is_some_and(|neighbor| neighbor.reduces)
            && self.adjacency(peer).is_some_and(|it| it.capabilities & FLOW_CONTROL != 0)
    }

    /// The peer that a link's neighbour is when it speaks from its router ID.
    fn node_of(&self, peer: Peer) -> Option<Peer> {
        let id = self.link(peer)?.neighbor_id.filter(|id| id.0 != peer.address)?;
        self.is_configured(peer).then_some(Peer::remote(id.0))
    }

    /// The reverse: the neighbours on links that have this router ID.
    pub(super) fn links_to(&self, node: Peer) -> impl Iterator<Item = Peer> {
        let links = self.ports.values().map(|port| &port.link);
        let peers = links.filter_map(|link| Some(Peer::on(link.id, link.neighbor?)));
        let most = if node.interface.is_none() { usize::MAX } else { 0 };
        peers.take(most).filter(move |&peer| self.node_of(peer) == Some(node))
    }

    /// The peer whose Hellos tell of this one: itself, unless only its router ID answers.
    fn watcher(&self, peer: Peer) -> Peer {
        let answers = |peer: &Peer| {
            self.neighbors.get(peer).is_some_and(|it| it.adjacency.state != HelloState::Unanswered)
        };
        if answers(&peer) { peer } else { self.node_of(peer).filter(answers).unwrap_or(peer) }
    }

    pub(super) fn adjacency(&self, peer: Peer) -> Option<&Adjacency> {
        Some(&self.neighbors.get(&self.watcher(peer))?.adjacency)
    }

    /// The peers that share the fate of this one's adjacency, itself among them.
    fn watched_by(&self, peer: Peer) -> Vec<Peer> {
        self.links_to(peer).filter(|&other| self.watcher(other) == peer).chain([peer]).collect()
    }

    fn sweep_watched(&mut self, task: Task, peer: Peer) {
        // What a neighbour's router ID says itself comes through backups, and so outlasts the links
        // that its Hellos need.
        let is_spared = task == Task::Expire && self.links_to(peer).next().is_some();
        for watched in self.watched_by(peer).into_iter().filter(|&it| !is_spared || it != peer) {
            self.sweep(task, Scope::Peer(watched));
        }
    }

    /// Takes a neighbour for restarting without waiting for Hello to miss it. Says how long it has,
    /// if it can restart gracefully.
    pub(super) fn expect_restart(&mut self, peer: Peer) -> Option<Instant> {
        let (peer, now) = (self.watcher(peer), self.now);
        let adjacency = &mut self.neighbors.get_mut(&peer)?.adjacency;
        adjacency.restart.filter(|times| times.restart_ms > 0)?;
        if adjacency.state == HelloState::Up {
            adjacency.await_restart(now);
            self.timers.set(Timer::Neighbor(peer), now);
        }
        adjacency.hold_until
    }

    /// Sends a Hello that wants an answer, if a link to the peer works.
    fn request_hello(&mut self, peer: Peer) {
        let envelope = match peer.interface {
            Some(_) => self.is_reachable(peer).then_some(Envelope::Direct),
            None => self
                .links_to(peer)
                .find(|&it| self.is_reachable(it))
                .and_then(|it| it.next_hop())
                .map(Envelope::Over),
        };
        if let Some(envelope) = envelope {
            let request = self.hello(peer, Object::HelloRequest);
            self.send_promptly(peer, request, envelope);
        }
    }

    /// Asks a neighbour to send this router's instance back, which no recording can do. It trusts
    /// nothing of the Hello that it may be answering, and only repeats that one's instance.
    pub(super) fn ask_for_echo(&mut self, peer: Peer, theirs: Option<Hello>) {
        let request = self.hello(peer, Object::HelloRequest);
        let mut objects = request.objects;
        if let (Object::HelloRequest(hello), Some(theirs)) = (&mut objects[0], theirs) {
            hello.destination_instance = theirs.source_instance;
        }
        self.send_promptly(peer, Message { objects, ..request }, Envelope::Direct);
    }

    fn hello(&mut self, peer: Peer, kind: fn(Hello) -> Object) -> Message {
        let adjacency = &self.neighbor(peer).adjacency;
        let waiting = adjacency.state == HelloState::Restarting && adjacency.heard.is_none();
        let destination_instance = if waiting { 0 } else { adjacency.instance };
        let mut objects =
            vec![kind(Hello { source_instance: adjacency.own_instance, destination_instance })];

        // With both times zero, the object still says that this router helps others to restart.
        let restart_ms = self.settings.restart_time.map_or(0, milliseconds);
        let recovery_ms = self.recovery.period().map_or(0, milliseconds);
        objects.push(Object::RestartCapability(RestartCapability { restart_ms, recovery_ms }));
        let mut capabilities = SENDS_RECOVERY_PATH;
        if recovery_ms > 0 {
            capabilities |= WANTS_RECOVERY_PATH;
        }
        if self.can_be_refresh_independent() {
            capabilities |= REFRESH_INDEPENDENT | FLOW_CONTROL;
        }
        objects.push(Object::Capability(capabilities));
        Message { send_ttl: 1, ..Message::new(MessageType::HELLO, objects) }
    }

    pub(super) fn tend_neighbor(&mut self, peer: Peer) {
        let now = self.now;
        let is_node = self.links_to(peer).next().is_some();
        let configured = self.is_configured(peer) || self.watched_by(peer).len() > 1;
        let neighbor = self.neighbor(peer);
        let unused = neighbor.lsps_in() + neighbor.lsps_out() + neighbor.unacknowledged.len() == 0;
        if unused && !configured && now >= neighbor.last_active + IDLE {
            self.neighbors.remove(&peer);
            self.left_over.remove(&peer);
            return;
        }
        let Some(interval) = self.settings.hello.filter(|_| peer.interface.is_some() || is_node)
        else {
            return self.timers.set(Timer::Neighbor(peer), now + IDLE);
        };

        let adjacency = &mut self.neighbor(peer).adjacency;
        let dead_at = adjacency.heard.map(|heard| heard + interval * 7 / 2);
        if adjacency.state == HelloState::Up && dead_at.is_some_and(|dead_at| now >= dead_at) {
            adjacency.await_restart(now);
        }
        if adjacency.state == HelloState::Restarting
            && adjacency.hold_until.is_none_or(|until| now >= until)
        {
            self.lose_neighbor(peer);
        }
        let neighbor = self.neighbor(peer);
        if neighbor.first_spoke.is_some_and(|since| now >= since + interval / 2)
            && (neighbor.adjacency.state, neighbor.adjacency.instance)
                == (HelloState::Unanswered, 0)
            && !unused
            && let Some(node) = self.node_of(peer)
        {
            // It speaks RSVP, so it may be one that answers only between router IDs.
            self.neighbor(node).last_active = now;
        }
        // A router ID is left alone if its links answer for it, as the far end of a detour may.
        let is_unanswered = |link: Peer| {
            self.neighbors.get(&link).is_some_and(|it| it.adjacency.state == HelloState::Unanswered)
        };
        let is_wanted = !is_node || self.links_to(peer).any(is_unanswered);
        if is_wanted {
            self.request_hello(peer);
        }
        // A restarted router may not know its neighbours, so one that waits for it calls more often.
        let restarting = self.neighbor(peer).adjacency.state == HelloState::Restarting;
        let interval = if restarting { interval.min(Duration::from_secs(1)) } else { interval };
        let next = now + interval.max(Duration::from_millis(1));
        self.timers.set(
            Timer::Neighbor(peer),
            dead_at.filter(|&at| at > now).map_or(next, |at| at.min(next)),
        );
    }

    fn lose_neighbor(&mut self, peer: Peer) {
        let own_instance = self.rng.random_range(1..=u32::MAX);
        let adjacency = &mut self.neighbor(peer).adjacency;
        (adjacency.state, adjacency.own_instance) = (HelloState::Lost, own_instance);
        (adjacency.instance, adjacency.hold_until) = (0, None);
        // Whatever answers at this address next may be another kind of router.
        self.watched_by(peer).into_iter().for_each(|peer| self.neighbor(peer).reduces = false);
        self.sweep_watched(Task::Expire, peer);
    }

    pub(super) fn on_hello(&mut self, received: &Received) -> Result<(), Discard> {
        let (peer, now, objects) = (received.peer, self.now, received.objects());
        let request = find!(objects, HelloRequest);
        let hello = *request.or(find!(objects, HelloAck)).ok_or(Discard::MissingObject)?;
        if hello.source_instance == 0 {
            // RFC 3209 §5.3: as if communication had been lost.
            let watched = self.settings.hello.is_some()
                && (peer.interface.is_some() || self.links_to(peer).next().is_some());
            let adjacency = &mut self.neighbor(peer).adjacency;
            if watched && adjacency.state == HelloState::Up {
                adjacency.await_restart(now);
                self.timers.set(Timer::Neighbor(peer), now);
            } else if adjacency.instance != 0 && adjacency.state != HelloState::Restarting {
                self.lose_neighbor(peer);
            }
            return Err(Discard::BadObject);
        }
        let adjacency = &mut self.neighbor(peer).adjacency;
        let known = std::mem::replace(&mut adjacency.instance, hello.source_instance);
        let reset = known != 0 && known != hello.source_instance;
        let capabilities = find!(objects, Capability).copied().unwrap_or(0);
        let changed = (adjacency.capabilities ^ capabilities) & REFRESH_INDEPENDENT != 0;
        adjacency.capabilities = capabilities;
        adjacency.restart = find!(objects, RestartCapability).copied();

        // The neighbour returns this router's instance only after it has dropped what it had from
        // an earlier one, so all that is sent from then on will stay.
        let two_way = hello.destination_instance == adjacency.own_instance;
        let came_up = two_way && adjacency.state != HelloState::Up;
        if two_way || reset || adjacency.state == HelloState::Restarting {
            adjacency.heard = Some(now);
        }
        if two_way || reset {
            (adjacency.state, adjacency.hold_until) = (HelloState::Up, None);
        }
        let recovery = duration(adjacency.restart.map_or(0, |times| times.recovery_ms));
        if reset {
            self.watched_by(peer)
                .into_iter()
                .for_each(|it| self.neighbor(it).drop_recovery_paths());
            let task = if recovery.is_zero() { Task::Expire } else { Task::Help(now + recovery) };
            self.sweep_watched(task, peer);
        }
        if came_up || changed || reset && recovery.is_zero() {
            self.sweep_watched(Task::Resend, peer);
        }
        if request.is_some() {
            let ack = self.hello(peer, Object::HelloAck);
            // A Hello between router IDs (RFC 4558) is answered from the address that it was sent to.
            let own = Some(received.datagram.destination).filter(|&address| self.is_local(address));
            self.send_promptly(peer, ack, own.map_or(Envelope::Direct, Envelope::From));
            if known != hello.source_instance && !two_way {
                self.timers.set(Timer::Neighbor(peer), now);
            }
        }
        Ok(())
    }
}
