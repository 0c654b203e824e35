//! The tail of a trail: which defect the probes of the last three intervals amount to.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::availability::SETTLING;
use super::window::Arrivals;
use super::{
    Availability, CV_INTERVAL, Defect, Event, Fault, INDICATION_LIFE, Indication, Pdu, Probe, Ttsi,
};
use crate::y1713::{Acceptance, Filter, Test};

/// The first indications of a defect follow one another at the probes' own pace, so that losing one
/// does not cost a protection switch a whole second.
const QUICK_INDICATIONS: u32 = 3;

/// How much a sink does: the five levels of Y.1713 §12.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    /// Nothing.
    Off = 1,
    /// It checks that probes of the right type arrive, but not whose they are.
    Arrival = 2,
    /// It looks for stray probes, and does not miss those that never come.
    Misbranching = 3,
    /// It finds every defect.
    Defects = 4,
    /// It also keeps account of availability.
    Availability = 5,
}

/// What a sink expects, and what it does otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SinkConfig {
    /// The probe. For FEC-CV, the filter is the egress's own.
    pub probe: Probe,
    /// Its source, unless any may send.
    pub ttsi: Option<Ttsi>,
    /// How a FEC-CV's filter is compared.
    pub test: Test,
    /// How much is checked.
    pub level: Level,
    /// Whether a mismerge suppresses traffic, as a mismatch always does.
    pub suppress_mismerge: bool,
    /// The defect location to put in FDI and BDI: this network's AS number.
    pub location: u32,
    /// Whether defects count. Signalling clears this while the source may rightly be silent.
    pub armed: bool,
}

#[derive(Clone, Copy, Debug)]
struct Stray {
    ttsi: Ttsi,
    at: Instant,
    until: Instant,
}

/// The receiving end of one LSP.
#[derive(Debug)]
pub struct Sink {
    config: SinkConfig,
    acceptance: Acceptance,
    arrivals: Arrivals,
    /// The last expected probe or the arming, moved later by stalls since.
    silent_since: Instant,
    /// Until then the window may hold probes that queued up during a stall.
    bunched_until: Instant,
    stray: Option<Stray>,
    fdi: Option<(Indication, Instant)>,
    external: Option<Defect>,
    fault: Option<Fault>,
    /// When the defect state was entered; or, once left, when the probes that ended it began.
    since: Instant,
    judged_at: Instant,
    next_indication: Instant,
    indications: u32,
    availability: Availability,
    events: VecDeque<Event>,
    received: [u64; 2],
}

impl SinkConfig {
    /// An armed sink that does everything, for this source's probes.
    pub fn new(probe: Probe, ttsi: Option<Ttsi>) -> Self {
        Self {
            probe,
            ttsi,
            test: Test::Exact,
            level: Level::Availability,
            suppress_mismerge: true,
            location: 0,
            armed: true,
        }
    }

    fn filter(&self) -> Filter {
        match self.probe {
            Probe::FecCv { filter, .. } => filter,
            Probe::Cv | Probe::Ffd(_) => Filter::EMPTY,
        }
    }
}

impl Sink {
    /// A sink that gives its source one window from now to be heard.
    pub fn new(now: Instant, config: SinkConfig) -> Self {
        Self {
            config,
            acceptance: Acceptance::new(config.filter(), config.test),
            arrivals: Arrivals::default(),
            silent_since: now,
            bunched_until: now,
            stray: None,
            fdi: None,
            external: None,
            fault: None,
            since: now,
            judged_at: now,
            next_indication: now,
            indications: 0,
            availability: Availability::default(),
            events: VecDeque::new(),
            received: [0; 2],
        }
    }

    /// Changes what is expected. Arming, or a new interval, starts a fresh window. Filters that fit
    /// what the LSP carried before are tolerated for two windows more (Y.1713 §15).
    ///
    /// The defect follows at the next [`handle_timeout`](Self::handle_timeout).
    pub fn reconfigure(&mut self, now: Instant, config: SinkConfig) {
        let old = std::mem::replace(&mut self.config, config);
        if (old.armed, old.level, old.probe.interval())
            != (config.armed, config.level, config.probe.interval())
        {
            (self.silent_since, self.stray, self.arrivals) = (now, None, Arrivals::default());
        }
        self.acceptance.update(now, config.filter(), config.test, 2 * self.window());
    }

