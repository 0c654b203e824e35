//! The tail of a trail: one sink, for however many LSPs of the tunnel end here just now.

use switchback_mpls::fib::{Change, Key, TunnelId};
use switchback_mpls::{Label, RouterId};
use switchback_oam::y1711::{Defect, Event, SinkConfig, Ttsi};
use switchback_oam::y1713::Test;
use switchback_rsvp_te::packet::SessionAttribute;
use switchback_rsvp_te::{Lsp, LspId};

use super::message::{Order, SinkOrder};
use super::signal::{self, Phase, Signal};
use super::{Way, alarm};
use crate::config::ReturnPath;
use crate::{Router, objects};

#[derive(Debug, Default)]
pub(super) struct Tail {
    /// Oldest first.
    lsps: Vec<(LspId, Signal)>,
    /// The LSP that was armed last. An older one may still say so, if its PathTear was cut off.
    carrier: Option<LspId>,
    order: Option<SinkOrder>,
    is_suppressed: bool,
}

impl Tail {
    pub(super) fn return_path(&self) -> Option<ReturnPath> {
        self.lsps.last().map(|(_, signal)| signal.config.return_path)
    }

    fn labels(&self) -> &[Label] {
        self.order.as_ref().map_or(&[], |order| &order.labels)
    }

    /// The LSP whose word counts, and whether the sink is armed.
    fn lead(&self) -> Option<(LspId, Signal, bool)> {
        let at = self.lsps.iter().position(|&(id, _)| Some(id) == self.carrier);
        let since = &self.lsps[at.unwrap_or(self.lsps.len().checked_sub(1)?)..];
        let is_quiet = since.iter().any(|(_, signal)| signal.phase == Phase::Quiet);
        let (id, signal) = since[0];
        Some((id, signal, at.is_some() && signal.phase == Phase::Armed && !is_quiet))
    }
}

impl Router {
    /// Takes what one of a trail's LSPs now says: nothing, if it has left the trail.
    pub(super) fn update_tail(&mut self, ttsi: Ttsi, id: LspId, signal: Option<Signal>) {
        let mut tail = self.trails.tails.remove(&ttsi).unwrap_or_default();
        let at = tail.lsps.iter().position(|&(known, _)| known == id);
        let old = match (at, signal) {
            (Some(at), Some(signal)) => Some(std::mem::replace(&mut tail.lsps[at].1, signal)),
            (Some(at), None) => Some(tail.lsps.remove(at).1),
            (None, _) => {
                tail.lsps.extend(signal.map(|signal| (id, signal)));
                None
            }
        };
        let [before, phase] = [old, signal].map(|signal| signal.map(|signal| signal.phase));
        if before != phase && phase == Some(Phase::Armed) {
            tail.carrier = Some(id);
        }

        // One bundle may bring an LSP and tear down another, whose removal is then still to be told.
        // Were that one to lead, the sink would be dropped, and its defect never be seen to clear.
        tail.lsps.retain(|&(id, _)| self.speaker.lsp(id).is_some());
        let order = self.sink_order(ttsi, &tail);
        if order != tail.order {
            self.write_suppression(&tail, false, order.as_ref().map_or(&[], |new| &new.labels));
            tail.order.clone_from(&order);
            self.write_suppression(&tail, true, &[]);
            self.order(Order::Sink(ttsi, order));
        }
        if before != phase && [before, phase].contains(&Some(Phase::Quiet)) {
            let answer = (phase == Some(Phase::Quiet)).then(Vec::new);
            self.speaker.annotate_private(self.now, id, objects::OAM_DISARMED, answer);
        }
        if !tail.lsps.is_empty() {
            self.trails.tails.insert(ttsi, tail);
        }
    }

    pub(super) fn suppress_trail(&mut self, ttsi: Ttsi, is_suppressed: bool) {
        let Some(tail) = self.trails.tails.get_mut(&ttsi) else { return };
        tail.is_suppressed = is_suppressed;
        for &label in tail.labels() {
            self.outbox.change(Change::Suppress(Key::Label(label), is_suppressed));
        }
    }

    pub(super) fn on_sink_event(&mut self, ttsi: Ttsi, event: Event) {
        let Some(tail) = self.trails.tails.get(&ttsi) else { return };
        let Some(order) = &tail.order else { return };
        let name = |stray| match self.trails.tails.get(&stray).and_then(|tail| tail.order.as_ref())
        {
            Some(SinkOrder { name, .. }) => format!("{stray} (tunnel {name})"),
            None => alarm::source(&self.network.topology, stray),
        };
        let lead = tail.lead().zip(alarm::has_defect(event));
        self.outbox.event(alarm::near_end(&order.name, event, tail.is_suppressed, name));
        if let Some(((lsp, ..), has_defect)) = lead {
            self.on_sink_defect(lsp, has_defect);
        }
    }

    /// While a trail is suppressed, sets or lifts that for each of its labels but those `kept`.
    fn write_suppression(&mut self, tail: &Tail, on: bool, kept: &[Label]) {
        for &label in
            tail.labels().iter().filter(|label| tail.is_suppressed && !kept.contains(label))
        {
            self.outbox.change(Change::Suppress(Key::Label(label), on));
        }
    }

    fn sink_order(&self, ttsi: Ttsi, tail: &Tail) -> Option<SinkOrder> {
        let (id, signal, is_armed) = tail.lead()?;
        let lead = self.speaker.lsp(id)?;
        let lsps = || tail.lsps.iter().filter_map(|&(id, _)| self.speaker.lsp(id));
        let mut config =
            SinkConfig::new(signal.probe(lsps().map(signal::filter).collect()), Some(ttsi));
        config.test = if tail.lsps.len() > 1 { Test::Subset } else { Test::Exact };
        (config.level, config.armed) = (signal.config.level, is_armed);
        config.location = self.config.oam.location;
        config.suppress_mismerge = self.config.oam.suppress_mismerge;
        let labels = lsps().filter_map(Lsp::in_label).collect();

        let head = RouterId(lead.sender().address);
        let way_back = (self.trails.returns.range((head, TunnelId(0))..).next())
            .filter(|&&(to, _)| to == head && signal.config.return_path == ReturnPath::Lsp)
            .map(|&(_, tunnel)| Way { key: Key::Tunnel(tunnel), branch: None });
        let is_cut_off = lsps().all(|lsp| self.has_lost_its_link(lsp) && !may_be_repaired(lsp));
        Some(SinkOrder {
            name: lead.name(),
            config,
            labels,
            external: is_cut_off.then_some(Defect::SERVER),
            way_back,
        })
    }
}

/// Whether a backup may bring the LSP's probes by another link, so that only they can tell.
fn may_be_repaired(lsp: &Lsp) -> bool {
    lsp.flags() & SessionAttribute::LOCAL_PROTECTION != 0
        || lsp.path_private().iter().any(|object| object.is(objects::SEGMENTS_WANTED))
}
