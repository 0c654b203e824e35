//! Real traffic through a protected LSP, on the demonstration's network.

use anyhow::Result;
use switchback_lab::{Cut, Lab, Network, demo, wait_until};

use crate::common::{
    BINARY, PACE, bulk_tcp, forwarded, has_packet, metric, relax, rows, start, wait_for_all,
};

/// The demonstration's network, with a tunnel back as well.
fn network() -> Result<Network> {
    let mut network = demo::network("segment")?;
    let segments = "segments = [{ branch = 'r5', merge = 'r2' }, { branch = 'r6', merge = 'r1' }]";
    relax(network.tunnel("r6", "r1", &format!("protection = 'segment'\n{segments}"))?)?;
    Ok(network)
}

fn protected_lab() -> Result<Lab> {
    let lab = start(network()?)?;
    wait_until_protected(&lab)?;
    Ok(lab)
}

fn wait_until_protected(lab: &Lab) -> Result<()> {
    lab.wait_until_protected(&demo::WORKING)?;
    for (head, branch) in [("r1", "r2"), ("r6", "r5")] {
        wait_for_all(lab, head, "tunnels", |it| it["active"] == "working")?;
        wait_for_all(lab, branch, "backups", |it| it["state"] == "up")?;
    }
    Ok(())
}

#[test]
fn ping_udp_and_bulk_tcp_cross_the_working_path_and_the_backup() -> Result<()> {
    let lab = protected_lab()?;
    let all_kinds_pass = || {
        lab.ping("h1", "h2")?;
        assert_eq!(lab.traffic("h1", "h2", PACE)?.finish()?.lost, 0);
        bulk_tcp(&lab, "h1", "h2")
    };
    let bytes_swapped = |router| forwarded(&lab, router, "bytes");
    all_kinds_pass()?;
    assert!(bytes_swapped("r3")? > 50_000_000 && bytes_swapped("r7")? == 0);

    lab.cut("r3", "r4", Cut::Carrier)?;
    for head in ["r1", "r6"] {
        wait_for_all(&lab, head, "tunnels", |it| it["active"] == "backup")?;
    }
    all_kinds_pass()?;
    assert!(bytes_swapped("r7")? > 50_000_000);
    Ok(())
}

#[test]
fn traffic_survives_each_kind_of_cut_and_returns_without_loss() -> Result<()> {
    let lab = protected_lab()?;
    for (cut, count) in [Cut::Carrier, Cut::Silent, Cut::OneWay].into_iter().zip(1..) {
        let before = rows(&lab.show("r2", "events")?).len();
        let traffic = lab.traffic("h1", "h2", PACE)?;
        lab.cut("r4", "r5", cut)?;
        wait_for_all(&lab, "r1", "tunnels", |it| it["state"] == "up" && it["active"] == "backup")?;
        wait_for_all(&lab, "r2", "backups", |it| {
            it["in_use"] == true && it["bandwidth"] == 10_000_000
        })?;
        assert_eq!(traffic.finish()?.duplicated, 0);

        let traffic = lab.traffic("h1", "h2", PACE)?;
        lab.repair("r4", "r5")?;
        wait_until_protected(&lab)?;
        assert_eq!(traffic.finish()?.lost, 0, "{cut}");

        let events = lab.show("r2", "events")?;
        let kinds: Vec<_> = rows(&events)[before..].iter().map(|event| &event["kind"]).collect();
        assert_eq!(
            kinds,
            ["notified", "claimed", "reserved", "switched", "repaired", "reverted"],
            "{cut}"
        );
        assert_eq!(
            metric(&lab, "r2", r#"switchback_switchovers_total{cause="notice"}"#)?,
            f64::from(count)
        );
    }
    let events = lab.show("r4", "events r4-r5")?;
    let detections = rows(&events).iter().filter(|event| event["kind"] == "detected");
    assert!(detections.clone().any(|event| event["cause"] == "bfd"), "{events}");
    assert_eq!(lab.show("r4", "bfd eth2")?[0]["downs"], 3);
    Ok(())
}

#[test]
fn the_wider_backup_serves_when_the_nearer_has_failed_too() -> Result<()> {
    let lab = protected_lab()?;
    let traffic = lab.traffic("h1", "h2", PACE)?;
    lab.cut("r7", "r8", Cut::Carrier)?;
    lab.cut("r3", "r4", Cut::Carrier)?;
    lab.wait_for("r1", "backups", |backups| rows(backups).iter().any(|it| it["in_use"] == true))?;
    traffic.finish().map(drop)
}

#[test]
fn the_backups_link_shows_zero_bandwidth_then_the_claim_then_labelled_traffic() -> Result<()> {
    let mut lab = Lab::build(network()?)?;
    let (on_backup, on_working) = (lab.capture("r7", "r8")?, lab.capture("r2", "r3")?);
    lab.start_all(BINARY)?;
    wait_until_protected(&lab)?;

    let traffic = lab.traffic("h1", "h2", PACE)?;
    lab.cut("r3", "r4", Cut::Silent)?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["active"] == "backup")?;
    traffic.finish()?;
    lab.repair("r3", "r4")?;
    wait_until_protected(&lab)?;

    let (merge, host) = (lab.network().address("r5")?, lab.network().address("h2")?);
    let filter = format!(
        "(rsvp.msg == 2 && rsvp.session.ip == {merge} && !mpls) || (mpls && ip.dst == {host})"
    );
    let mut story = Vec::new();
    wait_until("the capture has the whole story", || {
        let packets = on_backup
            .so_far()
            .fields(&filter, &["rsvp.flowspec.token_bucket_rate", "mpls.label"])?;
        let describe = |packet: &Vec<String>| match packet[0].parse::<f64>() {
            Ok(rate) => format!("Resv for {} bit/s", rate * 8.0),
            Err(_) => format!("traffic under {} labels", packet[1].split(',').count()),
        };
        story = packets.iter().map(describe).collect();
        story.dedup();
        Ok(story.len() > 2 && story.last() == story.first())
    })?;
    assert_eq!(
        story[..3],
        ["Resv for 0 bit/s", "Resv for 10000000 bit/s", "traffic under 2 labels"]
    );

    for pcap in [on_backup.finish()?, on_working.finish()?] {
        assert_eq!(pcap.warnings("rsvp || bfd")?, [""; 0]);
        assert!(has_packet(&pcap, "bfd && ip.ttl == 255 && udp.srcport >= 49152")?);
        let urgent = pcap.fields("rsvp.msg == 21", &["ip.dsfield.dscp"])?.concat();
        assert!(urgent.contains(&"56".to_owned()), "notices travel as CS7: {urgent:?}");
    }
    Ok(())
}

#[test]
fn a_router_that_stops_cleanly_is_routed_around_without_loss() -> Result<()> {
    let mut lab = protected_lab()?;
    let traffic = lab.traffic("h1", "h2", PACE)?;
    assert!(lab.stop("r3")?.success());
    assert_eq!(traffic.finish()?.lost, 0);
    Ok(())
}
