//! Soft state and its reliable delivery: refresh and time-out (RFC 2205 §3.7), identifiers,
//! acknowledgements, retransmission and summary refresh (RFC 2961), and the long refresh period
//! that they make safe (RFC 8370).

use std::time::Duration;

use rand::RngExt;

use super::Speaker;
use super::local::{Local, Timer};
use super::receive::{MAX_ACKS, Received};
use crate::lsp::{Heard, Leg, Side, Told};
use crate::neighbor::{Envelope, Item, Letter, Peer};
use crate::packet::{Message, MessageId, MessageIdList, MessageType, Object};
use crate::stored::find;
use crate::{Discard, Happening, Lsp, LspId, Role};

/// The wait before the first retransmission, which then doubles (RFC 2961 §6.2).
pub(super) const RETRANSMIT: Duration = Duration::from_millis(500);
/// How often a message is sent before that is given up (RFC 8370 §4).
pub(super) const TRIES: u8 = 7;
/// After so many unanswered Paths, 7.5 s, a detour no longer keeps its LSP up.
const DETOUR_TRIES: u8 = 4;
/// The identifiers in one summary refresh. More would fit, but would hold up the receiver.
const SUMMARY: usize = 64;

/// Refuses a message that a later one about the same state has overtaken (RFC 2961 §4.5).
pub(super) fn check_order(lsp: &Lsp, side: Side, received: &Received) -> Result<(), Discard> {
    match (lsp.leg(side).and_then(|leg| leg.heard?.id), received.id()) {
        (Some((epoch, old)), Some(new))
            if epoch == new.epoch && old.wrapping_sub(new.id) as i32 > 0 =>
        {
            Err(Discard::OutOfOrder)
        }
        _ => Ok(()),
    }
}

impl Speaker {
    pub(super) fn take_acknowledgements(&mut self, received: &Received) {
        let peer = received.peer;
        for object in received.objects() {
            let (Object::Ack(id) | Object::Nack(id)) = *object else { continue };
            if id.epoch != self.local.epoch {
                continue;
            }
            let neighbor = self.local.neighbor(peer);
            let opened = neighbor.in_flight.remove(&id.id);
            if neighbor.unacknowledged.remove(&id.id).is_some() {
                self.local.timers.cancel(Timer::Resend(peer, id.id));
            }
            if opened {
                self.local.wake(peer);
            }
            let Some(&lsp) = self.local.told.get(&id.id) else { continue };
            self.update(lsp, |local, lsp| {
                for side in lsp.sides(|_, leg| leg.told.id == id.id && *leg.peer == peer) {
                    match (object, lsp.leg_mut(side)) {
                        (Object::Ack(_), Some(leg)) if leg.told.tries <= TRIES => {
                            leg.told.answered = true
                        }
                        (Object::Nack(_), _) => local.trigger(lsp, side),
                        _ => {}
                    }
                }
            });
        }
    }

    pub(super) fn on_summary(&mut self, received: &Received) -> Result<(), Discard> {
        let (peer, now) = (received.peer, self.local.now);
        find!(received.objects(), MessageIdList).ok_or(Discard::MissingObject)?;
        for list in received.objects().iter().filter_map(|object| find!([object], MessageIdList)) {
            for &id in &list.ids {
                let range = (peer.address, id, LspId::MIN)..=(peer.address, id, LspId::MAX);
                let mut known = false;
                for &(.., lsp) in self.local.heard.range(range) {
                    let Some(lsp) = self.table.get_mut(lsp) else { continue };
                    // Only a whole Path ends the silence toward a neighbour that has restarted.
                    for side in lsp.sides(|_, leg| *leg.peer == peer && !leg.told.muted) {
                        let heard = lsp.leg_mut(side).and_then(|leg| leg.heard.as_mut());
                        if let Some(heard) =
                            heard.filter(|heard| heard.id == Some((list.epoch, id)))
                        {
                            (heard.at, known) = (now, true);
                        }
                    }
                }
                if !known {
                    let id = MessageId { flags: 0, epoch: list.epoch, id };
                    self.local.acknowledge(peer, Object::Nack(id));
                }
            }
        }
        Ok(())
    }
}

impl Local {
    pub(super) fn acknowledge(&mut self, peer: Peer, answer: Object) {
        let acks = &mut self.neighbor(peer).acks;
        if acks.len() < MAX_ACKS {
            acks.push_back(answer);
        }
        self.wake(peer);
    }

