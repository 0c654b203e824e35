//! The daemon as a process on a host: its start, its sockets and its end.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use switchback_lab::{Lab, Network, wait_until};

use crate::common::{
    BINARY, PACE, assert_mentions, complaint, line, metric, rows, start, succeed, wait_for_all,
};

fn lone_router(settings: &str) -> Result<Lab> {
    let mut network = Network::new();
    network.router("r1").configure("r1", settings)?;
    Lab::build(network)
}

fn daemon_command(lab: &Lab) -> Result<Command> {
    let mut command = lab.node("r1")?.command(BINARY);
    command.args(["daemon", "--config"]).arg(lab.config_path("r1"));
    Ok(command)
}

#[test]
fn interfaces_may_appear_after_the_start_and_come_back_after_going() -> Result<()> {
    let mut network = Network::new();
    network.link("r1", "r2").unplugged();
    network.host("h1", "r1").host("h2", "r2").configure_interfaces("bfd = {}")?;
    network.tunnel("r1", "r2", "")?.tunnel("r2", "r1", "")?;
    let lab = start(network)?;
    wait_for_all(&lab, "r1", "bfd", |it| it["reason"] == "no such interface")?;
    wait_for_all(&lab, "r1", "tunnels", |it| it["state"] == "down" && it["reason"].is_string())?;

    for _ in 0..2 {
        lab.plug("r1", "r2")?;
        lab.ping("h1", "h2")?;
        lab.ping("r1", "r2")?;
        wait_for_all(&lab, "r1", "bfd", |it| it["state"] == "up")?;
        for router in ["r1", "r2"] {
            lab.node(router)?.shell("ip link delete eth1")?;
        }
        wait_for_all(&lab, "r1", "bfd", |it| it["reason"] == "no such interface")?;
    }
    Ok(())
}

#[test]
fn a_clean_stop_tears_down_tunnels_and_leaves_nothing_on_the_host() -> Result<()> {
    let mut lab = Lab::build(line()?)?;
    let state = |lab: &Lab| {
        lab.node("r1")?.shell("ip -o link | cut -d: -f2; ip route; tc filter show dev eth1 ingress")
    };
    let before = state(&lab)?;
    lab.start_all(BINARY)?;
    lab.ping("h1", "h3")?;
    lab.ping("r1", "r3")?;
    assert_mentions(&state(&lab)?, &["10.255.0.3 via", "bpf"]);

    assert!(lab.stop("r1")?.success());
    assert_eq!(state(&lab)?, before);
    assert!(!lab.socket_path("r1").exists());
    lab.wait_for("r3", "lsps", |lsps| rows(lsps).iter().all(|lsp| lsp["name"] != "r1-r3"))?;
    assert!(
        metric(
            &lab,
            "r2",
            r#"switchback_rsvp_messages_total{direction="received",type="PathTear"}"#
        )? >= 1.0
    );
    Ok(())
}

#[test]
fn forwarding_outlives_a_killed_daemon_and_a_new_one_takes_over() -> Result<()> {
    let mut lab = start(line()?)?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    lab.kill("r2")?;
    assert_eq!(traffic.finish()?.lost, 0);

    lab.start(BINARY, &["r2"])?;
    lab.wait_for("r2", "lsps", |lsps| {
        rows(lsps).iter().filter(|it| it["state"] == "up").count() == 2
    })?;
    lab.ping("h1", "h3")
}

#[test]
fn only_root_and_the_control_group_may_use_the_socket() -> Result<()> {
    let (nobody, nogroup, other) = ("--reuid=65534", "--regid=65534", "--regid=12345");
    for (settings, group_may) in [("", false), ("control-group = 'nogroup'", true)] {
        let mut lab = lone_router(settings)?;
        lab.start_all(BINARY)?;
        // The build's folder may be closed to other users.
        let binary = lab.folder().join("switchback");
        fs::copy(BINARY, &binary)?;
        let show_as = |group| {
            let mut command = Command::new("setpriv");
            command.args([nobody, group, "--clear-groups"]).arg(&binary);
            command.arg("--socket").arg(lab.socket_path("r1")).args(["show", "tunnels"]);
            command
        };
        assert_eq!(lab.cli("r1", "show tunnels")?, "(none)\n");
        assert_eq!(show_as(nogroup).output()?.status.success(), group_may);
        assert_mentions(&complaint(&mut show_as(other))?, &["Permission denied", "control-group"]);
    }
    Ok(())
}

