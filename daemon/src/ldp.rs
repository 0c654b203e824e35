//! LDP: the crate's driver, fed with the kernel's routes and writing to the forwarding tables.
//!
//! It runs on the main thread and never holds the router. Each turn serves the sessions first and
//! then writes a small batch of entries, so that a large table holds up neither them nor RSVP.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::os::fd::OwnedFd;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Instant, SystemTime};

use anyhow::Result;
use switchback_dataplane::netlink::{LinkEvent, Route, RouteMonitor};
use switchback_ldp::driver::Driver;
use switchback_ldp::{self as ldp, Speaker};
use switchback_mpls::fib::{Change, Key};
use switchback_mpls::{Interface, InterfaceId, LabelPool, Model, NextHop};
use switchback_router::config::Config;
use switchback_router::{Cause, Event, EventKind, Liveness, Router};
use tokio::io::unix::AsyncFd;
use tracing::warn;

use crate::daemon::Daemon;
use crate::shared::Shared;
use crate::signalling;

/// How many FECs' entries are written in one turn.
const BATCH: usize = 128;

/// LDP, whether or not it is turned on. Only the main thread takes the lock, which is there because
/// the metrics server wants what it reads to be `Sync`.
pub(crate) struct Ldp(Mutex<State>);

struct State {
    running: Option<Running>,
    /// Speakers that were turned off, and have entries left to remove.
    retiring: VecDeque<Speaker>,
    pool: LabelPool,
    interfaces: BTreeMap<InterfaceId, Interface>,
    tunnels_outdated: bool,
    model: Model,
    /// The last complaint of the tables, so that a full one is logged once and not for each FEC.
    last_error: String,
    waker: Option<Waker>,
}

struct Running {
    driver: Driver,
    routes: RouteMonitor,
    routes_changed: AsyncFd<OwnedFd>,
}

impl Ldp {
    pub(crate) fn new<'a>(pool: LabelPool, present: impl Iterator<Item = &'a Interface>) -> Self {
        Self(Mutex::new(State {
            running: None,
            retiring: VecDeque::new(),
            pool,
            interfaces: present.map(|interface| (interface.id, interface.clone())).collect(),
            tunnels_outdated: false,
            model: Model::default(),
            last_error: String::new(),
            waker: None,
        }))
    }

    /// Turns LDP on or off, or changes its settings. After an error it is as it was.
    pub(crate) fn configure(&self, config: &Config) -> Result<()> {
        let Some(settings) = config.ldp_speaker() else {
            self.turn_off();
            return Ok(());
        };
        self.change(|state| {
            state.model = config.forwarding.model;
            match &mut state.running {
                Some(running) => running.driver.reconfigure(settings)?,
                None => state.running = Some(state.start(settings)?),
            }
            state.tunnels_outdated = true;
            Ok(())
        })
    }

    /// Ends the sessions, but leaves the entries to carry what is still on its way.
    pub(crate) fn stop(&self) {
        self.turn_off();
        self.lock().retiring.clear();
    }

    /// Ends the sessions now, and removes the entries over the next turns.
    fn turn_off(&self) {
        self.change(|state| {
            if let Some(running) = state.running.take() {
                let (speaker, farewells) = running.driver.shut_down();
                tokio::spawn(farewells);
                state.retiring.push_back(speaker);
            }
        });
    }

    pub(crate) fn handle_restart(&self, inherited: &[Key]) {
        self.tell(|speaker, now| speaker.handle_restart(now, inherited.iter().copied()));
    }

    pub(crate) fn handle_link(&self, event: &LinkEvent) {
        match event {
            LinkEvent::Changed(interface) => {
                self.lock().interfaces.insert(interface.id, interface.clone());
                self.tell(|speaker, now| speaker.handle_interface(now, interface.clone()));
            }
            &LinkEvent::Removed(id) => {
                self.lock().interfaces.remove(&id);
                self.tell(|speaker, now| speaker.handle_interface_removed(now, id));
            }
        }
    }

    pub(crate) fn handle_liveness(&self, verdict: Liveness, is_absence: bool) {
        let Liveness { interface, up, cause: Cause::Bfd } = verdict else { return };
        if is_absence && !up {
            self.tell(|speaker, now| speaker.handle_absence(now, interface));
        } else {
            self.tell(|speaker, now| speaker.handle_bfd(now, interface, up));
        }
    }

    pub(crate) fn handle_event(&self, event: &Event) {
        if matches!(
            event.kind,
            EventKind::TunnelUp | EventKind::TunnelRerouted | EventKind::TunnelDown
        ) {
            self.change(|state| state.tunnels_outdated = true);
        }
    }

    /// Looks at the speaker, if LDP is on.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&Speaker) -> T) -> Option<T> {
        self.lock().running.as_ref().map(|running| look(running.driver.speaker()))
    }

    fn tell(&self, input: impl FnOnce(&mut Speaker, Instant)) {
        self.change(|state| {
            if let Some(running) = &mut state.running {
                input(running.driver.speaker_mut(), Instant::now());
            }
        });
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.lock();
        state.waker.take().into_iter().for_each(Waker::wake);
        change(&mut state)
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) async fn run(daemon: &Daemon) -> Result<()> {
    loop {
        let events = poll_fn(|cx| daemon.ldp.lock().poll_turn(cx, &daemon.shared)).await?;
        events.into_iter().for_each(|event| daemon.record(SystemTime::now(), event.into()));
        tokio::task::yield_now().await;
    }
}

