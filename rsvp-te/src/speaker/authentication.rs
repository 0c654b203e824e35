//! Checking INTEGRITY, and finding a sender's sequence number (RFC 2747 §4).
//!
//! Nothing is believed of a sender until it has signed a value that this run drew at random. A
//! neighbour does that in any Hello that returns this router's instance. Any sender that speaks
//! RFC 2961 does it when it refuses a summary refresh of an identifier that it never heard. The
//! rest do it in the handshake of §4.3.

use std::time::Duration;

use rand::RngExt;

use super::local::{Local, Timer};
use super::receive::Received;
use crate::integrity::{HANDSHAKE, Window};
use crate::neighbor::{Envelope, Peer};
use crate::packet::{Challenge, Message, MessageId, MessageIdList, MessageType, Object};
use crate::stored::find;
use crate::{Discard, Key};

/// How soon an unanswered challenge may be repeated.
const CHALLENGE_INTERVAL: Duration = Duration::from_millis(200);

/// How long a sender has to answer a Hello or a summary refresh before it is challenged too.
const ECHO_WAIT: Duration = Duration::from_secs(1);

impl Local {
    pub(super) fn keys(&self, peer: Peer) -> &[Key] {
        let link = self.link(peer);
        let own = link.map(|link| &link.keys).filter(|keys| !keys.is_empty());
        let keys = own.unwrap_or(&self.settings.keys);
        // A neighbour that speaks from its router ID is still on its link.
        let by_link = || self.links_to(peer).next().map(|peer| self.keys(peer));
        if keys.is_empty() && link.is_none() { by_link().unwrap_or(keys) } else { keys }
    }

    /// Says whether there is more to do with a message that passes.
    pub(super) fn authenticate(
        &mut self,
        received: &Received,
        bytes: &[u8],
    ) -> Result<bool, Discard> {
        let (peer, kind) = (received.peer, received.message.kind);
        // Claiming to be far away is no way round the keys of the link that a message came over.
        let arrival = Peer::on(received.datagram.interface, peer.address);
        let keys =
            Some(self.keys(peer)).filter(|keys| !keys.is_empty()).unwrap_or(self.keys(arrival));
        let key = |id| keys.iter().find(|key| key.id == id).ok_or(Discard::UnknownKey);
        let challenge = find!(received.objects(), Challenge).copied();

        if kind == MessageType::INTEGRITY_CHALLENGE {
            let challenge = challenge.ok_or(Discard::MissingObject)?;
            key(challenge.key_id)?;
            let objects = vec![Object::Challenge(challenge)];
            let response = Message::new(MessageType::INTEGRITY_RESPONSE, objects);
            self.send_promptly(peer, response, Envelope::Direct);
            // The challenger has dropped what it got so far, this router's Hello included.
            if self.neighbors.contains_key(&peer) {
                self.timers.set(Timer::Neighbor(peer), self.now);
            }
            return Ok(false);
        }
        if keys.is_empty() {
            return Ok(kind != MessageType::INTEGRITY_RESPONSE);
        }
        let integrity = find!(received.objects(), Integrity).ok_or(Discard::Unsigned)?;
        if !key(integrity.key_id)?.verifies(bytes) {
            return Err(Discard::BadDigest);
        }

        let (key_id, sequence) = (integrity.key_id, integrity.sequence);
        let answers_challenges = integrity.flags & HANDSHAKE != 0;
        let objects = received.objects();
        let request = find!(objects, HelloRequest).copied();
        let hello =
            request.or(find!(objects, HelloAck).copied()).filter(|_| kind == MessageType::HELLO);
        let may_echo = !self.settings.challenge
            && self.settings.hello.is_some()
            && (self.is_configured(peer)
                || hello.is_some() && self.links_to(peer).next().is_some());
        let may_summarise = !self.settings.challenge
            && self.settings.refresh_reduction
            && received.message.flags & Message::REFRESH_REDUCTION != 0;
        let epoch = self.epoch;
        let neighbor = self.neighbor(peer);
        let drawn = neighbor.adjacency.own_instance;
        let is_echo = may_echo && hello.is_some_and(|it| it.destination_instance == drawn)
            || may_summarise
                && objects.contains(&Object::Nack(MessageId { flags: 0, epoch, id: drawn }));
        let highest = neighbor.windows.values().map(Window::highest).max();
        let fresh = if kind == MessageType::INTEGRITY_RESPONSE {
            let answered = neighbor.challenge.take_if(|(sent, _)| Some(*sent) == challenge);
            answered.ok_or(Discard::Replayed)?;
            // Numbers under the other keys may be from before a restart that set them back.
            neighbor.windows.retain(|_, window| window.highest() < sequence);
            neighbor
                .windows
                .entry(key_id)
                .or_insert(Window::starting_at(sequence))
                .accept(sequence);
            return Ok(false);
        } else if let Some(window) = neighbor.windows.get_mut(&key_id) {
            window.accept(sequence).then_some(()).ok_or(Discard::Replayed)
        } else if !answers_challenges
            || is_echo
            || highest.is_some_and(|highest| sequence > highest)
        {
            // A number above all earlier ones is fresh under a new key too, so rollover loses nothing.
            neighbor.windows.insert(key_id, Window::starting_at(sequence));
            Ok(())
        } else if may_echo && hello.is_some() {
            // Every adjacency starts so, which is no cause for alarm.
            self.ask_for_echo(peer, hello);
            return Ok(false);
        } else {
            let is_asking = self.refuse_summary(received);
            if (may_echo || may_summarise) && self.awaits_echo(peer, may_echo, may_summarise) {
                return if is_asking { Ok(false) } else { Err(Discard::AwaitingHandshake) };
            }
            Err(Discard::AwaitingHandshake)
        };
        if fresh.is_err() && answers_challenges {
            self.challenge(peer, key_id);
        }
        fresh.map(|()| true)
    }

