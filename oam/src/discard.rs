//! Why a packet was dropped, and how often.

use std::collections::BTreeMap;

use serde::Serialize;

/// Why a packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Discard {
    /// It ends too soon.
    #[error("the packet is cut short")]
    Truncated,
    /// Its protocol version is not the one that exists.
    #[error("unknown version {0}")]
    Version(u16),
    /// The named field has a value that it may not have.
    #[error("invalid {0}")]
    Malformed(&'static str),
    /// It has crossed a router (RFC 5881 §5).
    #[error("TTL {0}, where a neighbour's packet has 255")]
    Ttl(u8),
    /// It belongs to no session here.
    #[error("no such session")]
    NoSession,
    /// Its session is administratively down.
    #[error("the session is administratively down")]
    AdminDown,
    /// It is not authenticated in the way that its session is.
    #[error("the authentication type differs from the session's")]
    AuthType,
    /// It names a key that is not configured.
    #[error("no key has ID {0}")]
    AuthKeyId(u8),
    /// Its password or digest is wrong.
    #[error("wrong password or digest")]
    AuthFailed,
    /// Its sequence number is outside the window.
    #[error("sequence number {0} is outside the window")]
    AuthSequence(u32),
    /// Its BIP16 is wrong.
    #[error("wrong BIP16")]
    Bip16,
    /// Its function or message type is unknown, or has no meaning where it arrived.
    #[error("unknown type {0}")]
    UnknownType(u8),
    /// More of its kind arrive than are answered.
    #[error("over the rate limit")]
    RateLimited,
}

impl Discard {
    /// A word for the kind of fault, fit for a metric's label.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Truncated => "truncated",
            Self::Version(_) => "version",
            Self::Malformed(_) => "malformed",
            Self::Ttl(_) => "ttl",
            Self::NoSession => "no-session",
            Self::AdminDown => "admin-down",
            Self::AuthType => "auth-type",
            Self::AuthKeyId(_) => "auth-key-id",
            Self::AuthFailed => "auth-failed",
            Self::AuthSequence(_) => "auth-sequence",
            Self::Bip16 => "bip16",
            Self::UnknownType(_) => "unknown-type",
            Self::RateLimited => "rate-limited",
        }
    }
}

impl From<bytes::TryGetError> for Discard {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Truncated
    }
}

/// Dropped packets, counted by [`Discard::reason`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Discards(BTreeMap<&'static str, u64>);

impl Discards {
    /// Counts one packet.
    pub fn count(&mut self, discard: Discard) {
        *self.0.entry(discard.reason()).or_default() += 1;
    }

    /// Each reason that has occurred, with its count.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + '_ {
        self.0.iter().map(|(&reason, &count)| (reason, count))
    }
}
