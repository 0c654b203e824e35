//! Links: their coming and going, and their bandwidth.

use std::time::Instant;

use switchback_mpls::{Bandwidth, InterfaceId};

use super::Speaker;
use super::local::{GRACE, Local, Timer};
use super::sweep::{Scope, Task};
use crate::admission::{Booking, Ledger};
use crate::lsp::{Side, Traits};
use crate::neighbor::{Allowance, Peer};
use crate::packet::{ErrorSpec, Problem, SessionAttribute};
use crate::{Link, Lsp, LspId};

#[derive(Debug)]
pub(super) struct Port {
    pub(super) link: Link,
    pub(super) ledger: Ledger,
    /// For receiving: Hello and Notify have their own, so that a flood of Paths cannot starve them.
    pub(super) vital: Allowance,
    pub(super) ordinary: Allowance,
    /// The user has removed the link. Its ledger stays until its LSPs have lost their reservations.
    pub(super) removed: bool,
}

impl Speaker {
    /// Adds a link or changes it.
    ///
    /// When it goes down, the LSPs that leave over it keep their reservations for one second, and
    /// their Path state for as long as it is refreshed. When it comes up, they are signalled at once.
    pub fn set_link(&mut self, now: Instant, link: Link) {
        self.local.advance(now);
        self.local.set_link(link);
    }

    /// Stops RSVP on a link, which to its LSPs is a failure.
    pub fn remove_link(&mut self, now: Instant, id: InterfaceId) {
        let Some(link) = self.link(id).cloned() else { return };
        self.set_link(now, Link { up: false, neighbor: None, ..link });
        self.local.ports.entry(id).and_modify(|port| port.removed = true);
        self.local.timers.set_no_later(Timer::Grace(id), now + GRACE);
    }

    /// A link, as it was last set.
    pub fn link(&self, id: InterfaceId) -> Option<&Link> {
        self.local.ports.get(&id).filter(|port| !port.removed).map(|port| &port.link)
    }

    /// All the links.
    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.local.links()
    }

    /// The bandwidth reserved out of a link.
    pub fn reserved(&self, id: InterfaceId) -> Bandwidth {
        self.reserved_at(id, 7) + self.drawn(id)
    }

    /// Sets part of a link aside for shared protection (RFC 4872 §9). Only the LSPs named to
    /// [`set_pooled`](Self::set_pooled) can reserve it, whatever the others' priorities.
    pub fn set_pool(&mut self, id: InterfaceId, size: Bandwidth) {
        self.local.ports.entry(id).and_modify(|port| port.ledger.pool = size);
    }

    /// Lets an LSP draw on a link's pool. Withdraw that once the LSP is gone or has left the link.
    pub fn set_pooled(&mut self, id: InterfaceId, lsp: LspId, is_pooled: bool) {
        let Some(port) = self.local.ports.get_mut(&id) else { return };
        match self.table.get(lsp).filter(|_| is_pooled) {
            Some(lsp) => port.ledger.pool_lsp((lsp.session, lsp.id)),
            None => port.ledger.unpool_lsp(lsp),
        }
    }

    /// Limits what a [pooled](Self::set_pooled) LSP may grow to, or with `None` lifts the limit.
    pub fn cap_pooled(&mut self, id: InterfaceId, lsp: LspId, cap: Option<Bandwidth>) {
        let Some(port) = self.local.ports.get_mut(&id) else { return };
        match cap {
            Some(cap) => port.ledger.caps.insert(lsp, cap),
            None => port.ledger.caps.remove(&lsp),
        };
    }

    /// The part of what is reserved that LSPs have drawn from the pool.
    pub fn drawn(&self, id: InterfaceId) -> Bandwidth {
        self.local.ports.get(&id).map_or(Bandwidth::ZERO, |port| port.ledger.drawn())
    }

    /// The part outside the pool that an LSP with this set-up priority cannot preempt.
    pub fn reserved_at(&self, id: InterfaceId, priority: u8) -> Bandwidth {
        self.local.ports.get(&id).map_or(Bandwidth::ZERO, |port| port.ledger.held(priority))
    }
}

