//! The account of an LSP's unavailable time.

use std::time::{Duration, Instant};

use super::Event;

/// How long a defect, or its absence, must last to change an LSP's availability.
pub(super) const SETTLING: Duration = Duration::from_secs(10);

/// Whether an LSP is available, and how long it has not been. Each change is dated back to the
/// start of the ten seconds that decided it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Availability {
    unavailable_since: Option<Instant>,
    earlier: Duration,
}

impl Availability {
    /// Whether the LSP is available.
    pub fn is_available(&self) -> bool {
        self.unavailable_since.is_none()
    }

    /// All its unavailable time up to `now`.
    pub fn unavailable_time(&self, now: Instant) -> Duration {
        let since = self.unavailable_since.unwrap_or(now);
        self.earlier + now.saturating_duration_since(since)
    }

    pub(super) fn lose(&mut self, from: Instant) -> Event {
        self.unavailable_since = Some(from);
        Event::Unavailable
    }

    pub(super) fn regain(&mut self, from: Instant) -> Event {
        *self = Self { unavailable_since: None, earlier: self.unavailable_time(from) };
        Event::Available
    }
}
