//! The probe thread, which sends and judges tunnels' Y.1711 probes.
//!
//! It runs at a real-time priority below the switchover thread's and shares no queue with it, so no
//! flood of probes can delay BFD.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use rtsc::pi::Mutex;
use switchback_dataplane::{Punts, Queue};
use switchback_mpls::RouterId;
use switchback_router::oam::{BDI_PORT, OamOrder, OamTransmit, Prober, Unclaimed};
use tracing::debug;

use crate::realtime;
use crate::shared::{Bell, Shared};

/// With a deadline this near, the thread wakes every `TICK` and not for each probe. That costs less,
/// and shows up a stall of the whole host, which would otherwise pass unseen in a longer sleep.
const NEAR: Duration = Duration::from_millis(60);
const TICK: Duration = Duration::from_millis(2);
/// Waking this late is a stall.
const STALL: Duration = Duration::from_millis(1);
/// How many packets are read before the probes that are due go out.
const PUNT_BATCH: usize = 4096;
const BDI_BATCH: usize = 1024;

/// What the probe thread shares with the others.
pub(crate) struct Probing {
    pub(crate) prober: Mutex<Prober>,
    /// A queue of its own, so that a step of the router never waits for a round of probes.
    orders: Mutex<Vec<OamOrder>>,
    bell: Bell,
    pub(super) unclaimed: Mutex<Vec<Unclaimed>>,
    /// Wakes the inspector's task.
    pub(super) inspector_bell: Bell,
    socket: UdpSocket,
    stopping: AtomicBool,
}

impl Probing {
    pub(crate) fn new(router: RouterId) -> Result<Self> {
        Ok(Self {
            prober: Mutex::new(Prober::new(Instant::now())),
            orders: Mutex::default(),
            bell: Bell::new()?,
            unclaimed: Mutex::default(),
            inspector_bell: Bell::new()?,
            socket: super::bind(router, BDI_PORT, "BDI")?,
            stopping: AtomicBool::new(false),
        })
    }

    pub(crate) fn order(&self, order: OamOrder) {
        self.orders.lock().push(order);
        self.bell.ring();
    }
}

/// The running thread. Dropping this ends it.
pub(crate) struct ProbeThread {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl ProbeThread {
    pub(crate) fn start(shared: &Arc<Shared>) -> Result<Self> {
        let (punts, own) = (shared.dataplane.punts(Queue::Oam)?, shared.clone());
        let thread = realtime::spawn("probes", realtime::PROBES, move || run(&own, punts))?;
        Ok(Self { shared: shared.clone(), thread: Some(thread) })
    }
}

impl Drop for ProbeThread {
    fn drop(&mut self) {
        self.shared.probing.stopping.store(true, Ordering::Relaxed);
        self.shared.probing.bell.ring();
        _ = self.thread.take().map(JoinHandle::join);
    }
}

fn run(shared: &Shared, mut punts: Punts) {
    let probing = &shared.probing;
    let (mut wake, mut has_bdi, mut has_orders) = (None, true, true);
    let (mut transmits, mut findings) = (Vec::new(), Vec::new());
    while !probing.stopping.load(Ordering::Relaxed) {
        let mut prober = probing.prober.lock();
        // The clock is read first, so whatever arrived by then has been seen when silence is judged.
        let now = Instant::now();
        if has_orders {
            probing.bell.silence();
            let orders = std::mem::take(&mut *probing.orders.lock());
            orders.into_iter().for_each(|order| prober.handle_order(now, order));
        }
        let unread_from = read_punts(&mut prober, &mut punts);
        if has_bdi {
            read_bdi(&mut prober, &probing.socket, now);
        }
        if let Some(lateness) = wake.and_then(|at| now.checked_duration_since(at))
            && lateness > STALL
        {
            prober.handle_stall(now, lateness);
        }
        prober.handle_timeout(unread_from.map_or(now, |at| at.min(now)));
        transmits.extend(std::iter::from_fn(|| prober.poll_transmit(now)));
        findings.extend(std::iter::from_fn(|| prober.poll_finding()));
        let mut unclaimed = std::iter::from_fn(|| prober.poll_unclaimed()).peekable();
        if unclaimed.peek().is_some() {
            probing.unclaimed.lock().extend(unclaimed);
            probing.inspector_bell.ring();
        }
        let deadline = unread_from.map(|_| now).or(prober.poll_timeout());
        drop(prober);

        transmits.drain(..).for_each(|transmit| send(shared, &transmit));
        for finding in findings.drain(..) {
            shared.step(|router, now| router.handle_oam(now, finding));
        }

        let is_near = deadline.is_some_and(|at| at < now + NEAR);
        wake = deadline.map(|at| if is_near { at.clamp(now, now + TICK) } else { at - NEAR / 2 });
        let sources = [probing.bell.as_fd(), probing.socket.as_fd(), punts.as_fd()];
        let readable = realtime::wait(&sources[..if is_near { 2 } else { 3 }], wake);
        (has_orders, has_bdi) = (readable[0], readable[1]);
    }
}

/// If more are queued than one batch, gives the time up to which they have been read.
fn read_punts(prober: &mut Prober, punts: &mut Punts) -> Option<Instant> {
    let mut last = None;
    for _ in 0..PUNT_BATCH {
        let (punt, at) = punts.receive()?;
        prober.handle_punt(at, &punt);
        last = Some(at);
    }
    last
}

fn read_bdi(prober: &mut Prober, socket: &UdpSocket, now: Instant) {
    let mut buffer = [0; 128];
    for _ in 0..BDI_BATCH {
        let Ok((length, from)) = socket.recv_from(&mut buffer) else { return };
        prober.handle_datagram(now, from.ip(), &buffer[..length]);
    }
}

fn send(shared: &Shared, transmit: &OamTransmit) {
    match transmit {
        OamTransmit::Labelled(injection) => super::inject(shared, injection),
        OamTransmit::Bdi { to, payload } => {
            if let Err(error) = shared.probing.socket.send_to(payload, to) {
                shared.metrics.count_error("oam-send");
                debug!("cannot send BDI to {to}: {error}");
            }
        }
    }
}
