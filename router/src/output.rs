//! What a router asks of its host.

use std::collections::{BTreeMap, VecDeque};

use ipnetwork::IpNetwork;
use switchback_mpls::fib::{Change, Entry, GroupId, Key, Leg, Origin, Selection, TunnelId, Via};
use switchback_mpls::{LabelStack, NextHop, RouterId};

use crate::Event;
use crate::oam::{Injection, OamOrder};

/// Something for the driver to do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Write to the forwarding tables.
    Forwarding(Change),
    /// Set or remove the kernel's route to another router's ID.
    Route {
        /// The router.
        to: RouterId,
        /// The way there, if there is one.
        via: Option<NextHop>,
    },
    /// Remove the forwarding entries of an earlier run that this one has not written again.
    Sweep,
    /// Tell the operator.
    Event(Event),
    /// Hand this to the [`Prober`](crate::oam::Prober).
    Oam(OamOrder),
    /// Send this through the forwarding tables.
    Inject(Injection),
}

/// Outputs that wait to be polled. It knows what the tables hold, so that nothing is written twice.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    queue: VecDeque<Output>,
    entries: BTreeMap<Key, Box<Entry>>,
    /// The prefixes that enter this router's tunnels. They are many, and need no whole entry each.
    steered: BTreeMap<IpNetwork, TunnelId>,
    /// The groups that are not on their working legs.
    selections: BTreeMap<GroupId, Selection>,
}

impl Outbox {
    pub(crate) fn pop(&mut self) -> Option<Output> {
        self.queue.pop_front()
    }

    pub(crate) fn push(&mut self, output: Output) {
        self.queue.push_back(output);
    }

    pub(crate) fn event(&mut self, event: Event) {
        self.push(Output::Event(event));
    }

    pub(crate) fn change(&mut self, change: Change) {
        match change {
            Change::Select(group, Selection::Working) => _ = self.selections.remove(&group),
            Change::Select(group, selection) => _ = self.selections.insert(group, selection),
            _ => {}
        }
        self.push(Output::Forwarding(change));
    }

    pub(crate) fn selection(&self, group: GroupId) -> Selection {
        self.selections.get(&group).copied().unwrap_or(Selection::Working)
    }

    pub(crate) fn entry(&self, key: Key) -> Option<&Entry> {
        self.entries.get(&key).map(Box::as_ref)
    }

    pub(crate) fn steered(&self, prefix: IpNetwork) -> Option<TunnelId> {
        self.steered.get(&prefix).copied()
    }

    /// Sends a prefix into a tunnel, or into none.
    pub(crate) fn steer(&mut self, prefix: IpNetwork, into: Option<TunnelId>) {
        let key = Key::Prefix(prefix, Origin::Tunnel);
        match into {
            Some(id) if self.steered.insert(prefix, id) != into => {
                self.entries.remove(&key);
                let leg = Leg { labels: LabelStack::new(), via: Via::Tunnel(id) };
                self.change(Change::Install(key, leg.into()));
            }
            None if self.steered.remove(&prefix).is_some() => self.change(Change::Remove(key)),
            _ => {}
        }
    }

    /// Makes the tables hold this under `key`.
    pub(crate) fn write(&mut self, key: Key, entry: Option<Entry>) {
        if self.entry(key) == entry.as_ref() {
            return;
        }
        match entry {
            Some(entry) => {
                self.entries.insert(key, Box::new(entry.clone()));
                self.change(Change::Install(key, entry));
            }
            None => {
                self.entries.remove(&key);
                self.change(Change::Remove(key));
            }
        }
    }
}
