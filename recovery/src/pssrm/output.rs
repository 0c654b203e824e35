//! What segment recovery asks for and reports.

use std::fmt;

use serde::Serialize;
use switchback_mpls::Bandwidth;
use switchback_mpls::fib::{GroupId, Selection};
use switchback_topology::Hop;

use super::BackupId;

/// Something for the caller to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Output {
    /// Signal this backup along its route with zero bandwidth, in place of any LSP that it had.
    Signal(BackupId),
    /// Ask for this much on the backup, even if the same was asked before.
    Resize(BackupId, Bandwidth),
    /// A guaranteed backup's [needs](super::Pssrm::needs) have changed. This can wait.
    SetAside(BackupId),
    /// Tear the backup's LSP down.
    Tear(BackupId),
    /// Switch a group.
    Select(GroupId, Selection),
    /// The group's backups, or its use of them, changed: its LSPs' signalling should say so. This
    /// can wait behind everything else.
    Resignal(GroupId),
    /// Tell the operator.
    Event(GroupId, Event),
}

/// A step in a group's recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// Bandwidth is being asked for.
    Claimed(BackupId),
    /// The backup holds the group's bandwidth.
    Reserved(BackupId),
    /// The group left its working route, or changed backups, because of a failed hop.
    Switched(BackupId, Hop),
    /// Every backup here has been tried, so wider ones should be. This router tries on meanwhile.
    PassedUpstream(Hop, Obstacle),
    /// This router has stopped trying. If it is the head, it should reroute.
    GaveUp(Hop, Obstacle),
    /// The group is back on its working route.
    Reverted,
}

/// Why a branch router has not recovered a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Obstacle {
    /// No backup that is up goes around the failure.
    NoBackup,
    /// A round trip on the backup would outlast the hold-on time.
    TooSlow,
    /// A router on the backup refused the bandwidth.
    Refused,
    /// No answer to the claim came in time.
    Unanswered,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoBackup => "no backup that is up goes around the failure",
            Self::TooSlow => "no backup can be reserved within the hold-on time",
            Self::Refused => "the backup's bandwidth was refused",
            Self::Unanswered => "the claim for the backup's bandwidth went unanswered",
        })
    }
}
