//! Writing an LSP's Path, Resv and tears from its state.

use std::time::Duration;

use switchback_mpls::Label;

use super::checks::is_opaque;
use super::detour::route_from_merge;
use super::local::Local;
use crate::lsp::Side;
use crate::neighbor::{Envelope, Peer};
use crate::packet::{
    AdminStatus, Class, Float, Hop, InterfaceTlv, Message, MessageType, Node, Object, RouteHop,
    SessionAttribute, Style, TrafficSpec,
};
use crate::stored::{find, urgent_mark};
use crate::{Lsp, Role};

const CONTROLLED_LOAD: u8 = 5;
/// The C-Types of the two kinds of label.
const PLAIN: u8 = 1;
const GENERALIZED: u8 = 2;

pub(super) fn time_values(period: Duration) -> Object {
    Object::TimeValues(period.as_millis().clamp(1, u32::MAX.into()) as u32)
}

pub(super) fn recovery_label(lsp: &Lsp, label: Label) -> Object {
    match lsp.traits.generalized {
        true => Object::GeneralizedRecoveryLabel(label.value()),
        false => Object::RecoveryLabel(label),
    }
}

fn style(lsp: &Lsp) -> Object {
    let shared = lsp.traits.has(SessionAttribute::SHARED_EXPLICIT);
    let asked = Object::Style(if shared { Style::SHARED_EXPLICIT } else { Style::FIXED_FILTER });
    lsp.working.as_ref().and_then(|down| down.resv.of(Class::STYLE).next()).unwrap_or(asked)
}

/// What a tail reserves: what the sender described, in packets that fit the path (RFC 2210 §2.3.2).
fn tail_flowspec(lsp: &Lsp) -> Option<TrafficSpec> {
    let tspec = find!(lsp.path.of(Class::SENDER_TSPEC), SenderTspec)?;
    let mtu = find!(lsp.path.of(Class::ADSPEC), Adspec).map_or(u32::MAX, |adspec| adspec.mtu);
    let max_packet_size = tspec.max_packet_size.min(mtu);
    Some(TrafficSpec {
        service: CONTROLLED_LOAD,
        max_packet_size,
        more: Default::default(),
        ..tspec
    })
}

/// What a tail sends back of the Path's objects.
fn reflections(lsp: &Lsp) -> impl Iterator<Item = Object> {
    let status = find!(lsp.path.of(Class::ADMIN_STATUS), AdminStatus)
        .filter(|status| status.bits & AdminStatus::REFLECT != 0)
        .map(|status| AdminStatus { bits: status.bits & !AdminStatus::REFLECT });
    status.map(Object::AdminStatus).into_iter().chain(lsp.serial().map(urgent_mark))
}

impl Local {
    /// This router as the hop of a message. `handle` is given in answer to a Path.
    pub(super) fn hop_toward(&self, peer: Peer, handle: Option<u32>) -> Object {
        let own_handle = peer.interface.map_or(0, |interface| interface.0);
        let hop = Hop { address: self.address_toward(peer), handle: handle.unwrap_or(own_handle) };
        let Some(ends) = self.link(peer).and_then(|link| link.unnumbered) else {
            return Object::Hop(hop);
        };
        // RFC 3473 §8.1.2: both directions name the link as the upstream router does.
        let link = match handle {
            None => InterfaceTlv::Index { router: self.router_id(), id: ends.local_id },
            Some(_) => InterfaceTlv::Index { router: ends.remote_router.0, id: ends.remote_id },
        };
        Object::InterfaceHop((hop, vec![link]))
    }

    /// This router's end of the link to a peer, as a route names it.
    pub(super) fn own_end(&self, peer: Peer, flags: u8) -> RouteHop {
        match self.link(peer).and_then(|link| link.unnumbered) {
            Some(ends) => Node::Unnumbered {
                flags,
                attribute: 0,
                router: self.router_id(),
                id: ends.local_id,
            },
            None => Node::Ipv4 { address: self.address_toward(peer), prefix: 32, flags },
        }
        .into()
    }

    /// The objects that every message of a leg starts with.
    pub(super) fn opening(&self, lsp: &Lsp, side: Side, peer: Peer) -> Vec<Object> {
        let handle = match side {
            Side::Up(sender) => lsp.upstream(sender).map(|up| up.handle),
            _ => None,
        };
        let mut objects = Vec::with_capacity(16);
        objects.extend([Object::Session(lsp.session), self.hop_toward(peer, handle)]);
        objects
    }

    /// A Path is addressed to the tail, for each router to intercept. A neighbour known to take one
    /// addressed to itself gets that instead, which does not depend on its IP routes.
    pub(super) fn path_envelope(&self, lsp: &Lsp, side: Side, peer: Peer) -> Envelope {
        let reduces = self.neighbors.get(&peer).is_some_and(|neighbor| neighbor.reduces);
        match lsp.detour() {
            Some(via) if side == Side::Detour => Envelope::Through(via),
            _ if reduces || lsp.traits.urgent || lsp.traits.generalized => Envelope::Direct,
            _ => Envelope::Intercepted {
                source: lsp.sender.address,
                destination: lsp.session.destination,
            },
        }
    }

