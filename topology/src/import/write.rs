//! An imported network as a topology file.

use std::fmt::Write;

use toml::Value;

use super::Network;

impl Network {
    /// The text of a topology file that reads back as this topology.
    pub fn topology_file(&self) -> String {
        let name = |router| Value::from(self.topology.name(router));
        let mut text = String::new();
        // Writing to a string cannot fail.
        for node in self.topology.nodes() {
            let id = node.router_id;
            let _ = writeln!(text, "[[node]]\nname = {}\nrouter-id = \"{id}\"\n", name(id));
        }
        for (id, link) in self.topology.links() {
            text += "[[link]]\n";
            for (side, hop) in [("a", id.forward()), ("b", id.forward().reverse())] {
                let end = self.topology.from(hop);
                let place = match self.topology.interface_id(hop) {
                    Some(id) => format!("interface-id = {id}"),
                    None => format!("address = \"{}\"", end.address),
                };
                let _ = writeln!(text, "{side} = {{ node = {}, {place} }}", name(end.router));
            }
            // With a unit, the largest bandwidths lose digits.
            let bandwidth = match link.bandwidth.to_string() {
                short if short.parse() == Ok(link.bandwidth) => format!("{short:?}"),
                _ => link.bandwidth.bps().to_string(),
            };
            let _ = writeln!(text, "metric = {}\nbandwidth = {bandwidth}", link.metric);
            let _ = writeln!(text, "delay = \"{}\"", format!("{:?}", link.delay).replace('µ', "u"));
            if !link.srlgs.is_empty() {
                let groups: Vec<_> = link.srlgs.iter().map(|group| group.0).collect();
                let _ = writeln!(text, "srlg = {groups:?}");
            }
            if link.affinity != 0 {
                let _ = writeln!(text, "affinity = {}", link.affinity);
            }
            text.push('\n');
        }
        text
    }
}
