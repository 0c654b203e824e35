//! What a speaker is told about its router and its links.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnetwork::Ipv4Network;
use serde::{Deserialize, Serialize};
use switchback_mpls::{Bandwidth, InterfaceId, RouterId};

use crate::Key;

/// A speaker's settings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// This router.
    pub router_id: RouterId,
    /// How often state is refreshed, on average. 30 s by default.
    pub refresh: Duration,
    /// The same toward a neighbour that acknowledges messages and is watched by Hello (RFC 8370
    /// §3). 20 minutes by default.
    pub reliable_refresh: Duration,
    /// Whether to use RFC 2961 with the neighbours that can.
    pub refresh_reduction: bool,
    /// How often to send Hello; 9 s by default. A neighbour is lost after 3.5 intervals of silence.
    /// With `None`, Hellos are only answered.
    pub hello: Option<Duration>,
    /// How long neighbours should keep this router's LSPs while it restarts, if at all.
    pub restart_time: Option<Duration>,
    /// The label that this router gives as a tail.
    pub tail_label: TailLabel,
    /// The most LSPs that one previous hop may have here. 200,000 by default.
    pub max_lsps_per_neighbor: usize,
    /// The most messages a second taken from one link; 100,000 by default. Hello and Notify have
    /// an allowance of the same size to themselves.
    pub max_message_rate: u32,
    /// The messages a second sent to a router that does not acknowledge them. 5,000 by default.
    pub pace: u32,
    /// The keys for routers that are not neighbours, and for links that have none of their own.
    /// The first signs, and any is accepted. With none, messages are not authenticated.
    pub keys: Vec<Key>,
    /// A router's first signed message is believed only once it has shown that it is no recording.
    /// With this, every router does so by RFC 2747's handshake. Without, it does so by Hello or in
    /// answer to a summary refresh if it can. A sequence number that is too low is always challenged.
    pub challenge: bool,
    /// The first sequence number to sign. It should exceed all that earlier runs used, as the time
    /// of day in nanoseconds does (RFC 2747 §3.2).
    pub first_sequence: u64,
}

impl Settings {
    /// The defaults.
    pub fn new(router_id: RouterId) -> Self {
        Self {
            router_id,
            refresh: Duration::from_secs(30),
            reliable_refresh: Duration::from_secs(20 * 60),
            refresh_reduction: true,
            hello: Some(Duration::from_secs(9)),
            restart_time: None,
            tail_label: TailLabel::default(),
            max_lsps_per_neighbor: 200_000,
            max_message_rate: 100_000,
            pace: 5_000,
            keys: Vec::new(),
            challenge: false,
            first_sequence: 0,
        }
    }
}

/// The label that a tail gives. An LSP that is bidirectional or carries Switchback's private objects
/// gets one of its own, because its packets must be told from those of other LSPs. A tunnelling model
/// or a DIFFSERV object rules out only the explicit null.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum TailLabel {
    /// One of its own.
    #[default]
    Allocated,
    /// The router before pops the label.
    ImplicitNull,
    /// Label 0, or 2 for IPv6.
    ExplicitNull,
}

/// An interface that runs RSVP. Nothing is accepted from any other.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// The interface.
    pub id: InterfaceId,
    /// This router's address and the subnet. On an unnumbered link, the router ID as a /32.
    pub address: Ipv4Network,
    /// What LSPs may reserve in the outgoing direction. Lowering it preempts the excess.
    pub bandwidth: Bandwidth,
    /// The largest payload of a frame.
    pub mtu: u32,
    /// Whether it works.
    pub up: bool,
    /// The neighbour's address, if known, so that Hello and the integrity handshake are done
    /// before the first LSP needs them.
    pub neighbor: Option<Ipv4Addr>,
    /// The neighbour's router ID, if known. If the neighbour answers Hello only between router IDs
    /// (RFC 8370 §3), that adjacency then stands for this link's.
    pub neighbor_id: Option<RouterId>,
    /// Its administrative groups. With `None`, affinities are not checked here.
    pub groups: Option<u32>,
    /// Its shared-risk groups.
    pub srlgs: Vec<u32>,
    /// Its identifiers, if it has no addresses.
    pub unnumbered: Option<Unnumbered>,
    /// Its keys, in place of [`Settings::keys`].
    pub keys: Vec<Key>,
}

/// The two ends of an unnumbered link (RFC 3477 §2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unnumbered {
    /// This router's identifier for it.
    pub local_id: u32,
    /// The neighbour.
    pub remote_router: RouterId,
    /// The neighbour's identifier for it.
    pub remote_id: u32,
}

impl Link {
    /// A link that is up, with an MTU of 1500.
    pub fn new(id: InterfaceId, address: Ipv4Network, bandwidth: Bandwidth) -> Self {
        Self {
            id,
            address,
            bandwidth,
            mtu: 1500,
            up: true,
            neighbor: None,
            neighbor_id: None,
            groups: None,
            srlgs: Vec::new(),
            unnumbered: None,
            keys: Vec::new(),
        }
    }

    pub(crate) fn known_neighbor(&self) -> Option<Ipv4Addr> {
        self.unnumbered.map(|ends| ends.remote_router.0).or(self.neighbor)
    }

    /// Whether that is the address of a neighbour on this link.
    pub(crate) fn reaches(&self, address: Ipv4Addr) -> bool {
        address != self.address.ip()
            && (self.address.contains(address) || self.known_neighbor() == Some(address))
    }
}
