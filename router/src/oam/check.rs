//! The judging of the FEC-CV probes that end or expire at one incoming label.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use switchback_mpls::Label;
use switchback_mpls::fib::{Change, Key};
use switchback_oam::y1711::{Level, Pdu, SinkConfig};
use switchback_oam::y1713::{Egress, EgressEvent};
use switchback_topology::Topology;

use super::{OamRow, Way, alarm};
use crate::Output;

#[derive(Debug)]
pub(super) struct Check {
    pub(super) name: String,
    pub(super) egress: Egress,
    is_suppressed: bool,
}

impl Check {
    pub(super) fn new(now: Instant, config: SinkConfig, hold_back: Duration) -> Self {
        let egress = Egress::new(now, config, hold_back);
        Self { name: String::new(), egress, is_suppressed: false }
    }

    /// Clears whatever has been found. One more [`drain`](Self::drain) tells of that.
    pub(super) fn retire(&mut self, now: Instant) {
        let mut off = *self.egress.whole().config();
        off.level = Level::Off;
        self.egress.reconfigure(now, off, Duration::ZERO);
    }

    /// Acts on what has been found.
    pub(super) fn drain(
        &mut self,
        now: Instant,
        label: Label,
        topology: &Topology,
        out: &mut VecDeque<Output>,
    ) {
        // A null label has no entry to suppress, and nothing downstream.
        let key = (!label.is_reserved()).then_some(Key::Label(label));
        if let Some(key) = key.filter(|_| self.is_suppressed != self.egress.whole().suppresses()) {
            self.is_suppressed = !self.is_suppressed;
            out.push_back(Output::Forwarding(Change::Block(key, self.is_suppressed)));
        }
        if let Some((fdi, key)) = self.egress.poll_indication(now).zip(key) {
            out.push_back(Output::Inject(Way { key, branch: None }.probe(u8::MAX, &Pdu::Fdi(fdi))));
        }
        while let Some(EgressEvent { ingress, event }) = self.egress.poll_event() {
            let subject = match ingress {
                Some(ttsi) => format!("{} from {}", self.name, alarm::source(topology, ttsi)),
                None => self.name.clone(),
            };
            let is_suppressed = self.is_suppressed && ingress.is_none();
            let name = |stray| alarm::source(topology, stray);
            out.push_back(Output::Event(alarm::near_end(&subject, event, is_suppressed, name)));
        }
    }

    /// The label as a whole, and then each ingress that is followed.
    pub(super) fn rows(&self, now: Instant, label: Label) -> impl Iterator<Item = OamRow> {
        let whole = OamRow {
            role: if label.is_reserved() { "egress" } else { "transit" },
            suppressed: self.is_suppressed,
            ..OamRow::sink(now, &self.name, self.egress.whole())
        };
        let ingresses = self.egress.ingresses().map(move |(sink, is_held)| {
            let row = OamRow::sink(now, &self.name, sink);
            OamRow { state: if is_held { "held-back" } else { row.state }, ..row }
        });
        [whole].into_iter().chain(ingresses)
    }
}
