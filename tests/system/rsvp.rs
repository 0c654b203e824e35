//! RSVP-TE's options and graceful restart.

use std::net::SocketAddrV4;
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, SockaddrIn,
};
use serde_json::Value;
use switchback_lab::{Cut, Lab, Network};

use crate::common::{
    BINARY, PACE, assert_mentions, bare_line, has_packet, line, metric, relax, reload, rows, start,
    wait_for_all,
};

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

fn write_without_tunnels(lab: &Lab, router: &str) -> Result<()> {
    let mut config: toml::Table = lab.network().config_file(router)?.parse()?;
    config.remove("tunnel");
    Ok(std::fs::write(lab.config_path(router), config.to_string())?)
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
    assert!(has_packet(&capture, "rsvp.msg == 30")?);
    assert!(!has_packet(&capture, "rsvp && !rsvp.integrity")?);
    assert_eq!(capture.warnings("rsvp")?, [""; 0]);
    Ok(())
}

#[test]
fn with_bfd_an_lsp_that_has_no_way_round_outlasts_a_kill_but_not_a_cut() -> Result<()> {
    let mut network = line()?;
    // Slow, so that a loaded machine raises no false alarm that outlasts the second of grace.
    network.configure_interfaces("bfd = { interval = '200ms', multiplier = 5 }")?;
    let mut lab = start(network)?;
    let settle = |lab: &Lab| {
        ["r1", "r2", "r3"].into_iter().try_for_each(|router| {
            wait_for_all(lab, router, "bfd", is_up)?;
            wait_for_all(lab, router, "rsvp neighbors", |it| it["hello"] == "up")?;
            lab.wait_for(router, "lsps", |all| rows(all).iter().filter(|it| is_up(it)).count() == 2)
                .map(drop)
        })
    };
    settle(&lab)?;
    let (there, back) = (lab.traffic("h1", "h3", PACE)?, lab.traffic("h3", "h1", PACE)?);
    for (router, witness) in [("r2", "r1"), ("r3", "r2")] {
        lab.kill(router)?;
        lab.wait_for(witness, "bfd", |all| {
            rows(all).iter().any(|it| !is_up(it) && it["seconds_in_state"].as_u64() >= Some(3))
        })?;
        assert_mentions(&lab.cli(witness, "show rsvp neighbors")?, &["restarting"]);
        lab.start(BINARY, &[router])?;
        settle(&lab)?;
    }
    assert_eq!((there.finish()?.lost, back.finish()?.lost), (0, 0));

    let cut = std::time::Instant::now();
    lab.cut("r2", "r3", Cut::Silent)?;
    wait_for_all(&lab, "r1", "tunnels", |it| !is_up(it))?;
    assert!(cut.elapsed().as_secs() < 55, "the restart time was waited out");
    Ok(())
}

#[test]
fn a_secondary_route_places_a_backup_whose_traffic_survives_a_kill_of_the_branch() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3", "r4"]).path(&["r2", "x", "r4"]).path(&["r2", "y", "r4"]);
    network.host("h1", "r1").host("h4", "r4");
    let segments = "segments = [{ branch = 'r2', merge = 'r4', via = ['y'] }]";
    network.tunnel("r1", "r4", &format!("protection = 'segment'\nvia = ['r3']\n{segments}"))?;
    network.configure_all("recovery = { hold-on = '900ms' }")?;
    network.configure_all("rsvp = { recovery-time = '10s', keys = [{ id = 1, secret = 'x' }] }")?;
    let mut lab = Lab::build(network)?;
    let capture = lab.capture("r1", "r2")?;
    let others = [lab.capture("r2", "x")?, lab.capture("r2", "y")?];
    lab.start_all(BINARY)?;
    wait_for_all(&lab, "r1", "lsps r1-r4", |lsp| lsp["backup_routes"][0] == "r2 y r4")?;
    lab.cut("r3", "r4", Cut::Carrier)?;
    lab.wait_for("r3", "lsps", |all| !rows(all).iter().any(is_up))?;
    let is_on_backup = |lsp: &Value| is_up(lsp) && lsp["active"] == "backup";
    wait_for_all(&lab, "r2", "lsps r1-r4", is_on_backup)?;

    let traffic = lab.traffic("h1", "h4", PACE)?;
    lab.kill("r2")?;
    traffic.wait_flowing()?;
    lab.start(BINARY, &["r2"])?;
    lab.wait_for("r2", "lsps", |_| {
        lab.daemon("r2").is_ok_and(|it| it.log().contains("removed 0 forwarding"))
    })?;
    wait_for_all(&lab, "r2", "lsps r1-r4", is_on_backup)?;
    traffic.wait_flowing()?;
    assert_eq!(traffic.finish()?.lost, 0);
    let capture = capture.finish()?;
    // The branch and the merge router have proved themselves to each other without the handshake.
    for other in others {
        assert_eq!(other.finish()?.warnings("rsvp")?, [""; 0]);
    }
    for class in [200, 201] {
        assert!(has_packet(&capture, &format!("rsvp.object == {class}"))?);
    }
    assert_eq!(capture.warnings("rsvp")?, [""; 0]);
    Ok(())
}