impl State {
    fn start(&self, settings: ldp::Config) -> Result<Running> {
        let mut driver = Driver::new(Speaker::new(Instant::now(), settings, self.pool.clone()))?;
        let (speaker, mut monitor) = (driver.speaker_mut(), RouteMonitor::open()?);
        self.interfaces
            .values()
            .for_each(|it| speaker.handle_interface(Instant::now(), it.clone()));
        monitor.read(|route| follow(speaker, &route))?;
        Ok(Running { driver, routes_changed: signalling::watch(&monitor)?, routes: monitor })
    }

    fn poll_turn(
        &mut self,
        cx: &mut Context<'_>,
        shared: &Shared,
    ) -> Poll<Result<Vec<ldp::Event>>> {
        self.waker = Some(cx.waker().clone());
        let mut events = Poll::Pending;
        if let Some(Running { driver, routes, routes_changed }) = &mut self.running {
            if std::mem::take(&mut self.tunnels_outdated) {
                driver.speaker_mut().handle_tunnels(shared.read(Router::ldp_tunnels));
            }
            if let Poll::Ready(mut ready) = routes_changed.poll_read_ready(cx)? {
                let stepped = routes.step(|route| follow(driver.speaker_mut(), &route));
                if let Err(error) = &stepped {
                    shared.metrics.count_error("netlink");
                    warn!("{error}");
                }
                if !matches!(stepped, Ok(true)) {
                    ready.clear_ready();
                }
                events = Poll::Ready(Vec::new());
            }
            if let turned @ Poll::Ready(_) = driver.poll_turn(cx) {
                events = turned;
            }
        }

        // The old speaker goes first, or it could remove a prefix that the new one has installed.
        let current = self.running.as_mut().map(|running| running.driver.speaker_mut());
        let speaker = self.retiring.front_mut().or(current);
        if let Some(speaker) = speaker.filter(|speaker| speaker.has_forwarding_work()) {
            speaker.update_forwarding(BATCH, |mut change| {
                if let Change::Install(key, entry) = &mut change {
                    entry.set_nearest_model(*key, self.model);
                }
                let Err(error) = shared.dataplane.apply(&change) else { return true };
                shared.metrics.count_error("forwarding");
                if std::mem::replace(&mut self.last_error, error.to_string()) != self.last_error {
                    warn!("LDP cannot write a forwarding entry, and will try again: {error}");
                }
                false
            });
        } else if self.retiring.pop_front().is_none() {
            return events.map(Ok);
        }
        Poll::Ready(Ok(if let Poll::Ready(events) = events { events } else { Vec::new() }))
    }
}

fn follow(speaker: &mut Speaker, Route { prefix, gateways }: &Route) {
    if gateways.is_empty() {
        return speaker.handle_route_removed(*prefix);
    }
    let hops = gateways
        .iter()
        .filter_map(|way| Some(NextHop { interface: way.interface, address: way.address? }));
    speaker.handle_route(*prefix, &hops.collect::<Vec<_>>());
}
