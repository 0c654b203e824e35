//! Whether a group's route is broken, once downstream branch routers have done their part.

use std::time::{Duration, Instant};

use super::Situation;
use super::group::GroupKey;
use crate::notice::Class;

/// What traffic meets when it follows a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exposure {
    /// It reaches the tail.
    Clear,
    /// A failure, which a nearer branch router has until then to recover.
    Awaited(Instant),
    /// The failed link at this position, which nobody nearer is going to recover.
    Broken(usize),
}

impl GroupKey {
    pub(super) fn class(&self, at: Situation<'_>) -> Option<Class> {
        Some(Class {
            tail: at.topology.to(*self.route.last()?).router,
            priority: self.priorities.setup,
        })
    }

    /// When the link at a position failed. One that was removed from the topology has no time.
    pub(super) fn failed_at(&self, at: Situation<'_>, link: usize) -> Option<Instant> {
        at.flood.failed_at(at.topology, self.route[link].link())
    }

    /// Follows the route from the router at position `start`, and through downstream backups.
    pub(super) fn exposure(
        &self,
        at: Situation<'_>,
        mut start: usize,
        patience: Duration,
    ) -> Exposure {
        let Situation { now, topology, flood } = at;
        let Some(class) = self.class(at) else { return Exposure::Clear };
        let is_down = |&link: &usize| !topology.is_up(self.route[link].link());
        let watched = if self.is_local { 1 } else { self.route.len() };
        while let Some(link) = (start..watched).find(is_down) {
            let address = topology.from(self.route[link]).address;
            let mut rejoins = None;
            let mut is_awaited = false;
            // Traffic takes the first backup in use that it comes to.
            for span in
                self.downstream.iter().filter(|span| span.branch >= start && span.covers(link))
            {
                let branch = topology.from(self.route[span.branch]).router;
                let merge = topology.to(self.route[span.merge - 1]).router;
                let said = || flood.outcomes(branch, address, class).map(|outcome| outcome.merge);
                is_awaited |= said().next().is_none();
                if said().all(|other| other.is_some()) && said().any(|other| other == Some(merge)) {
                    rejoins = rejoins.or(Some(span.merge));
                }
            }
            let deadline = self.failed_at(at, link).map(|failed| failed + patience);
            match (rejoins, deadline) {
                (Some(merge), _) => start = merge,
                (None, Some(deadline)) if is_awaited && now < deadline => {
                    return Exposure::Awaited(deadline);
                }
                (None, _) => return Exposure::Broken(link),
            }
        }
        Exposure::Clear
    }
}
