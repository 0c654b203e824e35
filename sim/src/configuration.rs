//! Routers' configuration files for an imported network, as tables that may still be changed.

use std::collections::BTreeMap;

use switchback_mpls::RouterId;
use switchback_topology::import::{Demand, Network};
use toml::{Table, Value, toml};

use crate::harness::Harness;

/// The keys of a tunnel that mean the same under every scheme.
const COMMON_KEYS: [&str; 12] = [
    "name",
    "to",
    "bandwidth",
    "prefixes",
    "via",
    "setup-priority",
    "hold-priority",
    "exclude-any",
    "include-any",
    "include-all",
    "reoptimize",
    "treatment",
];

/// Gives a tunnel a scheme. If that is a change, the keys of the old one go.
pub(crate) fn set_scheme(tunnel: &mut Table, scheme: &str) {
    if tunnel.get("protection").and_then(Value::as_str) != Some(scheme) {
        tunnel.retain(|key, _| COMMON_KEYS.contains(&key));
        tunnel.insert("protection".into(), scheme.into());
    }
}

/// The tables of an array such as `[[tunnel]]`.
pub(crate) fn entries<'a>(file: &'a Table, key: &str) -> impl Iterator<Item = &'a Table> + use<'a> {
    file.get(key).and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_table)
}

/// Each router's file, with a tunnel for each demand from it. In a lab that is the lab's own file,
/// and a router without one runs something other than Switchback; elsewhere RSVP runs on every link.
///
/// `scheme` replaces the tunnels' protection, and `finish` is given each with its demand's index.
pub(crate) fn files(
    network: &Network,
    scheme: Option<&str>,
    mut finish: impl FnMut(usize, &mut Table),
) -> BTreeMap<RouterId, Table> {
    let Network { topology, configurations, demands, .. } = network;
    let mut files = configurations.clone();
    for node in topology.nodes().filter(|_| configurations.is_empty()) {
        let names = topology
            .leaving(node.router_id)
            .iter()
            .map(|&hop| Harness::interface_name(topology, hop));
        let interfaces: Vec<_> = names.map(|name| toml! { name = name rsvp = true }).collect();
        let id = node.router_id.to_string();
        files.insert(node.router_id, toml! { router-id = id interface = interfaces });
    }
    let configured = configurations.iter().flat_map(|(&head, file)| {
        entries(file, "tunnel")
            .filter_map(move |table| Some(((head, table.get("name")?.as_str()?), table)))
    });
    let configured: BTreeMap<_, _> = configured.collect();

    let mut tunnels = BTreeMap::<_, Vec<_>>::new();
    for (index, Demand { name, from, to, bandwidth, .. }) in demands.iter().enumerate() {
        let mut tunnel =
            configured.get(&(*from, name.as_str())).copied().cloned().unwrap_or_default();
        let (name, to, bandwidth) = (name.as_str(), to.to_string(), bandwidth.to_string());
        tunnel.extend(toml! { name = name to = to bandwidth = bandwidth });
        if let Some(scheme) = scheme {
            set_scheme(&mut tunnel, scheme);
        }
        finish(index, &mut tunnel);
        tunnels.entry(*from).or_default().push(tunnel);
    }
    for (router, file) in &mut files {
        file.remove("tunnel");
        file.extend(tunnels.remove(router).map(|tunnels| ("tunnel".into(), tunnels.into())));
    }
    files
}
