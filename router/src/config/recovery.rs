//! `[recovery]`.

use std::time::Duration;

use serde::{Deserialize, Serialize};
pub use switchback_recovery::pssrm::Activation;
use switchback_recovery::pssrm::Settings;
use switchback_topology::document::Invalid;
use switchback_topology::duration;

use super::within;

/// How this router takes part in segment recovery.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct RecoveryConfig {
    /// Links to a segment, for the tunnels that start here.
    pub granularity: u8,
    /// How long after a failure a backup may still be claimed.
    #[serde(with = "duration")]
    pub hold_on: Duration,
    /// When traffic moves to a backup.
    pub activation: Activation,
    /// How many working LSPs may share one backup.
    pub max_sharing: Option<u32>,
    /// How long a repaired path must stay whole before traffic returns to it.
    #[serde(with = "duration")]
    pub wait_to_restore: Duration,
}

impl Default for RecoveryConfig {
    fn default() -> Self {
        let Settings { hold_on, activation, max_sharing, wait_to_restore, .. } =
            Settings::default();
        Self { granularity: 2, hold_on, activation, max_sharing, wait_to_restore }
    }
}

impl RecoveryConfig {
    pub(crate) fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        (settings.hold_on, settings.activation) = (self.hold_on, self.activation);
        (settings.max_sharing, settings.wait_to_restore) = (self.max_sharing, self.wait_to_restore);
        settings
    }

    pub(super) fn check(&self) -> Result<(), Invalid> {
        let millis = Duration::from_millis;
        within("recovery.granularity", self.granularity, 1..=u8::MAX)?;
        // RSVP keeps an LSP on a failed link for a second, and recovery must be over by then.
        within("recovery.hold-on", self.hold_on, millis(1)..=millis(900))?;
        within("recovery.max-sharing", self.max_sharing.unwrap_or(1), 1..=u32::MAX)?;
        within(
            "recovery.wait-to-restore",
            self.wait_to_restore,
            millis(0)..=Duration::from_mins(30),
        )
    }
}
