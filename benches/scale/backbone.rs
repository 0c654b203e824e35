//! germany50 as fifty daemons, with a `segment` tunnel for each of its demands.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::Value;
use switchback_lab::{Cut, Lab, Network, pause};
use switchback_topology::import;

use crate::common::{self, percentile};
use crate::{SEGMENT, mebibytes};

const PACE: Duration = Duration::from_millis(1);

/// A tunnel: its number, its head and its tail.
type Demand = (u32, [String; 2]);

pub(crate) fn run() -> Result<()> {
    let Some(data) = std::env::var_os("SWITCHBACK_REFERENCE_DATA") else {
        println!("backbone: skipped, since SWITCHBACK_REFERENCE_DATA is not set");
        return Ok(());
    };
    let source = import::Network::load(&Path::new(&data).join("topologies/germany50.json"))?;
    let (network, demands) = describe(&source)?;
    let mut lab = Lab::build(network)?;
    lab.network().routers().try_for_each(|router| lab.receive_numbered(&host(router)))?;
    let began = Instant::now();
    lab.start_all(env!("CARGO_BIN_EXE_switchback"))?;
    let links = busiest_links(&lab, &demands)?;
    let start_up = began.elapsed();

    let mut outages = Vec::new();
    for ([a, b], (number, ends)) in links.iter().take(common::cuts(20)?) {
        let kind = [Cut::Carrier, Cut::Silent][outages.len() % 2];
        wait_until_protected(&lab)?;
        let [from, to] = ends.each_ref().map(|end| host(end));
        let traffic = lab.numbered_traffic([&from, &to], *number..number + 1, PACE)?;
        lab.cut(a, b, kind)?;
        pause(Duration::from_secs(1))?;
        let outage = traffic.finish()?.outage;
        eprintln!("{a}-{b}, {kind}: {outage:?}");
        outages.push(outage);
        for (number, ends) in &demands {
            let [from, to] = ends.each_ref().map(|end| host(end));
            lab.wait_for_numbered([&from, &to], *number..number + 1)?;
        }
        lab.repair(a, b)?;
    }

    let sizes = lab.network().routers().map(|router| lab.daemon(router)?.memory());
    let largest = sizes.collect::<Result<Vec<_>>>()?.into_iter().max().unwrap_or_default();
    let worst = |first| {
        percentile(&outages.iter().copied().skip(first).step_by(2).collect::<Vec<_>>(), 100)
    };
    println!(
        "\ngermany50 with {} tunnels, of which all carried traffic during each cut:\n",
        demands.len()
    );
    println!(
        "| until all are protected, s | cuts | worst carrier outage, ms | worst silent | largest daemon, MiB |"
    );
    println!("|---|---|---|---|---|");
    println!(
        "| {:.1} | {} | {:.1} | {:.1} | {:.1} |",
        start_up.as_secs_f64(),
        outages.len(),
        worst(0),
        worst(1),
        mebibytes(largest)
    );
    Ok(())
}

/// Timers that scores of daemons on one machine can keep to.
pub(crate) fn slow_down(network: &mut Network) -> Result<()> {
    network.configure_interfaces("bfd = { interval = '100ms', multiplier = 3 }")?;
    network.configure_all("recovery = { hold-on = '200ms', wait-to-restore = '200ms' }")?;
    Ok(())
}

pub(crate) fn host(router: &str) -> String {
    format!("h-{router}")
}

fn describe(source: &import::Network) -> Result<(Network, Vec<Demand>)> {
    let (mut network, name) = (Network::new(), |router| source.topology.name(router));
    for (_, link) in source.topology.links() {
        network.link(&name(link.ends[0].router), &name(link.ends[1].router)).metric(link.metric);
    }
    for router in source.topology.nodes().map(|node| name(node.router_id)) {
        network.host(&host(&router), &router);
    }
    slow_down(&mut network)?;
    let ends = source.demands.iter().map(|demand| [demand.from, demand.to].map(name));
    let demands: Vec<Demand> = (0..).zip(ends).collect();
    for (number, [head, tail]) in &demands {
        network.numbered_tunnels([head, tail], *number..number + 1, SEGMENT)?;
    }
    Ok((network, demands))
}

/// Gives every router's tunnels, once all are protected and on their working routes.
pub(crate) fn wait_until_protected(lab: &Lab) -> Result<Vec<Value>> {
    let is_ready = |tunnel: &Value| tunnel["protected"] == true && tunnel["active"] == "working";
    let mut tunnels = Vec::new();
    for router in lab.network().routers() {
        lab.wait_for_bfd(router)?;
        tunnels.extend(lab.wait_for_each(router, "tunnels", is_ready)?);
    }
    Ok(tunnels)
}

/// The links in use, those with the most tunnels first, each with one of its tunnels.
fn busiest_links(lab: &Lab, demands: &[Demand]) -> Result<Vec<([String; 2], Demand)>> {
    let mut users = BTreeMap::<[String; 2], Vec<usize>>::new();
    for tunnel in wait_until_protected(lab)? {
        let number = tunnel["name"].as_str().context("a tunnel has no name")?[1..].parse()?;
        let route: Vec<String> = serde_json::from_value(tunnel["route"].clone())?;
        for [a, b] in route.array_windows() {
            users.entry([a.min(b).clone(), a.max(b).clone()]).or_default().push(number);
        }
    }
    let mut links: Vec<_> = users.into_iter().collect();
    links.sort_by_key(|(_, users)| std::cmp::Reverse(users.len()));
    Ok(links.into_iter().map(|(link, users)| (link, demands[users[0]].clone())).collect())
}
