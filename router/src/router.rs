//! The router: its parts, and the order in which they run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use switchback_mpls::fib::{Change, Key};
use switchback_mpls::{InterfaceId, LabelPool, RouterId};
use switchback_recovery::notice::Flood;
use switchback_recovery::pssrm::{Pssrm, Situation};
use switchback_rsvp_te::{self as rsvp, Datagram, LspId, Speaker, Transmit};
use switchback_topology::Topology;

use crate::Output;
use crate::backups::Backups;
use crate::cohorts::Cohorts;
use crate::config::Config;
use crate::links::Port;
use crate::oam::Trails;
use crate::output::Outbox;
use crate::reverse::ReturnPrefixes;
use crate::routing::Routes;
use crate::secondary::Unserved;
use crate::sessions::Sessions;
use crate::shared::SharedCapacity;
use crate::sinks::Sinks;
use crate::statics::Statics;
use crate::takeover::Takeovers;
use crate::tunnels::Tunnels;

/// One router's control plane. The [crate's documentation](crate) gives the order of calls.
#[derive(Debug)]
pub struct Router {
    pub(crate) id: RouterId,
    pub(crate) config: Arc<Config>,
    /// The latest time that any thread has given.
    pub(crate) now: Instant,
    pub(crate) rng: SmallRng,
    pub(crate) network: Network,
    pub(crate) ports: BTreeMap<InterfaceId, Port>,
    pub(crate) speaker: Speaker,
    pub(crate) pssrm: Pssrm<LspId>,
    pub(crate) sessions: Sessions,
    pub(crate) tunnels: Tunnels,
    pub(crate) backups: Backups,
    pub(crate) unserved: Unserved,
    pub(crate) takeovers: Takeovers,
    pub(crate) trails: Trails,
    pub(crate) shared: SharedCapacity,
    pub(crate) sinks: Sinks,
    pub(crate) cohorts: Cohorts,
    pub(crate) routes: Routes,
    pub(crate) statics: Statics,
    pub(crate) return_prefixes: ReturnPrefixes,
    pub(crate) outbox: Outbox,
    pub(crate) is_stopping: bool,
}

/// What the router knows of the network.
#[derive(Debug)]
pub(crate) struct Network {
    pub(crate) topology: Topology,
    pub(crate) flood: Flood,
    /// How many notices could not be read.
    pub(crate) bad_notices: u64,
}

impl Network {
    pub(crate) fn at(&self, now: Instant) -> Situation<'_> {
        Situation { now, topology: &self.topology, flood: &self.flood }
    }
}

impl Router {
    /// A router that knows no interface yet. The seed must differ from one run to the next.
    pub fn new(
        now: Instant,
        config: Arc<Config>,
        topology: Topology,
        labels: LabelPool,
        seed: u64,
    ) -> Self {
        let id = config.router_id;
        labels.scatter(seed);
        let mut router = Self {
            id,
            now,
            rng: SmallRng::seed_from_u64(seed),
            network: Network { topology, flood: Flood::new(id), bad_notices: 0 },
            ports: BTreeMap::new(),
            statics: Statics::new(labels.clone()),
            speaker: Speaker::new(config.rsvp.settings(id), labels, seed, now),
            pssrm: Pssrm::new(id, config.recovery.settings(), !seed),
            sessions: Sessions::default(),
            tunnels: Tunnels::default(),
            backups: Backups::default(),
            unserved: Unserved::default(),
            takeovers: Takeovers::default(),
            trails: Trails::default(),
            shared: SharedCapacity::default(),
            sinks: Sinks::default(),
            cohorts: Cohorts::default(),
            routes: Routes::default(),
            return_prefixes: ReturnPrefixes::default(),
            outbox: Outbox::default(),
            is_stopping: false,
            config,
        };
        router.configure_forwarding();
        router.tunnels.reload();
        router
    }

    /// Takes a new configuration, with the same router ID. Only what has changed is touched.
    pub fn reconfigure(&mut self, now: Instant, config: Arc<Config>, topology: &Topology) {
        self.advance(now);
        self.pssrm.set_settings(config.recovery.settings());
        self.speaker.configure(self.now, config.rsvp.settings(self.id));
        let old = std::mem::replace(&mut self.config, config);
        self.review_return_traffic(old.rsvp.accept_return_prefixes);
        self.configure_forwarding();
        self.tunnels.reload();
        self.set_topology(now, topology);
    }

    /// Takes a new set of routers and links.
    pub fn set_topology(&mut self, now: Instant, topology: &Topology) {
        self.advance(now);
        self.network.topology.update(topology);
        for id in self.ports.keys().copied().collect::<Vec<_>>() {
            self.update_port(id);
        }
        self.take_news(self.network.topology.nodes().map(|node| node.router_id).collect());
        self.links_changed();
        self.settle();
    }

