//! The end of a merging LSP: misbranching for the label as a whole (§20), and continuity and
//! availability for each ingress that has been heard (Appendix II).

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::{Filter, Test};
use crate::y1711::{Defect, Event, Indication, Level, Pdu, Probe, Sink, SinkConfig, Ttsi};

/// Probes can be forged, so the ingresses followed are bounded. The rest are still checked.
const MAX_INGRESSES: usize = 4096;
/// Nothing tells an egress that an ingress has left for good, so it is forgotten after this silence.
const FORGET_AFTER: Duration = Duration::from_hours(1);

/// A change at an [`Egress`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EgressEvent {
    /// The ingress that it concerns, or none for the label as a whole.
    pub ingress: Option<Ttsi>,
    /// What happened.
    pub event: Event,
}

/// Where FEC-CV probes end: at an egress label, at all implicit-null FECs together (Appendix V), or
/// at a transit label where their TTL expires (§13).
#[derive(Debug)]
pub struct Egress {
    config: SinkConfig,
    hold_back: Duration,
    whole: Sink,
    ingresses: BTreeMap<Ttsi, Ingress>,
    events: VecDeque<EgressEvent>,
}

#[derive(Debug)]
struct Ingress {
    sink: Sink,
    filter: Filter,
    heard_at: Instant,
    /// When to think again of telling the defect in force, if it has not been told.
    held: Option<Instant>,
    /// The alarm that stands, which may be for an earlier defect.
    told: Option<Defect>,
    told_unavailable: bool,
}

impl Egress {
    /// An egress that expects `config`'s probe from any source, and applies the subset test.
    ///
    /// The alarm for a silent ingress waits `hold_back`, which gives the IGP time to explain it.
    pub fn new(now: Instant, config: SinkConfig, hold_back: Duration) -> Self {
        let whole = Sink::new(now, whole(config));
        Self { config, hold_back, whole, ingresses: BTreeMap::new(), events: VecDeque::new() }
    }

    /// Changes what is expected. An ingress whose FECs are withdrawn is no longer missed.
    pub fn reconfigure(&mut self, now: Instant, config: SinkConfig, hold_back: Duration) {
        let old = std::mem::replace(&mut self.config, config);
        self.hold_back = hold_back;
        self.whole.reconfigure(now, whole(config));
        self.whole.handle_timeout(now);
        let same_rules =
            (old.level, old.probe.interval()) == (config.level, config.probe.interval());
        self.forget(|ingress| !same_rules || !advertises(&config, ingress.filter));
    }

    /// Takes a payload that arrived at `at`, and says whether it is an expected probe.
    pub fn handle_pdu(&mut self, at: Instant, pdu: &Pdu) -> bool {
        let expected = self.whole.handle_pdu(at, pdu);
        if let Pdu::Fdi(_) = pdu {
            // It does not say whose probes have been stopped, so it explains any silence.
            for (&ttsi, ingress) in &mut self.ingresses {
                ingress.sink.handle_pdu(at, pdu);
                ingress.collect(ttsi, at + self.hold_back, &mut self.events);
            }
        }
        let &Pdu::FecCv { ttsi, filter } = pdu else { return false };
        let followed = self.config.level >= Level::Defects && advertises(&self.config, filter);
        let room = self.ingresses.len() < MAX_INGRESSES || self.ingresses.contains_key(&ttsi);
        if expected && followed && room {
            let probe = Probe::FecCv { interval: self.config.probe.interval(), filter };
            let mut config = self.config;
            (config.probe, config.ttsi) = (probe, Some(ttsi));
            let ingress = self.ingresses.entry(ttsi).or_insert_with(|| Ingress {
                sink: Sink::new(at, config),
                filter,
                heard_at: at,
                held: None,
                told: None,
                told_unavailable: false,
            });
            if std::mem::replace(&mut ingress.filter, filter) != filter {
                ingress.sink.reconfigure(at, config);
            }
            ingress.heard_at = at;
            ingress.sink.handle_pdu(at, pdu);
            ingress.collect(ttsi, at + self.hold_back, &mut self.events);
        }
        expected
    }

    /// See [`Sink::handle_stall`].
    pub fn handle_stall(&mut self, now: Instant, stall: Duration) {
        self.ingresses.values_mut().for_each(|ingress| ingress.sink.handle_stall(now, stall));
    }

