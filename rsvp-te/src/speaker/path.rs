//! Path and PathTear (RFC 2205 §3.1.3, §3.1.5; RFC 3209 §4).

use std::net::Ipv4Addr;

use switchback_mpls::{Bandwidth, Label, RouterId};

use super::Speaker;
use super::checks::{self, MAX_STORED};
use super::labels::{allows_label, is_usable};
use super::local::Local;
use super::receive::{MAX_SENDERS, Received};
use super::refresh::check_order;
use super::routing::{Next, set_route, split_exclusions};
use crate::lsp::{Downstream, Leg, Side, Traits, Upstream};
use crate::packet::{Class, Hop, Object, Problem, Sender, Session};
use crate::stored::{Stored, find, replace};
use crate::{Discard, Event, Happening, Lsp, LspId, Role};

/// How many previous hops one LSP may have: the working one, and detours.
const MAX_UPSTREAMS: usize = 8;

/// What a Path says.
struct Offer {
    sender: Sender,
    hop: Hop,
    lifetime_ms: u32,
    objects: Vec<Object>,
    digest: u64,
}

impl Speaker {
    pub(super) fn on_path(&mut self, received: &Received) -> Result<(), Discard> {
        let hop = received.hop()?;
        if let Err(problem) = checks::understood(received.objects()) {
            return self.local.refuse_path(received, problem, false);
        }
        let (session, sender) = (received.session()?, received.sender()?);
        find!(received.objects(), SenderTspec).ok_or(Discard::MissingObject)?;
        checks::payload(received.objects()).ok_or(Discard::MissingObject)?;
        let objects = checks::path_state(received.objects());
        let stored = Stored::new(&objects);
        let lifetime_ms = received.lifetime_ms()?;
        if stored.len() > MAX_STORED {
            return self.local.refuse_path(received, Problem::POLICY_REJECTION, false);
        }
        let offer = Offer { sender, hop, lifetime_ms, objects, digest: stored.digest() };

        if let Some(id) = self.owner_of(received, session, sender) {
            let outcome = self.update(id, |local, lsp| local.on_known_path(lsp, received, offer));
            return outcome.unwrap_or(Err(Discard::NoState));
        }
        if self.local.is_full(received) || self.table.of(session, None).count() >= MAX_SENDERS {
            let refused = self.local.refuse_path(received, Problem::POLICY_REJECTION, true);
            return refused.map_err(|_| Discard::LspLimit);
        }
        let role =
            if self.local.is_local(session.destination) { Role::Tail } else { Role::Transit };
        let mut lsp = Box::new(Lsp::new(self.table.next_id(), role, session, sender));
        self.local.record(&mut lsp, Happening::Signalled);
        match self.local.accept_path(&mut lsp, received, offer) {
            Ok(()) => self.table.insert(lsp),
            Err(problem) => {
                // A label from before a restart still has its forwarding entry, and waits for the next try.
                self.local.recovery.keep(lsp.lease.take().filter(|_| lsp.recovering));
                self.local.refuse_path(received, problem, true)?;
            }
        }
        Ok(())
    }

    /// The LSP that a Path belongs to. One that differs from an LSP's only in its sender's address,
    /// and has come from afar, is that LSP's detour (RFC 4090 §6.1.1, §7.1.1).
    fn owner_of(&self, received: &Received, session: Session, sender: Sender) -> Option<LspId> {
        let merges = |lsp: &&Lsp| {
            received.peer.interface.is_none() || session.extended_id == lsp.sender.address
        };
        let detoured = || self.table.of(session, Some(sender.lsp_id)).find(merges);
        self.table.find(session, sender).or_else(detoured).map(Lsp::id)
    }

    pub(super) fn on_path_tear(&mut self, received: &Received) -> Result<(), Discard> {
        let sender = received.sender()?;
        let id = self.find_upstream(received, sender)?;
        let outcome = self.update(id, |local, lsp| {
            check_order(lsp, Side::Up(sender.address), received)?;
            local.lose_path(lsp, sender.address, Happening::PathTorn);
            Ok(())
        });
        outcome.unwrap_or(Err(Discard::NoState))
    }
}

impl Local {
    fn is_full(&self, received: &Received) -> bool {
        let neighbor = self.neighbors.get(&received.peer);
        neighbor.is_some_and(|neighbor| neighbor.lsps_in() >= self.settings.max_lsps_per_neighbor)
    }