    /// Notes that a leg's peer has just stated its side.
    pub(super) fn hear(
        &mut self,
        lsp: &mut Lsp,
        side: Side,
        received: &Received,
        lifetime_ms: u32,
        digest: u64,
    ) {
        let lsp_id = lsp.id;
        let Some(leg) = lsp.leg_mut(side) else { return };
        let id = received.id().map(|id| (id.epoch, id.id));
        if leg.heard.and_then(|heard| heard.id) != id {
            self.forget(lsp_id, leg);
            self.heard.extend(id.map(|(_, id)| (leg.peer.address, id, lsp_id)));
        }
        leg.heard = Some(Heard { at: self.now, lifetime_ms, digest, id });
    }

    /// Drops what a leg's peer has said.
    pub(super) fn forget(&mut self, lsp: LspId, leg: &mut Leg) {
        if let Some((_, id)) = leg.heard.take().and_then(|heard| heard.id) {
            self.heard.remove(&(leg.peer.address, id, lsp));
        }
    }

    /// Drops what a leg's peer has been told.
    pub(super) fn unsay(&mut self, leg: &mut Leg) {
        self.release_id(leg);
        leg.told = Told { queued: leg.told.queued, ..Told::default() };
    }

    pub(super) fn retire(&mut self, lsp: LspId, leg: &mut Leg) {
        self.forget(lsp, leg);
        self.unsay(leg);
    }

    fn release_id(&mut self, leg: &mut Leg) {
        let id = std::mem::take(&mut leg.told.id);
        if self.told.remove(&id).is_some() && self.neighbor(*leg.peer).in_flight.remove(&id) {
            self.wake(*leg.peer);
        }
    }

    /// The peer has refused the message. It is not retransmitted, but repeated in full at the short
    /// refresh period.
    pub(super) fn give_up_waiting(&mut self, leg: &mut Leg) {
        (leg.told.answered, leg.told.tries) = (false, TRIES + 1);
        leg.told.due = leg.told.due.map(|_| self.now + self.jitter(self.settings.refresh));
    }

    fn jitter(&mut self, period: Duration) -> Duration {
        period.max(Duration::from_millis(1)).mul_f64(self.rng.random_range(0.5..1.5))
    }

    pub(super) fn next_message_id(&mut self) -> MessageId {
        self.last_message_id = self.last_message_id.checked_add(1).unwrap_or(1);
        MessageId { flags: MessageId::ACK_DESIRED, epoch: self.epoch, id: self.last_message_id }
    }

    /// Has a leg's message sent as soon as may be, because it has changed.
    pub(super) fn trigger(&mut self, lsp: &mut Lsp, side: Side) {
        let (id, urgent) = (lsp.id, lsp.traits.urgent);
        if matches!(side, Side::Up(_)) && !lsp.is_up() {
            return;
        }
        let Some(leg) = lsp.leg_mut(side).filter(|leg| !leg.told.muted) else { return };
        leg.told.changed = true;
        if urgent && self.is_reachable(*leg.peer) {
            // A refresh of the leg may be waiting in the neighbour's queue; this overtakes it.
            leg.told.queued = true;
            self.urgent.push_back((*leg.peer, Item::State(id, side)));
        } else {
            self.enqueue(id, side, leg);
        }
    }

    fn enqueue(&mut self, id: LspId, side: Side, leg: &mut Leg) {
        if !std::mem::replace(&mut leg.told.queued, true) {
            self.neighbor(*leg.peer).states.push_back((id, side));
            self.wake(*leg.peer);
        }
    }

    /// Writes a queued leg's message, and sets the time to repeat it.
    pub(super) fn state_letter(&mut self, lsp: &mut Lsp, side: Side, peer: Peer) -> Option<Letter> {
        let id = lsp.id;
        let leg = lsp.leg_mut(side).filter(|leg| *leg.peer == peer && leg.told.queued)?;
        leg.told.queued = false;
        if leg.told.muted {
            return None;
        }
        leg.told.due = None;
        let (reduces, long) = (self.neighbor(peer).reduces, self.is_refresh_independent(peer));
        let period = if long { self.settings.reliable_refresh } else { self.settings.refresh };
        let (mut message, envelope) = match side {
            Side::Up(_) => (self.resv(lsp, side, peer, period)?, Envelope::Direct),
            _ => (self.path(lsp, side, peer, period), self.path_envelope(lsp, side, peer)),
        };
        self.fit(lsp, side, peer, &mut message);

        let leg = lsp.leg_mut(side)?;
        if leg.told.changed || long != leg.told.long || reduces != (leg.told.id != 0) {
            self.unsay(leg);
            if reduces {
                leg.told.id = self.next_message_id().id;
                self.told.insert(leg.told.id, id);
            }
        } else if !leg.told.answered && leg.told.tries < TRIES {
            self.counters.retransmitted += 1;
        }
        if reduces {
            let name =
                MessageId { flags: MessageId::ACK_DESIRED, epoch: self.epoch, id: leg.told.id };
            message.objects.insert(0, Object::MessageId(name));
            self.neighbor(peer).in_flight.insert(name.id);
        } else {
            // Without acknowledgements the only answer is the first Resv, which a Path may wait for.
            leg.told.answered = leg.heard.is_some();
        }
        let told = &mut leg.told;
        // An acknowledgement counts again for a message that was refused the last time.
        (told.sent, told.long, told.tries) = (true, long, (told.tries + 1).min(TRIES));
        let mut wait = self.jitter(self.settings.refresh.min(period));
        if told.answered {
            told.tries = 0;
        } else if told.tries < TRIES {
            wait = wait.min(RETRANSMIT * (1 << (told.tries - 1)));
        }
        told.due = Some(self.now + wait);
        Some(Letter::once(message, envelope))
    }

