//! What `show` prints: rows that are rendered as tables and as JSON alike.
//!
//! Subjects that can be long are iterators that start from a cursor, so that a driver can read them
//! a page at a time.

mod lsps;
mod network;
mod recovery;
mod rsvp;
mod tunnels;

pub use lsps::{HistoryRow, LspDetail, LspRow};
pub use network::{CapacityRow, LinkRow};
pub use recovery::{BackupRow, GroupRow, SelectorCursor, SelectorRow};
pub use rsvp::{RsvpCounterRow, RsvpNeighborRow};
use serde::Serialize;
pub use tunnels::TunnelRow;

/// Whether something carries traffic, or could.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum State {
    /// It does.
    Up,
    /// It does not.
    Down,
}

/// Which way traffic goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Active {
    /// Along the working route.
    Working,
    /// Through a backup, for some or all of the way.
    Backup,
}

impl State {
    fn of(is_up: bool) -> Self {
        if is_up { Self::Up } else { Self::Down }
    }
}

impl Active {
    fn of(is_on_backup: bool) -> Self {
        if is_on_backup { Self::Backup } else { Self::Working }
    }
}
