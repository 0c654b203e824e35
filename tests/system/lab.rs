//! `switchback lab`.

mod containers;
mod frr;
mod schema;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use switchback_lab::wait_until;
use tempfile::TempDir;

use crate::common::{BINARY, assert_mentions, complaint, files, reference, rows, succeed};

/// A triangle with a host, a vendor's router, a link to the outside and a loop.
const TRIANGLE: &str = "
topology:
  defaults: { kind: linux }
  nodes:
    a: { image: frrouting/frr }
    b: { kind: xrd, startup-config: b.cfg }
    c: { image: frrouting/frr }
    pc: { image: alpine }
  links:
    - endpoints: [a:eth1, 'b:Gi0/0/0/0']
    - endpoints: ['b:Gi0/0/0/1', c:eth1]
    - endpoints: [a:eth2, c:eth2]
    - endpoints: [pc:eth1, a:eth3]
    - endpoints: [a:eth4, host:outside]
    - endpoints: [c:eth3, c:eth4]
";

/// A folder for a lab that has a name of its own, and is down when this is dropped.
struct Scratch {
    folder: TempDir,
    source: PathBuf,
    file: PathBuf,
    name: String,
}

impl Scratch {
    fn new() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("test").tempdir()?;
        let name = folder.path().file_name().unwrap_or_default().display().to_string();
        let (source, file) =
            (folder.path().join("in.clab.yml"), folder.path().join(format!("out/{name}.clab.yml")));
        fs::write(&source, format!("name: {name}{TRIANGLE}"))?;
        Ok(Self { folder, source, file, name })
    }

    fn init(&self, source: &Path) -> Command {
        let mut command = Command::new(BINARY);
        command.args(["lab", "init"]).arg(source).arg(self.folder.path().join("out"));
        // A loaded machine can keep to this, even in a container with no real-time priority.
        command.args(["--bfd-interval", "200ms"]);
        command
    }

    /// `switchback lab VERB FILE REST…`
    fn lab(&self, words: &str) -> Command {
        let (mut command, mut words) = (Command::new(BINARY), words.split(' '));
        command.arg("lab").args(words.next()).arg(&self.file).args(words);
        command
    }

    fn json(&self, words: &str) -> Result<Value> {
        Ok(serde_json::from_str(&succeed(&mut self.lab(&format!("{words} --json")))?.0)?)
    }

    /// Changes the lab's files whose names end so, FRR's among them.
    fn edit(&self, suffix: &str, change: impl Fn(String) -> String) -> Result<()> {
        let folders = ["", "frr"].map(|folder| fs::read_dir(self.file.with_file_name(folder)));
        for entry in folders.into_iter().flatten().flatten() {
            let path = entry?.path();
            if path.to_string_lossy().ends_with(suffix) {
                fs::write(&path, change(fs::read_to_string(&path)?))?;
            }
        }
        Ok(())
    }

    fn has_namespaces(&self) -> Result<bool> {
        Ok(succeed(Command::new("ip").arg("netns"))?.0.contains(&self.name))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        _ = self.lab("down").output();
    }
}

#[test]
fn a_containerlab_topology_becomes_a_lab_whose_tunnels_survive_failures() -> Result<()> {
    let it = Scratch::new()?;
    let notes = succeed(&mut it.init(&it.source))?.1;
    assert_mentions(&notes, &["b, of kind xrd", "--keep b", "links [5]", "h2 is added behind c"]);
    assert_mentions(&notes, &["from c to itself"]);
    assert_mentions(&complaint(&mut it.init(&it.source))?, &["not empty"]);
    assert_mentions(&complaint(&mut it.lab("status"))?, &["lab up"]);

    succeed(&mut it.lab("up"))?;
    assert_mentions(&complaint(&mut it.lab("up"))?, &["already up"]);
    let pings = || succeed(&mut it.lab("exec pc ping -c 1 -W 1 10.1.2.2")).map(|_| true);
    let wait_for_tunnel = |active: &str| {
        wait_until(&format!("the tunnel is on its {active} path"), || {
            let tunnel = &it.json("exec a switchback show tunnels")?[0];
            let is_watched =
                rows(&it.json("exec a switchback show bfd")?).iter().all(|it| it["state"] == "up");
            let is_ready = active == "backup" || (tunnel["protected"] == true && is_watched);
            Ok(tunnel["active"] == active && is_ready && pings()?)
        })
    };
    wait_for_tunnel("working")?;
    succeed(&mut it.lab("fail a c --how silent"))?;
    wait_for_tunnel("backup")?;

    let states = || {
        let status = it.json("status")?;
        anyhow::Ok(
            rows(&status["links"]).iter().map(|link| link["state"].clone()).collect::<Vec<_>>(),
        )
    };
    succeed(&mut it.lab("fail b"))?;
    succeed(&mut it.lab("fail pc:eth1 --how one-way"))?;
    assert_eq!(states()?, ["cut: carrier", "cut: carrier", "cut: silent", "cut: one-way", "up"]);
    assert_mentions(&complaint(&mut it.lab("fail pc c"))?, &["no link"]);
    for node in ["a", "b"] {
        succeed(&mut it.lab(&format!("repair {node}")))?;
    }
    assert_eq!(states()?, ["up"; 5]);
    wait_until("the hosts reach one another again", pings)?;
    assert_eq!(it.json("status")?["nodes"][0]["daemon"], "running");

    // A lab can be ended whatever has become of its file.
    fs::remove_file(&it.file)?;
    succeed(&mut it.lab("down"))?;
    assert!(!it.has_namespaces()?);
    Ok(())
}

