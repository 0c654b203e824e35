//! What a router holds, and whether its kernel agrees with it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;
use switchback_lab::{Lab, pause, wait_until};

use super::faults::SURVIVOR;
use crate::common::{metric, rows};
use crate::frr_ospf::ROUTERS;

/// What the log of events, at its fullest, and a heap's fragments may add.
const MEMORY_SLACK: u64 = 2 << 20;
/// Longer than a search for a shorter route, and than the wait before a replaced LSP goes.
const REST: Duration = Duration::from_secs(3);
/// What has a row for each thing that a router holds.
const SUBJECTS: [&str; 6] = ["lsps", "backups", "protection", "forwarding", "oam", "ldp bindings"];

pub(super) fn wait_for_tunnels(lab: &Lab, router: &str) -> Result<()> {
    let is_at_rest = |tunnel: &Value| {
        let is_ready = tunnel["protected"] == true || tunnel["protection"] == "reroute";
        is_ready && tunnel["state"] == "up" && tunnel["active"] == "working"
    };
    lab.wait_for_each(router, "tunnels", is_at_rest).map(drop)
}

/// Waits until the eBPF tables have the labels that RSVP and LDP gave out and no others, and send
/// each LSP's packets where its signalling says.
pub(super) fn wait_for_agreement(lab: &Lab, router: &str) -> Result<()> {
    wait_until(&format!("{router}'s tables agree with its signalling"), || {
        let [entries, lsps, bindings] =
            ["forwarding", "lsps", "ldp bindings"].map(|it| lab.show(router, it));
        let (entries, lsps, bindings) = (entries?, lsps?, bindings?);
        let is_sound = |entry: &&Value| entry["state"].is_null() || entry["state"] == "shadowed";
        if let Some(entry) = rows(&entries).iter().find(|entry| !is_sound(entry)) {
            anyhow::bail!("an entry is {entry}");
        }
        let labelled = rows(&entries).iter().filter(|entry| entry["kind"] == "label");
        let installed: BTreeMap<u64, &Value> = labelled
            .filter_map(|entry| Some((entry["key"].as_str()?.parse().ok()?, entry)))
            .collect();
        let given = rows(&lsps).iter().map(|lsp| &lsp["in_label"]);
        let given = given.chain(rows(&bindings).iter().map(|binding| &binding["local_label"]));
        let given: BTreeSet<_> =
            given.filter_map(Value::as_u64).filter(|&label| label > 15).collect();
        let odd = &given ^ &installed.keys().copied().collect();
        ensure!(
            odd.is_empty(),
            "only one side has {odd:?}; the kernel has {:?}",
            installed.get(odd.first().unwrap_or(&0))
        );

        for lsp in rows(&lsps) {
            ensure!(lsp["state"] == "up", "an LSP is {lsp}");
            let (Some(label), Some(next_hop)) =
                (lsp["in_label"].as_u64(), lsp["next_hop"].as_str())
            else {
                continue;
            };
            let (entry, expected) =
                (installed[&label], format!("{} via {next_hop} ", lsp["out_label"]));
            ensure!(
                entry["out"][0].as_str().is_some_and(|out| out.starts_with(&expected)),
                "{lsp} has {entry}"
            );
        }
        Ok(true)
    })
}

/// Saves each router's log and what it shows, which would go with the lab.
pub(super) fn keep_evidence(lab: &Lab, folder: &Path) -> Result<()> {
    fs::create_dir_all(folder)?;
    for router in ROUTERS {
        let log = format!("{router}.log");
        fs::copy(lab.folder().join(&log), folder.join(log))?;
        let shown = SUBJECTS.iter().chain(&["tunnels", "capacity", "topology", "bfd"]).map(|it| {
            let table = lab.cli(router, &format!("show {it}"));
            format!("# show {it}\n{}\n", table.unwrap_or_else(|error| error.to_string()))
        });
        fs::write(folder.join(format!("{router}.txt")), shown.collect::<String>())?;
    }
    Ok(())
}

/// Counts of all that could leak. They are summed over the routers, because a tunnel with two
/// routes of equal cost may end on either.
#[derive(Debug)]
pub(super) struct Holdings {
    counts: BTreeMap<&'static str, u64>,
    survivor_memory: u64,
}

impl Holdings {
    /// Takes the counts once they have stopped changing.
    pub(super) fn at_rest(lab: &Lab) -> Result<Self> {
        let mut last = Self::of(lab)?;
        wait_until("the routers are at rest", || {
            pause(REST)?;
            let earlier = std::mem::replace(&mut last, Self::of(lab)?);
            Ok(earlier.counts == last.counts)
        })?;
        Ok(last)
    }

    pub(super) fn expect_again(&self, lab: &Lab) -> Result<()> {
        wait_until("all is as it began", || {
            let now = Self::of(lab)?;
            let changed = self.counts.iter().filter(|&(key, before)| now.counts[key] != *before);
            let changed: Vec<_> =
                changed.map(|(key, before)| (key, before, now.counts[key])).collect();
            ensure!(changed.is_empty(), "these were and are: {changed:?}");
            let [before, after] = [self.survivor_memory, now.survivor_memory];
            ensure!(
                after <= before + MEMORY_SLACK,
                "{SURVIVOR} has grown from {before} bytes to {after}"
            );
            println!("{SURVIVOR} had {before} bytes, and has {after}");
            Ok(true)
        })
    }

    fn of(lab: &Lab) -> Result<Self> {
        let mut counts = BTreeMap::new();
        for router in ROUTERS {
            let mut count = |what, count| *counts.entry(what).or_default() += count;
            for subject in SUBJECTS {
                count(subject, rows(&lab.show(router, subject)?).len() as u64);
            }
            let links = lab.show(router, "capacity")?;
            for column in ["reserved", "shared"] {
                count(column, rows(&links).iter().filter_map(|link| link[column].as_u64()).sum());
            }
            count("labels", metric(lab, router, "switchback_labels_in_use")? as u64);
            count("routes", lab.node(router)?.shell("ip -oneline route")?.lines().count() as u64);
            count("descriptors", descriptors(lab, router)? as u64);
        }
        Ok(Self { counts, survivor_memory: lab.daemon(SURVIVOR)?.memory()? })
    }
}

/// The fewest of several looks, since the last command's connection may not be closed yet.
fn descriptors(lab: &Lab, router: &str) -> Result<usize> {
    (0..5).try_fold(usize::MAX, |fewest, _| {
        pause(Duration::from_millis(10))?;
        Ok(fewest.min(lab.daemon(router)?.descriptors()?))
    })
}
