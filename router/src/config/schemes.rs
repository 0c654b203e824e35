//! A tunnel's `protection`, and the keys that only some schemes take.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use switchback_recovery::selector;
use switchback_topology::document::Invalid;

use super::{Interval, ProbeKind, TunnelConfig, TunnelOamConfig, within};

/// How a tunnel survives a failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Protection {
    /// It is signalled anew once RSVP reports it down.
    #[default]
    None,
    /// It is signalled anew as soon as a failure notice arrives.
    Reroute,
    /// PSSRM: shared backups around segments of the route.
    Segment,
    /// RFC 4090: each router bypasses its own next link or router, and the head then reroutes.
    Facility,
    /// Y.1720: the head sends on two LSPs, and the tail selects one.
    #[serde(rename = "1+1")]
    OnePlusOne,
    /// Y.1720: the head selects one of two LSPs, and the other may carry extra traffic.
    #[serde(rename = "1:1")]
    OneForOne,
    /// Y.1720: as 1:1, with the protection bandwidth shared among LSPs that cannot fail together.
    SharedMesh,
    /// Y.1720: the head numbers each packet and sends it on two LSPs; the tail takes the first copy.
    #[serde(rename = "packet-1+1")]
    PacketOnePlusOne,
}

impl Protection {
    /// Whether the scheme has a working and a protection LSP, from end to end.
    pub fn is_paired(self) -> bool {
        self.has_selector() || self.is_bridged()
    }

    /// Whether both of them carry the traffic.
    pub fn is_bridged(self) -> bool {
        matches!(self, Self::OnePlusOne | Self::PacketOnePlusOne)
    }

    /// Whether the scheme follows Y.1720's requests, and so takes commands.
    pub fn has_selector(self) -> bool {
        matches!(self, Self::OnePlusOne | Self::OneForOne | Self::SharedMesh)
    }
}

impl TunnelConfig {
    /// The probes in force: those configured, or FFD every 10 ms where a selector depends on them.
    pub fn probes(&self) -> Option<TunnelOamConfig> {
        let interval = Some(Interval(Duration::from_millis(10)));
        let default = TunnelOamConfig { interval, ..TunnelOamConfig::new(ProbeKind::Ffd) };
        self.oam.or(self.protection.has_selector().then_some(default))
    }

    pub(crate) fn selector(&self) -> selector::Settings {
        let wait = self.wait_to_restore.map_or(Duration::from_mins(12), |Interval(wait)| wait);
        selector::Settings {
            hold_off: self.hold_off.map_or(Duration::ZERO, |Interval(hold_off)| hold_off),
            wait_to_restore: self.revertive.unwrap_or(true).then_some(wait),
        }
    }

    pub(crate) fn sequence_window(&self) -> u32 {
        self.window.unwrap_or(1 << 16)
    }

    pub(super) fn check_scheme(&self) -> Result<(), Invalid> {
        const SELECTING: &str = r#""1+1", "1:1" or "shared-mesh""#;
        let scheme = self.protection;
        let keys = [
            ("segments", !self.segments.is_empty(), scheme == Protection::Segment, r#""segment""#),
            ("guaranteed", self.guaranteed, scheme == Protection::Segment, r#""segment""#),
            (
                "backup-via",
                !self.backup_via.is_empty(),
                scheme.is_paired(),
                r#""1+1", "1:1", "shared-mesh" or "packet-1+1""#,
            ),
            (
                "extra-prefixes",
                !self.extra_prefixes.is_empty(),
                scheme == Protection::OneForOne,
                r#""1:1""#,
            ),
            ("hold-off", self.hold_off.is_some(), scheme.has_selector(), SELECTING),
            ("wait-to-restore", self.wait_to_restore.is_some(), scheme.has_selector(), SELECTING),
            ("revertive", self.revertive.is_some(), scheme.has_selector(), SELECTING),
            (
                "window",
                self.window.is_some(),
                scheme == Protection::PacketOnePlusOne,
                r#""packet-1+1""#,
            ),
        ];
        if let Some((at, .., schemes)) =
            keys.into_iter().find(|&(_, is_set, applies, _)| is_set && !applies)
        {
            return Err(Invalid::new(at, format!("expected only with protection = {schemes}")));
        }
        let selector::Settings { hold_off, wait_to_restore } = self.selector();
        within("hold-off", hold_off, Duration::ZERO..=Duration::from_secs(10))?;
        within(
            "wait-to-restore",
            wait_to_restore.unwrap_or_default(),
            Duration::ZERO..=Duration::from_mins(30),
        )?;
        within("window", self.sequence_window(), 1..=1 << 30)
    }
}
