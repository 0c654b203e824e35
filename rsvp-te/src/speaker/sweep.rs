//! Work that concerns many LSPs, done a few at a time.

use std::time::Instant;

use smallvec::SmallVec;
use switchback_mpls::InterfaceId;

use super::Speaker;
use super::local::{GRACE, Local};
use crate::lsp::Side;
use crate::neighbor::Peer;
use crate::packet::Problem;
use crate::{Lsp, LspId};

/// How many LSPs one step looks at.
pub(super) const STEP: usize = 32;

/// A pass over the legs that face some peers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sweep {
    task: Task,
    scope: Scope,
    started: Instant,
    cursor: Option<LspId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Task {
    /// Send every Path and Resv anew.
    Resend,
    /// The link has been down for longer than the grace.
    Cut,
    /// The neighbour has lost its state, so what it said before no longer holds.
    Expire,
    /// The neighbour has restarted with its labels, and has until then to signal again.
    Help(Instant),
    /// This router's own recovery is over.
    Recovered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scope {
    All,
    Link(InterfaceId),
    Peer(Peer),
}

impl Scope {
    fn covers(self, peer: Peer) -> bool {
        match self {
            Self::All => true,
            Self::Link(id) => peer.interface == Some(id),
            Self::Peer(other) => peer == other,
        }
    }
}

impl Speaker {
    /// One step of the queued work.
    pub(super) fn work(&mut self) {
        if let Some(&link) = self.local.overbooked.first() {
            let port = self.local.ports.get(&link);
            let victim = port.and_then(|port| port.ledger.victim(port.link.bandwidth));
            if victim
                .and_then(|id| self.update(id, |local, lsp| local.preempt(lsp, link)))
                .is_none()
            {
                self.local.overbooked.remove(&link);
            }
        } else if let Some(sweep) = self.local.sweeps.pop_front() {
            let ids: SmallVec<[_; STEP]> =
                self.table.after(sweep.cursor).take(STEP).map(Lsp::id).collect();
            for &id in &ids {
                self.update(id, |local, lsp| local.visit(lsp, &sweep));
            }
            if ids.len() == STEP {
                self.local.sweeps.push_front(Sweep { cursor: ids.last().copied(), ..sweep });
            } else if let (Task::Cut, Scope::Link(id)) = (sweep.task, sweep.scope) {
                self.local.ports.retain(|&other, port| other != id || !port.removed);
            }
        } else {
            self.local.return_unclaimed_labels();
        }
    }
}

impl Local {
    pub(super) fn has_work(&self) -> bool {
        !self.overbooked.is_empty() || !self.sweeps.is_empty() || self.recovery.has_leftovers()
    }

    /// Starts a pass. It replaces a like one, so that a flapping link cannot pile them up.
    pub(super) fn sweep(&mut self, task: Task, scope: Scope) {
        let kind = std::mem::discriminant(&task);
        self.sweeps.retain(|old| (std::mem::discriminant(&old.task), old.scope) != (kind, scope));
        self.sweeps.push_back(Sweep { task, scope, started: self.now, cursor: None });
    }

    fn visit(&mut self, lsp: &mut Lsp, sweep: &Sweep) {
        for side in lsp.sides(|_, leg| sweep.scope.covers(*leg.peer)) {
            let Some(leg) = lsp.leg_mut(side) else { continue };
            // What the peer has said since the sweep began is not in doubt.
            let doubted = leg.heard.as_mut().filter(|heard| heard.at < sweep.started);
            match sweep.task {
                Task::Resend => self.trigger(lsp, side),
                Task::Cut if side == Side::Working && !self.is_reachable(*leg.peer) => {
                    if lsp.detour.is_none() {
                        self.report_upstream(lsp, self.error(Problem::NO_ROUTE), true);
                    }
                    self.lose_resv(lsp, side, None);
                }
                Task::Cut => {}
                Task::Expire => {
                    if let Some(heard) = doubted {
                        heard.expire_at(heard.expires().min(self.now + GRACE));
                    }
                    // A previous hop that has lost its state would only refuse a Resv.
                    if side == Side::Working {
                        self.trigger(lsp, side);
                    }
                }
                Task::Help(until) => match doubted {
                    Some(heard) => {
                        heard.expire_at(until);
                        self.help_restart(lsp, side);
                    }
                    None => self.trigger(lsp, side),
                },
                Task::Recovered => {
                    if std::mem::take(&mut lsp.recovering) {
                        self.announce(lsp);
                    }
                }
            }
        }
    }
}
