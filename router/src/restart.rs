//! Taking over the forwarding tables of an earlier run.

use std::time::{Duration, Instant, SystemTime};

use switchback_mpls::LabelPool;
use switchback_mpls::fib::{Action, Key};

use crate::Router;
use crate::sinks::Sequences;

impl Router {
    /// Says that the entries under these keys have survived a restart. Call it before any other
    /// `handle_*`, with the pool that the router was given.
    ///
    /// They go on forwarding while neighbours signal their LSPs again, and their labels go to no
    /// other LSP. When the recovery time is over, [`Output::Sweep`](crate::Output::Sweep) follows.
    pub fn handle_restart(&mut self, now: Instant, labels: &LabelPool, keys: &[Key]) {
        self.advance(now);
        let leases = keys.iter().filter_map(|key| match key {
            Key::Label(label) => labels.claim(*label),
            _ => None,
        });
        let ldp = &self.config.ldp;
        let for_ldp = if ldp.graceful_restart { ldp.recovery_time } else { Duration::ZERO };
        self.speaker.recover(self.now, self.config.rsvp.recovery_time.max(for_ldp), leases);
    }

    /// Says what one of those entries does, so that its protection group goes to no other LSP.
    pub fn handle_inherited(&mut self, action: &Action) {
        let group = match *action {
            Action::Protected { group, .. } | Action::Selector { group, .. } => Some(group),
            _ => action.sequence().filter(|&id| !Sequences::includes(id)),
        };
        group.into_iter().for_each(|group| self.pssrm.skip_group_ids(group));
    }

    /// The same with its key, which also lets a branch router take over what it had moved to a backup.
    pub fn handle_inherited_entry(&mut self, key: Key, action: &Action) {
        self.handle_inherited(action);
        self.takeovers.inherit(key, action);
    }

    /// Gives the time of day, from which the sequence numbers of signed messages go on, so that
    /// those of this run exceed those of the last.
    pub fn set_time_of_day(&mut self, clock: SystemTime) {
        let elapsed = clock.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let mut settings = self.speaker.settings().clone();
        settings.first_sequence = elapsed.as_nanos() as u64;
        self.speaker.configure(self.now, settings);
    }
}
