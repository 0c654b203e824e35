//! What is known of another router, and what is waiting to be sent to it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use switchback_mpls::{InterfaceId, NextHop};

use crate::integrity::Window;
use crate::lsp::Side;
use crate::packet::{Challenge, Message, MessageType, Object, RestartCapability};
use crate::{Detour, LspId};

/// Another router: a neighbour on a link, or with no interface, one that is further away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Peer {
    pub(crate) interface: Option<InterfaceId>,
    pub(crate) address: Ipv4Addr,
}

impl Peer {
    pub(crate) fn on(interface: InterfaceId, address: Ipv4Addr) -> Self {
        Self { interface: Some(interface), address }
    }

    pub(crate) fn remote(address: Ipv4Addr) -> Self {
        Self { interface: None, address }
    }

    pub(crate) fn next_hop(&self) -> Option<NextHop> {
        Some(NextHop { interface: self.interface?, address: self.address.into() })
    }
}

/// What Hello says of a neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum HelloState {
    /// It has never answered, and may not speak Hello at all.
    #[default]
    Unanswered,
    /// Each hears the other.
    Up,
    /// It has gone silent, and its LSPs are kept for the restart time that it asked for.
    Restarting,
    /// It has gone silent, and its LSPs were dropped.
    Lost,
}

/// A router that this one exchanges messages with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NeighborStatus {
    /// Its address.
    pub address: Ipv4Addr,
    /// The link to it; none for the far end of a detour.
    pub interface: Option<InterfaceId>,
    /// What Hello says.
    pub hello: HelloState,
    /// Whether RFC 2961 is in use with it.
    pub refresh_reduction: bool,
    /// Whether the long refresh period of RFC 8370 is.
    pub refresh_independent: bool,
    /// Whether it can restart gracefully.
    pub graceful_restart: bool,
    /// Whether its messages are authenticated.
    pub authenticated: bool,
    /// The LSPs that come from it.
    pub lsps_in: usize,
    /// The LSPs that go to it.
    pub lsps_out: usize,
    /// The messages waiting to be sent to it.
    pub queued: usize,
}

/// A finished message and its addressing.
#[derive(Clone, Debug)]
pub(crate) struct Letter {
    pub(crate) message: Message,
    pub(crate) envelope: Envelope,
    /// How often it has been sent, if it is to be repeated until acknowledged.
    pub(crate) tries: Option<u8>,
    /// An error holds these for as long as it waits, to be counted against the limit on them all.
    pub(crate) _tickets: Vec<Arc<()>>,
}

