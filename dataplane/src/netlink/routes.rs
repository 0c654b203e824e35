//! The kernel's main routing table, whoever fills it.
//!
//! The kernel removes IPv4 routes without a word when their interface, source address or nexthop
//! object goes, and reports some changes to a multipath route only in part. In those cases, as
//! after an overrun, the table is read again and compared with our copy.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::net::IpAddr;
use std::ops::Bound;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use ipnetwork::IpNetwork;
use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkBuffer,
};
use netlink_packet_route::RouteNetlinkMessage::GetRoute;
use socket2::SockRef;
use switchback_mpls::InterfaceId;

use super::links::{self, index_in, state_in};
use super::own_routes::steering_filter;
use super::route_message::Parsed;
use super::socket::{
    DUMP_ATTEMPTS, Message, Netlink, Taken, address, attribute, encode, number, tolerate,
};
use crate::LOOPBACK;
use crate::error::{Doing, Result};

/// How many notifications one step takes, and how many routes it checks for having gone.
const STEP: usize = 512;

/// In place of a set of gateways: a blackhole or the like, which hides the prefix's worse routes.
const NOWHERE: u32 = u32::MAX;

const RTA_NH_ID: u16 = 30;
const RTNLGRP_NEXTHOP: u32 = 32;
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
const NEXTHOP_HEADER: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;

/// One way that a route leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Gateway {
    /// The outgoing interface.
    pub interface: InterfaceId,
    /// The next router; `None` where the prefix is on the link itself.
    pub address: Option<IpAddr>,
}

/// The best unicast route to a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// Where it leads.
    pub prefix: IpNetwork,
    /// Its ways whose links are up, in order. None means that the route has gone.
    pub gateways: Arc<[Gateway]>,
}

/// Follows the IPv4 and IPv6 routes of the network namespace in which it was opened.
#[derive(Debug)]
pub struct RouteMonitor {
    events: Netlink,
    requests: Netlink,
    table: Table,
    stage: Stage,
}

/// While the table is read again, notifications wait in their socket.
#[derive(Clone, Copy, Debug)]
enum Stage {
    Following,
    Dumping {
        attempt: usize,
    },
    /// Removing the routes that the dump did not have, from this one on.
    Sweeping(Bound<(IpNetwork, u32)>),
}

#[derive(Debug, Default)]
struct Table {
    /// By prefix and metric: an index into `sets`, and the dump that last saw the route.
    routes: BTreeMap<(IpNetwork, u32), (u32, u8)>,
    /// The keys that the kernel may have a second route for, behind the one that we hold.
    twins: BTreeSet<(IpNetwork, u32)>,
    /// Routes are many and their sets of gateways few.
    sets: Vec<Arc<[Gateway]>>,
    /// Each set's index, and the dump that last saw it.
    indexes: HashMap<Arc<[Gateway]>, (u32, u8)>,
    /// The indexes of sets that have gone, as they do with every interface that goes.
    free: Vec<u32>,
    /// The bodies of the messages that describe nexthop objects.
    objects: HashMap<u32, Vec<u8>>,
    /// The state that each link last reported.
    links: HashMap<InterfaceId, u32>,
    generation: u8,
    in_step: bool,
}

impl RouteMonitor {
    /// Subscribes. Call [`read`](Self::read) once without waiting, for the routes that exist.
    pub fn open() -> Result<Self> {
        let groups = [
            libc::RTNLGRP_IPV4_ROUTE,
            libc::RTNLGRP_IPV6_ROUTE,
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            RTNLGRP_NEXTHOP,
        ];
        let events = Netlink::subscribe(&groups).doing("follow the routes")?;
        // Without the filter, such routes are passed over here.
        _ = SockRef::from(&events).attach_filter(&steering_filter());
        let requests = Netlink::open().doing("follow the routes")?;
        Ok(Self { events, requests, table: Table::default(), stage: Stage::Following })
    }

    /// Calls `changed` for each prefix whose best route is not what it was.
    pub fn read(&mut self, mut changed: impl FnMut(Route)) -> Result<()> {
        while self.step(&mut changed)? {}
        Ok(())
    }

    /// Does a part of [`read`](Self::read), of a few hundred routes. While this gives `true`, call it
    /// again without waiting.
    pub fn step(&mut self, mut changed: impl FnMut(Route)) -> Result<bool> {
        // After an error the table is still out of step, and the next call starts over.
        let next = match std::mem::replace(&mut self.stage, Stage::Following) {
            Stage::Following => return self.follow(&mut changed).doing("follow the routes"),
            Stage::Dumping { attempt } => self.dump(attempt, &mut changed),
            Stage::Sweeping(from) => Ok(self.table.sweep(from, &mut changed)),
        };
        self.stage = next.doing("read the routes")?;
        Ok(true)
    }

