//! Answers echo requests by comparing how they arrived with what the control plane holds
//! (RFC 8029 §4.4, §4.5).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use switchback_mpls::Label;
use switchback_mpls::fib::MAX_DEPTH;

use super::{
    Downstream, DownstreamLabel, Fec, Message, MessageType, Protocol, ReplyMode, ReturnCode,
    Timestamp, Tlv,
};
use crate::Discard;

const COPY_PAD: u8 = 2;

/// What a router does with a label.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// It pops the label and goes on with what lies beneath.
    Pop,
    /// It sends the packet on, to one of these. With none, it sends it on unlabelled.
    Switch(Vec<Downstream>),
}

/// What a responder needs to know of its router.
pub trait LabelTable {
    /// What is done with an unreserved label, if it has an entry.
    fn operation(&self, label: Label) -> Option<Operation>;

    /// The label that this router has given out for a FEC, implicit null included.
    fn binding(&self, fec: &Fec) -> Option<Label>;

    /// Whether this protocol may have given out a label for the interface that the request came in
    /// by. Only a router that can rule it out says no, and so answers with return code 12.
    fn serves_interface(&self, _protocol: Protocol) -> bool {
        true
    }
}

/// How a request reached this router.
#[derive(Clone, Copy, Debug)]
pub struct Arrival<'a> {
    /// The addresses of the interface that it came in by.
    pub addresses: &'a [IpAddr],
    /// Its labels and their TTLs, outermost first.
    pub labels: &'a [(Label, u8)],
    /// The time of day.
    pub time: Timestamp,
}

/// A reply, to be sent to the request's source from [`PORT`](super::PORT) with TTL 255.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// The message. Its reply mode says whether the IP header needs Router Alert.
    pub message: Message,
    /// The TOS octet that the requester asked for.
    pub tos: Option<u8>,
}

/// Answers requests, up to a rate.
#[derive(Debug)]
pub struct Responder {
    spacing: Option<Duration>,
    /// When the requests answered so far would have been, had they come evenly at the full rate.
    paid_until: Option<Instant>,
}

impl Responder {
    /// A responder that answers so many requests a second, and a second's worth at once.
    pub fn new(per_second: u32) -> Self {
        Self { spacing: Duration::from_secs(1).checked_div(per_second), paid_until: None }
    }

    /// Takes a request's UDP payload. There is no reply if the request asks for none.
    pub fn handle_request(
        &mut self,
        now: Instant,
        arrival: Arrival<'_>,
        payload: &[u8],
        table: &impl LabelTable,
    ) -> Result<Option<Reply>, Discard> {
        let header = Message::decode_header(payload)?;
        if header.message_type != MessageType::REQUEST {
            return Err(Discard::UnknownType(header.message_type.0));
        }
        let ttl_remains = arrival.labels.first().is_some_and(|&(_, ttl)| ttl > 1);
        match header.reply_mode {
            _ if header.only_if_ttl_expired && ttl_remains => return Ok(None),
            ReplyMode::NONE => return Ok(None),
            ReplyMode::UDP | ReplyMode::UDP_ROUTER_ALERT => self.admit(now)?,
            _ => return Err(Discard::Malformed("reply mode")),
        }
        let mut message = Message {
            message_type: MessageType::REPLY,
            only_if_ttl_expired: false,
            return_code: ReturnCode::MALFORMED,
            return_subcode: 0,
            received: arrival.time,
            ..header
        };
        let mut tos = None;
        if let Some(request) = Message::decode(payload).ok().filter(|m| !m.fecs().is_empty()) {
            (message.return_code, message.return_subcode) =
                examine(&request, arrival, table, &mut message.tlvs);
            for tlv in request.tlvs {
                match tlv {
                    Tlv::Pad(ref pad) if pad.first() == Some(&COPY_PAD) => message.tlvs.push(tlv),
                    Tlv::ReplyTos(asked) => tos = Some(asked),
                    _ => {}
                }
            }
        }
        Ok(Some(Reply { message, tos }))
    }

    fn admit(&mut self, now: Instant) -> Result<(), Discard> {
        let spacing = self.spacing.ok_or(Discard::RateLimited)?;
        let paid_until = self.paid_until.map_or(now, |until| until.max(now)) + spacing;
        if paid_until > now + Duration::from_secs(1) {
            return Err(Discard::RateLimited);
        }
        self.paid_until = Some(paid_until);
        Ok(())
    }
}