    fn on_known_path(
        &mut self,
        lsp: &mut Lsp,
        received: &Received,
        offer: Offer,
    ) -> Result<(), Discard> {
        if lsp.role == Role::Head {
            return self.refuse_path(received, Problem::ROUTING_LOOP, false);
        }
        let side = Side::Up(offer.sender.address);
        let known = lsp.upstream(offer.sender.address).filter(|up| *up.leg.peer == received.peer);
        let Some((heard, handle)) = known.and_then(|up| Some((up.leg.heard?, up.handle))) else {
            let accepted = match self.is_full(received) || lsp.upstreams.len() >= MAX_UPSTREAMS {
                true => Err(Problem::POLICY_REJECTION),
                false => self.accept_path(lsp, received, offer),
            };
            return accepted.or_else(|problem| self.refuse_path(received, problem, false));
        };
        check_order(lsp, side, received)?;
        // Even a Path that is refused keeps what was granted before alive.
        self.hear(lsp, side, received, offer.lifetime_ms, heard.digest);
        let was_muted = lsp.leg_mut(side).is_some_and(|leg| std::mem::take(&mut leg.told.muted));
        // A sender that repeats itself under a new identifier, or speaks through a backup,
        // is waiting for a Resv.
        let repeated = heard.digest == offer.digest
            && handle == offer.hop.handle
            && allows_label(lsp, received.objects());
        let waiting = received.id().is_some_and(|id| Some((id.epoch, id.id)) != heard.id)
            || received.peer.interface.is_none();
        // So is one that has restarted, whatever it says: it may have dropped a Resv that came early.
        let has_restarted =
            received.id().zip(heard.id).is_some_and(|(id, (epoch, _))| id.epoch != epoch);
        if was_muted || has_restarted || repeated && waiting {
            self.trigger(lsp, side);
        }
        if repeated {
            return Ok(());
        }
        self.accept_path(lsp, received, offer).or_else(|problem| {
            self.record(lsp, Happening::Error(self.error(problem)));
            self.refuse_path(received, problem, false)
        })
    }

    /// Takes a Path that is new or changed. If it is refused, an existing LSP stays as it was.
    fn accept_path(
        &mut self,
        lsp: &mut Lsp,
        received: &Received,
        offer: Offer,
    ) -> Result<(), Problem> {
        let Offer { sender, hop, lifetime_ms, objects: mut path, digest } = offer;
        let (peer, side) = (received.peer, Side::Up(sender.address));
        let is_detour = sender.address != lsp.sender.address;
        let reverse_label = find!(&path, UpstreamLabel)
            .map(|&label| {
                Label::new(label).ok().filter(is_usable).ok_or(Problem::UNACCEPTABLE_LABEL)
            })
            .transpose()?;

        if is_detour {
            self.adopt_from_detour(lsp, path)?;
        } else {
            self.check_path(received, lsp.role == Role::Tail)?;
            let arrival = Some(received.datagram.interface);
            let mut next = self.follow_route(&mut path, lsp.session.destination, arrival)?;
            if let (Next::Unknown(_), Some(_)) = (next, &lsp.working) {
                // The way that was found before still serves if it leads to the same hops.
                let (found, rest) = (lsp.route(), find!(&path, ExplicitRoute));
                if found.ends_with(rest.map_or(&[], |rest| split_exclusions(rest).1)) {
                    set_route(&mut path, found);
                    next = self.follow_route(&mut path, lsp.session.destination, None)?;
                }
            }
            let traits = Traits::of(&path);
            if traits.bidirectional {
                self.admit(lsp, &traits, peer, traits.bandwidth)?;
            }
            self.assign_label(lsp, received.objects())?;
            self.adopt_path(lsp, path, next)?;
        }

        let known = lsp.upstream(sender.address).filter(|up| *up.leg.peer == peer);
        let answer =
            known.is_none_or(|up| (up.handle, up.reverse_label) != (hop.handle, reverse_label));
        let held_reverse = known.is_some_and(|up| up.reverse_label.is_some());
        if known.is_none() {
            self.drop_upstream(lsp, sender.address);
            let leg = Leg::new(self.neighbor(peer).as_previous.clone());
            lsp.upstreams.reserve_exact(1);
            lsp.upstreams.push(Upstream { leg, sender: sender.address, handle: 0, reverse_label });
            if is_detour {
                self.record(lsp, Happening::Merged(RouterId(peer.address)));
            }
        }
        for up in lsp.upstreams.iter_mut().filter(|up| up.sender == sender.address) {
            (up.handle, up.reverse_label) = (hop.handle, reverse_label);
        }
        if reverse_label.is_some() {
            self.book(lsp, peer, lsp.traits.bandwidth);
        } else if held_reverse {
            self.book(lsp, peer, Bandwidth::ZERO);
        }
        self.hear(lsp, side, received, lifetime_ms, digest);
        self.announce(lsp);
        if answer {
            self.trigger(lsp, side);
        }
        if lsp.working.as_ref().is_some_and(|down| !self.is_reachable(*down.leg.peer))
            && !lsp.is_up()
            && !lsp.recovering
        {
            self.report_upstream(lsp, self.error(Problem::NO_ROUTE), true);
        }
        Ok(())
    }