#[test]
fn a_head_chooses_labels_takes_its_tunnel_out_of_service_and_deletes_it_gracefully() -> Result<()> {
    let mut network = bare_line();
    let labels = "suggested-label = 7050, label-set = [{ from = 7000, to = 7099 }]";
    let keys = format!("gmpls = true, graceful-deletion = true, admin-status = 'down', {labels}");
    network.tunnel("r1", "r3", &format!("signalling = {{ {keys} }}"))?.tunnel("r3", "r1", "")?;
    let mut lab = Lab::build(network)?;
    let capture = lab.capture("r1", "r2")?;
    lab.start_all(BINARY)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["reason"] == "administratively down")?;
    assert_eq!(lab.show("r3", "lsps r1-r3")?[0]["admin_status"], "down");
    assert_mentions(&lab.cli("r1", "show lsps r1-r3")?, &["7050", "7000-7099"]);

    let config = std::fs::read_to_string(lab.config_path("r1"))?;
    std::fs::write(lab.config_path("r1"), config.replace("\"down\"", "\"up\""))?;
    lab.cli("r1", "reload")?;
    lab.ping("h1", "h3")?;
    assert_eq!(lab.show("r2", "lsps r1-r3")?[0]["in_label"], 7050);

    write_without_tunnels(&lab, "r1")?;
    lab.cli("r1", "reload")?;
    lab.wait_for("r3", "lsps", |all| rows(all).len() == 1)?;
    let capture = capture.finish()?;
    for filter in [
        "rsvp.msg == 2 && rsvp.admin_status.down == 1",
        "rsvp.msg == 2 && rsvp.admin_status.delete == 1",
    ] {
        assert!(has_packet(&capture, filter)?, "{filter}");
    }
    assert_eq!(capture.warnings("rsvp")?, [""; 0]);
    Ok(())
}

#[test]
fn a_route_and_its_backup_are_computed_across_unnumbered_links_of_the_topology() -> Result<()> {
    let links = [("r1", "r2"), ("r2", "r3"), ("r1", "x"), ("x", "y"), ("y", "r3")];
    let mut network = Network::new();
    links.iter().for_each(|(a, b)| _ = network.link(a, b));
    network.host("h1", "r1").host("h3", "r3");
    network.tunnel("r1", "r3", "protection = 'segment'")?.tunnel(
        "r3",
        "r1",
        "protection = 'segment'",
    )?;
    relax(&mut network)?;
    let mut topology = network.topology_file();
    let mut ends = Vec::new();
    for (id, (router, other)) in (1..).zip(links.into_iter().flat_map(|(a, b)| [(a, b), (b, a)])) {
        let port = network.port(router, other)?;
        let name = port.interface.clone();
        topology = topology
            .replace(&format!("address = \"{}\"", port.address), &format!("interface-id = {id}"));
        network.configure(
            router,
            &format!("interface = [{{ name = '{name}', unnumbered = {{ local-id = {id} }} }}]"),
        )?;
        ends.push((router, name, network.address(router)?));
    }
    let mut lab = Lab::build(network)?;
    std::fs::write(lab.folder().join("topology.toml"), topology)?;
    for (router, name, id) in ends {
        lab.node(router)?.shell(&format!(
            "ip -4 address flush dev {name} && ip address add {id}/32 dev {name}"
        ))?;
    }
    lab.start_all(BINARY)?;
    for head in ["r1", "r3"] {
        wait_for_all(&lab, head, "tunnels", |it| it["protected"] == true)?;
        wait_for_all(&lab, head, "bfd", is_up)?;
    }
    wait_for_all(&lab, "r2", "bfd", is_up)?;
    lab.ping("h1", "h3")?;
    assert!(rows(&lab.show("r1", "topology")?).iter().all(|link| link["interface_ids"].is_array()));
    lab.cut("r2", "r3", Cut::Silent)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["active"] == "backup")?;
    // The merge router's answer comes by the kernel's routes.
    lab.wait_for("r1", "rsvp neighbors", |all| rows(all).len() == 3)?;
    lab.ping("h1", "h3")?;
    lab.ping("r1", "r3")
}

