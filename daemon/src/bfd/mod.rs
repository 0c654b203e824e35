//! The BFD thread.
//!
//! It never takes the router's lock, so nothing that the router does can keep a neighbour waiting.
//! Its verdicts go to the switchover thread.

mod sockets;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use switchback_mpls::InterfaceId;
use switchback_router::config::Config;
use switchback_router::{Detector, Liveness};
use switchback_topology::Topology;
use tracing::debug;

use self::sockets::{Listener, Senders};
use crate::metrics::Metrics;
use crate::realtime::{self, RollCall, Running};
use crate::shared::Shared;

/// Waking this late is a stall. Less is the ordinary cost of waking, and no excuse for a neighbour.
const STALL: Duration = Duration::from_micros(500);
const ROLL_CALL_LEAD: Duration = Duration::from_millis(2);
/// A packet does not end a sleep this short, which halves the wakings at the fastest timers. It has
/// the kernel's receive time, so silence is judged no later for that.
const SHORT_SLEEP: Duration = Duration::from_micros(3300);
/// How many datagrams are read from a socket before those that are due go out.
const BATCH: usize = 1024;
/// A packet's length field has one octet.
const LARGEST_PACKET: usize = 255;

/// The detector, and its sockets.
pub(crate) struct Detection {
    pub(crate) detector: Detector,
    /// Opened once BFD is configured, so that until then the port is free for FRR's bfdd.
    listeners: Arc<[Listener]>,
    senders: Senders,
    news: News,
}

/// What the router has yet to be told.
#[derive(Default)]
pub(crate) struct News {
    pub(crate) verdicts: Vec<Liveness>,
    /// The links whose neighbours' daemons have stopped.
    pub(crate) absences: Vec<InterfaceId>,
}

impl Detection {
    pub(crate) fn new(config: &Config, topology: &Topology) -> Result<Self> {
        let mut detection = Self {
            detector: Detector::new(Instant::now(), config, topology, rand::random()),
            listeners: Arc::new([]),
            senders: Senders::default(),
            news: News::default(),
        };
        detection.listen(config)?;
        Ok(detection)
    }

    /// Opens the sockets that this configuration needs.
    pub(crate) fn listen(&mut self, config: &Config) -> Result<()> {
        if self.listeners.is_empty() && config.interfaces.iter().any(|it| it.bfd.is_some()) {
            self.listeners = Listener::open_all()?.into();
        }
        Ok(())
    }

    pub(crate) fn remove_interface(&mut self, now: Instant, id: InterfaceId) {
        self.detector.handle_interface_removed(now, id);
        self.senders.forget(id);
    }

    pub(crate) fn take_news(&mut self) -> News {
        self.gather_news();
        std::mem::take(&mut self.news)
    }

    /// Says whether there was any.
    fn gather_news(&mut self) -> bool {
        let News { verdicts, absences } = &mut self.news;
        let before = verdicts.len() + absences.len();
        verdicts.extend(std::iter::from_fn(|| self.detector.poll_liveness()));
        absences.extend(std::iter::from_fn(|| self.detector.poll_absence()));
        verdicts.len() + absences.len() > before
    }

    fn receive(&mut self) {
        let mut buffer = [0; LARGEST_PACKET];
        for listener in self.listeners.iter() {
            for _ in 0..BATCH {
                let Some(it) = listener.receive(&mut buffer) else { break };
                self.detector.handle_datagram(it.at, it.interface, it.source, it.ttl, it.payload);
            }
        }
    }

    fn transmit(&mut self, now: Instant, metrics: &Metrics) {
        while let Some(datagram) = self.detector.poll_transmit(now) {
            match self.senders.send(&datagram) {
                Ok(false) => {}
                Ok(true) => self.detector.handle_refusal(datagram.interface),
                Err(error) => {
                    metrics.count_error("bfd-send");
                    debug!("cannot send BFD to {}: {error}", datagram.destination);
                }
            }
        }
    }
}

pub(crate) fn start(shared: &Arc<Shared>) -> Result<Running> {
    let (mut roll, mut wake) = (RollCall::new(realtime::BFD, ROLL_CALL_LEAD)?, None);
    let (own, bell) = (shared.clone(), shared.bfd_bell.clone());
    Ok(realtime::repeat("bfd", realtime::BFD, bell, move || wake = turn(&own, &mut roll, wake))?)
}

/// Does what is due, having meant to at `woken`. Then sleeps, and gives the time at which it
/// meant to wake.
fn turn(shared: &Shared, roll: &mut RollCall, woken: Option<Instant>) -> Option<Instant> {
    let mut detection = shared.detection.lock();
    // The clock is read before the sockets, so whatever arrived by then has been heard when silence
    // is judged.
    let now = Instant::now();
    let may_blame = roll.is_complete(now);
    detection.receive();
    let detector = &mut detection.detector;
    if let Some(lateness) = woken.and_then(|at| now.checked_duration_since(at)) {
        shared.metrics.switchover_lateness.observe(lateness.as_secs_f64());
        if lateness > STALL {
            detector.handle_stall(now, lateness);
        }
    }
    if may_blame || detector.silence_deadline().is_none_or(|at| now < at) {
        detector.handle_timeout(now);
    }
    detection.transmit(now, &shared.metrics);
    let has_news = detection.gather_news();
    let (detector, listeners) = (&detection.detector, detection.listeners.clone());
    let wake = roll.prepare(now, detector.silence_deadline(), detector.poll_timeout());
    drop(detection);

    if has_news {
        shared.switchover_bell.ring();
    }
    let mut sources = vec![shared.bfd_bell.as_fd()];
    if wake.is_none_or(|at| at > now + SHORT_SLEEP) {
        sources.extend(listeners.iter().map(AsFd::as_fd));
    }
    if realtime::wait(&sources, wake)[0] {
        shared.bfd_bell.silence();
    }
    wake
}