    /// Acts on the timers that are due. `explained` says whether the IGP already knows of a failure
    /// that cuts off a router; for as long as it does, that router's silence raises no alarm.
    pub fn handle_timeout(&mut self, now: Instant, explained: impl Fn(IpAddr) -> bool) {
        self.whole.handle_timeout(now);
        let window = 3 * self.config.probe.interval();
        for (&ttsi, ingress) in &mut self.ingresses {
            ingress.sink.handle_timeout(now);
            // A merging LSP has no way back, so there is nobody to send a BDI to.
            ingress.sink.poll_indication(now);
            ingress.collect(ttsi, now + self.hold_back, &mut self.events);
            match &mut ingress.held {
                // Once the failure is repaired, the probes need a window to be heard again.
                Some(until) if explained(ttsi.lsr) => *until = now + self.hold_back + window,
                Some(until) if *until <= now => ingress.release(ttsi, &mut self.events),
                _ => {}
            }
        }
        self.forget(|ingress| ingress.heard_at + window + FORGET_AFTER <= now);
    }

    /// The FDI for a lasting misbranching defect, when it is time to send one downstream.
    pub fn poll_indication(&mut self, now: Instant) -> Option<Indication> {
        self.whole.poll_indication(now)
    }

    /// The next change of state.
    pub fn poll_event(&mut self) -> Option<EgressEvent> {
        let whole = self.whole.poll_event().map(|event| EgressEvent { ingress: None, event });
        whole.or_else(|| self.events.pop_front())
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let each = self.ingresses.values().flat_map(|it| [it.sink.poll_timeout(), it.held]);
        each.chain([self.whole.poll_timeout()]).flatten().min()
    }

    /// The label as a whole: its misbranching defect, and whether to suppress its traffic.
    pub fn whole(&self) -> &Sink {
        &self.whole
    }

    /// Each ingress that is followed, and whether an alarm for it is being held back.
    pub fn ingresses(&self) -> impl Iterator<Item = (&Sink, bool)> {
        self.ingresses.values().map(|ingress| (&ingress.sink, ingress.held.is_some()))
    }

    fn forget(&mut self, gone: impl Fn(&Ingress) -> bool) {
        for (ttsi, ingress) in self.ingresses.extract_if(.., |_, ingress| gone(ingress)) {
            let cleared = ingress.told.map(Event::Cleared);
            self.events.extend(cleared.map(|event| EgressEvent { ingress: Some(ttsi), event }));
        }
    }
}

impl Ingress {
    /// Passes on the sink's events, but holds a new defect until `until`. One that clears while it
    /// is held is never told, and only what has been told is taken back.
    fn collect(&mut self, ttsi: Ttsi, until: Instant, out: &mut VecDeque<EgressEvent>) {
        while let Some(event) = self.sink.poll_event() {
            let news = match event {
                Event::Raised(_) => {
                    self.held.get_or_insert(until);
                    None
                }
                Event::Cleared(_) => {
                    self.held = None;
                    self.told.take().map(Event::Cleared)
                }
                Event::Unavailable if self.held.is_some() => None,
                Event::Unavailable | Event::Available => self.availability_news(),
            };
            out.extend(news.map(|event| EgressEvent { ingress: Some(ttsi), event }));
        }
    }

    /// Ends the hold, and tells how things stand now.
    fn release(&mut self, ttsi: Ttsi, out: &mut VecDeque<EgressEvent>) {
        self.held = None;
        let fault = self.sink.fault().filter(|it| self.told.replace(it.defect) != Some(it.defect));
        let news = fault.map(Event::Raised).into_iter().chain(self.availability_news());
        out.extend(news.map(|event| EgressEvent { ingress: Some(ttsi), event }));
    }

    fn availability_news(&mut self) -> Option<Event> {
        let is_lost = !self.sink.availability().is_available();
        let has_changed = std::mem::replace(&mut self.told_unavailable, is_lost) != is_lost;
        has_changed.then_some(if is_lost { Event::Unavailable } else { Event::Available })
    }
}

/// No ingress is owed to the label as a whole, so it never misses probes.
fn whole(mut config: SinkConfig) -> SinkConfig {
    (config.ttsi, config.test) = (None, Test::Subset);
    if config.level == Level::Arrival {
        // Only the type is checked: every filter is a subset of this one.
        config.probe =
            Probe::FecCv { interval: config.probe.interval(), filter: [0xFF; 16].into() };
    }
    config.level = if config.level == Level::Off { Level::Off } else { Level::Misbranching };
    config
}

fn advertises(config: &SinkConfig, received: Filter) -> bool {
    matches!(config.probe, Probe::FecCv { filter, .. } if received.passes(Test::Subset, filter))
}
