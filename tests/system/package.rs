//! The .deb and its systemd unit, installed on a Debian that has nothing else of ours.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;
use switchback_lab::{Lab, Process, wait_until};
use tempfile::TempDir;

use crate::common::{BINARY, assert_mentions, line, rows, succeed};
use crate::image::{self, docker};

const UNIT: &str = include_str!("../../packaging/switchback.service");
const SYSTEM: &str = "switchback-test-systemd";
const SLOW_BFD: &str = "{ interval = '200ms' }";

/// The image's base with systemd, which is to start nothing that it is not asked for.
const DOCKERFILE: &str = "
ARG BASE
FROM $BASE
RUN apt-get update && apt-get install -y --no-install-recommends iproute2 systemd \\
    && rm -r /lib/systemd/system/sysinit.target.wants
";

/// systemd runs in the lab's namespace, and may write to the container's own control groups.
const BOOT: &str = "
    dpkg --install /deb/*.deb
    for group in /sys/fs/cgroup /sys/fs/cgroup/systemd; do
        [ ! -d $group ] || mount -o remount,bind,rw $group
    done
    exec nsenter --net=/router /lib/systemd/systemd --unit=systemd-journald.service
";

/// Builds the package into a folder, and an image to install it on.
fn package() -> Result<TempDir> {
    image::tag()?;
    let folder = TempDir::new()?;
    let release =
        succeed(Command::new("sh").args(["-c", ". /etc/os-release; echo $VERSION_CODENAME"]))?.0;
    let (base, context) =
        (format!("BASE=switchback-base:{}", release.trim()), folder.path().display().to_string());
    fs::write(folder.path().join("Dockerfile"), DOCKERFILE)?;
    docker(&["build", "--network=host", "--build-arg", &base, "--tag", SYSTEM, &context])?;
    let script = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("scripts/deb");
    succeed(Command::new(script).args([BINARY, &context]).env("DPKG_DEB_COMPRESSOR_TYPE", "none"))?;
    Ok(folder)
}

/// `docker run`, with no network and with the package in `/deb`.
fn container(package: &TempDir) -> Command {
    let mut command = Command::new("docker");
    command.args(["run", "--rm", "--network=none", "--security-opt=apparmor=unconfined"]);
    command.args(["NET_ADMIN", "SYS_ADMIN", "SYS_NICE"].map(|it| format!("--cap-add={it}")));
    command.arg(format!("--volume={}:/deb:ro", package.path().display()));
    command
}

#[test]
fn the_deb_runs_the_demo_and_its_unit_runs_a_router_under_systemd() -> Result<()> {
    let package = package()?;
    let script = "dpkg --install /deb/*.deb >&2
        dpkg --listfiles switchback >&2
        timeout 300 switchback demo --bfd-interval 100ms --json";
    let mut demo = container(&package);
    demo.args(["--security-opt=systempaths=unconfined", SYSTEM, "sh", "-ec", script]);
    let (report, story) = succeed(&mut demo)?;
    assert_eq!(rows(&serde_json::from_str::<Value>(&report)?["failures"]).len(), 2);
    assert_mentions(&story, &["man1/switchback.1.gz", "completions/switchback", "reverted"]);
    assert_mentions(&story, &["lab/prometheus/alerts.yml", "ldp/examples/speaker.rs"]);
    run_under_systemd(&package)
}

fn run_under_systemd(package: &TempDir) -> Result<()> {
    let mut lab = everything_privileged(SLOW_BFD)?;
    lab.reconfigure(|it| {
        it.configure("r2", "control-socket = '/run/switchback/control.sock'").map(drop)
    })?;
    lab.start(BINARY, &["r1", "r3"])?;
    let name = lab.node("r2")?.name().replace(':', "-");
    let mut boot = container(package);
    boot.args(["--name", &name, "--cgroupns=private", "--tmpfs=/run", "--env=container=docker"]);
    boot.arg(format!(
        "--mount=type=bind,source=/run/netns/{},target=/router",
        lab.node("r2")?.name()
    ));
    for (file, target) in [("r2.toml", "switchback.toml"), ("topology.toml", "topology.toml")] {
        boot.arg(format!(
            "--volume={}:/etc/switchback/{target}",
            lab.folder().join(file).display()
        ));
    }
    // It ends with the lab, whose janitor ends whatever is in the lab's namespaces.
    let system =
        Process::spawn(boot.args([SYSTEM, "sh", "-ec", BOOT]), &lab.folder().join("boot.log"))?;
    let inside = |line: &str| docker(&["exec", &name, "sh", "-ec", line]);
    wait_until("systemd runs", || inside("systemctl is-active systemd-journald").map(|_| true))
        .with_context(|| system.log())?;
    assert_eq!(inside("systemd-analyze verify --man=no switchback.service 2>&1")?, "");

    let journal = || inside("journalctl --unit switchback");
    let wait_for_runs = |count: usize| {
        wait_until("LDP is up both ways", || Ok(journal()?.matches("ldp-up").count() >= 2 * count))
            .with_context(|| journal().unwrap_or_default())?;
        lab.wait_for_bfd("r1")?;
        lab.ping("h1", "h3")
    };
    inside("systemctl start switchback")?;
    wait_for_runs(1)?;
    inside("systemctl reload switchback; switchback show lsps | grep r1-r3")?;
    // systemd restarts it, and the new daemon takes the tables over.
    inside("systemctl kill --signal=KILL switchback")?;
    wait_for_runs(2)?;
    let journal = journal()?;
    // Whether a container may have real-time priority is for its host's kernel to say.
    let mut lines = journal.lines().filter(|line| !line.contains("real-time"));
    assert!(!lines.any(|it| it.contains("not permitted") || it.contains("denied")), "{journal}");

    inside("dpkg --remove switchback")?;
    assert_eq!(lab.node("r2")?.shell("tc filter show dev eth1 ingress")?, "");
    Ok(())
}

/// A line whose middle router uses all that takes a privilege.
fn everything_privileged(bfd: &str) -> Result<Lab> {
    let mut network = line()?;
    network.configure_interfaces(&format!("ldp = true\nbfd = {bfd}"))?;
    network.configure("r2", "control-group = 'nogroup'")?;
    Lab::build(network)
}

fn granted_capabilities() -> Result<Vec<&'static str>> {
    let granted = UNIT.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    Ok(granted.context("the unit has no bounding set")?.split(' ').collect())
}

/// Runs r2's daemon under these options of `setpriv`.
fn confine(lab: &Lab, options: &[&str], log: &str) -> Result<Process> {
    let mut command = lab.node("r2")?.command("setpriv");
    command.args(options).args(["--inh-caps=-all", BINARY, "daemon", "--config"]);
    Process::spawn(command.arg(lab.config_path("r2")), &lab.folder().join(log))
}

#[test]
fn the_capabilities_of_the_unit_are_enough() -> Result<()> {
    let granted = granted_capabilities()?.join(",").to_lowercase().replace("cap_", "+");
    let mut lab = everything_privileged("{}")?;
    lab.start(BINARY, &["r1", "r3"])?;
    let confined =
        confine(&lab, &[&format!("--bounding-set=-all,{granted}"), "--no-new-privs"], "r2.log")?;
    lab.ping("h1", "h3")?;
    lab.wait_for_bfd("r2")?;
    wait_until("LDP is up", || Ok(confined.log().contains("ldp-up")))?;
    assert!(!confined.log().contains("not permitted"), "{}", confined.log());
    Ok(())
}

#[test]
fn each_capability_of_the_unit_is_missed_when_it_is_taken_away() -> Result<()> {
    let lab = everything_privileged(SLOW_BFD)?;
    for capability in granted_capabilities()? {
        let symptom = match capability {
            "CAP_NET_BIND_SERVICE" => "Permission denied",
            "CAP_CHOWN" => "cannot make the control socket",
            named => named,
        };
        let without = format!("--bounding-set=-{}", capability[4..].to_lowercase());
        let daemon = confine(&lab, &[&without], capability)?;
        wait_until(&format!("{capability} is missed"), || Ok(daemon.log().contains(symptom)))
            .with_context(|| daemon.log())?;
    }
    Ok(())
}
