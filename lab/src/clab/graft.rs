//! Adding Switchback to somebody's lab of FRR routers.
//!
//! Their nodes, links, addresses and FRR's files all stay. Each FRR router moves to the image that
//! has both programs, and gets a configuration made from the addresses that it is found to have.
//! The topology comes from a file, so it does not matter which protocols FRR runs.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnetwork::Ipv4Network;
use serde_json::{Map, Value, json};

use super::frr;
use super::init::{Draft, Options, append, run_router};
use super::manifest::Manifest;
use super::tunnels::pairs_of_edges;
use crate::Network;
use crate::name::{check_name, is_interface_name, plain_name};
use crate::protected::quick_return;
use crate::site::{Cable, Plug};

/// An address that the lab gives to an interface.
struct Address {
    node: String,
    interface: String,
    subnet: Ipv4Network,
}

struct Graft<'a> {
    manifest: &'a Manifest,
    addresses: Vec<Address>,
    /// The interfaces that are in a VRF, a bridge or a bond.
    enslaved: Vec<Plug>,
    /// Where the addresses that are ours begin.
    found: usize,
    network: Network,
    notes: Vec<String>,
}

pub(super) fn draft(path: &Path, options: &Options) -> Result<Draft> {
    let manifest = Manifest::load(path)?;
    manifest.check_nodes(&options.keep)?;
    let mut graft = Graft::survey(&manifest, &options.keep)?;
    graft.join()?;
    graft.add_tunnels(&options.protection)?;

    let mut document = manifest.document.clone();
    let name = plain_name(&manifest.name, &mut BTreeSet::new());
    let nodes =
        manifest.nodes.keys().map(|node| (node.clone(), graft.settings(node, &options.image)));
    let nodes: Value = nodes.collect();
    document["name"] = name.as_str().into();
    // Prometheus looks for the routers under their usual names.
    document.as_object_mut().and_then(|it| it.shift_remove("prefix"));
    document["topology"] = json!({"nodes": nodes, "links": manifest.document["topology"]["links"]});
    let of_hosts = graft.addresses.iter().filter(|it| !manifest.runs_frr(&it.node));
    let hosts = of_hosts.map(|it| format!("{}={}", it.node, it.subnet.ip())).collect();
    let Graft { network, notes, .. } = graft;
    Ok(Draft { name, document, network, files: Vec::new(), hosts, notes })
}

impl<'a> Graft<'a> {
    /// Finds the routers, and every address that FRR's files and the `exec` lines give.
    fn survey(manifest: &'a Manifest, keep: &[String]) -> Result<Self> {
        let (mut addresses, mut enslaved, mut routers) = (Vec::new(), Vec::new(), Vec::new());
        for node in manifest.nodes.keys() {
            let lines = manifest.exec(node).collect::<Result<Vec<_>>>()?;
            let mut own: Vec<_> = lines.iter().filter_map(|it| added_by(it)).collect();
            let mut taken: Vec<_> = lines.iter().filter_map(|it| enslaved_by(it)).collect();
            let files = frr::Files::read(manifest, node)
                .with_context(|| format!("--keep-frr needs the FRR files that {node} binds"))?;
            if let Some(files) = files {
                let (configured, interfaces) = files.addresses();
                own.extend(configured);
                taken.extend(interfaces);
            }
            own.retain(|(interface, _)| !taken.contains(interface));
            enslaved
                .extend(taken.into_iter().map(|interface| Plug { node: node.clone(), interface }));
            let address = |(interface, subnet)| Address { node: node.clone(), interface, subnet };
            addresses.extend(own.into_iter().map(address));
            if manifest.runs_frr(node) && !keep.contains(node) {
                routers.push(check_name(node)?);
            }
        }
        ensure!(
            !routers.is_empty(),
            "--keep-frr found no node that runs FRR: none of kind linux has \"frr\" in its image or binds"
        );
        let (found, network, notes) = (addresses.len(), Network::new(), Vec::new());
        let mut graft = Self { manifest, addresses, enslaved, found, network, notes };
        for router in &routers {
            if manifest.cables.iter().any(|cable| {
                cable.ends.iter().any(|end| end.node == *router) && graft.joins(cable, &routers)
            }) {
                graft.network.router(router);
            } else {
                graft.notes.push(format!(
                    "{router} has no link of its own to another FRR router, and gets no Switchback"
                ));
            }
        }
        ensure!(
            !graft.network.routers.is_empty(),
            "--keep-frr needs two FRR routers joined by a link of their own, not by a switch or in a \
             VRF, and there is none among {}; without it, `lab init` makes routers of switches too",
            routers.join(", ")
        );
        graft.note_changes()?;
        Ok(graft)
    }

