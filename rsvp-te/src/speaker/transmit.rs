//! The order in which messages leave: urgent ones, then Hellos, then each neighbour's in turn,
//! bundled (RFC 2961 §3) and no faster than the neighbour takes them (RFC 8370 §4).

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::Speaker;
use super::local::{Local, Timer};
use super::refresh::{RETRANSMIT, TRIES};
use crate::counters::count;
use crate::neighbor::{Envelope, Item, Letter, Peer};
use crate::packet::{self, HEADER, Message, MessageType, Object};
use crate::stored::{Stored, find};
use crate::{Discard, Route, Transmit};

/// How many messages may await acknowledgement from one neighbour. Further ones wait, or are paced
/// if it has not announced flow control.
const WINDOW: usize = 256;
/// How much of its pace may go at once to a neighbour that acknowledges nothing.
const BURST: Duration = Duration::from_millis(20);
/// How many errors may wait, for all neighbours together. An error repeats what another router
/// sent, so a large one counts once for each KiB. Tears are bounded by the number of LSPs.
const MAX_ERRORS: usize = 1 << 18;
/// How many small ones may wait for a neighbour even so, lest a flood toward one silence the others.
const OWN_ERRORS: usize = 64;
/// The most that a bundle holds, whatever the MTU: few enough messages not to hold up the receiver.
const BUNDLE: usize = 4096;
/// An IP header with the Router Alert option.
pub(super) const IP_HEADER: usize = 24;
const ACKS_PER_MESSAGE: usize = 32;
/// How many queued items may turn out to be void in one call.
const SKIPS: usize = 64;

/// A message that is ready to go.
#[derive(Debug)]
pub(super) struct Sealed {
    envelope: Envelope,
    ttl: u8,
    bytes: Vec<u8>,
}

impl Speaker {
    /// The next urgent datagram, for a thread that must do nothing else.
    pub fn poll_urgent(&mut self) -> Option<Transmit> {
        loop {
            let (peer, item) = self.local.urgent.pop_front()?;
            if let Some(sealed) = self.prepare(peer, item) {
                return Some(Transmit { urgent: true, ..self.local.address(peer, sealed) });
            }
        }
    }

    /// The next datagram to send, urgent ones first.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        if let Some(transmit) = self.poll_urgent() {
            return Some(transmit);
        }
        if let Some((peer, letter)) = self.local.prompt.pop_front() {
            let sealed = self.local.seal(peer, letter);
            return Some(self.local.address(peer, sealed));
        }
        loop {
            let peer = self.local.ready.pop_front()?;
            let Some(neighbor) = self.local.neighbors.get_mut(&peer) else { continue };
            neighbor.ready = false;
            self.prune(peer);
            if let Some(sealed) = self.next_datagram(peer) {
                self.local.wake(peer);
                return Some(self.local.address(peer, sealed));
            }
        }
    }

    /// Rids a neighbour's queue of the legs that have gone, once they are most of it.
    fn prune(&mut self, peer: Peer) {
        let neighbor = self.local.neighbor(peer);
        if neighbor.states.len() > 2 * (neighbor.lsps_in() + neighbor.lsps_out()) + SKIPS {
            let mut seen = BTreeSet::new();
            neighbor.states.retain(|&(id, side)| {
                let leg = self.table.get(id).and_then(|lsp| lsp.leg(side));
                leg.is_some_and(|leg| *leg.peer == peer) && seen.insert((id, side))
            });
        }
    }

    fn next_datagram(&mut self, peer: Peer) -> Option<Sealed> {
        let first = self.next_message(peer)?;
        let can_bundle = |sealed: &Sealed| matches!(sealed.envelope, Envelope::Direct);
        if !self.local.neighbor(peer).reduces || !can_bundle(&first) {
            return Some(first);
        }
        let mtu = self.local.link(peer).map_or(0, |link| link.mtu as usize);
        let room = mtu.saturating_sub(IP_HEADER).min(BUNDLE);
        let mut bundle = Message::new(MessageType::BUNDLE, Vec::new());
        bundle.flags = Message::REFRESH_REDUCTION;
        let mut bytes = bundle.encode_unsealed();
        bytes.extend_from_slice(&first.bytes);
        while let Some(next) = self.next_message(peer) {
            if !can_bundle(&next) || bytes.len() + next.bytes.len() > room {
                self.local.left_over.insert(peer, next);
                break;
            }
            bytes.extend_from_slice(&next.bytes);
        }
        if bytes.len() == HEADER + first.bytes.len() {
            return Some(first);
        }
        packet::seal(&mut bytes);
        count(&mut self.local.counters.sent, MessageType::BUNDLE);
        Some(Sealed { bytes, ..first })
    }

    fn next_message(&mut self, peer: Peer) -> Option<Sealed> {
        if let Some(sealed) = self.local.left_over.remove(&peer) {
            return Some(sealed);
        }
        for _ in 0..SKIPS {
            let item = self.local.next_item(peer)?;
            if let Some(sealed) = self.prepare(peer, item) {
                return Some(sealed);
            }
            let pace = self.local.settings.pace;
            self.local.neighbor(peer).pace.give_back(pace);
        }
        self.local.timers.set(Timer::Pace(peer), self.local.now);
        None
    }

    fn prepare(&mut self, peer: Peer, item: Item) -> Option<Sealed> {
        let letter = match item {
            Item::State(id, side) => {
                self.update(id, |local, lsp| local.state_letter(lsp, side, peer))??
            }
            Item::Letter(letter) => self.local.register(peer, *letter),
        };
        Some(self.local.seal(peer, letter))
    }
}

