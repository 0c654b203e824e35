//! What an LSP asks of links besides bandwidth (RFC 3209 §4.7).

use serde::Serialize;

/// Who may preempt whom, from 0, the strongest, to 7 (RFC 3209 §4.7.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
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

/// Neither preempts nor can be preempted.
impl Default for Priorities {
    fn default() -> Self {
        Self { setup: 7, hold: 0 }
    }
}

/// The administrative groups that a route must use and avoid (RFC 3209 §4.7.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Affinities {
    /// A link in any of these is unusable.
    pub exclude_any: u32,
    /// Unless this is empty, a link must be in one of these.
    pub include_any: u32,
    /// A link must be in all of these.
    pub include_all: u32,
}

impl Affinities {
    /// Whether a link in `groups` is usable.
    pub fn admit(self, groups: u32) -> bool {
        groups & self.exclude_any == 0
            && (self.include_any == 0 || groups & self.include_any != 0)
            && groups & self.include_all == self.include_all
    }

    /// [`admit`](Self::admit), by reference.
    pub fn accepts(&self, groups: u32) -> bool {
        self.admit(groups)
    }
}
