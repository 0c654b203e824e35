//! Each protection scheme, and the operator's commands, with real traffic on a four-router ring.

use anyhow::Result;
use serde_json::json;
use switchback_lab::protected::quick_return;
use switchback_lab::{Cut, Lab, Network, Report, wait_until};

use crate::common::{BINARY, PACE, assert_mentions, forwarded, metric, relax, start, wait_for_all};

const WORKING: [&str; 3] = ["r1", "r2", "r3"];
/// Probes that a loaded machine can keep to.
const PROBES: &str = "oam = { probe = 'ffd', interval = '100ms' }\n";

/// The ring, not yet started, with a tunnel and a sink host for each of `tunnels`: a name and settings.
fn ring(tunnels: &[(&str, String)]) -> Result<Lab> {
    let mut network = Network::ring();
    relax(network.host("source", "r1"))?;
    for (i, (name, settings)) in tunnels.iter().enumerate() {
        let subnet = network.host(&format!("sink{i}"), "r3").host_subnets("r3")[i];
        network.tunnel(
            "r1",
            "r3",
            &format!("name = '{name}'\nprefixes = ['{subnet}']\n{settings}"),
        )?;
    }
    Lab::build(network)
}

fn selecting(scheme: &str) -> (&str, String) {
    (scheme, quick_return(scheme) + PROBES)
}

/// What each tunnel's traffic suffers while something is done. It must flow again afterwards.
fn during(lab: &Lab, tunnels: usize, action: impl FnOnce() -> Result<()>) -> Result<Vec<Report>> {
    let streams = (0..tunnels).map(|i| lab.traffic("source", &format!("sink{i}"), PACE));
    let streams = streams.collect::<Result<Vec<_>>>()?;
    action()?;
    streams.into_iter().map(|stream| stream.finish()).collect()
}

