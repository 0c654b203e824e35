//! What a router tells its operator.

use std::time::Duration;

use serde::{Serialize, Serializer};

use crate::Cause;

/// A line of `show events`. The driver adds the time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The interface, link, tunnel or backup that it happened to.
    pub subject: String,
    /// The rest, in words.
    pub message: String,
    /// How a link's failure or repair was noticed, if by this router; or why else traffic switched.
    pub cause: Option<Cause>,
    /// For a stage of recovery, the time since the failure was detected.
    #[serde(rename = "elapsed_ms", serialize_with = "as_milliseconds")]
    pub elapsed: Option<Duration>,
}

/// The kinds of [`Event`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum EventKind {
    /// One of this router's links has failed.
    Detected,
    /// A notice has told of another router's failed link.
    Notified,
    /// A link that had failed works at both ends.
    Repaired,
    /// Bandwidth is being asked for on a backup.
    Claimed,
    /// The backup has it.
    Reserved,
    /// Traffic has moved to a backup.
    Switched,
    /// No backup here has served yet, so routers upstream are asked to try theirs.
    PassedUpstream,
    /// This router has stopped trying to recover some LSPs.
    RecoveryFailed,
    /// Traffic is back on its working route.
    Reverted,
    /// A backup is ready.
    BackupUp,
    /// A backup is lost, and will be replaced.
    BackupDown,
    /// A tunnel carries traffic.
    TunnelUp,
    /// A tunnel has moved to a new LSP.
    TunnelRerouted,
    /// A tunnel no longer carries traffic, or cannot be set up.
    TunnelDown,
    /// An LDP session is operational.
    LdpUp,
    /// An LDP neighbour has advertised all its labels.
    LdpComplete,
    /// An LDP session has ended, or cannot start.
    LdpDown,
    /// An LSP's probes show a defect.
    Defect,
    /// They no longer do.
    DefectCleared,
    /// A defect has lasted long enough to make an LSP unavailable.
    Unavailable,
    /// The LSP is available again.
    Available,
    /// A probe has arrived where nothing expects one.
    StrayProbe,
    /// A static entry cannot be installed.
    StaticRefused,
}

impl Event {
    /// An event with no cause and no time since a failure.
    pub fn new(kind: EventKind, subject: impl Into<String>, message: impl Into<String>) -> Self {
        Self { kind, subject: subject.into(), message: message.into(), cause: None, elapsed: None }
    }
}

fn as_milliseconds<S: Serializer>(
    elapsed: &Option<Duration>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    elapsed.map(|elapsed| elapsed.as_micros() as f64 / 1e3).serialize(serializer)
}
