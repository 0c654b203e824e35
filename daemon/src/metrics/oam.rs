//! The metrics of Y.1711, Y.1713 and LSP ping.

use anyhow::Result;
use switchback_router::oam::OamRow;

use super::scrape::Scrape;
use crate::shared::Shared;

/// How many LSPs in defect get series of their own.
const NAMED_DEFECTS: usize = 100;

pub(super) fn scrape(scrape: &Scrape, shared: &Shared) -> Result<()> {
    let rows = crate::oam::rows(shared);
    let states = ["source", "sink"].map(|role| ["ok", "defect"].map(|state| ([role, state], 0)));
    let states =
        states.into_iter().flatten().chain(rows.iter().map(|row| ([row.role, row.state], 1)));
    let states = states.map(|(labels, count)| (labels.map(str::to_owned), count));
    scrape.add("oam_endpoints", "The ends of watched LSPs.", ["role", "state"], states)?;
    let defects = rows
        .iter()
        .filter_map(|row| Some(([row.name.clone(), row.role.into(), row.defect?.to_string()], 1)));
    scrape.add(
        "oam_defect",
        "A defect in force.",
        ["lsp", "role", "defect"],
        defects.take(NAMED_DEFECTS),
    )?;
    let sum = |name, help, value: fn(&OamRow) -> u64| {
        scrape.add(name, help, [], [([], rows.iter().map(value).sum())])
    };
    sum("oam_suppressed", "The LSPs whose traffic is dropped as misdelivered.", |row| {
        row.suppressed.into()
    })?;
    sum("oam_unavailable", "The ends of LSPs that are unavailable.", |row| {
        (!row.available).into()
    })?;

    let (prober, inspector) =
        (shared.probing.prober.lock().counters().clone(), shared.inspection.inspector.lock());
    let packets = [("received", prober.received), ("sent", prober.sent)];
    let packets = packets.map(|(direction, count)| ([direction.to_owned()], count));
    scrape.add("oam_packets_total", "Packets of the probe thread.", ["direction"], packets)?;
    let discards = prober.discards.iter().chain(inspector.discards().iter());
    let discards = discards.map(|(reason, count)| ([reason.to_owned()], count));
    scrape.add("oam_discards_total", "Probes and LSP pings dropped.", ["reason"], discards)
}
