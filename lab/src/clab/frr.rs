//! FRR's files in a lab: reading a node's, and writing the example's.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use ipnetwork::Ipv4Network;
use switchback_topology::document::Document;

use super::manifest::Manifest;
use crate::Network;

pub(super) const FOLDER: &str = "/etc/frr";

/// ospfd serves Switchback its database if it is started with `-a`.
pub(super) const DAEMONS: &str = "\
ospfd=yes
vtysh_enable=yes
zebra_options=\"-A 127.0.0.1\"
staticd_options=\"-A 127.0.0.1\"
ospfd_options=\"-A 127.0.0.1 -a\"
";

/// The files that a node binds into `/etc/frr`, by name.
pub(super) struct Files(BTreeMap<String, String>);

impl Files {
    /// `None` if it binds none.
    pub(super) fn read(manifest: &Manifest, node: &str) -> Result<Option<Self>> {
        let mut paths = BTreeMap::new();
        for bind in manifest.binds(node)? {
            let target = Path::new(&bind.target);
            if target == FOLDER {
                let entries = fs::read_dir(&bind.source)
                    .with_context(|| format!("cannot read {}", bind.source.display()))?;
                for entry in entries {
                    let entry = entry?;
                    // A file that is bound by itself lies over the folder's.
                    paths.entry(entry.file_name()).or_insert_with(|| entry.path());
                }
            } else if let Some(name) = target.file_name()
                && target.parent() == Some(FOLDER.as_ref())
            {
                paths.insert(name.to_owned(), bind.source);
            }
        }
        let mut files = BTreeMap::new();
        for (name, path) in paths.into_iter().filter(|(_, path)| !path.is_dir()) {
            files.insert(name.display().to_string(), Document::read(&path)?.text().to_owned());
        }
        Ok((!files.is_empty()).then_some(Self(files)))
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&String, &String)> {
        self.0.iter()
    }

    /// The daemons beside zebra that are to run, each with its options. FRR runs `daemons` as a
    /// script; this only reads it.
    pub(super) fn daemons(&self) -> Vec<String> {
        let lines = self.0.get("daemons").into_iter().flat_map(|text| text.lines());
        let assignments = lines.filter_map(|line| {
            let word = shlex::split(line)?.into_iter().next()?;
            word.split_once('=').map(|(key, value)| (key.to_owned(), value.to_owned()))
        });
        let mut values: BTreeMap<_, _> = assignments.collect();
        values.insert("staticd".into(), "yes".into());
        let is_daemon = |key: &str| key.ends_with('d') && key.chars().all(char::is_alphanumeric);
        let wanted = values.iter().filter(|(key, value)| is_daemon(key) && *value == "yes");
        let setting = |name: &str, key| values.get(&format!("{name}_{key}")).map(String::as_str);
        let mut lines = Vec::new();
        for (name, _) in wanted {
            let options = setting(name, "options").unwrap_or_default().split_whitespace();
            let options = options.filter(|it| !["-d", "--daemon"].contains(it));
            let line = [name.as_str()].into_iter().chain(options).collect::<Vec<_>>().join(" ");
            let instances = setting(name, "instances").unwrap_or_default().split(',');
            let mut instances = instances.filter_map(|it| it.parse::<u16>().ok()).peekable();
            match instances.peek() {
                Some(_) => lines.extend(instances.map(|number| format!("{line} -n {number}"))),
                None => lines.push(line),
            }
        }
        lines
    }

    /// The IPv4 addresses that the configuration gives to interfaces, with the interfaces' names.
    /// Those in a VRF are left out, and their interfaces are listed apart.
    pub(super) fn addresses(&self) -> (Vec<(String, Ipv4Network)>, Vec<String>) {
        let config = self.0.get("frr.conf").or_else(|| self.0.get("zebra.conf"));
        let (mut addresses, mut in_vrfs, mut interface) = (Vec::new(), Vec::new(), None);
        for line in config.into_iter().flat_map(|text| text.lines()) {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["interface", name] | ["interface", name, "vrf", "default"] => {
                    interface = Some(name)
                }
                ["interface", name, ..] => {
                    interface = None;
                    in_vrfs.push(name.to_owned());
                }
                ["ip", "address", address, ..] => {
                    addresses.extend(interface.map(str::to_owned).zip(address.parse().ok()));
                }
                _ => {}
            }
        }
        (addresses, in_vrfs)
    }
}

/// OSPF on all of a router's interfaces, with traffic engineering between those that `has_rsvp`.
pub(super) fn ospf_config(
    network: &Network,
    router: &str,
    has_rsvp: impl Fn(&str) -> bool,
) -> Result<String> {
    let mut text = format!("hostname {router}\n");
    for (link, port) in network.ports(router) {
        writeln!(text, "!\ninterface {}", port.interface)?;
        let Some(metric) = link.attributes.get("metric") else {
            text += " ip ospf passive\n";
            continue;
        };
        // Quick to start, but as slow as ever to notice a silent failure.
        text += " ip ospf hello-interval 1\n ip ospf dead-interval 40\n";
        writeln!(text, " ip ospf network point-to-point\n ip ospf cost {metric}")?;
        if link.ends.iter().all(|end| has_rsvp(&end.node)) {
            writeln!(text, " link-params\n  enable\n  metric {metric}")?;
            text += "  max-bw 1.25e9\n  max-rsv-bw 1.25e9\n exit-link-params\n";
        }
    }
    let id = network.address(router)?;
    writeln!(text, "!\nrouter ospf\n ospf router-id {id}\n network 10.0.0.0/8 area 0")?;
    if has_rsvp(router) {
        writeln!(text, " capability opaque\n mpls-te on\n mpls-te router-address {id}")?;
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn files(name: &str, text: &str) -> Files {
        Files([(name.to_owned(), text.to_owned())].into())
    }

    #[test]
    fn the_daemons_file_is_read_and_not_run() {
        let text = "zebra=yes\nbgpd=no\n#ripd=yes\nospfd=yes # ours\r\n../../bin/id=yes\n\
                    vtysh_enable=yes\nospfd_options=\"  --daemon -A 127.0.0.1 -a\"";
        assert_eq!(files("daemons", text).daemons(), ["ospfd -A 127.0.0.1 -a", "staticd"]);
        let text = "ospfd=yes\nospfd_instances=1,2";
        assert_eq!(files("daemons", text).daemons(), ["ospfd -n 1", "ospfd -n 2", "staticd"]);
    }

    #[test]
    fn addresses_in_a_vrf_are_set_apart() {
        let text = "interface eth1\n ip address 10.0.0.1/30\n!\ninterface eth2 vrf blue\n ip address 10.0.1.1/24";
        let (addresses, in_vrfs) = files("frr.conf", text).addresses();
        assert_eq!(addresses, [("eth1".to_owned(), "10.0.0.1/30".parse().unwrap())]);
        assert_eq!(in_vrfs, ["eth2"]);
    }
}
