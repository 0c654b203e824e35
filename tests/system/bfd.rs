//! BFD against FRR's bfdd, against BIRD for the authentication that FRR lacks, and on a host that
//! stalls.

use std::fs;
use std::net::UdpSocket;
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use switchback_lab::{Frr, Lab, Network, Process, wait_until};

use crate::common::{BINARY, metric, reload, start, succeed, wait_for_all};

/// Switchback on r1 with these BFD keys, and nothing yet on r2. The link has `fd00::/64` too.
fn pair(bfd: &str) -> Result<Lab> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]).configure_interfaces(&format!("bfd = {{ {bfd} }}"))?;
    let mut lab = Lab::build(network)?;
    for (router, host) in [("r1", 1), ("r2", 2)] {
        lab.node(router)?.shell(&format!(
            "echo 0 > /proc/sys/net/ipv6/conf/eth1/disable_ipv6; ip address add fd00::{host}/64 dev eth1 nodad"
        ))?;
    }
    lab.start(BINARY, &["r1"])?;
    Ok(lab)
}

fn reload_bfd(lab: &mut Lab, bfd: &str) -> Result<()> {
    reload(lab, "r1", |it| it.configure_interfaces(&format!("bfd = {{ {bfd} }}")))
}

fn ours(lab: &Lab, test: impl Fn(&Value) -> bool) -> Result<Value> {
    Ok(lab.wait_for("r1", "bfd", |rows| test(&rows[0]))?[0].take())
}

fn theirs(frr: &Frr, test: impl Fn(&Value) -> bool) -> Result<()> {
    wait_until("FRR's session is as expected", || {
        let peer = frr.show("bfd peers")?[0].take();
        anyhow::ensure!(test(&peer), "it says {peer}");
        Ok(true)
    })
}

#[test]
fn with_frr_timers_change_live_and_either_end_may_shut_down_over_ipv4_and_ipv6() -> Result<()> {
    for is_ipv6 in [false, true] {
        let mut lab = pair(&format!(
            "interval = '200ms', multiplier = 20{}",
            if is_ipv6 { ", peer = 'fd00::2'" } else { "" }
        ))?;
        let address = lab.network().port("r1", "r2")?.address.to_string();
        let peer = format!(
            "bfd\npeer {} interface eth1",
            if is_ipv6 { "fd00::1 local-address fd00::2" } else { &address }
        );
        let timers = "detect-multiplier 20\nreceive-interval 10\ntransmit-interval 10";
        let frr = lab.start_frr("r2", &["bfdd"], &format!("{peer}\n{timers}"))?;
        let configure = |lines| frr.vtysh(&format!("configure\n{peer}\n{lines}"));
        let capture = lab.capture("r1", "r2")?;

        for interval in [200, 400, 50] {
            reload_bfd(&mut lab, &format!("interval = '{interval}ms'"))?;
            ours(&lab, |it| {
                it["interval_ms"] == f64::from(interval)
                    && it["detection_ms"] == 20.0 * f64::from(interval)
            })?;
            theirs(&frr, |it| it["status"] == "up" && it["remote-transmit-interval"] == interval)?;
        }
        configure("receive-interval 150\ntransmit-interval 250")?;
        ours(&lab, |it| it["interval_ms"] == 150.0 && it["detection_ms"] == 5000.0)?;
        assert_eq!(frr.show("bfd peers counters")?[0]["session-down"], 0);

        reload_bfd(&mut lab, "shutdown = true")?;
        theirs(&frr, |it| {
            it["status"] == "down" && it["remote-diagnostic"] == "administratively down"
        })?;
        reload_bfd(&mut lab, "shutdown = false")?;
        ours(&lab, |it| it["state"] == "up")?;
        theirs(&frr, |it| it["status"] == "up")?;
        configure("shutdown")?;
        let session = ours(&lab, |it| it["state"] == "down")?;
        assert_eq!(session["downs"], 0, "{session}");
        assert!(!lab.cli("r1", "show events")?.contains("detected"));
        assert_eq!(capture.finish()?.warnings("bfd")?, [""; 0]);
    }
    Ok(())
}