impl Letter {
    pub(crate) fn once(message: Message, envelope: Envelope) -> Self {
        Self { message, envelope, tries: None, _tickets: Vec::new() }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Envelope {
    /// Addressed to the peer.
    Direct,
    /// Addressed to the tail, for the peer to intercept (RFC 2205 §3.1.3, §3.1.9).
    Intercepted { source: Ipv4Addr, destination: Ipv4Addr },
    /// Through a backup LSP.
    Through(Detour),
    /// Addressed to the peer, from this one of the router's addresses.
    From(Ipv4Addr),
    /// Between router IDs, over this link whatever IP routing says.
    Over(NextHop),
}

/// Something to send.
#[derive(Debug)]
pub(crate) enum Item {
    /// A leg's Path or Resv, which is composed only when its turn comes.
    State(LspId, Side),
    Letter(Box<Letter>),
}

#[derive(Debug, Default)]
pub(crate) struct Adjacency {
    pub(crate) state: HelloState,
    pub(crate) own_instance: u32,
    pub(crate) instance: u32,
    /// When it last showed that it hears this router.
    pub(crate) heard: Option<Instant>,
    pub(crate) capabilities: u32,
    pub(crate) restart: Option<RestartCapability>,
    /// While it restarts, its state does not time out before this.
    pub(crate) hold_until: Option<Instant>,
}

#[derive(Debug)]
pub(crate) struct Neighbor {
    /// Each upstream leg holds a clone of the first and each downstream leg one of the second, so
    /// the counts of LSPs cannot drift.
    pub(crate) as_previous: Arc<Peer>,
    pub(crate) as_next: Arc<Peer>,
    pub(crate) last_active: Instant,
    pub(crate) adjacency: Adjacency,
    /// RFC 2961 is in use.
    pub(crate) reduces: bool,
    /// Acknowledgements to send.
    pub(crate) acks: VecDeque<Object>,
    /// Errors and tears, which go before `states` (RFC 8370 §4).
    pub(crate) letters: VecDeque<Box<Letter>>,
    pub(crate) states: VecDeque<(LspId, Side)>,
    /// The identifiers for the next summary refresh.
    pub(crate) summary: Vec<u32>,
    /// The identifiers that count against the flow-control window.
    pub(crate) in_flight: BTreeSet<u32>,
    pub(crate) unacknowledged: BTreeMap<u32, Box<Letter>>,
    pub(crate) pace: Allowance,
    /// It is in the round of neighbours with something to send.
    pub(crate) ready: bool,
    /// The replay windows, by key.
    pub(crate) windows: BTreeMap<u64, Window>,
    pub(crate) challenge: Option<(Challenge, Instant)>,
    /// When its first message was taken.
    pub(crate) first_spoke: Option<Instant>,
    /// When it was first and last asked to prove, short of a challenge, that its messages are new.
    pub(crate) asked_for_echo: Option<(Instant, Instant)>,
}

impl Neighbor {
    pub(crate) fn new(peer: Peer, own_instance: u32, now: Instant) -> Self {
        Self {
            as_previous: Arc::new(peer),
            as_next: Arc::new(peer),
            last_active: now,
            adjacency: Adjacency { own_instance, ..Adjacency::default() },
            reduces: false,
            acks: VecDeque::new(),
            letters: VecDeque::new(),
            states: VecDeque::new(),
            summary: Vec::new(),
            in_flight: BTreeSet::new(),
            unacknowledged: BTreeMap::new(),
            pace: Allowance::default(),
            ready: false,
            windows: BTreeMap::new(),
            challenge: None,
            first_spoke: None,
            asked_for_echo: None,
        }
    }

    pub(crate) fn lsps_in(&self) -> usize {
        Arc::strong_count(&self.as_previous) - 1
    }

    pub(crate) fn lsps_out(&self) -> usize {
        Arc::strong_count(&self.as_next) - 1
    }

    pub(crate) fn queued(&self) -> usize {
        self.letters.len() + self.states.len()
    }

    /// Drops the RecoveryPaths that were meant for an earlier instance of the neighbour.
    pub(crate) fn drop_recovery_paths(&mut self) {
        let keep = |letter: &Letter| letter.message.kind != MessageType::RECOVERY_PATH;
        self.letters.retain(|letter| keep(letter));
        self.unacknowledged.retain(|_, letter| keep(letter));
    }
}

/// A token bucket, kept as the time by which all that was taken is paid for.
#[derive(Debug, Default)]
pub(crate) struct Allowance(Option<Instant>);

impl Allowance {
    /// Takes one of `rate` a second, of which a `burst`'s worth may be taken at once. Or else says
    /// when to try again.
    pub(crate) fn take(&mut self, now: Instant, rate: u32, burst: Duration) -> Result<(), Instant> {
        let paid = self.0.map_or(now, |paid| paid.max(now));
        if paid - now >= burst {
            return Err(paid - burst / 2);
        }
        self.0 = Some(paid + Duration::from_secs(1) / rate.max(1));
        Ok(())
    }

    /// Returns one that was taken and not used.
    pub(crate) fn give_back(&mut self, rate: u32) {
        self.0 = self.0.and_then(|paid| paid.checked_sub(Duration::from_secs(1) / rate.max(1)));
    }
}
