//! Shared protection capacity: this router's ledgers, and what it has learnt of others'.
//!
//! A protection LSP says in its Path which failures would send how much onto it. Each router on it
//! enters that in the ledger of its own outgoing link, or cannot, and says which in the Resv.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::time::{Duration, Instant};

use switchback_mpls::{Bandwidth, InterfaceId};
use switchback_recovery::ledger::{Ledger, Needs, Receipt, Risk};
use switchback_rsvp_te::packet::{Class, Object, Protection, Session};
use switchback_rsvp_te::{Lsp, LspId, Role};
use switchback_topology::Hop;

use crate::{Router, objects, recorded};

/// How often the LSPs that found no room are tried again.
const RETRY: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub(crate) struct SharedCapacity {
    ledgers: BTreeMap<InterfaceId, Ledger>,
    shares: BTreeMap<LspId, Share>,
    by_session: BTreeSet<(Session, LspId)>,
    refused: BTreeSet<LspId>,
    /// When the pass over `refused` takes its next step, and from where.
    retry: Option<(Instant, Bound<LspId>)>,
    learnt: BTreeMap<Hop, Learnt>,
}

/// What one LSP has in a ledger.
#[derive(Debug)]
struct Share {
    session: Session,
    interface: InterfaceId,
    needs: Needs,
}

/// What receipts have told of another router's link.
#[derive(Debug, Default)]
struct Learnt {
    reserve: Bandwidth,
    /// No more than this is expected from each of these failures.
    peaks: BTreeMap<Risk, Bandwidth>,
}

impl SharedCapacity {
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.retry.map(|(at, _)| at)
    }

    pub(crate) fn ledger(&self, interface: InterfaceId) -> Option<&Ledger> {
        self.ledgers.get(&interface)
    }

    /// What a session needs on a link if one of its LSPs needs this. During make-before-break it has
    /// two, of which only one can carry traffic.
    fn with_siblings(&self, id: LspId, share: &Share, needs: &Needs) -> Needs {
        let siblings =
            self.by_session.range((share.session, LspId::MIN)..=(share.session, LspId::MAX));
        let others = siblings
            .filter(|&&(_, other)| other != id)
            .filter_map(|(_, other)| self.shares.get(other));
        others
            .filter(|other| other.interface == share.interface)
            .fold(needs.clone(), |all, other| all.covering(&other.needs))
    }

    pub(crate) fn reserve(&self, interface: InterfaceId) -> Bandwidth {
        self.ledger(interface).map(Ledger::reserve).unwrap_or_default()
    }
}

impl Router {
    /// Follows an LSP that has changed or gone.
    pub(crate) fn update_share(&mut self, id: LspId) {
        let lsp = self.speaker.lsp(id);
        let wanted = lsp.and_then(|lsp| Some((lsp.next_hop()?.interface, self.needs_of(lsp)?)));
        let stays = |share: &Share| {
            wanted.as_ref().is_some_and(|&(interface, _)| interface == share.interface)
        };
        if self.shared.shares.get(&id).is_some_and(|share| !stays(share)) {
            self.drop_share(id);
        }
        let Some((interface, needs)) = wanted else { return };
        let Some((link, lsp)) = self.speaker.link(interface).zip(self.speaker.lsp(id)) else {
            return;
        };
        let session = lsp.session();
        let hop = self.ports.get(&interface).and_then(|port| port.hop);
        let address = hop.map_or(link.address.ip(), |hop| self.topology().from(hop).address);
        let room = link.bandwidth - self.speaker.reserved_at(interface, 7);
        let unentered = Share { session, interface, needs: Needs::default() };
        let share = self.shared.shares.remove(&id).unwrap_or(unentered);
        let [old, new] =
            [&share.needs, &needs].map(|needs| self.shared.with_siblings(id, &share, needs));
        self.shared.shares.insert(id, share);
        self.shared.by_session.insert((session, id));
        let ledger = self.shared.ledgers.entry(interface).or_default();
        // A refusal leaves standing what the LSP had.
        let is_admitted = ledger.replace(&old, &new, room);
        let receipt = Receipt {
            link: address,
            is_admitted,
            reserve: ledger.reserve(),
            peak: ledger.peak(&needs),
        };
        self.speaker.set_pool(interface, receipt.reserve);
        self.speaker.set_pooled(interface, id, true);
        // What was refused must not come out of others' shares when the failure comes.
        let unmet = new.iter().filter(|&(risk, wanted)| !is_admitted && wanted > old.get(risk));
        self.speaker.cap_pooled(interface, id, unmet.map(|(risk, _)| old.get(risk)).min());
        if self.speaker.lsp(id).is_some_and(|lsp| lsp.role() == Role::Head) {
            self.learn(id, &needs);
        } else {
            let mut data = Vec::new();
            receipt.encode(&mut data);
            self.speaker.annotate_private(self.now, id, objects::RECEIPT, Some(data));
        }
        if is_admitted {
            self.shared.refused.remove(&id);
            self.shared.shares.insert(id, Share { session, interface, needs });
        } else {
            self.shared.refused.insert(id);
            self.shared.retry.get_or_insert((self.now + RETRY, Bound::Unbounded));
        }
    }