    fn follow(&mut self, changed: &mut impl FnMut(Route)) -> io::Result<bool> {
        for _ in 0..STEP {
            match self.events.take(|message| self.table.handle(message, changed))? {
                Taken::Notifications => {}
                Taken::Overrun => self.table.in_step = false,
                Taken::Nothing if self.table.in_step => return Ok(false),
                Taken::Nothing => {
                    self.table.read_objects(&mut self.requests)?;
                    self.stage = self.begin_dump(1)?;
                    break;
                }
            }
        }
        Ok(true)
    }

    fn begin_dump(&mut self, attempt: usize) -> io::Result<Stage> {
        self.requests.ask(&mut encode(GetRoute(Default::default()), NLM_F_DUMP))?;
        Ok(Stage::Dumping { attempt })
    }

    fn dump(&mut self, attempt: usize, changed: &mut impl FnMut(Route)) -> io::Result<Stage> {
        match self.requests.read_on(|message| self.table.confirm(message, changed))? {
            None => Ok(Stage::Dumping { attempt }),
            Some(flags) if flags & NLM_F_DUMP_INTR != 0 && attempt < DUMP_ATTEMPTS => {
                self.begin_dump(attempt + 1)
            }
            Some(_) => Ok(Stage::Sweeping(Bound::Unbounded)),
        }
    }
}

impl AsFd for RouteMonitor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.as_fd()
    }
}

