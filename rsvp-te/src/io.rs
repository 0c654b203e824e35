//! What goes into a speaker and comes out of it.

use std::net::Ipv4Addr;

use bytes::Bytes;
use etherparse::{IpDscp, IpNumber, Ipv4Header, Ipv4Slice};
use switchback_mpls::{InterfaceId, Label, NextHop};

use crate::LspId;
use crate::packet::{ErrorSpec, IP_PROTOCOL, Private};

/// Class selector 6: network control.
pub(crate) const DSCP: IpDscp = IpDscp::CS6;
/// RFC 2113.
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];

/// An IP datagram of protocol 46 that was addressed to this router or bore the Router Alert option.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// Where it arrived.
    pub interface: InterfaceId,
    /// Its IP source.
    pub source: Ipv4Addr,
    /// Its IP destination.
    pub destination: Ipv4Addr,
    /// Its IP TTL.
    pub ttl: u8,
    /// What follows the IP header.
    pub payload: Bytes,
}

impl Datagram {
    /// The datagram in an IPv4 packet, if that is whole and is RSVP.
    pub fn from_ip_packet(interface: InterfaceId, packet: &[u8]) -> Option<Self> {
        let packet = Ipv4Slice::from_slice(packet).ok()?;
        let (header, payload) = (packet.header(), packet.payload());
        (payload.ip_number == IpNumber(IP_PROTOCOL) && !payload.fragmented).then(|| Self {
            interface,
            source: header.source_addr(),
            destination: header.destination_addr(),
            ttl: header.ttl(),
            payload: Bytes::copy_from_slice(payload.payload),
        })
    }
}

/// An IP datagram of protocol 46 to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// Its IP source, which for a Path may be another router's address.
    pub source: Ipv4Addr,
    /// Its IP destination.
    pub destination: Ipv4Addr,
    /// Whether it needs the Router Alert option.
    pub router_alert: bool,
    /// Its IP TTL.
    pub ttl: u8,
    /// Whether a recovery is waiting for it.
    pub urgent: bool,
    /// How it leaves.
    pub route: Route,
    /// What follows the IP header.
    pub payload: Bytes,
}

impl Transmit {
    /// The whole IPv4 packet.
    pub fn to_ip_packet(&self) -> Vec<u8> {
        let mut header = Ipv4Header {
            dscp: DSCP,
            dont_fragment: false,
            time_to_live: self.ttl,
            protocol: IpNumber(IP_PROTOCOL),
            source: self.source.octets(),
            destination: self.destination.octets(),
            ..Ipv4Header::default()
        };
        if self.router_alert {
            header.options = ROUTER_ALERT.into();
        }
        header.total_len = (header.header_len() + self.payload.len()) as u16;
        header.header_checksum = header.calc_header_checksum();
        [&header.to_bytes()[..], &self.payload[..]].concat()
    }
}

/// How a datagram leaves the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// To this neighbour, whatever its IP destination.
    Neighbor(NextHop),
    /// As IP routing has it.
    Routed,
    /// Into an LSP.
    Labelled {
        /// The LSP's first hop.
        next_hop: NextHop,
        /// Its label there, which may be implicit null.
        label: Label,
    },
}

/// Something that a speaker's user should act on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The LSP is new, or something that [`Lsp`](crate::Lsp) shows has changed, its history aside.
    /// The LSP still exists when this is polled.
    Changed(LspId),
    /// The LSP is gone. Its labels stay out of the pool until this is polled.
    Removed {
        /// The LSP.
        lsp: LspId,
        /// The label that it arrived with.
        in_label: Option<Label>,
        /// The same for the direction from tail to head.
        reverse_in_label: Option<Label>,
    },
    /// An LSP that starts here was refused, has failed, or has news. It is still being signalled.
    PathError {
        /// The LSP.
        lsp: LspId,
        /// What happened, and where.
        error: ErrorSpec,
    },
    /// A Notify with private objects has come from a neighbour.
    Notice {
        /// The neighbour.
        from: NextHop,
        /// The objects.
        private: Vec<Private>,
    },
    /// An LSP's next hop is not a neighbour. Answer with [`Speaker::route`](crate::Speaker::route).
    RouteNeeded {
        /// The LSP.
        lsp: LspId,
        /// An address of the router to reach.
        toward: Ipv4Addr,
    },
    /// No LSP has claimed this label from before a restart, so its forwarding entry should go.
    Unclaimed(Label),
    /// The recovery period after a restart is over.
    RecoveryEnded,
}
