//! Day-to-day changes: `reload`, `show config` and `show events --follow`.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::Result;
use serde_json::Value;
use switchback_lab::{Lab, Process, wait_until};

use crate::common::{BINARY, PACE, assert_mentions, line, rows, start, wait_for_all};

fn wait_for_tunnels(lab: &Lab, count: usize) -> Result<Value> {
    lab.wait_for("r1", "tunnels", |it| {
        rows(it).len() == count && rows(it).iter().all(|it| it["state"] == "up")
    })
}

#[test]
fn tunnels_and_bfd_come_and_go_without_touching_the_rest() -> Result<()> {
    let mut lab = start(line()?)?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    let original = fs::read_to_string(lab.config_path("r1"))?;
    let untouched = |lab: &Lab| anyhow::Ok(lab.show("r1", "lsps r1-r3")?[0]["lsp_id"].clone());
    let lsp = untouched(&lab)?;

    lab.reconfigure(|network| {
        network.configure_interfaces("bfd = {}")?;
        // More than a page of rows.
        (0..70)
            .try_for_each(|i| network.tunnel("r1", "r2", &format!("name = 'more-{i}'")).map(drop))
    })?;
    lab.cli("r1", "reload")?;
    lab.daemon("r2")?.signal("SIGHUP")?;
    wait_for_tunnels(&lab, 71)?;
    wait_for_all(&lab, "r1", "bfd", |it| it["state"] == "up")?;
    assert_eq!(rows(&lab.show("r2", "lsps")?).len(), 72);

    fs::write(lab.config_path("r1"), original)?;
    lab.cli("r1", "reload")?;
    wait_for_tunnels(&lab, 1)?;
    lab.wait_for("r2", "lsps", |lsps| rows(lsps).len() == 2)?;
    assert_eq!(rows(&lab.show("r1", "bfd")?).len(), 0);
    assert_eq!((untouched(&lab)?, traffic.finish()?.lost), (lsp, 0));
    Ok(())
}

#[test]
fn a_reload_ends_as_a_cold_start_does() -> Result<()> {
    let mut lab = start(line()?)?;
    wait_for_tunnels(&lab, 1)?;
    lab.reconfigure(|network| {
        network.tunnel("r1", "r3", "bandwidth = '1G'\nprefixes = ['192.0.2.0/24']")?;
        network.tunnel("r1", "r2", "").map(drop)
    })?;
    let state = |lab: &Lab| {
        wait_for_all(lab, "r1", "capacity", |it| it["reserved"] == 1_010_000_000)?;
        let tunnels = wait_for_tunnels(lab, 2)?;
        let entries = lab.show("r1", "forwarding")?;
        let prefixes = rows(&entries).iter().filter(|it| it["kind"] == "prefix");
        let prefixes: Value = prefixes.map(|it| it["key"].clone()).collect();
        anyhow::Ok([tunnels, prefixes, lab.show("r1", "config")?])
    };
    lab.cli("r1", "reload")?;
    let reloaded = state(&lab)?;
    lab.stop("r1")?;
    lab.start(BINARY, &["r1"])?;
    assert_eq!(state(&lab)?, reloaded);
    Ok(())
}

#[test]
fn a_bad_file_leaves_everything_running() -> Result<()> {
    let lab = start(line()?)?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    let (good, before) = (fs::read_to_string(lab.config_path("r1"))?, lab.show("r1", "config")?);
    for (from, to, cause) in
        [("\"10M\"", "\"lots\"", "tunnel[0].bandwidth"), ("r1.sock", "x.sock", "restart")]
    {
        fs::write(lab.config_path("r1"), good.replace(from, to))?;
        let refusal = lab.cli("r1", "reload").unwrap_err().to_string();
        assert_mentions(&refusal, &["nothing was reloaded", "r1.toml", cause]);
    }
    assert_eq!((lab.show("r1", "config")?, traffic.finish()?.lost), (before, 0));
    Ok(())
}

#[test]
fn a_topology_file_that_brings_the_hundred_thousand_and_first_link_is_refused() -> Result<()> {
    let lab = start(line()?)?;
    let end = |node, n| format!("{{ node = '{node}', address = '{}' }}", Ipv4Addr::from_bits(n));
    let link = |n| format!("[[link]]\na = {}\nb = {}\n", end("r2", n), end("r3", n + 1));
    let more: String = (0x6440_0000..).step_by(2).take(99_999).map(link).collect();
    fs::write(lab.folder().join("topology.toml"), lab.network().topology_file() + &more)?;
    let refusal = lab.cli("r1", "reload").unwrap_err().to_string();
    assert_mentions(&refusal, &["nothing was reloaded", "at most 100,000 links"]);
    assert_eq!(rows(&lab.show("r1", "topology")?).len(), 2);
    Ok(())
}

#[test]
fn the_configuration_reads_back_and_keeps_its_secrets() -> Result<()> {
    let mut network = line()?;
    network.configure_interfaces(
        "bfd.authentication = { type = 'sha1', keys = [{ id = 1, secret = 'sesame' }] }",
    )?;
    let lab = start(network)?;
    let (hidden, whole) = (lab.cli("r1", "show config")?, lab.cli("r1", "show config --secrets")?);
    assert!(whole.contains("sesame") && !hidden.contains("sesame"));
    assert!(!lab.cli("r1", "show config --json")?.contains("sesame"));

    fs::write(lab.config_path("r1"), &whole)?;
    lab.cli("r1", "reload")?;
    assert_eq!(lab.cli("r1", "show config --secrets")?, whole);
    fs::write(lab.config_path("r1"), hidden)?;
    assert_mentions(&lab.cli("r1", "reload").unwrap_err().to_string(), &["secret"]);
    Ok(())
}

#[test]
fn following_prints_past_events_and_then_new_ones() -> Result<()> {
    let lab = start(line()?)?;
    wait_for_tunnels(&lab, 1)?;
    let mut command = lab.command("r1", "show events --follow")?;
    let follower = Process::spawn(&mut command, &lab.folder().join("follow.log"))?;
    wait_until("the past is printed", || Ok(follower.log().contains("tunnel-up  r1-r3")))?;
    lab.cut("r1", "r2", switchback_lab::Cut::Carrier)?;
    wait_until("the cut is printed", || Ok(follower.log().contains("detected  r1-r2")))
}
