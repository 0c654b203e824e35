//! The head of Y.1720's schemes.
//!
//! Each of such a tunnel's LSPs is a [`Tunnel`] of its own, with its own entry, probes, retries and
//! make-before-break. The pair ties them together: its entry leads into one of them, or into both.

use std::ops::Bound;
use std::time::{Duration, Instant};

use rand::RngExt;
use switchback_mpls::fib::{
    Action, BACKUP_SLOTS, Change, Entry, GroupId, Key, Leg, Selection, TunnelId, Via,
};
use switchback_mpls::{Label, LabelStack, NextHop};
use switchback_recovery::selector::{Command, Outranked, Request, Selector, Side};
use switchback_topology::Hop;

use super::{Instance, Part, Timer, Tunnel, Tunnels};
use crate::cohorts::{Member, Overtaken, Stance};
use crate::config::{Protection, TunnelConfig};
use crate::router::Network;
use crate::sinks::Status;
use crate::{Event, EventKind, Router};

/// What routers may add to a notice's way, by being late to detect a failure or to pass it on.
const NOTICE_MARGIN: Duration = Duration::from_millis(4);
/// How long a command may be on its way to a 1+1 tail, with a retransmission.
const COMMAND_TIME: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Pair {
    pub(crate) config: TunnelConfig,
    pub(crate) sides: [TunnelId; 2],
    /// The LSP for 1:1's extra traffic.
    pub(crate) extra: Option<TunnelId>,
    /// It decides in 1:1 and shared mesh. In 1+1 the tail has the selector.
    selector: Selector,
    /// In 1+1, the latest command for the tail, and its serial number.
    pub(super) command: (Command, u32),
    /// When to give it again, while the tail says that it has carried out another.
    insist_at: Option<Instant>,
    /// What the selector, here or at the tail, last did.
    pub(crate) status: Status,
    /// Whether a BDI tells of a defect on each side.
    has_far_defect: [bool; 2],
    /// In shared mesh, the protection LSP has asked for its bandwidth.
    pub(super) is_committed: bool,
    /// In shared mesh, the protection LSP was refused its bandwidth when it was needed.
    is_denied: bool,
    /// Packet 1+1's counter.
    sequence: Option<GroupId>,
}

/// Why a protection command was not carried out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CommandError {
    /// The name is not known.
    #[error("no tunnel named {0:?} starts here, and no 1+1 tunnel of that name ends here")]
    NoSuchTunnel(String),
    /// The tunnel's scheme has no selector.
    #[error("tunnel {0:?} has no selector: commands apply to 1+1, 1:1 and shared-mesh")]
    NoSelector(String),
    /// Several heads have a tunnel of that name to this router.
    #[error("several 1+1 tunnels named {0:?} end here: give the command at the head")]
    Ambiguous(String),
    /// A standing request outranks the command.
    #[error("the command is refused: it is {0}")]
    Refused(#[from] Outranked),
}

impl Pair {
    fn leg_into(&self, side: Side) -> Leg {
        Leg { labels: LabelStack::new(), via: Via::Tunnel(self.sides[side as usize]) }
    }

    /// Gives the command again if the tail has taken another since. A tail that restarts may be
    /// reminded of an LSP that an earlier run of this router left behind, and of the command on it.
    fn insist(&mut self, now: Instant, obeyed: Option<u32>) {
        let other = obeyed.filter(|&serial| serial != self.command.1);
        self.insist_at = other.map(|_| self.insist_at.unwrap_or(now + COMMAND_TIME));
        if self.insist_at.take_if(|at| *at <= now).is_some() {
            self.command.1 = self.command.1.max(other.unwrap_or_default()).saturating_add(1);
        }
    }
}

impl Tunnels {
    pub(crate) fn pair(&self, id: TunnelId) -> Option<&Pair> {
        self.pairs.get(&id).map(Box::as_ref)
    }

    pub(crate) fn pairs(&self, from: Bound<TunnelId>) -> impl Iterator<Item = (TunnelId, &Pair)> {
        self.pairs.range((from, Bound::Unbounded)).map(|(&id, pair)| (id, &**pair))
    }

    /// One side's LSP, while it is up.
    pub(crate) fn side(&self, pair: &Pair, side: Side) -> Option<&Instance> {
        self.get(pair.sides[side as usize])?.current.as_ref()
    }
}

