//! Y.1720's request logic (§7.1.4, §7.1.6): which of two LSPs carries the traffic.
//!
//! Switching is unidirectional, so all requests are local to the selector: the tail's in 1+1, and
//! the head's in 1:1 and shared mesh.

use std::fmt;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

/// One of the two LSPs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Side {
    /// The one that is used when all is well.
    Working,
    /// The one that stands by.
    Protection,
}

/// An operator's command (§7.1.4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Command {
    /// Withdraws the standing command, and ends a wait to restore.
    Clear,
    /// Keeps traffic on the working LSP, whatever happens.
    Lockout,
    /// Keeps traffic on the protection LSP, even if that fails.
    Force,
    /// Moves traffic to the protection LSP, until either LSP fails.
    ManualToProtection,
    /// Moves traffic to the working LSP, until either LSP fails.
    ManualToWorking,
}

/// What can hold the selector, lowest priority first (Table 1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// Nothing does.
    NoRequest,
    /// The working LSP is repaired, and has yet to prove that it stays so.
    WaitToRestore,
    /// A manual switch, to either LSP.
    ManualSwitch,
    /// A defect on either LSP.
    SignalFail,
    /// [`Command::Force`].
    ForcedSwitch,
    /// [`Command::Lockout`].
    Lockout,
}

/// A command that a standing request outranks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("outranked by {0}")]
pub struct Outranked(pub Request);

/// A selector's timers and mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// How long a defect must last before it counts, so that a lower layer can repair it first.
    pub hold_off: Duration,
    /// The wait before returning to a repaired working LSP; `None` is non-revertive (§7.1.6.3).
    pub wait_to_restore: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Signal {
    Good,
    HeldOff { until: Instant },
    Failed,
}

/// The state of one protected tunnel's selector.
#[derive(Clone, Debug)]
pub struct Selector {
    settings: Settings,
    command: Option<Command>,
    signals: [Signal; 2],
    selected: Side,
    request: Request,
    restore_at: Option<Instant>,
}

impl Side {
    /// Both sides.
    pub const BOTH: [Self; 2] = [Self::Working, Self::Protection];

    /// The other one.
    pub fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

impl Command {
    fn request(self) -> Request {
        match self {
            Self::Clear => Request::NoRequest,
            Self::Lockout => Request::Lockout,
            Self::Force => Request::ForcedSwitch,
            Self::ManualToProtection | Self::ManualToWorking => Request::ManualSwitch,
        }
    }
}

impl Request {
    /// Whether a command is accepted while this request stands.
    pub fn permits(self, command: Command) -> Result<(), Outranked> {
        let is_outranked = match command.request() {
            Self::NoRequest => false,
            Self::ManualSwitch => self >= Self::ManualSwitch,
            request => self > request,
        };
        if is_outranked { Err(Outranked(self)) } else { Ok(()) }
    }
}

impl Selector {
    /// A selector on the working LSP, with no defect and no command.
    pub fn new(settings: Settings) -> Self {
        let (signals, request) = ([Signal::Good; 2], Request::NoRequest);
        Self {
            settings,
            command: None,
            signals,
            selected: Side::Working,
            request,
            restore_at: None,
        }
    }

    /// Changes the timers and the mode. Timers that already run keep their ends.
    pub fn set_settings(&mut self, now: Instant, settings: Settings) {
        self.settings = settings;
        self.handle_timeout(now);
    }

    /// Says whether the working LSP and the protection LSP are in a defect.
    pub fn handle_signals(&mut self, now: Instant, have_failed: [bool; 2]) {
        for (signal, has_failed) in self.signals.iter_mut().zip(have_failed) {
            *signal = match (*signal, has_failed) {
                (_, false) => Signal::Good,
                (Signal::Good, true) => Signal::HeldOff { until: now + self.settings.hold_off },
                (unchanged, true) => unchanged,
            };
        }
        self.handle_timeout(now);
    }

    /// Carries out an operator's command.
    pub fn handle_command(&mut self, now: Instant, command: Command) -> Result<(), Outranked> {
        self.request.permits(command)?;
        self.command = Some(command).filter(|&command| command != Command::Clear);
        self.restore_at = None;
        self.handle_timeout(now);
        Ok(())
    }

    /// Runs the timers, and lets the highest request set the selector (§7.1.6.1).
    pub fn handle_timeout(&mut self, now: Instant) {
        for signal in &mut self.signals {
            if matches!(*signal, Signal::HeldOff { until } if until <= now) {
                *signal = Signal::Failed;
            }
        }
        let failed = self.signals.map(|signal| signal == Signal::Failed);
        // A manual switch that a failure has overridden is forgotten.
        self.command
            .take_if(|command| command.request() < Request::SignalFail && failed.contains(&true));
        let is_repaired = self.request == Request::SignalFail && self.selected == Side::Protection;
        let restore_at = self.restore_at.take();
        (self.request, self.selected) = match (self.command, failed) {
            (Some(Command::Lockout), _) => (Request::Lockout, Side::Working),
            (Some(Command::Force), _) => (Request::ForcedSwitch, Side::Protection),
            (_, [true, true]) => (Request::SignalFail, self.selected),
            (_, [true, false]) => (Request::SignalFail, Side::Protection),
            (_, [false, true]) => (Request::SignalFail, Side::Working),
            (Some(Command::ManualToProtection), _) => (Request::ManualSwitch, Side::Protection),
            (Some(Command::ManualToWorking), _) => (Request::ManualSwitch, Side::Working),
            _ => match self.settings.wait_to_restore {
                None => (Request::NoRequest, self.selected),
                Some(wait) => {
                    self.restore_at =
                        restore_at.or(is_repaired.then(|| now + wait)).filter(|&at| now < at);
                    match self.restore_at {
                        Some(_) => (Request::WaitToRestore, Side::Protection),
                        None => (Request::NoRequest, Side::Working),
                    }
                }
            },
        };
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let hold_offs = self.signals.iter().filter_map(|signal| match signal {
            Signal::HeldOff { until } => Some(*until),
            _ => None,
        });
        hold_offs.chain(self.restore_at).min()
    }

    /// The LSP that carries the traffic.
    pub fn selected(&self) -> Side {
        self.selected
    }

    /// The request that holds the selector.
    pub fn request(&self) -> Request {
        self.request
    }

    /// Whether it would leave the selected LSP for a sound one the moment that it failed: there is no
    /// hold-off time, and no command outranks a signal fail.
    pub fn yields_at_once(&self) -> bool {
        self.settings.hold_off.is_zero() && self.request <= Request::SignalFail
    }

    /// Whether an LSP has a defect that has outlasted the hold-off time.
    pub fn has_failed(&self, side: Side) -> bool {
        self.signals[side as usize] == Signal::Failed
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoRequest => "no request",
            Self::WaitToRestore => "wait to restore",
            Self::ManualSwitch => "a manual switch",
            Self::SignalFail => "signal fail",
            Self::ForcedSwitch => "a forced switch",
            Self::Lockout => "lockout of protection",
        })
    }
}

#[cfg(test)]
mod tests;
