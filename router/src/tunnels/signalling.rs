//! A tunnel's life: set-up, retry, replacement and loss.

use std::time::Duration;

use ipnetwork::IpNetwork;
use rand::RngExt;
use switchback_mpls::fib::{Entry, Key, TunnelId};
use switchback_rsvp_te::packet::{ErrorSpec, Problem};
use switchback_rsvp_te::{Error, LspId};

use super::{Configured, Instance, Part, Timer, Tunnel};
use crate::config::{Protection, TunnelConfig};
use crate::{EventKind, Router, recorded};

/// The wait after a set-up has failed; it doubles with each failure.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const SLOWEST_RETRY: Duration = Duration::from_secs(30);
/// How long a first Path may go unanswered; it grows with each failure.
pub(super) const SETUP_TIME: Duration = Duration::from_secs(2);
/// How long a replaced LSP stays for the packets still on it, beyond its links' delay.
const DRAIN_TIME: Duration = Duration::from_millis(200);

impl Router {
    /// Signals a new LSP for a tunnel, if one would be better than what it has.
    pub(super) fn route_tunnel(&mut self, id: TunnelId, tunnel: &mut Tunnel) {
        // A protection LSP is routed around the working one, and an extra LSP along the protection one.
        let follows = tunnel.is_protection() || matches!(tunnel.part, Part::Extra(_));
        if follows && self.partner_route(tunnel).is_none() {
            if self.is_denied(tunnel.part) {
                // It can carry nothing, and stands in the way of a new working route.
                self.drop_current(id, tunnel, "its bandwidth was refused");
            }
            return;
        }
        if tunnel.candidate.is_some() {
            return;
        }
        let must_move = self.must_move(tunnel);
        if !must_move {
            tunnel.trouble = None;
        }
        let plan = match self.plan(tunnel).or_else(|why| self.old_plan(id, tunnel).ok_or(why)) {
            Ok(plan) if must_move || self.is_better(tunnel, &plan) => plan,
            Err(why) if must_move => {
                // The refusal says more than the search that it spoiled.
                let refusal = tunnel.trouble.clone().filter(|_| !tunnel.refused_at.is_empty());
                tunnel.refused_at.clear();
                if tunnel.is_protection() {
                    // The working LSP may know a route that leaves room for this one.
                    self.wake_partners(id, tunnel.part);
                }
                return self.retry_later(id, tunnel, refusal.unwrap_or(why));
            }
            _ => {
                tunnel.refused_at.clear();
                return self.schedule_reoptimization(id, tunnel);
            }
        };
        match self.speaker.signal(self.now, self.request(id, tunnel, &plan)) {
            Ok(lsp) => {
                if tunnel.config.protection == Protection::Reroute {
                    self.mark_reroutable(lsp);
                }
                self.tunnels.by_lsp.insert(lsp, id);
                self.tunnels.candidates += 1;
                tunnel.candidate = Some(Box::new(Instance { lsp, plan }));
                let wait = (SETUP_TIME * (tunnel.failures + 1)).min(SLOWEST_RETRY);
                self.tunnels.timers.set(Timer::Tunnel(id), self.now + wait);
            }
            Err(Error::Refused(problem))
                if self.make_way(id, tunnel, ErrorSpec::new(self.id.0, problem)) => {}
            Err(error) => self.retry_later(id, tunnel, error.to_string()),
        }
    }

    /// Takes the entry that one of a tunnel's LSPs now needs: none, if it is down.
    pub(crate) fn on_tunnel_lsp_changed(&mut self, lsp: LspId, entry: Option<Entry>) {
        if let Some(hop) = self.short_hop(lsp) {
            let node = self.network.topology.from(hop).router.0;
            self.on_tunnel_error(lsp, ErrorSpec::new(node, Problem::LSP_ADMISSION_FAILURE));
        }
        let Some(&id) = self.tunnels.by_lsp.get(&lsp) else { return };
        self.with_tunnel(id, |router, id, tunnel| {
            let is = |instance: Option<&Instance>| instance.is_some_and(|it| it.lsp == lsp);
            let signalled = router.speaker.lsp(lsp);
            if is(tunnel.candidate.as_deref()) && entry.is_some() {
                router.outbox.write(Key::Tunnel(id), entry);
                router.take_over(id, tunnel);
            } else if is(tunnel.current.as_ref()) && signalled.is_some_and(|lsp| lsp.is_up()) {
                router.outbox.write(Key::Tunnel(id), entry);
            } else if is(tunnel.current.as_ref()) {
                let why = signalled.and_then(|lsp| lsp.down_reason()).map(|why| why.to_string());
                let why = why.unwrap_or_else(|| "its deletion was asked for downstream".into());
                router.drop_current(id, tunnel, &why);
                router.tunnels.enqueue(id);
            }
        });
    }