impl Router {
    /// Carries out an operator's command (Y.1720 §7.1.4.1) on a tunnel that starts here, or on a 1+1
    /// tunnel that ends here.
    pub fn protect(
        &mut self,
        now: Instant,
        name: &str,
        command: Command,
    ) -> Result<(), CommandError> {
        self.advance(now);
        let result = match self.tunnel_id(name) {
            Some(id) => match self.command_pair(id, command) {
                Some(result) => result.map_err(CommandError::from),
                None => Err(CommandError::NoSelector(name.into())),
            },
            None => self.command_sink(name, command),
        };
        self.settle();
        result
    }

    /// Makes a pair, or changes one that has the same scheme.
    pub(super) fn load_pair(&mut self, known: Option<TunnelId>, config: TunnelConfig) -> TunnelId {
        let id = known.unwrap_or_else(|| self.sessions.allocate(&config.name));
        let old = self.tunnels.pairs.remove(&id);
        let part = TunnelConfig {
            prefixes: Vec::new(),
            extra_prefixes: Vec::new(),
            oam: config.probes(),
            ..config.clone()
        };
        let sides = Side::BOTH.map(|side| {
            let known = old.as_ref().map(|old| old.sides[side as usize]);
            self.load_part(known, Part::Side(id, side), part.clone())
        });
        let extra = (!config.extra_prefixes.is_empty()).then(|| {
            let extra = TunnelConfig { prefixes: config.extra_prefixes.clone(), oam: None, ..part };
            self.load_part(old.as_ref().and_then(|old| old.extra), Part::Extra(id), extra)
        });
        let pair = match old {
            Some(mut pair) => {
                self.steer(
                    id,
                    pair.config.prefixes.iter().filter(|prefix| !config.prefixes.contains(prefix)),
                    false,
                );
                self.steer(id, &config.prefixes, self.outbox.entry(Key::Tunnel(id)).is_some());
                pair.selector.set_settings(self.now, config.selector());
                (pair.config, pair.sides, pair.extra) = (config, sides, extra);
                pair
            }
            None => {
                let selector = Selector::new(config.selector());
                Box::new(Pair {
                    status: Status::of(&selector),
                    sequence: (config.protection == Protection::PacketOnePlusOne)
                        .then(|| self.take_group(Selection::Working)),
                    command: (Command::Clear, 0),
                    insist_at: None,
                    has_far_defect: [false; 2],
                    is_committed: false,
                    is_denied: false,
                    config,
                    sides,
                    extra,
                    selector,
                })
            }
        };
        self.tunnels.pairs.insert(id, pair);
        self.update_pair(id);
        id
    }

    /// Removes a pair, but not its sides.
    pub(super) fn remove_pair(&mut self, id: TunnelId) {
        let Some(pair) = self.tunnels.pairs.remove(&id) else { return };
        self.steer(id, &pair.config.prefixes, false);
        self.outbox.write(Key::Tunnel(id), None);
        self.enlist(Member::Pair(id), None);
        pair.sequence.into_iter().for_each(|group| self.pssrm.return_group_id(group));
        self.tunnels.timers.cancel(Timer::Pair(id));
        self.release_name(&pair.config.name, id);
    }

    /// A BDI has begun or ceased to tell of a defect on one of this router's trails.
    pub(crate) fn on_far_end_defect(&mut self, trail: TunnelId, has_defect: bool) {
        let Some(&Tunnel { part: Part::Side(id, side), .. }) = self.tunnels.get(trail) else {
            return;
        };
        self.tunnels
            .pairs
            .entry(id)
            .and_modify(|pair| pair.has_far_defect[side as usize] = has_defect);
        self.update_pair(id);
    }

    /// Whether a protection LSP is no longer clear of its working LSP, which has moved.
    pub(crate) fn overlaps(&self, protection: &Tunnel) -> bool {
        protection
            .current
            .as_ref()
            .is_some_and(|lsp| self.part_must_move(protection, &lsp.plan.route))
    }

    /// Notes whether a protection LSP has been refused the bandwidth that it asked to commit.
    pub(super) fn set_denied(&mut self, part: Part, is_denied: bool) {
        if let Part::Side(id, Side::Protection) = part {
            self.tunnels.pairs.entry(id).and_modify(|pair| pair.is_denied = is_denied);
        }
    }

    pub(super) fn is_denied(&self, part: Part) -> bool {
        matches!(part, Part::Side(id, Side::Protection) if self.tunnels.pair(id).is_some_and(|pair| pair.is_denied))
    }

