//! The ways in which labs and the simulator fail a link.

use std::fmt;

/// A way for a link to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cut {
    /// Both ends lose carrier.
    Carrier,
    /// Packets vanish both ways, and both ends keep carrier.
    Silent,
    /// Packets vanish one way only: along the hop given, or from the first node named to the second.
    OneWay,
}

impl fmt::Display for Cut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Carrier => "carrier",
            Self::Silent => "silent",
            Self::OneWay => "one-way",
        })
    }
}