    pub(crate) fn on_tunnel_error(&mut self, lsp: LspId, error: ErrorSpec) {
        let Some(&id) = self.tunnels.by_lsp.get(&lsp) else { return };
        self.with_tunnel(id, |router, id, tunnel| {
            let topology = &router.network.topology;
            let Some(instance) = tunnel.instances().find(|instance| instance.lsp == lsp) else {
                return;
            };
            let calls_for_move =
                error.problem == Problem::LOCALLY_REPAIRED && !router.has_inherited(tunnel);
            if error.problem.is_advisory() && !calls_for_move {
                return;
            }
            // A link that is known to be down needs no mark, which would outlast its repair.
            let blamed = recorded::blame(topology, &instance.plan.route, error)
                .filter(|hop| topology.is_up(hop.link()) && !tunnel.refused_at.contains(hop));
            tunnel.refused_at.extend(blamed);
            let node = topology
                .owner(error.node)
                .map_or_else(|| error.node.to_string(), |node| topology.name(node));
            tunnel.trouble = Some(format!("{} at {node}", error.problem));
            if tunnel.candidate.as_ref().is_some_and(|candidate| candidate.lsp == lsp) {
                router.drop_candidate(tunnel);
                if router.make_way(id, tunnel, error) {
                    return;
                }
                // With nothing new to avoid, the next try would be the same as this one.
                if blamed.is_none() {
                    return router.retry_later(id, tunnel, format!("{} at {node}", error.problem));
                }
            } else if tunnel.config.protection != Protection::Segment || error.problem.is_shortage()
            {
                tunnel.is_outdated = true;
                if error.problem == Problem::BANDWIDTH_UNAVAILABLE {
                    router.set_denied(tunnel.part, true);
                }
            }
            router.tunnels.enqueue(id);
        });
    }

    pub(super) fn on_tunnel_timer(&mut self, id: TunnelId, tunnel: &mut Tunnel) {
        if self.has_inherited(tunnel) {
            self.outwait_inherited(id, tunnel);
        } else if self.drop_candidate(tunnel) {
            self.retry_later(id, tunnel, "no Resv has answered its Path".into());
        } else {
            self.tunnels.enqueue(id);
        }
    }

    pub(super) fn reconfigure_tunnel(
        &mut self,
        id: TunnelId,
        tunnel: &mut Tunnel,
        config: Configured,
    ) {
        let old = std::mem::replace(&mut tunnel.config, config);
        let new = &*tunnel.config;
        self.steer(id, old.prefixes.iter().filter(|prefix| !new.prefixes.contains(prefix)), false);
        self.steer(id, &new.prefixes, tunnel.is_in_service());
        if old.signalling.admin_status != new.signalling.admin_status {
            self.signal_admin_status(tunnel);
        }
        let is_retimed = old.reoptimize != new.reoptimize;
        let is_signalled_alike = *new
            == TunnelConfig {
                prefixes: new.prefixes.clone(),
                reoptimize: new.reoptimize,
                signalling: old.signalling.with_status_of(&new.signalling),
                ..old.clone()
            };
        if !is_signalled_alike {
            self.drop_candidate(tunnel);
            (tunnel.is_outdated, tunnel.failures) = (true, 0);
            tunnel.refused_at.clear();
        }
        if is_retimed || !is_signalled_alike {
            self.tunnels.enqueue(id);
        }
    }

    /// Tears down the LSP that is being set up, and says whether there was one.
    pub(super) fn drop_candidate(&mut self, tunnel: &mut Tunnel) -> bool {
        self.release_candidate(tunnel).map(|lsp| self.speaker.tear(self.now, lsp)).is_some()
    }

    /// Gives up the LSP that is being set up, and leaves it standing.
    pub(super) fn release_candidate(&mut self, tunnel: &mut Tunnel) -> Option<LspId> {
        let candidate = tunnel.candidate.take()?;
        self.tunnels.candidates -= 1;
        self.tunnels.by_lsp.remove(&candidate.lsp);
        Some(candidate.lsp)
    }

