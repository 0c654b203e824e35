//! The metrics of the connection to ospfd, which exist only with `frr-ospf`.

use anyhow::Result;

use super::scrape::Scrape;
use crate::shared::Shared;

pub(super) fn scrape(scrape: &Scrape, shared: &Shared) -> Result<()> {
    let Some(status) = shared.ospf.lock().clone().map(|report| report.status) else {
        return Ok(());
    };
    let values = [
        ("ospf_connected", "Whether ospfd is sharing its database.", status.connected.into()),
        ("ospf_connections_total", "How often it has begun to.", status.connections),
        ("ospf_lsas", "The router, TE and reservation LSAs held.", status.lsas as u64),
        ("ospf_links", "The links that they describe.", status.links as u64),
        ("ospf_unpaired_ends", "Advertised ends that make no link.", status.unpaired.len() as u64),
        ("ospf_originated_total", "Our LSAs that ospfd took.", status.originated),
        ("ospf_refused_total", "Our LSAs that it refused.", status.refused),
        ("ospf_unreadable_total", "Its messages that could not be read.", status.unreadable),
        ("ospf_over_limit_total", "Its LSAs that there was no room for.", status.over_limit),
    ];
    values.into_iter().try_for_each(|(name, help, value)| scrape.add(name, help, [], [([], value)]))
}
