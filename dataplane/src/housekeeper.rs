//! The data plane's own thread, for all that may wait: it follows the kernel's links, addresses
//! and neighbours, keeps next hops resolved, and answers the packets that need ICMP or fragmenting.

use std::collections::BTreeSet;
use std::os::fd::AsFd;
use std::sync::{Arc, atomic::Ordering};
use std::time::{Duration, Instant};
use std::{mem, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use switchback_mpls::InterfaceId;
use switchback_mpls::fib::{Action, Change, Key};

use crate::Shared;
use crate::error::{Doing, Result};
use crate::netlink::neighbors::NeighborMonitor;
use crate::netlink::{LinkEvent, LinkMonitor, OwnRoutes};
use crate::punts::{Punts, Record};

/// The kernel probes a neighbour only once it is stale, so this sends little.
const TOUCH_INTERVAL: Duration = Duration::from_secs(2);
/// How many exceptions or routes are dealt with before the rest get their turn.
const BATCH: usize = 256;
/// How long a route waits for others, so that a burst of set-ups does not wake this thread for each.
const GATHERING: Duration = Duration::from_millis(2);

pub(crate) struct Housekeeper {
    shared: Arc<Shared>,
    links: LinkMonitor,
    neighbors: NeighborMonitor,
    routes: OwnRoutes,
    exceptions: Punts,
    detour: InterfaceId,
    own_prefixes: BTreeSet<Key>,
    next_touch: Instant,
}

impl Housekeeper {
    /// Brings the tables up to date with the kernel.
    pub(crate) fn new(shared: Arc<Shared>, exceptions: Punts, detour: InterfaceId) -> Result<Self> {
        let mut this = Self {
            shared,
            links: LinkMonitor::open()?,
            neighbors: NeighborMonitor::open().doing("follow the neighbours")?,
            routes: OwnRoutes::open()?,
            exceptions,
            detour,
            own_prefixes: BTreeSet::new(),
            next_touch: Instant::now(),
        };
        this.update_links(this.links.links().keys().copied().collect())?;
        this.follow_neighbors()?;
        Ok(this)
    }

    pub(crate) fn run(mut self) {
        while !self.shared.stopping.load(Ordering::Relaxed) {
            _ = self.shared.wake.read();
            let results = [self.follow_links(), self.follow_neighbors(), self.steer()];
            for error in results.iter().filter_map(|result| result.as_ref().err()) {
                tracing::warn!(%error, "the data plane is out of step with the kernel");
            }
            self.answer_exceptions();

            let sources = [
                self.shared.wake.as_fd(),
                self.links.as_fd(),
                self.neighbors.as_fd(),
                self.exceptions.as_fd(),
            ];
            let wait = self.next_touch.saturating_duration_since(Instant::now());
            let wait = PollTimeout::from(wait.as_millis() as u16 + 1);
            if !self.shared.stopping.load(Ordering::Relaxed) {
                _ = poll(&mut sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)), wait);
            }
        }
    }

    fn follow_links(&mut self) -> Result<()> {
        let changed = self.links.read()?.into_iter().map(|event| match event {
            LinkEvent::Changed(interface) => interface.id,
            LinkEvent::Removed(id) => id,
        });
        self.update_links(changed.collect())
    }

    fn update_links(&mut self, changed: BTreeSet<InterfaceId>) -> Result<()> {
        if changed.is_empty() {
            return Ok(());
        }
        for id in changed {
            self.shared.tables.lock().next_hops.set_link(id, self.links.links().get(&id))?;
        }
        let own: BTreeSet<_> = self.links.interfaces().flat_map(Key::of_interface).collect();
        let added = own.difference(&self.own_prefixes);
        let added = added.map(|&key| Change::Install(key, Action::Pop.into()));
        let removed = self.own_prefixes.difference(&own).copied().map(Change::Remove);
        added.chain(removed).try_for_each(|change| self.shared.tables.lock().apply(&change))?;
        self.own_prefixes = own;
        Ok(())
    }

    fn follow_neighbors(&mut self) -> Result<()> {
        let is_due = self.next_touch <= Instant::now();
        if is_due {
            self.next_touch = Instant::now() + TOUCH_INTERVAL;
        }
        for (next_hop, mac) in self.neighbors.read().doing("follow the neighbours")? {
            self.shared.tables.lock().next_hops.set_neighbor(next_hop, mac)?;
        }
        let mut wanted = mem::take(&mut self.shared.tables.lock().next_hops.wanted);
        if is_due {
            wanted.extend(self.shared.tables.lock().next_hops.in_use());
        }
        for next_hop in BTreeSet::from_iter(wanted) {
            if let Err(error) = self.neighbors.touch(next_hop) {
                tracing::debug!(address = %next_hop.address, %error, "cannot resolve a next hop");
            }
        }
        Ok(())
    }

    fn steer(&mut self) -> Result<()> {
        let waiting = self.shared.tables.lock().to_steer.len();
        if (1..BATCH).contains(&waiting) {
            thread::sleep(GATHERING);
        }
        for _ in 0..BATCH {
            let mut tables = self.shared.tables.lock();
            let Some(prefix) = tables.to_steer.pop() else { return Ok(()) };
            let device = tables.is_steered(prefix).then_some(self.detour);
            drop(tables);
            if let Err(error) = self.routes.steer(prefix, device) {
                tracing::warn!(%prefix, %error, "cannot route this router's own packets to an LSP");
            }
        }
        self.shared.wake.write(1).map(drop).doing("wake the data plane's thread")
    }

    fn answer_exceptions(&mut self) {
        let sockets = &self.shared.sockets;
        for record in std::iter::from_fn(|| self.exceptions.next_record()).take(BATCH) {
            match record {
                Record::Punt(punt, _) => {
                    for frame in punt.answers(self.links.interfaces()) {
                        // The programs count what they drop.
                        _ = sockets.resume(punt.interface, &frame);
                    }
                }
                Record::ForKernel(packet) => {
                    if let Err(error) = sockets.to_kernel(&packet) {
                        tracing::debug!(%error, "cannot send an ICMP error or a fragment");
                    }
                }
            }
        }
    }
}
