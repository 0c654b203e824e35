//! Forwarding as an operator configures it.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use switchback_lab::{Cut, Lab, Network};

use crate::common::{
    BINARY, PACE, assert_mentions, bare_line, line, metric, relax, rows, start, wait_for_all,
};

/// The row of `show forwarding` with this key, once there is one.
fn entry(lab: &Lab, router: &str, key: &str) -> Result<Value> {
    let find = |answer: &Value| rows(answer).iter().find(|row| row["key"] == key).cloned();
    find(&lab.wait_for(router, "forwarding", |answer| find(answer).is_some())?)
        .context("it has gone")
}

fn traceroute(lab: &Lab, from: &str, to: &str) -> Result<String> {
    lab.node(from)?.shell(&format!("traceroute -n -e -q1 -N1 -w10 {}", lab.network().address(to)?))
}

#[test]
fn static_lsps_nest_seven_deep_with_a_label_space_for_an_interface() -> Result<()> {
    let mut network = bare_line();
    network.configure_interfaces("rsvp = false\nmpls = true")?;
    let into =
        |label: u32| format!("out = [{{ labels = [{label}], tunnel = 'level{}' }}]", label - 999);
    let levels: String =
        (1..6).map(|n| format!("{{ name = 'level{n}', {} }},", into(1000 + n))).collect();
    let pops: String = (1000..1006).map(|label| format!("{{ label = {label} }},")).collect();
    let statics = [
        format!(
            "{{ prefix = '10.1.2.0/24', {} }}, {levels}
             {{ name = 'level6', out = [{{ labels = [500], next-hop = '10.2.1.2' }}] }}",
            into(1000)
        ),
        // One label, and two meanings.
        "{ label = 500, interface = 'eth1', out = [{ next-hop = '10.2.2.2' }] },
         { label = 500, interface = 'eth2', out = [{ labels = [0], next-hop = '10.2.1.1' }] }"
            .to_owned(),
        format!(
            "{pops} {{ prefix = '10.1.1.0/24', out = [{{ labels = [500], next-hop = '10.2.2.1' }}] }}"
        ),
    ];
    for (router, entries) in ["r1", "r2", "r3"].into_iter().zip(statics) {
        network.configure(router, &format!("forwarding.static = [{entries}]"))?;
    }
    let lab = start(network)?;
    lab.ping("h1", "h3")?;
    lab.transfer("h1", "h3", lab.network().address("h3")?.into())?;
    assert_mentions(
        &traceroute(&lab, "h1", "h3")?,
        &["10.2.1.2 <MPLS:L=500,", "L=1005,", "L=1000,E=0,S=1"],
    );
    assert_eq!(entry(&lab, "r1", "level5")?["out"], json!(["1005 into tunnel level6"]));
    let back = entry(&lab, "r2", "500 on eth2")?;
    assert_eq!(back["out"], json!(["0 via 10.2.1.1 on eth1"]));
    assert!(back["bytes"].as_u64() > Some(1_000_000), "{back}");
    Ok(())
}

