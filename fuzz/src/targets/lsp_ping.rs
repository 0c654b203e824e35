//! An LSP ping reads back as it was. The answer to it is sound and little longer than itself, and a
//! trace that is given it as a reply goes on with a sound request.

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::time::Instant;

use switchback_decode::Protocol;
use switchback_mpls::Label;
use switchback_oam::ping::{
    self, Arrival, Downstream, DownstreamLabel, Fec, LabelTable, Message, Mode, Operation, Options,
    Requester, Responder, Timestamp,
};

use crate::Reference;
use crate::script::Step;

const ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 12, 2);
/// The labels that a request may arrive with, outermost first.
const STACKS: [&[u32]; 7] = [&[17], &[16], &[], &[18], &[19], &[0, 16], &[17, 16]];
/// What an answer may add to its request: how that arrived, and where it would have gone.
const MOST_ADDED: usize = 128;

/// 16 ends here, 17 goes on, and 18 goes on unlabelled.
struct Table;

impl LabelTable for Table {
    fn operation(&self, label: Label) -> Option<Operation> {
        match label.value() {
            16 => Some(Operation::Pop),
            17 => Some(Operation::Switch(vec![downstream(); 2])),
            18 => Some(Operation::Switch(Vec::new())),
            _ => None,
        }
    }

    fn binding(&self, fec: &Fec) -> Option<Label> {
        match fec {
            Fec::Ldp(prefix) => Some(Label::from_low_bits(if prefix.is_ipv4() { 17 } else { 3 })),
            Fec::Rsvp { lsp_id: 1, .. } => Some(Label::FIRST_UNRESERVED),
            _ => None,
        }
    }
}

/// The input picks a stack, and goes on with the message or with the IP packet that holds it.
pub(super) fn run(input: &[u8]) -> bool {
    let (now, mut step) = (Instant::now(), Step(input));
    let labels: Vec<_> =
        step.choose(&STACKS).iter().map(|&it| (Label::from_low_bits(it), 1)).collect();
    let payload = ping::decapsulate(step.0).map_or(step.0, |(_, payload)| payload);
    if let Some(reply) = answer(&labels, payload) {
        let bytes = reply.encode();
        assert!(bytes.len() <= payload.len() + MOST_ADDED, "{reply:?}");
        assert_eq!(bytes[8..24], payload[8..24], "the handle, number and time are returned");
        assert_eq!(Message::decode(&bytes), Ok(reply));
    }
    let Ok(message) = Message::decode(payload) else { return false };
    assert_eq!(Message::decode(&message.encode()).as_ref(), Ok(&message));

    let mut trace = trace(now, message.handle, Fec::Nil(Label::ROUTER_ALERT), 0);
    trace.poll_transmit(now, Timestamp(0));
    _ = trace.handle_reply(now, ADDRESS.into(), &message);
    if let Some((next, _)) = trace.poll_transmit(now, Timestamp(0)) {
        assert_eq!(Message::decode(&next.encode()), Ok(next));
    }
    true
}

fn answer(labels: &[(Label, u8)], request: &[u8]) -> Option<Message> {
    let arrival = Arrival { addresses: &[ADDRESS.into()], labels, time: Timestamp(1) };
    Some(Responder::new(1).handle_request(Instant::now(), arrival, request, &Table).ok()??.message)
}

fn downstream() -> Downstream {
    let label = DownstreamLabel { label: Label::from_low_bits(17), protocol: ping::Protocol::LDP };
    Downstream::new(ADDRESS.into(), 1500, vec![label])
}

fn trace(now: Instant, handle: u32, fec: Fec, size: u16) -> Requester {
    let mut options = Options::default();
    options.size = size;
    Requester::new(now, handle, fec, Mode::Trace { max_ttl: 3, first_hop: downstream() }, options)
}

/// A request for each kind of FEC.
pub(super) fn requests() -> [Message; 4] {
    let (endpoint, extended_tunnel_id, sender) = (ADDRESS, ADDRESS, ADDRESS);
    let fecs = [
        Fec::Ldp(IpAddr::V4(ADDRESS).into()),
        Fec::Ldp(IpAddr::V6(ADDRESS.to_ipv6_mapped()).into()),
        Fec::Rsvp { endpoint, tunnel_id: 1, extended_tunnel_id, sender, lsp_id: 1 },
        Fec::Nil(Label::ROUTER_ALERT),
    ];
    let now = Instant::now();
    fecs.map(|fec| trace(now, 7, fec, 140).poll_transmit(now, Timestamp(0)).unwrap().0)
}

pub(super) fn seeds(reference: &Reference) -> Vec<Vec<u8>> {
    let forms = |request: Message| {
        let reply = answer(&[(Label::from_low_bits(17), 1)], &request.encode()).unwrap();
        let packet = ping::encapsulate(SocketAddrV4::new(ADDRESS, ping::PORT), &request).unwrap();
        [request.encode(), reply.encode(), packet]
    };
    let all = requests().into_iter().flat_map(forms).chain(reference.messages(Protocol::LspPing));
    all.map(|message| [vec![0], message].concat()).collect()
}
