//! Changes to a configuration that is in force. What results has passed every check of a file.

use switchback_topology::Topology;
use switchback_topology::document::{Document, Invalid};

use super::{Config, FileError, TunnelConfig};

impl Config {
    /// The tunnel with this name.
    pub fn tunnel(&self, name: &str) -> Option<&TunnelConfig> {
        self.tunnels.iter().find(|tunnel| tunnel.name == name)
    }

    /// This configuration with one more tunnel, whose keys are given as TOML.
    pub fn with_tunnel(&self, keys: &str, topology: &Topology) -> Result<Self, Invalid> {
        let document = Document::new("", keys);
        let own = format!("tunnel[{}].", self.tunnels.len());
        // Nobody wrote a file, so a line or a place in the list of tunnels would mean nothing.
        let unplaced = |FileError { key, message, .. }| {
            let key = key.as_deref().unwrap_or("tunnel");
            Invalid::new(key.strip_prefix(&own).unwrap_or(key), message)
        };
        let mut new = self.clone();
        new.tunnels.push(document.parse().map_err(unplaced)?);
        new.checked(topology).map_err(|invalid| unplaced(document.locate(invalid)))
    }

    /// This configuration without a tunnel, unless something else in it names that tunnel.
    pub fn without_tunnel(&self, name: &str, topology: &Topology) -> Result<Self, Invalid> {
        let mut new = self.clone();
        new.tunnels.retain(|tunnel| tunnel.name != name);
        new.checked(topology)
    }

    /// What OSPF has told so far is no ground for a refusal, here as in a file.
    fn checked(self, topology: &Topology) -> Result<Self, Invalid> {
        let unknown = Topology::default();
        self.check(if self.ospf().is_some() { &unknown } else { topology }).map(|()| self)
    }
}
