//! Taking over, after a restart, the LSPs that this router had moved to a backup.
//!
//! Their working routes are broken, so no Resv will say which labels lie downstream. But the old
//! forwarding entry does. With those an LSP joins a group like any other, recovery switches it, and
//! the merge router's answer to the detour confirms the rest. Only then is the entry replaced.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use switchback_mpls::fib::{Action, BACKUP_SLOTS, Key};
use switchback_mpls::{Label, RouterId};
use switchback_recovery::segment;
use switchback_rsvp_te::packet::{Node, RouteHop};
use switchback_rsvp_te::{Happening, Lsp, LspId};

use crate::{Router, lsps, objects, recorded};

/// How long an LSP waits for a Resv on its working route before its old entry is drawn on.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct Takeovers {
    /// The protected entries that no LSP has come for.
    inherited: BTreeMap<Key, OldLabels>,
    waiting: VecDeque<(Instant, LspId, OldLabels)>,
}

#[derive(Clone, Copy, Debug)]
struct OldLabels {
    working: Label,
    at_merges: [Label; BACKUP_SLOTS],
}

impl Takeovers {
    pub(crate) fn inherit(&mut self, key: Key, action: &Action) {
        if let Action::Protected { working, merge_labels, .. } = action {
            let working = working.labels.first().copied().unwrap_or(Label::IMPLICIT_NULL);
            self.inherited.insert(key, OldLabels { working, at_merges: *merge_labels });
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.waiting.front().map(|&(at, ..)| at)
    }
}

/// Whether an LSP is one from before the restart that no Resv has confirmed yet.
pub(crate) fn is_inherited(lsp: &Lsp) -> bool {
    lsp.is_recovering() && lsp.history().iter().any(|entry| entry.what == Happening::Recovered)
}

impl Router {
    pub(crate) fn await_takeover(&mut self, id: LspId) {
        let Some(lsp) = self.speaker.lsp(id).filter(|lsp| is_inherited(lsp)) else { return };
        let key = lsp.in_label().map(Key::Label).or(self.tunnels.of_lsp(id).map(Key::Tunnel));
        if let Some(labels) = key.and_then(|key| self.takeovers.inherited.remove(&key)) {
            self.takeovers.waiting.push_back((self.now + PATIENCE, id, labels));
        }
    }

    pub(crate) fn tend_takeovers(&mut self) {
        let now = self.now;
        if let Some((_, id, labels)) = self.takeovers.waiting.pop_front_if(|(at, ..)| *at <= now)
            && let Some(lsp) = self.speaker.lsp(id).filter(|lsp| lsp.is_recovering())
            && let Some(route) = self.assumed_route(lsp, labels)
        {
            self.speaker.assume_downstream(now, id, labels.working, route);
            self.on_lsp_changed(id);
        }
    }

    /// What a Resv would have recorded, as far as the explicit route and the old entry tell.
    fn assumed_route(&self, lsp: &Lsp, labels: OldLabels) -> Option<Vec<RouteHop>> {
        let topology = self.topology();
        let strict = lsp.route().into_iter().take_while(|hop| !hop.loose);
        let placed = strict.filter_map(|hop| Some((topology.owner(hop.address()?)?, hop)));
        let mut hops: Vec<_> = placed.collect();
        hops.dedup_by_key(|(router, _)| *router);
        let routers: Vec<_> = hops.iter().map(|&(router, _)| router).collect();
        let merges = self.merge_routers(lsp, &routers, labels)?;
        let mut route = Vec::new();
        for (index, (router, link)) in hops.into_iter().enumerate() {
            let slot = merges.iter().position(|&merge| merge == router);
            let label =
                slot.map(|it| labels.at_merges[it]).or((index == 0).then_some(labels.working));
            route.push(
                Node::Ipv4 { address: router.0, prefix: 32, flags: RouteHop::NODE_ID }.into(),
            );
            route.extend(recorded::named_hop(topology, &link).map(|_| link));
            route.extend(label.map(|label| {
                Node::Label { flags: RouteHop::GLOBAL_LABEL, c_type: 1, label: label.value() }
                    .into()
            }));
        }
        Some(route)
    }

    /// The routers whose labels an old entry holds, in its order; `None` if it is not a branch's.
    fn merge_routers(
        &self,
        lsp: &Lsp,
        routers: &[RouterId],
        labels: OldLabels,
    ) -> Option<Vec<RouterId>> {
        let mut wanted = objects::segments(objects::SEGMENTS_WANTED, &lsp.path_private());
        self.add_secondary_segments(lsp, &mut wanted);
        let Some(wanted) = wanted else {
            // A bypass ends at the next router, whose label is the working one, or at the one after.
            let merge = routers.get(usize::from(labels.at_merges[0] != labels.working))?;
            return lsps::bypass_affinities(lsp).map(|_| vec![*merge]);
        };
        let is_merge = |&router: &RouterId| {
            wanted.iter().any(|segment| (segment.branch, segment.merge) == (self.id, router))
        };
        let mut merges: Vec<_> = routers.iter().copied().filter(is_merge).collect();
        segment::keep_slots(&mut merges);
        Some(merges)
    }
}
