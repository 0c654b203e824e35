//! `switchback sim`.

use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Args, ValueEnum};
use serde_json::{Value, json};
use switchback_sim::FailureKind;
use switchback_sim::harness::Cut;
use switchback_sim::study::{
    AS_CONFIGURED, Options, Scenario, SchemeOutcome, Setting, Study, schemes,
};
use switchback_topology::document::Document;

use super::{Input, progress_bar, rounded, write_file};
use crate::render;

const ALL: &str = "all";
/// How many unrecovered LSPs of each scheme the table lists.
const LISTED: usize = 10;

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    input: Input,
    /// The schemes to compare [default: all, or for a lab's own tunnels, configured]
    #[arg(long, value_name = "SCHEMES", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new([schemes(), vec![ALL, AS_CONFIGURED]].concat()))]
    scheme: Vec<String>,
    /// The single failures to try: link, node, srlg
    #[arg(long, value_name = "KINDS", value_delimiter = ',', default_value = "link,node,srlg")]
    failures: Vec<FailureKind>,
    /// Try only so many of them, evenly spread
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    sample: Option<u32>,
    /// Follow a script of failures and repairs instead
    #[arg(long, value_name = "FILE", conflicts_with_all = ["failures", "sample"])]
    script: Option<PathBuf>,
    /// How things fail
    #[arg(long, value_enum, default_value = "silent")]
    cut: CutKind,
    /// Change every router's configuration, as in recovery.hold-on=50ms or interface.bfd.interval=10ms
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<Setting>,
    /// What a message takes on each hop, beyond the link's delay
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "100us")]
    processing: Duration,
    /// How long a router takes to notice that carrier is lost
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "0s")]
    carrier_delay: Duration,
    /// How long a write to the forwarding tables takes
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "0s")]
    switch_delay: Duration,
    /// How long an LSP may be out and still count as recovered
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "2s")]
    deadline: Duration,
    /// Write a row for each LSP that a failure hit; - is standard output
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write a report with a map and plots; - is standard output
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum CutKind {
    /// Packets vanish, and BFD or probes must notice
    Silent,
    /// Both ends lose carrier
    Carrier,
    /// Packets vanish from a link's first end to its second
    OneWay,
}

fn time(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text)?;
    ensure!(time <= Duration::from_hours(1), "expected at most an hour");
    Ok(time)
}

impl Arguments {
    fn options(&self, has_own_tunnels: bool) -> Result<Options> {
        let mut options = Options::default();
        let chosen = self.scheme.iter().flat_map(|scheme| match &**scheme {
            ALL => options.schemes.clone(),
            one => vec![one.into()],
        });
        match chosen.collect::<Vec<_>>() {
            chosen if !chosen.is_empty() => options.schemes = chosen,
            _ if has_own_tunnels => options.schemes = vec![AS_CONFIGURED.into()],
            _ => {}
        }
        ensure!(
            has_own_tunnels || !self.scheme.iter().any(|scheme| scheme == AS_CONFIGURED),
            "--scheme {AS_CONFIGURED} is for a lab with its own tunnels"
        );
        options.cut = match self.cut {
            CutKind::Silent => Cut::Silent,
            CutKind::Carrier => Cut::Carrier,
            CutKind::OneWay => Cut::OneWay,
        };
        options.conditions.processing = self.processing;
        options.conditions.carrier_delay = self.carrier_delay;
        options.conditions.switch_delay = self.switch_delay;
        (options.deadline, options.seed) = (self.deadline, self.input.seed);
        options.settings.clone_from(&self.settings);
        Ok(options)
    }
}

pub(super) fn run(arguments: Arguments, json: bool) -> Result<()> {
    let Arguments { input, failures, sample, script, csv, html, .. } = &arguments;
    let network = input.load()?;
    let is_own = input.demands.is_none() && input.random_demands.is_none();
    let options = arguments.options(is_own && !network.configurations.is_empty())?;
    let mut scenarios = match script {
        Some(script) => vec![Scenario::from_script(&network.topology, &Document::read(script)?)?],
        None => Scenario::single_failures(&network.topology, failures),
    };
    ensure!(!scenarios.is_empty(), "the network has no failure of the kinds asked for");
    if let Some(count) = sample.map(|count| count as usize).filter(|&count| count < scenarios.len())
    {
        scenarios = (0..count).map(|i| scenarios[i * scenarios.len() / count].clone()).collect();
    }
    let is_piped = |path: &&PathBuf| *path == Path::new("-");
    let piped = csv.iter().chain(html).filter(is_piped).count();
    ensure!(
        piped + usize::from(json) <= 1,
        "only one of --json, --csv and --html can have standard output"
    );
    for path in csv.iter().chain(html).filter(|path| !is_piped(path)) {
        let inputs = [Some(&input.network), input.demands.as_ref(), script.as_ref()];
        check_output(path, inputs.into_iter().flatten())?;
    }

    let bar = progress_bar(scenarios.len() * options.schemes.len())?;
    let study = Study::run(&network, &scenarios, &options, |doing, ended| {
        bar.set_position(ended as u64);
        bar.set_message(doing.escape_debug().to_string());
    })?;
    drop(bar);

    let mut out = io::BufWriter::new(io::stdout().lock());
    type Writer = fn(&Study, &mut Vec<u8>) -> io::Result<()>;
    let writers: [Writer; 2] =
        [|study, out| study.write_csv(out), |study, out| study.write_html(out)];
    for (path, write) in [csv, html].into_iter().zip(writers) {
        let Some(path) = path else { continue };
        let mut bytes = Vec::new();
        write(&study, &mut bytes)?;
        if is_piped(&path) { out.write_all(&bytes)? } else { write_file(path, bytes)? }
    }
    if json {
        serde_json::to_writer(&mut out, &study).map_err(io::Error::from)?;
        writeln!(out)?;
    } else if piped == 0 {
        print(&mut out, &study)?;
    }
    Ok(out.flush()?)
}

