//! What users stored with version 0.1.0 still opens, and means what it meant.
//!
//! These files are never edited. `ring/` is as that version's `lab init example:ring` wrote it, and
//! each `keys/NAME.shown.toml` is what its daemon printed for `show config --secrets`, when it ran
//! `/run/keys/NAME.toml`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use serde_json::Value;
use switchback_lab::wait_until;
use switchback_router::config::Config;
use switchback_topology::Srlg;

use crate::sandbox::Sandbox;

fn stored(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/system/released").join(file)
}

/// Asserts that each value of `then` is still there. Keys may have been added since.
fn assert_kept(then: &Value, now: &Value, at: &str) {
    match (then, now) {
        (Value::Object(fields), _) => {
            fields.iter().for_each(|(key, it)| assert_kept(it, &now[key], &format!("{at}.{key}")));
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            old.iter().zip(new).for_each(|(old, new)| assert_kept(old, new, &format!("{at}[]")));
        }
        _ => assert_eq!(then, now, "{at}"),
    }
}

#[test]
fn every_key_and_default_of_a_configuration_keeps_its_value() -> Result<()> {
    let sandbox = Sandbox::new()?;
    sandbox.run(&format!("cp -r '{}' /run/keys", stored("keys").display()))?;
    for (name, socket) in [("router", "keys/r1.sock"), ("ospf", "switchback/control.sock")] {
        let printed = fs::read_to_string(stored(&format!("keys/{name}.shown.toml")))?;
        let (then, file): (Value, _) = (toml::from_str(&printed)?, format!("/run/keys/{name}"));
        let show = format!("switchback --socket /run/{socket} show config --secrets --json");
        let line = format!("unshare --net switchback daemon --config {file}.toml");
        let daemon = sandbox.spawn(&line, &format!("{name}.log"))?;
        wait_until("the daemon runs", || {
            assert_kept(&then, &sandbox.json(&show).map_err(|it| it.context(daemon.log()))?, name);
            Ok(true)
        })?;
        sandbox.run(&format!("switchback check --config {file}.shown.toml"))?;
    }
    Ok(())
}

#[test]
fn every_key_and_default_of_a_topology_file_keeps_its_value() -> Result<()> {
    let (_, topology) = Config::load(&stored("keys/router.toml"))?;
    let links = topology.links().map(|(_, link)| {
        let ends = link.ends.map(|end| format!("{} {}", topology.name(end.router), end.address));
        let bandwidth = link.bandwidth.to_string();
        let ends = format!("{}: {bandwidth}", ends.join(" to "));
        (ends, link.metric, link.delay, link.srlgs.clone(), link.affinity)
    });
    let (delay, risks) = (Duration::from_micros(1500), vec![Srlg(7), Srlg(9)]);
    assert_eq!(
        links.collect::<Vec<_>>(),
        [
            ("r1 10.0.12.1 to r2 10.0.12.2: 2.5G".into(), 7, delay, risks, 5),
            ("r2 10.0.23.2 to Łódź 10.0.23.3: 10G".into(), 10, Duration::ZERO, vec![], 0),
        ]
    );
    Ok(())
}

#[test]
fn a_labs_folder_runs_unchanged_and_also_after_windows_has_saved_it() -> Result<()> {
    let sandbox = Sandbox::new()?;
    sandbox.run(&format!("cp '{}'/* .", stored("ring").display()))?;
    for edit in ["true", r"sed -i -e '1s/^/\xef\xbb\xbf/' -e 's/$/\r/' *"] {
        sandbox.run(&format!("{edit}; switchback lab up ring.clab.yml"))?;
        let exec = "switchback lab exec ring.clab.yml";
        let tunnels = format!("{exec} r1 switchback show tunnels --json");
        sandbox.wait_for_all(&tunnels, |it| it["protected"] == true)?;
        sandbox.run("switchback lab fail ring.clab.yml r2 r3")?;
        let ping = format!("{exec} h1 ping -c 1 -W 1 10.1.2.2");
        wait_until("the hosts reach one another", || sandbox.run(&ping).map(|_| true))?;
        sandbox.run("switchback lab down ring.clab.yml")?;
    }
    Ok(())
}
