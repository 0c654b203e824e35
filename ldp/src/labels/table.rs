//! The FECs, numbered densely so that each peer's state is a plain array.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::ops::{Index, IndexMut};

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};
use ipnetwork::IpNetwork;
use slab::Slab;
use switchback_mpls::{Label, LabelLease};

use super::next_hops::GroupId;
use crate::packet::AddressFamily;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FecId(u32);

#[derive(Debug)]
pub(super) struct Fec {
    pub(super) prefix: IpNetwork,
    /// The next hops of its route, if it has one.
    pub(super) route: Option<GroupId>,
    /// It is the subnet of an interface, whatever the routes say.
    pub(super) connected: bool,
    /// Held for as long as any peer may still use the label.
    pub(super) lease: Option<LabelLease>,
    pub(super) offer: Offer,
    pub(super) label_entry: Installed,
    pub(super) prefix_entry: Installed,
}

/// What peers may be told of a FEC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Offer {
    /// There is no route, or none to advertise.
    Nothing,
    /// Ordered control waits for the next hop's label.
    Waiting,
    /// No label is free, or forwarding refused it.
    Starved,
    ImplicitNull,
    ExplicitNull,
    /// The leased label.
    Own,
}

/// What the forwarding tables hold under one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Installed {
    Nothing,
    Pop,
    Forward,
    /// Whatever was there before this router restarted.
    Preserved,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    fecs: Slab<Fec>,
    /// Only looked up, never walked, so its random seed does not show.
    by_prefix: HashTable<(FecId, ShortHash)>,
    hasher: DefaultHashBuilder,
}

/// Kept in the index, so that neither growing it nor passing over another entry reads a FEC. In a
/// large table each such read misses the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct ShortHash(u32);

/// One value for each FEC, stored only up to the last that was ever set.
#[derive(Debug, Default)]
pub(super) struct Column<T>(Vec<T>);

impl FecId {
    pub(super) fn new(index: usize) -> Self {
        Self(index as u32)
    }

    pub(super) fn index(self) -> usize {
        self.0 as usize
    }
}

impl Fec {
    pub(super) fn family(&self) -> AddressFamily {
        AddressFamily::of(self.prefix.ip())
    }

    pub(super) fn is_routed(&self) -> bool {
        self.connected || self.route.is_some()
    }

    /// The label that is advertised.
    pub(super) fn label(&self) -> Option<Label> {
        match self.offer {
            Offer::Nothing | Offer::Waiting | Offer::Starved => None,
            Offer::ImplicitNull => Some(Label::IMPLICIT_NULL),
            Offer::ExplicitNull if self.prefix.is_ipv4() => Some(Label::IPV4_EXPLICIT_NULL),
            Offer::ExplicitNull => Some(Label::IPV6_EXPLICIT_NULL),
            Offer::Own => self.lease.as_ref().map(LabelLease::label),
        }
    }
}

impl ShortHash {
    /// hashbrown takes a place from the lowest bits, and a tag from the highest.
    fn long(self) -> u64 {
        u64::from(self.0) << 32 | u64::from(self.0)
    }
}

impl Table {
    /// Eight prefixes in a row get places in a row. Networks are numbered in blocks and advertised
    /// in order, so most lookups then find their part of the index in the cache.
    fn hash(&self, prefix: IpNetwork) -> ShortHash {
        let length = u32::from(prefix.prefix());
        let number = match prefix.ip() {
            IpAddr::V4(address) => address.to_bits().unbounded_shr(32 - length).into(),
            IpAddr::V6(address) => address.to_bits().unbounded_shr(128 - length),
        };
        let block = self.hasher.hash_one((number / 8, length)) as u32;
        // A step for the place, and one for the tag.
        ShortHash(block.wrapping_add(number as u32 % 8 * (1 << 25 | 1)))
    }

    pub(super) fn find(&self, prefix: IpNetwork) -> Option<FecId> {
        let hash = self.hash(prefix);
        let is_it = |&(id, other): &_| other == hash && self[id].prefix == prefix;
        self.by_prefix.find(hash.long(), is_it).map(|&(id, _)| id)
    }

