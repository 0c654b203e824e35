//! The state machines. [`Speaker`] finds the LSP that an input is about; [`Local`], which holds all
//! that is not an LSP, does the work on it. Each module covers one part of the protocol for both.

mod authentication;
mod checks;
mod compose;
mod detour;
mod errors;
mod head;
mod hello;
mod labels;
mod links;
mod local;
mod oversize;
mod path;
mod receive;
mod refresh;
mod restart;
mod resv;
mod routing;
mod sweep;
mod transmit;

use std::time::Instant;

use switchback_mpls::LabelPool;

use self::local::{Local, Timer};
use crate::packet::{Sender, Session};
use crate::table::Table;
use crate::{Counters, Event, Lsp, LspId, Settings};

/// One router's RSVP-TE. The [crate's documentation](crate) gives the order of calls.
#[derive(Debug)]
pub struct Speaker {
    table: Table,
    local: Local,
}

impl Speaker {
    /// A speaker with no links. The seed must differ from one run to the next, because neighbours
    /// notice a restart by the values drawn from it.
    pub fn new(settings: Settings, labels: LabelPool, seed: u64, now: Instant) -> Self {
        Self { table: Table::default(), local: Local::new(settings, labels, seed, now) }
    }

    /// The settings in force.
    pub fn settings(&self) -> &Settings {
        &self.local.settings
    }

    /// Changes the settings, but for the router ID. LSPs keep their labels, and take up a new
    /// refresh period at once.
    pub fn configure(&mut self, now: Instant, settings: Settings) {
        self.local.advance(now);
        self.local.configure(settings);
    }

    /// An LSP, if it still exists.
    pub fn lsp(&self, id: LspId) -> Option<&Lsp> {
        self.table.get(id)
    }

    /// The LSP that signalling knows by this session and sender.
    pub fn find(&self, session: Session, sender: Sender) -> Option<&Lsp> {
        self.table.find(session, sender)
    }

    /// The LSPs from the oldest on, or those after a cursor, which need not exist any more.
    pub fn lsps(&self, after: Option<LspId>) -> impl Iterator<Item = &Lsp> {
        self.table.after(after)
    }

    /// How many LSPs there are.
    pub fn lsp_count(&self) -> usize {
        self.table.len()
    }

    /// The counters.
    pub fn counters(&self) -> &Counters {
        &self.local.counters
    }

    /// The next thing to act on.
    pub fn poll_event(&mut self) -> Option<Event> {
        loop {
            let (event, _leases) = self.local.events.pop_front()?;
            let Event::Changed(id) = event else { return Some(event) };
            if let Some(lsp) = self.table.get_mut(id) {
                lsp.announced = false;
                return Some(event);
            }
        }
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). While work is left, a time that has
    /// already come.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let work = self.local.has_work().then_some(self.local.now);
        [work, self.local.timers.earliest(), self.table.earliest()].into_iter().flatten().min()
    }

    /// Does one step of what is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.local.advance(now);
        let now = self.local.now;
        if let Some(timer) = self.local.timers.pop_due(now) {
            match timer {
                Timer::Neighbor(peer) => self.local.tend_neighbor(peer),
                Timer::Pace(peer) => self.local.resume(peer),
                Timer::Summary(peer) => self.local.send_summary(peer),
                Timer::Resend(peer, id) => self.local.resend_letter(peer, id),
                Timer::Grace(interface) => self.local.end_grace(interface),
                Timer::Recovery => self.local.end_recovery(),
                Timer::Deletion(id) => self.tear(now, id),
            }
        } else if self.local.has_work() {
            self.work();
        } else if let Some(id) = self.table.pop_due(now) {
            self.update(id, Local::tend_lsp);
        }
    }

    /// Works on an LSP, then removes it or sets its timer.
    fn update<T>(&mut self, id: LspId, work: impl FnOnce(&mut Local, &mut Lsp) -> T) -> Option<T> {
        let lsp = self.table.get_mut(id)?;
        let result = work(&mut self.local, lsp);
        if !lsp.doomed {
            self.table.reschedule(id);
        } else if let Some(mut lsp) = self.table.remove(id) {
            self.local.release(&mut lsp);
        }
        Some(result)
    }

    /// The same, for a call from the user.
    fn command<T>(
        &mut self,
        now: Instant,
        id: LspId,
        work: impl FnOnce(&mut Local, &mut Lsp) -> T,
    ) -> Option<T> {
        self.local.advance(now);
        self.update(id, work)
    }
}
