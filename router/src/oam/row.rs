//! `show oam`.

use std::time::Instant;

use serde::Serialize;
use switchback_oam::y1711::{Availability, Defect, Fault, Probe, Sink, Source, Ttsi};

/// One end of a watched LSP.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct OamRow {
    /// The tunnel's name, or the LDP FEC.
    pub name: String,
    /// `source`, `sink`, or for a label as a whole `egress` or `transit`.
    pub role: &'static str,
    /// The source of the probes, where there is just one.
    pub ttsi: Option<Ttsi>,
    /// `cv`, `ffd` or `fec-cv`.
    pub probe: &'static str,
    /// The time between probes.
    pub interval_ms: u64,
    /// `ok`, `defect`, `unarmed`, or `held-back` while an alarm waits.
    pub state: &'static str,
    /// The defect: a sink's own, or the one that BDI reports to a source.
    pub defect: Option<Defect>,
    /// The source of the probes that do not belong here.
    pub stray: Option<Ttsi>,
    /// Whether the LSP's traffic is being dropped here.
    pub suppressed: bool,
    /// Whether the LSP is available.
    pub available: bool,
    /// All its unavailable time.
    pub unavailable_seconds: f64,
    /// Probes sent by a source, or received as expected.
    pub probes: u64,
    /// Stray probes received.
    pub stray_probes: u64,
}

impl OamRow {
    pub(super) fn source(now: Instant, name: &str, source: &Source) -> Self {
        let row = Self::new(now, name, source.probe(), source.fault(), source.availability());
        Self { role: "source", ttsi: Some(source.ttsi()), probes: source.sent(), ..row }
    }

    pub(super) fn sink(now: Instant, name: &str, sink: &Sink) -> Self {
        let row = Self::new(now, name, sink.config().probe, sink.fault(), sink.availability());
        Self {
            ttsi: sink.config().ttsi,
            state: if sink.config().armed { row.state } else { "unarmed" },
            suppressed: sink.suppresses(),
            probes: sink.expected(),
            stray_probes: sink.unexpected(),
            ..row
        }
    }

    pub(super) fn new(
        now: Instant,
        name: &str,
        probe: Probe,
        fault: Option<Fault>,
        availability: Availability,
    ) -> Self {
        Self {
            name: name.to_owned(),
            role: "sink",
            ttsi: None,
            probe: match probe {
                Probe::Cv => "cv",
                Probe::Ffd(_) => "ffd",
                Probe::FecCv { .. } => "fec-cv",
            },
            interval_ms: probe.interval().as_millis() as u64,
            state: if fault.is_some() { "defect" } else { "ok" },
            defect: fault.map(|fault| fault.defect),
            stray: fault.and_then(|fault| fault.stray),
            suppressed: false,
            available: availability.is_available(),
            unavailable_seconds: availability.unavailable_time(now).as_millis() as f64 / 1e3,
            probes: 0,
            stray_probes: 0,
        }
    }
}
