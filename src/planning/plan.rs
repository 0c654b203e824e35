//! `switchback plan`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::{Value, json};
use switchback_sim::FailureKind;
use switchback_sim::plan::{Options, Plan, PlannedLsp};

use super::{Input, make_folder, rounded, write_file};
use crate::render;

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    input: Input,
    /// The single failures to survive: link, node, srlg. Links are always among them
    #[arg(long, value_name = "KINDS", value_delimiter = ',', default_value = "link")]
    failures: Vec<FailureKind>,
    /// Keep within the links' bandwidth; implied by --link-capacity
    #[arg(long)]
    within_capacity: bool,
    /// Search so many times as long as usual
    #[arg(long, value_name = "TIMES", default_value_t = 1.0)]
    effort: f64,
    /// Write the topology file and each router's configuration into a new folder
    #[arg(long, value_name = "DIR")]
    write: Option<PathBuf>,
}

pub(super) fn run(
    Arguments { input, failures, within_capacity, effort, write }: Arguments,
    json: bool,
) -> Result<()> {
    ensure!((0.0..=1e4).contains(&effort), "expected an --effort of 0 to 10000, found {effort}");
    let network = input.load()?;
    if let Some(folder) = &write {
        make_folder(folder)?;
        let is_empty = folder.read_dir()?.next().is_none();
        ensure!(is_empty, "{} is not empty: give --write a new folder", folder.display());
    }
    let mut options = Options::default();
    options.within_capacity = within_capacity || input.link_capacity.is_some();
    (options.failures, options.effort, options.seed) = (failures, effort, input.seed);
    let plan = Plan::new(&network, &options);
    if let Some(folder) = &write {
        for (name, text) in plan.files(&network) {
            write_file(&folder.join(name), text)?;
        }
    }

    let mut out = io::BufWriter::new(io::stdout().lock());
    if json {
        writeln!(out, "{:#}", json!(plan))?;
        return Ok(out.flush()?);
    }
    let row = |lsp: &PlannedLsp| {
        let [working, backup] = [&lsp.working, &lsp.backup].map(|route| route.join(" > "));
        let backup = match lsp.shortfall {
            Some(shortfall) => format!("{backup} ({shortfall})").trim_start().to_owned(),
            None => backup,
        };
        json!({"lsp": lsp.name, "Mbit/s": lsp.bandwidth, "working": working, "backup": backup})
    };
    render::summary(&mut out, &plan.lsps.iter().map(row).collect::<Value>())?;
    writeln!(out)?;
    let protected = plan.lsps.iter().filter(|lsp| lsp.shortfall.is_none()).count();
    let capacity = |megabits: f64| {
        let share = rounded(100.0 * megabits / plan.working_capacity.max(f64::MIN_POSITIVE));
        format!("{megabits} Mbit/s, {share}% of working")
    };
    let totals = json!({
        "fully protected": format!("{protected} of {} LSPs", plan.lsps.len()),
        "working capacity": format!("{} Mbit/s", plan.working_capacity),
        "spare capacity": capacity(plan.spare_capacity),
        "without sharing": capacity(plan.dedicated_capacity),
    });
    render::detail(&mut out, &totals)?;
    Ok(out.flush()?)
}
