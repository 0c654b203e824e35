//! What passes between the router, its prober and their driver.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use switchback_mpls::fib::Key;
use switchback_mpls::forwarder::{Probe, PuntReason};
use switchback_mpls::{Label, Payload};
use switchback_oam::y1711::{self, Defect, Event, Pdu, SinkConfig, Ttsi};

/// The UDP port of out-of-band BDI: that of MPLS in UDP (RFC 7510).
pub const BDI_PORT: u16 = 6635;

/// Something that the router asks of its [`Prober`](super::Prober). Orders must keep their order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OamOrder(pub(super) Box<Order>);

/// Something that the [`Prober`](super::Prober) tells its router. Findings must keep their order.
#[derive(Clone, Debug)]
pub struct OamFinding(pub(super) Finding);

/// An OAM packet to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum OamTransmit {
    /// Through a forwarding entry.
    Labelled(Injection),
    /// In UDP, from the router ID.
    Bdi {
        /// The tunnel's head, at [`BDI_PORT`].
        to: SocketAddr,
        /// The UDP payload.
        payload: Vec<u8>,
    },
}

/// A packet for the data plane to send through one of its entries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Injection {
    way: Way,
    ttl: u8,
    is_ip: bool,
    payload: Vec<u8>,
}

/// An entry, and one of its legs; with no leg named, the one that traffic takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Way {
    pub(super) key: Key,
    pub(super) branch: Option<u8>,
}

/// The first two set up, change or end one end of a trail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Source(Ttsi, Option<SourceOrder>),
    Sink(Ttsi, Option<SinkOrder>),
    /// An LDP probe that came out of this label's tunnel was not meant for this router.
    Stray(Label, Pdu),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SourceOrder {
    pub(super) name: String,
    pub(super) probe: y1711::Probe,
    pub(super) way: Way,
    pub(super) tail: IpAddr,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SinkOrder {
    pub(super) name: String,
    pub(super) config: SinkConfig,
    /// Its labels, two during make-before-break. A tail gives no null label to a watched LSP.
    pub(super) labels: Vec<Label>,
    pub(super) external: Option<Defect>,
    /// The return LSP for BDI.
    pub(super) way_back: Option<Way>,
}

#[derive(Clone, Debug)]
pub(super) enum Finding {
    Source(Ttsi, Event),
    Sink(Ttsi, Event),
    Suppress(Ttsi, bool),
}

/// A sound packet that is not for a tunnel's sink.
#[derive(Clone, Copy, Debug)]
pub struct Unclaimed {
    pub(super) at: Instant,
    pub(super) reason: PuntReason,
    /// The label over the OAM alert label, or implicit null.
    pub(super) label: Label,
    /// It stopped with further labels on it, so `label` is the top one, and not the probe's own.
    pub(super) is_nested: bool,
    pub(super) pdu: Pdu,
}

impl Injection {
    /// The packet as a data plane takes it.
    pub fn probe(&self) -> Probe<'_> {
        let payload =
            if self.is_ip { Payload::Ip(&self.payload) } else { Payload::Oam(&self.payload) };
        Probe { key: self.way.key, branch: self.way.branch, ttl: self.ttl, payload }
    }
}

impl Way {
    pub(super) fn probe(self, ttl: u8, pdu: &Pdu) -> Injection {
        Injection { way: self, ttl, is_ip: false, payload: pdu.encode().into() }
    }

    pub(super) fn ip(self, ttl: u8, payload: Vec<u8>) -> Injection {
        Injection { way: self, ttl, is_ip: true, payload }
    }
}