    /// Brings a pair's selector, entry and signalling into line with its LSPs.
    pub(crate) fn update_pair(&mut self, id: TunnelId) {
        let Some(mut pair) = self.tunnels.pairs.remove(&id) else { return };
        let routes =
            Side::BOTH.map(|side| self.tunnels.side(&pair, side).map(|lsp| lsp.plan.route.clone()));
        let is_whole = routes
            .each_ref()
            .map(|route| route.as_ref().is_some_and(|route| self.topology().is_whole(route)));
        pair.has_far_defect =
            [0, 1].map(|side| pair.has_far_defect[side] && routes[side].is_some());
        let lsps = Side::BOTH
            .into_iter()
            .filter_map(|side| self.speaker.lsp(self.tunnels.side(&pair, side)?.lsp));
        let told = lsps
            .filter_map(|lsp| Status::find(&lsp.resv_private()))
            .max_by_key(|status| status.serial);
        let mut failed = [0, 1].map(|side| {
            !is_whole[side]
                || pair.has_far_defect[side]
                || told.is_some_and(|told| told.failed[side])
        });
        pair.is_denied &= pair.status.selected == Side::Protection && routes[1].is_some();
        failed[1] |= pair.is_denied;

        let (was, overtaken) = (pair.status.selected, self.cohorts.overtaken(Member::Pair(id)));
        pair.status = match pair.config.protection {
            Protection::OnePlusOne => Status { failed, ..told.unwrap_or(pair.status) },
            Protection::PacketOnePlusOne => {
                let selected =
                    if failed == [true, false] { Side::Protection } else { Side::Working };
                Status { selected, request: Request::NoRequest, failed, serial: 0, obeyed: None }
            }
            _ => {
                if let Some(overtaken) = overtaken {
                    pair.selector.handle_signals(self.now, overtaken.signals());
                }
                // BDI outlasts a reroute by seconds. It must not hold traffic on a route that is
                // known to be cut, when the other is known to be whole.
                let selected = pair.selector.selected();
                let other = selected.other() as usize;
                failed[other] &= is_whole[selected as usize] || !is_whole[other];
                pair.selector.handle_signals(self.now, failed);
                Status::of(&pair.selector)
            }
        };
        let commit_at = self.commit(&mut pair, &routes);
        pair.insist(self.now, told.and_then(|told| told.obeyed));
        match [pair.selector.poll_timeout(), commit_at, pair.insist_at].into_iter().flatten().min()
        {
            Some(at) => self.tunnels.timers.set(Timer::Pair(id), at),
            None => self.tunnels.timers.cancel(Timer::Pair(id)),
        }

        self.write_pair(id, &pair, &routes);
        if pair.status.selected != was && !pair.config.protection.is_bridged() {
            let left = routes[was as usize].as_deref().unwrap_or_default();
            self.announce_selection(pair.config.name.clone(), pair.status, left, overtaken);
        }
        self.tunnels.pairs.insert(id, pair);
        self.resignal_pair(id);
    }

    /// Decides whether a shared-mesh pair that has switched commits its bandwidth, or when it will.
    ///
    /// No ledger provides for the death of an LSP's own tail, so a commitment then would take what
    /// was set aside for others. After a failure of the last link it waits for as long as news of the
    /// tail's other links could take. The traffic does not wait.
    fn commit(&self, pair: &mut Pair, routes: &[Option<Vec<Hop>>; 2]) -> Option<Instant> {
        let is_wanted = pair.config.protection == Protection::SharedMesh
            && pair.status.selected == Side::Protection;
        if !is_wanted || pair.is_committed {
            pair.is_committed = is_wanted;
            return None;
        }
        let Network { topology, flood, .. } = &self.network;
        let [working, protection] = routes.each_ref().map(|it| it.as_deref().unwrap_or_default());
        let Some(failed_at) = working.last().and_then(|hop| flood.failed_at(topology, hop.link()))
        else {
            pair.is_committed = true;
            return None;
        };
        // Two neighbours of a dead router notice it within a BFD interval of one another.
        let intervals =
            self.config.interfaces.iter().filter_map(|it| Some(it.bfd.as_ref()?.interval));
        let sure_at = failed_at
            + intervals.max().unwrap_or_default()
            + topology.delay(protection)
            + NOTICE_MARGIN;
        pair.is_committed = sure_at <= self.now && topology.is_whole(protection);
        (self.now < sure_at).then_some(sure_at)
    }

