//! The tunnels that start at this router.
//!
//! A tunnel has at most one LSP that carries its traffic and one that is being set up to replace it:
//! every change, of route, bandwidth or protection, is make-before-break (RFC 3209 §4.6.4).
//! All the work is queued here and done a tunnel at a time.

mod configured;
mod gmpls;
mod inherited;
mod pair;
mod pair_signalling;
mod path;
mod request;
mod review;
mod signalling;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Bound;
use std::time::{Duration, Instant};

use switchback_mpls::Deadlines;
use switchback_mpls::fib::TunnelId;
use switchback_recovery::selector::Side;
use switchback_rsvp_te::LspId;
use switchback_topology::Hop;

use self::configured::Configured;
pub use self::pair::CommandError;
pub(crate) use self::pair::Pair;
pub(crate) use self::path::Plan;
use self::path::PlanCache;
use crate::{Event, EventKind, Router};

/// How many LSPs may await their first Resv, so that a large configuration floods no queue.
const SETUP_WINDOW: usize = 1024;
/// How long after a failure heads wait before they cut their routes into segments anew.
const SETTLING_TIME: Duration = Duration::from_millis(200);

#[derive(Debug)]
pub(crate) struct Tunnel {
    pub(crate) config: Configured,
    part: Part,
    /// The load of the configuration that last named it.
    generation: u32,
    /// The LSP that carries its traffic.
    pub(crate) current: Option<Instance>,
    /// The LSP that is to take over.
    pub(crate) candidate: Option<Box<Instance>>,
    /// Whether `current` was signalled for an older configuration, has been repaired locally, or has
    /// been refused.
    is_outdated: bool,
    /// The hops that have refused it since it last came up.
    refused_at: Vec<Hop>,
    /// How many set-ups in a row have failed.
    failures: u32,
    /// Why the last one did.
    pub(crate) trouble: Option<String>,
}

impl Tunnel {
    /// Its LSPs, the one that carries the traffic first.
    fn instances(&self) -> impl Iterator<Item = &Instance> {
        self.current.iter().chain(self.candidate.as_deref())
    }

    fn is_protection(&self) -> bool {
        matches!(self.part, Part::Side(_, Side::Protection))
    }

    fn event(&self, kind: EventKind, message: impl Into<String>) -> Event {
        Event::new(kind, self.part.title(&self.config.name), message)
    }
}

/// Whether a [`Tunnel`] is all that was configured, or serves the [`Pair`] with this number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Whole,
    Side(TunnelId, Side),
    Extra(TunnelId),
}

impl Part {
    fn pair(self) -> Option<TunnelId> {
        match self {
            Self::Whole => None,
            Self::Side(pair, _) | Self::Extra(pair) => Some(pair),
        }
    }

    /// What events call this part of a tunnel.
    fn title(self, name: &str) -> String {
        match self {
            Self::Whole => name.to_owned(),
            Self::Side(_, Side::Working) => format!("{name} (working)"),
            Self::Side(_, Side::Protection) => format!("{name} (protection)"),
            Self::Extra(_) => format!("{name} (extra)"),
        }
    }
}

/// One LSP of a tunnel.
#[derive(Debug)]
pub(crate) struct Instance {
    pub(crate) lsp: LspId,
    pub(crate) plan: Plan,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    /// Give up on the candidate, try again, or look for a shorter route.
    Tunnel(TunnelId),
    /// Run a pair's selector.
    Pair(TunnelId),
    /// Look at every tunnel again, now that a failure has been recovered from.
    Settled,
    /// Tear down an LSP that was replaced, now that its last packets have arrived.
    Retire(LspId),
}

#[derive(Debug, Default)]
pub(crate) struct Tunnels {
    by_id: BTreeMap<TunnelId, Box<Tunnel>>,
    pairs: BTreeMap<TunnelId, Box<Pair>>,
    /// Whole tunnels and pairs.
    by_name: BTreeMap<Box<str>, TunnelId>,
    by_lsp: BTreeMap<LspId, TunnelId>,
    timers: Deadlines<Timer>,
    /// The tunnels that are waiting to be routed, as a queue and as a set.
    queue: VecDeque<TunnelId>,
    queued: BTreeSet<TunnelId>,
    candidates: usize,
    plans: PlanCache,
    generation: u32,
    /// The next tunnel of the configuration to load.
    loading: Option<usize>,
    /// Where a pass over all tunnels has got to.
    reviewing: Option<Bound<TunnelId>>,
    /// Whether that pass is to look for shorter routes too.
    pub(crate) may_shorten: bool,
}

