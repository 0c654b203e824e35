//! Forwarding entries: what the control plane asks of a data plane.
//!
//! A protected entry names a *group* and does not itself change on a failure. The group's
//! [`Selection`] says whether its members use their working leg or a backup, so one write moves
//! them all.

use ipnetwork::IpNetwork;
use serde::Serialize;
use smallvec::SmallVec;

use crate::{ClassMap, Interface, InterfaceId, Label, LabelStack, Model, NextHop};

/// How many backups a protection group can choose among.
pub const BACKUP_SLOTS: usize = 4;
/// The deepest label stack that is accepted or sent.
pub const MAX_DEPTH: usize = 12;
/// How many entries one packet can pass through by [`Via::Tunnel`], the first included.
pub const MAX_NESTING: usize = 8;
/// How many legs of an [`Action::Forward`] are used. Further ones are ignored.
pub const MAX_BRANCHES: usize = 8;
/// An entry's room for legs: each takes one word, and one for each label of the longest.
pub const LEG_WORDS: usize = 24;

/// A tunnel that starts at this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct TunnelId(pub u32);

/// A protection group of this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct GroupId(pub u32);

/// Who installed a prefix. Where several did, the first listed here wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Origin {
    /// An address of this router. The data plane keeps these itself.
    Local,
    /// The subnet of an interface. The data plane keeps these itself.
    Connected,
    /// A static entry.
    Static,
    /// A tunnel's `prefixes`.
    Tunnel,
    /// An LDP binding.
    Ldp,
}

/// What selects an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Key {
    /// A packet's top label, which is taken off before the action applies (RFC 3031's ILM).
    Label(Label),
    /// The longest prefix that matches an unlabelled packet (RFC 3031's FTN).
    Prefix(IpNetwork, Origin),
    /// Another entry's [`Via::Tunnel`].
    Tunnel(TunnelId),
    /// A top label in one interface's own label space, which is searched before the platform's.
    InterfaceLabel(InterfaceId, Label),
}

/// Where a leg leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// Out of an interface.
    Neighbor(NextHop),
    /// Into a tunnel, whose entry adds its own labels on top.
    Tunnel(TunnelId),
}

/// One way onward (RFC 3031's NHLFE).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    /// The labels to push. Implicit null is skipped, which makes penultimate-hop popping.
    pub labels: LabelStack,
    /// Where the packet goes.
    pub via: Via,
}

/// What is done with a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// The LSP ends here: go on with the next label, or give the IP packet to the kernel.
    /// For a prefix: leave the packet to the kernel, though a shorter prefix has a label.
    Pop,
    /// Send on one leg, chosen by flow if there are several.
    Forward(SmallVec<[Leg; 1]>),
    /// Send as the group selects.
    Protected {
        /// The leg for [`Selection::Working`].
        working: Leg,
        /// The group that this entry follows.
        group: GroupId,
        /// For each of the group's backups, the label that its merge router expects for this
        /// LSP. It replaces the working leg's labels, under the backup's own label.
        merge_labels: [Label; BACKUP_SLOTS],
    },
    /// Send a copy on each leg: the source of Y.1720's 1+1 and packet 1+1.
    Bridge {
        /// The working leg and the protection leg.
        legs: Box<[Leg; 2]>,
        /// For packet 1+1, the counter that numbers the packets. The number follows the label
        /// stack, so both LSPs must end in [`Deduplicate`](Self::Deduplicate), on a real label.
        sequence: Option<GroupId>,
    },
    /// [`Pop`](Self::Pop) while the group selects this side, and otherwise let only probes
    /// through: the sink of 1+1.
    Selector {
        /// The group that both LSPs' entries follow.
        group: GroupId,
        /// Whether this is the protection LSP, which [`Selection::Protection`] chooses.
        protection: bool,
    },
    /// [`Pop`](Self::Pop) the first copy of each numbered packet: the sink of packet 1+1.
    Deduplicate {
        /// The state that both LSPs' entries share. It lasts as long as one of them does.
        sequence: GroupId,
        /// How many packets one LSP may lag behind the other. A number further from the expected
        /// one means that the source has restarted, and is followed.
        window: u32,
    },
}

/// A forwarding entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// What is done with the packet.
    pub action: Action,
    /// How TTL and class pass between this LSP and what it carries.
    pub model: Model,
    /// The TTL of a label pushed in the pipe models.
    pub pipe_ttl: u8,
    /// The meaning of the LSP's EXP bits, where it is not the router's preconfigured one.
    pub classes: Option<ClassMap>,
}

/// What holds for the whole router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// The model of LSPs that end in an explicit null, which has no entry to say.
    pub model: Model,
    /// The preconfigured meaning of the EXP bits (RFC 3270 §3.2.1).
    pub classes: ClassMap,
    /// Mixed into the flow hash, so that successive routers split flows differently.
    pub hash_seed: u32,
}

/// Why an entry cannot be installed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidEntry {
    /// The incoming label has a fixed meaning.
    #[error("label {0} is reserved: incoming labels start at 16")]
    ReservedLabel(Label),
    /// [`Action::Forward`] with no leg.
    #[error("the entry has no next hop")]
    NoLeg,
    /// See [`MAX_DEPTH`] and [`LEG_WORDS`].
    #[error("too many labels: {legs} next hop(s) leave room for {most} each")]
    TooManyLabels {
        /// How many legs the entry has.
        legs: usize,
        /// How many labels each could have.
        most: usize,
    },
    /// G.8110 §13.
    #[error(
        "the pipe model cannot pop at the penultimate hop, because the egress takes the class \
         from the label: use short-pipe, or a real label"
    )]
    PipeWithPenultimatePop,
    /// The action ends an LSP, and the key is not a label.
    #[error("only an incoming label can end an LSP")]
    NotALabel,
}

