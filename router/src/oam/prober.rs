//! The sources and sinks of RSVP-TE tunnels, apart from the router so that nothing delays them.
//!
//! Each time its driver wakes, it hands the [`Prober`] any stall, then the router's orders, then
//! every queued packet; calls [`Prober::handle_timeout`]; and drains the `poll_*` methods.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use switchback_mpls::forwarder::{Punt, PuntReason};
use switchback_mpls::{Deadlines, Frame, Label, Payload, Shim};
use switchback_oam::y1711::{Pdu, Sink, Source, Ttsi};
use switchback_oam::{Discard, Discards};

use super::message::{Finding, Order, SinkOrder, SourceOrder, Unclaimed};
use super::{BDI_PORT, OamFinding, OamOrder, OamRow, OamTransmit, ldp};

/// What is not for a sink here is passed on, but in each such period only so many FEC-CVs for a label
/// and one packet of another kind: a misdirected stream must crowd out no other label's probes.
const PASSING_PERIOD: Duration = Duration::from_millis(100);
const MOST_FOR_A_LABEL: usize = 500;
/// The limit for all labels together: once for probes that reached their end, once for the others.
const MOST_PASSED: usize = 2000;

/// Sends and judges one router's Y.1711 probes.
#[derive(Debug)]
pub struct Prober {
    /// Every source counts its intervals from here, so that those of one rate send together.
    epoch: Instant,
    sources: BTreeMap<Ttsi, (Source, SourceOrder)>,
    sinks: BTreeMap<Ttsi, Tail>,
    by_label: BTreeMap<Label, Ttsi>,
    source_timers: Deadlines<Ttsi>,
    /// For the sinks that have a defect or a new order.
    sink_timers: Deadlines<Ttsi>,
    /// No other sink misses its probes before this. They are all looked at then, which spares each
    /// probe the moving of a timer.
    silence: Option<Instant>,
    passed: Passed,
    transmits: VecDeque<OamTransmit>,
    findings: VecDeque<Finding>,
    unclaimed: VecDeque<Unclaimed>,
    counters: ProbeCounters,
}

/// Totals since a [`Prober`] was made.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ProbeCounters {
    /// Probes and BDIs sent.
    pub sent: u64,
    /// Packets received, sound or not.
    pub received: u64,
    /// Those dropped.
    pub discards: Discards,
}

#[derive(Debug)]
struct Tail {
    sink: Sink,
    order: SinkOrder,
    suppressed: bool,
}

#[derive(Debug)]
struct Passed {
    since: Instant,
    counts: [usize; 2],
    labels: BTreeMap<(Label, bool), usize>,
}

impl Prober {
    /// A prober with nothing to do yet.
    pub fn new(now: Instant) -> Self {
        Self {
            epoch: now,
            sources: BTreeMap::new(),
            sinks: BTreeMap::new(),
            by_label: BTreeMap::new(),
            source_timers: Deadlines::default(),
            sink_timers: Deadlines::default(),
            silence: None,
            passed: Passed { since: now, counts: [0; 2], labels: BTreeMap::new() },
            transmits: VecDeque::new(),
            findings: VecDeque::new(),
            unclaimed: VecDeque::new(),
            counters: ProbeCounters::default(),
        }
    }

    /// Carries out what the router has asked.
    pub fn handle_order(&mut self, now: Instant, order: OamOrder) {
        match *order.0 {
            Order::Source(ttsi, Some(order)) => {
                let old = self.sources.remove(&ttsi).map(|(source, _)| source);
                let mut source = old.unwrap_or_else(|| Source::new(self.epoch, ttsi, order.probe));
                source.reconfigure(now, order.probe);
                self.source_timers.set(ttsi, source.poll_timeout());
                self.sources.insert(ttsi, (source, order));
            }
            Order::Source(ttsi, None) => {
                self.sources.remove(&ttsi);
                self.source_timers.cancel(ttsi);
            }
            Order::Sink(ttsi, order) => self.set_sink(now, ttsi, order),
            Order::Stray(label, pdu) => {
                let Some(&ttsi) = self.by_label.get(&label) else { return };
                self.sinks.entry(ttsi).and_modify(|tail| _ = tail.sink.handle_pdu(now, &pdu));
                self.settle_sink(now, ttsi);
            }
        }
    }

    /// Takes a punted packet that [is OAM](Punt::is_oam), and arrived at `at`.
    pub fn handle_punt(&mut self, at: Instant, punt: &Punt) {
        let outcome = self.receive(at, punt);
        self.count(outcome);
    }