#[test]
fn with_bird_every_authentication_method_works_and_a_wrong_key_does_not() -> Result<()> {
    for (method, birds, secret) in [
        ("simple", "simple", "secret"),
        ("md5", "keyed md5", "secret"),
        ("meticulous-md5", "meticulous keyed md5", "secret"),
        ("sha1", "keyed sha1", "secret"),
        ("meticulous-sha1", "meticulous keyed sha1", "secret"),
        ("meticulous-sha1", "meticulous keyed sha1", "another"),
    ] {
        let lab = pair(&format!(
            "authentication = {{ type = '{method}', keys = [{{ id = 7, secret = 'secret' }}] }}"
        ))?;
        let (config, neighbor) =
            (lab.folder().join("bird.conf"), lab.network().port("r1", "r2")?.address);
        let interface = format!(
            r#"interface "eth1" {{ authentication {birds}; password "{secret}" {{ id 7; }}; }}"#
        );
        let bfd = format!("protocol bfd {{ {interface}; neighbor {neighbor}; }}");
        fs::write(&config, format!("router id 10.255.0.2; protocol device {{}} {bfd}"))?;
        let mut bird = lab.node("r2")?.command("bird");
        bird.arg("-f").arg("-c").arg(config).arg("-s").arg(lab.folder().join("bird.sock"));
        let _bird = Process::spawn(&mut bird, &lab.folder().join("bird.log"))?;
        match secret {
            "secret" => ours(&lab, |it| it["state"] == "up" && it["remote_state"] == "up")?,
            _ => ours(&lab, |it| it["reason"] == "dropping packets: wrong password or digest")?,
        };
    }
    Ok(())
}

#[test]
fn a_packet_that_has_crossed_a_router_is_dropped() -> Result<()> {
    let lab = pair("")?;
    let socket = lab.node("r2")?.enter(|| UdpSocket::bind("0.0.0.0:49152"))??;
    let down =
        [[0x20, 0x40, 3, 24], [0, 0, 0, 1], [0; 4], [0, 0xFF, 0, 0], [0, 0xFF, 0, 0], [0; 4]];
    let send = |ttl| {
        socket.set_ttl(ttl)?;
        anyhow::Ok(
            socket.send_to(down.as_flattened(), (lab.network().port("r1", "r2")?.address, 3784))?,
        )
    };
    wait_until("the packet is counted", || {
        send(254)?;
        Ok(metric(&lab, "r1", r#"switchback_bfd_discards_total{reason="ttl"}"#)? > 0.0)
    })?;
    assert_eq!(lab.show("r1", "bfd")?[0]["state"], "down");
    send(255)?;
    ours(&lab, |it| it["state"] == "init").map(drop)
}

#[test]
fn a_stalled_processor_raises_no_alarm_and_a_stopped_neighbour_does() -> Result<()> {
    let mut network = Network::new();
    network.path(&["r1", "r2"]).configure_interfaces("bfd = { interval = '10ms' }")?;
    network.tunnel("r1", "r2", "oam = { probe = 'ffd', interval = '10ms' }")?;
    let lab = start(network)?;
    wait_for_all(&lab, "r2", "bfd", |it| it["detection_ms"] == 30.0)?;
    wait_for_all(&lab, "r2", "oam", |it| it["state"] == "ok")?;

    // r1 is tied to the processor that this test is on, which is then taken from it for 60 ms.
    let cpu = nix::sched::sched_getcpu()?.to_string();
    let r1 = lab.daemon("r1")?.id().to_string();
    succeed(Command::new("taskset").args(["--all-tasks", "--pid", "--cpu-list", &cpu, &r1]))?;
    let spin =
        "end=$((${EPOCHREALTIME/[.,]} + 60000)); while ((${EPOCHREALTIME/[.,]} < end)); do :; done";
    for _ in 0..3 {
        succeed(Command::new("taskset").args([
            "--cpu-list",
            &cpu,
            "chrt",
            "60",
            "bash",
            "-c",
            spin,
        ]))?;
        let heard = lab.show("r2", "oam")?[0]["probes"].as_u64().map(|probes| probes + 10);
        wait_for_all(&lab, "r2", "oam", |it| it["probes"].as_u64() > heard)?;
    }
    let events = lab.cli("r2", "show events")?;
    assert!(!events.contains("detected") && !events.contains("defect"), "{events}");

    lab.daemon("r1")?.signal("SIGSTOP")?;
    let noticed = wait_for_all(&lab, "r2", "bfd", |it| it["downs"] == 1)
        .and_then(|_| wait_for_all(&lab, "r2", "oam", |it| it["state"] == "defect"));
    lab.daemon("r1")?.signal("SIGCONT")?;
    noticed.map(drop)
}