#[test]
fn a_topology_that_cannot_protect_its_tunnels_is_pointed_out() -> Result<()> {
    let notes = |left_out: &[&str]| {
        let it = Scratch::new()?;
        let text = fs::read_to_string(&it.source)?;
        let kept = text.lines().filter(|line| left_out.iter().all(|it| !line.contains(it)));
        fs::write(&it.source, kept.collect::<Vec<_>>().join("\n"))?;
        anyhow::Ok(succeed(&mut it.init(&it.source))?.1)
    };
    assert!(!notes(&[])?.contains("no route"));
    assert_mentions(&notes(&["a:eth2"])?, &["no route goes around a-b, b-c,"]);
    assert_mentions(&notes(&["a:eth1", "a:eth2"])?, &["no route leads from a to c"]);
    Ok(())
}

#[test]
fn a_lab_that_cannot_start_says_why_and_leaves_nothing() -> Result<()> {
    let it = Scratch::new()?;
    succeed(&mut it.init(&it.source))?;
    fs::write(it.file.with_file_name("c.toml"), "router-id = 'nonsense'")?;
    assert_mentions(&complaint(&mut it.lab("up"))?, &["c did not start", "c.toml:1"]);
    assert!(!it.has_namespaces()?);
    assert_mentions(&complaint(&mut it.lab("status"))?, &["not up"]);
    Ok(())
}

#[test]
fn a_kept_node_keeps_its_kind_its_interfaces_and_its_files() -> Result<()> {
    let it = Scratch::new()?;
    succeed(it.init(&it.source).args(["--keep", "b"]))?;
    let startup = it.folder.path().join("b.cfg").display().to_string();
    assert_mentions(&fs::read_to_string(&it.file)?, &["kind: xrd", "b:Gi0/0/0/1", &startup]);
    assert!(!it.file.with_file_name("b.toml").exists());
    Ok(())
}

#[test]
fn every_example_and_reference_topology_gives_valid_configurations() -> Result<()> {
    let mut sources: Vec<PathBuf> = switchback_lab::clab::ALL_EXAMPLES
        .iter()
        .map(|(name, _)| format!("example:{name}").into())
        .collect();
    if let Some(containerlab) = reference("containerlab")? {
        sources.extend(files(&containerlab, ".yml")?);
        assert!(sources.len() > 10);
    }
    let graph = TempDir::new()?;
    let nodes = r#"[{"id": "São Paulo"}, {"id": "S.o Paulo"}, {"id": "h1"}]"#;
    let links = r#"[{"source": "São Paulo", "target": "S.o Paulo"}, {"source": "S.o Paulo", "target": "h1"}]"#;
    fs::write(
        sources.push_mut(graph.path().join("graph.json")),
        format!(r#"{{"nodes": {nodes}, "links": {links}}}"#),
    )?;

    for source in sources {
        let it = Scratch::new()?;
        succeed(&mut it.init(&source))?;
        let mut tunnels = 0;
        for path in files(&it.folder.path().join("out"), ".toml")? {
            if !path.ends_with("topology.toml") {
                tunnels += switchback_router::config::Config::load(&path)?.0.tunnels.len();
            }
        }
        assert!(tunnels >= 2, "{}", source.display());
    }
    Ok(())
}
