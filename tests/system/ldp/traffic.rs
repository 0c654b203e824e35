//! Packets on LDP's LSPs.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use switchback_lab::{Capture, Cut, Lab, Network, wait_until};

use super::*;
use crate::common::{bulk_tcp, has_packet};

const PACE: Duration = Duration::from_millis(2);
/// The subnet of the second host that a network names.
const FAR: &str = "10.1.2.0/24";

/// Waits until a packet for the far host is seen with exactly these labels, outermost first.
fn wait_for_stack(capture: &Capture, labels: &[u64]) -> Result<()> {
    let expected = labels.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
    wait_until(&format!("a packet has the labels [{expected}]"), || {
        let seen = capture.so_far().fields("ip.dst == 10.1.2.2", &["mpls.label", "ip.dst"])?;
        Ok(seen.iter().any(|fields| fields[0] == expected))
    })
}

/// h1 - r1 - r2 - r3 - r4 - h4, not yet started.
fn row(settings: &str) -> Result<Lab> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3", "r4"]).host("h1", "r1").host("h4", "r4");
    ldp_only(&mut network)?;
    network.configure_all(settings)?;
    let lab = Lab::build(network)?;
    route_along(&lab, &["r1", "r2", "r3", "r4"])?;
    Ok(lab)
}

/// With IP forwarding off, what still gets through a router was label-switched.
fn labels_only(lab: &Lab, routers: &[&str]) -> Result<()> {
    routers.iter().try_for_each(|router| {
        lab.node(router)?.shell("echo 0 > /proc/sys/net/ipv4/ip_forward").map(drop)
    })
}

#[test]
fn traffic_is_pushed_swapped_and_popped_with_either_null() -> Result<()> {
    let mut lab = row("")?;
    labels_only(&lab, &["r2", "r3"])?;
    lab.start_all(BINARY)?;
    let captures = [lab.capture("r1", "r2")?, lab.capture("r2", "r3")?, lab.capture("r3", "r4")?];
    let traffic = lab.traffic("h1", "h4", 10 * PACE)?;
    wait_for_stack(&captures[0], &wait_for_labels(&lab, "r1", FAR, 1)?)?;
    wait_for_stack(&captures[1], &wait_for_labels(&lab, "r2", FAR, 1)?)?;
    wait_for_stack(&captures[2], &[])?;

    reload(&mut lab, "r4", "ldp.explicit-null = true")?;
    wait_for_stack(&captures[2], &[0])?;
    traffic.finish()?;
    lab.ping("h4", "h1")?;
    lab.ping("r1", "r4")?;
    bulk_tcp(&lab, "h1", "h4")?;
    // The session now runs under label 0 too, and GTSM must still find its TTL whole.
    route(&lab, "r3", "30.0.0.0/8", &["r4"])?;
    lab.wait_for("r4", "ldp bindings 30.0.0.0/8", |rows| rows[0]["remote_label"].is_u64()).map(drop)
}

#[test]
fn ipv6_alone_is_label_switched_too() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3"]);
    ldp_only(&mut network)?;
    for n in 1..=3 {
        let settings = format!(
            "[ldp]\nipv4 = false\nexplicit-null = true\ntransport-address-ipv6 = '2001:db8::{n}'"
        );
        network.configure(&format!("r{n}"), &settings)?;
    }
    let mut lab = Lab::build(network)?;
    for (n, m, others) in [(1, 2, "2 3"), (2, 1, "1"), (2, 3, "3"), (3, 2, "1 2")] {
        let (router, neighbor) = (format!("r{n}"), format!("r{m}"));
        let link = &lab.network().port(&router, &neighbor)?.interface;
        lab.node(&router)?.shell(&format!(
            "ip address replace 2001:db8::{n} dev lo; ip address add fe80::{n}/64 dev {link}
             for to in {others}; do ip route add 2001:db8::$to via fe80::{m} dev {link}; done"
        ))?;
    }
    lab.start_all(BINARY)?;
    assert_eq!(wait_for_labels(&lab, "r2", "2001:db8::3/128", 1)?, [2]);
    wait_for_labels(&lab, "r1", "2001:db8::3/128", 1)?;
    wait_for_labels(&lab, "r3", "2001:db8::1/128", 1)?;
    lab.node("r2")?.shell("echo 0 > /proc/sys/net/ipv6/conf/all/forwarding")?;
    wait_until("r3 answers", || {
        lab.node("r1")?.shell("ping -c 1 -W 1 -I 2001:db8::1 2001:db8::3").map(|_| true)
    })?;
    assert!(
        rows(&lab.show("r1", "ldp bindings")?)
            .iter()
            .all(|row| row["prefix"].to_string().contains(':'))
    );
    Ok(())
}

