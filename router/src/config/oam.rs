//! `[oam]`, and a tunnel's `oam`.

use std::time::Duration;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use switchback_oam::y1711::{CV_INTERVAL, Frequency, Level};
use switchback_topology::document::Invalid;
use switchback_topology::duration;

use super::{bare_prefix, within};

const FEC_CV_INTERVALS: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_hours(1);

/// What holds for all of a router's OAM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct OamConfig {
    /// The AS number that FDI and BDI give as a defect's location.
    pub location: u32,
    /// Whether a mismerge suppresses an LSP's traffic, as a mismatch always does.
    pub suppress_mismerge: bool,
    /// How many LSP pings are answered each second.
    pub ping_rate: u32,
    /// FEC-CV on LDP's LSPs.
    pub ldp: Option<LdpOamConfig>,
}

/// `[oam.ldp]`. Nothing signals it, so `interval` and `fecs` must be the same on every router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct LdpOamConfig {
    /// The time between probes.
    #[serde(with = "duration")]
    pub interval: Duration,
    /// The FECs to watch; the router IDs of the topology if there are none.
    pub fecs: Vec<IpNetwork>,
    /// How much this router checks of the probes that end here.
    pub level: Level,
    /// How long the alarm for a silent ingress waits for routing to explain it.
    #[serde(with = "duration")]
    pub hold_back: Duration,
    /// Whether probes with a TTL of 1 are sent too, for the next router to check.
    pub next_hop_check: bool,
}

/// The probes of one tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct TunnelOamConfig {
    /// Their kind.
    pub probe: ProbeKind,
    /// The time between them, if not the kind's default.
    pub interval: Option<Interval>,
    /// How much the tail checks.
    #[serde(default = "every_check")]
    pub level: Level,
    /// How the tail's BDI reaches the head.
    #[serde(default)]
    pub return_path: ReturnPath,
}

/// A duration under a key that may be left out.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Interval(#[serde(with = "duration")] pub Duration);

/// A kind of probe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ProbeKind {
    /// Y.1711's connectivity verification, once a second.
    Cv = 1,
    /// Y.1711's fast failure detection, every 50 ms by default.
    Ffd = 7,
    /// Y.1713's misbranching detection, once a second by default.
    FecCv = 8,
}

/// How a BDI travels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ReturnPath {
    /// In UDP, as IP routing has it.
    #[default]
    OutOfBand,
    /// In a tunnel of the tail's to the head, while one is up; otherwise out of band.
    Lsp,
}

fn every_check() -> Level {
    Level::Availability
}

impl Default for OamConfig {
    fn default() -> Self {
        Self { location: 0, suppress_mismerge: true, ping_rate: 100, ldp: None }
    }
}

impl Default for LdpOamConfig {
    fn default() -> Self {
        Self {
            interval: CV_INTERVAL,
            fecs: Vec::new(),
            level: every_check(),
            hold_back: Duration::from_secs(5),
            next_hop_check: true,
        }
    }
}

impl OamConfig {
    pub(super) fn check(&self, has_topology: bool) -> Result<(), Invalid> {
        within("oam.ping-rate", self.ping_rate, 0..=10_000)?;
        let Some(ldp) = &self.ldp else { return Ok(()) };
        within("oam.ldp.interval", ldp.interval, FEC_CV_INTERVALS)?;
        if ldp.fecs.is_empty() && !has_topology {
            return Err(Invalid::new("oam.ldp", "expected `fecs`, since there is no topology"));
        }
        let mut fecs = ldp.fecs.iter().enumerate();
        fecs.try_for_each(|(i, &fec)| bare_prefix(|| format!("oam.ldp.fecs[{i}]"), fec))
    }
}

impl TunnelOamConfig {
    /// Probes of one kind, with every default.
    pub fn new(probe: ProbeKind) -> Self {
        Self { probe, interval: None, level: every_check(), return_path: ReturnPath::default() }
    }

    /// The time between probes.
    pub fn interval(&self) -> Duration {
        match (self.interval, self.probe) {
            (Some(Interval(interval)), _) => interval,
            (None, ProbeKind::Ffd) => Duration::from_millis(50),
            (None, ProbeKind::Cv | ProbeKind::FecCv) => CV_INTERVAL,
        }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        let interval = self.interval();
        let expected = match self.probe {
            ProbeKind::Cv if interval != CV_INTERVAL => "1s for cv (ffd is faster)",
            ProbeKind::Ffd if Frequency::from_interval(interval).is_none() => {
                "10ms, 20ms, 50ms, 100ms, 200ms or 500ms for ffd"
            }
            ProbeKind::FecCv => return within("interval", interval, FEC_CV_INTERVALS),
            _ => return Ok(()),
        };
        Err(Invalid::new("interval", format!("expected {expected}, found {interval:?}")))
    }
}