impl Tunnels {
    /// Starts bringing the tunnels into line with the configuration.
    pub(crate) fn reload(&mut self) {
        self.generation = self.generation.wrapping_add(1);
        self.loading = Some(0);
    }

    /// Starts looking at each tunnel again, because the network has changed.
    pub(crate) fn review(&mut self) {
        self.plans.clear();
        self.reviewing = Some(Bound::Unbounded);
    }

    /// A link has failed. Segments stay as they are for a while: it may be one of several, and new
    /// ones would take the place of backups that are about to be needed.
    pub(crate) fn note_failure(&mut self, now: Instant) {
        self.timers.set(Timer::Settled, now + SETTLING_TIME);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    pub(crate) fn is_loading(&self) -> bool {
        self.loading.is_some()
    }

    pub(crate) fn has_work(&self) -> bool {
        self.loading.is_some() || self.reviewing.is_some() || self.may_route()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.earliest()
    }

    /// The configured tunnels in the order of their names.
    pub(crate) fn from(&self, start: Bound<&str>) -> impl Iterator<Item = TunnelId> + use<'_> {
        self.by_name.range::<str, _>((start, Bound::Unbounded)).map(|(_, &id)| id)
    }

    pub(crate) fn get(&self, id: TunnelId) -> Option<&Tunnel> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    /// The tunnel that an LSP carries, or is being set up for.
    pub(crate) fn of_lsp(&self, lsp: LspId) -> Option<TunnelId> {
        self.by_lsp.get(&lsp).copied()
    }

    fn may_route(&self) -> bool {
        !self.queue.is_empty() && self.candidates < SETUP_WINDOW
    }

    fn enqueue(&mut self, id: TunnelId) {
        if self.queued.insert(id) {
            self.queue.push_back(id);
        }
    }
}

impl Router {
    /// The number under which a tunnel's forwarding entry stands.
    pub fn tunnel_id(&self, name: &str) -> Option<TunnelId> {
        self.tunnels.by_name.get(name).copied()
    }

    /// What an operator calls the tunnel, or the named static entry, with this number.
    pub fn tunnel_name(&self, id: TunnelId) -> Option<String> {
        let Some(tunnel) = self.tunnels.get(id) else {
            let pair = self.tunnels.pairs.get(&id).map(|pair| pair.config.name.as_str());
            return pair.or_else(|| self.statics.name(id)).map(str::to_owned);
        };
        Some(tunnel.part.title(&tunnel.config.name))
    }

    /// The LSP that carries a tunnel's traffic.
    pub fn tunnel_lsp(&self, id: TunnelId) -> Option<LspId> {
        let id = self.tunnels.pair(id).map_or(id, |pair| pair.sides[pair.status.selected as usize]);
        Some(self.tunnels.get(id)?.current.as_ref()?.lsp)
    }

    pub(crate) fn tend_tunnels(&mut self) {
        match self.tunnels.timers.pop_due(self.now) {
            Some(Timer::Tunnel(id)) => self.with_tunnel(id, Self::on_tunnel_timer),
            Some(Timer::Pair(id)) => self.update_pair(id),
            Some(Timer::Settled) => self.tunnels.review(),
            Some(Timer::Retire(lsp)) => self.speaker.tear(self.now, lsp),
            None => {}
        }
        if let Some(index) = self.tunnels.loading.take() {
            self.load_tunnel(index);
        } else if let Some(start) = self.tunnels.reviewing.take() {
            self.review_tunnel(start);
        }
        if self.tunnels.may_route()
            && let Some(id) = self.tunnels.queue.pop_front()
        {
            self.tunnels.queued.remove(&id);
            self.with_tunnel(id, Self::route_tunnel);
        }
    }

    /// Lends a tunnel to a method of the router.
    fn with_tunnel(&mut self, id: TunnelId, work: impl FnOnce(&mut Self, TunnelId, &mut Tunnel)) {
        if let Some(mut tunnel) = self.tunnels.by_id.remove(&id) {
            work(self, id, &mut tunnel);
            let pair = tunnel.part.pair();
            self.tunnels.by_id.insert(id, tunnel);
            pair.into_iter().for_each(|pair| self.update_pair(pair));
        }
    }

