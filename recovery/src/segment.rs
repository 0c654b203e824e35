//! Cutting a working route into segments, and routing a backup around each.

use std::collections::BTreeSet;

use bytes::BufMut;
use rustc_hash::FxHashSet;
use serde::Serialize;
use switchback_mpls::RouterId;
use switchback_mpls::fib::BACKUP_SLOTS;
use switchback_topology::{Affinities, Hop, LinkId, Topology, Tree};

use crate::wire::{self, Truncated};

/// A stretch of a working route that one backup goes around.
///
/// ```text
/// +----------------------+----------------------+
/// | branch router ID (4) | merge router ID (4)  |   repeated
/// +----------------------+----------------------+
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Segment {
    /// Where the backup leaves the working route.
    pub branch: RouterId,
    /// Where it joins again.
    pub merge: RouterId,
}

/// A segment as positions on a route: it goes around links `branch..merge`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Span {
    pub(crate) branch: usize,
    pub(crate) merge: usize,
}

impl Span {
    pub(crate) fn covers(self, link: usize) -> bool {
        (self.branch..self.merge).contains(&link)
    }

    fn links(self) -> usize {
        self.merge - self.branch
    }
}

impl Segment {
    /// Appends the wire form of a list of segments.
    pub fn encode_list(segments: &[Self], out: &mut impl BufMut) {
        for segment in segments {
            out.put_u32(segment.branch.0.into());
            out.put_u32(segment.merge.0.into());
        }
    }

    /// Reads a list of segments that fills `bytes`.
    pub fn decode_list(mut bytes: &[u8]) -> Result<Vec<Self>, Truncated> {
        let count = u16::try_from(bytes.len().div_ceil(8)).unwrap_or(u16::MAX);
        wire::list(&mut bytes, count, |bytes| {
            Ok(Self {
                branch: RouterId(wire::address(bytes)?),
                merge: RouterId(wire::address(bytes)?),
            })
        })
    }

    /// Its place among a route's routers, if both its ends are there in this order.
    pub(crate) fn span(self, routers: &[RouterId]) -> Option<Span> {
        let position = |router| routers.iter().position(|&other| other == router);
        let span = Span { branch: position(self.branch)?, merge: position(self.merge)? };
        (span.branch < span.merge).then_some(span)
    }
}

/// Cuts one branch router's segments, narrowest first, down to those that a forwarding entry has
/// room for: the narrowest, which are fastest, and the widest, which covers most.
pub fn keep_slots<T>(segments: &mut Vec<T>) {
    if segments.len() > BACKUP_SLOTS {
        segments.drain(BACKUP_SLOTS - 1..segments.len() - 1);
    }
}

/// The first link of a route, given as its routers, that none of the segments goes around.
pub fn first_uncovered(routers: &[RouterId], segments: &[Segment]) -> Option<(RouterId, RouterId)> {
    let covered =
        |link| segments.iter().filter_map(|s| s.span(routers)).any(|span| span.covers(link));
    (1..routers.len()).find(|&to| !covered(to - 1)).map(|to| (routers[to - 1], routers[to]))
}

/// What a backup must keep clear of: it shares no link with a working route, and meets it only at
/// its own two ends.
#[derive(Debug, Default)]
pub(crate) struct Clearance {
    links: FxHashSet<LinkId>,
    routers: FxHashSet<RouterId>,
}

impl Clearance {
    pub(crate) fn of<'a>(topology: &Topology, routes: impl IntoIterator<Item = &'a [Hop]>) -> Self {
        let mut clearance = Self::default();
        for route in routes {
            clearance.links.extend(route.iter().map(|hop| hop.link()));
            clearance.routers.extend(topology.routers(route));
        }
        clearance
    }

    /// Whether a backup from `branch` may use this hop. It may enter a working router, which is
    /// then its merge router, but not leave one.
    pub(crate) fn allows(&self, topology: &Topology, branch: RouterId, hop: Hop) -> bool {
        let from = topology.from(hop).router;
        !self.links.contains(&hop.link()) && (from == branch || !self.routers.contains(&from))
    }
}

/// The segments that protect a route.
///
/// The route is cut into segments of at most `granularity` links, then again at twice that width,
/// and so on up to end to end, so that each backup has a wider one to fall back on. Where the
/// topology has no backup that narrow, a link gets the narrowest that it does have; so does a
/// transit router that would otherwise only ever be a segment's end.
pub fn plan(
    topology: &Topology,
    route: &[Hop],
    granularity: u8,
    affinities: Affinities,
) -> Vec<Segment> {
    let routers: Vec<_> = topology.routers(route).collect();
    let possible = possible_spans(topology, route, &routers, affinities);
    let narrowest = |fits: &dyn Fn(&Span) -> bool| {
        possible.iter().copied().filter(fits).min_by_key(|span| (span.links(), span.merge))
    };
    let mut chosen = BTreeSet::new();
    let mut width = usize::from(granularity.max(1));
    loop {
        let mut link = 0;
        while link < route.len() {
            let within = possible.iter().filter(|span| span.covers(link) && span.links() <= width);
            if let Some(&farthest) = within.max_by_key(|span| (span.merge, span.branch)) {
                chosen.insert(farthest);
                link = farthest.merge;
            } else {
                chosen.extend(narrowest(&|span| span.covers(link)));
                link += 1;
            }
        }
        if width >= route.len() {
            break;
        }
        width *= 2;
    }
    for transit in 1..route.len() {
        let encloses = |span: &Span| span.branch < transit && transit < span.merge;
        if !chosen.iter().any(encloses) {
            chosen.extend(narrowest(&encloses));
        }
    }
    chosen
        .iter()
        .map(|span| Segment { branch: routers[span.branch], merge: routers[span.merge] })
        .collect()
}

/// Every span that a backup could go around.
fn possible_spans(
    topology: &Topology,
    route: &[Hop],
    routers: &[RouterId],
    affinities: Affinities,
) -> Vec<Span> {
    let clearance = Clearance::of(topology, [route]);
    let is_admitted = |hop: Hop| affinities.admit(topology.link(hop.link()).affinity);
    // Without its routers the network falls into regions, and a backup lies within one. So each
    // region is searched once, for the positions on the route that it touches.
    let mut regions: Vec<(Tree<'_>, Vec<usize>)> = Vec::new();
    let mut spans = BTreeSet::new();
    for (branch, &from) in routers.iter().enumerate().take(route.len()) {
        let is_exit = |&&hop: &&Hop| {
            let is_open = topology.is_up(hop.link()) && !topology.is_withdrawn(hop.link());
            is_open && is_admitted(hop) && clearance.allows(topology, from, hop)
        };
        for next in
            topology.leaving(from).iter().filter(is_exit).map(|&hop| topology.to(hop).router)
        {
            if let Some(merge) = routers.iter().position(|&router| router == next) {
                spans.insert(Span { branch, merge });
                continue;
            }
            let known = regions.iter().position(|(tree, _)| tree.reaches(next));
            let region = known.unwrap_or_else(|| {
                let is_usable = |hop| clearance.allows(topology, next, hop) && is_admitted(hop);
                let tree = topology.shortest_paths(next, is_usable);
                let touched = (0..routers.len()).filter(|&at| tree.reaches(routers[at])).collect();
                regions.push((tree, touched));
                regions.len() - 1
            });
            spans.extend(regions[region].1.iter().map(|&merge| Span { branch, merge }));
        }
    }
    spans.into_iter().filter(|span| span.branch < span.merge).collect()
}