#[test]
fn a_pipe_hides_its_hops_and_its_class_is_signalled() -> Result<()> {
    let mut network = line()?;
    network.tunnel("r1", "r3", "treatment = { model = 'pipe', class = 'af41' }")?;
    network.tunnel("r3", "r1", "treatment.exp-map = ['cs1', 'be', 'ef']")?;
    let mut lab = Lab::build(network)?;
    let capture = lab.capture("r2", "r3")?;
    lab.start_all(BINARY)?;
    lab.ping("h1", "h3")?;

    let (through_pipe, uniform) = (traceroute(&lab, "h1", "h3")?, traceroute(&lab, "h3", "h1")?);
    assert!(
        through_pipe.lines().count() == 4 && !through_pipe.contains("10.2.1.2"),
        "{through_pipe}"
    );
    assert_mentions(&uniform, &["10.2.2.1 <MPLS:L=", ",E=1,S=1,T=1>"]);
    assert_mentions(
        &lab.cli("r2", "show forwarding")?,
        &["pipe", "1=af41 2=af42 3=af43", "0=cs1 1=be 2=ef"],
    );
    assert!(metric(&lab, "r1", r#"switchback_tunnel_packets_total{tunnel="r1-r3"}"#)? > 0.0);
    assert!(
        metric(&lab, "r2", r#"switchback_forwarding_punts_total{reason="ttl-expired"}"#)? > 0.0
    );

    let pcap = capture.finish()?;
    assert_eq!(pcap.warnings("rsvp")?, Vec::<String>::new());
    let signalled = pcap.fields("rsvp.diffserv", &["rsvp.diffserv.phbid.dscp"])?.concat();
    assert!(
        signalled.contains(&"34".into()) && signalled.contains(&"8,0,46".into()),
        "{signalled:?}"
    );
    Ok(())
}

#[test]
fn with_tcx_there_is_no_filter_and_a_killed_daemon_is_taken_over() -> Result<()> {
    let mut network = line()?;
    network.configure("r2", "forwarding.tcx = true")?;
    let mut lab = start(network)?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    lab.kill("r2")?;
    lab.start(BINARY, &["r2"])?;
    wait_for_all(&lab, "r2", "forwarding", |it| it["state"].is_null())?;
    assert_eq!(traffic.finish()?.lost, 0);

    let has_filter = lab.node("r2")?.shell("tc filter show dev eth1 ingress")?.contains("bpf");
    let log = std::fs::read_to_string(lab.folder().join("r2.log"))?;
    assert_eq!(has_filter, log.contains("this kernel has no tcx"));
    assert!(lab.stop("r2")?.success());
    Ok(())
}

#[test]
fn show_forwarding_lists_a_long_table_whole_and_in_order() -> Result<()> {
    let labels = 1000..1700_u32;
    let pops: String = labels.clone().map(|label| format!("{{ label = {label} }},")).collect();
    let mut network = Network::new();
    network.router("r1");
    network.configure("r1", &format!("forwarding.static = [{pops}]"))?;
    let lab = start(network)?;
    let answer = lab.wait_for("r1", "forwarding", |it| rows(it).len() == labels.len())?;
    let keys = rows(&answer).iter().filter_map(|row| row["key"].as_str()?.parse::<u32>().ok());
    assert!(keys.eq(labels));
    Ok(())
}

#[test]
fn bulk_tcp_crosses_every_protection_scheme_at_both_mtus_with_and_without_offloads() -> Result<()> {
    let schemes =
        ["none", "reroute", "segment", "facility", "1+1", "1:1", "shared-mesh", "packet-1+1"];
    let mut network = bare_line();
    network.link("r1", "r4").metric(20);
    network.link("r4", "r3").metric(20);
    relax(&mut network)?;
    let mut scripts = [String::new(), String::new()];
    for (n, scheme) in schemes.into_iter().enumerate() {
        for (side, (head, tail)) in [("r1", "r3"), ("r3", "r1")].into_iter().enumerate() {
            let (own, far) = (format!("10.1.{}.1{n}", side + 1), format!("10.1.{}.1{n}", 2 - side));
            let keys =
                format!("name = '{scheme}'\nprotection = '{scheme}'\nprefixes = ['{far}/32']");
            network.tunnel(
                head,
                tail,
                &format!("{keys}\noam = {{ probe = 'ffd', interval = '200ms' }}"),
            )?;
            scripts[side] += &format!(
                "ip address add {own}/24 dev eth1; ip route add {far} via 10.1.{}.1 src {own}\n",
                side + 1
            );
        }
    }
    let lab = start(network)?;
    lab.node("h1")?.shell(&scripts[0])?;
    lab.node("h3")?.shell(&scripts[1])?;
    let is_ready = |it: &Value| {
        it["protected"] == true
            || schemes[..2].iter().any(|&name| it["name"] == name) && it["state"] == "up"
    };
    wait_for_all(&lab, "r1", "tunnels", is_ready)?;
    wait_for_all(&lab, "r3", "tunnels", is_ready)?;

    let transfer_all = |first: usize, conditions: &str| {
        for mtu in [9500, 1500] {
            lab.set_mtu(mtu)?;
            for (n, scheme) in schemes.into_iter().enumerate().skip(first) {
                lab.transfer("h1", "h3", format!("10.1.2.1{n}").parse()?)
                    .with_context(|| format!("{scheme} at MTU {mtu}, {conditions}"))?;
            }
        }
        anyhow::Ok(())
    };
    transfer_all(0, "with offloads")?;
    // The hosts keep theirs, so the routers have to segment.
    ["r1", "r2", "r3", "r4"].into_iter().try_for_each(|router| lab.turn_offloads_off(router))?;
    transfer_all(0, "without the routers' offloads")?;
    lab.cut("r2", "r3", Cut::Carrier)?;
    for head in ["r1", "r3"] {
        wait_for_all(&lab, head, "tunnels reroute", |it| {
            it["state"] == "up" && it["route"][1] == "r4"
        })?;
    }
    ["h1", "h3"].into_iter().try_for_each(|host| lab.turn_offloads_off(host))?;
    transfer_all(1, "without offloads, after a cut")?;
    for scheme in &schemes[1..] {
        assert!(entry(&lab, "r1", scheme)?["bytes"].as_u64() > Some(1_000_000), "{scheme}");
    }
    Ok(())
}
