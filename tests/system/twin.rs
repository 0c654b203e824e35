//! The simulator and the planner against real daemons, on the same lab.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use switchback_lab::{Cut, Lab, Network, wait_until};

use crate::common::{BINARY, PACE, relax, rows, start};
use crate::planning::{Desk, number};

/// Probes that a loaded machine can keep to.
const PROBES: &str = "oam = { probe = 'ffd', interval = '200ms' }";

/// Two rows of three routers, with no two routes of the same length.
fn grid() -> Result<Network> {
    let mut network = Network::new();
    let links = [("a", "b", 10), ("b", "c", 11), ("d", "e", 13), ("e", "f", 17)];
    for (a, b, metric) in links.into_iter().chain([("a", "d", 19), ("b", "e", 23), ("c", "f", 29)])
    {
        network.link(a, b).metric(metric);
    }
    relax(&mut network)?;
    Ok(network)
}

fn show_all(lab: &Lab, subject: &str) -> Result<Vec<(String, Value)>> {
    let mut all = Vec::new();
    for router in lab.network().routers() {
        all.extend(
            rows(&lab.show(router, subject)?).iter().map(|row| (router.to_owned(), row.clone())),
        );
    }
    Ok(all)
}

/// Each tunnel's two routes, by name.
fn real_routes(lab: &Lab) -> Result<Value> {
    let entry = |(_, row): &(_, Value)| {
        (row["name"].to_string(), json!([row["route"], row["backup_route"]]))
    };
    Ok(show_all(lab, "tunnels")?.iter().map(entry).collect())
}

fn routes(lsps: &Value, working: &str) -> Value {
    rows(lsps)
        .iter()
        .map(|lsp| (lsp["name"].to_string(), json!([lsp[working], lsp["backup"]])))
        .collect()
}

/// What is reserved, or set aside too.
const RESERVED: &[&str] = &["reserved"];
const HELD: &[&str] = &["reserved", "shared"];

/// The sum of some columns on each link in each direction, in Mbit/s.
fn real_capacity(lab: &Lab, columns: &[&str]) -> Result<Value> {
    let entry = |(router, row): &(String, Value)| {
        let total: f64 = columns.iter().map(|&column| number(&row[column])).sum();
        (format!("{}{}", json!(router), row["neighbor"]), total / 1e6)
    };
    Ok(show_all(lab, "capacity")?.iter().map(entry).collect())
}

fn capacity(links: &Value, beyond_working: &str) -> Value {
    let total = |link: &Value| number(&link["working"]) + number(&link[beyond_working]);
    rows(links)
        .iter()
        .map(|link| (format!("{}{}", link["from"], link["to"]), total(link)))
        .collect()
}

fn sorted<'a>(routes: impl Iterator<Item = &'a Value>) -> Value {
    let mut routes: Vec<_> = routes.map(Value::to_string).collect();
    routes.sort();
    routes.into()
}

fn wait_for(what: &str, expected: &Value, real: impl Fn() -> Result<Value>) -> Result<()> {
    wait_until(&format!("the daemons' {what} are {expected}"), || {
        let real = real()?;
        ensure!(real == *expected, "they are {real}");
        Ok(true)
    })
}

#[test]
fn the_simulator_and_the_daemons_choose_and_reserve_alike() -> Result<()> {
    let mut network = grid()?;
    network.tunnel("a", "c", "protection = 'segment'\nbandwidth = '30M'")?;
    network.tunnel("b", "c", "protection = 'segment'\nbandwidth = '7M'")?;
    network.tunnel("f", "a", "protection = 'segment'\nbandwidth = '11M'")?;
    network.tunnel("d", "f", &format!("protection = '1+1'\n{PROBES}"))?;
    network.tunnel("e", "d", &format!("protection = 'shared-mesh'\nbandwidth = '3M'\n{PROBES}"))?;
    let lab = start(network)?;

    let desk = Desk::new("", "")?;
    desk.write("cut.toml", "[[event]]\nfail.link = ['b', 'c']")?;
    let study =
        desk.json(&format!("sim {} --script cut.toml --cut carrier", lab.folder().display()))?;
    let simulated = &study["schemes"][0];
    assert!(rows(&simulated["lsps"]).iter().all(|lsp| lsp["protected"] == true), "{simulated}");
    assert!(rows(&simulated["backups"]).len() >= 3 && simulated["recovered"] == 2, "{simulated}");

    wait_for("routes", &routes(&simulated["lsps"], "route"), || real_routes(&lab))?;
    wait_for("backups", &sorted(rows(&simulated["backups"]).iter()), || {
        let backups = show_all(&lab, "backups")?;
        Ok(sorted(
            backups.iter().filter(|(_, row)| row["state"] == "up").map(|(_, row)| &row["route"]),
        ))
    })?;
    wait_for("reservations", &capacity(&simulated["capacity"], "held"), || {
        real_capacity(&lab, HELD)
    })?;
    lab.cut("b", "c", Cut::Carrier)?;

    // The simulator gives each link's most, and so does this. What is set aside anew is for a
    // further failure, and does not count.
    let mut most: BTreeMap<String, f64> =
        serde_json::from_value(capacity(&simulated["capacity"], "held"))?;
    let expected = capacity(&simulated["capacity"], "spare");
    wait_until(&format!("the daemons have reserved {expected}"), || {
        let now = real_capacity(&lab, RESERVED)?;
        most.iter_mut().for_each(|(link, most)| *most = most.max(number(&now[link])));
        ensure!(json!(most) == expected, "they have {most:?}");
        Ok(true)
    })
}

#[test]
fn daemons_signal_a_plan_as_given() -> Result<()> {
    let mut network = grid()?;
    for (head, tail) in [("a", "d"), ("c", "f"), ("b", "e"), ("a", "c"), ("f", "d")] {
        network.tunnel(head, tail, &format!("protection = 'shared-mesh'\n{PROBES}"))?;
    }
    network.host("h1", "a").host("h2", "e").tunnel(
        "a",
        "e",
        &format!("protection = 'shared-mesh'\n{PROBES}"),
    )?;
    let mut lab = Lab::build(network)?;
    let desk = Desk::new("", "")?;
    let plan = desk.json(&format!(
        "plan {} --failures node --effort 0.1 --write out",
        lab.folder().display()
    ))?;
    for file in fs::read_dir(desk.path("out"))? {
        let file = file?;
        fs::copy(file.path(), lab.folder().join(file.file_name()))?;
    }
    lab.start_all(BINARY)?;

    wait_for("routes", &routes(&plan["lsps"], "working"), || real_routes(&lab))?;
    wait_for("reservations", &capacity(&plan["links"], "spare"), || real_capacity(&lab, HELD))?;
    let traffic = lab.traffic("h1", "h2", PACE)?;
    lab.cut("d", "e", Cut::Carrier)?;
    lab.wait_for("a", "tunnels", |tunnels| {
        rows(tunnels).iter().any(|row| row["active"] == "backup")
    })?;
    traffic.finish().map(drop)
}