    /// Takes the payload of a datagram to [`BDI_PORT`]. Only a tunnel's own tail is believed.
    pub fn handle_datagram(&mut self, at: Instant, from: IpAddr, payload: &[u8]) {
        let bdi = Shim::split(payload).ok_or(Discard::Truncated).and_then(|(stack, pdu)| {
            let alone = stack.map(|shim| shim.label).eq([Label::OAM_ALERT]);
            if alone { Pdu::decode(pdu) } else { Err(Discard::Malformed("label stack")) }
        });
        let outcome = bdi.and_then(|bdi| self.receive_bdi(at, Some(from), &bdi));
        self.count(outcome);
    }

    /// Says that the driver could not run during the `stall` before `now`, which then does not
    /// count as any source's silence.
    pub fn handle_stall(&mut self, now: Instant, stall: Duration) {
        self.sinks.values_mut().for_each(|tail| tail.sink.handle_stall(now, stall));
    }

    /// Says that the packets taken since `taken` had all left by `now`.
    pub fn handle_departure(&mut self, taken: Instant, now: Instant) {
        if self.source_timers.earliest().is_some_and(|due| due <= now) {
            self.sources.values_mut().for_each(|(source, _)| source.handle_departure(taken, now));
        }
    }

    /// When a sink that has no defect will next have missed its probes. A time after `horizon` may
    /// be too early.
    pub fn silence_deadline(&mut self, horizon: Instant) -> Option<Instant> {
        if self.silence.is_some_and(|at| at <= horizon) {
            self.silence = self.sinks.values().filter_map(|tail| silence_of(&tail.sink)).min();
        }
        self.silence
    }