impl Local {
    /// Queues a message that is sent once, or until it is acknowledged if the peer does that.
    pub(super) fn send(
        &mut self,
        peer: Peer,
        mut message: Message,
        envelope: Envelope,
        urgent: bool,
    ) {
        let is_state = matches!(
            message.kind,
            MessageType::PATH_TEAR | MessageType::RESV_TEAR | MessageType::RECOVERY_PATH
        );
        // RFC 3473 §4.3.2: whoever asks for a Notify can acknowledge it.
        let reliable = message.kind == MessageType::NOTIFY
            || message.kind != MessageType::SREFRESH && self.neighbor(peer).reduces;
        if reliable {
            // Named now, so that the peer knows it for stale if a later message overtakes it.
            message.objects.insert(0, Object::MessageId(self.next_message_id()));
        }
        let tries = reliable.then_some(0);
        let crowded = !is_state && Arc::strong_count(&self.tickets) > MAX_ERRORS;
        let size = || Stored::new(&message.objects).len() + size_of_val(&message.objects[..]);
        let weight = if is_state { 0 } else { size().div_ceil(1024) };
        let _tickets = (0..weight).map(|_| self.tickets.clone()).collect();
        let letter = Box::new(Letter { message, envelope, tries, _tickets });
        let neighbor = self.neighbor(peer);
        let waiting = neighbor.letters.len() + neighbor.unacknowledged.len();
        if crowded && (weight > 1 || waiting >= OWN_ERRORS) {
            count(&mut self.counters.discarded, Discard::QueueFull);
        } else if urgent && self.is_reachable(peer) {
            self.urgent.push_back((peer, Item::Letter(letter)));
        } else if is_state || self.is_reachable(peer) {
            // What concerns state waits for its link to come back. An error would be stale by then.
            self.neighbor(peer).letters.push_back(letter);
            self.wake(peer);
        }
    }

    pub(super) fn send_promptly(&mut self, peer: Peer, message: Message, envelope: Envelope) {
        self.prompt.push_back((peer, Letter::once(message, envelope)));
    }

    /// Gives a neighbour a turn to send.
    pub(super) fn wake(&mut self, peer: Peer) {
        if !std::mem::replace(&mut self.neighbor(peer).ready, true) {
            self.ready.push_back(peer);
        }
    }

    /// Goes on sending to a neighbour. What it has not acknowledged by now is taken as lost, so one
    /// that has stalled gets a window's worth of messages each retransmission interval.
    pub(super) fn resume(&mut self, peer: Peer) {
        if self.neighbor(peer).in_flight.len() >= WINDOW && self.is_flow_controlled(peer) {
            self.neighbor(peer).in_flight.clear();
        }
        self.wake(peer);
    }