#[test]
fn flows_spread_over_equal_cost_paths_and_merge_again() -> Result<()> {
    // h1 - r1 <(r2, r3)> r4 - r5 - h5
    let mut network = Network::new();
    network
        .path(&["r1", "r2", "r4", "r5"])
        .path(&["r1", "r3", "r4"])
        .host("h1", "r1")
        .host("h5", "r5");
    ldp_only(&mut network)?;
    let mut lab = Lab::build(network)?;
    route_along(&lab, &["r1", "r3", "r4"])?;
    route_along(&lab, &["r1", "r2", "r4", "r5"])?;
    route(&lab, "r3", FAR, &["r4"])?;
    route(&lab, "r1", FAR, &["r2", "r3"])?;
    labels_only(&lab, &["r2", "r3", "r4"])?;
    lab.start_all(BINARY)?;
    wait_for_labels(&lab, "r1", FAR, 2)?;
    let merged = wait_for_labels(&lab, "r2", FAR, 1)?;
    assert_eq!(wait_for_labels(&lab, "r3", FAR, 1)?, merged);

    let sink = lab.node("h5")?.enter(|| UdpSocket::bind("10.1.2.2:9000"))??;
    sink.set_nonblocking(true)?;
    let flows = lab.node("h1")?.enter(|| {
        (0..32).map(|_| UdpSocket::bind("10.1.1.2:0")).collect::<Result<Vec<_>, _>>()
    })??;
    let all_arrive = || {
        let mut arrived = BTreeSet::new();
        wait_until("every flow arrives", || {
            flows.iter().try_for_each(|flow| flow.send_to(b"x", "10.1.2.2:9000").map(drop))?;
            arrived
                .extend(std::iter::from_fn(|| sink.recv_from(&mut [0]).ok()).map(|(_, from)| from));
            Ok(arrived.len() == flows.len())
        })
    };
    let captures = [lab.capture("r2", "r4")?, lab.capture("r3", "r4")?];
    all_arrive()?;
    let mut ports = Vec::new();
    for capture in captures {
        wait_for_stack(&capture, &merged)?;
        let seen = capture.finish()?.fields("mpls && udp.dstport == 9000", &["udp.srcport"])?;
        ports.push(BTreeSet::from_iter(seen));
    }
    assert!(ports[0].is_disjoint(&ports[1]), "a flow took both paths");

    lab.cut("r1", "r2", Cut::Carrier)?;
    wait_for_labels(&lab, "r1", FAR, 1)?;
    while sink.recv(&mut [0]).is_ok() {}
    all_arrive()
}

#[test]
fn traffic_goes_on_as_ip_where_ldp_is_turned_off_and_nothing_is_left_there() -> Result<()> {
    let mut lab = row("")?;
    lab.start_all(BINARY)?;
    wait_for_labels(&lab, "r2", FAR, 1)?;
    let switch = |on| {
        format!("interface = [{{ name = 'eth1', ldp = {on} }}, {{ name = 'eth2', ldp = {on} }}]")
    };
    reload(&mut lab, "r3", &switch(false))?;
    lab.wait_for("r3", "forwarding", |entries| rows(entries).is_empty())?;
    assert_eq!(lab.node("r3")?.shell("ss -Hlntu sport = 646")?, "");
    wait_for_labels(&lab, "r2", FAR, 0)?;

    let capture = lab.capture("r1", "r2")?;
    let traffic = lab.traffic("h1", "h4", 10 * PACE)?;
    wait_for_stack(&capture, &wait_for_labels(&lab, "r1", FAR, 1)?)?;
    reload(&mut lab, "r3", &switch(true))?;
    wait_for_labels(&lab, "r2", FAR, 1)?;
    labels_only(&lab, &["r2", "r3"])?;
    traffic.finish().map(drop)
}

