//! Checking INTEGRITY, and the handshake that finds a sender's sequence number (RFC 2747 §4).

use std::time::Duration;

use rand::RngExt;

use super::local::{Local, Timer};
use super::receive::Received;
use crate::integrity::{HANDSHAKE, Window};
use crate::neighbor::{Envelope, Peer};
use crate::packet::{Challenge, Message, MessageType, Object};
use crate::stored::find;
use crate::{Discard, Key};

/// How soon an unanswered challenge may be repeated.
const CHALLENGE_INTERVAL: Duration = Duration::from_millis(200);

impl Local {
    pub(super) fn keys(&self, peer: Peer) -> &[Key] {
        let own = self.link(peer).map(|link| &link.keys).filter(|keys| !keys.is_empty());
        own.unwrap_or(&self.settings.keys)
    }

    pub(super) fn authenticate(
        &mut self,
        received: &Received,
        bytes: &[u8],
    ) -> Result<(), Discard> {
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
            return Ok(());
        }
        if keys.is_empty() {
            return Ok(());
        }
        let integrity = find!(received.objects(), Integrity).ok_or(Discard::Unsigned)?;
        if !key(integrity.key_id)?.verifies(bytes) {
            return Err(Discard::BadDigest);
        }

        let (key_id, sequence) = (integrity.key_id, integrity.sequence);
        let answers_challenges = integrity.flags & HANDSHAKE != 0;
        // Any other sender's numbers are forgotten when it is idle, and a recording can be made to
        // look like a new sender's by its IP source or the link that it is played on.
        let insists = answers_challenges && (self.settings.challenge || !self.is_configured(peer));
        let neighbor = self.neighbor(peer);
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
            return Ok(());
        } else if let Some(window) = neighbor.windows.get_mut(&key_id) {
            window.accept(sequence).then_some(()).ok_or(Discard::Replayed)
        } else if !insists || highest.is_some_and(|highest| sequence > highest) {
            // A number above all earlier ones is fresh under a new key too, so rollover loses nothing.
            neighbor.windows.insert(key_id, Window::starting_at(sequence));
            Ok(())
        } else {
            Err(Discard::AwaitingHandshake)
        };
        if fresh.is_err() && answers_challenges {
            self.challenge(peer, key_id);
        }
        fresh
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
