//! RSVP-TE against freeRtr, whose jar `SWITCHBACK_FREERTR_JAR` names.
//!
//! freeRtr has an IP stack of its own and takes its frames over UDP. So its node's kernel loses its
//! addresses, and socat joins each interface to a port on that namespace's loopback.

use std::ffi::OsString;
use std::fmt::Write;
use std::fs;

use anyhow::{Result, ensure};
use serde_json::Value;
use switchback_lab::{Lab, Network, Process};

use crate::common::{BINARY, bare_line, rows, wait_for_all};

fn jar() -> Result<Option<OsString>> {
    let Some(jar) = std::env::var_os("SWITCHBACK_FREERTR_JAR") else {
        eprintln!("skipped: SWITCHBACK_FREERTR_JAR is not set");
        return Ok(None);
    };
    ensure!(fs::exists(&jar)?, "SWITCHBACK_FREERTR_JAR names {jar:?}, which does not exist");
    Ok(Some(jar))
}

/// Runs freeRtr on `router`, with `more` after the configuration of its interfaces.
fn start_freertr(
    lab: &Lab,
    jar: &OsString,
    router: &str,
    neighbors: &[&str],
    more: &str,
) -> Result<Vec<Process>> {
    const RSVP: &str = " mpls enable\n mpls rsvp4\n exit";
    let (node, log, id) =
        (lab.node(router)?, lab.folder().join("freertr.log"), lab.network().address(router)?);
    let mut hardware = String::new();
    let mut software = String::from("vrf def v1\n rd 1:1\n exit\n");
    writeln!(software, "int lo0\n vrf for v1\n ipv4 addr {id} 255.255.255.255\n{RSVP}")?;
    node.shell("sysctl -w net.ipv4.ip_forward=0")?;
    node.shell(&format!("ip address del {id}/32 dev lo"))?;

    let mut processes = Vec::new();
    for (number, neighbor) in (1..).zip(neighbors) {
        let port = lab.network().port(router, neighbor)?;
        let (own, relay) = (20_000 + number, 21_000 + number);
        writeln!(
            hardware,
            "int eth{number} eth 0200.0000.000{number} 127.0.0.1 {own} 127.0.0.1 {relay}"
        )?;
        writeln!(
            software,
            "int eth{number}\n vrf for v1\n ipv4 addr {} 255.255.255.0\n{RSVP}",
            port.address
        )?;
        node.shell(&format!("ip address flush dev {}", port.interface))?;
        let ends = [
            format!("INTERFACE:{}", port.interface),
            format!("UDP-DATAGRAM:127.0.0.1:{own},bind=127.0.0.1:{relay}"),
        ];
        processes.push(Process::spawn(node.command("socat").args(ends), &log)?);
    }
    let files = ["freertr-hw.txt", "freertr-sw.txt"].map(|name| lab.folder().join(name));
    fs::write(&files[0], hardware)?;
    fs::write(&files[1], software + more)?;
    let mut java = node.command("java");
    java.current_dir(lab.folder()).arg("-jar").arg(jar).arg("routers").args(files);
    processes.push(Process::spawn(&mut java, &log)?);
    Ok(processes)
}

fn route(network: &Network, from: &str, via: &str, to: &str) -> Result<String> {
    let (id, next_hop) = (network.address(to)?, network.port(via, from)?.address);
    Ok(format!("ipv4 route v1 {id} 255.255.255.255 {next_hop}\n"))
}

/// Checks that a router has dropped nothing that freeRtr sent for being malformed or refused.
fn assert_all_understood(lab: &Lab, router: &str) -> Result<()> {
    let counters = lab.show(router, "rsvp counters")?;
    let is_fault = |row: &&Value| row["counter"] == "discarded" && row["detail"] != "no-state";
    assert_eq!(rows(&counters).iter().filter(is_fault).collect::<Vec<_>>(), [&Value::Null; 0]);
    Ok(())
}

/// freeRtr has no route to either host, so the ping can only cross it labelled.
#[test]
fn freertr_is_transit_for_our_tunnels() -> Result<()> {
    let Some(jar) = jar()? else { return Ok(()) };
    let mut network = bare_line();
    network.tunnel("r1", "r3", "")?.tunnel("r3", "r1", "")?;
    let routes = route(&network, "r2", "r1", "r1")? + &route(&network, "r2", "r3", "r3")?;
    let mut lab = Lab::build(network)?;
    let _freertr = start_freertr(&lab, &jar, "r2", &["r1", "r3"], &routes)?;
    lab.start(BINARY, &["r1", "r3"])?;

    lab.ping("h1", "h3")?;
    wait_for_all(&lab, "r1", "rsvp neighbors", |it| {
        it["hello"] == "unanswered" && rows(&it["features"]).is_empty()
    })?;
    assert_all_understood(&lab, "r3")?;
    // Its PathTear must get through too.
    lab.stop("r1")?;
    lab.wait_for("r3", "lsps", |lsps| rows(lsps).iter().all(|lsp| lsp["name"] != "r1-r3"))?;
    Ok(())
}

/// The ping goes out on freeRtr's tunnel, whose loose hop r2 expands, and comes back on ours.
#[test]
fn freertr_is_head_and_tail_across_our_transit() -> Result<()> {
    let Some(jar) = jar()? else { return Ok(()) };
    let mut network = bare_line();
    network.tunnel("r3", "r1", "")?;
    let (tail, hosts) = (network.address("r3")?, network.host_subnets("r3")[0]);
    let mut more = route(&network, "r1", "r2", "r3")?;
    writeln!(
        more,
        "int tun1\n bandwidth 10000\n tun vrf v1\n tun sou lo0\n tun dest {tail}\n tun mod p2pte"
    )?;
    writeln!(more, " vrf for v1\n ipv4 addr 192.0.2.1 255.255.255.252\n exit")?;
    writeln!(more, "ipv4 route v1 {} {} 192.0.2.2", hosts.network(), hosts.mask())?;
    let mut lab = Lab::build(network)?;
    lab.start(BINARY, &["r2", "r3"])?;
    let _freertr = start_freertr(&lab, &jar, "r1", &["r2", "h1"], &more)?;

    lab.ping("h1", "h3")?;
    let lsps =
        wait_for_all(&lab, "r2", "lsps", |lsp| lsp["state"] == "up" && lsp["role"] == "transit")?;
    assert!(
        rows(&lsps)
            .iter()
            .any(|lsp| lsp["name"].as_str().is_some_and(|name| name.ends_with("tunnel1")))
    );
    assert_all_understood(&lab, "r2")
}
