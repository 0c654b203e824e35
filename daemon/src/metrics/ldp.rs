//! LDP's metrics.

use std::time::Instant;

use anyhow::Result;
use switchback_ldp::{NeighborView, SessionState};

use super::scrape::Scrape;
use crate::ldp::Ldp;

pub(super) fn scrape(scrape: &Scrape, ldp: &Ldp) -> Result<()> {
    let state = ldp.read(|it| (it.neighbors(Instant::now()), it.counters().clone(), it.summary()));
    let (neighbors, counters, summary) = state.unwrap_or_default();
    let each = |name, help, value: fn(&NeighborView) -> u64| {
        scrape.add(
            name,
            help,
            ["neighbor"],
            neighbors.iter().map(|it| ([it.neighbor.to_string()], value(it))),
        )
    };
    each("ldp_session_up", "Whether an LDP session is operational.", |it| {
        (it.state == SessionState::Operational).into()
    })?;
    each("ldp_remote_labels", "The labels held from a neighbour.", |it| it.bindings as u64)?;

    let single = |name, help, value: usize| scrape.add(name, help, [], [([], value as u64)]);
    single("ldp_fecs", "The FECs known from routes or from neighbours.", summary.fecs)?;
    single(
        "ldp_local_labels",
        "The labels that LDP has taken from the pool.",
        summary.local_labels,
    )?;
    single(
        "ldp_starved_fecs",
        "The FECs that lack a label or room in the tables.",
        summary.starved,
    )?;
    single("ldp_backlog_fecs", "The FECs whose entries are yet to be written.", summary.backlog)?;
    scrape.add(
        "ldp_sessions_lost_total",
        "Operational sessions that ended.",
        [],
        [([], counters.sessions_lost)],
    )?;

    let messages = [("received", &counters.received), ("sent", &counters.sent)].into_iter();
    let messages = messages.flat_map(|(direction, counts)| {
        counts.iter().map(move |(kind, &count)| ([direction.to_owned(), kind.to_string()], count))
    });
    scrape.add("ldp_messages_total", "LDP messages.", ["direction", "type"], messages)?;
    let discards = counters.discarded.iter().map(|(&reason, &count)| ([reason.to_owned()], count));
    scrape.add("ldp_discards_total", "LDP input not acted on.", ["reason"], discards)
}
