//! Secondary explicit and recorded routes (RFC 4873 §4, §5.3).
//!
//! A secondary explicit route asks its branch router for a backup along given hops. It gets a shared
//! segment backup, like any other segment but for the route.

use std::collections::BTreeMap;
use std::sync::Arc;

use switchback_recovery::pssrm::{BackupId, Course};
use switchback_recovery::segment::Segment;
use switchback_rsvp_te::packet::{Class, Node, Object, Problem, Protection, RouteHop};
use switchback_rsvp_te::{Lsp, LspId};
use switchback_topology::{Stop, Topology};

use crate::config::TunnelConfig;
use crate::{Router, recorded};

/// What a backup here is: set up beforehand, with no bandwidth committed until a failure.
const PRE_PLANNED: Protection = Protection {
    flags: Protection::SECONDARY | Protection::PROTECTING,
    scheme: Protection::PRE_PLANNED,
    link_flags: 0,
    segment: 0,
};
/// The schemes that need traffic on both ways at once.
const BRIDGED: u8 = Protection::ONE_PLUS_ONE | Protection::ONE_PLUS_ONE_BIDIRECTIONAL;
/// The R bit: without this backup, the LSP is not wanted (§6.1).
const REQUIRED: u32 = 1 << 30;

/// The secondary routes that branch here and have no backup. Their heads have been told.
#[derive(Debug, Default)]
pub(crate) struct Unserved(BTreeMap<LspId, Vec<Vec<RouteHop>>>);

/// The objects for those of a tunnel's segments that have a `via`.
pub(crate) fn objects(topology: &Topology, config: &TunnelConfig) -> Vec<Object> {
    let routed = config.segments.iter().filter(|segment| !segment.via.is_empty());
    let routes = routed.filter_map(|segment| {
        let branch = RouteHop::strict(topology.find(&segment.branch)?.0);
        let stops = segment.via.iter().chain([&segment.merge]);
        let stops = stops.map(|name| Some(RouteHop::loose(topology.find(name)?.0)));
        let start = [branch, Node::Protection(PRE_PLANNED).into()].map(Some);
        start.into_iter().chain(stops).collect()
    });
    routes.map(Object::SecondaryExplicitRoute).collect()
}

fn routes(lsp: &Lsp) -> impl Iterator<Item = Vec<RouteHop>> {
    lsp.path_objects(Class::SECONDARY_EXPLICIT_ROUTE).filter_map(|object| match object {
        Object::SecondaryExplicitRoute(route) => Some(route),
        _ => None,
    })
}

/// What a route asks for, if a backup can give that.
fn read(topology: &Topology, route: &[RouteHop]) -> Option<(Segment, Course)> {
    let (first, rest) = route.split_first()?;
    let branch = topology.owner(first.address()?)?;
    let (mut stops, mut here) = (Vec::new(), branch);
    for subobject in rest {
        if matches!(subobject.node, Node::Protection(wanted) if wanted.scheme & BRIDGED == 0) {
            continue;
        }
        let mut stop = Stop::loose(topology.owner(subobject.address()?)?);
        let named = recorded::named_hop(topology, subobject);
        let direct = named.filter(|&hop| topology.from(hop).router == here);
        (stop.is_strict, stop.link) = (!subobject.loose, direct.map(|hop| hop.link()));
        // Some heads name both ends of each link, and so each router twice.
        if std::mem::replace(&mut here, stop.router) != stop.router {
            stops.push(stop);
        }
    }
    Some((Segment { branch, merge: stops.last()?.router }, stops.into()))
}

fn is_required(route: &[RouteHop]) -> bool {
    route.iter().any(|it| matches!(it.node, Node::Protection(it) if it.segment & REQUIRED != 0))
}

impl Router {
    /// Adds the segments of an LSP's secondary routes to those that it wants, and returns the
    /// courses of the ones that branch here.
    pub(crate) fn add_secondary_segments(
        &self,
        lsp: &Lsp,
        wanted: &mut Option<Vec<Segment>>,
    ) -> Option<Arc<Vec<Course>>> {
        let asked: Vec<_> = routes(lsp).filter_map(|route| read(self.topology(), &route)).collect();
        let own = asked.iter().filter(|(segment, _)| segment.branch == self.id);
        let own: Vec<_> = own.map(|(_, course)| course.clone()).collect();
        // A backup carries one direction only.
        if lsp.reverse_in_label().is_some() || own.is_empty() && wanted.is_none() {
            return None;
        }
        let wanted = wanted.get_or_insert_default();
        for (segment, _) in asked {
            if !wanted.contains(&segment) {
                wanted.push(segment);
            }
        }
        (!own.is_empty()).then(|| own.into())
    }

    /// The secondary recorded route of a backup, if it is ready and was given its course.
    pub(crate) fn record_backup(&self, id: BackupId) -> Option<Object> {
        self.pssrm.backup(id)?.course()?;
        let lsp = self.speaker.lsp(self.backups.lsp(id).filter(|_| self.is_ready(id))?)?;
        let mut route = vec![RouteHop::strict(self.id.0), Node::Protection(PRE_PLANNED).into()];
        route.extend(match lsp.resv_objects(Class::RECORD_ROUTE).next() {
            Some(Object::RecordRoute(recorded)) => recorded,
            _ => vec![RouteHop::loose(lsp.session().destination)],
        });
        Some(Object::SecondaryRecordRoute(route))
    }

    /// Tells an LSP's head, once, of each secondary route that this router cannot serve (§4.2.1).
    pub(crate) fn report_unserved(&mut self, id: LspId) {
        let Some(lsp) = self.speaker.lsp(id) else { return drop(self.unserved.0.remove(&id)) };
        // After a restart, links may be taken for down until their BFD sessions are back.
        if !lsp.is_up() || self.speaker.is_recovering() {
            return;
        }
        let topology = self.topology();
        let branches_here = |route: &Vec<RouteHop>| {
            route.first().and_then(RouteHop::address).is_some_and(|address| {
                address == self.id.0 || self.speaker.links().any(|it| it.address.ip() == address)
            })
        };
        let is_served = |route: &Vec<RouteHop>| {
            let Some((_, course)) = read(topology, route) else { return false };
            let backups = self.pssrm.group_of(id).into_iter().flat_map(|(_, it)| it.backups());
            let mut backups = backups.filter_map(|backup| self.pssrm.backup(backup));
            backups.any(|it| it.course() == Some(&course) && it.route().is_some())
        };
        let unserved: Vec<_> =
            routes(lsp).filter(|route| branches_here(route) && !is_served(route)).collect();
        let (told, may_end) = (self.unserved.0.remove(&id), lsp.detour().is_none());
        for route in unserved.iter().filter(|route| !told.iter().flatten().any(|it| it == *route)) {
            let problem = Problem::SEGMENT_PROTECTION_FAILED;
            let objects = vec![Object::SecondaryExplicitRoute(route.clone())];
            match may_end && is_required(route) {
                true => self.speaker.abandon(self.now, id, problem, objects),
                false => self.speaker.report_with(self.now, id, problem, objects),
            }
        }
        if !unserved.is_empty() {
            self.unserved.0.insert(id, unserved);
        }
    }
}
