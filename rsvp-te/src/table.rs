//! The LSPs, by handle, by name on the wire and by deadline. Trees, so that nothing ever rehashes.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::Bound;
use std::time::Instant;

use crate::packet::{Sender, Session};
use crate::{Lsp, LspId};

/// The LSP ID comes before the sender's address, so that a detour sorts beside its LSP.
type Name = (Session, u16, Ipv4Addr);

#[derive(Debug, Default)]
pub(crate) struct Table {
    by_id: BTreeMap<LspId, Box<Lsp>>,
    by_name: BTreeMap<Name, LspId>,
    by_deadline: BTreeSet<(Instant, LspId)>,
    last_id: u64,
}

fn name(session: Session, sender: Sender) -> Name {
    (session, sender.lsp_id, sender.address)
}

impl Table {
    pub(crate) fn next_id(&mut self) -> LspId {
        self.last_id += 1;
        LspId(self.last_id)
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(crate) fn insert(&mut self, lsp: Box<Lsp>) {
        let id = lsp.id;
        self.by_name.insert(name(lsp.session, lsp.sender), id);
        self.by_id.insert(id, lsp);
        self.reschedule(id);
    }

    pub(crate) fn remove(&mut self, id: LspId) -> Option<Box<Lsp>> {
        let mut lsp = self.by_id.remove(&id)?;
        self.by_name.remove(&name(lsp.session, lsp.sender));
        if let Some(at) = lsp.wake.take() {
            self.by_deadline.remove(&(at, id));
        }
        Some(lsp)
    }

    pub(crate) fn get(&self, id: LspId) -> Option<&Lsp> {
        self.by_id.get(&id).map(|lsp| &**lsp)
    }

    pub(crate) fn get_mut(&mut self, id: LspId) -> Option<&mut Lsp> {
        self.by_id.get_mut(&id).map(|lsp| &mut **lsp)
    }

    pub(crate) fn after(&self, cursor: Option<LspId>) -> impl Iterator<Item = &Lsp> {
        let start = cursor.map_or(Bound::Unbounded, Bound::Excluded);
        self.by_id.range((start, Bound::Unbounded)).map(|(_, lsp)| &**lsp)
    }

    pub(crate) fn find(&self, session: Session, sender: Sender) -> Option<&Lsp> {
        self.get(*self.by_name.get(&name(session, sender))?)
    }

    /// The session's LSPs, or those with one LSP ID, whatever their senders.
    pub(crate) fn of(&self, session: Session, lsp_id: Option<u16>) -> impl Iterator<Item = &Lsp> {
        let first = (session, lsp_id.unwrap_or(0), Ipv4Addr::UNSPECIFIED);
        let last = (session, lsp_id.unwrap_or(u16::MAX), Ipv4Addr::BROADCAST);
        // With two ends, the range would be searched for twice.
        let names = self.by_name.range(first..).take_while(move |&(&name, _)| name <= last);
        names.filter_map(|(_, &id)| self.get(id))
    }

    /// Makes sure that the LSP is looked at by its next deadline. A deadline that moves later, as
    /// each refresh makes it, is left to fire for nothing.
    pub(crate) fn reschedule(&mut self, id: LspId) {
        let Some(lsp) = self.by_id.get_mut(&id) else { return };
        let Some(at) = lsp.next_deadline().filter(|&at| lsp.wake.is_none_or(|wake| at < wake))
        else {
            return;
        };
        if let Some(old) = lsp.wake.replace(at) {
            self.by_deadline.remove(&(old, id));
        }
        self.by_deadline.insert((at, id));
    }

    pub(crate) fn earliest(&self) -> Option<Instant> {
        self.by_deadline.first().map(|&(at, _)| at)
    }

    pub(crate) fn pop_due(&mut self, now: Instant) -> Option<LspId> {
        self.earliest().filter(|&at| at <= now)?;
        let (_, id) = self.by_deadline.pop_first()?;
        self.get_mut(id)?.wake = None;
        Some(id)
    }
}