    /// Takes a tunnel down, which leaves its prefixes to IP routing.
    pub(super) fn drop_current(&mut self, id: TunnelId, tunnel: &mut Tunnel, why: &str) {
        if let Some(lsp) = self.release_current(id, tunnel, why) {
            self.speaker.tear(self.now, lsp);
        }
    }

    /// The same, but for tearing down the LSP that it had.
    pub(super) fn release_current(
        &mut self,
        id: TunnelId,
        tunnel: &mut Tunnel,
        why: &str,
    ) -> Option<LspId> {
        let current = tunnel.current.take()?;
        self.unwatch_tunnel(id, &tunnel.config);
        self.steer(id, &tunnel.config.prefixes, false);
        self.outbox.write(Key::Tunnel(id), None);
        self.tunnels.by_lsp.remove(&current.lsp);
        let why = tunnel.trouble.get_or_insert_with(|| why.to_owned()).clone();
        self.outbox.event(tunnel.event(EventKind::TunnelDown, why));
        self.wake_partners(id, tunnel.part);
        Some(current.lsp)
    }

    /// Breaks before it makes, if a replacement that is needed was refused for a label that the
    /// present LSP holds. Says whether it did.
    fn make_way(&mut self, id: TunnelId, tunnel: &mut Tunnel, refusal: ErrorSpec) -> bool {
        let must_break = self.is_in_its_own_way(tunnel, refusal) && self.must_move(tunnel);
        if must_break {
            (tunnel.trouble, tunnel.refused_at) = (None, Vec::new());
            self.drop_current(id, tunnel, "its replacement needs its label");
            self.tunnels.enqueue(id);
        }
        must_break
    }

    /// Makes the candidate, whose entry has been written, the tunnel's LSP.
    fn take_over(&mut self, id: TunnelId, tunnel: &mut Tunnel) {
        let Some(new) = tunnel.candidate.take() else { return };
        self.tunnels.candidates -= 1;
        let route = self.route_names(&new.plan.route).join(" ");
        self.watch_tunnel(id, &tunnel.config, new.lsp);
        let kind = match tunnel.current.replace(*new) {
            Some(old) => {
                self.tunnels.by_lsp.remove(&old.lsp);
                let drained = self.now + DRAIN_TIME + self.network.topology.delay(&old.plan.route);
                self.tunnels.timers.set(Timer::Retire(old.lsp), drained);
                EventKind::TunnelRerouted
            }
            None => EventKind::TunnelUp,
        };
        (tunnel.is_outdated, tunnel.failures, tunnel.trouble) = (false, 0, None);
        tunnel.refused_at = Vec::new();
        self.steer(id, &tunnel.config.prefixes, tunnel.is_in_service());
        self.outbox.event(tunnel.event(kind, route));
        self.set_denied(tunnel.part, false);
        self.wake_partners(id, tunnel.part);
        self.schedule_reoptimization(id, tunnel);
        // The network may have changed while the LSP was being set up.
        self.on_network_change(id, tunnel);
    }

    /// Sends prefixes into a tunnel, or stops doing so unless another tunnel has taken them.
    pub(super) fn steer<'a>(
        &mut self,
        id: TunnelId,
        prefixes: impl IntoIterator<Item = &'a IpNetwork>,
        into: bool,
    ) {
        for &prefix in prefixes {
            if into || self.outbox.steered(prefix) == Some(id) {
                self.outbox.steer(prefix, into.then_some(id));
            }
        }
    }

    fn retry_later(&mut self, id: TunnelId, tunnel: &mut Tunnel, why: String) {
        let wait = (FIRST_RETRY * (1 << tunnel.failures.min(9))).min(SLOWEST_RETRY);
        self.tunnels
            .timers
            .set(Timer::Tunnel(id), self.now + wait.mul_f64(self.rng.random_range(0.75..1.25)));
        if tunnel.current.is_none()
            && (tunnel.trouble.as_ref() != Some(&why) || tunnel.failures == 0)
        {
            self.outbox.event(tunnel.event(EventKind::TunnelDown, &why));
        }
        (tunnel.failures, tunnel.trouble) =
            (tunnel.failures.saturating_add(1).min(1000), Some(why));
    }
}
