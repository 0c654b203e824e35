//! Keeps a flapping link out of use. A failure is always reported at once; only recovery waits.

use std::time::Duration;

/// How long a session that keeps failing must stay up before it is trusted again.
///
/// The first failure costs nothing. The second costs `hold`, and each further one doubles that, up
/// to `max_hold`. A session that has been trusted for `max_hold` starts afresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damping {
    /// The wait after the second failure.
    pub hold: Duration,
    /// The longest wait.
    pub max_hold: Duration,
}

impl Damping {
    /// The wait after so many failures in a row.
    pub(super) fn hold_after(self, failures: u32) -> Duration {
        match failures.checked_sub(2) {
            None => Duration::ZERO,
            Some(more) => self.hold.saturating_mul(2u32.saturating_pow(more)).min(self.max_hold),
        }
    }

    /// The failures in a row, once a session that had `failures` fails again after `uptime`.
    pub(super) fn count_failure(self, failures: u32, uptime: Duration) -> u32 {
        let trusted_for = uptime.saturating_sub(self.hold_after(failures));
        if trusted_for >= self.max_hold { 1 } else { failures.saturating_add(1) }
    }
}
