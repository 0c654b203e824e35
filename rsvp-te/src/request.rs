//! What a speaker's user asks of it.

use std::net::Ipv4Addr;

use switchback_mpls::{Bandwidth, Label, NextHop, RouterId};

use crate::packet::{Affinities, Object, Priorities, Private, Problem, RouteHop};

/// An LSP to signal from this router.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// The tail.
    pub destination: RouterId,
    /// LSPs with the same destination and tunnel ID share their bandwidth, which is how a tunnel
    /// is rerouted or resized by make-before-break (RFC 3209 §4.6.4).
    pub tunnel_id: u16,
    /// The session's extended tunnel ID, in place of this router's ID.
    pub extended_id: Option<Ipv4Addr>,
    /// Its name, of which the first 255 octets are sent.
    pub name: String,
    /// Its route, which starts with a neighbour.
    pub route: Vec<RouteHop>,
    /// What to reserve.
    pub bandwidth: Bandwidth,
    /// Its priorities.
    pub priorities: Priorities,
    /// The administrative groups that its links must have or lack.
    pub affinities: Option<Affinities>,
    /// Asks for the fixed filter style, in which nothing is shared.
    pub fixed_filter: bool,
    /// Further [`SessionAttribute`](crate::packet::SessionAttribute) flags, to ask for local repair.
    pub flags: u8,
    /// Signals with a generalized label request (RFC 3473).
    pub generalized: bool,
    /// Sets up the direction from tail to head too. Implies `generalized`.
    pub bidirectional: bool,
    /// At every Switchback router, its changes and errors go ahead of all other messages, and are
    /// neither paced nor bundled.
    pub urgent: bool,
    /// Vendor-private objects for the Path.
    pub private: Vec<Private>,
    /// Further standard objects for the Path, such as PROTECTION, ASSOCIATION or EXCLUDE_ROUTE.
    pub objects: Vec<Object>,
}

impl Request {
    /// An LSP with no bandwidth over strict hops: each next router's address on the link to it.
    pub fn new(
        destination: RouterId,
        tunnel_id: u16,
        name: impl Into<String>,
        hops: impl IntoIterator<Item = Ipv4Addr>,
    ) -> Self {
        Self {
            destination,
            tunnel_id,
            extended_id: None,
            name: name.into(),
            route: hops.into_iter().map(RouteHop::strict).collect(),
            bandwidth: Bandwidth::ZERO,
            priorities: Priorities::default(),
            affinities: None,
            fixed_filter: false,
            flags: 0,
            generalized: false,
            bidirectional: false,
            urgent: false,
            private: Vec::new(),
            objects: Vec::new(),
        }
    }
}

/// A backup LSP through which a working LSP's Path is to reach its merge router (RFC 4090 §6.4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Detour {
    /// The backup's tail.
    pub merge: RouterId,
    /// The backup's first hop.
    pub next_hop: NextHop,
    /// The backup's label there.
    pub label: Label,
}

/// Why a speaker will not do what it was asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The LSP is gone, or does not start here.
    #[error("no such LSP starts at this router")]
    NotHead,
    /// This router refuses, as a later one would with a PathErr.
    #[error("{0}")]
    Refused(Problem),
    /// A priority is over 7, or the LSP could preempt another that could preempt it in turn.
    #[error(
        "priorities run from 0 to 7, and the holding one may not be weaker than the set-up one"
    )]
    Priorities,
    /// The Path would be too large.
    #[error("the route and objects do not fit in a message")]
    TooLarge,
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::Refused(problem)
    }
}