    /// Judges the sinks as of `now`, by which time every packet must have been handed over.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.silence.take_if(|at| *at <= now).is_some() {
            for (&ttsi, tail) in &self.sinks {
                match silence_of(&tail.sink) {
                    Some(at) if at <= now => self.sink_timers.set(ttsi, at),
                    later => self.silence = self.silence.into_iter().chain(later).min(),
                }
            }
        }
        while let Some(ttsi) = self.sink_timers.pop_due(now) {
            if let Some(tail) = self.sinks.get_mut(&ttsi) {
                tail.sink.handle_timeout(now);
            }
            self.settle_sink(now, ttsi);
        }
    }

    /// The next packet to send.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<OamTransmit> {
        while self.transmits.is_empty() {
            let ttsi = self.source_timers.pop_due(now)?;
            let Some((source, order)) = self.sources.get_mut(&ttsi) else { continue };
            source.handle_timeout(now);
            self.transmits.extend(
                source
                    .poll_transmit(now)
                    .map(|pdu| OamTransmit::Labelled(order.way.probe(u8::MAX, &pdu))),
            );
            self.settle_source(ttsi);
        }
        self.counters.sent += 1;
        self.transmits.pop_front()
    }

    /// The next thing to tell the router.
    pub fn poll_finding(&mut self) -> Option<OamFinding> {
        self.findings.pop_front().map(OamFinding)
    }

    /// The next packet that is for no tunnel's sink, and so for the [`Inspector`](super::Inspector).
    pub fn poll_unclaimed(&mut self) -> Option<Unclaimed> {
        self.unclaimed.pop_front()
    }

    /// When [`handle_timeout`](Self::handle_timeout) and [`poll_transmit`](Self::poll_transmit) are
    /// next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let timers = [self.source_timers.earliest(), self.sink_timers.earliest(), self.silence];
        timers.into_iter().flatten().min()
    }

    /// This prober's part of `show oam`.
    pub fn rows(&self, now: Instant) -> Vec<OamRow> {
        let sources =
            self.sources.values().map(|(source, order)| OamRow::source(now, &order.name, source));
        let sinks = self.sinks.values().map(|tail| OamRow::sink(now, &tail.order.name, &tail.sink));
        sources.chain(sinks).collect()
    }

    /// What has been sent, received and dropped.
    pub fn counters(&self) -> &ProbeCounters {
        &self.counters
    }

    fn count(&mut self, outcome: Result<(), Discard>) {
        self.counters.received += 1;
        if let Err(discard) = outcome {
            self.counters.discards.count(discard);
        }
    }

    fn set_sink(&mut self, now: Instant, ttsi: Ttsi, order: Option<SinkOrder>) {
        let old = self.sinks.remove(&ttsi);
        for label in old.iter().flat_map(|tail| &tail.order.labels) {
            if self.by_label.get(label) == Some(&ttsi) {
                self.by_label.remove(label);
            }
        }
        let Some(order) = order else { return self.sink_timers.cancel(ttsi) };
        let (mut sink, suppressed) = match old {
            Some(tail) => (tail.sink, tail.suppressed),
            None => (Sink::new(now, order.config), false),
        };
        sink.reconfigure(now, order.config);
        sink.set_external(order.external);
        self.silence = self.silence.into_iter().chain(silence_of(&sink)).min();
        self.by_label.extend(order.labels.iter().map(|&label| (label, ttsi)));
        self.sinks.insert(ttsi, Tail { sink, order, suppressed });
        self.sink_timers.set(ttsi, now);
    }

    fn receive(&mut self, at: Instant, punt: &Punt) -> Result<(), Discard> {
        let pdu = Pdu::decode(&punt.payload)?;
        let arrived = punt.reason == PuntReason::Oam;
        if arrived && matches!(pdu, Pdu::Bdi(_)) {
            return self.receive_bdi(at, None, &pdu);
        }
        let is_nested = !arrived && punt.stack.len() > 2;
        let own = if is_nested { punt.stack.first() } else { punt.stack.iter().rev().nth(1) };
        let label = own.map_or(Label::IMPLICIT_NULL, |shim| shim.label);
        // LDP's probes may cross a tunnel, and only LDP's labels can tell whether they should.
        let owner = self.by_label.get(&label).copied().filter(|_| arrived && !ldp::is_ldp(&pdu));
        match owner.and_then(|ttsi| Some((ttsi, self.sinks.get_mut(&ttsi)?))) {
            Some((ttsi, tail)) => {
                tail.sink.handle_pdu(at, &pdu);
                self.settle_sink(at, ttsi);
                Ok(())
            }
            None => self.pass_on(Unclaimed { at, reason: punt.reason, label, is_nested, pdu }),
        }
    }

    fn receive_bdi(&mut self, at: Instant, from: Option<IpAddr>, pdu: &Pdu) -> Result<(), Discard> {
        let &Pdu::Bdi(bdi) = pdu else { return Err(Discard::Malformed("function type")) };
        let ttsi = bdi.ttsi.ok_or(Discard::NoSession)?;
        let source = self
            .sources
            .get_mut(&ttsi)
            .filter(|(_, order)| from.is_none_or(|from| from == order.tail));
        source.ok_or(Discard::NoSession)?.0.handle_bdi(at, bdi);
        self.settle_source(ttsi);
        Ok(())
    }

    fn pass_on(&mut self, packet: Unclaimed) -> Result<(), Discard> {
        if packet.at >= self.passed.since + PASSING_PERIOD {
            self.passed = Passed { since: packet.at, counts: [0; 2], labels: BTreeMap::new() };
        }
        let count = &mut self.passed.counts[usize::from(packet.reason == PuntReason::Oam)];
        if *count >= MOST_PASSED {
            return Err(Discard::RateLimited);
        }
        let is_fec_cv = matches!(packet.pdu, Pdu::FecCv { .. });
        let alike = self.passed.labels.entry((packet.label, is_fec_cv)).or_default();
        if *alike >= if is_fec_cv { MOST_FOR_A_LABEL } else { 1 } {
            return Err(Discard::RateLimited);
        }
        (*count, *alike) = (*count + 1, *alike + 1);
        self.unclaimed.push_back(packet);
        Ok(())
    }

    fn settle_source(&mut self, ttsi: Ttsi) {
        let Some((source, _)) = self.sources.get_mut(&ttsi) else { return };
        self.findings
            .extend(std::iter::from_fn(|| source.poll_event()).map(|e| Finding::Source(ttsi, e)));
        self.source_timers.set(ttsi, source.poll_timeout());
    }

    fn settle_sink(&mut self, now: Instant, ttsi: Ttsi) {
        let Some(Tail { sink, order, suppressed }) = self.sinks.get_mut(&ttsi) else { return };
        if std::mem::replace(suppressed, sink.suppresses()) != *suppressed {
            self.findings.push_back(Finding::Suppress(ttsi, *suppressed));
        }
        self.findings
            .extend(std::iter::from_fn(|| sink.poll_event()).map(|e| Finding::Sink(ttsi, e)));
        if let Some(bdi) = sink.poll_indication(now).map(Pdu::Bdi) {
            self.transmits.push_back(match order.way_back {
                Some(way) => OamTransmit::Labelled(way.probe(u8::MAX, &bdi)),
                None => out_of_band(ttsi.lsr, &bdi),
            });
        }
        if sink.fault().is_none() {
            self.silence = self.silence.into_iter().chain(sink.poll_timeout()).min();
        } else if let Some(deadline) = sink.poll_timeout() {
            self.sink_timers.set_no_later(ttsi, deadline);
        }
    }
}

/// Without a defect, a sink waits for nothing but the loss of its probes.
fn silence_of(sink: &Sink) -> Option<Instant> {
    sink.poll_timeout().filter(|_| sink.fault().is_none())
}

/// MPLS in UDP (RFC 7510), with the OAM alert label alone.
fn out_of_band(head: IpAddr, bdi: &Pdu) -> OamTransmit {
    let payload = Frame::control(&[], 0, Payload::Oam(&bdi.encode())).bytes;
    OamTransmit::Bdi { to: SocketAddr::new(head, BDI_PORT), payload }
}
