//! Where each subject of `show` gets its rows.

use std::time::{Instant, SystemTime};

use anyhow::Result;
use serde_json::{Value, json};
use switchback_mpls::fib::TunnelId;
use switchback_router::Router;
use switchback_router::show::{LspRow, TunnelRow};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::rows::{Rows, selector_rows};
use super::{Name, Pages, RsvpSubject, Subject};
use crate::daemon::Daemon;
use crate::shared::Shared;

const ENTRIES_PER_PAGE: usize = 256;

pub(super) async fn show(daemon: &Daemon, subject: Subject, rows: &mut Rows) -> Result<()> {
    let (shared, now) = (&*daemon.shared, Instant::now());
    match subject {
        Subject::Tunnels(name) => tunnels(shared, name, rows).await,
        Subject::Lsps(name) => lsps(shared, name, rows).await,
        Subject::Backups(name) => rows.only(name).send(shared.read(Router::backup_rows)).await,
        Subject::Protection(name) => {
            rows.only(name).send(selector_rows(shared).await).await?;
            rows.send(shared.read(|it| it.group_rows(now))).await
        }
        Subject::Capacity(name) => rows.only(name).send(shared.read(Router::capacity_rows)).await,
        Subject::Topology(name) => rows.only(name).send(shared.read(Router::link_rows)).await,
        Subject::Ospf => {
            let report = shared.ospf.lock().clone();
            let hint =
                "the topology does not come from OSPF: set `frr-ospf = true` under [topology]";
            rows.send([report.ok_or_else(|| anyhow::anyhow!(hint))?]).await
        }
        Subject::Rsvp(RsvpSubject::Neighbors(name)) => {
            let neighbors: Vec<_> = shared.read(|router| router.rsvp_neighbor_rows().collect());
            rows.only(name).send(neighbors).await
        }
        Subject::Rsvp(RsvpSubject::Counters) => {
            rows.send(shared.read(Router::rsvp_counter_rows)).await
        }
        Subject::Ldp(subject) => super::ldp::show(&daemon.ldp, subject, rows).await,
        Subject::Bfd(name) => {
            let sessions = shared.detection.lock().detector.rows(now);
            rows.only(name).send(sessions).await
        }
        Subject::Oam(name) => rows.only(name).send(crate::oam::rows(shared)).await,
        Subject::Forwarding(name) => forwarding(daemon, name, rows).await,
        Subject::Events { name, follow } => events(daemon, follow, rows.only(name)).await,
        Subject::Metrics => rows.send([crate::metrics::text(shared, &daemon.ldp).await?]).await,
        Subject::Config { secrets } => {
            let mut config = serde_json::to_value(&*daemon.config.borrow())?;
            tidy(&mut config, secrets);
            rows.send([config]).await
        }
    }
}

async fn tunnels(shared: &Shared, name: Name, rows: &mut Rows) -> Result<()> {
    if let Some(wanted) = name.name.clone() {
        return rows.only(name).send(shared.read(|router| router.tunnel_row(&wanted))).await;
    }
    let mut pages = Pages::new(shared, |router, last: Option<&TunnelRow>| {
        Box::new(router.tunnel_rows(last.map(|row| &*row.name)))
    });
    while let Some(page) = pages.next().await {
        rows.send(page).await?;
    }
    Ok(())
}

async fn lsps(shared: &Shared, name: Name, rows: &mut Rows) -> Result<()> {
    let mut pages = Pages::new(shared, |router, last: Option<&LspRow>| {
        Box::new(router.lsp_rows(last.map(|row| row.id)))
    });
    rows.only(name.clone());
    while let Some(page) = pages.next().await {
        let Some(wanted) = &name.name else {
            rows.send(page).await?;
            continue;
        };
        let detail = |row: &LspRow| {
            shared.read(|router| router.lsp_detail(Instant::now(), SystemTime::now(), row.id))
        };
        rows.send(page.iter().filter(|row| row.name == *wanted).filter_map(detail)).await?;
    }
    Ok(())
}

async fn forwarding(daemon: &Daemon, name: Name, rows: &mut Rows) -> Result<()> {
    let dataplane = &daemon.shared.dataplane;
    if name.name.as_deref() == Some("drops") {
        let drops = dataplane.statistics()?.drops.into_iter();
        return rows
            .send(drops.map(|(reason, packets)| json!({"reason": reason, "packets": packets})))
            .await;
    }
    let interface_name = |id| daemon.host.borrow().interface_name(id);
    let tunnel_name = |id: TunnelId| {
        daemon.shared.read(|router| router.tunnel_name(id)).unwrap_or_else(|| format!("#{}", id.0))
    };
    // Each entry takes a few system calls, and there may be millions.
    let ((sender, mut pages), shared) = (mpsc::channel(1), daemon.shared.clone());
    let reader = spawn_blocking(move || {
        let mut entries = shared.dataplane.entries()?;
        loop {
            let page: Vec<_> = entries.by_ref().take(ENTRIES_PER_PAGE).collect();
            if page.is_empty() || sender.blocking_send(page).is_err() {
                return anyhow::Ok(());
            }
        }
    });
    rows.only(name);
    while let Some(page) = pages.recv().await {
        rows.send(page.iter().map(|entry| entry.row(interface_name, tunnel_name))).await?;
    }
    reader.await?
}

async fn events(daemon: &Daemon, follow: bool, rows: &mut Rows) -> Result<()> {
    let (mut log, mut seen) = (daemon.events.subscribe(), 0);
    loop {
        let unseen = log.borrow_and_update().since(&mut seen);
        rows.send(unseen).await?;
        if !follow {
            return Ok(());
        }
        rows.flush().await?;
        log.changed().await?;
    }
}

/// Drops unset keys, which TOML cannot write, and hides secrets. A hidden one becomes a table, so
/// that reading it back is refused and no placeholder is ever taken for a key.
fn tidy(value: &mut Value, with_secrets: bool) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| tidy(item, with_secrets)),
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            for (key, value) in fields {
                let is_secret = key.contains("secret") || key.contains("password");
                if is_secret && !with_secrets && !value.is_boolean() {
                    *value = json!({"hidden": true});
                }
                tidy(value, with_secrets);
            }
        }
        _ => {}
    }
}
