//! What the threads share, and the one way to step the router.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtsc::pi::Mutex;
use switchback_dataplane::Dataplane;
use switchback_dataplane::netlink::LinkEvent;
use switchback_mpls::{Frame, InterfaceId, LabelPool, NextHop, Payload, RouterId};
use switchback_router::{Event, Liveness, Output, Router};
use switchback_rsvp_te::{Route, Socket, Transmit};
use tracing::{debug, error};

use crate::bfd::Detection;
use crate::metrics::Metrics;
use crate::oam::{self, Inspection, Probing};

pub(crate) struct Shared {
    core: Mutex<Core>,
    /// Apart from the router, so that BFD runs on while that is busy. Never held together with it.
    pub(crate) detection: Mutex<Detection>,
    pub(crate) probing: Probing,
    pub(crate) inspection: Inspection,
    /// `None` unless the topology comes from ospfd.
    pub(crate) ospf: Mutex<Option<crate::ospf::Report>>,
    /// Interfaces whose carrier the switchover thread is yet to watch. The thread that polls takes
    /// its priority from the one that starts it.
    pub(crate) to_watch: Mutex<Vec<InterfaceId>>,
    pub(crate) labels: LabelPool,
    pub(crate) dataplane: Dataplane,
    pub(crate) metrics: Metrics,
    /// Receives the RSVP messages that a recovery is waiting for, and sends such.
    pub(crate) urgent_socket: Socket,
    /// The same for all other RSVP messages.
    pub(crate) bulk_socket: Socket,
    pub(crate) bfd_bell: Bell,
    pub(crate) switchover_bell: Bell,
    pub(crate) bulk_bell: Bell,
}

struct Core {
    router: Router,
    chores: Vec<Chore>,
    /// The urgent deadline that the switchover thread knows of.
    armed: Option<Instant>,
}

/// Work that may wait for the kernel, and so is left to the main thread, outside the lock.
pub(crate) enum Chore {
    /// A change, and whether its interface now belongs to a bridge or a bond.
    Link {
        event: LinkEvent,
        is_port: bool,
    },
    /// A verdict, and whether it is only that the neighbour's daemon has stopped.
    Liveness {
        verdict: Liveness,
        is_absence: bool,
    },
    Route {
        to: RouterId,
        via: Option<NextHop>,
    },
    Record(SystemTime, Event),
    Sweep,
}

impl Shared {
    pub(crate) fn new(
        router: Router,
        labels: LabelPool,
        detection: Detection,
        (probing, inspection): (Probing, Inspection),
        dataplane: Dataplane,
    ) -> Result<Self> {
        let open =
            |urgent| crate::signalling::open_socket(urgent).context("cannot open an RSVP socket");
        Ok(Self {
            core: Mutex::new(Core { router, chores: Vec::new(), armed: None }),
            detection: Mutex::new(detection),
            probing,
            inspection,
            ospf: Mutex::new(None),
            to_watch: Mutex::default(),
            labels,
            dataplane,
            metrics: Metrics::new()?,
            urgent_socket: open(true)?,
            bulk_socket: open(false)?,
            bfd_bell: Bell::new()?,
            switchover_bell: Bell::new()?,
            bulk_bell: Bell::new()?,
        })
    }

    /// Looks at the router. Like a step, the look must be short whatever the number of LSPs.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&Router) -> T) -> T {
        look(&self.core.lock().router)
    }

    /// Gives detection one input, and has the BFD thread act on it.
    pub(crate) fn detect(&self, input: impl FnOnce(&mut Detection, Instant)) {
        input(&mut self.detection.lock(), Instant::now());
        self.bfd_bell.ring();
    }

    /// Gives the router one input, applies the forwarding changes that follow, and then sends what
    /// is urgent. The signalling loop is woken for the rest.
    pub(crate) fn step<T>(&self, input: impl FnOnce(&mut Router, Instant) -> T) -> T {
        let result = self.step_quietly(input);
        self.bulk_bell.ring();
        result
    }

    /// A step of the signalling loop itself, which needs no waking.
    pub(crate) fn step_quietly<T>(&self, input: impl FnOnce(&mut Router, Instant) -> T) -> T {
        let mut core = self.core.lock();
        let result = input(&mut core.router, Instant::now());
        while let Some(output) = core.router.poll_output() {
            core.chores.extend(self.apply(output));
        }
        // Under the lock, where the sender inherits the priority of whoever waits for it.
        while let Some(transmit) = core.router.poll_urgent() {
            self.send(&transmit);
        }
        let deadline = core.router.poll_urgent_timeout();
        if deadline.is_some_and(|at| core.armed.is_none_or(|armed| at < armed)) {
            core.armed = deadline;
            self.switchover_bell.ring();
        }
        result
    }

    pub(crate) fn apply(&self, output: Output) -> Option<Chore> {
        match output {
            Output::Forwarding(change) => {
                if let Err(error) = self.dataplane.apply(&change) {
                    self.metrics.count_error("forwarding");
                    error!("cannot apply {change:?}: {error}");
                }
                None
            }
            Output::Route { to, via } => Some(Chore::Route { to, via }),
            Output::Event(event) => Some(Chore::Record(SystemTime::now(), event)),
            Output::Oam(order) => {
                self.probing.order(order);
                None
            }
            Output::Inject(injection) => {
                oam::inject(self, &injection);
                None
            }
            Output::Sweep => Some(Chore::Sweep),
            _ => None,
        }
    }

    /// Sends an RSVP datagram. RSVP makes up for one that is lost.
    pub(crate) fn send(&self, transmit: &Transmit) {
        let socket = if transmit.urgent { &self.urgent_socket } else { &self.bulk_socket };
        let sent: Result<()> = match transmit.route {
            Route::Labelled { next_hop, label } => {
                let packet = transmit.to_ip_packet();
                let frame = Frame::control(&[label], u8::MAX, Payload::Ip(&packet));
                self.dataplane.send(next_hop, &frame).map_err(Into::into)
            }
            _ => socket.send(transmit).map_err(Into::into),
        };
        if let Err(error) = sent {
            self.metrics.count_error("rsvp-send");
            debug!("cannot send RSVP to {}: {error}", transmit.destination);
        }
    }

    /// The next urgent deadline. The switchover thread's bell rings if an earlier one is set.
    pub(crate) fn arm(&self) -> Option<Instant> {
        let mut core = self.core.lock();
        core.armed = core.router.poll_urgent_timeout();
        core.armed
    }

    pub(crate) fn watch_carrier(&self, id: InterfaceId) {
        self.to_watch.lock().push(id);
        self.switchover_bell.ring();
    }

    pub(crate) fn defer(&self, chore: Chore) {
        self.core.lock().chores.push(chore);
        self.bulk_bell.ring();
    }

    pub(crate) fn take_chores(&self) -> Vec<Chore> {
        std::mem::take(&mut self.core.lock().chores)
    }
}

/// Wakes a thread. Unlike tokio's means of doing so, it takes no lock that the sleeper might hold.
#[derive(Clone)]
pub(crate) struct Bell(Arc<EventFd>);

impl Bell {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?.into()))
    }

    pub(crate) fn ring(&self) {
        _ = self.0.write(1);
    }

    pub(crate) fn silence(&self) {
        _ = self.0.read();
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
