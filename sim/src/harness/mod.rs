//! Any number of routers on a virtual clock.
//!
//! Each has the daemon's own [`Router`] and [`Detector`](switchback_router::Detector), and the
//! plain-Rust forwarder for a data plane. They exchange encoded messages over links with seeded
//! delay and loss, and know nothing that their daemons would not. The same seed gives the same run.

mod faults;
mod node;
mod oam;
mod queue;
mod restart;
mod trace;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rustc_hash::FxHashMap;
use switchback_mpls::forwarder::Forwarder;
use switchback_mpls::{Deadlines, LabelPool, RouterId};
use switchback_router::config::Config;
use switchback_router::{Event, Router};
use switchback_rsvp_te::Transmit;
pub use switchback_topology::Cut;
use switchback_topology::{Hop, Topology};
pub use trace::{Fate, Trace};

use self::node::{Input, Node};
use self::queue::Queue;

/// How the network behaves.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Conditions {
    /// The share of RSVP messages that a link loses.
    pub loss: f64,
    /// The share that it delivers twice.
    pub duplication: f64,
    /// What each message takes beyond its link's delay, to be sent and processed.
    pub processing: Duration,
    /// The most that is added to that at random. Messages may overtake one another.
    pub jitter: Duration,
    /// How long a router takes to notice that carrier has gone or come.
    pub carrier_delay: Duration,
    /// How long a write to the forwarding tables, such as a switch, takes to act.
    pub switch_delay: Duration,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            loss: 0.0,
            duplication: 0.0,
            processing: Duration::from_micros(100),
            jitter: Duration::ZERO,
            carrier_delay: Duration::ZERO,
            switch_delay: Duration::ZERO,
        }
    }
}

/// Something that a router told its operator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Logged {
    /// When, since the harness was made.
    pub at: Duration,
    /// Which router.
    pub router: RouterId,
    /// What.
    pub event: Event,
}

/// Sees each RSVP message that a router sends, and says whether to let it go.
type Tap = Box<dyn FnMut(RouterId, &Transmit) -> bool + Send>;

/// A network of routers, and its clock.
pub struct Harness {
    /// How the network behaves; it may be changed at any time.
    pub conditions: Conditions,
    topology: Topology,
    start: Instant,
    now: Instant,
    rng: SmallRng,
    nodes: FxHashMap<RouterId, Node>,
    cuts: BTreeMap<Hop, Cut>,
    /// The routers whose links have no carrier, because they are off.
    dark: BTreeSet<RouterId>,
    /// What is on its way to a router.
    inputs: Queue<(RouterId, Input)>,
    timers: Deadlines<RouterId>,
    log: Vec<Logged>,
    tap: Option<Tap>,
}

impl Harness {
    /// A network whose routers are all yet to be [started](Self::start).
    pub fn new(topology: Topology, seed: u64) -> Self {
        let start = Instant::now();
        let nodes =
            topology.nodes().map(|node| (node.router_id, Node::new(&topology, node.router_id)));
        Self {
            conditions: Conditions::default(),
            nodes: nodes.collect(),
            topology,
            start,
            now: start,
            rng: SmallRng::seed_from_u64(seed),
            cuts: BTreeMap::new(),
            dark: BTreeSet::new(),
            inputs: Queue::default(),
            timers: Deadlines::default(),
            log: Vec::new(),
            tap: None,
        }
    }

    /// The name that a router's configuration must use for the interface by which a hop leaves.
    pub fn interface_name(topology: &Topology, hop: Hop) -> String {
        format!("eth{}", node::interface_id(topology, hop))
    }

    /// The network as it was built; the routers' own views tell which links they believe up.
    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    /// The virtual time.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// The virtual time since the harness was made.
    pub fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    /// A router, while it runs.
    pub fn router(&self, id: RouterId) -> Option<&Router> {
        Some(&self.nodes.get(&id)?.daemon.as_ref()?.router)
    }

    /// A router's forwarding tables.
    pub fn forwarder(&self, id: RouterId) -> Option<&Forwarder> {
        Some(&self.nodes.get(&id)?.forwarder)
    }

    /// A running router's labels.
    pub fn labels(&self, id: RouterId) -> Option<&LabelPool> {
        Some(&self.nodes.get(&id)?.daemon.as_ref()?.labels)
    }

    /// Takes the events that the routers have reported since the last call.
    pub fn take_events(&mut self) -> Vec<Logged> {
        std::mem::take(&mut self.log)
    }

    /// Shows `tap` each RSVP message as it is sent. One for which it returns false is lost.
    pub fn tap(&mut self, tap: impl FnMut(RouterId, &Transmit) -> bool + Send + 'static) {
        self.tap = Some(Box::new(tap));
    }

    /// Gives a running router a new configuration.
    pub fn reconfigure(&mut self, config: Config) {
        let (id, config) = (config.router_id, Arc::new(config));
        if let Some(node) = self.nodes.get_mut(&id) {
            node.reconfigure(self.now, config, &self.topology);
            self.drain(id);
        }
    }

    /// Calls a running router directly, as its control socket would.
    pub fn command<T>(
        &mut self,
        id: RouterId,
        call: impl FnOnce(&mut Router, Instant) -> T,
    ) -> Option<T> {
        let result = call(&mut self.nodes.get_mut(&id)?.daemon.as_mut()?.router, self.now);
        self.drain(id);
        Some(result)
    }

    /// Runs the network for a while.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        while self.step(end).is_some() {}
    }

    /// Runs the network until a condition holds, and returns how long that took; `None` if it did
    /// not within `limit`.
    pub fn run_until(
        &mut self,
        limit: Duration,
        mut holds: impl FnMut(&mut Self) -> bool,
    ) -> Option<Duration> {
        let began = self.now;
        while !holds(self) {
            self.step(began + limit)?;
        }
        Some(self.now - began)
    }

    /// Lets one router take one input or timer, and says which and whether its forwarding changed.
    /// If nothing is due by `end`, the clock moves there instead.
    pub fn step(&mut self, end: Instant) -> Option<(RouterId, bool)> {
        let input_at = self.inputs.earliest();
        let next = input_at.into_iter().chain(self.timers.earliest()).min().filter(|&at| at <= end);
        self.now = self.now.max(next.unwrap_or(end));
        // What has arrived is read before a timer may declare it missing.
        let (id, input) = match next? {
            at if Some(at) == input_at => self.inputs.pop()?,
            _ => (self.timers.pop_due(self.now)?, Input::Timeout),
        };
        let writes = self.nodes.get(&id)?.writes;
        if let Some(core) = self.deliver(id, input) {
            self.drain_after(id, core);
        }
        Some((id, self.nodes.get(&id)?.writes != writes))
    }

    fn schedule(&mut self, after: Duration, to: RouterId, input: Input) {
        self.inputs.push(self.now + after, (to, input));
    }
}
