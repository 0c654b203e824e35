//! Writing a lab's folder.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use serde_json::{Map, Value, json};

use super::monitoring::{self, METRICS_PORT};
use super::source::{Source, is_manifest};
use super::tunnels::{pairs_of_edges, reoptimize_soon, weaknesses};
use super::{frr, graft};
use crate::Network;
use crate::config::TOPOLOGY_FILE;
use crate::name::plain_name;
use crate::protected::quick_return;
use crate::site::{Cable, Site};

/// Above so many routers on one machine, BFD is slowed.
const SMALL: usize = 16;

/// The choices in making a lab.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The scheme that protects the tunnels between its hosts.
    pub protection: String,
    /// The container image of its routers and hosts.
    pub image: String,
    /// The nodes of a `.clab.yml` that are to stay as they are.
    pub keep: Vec<String>,
    /// Whether a `.clab.yml` stays as it is, with Switchback added to the nodes that run FRR.
    pub keep_frr: bool,
    /// The time between BFD packets, which the hold-on time then follows.
    pub bfd_interval: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            protection: "segment".into(),
            image: "switchback:latest".into(),
            keep: Vec::new(),
            keep_frr: false,
            bfd_interval: None,
        }
    }
}

/// What [`init`] wrote.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Written {
    /// The `.clab.yml`.
    pub file: PathBuf,
    /// How many routers it has.
    pub routers: usize,
    /// Each host, with its address.
    pub hosts: Vec<String>,
    /// What was replaced, renamed, assumed or left out.
    #[serde(skip)]
    pub notes: Vec<String>,
}

/// A lab that is yet to be written.
pub(super) struct Draft {
    pub(super) name: String,
    /// The `.clab.yml`, without Prometheus.
    pub(super) document: Value,
    /// The routers that run Switchback.
    pub(super) network: Network,
    /// The files that are not Switchback's or Prometheus's, by their paths in the folder.
    pub(super) files: Vec<(String, String)>,
    pub(super) hosts: Vec<String>,
    pub(super) notes: Vec<String>,
}

/// Writes a lab into a new or empty folder. `source` is a `.clab.yml`, a network in any format that
/// the planner reads, or `example:NAME`.
pub fn init(source: &Path, folder: &Path, options: &Options) -> Result<Written> {
    let mut draft = if options.keep_frr {
        ensure!(is_manifest(source), "--keep-frr needs a .clab.yml with FRR routers");
        graft::draft(source, options)?
    } else {
        draft(Source::read(source, options)?, options)?
    };
    watch(&mut draft.network, options.bfd_interval)?;
    reoptimize_soon(&mut draft.network);
    draft.notes.extend(weaknesses(&draft.network)?);
    monitoring::add_node(&mut draft.document["topology"]["nodes"]);
    let network = &draft.network;

    let manifest = format!("{}.clab.yml", draft.name);
    let mut files = vec![
        (manifest.clone(), serde_norway::to_string(&draft.document)?),
        (TOPOLOGY_FILE.into(), network.topology_file()),
    ];
    files.extend(monitoring::files(&draft.name, network)?);
    files.append(&mut draft.files);
    for router in network.routers() {
        let file = format!("{router}.toml");
        ensure!(file != TOPOLOGY_FILE, "a router cannot be named {router:?}");
        files.push((file, network.config_file(router)?));
    }
    let write = || {
        fs::create_dir_all(folder)?;
        ensure!(
            fs::read_dir(folder)?.next().is_none(),
            "it is not empty, and nothing is overwritten"
        );
        for (name, text) in &files {
            let path = folder.join(name);
            path.parent().map(fs::create_dir_all).transpose()?;
            fs::write(path, text)?;
        }
        Ok(())
    };
    write().with_context(|| format!("cannot write a lab into {}", folder.display()))?;
    let Draft { network, hosts, notes, .. } = draft;
    Ok(Written { file: folder.join(manifest), routers: network.routers.len(), hosts, notes })
}

fn draft(mut source: Source, options: &Options) -> Result<Draft> {
    ensure!(
        !source.network.routers.is_empty(),
        "the topology has no linked nodes to make routers of"
    );
    furnish(&mut source, &options.protection)?;
    let document = containerlab(&source, &options.image);
    let Source { name, mut network, has_ospf, frr_only, notes, .. } = source;
    // Refuses the names that could not be deployed.
    Site::new("", network.routers().chain(network.hosts()), network.cables())?;
    let hosts = network.hosts().map(|host| Ok(format!("{host}={}", network.address(host)?)));
    let hosts = hosts.collect::<Result<_>>()?;

    let has_rsvp = |router: &str| frr_only.iter().all(|it| it != router);
    let mut files = Vec::from_iter(has_ospf.then(|| ("frr/daemons".into(), frr::DAEMONS.into())));
    for router in network.routers().filter(|_| has_ospf) {
        files.push((format!("frr/{router}.conf"), frr::ospf_config(&network, router, has_rsvp)?));
    }
    // To Switchback, a router of FRR alone is no more than a host.
    network.routers.retain(|router| has_rsvp(&router.name));
    for link in &mut network.links {
        link.to_host |= link.ends.iter().any(|end| !has_rsvp(&end.node));
    }
    Ok(Draft { name, document, network, files, hosts, notes })
}