    /// Says what will not be as the lab's file has it.
    fn note_changes(&mut self) -> Result<()> {
        let manifest = self.manifest;
        for router in self.network.routers() {
            let settings = &manifest.nodes[router];
            for key in ["entrypoint", "cmd"].into_iter().filter(|key| !settings[key].is_null()) {
                self.notes.push(format!(
                    "{router}'s `{key}` is replaced by what starts Switchback and FRR"
                ));
            }
            if frr::Files::read(manifest, router)?.is_none() {
                self.notes.push(format!(
                    "{router} binds nothing into {}, so FRR will not start there",
                    frr::FOLDER
                ));
            }
        }
        for node in manifest.nodes.keys().filter(|node| manifest.kind(node) != "linux") {
            self.notes.push(format!(
                "{node}, of kind {}, is kept as it is, and its links carry no tunnels",
                manifest.kind(node)
            ));
        }
        Ok(())
    }

    fn joins(&self, Cable { ends, .. }: &Cable, routers: &[&str]) -> bool {
        let fits = |end: &Plug| {
            routers.contains(&&*end.node)
                && is_interface_name(&end.interface)
                && !self.enslaved.contains(end)
        };
        ends[0].node != ends[1].node && ends.iter().all(fits)
    }

    /// Gives the network its router IDs and links: the lab's own addresses, or else new ones.
    fn join(&mut self) -> Result<()> {
        let routers: Vec<_> = self.network.routers().map(str::to_owned).collect();
        for (number, router) in routers.iter().enumerate() {
            let is_own = |it: &Ipv4Network| {
                let mut others = self.addresses.iter().filter(|other| other.node != *router);
                !it.ip().is_loopback() && others.all(|other| other.subnet.ip() != it.ip())
            };
            let own = self.on(router, "lo").find(is_own);
            self.network.routers[number].id = match own {
                Some(address) => address.ip(),
                None => self.assign(router, "lo", self.unused(Ipv4Addr::new(10, 255, 0, 1), 32)?),
            };
        }
        let routers: Vec<_> = routers.iter().map(String::as_str).collect();
        for cable in &self.manifest.cables {
            if self.joins(cable, &routers) {
                let addresses = self.addresses_of(cable)?;
                let link = self.network.link(&cable.ends[0].node, &cable.ends[1].node);
                for ((port, plug), address) in link.ends.iter_mut().zip(&cable.ends).zip(addresses)
                {
                    (port.interface, port.address) = (plug.interface.clone(), address);
                }
            }
        }
        Ok(())
    }

    fn addresses_of(&mut self, Cable { ends: [a, b], .. }: &Cable) -> Result<[Ipv4Addr; 2]> {
        let shared = self.on(&a.node, &a.interface).find_map(|near| {
            let is_peer = |far: &Ipv4Network| near.contains(far.ip()) && near.ip() != far.ip();
            Some([near.ip(), self.on(&b.node, &b.interface).find(is_peer)?.ip()])
        });
        if let Some(addresses) = shared {
            return Ok(addresses);
        }
        let subnet = self.unused(Ipv4Addr::new(10, 2, 1, 0), 24)?;
        let end = |host| Ipv4Network::new(Ipv4Addr::from_bits(subnet.ip().to_bits() + host), 24);
        Ok([
            self.assign(&a.node, &a.interface, end(1)?),
            self.assign(&b.node, &b.interface, end(2)?),
        ])
    }

    /// The first subnet of this length, from `first` on, that overlaps none of the lab's.
    fn unused(&self, first: Ipv4Addr, length: u8) -> Result<Ipv4Network> {
        let nth = |n: u32| Ipv4Addr::from_bits(first.to_bits() + (n << (32 - length)));
        let mut subnets = (0..4096).filter_map(|n| Ipv4Network::new(nth(n), length).ok());
        let overlap = |a: Ipv4Network, b: Ipv4Network| a.contains(b.ip()) || b.contains(a.ip());
        subnets
            .find(|it| self.addresses.iter().all(|used| !overlap(*it, used.subnet)))
            .with_context(|| {
                format!("no address from {first} on is free: give each FRR router's loopback and links one")
            })
    }

