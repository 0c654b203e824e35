//! Address and label messages from a peer. The step numbers are those of RFC 5036 appendix A.

use ipnetwork::IpNetwork;
use switchback_mpls::Label;

use super::Labels;
use super::advertise::{pay_release, release};
use super::attributes::Attributes;
use super::peer::{Received, Sent};
use super::table::{FecId, Offer, canonical, is_bindable, is_unicast};
use crate::outbox::Outbox;
use crate::packet::{
    AddressFamily, Binding, FecElement, LdpId, Message, MessageType, Status, StatusCode, Tlv, Value,
};
use crate::{Config, Counters, Retention};

/// The most addresses kept for one peer.
const MAX_ADDRESSES: usize = 65_536;

/// One message or a run of bindings, and what handling it may touch.
pub(crate) struct Inbound<'a, M: ?Sized = Message> {
    pub(crate) config: &'a Config,
    pub(crate) peer: LdpId,
    pub(crate) message: &'a M,
    pub(crate) out: &'a mut Outbox,
    pub(crate) counters: &'a mut Counters,
}

/// What a FEC element stands for here.
#[derive(Clone, Copy)]
enum Scope {
    One(IpNetwork),
    /// Every prefix, or every one of a family.
    All(Option<AddressFamily>),
    /// A pseudowire or a CR-LSP, for which this router has no use.
    Foreign,
}

/// An error is the code of the Notification that answers the message.
type Outcome = Result<(), StatusCode>;

impl Scope {
    fn of(element: &FecElement) -> Result<Self, StatusCode> {
        Ok(match element {
            FecElement::Prefix(prefix) => Self::One(canonical(*prefix)),
            FecElement::Host(address) => Self::One((*address).into()),
            FecElement::Wildcard => Self::All(None),
            FecElement::TypedWildcard { .. } => match element.wildcard_family() {
                Some(family) if family.octets().is_some() => Self::All(Some(family)),
                Some(_) => return Err(StatusCode::UNSUPPORTED_ADDRESS_FAMILY),
                None => return Err(StatusCode::UNKNOWN_FEC),
            },
            _ => Self::Foreign,
        })
    }
}

impl Binding {
    /// Whether a Label Mapping may say this.
    pub(crate) fn check(self, config: &Config) -> Outcome {
        let family = AddressFamily::of(self.prefix.ip());
        config.transport(family).ok_or(StatusCode::UNSUPPORTED_ADDRESS_FAMILY)?;
        let nulls = [Label::IMPLICIT_NULL, Label::IPV4_EXPLICIT_NULL, Label::IPV6_EXPLICIT_NULL];
        let is_usable = !self.label.is_reserved() || nulls.contains(&self.label);
        is_usable.then_some(()).ok_or(StatusCode::MALFORMED_TLV_VALUE)
    }
}

impl Labels {
    /// Acts on bindings that have passed [`Binding::check`].
    pub(crate) fn handle_bindings(&mut self, inbound: &mut Inbound<'_, [Binding]>) {
        let none = Attributes::default();
        for binding in inbound.message {
            self.handle_mapping(inbound, canonical(binding.prefix), binding.label, &none);
        }
    }

    /// Acts on a message that has passed [`Message::check`].
    pub(crate) fn handle(&mut self, inbound: &mut Inbound<'_>) -> Outcome {
        let message = inbound.message;
        if matches!(message.kind, MessageType::ADDRESS | MessageType::ADDRESS_WITHDRAW) {
            return self.handle_addresses(inbound);
        }
        // RFC 5918 §4: a typed wildcard stands alone, whatever is sent beside it.
        let typed = message.fec().iter().find(|e| matches!(e, FecElement::TypedWildcard { .. }));
        let elements = typed.map_or(message.fec(), std::slice::from_ref);
        if elements.len() > 1 && elements.contains(&FecElement::Wildcard) {
            return Err(StatusCode::MALFORMED_TLV_VALUE);
        }
        for element in elements {
            let scope = Scope::of(element)?;
            self.walked |= matches!(scope, Scope::All(_));
            match (message.kind, scope) {
                (MessageType::LABEL_MAPPING, Scope::One(prefix)) => {
                    let label = message.label().ok_or(StatusCode::MISSING_MESSAGE_PARAMETERS)?;
                    Binding { prefix, label }.check(inbound.config)?;
                    self.handle_mapping(inbound, prefix, label, &Attributes::of(message))
                }
                (MessageType::LABEL_REQUEST, Scope::One(prefix)) => {
                    self.handle_request(inbound, prefix)?
                }
                (MessageType::LABEL_REQUEST, Scope::All(Some(family))) => {
                    self.handle_request_for_all(inbound, family)?
                }
                (MessageType::LABEL_REQUEST, Scope::Foreign) => return Err(StatusCode::NO_ROUTE),
                (MessageType::LABEL_ABORT_REQUEST, Scope::One(prefix)) => {
                    self.handle_abort(inbound, prefix)
                }
                (MessageType::LABEL_WITHDRAW, scope) => {
                    self.handle_withdraw(inbound, element, scope)
                }
                (MessageType::LABEL_RELEASE, scope) => self.handle_release(inbound, scope),
                (_, Scope::Foreign) => inbound.counters.discard("unused-fec-type"),
                _ => return Err(StatusCode::UNKNOWN_FEC),
            }
        }
        Ok(())
    }

