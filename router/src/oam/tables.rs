//! The control plane's labels, as LSP ping sees them.

use switchback_mpls::fib::{Action, Entry, Key, Leg, Selection, Via};
use switchback_mpls::{Label, Model, NextHop};
use switchback_oam::ping::{Downstream, DownstreamLabel, Fec, LabelTable, Operation, Protocol};
use switchback_rsvp_te::packet::{Sender, Session};

use super::LdpLabels;
use crate::Router;
use crate::config::InterfaceConfig;

pub(super) struct Tables<'a> {
    pub(super) router: &'a Router,
    pub(super) ldp: &'a dyn LdpLabels,
    /// The interface that a request came in by.
    pub(super) arrival: Option<&'a InterfaceConfig>,
}

impl Tables<'_> {
    /// Where an entry's packets go just now.
    pub(super) fn downstreams(&self, entry: &Entry, protocol: Protocol) -> Vec<Downstream> {
        let legs = self.legs(entry);
        legs.iter()
            .map(|leg| self.follow(leg, protocol).unwrap_or_else(Downstream::unknown))
            .collect()
    }

    fn legs(&self, entry: &Entry) -> Vec<Leg> {
        if let Action::Protected { group, merge_labels, .. } = entry.action
            && let Selection::Backup { slot, label, next_hop } = self.router.outbox.selection(group)
        {
            let mut leg = Leg::to_neighbor(label, next_hop);
            leg.labels.extend(merge_labels.get(usize::from(slot)).copied());
            return vec![leg];
        }
        entry.action.legs().to_vec()
    }

    /// A leg's first hop, unless a trace cannot see it: in a pipe-model tunnel no TTL expires.
    fn follow(&self, leg: &Leg, protocol: Protocol) -> Option<Downstream> {
        let labels = leg.labels.iter().map(|&label| DownstreamLabel { label, protocol });
        match leg.via {
            Via::Neighbor(NextHop { interface, address }) => {
                let mtu = self.router.ports.get(&interface).map_or(0, |port| port.interface.mtu);
                Some(Downstream::new(address, mtu.try_into().unwrap_or(u16::MAX), labels.collect()))
            }
            Via::Tunnel(id) => {
                let tunnel = self.router.outbox.entry(Key::Tunnel(id));
                let tunnel = tunnel.filter(|tunnel| tunnel.model == Model::Uniform)?;
                let mut outer = self.follow(self.legs(tunnel).first()?, Protocol::RSVP_TE)?;
                outer.labels.extend(labels);
                Some(outer)
            }
        }
    }
}

impl LabelTable for Tables<'_> {
    fn operation(&self, label: Label) -> Option<Operation> {
        let key = Key::Label(label);
        let (entry, protocol) = match self.router.outbox.entry(key) {
            Some(entry) => (entry.clone(), Protocol::RSVP_TE),
            None => (self.ldp.entry(key)?, Protocol::LDP),
        };
        // LDP pops a label of its own only where the next hop gave none: the LSP ends too soon.
        Some(match self.downstreams(&entry, protocol) {
            none if none.is_empty() && protocol == Protocol::RSVP_TE => Operation::Pop,
            branches => Operation::Switch(branches),
        })
    }

    fn binding(&self, fec: &Fec) -> Option<Label> {
        match *fec {
            Fec::Ldp(prefix) => self.ldp.local_label(prefix),
            Fec::Rsvp { endpoint, tunnel_id, extended_tunnel_id, sender, lsp_id } => {
                let session = Session {
                    destination: endpoint,
                    call_id: 0,
                    tunnel_id,
                    extended_id: extended_tunnel_id,
                };
                let sender = Sender { address: sender, reserved: 0, lsp_id };
                self.router.speaker.find(session, sender)?.in_label()
            }
            _ => None,
        }
    }

    /// LDP's labels may also come out of a tunnel, and so by any interface that has RSVP.
    fn serves_interface(&self, protocol: Protocol) -> bool {
        self.arrival.is_none_or(|it| it.rsvp || (it.ldp && protocol == Protocol::LDP))
    }
}