/// The return code and subcode. Depths count from the bottom of the stack, which is 1.
fn examine(
    request: &Message,
    arrival: Arrival<'_>,
    table: &impl LabelTable,
    reply: &mut Vec<Tlv>,
) -> (ReturnCode, u8) {
    // Step 1.
    let errored: Vec<_> = request.tlvs.iter().filter_map(Tlv::not_understood).collect();
    if !errored.is_empty() {
        reply.push(Tlv::Errored(errored));
        return (ReturnCode::TLV_NOT_UNDERSTOOD, 0);
    }
    let mapping = request.downstreams().next();
    // A multicast address says that the requester does not know how it should arrive (§3.4).
    let expected = mapping.filter(|mapping| !mapping.address.is_multicast());
    let misrouted = expected.is_some_and(|mapping| !describes(mapping, arrival));
    let is_unsure = mapping.is_some_and(|mapping| mapping.address.is_loopback());
    if (misrouted || is_unsure || mapping.is_some_and(|mapping| mapping.report_arrival))
        && let Some(&address) = arrival.addresses.first()
    {
        reply.push(Tlv::InterfaceAndLabels { address, labels: arrival.labels.to_vec() });
    }

    // Steps 3 and 4.
    for (index, &(label, _)) in arrival.labels.iter().enumerate() {
        let depth = arrival.labels.len() - index;
        let subcode = depth.try_into().unwrap_or(u8::MAX);
        let mut branches =
            match if is_popped(label) { Some(Operation::Pop) } else { table.operation(label) } {
                Some(Operation::Pop) => continue,
                Some(Operation::Switch(branches)) => branches,
                None => return (ReturnCode::NO_LABEL_ENTRY, subcode),
            };
        if misrouted {
            return (ReturnCode::DOWNSTREAM_MISMATCH, subcode);
        }
        if branches.is_empty() {
            return (ReturnCode::NO_MPLS_FORWARDING, subcode);
        }
        // §3.4.1.2: the whole stack as it will leave, so the labels beneath as well.
        let beneath = labels_beneath(index, arrival, expected);
        branches.iter_mut().for_each(|branch| branch.labels.extend(&beneath));
        let deprecated = request.tlvs.iter().any(|tlv| matches!(tlv, Tlv::DeprecatedDownstream(_)));
        let format = if deprecated { Tlv::DeprecatedDownstream } else { Tlv::Downstream };
        reply.extend(branches.into_iter().filter(|_| mapping.is_some()).map(format));
        // Only a mapping tells which FEC a label belongs to: a tunnel's may be all that is left.
        let fec = request.fecs().iter().rev().nth(beneath.len());
        let fec = fec.filter(|_| request.validate_fec && expected.is_some());
        if let Some(fault) = fec.and_then(|fec| check_fec(request, fec, label, table)) {
            return (fault, (beneath.len() + 1).try_into().unwrap_or(u8::MAX));
        }
        let switched =
            if is_unsure { ReturnCode::UPSTREAM_UNKNOWN } else { ReturnCode::LABEL_SWITCHED };
        return (switched, subcode);
    }

    // Steps 5 and 6. A FEC whose label was popped a hop earlier uses up none of ours.
    if misrouted {
        return (ReturnCode::DOWNSTREAM_MISMATCH, 1);
    }
    let mut labels = arrival.labels.iter().rev().map(|&(label, _)| label);
    let mut depth = 0u8;
    for fec in request.fecs().iter().rev() {
        depth = depth.saturating_add(1);
        let popped_earlier = table.binding(fec) == Some(Label::IMPLICIT_NULL);
        let label = if popped_earlier { None } else { labels.next() };
        if let Some(fault) = check_fec(request, fec, label.unwrap_or(Label::IMPLICIT_NULL), table) {
            return (fault, depth);
        }
    }
    (ReturnCode::EGRESS, depth)
}

/// The labels under the one that arrived at `index`. The mapping has the implicit nulls among them,
/// which the routers further on need too. An overlong one is not repeated for every branch.
fn labels_beneath(
    index: usize,
    arrival: Arrival<'_>,
    expected: Option<&Downstream>,
) -> Vec<DownstreamLabel> {
    let listed = expected.map(|mapping| &mapping.labels[..]).filter(|all| all.len() <= MAX_DEPTH);
    let mut listed = listed.unwrap_or_default().iter();
    if listed.by_ref().filter(|entry| entry.label != Label::IMPLICIT_NULL).nth(index).is_some() {
        return listed.copied().collect();
    }
    let arrived = arrival.labels[index + 1..].iter();
    arrived.map(|&(label, _)| DownstreamLabel { label, protocol: Protocol::UNKNOWN }).collect()
}

/// §4.4.1.
fn check_fec(
    request: &Message,
    fec: &Fec,
    label: Label,
    table: &impl LabelTable,
) -> Option<ReturnCode> {
    let protocol = match (request.fecs().first(), fec) {
        (Some(Fec::Nil(_)), _) | (_, Fec::Other(_)) => return None,
        (_, Fec::Nil(_)) => return (!is_popped(label)).then_some(ReturnCode::WRONG_LABEL),
        (_, Fec::Ldp(_)) => Protocol::LDP,
        (_, Fec::Rsvp { .. }) => Protocol::RSVP_TE,
    };
    match table.binding(fec) {
        None => Some(ReturnCode::NO_MAPPING),
        Some(bound) if bound != label => Some(ReturnCode::WRONG_LABEL),
        _ if !table.serves_interface(protocol) => Some(ReturnCode::PROTOCOL_NOT_ON_INTERFACE),
        _ => None,
    }
}

fn is_popped(label: Label) -> bool {
    matches!(label, Label::IPV4_EXPLICIT_NULL | Label::ROUTER_ALERT | Label::IPV6_EXPLICIT_NULL)
}

/// Whether the request came as the router before said it would. The interface is not checked if it
/// is unnumbered, or if a loopback address says that it was not known (§3.4).
fn describes(mapping: &Downstream, arrival: Arrival<'_>) -> bool {
    let expected = mapping.labels.iter().map(|entry| entry.label);
    let on_the_wire = expected.filter(|&label| label != Label::IMPLICIT_NULL);
    let right_labels =
        mapping.labels.is_empty() || on_the_wire.eq(arrival.labels.iter().map(|&(label, _)| label));
    let right_interface = mapping.address.is_loopback()
        || mapping.interface.is_none_or(|address| arrival.addresses.contains(&address));
    right_interface && right_labels
}
