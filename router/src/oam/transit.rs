//! FDI: the first router after a failed link tells the sinks downstream, which then know that
//! their loss of probes is a consequence and not a fault of its own.

use std::ops::Bound;

use switchback_mpls::fib::Key;
use switchback_oam::y1711::{CV_INTERVAL, Defect, Indication, Pdu};
use switchback_rsvp_te::{Lsp, Role};

use super::{Timer, Way};
use crate::{Output, Router};

/// How many LSPs one step of the pass looks at.
const STEP: usize = 32;

impl Router {
    /// One step of the pass over the trails that come from other routers. While a link is down, a
    /// pass starts every second.
    pub(super) fn sweep_trails(&mut self) {
        let start = self.trails.swept.map_or(Bound::Unbounded, Bound::Excluded);
        let next = self.trails.passing.range((start, Bound::Unbounded)).take(STEP);
        let next: Vec<_> = next.map(|(&id, &(ttsi, _))| (id, ttsi)).collect();
        self.trails.swept = next.last().map(|&(id, _)| id);
        if self.trails.swept.is_some() {
            self.trails.timers.set(Timer::Sweep, self.now);
        } else if !self.trails.passing.is_empty() && self.speaker.links().any(|link| !link.up) {
            self.trails.timers.set(Timer::Sweep, self.now + CV_INTERVAL);
        }
        for (id, ttsi) in next {
            let Some(lsp) = self.speaker.lsp(id) else { continue };
            if lsp.role() == Role::Tail {
                self.update_trail(id);
            } else if let Some(label) = lsp.in_label().filter(|_| self.has_lost_its_link(lsp)) {
                let location = self.config.oam.location;
                let fdi =
                    Pdu::Fdi(Indication { defect: Defect::SERVER, ttsi: Some(ttsi), location });
                let way = Way { key: Key::Label(label), branch: None };
                self.outbox.push(Output::Inject(way.probe(u8::MAX, &fdi)));
            }
        }
    }

    /// Whether the link that an LSP arrives by is down, and no backup has taken its place.
    pub(super) fn has_lost_its_link(&self, lsp: &Lsp) -> bool {
        let port = lsp.previous_hop().and_then(|hop| self.ports.get(&hop.interface));
        port.is_some_and(|port| !port.is_up()) && lsp.merged_from().next().is_none()
    }
}