#[test]
fn a_daemon_that_cannot_start_says_why_and_harms_nothing() -> Result<()> {
    let mut lab = lone_router("")?;
    fs::write(lab.socket_path("r1"), "precious")?;
    assert_mentions(&complaint(&mut daemon_command(&lab)?)?, &["r1.sock", "not a socket"]);
    assert_eq!(fs::read_to_string(lab.socket_path("r1"))?, "precious");
    fs::remove_file(lab.socket_path("r1"))?;

    let mut unprivileged = lab.node("r1")?.command("setpriv");
    unprivileged.args([
        "--bounding-set=-net_admin",
        "--inh-caps=-all",
        BINARY,
        "daemon",
        "--config",
    ]);
    assert_mentions(
        &complaint(unprivileged.arg(lab.config_path("r1")))?,
        &["CAP_NET_ADMIN", "root"],
    );

    lab.start_all(BINARY)?;
    assert_mentions(&complaint(&mut daemon_command(&lab)?)?, &["another Switchback daemon"]);
    lab.show("r1", "tunnels")?;

    let lab = lone_router("control-group = 'no-such-group'")?;
    assert_mentions(&complaint(&mut daemon_command(&lab)?)?, &["control-group", "no-such-group"]);
    Ok(())
}

#[test]
fn bad_requests_get_errors_and_the_daemon_carries_on() -> Result<()> {
    let mut lab = lone_router("")?;
    lab.start_all(BINARY)?;
    let _idle = UnixStream::connect(lab.socket_path("r1"))?;
    for request in
        [b"{\"show\": \"everything\"}\n".to_vec(), b"\xff\n".to_vec(), vec![b'['; 65_537]]
    {
        let mut stream = UnixStream::connect(lab.socket_path("r1"))?;
        stream.write_all(&request)?;
        let mut answer = String::new();
        stream.read_to_string(&mut answer)?;
        assert!(answer.starts_with(r#"{"error":"#), "{answer}");
    }
    let unknown = lab.cli("r1", "show tunnels absent").unwrap_err();
    assert_mentions(&unknown.to_string(), &["nothing here is named \"absent\""]);
    Ok(())
}

/// What a peer says before it hangs up or resets the connection.
fn last_words(mut stream: impl Read) -> String {
    let mut words = Vec::new();
    _ = stream.read_to_end(&mut words);
    String::from_utf8_lossy(&words).into()
}

#[test]
fn the_control_socket_limits_its_clients_and_lets_go_of_silent_ones() -> Result<()> {
    let mut lab = lone_router("")?;
    lab.start_all(BINARY)?;
    let connect = || UnixStream::connect(lab.socket_path("r1"));
    let silent = connect()?;
    silent.set_read_timeout(Some(Duration::from_mins(1)))?;
    assert_mentions(&last_words(silent), &["no request came"]);

    let follow = |_| {
        let mut stream = connect()?;
        writeln!(stream, r#"{{"show": {{"events": {{"name": null, "follow": true}}}}}}"#)?;
        Ok(stream)
    };
    let mut followers = (0..128).map(follow).collect::<Result<Vec<_>>>()?;
    let refusal = lab.cli("r1", "show tunnels").unwrap_err().to_string();
    assert_mentions(&refusal, &["128 commands are running already"]);
    followers.pop();
    wait_until("a place is free", || Ok(lab.cli("r1", "show tunnels").is_ok()))
}

#[test]
fn the_metrics_listener_limits_its_clients_and_their_requests() -> Result<()> {
    let mut lab = lone_router("")?;
    lab.start_all(BINARY)?;
    let connect = |count| -> Result<Vec<_>> {
        let one = |_| {
            let stream = TcpStream::connect("127.0.0.1:9755")?;
            stream.set_read_timeout(Some(Duration::from_mins(1)))?;
            Ok(stream)
        };
        lab.node("r1")?.enter(|| (0..count).map(one).collect())?
    };
    let mut silent = connect(17)?;
    assert_mentions(
        &last_words(silent.remove(16)),
        &["503", "16 clients are being served already"],
    );
    for mut stream in silent {
        assert_eq!(stream.read(&mut [0])?, 0, "a silent client is dropped");
    }
    let mut wordy = connect(1)?.remove(0);
    wordy.write_all(format!("GET /metrics HTTP/1.1\r\nA: {}", "a".repeat(16 * 1024)).as_bytes())?;
    assert_mentions(&last_words(wordy), &["431"]);
    assert_mentions(&lab.metrics("r1")?, &["switchback_rsvp_lsps 0"]);
    Ok(())
}

#[test]
fn tables_json_and_metrics_tell_the_same_story() -> Result<()> {
    let name = r#"a"b\c,<d>"#;
    let mut network = line()?;
    network.configure_interfaces("bfd = {}")?;
    network.tunnel("r1", "r2", &format!("name = '{name}'\nbandwidth = '2.5G'"))?;
    let lab = start(network)?;
    let tunnels = wait_for_all(&lab, "r1", "tunnels", |it| it["state"] == "up")?;
    wait_for_all(&lab, "r1", "bfd", |it| it["state"] == "up" && it["downs"] == 0)?;
    lab.ping("h1", "h3")?;

    assert_eq!((&tunnels[0]["name"], &tunnels[0]["protected"]), (&name.into(), &false.into()));
    for (subject, parts) in [
        ("tunnels", &["NAME", name, "2.5G", "r1 r2 r3"][..]),
        ("lsps", &["IN LABEL", "r3-r1"]),
        ("lsps r1-r3", &["history:", "downstream:"]),
        ("backups", &["(none)"]),
        ("protection", &["(none)"]),
        ("capacity", &["eth1", "2.51G"]),
        ("bfd", &["eth1", "10.2.1.2"]),
        ("forwarding", &["10.1.2.0/24", "push"]),
        ("forwarding drops", &["no-entry"]),
        ("topology", &["10.2.2.1"]),
        ("events", &["tunnel-up"]),
    ] {
        assert_mentions(&lab.cli("r1", &format!("show {subject}"))?, parts);
    }
    assert_eq!(metric(&lab, "r1", r#"switchback_tunnels{state="unprotected"}"#)?, 2.0);
    assert_eq!(metric(&lab, "r1", r#"switchback_tunnel_up{tunnel="a\"b\\c,<d>"}"#)?, 1.0);
    assert_eq!(metric(&lab, "r1", r#"switchback_bfd_up{interface="eth1"}"#)?, 1.0);
    let reserved = r#"switchback_link_reserved_bytes_per_second{interface="eth1"}"#;
    assert_eq!(metric(&lab, "r1", reserved)?, 2.51e9 / 8.0);
    wait_until("lateness is measured", || {
        Ok(metric(
            &lab,
            "r1",
            r#"switchback_event_loop_lateness_seconds_count{thread="switchover"}"#,
        )? > 0.0)
    })?;

    let manual = include_str!("../../docs/metrics.md");
    for line in
        lab.metrics("r1")?.lines().filter_map(|line| line.strip_prefix("# TYPE switchback_"))
    {
        let family = line.split(' ').next().unwrap();
        assert!(manual.contains(&format!("`{family}`")), "docs/metrics.md lacks {family}");
    }
    Ok(())
}

#[test]
fn a_daemon_that_was_stalled_does_not_blame_its_neighbor() -> Result<()> {
    let mut network = Network::new();
    network
        .path(&["r1", "r2"])
        .configure_interfaces("bfd = { interval = '50ms', multiplier = 4 }")?;
    // r1 tells r2 to be patient with it, and itself expects to hear from r2 every 200 ms.
    network.configure("r1", "[[interface]]\nname = 'eth1'\nbfd.multiplier = 255")?;
    let lab = start(network)?;
    let up =
        wait_for_all(&lab, "r1", "bfd", |it| it["state"] == "up" && it["detection_ms"] == 200.0)?;
    lab.daemon("r1")?.signal("SIGSTOP")?;
    switchback_lab::pause(Duration::from_secs(1))?;
    lab.daemon("r1")?.signal("SIGCONT")?;
    let heard = |session: &serde_json::Value| session["received"].as_u64();
    let after =
        lab.wait_for("r1", "bfd", |now| heard(&now[0]) > heard(&up[0]).map(|count| count + 25))?;
    assert_eq!(after[0]["downs"], 0);
    Ok(())
}

#[test]
fn the_code_that_an_outage_waits_for_is_in_memory_and_much_other_code_is_not() -> Result<()> {
    let lab = start(line()?)?;
    // The threads start after the code has settled, and only then are commands answered.
    lab.show("r1", "tunnels")?;
    let process = format!("/proc/{}", lab.daemon("r1")?.id());
    let maps = fs::read_to_string(format!("{process}/maps"))?;
    let base = u64::from_str_radix(maps.split('-').next().unwrap_or_default(), 16)?;
    let (symbols, _) = succeed(Command::new("nm").arg(BINARY))?;
    let page_of = |symbol: String| {
        let line = symbols.lines().find(|line| line.ends_with(&symbol)).unwrap_or_default();
        u64::from_str_radix(line.split(' ').next().unwrap_or_default(), 16)
            .map(|at| (base + at) / 4096)
    };
    // How many of a section's pages are absent, and of how many.
    let absent = |section: &str| {
        let first = page_of(format!("__start_switchback_{section}"))?;
        let pages = (page_of(format!("__stop_switchback_{section}"))? - first) as usize;
        let mut entries = vec![0; 8 * pages];
        fs::File::open(format!("{process}/pagemap"))?.read_exact_at(&mut entries, 8 * first)?;
        anyhow::Ok((entries.chunks(8).filter(|entry| entry[7] & 0x80 == 0).count(), pages))
    };
    let (urgent, other) = (absent("urgent")?, absent("other")?);
    assert!(urgent.0 == 0 && urgent.1 > 256, "{urgent:?}");
    assert!(other.0 > other.1 / 4, "{other:?}");
    Ok(())
}
