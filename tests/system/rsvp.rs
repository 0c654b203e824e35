//! RSVP-TE's options and graceful restart.

use anyhow::Result;
use serde_json::Value;
use switchback_lab::{Cut, Lab, Network};

use crate::common::{BINARY, PACE, assert_mentions, line, metric, rows, start, wait_for_all};

fn is_up(row: &Value) -> bool {
    row["state"] == "up"
}

/// Each LSP's name, LSP ID and labels.
fn labels(lsps: &Value) -> Vec<String> {
    let describe = |lsp: &Value| {
        ["name", "lsp_id", "in_label", "out_label"].map(|key| lsp[key].to_string()).join(" ")
    };
    let mut labels: Vec<_> = rows(lsps).iter().map(describe).collect();
    labels.sort();
    labels
}

#[test]
fn head_transit_and_tail_survive_a_kill_with_their_labels_and_lose_no_packet() -> Result<()> {
    let mut network = line()?;
    network.configure_all("rsvp = { recovery-time = '10s', keys = [{ id = 1, secret = 'x' }] }")?;
    let mut lab = start(network)?;
    for router in ["r1", "r2", "r3"] {
        lab.wait_for(router, "lsps", |lsps| {
            rows(lsps).iter().filter(|lsp| is_up(lsp)).count() == 2
        })?;
        wait_for_all(&lab, router, "rsvp neighbors", |neighbor| neighbor["hello"] == "up")?;
    }
    let capture = lab.capture("r1", "r2")?;
    let (there, back) = (lab.traffic("h1", "h3", PACE)?, lab.traffic("h3", "h1", PACE)?);
    // An end router is head of one tunnel and tail of the other.
    for router in ["r2", "r1"] {
        let before = labels(&lab.show(router, "lsps")?);
        lab.kill(router)?;
        there.wait_flowing()?;
        lab.start(BINARY, &[router])?;
        lab.wait_for(router, "lsps", |lsps| labels(lsps) == before)?;
        assert_mentions(&lab.cli(router, "show lsps r1-r3")?, &["taken over after a restart"]);
        lab.wait_for(router, "rsvp neighbors", |_| {
            lab.daemon(router).is_ok_and(|it| it.log().contains("removed 0 forwarding"))
        })?;
    }
    assert_eq!((there.finish()?.lost, back.finish()?.lost), (0, 0));
    let capture = capture.finish()?;
    assert!(!capture.fields("rsvp.msg == 30", &["frame.number"])?.is_empty());
    assert_eq!(capture.fields("rsvp && !rsvp.integrity", &["frame.number"])?.len(), 0);
    assert_eq!(capture.warnings("rsvp")?, [""; 0]);
    Ok(())
}

#[test]
fn the_entries_of_a_tunnel_removed_during_a_restart_are_swept_everywhere() -> Result<()> {
    let mut network = line()?;
    network.configure_all("rsvp = { recovery-time = '3s' }")?;
    let mut lab = start(network)?;
    lab.ping("h1", "h3")?;
    wait_for_all(&lab, "r2", "rsvp neighbors", |neighbor| neighbor["hello"] == "up")?;
    lab.kill("r1")?;
    let config = std::fs::read_to_string(lab.config_path("r1"))?;
    let mut config: toml::Table = config.parse()?;
    config.remove("tunnel");
    std::fs::write(lab.config_path("r1"), config.to_string())?;
    lab.start(BINARY, &["r1"])?;
    // What stays is the other tunnel: a label at r1 and r2, and its entry and its prefix at r3.
    for (router, entries) in [("r1", 1), ("r2", 1), ("r3", 2)] {
        lab.wait_for(router, "forwarding", |all| {
            rows(all).len() == entries && rows(all).iter().all(|it| it["state"].is_null())
        })?;
    }
    Ok(())
}

#[test]
fn a_bidirectional_tunnel_crosses_an_unnumbered_link_and_a_loose_hop() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3", "r4"]).host("h1", "r1").host("h4", "r4");
    let [r1, r2, r4] = ["r1", "r2", "r4"].map(|router| network.address(router));
    let (r1, r2, r4, home) = (r1?, r2?, r4?, network.host_subnets("r1")[0]);
    for (router, neighbor, local, remote) in [("r1", r2, 12, 21), ("r2", r1, 21, 12)] {
        let ends = format!("local-id = {local}, neighbor = '{neighbor}', remote-id = {remote}");
        network.configure(
            router,
            &format!("interface = [{{ name = 'eth1', unnumbered = {{ {ends} }} }}]"),
        )?;
    }
    let route = format!(
        "{{ address = '{r1}', interface-id = 12, label = 7001 }}, {{ address = '{r4}', loose = true }}"
    );
    let signalling =
        format!("bidirectional = true, return-prefixes = ['{home}'], route = [{route}]");
    network.tunnel("r1", "r4", &format!("signalling = {{ {signalling} }}"))?;
    network.configure("r4", "rsvp = { accept-return-prefixes = true }")?;
    let mut lab = Lab::build(network)?;
    for router in ["r1", "r2"] {
        lab.node(router)?.shell("ip -4 address flush dev eth1")?;
    }
    let capture = lab.capture("r1", "r2")?;
    lab.start_all(BINARY)?;

    lab.ping("h1", "h4")?;
    assert_eq!(lab.show("r2", "lsps")?[0]["in_label"], 7001);
    let capture = capture.finish()?;
    assert!(
        !capture
            .fields("rsvp.upstream_label && rsvp.ifid_tlv.interface_id == 12", &["frame.number"])?
            .is_empty()
    );
    assert_eq!(capture.warnings("rsvp")?, [""; 0]);
    Ok(())
}

