//! One LSP's state at one router.
//!
//! An LSP has *legs*. Each leg faces one other router, hears one kind of message from it and tells
//! it the other: an upstream leg hears Path and tells Resv, a downstream leg the reverse. There is
//! one leg each way, except while a backup is in use: the branch router then has a second
//! downstream leg, the detour, and the merge router a second upstream one.

mod view;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use smallvec::SmallVec;
use switchback_mpls::{Bandwidth, Label, LabelLease, NextHop};

use crate::Detour;
use crate::history::History;
use crate::neighbor::Peer;
use crate::packet::{Class, Object, Priorities, Protection, Sender, Session, SessionAttribute};
use crate::stored::{Stored, urgent_serial};

/// Names an LSP at one speaker. No value is used twice, and later LSPs have greater ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct LspId(pub(crate) u64);

impl LspId {
    /// Less than any LSP's, to bound a range.
    pub const MIN: Self = Self(0);
    /// Greater than any LSP's.
    pub const MAX: Self = Self(u64::MAX);
}

/// This router's place on an LSP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    /// It starts here.
    Head,
    /// It passes through.
    Transit,
    /// It ends here.
    Tail,
}

/// Where an LSP's packets go next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Onward {
    /// The neighbour.
    pub next_hop: NextHop,
    /// The label that it expects, which may be implicit null.
    pub label: Label,
}

/// An LSP. What its messages carry is decoded on each call, so read it once.
#[derive(Debug)]
pub struct Lsp {
    pub(crate) id: LspId,
    pub(crate) role: Role,
    pub(crate) session: Session,
    pub(crate) sender: Sender,
    /// The Path as it is to be sent on, less what each hop writes for itself.
    pub(crate) path: Stored,
    pub(crate) traits: Traits,
    pub(crate) upstreams: Vec<Upstream>,
    pub(crate) working: Option<Downstream>,
    pub(crate) detour: Option<Box<Bypass>>,
    pub(crate) in_label: Option<Label>,
    pub(crate) lease: Option<LabelLease>,
    pub(crate) reverse_lease: Option<LabelLease>,
    /// What the user adds to the Resv: flags for the recorded route, and objects.
    pub(crate) route_flags: u8,
    pub(crate) annotations: Stored,
    pub(crate) history: History,
    pub(crate) recovering: bool,
    /// A `Changed` event is waiting.
    pub(crate) announced: bool,
    /// The LSP is to be removed when the present step ends.
    pub(crate) doomed: bool,
    /// When the table will next look at it.
    pub(crate) wake: Option<Instant>,
}

/// What is needed of a Path too often to decode it each time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Traits {
    pub(crate) bandwidth: Bandwidth,
    pub(crate) priorities: Priorities,
    pub(crate) flags: u8,
    pub(crate) urgent: bool,
    pub(crate) generalized: bool,
    pub(crate) bidirectional: bool,
    /// Its bandwidth is not to be committed yet (RFC 4872 §14.1).
    pub(crate) secondary: bool,
}

/// Names one of an LSP's legs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Side {
    /// The upstream leg whose Path has this sender address.
    Up(Ipv4Addr),
    Working,
    Detour,
}