/// The way that a group's members go. A group never written is [`Working`](Self::Working).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selection {
    /// Each on its own working leg.
    Working,
    /// All through one backup LSP.
    Backup {
        /// Which of each member's `merge_labels` applies.
        slot: u8,
        /// The backup's label, pushed on top.
        label: Label,
        /// The backup's first hop.
        next_hop: NextHop,
    },
    /// At the sink of 1+1, from the protection LSP. See [`Action::Selector`].
    Protection,
}

/// One write to the forwarding tables.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Change {
    /// Adds an entry, or replaces it without losing a packet.
    Install(Key, Entry),
    /// Removes an entry, if it exists.
    Remove(Key),
    /// Switches a group.
    Select(GroupId, Selection),
    /// Keeps a neighbour's link-layer address resolved though no entry uses it yet, so that a
    /// later [`Select`](Self::Select) does not wait for ARP. Holds are counted.
    Hold(NextHop),
    /// Ends one [`Hold`](Self::Hold).
    Release(NextHop),
    /// Starts or stops discarding an entry's traffic; probes still pass. This outlasts a
    /// replacement of the entry, but not its removal.
    Suppress(Key, bool),
    /// The same, and it also stops the probes that arrive and would be sent on, so that the routers
    /// downstream do not take the LSP for sound. Either change lifts the other.
    Block(Key, bool),
    /// Sets the number that a packet 1+1 counter gives next, if an entry uses it. It starts at zero.
    Number(GroupId, u32),
    /// Replaces the router-wide settings.
    Configure(Settings),
}

impl Key {
    /// The same key, without host bits in a prefix.
    #[must_use]
    pub fn canonical(self) -> Self {
        let Self::Prefix(prefix, origin) = self else { return self };
        Self::Prefix(IpNetwork::new(prefix.network(), prefix.prefix()).unwrap_or(prefix), origin)
    }

    /// The incoming label, if the key is one.
    pub fn label(self) -> Option<Label> {
        match self {
            Self::Label(label) | Self::InterfaceLabel(_, label) => Some(label),
            Self::Prefix(..) | Self::Tunnel(_) => None,
        }
    }

    /// The prefixes that an interface keeps out of LSPs: its addresses and, while it is up, their
    /// subnets.
    pub fn of_interface(interface: &Interface) -> impl Iterator<Item = Self> + '_ {
        interface.addresses.iter().flat_map(|&address| {
            let host = IpNetwork::from(address.ip());
            let subnet = (interface.up && address != host)
                .then(|| Self::Prefix(address, Origin::Connected).canonical());
            std::iter::once(Self::Prefix(host, Origin::Local)).chain(subnet)
        })
    }
}

impl Action {
    /// The legs that are in use.
    pub fn legs(&self) -> &[Leg] {
        match self {
            Self::Forward(legs) => &legs[..legs.len().min(MAX_BRANCHES)],
            Self::Protected { working, .. } => std::slice::from_ref(working),
            Self::Bridge { legs, .. } => &legs[..],
            Self::Pop | Self::Selector { .. } | Self::Deduplicate { .. } => &[],
        }
    }

    /// The packet 1+1 state that the action uses.
    pub fn sequence(&self) -> Option<GroupId> {
        match *self {
            Self::Bridge { sequence, .. } => sequence,
            Self::Deduplicate { sequence, .. } => Some(sequence),
            _ => None,
        }
    }
}

impl Entry {
    /// Sets the model, or the nearest that this entry can have. A transit router does not choose
    /// the label that it is given, and a short pipe carries the traffic where a pipe cannot pop.
    pub fn set_nearest_model(&mut self, key: Key, model: Model) {
        self.model = model;
        if model == Model::Pipe && self.check(key) == Err(InvalidEntry::PipeWithPenultimatePop) {
            self.model = Model::ShortPipe;
        }
    }

    /// Checks that a data plane can hold this entry under `key`.
    pub fn check(&self, key: Key) -> Result<(), InvalidEntry> {
        let legs = self.action.legs();
        match (key, &self.action) {
            (Key::Label(label) | Key::InterfaceLabel(_, label), _) if label.is_reserved() => {
                return Err(InvalidEntry::ReservedLabel(label));
            }
            (_, Action::Forward(_)) if legs.is_empty() => return Err(InvalidEntry::NoLeg),
            (Key::Prefix(..), Action::Pop) => {}
            _ if legs.is_empty() && key.label().is_none() => return Err(InvalidEntry::NotALabel),
            _ => {}
        }
        let most = MAX_DEPTH.min(LEG_WORDS / legs.len().max(1) - 1);
        if legs.iter().any(|leg| leg.labels.len() > most) {
            return Err(InvalidEntry::TooManyLabels { legs: legs.len(), most });
        }
        let pops = |leg: &Leg| leg.labels.last().is_none_or(|&own| own == Label::IMPLICIT_NULL);
        if self.model == Model::Pipe && key.label().is_some() && legs.iter().any(pops) {
            return Err(InvalidEntry::PipeWithPenultimatePop);
        }
        Ok(())
    }
}

impl Leg {
    /// A leg with one label, to a neighbour.
    pub fn to_neighbor(label: Label, next_hop: NextHop) -> Self {
        Self { labels: LabelStack::from_slice(&[label]), via: Via::Neighbor(next_hop) }
    }
}

impl From<Action> for Entry {
    fn from(action: Action) -> Self {
        Self { action, model: Model::Uniform, pipe_ttl: u8::MAX, classes: None }
    }
}

impl From<Leg> for Entry {
    fn from(leg: Leg) -> Self {
        Action::Forward(SmallVec::from_buf([leg])).into()
    }
}
