//! One link's bandwidth: who holds it, at which priority (RFC 3209 §4.7.3), and who shares (§2.5).

use std::collections::{BTreeMap, BTreeSet};

use switchback_mpls::Bandwidth;

use crate::LspId;
use crate::packet::Session;

/// Bits a second held at each priority or a stronger one. Wide enough for any sum.
type ByPriority = [u128; 8];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Booking {
    pub(crate) bandwidth: Bandwidth,
    pub(crate) priority: u8,
    /// With the session's other shared bookings it takes only as much as the largest.
    pub(crate) shared: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Ledger {
    bookings: BTreeMap<(Session, LspId), Booking>,
    weakest_last: BTreeSet<(u8, LspId)>,
    held: ByPriority,
    /// What is set aside for shared protection.
    pub(crate) pool: Bandwidth,
    /// The LSPs that draw on the pool, and what each holds. They stand outside the priorities.
    pooled: BTreeMap<LspId, Bandwidth>,
    /// Those of them that may not grow beyond so much.
    pub(crate) caps: BTreeMap<LspId, Bandwidth>,
    drawn: Bandwidth,
}

impl Ledger {
    /// What the pool's LSPs hold.
    pub(crate) fn drawn(&self) -> Bandwidth {
        self.drawn
    }

    /// What the pool leaves of a link for all other LSPs.
    fn unpooled(&self, limit: Bandwidth) -> u128 {
        (limit - self.pool.max(self.drawn)).bps().into()
    }

    /// Lets an LSP draw on the pool, with whatever it already holds.
    pub(crate) fn pool_lsp(&mut self, key: (Session, LspId)) {
        if !self.pooled.contains_key(&key.1) {
            let booking = self.bookings.get(&key).copied();
            self.set(key, None);
            self.pooled.insert(key.1, Bandwidth::ZERO);
            self.set(key, booking);
        }
    }

    /// Forgets an LSP that has left the link.
    pub(crate) fn unpool_lsp(&mut self, id: LspId) {
        self.drawn -= self.pooled.remove(&id).unwrap_or_default();
        self.caps.remove(&id);
    }

    /// What is held at this priority or a stronger one, outside the pool.
    pub(crate) fn held(&self, priority: u8) -> Bandwidth {
        let held = self.held[usize::from(priority.min(7))];
        Bandwidth::from_bps(held.try_into().unwrap_or(u64::MAX))
    }

    /// Whether the LSP could have this booking, once all weaker than its `priority` are preempted.
    pub(crate) fn admits(&self, key: (Session, LspId), wanted: Booking, limit: Bandwidth) -> bool {
        if let Some(&current) = self.pooled.get(&key.1) {
            // After several failures the pool may run dry; what is free beyond it is then taken.
            return wanted.bandwidth <= current
                || (self.caps.get(&key.1).is_none_or(|&cap| wanted.bandwidth <= cap)
                    && self.drawn - current + wanted.bandwidth <= limit - self.held(7));
        }
        let (siblings, current) = self.session(key);
        if wanted.bandwidth <= current.map_or(Bandwidth::ZERO, |booking| booking.bandwidth) {
            return true;
        }
        let level = usize::from(wanted.priority);
        let others = self.held[level] - siblings.with(current)[level];
        others + siblings.with(Some(wanted))[level] <= self.unpooled(limit)
    }

    /// Makes, changes or ends an LSP's booking, whether or not it fits.
    pub(crate) fn set(&mut self, key: (Session, LspId), booking: Option<Booking>) {
        if let Some(held) = self.pooled.get_mut(&key.1) {
            let new = booking.map_or(Bandwidth::ZERO, |booking| booking.bandwidth);
            self.drawn = self.drawn - std::mem::replace(held, new) + new;
            return;
        }
        let new = booking.filter(|booking| booking.bandwidth > Bandwidth::ZERO);
        let old = match new {
            Some(new) => self.bookings.insert(key, new),
            None => self.bookings.remove(&key),
        };
        if old == new {
            return;
        }
        let (siblings, _) = self.session(key);
        let (before, after) = (siblings.with(old), siblings.with(new));
        for (level, held) in self.held.iter_mut().enumerate() {
            *held = *held - before[level] + after[level];
        }
        if let Some(old) = old {
            self.weakest_last.remove(&(old.priority, key.1));
        }
        self.weakest_last.extend(new.map(|new| (new.priority, key.1)));
    }

    /// While more than the limit is held, the LSP to give way: the newest of the weakest.
    pub(crate) fn victim(&self, limit: Bandwidth) -> Option<LspId> {
        self.weakest_last.last().filter(|_| self.held[7] > self.unpooled(limit)).map(|&(_, id)| id)
    }

    /// What the session's other LSPs hold, and this one's booking.
    fn session(&self, (session, id): (Session, LspId)) -> (Holding, Option<Booking>) {
        let (mut siblings, mut own) = (Holding::default(), None);
        let from = self.bookings.range((session, LspId::MIN)..);
        for (key, &booking) in from.take_while(|(key, _)| key.0 == session) {
            if key.1 == id {
                own = Some(booking);
            } else {
                siblings.add(booking);
            }
        }
        (siblings, own)
    }
}

/// What some LSPs of one session hold.
#[derive(Clone, Copy, Debug, Default)]
struct Holding {
    shared: ByPriority,
    fixed: ByPriority,
}

impl Holding {
    fn add(&mut self, booking: Booking) {
        let bps = u128::from(booking.bandwidth.bps());
        for level in usize::from(booking.priority)..8 {
            if booking.shared {
                self.shared[level] = bps.max(self.shared[level]);
            } else {
                self.fixed[level] += bps;
            }
        }
    }

    /// Their total, with one more booking.
    fn with(mut self, booking: Option<Booking>) -> ByPriority {
        booking.into_iter().for_each(|booking| self.add(booking));
        std::array::from_fn(|level| self.shared[level] + self.fixed[level])
    }
}