    /// Takes a payload that arrived on this LSP at `at`, and says whether it is an expected probe.
    /// A BDI belongs to some other LSP's [`Source`](super::Source), and is ignored.
    pub fn handle_pdu(&mut self, at: Instant, pdu: &Pdu) -> bool {
        let expected = self.expects(at, pdu);
        match *pdu {
            Pdu::Bdi(_) => return false,
            Pdu::Fdi(fdi) => self.fdi = Some((fdi, at + INDICATION_LIFE)),
            _ if expected => {
                self.arrivals.record(at);
                self.silent_since = self.silent_since.max(at);
                self.received[0] += 1;
            }
            Pdu::Cv { ttsi } | Pdu::Ffd { ttsi, .. } | Pdu::FecCv { ttsi, .. } => {
                // A stray slower than our probes is remembered for three of its own intervals, or
                // the defect would clear and let misdelivered traffic through between any two.
                let pace = match *pdu {
                    Pdu::Ffd { frequency, .. } => Probe::Ffd(frequency).interval(),
                    Pdu::FecCv { .. } if self.is_fec_cv() => self.config.probe.interval(),
                    _ => CV_INTERVAL,
                };
                self.stray = Some(Stray { ttsi, at, until: at + self.window().max(3 * pace) });
                self.received[1] += 1;
            }
        }
        self.handle_timeout(at);
        expected
    }

    /// Sets or clears a failure reported from outside MPLS: dServer or dPeerME. The defect follows
    /// at the next [`handle_timeout`](Self::handle_timeout).
    pub fn set_external(&mut self, defect: Option<Defect>) {
        self.external = defect;
    }

    /// Says that the driver could not run during the `stall` before `now`, which then does not
    /// count as the source's silence. Nor are the probes that queued up meanwhile an excess, if this
    /// is said before they are handed over.
    pub fn handle_stall(&mut self, now: Instant, stall: Duration) {
        self.silent_since += stall.min(now.saturating_duration_since(self.silent_since));
        let interval = self.config.probe.interval();
        if stall >= interval / 2 {
            self.bunched_until = now + interval + self.window();
        }
    }

    /// Judges the window that ends now. Hand over every queued payload first.
    pub fn handle_timeout(&mut self, now: Instant) {
        let now = now.max(self.judged_at);
        self.judged_at = now;
        self.stray.take_if(|stray| stray.until <= now);
        self.fdi.take_if(|&mut (_, until)| until <= now);
        let fault = self.judge(now);
        match (std::mem::replace(&mut self.fault, fault), fault) {
            (old, Some(new)) if old.map(|old| old.defect) != Some(new.defect) => {
                self.since = if old.is_none() { now } else { self.since };
                (self.next_indication, self.indications) = (now, 0);
                self.events.push_back(Event::Raised(new));
            }
            (Some(old), None) => {
                self.since = self.arrivals.oldest(now, self.window()).unwrap_or(now);
                self.fdi = None;
                self.events.push_back(Event::Cleared(old.defect));
            }
            _ => {}
        }
        self.account(now);
    }

    /// What to say of a lasting defect, when it is time: as a BDI to the source, and as an FDI to
    /// whatever lies downstream.
    pub fn poll_indication(&mut self, now: Instant) -> Option<Indication> {
        let fault = self.fault.filter(|_| self.next_indication <= now)?;
        self.indications = self.indications.saturating_add(1);
        let quick = (self.indications < QUICK_INDICATIONS).then(|| self.config.probe.interval());
        self.next_indication = now + quick.map_or(CV_INTERVAL, |quick| quick.min(CV_INTERVAL));
        let location = fault.reported_from.unwrap_or(self.config.location);
        Some(Indication { defect: fault.defect, ttsi: self.config.ttsi, location })
    }