#[test]
fn every_scheme_meets_a_silent_cut_carrier_loss_and_a_dead_router() -> Result<()> {
    let plain = |scheme| (scheme, quick_return(scheme));
    let tunnels = [
        plain("packet-1+1"),
        plain("segment"),
        ("guaranteed", quick_return("segment") + "guaranteed = true"),
        plain("facility"),
        plain("reroute"),
        selecting("1+1"),
        selecting("1:1"),
        selecting("shared-mesh"),
    ];
    let mut lab = ring(&tunnels)?;
    let captures = [lab.capture("r1", "r2")?, lab.capture("r1", "r4")?];
    lab.start_all(BINARY)?;
    lab.wait_until_protected(&WORKING)?;

    for (capture, secondary) in captures.into_iter().zip([false, true]) {
        // RFC 4872 §14.1: the P bit tells a protecting LSP from a working one.
        let filter = format!("rsvp.msg == 1 && rsvp.rfc4872.protecting == {}", u8::from(secondary));
        wait_until("the capture has each pair's Path", || {
            let names =
                capture.so_far().fields(&filter, &["rsvp.session_attribute.name"])?.concat();
            Ok(["1+1", "1:1", "shared-mesh"]
                .iter()
                .all(|it| names.iter().any(|name| name.split(',').any(|name| name == *it))))
        })?;
        assert_eq!(capture.finish()?.warnings("rsvp")?, [""; 0]);
    }
    assert!(
        metric(&lab, "r4", r#"switchback_link_shared_bytes_per_second{interface="eth2"}"#)? > 0.0
    );

    let is_hitless = |reports: &[Report]| (reports[0].lost, reports[0].duplicated) == (0, 0);
    for cut in [Cut::Silent, Cut::Carrier] {
        let reports = during(&lab, tunnels.len(), || lab.cut("r2", "r3", cut))?;
        assert!(is_hitless(&reports), "{cut}: {reports:?}");
        let reports = during(&lab, tunnels.len(), || {
            lab.repair("r2", "r3")?;
            lab.wait_until_protected(&WORKING)
        })?;
        assert!(
            is_hitless(&reports) && reports.iter().all(|it| it.lost <= 2),
            "{cut}: {reports:?}"
        );
    }
    let reports = during(&lab, tunnels.len(), || {
        lab.daemon("r2")?.signal("SIGKILL")?;
        lab.cut_node("r2", Cut::Silent)
    })?;
    assert!(is_hitless(&reports), "{reports:?}");
    Ok(())
}

#[test]
fn commands_move_traffic_without_loss_and_a_refusal_names_what_outranks_it() -> Result<()> {
    let mut lab = ring(&[selecting("1:1"), selecting("1+1"), ("plain", quick_return("segment"))])?;
    lab.start_all(BINARY)?;
    lab.wait_until_protected(&WORKING)?;
    let packets_by_r4 = || forwarded(&lab, "r4", "packets");

    // A 1:1 tunnel's selector is at its head, and a 1+1 tunnel's at its tail.
    for (tunnel, end) in [("1:1", "r1"), ("1+1", "r3")] {
        let protect = |command| lab.cli(end, &format!("protect {tunnel} {command}"));
        let steps = [
            ("manual-to-protection", "protection", "manual-switch"),
            ("clear", "working", "no-request"),
            ("manual-to-working", "working", "manual-switch"),
            ("force", "protection", "forced-switch"),
            ("lockout", "working", "lockout"),
        ];
        let reports = during(&lab, 2, || {
            for (command, side, request) in steps {
                assert_mentions(&protect(command)?, &[request]);
                let subject = format!("protection {tunnel}");
                wait_for_all(&lab, end, &subject, |it| {
                    it["selected"] == side && it["request"] == request
                })?;
            }
            Ok(())
        })?;
        assert!(reports.iter().all(|it| it.lost <= 2), "{reports:?}");
        assert_mentions(&protect("force").unwrap_err().to_string().to_lowercase(), &["lockout"]);
        protect("clear")?;
    }

    lab.cli("r1", "protect 1:1 force")?;
    assert_eq!(
        metric(
            &lab,
            "r1",
            r#"switchback_selectors{request="forced-switch",selected="protection"}"#
        )?,
        1.0
    );
    let before = packets_by_r4()?;
    lab.cut("r2", "r3", Cut::Silent)?;
    let sent = lab.traffic("source", "sink0", PACE)?.finish()?;
    assert!(sent.lost == 0 && packets_by_r4()? >= before + sent.sent);
    for tunnel in ["plain", "absent"] {
        let refusal = lab.cli("r1", &format!("protect {tunnel} force")).unwrap_err().to_string();
        assert_mentions(refusal.split("failed:").last().unwrap(), &[tunnel]);
    }
    Ok(())
}

#[test]
fn extra_traffic_is_cut_off_by_a_switch_and_restored_by_the_return() -> Result<()> {
    let mut network = Network::ring();
    relax(network.host("source", "r1").host("normal", "r3").host("extra", "r3"))?;
    let [normal, extra] = network.host_subnets("r3")[..] else { unreachable!() };
    let prefixes = format!("prefixes = ['{normal}']\nextra-prefixes = ['{extra}']");
    network.tunnel("r1", "r3", &(selecting("1:1").1 + &prefixes))?;
    let lab = start(network)?;
    lab.wait_until_protected(&WORKING)?;

    let (normal, extra) =
        (lab.traffic("source", "normal", PACE)?, lab.traffic("source", "extra", PACE)?);
    lab.cli("r1", "protect r1-r3 force")?;
    switchback_lab::pause(PACE * 200)?;
    lab.cli("r1", "protect r1-r3 clear")?;
    let (normal, extra) = (normal.finish()?, extra.finish()?);
    assert!(normal.lost <= 2 && extra.outage >= PACE * 200, "{normal:?} {extra:?}");
    Ok(())
}

#[test]
fn a_tunnel_leaves_its_backup_for_a_new_route_when_the_repaired_one_has_no_room() -> Result<()> {
    let mut lab = ring(&[("guaranteed", quick_return("segment") + "guaranteed = true")])?;
    lab.start_all(BINARY)?;
    lab.wait_until_protected(&WORKING)?;
    lab.stop("r2")?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["active"] == "backup")?;

    let traffic = lab.traffic("source", "sink0", PACE)?;
    let narrow = "[[interface]]\nname = 'eth2'\nbandwidth = '5M'";
    lab.reconfigure(|network| network.configure("r2", narrow).map(drop))?;
    lab.start(BINARY, &["r2"])?;
    wait_for_all(&lab, "r1", "tunnels", |it| {
        it["active"] == "working" && it["route"] == json!(["r1", "r4", "r3"])
    })?;
    let report = traffic.finish()?;
    assert!(report.lost <= 2, "{report:?}");
    Ok(())
}
