//! What to tell a peer next. Messages are made only as its connection has room for them.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use switchback_mpls::Label;

use super::Labels;
use super::attributes::Attributes;
use super::peer::{Exchange, Received, Sent};
use super::table::{FecId, Offer};
use crate::outbox::Outbox;
use crate::packet::{
    AddressFamily, Binding, FecElement, LdpId, MessageType, Status, StatusCode, Tlv, Value,
};
use crate::{Config, Retention};

/// How many FECs are looked at for one PDU, at most.
const BUDGET: usize = 2048;

impl Labels {
    pub(crate) fn has_output(&self, peer: LdpId) -> bool {
        self.peers.get(&peer).and_then(|peer| peer.session.as_ref()).is_some_and(|exchange| {
            exchange.addresses_outdated
                || !exchange.pending.is_empty()
                || (!exchange.sweeps.is_empty() && self.backlog.is_empty())
                || (exchange.told_exhausted && self.has_resources(peer))
        })
    }

    /// Queues about one PDU's worth of messages.
    pub(crate) fn advertise(&mut self, config: &Config, peer: LdpId, out: &mut Outbox) {
        self.resolve_next_hops();
        self.advertise_addresses(peer, out);
        for _ in 0..BUDGET {
            if out.fills_a_pdu() {
                return;
            }
            let Some(exchange) = self.exchange(peer) else { return };
            match exchange.pending.pop() {
                Some(id) if self.table.get(id).is_some() => {
                    self.settle_theirs(config, peer, id, out);
                    self.settle_ours(config, peer, id, out);
                }
                Some(_) => {}
                None => return self.conclude(peer, out),
            }
        }
    }

    pub(super) fn exchange(&mut self, peer: LdpId) -> Option<&mut Exchange> {
        self.peers.get_mut(&peer)?.session.as_mut()
    }

    /// Whether the peer's next request would be refused neither for want of labels nor of memory.
    fn has_resources(&self, peer: LdpId) -> bool {
        self.backlog.is_empty() && self.forwarding.starved.is_empty() && !self.is_overweight(peer)
    }

    pub(super) fn is_overweight(&self, peer: LdpId) -> bool {
        self.peers.get(&peer).is_some_and(|peer| peer.is_overweight())
    }

    /// RFC 5036 §3.5.5.1, RFC 7552 §7.1.
    fn advertise_addresses(&mut self, peer: LdpId, out: &mut Outbox) {
        let exchange = self.peers.get_mut(&peer).and_then(|peer| peer.session.as_mut());
        let Some(exchange) = exchange.filter(|exchange| exchange.addresses_outdated) else {
            return;
        };
        let mut send = |kind, family, addresses: BTreeSet<IpAddr>| {
            let list: Vec<_> =
                addresses.into_iter().filter(|&a| AddressFamily::of(a) == family).collect();
            for chunk in list.chunks(out.room() / family.octets().unwrap_or(16)) {
                out.send(kind, [Value::AddressList(family, chunk.to_vec())]);
            }
        };
        for &family in &exchange.terms.families {
            send(MessageType::ADDRESS, family, &self.addresses - &exchange.addresses_sent);
            send(MessageType::ADDRESS_WITHDRAW, family, &exchange.addresses_sent - &self.addresses);
        }
        exchange.addresses_sent.clone_from(&self.addresses);
        exchange.addresses_outdated = false;
    }

    /// What follows the last pending FEC: End-of-LIB (RFC 5919 §4), and ResA.2.
    fn conclude(&mut self, peer: LdpId, out: &mut Outbox) {
        let (settled, has_resources) = (self.backlog.is_empty(), self.has_resources(peer));
        let Some(exchange) = self.exchange(peer) else { return };
        if has_resources && std::mem::take(&mut exchange.told_exhausted) {
            out.notify(Status::new(StatusCode::LABEL_RESOURCES_AVAILABLE), None);
        }
        while settled && let Some((family, _)) = exchange.sweeps.pop_first() {
            if exchange.terms.end_of_lib {
                let all = Value::fec(FecElement::all_prefixes(family));
                out.notify(Status::new(StatusCode::END_OF_LIB), Some(all));
            }
        }
    }

    /// Requests, aborts and releases, until we hold the peer's label exactly if we want it.
    fn settle_theirs(&mut self, config: &Config, peer_id: LdpId, id: FecId, out: &mut Outbox) {
        let Some(peer) = self.peers.get(&peer_id) else { return };
        let Some(exchange) = &peer.session else { return };
        let fec = &self.table[id];
        let conservative = config.retention == Retention::Conservative;
        let asks = (conservative || exchange.terms.on_demand || exchange.overflowed)
            && !exchange.exhausted;
        let wanted = || {
            self.has_use_for(id, peer_id)
                && exchange.terms.families.contains(&fec.family())
                && Self::accepts(config, peer_id, fec.prefix)
        };
        let new = match peer.received.get(id) {
            // FEC.4, NH.15, LRq.10
            Received::Nothing if asks && wanted() => {
                let upstream = self.peers.values().find_map(|p| p.session.as_ref()?.request(id));
                let attributes = upstream
                    .map(|(_, attributes)| attributes.next_hop(config))
                    .filter(|attributes| attributes.octets() <= out.room())
                    .unwrap_or_else(|| Attributes::first_hop(config));
                let tlvs = [Tlv::from(fec_of(fec.prefix))].into_iter().chain(attributes.tlvs());
                Received::Requested(out.send_tlvs(MessageType::LABEL_REQUEST, tlvs))
            }
            // NH.8. Should the mapping cross this message, it is handled like any other.
            Received::Requested(request) if !wanted() => {
                let values = [fec_of(fec.prefix), Value::RequestId(request)];
                out.send(MessageType::LABEL_ABORT_REQUEST, values);
                Received::Nothing
            }
            // LMp.32, NH.4
            Received::Held(label) if conservative && !wanted() => {
                release(out, fec.prefix, label, None);
                Received::Nothing
            }
            old => match pay_release(out, fec.prefix, old) {
                Some(new) => new,
                None => return,
            },
        };
        if let Some(peer) = self.peers.get_mut(&peer_id) {
            peer.set_received(id, new);
        }
        if new == Received::Nothing {
            self.backlog.insert(id);
        }
    }