    /// The next change of state.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When the sink next needs [`handle_timeout`](Self::handle_timeout) and
    /// [`poll_indication`](Self::poll_indication), if no payload comes first.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let loss = self.config.armed.then(|| self.silent_since + self.window());
        if self.fault.is_none() {
            return loss.filter(|&at| at > self.judged_at);
        }
        let changes = [
            loss,
            self.arrivals.oldest(self.judged_at, self.window()).map(|at| at + self.window()),
            self.stray.map(|stray| stray.until),
            self.fdi.map(|(_, until)| until),
            Some(self.since + SETTLING),
        ];
        let ahead = changes.into_iter().flatten().filter(|&at| at > self.judged_at);
        ahead.chain([self.next_indication]).min()
    }

    /// What is expected.
    pub fn config(&self) -> &SinkConfig {
        &self.config
    }

    /// The defect in force.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// Whether the LSP's traffic must be dropped, because some of it is meant for somewhere else.
    pub fn suppresses(&self) -> bool {
        let [mismatch, mismerge] = self.stray_defects();
        self.fault.is_some_and(|Fault { defect, reported_from, .. }| {
            let misdelivers =
                defect == mismatch || (defect == mismerge && self.config.suppress_mismerge);
            misdelivers && reported_from.is_none()
        })
    }

    /// Near-end availability.
    pub fn availability(&self) -> Availability {
        self.availability
    }

    /// How many expected probes have arrived.
    pub fn expected(&self) -> u64 {
        self.received[0]
    }

    /// How many stray probes have arrived.
    pub fn unexpected(&self) -> u64 {
        self.received[1]
    }

    fn window(&self) -> Duration {
        3 * self.config.probe.interval()
    }

    fn is_fec_cv(&self) -> bool {
        matches!(self.config.probe, Probe::FecCv { .. })
    }

    fn stray_defects(&self) -> [Defect; 2] {
        match self.is_fec_cv() {
            true => [Defect::FILTER_MISMATCH, Defect::FILTER_MISMERGE],
            false => [Defect::TTSI_MISMATCH, Defect::TTSI_MISMERGE],
        }
    }

    fn expects(&self, at: Instant, pdu: &Pdu) -> bool {
        let SinkConfig { ttsi, level, .. } = self.config;
        let right_source = ttsi.is_none() || ttsi == pdu.ttsi();
        match (pdu, self.is_fec_cv()) {
            (Pdu::Cv { .. } | Pdu::Ffd { .. }, false) => level <= Level::Arrival || right_source,
            (Pdu::FecCv { filter, .. }, true) => match level {
                Level::Off | Level::Arrival => true,
                Level::Misbranching => self.acceptance.accepts(at, *filter),
                _ => right_source && self.acceptance.accepts(at, *filter),
            },
            _ => false,
        }
    }

    /// The defects, in order of precedence.
    fn judge(&self, now: Instant) -> Option<Fault> {
        let SinkConfig { armed, level, .. } = self.config;
        if !armed || level == Level::Off {
            return None;
        }
        let stray = self.stray.map(|stray| stray.ttsi);
        let local = |defect| Some(Fault { defect, stray, reported_from: None });
        let count = self.arrivals.count(now, self.window());
        let [mismatch, mismerge] = self.stray_defects();
        if let Some(stray) = self.stray {
            // Probes that return after the last stray are the repair of a mismatch, not a mismerge.
            let was_mismatch = self.fault.is_some_and(|fault| fault.defect == mismatch);
            let first = self.arrivals.oldest(now, self.window());
            let alone = first.is_none_or(|first| was_mismatch && first > stray.at);
            return local(if alone { mismatch } else { mismerge });
        }
        if level == Level::Misbranching {
            return None;
        }
        if let Some(defect) = self.external {
            return local(defect);
        }
        let silent = now >= self.silent_since + self.window();
        match (self.fdi, count) {
            (Some((fdi, _)), _) if silent => {
                let defect = if fdi.defect.is_known() { fdi.defect } else { Defect::UNKNOWN };
                Some(Fault { defect, stray, reported_from: Some(fdi.location) })
            }
            _ if silent => local(Defect::LOCV),
            // Y.1713 §20 has no dExcess: where LSPs merge, so do their probes.
            (_, 5..) if now < self.bunched_until => self.fault,
            (_, 5..) if !self.is_fec_cv() => local(Defect::EXCESS),
            (_, 2..) => None,
            _ => self.fault,
        }
    }

    fn account(&mut self, now: Instant) {
        let watching = self.config.armed && self.config.level == Level::Availability;
        let settled = now >= self.since + SETTLING;
        let steady =
            || (9..=11).contains(&self.arrivals.count(now, 10 * self.config.probe.interval()));
        let event = match (self.availability.is_available(), self.fault) {
            (true, Some(_)) if watching && settled => self.availability.lose(self.since),
            (false, _) if !watching => self.availability.regain(now),
            (false, None) if settled && steady() => self.availability.regain(self.since),
            _ => return,
        };
        self.events.push_back(event);
    }
}
