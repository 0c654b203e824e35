//! The head of a trail. Its sink is armed only after the first probe has left, and disarmed before
//! the last one does.

use std::time::Duration;

use switchback_mpls::RouterId;
use switchback_mpls::fib::{Key, TunnelId};
use switchback_oam::y1711::{Event, Ttsi};
use switchback_rsvp_te::LspId;
use switchback_rsvp_te::packet::Private;

use super::message::{Order, SourceOrder};
use super::signal::{self, Phase, Signal};
use super::{Timer, Way, alarm};
use crate::config::{ReturnPath, TunnelConfig, TunnelOamConfig};
use crate::{Router, objects};

/// How long a tunnel's removal waits for word that its sink is disarmed.
const DISARMING_TIME: Duration = Duration::from_secs(1);
/// Such words are gathered for this long, since each batch costs a pass over the tunnels.
const RELEASE_DELAY: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(super) struct Head {
    name: String,
    /// The LSP that carries the probes.
    lsp: LspId,
    signal: Signal,
    /// The sink is disarmed, or has not said so in time.
    is_released: bool,
}

impl Router {
    /// The object for the first Path of an LSP that is to take a trail over.
    ///
    /// If the probes will change or stop when it does, the sink must be disarmed by then.
    pub(crate) fn trail_object(
        &self,
        trail: u32,
        wanted: Option<TunnelOamConfig>,
    ) -> Option<Private> {
        let running = self.trails.heads.get(&trail).map(|head| head.signal.config);
        let phase =
            if running.is_none() || running == wanted { Phase::Standby } else { Phase::Quiet };
        Some(Signal { config: wanted.or(running)?, phase, trail }.object())
    }

    /// A tunnel has come up, or moved to a new LSP.
    pub(crate) fn watch_tunnel(&mut self, id: TunnelId, config: &TunnelConfig, lsp: LspId) {
        let way = Way { key: Key::Tunnel(id), branch: None };
        self.start_trail(id.0, &config.name, config.oam, lsp, way);
        self.set_return(config.to, id, true);
    }

    /// A tunnel is going down.
    pub(crate) fn unwatch_tunnel(&mut self, id: TunnelId, config: &TunnelConfig) {
        self.stop_trail(id.0);
        self.set_return(config.to, id, false);
    }

    /// Starts a trail on an LSP that is up, or moves it there. `way` must already lead into it.
    fn start_trail(
        &mut self,
        trail: u32,
        name: &str,
        config: Option<TunnelOamConfig>,
        lsp: LspId,
        way: Way,
    ) {
        let Some((config, carrier)) = config.zip(self.speaker.lsp(lsp)) else {
            self.stop_trail(trail);
            return self.put_signal(lsp, None);
        };
        let (name, signal) = (name.to_owned(), Signal { config, phase: Phase::Armed, trail });
        let (probe, tail) =
            (signal.probe(signal::filter(carrier)), carrier.session().destination.into());
        let order = SourceOrder { name: name.clone(), probe, way, tail };
        self.order(Order::Source(Ttsi::new(self.id, trail), Some(order)));
        self.trails.heads.insert(trail, Head { name, lsp, signal, is_released: false });
        self.put_signal(lsp, Some(signal));
    }

    fn stop_trail(&mut self, trail: u32) {
        if self.trails.heads.remove(&trail).is_some() {
            self.trails.timers.cancel(Timer::GiveUp(trail));
            self.order(Order::Source(Ttsi::new(self.id, trail), None));
        }
    }

    /// Says whether a trail is still wanted, and tells whether it must run on all the same, because
    /// its sink may be armed. The tunnels are reviewed again when it no longer must.
    pub(crate) fn trail_lingers(&mut self, trail: u32, is_wanted: bool) -> bool {
        let Some(head) = self.trails.heads.get_mut(&trail) else { return false };
        let phase = if is_wanted { Phase::Armed } else { Phase::Quiet };
        if std::mem::replace(&mut head.signal.phase, phase) == phase {
            return !is_wanted && !head.is_released;
        }
        head.is_released = false;
        let (lsp, signal) = (head.lsp, head.signal);
        self.put_signal(lsp, Some(signal));
        self.trails.timers.set(Timer::GiveUp(trail), self.now + DISARMING_TIME);
        !is_wanted
    }

    pub(super) fn on_head_changed(&mut self, id: LspId, trail: u32) {
        let carries = self.trails.heads.get(&trail).is_some_and(|head| head.lsp == id);
        let answer = self.speaker.lsp(id).map(|lsp| lsp.resv_private()).unwrap_or_default();
        if carries && answer.iter().any(|object| object.is(objects::OAM_DISARMED)) {
            self.release_trail(trail);
        }
    }

    pub(super) fn release_trail(&mut self, trail: u32) {
        let Some(head) = self.trails.heads.get_mut(&trail) else { return };
        if head.signal.phase == Phase::Quiet && !std::mem::replace(&mut head.is_released, true) {
            self.trails.timers.set_no_later(Timer::Release, self.now + RELEASE_DELAY);
        }
    }

    pub(super) fn on_source_event(&mut self, ttsi: Ttsi, event: Event) {
        let Some(head) = self.trails.heads.get(&ttsi.lsp) else { return };
        self.outbox.event(alarm::far_end(&head.name, event));
        if let Some(has_defect) = alarm::has_defect(event) {
            self.on_far_end_defect(TunnelId(ttsi.lsp), has_defect);
        }
    }

    fn set_return(&mut self, tail: RouterId, id: TunnelId, is_up: bool) {
        let returns = &mut self.trails.returns;
        let is_new = if is_up { returns.insert((tail, id)) } else { returns.remove(&(tail, id)) };
        let mut from_there =
            self.trails.tails.range(Ttsi::new(tail, 0)..=Ttsi::new(tail, u32::MAX));
        if is_new && from_there.any(|(_, tail)| tail.return_path() == Some(ReturnPath::Lsp)) {
            self.trails.review(self.now);
        }
    }

    /// Replaces the OAM object of an LSP's Path, and leaves its other private objects.
    fn put_signal(&mut self, id: LspId, signal: Option<Signal>) {
        self.put_private(id, objects::OAM, signal.map(|signal| signal.object()));
    }
}
