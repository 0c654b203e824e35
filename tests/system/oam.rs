//! Y.1711, Y.1713 and LSP ping, on real daemons and through the real data plane.

use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::socket::{self, AddressFamily, LinkAddr, MsgFlags, SockFlag, SockType};
use serde_json::Value;
use switchback_dataplane::misdirect;
use switchback_lab::misdelivery::{Fault, Misdelivery, PACKETS};
use switchback_lab::{Lab, Network, wait_until};
use switchback_mpls::fib::{Key, Origin};
use switchback_mpls::{Frame, Label, Payload};
use switchback_oam::y1711::{Probe, Ttsi};

use crate::common::{
    BINARY, PACE, assert_mentions, has_packet, line, metric, relax, reload, rows, start,
    wait_for_all,
};

/// What a ping or a trace prints, whether or not it succeeds, with each answer as `NODE CODE`.
fn echo(lab: &Lab, router: &str, command: &str) -> Result<Vec<String>> {
    let output = lab.command(router, &format!("{command} --json"))?.output()?;
    let report: Value = serde_json::from_slice(&output.stdout)
        .with_context(|| String::from_utf8_lossy(&output.stderr).into_owned())?;
    assert_eq!(output.status.success(), report["received"] != 0);
    let answer = |row: &Value| format!("{} {}", row["node"].as_str().unwrap_or("*"), row["code"]);
    Ok(rows(&report["replies"]).iter().map(answer).collect())
}

/// Gives a router's entry another outgoing label behind its daemon's back, and gives the old one.
fn corrupt(lab: &Lab, router: &str, key: Key, label: Label) -> Result<Label> {
    Ok(lab.node(router)?.enter(|| misdirect(key, label))??)
}

