//! Which filters an egress accepts, while news of a change is still on its way upstream (§15).

use std::time::{Duration, Instant};

use super::{Filter, Test};

#[derive(Debug)]
pub(crate) struct Acceptance {
    filter: Filter,
    test: Test,
    /// All that the LSP has lately carried, and until when a probe may still show it.
    cumulative: Option<(Filter, Instant)>,
}

impl Acceptance {
    pub(crate) fn new(filter: Filter, test: Test) -> Self {
        Self { filter, test, cumulative: None }
    }

    pub(crate) fn update(&mut self, now: Instant, filter: Filter, test: Test, grace: Duration) {
        if (filter, test) != (self.filter, self.test) {
            let carried = self.tolerated(now).unwrap_or_default() | self.filter | filter;
            *self = Self { filter, test, cumulative: Some((carried, now + grace)) };
        }
    }

    pub(crate) fn accepts(&self, now: Instant, received: Filter) -> bool {
        received.passes(self.test, self.filter)
            || self.tolerated(now).is_some_and(|carried| received.passes(Test::Subset, carried))
    }

    fn tolerated(&self, now: Instant) -> Option<Filter> {
        self.cumulative.filter(|&(_, until)| now < until).map(|(carried, _)| carried)
    }
}
