//! Looking into a speaker.

use std::time::Instant;

use ipnetwork::IpNetwork;

use super::{Speaker, Timer};
use crate::{
    AdjacencyView, BindingView, Config, Counters, Distribution, NeighborView, SessionState, Summary,
};

impl Speaker {
    /// The settings in force.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The neighbours, by LDP identifier.
    pub fn neighbors(&self, now: Instant) -> Vec<NeighborView> {
        let views = self.neighbors.iter().map(|(&id, neighbor)| {
            let (session, transport) =
                (neighbor.session.as_ref(), neighbor.transport(&self.config));
            let up = session.filter(|session| session.state == SessionState::Operational);
            let (addresses, bindings) = self.labels.learnt_from(id);
            NeighborView {
                neighbor: id.router,
                label_space: id.label_space,
                state: session.map_or(SessionState::NonExistent, |session| session.state),
                transport_address: transport.as_ref().map(|transport| transport.remote),
                role: transport
                    .map(|transport| if transport.is_active() { "active" } else { "passive" }),
                uptime_seconds: up.map(|session| (now - session.since).as_secs()),
                keepalive_seconds: up.map(|session| session.hold.as_secs()),
                distribution: up.map(|s| {
                    if s.on_demand { Distribution::OnDemand } else { Distribution::Unsolicited }
                }),
                md5: self.config.password(id).is_some(),
                gtsm: session.is_some_and(|session| session.gtsm),
                capabilities: up.into_iter().flat_map(|s| s.capabilities.iter().copied()).collect(),
                addresses,
                bindings,
                end_of_lib: up.is_some_and(|session| session.awaited.is_empty()),
                restarting: self.timers.get(Timer::Stale(id)).is_some(),
                last_down: neighbor.last_down,
            }
        });
        views.collect()
    }

    /// The Hello adjacencies, by neighbour.
    pub fn adjacencies(&self, now: Instant) -> Vec<AdjacencyView> {
        let all =
            self.neighbors.iter().flat_map(|(&id, n)| n.adjacencies.iter().map(move |a| (id, a)));
        let views = all.map(|(id, (&target, adjacency))| AdjacencyView {
            neighbor: id.router,
            kind: if target.interface().is_some() { "link" } else { "targeted" },
            interface: target
                .interface()
                .and_then(|id| Some(self.interfaces.get(&id)?.name.clone())),
            source: adjacency.source,
            transport_address: adjacency.transport,
            hold_seconds: adjacency.hold.map(|hold| hold.as_secs()),
            expires_seconds: self
                .timers
                .get(Timer::Hold(id, target))
                .map(|at| (at - now).as_secs()),
        });
        views.collect()
    }

    /// The bindings, by prefix.
    pub fn bindings(&self) -> Vec<BindingView> {
        self.labels.bindings(&self.config, None)
    }

    /// The bindings of one FEC.
    pub fn bindings_of(&self, prefix: IpNetwork) -> Vec<BindingView> {
        self.labels.bindings(&self.config, Some(prefix))
    }

    /// The sizes of the label tables.
    pub fn summary(&self) -> Summary {
        self.labels.summary()
    }

    /// The counters.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Counts something that was thrown away before the speaker could see it.
    pub(crate) fn discard(&mut self, reason: &'static str) {
        self.counters.discard(reason);
    }
}
