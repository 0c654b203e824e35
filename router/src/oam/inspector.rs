//! The OAM that is in no hurry: LSP ping, FEC-CV on LDP's LSPs, and probes that nothing expects.
//!
//! It needs LDP's labels as well as RSVP's, so like LDP it stands outside the [`Router`], which it
//! only reads.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use ipnetwork::IpNetwork;
use switchback_mpls::Label;
use switchback_mpls::fib::{Entry, Key};
use switchback_mpls::forwarder::PuntReason;
use switchback_oam::{Discard, Discards};
use switchback_topology::Topology;

use super::echo::Echo;
use super::expiry::{Expiries, TransitLsp};
use super::ldp::LdpWatch;
use super::{OamRow, Unclaimed, alarm};
use crate::config::Config;
use crate::{Event, EventKind, Output};

/// A label's stray probes are reported once in this time, and so many labels' at most.
const QUIET_TIME: Duration = Duration::from_mins(1);
const MOST_REPORTED: usize = 64;

/// What OAM needs to know of labels, chiefly of LDP's.
pub trait LdpLabels {
    /// The label that this router advertises for a FEC, null labels included.
    fn local_label(&self, fec: IpNetwork) -> Option<Label>;

    /// The entry under `key`, unless one of another origin shadows it.
    fn entry(&self, key: Key) -> Option<Entry>;

    /// What [`Router::transit_lsp`](crate::Router::transit_lsp) says. Without it, a probe that
    /// expires at a tunnel's label is only reported.
    fn transit_lsp(&self, _label: Label) -> Option<TransitLsp> {
        None
    }
}

/// The labels of a router that runs no LDP.
#[derive(Clone, Copy, Debug)]
pub struct NoLdp;

impl LdpLabels for NoLdp {
    fn local_label(&self, _: IpNetwork) -> Option<Label> {
        None
    }

    fn entry(&self, _: Key) -> Option<Entry> {
        None
    }
}

/// One router's LSP ping and LDP probes.
#[derive(Debug)]
pub struct Inspector {
    pub(super) topology: Topology,
    pub(super) echo: Echo,
    ldp: LdpWatch,
    expiries: Expiries,
    /// When each label's stray probes were last reported.
    reported: BTreeMap<Label, Instant>,
    pub(super) outputs: VecDeque<Output>,
    pub(super) discards: Discards,
}

impl Inspector {
    /// An inspector whose first LDP probes, if any are configured, are due now.
    pub fn new(now: Instant, config: &Config, topology: &Topology, seed: u64) -> Self {
        let mut inspector = Self {
            topology: Topology::default(),
            echo: Echo::new(config, seed),
            ldp: LdpWatch::new(config.router_id),
            expiries: Expiries::default(),
            reported: BTreeMap::new(),
            outputs: VecDeque::new(),
            discards: Discards::default(),
        };
        inspector.reconfigure(now, config, topology);
        inspector
    }

    /// Takes a new configuration or topology.
    pub fn reconfigure(&mut self, now: Instant, config: &Config, topology: &Topology) {
        self.topology = topology.clone();
        self.echo.set_rate(config.oam.ping_rate);
        self.ldp.reconfigure(now, &config.oam, topology);
    }

    /// Takes a packet that the [`Prober`](super::Prober) had no sink for.
    pub fn handle_unclaimed(&mut self, packet: Unclaimed, ldp: &dyn LdpLabels) {
        if self.ldp.handle_packet(packet, ldp, &mut self.outputs) {
            return self.ldp.drain(packet.at, &self.topology, &mut self.outputs);
        }
        if self.expiries.handle_packet(packet, ldp) {
            return self.expiries.drain(packet.at, ldp, &self.topology, &mut self.outputs);
        }
        self.discards.count(Discard::NoSession);
        let Unclaimed { at, reason, label, pdu, .. } = packet;
        let Some(ttsi) = pdu.ttsi().filter(|_| pdu.is_probe()) else { return };
        self.reported.retain(|_, &mut last| at < last + QUIET_TIME);
        if self.reported.len() < MOST_REPORTED && !self.reported.contains_key(&label) {
            self.reported.insert(label, at);
            let fate = match reason {
                PuntReason::NoEntry => "the label has no entry",
                PuntReason::TtlExpired => "their TTL ends here",
                _ => "no sink expects them",
            };
            let message =
                format!("probes from {} arrive, and {fate}", alarm::source(&self.topology, ttsi));
            self.outputs.push_back(Output::Event(Event::new(
                EventKind::StrayProbe,
                format!("label {label}"),
                message,
            )));
        }
    }

    /// Acts on the timers that are due. Hand over every unclaimed packet first.
    pub fn handle_timeout(&mut self, now: Instant, ldp: &dyn LdpLabels) {
        self.ldp.handle_timeout(now, ldp, &mut self.outputs);
        self.ldp.drain(now, &self.topology, &mut self.outputs);
        self.expiries.handle_timeout(now);
        self.expiries.drain(now, ldp, &self.topology, &mut self.outputs);
        self.run_pings(now);
    }

    /// The next thing to apply.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let timers =
            [self.ldp.poll_timeout(), self.expiries.poll_timeout(), self.echo.poll_timeout()];
        timers.into_iter().flatten().min()
    }

    /// This inspector's part of `show oam`.
    pub fn rows(&self, now: Instant) -> Vec<OamRow> {
        self.ldp.rows(now).into_iter().chain(self.expiries.rows(now)).collect()
    }

    /// Every packet dropped.
    pub fn discards(&self) -> &Discards {
        &self.discards
    }
}
