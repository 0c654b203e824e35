//! The probe thread, which sends and judges tunnels' Y.1711 probes.
//!
//! It runs at a real-time priority below BFD's and shares no queue with it, so no flood of probes
//! can delay BFD.

use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use rtsc::pi::Mutex;
use switchback_dataplane::{Punts, Queue};
use switchback_mpls::RouterId;
use switchback_router::oam::{BDI_PORT, OamFinding, OamOrder, OamTransmit, Prober, Unclaimed};
use tracing::debug;

use crate::realtime::{self, RollCall, Running};
use crate::shared::{Bell, Shared};

/// With a deadline this near, the thread wakes every `TICK` and not for each probe, which costs less.
const NEAR: Duration = Duration::from_millis(60);
const TICK: Duration = Duration::from_millis(5);
/// The answers to a roll call come after other routers' rounds of probes, and so need this long.
const ROLL_CALL_LEAD: Duration = Duration::from_millis(4);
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
        })
    }

    pub(crate) fn order(&self, order: OamOrder) {
        self.orders.lock().push(order);
        self.bell.ring();
    }
}

pub(crate) fn start(shared: &Arc<Shared>) -> Result<Running> {
    let mut worker = Worker {
        shared: shared.clone(),
        punts: shared.dataplane.punts(Queue::Oam)?,
        roll: RollCall::new(realtime::PROBES, ROLL_CALL_LEAD)?,
        wake: None,
        transmits: Vec::new(),
        findings: Vec::new(),
    };
    let bell = shared.probing.bell.clone();
    Ok(realtime::repeat("probes", realtime::PROBES, bell, move || worker.turn())?)
}

struct Worker {
    shared: Arc<Shared>,
    punts: Punts,
    roll: RollCall,
    wake: Option<Instant>,
    transmits: Vec<OamTransmit>,
    findings: Vec<OamFinding>,
}

impl Worker {
    fn turn(&mut self) {
        let shared = self.shared.clone();
        let probing = &shared.probing;
        let sources = [probing.bell.as_fd(), probing.socket.as_fd(), self.punts.as_fd()];
        let is_ticking = self.wake.is_some_and(|at| at <= Instant::now() + TICK);
        let readable = realtime::wait(&sources[..if is_ticking { 2 } else { 3 }], self.wake);

        let mut prober = probing.prober.lock();
        // The clock is read first, so whatever arrived by then has been seen when silence is judged.
        let now = Instant::now();
        let may_blame = self.roll.is_complete(now);
        if let Some(lateness) = self.wake.and_then(|at| now.checked_duration_since(at))
            && lateness > STALL
        {
            prober.handle_stall(now, lateness);
        }
        if readable[0] {
            probing.bell.silence();
            let orders = std::mem::take(&mut *probing.orders.lock());
            orders.into_iter().for_each(|order| prober.handle_order(now, order));
        }
        let unread_from = read_punts(&mut prober, &mut self.punts, now);
        if readable[1] {
            read_bdi(&mut prober, &probing.socket, now);
        }
        let heard_until = unread_from.unwrap_or(now);
        if may_blame || prober.silence_deadline(heard_until).is_none_or(|at| heard_until < at) {
            prober.handle_timeout(heard_until);
        }
        self.collect(&mut prober, now);
        let silence = prober.silence_deadline(now + TICK + ROLL_CALL_LEAD);
        let deadline = prober.poll_timeout();
        drop(prober);

        self.deliver(now);
        let due = deadline
            .map(|at| if at < now + NEAR { at.clamp(now, now + TICK) } else { at - NEAR / 2 });
        let due = self.roll.prepare(Instant::now(), silence, due);
        self.wake = unread_from.map(|_| now).or(due);
    }

    fn collect(&mut self, prober: &mut Prober, now: Instant) {
        self.transmits.extend(std::iter::from_fn(|| prober.poll_transmit(now)));
        self.findings.extend(std::iter::from_fn(|| prober.poll_finding()));
        let mut unclaimed = std::iter::from_fn(|| prober.poll_unclaimed()).peekable();
        if unclaimed.peek().is_some() {
            self.shared.probing.unclaimed.lock().extend(unclaimed);
            self.shared.probing.inspector_bell.ring();
        }
    }

    /// Sends and reports what was collected at `taken`.
    fn deliver(&mut self, taken: Instant) {
        let shared = &*self.shared;
        if !self.transmits.is_empty() {
            self.transmits.drain(..).for_each(|transmit| send(shared, &transmit));
            shared.probing.prober.lock().handle_departure(taken, Instant::now());
        }
        for finding in self.findings.drain(..) {
            shared.step(|router, now| router.handle_oam(now, finding));
        }
    }
}

/// Reads what arrived before `now`. If that is more than one batch, gives the time reached. What came
/// later may follow a stall that has yet to be noticed, and waits for the next round.
fn read_punts(prober: &mut Prober, punts: &mut Punts, now: Instant) -> Option<Instant> {
    let mut last = None;
    for _ in 0..PUNT_BATCH {
        let (punt, at) = punts.receive()?;
        prober.handle_punt(at, &punt);
        if at > now {
            return None;
        }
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
