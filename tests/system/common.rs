//! What the tests share.

use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use switchback_lab::{Lab, Network, Pcap, Process, wait_until};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_switchback");
/// The time between numbered packets.
pub(crate) const PACE: Duration = Duration::from_millis(1);

/// Timers that a loaded machine can keep to.
pub(crate) fn relax(network: &mut Network) -> Result<()> {
    network.configure_interfaces("bfd = { interval = '50ms', multiplier = 4 }")?;
    network.configure_all("recovery = { hold-on = '900ms', wait-to-restore = '300ms' }")?;
    Ok(())
}

/// `h1 - r1 - r2 - r3 - h3`.
pub(crate) fn bare_line() -> Network {
    let mut network = Network::new();
    network.path(&["r1", "r2", "r3"]).host("h1", "r1").host("h3", "r3");
    network
}

/// The same, with an unprotected tunnel each way.
pub(crate) fn line() -> Result<Network> {
    let mut network = bare_line();
    network.tunnel("r1", "r3", "")?.tunnel("r3", "r1", "")?;
    Ok(network)
}

/// Builds a network and starts Switchback on all its routers.
pub(crate) fn start(network: Network) -> Result<Lab> {
    let mut lab = Lab::build(network)?;
    lab.start_all(BINARY)?;
    Ok(lab)
}

/// Changes the routers' files, and has one router read its own again.
pub(crate) fn reload(
    lab: &mut Lab,
    router: &str,
    change: impl FnOnce(&mut Network) -> Result<&mut Network>,
) -> Result<()> {
    lab.reconfigure(|network| change(network).map(drop))?;
    lab.cli(router, "reload").map(drop)
}

/// The rows of a `show`.
pub(crate) fn rows(answer: &Value) -> &[Value] {
    answer.as_array().map_or(&[], Vec::as_slice)
}

/// Whether there are rows, and all of them pass.
pub(crate) fn all_pass(answer: &Value, test: impl Fn(&Value) -> bool) -> bool {
    !rows(answer).is_empty() && rows(answer).iter().all(test)
}

/// Waits until a `show` has rows, and all of them pass.
pub(crate) fn wait_for_all(
    lab: &Lab,
    router: &str,
    subject: &str,
    test: impl Fn(&Value) -> bool,
) -> Result<Value> {
    lab.wait_for(router, subject, |answer| all_pass(answer, &test))
}

/// The `bytes` or `packets` of all of a router's forwarding entries.
pub(crate) fn forwarded(lab: &Lab, router: &str, unit: &str) -> Result<u64> {
    Ok(rows(&lab.show(router, "forwarding")?).iter().filter_map(|entry| entry[unit].as_u64()).sum())
}

/// Whether some packet matches a display filter.
pub(crate) fn has_packet(pcap: &Pcap, filter: &str) -> Result<bool> {
    Ok(!pcap.fields(filter, &["frame.number"])?.is_empty())
}

/// The value of one series, written as `name{key="value"}`.
pub(crate) fn metric(lab: &Lab, router: &str, series: &str) -> Result<f64> {
    let text = lab.metrics(router)?;
    let value = text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    Ok(value.with_context(|| format!("{series} is not among:\n{text}"))?.parse()?)
}

/// Moves 100 MB over TCP. If offloaded segments are dropped, that takes far longer than is allowed.
pub(crate) fn bulk_tcp(lab: &Lab, from: &str, to: &str) -> Result<()> {
    let mut command = lab.node(to)?.command("iperf3");
    command.args(["--server", "--one-off"]);
    let _server = Process::spawn(&mut command, &lab.folder().join("iperf3.log"))?;
    wait_until("iperf3 listens", || Ok(lab.node(to)?.shell("ss -Hltn")?.contains(":5201")))?;
    let client = format!("timeout 60 iperf3 --client {} --bytes 100M", lab.network().address(to)?);
    lab.node(from)?.shell(&client).map(drop)
}

/// The standard output and standard error of a command that must succeed.
pub(crate) fn succeed(command: &mut Command) -> Result<(String, String)> {
    let output = command.output()?;
    let (stdout, stderr) = (String::from_utf8(output.stdout)?, String::from_utf8(output.stderr)?);
    ensure!(output.status.success(), "{command:?}: {stdout}{stderr}");
    Ok((stdout, stderr))
}

/// What a command that must fail says.
pub(crate) fn complaint(command: &mut Command) -> Result<String> {
    let Output { status, stdout, stderr } = command.output()?;
    let stderr = String::from_utf8(stderr)?;
    ensure!(matches!(status.code(), Some(1 | 2)), "{status}: {stderr}");
    ensure!(stdout.is_empty(), "an error belongs on standard error");
    Ok(stderr)
}

/// A folder of the reference data, unless there is none.
pub(crate) fn reference(folder: &str) -> Result<Option<PathBuf>> {
    let Some(data) = env::var_os("SWITCHBACK_REFERENCE_DATA") else {
        eprintln!("skipped the reference {folder}: SWITCHBACK_REFERENCE_DATA is not set");
        return Ok(None);
    };
    let folder = Path::new(&data).join(folder).canonicalize();
    folder.map(Some).context("SWITCHBACK_REFERENCE_DATA is wrong")
}

/// A folder's files whose names end so, in order.
pub(crate) fn files(folder: &Path, suffix: &str) -> Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?.map(|it| Ok(it?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.to_string_lossy().ends_with(suffix));
    paths.sort();
    Ok(paths)
}

/// Asserts that a text has each of some parts.
#[track_caller]
pub(crate) fn assert_mentions(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}
