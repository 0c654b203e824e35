//! The management network of a lab of containers.
//!
//! Docker picks its subnet, since only Docker knows what else the machine uses. But its pools lie in
//! 172.16.0.0/12 and 192.168.0.0/16, as many labs do, and a node takes no packet from a neighbour
//! whose address it also has on `eth0`. So a subnet that the lab uses is passed over.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use ipnetwork::Ipv4Network;

use super::deployment::Deployment;
use super::manifest::Manifest;
use crate::process::{command, run};

/// Docker has 31 pools, unless it is given others.
const MOST_OFFERS: usize = 64;
/// A larger file is not taken for a configuration.
const LARGEST_FILE: u64 = 1 << 20;

impl Deployment {
    /// Makes the network, and gives its name.
    pub(super) fn make_management_network(&self, label: &str) -> Result<String> {
        let used = self.manifest.addresses();
        // These stand until the end, or Docker might offer the same subnet again.
        let mut declined = Vec::new();
        for offer in 0..MOST_OFFERS {
            let name = match (self.site.wires.name(), offer) {
                (usual, 0) => usual.to_owned(),
                (usual, _) => format!("{usual}.offer{offer}"),
            };
            let create = ["network", "create", "--internal", "--label", label, &name];
            run(self.docker().args(create), "")
                .context("cannot make a management network apart from the lab's own addresses")?;
            let is_used = |subnet: &Ipv4Network| used.iter().any(|&it| subnet.contains(it));
            if !subnets(&name)?.iter().any(is_used) {
                if !declined.is_empty() {
                    run(command("docker").args(["network", "rm"]).args(declined), "")?;
                }
                return Ok(name);
            }
            declined.push(name);
        }
        bail!("the lab uses all {MOST_OFFERS} subnets that Docker offered for its management")
    }
}

fn subnets(network: &str) -> Result<Vec<Ipv4Network>> {
    let format = "{{range .IPAM.Config}}{{.Subnet}} {{end}}";
    let listed =
        run(command("docker").args(["network", "inspect", "--format", format, network]), "")?;
    Ok(listed.split_whitespace().filter_map(|subnet| subnet.parse().ok()).collect())
}

impl Manifest {
    /// Whatever reads as an address in the file itself, or in those that its nodes bind.
    fn addresses(&self) -> BTreeSet<Ipv4Addr> {
        // A bad bind is reported if its node is started.
        let binds = self.nodes.keys().flat_map(|node| self.binds(node).unwrap_or_default());
        let paths: BTreeSet<_> = binds.map(|bind| bind.source).collect();
        let inside = paths.iter().flat_map(fs::read_dir).flatten().flatten();
        let inside: Vec<_> = inside.map(|entry| entry.path()).collect();
        let mut addresses = BTreeSet::from_iter(addresses_in(&self.document.to_string()));
        for text in paths.iter().chain(&inside).filter_map(|path| configuration(path)) {
            addresses.extend(addresses_in(&text));
        }
        addresses
    }
}

/// Devices and the files of `/proc`, which may never end, have no length.
fn configuration(path: &Path) -> Option<String> {
    let length = fs::metadata(path).ok()?.len();
    (1..=LARGEST_FILE).contains(&length).then(|| fs::read_to_string(path).ok())?
}

fn addresses_in(text: &str) -> impl Iterator<Item = Ipv4Addr> {
    text.split(|it: char| !it.is_ascii_digit() && it != '.').filter_map(|word| word.parse().ok())
}
