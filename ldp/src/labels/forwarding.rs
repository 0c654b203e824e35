//! From routes and bindings to local labels and forwarding entries.

use std::collections::BTreeMap;

use switchback_mpls::fib::{Action, Change, Key, Leg, Origin, Via};
use switchback_mpls::{Label, LabelLease, LabelPool, LabelStack};

use super::Labels;
use super::attributes::Attributes;
use super::next_hops::Downstream;
use super::peer::Sent;
use super::table::{FecId, Installed, Offer};
use super::work_set::WorkSet;
use crate::packet::AddressFamily;
use crate::{Config, Control};

/// Makes one write to the forwarding tables, and tells whether it succeeded.
pub(crate) type Write<'a> = &'a mut dyn FnMut(Change) -> bool;

#[derive(Debug)]
pub(super) struct Forwarding {
    pool: LabelPool,
    pub(super) leases: usize,
    /// Labels given up while a restarting peer may still send them (RFC 3478 §3.3).
    pub(super) resting: Vec<LabelLease>,
    /// The FECs that lack a label or an entry that they should have.
    pub(super) starved: WorkSet,
    /// The length of the shortest prefix ever labelled. A longer route without a label needs an
    /// entry that leaves it to the kernel, or the shorter prefix would take its traffic.
    shortest: BTreeMap<AddressFamily, u8>,
    /// Those entries are being written, and the short prefixes in `after_shields` wait for them.
    shielding: bool,
    after_shields: WorkSet,
    /// Entries from before a restart are still in use (RFC 3478 §3.2).
    recovering: bool,
}

impl Forwarding {
    pub(super) fn new(pool: LabelPool) -> Self {
        Self {
            pool,
            leases: 0,
            resting: Vec::new(),
            starved: WorkSet::default(),
            shortest: BTreeMap::new(),
            shielding: false,
            after_shields: WorkSet::default(),
            recovering: false,
        }
    }
}

impl Labels {
    /// Takes over an entry that survived a restart.
    pub(crate) fn preserve(&mut self, key: Key) {
        self.forwarding.recovering = true;
        if let Key::Prefix(prefix, Origin::Ldp) = key {
            let id = self.table.find_or_add(prefix);
            self.table[id].prefix_entry = Installed::Preserved;
        }
    }

    pub(crate) fn end_recovery(&mut self) {
        self.forwarding.recovering = false;
        self.backlog.extend(
            self.table.select(|fec| {
                fec.prefix_entry == Installed::Preserved || fec.offer == Offer::Waiting
            }),
        );
    }

    pub(crate) fn has_forwarding_work(&self) -> bool {
        !self.backlog.is_empty() || self.next_hops.outdated || self.forwarding.shielding
    }

    pub(crate) fn update_forwarding(&mut self, config: &Config, budget: usize, write: Write<'_>) {
        self.resolve_next_hops();
        for _ in 0..budget {
            if let Some(id) = self.backlog.pop() {
                if self.table.get(id).is_some() {
                    self.update(config, id, write);
                }
            } else if std::mem::take(&mut self.forwarding.shielding) {
                self.backlog.append(&mut self.forwarding.after_shields);
            } else {
                break;
            }
        }
    }

    fn update(&mut self, config: &Config, id: FecId, write: Write<'_>) {
        let ways = self.downstream(config, id);
        self.forwarding.starved.remove(id);
        self.update_label(config, id, &ways, write);
        self.update_prefix(id, &ways, write);
        self.update_attributes(config, id, &ways);

        let fec = &self.table[id];
        let in_use =
            fec.is_routed() || fec.lease.is_some() || fec.prefix_entry != Installed::Nothing;
        if in_use || self.peers.values().any(|peer| peer.knows(id)) {
            self.exchanges().for_each(|exchange| exchange.pending.insert(id));
        } else {
            self.table.remove(id);
        }
    }

