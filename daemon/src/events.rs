//! The latest events, with the time of day of each.

use std::collections::VecDeque;
use std::time::SystemTime;

use serde::{Serialize, Serializer};
use switchback_router::{Event, EventKind};
use tracing::{info, warn};

const CAPACITY: usize = 4096;

/// A row of `show events`.
#[derive(Clone, Serialize)]
pub(crate) struct Record {
    #[serde(serialize_with = "as_rfc3339")]
    time: SystemTime,
    #[serde(flatten)]
    event: Event,
}

#[derive(Default)]
pub(crate) struct EventLog {
    latest: VecDeque<Record>,
    /// How many there have ever been.
    total: u64,
}

impl EventLog {
    pub(crate) fn push(&mut self, time: SystemTime, event: Event) {
        use EventKind::{BackupDown, Defect, Detected, LdpDown, RecoveryFailed, TunnelDown};
        // Quoted, because names come from the network and must not forge a line.
        let (kind, subject, detail) =
            (crate::metrics::label(&event.kind), &event.subject, &event.message);
        match event.kind {
            Detected | Defect | RecoveryFailed | BackupDown | TunnelDown | LdpDown => {
                warn!(?subject, ?detail, "{kind}")
            }
            _ => info!(?subject, ?detail, "{kind}"),
        }
        if self.latest.len() == CAPACITY {
            self.latest.pop_front();
        }
        self.latest.push_back(Record { time, event });
        self.total += 1;
    }

    /// Those still kept of the events after the first `seen`, which is moved past them.
    pub(crate) fn since(&self, seen: &mut u64) -> Vec<Record> {
        let unseen = (self.total - std::mem::replace(seen, self.total)) as usize;
        self.latest.iter().skip(self.latest.len().saturating_sub(unseen)).cloned().collect()
    }
}

fn as_rfc3339<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_micros((*time).max(SystemTime::UNIX_EPOCH)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_events_give_way_and_a_reader_sees_each_once() {
        let (mut log, mut seen) = (EventLog::default(), 0);
        let event = |number: usize| Event::new(EventKind::TunnelUp, number.to_string(), "");
        (0..CAPACITY + 5).for_each(|number| log.push(SystemTime::UNIX_EPOCH, event(number)));
        let kept = log.since(&mut seen);
        assert_eq!((kept.len(), &kept[0].event), (CAPACITY, &event(5)));
        log.push(SystemTime::UNIX_EPOCH, event(0));
        assert_eq!([(); 2].map(|()| log.since(&mut seen).len()), [1, 0]);
    }
}