    fn load_tunnel(&mut self, index: usize) {
        if self.is_stopping || index >= self.config.tunnels.len() {
            // The pass drops the tunnels that this load has not named.
            return self.tunnels.review();
        }
        let config = Configured::Listed(self.config.clone(), index);
        self.tunnels.loading = Some(index + 1);
        // A change of scheme to or from a pair starts afresh, and the pass drops what was there.
        let known = self.tunnel_id(&config.name).filter(|&id| match self.tunnels.pair(id) {
            Some(pair) => pair.config.protection == config.protection,
            None => !config.protection.is_paired(),
        });
        let name = config.name.clone();
        let id = match config.protection.is_paired() {
            true => self.load_pair(known, config.clone()),
            false => self.load_part(known, Part::Whole, config),
        };
        self.tunnels.by_name.insert(name.into(), id);
    }

    fn load_part(
        &mut self,
        known: Option<TunnelId>,
        part: Part,
        config: impl Into<Configured>,
    ) -> TunnelId {
        let (generation, config) = (self.tunnels.generation, config.into());
        // A pair that is loaded again while it is being removed may have lost its extra LSP.
        let is_there = |&id: &TunnelId| self.tunnels.get(id).is_some_and(|it| it.part == part);
        if let Some(id) = known.filter(is_there) {
            self.with_tunnel(id, |router, id, tunnel| {
                tunnel.generation = generation;
                router.reconfigure_tunnel(id, tunnel, config);
            });
            return id;
        }
        let id = self.sessions.allocate(&part.title(&config.name));
        let (current, candidate, trouble) = (None, None, None);
        let tunnel = Tunnel {
            config,
            part,
            generation,
            current,
            candidate,
            is_outdated: false,
            refused_at: Vec::new(),
            failures: 0,
            trouble,
        };
        self.tunnels.by_id.insert(id, Box::new(tunnel));
        self.tunnels.enqueue(id);
        id
    }

    fn review_tunnel(&mut self, start: Bound<TunnelId>) {
        let Some((&id, tunnel)) = self.tunnels.by_id.range((start, Bound::Unbounded)).next() else {
            self.tunnels.may_shorten = false;
            return;
        };
        self.tunnels.reviewing = Some(Bound::Excluded(id));
        let may_shorten = self.tunnels.may_shorten && !tunnel.config.reoptimize.is_zero();
        if tunnel.generation == self.tunnels.generation {
            self.trail_lingers(id.0, true);
            if may_shorten {
                self.tunnels.enqueue(id);
            }
            return self.with_tunnel(id, Self::on_network_change);
        }
        let Part::Side(pair, _) = tunnel.part else {
            if !self.trail_lingers(id.0, false) {
                self.remove_tunnel(id);
            }
            return;
        };
        // Both sides go together. One left behind would be taken for a side of the next pair that
        // gets this number. The idle one is first, so that the tail has nothing to switch to.
        let sides = self.tunnels.pair(pair).map_or([id; 2], |pair| {
            [pair.status.selected.other(), pair.status.selected].map(|it| pair.sides[it as usize])
        });
        if sides.map(|side| self.trail_lingers(side.0, false)) == [false; 2] {
            self.remove_pair(pair);
            sides.into_iter().for_each(|side| self.remove_tunnel(side));
        }
    }

    fn remove_tunnel(&mut self, id: TunnelId) {
        let Some(mut tunnel) = self.tunnels.by_id.remove(&id) else { return };
        self.drop_candidate(&mut tunnel);
        tunnel.trouble = None;
        match self.release_current(id, &mut tunnel, "removed") {
            Some(lsp) if tunnel.config.signalling.graceful_deletion && !self.is_stopping => {
                self.speaker.delete(self.now, lsp)
            }
            Some(lsp) => self.speaker.tear(self.now, lsp),
            None => {}
        }
        self.tunnels.timers.cancel(Timer::Tunnel(id));
        self.release_name(&tunnel.config.name, id);
    }

    /// Frees a number, and the name too unless another tunnel has it by now.
    fn release_name(&mut self, name: &str, id: TunnelId) {
        if self.tunnel_id(name) == Some(id) {
            self.tunnels.by_name.remove(name);
        }
        self.sessions.release(id);
    }
}