    /// Tells the operator that a selector has left the LSP with this route.
    pub(crate) fn announce_selection(
        &mut self,
        name: String,
        status: Status,
        left: &[Hop],
        overtaken: Option<Overtaken>,
    ) {
        let event = match status.selected {
            Side::Protection => Event::new(
                EventKind::Switched,
                name,
                format!("to the protection LSP, on {}", status.request),
            ),
            Side::Working => Event::new(
                EventKind::Reverted,
                name,
                format!("to the working LSP, on {}", status.request),
            ),
        };
        let mut event = self.since_failure(event, left);
        if event.kind == EventKind::Switched && event.elapsed.is_none() {
            event.cause = Some(match status.request {
                Request::ForcedSwitch | Request::ManualSwitch => crate::Cause::Command,
                _ => crate::Cause::SignalFail,
            });
        }
        let lag = overtaken.map(|overtaken| self.now - overtaken.at).unwrap_or_default();
        event.elapsed = event.elapsed.map(|elapsed| elapsed.saturating_sub(lag));
        self.outbox.event(event);
    }

    fn write_pair(&mut self, id: TunnelId, pair: &Pair, routes: &[Option<Vec<Hop>>; 2]) {
        let entry = match pair.config.protection.is_bridged() {
            true => {
                let legs = Box::new(Side::BOTH.map(|side| pair.leg_into(side)));
                Action::Bridge { legs, sequence: pair.sequence }.into()
            }
            false => self.selecting_entry(id, pair, routes),
        };
        let is_up = routes.iter().any(Option::is_some);
        let was_up = self.outbox.entry(Key::Tunnel(id)).is_some();
        // Extra traffic has the protection route only while the working traffic does not (§7.1.1.2).
        if let Some(extra) =
            pair.extra.map(Key::Tunnel).filter(|&key| self.outbox.entry(key).is_some())
        {
            self.outbox.change(Change::Suppress(extra, pair.status.selected == Side::Protection));
        }
        self.outbox.write(Key::Tunnel(id), is_up.then_some(entry));
        if let Some(sequence) = pair.sequence.filter(|_| is_up && !was_up) {
            // A sink that outlived the last counter would take the same numbers again for copies.
            self.outbox.change(Change::Number(sequence, self.rng.random()));
        }
        if was_up != is_up {
            self.steer(id, &pair.config.prefixes, is_up);
        }
    }

    /// The entry of a pair whose selector is here, which joins or leaves a cohort for it.
    fn selecting_entry(
        &mut self,
        id: TunnelId,
        pair: &Pair,
        routes: &[Option<Vec<Hop>>; 2],
    ) -> Entry {
        let selected = pair.status.selected;
        let standby =
            self.standby(pair).filter(|_| pair.selector.yields_at_once() && !pair.is_denied);
        let whole =
            |side: usize| routes[side].clone().filter(|route| self.topology().is_whole(route));
        let stance = standby.as_ref().and_then(|&(_, next_hop, _)| {
            Some(Stance { routes: [whole(0)?, whole(1)?], selected, standby: Some(next_hop) })
        });
        let is_futile = pair.config.protection == Protection::SharedMesh
            && !pair.is_committed
            && whole(1).is_none();
        match self.enlist(Member::Pair(id), stance).zip(standby) {
            Some((group, (label, _, mut entry))) => {
                let (working, merge_labels) = (pair.leg_into(selected), [label; BACKUP_SLOTS]);
                entry.action = Action::Protected { working, group, merge_labels };
                entry
            }
            // Traffic that will not get its bandwidth must not take that of others.
            None if pair.is_denied || is_futile => pair.leg_into(Side::Working).into(),
            None => pair.leg_into(selected).into(),
        }
    }

    /// The label and first hop of the LSP that is not selected, and its entry, which says how it
    /// treats TTL and class.
    fn standby(&self, pair: &Pair) -> Option<(Label, NextHop, Entry)> {
        let side = pair.sides[pair.status.selected.other() as usize];
        let entry = self.outbox.entry(Key::Tunnel(side))?;
        match entry.action.legs() {
            [Leg { labels, via: Via::Neighbor(next_hop) }] if labels.len() == 1 => {
                Some((labels[0], *next_hop, entry.clone()))
            }
            _ => None,
        }
    }

    fn command_pair(&mut self, id: TunnelId, command: Command) -> Option<Result<(), Outranked>> {
        let pair = self.tunnels.pairs.get_mut(&id)?;
        let result = match pair.config.protection {
            Protection::PacketOnePlusOne => return None,
            Protection::OnePlusOne => {
                // The tail may remember a number from before this router restarted.
                let serial = match pair.command.1 {
                    0 => self.rng.random_range(1..1 << 31),
                    last => last.saturating_add(1),
                };
                pair.status.request.permits(command).map(|()| pair.command = (command, serial))
            }
            _ => pair.selector.handle_command(self.now, command),
        };
        self.update_pair(id);
        Some(result)
    }
}