#[derive(Debug)]
pub(crate) struct Leg {
    pub(crate) peer: Arc<Peer>,
    /// The peer's state, while it lives.
    pub(crate) heard: Option<Heard>,
    pub(crate) told: Told,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Heard {
    pub(crate) at: Instant,
    pub(crate) lifetime_ms: u32,
    pub(crate) digest: u64,
    /// The epoch and identifier of the message.
    pub(crate) id: Option<(u32, u32)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Told {
    /// When to repeat the message.
    pub(crate) due: Option<Instant>,
    /// Its identifier, or zero.
    pub(crate) id: u32,
    /// How often it was sent with no answer.
    pub(crate) tries: u8,
    pub(crate) answered: bool,
    /// It promised the long refresh period.
    pub(crate) long: bool,
    /// The next one is not a repeat.
    pub(crate) changed: bool,
    /// The next one is waiting in a queue.
    pub(crate) queued: bool,
    /// The peer has been sent one, and no tear since.
    pub(crate) sent: bool,
    /// Nothing is to be sent until the peer has spoken after a restart.
    pub(crate) muted: bool,
}

#[derive(Debug)]
pub(crate) struct Upstream {
    pub(crate) leg: Leg,
    /// The address in its sender template, which a branch router replaces with its own.
    pub(crate) sender: Ipv4Addr,
    pub(crate) handle: u32,
    pub(crate) reverse_label: Option<Label>,
}

#[derive(Debug)]
pub(crate) struct Downstream {
    pub(crate) leg: Leg,
    /// The last Resv and its label, which outlive the reservation.
    pub(crate) resv: Stored,
    pub(crate) label: Option<Label>,
    pub(crate) granted: Bandwidth,
    /// The peer has restarted and is to be reminded of its label.
    pub(crate) remind: bool,
}

/// The detour leg.
#[derive(Debug)]
pub(crate) struct Bypass {
    pub(crate) down: Downstream,
    pub(crate) via: Detour,
    pub(crate) sender: Ipv4Addr,
    /// The merge router has not answered yet, and is given the benefit of the doubt.
    pub(crate) pending: bool,
}

impl Traits {
    pub(crate) fn of(path: &[Object]) -> Self {
        let mut traits = Self::default();
        for object in path {
            match object {
                Object::SenderTspec(tspec) => traits.bandwidth = tspec.bandwidth(),
                Object::SessionAttribute(attribute)
                | Object::SessionAttributeWithAffinities((_, attribute)) => {
                    let Priorities { setup, hold } = attribute.priorities;
                    // An LSP never holds more weakly than it takes, or two could preempt each other for ever.
                    traits.priorities =
                        Priorities { setup: setup.min(7), hold: hold.min(setup).min(7) };
                    traits.flags = attribute.flags;
                }
                Object::GeneralizedLabelRequest(_) => traits.generalized = true,
                Object::UpstreamLabel(_) => traits.bidirectional = true,
                Object::Protection(protection) => {
                    traits.secondary = protection.flags & Protection::SECONDARY != 0;
                }
                Object::Private(private) => traits.urgent |= urgent_serial(private).is_some(),
                _ => {}
            }
        }
        traits
    }

    pub(crate) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

impl Leg {
    pub(crate) fn new(peer: Arc<Peer>) -> Self {
        Self { peer, heard: None, told: Told::default() }
    }
}

impl Heard {
    pub(crate) fn expires(&self) -> Instant {
        self.at + Duration::from_millis(self.lifetime_ms.into())
    }

    pub(crate) fn expire_at(&mut self, when: Instant) {
        let lifetime = when.saturating_duration_since(self.at).as_nanos().div_ceil(1_000_000);
        self.lifetime_ms = lifetime.try_into().unwrap_or(u32::MAX);
        // A lifetime holds 49 days, which a neighbour may have used up before it restarted.
        self.at += when.saturating_duration_since(self.expires());
    }
}

impl Downstream {
    pub(crate) fn new(peer: Arc<Peer>) -> Self {
        let (resv, granted) = (Stored::default(), Bandwidth::ZERO);
        Self { leg: Leg::new(peer), resv, label: None, granted, remind: false }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.leg.heard.is_some()
    }
}

impl Lsp {
    pub(crate) fn new(id: LspId, role: Role, session: Session, sender: Sender) -> Self {
        Self {
            id,
            role,
            session,
            sender,
            path: Stored::default(),
            traits: Traits::default(),
            upstreams: Vec::new(),
            working: None,
            detour: None,
            in_label: None,
            lease: None,
            reverse_lease: None,
            route_flags: 0,
            annotations: Stored::default(),
            history: History::default(),
            recovering: false,
            announced: false,
            doomed: false,
            wake: None,
        }
    }

    pub(crate) fn legs(&self) -> impl Iterator<Item = (Side, &Leg)> {
        let up = self.upstreams.iter().map(|up| (Side::Up(up.sender), &up.leg));
        let working = self.working.iter().map(|down| (Side::Working, &down.leg));
        up.chain(working).chain(self.detour.iter().map(|detour| (Side::Detour, &detour.down.leg)))
    }

    pub(crate) fn sides(&self, wanted: impl Fn(Side, &Leg) -> bool) -> SmallVec<[Side; 4]> {
        self.legs().filter(|&(side, leg)| wanted(side, leg)).map(|(side, _)| side).collect()
    }

    pub(crate) fn leg(&self, side: Side) -> Option<&Leg> {
        self.legs().find(|&(other, _)| other == side).map(|(_, leg)| leg)
    }

    pub(crate) fn leg_mut(&mut self, side: Side) -> Option<&mut Leg> {
        match side {
            Side::Up(sender) => {
                self.upstreams.iter_mut().find(|up| up.sender == sender).map(|up| &mut up.leg)
            }
            _ => self.down_mut(side).map(|down| &mut down.leg),
        }
    }

    pub(crate) fn upstream(&self, sender: Ipv4Addr) -> Option<&Upstream> {
        self.upstreams.iter().find(|up| up.sender == sender)
    }

    pub(crate) fn down_mut(&mut self, side: Side) -> Option<&mut Downstream> {
        match side {
            Side::Up(_) => None,
            Side::Working => self.working.as_mut(),
            Side::Detour => self.detour.as_mut().map(|detour| &mut detour.down),
        }
    }

    /// The sender template that a leg's messages bear.
    pub(crate) fn sender_on(&self, side: Side) -> Sender {
        match (side, &self.detour) {
            (Side::Up(address), _) => Sender { address, ..self.sender },
            (Side::Detour, Some(detour)) => Sender { address: detour.sender, ..self.sender },
            _ => self.sender,
        }
    }

    /// The downstream leg whose Resv stands for the LSP.
    pub(crate) fn supporting(&self) -> Option<&Downstream> {
        let working = self.working.as_ref();
        working.filter(|down| down.is_up()).or_else(|| match self.detour.as_deref()? {
            detour if detour.down.is_up() => Some(&detour.down),
            detour => working.filter(|down| detour.pending && down.label.is_some()),
        })
    }

    /// Whether its working label is from before a restart, and no Resv has confirmed it.
    pub(crate) fn is_assumed(&self) -> bool {
        self.recovering && self.working.as_ref().is_some_and(|down| down.label.is_some())
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let deadlines = |leg: &Leg| [leg.told.due, leg.heard.as_ref().map(Heard::expires)];
        self.legs().flat_map(|(_, leg)| deadlines(leg)).flatten().min()
    }

    pub(crate) fn serial(&self) -> Option<u32> {
        self.path.private().find_map(|private| urgent_serial(&private))
    }

    fn attribute(&self) -> Option<SessionAttribute> {
        match self.path_object(Class::SESSION_ATTRIBUTE)? {
            Object::SessionAttribute(attribute)
            | Object::SessionAttributeWithAffinities((_, attribute)) => Some(attribute),
            _ => None,
        }
    }
}
