//! This router's interfaces, and the news of every router's links.

use std::net::IpAddr;
use std::time::Instant;

use switchback_mpls::{Interface, InterfaceId, NextHop, RouterId};
use switchback_recovery::notice::Notice;
use switchback_rsvp_te::packet::{ErrorSpec, Private, Problem};
use switchback_rsvp_te::{self as rsvp};
use switchback_topology::{Hop, Link, Topology};

use crate::config::{RsvpKeyConfig, UnnumberedConfig};
use crate::router::Network;
use crate::{Cause, Event, EventKind, Liveness, Router, objects};

/// An interface of the host.
#[derive(Debug)]
pub(crate) struct Port {
    pub(crate) interface: Interface,
    /// What failure detection last said, and why.
    verdict: Option<Liveness>,
    /// The link of the topology that has its address.
    pub(crate) hop: Option<Hop>,
}

impl Port {
    pub(crate) fn is_up(&self) -> bool {
        self.interface.up && self.verdict.is_none_or(|verdict| verdict.up)
    }

    /// How its present state was noticed.
    pub(crate) fn cause(&self) -> Cause {
        self.verdict.filter(|_| self.interface.up).map_or(Cause::Carrier, |verdict| verdict.cause)
    }
}

fn unnumbered_ends(topology: &Topology, hop: Hop) -> Option<rsvp::Unnumbered> {
    Some(rsvp::Unnumbered {
        local_id: topology.interface_id(hop)?,
        remote_router: topology.to(hop).router,
        remote_id: topology.interface_id(hop.reverse())?,
    })
}

impl Router {
    /// Takes an interface that is new or has changed, whether or not it is configured.
    pub fn handle_interface(&mut self, now: Instant, interface: &Interface) {
        self.advance(now);
        let new = || Port { interface: interface.clone(), verdict: None, hop: None };
        self.ports.entry(interface.id).or_insert_with(new).interface.clone_from(interface);
        self.update_port(interface.id);
        self.settle();
    }

    /// An interface no longer exists.
    pub fn handle_interface_removed(&mut self, now: Instant, id: InterfaceId) {
        self.advance(now);
        self.ports.entry(id).and_modify(|port| {
            port.interface.addresses.clear();
            port.interface.up = false;
        });
        self.update_port(id);
        self.ports.remove(&id);
        self.speaker.remove_link(self.now, id);
        self.settle();
    }

    /// Takes the [`Detector`](crate::Detector)'s verdict on a link.
    pub fn handle_liveness(&mut self, now: Instant, liveness: Liveness) {
        self.advance(now);
        self.ports.entry(liveness.interface).and_modify(|port| port.verdict = Some(liveness));
        self.update_port(liveness.interface);
        self.settle();
    }

    /// The interface by which one of this router's hops leaves.
    pub(crate) fn port(&self, hop: Hop) -> Option<&Port> {
        self.ports.values().find(|port| port.hop == Some(hop))
    }

    /// The neighbour across one of this router's hops, while the link works.
    pub(crate) fn next_hop(&self, hop: Hop) -> Option<NextHop> {
        let interface = self.port(hop).filter(|port| port.is_up())?.interface.id;
        Some(NextHop { interface, address: IpAddr::V4(self.topology().neighbor_address(hop)) })
    }

    /// Brings RSVP and the flooding into line with an interface.
    pub(crate) fn update_port(&mut self, id: InterfaceId) {
        self.review_statics();
        let Some(port) = self.ports.get_mut(&id) else { return };
        let topology = &self.network.topology;
        let own_hop = |address| {
            topology.hop_from(address).filter(|&hop| topology.from(hop).router == self.id)
        };
        let placed =
            port.interface.ipv4().find_map(|address| Some((address, own_hop(address.ip())?)));
        let config = self.config.interface(&port.interface.name).filter(|config| config.rsvp);
        let given = config.and_then(|config| config.unnumbered);
        let hop = given.and_then(|it| it.hop(self.id, topology)).or(placed.map(|(_, hop)| hop));
        let (old_hop, is_up) = (std::mem::replace(&mut port.hop, hop), port.is_up());
        if !port.interface.up {
            self.speaker.stop_awaiting(self.now, id);
        }

        let address = placed.map(|(address, _)| address).or_else(|| port.interface.ipv4().next());
        let listed = hop.and_then(|hop| unnumbered_ends(topology, hop));
        let unnumbered = listed.or(given.and_then(UnnumberedConfig::ends));
        let address = if unnumbered.is_some() { Some(self.id.0.into()) } else { address };
        let link = config.zip(address).map(|(config, address)| {
            let known = hop.map(|hop| topology.link(hop.link()));
            let bandwidth = config.bandwidth.or(known.map(|link| link.bandwidth));
            let mut link =
                rsvp::Link::new(id, address, bandwidth.unwrap_or(Link::DEFAULT_BANDWIDTH));
            (link.mtu, link.up) = (port.interface.mtu, is_up);
            link.neighbor = hop.map(|hop| topology.neighbor_address(hop));
            link.neighbor_id = hop.map(|hop| topology.to(hop).router);
            link.unnumbered = unnumbered;
            link.keys = config.rsvp_keys.iter().map(RsvpKeyConfig::key).collect();
            link.groups = known.map(|link| link.affinity);
            link.srlgs = known.iter().flat_map(|link| &link.srlgs).map(|srlg| srlg.0).collect();
            link
        });
        let is_new = self.speaker.link(id) != link.as_ref() || old_hop != hop;
        match link {
            Some(link) if is_new => self.speaker.set_link(self.now, link),
            None if self.speaker.link(id).is_some() => self.speaker.remove_link(self.now, id),
            _ => {}
        }

        if !self.is_stopping {
            let left = old_hop.filter(|_| old_hop != hop).map(|hop| (hop, false));
            let mut is_news = false;
            for (hop, is_up) in left.into_iter().chain(hop.map(|hop| (hop, is_up))) {
                is_news |=
                    self.network.flood.handle_link(self.now, &self.network.topology, hop, is_up);
            }
            self.take_news(Vec::from_iter(is_news.then_some(self.id)));
        }
        if is_new {
            self.links_changed();
        }
    }

