//! FEC-CV probes whose TTL ends at the label of a watched tunnel that passes through (Y.1713 §13).

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use switchback_mpls::Label;
use switchback_mpls::forwarder::PuntReason;
use switchback_oam::y1711::{CV_INTERVAL, Level, Pdu, Probe, SinkConfig};
use switchback_topology::Topology;

use super::check::Check;
use super::signal::{self, Signal};
use super::{LdpLabels, OamRow, Unclaimed};
use crate::{Output, Router};

/// What a probe that expires at a tunnel's label should say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TransitLsp {
    name: String,
    config: SinkConfig,
}

/// A label is followed only while probes expire at it, which is seldom.
#[derive(Debug, Default)]
pub(super) struct Expiries(BTreeMap<Label, Followed>);

#[derive(Debug)]
struct Followed {
    check: Check,
    lsp: TransitLsp,
    /// When to look whether the label still needs following.
    review_at: Instant,
}

impl Router {
    /// The watched tunnel that passes through with this incoming label.
    pub fn transit_lsp(&self, label: Label) -> Option<TransitLsp> {
        let lsp = self.speaker.lsp(*self.trails.transit_labels.get(&label)?)?;
        let trail = Signal::of(lsp)?.config;
        // The tunnel's own probes may be of a faster kind, which says nothing of these.
        let interval = trail.interval().max(CV_INTERVAL);
        let mut config =
            SinkConfig::new(Probe::FecCv { interval, filter: signal::filter(lsp) }, None);
        config.level = trail.level.min(Level::Misbranching);
        config.location = self.config.oam.location;
        config.suppress_mismerge = self.config.oam.suppress_mismerge;
        Some(TransitLsp { name: lsp.name(), config })
    }
}

impl Expiries {
    /// Judges a packet if it is such a probe, and says whether it was found to be a stray.
    pub(super) fn handle_packet(&mut self, packet: Unclaimed, labels: &dyn LdpLabels) -> bool {
        let Unclaimed { at, reason: PuntReason::TtlExpired, label, is_nested: false, pdu } = packet
        else {
            return false;
        };
        let is_fec_cv = matches!(pdu, Pdu::FecCv { .. });
        let Some(lsp) = is_fec_cv.then(|| labels.transit_lsp(label)).flatten() else {
            return false;
        };
        let followed = self.0.entry(label).or_insert_with(|| {
            let mut check = Check::new(at, lsp.config, Duration::ZERO);
            check.name.clone_from(&lsp.name);
            Followed { check, lsp: lsp.clone(), review_at: at + lsp.window() }
        });
        // If the label has changed hands, the review is about to start it afresh.
        followed.lsp == lsp
            && !followed.check.egress.handle_pdu(at, &pdu)
            && followed.check.egress.whole().fault().is_some()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.0.values_mut().for_each(|it| it.check.egress.handle_timeout(now, |_| false));
    }

    /// Acts on what has been found, and forgets the labels that are sound or no longer the tunnel's.
    pub(super) fn drain(
        &mut self,
        now: Instant,
        labels: &dyn LdpLabels,
        topology: &Topology,
        out: &mut VecDeque<Output>,
    ) {
        self.0.retain(|&label, Followed { check, lsp, review_at }| {
            let mut is_kept = true;
            if *review_at <= now {
                *review_at = now + lsp.window();
                is_kept = check.egress.whole().fault().is_some()
                    && labels.transit_lsp(label).as_ref() == Some(lsp);
            }
            if !is_kept {
                check.retire(now);
            }
            check.drain(now, label, topology, out);
            is_kept
        });
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let timers =
            self.0.values().flat_map(|it| [it.check.egress.poll_timeout(), Some(it.review_at)]);
        timers.flatten().min()
    }

    pub(super) fn rows(&self, now: Instant) -> impl Iterator<Item = OamRow> {
        self.0.iter().flat_map(move |(&label, it)| it.check.rows(now, label))
    }
}

impl TransitLsp {
    fn window(&self) -> Duration {
        3 * self.config.probe.interval()
    }
}
