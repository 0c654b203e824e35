//! A plan as the files that daemons run from.

use std::collections::{BTreeMap, BTreeSet};

use switchback_mpls::RouterId;
use switchback_topology::import::Network;
use switchback_topology::{Hop, Topology};
use toml::toml;

use super::Plan;
use crate::configuration;

const TOPOLOGY: &str = "topology";

impl Plan {
    /// The topology file and each router's configuration, by file name. `network` is the one that
    /// was planned. Every demand is a shared-mesh tunnel with both its routes given.
    pub fn files(&self, network: &Network) -> BTreeMap<String, String> {
        let configurations = configuration::files(network, Some("shared-mesh"), |index, tunnel| {
            let Some(lsp) = self.lsps.get(index) else { return };
            let named = [("via", &lsp.working), ("backup-via", &lsp.backup)];
            for ((key, names), hops) in named.into_iter().zip(&lsp.routes) {
                tunnel.remove(key);
                let stops = stops(&network.topology, names, hops);
                tunnel.extend((!stops.is_empty()).then(|| (key.into(), stops.into())));
            }
            if lsp.backup.is_empty() {
                configuration::set_scheme(tunnel, "reroute");
            }
        });
        let mut files = BTreeMap::from([(format!("{TOPOLOGY}.toml"), network.topology_file())]);
        // In lower case, for file systems that take no notice of it.
        let mut taken = BTreeSet::from([TOPOLOGY.to_owned()]);
        for (router, mut file) in configurations {
            let plain = |c: char| if c.is_alphanumeric() || c == '-' { c } else { '_' };
            let mut name: String =
                network.topology.name(router).chars().take(50).map(plain).collect();
            if name.starts_with('-') || !taken.insert(name.to_lowercase()) {
                name = router.to_string();
            }
            file.extend(toml! { topology = { file = (format!("{TOPOLOGY}.toml")) } });
            files.insert(format!("{name}.toml"), file.to_string());
        }
        files
    }
}

/// A route's stops after its head. The tail is one, so that a route of one link is given too. If the
/// caller has changed the routers' names, those count and the planned links do not.
fn stops(topology: &Topology, names: &[String], hops: &[Hop]) -> Vec<String> {
    if topology.routers(hops).map(|router| topology.name(router)).eq(names.iter().cloned()) {
        hops.iter().map(|&hop| stop(topology, hop)).collect()
    } else {
        names.iter().skip(1).cloned().collect()
    }
}

/// Where a hop leads: the router, or its address on the link if another link leads there too.
fn stop(topology: &Topology, hop: Hop) -> String {
    let end = topology.to(hop);
    let name = topology.name(end.router);
    match topology.parallel(hop).count() {
        // A name that is another router's ID would be read as that router.
        1 if name.parse::<RouterId>().is_ok() && topology.find(&name) != Some(end.router) => {
            end.router.to_string()
        }
        1 => name,
        _ => end.address.to_string(),
    }
}