    /// Answers a sender's own request for proof, and says whether the message was one. Nothing
    /// that it has said is known here, so the refusal is true even of a recording.
    fn refuse_summary(&mut self, received: &Received) -> bool {
        let Some(list) = find!(received.objects(), MessageIdList) else { return false };
        let &[id] = &list.ids[..] else { return false };
        let refusal = Object::Nack(MessageId { flags: 0, epoch: list.epoch, id });
        let answer = Message::new(MessageType::ACK, vec![refusal]);
        self.send_promptly(received.peer, answer, Envelope::Direct);
        true
    }

    /// Asks a sender for proof, and says whether it still has time to give it.
    fn awaits_echo(&mut self, peer: Peer, by_hello: bool, by_summary: bool) -> bool {
        let now = self.now;
        let asked = &mut self.neighbor(peer).asked_for_echo;
        let is_due = asked.is_none_or(|(_, last)| now >= last + CHALLENGE_INTERVAL);
        let (first, last) = asked.get_or_insert((now, now));
        let has_time = now < *first + ECHO_WAIT;
        if is_due {
            *last = now;
            if by_hello {
                self.ask_for_echo(peer, None);
            }
            if by_summary {
                let ids = vec![self.neighbor(peer).adjacency.own_instance];
                let list =
                    Object::MessageIdList(MessageIdList { flags: 0, epoch: self.epoch, ids });
                let summary = Message::new(MessageType::SREFRESH, vec![list]);
                self.send_promptly(peer, summary, Envelope::Direct);
            }
        }
        has_time
    }

    fn challenge(&mut self, peer: Peer, key_id: u64) {
        let (now, cookie) = (self.now, self.rng.random());
        let pending = &mut self.neighbor(peer).challenge;
        let challenge = match *pending {
            Some((_, sent)) if now < sent + CHALLENGE_INTERVAL => return,
            // The same cookie again, so that an answer that takes long still counts.
            Some((challenge, _)) if challenge.key_id == key_id => challenge,
            _ => Challenge { key_id, cookie },
        };
        *pending = Some((challenge, now));
        let objects = vec![Object::Challenge(challenge)];
        let message = Message::new(MessageType::INTEGRITY_CHALLENGE, objects);
        self.send_promptly(peer, message, Envelope::Direct);
    }

    /// A message's bytes, signed if the peer has keys, and with no checksum yet.
    pub(super) fn sign(&mut self, peer: Peer, message: Message) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        let keys = self.keys(peer);
        let key = match (message.kind, find!(&message.objects, Challenge)) {
            (MessageType::INTEGRITY_CHALLENGE, _) => None,
            (_, Some(challenge)) => keys.iter().find(|key| key.id == challenge.key_id),
            _ => keys.first(),
        };
        match key {
            Some(key) => key.sign(message, self.sequence),
            None => message.encode_unsealed(),
        }
    }
}