impl Traits {
    fn booking(&self, bandwidth: Bandwidth, priority: u8) -> Booking {
        let bandwidth = if self.secondary { Bandwidth::ZERO } else { bandwidth };
        Booking { bandwidth, priority, shared: self.has(SessionAttribute::SHARED_EXPLICIT) }
    }
}

impl Local {
    pub(super) fn links(&self) -> impl Iterator<Item = &Link> {
        self.ports.values().filter(|port| !port.removed).map(|port| &port.link)
    }

    fn set_link(&mut self, link: Link) {
        let (id, up) = (link.id, link.up);
        if let Some(address) = link.known_neighbor() {
            self.neighbor(Peer::on(id, address));
        }
        let port = self.ports.entry(id).or_insert_with(|| Port {
            link: Link { up: false, ..link.clone() },
            ledger: Ledger::default(),
            vital: Allowance::default(),
            ordinary: Allowance::default(),
            removed: false,
        });
        let old = std::mem::replace(&mut port.link, link);
        let changed = (old.address, old.mtu) != (port.link.address, port.link.mtu);
        port.removed = false;
        if port.ledger.victim(port.link.bandwidth).is_some() {
            self.overbooked.insert(id);
        }
        if old.up && !up {
            self.timers.set(Timer::Grace(id), self.now + GRACE);
        } else if up && (!old.up || changed) {
            self.timers.cancel(Timer::Grace(id));
            let peers = self.neighbors.keys().filter(|peer| peer.interface == Some(id));
            for peer in peers.copied().collect::<Vec<_>>() {
                self.timers.set(Timer::Neighbor(peer), self.now);
                self.resume(peer);
            }
            self.sweep(Task::Resend, Scope::Link(id));
        }
    }

    pub(super) fn end_grace(&mut self, id: InterfaceId) {
        self.sweep(Task::Cut, Scope::Link(id));
    }

    /// Whether the link to a peer has room for an LSP with these traits to hold so much.
    pub(super) fn admit(
        &self,
        lsp: &Lsp,
        traits: &Traits,
        peer: Peer,
        bandwidth: Bandwidth,
    ) -> Result<(), Problem> {
        let wanted = traits.booking(bandwidth, traits.priorities.setup);
        match peer.interface.and_then(|id| self.ports.get(&id)) {
            Some(port)
                if !port.ledger.admits((lsp.session, lsp.id), wanted, port.link.bandwidth) =>
            {
                Err(Problem::BANDWIDTH_UNAVAILABLE)
            }
            _ => Ok(()),
        }
    }

    /// Sets what an LSP holds toward a peer. Any LSPs that this displaces go in the next steps.
    pub(super) fn book(&mut self, lsp: &Lsp, peer: Peer, bandwidth: Bandwidth) {
        let Some(port) = peer.interface.and_then(|id| self.ports.get_mut(&id)) else { return };
        let booking = lsp.traits.booking(bandwidth, lsp.traits.priorities.hold);
        port.ledger.set((lsp.session, lsp.id), Some(booking));
        if port.ledger.victim(port.link.bandwidth).is_some() {
            self.overbooked.insert(port.link.id);
        }
    }

    /// Takes an LSP's bandwidth on a link away (RFC 3209 §4.7.3).
    pub(super) fn preempt(&mut self, lsp: &mut Lsp, link: InterfaceId) {
        self.counters.preempted += 1;
        let error = self.error(Problem::PREEMPTED);
        if lsp.next_hop().is_some_and(|next_hop| next_hop.interface == link) {
            self.report_upstream(lsp, error, true);
            self.report_downstream(lsp, error, true);
            self.lose_resv(lsp, Side::Working, None);
        } else {
            // It is the direction from tail to head that gives way, and that belongs to the Path.
            let flags = ErrorSpec::PATH_STATE_REMOVED;
            self.report_upstream(lsp, ErrorSpec { flags, ..error }, true);
            lsp.doomed = true;
        }
        if let Some(port) = self.ports.get_mut(&link) {
            port.ledger.set((lsp.session, lsp.id), None);
        }
    }
}
