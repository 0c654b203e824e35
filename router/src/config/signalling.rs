//! A tunnel's `signalling`.

use std::net::Ipv4Addr;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use switchback_mpls::{Label, RouterId};
use switchback_rsvp_te::Request;
use switchback_rsvp_te::packet::{Node, Object, RouteHop};
use switchback_topology::document::Invalid;

use super::{Protection, TunnelConfig, within};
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    route: Vec<HopConfig>,
    /// The routers to be avoided by whoever expands its loose hops (RFC 4874).
    #[serde(skip_serializing_if = "Vec::is_empty")]
    exclude: Vec<RouterId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
struct HopConfig {
    address: Ipv4Addr,
    #[serde(default)]
    loose: bool,
    /// With this, `address` is a router and this its identifier for an unnumbered link.
    interface_id: Option<u32>,
    label: Option<Label>,
    upstream_label: Option<Label>,
}

/// In an exclude route, marks an address as standing for the whole router.
const WHOLE_ROUTER: u8 = 1;

impl SignallingConfig {
    pub(super) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    /// Whether the route is given, and not to be computed.
    pub(crate) fn has_route(&self) -> bool {
        !self.route.is_empty()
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
            let router = |id: &RouterId| {
                Node::Ipv4 { address: id.0, prefix: 32, flags: WHOLE_ROUTER }.into()
            };
            request.objects.push(Object::ExcludeRoute(self.exclude.iter().map(router).collect()));
        }
    }

    pub(super) fn check(
        &self,
        tunnel: &TunnelConfig,
        key: impl Fn(&str) -> String,
    ) -> Result<(), Invalid> {
        let key = |at: &str| key(&format!("signalling.{at}"));
        let require = |holds: bool, at: &str, expected: &str| {
            holds.then_some(()).ok_or_else(|| Invalid::new(key(at), format!("expected {expected}")))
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
        within(key("return-prefixes"), self.return_prefixes.len(), 0..=reverse::MAX_PREFIXES)?;
        within(key("route"), self.route.len(), 0..=64)?;
        within(key("exclude"), self.exclude.len(), 0..=64)?;
        for (i, prefix) in self.return_prefixes.iter().enumerate() {
            let expected = format!("{}/{}, found {prefix}", prefix.network(), prefix.prefix());
            require(prefix.ip() == prefix.network(), &format!("return-prefixes[{i}]"), &expected)?;
        }
        for (i, hop) in self.route.iter().enumerate() {
            let at = |field| format!("route[{i}].{field}");
            require(i > 0 || !hop.loose, &at("loose"), "a strict first hop")?;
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
        [RouteHop { loose: self.loose, node }].into_iter().chain(labels)
    }
}