    pub(super) fn find_or_add(&mut self, prefix: IpNetwork) -> FecId {
        let (hash, fecs) = (self.hash(prefix), &mut self.fecs);
        let entry = self.by_prefix.entry(
            hash.long(),
            |&(id, other)| other == hash && fecs[id.index()].prefix == prefix,
            |(_, hash)| hash.long(),
        );
        match entry {
            Entry::Occupied(known) => known.get().0,
            Entry::Vacant(place) => {
                let index = fecs.insert(Fec {
                    prefix,
                    route: None,
                    connected: false,
                    lease: None,
                    offer: Offer::Nothing,
                    label_entry: Installed::Nothing,
                    prefix_entry: Installed::Nothing,
                });
                place.insert((FecId::new(index), hash)).get().0
            }
        }
    }

    pub(super) fn remove(&mut self, id: FecId) {
        let hash = self.hash(self[id].prefix);
        self.fecs.remove(id.index());
        if let Ok(entry) = self.by_prefix.find_entry(hash.long(), |&(other, _)| other == id) {
            entry.remove();
        }
    }

    pub(super) fn get(&self, id: FecId) -> Option<&Fec> {
        self.fecs.get(id.index())
    }

    pub(super) fn len(&self) -> usize {
        self.fecs.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (FecId, &Fec)> {
        self.fecs.iter().map(|(index, fec)| (FecId::new(index), fec))
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (FecId, &mut Fec)> {
        self.fecs.iter_mut().map(|(index, fec)| (FecId::new(index), fec))
    }

    /// The FECs for which `test` holds.
    pub(super) fn select(&self, test: impl Fn(&Fec) -> bool) -> impl Iterator<Item = FecId> {
        self.iter().filter(move |(_, fec)| test(fec)).map(|(id, _)| id)
    }
}

impl Index<FecId> for Table {
    type Output = Fec;

    fn index(&self, id: FecId) -> &Fec {
        &self.fecs[id.index()]
    }
}

impl IndexMut<FecId> for Table {
    fn index_mut(&mut self, id: FecId) -> &mut Fec {
        &mut self.fecs[id.index()]
    }
}

impl<T: Copy + Default + PartialEq> Column<T> {
    pub(super) fn get(&self, id: FecId) -> T {
        self.0.get(id.index()).copied().unwrap_or_default()
    }

    pub(super) fn set(&mut self, id: FecId, value: T) {
        if id.index() >= self.0.len() {
            self.0.resize(id.index() + 1, T::default());
        }
        self.0[id.index()] = value;
    }

    /// The FECs that have a value other than the default.
    pub(super) fn iter(&self) -> impl Iterator<Item = (FecId, T)> {
        let values = self.0.iter().enumerate().filter(|(_, value)| **value != T::default());
        values.map(|(index, value)| (FecId::new(index), *value))
    }
}

/// The prefix without any bits beyond its length.
pub(super) fn canonical(prefix: IpNetwork) -> IpNetwork {
    IpNetwork::new(prefix.network(), prefix.prefix()).unwrap_or(prefix)
}

/// Whether an address means anything to another router (RFC 7552 §7.1).
pub(crate) fn is_unicast(address: IpAddr) -> bool {
    let special = match address {
        IpAddr::V4(address) => address.is_broadcast(),
        IpAddr::V6(address) => address.to_ipv4_mapped().is_some(),
    };
    !(special || address.is_unspecified() || address.is_loopback() || address.is_multicast())
}

pub(crate) fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

pub(crate) fn is_routable(address: IpAddr) -> bool {
    is_unicast(address) && !is_link_local(address)
}

/// Whether a prefix may have a label (RFC 7552 §7.2).
pub(super) fn is_bindable(prefix: IpNetwork) -> bool {
    prefix.ip().is_unspecified() || is_routable(prefix.ip())
}
