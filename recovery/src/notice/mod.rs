//! Failure notices: reliable flooding of each router's [`Report`].
//!
//! A report names failed links, never LSPs, so one small message serves however many LSPs there
//! are. It spreads hop by hop over every link that works, and is repeated until acknowledged.

mod packet;

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

pub use packet::{Class, Failure, Notice, Outcome, Report, Version};
use switchback_mpls::RouterId;
use switchback_topology::{Hop, LinkId, Topology};

/// Acknowledgements wait, so that they do not compete for the processor with a switchover. So do
/// reports that change nothing: a network that starts would otherwise send one notice for each
/// router over each link.
const ACK_DELAY: Duration = Duration::from_millis(2);
/// The first wait for an acknowledgement, beyond the link's round trip. It doubles on each repeat.
const FIRST_REPEAT: Duration = Duration::from_millis(4);
const SLOWEST_REPEAT: Duration = Duration::from_secs(1);
/// A neighbour that has never answered is another make of router, or not running yet. In the
/// second case it will speak first.
const REPEATS_TO_A_STRANGER: u32 = 8;
/// A notice fits one packet on a 1500-octet link, with room for RSVP's header and INTEGRITY.
const LARGEST_NOTICE: usize = 1300;
/// More reports than any router could have issued unheard.
const LONGEST_LEAP: u64 = 1 << 40;
const MOST_OUTCOMES: usize = 48;

/// One router's part in the flooding.
///
/// After any call that takes `&mut self`, drain [`poll_transmit`](Self::poll_transmit); do so again
/// at [`poll_timeout`](Self::poll_timeout).
#[derive(Debug)]
pub struct Flood {
    me: RouterId,
    reports: BTreeMap<RouterId, Held>,
    neighbors: BTreeMap<Hop, Neighbor>,
}

/// A report, with ages turned into times on this router's clock.
#[derive(Debug, Default)]
struct Held {
    sequence: u64,
    failures: BTreeMap<Ipv4Addr, Instant>,
    outcomes: Vec<Outcome>,
}

#[derive(Debug)]
struct Neighbor {
    first_repeat: Duration,
    has_spoken: bool,
    /// Whether our own report is yet to be acknowledged for the first time.
    is_new: bool,
    unsent: BTreeSet<RouterId>,
    /// To be sent at `ack_at`.
    unhurried: BTreeSet<RouterId>,
    unacknowledged: BTreeSet<RouterId>,
    repeats: u32,
    repeat_at: Option<Instant>,
    acks: BTreeMap<RouterId, u64>,
    ack_at: Option<Instant>,
}

impl Neighbor {
    fn queue(&mut self, origin: RouterId) {
        self.unsent.insert(origin);
        self.repeats = 0;
    }

    fn queue_unhurried(&mut self, now: Instant, origin: RouterId) {
        self.unhurried.insert(origin);
        self.ack_at.get_or_insert(now + ACK_DELAY);
    }

    fn has(&mut self, origin: RouterId) {
        self.unhurried.remove(&origin);
        self.unsent.remove(&origin);
        self.unacknowledged.remove(&origin);
        if self.unacknowledged.is_empty() {
            self.repeat_at = None;
        }
    }
}

impl Flood {
    /// A router that knows of no failure.
    pub fn new(me: RouterId) -> Self {
        let own = Held { sequence: 1, ..Held::default() };
        Self { me, reports: BTreeMap::from([(me, own)]), neighbors: BTreeMap::new() }
    }

    /// One of this router's links works or has failed. Says whether that is news.
    pub fn handle_link(&mut self, now: Instant, topology: &Topology, hop: Hop, up: bool) -> bool {
        let address = topology.from(hop).address;
        let failures = &mut self.own().failures;
        let changed =
            if up { failures.remove(&address).is_some() } else { !failures.contains_key(&address) };
        if up {
            self.meet(topology, hop);
        } else {
            failures.entry(address).or_insert(now);
            self.neighbors.remove(&hop);
        }
        if changed {
            self.reissue(0);
        }
        changed
    }

    /// Reports every link of this router as failed while they still work, so that traffic has
    /// moved away by the time that it stops.
    pub fn withdraw(&mut self, now: Instant, topology: &Topology) {
        for &hop in topology.leaving(self.me) {
            self.own().failures.entry(topology.from(hop).address).or_insert(now);
        }
        self.reissue(0);
    }