#[test]
fn a_graceful_restart_loses_no_packet() -> Result<()> {
    let mut lab =
        row("rsvp.recovery-time = '3s'\n[ldp]\ngraceful-restart = true\nrecovery-time = '8s'")?;
    labels_only(&lab, &["r2", "r3"])?;
    lab.start_all(BINARY)?;
    let traffic = lab.traffic("h1", "h4", PACE)?;
    let (old, entries) =
        (wait_for_labels(&lab, "r1", FAR, 1)?, rows(&lab.show("r2", "forwarding")?).len());

    lab.kill("r2")?;
    lab.wait_for("r1", "ldp neighbors", |neighbors| neighbors[0]["restarting"] == true)?;
    traffic.wait_flowing()?;
    lab.start(BINARY, &["r2"])?;
    lab.wait_for("r1", "ldp neighbors", |neighbors| neighbors[0]["restarting"] == false)?;
    assert_ne!(wait_for_labels(&lab, "r1", FAR, 1)?, old);
    lab.wait_for("r2", "forwarding", |now| {
        rows(now).iter().all(|row| row["stale"] != true) && rows(now).len() >= entries
    })?;
    assert_eq!(traffic.finish()?.lost, 0);
    Ok(())
}

#[test]
fn a_link_with_bfd_rides_out_a_graceful_restart_but_not_a_cut() -> Result<()> {
    let mut lab = row("ldp.graceful-restart = true")?;
    lab.reconfigure(|network| {
        network.configure_interfaces("bfd = { interval = '300ms', multiplier = 6 }")?;
        let peers = "interface = [{ name = 'eth1', bfd.peer = '10.2.1.1' },
                                  { name = 'eth2', bfd.peer = '10.2.2.2' }]";
        network.configure("r2", peers).map(drop)
    })?;
    labels_only(&lab, &["r2", "r3"])?;
    lab.start_all(BINARY)?;
    let wait_for_bfd = |lab: &Lab, state: &str, downs: u32| {
        ["r1", "r3"].into_iter().try_for_each(|router| {
            let is_so = |row: &Value| row["state"] == state && row["downs"] == downs;
            lab.wait_for(router, "bfd", |sessions| is_so(&sessions[0])).map(drop)
        })
    };
    wait_for_bfd(&lab, "up", 0)?;
    wait_for_labels(&lab, "r1", FAR, 1)?;
    let traffic = lab.traffic("h1", "h4", PACE)?;

    for (downs, is_slow) in [(1, true), (2, false)] {
        lab.kill("r2")?;
        if is_slow {
            wait_for_bfd(&lab, "down", downs)?;
            traffic.wait_flowing()?;
        }
        lab.start(BINARY, &["r2"])?;
        wait_for_bfd(&lab, "up", downs)?;
        wait_for_sessions(&lab, "r2", 2)?;
        wait_for_labels(&lab, "r2", FAR, 1)?;
    }
    assert_eq!(traffic.finish()?.lost, 0);

    lab.cut("r1", "r2", Cut::Silent)?;
    wait_for_labels(&lab, "r1", FAR, 0)?;
    assert!(lab.cli("r1", "show events")?.contains("BFD failed"));
    Ok(())
}

#[test]
fn an_lsp_over_a_tunnel_inherits_its_protection() -> Result<()> {
    // h1 - r1 = r2 = r3 - r5 - h5, with r4 as the way round. Only r3 and r5 run LDP on a link.
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3"]);
    network.link("r1", "r4").metric(20);
    network.link("r4", "r3").metric(20);
    network.path(&["r3", "r5"]).host("h1", "r1").host("h5", "r5");
    network
        .tunnel("r1", "r3", "protection = 'segment'")?
        .configure_all("recovery.hold-on = '900ms'")?;
    network.configure(
        "r1",
        &format!("ldp.tunnel = [{{ name = 'r1-r3', beyond = ['permit {FAR}'] }}]"),
    )?;
    network.configure(
        "r3",
        "ldp.accept-targeted = true\ninterface = [{ name = 'eth3', ldp = true }]",
    )?;
    network.configure("r5", "interface = [{ name = 'eth1', ldp = true }]")?;
    let mut lab = Lab::build(network)?;
    // r2 and r4 have no route to the host, so only the tunnel can carry its traffic.
    route(&lab, "r1", FAR, &["r2"])?;
    route(&lab, "r3", FAR, &["r5"])?;
    lab.start_all(BINARY)?;
    lab.wait_for("r1", "tunnels", |tunnels| tunnels[0]["protected"] == true)?;
    let inner = wait_for_labels(&lab, "r1", FAR, 1)?[0];

    let capture = lab.capture("r4", "r3")?;
    let traffic = lab.traffic("h1", "h5", PACE)?;
    lab.cut("r2", "r3", Cut::Carrier)?;
    lab.wait_for("r1", "tunnels", |tunnels| tunnels[0]["active"] == "backup")?;
    traffic.finish()?;
    let labelled = format!("mpls.label == {inner} && ip.dst == 10.1.2.2");
    assert!(has_packet(&capture.finish()?, &labelled)?);
    expect_no_session_lost(&lab, "r1")
}
