//! All the routers' events on one clock, cut into episodes: a failure, its repair, a change.
//!
//! The routers of a lab share this machine's clock, so their times can be compared as they are.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize, de};

const MOST_EVENTS: usize = 8192;
const MOST_EPISODES: usize = 12;
const MOST_EVENTS_SHOWN: usize = 300;
/// Within so long, the routers are taken to be telling of the same failure or repair.
const TOGETHER: Duration = Duration::from_secs(1);
/// Within so long of the last, an event is taken to follow from it, as a return does from a repair.
const AFTERMATH: Duration = Duration::from_secs(5);

/// A row of `show events`, and whose it is.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Event {
    #[serde(skip_serializing, deserialize_with = "from_rfc3339")]
    pub(crate) time: SystemTime,
    #[serde(default)]
    pub(crate) router: String,
    kind: String,
    subject: String,
    message: String,
    cause: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    Failure,
    Repair,
    Change,
}

#[derive(Debug, Serialize)]
pub(crate) struct Episode<'a> {
    kind: Kind,
    /// When it began, in RFC 3339's form.
    time: String,
    moments: Vec<Moment<'a>>,
    /// How many more there were.
    omitted: usize,
}

#[derive(Debug, Serialize)]
struct Moment<'a> {
    at_ms: f64,
    #[serde(flatten)]
    event: &'a Event,
}

/// The latest events, in order of time.
#[derive(Debug, Default)]
pub(crate) struct Timeline(VecDeque<Event>);

impl Event {
    /// The kind of episode that it can begin.
    fn opens(&self) -> Kind {
        match &*self.kind {
            "detected" | "notified" | "defect" => Kind::Failure,
            "repaired" => Kind::Repair,
            _ => Kind::Change,
        }
    }

    pub(crate) fn is_about_a_link(&self) -> bool {
        self.opens() != Kind::Change
    }

    fn continues(&self, first: &Self, last: &Self) -> bool {
        let since = |other: &Self| self.time.duration_since(other.time).unwrap_or_default();
        match &*self.kind {
            "detected" | "repaired" => self.opens() == first.opens() && since(first) < TOGETHER,
            // Probes are slower than BFD, and a router that was cut off hears old news late.
            "notified" | "defect" if first.opens() != Kind::Failure => since(last) < TOGETHER,
            _ => since(last) < AFTERMATH,
        }
    }
}

impl Timeline {
    pub(crate) fn insert(&mut self, event: Event) {
        self.0.insert(self.0.partition_point(|it| it.time <= event.time), event);
        if self.0.len() > MOST_EVENTS {
            self.0.pop_front();
        }
    }

    /// The latest episodes, oldest first.
    pub(crate) fn episodes(&self) -> Vec<Episode<'_>> {
        let mut runs: Vec<Vec<&Event>> = Vec::new();
        for event in &self.0 {
            match runs.last_mut() {
                Some(run) if event.continues(run[0], run[run.len() - 1]) => run.push(event),
                _ => runs.push(vec![event]),
            }
        }
        runs[runs.len().saturating_sub(MOST_EPISODES)..].iter().map(|it| Episode::of(it)).collect()
    }
}

impl<'a> Episode<'a> {
    fn of(events: &[&'a Event]) -> Self {
        let first = events[0];
        let moments = events.iter().take(MOST_EVENTS_SHOWN).map(|&event| {
            let after = event.time.duration_since(first.time).unwrap_or_default();
            Moment { at_ms: after.as_micros() as f64 / 1e3, event }
        });
        Self {
            kind: first.opens(),
            time: humantime::format_rfc3339_micros(first.time).to_string(),
            moments: moments.collect(),
            omitted: events.len().saturating_sub(MOST_EVENTS_SHOWN),
        }
    }
}

fn from_rfc3339<'de, D: Deserializer<'de>>(text: D) -> Result<SystemTime, D::Error> {
    humantime::parse_rfc3339(&String::deserialize(text)?).map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timeline(events: impl IntoIterator<Item = (u64, &'static str)>) -> Timeline {
        let mut timeline = Timeline::default();
        for (milliseconds, kind) in events {
            let time = SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds);
            let [router, subject, message] = Default::default();
            timeline.insert(Event {
                time,
                router,
                kind: kind.into(),
                subject,
                message,
                cause: None,
            });
        }
        timeline
    }

    #[test]
    fn events_that_arrive_in_any_order_fall_into_failures_repairs_and_changes() {
        let timeline = timeline([
            (103, "switched"),
            (0, "tunnel-up"),
            (100, "detected"),
            (101, "notified"),
            (120, "detected"),
            (3100, "defect"),
            (4000, "detected"),
            (4500, "repaired"),
            (4501, "notified"),
            (6500, "reverted"),
            (9000, "defect"),
            (20_000, "tunnel-up"),
        ]);
        let told = timeline.episodes().into_iter().map(|episode| {
            (episode.kind, episode.moments.iter().map(|it| it.at_ms as u64).collect::<Vec<_>>())
        });
        let expected = [
            (Kind::Change, vec![0]),
            (Kind::Failure, vec![0, 1, 3, 20, 3000]),
            (Kind::Failure, vec![0]),
            (Kind::Repair, vec![0, 1, 2000]),
            (Kind::Failure, vec![0]),
            (Kind::Change, vec![0]),
        ];
        assert_eq!(told.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_flood_of_events_is_bounded_and_counted() {
        let timeline = timeline((0..10_000).map(|at| (at, "tunnel-up")));
        let Episode { moments, omitted, .. } = &timeline.episodes()[0];
        assert_eq!((moments.len(), moments.len() + omitted), (MOST_EVENTS_SHOWN, MOST_EVENTS));
    }
}