    /// Decides what to offer, and keeps the label's entry for as long as a peer may use it.
    fn update_label(&mut self, config: &Config, id: FecId, ways: &[Downstream], write: Write<'_>) {
        let fec = &self.table[id];
        // Like FRR, give the default route no label: it mostly leads to a management network.
        let eligible = fec.is_routed()
            && fec.prefix.prefix() > 0
            && config.transport(fec.family()).is_some()
            && config.advertise.permits(fec.prefix);
        // After a restart the old label still forwards, and a new one that ended the LSP here would
        // take its place upstream.
        let may_lead = config.control == Control::Independent
            && (!self.forwarding.recovering || fec.lease.is_some());
        let ready = may_lead || !ways.is_empty() || self.is_at_edge(id);
        let offer = match (eligible, self.is_transit(id)) {
            (false, _) => Offer::Nothing,
            (true, false) if config.explicit_null => Offer::ExplicitNull,
            (true, false) => Offer::ImplicitNull,
            (true, true) if ready => Offer::Own,
            (true, true) => Offer::Waiting,
        };

        let fec = &mut self.table[id];
        fec.offer = offer;
        if offer == Offer::Own && fec.lease.is_none() {
            fec.lease = self.forwarding.pool.allocate();
            self.forwarding.leases += usize::from(fec.lease.is_some());
        }
        if let Some(label) = fec.lease.as_ref().map(LabelLease::label) {
            let known = || self.peers.values().any(|peer| peer.sent(id).label() == Some(label));
            // Where the next hop gave no label the LSP ends here, and the packet goes on as IP.
            let action =
                (offer == Offer::Own || known()).then(|| forward(ways).unwrap_or(Action::Pop));
            put(&mut fec.label_entry, Key::Label(label), action, write);
            if fec.label_entry == Installed::Nothing && !known() {
                let must_rest = self.peers.values().any(|peer| peer.restarting);
                self.forwarding.resting.extend(fec.lease.take().filter(|_| must_rest));
                self.forwarding.leases -= 1;
                if offer != Offer::Own {
                    self.backlog.extend(self.forwarding.starved.pop());
                }
            }
        }
        if offer == Offer::Own && fec.label_entry == Installed::Nothing {
            fec.offer = Offer::Starved;
            self.forwarding.starved.insert(id);
        }
    }

    /// Keeps the entry that puts unlabelled traffic on the LSP.
    fn update_prefix(&mut self, id: FecId, ways: &[Downstream], write: Write<'_>) {
        let fec = &self.table[id];
        let (family, length) = (fec.family(), fec.prefix.prefix());
        let shortest = self.forwarding.shortest.entry(family).or_insert(u8::MAX);
        let plain = |way: &Downstream| {
            way.label == Label::IMPLICIT_NULL && matches!(way.via, Via::Neighbor(_))
        };
        let action = if ways.iter().all(plain) {
            if fec.prefix_entry == Installed::Preserved
                && self.forwarding.recovering
                && ways.is_empty()
            {
                return;
            }
            (fec.is_routed() && length > *shortest).then_some(Action::Pop)
        } else {
            if length < *shortest {
                let exposed = length + 1..=std::mem::replace(shortest, length);
                self.backlog.extend(self.table.select(|other| {
                    other.family() == family && exposed.contains(&other.prefix.prefix())
                }));
                self.forwarding.shielding = true;
            }
            let is_host = length == if fec.prefix.is_ipv4() { 32 } else { 128 };
            if self.forwarding.shielding && !is_host && fec.prefix_entry != Installed::Forward {
                return self.forwarding.after_shields.insert(id);
            }
            forward(ways)
        };
        let fec = &mut self.table[id];
        if !put(&mut fec.prefix_entry, Key::Prefix(fec.prefix, Origin::Ldp), action, write) {
            self.forwarding.starved.insert(id);
        }
    }

    /// LMp.22 to 27: peers hear of a change in what goes with the label.
    fn update_attributes(&mut self, config: &Config, id: FecId, ways: &[Downstream]) {
        let received = ways.iter().filter_map(|way| self.peers.get(&way.peer)?.attributes(id));
        let new = match received.max_by_key(|attributes| attributes.path_length()) {
            _ if self.table[id].label().is_none() => Attributes::default(),
            Some(longest) => longest.next_hop(config),
            None if self.is_transit(id) && !self.is_at_edge(id) => {
                Attributes::default().next_hop(config)
            }
            None => Attributes::first_hop(config),
        };
        if self.attributes.get(&id).map_or(new.is_empty(), |old| *old == new) {
            return;
        }
        if new.is_empty() {
            self.attributes.remove(&id);
        } else {
            self.attributes.insert(id, new);
        }
        for exchange in self.exchanges() {
            if let Sent::Advertised(label) = exchange.sent.get(id) {
                exchange.sent.set(id, Sent::Outdated(label));
            }
        }
    }
}

fn forward(ways: &[Downstream]) -> Option<Action> {
    let leg = |way: &Downstream| Leg { labels: LabelStack::from_slice(&[way.label]), via: way.via };
    (!ways.is_empty()).then(|| Action::Forward(ways.iter().map(leg).collect()))
}

/// Makes the entry under `key` do `action`, or removes it. If the tables refuse, the old entry goes
/// too, since its label may no longer be the FEC's.
fn put(installed: &mut Installed, key: Key, action: Option<Action>, write: Write<'_>) -> bool {
    let wanted = match action {
        None => Installed::Nothing,
        Some(Action::Pop) => Installed::Pop,
        Some(_) => Installed::Forward,
    };
    if wanted == *installed && wanted != Installed::Forward {
        return true;
    }
    if action.is_some_and(|action| write(Change::Install(key, action.into()))) {
        *installed = wanted;
    } else if std::mem::replace(installed, Installed::Nothing) != Installed::Nothing {
        write(Change::Remove(key));
    }
    *installed == wanted
}
