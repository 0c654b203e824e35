//! A tunnel's `signalling`.

use std::net::Ipv4Addr;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use switchback_mpls::{Label, RouterId};
use switchback_rsvp_te::Request;
use switchback_rsvp_te::packet::{AdminStatus, LabelSet, Node, Object, RouteHop};
use switchback_topology::document::Invalid;

use super::{Protection, TunnelConfig, bare_prefix, within};
use crate::reverse;

/// How a tunnel's LSPs are signalled, where the usual way will not do.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct SignallingConfig {
    /// Asks for a generalized label, and to be notified of errors directly (RFC 3473).
    pub gmpls: bool,
    /// Sets up the direction from tail to head too. Implies `gmpls`.
    pub bidirectional: bool,
    /// The traffic that the tail is to send back on it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub return_prefixes: Vec<IpNetwork>,
    /// Asks for the fixed filter style, in which an LSP and its replacement share no bandwidth.
    pub fixed_filter: bool,
    /// An explicit route, in place of one computed from the topology.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    route: Box<[HopConfig]>,
    /// The routers to be avoided by whoever expands its loose hops (RFC 4874).
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    exclude: Box<[RouterId]>,
    /// Whether the tunnel is in service (RFC 3473 §7).
    #[serde(skip_serializing_if = "AdminState::is_up")]
    pub admin_status: AdminState,
    /// Announces the tunnel's removal, and waits for the tail's answer (RFC 3473 §7.2.1).
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub graceful_deletion: bool,
    /// The label that the first router after the head should give, if it is free.
    suggested_label: Option<Label>,
    /// The labels that it must choose from.
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    label_set: Box<[LabelRange]>,
}

