//! A client of ospfd's API, without I/O.
//!
//! OSPF withdraws a link when it fails, which is just when a protected LSP needs to know it, and
//! withdraws all of a router's links when its ospfd restarts. So a link, once seen, stays in the
//! topology. It is marked as withdrawn after a hold time, which runs only while ospfd is connected
//! and the link is not known to have failed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use serde::Serialize;
use switchback_mpls::RouterId;

use super::api::{self, Message, Request};
use super::lsa::{AREA_OPAQUE, ROUTER};
use super::lsdb::{Lsdb, Survey};
use super::origination::Origination;
use super::{Reservations, Unpaired, Unreserved};
use crate::database::Advertised;
use crate::roll::Roll;
use crate::{Link, Node, Topology};

/// LSAs come in bursts, and a new instance comes as a removal and an addition.
const SETTLE: Duration = Duration::from_millis(100);
/// Beyond this many links that OSPF no longer has, those gone longest are forgotten.
const MOST_ABSENT_LINKS: usize = 4096;

/// How a [`Follower`] behaves.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    /// What other routers are to call this one.
    pub name: Option<String>,
    /// How long a link is used after OSPF has withdrawn it.
    pub hold: Duration,
}

/// Why a connection to ospfd is of no further use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FollowerError {
    /// The other end speaks something else.
    #[error("expected version 1 of ospfd's API, found {0}")]
    Version(u8),
    /// We may not originate our opaque type.
    #[error("another client of ospfd has registered opaque type 200")]
    TypeInUse,
    /// ospfd will not give its database.
    #[error("ospfd refused to share its database, with error {0}")]
    Refused(i8),
}

/// A [`Follower`]'s state and counters.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// Whether ospfd is sharing its database.
    pub connected: bool,
    /// How many times it has begun to.
    pub connections: u64,
    /// The router, TE and reservation LSAs held.
    pub lsas: usize,
    /// The links that they describe.
    pub links: usize,
    /// How many of our own LSAs ospfd has taken.
    pub originated: u64,
    /// How many it has refused. They are offered again.
    pub refused: u64,
    /// How many of its messages could not be read.
    pub unreadable: u64,
    /// How many of its LSAs there was no room for.
    pub over_limit: u64,
    /// The ends that make no link.
    pub unpaired: Vec<Unpaired>,
    /// The routers whose links are taken on trust, since ospfd has not given their router LSAs.
    pub unchecked: Vec<RouterId>,
}

/// Keeps a topology in step with ospfd, and has it flood this router's reservations.
///
/// After any `handle_*` call, drain [`poll_transmit`](Self::poll_transmit) and
/// [`poll_topology`](Self::poll_topology), and wake again at [`poll_timeout`](Self::poll_timeout).
#[derive(Debug)]
pub struct Follower {
    settings: Settings,
    session: Option<Session>,
    /// By their ends' addresses.
    links: BTreeMap<[Ipv4Addr; 2], Known>,
    /// Every link that the topology which it feeds has had.
    roll: Roll,
    names: BTreeMap<RouterId, String>,
    failed: BTreeSet<Ipv4Addr>,
    own: Reservations,
    survey_at: Option<Instant>,
    topology: Option<Topology>,
    status: Status,
}

/// All that is forgotten with a connection.
#[derive(Debug, Default)]
struct Session {
    lsdb: Lsdb,
    origination: Origination,
    requests: VecDeque<Vec<u8>>,
}

#[derive(Debug)]
struct Known {
    link: Link,
    advertised: Advertised,
    /// When its hold time began, if OSPF does not have it.
    absent_since: Option<Instant>,
    /// Whether OSPF has never had it.
    is_inherited: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { name: None, hold: Duration::from_secs(60) }
    }
}

impl Follower {
    /// A follower that is not connected, and knows no link.
    pub fn new(settings: Settings) -> Self {
        Self {
            own: Reservations { name: settings.name.clone(), links: BTreeMap::new() },
            settings,
            session: None,
            links: BTreeMap::new(),
            roll: Roll::default(),
            names: BTreeMap::new(),
            failed: BTreeSet::new(),
            survey_at: None,
            topology: None,
            status: Status::default(),
        }
    }