#[test]
fn each_corruption_raises_its_defect_where_it_should_and_clears_after_repair() -> Result<()> {
    let scene = Misdelivery::start(Path::new(BINARY), "200ms")?;
    for (fault, suppressed, last_hop, reports) in [
        (
            Fault::BlackHole,
            0,
            "no label entry",
            &["r4 dLOCV", "r1 dLOCV at the far end", "r3 probes from"][..],
        ),
        (
            Fault::Swap,
            PACKETS,
            "downstream mapping mismatch",
            &["r4 dTTSI_Mismatch", "r5 dTTSI_Mismatch: stray probes from 10.255.0.1#"],
        ),
        (
            Fault::Leak,
            PACKETS,
            "downstream mapping mismatch",
            &["r4 dLOCV", "r5 dTTSI_Mismerge", "(r1); traffic is suppressed"],
        ),
    ] {
        let finding = scene.corrupt(fault)?;
        let told: Vec<_> =
            finding.timeline.iter().map(|it| format!("{} {}", it.router, it.message)).collect();
        assert_mentions(&told.join("\n"), reports);
        assert_eq!(finding.suppressed, suppressed);
        assert_mentions(finding.traceroute.lines().last().unwrap(), &["(r3)", last_hop]);
        for host in ["h4", "h5"] {
            assert_eq!(scene.lab().traffic("h1", host, PACE)?.finish()?.lost, 0);
        }
    }
    assert!(metric(scene.lab(), "r5", r#"switchback_events_total{kind="defect-cleared"}"#)? >= 2.0);
    Ok(())
}

#[test]
fn probes_bdi_and_lsp_ping_on_the_wire_satisfy_tshark_and_decode() -> Result<()> {
    let mut network = line()?;
    network.tunnel("r1", "r3", "oam = { probe = 'ffd', interval = '500ms' }")?;
    network.tunnel("r3", "r1", "oam = { probe = 'cv', return-path = 'lsp' }")?;
    let lab = start(network)?;
    let capture = lab.capture("r1", "r2")?;
    for router in ["r1", "r3"] {
        lab.wait_for(router, "oam", |it| {
            rows(it).len() == 2 && rows(it).iter().all(|it| it["state"] == "ok")
        })?;
    }
    assert_eq!(echo(&lab, "r1", "traceroute r1-r3")?, ["r2 8", "r3 3"]);
    assert_eq!(echo(&lab, "r1", "ping r1-r3 -c 2 --size 1400")?, ["r3 3"; 2]);
    assert_mentions(
        &lab.cli("r1", "ping r1-r3 -i 1ms")?,
        &["RSVP-TE 10.255.0.1 to 10.255.0.3", "egress for the FEC", "100 percent (5/5)"],
    );

    // Both tunnels break on their last link. One BDI comes by UDP, the other in the broken tunnel.
    let lsps = lab.show("r2", "lsps")?;
    for lsp in rows(&lsps) {
        let key = Key::Label(serde_json::from_value(lsp["in_label"].clone())?);
        corrupt(&lab, "r2", key, Label::MAX)?;
    }
    let bdi = "mpls_y1711.function_type == 3";
    wait_until("both BDIs are seen", || {
        let seen = |filter: String| has_packet(capture.so_far(), &filter);
        Ok(seen(format!("{bdi} && udp.dstport == 6635"))? && seen(format!("{bdi} && !udp"))?)
    })?;
    assert_eq!(echo(&lab, "r1", "ping r1-r3 -c 1")?, ["r3 11"]);
    assert_eq!(
        metric(&lab, "r3", r#"switchback_oam_defect{defect="dLOCV",lsp="r1-r3",role="sink"}"#)?,
        1.0
    );

    let pcap = capture.finish()?;
    assert_eq!(pcap.warnings("mpls_y1711 || mpls-echo")?, [""; 0]);
    let decoded = lab.cli("r1", &format!("decode {} --json", pcap.path().display()))?;
    assert_mentions(&decoded, &["\"FFD\"", "\"CV\"", "\"BDI\"", "echo-request", "echo-reply"]);
    assert!(!decoded.contains("\"error\""), "{decoded}");
    Ok(())
}

#[test]
fn setting_up_changing_and_removing_a_watched_tunnel_raises_no_alarm() -> Result<()> {
    let mut network = line()?;
    network.tunnel("r1", "r3", "oam = { probe = 'ffd', interval = '200ms' }")?;
    let mut lab = start(network)?;
    let flows = |probe: &'static str| {
        move |it: &Value| {
            it["probe"] == probe && it["state"] == "ok" && it["probes"].as_u64() > Some(4)
        }
    };
    wait_for_all(&lab, "r3", "oam", flows("ffd"))?;
    reload(&mut lab, "r1", |it| {
        it.tunnel("r1", "r3", "oam = { probe = 'fec-cv', interval = '300ms' }")
    })?;
    wait_for_all(&lab, "r3", "oam", flows("fec-cv"))?;
    lab.stop("r1")?;
    lab.wait_for("r3", "oam", |it| rows(it).is_empty())?;
    let events = lab.show("r3", "events")?;
    assert!(rows(&events).iter().all(|it| it["kind"] != "defect"), "{events}");
    Ok(())
}

#[test]
fn bad_probes_are_counted_and_a_flood_of_them_leaves_bfd_up() -> Result<()> {
    let mut network = Network::new();
    relax(network.path(&["r1", "r2"]))?;
    let lab = start(network)?;
    wait_for_all(&lab, "r2", "bfd", |it| it["interval_ms"] == 50.0)?;

    let link = || -> Result<LinkAddr> {
        let mut own = nix::ifaddrs::getifaddrs()?.filter(|it| it.interface_name == "eth1");
        own.find_map(|it| it.address?.as_link_addr().copied()).context("eth1 has no address")
    };
    let open = || socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::empty(), None);
    let (from, to) = (lab.node("r1")?.enter(link)??, lab.node("r2")?.enter(link)??);
    let socket = lab.node("r1")?.enter(open)??;
    socket::bind(socket.as_raw_fd(), &from)?;
    let header = [&to.addr().unwrap()[..], &from.addr().unwrap(), &[0x88, 0x47]].concat();
    let frame =
        |pdu: &[u8]| [&header[..], &Frame::control(&[], 0, Payload::Oam(pdu)).bytes].concat();

    let good = Probe::Cv.pdu(Ttsi::new("192.0.2.9".parse()?, 1)).encode();
    let (mut damaged, mut unknown) = (good, good);
    damaged[9] ^= 1;
    (unknown[0], unknown[42]) = (good[0] ^ 0x40, good[42] ^ 0x40);
    let frames = [frame(&damaged), frame(&good[..20]), frame(&unknown), frame(&good)];
    for (frame, reason) in frames.iter().zip(["bip16", "truncated", "unknown-type", "no-session"]) {
        socket::send(socket.as_raw_fd(), frame, MsgFlags::empty())?;
        let series = format!(r#"switchback_oam_discards_total{{reason="{reason}"}}"#);
        wait_until(&series, || Ok(metric(&lab, "r2", &series)? == 1.0))?;
    }

    let (end, mut sent) = (Instant::now() + Duration::from_secs(2), 0);
    while sent < 200_000 || Instant::now() < end {
        socket::send(socket.as_raw_fd(), &frames[sent % frames.len()], MsgFlags::empty())?;
        sent += 1;
    }
    assert!(
        metric(&lab, "r2", r#"switchback_oam_packets_total{direction="received"}"#)? > 50_000.0
    );
    for router in ["r1", "r2"] {
        assert_eq!(lab.show(router, "bfd")?[0]["downs"], 0);
    }
    assert_mentions(&lab.cli("r2", "show events")?, &["stray-probe", "192.0.2.9#1"]);
    Ok(())
}

#[test]
fn an_ldp_lsp_is_pinged_and_traced_and_its_misbranching_is_found() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3", "r4"]).path(&["r3", "r5"]);
    network.configure_interfaces("ldp = true")?.configure_all("oam.ldp.interval = '300ms'")?;
    let lab = start(network)?;
    for egress in ["r4", "r5"] {
        lab.wait_for(egress, "oam", |it| {
            rows(it).iter().filter(|it| it["role"] == "sink").count() == 4
        })?;
    }
    assert_eq!(echo(&lab, "r1", "traceroute r4")?, ["r2 8", "r3 8", "r4 3"]);
    assert_eq!(echo(&lab, "r1", "ping 10.255.0.5/32 -c 1")?, ["r5 3"]);
    assert_eq!(echo(&lab, "r1", "ping 10.255.0.2 -c 1")?, ["r2 3"]);
    for router in lab.network().routers() {
        assert!(!lab.cli(router, "show events")?.contains("dFECfilter"), "{router}");
    }

    // r1 sends r4's traffic with r2's label for r5.
    let wrong = lab.show("r2", "ldp bindings 10.255.0.5/32")?[0]["local_label"].take();
    let key = Key::Prefix("10.255.0.4/32".parse()?, Origin::Ldp);
    let right = corrupt(&lab, "r1", key, serde_json::from_value(wrong)?)?;
    let has = |role: &'static str, suppressed: bool| {
        move |it: &Value| {
            rows(it).iter().any(|it| {
                it["role"] == role
                    && it["defect"] == "dFECfilter_Mismerge"
                    && it["suppressed"] == suppressed
            })
        }
    };
    lab.wait_for("r2", "oam 10.255.0.5/32", has("transit", true))?;
    assert_mentions(&lab.cli("r2", "show events")?, &["stray probes from 10.255.0.1#"]);
    assert_mentions(&lab.cli("r2", "show forwarding")?, &["suppressed"]);
    // Nothing passes the label now, and r2's FDI tells the egress why.
    lab.wait_for("r5", "oam", has("sink", false))?;
    assert_eq!(echo(&lab, "r1", "ping r5 -c 1 --timeout 300ms")?, ["* null"]);
    assert_eq!(echo(&lab, "r1", "traceroute r4")?, ["r2 10"]);

    corrupt(&lab, "r1", key, right)?;
    for router in ["r2", "r4", "r5"] {
        wait_for_all(&lab, router, "oam", |it| it["state"] == "ok")?;
    }
    assert!(!lab.cli("r2", "show forwarding")?.contains("suppressed"));
    Ok(())
}

#[test]
fn a_stray_probe_that_expires_at_a_tunnels_label_suppresses_it_there() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3"]);
    network.configure_interfaces("ldp = true")?.configure_all("oam.ldp.interval = '300ms'")?;
    network.tunnel("r1", "r3", "oam = { probe = 'fec-cv', interval = '300ms' }")?;
    let lab = start(network)?;
    lab.wait_for("r3", "oam r1-r3", |it| it[0]["probes"].as_u64() > Some(0))?;
    let key = Key::Prefix("10.255.0.3/32".parse()?, Origin::Ldp);
    lab.wait_for("r1", "oam 10.255.0.3/32", |it| rows(it).iter().any(|it| it["role"] == "source"))?;

    // r1 sends LDP's traffic for r3 with the tunnel's label, and its next-hop check expires there.
    let wrong = serde_json::from_value(lab.show("r2", "lsps")?[0]["in_label"].take())?;
    let right = corrupt(&lab, "r1", key, wrong)?;
    let is_mismatch = |it: &Value| it[0]["defect"] == "dFECfilter_Mismatch";
    let transit = lab.wait_for("r2", "oam r1-r3", is_mismatch)?[0].take();
    assert!(transit["role"] == "transit" && transit["suppressed"] == true, "{transit}");
    // The tail misses its probes, learns why from FDI, and tells the head.
    lab.wait_for("r3", "oam r1-r3", is_mismatch)?;
    lab.wait_for("r1", "oam r1-r3", is_mismatch)?;

    corrupt(&lab, "r1", key, right)?;
    for router in ["r1", "r2", "r3"] {
        wait_for_all(&lab, router, "oam", |it| it["state"] == "ok")?;
    }
    assert_eq!(echo(&lab, "r1", "ping r1-r3 -c 1")?, ["r3 3"]);
    Ok(())
}