    pub(crate) fn retry_shares(&mut self) {
        let Some((_, start)) = self.shared.retry.take_if(|&mut (at, _)| at <= self.now) else {
            return;
        };
        match self.shared.refused.range((start, Bound::Unbounded)).next() {
            Some(&id) => {
                self.shared.retry = Some((self.now, Bound::Excluded(id)));
                self.on_lsp_changed(id);
            }
            None if self.shared.refused.is_empty() => {}
            None => self.shared.retry = Some((self.now + RETRY, Bound::Unbounded)),
        }
    }

    /// The first hop of a protection LSP from here that has no room for its needs.
    pub(crate) fn short_hop(&self, id: LspId) -> Option<Hop> {
        let share = self.shared.shares.get(&id)?;
        if self.shared.refused.contains(&id) {
            return self.ports.get(&share.interface)?.hop;
        }
        let refusal = receipts(self.speaker.lsp(id)?).find(|receipt| !receipt.is_admitted)?;
        self.network.topology.hop_from(refusal.link)
    }

    /// How much a hop's reserve would have to grow for these needs, as far as this router knows.
    pub(crate) fn extra_reserve(&self, hop: Hop, needs: &Needs) -> Bandwidth {
        let own = self.port(hop).and_then(|port| self.shared.ledger(port.interface.id));
        let learnt = self.shared.learnt.get(&hop);
        let reserve = own.map(Ledger::reserve).or(learnt.map(|learnt| learnt.reserve));
        let expected = |risk| {
            own.map(|ledger| ledger.row().get(risk)).or_else(|| learnt?.peaks.get(&risk).copied())
        };
        let peak = needs
            .iter()
            .map(|(risk, bandwidth)| expected(risk).unwrap_or_default() + bandwidth)
            .max();
        peak.unwrap_or_default() - reserve.unwrap_or_default()
    }

    /// What an LSP needs set aside, if it is one that shares protection capacity.
    fn needs_of(&self, lsp: &Lsp) -> Option<Needs> {
        let Some(Object::Protection(protection)) = lsp.path_object(Class::PROTECTION) else {
            let private = lsp.is_urgent().then(|| lsp.path_private())?;
            return Needs::decode(&private.iter().find(|object| object.is(objects::NEEDS))?.data)
                .ok();
        };
        if protection.flags & Protection::PROTECTING == 0
            || protection.scheme != Protection::PRE_PLANNED
        {
            return None;
        }
        // While the LSP is in use its Path may not name the working route (RFC 4872 §15.3).
        let Some(Object::PrimaryPathRoute(working)) = lsp.path_object(Class::PRIMARY_PATH_ROUTE)
        else {
            return Some(
                self.shared
                    .shares
                    .get(&lsp.id())
                    .map(|share| share.needs.clone())
                    .unwrap_or_default(),
            );
        };
        let topology = &self.network.topology;
        let route: Vec<_> =
            working.iter().filter_map(|hop| recorded::named_hop(topology, hop)).collect();
        Some(Needs::uniform(Risk::along(topology, &route), lsp.requested()))
    }

    fn drop_share(&mut self, id: LspId) {
        let Some(share) = self.shared.shares.remove(&id) else { return };
        let [old, new] = [&share.needs, &Needs::default()]
            .map(|needs| self.shared.with_siblings(id, &share, needs));
        let Share { session, interface, .. } = share;
        self.shared.by_session.remove(&(session, id));
        let ledger = self.shared.ledgers.entry(interface).or_default();
        ledger.replace(&old, &new, Bandwidth::MAX);
        self.speaker.set_pool(interface, ledger.reserve());
        self.speaker.set_pooled(interface, id, false);
        self.speaker.annotate_private(self.now, id, objects::RECEIPT, None);
        self.shared.refused.remove(&id);
    }

    fn learn(&mut self, id: LspId, needs: &Needs) {
        for receipt in self.speaker.lsp(id).into_iter().flat_map(receipts) {
            let Some(hop) = self.network.topology.hop_from(receipt.link) else { continue };
            let learnt = self.shared.learnt.entry(hop).or_default();
            learnt.reserve = receipt.reserve;
            learnt.peaks.extend(needs.iter().map(|(risk, _)| (risk, receipt.peak)));
        }
    }
}

fn receipts(lsp: &Lsp) -> impl Iterator<Item = Receipt> + use<> {
    let objects = lsp.resv_private().into_iter().filter(|object| object.is(objects::RECEIPT));
    objects.filter_map(|object| Receipt::decode(&object.data).ok())
}