    /// An advisory Notification (§A.1.9 to A.1.12).
    pub(crate) fn handle_status(&mut self, peer: LdpId, status: Status) {
        let Some(peer) = self.peers.get_mut(&peer) else { return };
        let Some(exchange) = &mut peer.session else { return };
        match status.code {
            StatusCode::LABEL_RESOURCES_AVAILABLE if exchange.exhausted => {
                exchange.exhausted = false;
                self.walked = true;
                exchange.pending.extend(self.table.select(|fec| fec.route.is_some()));
            }
            StatusCode::NO_LABEL_RESOURCES => exchange.exhausted = true,
            _ => {}
        }
        if let Some(&id) = exchange.asked.get(&status.message_id) {
            let waits = status.code == StatusCode::NO_LABEL_RESOURCES;
            peer.set_received(id, if waits { Received::Nothing } else { Received::Refused });
            // The request may have been all that kept the FEC in the table.
            self.backlog.insert(id);
        }
    }

    fn handle_addresses(&mut self, inbound: &mut Inbound<'_>) -> Outcome {
        let Some(peer) = self.peers.get_mut(&inbound.peer) else { return Ok(()) };
        for value in inbound.message.values() {
            let Value::AddressList(family, addresses) = value else { continue };
            inbound.config.transport(*family).ok_or(StatusCode::UNSUPPORTED_ADDRESS_FAMILY)?;
            for &address in addresses {
                peer.stale_addresses.remove(&address);
                if inbound.message.kind == MessageType::ADDRESS_WITHDRAW {
                    self.next_hops.outdated |= peer.addresses.remove(&address);
                } else if !is_unicast(address) {
                    inbound.counters.discard("unusable-address");
                } else if peer.addresses.len() >= MAX_ADDRESSES {
                    inbound.counters.discard("too-many-addresses");
                } else {
                    self.next_hops.outdated |= peer.addresses.insert(address);
                }
            }
        }
        Ok(())
    }

    /// §A.1.2.
    fn handle_mapping<M: ?Sized>(
        &mut self,
        inbound: &mut Inbound<'_, M>,
        prefix: IpNetwork,
        label: Label,
        attributes: &Attributes,
    ) {
        let config = inbound.config;
        let Some(peer) = self.peers.get_mut(&inbound.peer) else { return };
        if !is_bindable(prefix) {
            inbound.counters.discard("unusable-prefix");
            return;
        }
        let is_new = || self.table.find(prefix).is_none_or(|id| !peer.received.get(id).occupies());
        if (peer.occupied >= config.max_bindings || peer.is_overweight()) && is_new() {
            inbound.counters.discard("too-many-bindings");
            release(inbound.out, prefix, label, Some(StatusCode::NO_LABEL_RESOURCES));
            peer.session.iter_mut().for_each(|exchange| exchange.overflowed = true);
            self.table
                .find(prefix)
                .into_iter()
                .for_each(|id| peer.set_received(id, Received::Refused));
            return;
        }
        let loops = attributes.show_a_loop(config);
        // Such a FEC must not enter the table, where it would count towards no limit.
        if loops && self.table.find(prefix).is_none() {
            inbound.counters.refuse(StatusCode::LOOP_DETECTED);
            release(inbound.out, prefix, label, Some(StatusCode::LOOP_DETECTED));
            return;
        }

        let id = self.table.find_or_add(prefix);
        match peer.received.get(id) {
            // LMp.10a
            Received::Held(old) if old != label => release(inbound.out, prefix, old, None),
            old => drop(pay_release(inbound.out, prefix, old)),
        }
        if loops {
            inbound.counters.refuse(StatusCode::LOOP_DETECTED);
            peer.set_received(id, Received::Looping(label));
        } else if peer.is_overweight() {
            inbound.counters.discard("too-many-attributes");
            peer.hold(id, label, &Attributes::default());
        } else {
            peer.hold(id, label, attributes);
        }
        if config.retention == Retention::Conservative {
            peer.session.iter_mut().for_each(|exchange| exchange.pending.insert(id));
        }
        if self.has_use_for(id, inbound.peer) {
            self.backlog.insert(id);
        }
    }

    /// §A.1.1, up to LRq.8.
    fn handle_request(&mut self, inbound: &mut Inbound<'_>, prefix: IpNetwork) -> Outcome {
        let attributes = Attributes::of(inbound.message);
        if attributes.show_a_loop(inbound.config) {
            return Err(StatusCode::LOOP_DETECTED);
        }
        let id = self.table.find(prefix).filter(|&id| self.table[id].is_routed());
        let id = id.ok_or(StatusCode::NO_ROUTE)?;
        self.resolve_next_hops();
        if self.is_next_hop(id, inbound.peer) {
            return Err(StatusCode::LOOP_DETECTED);
        }
        let overweight = self.is_overweight(inbound.peer);
        let Some(exchange) = self.exchange(inbound.peer) else { return Ok(()) };
        if exchange.requests.contains_key(&(id, inbound.message.id)) {
            inbound.counters.discard("duplicate-request");
        } else if overweight {
            exchange.told_exhausted = true;
            return Err(StatusCode::NO_LABEL_RESOURCES);
        } else {
            exchange.add_request(id, inbound.message.id, attributes);
        }
        Ok(())
    }