    /// Sets what this router says of its work as a branch router.
    pub fn set_outcomes(&mut self, mut outcomes: BTreeSet<Outcome>) {
        if outcomes.len() > MOST_OUTCOMES {
            // Said of whole links, a failure to recover moves more LSPs to wider backups than it
            // need, and leaves none behind. Those sort first, so they survive the cut below.
            outcomes =
                outcomes.into_iter().map(|outcome| Outcome { class: None, ..outcome }).collect();
        }
        let outcomes: Vec<_> = outcomes.into_iter().take(MOST_OUTCOMES).collect();
        if self.own().outcomes != outcomes {
            self.own().outcomes = outcomes;
            self.reissue(0);
        }
    }

    /// Takes a notice from the neighbour across `hop`, and returns the routers that had news.
    pub fn handle_notice(
        &mut self,
        now: Instant,
        topology: &Topology,
        hop: Hop,
        notice: Notice,
    ) -> Vec<RouterId> {
        let mut news = Vec::new();
        let Some(mut neighbor) = self.neighbors.remove(&hop) else { return news };
        if notice.wants_all || !neighbor.has_spoken {
            self.reports.keys().for_each(|&origin| neighbor.queue(origin));
        }
        neighbor.has_spoken = true;
        for Version { origin, sequence } in notice.acks {
            if self.reports.get(&origin).is_some_and(|held| held.sequence == sequence) {
                neighbor.has(origin);
                neighbor.is_new &= origin != self.me;
            }
        }
        for report in notice.reports {
            let Version { origin, sequence } = report.version;
            // Only routers of the topology take up room, and only with a report they could outbid.
            let held = self.reports.get(&origin).map_or(0, |held| held.sequence);
            let is_known = topology.owner(origin.0) == Some(origin);
            if !is_known
                || report.size() > LARGEST_NOTICE
                || sequence.saturating_sub(held) > LONGEST_LEAP
            {
                continue;
            }
            neighbor.acks.insert(origin, sequence);
            neighbor.ack_at.get_or_insert(now + ACK_DELAY);
            let heard = Held::new(now, topology.delay(&[hop]), report);
            let held = self.reports.entry(origin).or_default();
            match heard.compare(held) {
                Ordering::Less => neighbor.queue(origin),
                Ordering::Equal => neighbor.has(origin),
                // Our own word from before a restart: outbid it.
                Ordering::Greater if origin == self.me => {
                    self.reissue(sequence);
                    neighbor.queue(origin);
                }
                Ordering::Greater if heard.compare_contents(held).is_eq() => {
                    held.sequence = sequence;
                    neighbor.has(origin);
                    self.neighbors
                        .values_mut()
                        .for_each(|other| other.queue_unhurried(now, origin));
                }
                Ordering::Greater => {
                    *held = heard.keeping_times_of(held);
                    neighbor.has(origin);
                    self.neighbors.values_mut().for_each(|other| other.queue(origin));
                    news.push(origin);
                }
            }
        }
        self.neighbors.insert(hop, neighbor);
        news
    }