impl Table {
    fn handle(&mut self, message: Message<'_>, changed: &mut impl FnMut(Route)) {
        let Message { kind, flags, body } = message;
        match kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE if self.in_step => {
                let Some(route) = Parsed::new(body).filter(Parsed::counts) else { return };
                let (key, set) = ((route.prefix, route.metric), self.set_of(&route));
                let known = self.routes.get(&key).map(|&(set, _)| set);
                match kind {
                    libc::RTM_NEWROUTE if known.is_none() || flags & NLM_F_REPLACE != 0 => {
                        self.put(key, Some(set), changed);
                    }
                    libc::RTM_NEWROUTE if known == Some(set) => _ = self.twins.insert(key),
                    libc::RTM_DELROUTE if known == Some(set) && !self.twins.contains(&key) => {
                        self.put(key, None, changed);
                    }
                    libc::RTM_DELROUTE if known.is_none() => {}
                    _ => self.in_step = false,
                }
            }
            libc::RTM_NEWLINK => {
                let (Some(id), Some(state)) = (index_in(body), state_in(body)) else { return };
                self.in_step &= self.links.insert(id, state) == Some(state);
            }
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
                let Some(id) = attribute(body, NEXTHOP_HEADER, NHA_ID).and_then(number) else {
                    return;
                };
                let old = self.objects.insert(id, body.to_vec());
                self.in_step &= kind == RTM_NEWNEXTHOP && old.is_none_or(|old| old == body);
            }
            libc::RTM_DELLINK => {
                index_in(body).and_then(|id| self.links.remove(&id));
                self.in_step = false;
            }
            libc::RTM_DELADDR => self.in_step = false,
            _ => {}
        }
    }

    /// Prepares for a dump of the routes.
    fn read_objects(&mut self, netlink: &mut Netlink) -> io::Result<()> {
        // The kernel announces a link's change before it has dealt with the routes. This request
        // takes the lock that it holds meanwhile, which a dump no longer does.
        links::get(netlink, LOOPBACK)?;

        self.objects.clear();
        self.twins.clear();
        let mut request = [0; 16 + NEXTHOP_HEADER];
        let mut header = NetlinkBuffer::new(&mut request[..]);
        header.set_length(16 + NEXTHOP_HEADER as u32);
        header.set_message_type(RTM_GETNEXTHOP);
        header.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
        let dumped = netlink.dump_encoded(&mut request, |message| self.handle(message, &mut drop));
        self.generation = self.generation.wrapping_add(1);
        tolerate(dumped, &[libc::EOPNOTSUPP])
    }

    /// Takes a route from a dump.
    fn confirm(&mut self, message: Message<'_>, changed: &mut impl FnMut(Route)) {
        let Some(route) = Parsed::new(message.body).filter(Parsed::counts) else { return };
        let key = (route.prefix, route.metric);
        // Of several routes with one metric, the kernel uses the first.
        if self.routes.get(&key).is_none_or(|&(_, seen)| seen != self.generation) {
            let set = self.set_of(&route);
            self.put(key, Some(set), changed);
        } else {
            self.twins.insert(key);
        }
    }

    fn sweep(&mut self, from: Bound<(IpNetwork, u32)>, changed: &mut impl FnMut(Route)) -> Stage {
        let routes = self.routes.range((from, Bound::Unbounded)).take(STEP);
        let routes: Vec<_> = routes.map(|(&key, &(_, seen))| (key, seen)).collect();
        for &(key, seen) in &routes {
            if seen != self.generation {
                self.put(key, None, changed);
            }
        }
        self.in_step = routes.is_empty();
        if self.in_step {
            let gone = self.indexes.extract_if(|_, (_, seen)| *seen != self.generation);
            self.free.extend(gone.map(|(_, (index, _))| index));
        }
        routes.last().map_or(Stage::Following, |&(last, _)| Stage::Sweeping(Bound::Excluded(last)))
    }

    fn put(&mut self, key: (IpNetwork, u32), set: Option<u32>, changed: &mut impl FnMut(Route)) {
        let (prefix, _) = key;
        let before = self.best(prefix);
        match set {
            Some(set) => self.routes.insert(key, (set, self.generation)),
            None => self.routes.remove(&key),
        };
        let after = self.best(prefix);
        if after != before {
            let gateways = after.map(|set| self.sets[set as usize].clone()).unwrap_or_default();
            changed(Route { prefix, gateways });
        }
    }

    fn best(&self, prefix: IpNetwork) -> Option<u32> {
        let mut sets =
            self.routes.range((prefix, 0)..=(prefix, u32::MAX)).map(|(_, &(set, _))| set);
        sets.find(|&set| set == NOWHERE || !self.sets[set as usize].is_empty())
            .filter(|&set| set != NOWHERE)
    }

    fn set_of(&mut self, route: &Parsed<'_>) -> u32 {
        if !route.is_unicast {
            return NOWHERE;
        }
        let mut gateways = route.gateways();
        // With `nexthop_compat_mode` off, a route only names its nexthop object.
        if let (None, None, Some(id)) =
            (route.find(libc::RTA_OIF), route.find(libc::RTA_MULTIPATH), route.find(RTA_NH_ID))
        {
            let object =
                |id: &[u8], kind| attribute(self.objects.get(&number(id)?)?, NEXTHOP_HEADER, kind);
            let members = object(id, NHA_GROUP).unwrap_or(id).chunks(8);
            gateways.extend(members.filter_map(|id| {
                let interface = InterfaceId(number(object(id, NHA_OIF)?)?);
                Some(Gateway { interface, address: object(id, NHA_GATEWAY).and_then(address) })
            }));
        }
        gateways.sort_unstable();
        if let Some((index, seen)) = self.indexes.get_mut(&gateways[..]) {
            *seen = self.generation;
            return *index;
        }
        let index = self.free.pop().unwrap_or_else(|| {
            self.sets.push(Arc::default());
            self.sets.len() as u32 - 1
        });
        self.sets[index as usize] = gateways.into();
        self.indexes.insert(self.sets[index as usize].clone(), (index, self.generation));
        index
    }
}

#[cfg(test)]
mod tests {
    use switchback_lab::{Lab, Network};

    use super::*;

    #[test]
    fn interfaces_that_come_and_go_leave_no_gateways_behind() -> anyhow::Result<()> {
        let mut network = Network::new();
        network.router("r1");
        let lab = Lab::build(network)?;
        let r1 = lab.node("r1")?;
        r1.shell("ip route add 10.8.0.0/16 dev lo")?;
        let mut monitor = r1.enter(RouteMonitor::open)??;
        let mut interfaces = BTreeMap::new();
        let mut read = |monitor: &mut RouteMonitor| {
            monitor.read(|route| {
                let interface = route.gateways.first().map(|it| it.interface.0);
                interfaces.insert(route.prefix.to_string(), interface);
            })?;
            anyhow::Ok(["10.8.0.0/16", "10.9.0.0/16"].map(|prefix| interfaces[prefix]))
        };
        for index in 100..112 {
            r1.shell(&format!(
                "ip link add guest up index {index} type bridge; ip route add 10.9.0.0/16 dev guest"
            ))?;
            assert_eq!(read(&mut monitor)?, [Some(1), Some(index)]);
            r1.shell("ip link delete guest")?;
            assert_eq!(read(&mut monitor)?, [Some(1), None]);
        }
        assert!(monitor.table.sets.len() <= 4, "{:?}", monitor.table.sets);
        Ok(())
    }
}