    fn assign(&mut self, node: &str, interface: &str, subnet: Ipv4Network) -> Ipv4Addr {
        self.notes.push(format!(
            "{node}:{interface} has no address that can be used, and is given {subnet}"
        ));
        self.addresses.push(Address { node: node.into(), interface: interface.into(), subnet });
        subnet.ip()
    }

    fn on(&self, node: &str, interface: &str) -> impl Iterator<Item = Ipv4Network> {
        let there = move |it: &&Address| it.node == node && it.interface == interface;
        self.addresses.iter().filter(there).map(|it| it.subnet)
    }

    /// The subnets on a router's other links that no other of our routers is on.
    fn edge_subnets(&self, router: &str) -> Vec<String> {
        let is_edge =
            |name: &&str| self.network.ports(router).all(|(_, port)| port.interface != *name);
        let is_alone = |subnet: &Ipv4Network| {
            let mut others = self.addresses.iter().filter(|it| it.node != router);
            !others.any(|it| {
                self.network.find_router(&it.node).is_ok() && subnet.contains(it.subnet.ip())
            })
        };
        let subnets =
            self.manifest.interfaces(router).filter(is_edge).flat_map(|it| self.on(router, it));
        let subnets =
            subnets.filter(is_alone).map(|it| format!("{}/{}", it.network(), it.prefix()));
        subnets.collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn add_tunnels(&mut self, scheme: &str) -> Result<()> {
        let routers: Vec<_> = self.network.routers().map(str::to_owned).collect();
        let mut edges: Vec<_> =
            routers.iter().filter(|it| !self.edge_subnets(it).is_empty()).collect();
        if edges.len() < 2 {
            edges = [routers.first(), routers.last()].into_iter().flatten().collect();
            self.notes.push(format!(
                "fewer than two routers have a subnet of their own, so the tunnels between {} and {} \
                 need `prefixes` to carry anything",
                edges[0], edges[1]
            ));
        }
        for (head, tail) in pairs_of_edges(&edges) {
            let settings =
                format!("{}prefixes = {:?}", quick_return(scheme), self.edge_subnets(tail));
            self.network.tunnel(head, tail, &settings)?;
        }
        Ok(())
    }

    /// A node as the new file has it.
    fn settings(&self, node: &str, image: &str) -> Value {
        let mut settings = self.manifest.relocated(node);
        if self.network.find_router(node).is_err() {
            return settings;
        }
        settings["image"] = image.into();
        if let Some(settings) = settings.as_object_mut() {
            settings.shift_remove("entrypoint");
        }
        run_router(&mut settings, node);
        let sysctls = self.network.sysctls(node).filter(|(key, _)| key.starts_with("net.ipv4."));
        let mut sysctls: Map<_, _> =
            sysctls.map(|(key, value)| (key.into(), value.into())).collect();
        sysctls.extend(settings["sysctls"].as_object().cloned().unwrap_or_default());
        settings["sysctls"] = sysctls.into();
        for Address { interface, subnet, .. } in
            self.addresses[self.found..].iter().filter(|it| it.node == node)
        {
            append(&mut settings["exec"], format!("ip address add {subnet} dev {interface}"));
        }
        settings
    }
}

/// The interface and address of `ip address add ADDRESS dev INTERFACE`, however it is shortened.
fn added_by(words: &[String]) -> Option<(String, Ipv4Network)> {
    let words: Vec<_> = words.iter().map(String::as_str).filter(|word| *word != "-4").collect();
    let ["ip", object, verb, ref rest @ ..] = words[..] else { return None };
    let adds = "address".starts_with(object) && ("add".starts_with(verb) || verb == "replace");
    let interface = rest.windows(2).find(|pair| adds && pair[0] == "dev")?[1];
    Some((interface.to_owned(), rest.iter().find_map(|word| word.parse().ok())?))
}

/// The interface that `ip link set` puts in a VRF, a bridge or a bond.
fn enslaved_by(words: &[String]) -> Option<String> {
    let words: Vec<_> = words.iter().map(String::as_str).filter(|word| *word != "dev").collect();
    let ["ip", object, _, interface, ref rest @ ..] = words[..] else { return None };
    let enslaves =
        "link".starts_with(object) && (rest.contains(&"master") || rest.contains(&"vrf"));
    enslaves.then(|| interface.to_owned())
}