    /// The next notice to send, and the hop to send it over.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(Hop, Notice)> {
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= now);
        for (&hop, neighbor) in &mut self.neighbors {
            if is_due(neighbor.repeat_at) {
                neighbor.repeat_at = None;
                neighbor.repeats += 1;
                neighbor.unsent.append(&mut neighbor.unacknowledged);
            }
            if is_due(neighbor.ack_at) {
                std::mem::take(&mut neighbor.unhurried)
                    .into_iter()
                    .for_each(|it| neighbor.queue(it));
                neighbor.ack_at.take_if(|_| neighbor.acks.is_empty());
            }
            if !neighbor.has_spoken && neighbor.repeats > REPEATS_TO_A_STRANGER {
                neighbor.unsent.clear();
            }
            if neighbor.unsent.is_empty() && !is_due(neighbor.ack_at) {
                continue;
            }
            let mut notice = Notice::default();
            let mut room = LARGEST_NOTICE;
            while let Some(&origin) = neighbor.unsent.first() {
                let report = self.reports.entry(origin).or_default().report(now, origin);
                if report.size() > room && !notice.reports.is_empty() {
                    break;
                }
                room = room.saturating_sub(report.size());
                notice.wants_all |= neighbor.is_new && origin == self.me;
                notice.reports.push(report);
                neighbor.unsent.remove(&origin);
                neighbor.unacknowledged.insert(origin);
                let wait = neighbor.first_repeat * (1 << neighbor.repeats.min(10));
                neighbor.repeat_at =
                    Some(now + wait.min(SLOWEST_REPEAT.max(neighbor.first_repeat)));
            }
            let acks = std::iter::from_fn(|| neighbor.acks.pop_first()).take(room / Version::SIZE);
            notice.acks = acks.map(|(origin, sequence)| Version { origin, sequence }).collect();
            neighbor.ack_at.take_if(|_| neighbor.acks.is_empty() && neighbor.unhurried.is_empty());
            return Some((hop, notice));
        }
        None
    }

    /// When there will next be something to send.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.neighbors
            .values()
            .flat_map(|neighbor| [neighbor.repeat_at, neighbor.ack_at])
            .flatten()
            .min()
    }

    /// When a link's failure was first detected, if either of its ends says that it is down.
    pub fn failed_at(&self, topology: &Topology, link: LinkId) -> Option<Instant> {
        let ends = topology.link(link).ends.iter();
        ends.filter_map(|end| self.reports.get(&end.router)?.failures.get(&end.address).copied())
            .min()
    }

    /// What `branch` says of a class of LSPs that crosses the link at `address`.
    pub fn outcomes(
        &self,
        branch: RouterId,
        address: Ipv4Addr,
        class: Class,
    ) -> impl Iterator<Item = &Outcome> {
        let all = self.reports.get(&branch).into_iter().flat_map(|held| &held.outcomes);
        all.filter(move |outcome| {
            outcome.link == address && outcome.class.is_none_or(|other| other == class)
        })
    }

    fn meet(&mut self, topology: &Topology, hop: Hop) {
        self.neighbors.entry(hop).or_insert_with(|| Neighbor {
            first_repeat: FIRST_REPEAT + 2 * topology.delay(&[hop]),
            has_spoken: false,
            is_new: true,
            unsent: BTreeSet::from([self.me]),
            unhurried: BTreeSet::new(),
            unacknowledged: BTreeSet::new(),
            repeats: 0,
            repeat_at: None,
            acks: BTreeMap::new(),
            ack_at: None,
        });
    }

    fn own(&mut self) -> &mut Held {
        self.reports.entry(self.me).or_default()
    }

    /// Floods this router's report under a number above its last and above `floor`.
    fn reissue(&mut self, floor: u64) {
        let own = self.own();
        own.sequence = own.sequence.max(floor).saturating_add(1);
        self.neighbors.values_mut().for_each(|neighbor| neighbor.queue(self.me));
    }
}

impl Held {
    fn new(now: Instant, link_delay: Duration, report: Report) -> Self {
        let time = |age| now.checked_sub(age + link_delay).unwrap_or(now);
        let failures = report.failures.iter().map(|failure| (failure.address, time(failure.age)));
        Self {
            sequence: report.version.sequence,
            failures: failures.collect(),
            outcomes: report.outcomes,
        }
    }

    /// A failure that is mentioned again is the same failure.
    fn keeping_times_of(mut self, old: &Self) -> Self {
        for (address, at) in &mut self.failures {
            *at = old.failures.get(address).copied().unwrap_or(*at);
        }
        self
    }

    /// Which is newer. A restarted router may use a number twice; the contents then decide, so that
    /// all routers agree on one copy and its origin gets to see it.
    fn compare(&self, other: &Self) -> Ordering {
        self.sequence.cmp(&other.sequence).then_with(|| self.compare_contents(other))
    }

    fn compare_contents(&self, other: &Self) -> Ordering {
        let failures = self.failures.keys().cmp(other.failures.keys());
        failures.then_with(|| self.outcomes.cmp(&other.outcomes))
    }

    fn report(&self, now: Instant, origin: RouterId) -> Report {
        let failure = |(&address, &at)| Failure { address, age: now.saturating_duration_since(at) };
        Report {
            version: Version { origin, sequence: self.sequence },
            failures: self.failures.iter().map(failure).collect(),
            outcomes: self.outcomes.clone(),
        }
    }
}
