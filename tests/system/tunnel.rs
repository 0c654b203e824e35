//! Tunnels added and removed at run time.

use std::fs;

use anyhow::Result;
use serde_json::{Value, json};
use switchback_lab::Lab;

use crate::common::{BINARY, PACE, assert_mentions, complaint, line, rows, start, wait_for_all};

fn names(lab: &Lab, subject: &str) -> Result<Value> {
    Ok(rows(&lab.show("r1", subject)?).iter().map(|it| it["name"].clone()).collect())
}

fn wait_for_names(lab: &Lab, expected: &[&str]) -> Result<()> {
    lab.wait_for("r1", "tunnels", |tunnels| {
        let up = rows(tunnels).iter().filter(|it| it["state"] == "up").map(|it| &it["name"]);
        rows(tunnels).len() == expected.len() && up.eq(expected)
    })
    .map(drop)
}

#[test]
fn an_added_tunnel_carries_traffic_reads_back_and_leaves_nothing_when_removed() -> Result<()> {
    let lab = start(line()?)?;
    let traffic = lab.traffic("h1", "h3", PACE)?;
    let file = fs::read_to_string(lab.config_path("r1"))?;
    let set = "--set=oam.probe='cv' --set=setup-priority=3";
    lab.cli(
        "r1",
        &format!("tunnel add a\"[b] --to r2 --bandwidth 5M --prefixes 10.9.0.0/16 {set}"),
    )?;
    assert_eq!(names(&lab, "tunnels")?, json!(["a\"[b]", "r1-r3"]));
    wait_for_names(&lab, &["a\"[b]", "r1-r3"])?;
    lab.node("r2")?.shell("ip address add 10.9.0.1/32 dev lo")?;
    lab.node("r2")?.shell(&format!(
        "ip route add 10.1.1.0/24 via {}",
        lab.network().port("r1", "r2")?.address
    ))?;
    lab.node("h1")?.shell("ping -c 1 -w 30 10.9.0.1")?;
    let shown = &lab.show("r1", "config")?["tunnel"][1];
    assert_eq!((&shown["setup-priority"], &shown["oam"]["probe"]), (&json!(3), &json!("cv")));
    assert_eq!(fs::read_to_string(lab.config_path("r1"))?, file);

    // What `show config` prints is a file that keeps it.
    let lsps = lab.show("r1", "lsps")?;
    fs::write(lab.config_path("r1"), lab.cli("r1", "show config --secrets")?)?;
    assert_eq!((lab.cli("r1", "reload")?, lab.show("r1", "lsps")?), (String::new(), lsps));

    lab.cli("r1", "tunnel remove a\"[b]")?;
    assert_eq!(names(&lab, "tunnels")?, json!(["r1-r3"]));
    lab.wait_for("r2", "lsps", |lsps| rows(lsps).len() == 2)?;
    wait_for_all(&lab, "r1", "capacity", |it| it["reserved"] == 10_000_000)?;
    assert!(!lab.cli("r1", "show forwarding")?.contains("10.9.0.0"));
    assert_eq!(traffic.finish()?.lost, 0);
    Ok(())
}

#[test]
fn a_reload_and_a_restart_both_return_to_the_file() -> Result<()> {
    let mut lab = start(line()?)?;
    let table = lab.cli("r1", "tunnel add kept --to 10.255.0.2")?;
    let file = fs::read_to_string(lab.config_path("r1"))?;
    fs::write(lab.config_path("r1"), file.trim_end().to_owned() + &table)?;
    let edit = |lab: &Lab| {
        lab.cli("r1", "tunnel add passing --to r3")?;
        lab.cli("r1", "tunnel remove r1-r3")?;
        wait_for_names(lab, &["kept", "passing"])
    };

    edit(&lab)?;
    let undone = lab.cli("r1", "reload")?;
    assert_mentions(&undone, &["passing  removed", "r1-r3    restored"]);
    assert!(!undone.contains("kept"), "{undone}");
    wait_for_names(&lab, &["kept", "r1-r3"])?;
    assert_eq!(lab.cli("r1", "reload")?, "");

    edit(&lab)?;
    lab.kill("r1")?;
    lab.start(BINARY, &["r1"])?;
    wait_for_names(&lab, &["kept", "r1-r3"])
}

#[test]
fn a_change_that_a_file_could_not_hold_is_refused_with_its_cause() -> Result<()> {
    let mut network = line()?;
    network.configure("r1", "ldp.tunnel = [{ name = 'r1-r3' }]")?;
    let lab = start(network)?;
    let before = lab.show("r1", "config")?;
    for (words, cause) in [
        ("add r1-r3 --to r2", "added: name: two tunnels are named"),
        ("add t --to r9", "no router is named \"r9\""),
        ("add t --to r1", "to: expected the router ID of another node"),
        ("add t --to r2 --bandwidth lots", "bandwidth: expected"),
        ("add t --to r2 --protection some", "shared-mesh"),
        ("add t --to r2 --via r9", "via[0]"),
        ("add t --to r2 --prefixes 10.1.2.0/24", "already enters tunnel \"r1-r3\""),
        ("add t --to r2 --set colour=1", "unknown field `colour`"),
        ("add t --to r2 --set hold-off=1s", "--set"),
        ("add t --to r2 --set name='u'", "`name` is given twice"),
        ("remove t", "there is no tunnel \"t\""),
        ("remove r1-r3", "ldp.tunnel[0].name"),
    ] {
        assert_mentions(&complaint(&mut lab.command("r1", &format!("tunnel {words}"))?)?, &[cause]);
    }
    assert_eq!(lab.show("r1", "config")?, before);
    Ok(())
}