/// Whether an LSP is in service. One that is not keeps its labels and its bandwidth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum AdminState {
    /// It carries traffic.
    #[default]
    Up,
    /// It carries only probes and pings.
    Testing,
    /// It is out of service.
    Down,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct LabelRange {
    from: Label,
    /// The same as `from`, if unset.
    to: Option<Label>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct HopConfig {
    address: Ipv4Addr,
    #[serde(default)]
    loose: bool,
    /// With this, `address` is a router and this its identifier for an unnumbered link.
    interface_id: Option<u32>,
    label: Option<Label>,
    upstream_label: Option<Label>,
    /// The routers to avoid on the way to this hop.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    exclude: Vec<RouterId>,
}

/// In an exclude route, marks an address as standing for the whole router.
const WHOLE_ROUTER: u8 = 1;

/// The action of a LABEL_SET that allows a range.
const INCLUSIVE_RANGE: u8 = 2;
/// How many addresses an exclusion within an explicit route has room for.
const MOST_IN_ROUTE: usize = 31;

fn whole_routers(routers: &[RouterId]) -> Vec<RouteHop> {
    let whole = |id: &RouterId| Node::Ipv4 { address: id.0, prefix: 32, flags: WHOLE_ROUTER };
    routers.iter().map(|id| whole(id).into()).collect()
}

impl AdminState {
    /// Whether it is [`Up`](Self::Up).
    pub fn is_up(&self) -> bool {
        *self == Self::Up
    }

    pub(crate) fn of(status: AdminStatus) -> Self {
        match (status.bits & AdminStatus::DOWN, status.bits & AdminStatus::TESTING) {
            (0, 0) => Self::Up,
            (0, _) => Self::Testing,
            _ => Self::Down,
        }
    }

    /// The object that says so, and has the tail say it back. Having none means being up.
    pub(crate) fn object(self) -> Option<Object> {
        let bit = match self {
            Self::Up => return None,
            Self::Testing => AdminStatus::TESTING,
            Self::Down => AdminStatus::DOWN,
        };
        Some(Object::AdminStatus(AdminStatus { bits: AdminStatus::REFLECT | bit }))
    }
}

impl LabelRange {
    fn ends(self) -> [Label; 2] {
        [self.from, self.to.unwrap_or(self.from)]
    }
}

impl SignallingConfig {
    pub(super) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the route is given, and not to be computed.
    pub(crate) fn has_route(&self) -> bool {
        !self.route.is_empty()
    }

    /// The same, but with the keys of `other` that need no new LSP when they change.
    pub(crate) fn with_status_of(&self, other: &Self) -> Self {
        let Self { admin_status, graceful_deletion, .. } = *other;
        Self { admin_status, graceful_deletion, ..self.clone() }
    }

    /// Whether it asks some router for this label, alone or among others.
    pub(crate) fn asks_for(&self, label: Label) -> bool {
        self.route.iter().any(|hop| hop.label == Some(label))
            || self
                .label_set
                .iter()
                .map(|it| it.ends())
                .any(|[from, to]| (from..=to).contains(&label))
    }

    pub(crate) fn asks_for_upstream(&self, label: Label) -> bool {
        self.route.iter().any(|hop| hop.upstream_label == Some(label))
    }

    pub(crate) fn apply(&self, head: RouterId, request: &mut Request) {
        request.generalized = self.gmpls || self.bidirectional;
        (request.bidirectional, request.fixed_filter) = (self.bidirectional, self.fixed_filter);
        request.objects.extend(request.generalized.then_some(Object::NotifyRequest(head.0)));
        if !self.return_prefixes.is_empty() {
            request.private.push(reverse::to_object(&self.return_prefixes));
        }
        if self.has_route() {
            request.route = self.route.iter().flat_map(HopConfig::subobjects).collect();
        }
        if !self.exclude.is_empty() {
            request.objects.push(Object::ExcludeRoute(whole_routers(&self.exclude)));
        }
        request.objects.extend(self.admin_status.object());
        request.objects.extend(self.suggested_label.map(|it| Object::SuggestedLabel(it.value())));
        request.objects.extend(self.label_set.iter().map(|range| {
            let ends = LabelSet::only(range.ends().map(Label::value));
            Object::LabelSet(LabelSet { action: INCLUSIVE_RANGE, ..ends })
        }));
    }

    pub(super) fn check(&self, tunnel: &TunnelConfig) -> Result<(), Invalid> {
        let require = |holds: bool, at: &str, expected: &str| {
            holds.then_some(()).ok_or_else(|| Invalid::new(at, format!("expected {expected}")))
        };
        let is_unprotected = tunnel.protection == Protection::None;
        require(
            !self.bidirectional || is_unprotected || tunnel.protection == Protection::Reroute,
            "bidirectional",
            "only with protection = \"none\" or \"reroute\"",
        )?;
        require(
            self.bidirectional || self.return_prefixes.is_empty(),
            "return-prefixes",
            "only with bidirectional = true",
        )?;
        require(
            !self.has_route() || is_unprotected && tunnel.via.is_empty(),
            "route",
            "only with protection = \"none\" and no `via`",
        )?;
        require(self.has_route() || self.exclude.is_empty(), "exclude", "only with a `route`")?;
        for (at, is_set) in [
            ("admin-status", !self.admin_status.is_up()),
            ("graceful-deletion", self.graceful_deletion),
            ("suggested-label", self.suggested_label.is_some()),
            ("label-set", !self.label_set.is_empty()),
        ] {
            require(!is_set || self.gmpls || self.bidirectional, at, "only with gmpls = true")?;
        }
        require(
            self.admin_status.is_up() || !tunnel.protection.is_paired(),
            "admin-status",
            "only with protection = \"none\", \"reroute\", \"segment\" or \"facility\"",
        )?;
        require(
            self.label_set.is_empty() || self.route.first().is_none_or(|hop| hop.label.is_none()),
            "label-set",
            "either this or a `label` on the route's first hop",
        )?;
        require(
            self.suggested_label.is_none_or(|label| !label.is_reserved()),
            "suggested-label",
            "a label from 16 up",
        )?;
        within("label-set", self.label_set.len(), 0..=16)?;
        for (i, [from, to]) in self.label_set.iter().map(|range| range.ends()).enumerate() {
            require(!from.is_reserved(), &format!("label-set[{i}].from"), "a label from 16 up")?;
            require(from <= to, &format!("label-set[{i}].to"), &format!("a label from {from} up"))?;
        }
        within("return-prefixes", self.return_prefixes.len(), 0..=reverse::MAX_PREFIXES)?;
        within("route", self.route.len(), 0..=64)?;
        within("exclude", self.exclude.len(), 0..=64)?;
        for (i, &prefix) in self.return_prefixes.iter().enumerate() {
            bare_prefix(|| format!("return-prefixes[{i}]"), prefix)?;
        }
        for (i, hop) in self.route.iter().enumerate() {
            let at = |field| format!("route[{i}].{field}");
            require(i > 0 || !hop.loose, &at("loose"), "a strict first hop")?;
            require(hop.loose || hop.exclude.is_empty(), &at("exclude"), "only on a loose hop")?;
            within(at("exclude"), hop.exclude.len(), 0..=MOST_IN_ROUTE)?;
            for (field, label, is_possible, condition) in [
                ("label", hop.label, self.gmpls || self.bidirectional, "gmpls"),
                ("upstream-label", hop.upstream_label, self.bidirectional, "bidirectional"),
            ] {
                let Some(label) = label else { continue };
                require(
                    is_possible && !hop.loose,
                    &at(field),
                    &format!("only on a strict hop, with {condition} = true"),
                )?;
                require(!label.is_reserved(), &at(field), "a label from 16 up")?;
            }
        }
        Ok(())
    }
}

impl HopConfig {
    fn subobjects(&self) -> impl Iterator<Item = RouteHop> + use<> {
        let node = match self.interface_id {
            Some(id) => Node::Unnumbered { flags: 0, attribute: 0, router: self.address, id },
            None => RouteHop::strict(self.address).node,
        };
        let labels = [(self.label, 0), (self.upstream_label, RouteHop::UPSTREAM_LABEL)];
        let labels = labels.into_iter().filter_map(|(label, flags)| {
            Some(Node::Label { flags, c_type: 2, label: label?.value() }.into())
        });
        let avoided =
            (!self.exclude.is_empty()).then(|| RouteHop::excluding(&whole_routers(&self.exclude)));
        avoided.into_iter().chain([RouteHop { loose: self.loose, node }]).chain(labels)
    }
}