    /// Starts from the links that another source gave. OSPF has a hold time in which to confirm
    /// each, so that a database that is still arriving takes no link from under an LSP.
    pub fn inherit(&mut self, topology: &Topology) {
        self.roll.add_all(topology);
        for (_, link) in topology.links() {
            let (link, advertised) = (link.clone(), Advertised::default());
            let known = Known { link, advertised, absent_since: None, is_inherited: true };
            self.links.insert(known.link.ends.map(|end| end.address), known);
        }
    }

    /// Takes new settings.
    pub fn set_settings(&mut self, now: Instant, settings: Settings) {
        if settings != self.settings {
            self.own.name.clone_from(&settings.name);
            self.settings = settings;
            self.survey_soon(now);
            self.session.iter_mut().for_each(|session| session.origination.schedule(now));
        }
    }

    /// Both connections to ospfd are open.
    pub fn handle_connected(&mut self, now: Instant) {
        // The router LSAs of all areas go first, so that one too large takes no TE LSA with it.
        let [routers, opaque] = [ROUTER, AREA_OPAQUE].map(Request::Synchronise);
        let requests = [Request::Subscribe, routers, opaque, Request::Register];
        let requests = requests.iter().map(Request::encode).collect();
        self.session = Some(Session { requests, ..Session::default() });
        for known in self.links.values_mut().filter(|known| !known.advertised.is_withdrawn) {
            known.absent_since = Some(now);
        }
        self.survey_soon(now);
    }

    /// They are closed. The topology stays as it is.
    pub fn handle_disconnected(&mut self) {
        (self.session, self.survey_at) = (None, None);
        (self.status.connected, self.status.lsas, self.status.links) = (false, 0, 0);
        self.status.unpaired.clear();
        self.status.unchecked.clear();
    }

    /// Takes every whole message off the front of what either connection has received.
    pub fn handle_bytes(
        &mut self,
        now: Instant,
        stream: &mut BytesMut,
    ) -> Result<(), FollowerError> {
        while let Some(size) = api::size(stream)? {
            match Message::decode(&stream.split_to(size)) {
                Ok(message) => self.handle_message(now, message)?,
                Err(_) => self.status.unreadable += 1,
            }
        }
        Ok(())
    }

    /// Takes what may still be reserved on this router's links, by its address on each.
    pub fn handle_unreserved(&mut self, now: Instant, links: BTreeMap<Ipv4Addr, Unreserved>) {
        if links != self.own.links {
            self.own.links = links;
            self.session.iter_mut().for_each(|session| session.origination.schedule(now));
        }
    }

    /// Takes the addresses of the links that are known to have failed, anywhere in the network.
    pub fn handle_failures(&mut self, now: Instant, failed: BTreeSet<Ipv4Addr>) {
        if failed == self.failed {
            return;
        }
        // A repaired link has a whole hold time in which to form its adjacency.
        for (ends, known) in &mut self.links {
            let has_failed = |failed: &BTreeSet<_>| ends.iter().any(|end| failed.contains(end));
            if has_failed(&self.failed) && !has_failed(&failed) && !known.advertised.is_withdrawn {
                known.absent_since = known.absent_since.map(|_| now);
            }
        }
        self.failed = failed;
        self.survey_soon(now);
    }

    /// Does what is due.
    pub fn handle_timeout(&mut self, now: Instant) {
        let Some(session) = &mut self.session else { return };
        session.requests.extend(session.origination.handle_timeout(now, &self.own));
        if self.survey_at.take_if(|at| *at <= now).is_some() {
            let mut survey = session.lsdb.survey(&mut self.roll);
            (self.status.lsas, self.status.links) = (session.lsdb.len(), survey.links.len());
            self.status.unpaired = std::mem::take(&mut survey.unpaired);
            self.status.unchecked = std::mem::take(&mut survey.unchecked);
            self.take_links(now, &survey);
            self.topology = Some(self.build(survey.routers));
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.survey_at.into_iter().chain(self.session.as_ref()?.origination.due).min()
    }

    /// The next request to send to ospfd.
    pub fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.session.as_mut()?.requests.pop_front()
    }

