//! The switchover thread: carrier, BFD's verdicts, urgent RSVP messages and recovery's timers.
//!
//! It takes the router's lock only when it has something to tell the router, and makes no call that
//! waits for the kernel's routing lock.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use switchback_dataplane::netlink::{LinkEvent, LinkMonitor};
use tracing::error;

use crate::bfd::News;
use crate::realtime::{self, Running};
use crate::shared::{Chore, Shared};
use crate::signalling;

/// How many datagrams are read before the other sources are heard.
const RSVP_BATCH: usize = 16;

pub(crate) fn start(shared: &Arc<Shared>, links: LinkMonitor) -> Result<Running> {
    let mut present: Vec<_> = links.interfaces().cloned().map(LinkEvent::Changed).collect();
    let buffer = vec![0; signalling::LARGEST_DATAGRAM];
    let mut worker = Worker { shared: shared.clone(), links, buffer, due: None };
    let turn = move || {
        present.drain(..).for_each(|event| worker.handle_link(event));
        worker.turn();
    };
    let bell = shared.switchover_bell.clone();
    Ok(realtime::repeat("switchover", realtime::SWITCHOVER, bell, turn)?)
}

struct Worker {
    shared: Arc<Shared>,
    links: LinkMonitor,
    buffer: Vec<u8>,
    /// Recovery's next deadline.
    due: Option<Instant>,
}

impl Worker {
    fn turn(&mut self) {
        let shared = self.shared.clone();
        let sources =
            [shared.switchover_bell.as_fd(), self.links.as_fd(), shared.urgent_socket.as_fd()];
        let readable = realtime::wait(&sources, self.due);
        let [rung, has_links, has_rsvp] = [0, 1, 2].map(|source| readable[source]);
        if rung {
            shared.switchover_bell.silence();
        }
        if has_links {
            self.read_links();
        }
        if has_rsvp {
            self.read_rsvp();
        }
        if rung || has_links {
            self.tell_news();
        }
        let lateness = self.due.and_then(|at| Instant::now().checked_duration_since(at));
        if let Some(lateness) = lateness {
            shared.metrics.switchover_lateness.observe(lateness.as_secs_f64());
            shared.step(|router, now| router.handle_urgent_timeout(now));
        }
        if rung || lateness.is_some() {
            self.due = shared.arm();
        }
        if rung {
            self.watch_carriers();
        }
    }

    fn tell_news(&self) {
        let shared = &*self.shared;
        let News { verdicts, absences } = shared.detection.lock().take_news();
        for liveness in verdicts {
            shared.step(|router, now| router.handle_liveness(now, liveness));
            let is_absence = absences.contains(&liveness.interface);
            shared.defer(Chore::Liveness { verdict: liveness, is_absence });
        }
        for link in absences {
            shared.step(|router, now| router.handle_absence(now, link));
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
    fn handle_link(&self, event: LinkEvent) {
        let shared = &*self.shared;
        let is_port = match &event {
            LinkEvent::Changed(interface) => {
                shared.step(|router, now| router.handle_interface(now, interface));
                shared.detect(|it, now| it.detector.handle_interface(now, interface));
                self.links.is_port(interface.id)
            }
            &LinkEvent::Removed(id) => {
                shared.step(|router, now| router.handle_interface_removed(now, id));
                shared.detect(|it, now| it.remove_interface(now, id));
                false
            }
        };
        shared.defer(Chore::Link { event, is_port });
    }

    fn watch_carriers(&mut self) {
        let wanted = std::mem::take(&mut *self.shared.to_watch.lock());
        for error in wanted.into_iter().filter_map(|id| self.links.watch_carrier(id).err()) {
            self.shared.metrics.count_error("netlink");
            error!("{error}");
        }
    }

    fn read_rsvp(&mut self) {
        let shared = &*self.shared;
        let next = || signalling::receive(shared, &shared.urgent_socket, &mut self.buffer);
        for datagram in std::iter::from_fn(next).take(RSVP_BATCH) {
            shared.step(|router, now| router.handle_rsvp(now, datagram));
        }
    }
}