#[test]
fn a_facility_bypass_carries_the_traffic_and_the_path_around_a_failed_link() -> Result<()> {
    let mut network = Network::new();
    network
        .path(&["r1", "r2", "r3", "r4"])
        .path(&["r2", "x", "y", "r4"])
        .host("h1", "r1")
        .host("h4", "r4");
    // The head has no other route through r3, so the tunnel stays on the bypass.
    network.tunnel("r1", "r4", "protection = 'facility'\nvia = ['r3']")?;
    network.configure_all("recovery = { hold-on = '900ms' }")?;
    let lab = start(network)?;
    wait_for_all(&lab, "r2", "backups", is_up)?;
    let (upstream, bypass) = (lab.capture("r1", "r2")?, lab.capture("x", "y")?);
    let traffic = lab.traffic("h1", "h4", PACE)?;
    lab.cut("r2", "r3", Cut::Carrier)?;
    traffic.finish()?;
    lab.wait_for("r4", "lsps r1-r4", |lsps| lsps.to_string().contains("through a backup from"))?;
    lab.wait_for("r1", "lsps r1-r4", |lsps| lsps.to_string().contains("tunnel locally repaired"))?;

    let (upstream, bypass) = (upstream.finish()?, bypass.finish()?);
    assert!(!upstream.fields("rsvp.rro.flags.local_in_use == 1", &["frame.number"])?.is_empty());
    assert!(!bypass.fields("mpls && rsvp.msg == 1", &["frame.number"])?.is_empty());
    assert_eq!([upstream.warnings("rsvp")?, bypass.warnings("rsvp")?].concat(), [""; 0]);
    Ok(())
}

#[test]
fn a_stronger_tunnel_preempts_and_the_weaker_one_says_why_it_is_down() -> Result<()> {
    let mut network = Network::new();
    network.link("r1", "r2");
    network.link("r2", "r3").bandwidth("15M");
    network.tunnel("r1", "r3", "")?;
    let mut lab = start(network)?;
    wait_for_all(&lab, "r1", "tunnels", is_up)?;
    lab.reconfigure(|network| network.tunnel("r2", "r3", "setup-priority = 3").map(drop))?;
    lab.cli("r2", "reload")?;
    wait_for_all(&lab, "r2", "tunnels", is_up)?;
    wait_for_all(&lab, "r1", "tunnels", |it| !is_up(it) && it.to_string().contains(" at r2"))?;
    assert_eq!(metric(&lab, "r2", "switchback_rsvp_preemptions_total")?, 1.0);
    Ok(())
}

#[test]
fn null_labels_and_routers_without_the_extensions_carry_traffic() -> Result<()> {
    let mut network = line()?;
    network.configure("r1", "rsvp = { tail-label = 'explicit-null' }")?;
    network.configure("r2", "rsvp = { refresh-reduction = false, hello = '0s' }")?;
    network.configure("r3", "rsvp = { tail-label = 'implicit-null' }")?;
    let lab = start(network)?;
    lab.ping("h1", "h3")?;
    assert_eq!(lab.show("r2", "lsps r1-r3")?[0]["out_label"], 3);
    assert_eq!(lab.show("r2", "lsps r3-r1")?[0]["out_label"], 0);
    let features = &lab.show("r1", "rsvp neighbors")?[0]["features"];
    assert!(!rows(features).contains(&"refresh-reduction".into()));
    Ok(())
}

#[test]
fn a_router_with_the_wrong_key_is_shut_out_until_a_reload_mends_it() -> Result<()> {
    let keys = |secret| {
        format!("rsvp = {{ challenge = true, keys = [{{ id = 1, secret = '{secret}' }}] }}")
    };
    let mut network = line()?;
    network.configure_all(&keys("right"))?;
    let mut lab = Lab::build(network)?;
    let right = std::fs::read_to_string(lab.config_path("r3"))?;
    std::fs::write(lab.config_path("r3"), right.replace("right", "wrong"))?;
    lab.start_all(BINARY)?;
    lab.wait_for("r2", "rsvp counters", |all| {
        rows(all).iter().any(|it| it["detail"] == "bad-digest")
    })?;
    assert!(metric(&lab, "r2", r#"switchback_rsvp_discards_total{reason="bad-digest"}"#)? > 0.0);
    assert!(
        !is_up(&lab.show("r1", "tunnels")?[0]) && !lab.cli("r1", "show config")?.contains("right")
    );

    std::fs::write(lab.config_path("r3"), right)?;
    lab.cli("r3", "reload")?;
    lab.ping("h1", "h3")?;
    assert_mentions(&lab.cli("r2", "show rsvp neighbors")?, &["integrity"]);
    Ok(())
}
