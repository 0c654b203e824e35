//! Working LSPs that share a fate.

use std::time::Instant;

use switchback_mpls::fib::Selection;
use switchback_mpls::{Bandwidth, Label, NextHop};
use switchback_topology::Hop;

use super::activation::Attempt;
use super::{BackupId, Working};
use crate::notice::Outcome;
use crate::segment::Span;

/// An LSP's priorities, 0 being the highest (RFC 3209 §4.7).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priorities {
    /// For taking bandwidth.
    pub setup: u8,
    /// For keeping it.
    pub hold: u8,
}

impl Priorities {
    /// Preempts nothing, and yields to anything higher.
    pub const LOWEST: Self = Self { setup: 7, hold: 7 };
}

/// One of a group's backups.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot {
    /// The merge router's position on the group's route.
    pub(super) merge: usize,
    pub(super) backup: BackupId,
}

/// What a group's LSPs have in common. Positions count from this router.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct GroupKey {
    pub(super) route: Box<[Hop]>,
    /// The segments that other routers protect.
    pub(super) downstream: Vec<Span>,
    pub(super) priorities: Priorities,
    pub(super) is_local: bool,
    /// Narrowest first.
    pub(super) slots: Vec<Slot>,
}

/// Working LSPs with the same route from here on, the same priorities and the same backups.
#[derive(Debug)]
pub struct Group {
    pub(super) key: GroupKey,
    pub(super) lsps: u32,
    /// How many of them hold no reservation on the working route.
    pub(super) lsps_down: u32,
    /// How many hold one through a backup.
    pub(super) lsps_carried: u32,
    pub(super) bandwidth: Bandwidth,
    pub(super) selection: Selection,
    /// Whether every link was up when the route last led to the tail.
    pub(super) was_whole: bool,
    pub(super) attempt: Option<Attempt>,
    pub(super) restore_at: Option<Instant>,
    pub(super) outcomes: Vec<Outcome>,
}

impl Group {
    pub(super) fn new(key: GroupKey) -> Self {
        Self {
            key,
            lsps: 0,
            lsps_down: 0,
            lsps_carried: 0,
            bandwidth: Bandwidth::ZERO,
            selection: Selection::Working,
            was_whole: false,
            attempt: None,
            restore_at: None,
            outcomes: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, working: &Working) {
        self.lsps += 1;
        self.lsps_down += u32::from(!working.is_up);
        self.lsps_carried += u32::from(working.is_carried);
        self.bandwidth += working.bandwidth;
    }

    pub(super) fn remove(&mut self, working: &Working) {
        self.lsps -= 1;
        self.lsps_down -= u32::from(!working.is_up);
        self.lsps_carried -= u32::from(working.is_carried);
        self.bandwidth -= working.bandwidth;
    }

    pub(super) fn active_slot(&self) -> Option<usize> {
        match self.selection {
            Selection::Working | Selection::Protection => None,
            Selection::Backup { slot, .. } => Some(slot.into()),
        }
    }

    /// The working route from this router on.
    pub fn route(&self) -> &[Hop] {
        &self.key.route
    }

    /// Its backups, in the order of the forwarding entries' merge labels: narrowest first.
    pub fn backups(&self) -> impl Iterator<Item = BackupId> + '_ {
        self.key.slots.iter().map(|slot| slot.backup)
    }

    /// The backup that carries its traffic, if one does.
    pub fn active_backup(&self) -> Option<BackupId> {
        Some(self.key.slots[self.active_slot()?].backup)
    }

    /// The label and the first hop with which its traffic enters that backup.
    pub fn active_ingress(&self) -> Option<(Label, NextHop)> {
        let Selection::Backup { label, next_hop, .. } = self.selection else { return None };
        Some((label, next_hop))
    }

    /// Whether its LSPs are [repaired locally](Working::is_local).
    pub fn is_local(&self) -> bool {
        self.key.is_local
    }

    /// How many LSPs it has.
    pub fn lsps(&self) -> u32 {
        self.lsps
    }

    /// Their bandwidth together.
    pub fn bandwidth(&self) -> Bandwidth {
        self.bandwidth
    }

    /// Whether its route is broken, and recovery has failed here and downstream.
    pub fn has_given_up(&self) -> bool {
        self.attempt.as_ref().is_some_and(Attempt::is_over)
    }

    /// When it returns to a repaired working route.
    pub fn restore_at(&self) -> Option<Instant> {
        self.restore_at
    }
}
