//! What `lab init` writes, against containerlab's own schema and other people's topologies.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use switchback_lab::clab::ALL_EXAMPLES;

use super::{Scratch, frr};
use crate::common::{assert_mentions, complaint, files, reference, succeed};

/// The places where the schema refuses a file.
fn departures(containerlab: &Path, file: &Path) -> Result<Vec<String>> {
    // Debian's packages are for Debian's Python, which need not be the first in the path.
    let mut python = Command::new("/usr/bin/python3");
    python.args(["-c", include_str!("schema.py")]).arg(containerlab.join("clab.schema.json"));
    Ok(succeed(python.arg(file))?.0.lines().map(Into::into).collect())
}

/// Runs `lab init`, and gives its notes and where its result departs from the schema.
fn init(containerlab: &Path, source: &Path, options: &[&str]) -> Result<(String, Vec<String>)> {
    let it = Scratch::new()?;
    let notes = succeed(it.init(source).args(options))?.1;
    let written = &files(&it.folder.path().join("out"), ".clab.yml")?[0];
    Ok((notes, departures(containerlab, written)?))
}

#[test]
fn the_examples_and_the_labs_made_from_graphs_and_frr_labs_fit_the_schema() -> Result<()> {
    let Some(containerlab) = reference("containerlab")? else { return Ok(()) };
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("topology/tests/topology/samples");
    let examples = ALL_EXAMPLES.iter().map(|(name, _)| format!("example:{name}").into());
    for source in examples.chain(["ring.json", "ring.graphml"].map(|name| samples.join(name))) {
        assert_eq!(init(&containerlab, &source, &[])?.1, [""; 0], "{}", source.display());
    }
    let theirs = frr::their_lab("alpine")?;
    assert_eq!(init(&containerlab, &theirs.source, &["--keep-frr"])?.1, [""; 0]);

    let text = fs::read_to_string(&theirs.source)?;
    fs::write(&theirs.source, text.replace("endpoints", "ends"))?;
    assert!(departures(&containerlab, &theirs.source)?[0].starts_with("topology.links.0"));
    Ok(())
}

#[test]
fn in_every_reference_topology_other_kinds_are_named_and_replaced_or_kept() -> Result<()> {
    let Some(containerlab) = reference("containerlab")? else { return Ok(()) };
    let mut foreign = BTreeMap::from([
        ("containerlab-test-link-vars-ip.clab.yml", &["n1", "n2", "n3"][..]),
        ("ospfwatcher-ospf01.clab.yml", &["br-dr"]),
        ("pola-sr-mpls-pcep.clab.yml", &["pe01", "pe02", "switch"]),
    ]);
    for source in files(&containerlab, ".clab.yml")? {
        let name = source.file_name().unwrap_or_default().display().to_string();
        let (notes, departed) = init(&containerlab, &source, &[])?;
        assert_eq!(departed, [""; 0], "{name}");
        let nodes = foreign.remove(&*name).unwrap_or_default();
        assert_eq!(
            notes.matches("is replaced by a router").count(),
            nodes.len(),
            "{name}: {notes}"
        );
        for node in nodes {
            assert_mentions(&notes, &[&format!("{node}, of kind"), &format!("`--keep {node}`")]);
            let (notes, departed) = init(&containerlab, &source, &["--keep", node])?;
            assert!(!notes.contains(&format!("{node}, of kind")), "{notes}");
            // These keep their kinds' old names, which containerlab takes and its schema does not.
            let old =
                ["pe01", "pe02"].contains(node).then(|| format!("topology.nodes.{node}.kind"));
            assert_eq!(departed, Vec::from_iter(old), "{name}");
        }
        // The topologies come without the files that they bind.
        let error = complaint(Scratch::new()?.init(&source).arg("--keep-frr"))?;
        assert_mentions(&error, &["--keep-frr"]);
    }
    assert!(foreign.is_empty(), "{foreign:?}");
    Ok(())
}