    fn next_item(&mut self, peer: Peer) -> Option<Item> {
        let reachable = self.is_reachable(peer);
        let neighbor = self.neighbors.get_mut(&peer)?;
        if !neighbor.acks.is_empty() {
            let acks = neighbor.acks.drain(..neighbor.acks.len().min(ACKS_PER_MESSAGE)).collect();
            let message = Message::new(MessageType::ACK, acks);
            return Some(Item::Letter(Letter::once(message, Envelope::Direct).into()));
        }
        if !reachable || neighbor.queued() == 0 {
            return None;
        }
        let has_room = neighbor.reduces && neighbor.in_flight.len() < WINDOW;
        let must_wait = !has_room && self.is_flow_controlled(peer);
        let neighbor = self.neighbors.get_mut(&peer)?;
        let allowed = if has_room {
            Ok(())
        } else if must_wait {
            Err(self.timers.get(Timer::Pace(peer)).unwrap_or(self.now + RETRANSMIT))
        } else {
            neighbor.pace.take(self.now, self.settings.pace, BURST)
        };
        match allowed {
            Ok(()) => self.timers.cancel(Timer::Pace(peer)),
            Err(later) => {
                self.timers.set(Timer::Pace(peer), later);
                return None;
            }
        }
        let letter = neighbor.letters.pop_front().map(Item::Letter);
        letter.or_else(|| neighbor.states.pop_front().map(|(id, side)| Item::State(id, side)))
    }

    /// Keeps a copy of a letter, if it is to be repeated until acknowledged.
    fn register(&mut self, peer: Peer, letter: Letter) -> Letter {
        let name = find!(&letter.message.objects, MessageId).map(|name| name.id);
        let Some((tries, id)) = letter.tries.zip(name) else { return letter };
        self.counters.retransmitted += u64::from(tries > 0);
        if tries + 1 < TRIES {
            self.timers.set(Timer::Resend(peer, id), self.now + RETRANSMIT * (1 << tries));
            let neighbor = self.neighbor(peer);
            neighbor.in_flight.insert(id);
            neighbor
                .unacknowledged
                .insert(id, Letter { tries: Some(tries + 1), ..letter.clone() }.into());
        }
        letter
    }

    pub(super) fn resend_letter(&mut self, peer: Peer, id: u32) {
        let neighbor = self.neighbor(peer);
        neighbor.in_flight.remove(&id);
        if let Some(letter) = neighbor.unacknowledged.remove(&id) {
            neighbor.letters.push_back(letter);
            self.wake(peer);
        }
    }

    fn seal(&mut self, peer: Peer, Letter { mut message, envelope, .. }: Letter) -> Sealed {
        if self.settings.refresh_reduction {
            message.flags = Message::REFRESH_REDUCTION;
        }
        count(&mut self.counters.sent, message.kind);
        let ttl = message.send_ttl;
        let mut bytes = self.sign(peer, message);
        packet::seal(&mut bytes);
        Sealed { envelope, ttl, bytes }
    }

    fn address(&self, peer: Peer, sealed: Sealed) -> Transmit {
        let mut transmit = Transmit {
            source: self.address_toward(peer),
            destination: peer.address,
            router_alert: false,
            ttl: sealed.ttl,
            urgent: false,
            route: peer.next_hop().map_or(Route::Routed, Route::Neighbor),
            payload: sealed.bytes.into(),
        };
        match sealed.envelope {
            Envelope::Direct => {}
            Envelope::Intercepted { source, destination } => {
                transmit = Transmit { source, destination, router_alert: true, ..transmit };
            }
            Envelope::Through(via) => {
                transmit.route = Route::Labelled { next_hop: via.next_hop, label: via.label };
            }
            Envelope::From(source) => transmit.source = source,
            Envelope::Over(next_hop) => transmit.route = Route::Neighbor(next_hop),
        }
        transmit
    }
}