    /// Does what an LSP's timers call for.
    pub(super) fn tend_lsp(&mut self, lsp: &mut Lsp) {
        let now = self.now;
        for side in lsp.sides(|_, leg| leg.heard.is_some_and(|heard| heard.expires() <= now)) {
            self.expire(lsp, side);
        }
        for side in lsp.sides(|_, leg| leg.told.due.is_some_and(|due| due <= now)) {
            self.repeat(lsp, side);
        }
    }

    fn expire(&mut self, lsp: &mut Lsp, side: Side) {
        let Some(leg) = lsp.leg_mut(side) else { return };
        // RFC 3473 §9.3: a neighbour that is restarting counts as refreshing.
        let held = self.adjacency(*leg.peer).and_then(|adjacency| adjacency.hold_until);
        if let (Some(heard), Some(until)) = (&mut leg.heard, held.filter(|&until| until > self.now))
        {
            return heard.expire_at(until);
        }
        self.counters.timed_out += 1;
        match side {
            Side::Up(sender) => self.lose_path(lsp, sender, Happening::PathTimedOut),
            _ => self.lose_resv(lsp, side, Some(Happening::ResvTimedOut)),
        }
    }

    fn repeat(&mut self, lsp: &mut Lsp, side: Side) {
        if let Some(detour) = lsp.detour.as_mut().filter(|_| side == Side::Detour)
            && detour.down.leg.told.tries >= DETOUR_TRIES
            && std::mem::take(&mut detour.pending)
        {
            self.announce(lsp);
            self.tell_upstream(lsp);
        }
        let (id, is_head) = (lsp.id, lsp.role == Role::Head);
        let Some(leg) = lsp.leg_mut(side) else { return };
        let (peer, told) = (*leg.peer, leg.told);
        leg.told.due = None;
        if told.muted {
            // A head waits only so long to be reminded of its LSP; a Resv waits for its Path.
            leg.told.muted = !is_head;
            return self.trigger(lsp, side);
        }
        let short = self.settings.refresh;
        let period =
            if told.long && leg.heard.is_some() { self.settings.reliable_refresh } else { short };
        if told.answered && (1..TRIES).contains(&told.tries) {
            // This was the time to retransmit, and there is no need.
            let waited = RETRANSMIT * (1 << (told.tries - 1));
            leg.told.tries = 0;
            leg.told.due = Some(self.now + self.jitter(period).saturating_sub(waited));
        } else if told.answered
            && told.id != 0
            && leg.heard.is_some()
            && self.neighbor(peer).reduces
        {
            leg.told.due = Some(self.now + self.jitter(period));
            self.summarise(peer, told.id, period);
        } else {
            self.enqueue(id, side, leg);
        }
    }

    fn summarise(&mut self, peer: Peer, id: u32, period: Duration) {
        let summary = &mut self.neighbor(peer).summary;
        summary.push(id);
        if summary.len() >= SUMMARY {
            self.send_summary(peer);
        } else {
            self.timers.set_no_later(Timer::Summary(peer), self.now + period / 8);
        }
    }

    pub(super) fn send_summary(&mut self, peer: Peer) {
        self.timers.cancel(Timer::Summary(peer));
        let ids = std::mem::take(&mut self.neighbor(peer).summary);
        if !ids.is_empty() && self.is_reachable(peer) && self.neighbor(peer).reduces {
            let list = Object::MessageIdList(MessageIdList { flags: 0, epoch: self.epoch, ids });
            self.send(
                peer,
                Message::new(MessageType::SREFRESH, vec![list]),
                Envelope::Direct,
                false,
            );
        }
    }
}
