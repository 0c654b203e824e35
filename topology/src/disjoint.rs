//! Pairs of routes that no single failure breaks together.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use switchback_mpls::RouterId;

use crate::{Hop, LinkId, Topology};

/// Avoiding shared risks is NP-hard, so the search for it gives up after this many working routes.
const MOST_TRIES: usize = 200;

/// What two routes must not have in common, beside links.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Diversity {
    /// Any router but their ends.
    pub routers: bool,
    /// Any shared-risk group.
    pub risks: bool,
}

impl Diversity {
    /// Links, routers and shared risks.
    pub const FULL: Self = Self { routers: true, risks: true };
}

/// A router, and whether the search is leaving it rather than entering.
type Side = (RouterId, bool);

impl Topology {
    /// A test for the hops that a backup of `working` may use.
    pub fn apart_from<'a>(
        &'a self,
        working: &'a [Hop],
        diversity: Diversity,
    ) -> impl Fn(Hop) -> bool + 'a {
        move |hop| {
            let entered = self.to(hop).router;
            working.iter().enumerate().all(|(i, &other)| {
                let transit = i > 0 && diversity.routers && self.from(other).router == entered;
                let risk = diversity.risks && self.share_risk(hop.link(), other.link());
                !transit && !risk && hop.link() != other.link()
            })
        }
    }

    /// A working route and its shortest backup. The working route is the shortest, unless that
    /// would leave no backup. Shared risks aside, a pair is found whenever there is one.
    pub fn disjoint_pair(
        &self,
        from: RouterId,
        to: RouterId,
        diversity: Diversity,
        usable: impl Fn(Hop) -> bool,
    ) -> Option<[Vec<Hop>; 2]> {
        let with_backup = |working: &[Hop]| {
            let apart = self.apart_from(working, diversity);
            let backup = self.shortest_path(from, to, |hop| usable(hop) && apart(hop))?;
            Some([working.to_vec(), backup])
        };
        let shortest = self.shortest_path(from, to, &usable)?;
        if let Some(pair) = with_backup(&shortest) {
            return Some(pair);
        }
        let untangled = self.untangle(&shortest, diversity.routers, &usable)?;
        if let Some(pair) = untangled.iter().find_map(|route| with_backup(route)) {
            return Some(pair);
        }
        // Only a shared risk is left in the way: try working routes that avoid more and more links.
        let mut queue = VecDeque::from([BTreeSet::<LinkId>::new()]);
        for _ in 0..MOST_TRIES {
            let avoided = queue.pop_front()?;
            let allowed = |hop: Hop| usable(hop) && !avoided.contains(&hop.link());
            let Some(working) = self.shortest_path(from, to, allowed) else { continue };
            if let Some(pair) = with_backup(&working) {
                return Some(pair);
            }
            queue.extend(working.iter().map(|hop| &avoided | &BTreeSet::from([hop.link()])));
        }
        None
    }

    /// Bhandari's algorithm: a second route may run backwards along the shortest, at a refund, and
    /// the links that it does so on drop out of both. The shorter of the two comes first.
    fn untangle(
        &self,
        shortest: &[Hop],
        split_routers: bool,
        usable: impl Fn(Hop) -> bool,
    ) -> Option<[Vec<Hop>; 2]> {
        let (from, to) = (self.from(*shortest.first()?).router, self.to(*shortest.last()?).router);
        let is_taken = |router| shortest[1..].iter().any(|&hop| self.from(hop).router == router);
        let mut best = BTreeMap::<Side, (i64, Option<(Side, Option<Hop>)>)>::new();
        best.insert((from, true), (0, None));
        let mut queue = VecDeque::from([(from, true)]);
        while let Some(side @ (router, leaving)) = queue.pop_front() {
            let passable = leaving || !(split_routers && is_taken(router));
            let across = passable.then_some(((router, !leaving), 0, None));
            let along = self.leaving(router).iter().filter_map(|&hop| {
                let (next, cost) = (self.to(hop).router, self.cost(&[hop]) as i64);
                if shortest.contains(&hop.reverse()) {
                    return (!leaving).then_some(((next, true), -cost, Some(hop)));
                }
                let free = !shortest.contains(&hop) && self.is_open(hop.link()) && usable(hop);
                (leaving && free).then_some(((next, false), cost, Some(hop)))
            });
            for (next, cost, hop) in along.chain(across) {
                let total = best[&side].0 + cost;
                if best.get(&next).is_none_or(|&(known, _)| total < known) {
                    best.insert(next, (total, Some((side, hop))));
                    queue.push_back(next);
                }
            }
        }
        let mut hops: BTreeSet<_> = shortest.iter().copied().collect();
        let mut side = (to, false);
        while let Some((previous, hop)) = best.get(&side)?.1 {
            if let Some(hop) = hop.filter(|hop| !hops.remove(&hop.reverse())) {
                hops.insert(hop);
            }
            side = previous;
        }
        let first = self.shortest_path(from, to, |hop| hops.contains(&hop))?;
        let rest = |hop| hops.contains(&hop) && !first.contains(&hop);
        let second = self.shortest_path(from, to, rest)?;
        Some([first, second])
    }
}
