//! `show lsps`.

use std::net::{IpAddr, Ipv4Addr};
use std::time::SystemTime;

use serde::Serialize;
use switchback_mpls::{Bandwidth, Label, RouterId};
use switchback_rsvp_te::packet::{Class, Object};
use switchback_rsvp_te::{Lsp, LspId, RecordedHop, Role};

use super::{Active, State};
use crate::config::AdminState;
use crate::{Router, recorded};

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
    /// Whether its head has it in service.
    pub admin_status: AdminState,
    /// At its head, the label suggested to the next router.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub suggested_label: Option<u32>,
    /// The labels that the next router must choose from, as in `7000-7099`, or `not 7001`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub label_set: Vec<String>,
    /// If it is bidirectional, the label that packets from the tail arrive with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream_in_label: Option<Label>,
    /// And the one that they leave with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream_out_label: Option<Label>,
    /// The hops that it is to take from here.
    pub explicit_route: Vec<Ipv4Addr>,
    /// The stretches from here on for which a backup is ready.
    pub segments: Vec<String>,
    /// The routers of each backup from here on that a secondary explicit route has set up.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub backup_routes: Vec<String>,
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
        let name = |hop: &RecordedHop| {
            let router = recorded::router(self.topology(), hop).or(hop.address.map(RouterId));
            router.map(|router| self.topology().name(router))
        };
        let names = |route: Vec<_>| route.iter().filter_map(name).collect::<Vec<_>>().join(" ");
        Some(LspDetail {
            admin_status: AdminState::of(lsp.admin_status()),
            suggested_label: match lsp.path_object(Class::SUGGESTED_LABEL) {
                Some(Object::SuggestedLabel(label)) => Some(label),
                _ => None,
            },
            label_set: lsp.path_objects(Class::LABEL_SET).flat_map(label_ranges).collect(),
            upstream_in_label: lsp.reverse_in_label(),
            upstream_out_label: lsp.reverse().map(|onward| onward.label),
            backup_routes: lsp.recorded_backups().into_iter().map(names).collect(),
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

fn label_ranges(object: Object) -> Vec<String> {
    let Object::LabelSet(set) = object else { return Vec::new() };
    let not = if set.excludes() { "not " } else { "" };
    let describe = |range: std::ops::RangeInclusive<u32>| match range.into_inner() {
        (from, to) if from == to => format!("{not}{from}"),
        (from, to) => format!("{not}{from}-{to}"),
    };
    set.ranges().into_iter().flatten().map(describe).collect()
}