#[test]
fn the_entries_of_a_tunnel_removed_during_a_restart_are_swept_everywhere() -> Result<()> {
    let mut network = line()?;
    network.configure_all("rsvp = { recovery-time = '3s' }")?;
    let mut lab = start(network)?;
    lab.ping("h1", "h3")?;
    wait_for_all(&lab, "r2", "rsvp neighbors", |neighbor| neighbor["hello"] == "up")?;
    lab.kill("r1")?;
    write_without_tunnels(&lab, "r1")?;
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
    assert!(has_packet(&capture, "rsvp.upstream_label && rsvp.ifid_tlv.interface_id == 12")?);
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
    assert!(has_packet(&upstream, "rsvp.rro.flags.local_in_use == 1")?);
    assert!(has_packet(&bypass, "mpls && rsvp.msg == 1")?);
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
    reload(&mut lab, "r2", |network| network.tunnel("r2", "r3", "setup-priority = 3"))?;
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

/// The IP packet of one frame of a capture on Ethernet.
fn ip_packet(pcap: &[u8], frame: usize) -> Vec<u8> {
    let length = |record: &[u8]| usize::from(u16::from_le_bytes([record[8], record[9]]));
    let record = (1..frame).fold(&pcap[24..], |record, _| &record[16 + length(record)..]);
    record[16 + 14..16 + length(record)].to_vec()
}

#[test]
fn a_forged_or_replayed_failure_notice_moves_traffic_only_without_integrity() -> Result<()> {
    for is_signed in [false, true] {
        let mut network = Network::new();
        network.path(&["r1", "r2", "r3"]).path(&["r1", "x", "y", "r3"]);
        network.tunnel("r1", "r3", "protection = 'segment'")?;
        // r2 soon contradicts a forgery, perhaps before a backup could be reserved.
        network.configure_all("recovery = { activation = 'switch-first', hold-on = '900ms' }")?;
        if is_signed {
            network.configure_all("rsvp = { keys = [{ id = 1, secret = 'x' }] }")?;
        }
        let r1 = network.port("r1", "r2")?.address;
        let lab = start(network)?;
        let switches =
            |events: &Value| rows(events).iter().filter(|it| it["kind"] == "switched").count();
        wait_for_all(&lab, "r1", "tunnels", |it| it["protected"] == true)?;
        let capture = lab.capture("r1", "r2")?;
        lab.cut("r2", "r3", Cut::Carrier)?;
        wait_for_all(&lab, "r1", "tunnels", |it| it["active"] == "backup")?;
        lab.repair("r2", "r3")?;
        wait_for_all(&lab, "r1", "tunnels", |it| it["active"] == "working")?;
        let capture = capture.finish()?;
        let found = capture
            .fields(&format!("rsvp.error_value == 9 && ip.dst == {r1}"), &["frame.number"])?;
        let frame = found.first().context("no notice was captured")?[0].parse()?;
        let genuine = ip_packet(&std::fs::read(capture.path())?, frame);

        // Its report is made newer than any that r1 has, and RSVP's checksum is optional.
        let mut newer = genuine.clone();
        let notice =
            newer.windows(6).position(|it| it == b"\xFC\x01\0\0\x7E\xD9").context("no notice")?;
        newer[notice + 6 + 8 + 4 + 6] += 1;
        newer[22..24].fill(0);
        let mut forgeries = vec![(newer.clone(), "bad-digest")];
        if is_signed {
            newer.drain(28..28 + usize::from(newer[29]));
            let length = newer.len() as u16 - 20;
            newer[26..28].copy_from_slice(&length.to_be_bytes());
            forgeries.extend([(newer, "unsigned"), (genuine, "replayed")]);
        }
        let before = switches(&lab.show("r1", "events")?);
        let raw = lab.node("r2")?.enter(|| {
            socket::socket(
                AddressFamily::Inet,
                SockType::Raw,
                SockFlag::SOCK_CLOEXEC,
                SockProtocol::Raw,
            )
        })??;
        for (packet, reason) in forgeries {
            let to = SockaddrIn::from(SocketAddrV4::new(r1, 0));
            socket::sendto(raw.as_raw_fd(), &packet, &to, MsgFlags::empty())?;
            if is_signed {
                lab.wait_for("r1", "rsvp counters", |all| {
                    rows(all).iter().any(|it| it["detail"] == reason)
                })?;
            }
        }
        lab.wait_for("r1", "events", |all| switches(all) == before + usize::from(!is_signed))?;
        wait_for_all(&lab, "r1", "topology", is_up)?;
    }
    Ok(())
}
