//! Prometheus metrics. Those of things that happen are kept here; those of state are read from the
//! router at each [`scrape`].

mod ldp;
mod oam;
mod ospf;
mod scrape;
mod server;

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};
use serde::Serialize;
use serde_json::Value;
use switchback_router::{Event, EventKind};

pub(crate) use self::scrape::text;
pub(crate) use self::server::{bind, serve};

/// From what a veth takes, past the 50 ms that recovery is held to.
const SECONDS: [f64; 12] =
    [1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0];
const OPERATIONS: [&str; 6] =
    ["bfd-send", "forwarding", "netlink", "oam-send", "rsvp-receive", "rsvp-send"];
const STAGES: [EventKind; 4] =
    [EventKind::Notified, EventKind::Claimed, EventKind::Reserved, EventKind::Switched];

pub(crate) struct Metrics {
    registry: Registry,
    events: IntCounterVec,
    switchovers: IntCounterVec,
    stages: HistogramVec,
    errors: IntCounterVec,
    pub(crate) switchover_lateness: Histogram,
    pub(crate) bulk_lateness: Histogram,
}

impl Metrics {
    pub(crate) fn new() -> Result<Self> {
        let registry = Registry::new();
        let counter = |name, help, key| {
            register(&registry, IntCounterVec::new(Opts::new(name, help), &[key])?)
        };
        let histogram = |name, help, key| {
            let options = HistogramOpts::new(name, help).buckets(SECONDS.to_vec());
            register(&registry, HistogramVec::new(options, &[key])?)
        };
        let lateness = histogram(
            "switchback_event_loop_lateness_seconds",
            "How long after a timer was due its thread ran.",
            "thread",
        )?;
        let metrics = Self {
            events: counter(
                "switchback_events_total",
                "Events, as `show events` lists them.",
                "kind",
            )?,
            switchovers: counter(
                "switchback_switchovers_total",
                "Protection groups and selectors moved to a backup, by what moved them.",
                "cause",
            )?,
            stages: histogram(
                "switchback_recovery_stage_seconds",
                "The time from a failure's detection to each stage of its recovery.",
                "stage",
            )?,
            errors: counter(
                "switchback_io_errors_total",
                "Requests that the kernel refused.",
                "operation",
            )?,
            switchover_lateness: lateness.with_label_values(&["switchover"]),
            bulk_lateness: lateness.with_label_values(&["main"]),
            registry,
        };
        // A series that is born at 1 shows no increase, and so would raise no alert.
        OPERATIONS.iter().for_each(|it| _ = metrics.errors.with_label_values(&[it]));
        STAGES.iter().for_each(|it| _ = metrics.stages.with_label_values(&[label(it)]));
        for kind in [
            EventKind::Defect,
            EventKind::Detected,
            EventKind::RecoveryFailed,
            EventKind::TunnelDown,
        ] {
            metrics.events.with_label_values(&[label(&kind)]);
        }
        for cause in ["carrier", "bfd", "notice", "signal-fail", "command"] {
            metrics.switchovers.with_label_values(&[cause]);
        }
        Ok(metrics)
    }

    pub(crate) fn count_error(&self, operation: &'static str) {
        self.errors.with_label_values(&[operation]).inc();
    }

    pub(crate) fn observe(&self, event: &Event) {
        let kind = [label(&event.kind)];
        self.events.with_label_values(&kind).inc();
        if let Some(elapsed) = event.elapsed.filter(|_| STAGES.contains(&event.kind)) {
            self.stages.with_label_values(&kind).observe(elapsed.as_secs_f64());
        }
        if event.kind == EventKind::Switched {
            let cause = event.cause.map_or_else(|| "notice".into(), |cause| label(&cause));
            self.switchovers.with_label_values(&[cause]).inc();
        }
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> Result<C> {
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}

/// A value as `show --json` spells it.
pub(crate) fn label(value: &impl Serialize) -> String {
    match serde_json::to_value(value).unwrap_or_default() {
        Value::String(text) => text,
        other => other.to_string(),
    }
}
