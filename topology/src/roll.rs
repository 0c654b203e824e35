//! The limit on the links that a running router has ever known.
//!
//! Routes, ledgers and notices hold [`LinkId`](crate::LinkId)s that nothing counts, so the ID of a
//! link that has left is never given to another. Its record stays, and new links are refused instead.

use std::collections::BTreeSet;

use crate::database::Identity;
use crate::{Link, Topology};

pub(crate) const MOST_LINKS: usize = 100_000;
pub(crate) const NO_ROOM: &str = "a daemon takes at most 100,000 links, counting those that have \
                                  left since it started: restart it to forget those";

/// An update would bring new links beyond the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{NO_ROOM}")]
#[non_exhaustive]
pub struct TooManyLinks;

/// Every link that a topology has had.
#[derive(Debug, Default)]
pub(crate) struct Roll(BTreeSet<Identity>);

impl Roll {
    pub(crate) fn add_all(&mut self, topology: &Topology) {
        self.0.extend(topology.identities());
    }

    /// Enters a link, unless it is new and the roll is full.
    pub(crate) fn admit(&mut self, link: &Link) -> bool {
        if self.0.len() < MOST_LINKS {
            self.0.insert(link.identity());
        }
        self.0.contains(&link.identity())
    }
}

impl Topology {
    /// Refuses an [`update`](Self::update) whose new links would make more than 100,000, with those
    /// that have left. One that brings no new link always passes.
    pub fn check_update(&self, new: &Topology) -> Result<(), TooManyLinks> {
        let mut roll = Roll::default();
        roll.add_all(self);
        new.links().all(|(_, link)| roll.admit(link)).then_some(()).ok_or(TooManyLinks)
    }
}
