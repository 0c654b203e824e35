//! Y.1711 and Y.1713 on RSVP-TE tunnels; and, in the [`Inspector`], LSP ping and LDP's probes.
//!
//! A *trail* is one stream of probes. It belongs to a tunnel, not to an LSP, so it runs on unbroken
//! through make-before-break. The router only sets trails up: `head` says in each LSP's Path
//! whether probes are flowing, `tail` arms a sink from that, and the [`Prober`] does the sending
//! and judging on a thread of its own. `transit` tells a sink when a link before it has failed.

mod alarm;
mod check;
mod echo;
mod expiry;
mod head;
mod inspector;
mod ldp;
mod message;
mod prober;
mod row;
mod signal;
mod tables;
mod tail;
mod transit;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

pub use echo::{EchoReply, Ping, PingError, PingRow, PingStart};
pub use expiry::TransitLsp;
pub use inspector::{Inspector, LdpLabels, NoLdp};
pub use message::{BDI_PORT, Injection, OamFinding, OamOrder, OamTransmit, Unclaimed};
pub use prober::{ProbeCounters, Prober};
pub use row::OamRow;
use switchback_mpls::fib::TunnelId;
use switchback_mpls::{Deadlines, Label, RouterId};
use switchback_oam::y1711::Ttsi;
use switchback_rsvp_te::{LspId, Role};

use self::message::{Finding, Order, Way};
pub(crate) use self::signal::Signal;
use crate::{Output, Router};

#[derive(Debug, Default)]
pub(crate) struct Trails {
    heads: BTreeMap<u32, head::Head>,
    tails: BTreeMap<Ttsi, tail::Tail>,
    /// The trail of each LSP that has one and passes through or ends here; and in the first case,
    /// its incoming label.
    passing: BTreeMap<LspId, (Ttsi, Option<Label>)>,
    transit_labels: BTreeMap<Label, LspId>,
    /// The tunnels from here that are up, by their tails: the return LSPs.
    returns: BTreeSet<(RouterId, TunnelId)>,
    timers: Deadlines<Timer>,
    /// The last LSP that the pass over `passing` has seen.
    swept: Option<LspId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// Take the next step of the pass over `passing`.
    Sweep,
    /// Look again at the tunnels that are waiting to be removed.
    Release,
    /// Stop waiting for this trail's sink to say that it is disarmed.
    GiveUp(u32),
}

impl Trails {
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// Gives the trail that the LSP had before.
    fn set_passing(&mut self, id: LspId, new: Option<(Ttsi, Option<Label>)>) -> Option<Ttsi> {
        let old = self.passing.remove(&id);
        if let Some((_, Some(label))) = old
            && self.transit_labels.get(&label) == Some(&id)
        {
            self.transit_labels.remove(&label);
        }
        self.passing.extend(new.map(|new| (id, new)));
        self.transit_labels.extend(new.and_then(|(_, label)| Some((label?, id))));
        old.map(|(ttsi, _)| ttsi)
    }

    /// Has every passing trail looked at again, because a link or the configuration has changed.
    pub(crate) fn review(&mut self, now: Instant) {
        if !self.passing.is_empty() {
            self.swept = None;
            self.timers.set(Timer::Sweep, now);
        }
    }
}

impl Router {
    /// Takes something that the [`Prober`] has found.
    pub fn handle_oam(&mut self, now: Instant, finding: OamFinding) {
        self.advance(now);
        match finding.0 {
            Finding::Source(ttsi, event) => self.on_source_event(ttsi, event),
            Finding::Sink(ttsi, event) => self.on_sink_event(ttsi, event),
            Finding::Suppress(ttsi, suppressed) => self.suppress_trail(ttsi, suppressed),
        }
        self.settle();
    }

    pub(crate) fn tend_trails(&mut self) {
        match self.trails.timers.pop_due(self.now) {
            Some(Timer::Sweep) => self.sweep_trails(),
            Some(Timer::Release) => self.tunnels.review(),
            Some(Timer::GiveUp(trail)) => self.release_trail(trail),
            None => {}
        }
    }

    /// Follows an LSP that has changed or gone.
    pub(crate) fn update_trail(&mut self, id: LspId) {
        let lsp = self.speaker.lsp(id);
        let signalled = lsp.and_then(|lsp| Some((lsp.role(), Signal::of(lsp)?, lsp)));
        let label = lsp.filter(|lsp| lsp.role() == Role::Transit).and_then(|lsp| lsp.in_label());
        let signalled = signalled.map(|(role, signal, lsp)| (role, signal, signal.ttsi(lsp)));
        let new = match signalled {
            Some((Role::Head, signal, _)) => return self.on_head_changed(id, signal.trail),
            other => other.map(|(.., ttsi)| ttsi),
        };
        let old = self.trails.set_passing(id, new.map(|ttsi| (ttsi, label)));
        if let Some(old) = old.filter(|&old| Some(old) != new) {
            self.update_tail(old, id, None);
        }
        if let Some((Role::Tail, signal, ttsi)) = signalled {
            self.update_tail(ttsi, id, Some(signal));
        }
    }

    fn order(&mut self, order: Order) {
        self.outbox.push(Output::Oam(OamOrder(Box::new(order))));
    }
}
