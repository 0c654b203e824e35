//! `show lsps`.

use std::net::{IpAddr, Ipv4Addr};
use std::time::SystemTime;

use serde::Serialize;
use switchback_mpls::{Bandwidth, Label};
use switchback_rsvp_te::{Lsp, LspId, RecordedHop, Role};

use super::{Active, State};
use crate::Router;

/// An LSP that starts, passes or ends here.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LspRow {
    /// The cursor for the rows after this one.
    #[serde(skip)]
    pub id: LspId,
    /// The name that its head gave it.
    pub name: String,
    /// This router's place on it.
    pub role: Role,
    /// Its head.
    pub from: Ipv4Addr,
    /// Its tail.
    pub to: Ipv4Addr,
    /// Its session's tunnel ID.
    pub tunnel_id: u16,
    /// Which LSP of that tunnel it is.
    pub lsp_id: u16,
    /// Whether it reaches its tail from here.
    pub state: State,
    /// What is reserved for it.
    pub bandwidth: Bandwidth,
    /// The label that it arrives with.
    pub in_label: Option<Label>,
    /// The label that it leaves with, on its working route.
    pub out_label: Option<Label>,
    /// The neighbour that it leaves to.
    pub next_hop: Option<IpAddr>,
    /// Which way its traffic goes from here on.
    pub active: Active,
    /// Why it is down.
    pub reason: Option<String>,
}

/// All that is known of one LSP.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LspDetail {
    /// What the list shows.
    #[serde(flatten)]
    pub row: LspRow,
    /// Its priority for taking bandwidth.
    pub setup_priority: u8,
    /// Its priority for keeping it.
    pub hold_priority: u8,
    /// The smallest MTU from head to tail, labels included.
    pub mtu: Option<u32>,
    /// The hops that it is to take from here.
    pub explicit_route: Vec<Ipv4Addr>,
    /// The stretches from here on for which a backup is ready.
    pub segments: Vec<String>,
    /// The routers that it has passed, nearest first.
    pub upstream: Vec<RecordedHop>,
    /// The routers still to come, with their labels.
    pub downstream: Vec<RecordedHop>,
    /// What has happened to it, oldest first.
    pub history: Vec<HistoryRow>,
}

/// A line of an LSP's history.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HistoryRow {
    /// When it last happened, in RFC 3339's form.
    pub time: String,
    /// What happened.
    pub what: String,
    /// How many times in a row.
    pub times: u32,
}

impl Router {
    /// The LSPs, oldest first: all of them, or those after a row's `id`.
    pub fn lsp_rows(&self, after: Option<LspId>) -> impl Iterator<Item = LspRow> + '_ {
        self.speaker.lsps(after).map(|lsp| self.describe_lsp(lsp))
    }

    /// One LSP in full. `clock` is the time of day at `now`.
    pub fn lsp_detail(
        &self,
        now: std::time::Instant,
        clock: SystemTime,
        id: LspId,
    ) -> Option<LspDetail> {
        let lsp = self.speaker.lsp(id)?;
        let history = lsp.history().iter().map(|entry| {
            let time = clock.checked_sub(now.saturating_duration_since(entry.at)).unwrap_or(clock);
            let time =
                humantime::format_rfc3339_millis(time.max(SystemTime::UNIX_EPOCH)).to_string();
            HistoryRow { time, what: entry.what.to_string(), times: entry.times }
        });
        Some(LspDetail {
            row: self.describe_lsp(lsp),
            setup_priority: lsp.priorities().setup,
            hold_priority: lsp.priorities().hold,
            mtu: lsp.mtu(),
            explicit_route: lsp.route().iter().filter_map(|hop| hop.address()).collect(),
            segments: self
                .ready_segments(lsp)
                .into_iter()
                .map(|segment| self.segment_name(segment))
                .collect(),
            upstream: lsp.recorded_upstream(),
            downstream: lsp.recorded_downstream(),
            history: history.collect(),
        })
    }

    fn describe_lsp(&self, lsp: &Lsp) -> LspRow {
        LspRow {
            id: lsp.id(),
            name: lsp.name(),
            role: lsp.role(),
            from: lsp.sender().address,
            to: lsp.session().destination,
            tunnel_id: lsp.session().tunnel_id,
            lsp_id: lsp.sender().lsp_id,
            state: State::of(lsp.is_up()),
            bandwidth: lsp.reserved(),
            in_label: lsp.in_label(),
            out_label: lsp.downstream().map(|onward| onward.label),
            next_hop: lsp.next_hop().map(|next_hop| next_hop.address),
            active: Active::of(self.is_on_backup(lsp)),
            reason: lsp.down_reason().map(|reason| reason.to_string()),
        }
    }
}