/// Finds before a long run what would spoil its end.
fn check_output<'a>(path: &Path, mut inputs: impl Iterator<Item = &'a PathBuf>) -> Result<()> {
    let whole = std::path::absolute(path)?;
    let is_placed = whole.parent().is_some_and(Path::is_dir) && !whole.is_dir();
    ensure!(is_placed, "cannot write {}: expected a file in a folder that exists", path.display());
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    let is_input = identity(path).is_some_and(|it| inputs.any(|input| identity(input) == Some(it)));
    ensure!(!is_input, "{} is an input, and would be overwritten", path.display());
    Ok(())
}

fn print(out: &mut impl Write, study: &Study) -> io::Result<()> {
    let summary = |scheme: &SchemeOutcome| {
        let times = scheme.recovery_ms;
        // Rounded down, so that only all is 100%.
        let share =
            scheme.recovered_share.map(|share| format!("{}%", (share * 1e3).floor() / 10.0));
        json!({
            "scheme": scheme.scheme,
            "up": format!("{}/{}", scheme.established, scheme.lsps.len()),
            "hit": scheme.affected,
            "recovered": share,
            "median": times.map(|times| rounded(times.median)),
            "p95": times.map(|times| rounded(times.p95)),
            "worst": times.map(|times| rounded(times.max)),
            "working": scheme.working_capacity.round() as u64,
            "spare": scheme.spare_capacity.round() as u64,
            "held": scheme.held_capacity.round() as u64,
            "messages": scheme.messages_per_failure.round() as u64,
        })
    };
    render::summary(out, &study.schemes.iter().map(summary).collect())?;
    let failures = study.schemes.first().map_or(0, |scheme| scheme.failures.len());
    writeln!(
        out,
        "\nFailures tried: {failures}. Times are in ms, capacities in Mbit/s, messages for each failure."
    )?;

    let (mut listed, mut unlisted) = (Vec::new(), 0);
    for scheme in &study.schemes {
        let row = |failure: &str, lsp: &str, reason: &Option<String>| json!({"scheme": scheme.scheme, "failure": failure, "lsp": lsp, "reason": reason});
        let down = scheme.lsps.iter().filter(|lsp| lsp.route.is_empty());
        let lost = scheme.failures.iter().flat_map(|failure| {
            let lost = failure.lsps.iter().filter(|lsp| lsp.recovery_ms.is_none());
            lost.map(|lsp| row(&failure.name, &lsp.name, &lsp.reason))
        });
        let mut rows = down.map(|lsp| row("(not set up)", &lsp.name, &lsp.reason)).chain(lost);
        listed.extend(rows.by_ref().take(LISTED));
        unlisted += rows.count();
    }
    if !listed.is_empty() {
        writeln!(out, "\nNot recovered:")?;
        render::summary(out, &Value::Array(listed))?;
    }
    if unlisted > 0 {
        writeln!(out, "and {unlisted} more, which --csv, --html and --json list.")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::fd::AsRawFd;

    use super::*;

    #[test]
    fn an_output_is_refused_only_if_it_is_an_input_by_some_name() -> Result<()> {
        let (folder, (pipe, _)) = (tempfile::tempdir()?, io::pipe()?);
        let [network, alias, new] = ["net", "alias", "new"].map(|name| folder.path().join(name));
        fs::write(&network, "")?;
        fs::hard_link(&network, &alias)?;
        let inputs = [format!("/dev/fd/{}", pipe.as_raw_fd()).into(), network];
        check_output(&new, inputs.iter())?;
        let refusal = check_output(&alias, inputs.iter()).unwrap_err().to_string();
        assert!(refusal.ends_with("would be overwritten"), "{refusal}");
        Ok(())
    }
}