    /// The network, if it may have changed. Give it to [`Topology::update`].
    pub fn poll_topology(&mut self) -> Option<Topology> {
        self.topology.take()
    }

    /// Its state and counters.
    pub fn status(&self) -> &Status {
        &self.status
    }

    fn handle_message(&mut self, now: Instant, message: Message<'_>) -> Result<(), FollowerError> {
        let Some(session) = &mut self.session else { return Ok(()) };
        match message {
            Message::Reply { request: Request::REGISTER, code: 0 } => {
                self.status.connected = true;
                self.status.connections += 1;
            }
            Message::Reply { request: Request::ORIGINATE, code: 0 } => self.status.originated += 1,
            Message::Reply { code: 0, .. } | Message::Other => {}
            Message::Reply { request: Request::REGISTER, .. } => {
                return Err(FollowerError::TypeInUse);
            }
            Message::Reply { request: Request::ORIGINATE, .. } => self.status.refused += 1,
            Message::Reply { code, .. } => return Err(FollowerError::Refused(code)),
            Message::Ready(area) => session.origination.handle_ready(now, area),
            Message::Change { area, is_own, is_removal, lsa } => {
                if is_own && lsa.is_reservations() {
                    session.origination.handle_change(now, area, is_removal, lsa);
                }
                if is_removal {
                    session.lsdb.remove(area, lsa);
                } else {
                    match session.lsdb.insert(area, lsa) {
                        Ok(fits) => self.status.over_limit += u64::from(!fits),
                        Err(_) => self.status.unreadable += 1,
                    }
                }
                self.survey_soon(now);
            }
        }
        Ok(())
    }

    fn survey_soon(&mut self, now: Instant) {
        self.survey_by(now + SETTLE);
    }

    fn survey_by(&mut self, time: Instant) {
        self.survey_at = Some(self.survey_at.map_or(time, |at| at.min(time)));
    }

    fn take_links(&mut self, now: Instant, survey: &Survey) {
        let mut old = std::mem::take(&mut self.links);
        for (link, unreserved) in &survey.links {
            let (link, unreserved) = (link.clone(), *unreserved);
            let advertised = Advertised { unreserved, is_withdrawn: false };
            let known = Known { link, advertised, absent_since: None, is_inherited: false };
            self.links.insert(known.link.ends.map(|end| end.address), known);
        }
        let taken: BTreeSet<_> = self.links.keys().flatten().copied().collect();
        old.retain(|addresses, _| addresses.iter().all(|address| !taken.contains(address)));
        let mut absent: Vec<_> = old.into_iter().collect();
        absent.sort_by_key(|(_, known)| std::cmp::Reverse(known.absent_since.unwrap_or(now)));
        for (addresses, mut known) in absent.into_iter().take(MOST_ABSENT_LINKS) {
            let expiry = *known.absent_since.get_or_insert(now) + self.settings.hold;
            if !addresses.iter().any(|address| self.failed.contains(address)) {
                match expiry <= now {
                    true if known.is_inherited => continue,
                    true => known.advertised.is_withdrawn = true,
                    false => self.survey_by(expiry),
                }
            }
            self.links.insert(addresses, known);
        }
    }

    fn build(&mut self, routers: BTreeMap<RouterId, Option<String>>) -> Topology {
        let ends = self.links.values().flat_map(|known| known.link.ends.map(|end| end.router));
        let ids: BTreeSet<_> = ends.chain(routers.keys().copied()).collect();
        self.names.extend(routers.into_iter().filter_map(|(id, name)| Some((id, name?))));
        self.names.retain(|id, _| ids.contains(id));
        let mut bearers = BTreeMap::<_, usize>::new();
        self.names.values().for_each(|name| *bearers.entry(name).or_default() += 1);

        let mut topology = Topology::default();
        for router_id in ids {
            let name = self.names.get(&router_id).filter(|name| bearers[name] == 1).cloned();
            topology
                .add_node(Node { name: name.unwrap_or_else(|| router_id.to_string()), router_id });
        }
        for Known { link, advertised, .. } in self.links.values() {
            topology.add_advertised_link(link.clone(), advertised.clone());
        }
        topology
    }
}
