//! How many messages came and went, and why some were discarded.

use std::collections::BTreeMap;

use crate::packet::{DecodeError, MessageType};

/// A speaker's counters. A bundle counts, and so does each message in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Messages that were well formed, authentic and of a known type.
    pub received: BTreeMap<MessageType, u64>,
    /// Messages sent.
    pub sent: BTreeMap<MessageType, u64>,
    /// Messages that were not acted on.
    pub discarded: BTreeMap<Discard, u64>,
    /// Messages sent again because no answer came.
    pub retransmitted: u64,
    /// Path and Resv states that were not refreshed in time.
    pub timed_out: u64,
    /// Reservations that gave way to stronger ones.
    pub preempted: u64,
}

macro_rules! discards {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a message was not acted on.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Discard {
            $($(#[$doc])* $variant,)*
        }

        impl Discard {
            /// A short name, fit for a metric's label.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

discards! {
    /// It came on an interface that does not run RSVP.
    WrongInterface = "wrong-interface",
    /// Its link sends more than the limit allows.
    RateLimit = "rate-limit",
    /// A length does not match.
    BadLength = "bad-length",
    /// It is not RSVP version 1.
    BadVersion = "bad-version",
    /// Its checksum is wrong.
    BadChecksum = "bad-checksum",
    /// An object is malformed.
    BadObject = "bad-object",
    /// It lacks an object that its type requires.
    MissingObject = "missing-object",
    /// Its type is unknown, or is one that this router never asks for.
    UnexpectedType = "unexpected-type",
    /// Its sender's address is impossible, or must be a neighbour's and is not.
    BadSender = "bad-sender",
    /// It has no INTEGRITY object, and needs one.
    Unsigned = "unsigned",
    /// It is signed with a key that is not configured.
    UnknownKey = "unknown-key",
    /// Its digest is wrong.
    BadDigest = "bad-digest",
    /// Its sequence number was used before, or is too old.
    Replayed = "replayed",
    /// Its sender has yet to answer the integrity challenge.
    AwaitingHandshake = "awaiting-handshake",
    /// A later message about the same state came first.
    OutOfOrder = "out-of-order",
    /// It is about an LSP that this router does not share with its sender.
    NoState = "no-state",
    /// It reserves over a link that is down.
    LinkDown = "link-down",
    /// It is a Resv that has passed this router before.
    Loop = "loop",
    /// It was answered with an error.
    Refused = "refused",
    /// Its sender has as many LSPs here as the limit allows.
    LspLimit = "lsp-limit",
    /// There are too many neighbours to take on another.
    NeighborLimit = "neighbor-limit",
    /// It was to be sent, but too many are waiting.
    QueueFull = "queue-full",
}

impl From<DecodeError> for Discard {
    fn from(error: DecodeError) -> Self {
        match error {
            DecodeError::Truncated | DecodeError::Length(_) | DecodeError::ObjectLength { .. } => {
                Self::BadLength
            }
            DecodeError::Version(_) => Self::BadVersion,
            DecodeError::Checksum => Self::BadChecksum,
            DecodeError::Object { .. } | DecodeError::NestedBundle => Self::BadObject,
        }
    }
}

pub(crate) fn count<K: Ord>(counts: &mut BTreeMap<K, u64>, key: K) {
    *counts.entry(key).or_default() += 1;
}
