//! The topology file and each router's configuration.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};
use toml::{Table, Value, toml};

use crate::timeline::milliseconds;
use crate::{Network, Port};

pub(crate) const TOPOLOGY_FILE: &str = "topology.toml";

impl Network {
    /// Merges TOML into a router's configuration. Tables merge key by key, as do entries of the
    /// same `name` in an array of tables; other entries are appended.
    pub fn configure(&mut self, router: &str, settings: &str) -> Result<&mut Self> {
        self.merge_into(router, settings.parse()?)
    }

    /// Merges TOML into the configuration of every router added so far.
    pub fn configure_all(&mut self, settings: &str) -> Result<&mut Self> {
        let settings: Table = settings.parse()?;
        self.routers.iter_mut().for_each(|router| merge(&mut router.settings, settings.clone()));
        Ok(self)
    }

    /// Sets keys, such as `ldp = true`, on every interface between two routers.
    pub fn configure_interfaces(&mut self, settings: &str) -> Result<&mut Self> {
        merge(&mut self.interface_settings, settings.parse()?);
        Ok(self)
    }

    /// Runs BFD between the routers, with a multiplier of 3.
    pub(crate) fn watch_links(&mut self, interval: Duration) -> Result<&mut Self> {
        let interval = milliseconds(interval);
        self.configure_interfaces(&format!("bfd = {{ interval = '{interval}ms', multiplier = 3 }}"))
    }

    /// Slows recovery for a machine that needs BFD at `interval`: what stalls one stalls the other.
    pub(crate) fn hold_on_for(&mut self, interval: Duration) -> Result<&mut Self> {
        let hold_on = (5.0 * milliseconds(interval)).clamp(40.0, 900.0).round();
        self.configure_all(&format!("recovery.hold-on = '{hold_on}ms'"))
    }

    /// Adds a 10 Mbit/s tunnel named `HEAD-TAIL` for the hosts behind `tail`. `settings` adds to
    /// its keys or replaces them.
    pub fn tunnel(&mut self, head: &str, tail: &str, settings: &str) -> Result<&mut Self> {
        let (name, to) = (format!("{head}-{tail}"), self.find_router(tail)?.id.to_string());
        let prefixes: Vec<_> = self.host_subnets(tail).iter().map(ToString::to_string).collect();
        let mut tunnel = toml! { name = name to = to bandwidth = "10M" prefixes = prefixes };
        merge(&mut tunnel, settings.parse()?);
        self.merge_into(head, Table::from_iter([("tunnel".into(), vec![tunnel].into())]))
    }

    pub(crate) fn has_tunnel(&self, head: &str, tail: &str) -> bool {
        let tunnels =
            self.find_router(head).ok().and_then(|it| it.settings.get("tunnel")?.as_array());
        let name = Value::from(format!("{head}-{tail}"));
        tunnels.into_iter().flatten().any(|tunnel| tunnel.get("name") == Some(&name))
    }

    pub(crate) fn merge_into(&mut self, name: &str, settings: Table) -> Result<&mut Self> {
        let router = self.routers.iter_mut().find(|router| router.name == name);
        let router = router.with_context(|| format!("there is no router {name:?}"))?;
        merge(&mut router.settings, settings);
        Ok(self)
    }

    /// The text of the topology file.
    pub fn topology_file(&self) -> String {
        let nodes = self.routers.iter().map(|router| {
            let (name, id) = (router.name.as_str(), router.id.to_string());
            toml! { name = name router-id = id }
        });
        let end = |port: &Port| {
            let (node, address) = (port.node.as_str(), port.address.to_string());
            toml! { node = node address = address }
        };
        let links = self.links.iter().filter(|link| !link.to_host).map(|link| {
            let [a, b] = link.ends.each_ref().map(end);
            let mut entry = toml! { a = a b = b };
            entry.extend(link.attributes.clone());
            entry
        });
        let (nodes, links): (Vec<_>, Vec<_>) = (nodes.collect(), links.collect());
        toml! { node = nodes link = links }.to_string()
    }

    /// The text of a router's configuration, which expects the topology file beside it.
    pub fn config_file(&self, router: &str) -> Result<String> {
        let interfaces = self.ports(router).map(|(link, port)| {
            let (name, rsvp) = (port.interface.as_str(), !link.to_host);
            let mut interface = toml! { name = name rsvp = rsvp };
            if !link.to_host {
                merge(&mut interface, self.interface_settings.clone());
            }
            interface
        });
        let interfaces: Vec<_> = interfaces.collect();
        let router = self.find_router(router)?;
        let (id, socket) = (router.id.to_string(), format!("{}.sock", router.name));
        let mut config = toml! {
            router-id = id
            control-socket = socket
            topology = { file = TOPOLOGY_FILE }
            interface = interfaces
        };
        // A router has one source of topology, so a choice of the user's replaces the file.
        if router.settings.contains_key("topology") {
            config.remove("topology");
        }
        merge(&mut config, router.settings.clone());
        Ok(config.to_string())
    }
}

fn merge(base: &mut Table, overlay: Table) {
    for (key, value) in overlay {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(base)), Value::Table(overlay)) => merge(base, overlay),
            (Some(Value::Array(base)), Value::Array(added))
                if added.iter().all(Value::is_table) =>
            {
                merge_entries(base, added);
            }
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

fn merge_entries(base: &mut Vec<Value>, added: Vec<Value>) {
    let name = |entry: &Value| Some(entry.get("name")?.as_str()?.to_owned());
    let places: HashMap<_, _> =
        base.iter().enumerate().filter_map(|(place, old)| Some((name(old)?, place))).collect();
    for entry in added {
        let namesake = name(&entry).and_then(|name| base.get_mut(*places.get(&name)?));
        match (namesake, entry) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (_, entry) => base.push(entry),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_merge_into_the_generated_configuration() {
        let mut network = Network::new();
        network.path(&["r1", "r2"]).host("h2", "r2").configure_interfaces("ldp = true").unwrap();
        network.configure("r1", "[[interface]]\nname = 'eth1'\nrsvp = false").unwrap();
        network.tunnel("r1", "r2", "bandwidth = '1G'").unwrap();
        let expected = toml! {
            router-id = "10.255.0.1"
            control-socket = "r1.sock"
            topology = { file = "topology.toml" }
            interface = [{ name = "eth1", rsvp = false, ldp = true }]
            tunnel = [{ name = "r1-r2", to = "10.255.0.2", bandwidth = "1G", prefixes = ["10.1.1.0/24"] }]
        };
        assert_eq!(network.config_file("r1").unwrap().parse::<Table>().unwrap(), expected);
    }
}