    pub(super) fn path(&self, lsp: &Lsp, side: Side, peer: Peer, period: Duration) -> Message {
        let via = lsp.detour().filter(|_| side == Side::Detour);
        let mut objects = self.opening(lsp, side, peer);
        objects.push(time_values(period));
        for mut object in lsp.path.all() {
            match (&mut object, via) {
                (Object::SenderTemplate(sender), _) => *sender = lsp.sender_on(side),
                (Object::RecordRoute(route), _) => route.insert(0, self.own_end(peer, 0)),
                (Object::UpstreamLabel(label), _) => {
                    *label = lsp.reverse_in_label().map_or(*label, Label::value);
                }
                (Object::Adspec(adspec), _) => {
                    adspec.hops = adspec.hops.saturating_add(1);
                    if let Some(link) = self.link(peer) {
                        adspec.mtu = adspec.mtu.min(link.mtu);
                        adspec.bandwidth =
                            Float(adspec.bandwidth.0.min(link.bandwidth.bytes_per_second()));
                    }
                }
                // RFC 4090 §6.4.3: a detour asks for no protection of its own.
                (Object::ExplicitRoute(route), Some(via)) => {
                    *route = route_from_merge(lsp, via, route)
                }
                (
                    Object::SessionAttribute(attribute)
                    | Object::SessionAttributeWithAffinities((_, attribute)),
                    Some(_),
                ) => {
                    attribute.flags &= !(SessionAttribute::LOCAL_PROTECTION
                        | SessionAttribute::BANDWIDTH_PROTECTION
                        | SessionAttribute::NODE_PROTECTION);
                }
                (Object::FastReroute(_) | Object::LabelSet(_), Some(_)) => continue,
                _ => {}
            }
            objects.push(object);
        }
        let reminded = lsp.working.as_ref().filter(|down| down.remind && side == Side::Working);
        objects
            .extend(reminded.and_then(|down| down.label).map(|label| recovery_label(lsp, label)));
        Message::new(MessageType::PATH, objects)
    }

    /// The Resv for a previous hop, if the LSP is up.
    pub(super) fn resv(
        &self,
        lsp: &Lsp,
        side: Side,
        peer: Peer,
        period: Duration,
    ) -> Option<Message> {
        let label = lsp.in_label?;
        let mut objects = self.opening(lsp, side, peer);
        objects.push(time_values(period));
        let flowspec = if lsp.role == Role::Tail {
            objects.extend(reflections(lsp));
            tail_flowspec(lsp)?
        } else {
            let down = lsp.supporting()?;
            let own = |class| matches!(class, Class::STYLE | Class::FLOWSPEC | Class::RECORD_ROUTE);
            objects.extend(down.resv.select(|class| !own(class)));
            let mut flowspec = find!(down.resv.of(Class::FLOWSPEC), Flowspec)?;
            if flowspec.bandwidth() != down.granted {
                flowspec.rate = Float(down.granted.bytes_per_second());
                flowspec.peak = flowspec.rate;
            }
            flowspec
        };
        objects.extend(lsp.annotations.all());
        objects.extend([
            style(lsp),
            Object::Flowspec(flowspec),
            Object::FilterSpec(lsp.sender_on(side)),
        ]);
        objects.push(match lsp.traits.generalized {
            true => Object::GeneralizedLabel(label.value()),
            false => Object::Label(label),
        });
        objects.extend(self.recorded_route(lsp, side, peer, label).map(Object::RecordRoute));
        Some(Message::new(MessageType::RESV, objects))
    }

    /// The route from this router to the tail (RFC 3209 §4.4.3). Some heads ask for it only by the
    /// label recording flag. Through a detour it stays as the working route last recorded it.
    fn recorded_route(
        &self,
        lsp: &Lsp,
        side: Side,
        peer: Peer,
        label: Label,
    ) -> Option<Vec<RouteHop>> {
        // A branch router stacks its backup's label on the merge router's, and so must learn that.
        let with_labels = lsp.traits.has(SessionAttribute::LABEL_RECORDING)
            || lsp.path_object(Class::SECONDARY_EXPLICIT_ROUTE).is_some();
        if !with_labels && lsp.path_object(Class::RECORD_ROUTE).is_none() {
            return None;
        }
        let flags = lsp.route_flags;
        let node_id =
            Node::Ipv4 { address: self.router_id(), prefix: 32, flags: flags | RouteHop::NODE_ID };
        let mut route = vec![node_id.into(), self.own_end(peer, flags)];
        let c_type = if lsp.traits.generalized { GENERALIZED } else { PLAIN };
        if with_labels {
            let entry = |flags, label: Label| Node::Label { flags, c_type, label: label.value() };
            route.push(entry(RouteHop::GLOBAL_LABEL, label).into());
            // RFC 3473 §5.2.1: the link's label for the other direction too.
            let back = lsp.upstream(lsp.sender_on(side).address).and_then(|up| up.reverse_label);
            route.extend(back.map(|label| entry(RouteHop::UPSTREAM_LABEL, label).into()));
        }
        let onward = lsp
            .working
            .as_ref()
            .and_then(|down| find!(down.resv.of(Class::RECORD_ROUTE), RecordRoute));
        route.extend(onward.into_iter().flatten());
        Some(route)
    }

    pub(super) fn path_tear(&self, lsp: &Lsp, side: Side, peer: Peer) -> Message {
        let mut objects = self.opening(lsp, side, peer);
        objects.extend(self.relayed.iter().filter(|object| is_opaque(object)).cloned());
        objects.push(Object::SenderTemplate(lsp.sender_on(side)));
        objects
            .extend(lsp.path.select(|class| matches!(class, Class::SENDER_TSPEC | Class::ADSPEC)));
        Message::new(MessageType::PATH_TEAR, objects)
    }

    pub(super) fn resv_tear(&self, lsp: &Lsp, side: Side, peer: Peer) -> Message {
        let mut objects = self.opening(lsp, side, peer);
        objects.extend(self.relayed.iter().filter(|object| is_opaque(object)).cloned());
        objects.push(style(lsp));
        objects.extend(tail_flowspec(lsp).map(Object::Flowspec));
        objects.push(Object::FilterSpec(lsp.sender_on(side)));
        Message::new(MessageType::RESV_TEAR, objects)
    }
}
