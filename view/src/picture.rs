//! The lab as the page draws it, with every router under its name in the lab.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use switchback_lab::clab::{LinkStatus, NodeStatus};

use crate::paths::Paths;
use crate::report::{MOST_TUNNELS, Route, Tunnel};
use crate::watch::{Known, Watch};

pub(crate) fn picture(watch: &Watch) -> Value {
    let known = watch.known();
    let painter = Painter::new(watch, &known);
    let heads = || watch.nodes.iter().filter_map(|it| Some((&it.node, known.report(&it.node)?)));
    let tunnels = heads().flat_map(|(head, it)| it.tunnels.iter().map(move |it| (head, it)));
    json!({
        "name": watch.name,
        "file": watch.file.to_string_lossy(),
        "nodes": watch.nodes.iter().filter_map(|it| painter.node(it)).collect::<Value>(),
        "links": known.links.iter().map(|it| painter.link(it)).collect::<Value>(),
        "tunnels": tunnels.map(|(head, it)| painter.tunnel(head, it)).collect::<Value>(),
        "tunnel_limit": heads().any(|(_, it)| it.has_more_tunnels).then_some(MOST_TUNNELS),
        "episodes": known.timeline.episodes(),
    })
}

struct Painter<'a> {
    known: &'a Known,
    /// The nodes that routes call otherwise, as OSPF calls a router by its ID.
    aliases: BTreeMap<&'a str, &'a str>,
}

impl<'a> Painter<'a> {
    fn new(watch: &'a Watch, known: &'a Known) -> Self {
        let owners = watch.nodes.iter().flat_map(|node| {
            node.addresses.iter().filter_map(|it| Some((it.split('/').next()?, &*node.node)))
        });
        let owners: BTreeMap<_, _> = owners.collect();
        let reports = watch.sockets.keys().filter_map(|router| known.report(router));
        let aliases = reports
            .flat_map(|report| &report.addresses)
            .filter_map(|(name, address)| Some((&**name, *owners.get(&**address)?)));
        Self { known, aliases: aliases.collect() }
    }

    fn node_named<'n>(&'n self, name: &'n str) -> &'n str {
        self.aliases.get(name).unwrap_or(&name)
    }

    /// A node without links, such as Prometheus, is not drawn.
    fn node(&self, NodeStatus { node, daemon, addresses, .. }: &NodeStatus) -> Option<Value> {
        let ends = self.known.links.iter().flat_map(|it| &it.link);
        let kind = match (daemon, ends.filter(|end| split(end).0 == node).count()) {
            (Some(_), _) if self.known.report(node).is_none() => "mute",
            (Some(_), _) => "router",
            (None, 0) => return None,
            (None, 1) => "host",
            (None, _) => "other",
        };
        Some(json!({"name": node, "kind": kind, "addresses": addresses}))
    }

    fn link(&self, LinkStatus { link, state, .. }: &LinkStatus) -> Value {
        let ends = link.each_ref().map(|end| {
            let (node, interface) = split(end);
            let report = self.known.report(node);
            let session =
                report.and_then(|it| it.sessions.iter().find(|it| it.interface == interface));
            let capacity =
                report.and_then(|it| it.capacities.iter().find(|it| it.interface == interface));
            json!({
                "node": node,
                "interface": interface,
                "bfd": session.map(|it| &it.state),
                "reserved": capacity.map(|it| it.reserved),
                "shared": capacity.map(|it| it.shared),
            })
        });
        json!({"ends": ends, "cut": state.strip_prefix("cut: ")})
    }

    fn tunnel(&self, head: &str, tunnel: &Tunnel) -> Value {
        let paths = Paths::of(tunnel, |name| self.known.report(self.node_named(name)));
        let nodes = |route: &Route| route.iter().map(|it| self.node_named(it)).collect::<Value>();
        let mut row = json!(tunnel);
        row["head"] = head.into();
        row["working"] = nodes(&tunnel.route);
        row["backups"] = paths.backups.iter().map(nodes).collect();
        row["carrying"] = nodes(&paths.carrying);
        row
    }
}

/// `NODE:INTERFACE`.
fn split(end: &str) -> (&str, &str) {
    end.split_once(':').unwrap_or((end, ""))
}