/// Gives the routers BFD, and puts their sockets where a lab looks for them.
fn watch(network: &mut Network, chosen: Option<Duration>) -> Result<()> {
    let usual = Duration::from_millis(if network.routers.len() <= SMALL { 10 } else { 100 });
    network.watch_links(chosen.unwrap_or(usual))?;
    if let Some(interval) = chosen {
        network.hold_on_for(interval)?;
    }
    network.configure_all(&format!(
        "control-socket = '/run/switchback/control.sock'\nmetrics-listen = '0.0.0.0:{METRICS_PORT}'"
    ))?;
    Ok(())
}

/// Adds what makes a lab worth running: two hosts at least, and tunnels between the hosts.
fn furnish(source: &mut Source, scheme: &str) -> Result<()> {
    let network = &mut source.network;
    let routers: Vec<_> = network.routers().map(str::to_owned).collect();
    let names = network
        .routers()
        .chain(network.hosts())
        .chain(source.kept_nodes.keys().map(String::as_str));
    let mut taken: BTreeSet<_> = names.map(str::to_lowercase).collect();
    let has_hosts = |network: &Network, router: &str| !network.host_subnets(router).is_empty();
    for (router, number) in [routers.first(), routers.last()].into_iter().flatten().zip(1..) {
        if routers.iter().filter(|it| has_hosts(network, it)).count() < 2
            && !has_hosts(network, router)
        {
            let host = plain_name(&format!("h{number}"), &mut taken);
            network.host(&host, router);
            if let Some(link) = network.links.last_mut() {
                link.ends[0].interface = "to-host".into();
            }
            source.notes.push(format!("the host {host} is added behind {router}"));
        }
    }
    let edges: Vec<_> = routers.iter().filter(|router| has_hosts(network, router)).collect();
    for (head, tail) in pairs_of_edges(&edges) {
        if !network.has_tunnel(head, tail) {
            network.tunnel(head, tail, &quick_return(scheme))?;
        }
    }
    Ok(())
}

fn containerlab(source: &Source, image: &str) -> Value {
    let network = &source.network;
    let mut nodes = Map::new();
    for node in network.routers().chain(network.hosts()) {
        let mut settings = json!({"kind": "linux", "image": image, "cmd": "sleep infinity"});
        let is_router = network.find_router(node).is_ok();
        if is_router && source.frr_only.iter().all(|it| it != node) {
            run_router(&mut settings, node);
        }
        if is_router && source.has_ospf {
            append(&mut settings["binds"], format!("frr/daemons:{}/daemons", frr::FOLDER));
            append(&mut settings["binds"], format!("frr/{node}.conf:{}/frr.conf", frr::FOLDER));
        }
        settings["sysctls"] =
            network.sysctls(node).map(|(key, value)| (key, Value::from(value))).collect();
        let commands = network
            .node_commands(node)
            .chain(network.ports(node).flat_map(|(link, port)| link.commands(port)));
        settings["exec"] = commands.map(|line| format!("ip {line}")).collect();
        nodes.insert(node.to_owned(), settings);
    }
    nodes.extend(source.kept_nodes.clone());
    let link = |Cable { ends, mtu }: &Cable| json!({"endpoints": ends.each_ref().map(|end| format!("{}:{}", end.node, end.interface)), "mtu": mtu});
    let links: Vec<_> = network.cables().iter().chain(&source.kept_cables).map(link).collect();
    json!({"name": source.name, "topology": {"nodes": nodes, "links": links}})
}

/// Makes a node's container run Switchback.
pub(super) fn run_router(settings: &mut Value, node: &str) {
    settings["cmd"] = format!("switchback daemon --config /lab/{node}.toml").into();
    append(&mut settings["binds"], ".:/lab:ro".into());
}

/// Adds to a setting that is a list, or is not there yet.
pub(super) fn append(list: &mut Value, item: String) {
    match list.as_array_mut() {
        Some(items) => items.push(item.into()),
        None => *list = json!([item]),
    }
}
