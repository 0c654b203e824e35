//! `switchback demo`.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use switchback_lab::demo::Demo;
use switchback_lab::protected::SCHEMES;
use switchback_lab::{Process, wait_until};
use tempfile::TempDir;

use crate::common::{BINARY, assert_mentions, complaint, rows};

/// The demonstration, with its lab's folder in `scratch`.
fn demo(scratch: &Path) -> Command {
    let mut command = Command::new(BINARY);
    // At 3.3 ms, ten unoptimised daemons at real-time priority would starve the other tests.
    command.args(["demo", "--bfd-interval", "50ms"]).env("TMPDIR", scratch);
    command
}

fn names_in(folder: &Path) -> Result<Vec<String>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().display().to_string())).collect()
}

#[test]
fn the_demo_reports_both_failures_and_cleans_up() -> Result<()> {
    let scratch = TempDir::new()?;
    let output = demo(scratch.path()).arg("--json").output()?;
    let story = String::from_utf8(output.stderr)?;
    assert!(output.status.success(), "{story}");
    assert_mentions(
        &story,
        &["detected", "notified", "reserved", "switched", "reverted", "Outage"],
    );

    let report: Value = serde_json::from_slice(&output.stdout)?;
    let failures = rows(&report["failures"]);
    assert_eq!(failures.iter().map(|it| &it["kind"]).collect::<Vec<_>>(), ["carrier", "silent"]);
    for failure in failures {
        let [outage, lost, sent] =
            ["outage_ms", "lost", "sent"].map(|key| failure[key].as_f64().unwrap());
        assert!(lost < sent && (lost > 0.0) == (outage > 0.0), "{failure}");
    }
    let corruptions = rows(&report["corruptions"]).iter().map(|it| it["suppressed"].as_u64());
    assert_eq!(corruptions.collect::<Vec<_>>(), [0, 20, 20].map(Some));
    assert_eq!(names_in(scratch.path())?, [""; 0]);
    Ok(())
}

#[test]
fn slower_bfd_gives_the_demos_recovery_more_time() -> Result<()> {
    let demo = Demo::start(Path::new(BINARY), "segment", Duration::from_millis(100))?;
    assert_mentions(&demo.lab().cli("r2", "show config")?, &[r#"hold-on = "500ms""#]);
    Ok(())
}

#[test]
fn the_demo_shows_every_other_scheme() -> Result<()> {
    for scheme in SCHEMES.into_iter().filter(|&scheme| scheme != "segment") {
        let scratch = TempDir::new()?;
        let output = demo(scratch.path()).args(["--protection", scheme, "--json"]).output()?;
        let story = String::from_utf8(output.stderr)?;
        assert!(output.status.success(), "{story}");
        let move_made = match scheme {
            "packet-1+1" => "detected",
            "reroute" => "rerouted",
            _ => "switched",
        };
        assert_mentions(&story, &[scheme, move_made]);
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let silent = &report["failures"][1];
        assert_eq!(silent["lost"] == 0, scheme == "packet-1+1", "{story}");
    }
    Ok(())
}

#[test]
fn the_demo_cleans_up_when_interrupted_half_built_or_running_and_when_killed() -> Result<()> {
    for (signal, milestone) in
        [("SIGINT", "topology.toml"), ("SIGINT", "r10.sock"), ("SIGKILL", "r10.sock")]
    {
        let (scratch, logs) = (TempDir::new()?, TempDir::new()?);
        let mut process = Process::spawn(&mut demo(scratch.path()), &logs.path().join("demo.log"))?;
        let mut lab = String::new();
        wait_until(&format!("the lab has {milestone}"), || {
            lab = names_in(scratch.path())?.pop().context("no lab yet")?;
            Ok(scratch.path().join(&lab).join(milestone).exists())
        })?;
        process.signal(signal)?;
        let status = process.wait()?;

        let is_gone = || {
            let has_namespace =
                names_in(Path::new("/run/netns"))?.iter().any(|name| name.starts_with(&lab));
            let command_line =
                |pid: &String| fs::read_to_string(format!("/proc/{pid}/cmdline")).ok();
            let has_daemon = names_in(Path::new("/proc"))?
                .iter()
                .filter_map(command_line)
                .any(|it| it.contains(&lab));
            anyhow::Ok(!has_namespace && !has_daemon && names_in(scratch.path())?.is_empty())
        };
        if signal == "SIGINT" {
            assert_eq!((status.code(), is_gone()?), (Some(130), true), "{}", process.log());
        } else {
            wait_until("the lab is gone", is_gone)?;
        }
    }
    Ok(())
}

#[test]
fn the_demo_names_the_privilege_that_it_lacks() -> Result<()> {
    let mut command = Command::new("setpriv");
    command.args(["--bounding-set=-sys_admin", "--inh-caps=-all", BINARY, "demo"]);
    let error = complaint(&mut command)?;
    assert_mentions(&error, &["CAP_SYS_ADMIN", "root"]);
    assert!(!error.contains("CAP_NET_RAW"), "{error}");
    Ok(())
}
