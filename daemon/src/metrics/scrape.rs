//! The metrics that are read from the router's state when Prometheus asks.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use switchback_mpls::fib::Key;
use switchback_oam::bfd;
use switchback_router::Router;
use switchback_router::show::{Active, State, TunnelRow};

use super::{label, register};
use crate::control::{Pages, selector_rows};
use crate::ldp::Ldp;
use crate::logging;
use crate::shared::Shared;

/// How many tunnels get series of their own: the first, by name.
const NAMED_TUNNELS: usize = 100;

pub(crate) async fn text(shared: &Shared, ldp: &Ldp) -> Result<String> {
    let scrape = Scrape(Registry::new());
    tunnels(&scrape, shared).await?;
    network(&scrape, shared).await?;
    rsvp(&scrape, shared)?;
    super::ldp::scrape(&scrape, ldp)?;
    detection(&scrape, shared)?;
    super::oam::scrape(&scrape, shared)?;
    super::ospf::scrape(&scrape, shared)?;
    host(&scrape, shared)?;
    Ok(TextEncoder::new()
        .encode_to_string(&[scrape.0.gather(), shared.metrics.registry.gather()].concat())?)
}

pub(super) struct Scrape(Registry);

impl Scrape {
    /// Adds `switchback_NAME`: a counter if the name ends in `_total`, and otherwise a gauge. Samples
    /// with the same labels are summed.
    pub(super) fn add<const N: usize>(
        &self,
        name: &str,
        help: &str,
        keys: [&str; N],
        samples: impl IntoIterator<Item = ([String; N], u64)>,
    ) -> Result<()> {
        self.add_real(name, help, keys, samples.into_iter().map(|(labels, it)| (labels, it as f64)))
    }

    /// The same, for values that are not whole.
    fn add_real<const N: usize>(
        &self,
        name: &str,
        help: &str,
        keys: [&str; N],
        samples: impl IntoIterator<Item = ([String; N], f64)>,
    ) -> Result<()> {
        let (options, samples) =
            (Opts::new(name, help).namespace("switchback"), samples.into_iter());
        if name.ends_with("_total") {
            let family = register(&self.0, CounterVec::new(options, &keys)?)?;
            samples.for_each(|(labels, value)| family.with_label_values(&labels).inc_by(value));
        } else {
            let family = register(&self.0, GaugeVec::new(options, &keys)?)?;
            samples.for_each(|(labels, value)| family.with_label_values(&labels).add(value));
        }
        Ok(())
    }
}

async fn tunnels(scrape: &Scrape, shared: &Shared) -> Result<()> {
    let mut pages = Pages::new(shared, |router, last: Option<&TunnelRow>| {
        Box::new(router.tunnel_rows(last.map(|row| &*row.name)))
    });
    let mut counts =
        BTreeMap::from(["down", "unprotected", "protected", "on-backup"].map(|it| (it, 0)));
    let mut named = Vec::new();
    while let Some(page) = pages.next().await {
        for tunnel in page {
            let state = match (tunnel.state, tunnel.active, tunnel.protected) {
                (State::Up, Active::Backup, _) => "on-backup",
                (State::Up, _, true) => "protected",
                (State::Up, _, false) => "unprotected",
                _ => "down",
            };
            *counts.entry(state).or_default() += 1;
            if named.len() < NAMED_TUNNELS {
                named.push(tunnel);
            }
        }
    }
    let counts = counts.into_iter().map(|(state, count)| ([state.to_owned()], count));
    scrape.add("tunnels", "The tunnels that start here.", ["state"], counts)?;
    traffic(scrape, shared, &named)?;
    let each = |name, help, holds: fn(&TunnelRow) -> bool| {
        scrape.add(
            name,
            help,
            ["tunnel"],
            named.iter().map(|it| ([it.name.clone()], holds(it).into())),
        )
    };
    each("tunnel_up", "Whether a tunnel carries traffic.", |it| it.state == State::Up)?;
    each("tunnel_protected", "Whether its backups are ready.", |it| it.protected)?;
    each("tunnel_on_backup", "Whether its traffic is on a backup.", |it| {
        it.active == Active::Backup
    })
}

fn traffic(scrape: &Scrape, shared: &Shared, tunnels: &[TunnelRow]) -> Result<()> {
    let counted = tunnels.iter().filter_map(|tunnel| {
        let id = shared.read(|router| router.tunnel_id(&tunnel.name))?;
        Some(([tunnel.name.clone()], shared.dataplane.entry(Key::Tunnel(id)).ok()??.counters))
    });
    let (packets, bytes): (Vec<_>, Vec<_>) =
        counted.map(|(name, it)| ((name.clone(), it.packets), (name, it.bytes))).unzip();
    scrape.add("tunnel_packets_total", "Packets that entered a tunnel.", ["tunnel"], packets)?;
    scrape.add("tunnel_bytes_total", "Their size on arrival.", ["tunnel"], bytes)
}

