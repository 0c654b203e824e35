//! LDP through the real binary: beside FRR's ldpd, carrying traffic, and under abuse.

mod faults;
mod frr;
mod traffic;

use std::fmt::Write;
use std::ops::Range;

use anyhow::{Result, ensure};
use serde_json::Value;
use switchback_lab::{Lab, Network, wait_until};

use crate::common::{self, BINARY, metric, rows};

/// Turns LDP on between the routers. They get no topology, so their routes are the test's.
fn ldp_only(network: &mut Network) -> Result<()> {
    network.configure_interfaces("ldp = true\nrsvp = false")?;
    network.configure_all("topology = {}\nldp.hello-interval = '1s'").map(drop)
}

/// Routes a prefix through these neighbours.
fn route(lab: &Lab, router: &str, prefix: &str, via: &[&str]) -> Result<()> {
    let mut line = format!("ip route replace {prefix}");
    for neighbor in via {
        write!(line, " nexthop via {}", lab.network().port(neighbor, router)?.address)?;
    }
    lab.node(router)?.shell(&line).map(drop)
}

/// Routes each router of a row to the loopbacks and hosts of the others.
fn route_along(lab: &Lab, row: &[&str]) -> Result<()> {
    for (here, router) in row.iter().enumerate() {
        for (there, other) in row.iter().enumerate().filter(|&(there, _)| there != here) {
            let next = row[if there < here { here - 1 } else { here + 1 }];
            route(lab, router, &lab.network().address(other)?.to_string(), &[next])?;
            for subnet in lab.network().host_subnets(other) {
                route(lab, router, &subnet.to_string(), &[next])?;
            }
        }
    }
    Ok(())
}

/// Adds or deletes many host routes in 20.0.0.0/8, in one burst.
fn bulk_routes(lab: &Lab, router: &str, verb: &str, hosts: Range<u32>, via: &str) -> Result<()> {
    let line =
        |n| format!("route {verb} {} via {via}\n", std::net::Ipv4Addr::from(0x1400_0000 + n));
    let script = lab.folder().join("routes");
    std::fs::write(&script, hosts.map(line).collect::<String>())?;
    lab.node(router)?.shell(&format!("ip -batch {}", script.display())).map(drop)
}

/// Waits until a router has exactly this many operational sessions, and gives its neighbours.
fn wait_for_sessions(lab: &Lab, router: &str, count: usize) -> Result<Value> {
    lab.wait_for(router, "ldp neighbors", |neighbors| {
        rows(neighbors).iter().filter(|row| row["state"] == "operational").count() == count
    })
}

/// Waits until a router uses this many neighbours' labels for a prefix, and gives those labels.
fn wait_for_labels(lab: &Lab, router: &str, prefix: &str, count: usize) -> Result<Vec<u64>> {
    let in_use = |bindings: &Value| -> Vec<u64> {
        let used = rows(bindings).iter().filter(|row| row["in_use"] == true);
        used.filter_map(|row| row["remote_label"].as_u64()).collect()
    };
    let subject = format!("ldp bindings {prefix}");
    Ok(in_use(&lab.wait_for(router, &subject, |bindings| in_use(bindings).len() == count)?))
}

/// Waits until a metric, written without the prefix `switchback_ldp_`, has this value.
fn wait_for_count(lab: &Lab, router: &str, series: &str, count: u32) -> Result<()> {
    wait_until(&format!("{series} is {count} on {router}"), || {
        let now = metric(lab, router, &format!("switchback_ldp_{series}"))?;
        ensure!(now == f64::from(count), "it is {now}");
        Ok(true)
    })
}

fn expect_no_session_lost(lab: &Lab, router: &str) -> Result<()> {
    ensure!(
        metric(lab, router, "switchback_ldp_sessions_lost_total")? == 0.0,
        "{router} lost a session"
    );
    Ok(())
}

/// Waits until one of the kernel's counters has left zero.
fn wait_for_kernel_count(lab: &Lab, router: &str, counter: &str) -> Result<()> {
    wait_until(&format!("{router} counts a {counter}"), || {
        let answer = lab.node(router)?.shell(&format!("nstat -asz {counter}"))?;
        Ok(answer.split_whitespace().nth(2).is_some_and(|count| count != "0"))
    })
}

fn reload(lab: &mut Lab, router: &str, settings: &str) -> Result<()> {
    common::reload(lab, router, |network| network.configure(router, settings))
}
