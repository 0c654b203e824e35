//! The head of Y.1720's schemes.
//!
//! Each of such a tunnel's LSPs is a [`Tunnel`] of its own, with its own entry, probes, retries and
//! make-before-break. The pair ties them together: its entry leads into one of them, or into both.

use switchback_mpls::LabelStack;
use switchback_mpls::fib::{Action, Change, Entry, GroupId, Key, Leg, TunnelId, Via};
use switchback_recovery::selector::{Command, Outranked, Request, Selector, Side};
use switchback_topology::Hop;

use super::{Instance, Part, Timer, Tunnel, Tunnels};
use crate::config::{Protection, TunnelConfig};
use crate::sinks::Status;
use crate::{Event, EventKind, Router};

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
    /// What the selector, here or at the tail, last did.
    pub(crate) status: Status,
    /// Whether a BDI tells of a defect on each side.
    has_far_defect: [bool; 2],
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

impl Tunnels {
    pub(crate) fn pair(&self, id: TunnelId) -> Option<&Pair> {
        self.pairs.get(&id).map(Box::as_ref)
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = &Pair> {
        self.pairs.values().map(Box::as_ref)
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
        now: std::time::Instant,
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
                        .then(|| self.pssrm.take_group_id()),
                    command: (Command::Clear, 0),
                    has_far_defect: [false; 2],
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

    /// Removes a pair, once either of its sides has been removed.
    pub(super) fn remove_pair(&mut self, id: TunnelId) {
        let Some(pair) = self.tunnels.pairs.remove(&id) else { return };
        self.steer(id, &pair.config.prefixes, false);
        self.outbox.write(Key::Tunnel(id), None);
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

    /// Notes whether a protection LSP has been refused the bandwidth that it asked to commit.
    pub(super) fn set_denied(&mut self, part: Part, is_denied: bool) {
        if let Part::Side(id, Side::Protection) = part {
            self.tunnels.pairs.entry(id).and_modify(|pair| pair.is_denied = is_denied);
        }
    }

    pub(super) fn is_denied(&self, part: Part) -> bool {
        matches!(part, Part::Side(id, Side::Protection) if self.tunnels.pair(id).is_some_and(|pair| pair.is_denied))
    }

    pub(crate) fn update_first_pairs(&mut self, count: usize) {
        let ids: Vec<_> = self.tunnels.pairs.keys().take(count).copied().collect();
        ids.into_iter().for_each(|id| self.update_pair(id));
    }

    /// Brings a pair's selector, entry and signalling into line with its LSPs.
    pub(super) fn update_pair(&mut self, id: TunnelId) {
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

        let was = pair.status.selected;
        pair.status = match pair.config.protection {
            Protection::OnePlusOne => Status { failed, ..told.unwrap_or(pair.status) },
            Protection::PacketOnePlusOne => {
                let selected =
                    if failed == [true, false] { Side::Protection } else { Side::Working };
                Status { selected, request: Request::NoRequest, failed, serial: 0 }
            }
            _ => {
                // BDI outlasts a reroute by seconds. It must not hold traffic on a route that is
                // known to be cut, when the other is known to be whole.
                let other = was.other() as usize;
                failed[other] &= is_whole[was as usize] || !is_whole[other];
                pair.selector.handle_signals(self.now, failed);
                Status::of(&pair.selector)
            }
        };
        match pair.selector.poll_timeout() {
            Some(at) => self.tunnels.timers.set(Timer::Pair(id), at),
            None => self.tunnels.timers.cancel(Timer::Pair(id)),
        }

        let is_up = routes.iter().any(Option::is_some);
        self.write_pair(id, &pair, is_up);
        if pair.status.selected != was && !pair.config.protection.is_bridged() {
            let left = routes[was as usize].as_deref().unwrap_or_default();
            self.announce_selection(pair.config.name.clone(), pair.status, left);
        }
        self.tunnels.pairs.insert(id, pair);
        self.resignal_pair(id);
    }

    /// Tells the operator that a selector has left the LSP with this route.
    pub(crate) fn announce_selection(&mut self, name: String, status: Status, left: &[Hop]) {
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
        self.outbox.event(event);
    }

    fn write_pair(&mut self, id: TunnelId, pair: &Pair, is_up: bool) {
        let into = |side: Side| Leg {
            labels: LabelStack::new(),
            via: Via::Tunnel(pair.sides[side as usize]),
        };
        let entry: Entry = match pair.config.protection.is_bridged() {
            true => {
                Action::Bridge { legs: Box::new(Side::BOTH.map(into)), sequence: pair.sequence }
                    .into()
            }
            // Traffic that was denied its bandwidth must not take that of others.
            false if pair.is_denied => into(Side::Working).into(),
            false => into(pair.status.selected).into(),
        };
        let was_up = self.outbox.entry(Key::Tunnel(id)).is_some();
        // Extra traffic has the protection route only while the working traffic does not (§7.1.1.2).
        if let Some(extra) =
            pair.extra.map(Key::Tunnel).filter(|&key| self.outbox.entry(key).is_some())
        {
            self.outbox.change(Change::Suppress(extra, pair.status.selected == Side::Protection));
        }
        self.outbox.write(Key::Tunnel(id), is_up.then_some(entry));
        if was_up != is_up {
            self.steer(id, &pair.config.prefixes, is_up);
        }
    }

    fn command_pair(&mut self, id: TunnelId, command: Command) -> Option<Result<(), Outranked>> {
        let pair = self.tunnels.pairs.get_mut(&id)?;
        let result = match pair.config.protection {
            Protection::PacketOnePlusOne => return None,
            Protection::OnePlusOne => {
                let permitted = pair.status.request.permits(command);
                permitted.map(|()| pair.command = (command, pair.command.1.saturating_add(1)))
            }
            _ => pair.selector.handle_command(self.now, command),
        };
        self.update_pair(id);
        Some(result)
    }
}