async fn network(scrape: &Scrape, shared: &Shared) -> Result<()> {
    let backups = shared.read(Router::backup_rows);
    let states =
        backups.iter().map(|it| if it.in_use { "in-use".into() } else { label(&it.state) });
    scrape.add(
        "backups",
        "The backups that branch here.",
        ["state"],
        tally(&["up", "down", "in-use"], states),
    )?;
    let sharing = backups.iter().map(|it| u64::from(it.lsps)).sum();
    scrape.add("backup_shares", "The working LSPs on each backup, summed.", [], [([], sharing)])?;
    let selectors = selector_rows(shared).await;
    let samples = selectors.iter().map(|it| ([label(&it.request), label(&it.selected)], 1));
    scrape.add("selectors", "Y.1720 selectors.", ["request", "selected"], samples)?;
    let states = shared.read(Router::link_rows).into_iter().map(|link| label(&link.state));
    scrape.add(
        "topology_links",
        "The links of the network.",
        ["state"],
        tally(&["up", "down"], states),
    )?;

    let links = shared.read(Router::capacity_rows);
    let bytes = |it: switchback_mpls::Bandwidth| it.bps() / 8;
    let samples = links.iter().map(|it| ([it.interface.clone()], bytes(it.bandwidth)));
    scrape.add(
        "link_reservable_bytes_per_second",
        "What may be reserved.",
        ["interface"],
        samples,
    )?;
    let samples = links.iter().map(|it| ([it.interface.clone()], bytes(it.shared)));
    scrape.add(
        "link_shared_bytes_per_second",
        "What shared protection has.",
        ["interface"],
        samples,
    )?;
    let samples = links.iter().map(|it| ([it.interface.clone()], bytes(it.reserved)));
    scrape.add("link_reserved_bytes_per_second", "What LSPs hold.", ["interface"], samples)
}

/// One for each of `states`, and a zero for each of `all`, so that no series comes and goes.
fn tally(
    all: &[&str],
    states: impl Iterator<Item = String>,
) -> impl Iterator<Item = ([String; 1], u64)> {
    all.iter().map(|&state| ([state.to_owned()], 0)).chain(states.map(|state| ([state], 1)))
}

fn rsvp(scrape: &Scrape, shared: &Shared) -> Result<()> {
    let (lsps, counters, bad_notices) = shared.read(|router| {
        (router.speaker().lsp_count(), router.speaker().counters().clone(), router.bad_notices())
    });
    scrape.add("rsvp_lsps", "The LSPs that start, pass or end here.", [], [([], lsps as u64)])?;
    let states: Vec<_> =
        shared.read(|router| router.speaker().neighbors().map(|it| label(&it.hello)).collect());
    let states = tally(&["unanswered", "up", "restarting", "lost"], states.into_iter());
    scrape.add(
        "rsvp_neighbors",
        "RSVP's neighbours, by what Hello says of them.",
        ["hello"],
        states,
    )?;
    let messages = [("received", &counters.received), ("sent", &counters.sent)].into_iter();
    let messages = messages.flat_map(|(direction, counts)| {
        counts.iter().map(move |(kind, &count)| ([direction.to_owned(), kind.to_string()], count))
    });
    scrape.add("rsvp_messages_total", "RSVP messages.", ["direction", "type"], messages)?;
    let discards =
        counters.discarded.iter().map(|(reason, &count)| ([reason.name().to_owned()], count));
    let discards = discards.chain([(["bad-notice".to_owned()], bad_notices)]);
    scrape.add("rsvp_discards_total", "RSVP messages not acted on.", ["reason"], discards)?;
    let single = |name, help, count| scrape.add(name, help, [], [([], count)]);
    single(
        "rsvp_retransmissions_total",
        "Messages sent again for want of an answer.",
        counters.retransmitted,
    )?;
    single("rsvp_timeouts_total", "States that were not refreshed in time.", counters.timed_out)?;
    single(
        "rsvp_preemptions_total",
        "Reservations that gave way to stronger ones.",
        counters.preempted,
    )
}

fn detection(scrape: &Scrape, shared: &Shared) -> Result<()> {
    let (sessions, discards) = {
        let detector = &shared.detection.lock().detector;
        (detector.rows(Instant::now()), detector.discards().clone())
    };
    let samples =
        sessions.iter().map(|it| ([it.interface.clone()], (it.state == bfd::State::Up).into()));
    scrape.add("bfd_up", "Whether a BFD session is up.", ["interface"], samples)?;
    let samples = sessions.iter().map(|it| ([it.interface.clone()], it.downs));
    scrape.add("bfd_downs_total", "How often a BFD session has failed.", ["interface"], samples)?;
    let samples = sessions.iter().filter(|it| it.state == bfd::State::Up);
    let samples = samples.filter_map(|it| Some(([it.interface.clone()], it.detection_ms? / 1e3)));
    scrape.add_real(
        "bfd_detection_seconds",
        "How long a neighbour may be silent.",
        ["interface"],
        samples,
    )?;
    let samples = sessions.iter().flat_map(|it| {
        let counts = [("received", it.received), ("sent", it.sent)];
        counts.map(|(direction, count)| ([it.interface.clone(), direction.to_owned()], count))
    });
    scrape.add("bfd_packets_total", "BFD packets.", ["interface", "direction"], samples)?;
    let samples = discards.iter().map(|(reason, count)| ([reason.to_owned()], count));
    scrape.add("bfd_discards_total", "BFD packets dropped.", ["reason"], samples)
}

fn host(scrape: &Scrape, shared: &Shared) -> Result<()> {
    let statistics = shared.dataplane.statistics()?;
    let samples = statistics.drops.iter().map(|(reason, &count)| ([label(reason)], count));
    scrape.add(
        "forwarding_drops_total",
        "Packets that forwarding discarded.",
        ["reason"],
        samples,
    )?;
    let samples = statistics.punts.iter().map(|(&reason, &count)| ([reason.to_owned()], count));
    scrape.add(
        "forwarding_punts_total",
        "Packets that forwarding handed to the daemon.",
        ["reason"],
        samples,
    )?;
    let labels = [([], shared.labels.in_use() as u64)];
    scrape.add("labels_in_use", "The labels taken by all protocols together.", [], labels)?;
    let dropped = [([], logging::dropped_lines())];
    scrape.add(
        "log_lines_dropped_total",
        "Log lines that standard error could not take.",
        [],
        dropped,
    )?;
    let version = [([env!("CARGO_PKG_VERSION").to_owned()], 1)];
    scrape.add("build_info", "The daemon's version.", ["version"], version)
}
