//! When a sink's latest expected probes arrived.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// No rule tells twelve probes from more.
const KEPT: usize = 12;

/// Arrival times, newest first. A window of length `span` that ends at `now` leaves out its start.
#[derive(Debug, Default)]
pub(super) struct Arrivals(VecDeque<Instant>);

impl Arrivals {
    pub(super) fn record(&mut self, at: Instant) {
        self.0.truncate(KEPT - 1);
        self.0.push_front(self.0.front().map_or(at, |&last| last.max(at)));
    }

    pub(super) fn count(&self, now: Instant, span: Duration) -> usize {
        self.within(now, span).count()
    }

    pub(super) fn oldest(&self, now: Instant, span: Duration) -> Option<Instant> {
        self.within(now, span).last()
    }

    fn within(&self, now: Instant, span: Duration) -> impl Iterator<Item = Instant> {
        self.0.iter().copied().take_while(move |&at| at + span > now)
    }
}