    pub(crate) fn on_notice(&mut self, from: NextHop, objects: &[Private]) {
        let Some(hop) = self.ports.get(&from.interface).and_then(|port| port.hop) else { return };
        let mut notices = objects.iter().filter(|object| object.is(objects::NOTICE));
        let Some(Private { data, .. }) = notices.next() else { return };
        // Each notice, and each report in one, costs work that a switchover may be waiting behind.
        let is_small = data.len() <= Notice::LONGEST && notices.next().is_none();
        let Some(Ok(notice)) = is_small.then(|| Notice::decode(data)) else {
            self.network.bad_notices += 1;
            return;
        };
        let origins =
            self.network.flood.handle_notice(self.now, &self.network.topology, hop, notice);
        self.take_news(origins);
    }

    pub(crate) fn send_notices(&mut self) {
        if let Some(outcomes) = self.pssrm.poll_outcomes() {
            self.network.flood.set_outcomes(outcomes);
        }
        while let Some((hop, notice)) = self.network.flood.poll_transmit(self.now) {
            let Some(to) = self.next_hop(hop) else { continue };
            let tells_of_failure = notice.reports.iter().any(|report| !report.failures.is_empty());
            let problem =
                if tells_of_failure { Problem::LSP_FAILURE } else { Problem::LSP_RECOVERED };
            let mut data = Vec::new();
            notice.encode(&mut data);
            let object = Private::new(objects::NOTICE, data);
            self.speaker.notify_neighbor(
                self.now,
                to,
                ErrorSpec::new(self.id.0, problem),
                vec![object],
            );
        }
    }

    /// Applies the latest reports of these routers to the topology, and lets recovery act on them.
    pub(crate) fn take_news(&mut self, origins: Vec<RouterId>) {
        if origins.is_empty() {
            return;
        }
        let topology = &self.network.topology;
        let hops: Vec<_> =
            origins.iter().flat_map(|&origin| topology.leaving(origin)).copied().collect();
        for hop in hops {
            let failed_at = self.network.flood.failed_at(&self.network.topology, hop.link());
            if self.network.topology.is_up(hop.link()) != failed_at.is_none() {
                self.network.topology.set_up(hop.link(), failed_at.is_none());
                self.announce_link(hop, failed_at);
                match failed_at {
                    None => self.review_bypasses(),
                    Some(_) => self.tunnels.note_failure(self.now),
                }
                self.links_changed();
            }
        }
        self.pssrm.handle_news(self.network.at(self.now));
        self.switch_cohorts();
    }

    /// Queues the bulk work that follows from a change of links.
    pub(crate) fn links_changed(&mut self) {
        self.routes.are_stale = true;
        self.trails.review(self.now);
        self.tunnels.review();
        self.sinks.review();
    }

    /// A hop's two routers, as in `r1-r2`.
    pub(crate) fn hop_name(&self, hop: Hop) -> String {
        self.route_names(&[hop]).join("-")
    }

    pub(crate) fn route_names(&self, route: &[Hop]) -> Vec<String> {
        let topology = &self.network.topology;
        topology.routers(route).map(|router| topology.name(router)).collect()
    }

    /// Adds to an event the time since a route's latest failure, and its cause if it was found here.
    pub(crate) fn since_failure(&self, event: Event, route: &[Hop]) -> Event {
        let Network { topology, flood, .. } = &self.network;
        let latest = route
            .iter()
            .filter_map(|&hop| Some((flood.failed_at(topology, hop.link())?, hop)))
            .max();
        let Some((at, hop)) = latest.filter(|_| event.kind != EventKind::Reverted) else {
            return event;
        };
        let cause = self.port(hop).filter(|port| !port.is_up()).map(Port::cause);
        Event { cause, elapsed: Some(self.now.saturating_duration_since(at)), ..event }
    }

    fn announce_link(&mut self, hop: Hop, failed_at: Option<Instant>) {
        let link = self.hop_name(hop.link().forward());
        let event = match (failed_at, self.port(hop).filter(|port| !port.is_up())) {
            (None, _) => Event::new(EventKind::Repaired, link, "the link is up"),
            (Some(_), Some(port)) => {
                let how = if port.cause() == Cause::Bfd { "BFD is down" } else { "no carrier" };
                let message = format!("{how} on {}", port.interface.name);
                Event {
                    cause: Some(port.cause()),
                    ..Event::new(EventKind::Detected, link, message)
                }
            }
            (Some(at), None) => {
                let origin = self.network.topology.name(self.network.topology.from(hop).router);
                let event = Event::new(
                    EventKind::Notified,
                    link,
                    format!("{origin} reports the link down"),
                );
                Event { elapsed: Some(self.now.saturating_duration_since(at)), ..event }
            }
        };
        self.outbox.event(event);
    }
}