    /// Mappings and withdrawals, until the peer knows our label exactly if it should.
    fn settle_ours(&mut self, config: &Config, peer: LdpId, id: FecId, out: &mut Outbox) {
        let Some(exchange) = self.peers.get_mut(&peer).and_then(|p| p.session.as_mut()) else {
            return;
        };
        let (fec, attributes) = (&self.table[id], self.attributes.get(&id));
        let allowed = exchange.terms.families.contains(&fec.family())
            && config.neighbors.get(&peer.router).is_none_or(|n| n.advertise.permits(fec.prefix))
            && attributes.is_none_or(|attributes| attributes.octets() <= out.room());
        let offer = fec.label().filter(|_| allowed);
        let map = |out: &mut Outbox, label, request: Option<u32>| {
            if request.is_none() && attributes.is_none() {
                out.send_binding(Binding { prefix: fec.prefix, label });
            } else {
                let fixed = [fec_of(fec.prefix), Value::Label(label)];
                let tlvs = fixed.into_iter().chain(request.map(Value::RequestId)).map(Tlv::from);
                let more = attributes.into_iter().flat_map(Attributes::tlvs);
                out.send_tlvs(MessageType::LABEL_MAPPING, tlvs.chain(more));
            }
            Sent::Advertised(label)
        };

        let old = exchange.sent.get(id);
        let mut sent = match old {
            // NH.18, LWd.11, NoLS.1
            Sent::Advertised(label) | Sent::Outdated(label) if offer != Some(label) => {
                out.send(MessageType::LABEL_WITHDRAW, [fec_of(fec.prefix), Value::Label(label)]);
                Sent::Withdrawn(label)
            }
            Sent::Declined if offer.is_none() => {
                self.backlog.insert(id);
                Sent::Nothing
            }
            _ => old,
        };

        // LRq.9, LMp.29, SL.10. A FEC in the backlog comes here again once its offer is known.
        while !self.backlog.contains(id)
            && let Some((request, _)) = exchange.request(id)
        {
            if out.fills_a_pdu() {
                exchange.pending.insert(id);
                break;
            }
            let refusal = |code| Status::new(code).about(MessageType::LABEL_REQUEST, request);
            match (offer, fec.offer) {
                (Some(_), _) if matches!(sent, Sent::Withdrawn(_)) => break,
                (Some(label), _) => sent = map(out, label, Some(request)),
                (None, Offer::Waiting) if allowed => break,
                (None, Offer::Starved) if allowed => {
                    exchange.told_exhausted = true;
                    out.notify(refusal(StatusCode::NO_LABEL_RESOURCES), None);
                }
                (None, _) => out.notify(refusal(StatusCode::NO_ROUTE), None),
            }
            exchange.remove_request(id, request);
            if !fec.is_routed() && exchange.request(id).is_none() {
                self.backlog.insert(id);
            }
        }

        // FEC.1, LMp.21, LMp.25, and RFC 5918 §4
        if let Some(label) = offer {
            let wildcard = exchange.sweeps.get(&fec.family()).copied().flatten();
            let unasked = !exchange.terms.on_demand || wildcard.is_some();
            if matches!(sent, Sent::Outdated(_)) || (sent == Sent::Nothing && unasked) {
                sent = map(out, label, wildcard);
            }
        }
        if sent != old {
            exchange.sent.set(id, sent);
        }
    }
}

fn fec_of(prefix: IpNetwork) -> Value {
    Value::fec(FecElement::Prefix(prefix))
}

pub(super) fn release(out: &mut Outbox, prefix: IpNetwork, label: Label, why: Option<StatusCode>) {
    let status = why.map(|code| Tlv { ignorable: true, ..Value::Status(Status::new(code)).into() });
    let tlvs = [fec_of(prefix), Value::Label(label)].map(Tlv::from).into_iter().chain(status);
    out.send_tlvs(MessageType::LABEL_RELEASE, tlvs);
}

/// Sends the Label Release that is owed, if one is, and gives the state that follows.
pub(super) fn pay_release(
    out: &mut Outbox,
    prefix: IpNetwork,
    state: Received,
) -> Option<Received> {
    let (label, why, next) = match state {
        // LWd.2
        Received::Withdrawn(label) => (label, None, Received::Nothing),
        // LMp.8
        Received::Looping(label) => (label, Some(StatusCode::LOOP_DETECTED), Received::Refused),
        _ => return None,
    };
    release(out, prefix, label, why);
    Some(next)
}
