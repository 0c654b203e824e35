//! The head of a trail: it sends probes, and follows the far end's defects through BDI.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::availability::SETTLING;
use super::{
    Availability, CV_INTERVAL, Defect, Event, Fault, INDICATION_LIFE, Indication, Pdu, Probe, Ttsi,
};

/// The sending end of one LSP.
#[derive(Debug)]
pub struct Source {
    ttsi: Ttsi,
    probe: Probe,
    next_probe: Instant,
    /// When the last probe was handed out.
    last_probe: Instant,
    /// It may not have left until the next was due.
    has_overrun: bool,
    fault: Option<Fault>,
    /// When the first and the last BDI of the latest defect arrived.
    bdis: (Instant, Instant),
    /// The last defect told of, and when.
    raised: (Defect, Instant),
    availability: Availability,
    events: VecDeque<Event>,
    sent: u64,
}

impl Source {
    /// A source that sends at `start` and at whole intervals from it. Sources that share a start
    /// send together, so that their driver wakes once for them all.
    pub fn new(start: Instant, ttsi: Ttsi, probe: Probe) -> Self {
        Self {
            ttsi,
            probe,
            next_probe: start,
            last_probe: start,
            has_overrun: false,
            fault: None,
            bdis: (start, start),
            raised: (Defect::UNKNOWN, start),
            availability: Availability::default(),
            events: VecDeque::new(),
            sent: 0,
        }
    }

    /// Changes the probe, from the next one on.
    pub fn reconfigure(&mut self, now: Instant, probe: Probe) {
        self.probe = probe;
        self.next_probe = self.next_probe.min(now + probe.interval());
    }

    /// Takes a BDI for this LSP. A change from one defect to another is an event once a second at
    /// most, so that a flood of BDIs is no flood of alarms.
    pub fn handle_bdi(&mut self, at: Instant, bdi: Indication) {
        let fault = Fault { defect: bdi.defect, stray: None, reported_from: Some(bdi.location) };
        self.bdis = (if self.fault.is_some() { self.bdis.0 } else { at }, at);
        let is_news = self.raised.0 != bdi.defect && self.raised.1 + CV_INTERVAL <= at;
        if self.fault.replace(fault).is_none() || is_news {
            self.raised = (bdi.defect, at);
            self.events.push_back(Event::Raised(fault));
        }
        if self.availability.is_available() && at >= self.bdis.0 + SETTLING {
            self.events.push_back(self.availability.lose(self.bdis.0));
        }
    }

    /// Says that the probes taken since `taken` had all left by `now`. One that was held up until
    /// the next was due may have arrived beside it, so the one after that is skipped.
    pub fn handle_departure(&mut self, taken: Instant, now: Instant) {
        self.has_overrun |= self.sent > 0 && taken <= self.last_probe && self.next_probe <= now;
    }

    /// Acts on the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while self.quiet_deadline().is_some_and(|deadline| deadline <= now) {
            self.events.push_back(match self.fault.take() {
                Some(fault) => Event::Cleared(fault.defect),
                None => self.availability.regain(self.bdis.1),
            });
        }
    }

    /// The probe, if one is due. A late source skips the probes that it missed, and one that would
    /// follow within half an interval: catching up would look like dExcess.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Pdu> {
        let late = now.checked_duration_since(self.next_probe)?;
        let interval = self.probe.interval();
        let past_beat = Duration::from_nanos_u128(late.as_nanos() % interval.as_nanos());
        let skips = std::mem::take(&mut self.has_overrun) || past_beat > interval / 2;
        self.next_probe = now - past_beat + if skips { 2 * interval } else { interval };
        self.last_probe = now;
        self.sent += 1;
        Some(self.probe.pdu(self.ttsi))
    }

    /// The next change in the far end's state.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// When the source next needs [`handle_timeout`](Self::handle_timeout) and
    /// [`poll_transmit`](Self::poll_transmit).
    pub fn poll_timeout(&self) -> Instant {
        self.quiet_deadline().map_or(self.next_probe, |deadline| deadline.min(self.next_probe))
    }

    /// The name that its probes give.
    pub fn ttsi(&self) -> Ttsi {
        self.ttsi
    }

    /// What it sends.
    pub fn probe(&self) -> Probe {
        self.probe
    }

    /// The defect that the far end reports.
    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    /// Far-end availability.
    pub fn availability(&self) -> Availability {
        self.availability
    }

    /// How many probes have been sent.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// When the absence of BDI will next change something.
    fn quiet_deadline(&self) -> Option<Instant> {
        match self.fault {
            Some(_) => Some(self.bdis.1 + INDICATION_LIFE),
            None => (!self.availability.is_available()).then(|| self.bdis.1 + SETTLING),
        }
    }
}
