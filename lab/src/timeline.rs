//! Several routers' events on one clock.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};

use crate::Lab;
use crate::demo::Moment;

/// How much older than the zero an event may be, and still belong to what happened then.
const SLACK: Duration = Duration::from_millis(20);

impl Lab {
    /// These routers' events since `zero`, in order of time.
    pub(crate) fn timeline(&self, routers: &[&str], zero: SystemTime) -> Result<Vec<Moment>> {
        let mut moments = Vec::new();
        for &router in routers {
            let events = self.show(router, "events")?;
            for event in events.as_array().context("events are not a list")? {
                let text = |key| event[key].as_str().unwrap_or_default().to_owned();
                let at_ms = match humantime::parse_rfc3339(&text("time"))?.duration_since(zero) {
                    Ok(after) => milliseconds(after),
                    Err(before) if before.duration() < SLACK => -milliseconds(before.duration()),
                    Err(_) => continue,
                };
                let [event, subject, message] = ["kind", "subject", "message"].map(text);
                moments.push(Moment { at_ms, router: router.to_owned(), event, subject, message });
            }
        }
        moments.sort_by(|a, b| a.at_ms.total_cmp(&b.at_ms));
        Ok(moments)
    }
}

pub(crate) fn milliseconds(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}