    /// Makes this the LSP's Path and sends it on, or changes nothing.
    pub(super) fn adopt_path(
        &mut self,
        lsp: &mut Lsp,
        path: Vec<Object>,
        next: Next,
    ) -> Result<(), Problem> {
        let traits = Traits::of(&path);
        let old_peer = lsp.working.as_ref().map(|down| *down.leg.peer);
        let mut new_peer = None;
        if let Next::Neighbor { peer, reverse_label } = next {
            let stays = old_peer == Some(peer);
            let grows = stays && traits.bandwidth > lsp.traits.bandwidth;
            if grows && !self.is_reachable(peer) && lsp.detour.is_none() {
                return Err(Problem::NO_ROUTE);
            }
            // Bandwidth is taken when the Resv comes, but what cannot fit is refused early.
            self.admit(lsp, &traits, peer, traits.bandwidth)?;
            if traits.bidirectional && lsp.reverse_lease.is_none() {
                lsp.reverse_lease = Some(self.reverse_lease(reverse_label)?);
            }
            new_peer = Some(peer);
        }
        let stored = Stored::new(&path);
        let (is_new, changed) = (lsp.path.len() == 0, stored != lsp.path);
        let reserved = lsp.reserved();
        (lsp.path, lsp.traits) = (stored, traits);

        if old_peer != new_peer {
            self.drop_downstream(lsp, Side::Working);
            lsp.working = new_peer.map(|peer| Downstream::new(self.neighbor(peer).as_next.clone()));
            self.tell_upstream(lsp);
        } else if !changed {
            return Ok(());
        }
        for side in [Side::Working, Side::Detour] {
            if let Some(down) = lsp.down_mut(side) {
                down.granted = down.granted.min(traits.bandwidth);
                let (peer, held) = (*down.leg.peer, down.granted);
                let held = if down.is_up() { held } else { Bandwidth::ZERO };
                self.book(lsp, peer, held);
                self.trigger(lsp, side);
            }
        }
        match next {
            Next::Tail => self.tell_upstream(lsp),
            Next::Unknown(toward) => self.emit(Event::RouteNeeded { lsp: lsp.id, toward }),
            Next::Neighbor { .. } => {}
        }
        if !is_new && lsp.is_up() && lsp.reserved() != reserved {
            self.record(lsp, Happening::Resized(lsp.reserved()));
        }
        self.announce(lsp);
        Ok(())
    }

    /// Edits the Path of an LSP whose route stays the same.
    pub(super) fn edit_path(
        &mut self,
        lsp: &mut Lsp,
        edit: impl FnOnce(&mut Vec<Object>),
    ) -> Result<(), Problem> {
        let next = match &lsp.working {
            Some(down) => Next::Neighbor { peer: *down.leg.peer, reverse_label: None },
            None if lsp.role == Role::Tail => Next::Tail,
            None => return Err(Problem::NO_ROUTE),
        };
        let mut path = lsp.path.all().collect();
        edit(&mut path);
        self.adopt_path(lsp, path, next)
    }

    /// While the working route is broken, the head's changes come through the detour.
    fn adopt_from_detour(&mut self, lsp: &mut Lsp, detour: Vec<Object>) -> Result<(), Problem> {
        let end_to_end = |object: &Object| {
            let class = object.class();
            class.is_private()
                || matches!(class, Class::SENDER_TSPEC | Class::ADMIN_STATUS | Class::PROTECTION)
        };
        let new: Vec<_> = detour.into_iter().filter(end_to_end).collect();
        if lsp.path.all().filter(end_to_end).eq(new.iter().cloned()) {
            return Ok(());
        }
        self.edit_path(lsp, |path| replace(path, end_to_end, new))
    }

    /// A previous hop has let go. The LSP lives for as long as any other holds on (RFC 4090 §7.1.3).
    pub(super) fn lose_path(&mut self, lsp: &mut Lsp, sender: Ipv4Addr, why: Happening) {
        self.drop_upstream(lsp, sender);
        lsp.doomed = lsp.upstreams.is_empty();
        if !lsp.doomed {
            self.record(lsp, why);
            self.announce(lsp);
        }
    }

    pub(super) fn drop_upstream(&mut self, lsp: &mut Lsp, sender: Ipv4Addr) {
        let Some(index) = lsp.upstreams.iter().position(|up| up.sender == sender) else { return };
        let mut up = lsp.upstreams.remove(index);
        self.retire(lsp.id, &mut up.leg);
        if up.reverse_label.is_some() {
            self.book(lsp, *up.leg.peer, Bandwidth::ZERO);
        }
    }

    /// Ends a downstream leg, with a PathTear if its peer was ever sent a Path.
    pub(super) fn drop_downstream(&mut self, lsp: &mut Lsp, side: Side) {
        let Some(leg) = lsp.leg(side) else { return };
        let peer = *leg.peer;
        if leg.told.sent {
            let (message, envelope) =
                (self.path_tear(lsp, side, peer), self.path_envelope(lsp, side, peer));
            // The backup may go with its last LSP, and its own PathTear must not overtake this one.
            let is_last_chance = side == Side::Detour && lsp.doomed;
            self.send(peer, message, envelope, lsp.traits.urgent || is_last_chance);
        }
        self.book(lsp, peer, Bandwidth::ZERO);
        let down = match side {
            Side::Working => lsp.working.take(),
            _ => lsp.detour.take().map(|detour| detour.down),
        };
        if let Some(mut down) = down {
            self.retire(lsp.id, &mut down.leg);
        }
    }
}
