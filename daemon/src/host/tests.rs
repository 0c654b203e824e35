//! A daemon in this process, on a host that changes under it. These tests need root.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::ensure;
use nix::sched::{CloneFlags, unshare};
use switchback_lab::wait_until;
use tempfile::TempDir;

use super::*;
use crate::control::{self, Request, Subject};

/// The folder of a running daemon.
struct Running(PathBuf);

impl Running {
    fn ask(&self, request: &Request) -> Result<()> {
        control::send(&self.0.join("socket"), request, |_| Ok(())).map(drop)
    }

    fn reload(&self, settings: &str) -> Result<()> {
        configure(&self.0, settings)?;
        self.ask(&Request::Reload)
    }
}

fn configure(folder: &Path, settings: &str) -> Result<PathBuf> {
    let path = folder.join("router.toml");
    fs::write(&path, format!("router-id = '10.255.0.1'\ncontrol-socket = 'socket'\n{settings}"))?;
    Ok(path)
}

/// Runs a daemon for as long as `test`, in a namespace that has the veths `a` and `b`.
fn with_daemon(setup: &str, test: fn(&Running) -> Result<()>) -> Result<()> {
    // Each test has a thread, and so this namespace, to itself.
    unshare(CloneFlags::CLONE_NEWNET)?;
    shell(&format!("ip link set lo up; ip link add name a type veth peer name b; {setup}"))?;
    let folder = TempDir::new()?;
    let (path, running) = (configure(folder.path(), "")?, Running(folder.path().into()));
    let test = move || {
        wait_until("it answers", || Ok(running.ask(&Request::Show(Subject::Metrics)).is_ok()))?;
        test(&running)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, async {
        tokio::select! {
            ended = crate::daemon::run(&path) => ended.and(Err(anyhow::anyhow!("it was stopped"))),
            tested = tokio::task::spawn_blocking(test) => tested?,
        }
    })
}

fn shell(line: &str) -> Result<String> {
    let output = Command::new("sh").args(["-ec", line]).output()?;
    ensure!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

fn is_attached() -> Result<bool> {
    Ok(shell("tc filter show dev a ingress")?.contains("switchback"))
}

#[test]
fn an_interface_is_left_alone_while_it_is_a_port_of_a_bridge() -> Result<()> {
    with_daemon("ip link add core type bridge", |_| {
        assert!(is_attached()?);
        shell("ip link set dev a master core")?;
        wait_until("the filter goes", || Ok(!is_attached()?))?;
        shell("ip link set dev a nomaster")?;
        wait_until("the filter returns", is_attached)
    })
}

#[test]
fn a_reload_attaches_an_interface_that_was_refused_before() -> Result<()> {
    with_daemon("tc qdisc add dev a ingress_block 7 clsact", |daemon| {
        assert!(!is_attached()?);
        shell("tc qdisc delete dev a clsact")?;
        daemon.reload("")?;
        assert!(is_attached()?);
        Ok(())
    })
}

/// No other test may configure an interface, since this looks at all the process's threads.
#[test]
fn the_carrier_of_an_interface_that_a_reload_adds_is_polled() -> Result<()> {
    with_daemon("ip link add core type bridge", |daemon| {
        let is_polled = || {
            let name = |task: fs::DirEntry| fs::read(task.path().join("comm")).ok();
            let mut names = fs::read_dir("/proc/self/task")?.flatten().filter_map(name);
            anyhow::Ok(names.any(|name| name == b"carrier\n"))
        };
        assert!(!is_polled()?);
        daemon.reload("[[interface]]\nname = 'core'\nmpls = true")?;
        wait_until("a thread polls", is_polled)
    })
}

#[test]
fn reverse_path_filtering_is_found_on_a_single_interface() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWNET)?;
    shell("cd /proc/sys/net/ipv4/conf; for scope in *; do echo 0 >$scope/rp_filter; done")?;
    assert!(!filters_reverse_paths(["lo", "absent"]));
    shell("echo 2 >/proc/sys/net/ipv4/conf/lo/rp_filter")?;
    assert!(filters_reverse_paths(["lo"]) && !filters_reverse_paths([]));
    Ok(())
}
