//! What has happened to an LSP lately.

use std::fmt;
use std::time::Instant;

use switchback_mpls::{Bandwidth, RouterId};

use crate::packet::ErrorSpec;

/// How many entries an LSP keeps.
const KEPT: usize = 16;

/// Something that happened to an LSP at this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Happening {
    /// Its Path was first sent or received.
    Signalled,
    /// Its label was taken over from before a restart.
    Recovered,
    /// A reservation came.
    Up,
    /// The reservation changed size.
    Resized(Bandwidth),
    /// An error was found here, or reported by another router.
    Error(ErrorSpec),
    /// The next router withdrew its reservation.
    ResvTorn,
    /// The next router stopped refreshing its reservation.
    ResvTimedOut,
    /// One of its previous hops withdrew its Path.
    PathTorn,
    /// One of its previous hops stopped refreshing its Path.
    PathTimedOut,
    /// Its Path is sent through a backup to that router.
    Detoured(RouterId),
    /// That has ended.
    DetourEnded,
    /// Its Path has come through a backup from that router.
    Merged(RouterId),
}

/// A line of an LSP's history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HistoryEntry {
    /// When it last happened.
    pub at: Instant,
    /// What happened.
    pub what: Happening,
    /// How many times in a row.
    pub times: u32,
}

#[derive(Debug, Default)]
pub(crate) struct History(Vec<HistoryEntry>);

impl History {
    pub(crate) fn record(&mut self, at: Instant, what: Happening) {
        if let Some(last) = self.0.last_mut().filter(|last| last.what == what) {
            *last = HistoryEntry { at, what, times: last.times.saturating_add(1) };
            return;
        }
        if self.0.len() == KEPT {
            self.0.remove(0);
        }
        // Most LSPs have two entries, and there may be very many LSPs.
        self.0.reserve_exact(1);
        self.0.push(HistoryEntry { at, what, times: 1 });
    }

    pub(crate) fn entries(&self) -> &[HistoryEntry] {
        &self.0
    }
}

impl fmt::Display for Happening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Signalled => f.write_str("signalled"),
            Self::Recovered => f.write_str("label taken over after a restart"),
            Self::Up => f.write_str("up"),
            Self::Resized(bandwidth) => write!(f, "reservation is now {bandwidth}"),
            Self::Error(error) => error.fmt(f),
            Self::ResvTorn => f.write_str("the next hop withdrew its reservation"),
            Self::ResvTimedOut => f.write_str("the next hop's reservation timed out"),
            Self::PathTorn => f.write_str("a previous hop withdrew its Path"),
            Self::PathTimedOut => f.write_str("a previous hop's Path timed out"),
            Self::Detoured(merge) => write!(f, "signalled through a backup to {merge}"),
            Self::DetourEnded => f.write_str("no longer signalled through a backup"),
            Self::Merged(branch) => write!(f, "signalled through a backup from {branch}"),
        }
    }
}