    /// Starts a clean stop: other routers are told to move traffic away, and this router's tunnels
    /// are torn down. Keep running it until [`has_stopped`](Self::has_stopped).
    pub fn shutdown(&mut self, now: Instant) {
        self.advance(now);
        self.is_stopping = true;
        self.network.flood.withdraw(self.now, &self.network.topology);
        self.tunnels.reload();
        self.settle();
    }

    /// Whether a clean stop has nothing left to do but send what is queued.
    pub fn has_stopped(&self) -> bool {
        self.is_stopping && self.tunnels.is_empty()
    }

    /// Takes an RSVP datagram.
    pub fn handle_rsvp(&mut self, now: Instant, datagram: Datagram) {
        self.advance(now);
        self.speaker.handle_datagram(self.now, datagram);
        self.settle();
    }

    /// Runs the timers that a recovery may be waiting for.
    pub fn handle_urgent_timeout(&mut self, now: Instant) {
        self.advance(now);
        self.pssrm.handle_timeout(self.network.at(self.now));
        self.settle();
    }

    /// When [`handle_urgent_timeout`](Self::handle_urgent_timeout) is next due.
    pub fn poll_urgent_timeout(&self) -> Option<Instant> {
        self.pssrm.poll_timeout().into_iter().chain(self.network.flood.poll_timeout()).min()
    }

    /// Does one step of each kind of bulk work that is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.advance(now);
        self.update_routes();
        self.tend_sinks();
        self.tend_backups();
        self.tend_takeovers();
        self.retry_shares();
        self.tend_tunnels();
        self.tend_statics();
        self.tend_trails();
        if !self.is_behind() && self.speaker.poll_timeout().is_some_and(|at| at <= self.now) {
            self.speaker.handle_timeout(self.now);
        }
        self.settle();
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due: a time that has already come, while
    /// work is left.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let work = (self.routes.are_stale || self.tunnels.has_work() || self.statics.has_work())
            .then_some(self.now);
        [
            work,
            self.tunnels.poll_timeout(),
            self.backups.poll_timeout(self.now),
            self.sinks.poll_timeout(self.now),
            self.takeovers.poll_timeout(),
            self.shared.poll_timeout(),
            self.trails.poll_timeout(),
            self.speaker.poll_timeout(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Whether RSVP has yet to hear, LSP by LSP, of a switch that has been made. Datagrams that are
    /// not urgent should wait until it has: an error from the failed route would take down an LSP
    /// whose traffic is safe on its backup.
    pub fn is_behind(&self) -> bool {
        self.backups.has_unsignalled_switch()
    }

    /// The next thing to apply.
    pub fn poll_output(&mut self) -> Option<Output> {
        self.outbox.pop()
    }

    /// The next RSVP datagram that a recovery is waiting for.
    pub fn poll_urgent(&mut self) -> Option<Transmit> {
        self.speaker.poll_urgent()
    }

    /// The next RSVP datagram, urgent ones first.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.speaker.poll_transmit()
    }

    /// The configuration in force.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// The network as this router knows it.
    pub fn topology(&self) -> &Topology {
        &self.network.topology
    }

    /// RSVP's state and counters.
    pub fn speaker(&self) -> &Speaker {
        &self.speaker
    }

    pub(crate) fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
    }

    /// Lets RSVP and recovery answer one another until both are done, and then floods the outcome.
    pub(crate) fn settle(&mut self) {
        loop {
            if let Some(output) = self.pssrm.poll_output() {
                self.on_recovery(output);
            } else if let Some(event) = self.speaker.poll_event() {
                self.on_signalling(event);
            } else {
                break;
            }
        }
        self.send_notices();
    }

    fn on_signalling(&mut self, event: rsvp::Event) {
        match event {
            rsvp::Event::Changed(lsp) => self.on_lsp_changed(lsp),
            rsvp::Event::Removed { lsp, in_label, reverse_in_label } => {
                self.on_lsp_removed(lsp, [in_label, reverse_in_label]);
            }
            rsvp::Event::PathError { lsp, error } => {
                self.on_backup_error(lsp, error);
                self.on_tunnel_error(lsp, error);
            }
            rsvp::Event::Notice { from, private } => self.on_notice(from, &private),
            rsvp::Event::RouteNeeded { lsp, toward } => self.expand_loose_hop(lsp, toward),
            rsvp::Event::RecoveryEnded => {
                self.takeovers = Takeovers::default();
                self.outbox.push(Output::Sweep);
            }
            rsvp::Event::Unclaimed(label) => self.outbox.change(Change::Remove(Key::Label(label))),
            _ => {}
        }
    }
}
