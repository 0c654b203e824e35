//! Forwarding entries: what the control plane asks of a data plane.
//!
//! A protected entry names a *group* and does not itself change on a failure. The group's
//! [`Selection`] says whether its members use their working leg or a backup, so one write moves
//! them all.

use ipnetwork::IpNetwork;
use serde::Serialize;
use smallvec::SmallVec;

use crate::{Label, LabelStack, NextHop};

/// How many backups a protection group can choose among.
pub const BACKUP_SLOTS: usize = 4;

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
}

/// A forwarding entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// What is done with the packet.
    pub action: Action,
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
}

impl Leg {
    /// A leg with one label, to a neighbour.
    pub fn to_neighbor(label: Label, next_hop: NextHop) -> Self {
        Self { labels: LabelStack::from_slice(&[label]), via: Via::Neighbor(next_hop) }
    }
}

impl From<Action> for Entry {
    fn from(action: Action) -> Self {
        Self { action }
    }
}

impl From<Leg> for Entry {
    fn from(leg: Leg) -> Self {
        Action::Forward(SmallVec::from_buf([leg])).into()
    }
}
