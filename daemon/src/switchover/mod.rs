//! The switchover thread: carrier, BFD, urgent RSVP messages and recovery's timers.
//!
//! It takes the router's lock only when it has something to tell the router, and makes no call that
//! waits for the kernel's routing lock.

mod bfd;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use switchback_dataplane::netlink::{LinkEvent, LinkMonitor};
use switchback_mpls::{Interface, InterfaceId};
use switchback_router::config::Config;
use switchback_router::{Detector, Liveness};
use switchback_topology::Topology;
use tracing::{debug, error};

use crate::shared::{Chore, Shared};
use crate::{realtime, signalling};

/// Waking this late is a stall. Less is the ordinary cost of waking, and no excuse for a neighbour.
const STALL: Duration = Duration::from_micros(500);
/// How many datagrams are read from a socket before the others are heard.
const BFD_BATCH: usize = 1024;
const RSVP_BATCH: usize = 16;

/// The detector, and the sockets that it listens on.
pub(crate) struct Detection {
    pub(crate) detector: Detector,
    /// Opened once BFD is configured, so that until then the port is free for FRR's bfdd.
    listeners: Arc<[bfd::Listener]>,
}

impl Detection {
    pub(crate) fn new(config: &Config, topology: &Topology) -> Result<Self> {
        let detector = Detector::new(Instant::now(), config, topology, rand::random());
        let mut detection = Self { detector, listeners: Arc::new([]) };
        detection.listen(config)?;
        Ok(detection)
    }

    /// Opens the sockets that this configuration needs.
    pub(crate) fn listen(&mut self, config: &Config) -> Result<()> {
        if self.listeners.is_empty() && config.interfaces.iter().any(|it| it.bfd.is_some()) {
            self.listeners = bfd::Listener::open_all()?.into();
        }
        Ok(())
    }
}

/// The running thread. Dropping this ends it.
pub(crate) struct Switchover {
    shared: Arc<Shared>,
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Switchover {
    pub(crate) fn start(shared: &Arc<Shared>, links: LinkMonitor) -> Result<Self> {
        let stopping = Arc::<AtomicBool>::default();
        let worker = Worker {
            shared: shared.clone(),
            links,
            senders: bfd::Senders::default(),
            buffer: vec![0; signalling::LARGEST_DATAGRAM],
        };
        let stop = stopping.clone();
        let thread =
            realtime::spawn("switchover", realtime::SWITCHOVER, move || worker.run(&stop))?;
        Ok(Self { shared: shared.clone(), stopping, thread: Some(thread) })
    }
}

impl Drop for Switchover {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
        self.shared.switchover_bell.ring();
        _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Worker {
    shared: Arc<Shared>,
    links: LinkMonitor,
    senders: bfd::Senders,
    buffer: Vec<u8>,
}

impl Worker {
    fn run(mut self, stopping: &AtomicBool) {
        let shared = self.shared.clone();
        let present: Vec<_> = self.links.interfaces().cloned().map(LinkEvent::Changed).collect();
        present.into_iter().for_each(|event| self.handle_link(event));
        let mut recovery_due = None;
        while !stopping.load(Ordering::Relaxed) {
            let (detection_due, listeners) = {
                let detection = shared.detection.lock();
                (detection.detector.poll_timeout(), detection.listeners.clone())
            };
            let deadline = detection_due.into_iter().chain(recovery_due).min();
            let mut sources = vec![
                shared.switchover_bell.as_fd(),
                self.links.as_fd(),
                shared.urgent_socket.as_fd(),
            ];
            sources.extend(listeners.iter().map(AsFd::as_fd));
            let readable = realtime::wait(&sources, deadline);
            let [rung, has_links, has_rsvp] = [0, 1, 2].map(|source| readable[source]);

            if has_links {
                self.read_links();
            }
            if has_rsvp {
                self.read_rsvp();
            }
            let (verdicts, absences) = self.detect(deadline);
            for liveness in verdicts {
                shared.step(|router, now| router.handle_liveness(now, liveness));
                let is_absence = absences.contains(&liveness.interface);
                shared.defer(Chore::Liveness { verdict: liveness, is_absence });
            }
            for link in absences {
                shared.step(|router, now| router.handle_absence(now, link));
            }
            let is_due = recovery_due.is_some_and(|at| at <= Instant::now());
            if is_due {
                shared.step(|router, now| router.handle_urgent_timeout(now));
            }
            if rung || is_due {
                shared.switchover_bell.silence();
                recovery_due = shared.arm();
            }
        }
    }

    fn read_links(&mut self) {
        match self.links.read() {
            Ok(events) => events.into_iter().for_each(|event| self.handle_link(event)),
            Err(error) => {
                self.shared.metrics.count_error("netlink");
                error!("{error}");
            }
        }
    }

    /// The router hears first, because traffic may be waiting for it.
    fn handle_link(&mut self, event: LinkEvent) {
        let shared = &*self.shared;
        match &event {
            LinkEvent::Changed(interface) => {
                let is_watched = shared.step(|router, now| {
                    router.handle_interface(now, interface);
                    router.config().interface(&interface.name).is_some()
                });
                shared.detection.lock().detector.handle_interface(Instant::now(), interface);
                if is_watched {
                    self.watch_carrier(interface);
                }
            }
            &LinkEvent::Removed(id) => {
                shared.step(|router, now| router.handle_interface_removed(now, id));
                shared.detection.lock().detector.handle_interface_removed(Instant::now(), id);
                self.senders.forget(id);
            }
        }
        self.shared.defer(Chore::Link(event));
    }

    fn watch_carrier(&mut self, interface: &Interface) {
        if let Err(error) = self.links.watch_carrier(interface.id) {
            self.shared.metrics.count_error("netlink");
            error!("{}: {error}", interface.name);
        }
    }

    fn read_rsvp(&mut self) {
        let shared = &*self.shared;
        let next = || signalling::receive(shared, &shared.urgent_socket, &mut self.buffer);
        for datagram in std::iter::from_fn(next).take(RSVP_BATCH) {
            shared.step(|router, now| router.handle_rsvp(now, datagram));
        }
    }

    /// Runs BFD, and gives the verdicts and the links whose neighbours' daemons have stopped. The
    /// clock is read before the sockets, so whatever arrived by then has been heard when silence is
    /// judged.
    fn detect(&mut self, deadline: Option<Instant>) -> (Vec<Liveness>, Vec<InterfaceId>) {
        let metrics = &self.shared.metrics;
        let Detection { detector, listeners } = &mut *self.shared.detection.lock();
        let now = Instant::now();
        for listener in listeners.iter() {
            for _ in 0..BFD_BATCH {
                let Some(it) = listener.receive(&mut self.buffer) else { break };
                detector.handle_datagram(it.at, it.interface, it.source, it.ttl, it.payload);
            }
        }
        if let Some(lateness) = deadline.and_then(|at| now.checked_duration_since(at)) {
            metrics.switchover_lateness.observe(lateness.as_secs_f64());
            if lateness > STALL {
                detector.handle_stall(now, lateness);
            }
        }
        detector.handle_timeout(now);
        while let Some(datagram) = detector.poll_transmit(now) {
            match self.senders.send(&datagram) {
                Ok(false) => {}
                Ok(true) => detector.handle_refusal(datagram.interface),
                Err(error) => {
                    metrics.count_error("bfd-send");
                    debug!("cannot send BFD to {}: {error}", datagram.destination);
                }
            }
        }
        let verdicts = std::iter::from_fn(|| detector.poll_liveness()).collect();
        (verdicts, std::iter::from_fn(|| detector.poll_absence()).collect())
    }
}
