//! What has been said to and by one peer, FEC by FEC.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use switchback_mpls::{InterfaceId, Label};

use super::attributes::Attributes;
use super::table::{Column, FecId};
use super::work_set::WorkSet;
use crate::packet::AddressFamily;

/// The most memory that one peer's attributes and unanswered requests may take.
const WEIGHT_LIMIT: usize = 128 << 20;

/// What a session agreed that bears on labels.
#[derive(Clone, Debug, Default)]
pub(crate) struct Terms {
    pub(crate) families: BTreeSet<AddressFamily>,
    pub(crate) on_demand: bool,
    /// The peer ignores notifications that it does not know, so End-of-LIB is safe to send.
    pub(crate) end_of_lib: bool,
}

/// The peer's label for a FEC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Received {
    #[default]
    Nothing,
    /// Asked for, in the message with this ID.
    Requested(u32),
    /// Not to be asked for again until the next retry.
    Refused,
    Held(Label),
    /// Held since before the peer's restart.
    Stale(Label),
    /// Withdrawn; a Label Release is owed.
    Withdrawn(Label),
    /// Found to loop; a Label Release that says so is owed.
    Looping(Label),
}

/// Our label for a FEC, as the peer knows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Sent {
    #[default]
    Nothing,
    Advertised(Label),
    /// Advertised, and to be advertised again.
    Outdated(Label),
    /// Nothing more is said until the Label Release comes, which could else undo a newer mapping.
    Withdrawn(Label),
    /// The peer does not want it until it asks (RFC 5036 §A.1.4, note 1).
    Declined,
}

#[derive(Debug, Default)]
pub(super) struct Peer {
    /// Absent while the peer restarts.
    pub(super) session: Option<Exchange>,
    /// It may be using what was said in an earlier session.
    pub(super) restarting: bool,
    pub(super) addresses: BTreeSet<IpAddr>,
    /// The addresses that it has not advertised again since its restart.
    pub(super) stale_addresses: BTreeSet<IpAddr>,
    /// Where its Link Hellos arrive.
    pub(super) interfaces: BTreeSet<InterfaceId>,
    /// Changed through [`Self::set_received`], which keeps the counts.
    pub(super) received: Column<Received>,
    /// How many of its labels are held.
    pub(super) held: usize,
    /// How many FECs it keeps in the table: those, and the ones still to release.
    pub(super) occupied: usize,
    attributes: BTreeMap<FecId, Attributes>,
    weight: usize,
}

/// The part of a peer's state that ends with its session.
#[derive(Debug, Default)]
pub(super) struct Exchange {
    pub(super) terms: Terms,
    pub(super) sent: Column<Sent>,
    /// The FECs on which there may be something to tell it.
    pub(super) pending: WorkSet,
    pub(super) addresses_sent: BTreeSet<IpAddr>,
    pub(super) addresses_outdated: bool,
    /// The families for which End-of-LIB is owed, and the wildcard request being answered.
    pub(super) sweeps: BTreeMap<AddressFamily, Option<u32>>,
    /// Its unanswered requests, by FEC and message ID.
    pub(super) requests: BTreeMap<(FecId, u32), Attributes>,
    requests_weight: usize,
    /// Ours, by message ID.
    pub(super) asked: BTreeMap<u32, FecId>,
    pub(super) refused: WorkSet,
    /// Some of its labels were turned away, so those that are needed have to be asked for.
    pub(super) overflowed: bool,
    /// It has said that it has no label resources.
    pub(super) exhausted: bool,
    /// We have said so.
    pub(super) told_exhausted: bool,
}

impl Received {
    /// The label, if it may be used.
    pub(super) fn label(self) -> Option<Label> {
        match self {
            Self::Held(label) | Self::Stale(label) => Some(label),
            _ => None,
        }
    }

    pub(super) fn occupies(self) -> bool {
        !matches!(self, Self::Nothing | Self::Requested(_) | Self::Refused)
    }
}

impl Sent {
    /// The label, if the peer may yet use it.
    pub(super) fn label(self) -> Option<Label> {
        match self {
            Self::Advertised(label) | Self::Outdated(label) | Self::Withdrawn(label) => Some(label),
            Self::Nothing | Self::Declined => None,
        }
    }
}

impl Peer {
    /// Also forgets the old label's attributes, and any request that is thereby answered.
    pub(super) fn set_received(&mut self, id: FecId, new: Received) {
        let old = self.received.get(id);
        self.received.set(id, new);
        self.held =
            self.held + usize::from(new.label().is_some()) - usize::from(old.label().is_some());
        self.occupied = self.occupied + usize::from(new.occupies()) - usize::from(old.occupies());
        if !matches!(new, Received::Stale(_)) && !self.attributes.is_empty() {
            self.weight -= self.attributes.remove(&id).map_or(0, |old| old.weight());
        }
        let Some(exchange) = &mut self.session else { return };
        if let Received::Requested(request) = old {
            exchange.asked.remove(&request);
        }
        match new {
            Received::Requested(request) => drop(exchange.asked.insert(request, id)),
            Received::Refused => exchange.refused.insert(id),
            Received::Withdrawn(_) | Received::Looping(_) => exchange.pending.insert(id),
            _ => {}
        }
    }

    pub(super) fn hold(&mut self, id: FecId, label: Label, attributes: &Attributes) {
        self.set_received(id, Received::Held(label));
        if !attributes.is_empty() {
            self.weight += attributes.weight();
            self.attributes.insert(id, attributes.clone());
        }
    }

    pub(super) fn attributes(&self, id: FecId) -> Option<&Attributes> {
        self.attributes.get(&id)
    }

    pub(super) fn is_overweight(&self) -> bool {
        self.weight + self.session.as_ref().map_or(0, |e| e.requests_weight) > WEIGHT_LIMIT
    }

    pub(super) fn sent(&self, id: FecId) -> Sent {
        self.session.as_ref().map_or(Sent::Nothing, |exchange| exchange.sent.get(id))
    }

    /// Whether anything here refers to the FEC.
    pub(super) fn knows(&self, id: FecId) -> bool {
        self.received.get(id) != Received::Nothing
            || self.sent(id) != Sent::Nothing
            || self.session.as_ref().is_some_and(|exchange| exchange.request(id).is_some())
    }
}

impl Exchange {
    /// One of the peer's unanswered requests for the FEC.
    pub(super) fn request(&self, id: FecId) -> Option<(u32, &Attributes)> {
        let (&(_, request), attributes) = self.requests.range((id, 0)..=(id, u32::MAX)).next()?;
        Some((request, attributes))
    }

    pub(super) fn add_request(&mut self, id: FecId, request: u32, attributes: Attributes) {
        self.requests_weight += attributes.weight();
        self.requests.insert((id, request), attributes);
        self.pending.insert(id);
    }

    /// Whether the request was there.
    pub(super) fn remove_request(&mut self, id: FecId, request: u32) -> bool {
        let removed = self.requests.remove(&(id, request));
        removed.inspect(|attributes| self.requests_weight -= attributes.weight()).is_some()
    }
}
