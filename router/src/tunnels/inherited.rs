//! A tunnel's LSP from before a restart, which carries its traffic though no Resv has said so.

use switchback_mpls::fib::TunnelId;
use switchback_topology::Hop;

use super::signalling::SETUP_TIME;
use super::{Plan, Timer, Tunnel};
use crate::config::Protection;
use crate::{Router, objects, recorded, sessions, takeover};

impl Router {
    /// The plan that a tunnel had before the restart, if it still suits. A backup may be carrying
    /// the tunnel around a link that no new route could take.
    pub(super) fn old_plan(&self, id: TunnelId, tunnel: &Tunnel) -> Option<Plan> {
        let (topology, config) = (self.topology(), &tunnel.config);
        let has_backups = matches!(config.protection, Protection::Segment | Protection::Facility);
        if !has_backups || tunnel.current.is_some() || !self.speaker.is_recovering() {
            return None;
        }
        let request = sessions::request(topology, [self.id, config.to], id, &config.name, &[]);
        let (old, private) = self.speaker.reminder(&request)?;
        let route: Vec<_> =
            old.iter().map(|hop| recorded::named_hop(topology, hop)).collect::<Option<_>>()?;
        let passes_via = {
            let mut hops = route.iter();
            config.via.iter().all(|stop| {
                topology.find_stop(stop).is_some_and(|stop| {
                    let is_taken = |hop: &Hop| stop.link.is_none_or(|link| link == hop.link());
                    hops.any(|hop| topology.to(*hop).router == stop.router && is_taken(hop))
                })
            })
        };
        let mut groups = route.iter().map(|hop| topology.link(hop.link()).affinity);
        let suits = passes_via && groups.all(|groups| config.affinities().admit(groups));
        let segments = objects::segments(objects::SEGMENTS_WANTED, &private).unwrap_or_default();
        suits.then_some(Plan { route, segments })
    }

    /// Whether a tunnel's candidate is such an LSP, which must not be torn down on mere suspicion.
    pub(super) fn has_inherited(&self, tunnel: &Tunnel) -> bool {
        let lsp = tunnel.candidate.as_ref().and_then(|candidate| self.speaker.lsp(candidate.lsp));
        lsp.is_some_and(takeover::is_inherited)
    }

    /// It has had no answer in time. It waits on, unless there is another route to try; and even
    /// then it stands for as long as if it had not been claimed.
    pub(super) fn outwait_inherited(&mut self, id: TunnelId, tunnel: &mut Tunnel) {
        let other = self.plan(tunnel).ok();
        let gives_up = tunnel.candidate.as_ref().is_some_and(|candidate| {
            other.is_some_and(|other| other.route != candidate.plan.route)
                && self.speaker.lsp(candidate.lsp).is_some_and(|lsp| lsp.detour().is_none())
        });
        let Some(old) = gives_up.then(|| self.release_candidate(tunnel)).flatten() else {
            return self.tunnels.timers.set(Timer::Tunnel(id), self.now + SETUP_TIME);
        };
        self.tunnels.timers.set(Timer::Retire(old), self.now + self.config.rsvp.recovery_time);
        self.tunnels.enqueue(id);
    }
}
