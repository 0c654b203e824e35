//! Label values (RFC 3032 §2.1).

use std::fmt;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// A 20-bit label value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct Label(u32);

/// Labels, outermost first.
pub type LabelStack = SmallVec<[Label; 4]>;

/// A number that does not fit a label's 20 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0} is not a label: the largest is 1048575")]
pub struct LabelOutOfRange(pub u32);

impl Label {
    /// Pop, and expect IPv4.
    pub const IPV4_EXPLICIT_NULL: Self = Self(0);
    /// Hand the packet to this router.
    pub const ROUTER_ALERT: Self = Self(1);
    /// Pop, and expect IPv6.
    pub const IPV6_EXPLICIT_NULL: Self = Self(2);
    /// Signalled to ask for penultimate-hop popping; never sent.
    pub const IMPLICIT_NULL: Self = Self(3);
    /// An OAM packet follows (RFC 3429).
    pub const OAM_ALERT: Self = Self(14);
    /// The lowest label that a router may assign.
    pub const FIRST_UNRESERVED: Self = Self(16);
    /// The highest label.
    pub const MAX: Self = Self(0xF_FFFF);

    /// The label with this value.
    pub const fn new(value: u32) -> Result<Self, LabelOutOfRange> {
        if value <= Self::MAX.0 { Ok(Self(value)) } else { Err(LabelOutOfRange(value)) }
    }

    /// The label in the low 20 bits of a wire field.
    pub const fn from_low_bits(field: u32) -> Self {
        Self(field & Self::MAX.0)
    }

    /// The label's value.
    pub const fn value(self) -> u32 {
        self.0
    }

    /// Whether the value has a fixed meaning.
    pub const fn is_reserved(self) -> bool {
        self.0 < Self::FIRST_UNRESERVED.0
    }
}

impl TryFrom<u32> for Label {
    type Error = LabelOutOfRange;

    fn try_from(value: u32) -> Result<Self, Self::Error> {
        Self::new(value)
    }
}

impl From<Label> for u32 {
    fn from(label: Label) -> Self {
        label.0
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