    /// RFC 5918 §4.
    fn handle_request_for_all(&mut self, inbound: &Inbound<'_>, family: AddressFamily) -> Outcome {
        let exchange = self.peers.get_mut(&inbound.peer).and_then(|peer| peer.session.as_mut());
        let exchange = exchange.filter(|exchange| exchange.terms.families.contains(&family));
        let exchange = exchange.ok_or(StatusCode::UNSUPPORTED_ADDRESS_FAMILY)?;
        exchange.sweeps.insert(family, Some(inbound.message.id));
        for id in self.table.select(|fec| fec.is_routed() && fec.family() == family) {
            match exchange.sent.get(id) {
                Sent::Advertised(label) => exchange.sent.set(id, Sent::Outdated(label)),
                Sent::Declined => exchange.sent.set(id, Sent::Nothing),
                _ => {}
            }
            exchange.pending.insert(id);
        }
        Ok(())
    }

    /// §A.1.3. Our own request stands, since this router is an ingress of the FEC too.
    fn handle_abort(&mut self, inbound: &mut Inbound<'_>, prefix: IpNetwork) {
        let Inbound { message, peer, .. } = *inbound;
        if let Some((id, request)) = self.table.find(prefix).zip(message.request_id())
            && self.exchange(peer).is_some_and(|exchange| exchange.remove_request(id, request))
        {
            let status =
                Status::new(StatusCode::LABEL_REQUEST_ABORTED).about(message.kind, message.id);
            inbound.out.notify(status, Some(Value::RequestId(request)));
            self.backlog.insert(id);
        }
    }

    /// §A.1.5.
    fn handle_withdraw(&mut self, inbound: &mut Inbound<'_>, element: &FecElement, scope: Scope) {
        let only = inbound.message.label();
        let Some(peer) = self.peers.get(&inbound.peer) else { return };
        let withdrawn = |id: FecId| {
            let label = peer.received.get(id).label()?;
            only.is_none_or(|only| only == label).then_some((id, label))
        };
        let candidates = peer.received.iter().map(|(id, _)| id);
        let withdrawn: Vec<_> = self.within(scope, candidates).filter_map(withdrawn).collect();
        // For a label that we hold, the Release is made when the connection has room for it.
        let deferred = matches!(element, FecElement::Prefix(_)) && !withdrawn.is_empty();
        let Some(peer) = self.peers.get_mut(&inbound.peer) else { return };
        for (id, label) in withdrawn {
            peer.set_received(
                id,
                if deferred { Received::Withdrawn(label) } else { Received::Nothing },
            );
            self.backlog.insert(id);
        }
        if !deferred {
            let values = [Value::fec(element.clone())].into_iter().chain(only.map(Value::Label));
            inbound.out.send_tlvs(MessageType::LABEL_RELEASE, values.map(Tlv::from));
        }
    }

    /// §A.1.4.
    fn handle_release(&mut self, inbound: &Inbound<'_>, scope: Scope) {
        // The mapping refused may not be our latest, which the peer would then still hold. So the
        // label counts as advertised: it is sent again when its path changes, and withdrawn.
        if inbound.message.status().is_some_and(|status| status.code == StatusCode::LOOP_DETECTED) {
            return;
        }
        let only = inbound.message.label();
        let Some(exchange) = self.peers.get(&inbound.peer).and_then(|peer| peer.session.as_ref())
        else {
            return;
        };
        let released = self.within(scope, exchange.sent.iter().map(|(id, _)| id)).filter(|&id| {
            exchange.sent.get(id).label().is_some_and(|label| only.is_none_or(|only| only == label))
        });
        for id in released.collect::<Vec<_>>() {
            if self.table[id].offer != Offer::Own {
                self.backlog.insert(id);
            }
            let Some(exchange) = self.exchange(inbound.peer) else { return };
            let answers = matches!(exchange.sent.get(id), Sent::Withdrawn(_));
            exchange.sent.set(id, if answers { Sent::Nothing } else { Sent::Declined });
            exchange.pending.insert(id);
        }
    }

    /// The FECs that a scope covers. For a wildcard only `candidates` are considered.
    fn within(
        &self,
        scope: Scope,
        candidates: impl Iterator<Item = FecId>,
    ) -> impl Iterator<Item = FecId> {
        let (one, all) = match scope {
            Scope::One(prefix) => (self.table.find(prefix), None),
            Scope::All(family) => {
                let matches =
                    move |&id: &FecId| family.is_none_or(|f| self.table[id].family() == f);
                (None, Some(candidates.filter(matches)))
            }
            Scope::Foreign => (None, None),
        };
        one.into_iter().chain(all.into_iter().flatten())
    }
}
