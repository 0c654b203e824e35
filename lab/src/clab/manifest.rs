//! Reading a `.clab.yml`.

use std::path::{Path, PathBuf};
use std::{env, fmt};

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value};
use switchback_topology::document::Document;

use crate::network::CORE_MTU;
use crate::site::{Cable, Plug};

/// The nodes and links of a containerlab topology.
#[derive(Debug, Default)]
pub(super) struct Manifest {
    pub(super) name: String,
    /// Each node's settings, with what it inherits.
    pub(super) nodes: Map<String, Value>,
    pub(super) cables: Vec<Cable>,
    /// The links that do not join two nodes, such as those to the host, by their number from 1.
    pub(super) other_links: Vec<usize>,
    /// The whole file.
    pub(super) document: Value,
    /// Where its relative paths start.
    pub(super) folder: PathBuf,
}

/// One of a node's `binds`.
pub(super) struct Bind {
    pub(super) source: PathBuf,
    pub(super) target: String,
    mode: Option<String>,
}

impl fmt::Display for Bind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.source.display(), self.target)?;
        self.mode.iter().try_for_each(|mode| write!(f, ":{mode}"))
    }
}

impl Manifest {
    pub(super) fn load(path: &Path) -> Result<Self> {
        let parsed = Self::parse(Document::read(path)?.text());
        let folder = std::path::absolute(path)?.with_file_name("");
        Ok(Self { folder, ..parsed.with_context(|| path.display().to_string())? })
    }

    fn parse(text: &str) -> Result<Self> {
        let mut yaml: serde_norway::Value = serde_norway::from_str(text)?;
        yaml.apply_merge()?;
        let file = serde_json::to_value(yaml)?;
        let topology = &file["topology"];
        let nodes =
            topology["nodes"].as_object().context("expected `topology.nodes`, a mapping")?;
        let nodes =
            nodes.iter().map(|(name, node)| (name.clone(), inherit(topology, node))).collect();
        let name = text_of(&file["name"]).context("expected the lab's `name`")?;
        let mut manifest = Self { name, nodes, document: file.clone(), ..Self::default() };
        let links = &topology["links"];
        ensure!(links.is_null() || links.is_array(), "expected `topology.links` to be a list");
        for (link, number) in links.as_array().into_iter().flatten().zip(1..) {
            match manifest.cable(link).with_context(|| format!("link {number}"))? {
                Some(cable) => manifest.cables.push(cable),
                None => manifest.other_links.push(number),
            }
        }
        Ok(manifest)
    }

    fn cable(&self, link: &Value) -> Result<Option<Cable>> {
        if link["type"].as_str().is_some_and(|kind| kind != "veth") {
            return Ok(None);
        }
        let Some([a, b]) = link["endpoints"].as_array().map(Vec::as_slice) else {
            bail!("expected two `endpoints`");
        };
        let ends = [plug(a)?, plug(b)?];
        for Plug { node, interface } in &ends {
            if !self.nodes.contains_key(node) {
                ensure!(
                    ["host", "mgmt-net", "macvlan"].contains(&&**node),
                    "there is no node {node:?}"
                );
                return Ok(None);
            }
            let mut taken = self.cables.iter().flat_map(|cable| &cable.ends);
            let is_taken = taken.any(|it| it.node == *node && it.interface == *interface);
            ensure!(!is_taken && ends[0] != ends[1], "{node}:{interface} is used twice");
        }
        let mtu = link["mtu"].as_u64().map_or(Ok(CORE_MTU), u32::try_from)?;
        Ok(Some(Cable { ends, mtu }))
    }

    /// Refuses the names that `--keep` gives and the lab lacks.
    pub(super) fn check_nodes(&self, names: &[String]) -> Result<()> {
        let unknown = names.iter().find(|name| !self.nodes.contains_key(*name));
        unknown.map_or(Ok(()), |name| bail!("--keep: there is no node {name:?}"))
    }

    pub(super) fn kind(&self, node: &str) -> &str {
        self.nodes[node]["kind"].as_str().unwrap_or("linux")
    }

    pub(super) fn is_bridge(&self, node: &str) -> bool {
        ["bridge", "ovs-bridge"].contains(&self.kind(node))
    }

    pub(super) fn runs_frr(&self, node: &str) -> bool {
        let settings = &self.nodes[node];
        let mut targets = strings(&settings["binds"]).filter_map(|bind| bind.split(':').nth(1));
        self.kind(node) == "linux"
            && (settings["image"].to_string().contains("frr")
                || targets.any(|it| it.contains("frr")))
    }

    /// The file that makes a node a router.
    pub(super) fn config(&self, node: &str) -> PathBuf {
        self.folder.join(format!("{node}.toml"))
    }

    pub(super) fn routers(&self) -> impl Iterator<Item = &str> {
        self.nodes.keys().map(String::as_str).filter(|node| self.config(node).exists())
    }

    /// A node's ends of its links.
    pub(super) fn interfaces(&self, node: &str) -> impl Iterator<Item = &str> {
        let plugs = self.cables.iter().flat_map(|cable| &cable.ends);
        plugs.filter(move |plug| plug.node == node).map(|plug| plug.interface.as_str())
    }

    /// The words of each of a node's `exec` lines that is not empty.
    pub(super) fn exec(&self, node: &str) -> impl Iterator<Item = Result<Vec<String>>> {
        let lines = strings(&self.nodes[node]["exec"]).map(words);
        lines.filter(|line| !line.as_ref().is_ok_and(Vec::is_empty))
    }

    /// Of those with one target, only the last.
    pub(super) fn binds(&self, node: &str) -> Result<Vec<Bind>> {
        let mut binds = Vec::<Bind>::new();
        for text in strings(&self.nodes[node]["binds"]) {
            let mut parts = text.splitn(3, ':').map(str::to_owned);
            let (source, target) = parts.next().zip(parts.next()).with_context(|| {
                format!("{node}: expected a bind such as SOURCE:TARGET, found {text:?}")
            })?;
            binds.retain(|bind| bind.target != target);
            binds.push(Bind { source: self.locate(node, &source), target, mode: parts.next() });
        }
        Ok(binds)
    }

    /// A node's settings, with paths that lead to this file's folder from anywhere.
    pub(super) fn relocated(&self, node: &str) -> Value {
        let mut settings = self.nodes[node].clone();
        for (key, value) in settings.as_object_mut().into_iter().flatten() {
            let paths = match (key.as_str(), value) {
                ("binds" | "env-files", Value::Array(paths)) => paths.as_mut_slice(),
                ("startup-config" | "license", path) => std::slice::from_mut(path),
                _ => continue,
            };
            for path in paths {
                // The rest are variables, URLs, volumes or a configuration written in place.
                let is_file = |text: &&str| {
                    !text.starts_with(['~', '$']) && !text.contains('\n') && !text.contains("://")
                };
                if let Some(text) = path.as_str().filter(is_file) {
                    *path = self.locate(node, text).display().to_string().into();
                }
            }
        }
        settings
    }

    /// Where a path of a node's leads, with containerlab's variables filled in.
    fn locate(&self, node: &str, path: &str) -> PathBuf {
        let path = path
            .replace("__clabNodeDir__", "__clabDir__/__clabNodeName__")
            .replace("__clabDir__", &format!("clab-{}", self.name))
            .replace("__clabNodeName__", node);
        match path.strip_prefix("~/").zip(env::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => self.folder.join(path),
        }
    }
}

/// An endpoint in either of its forms.
fn plug(endpoint: &Value) -> Result<Plug> {
    let brief = endpoint.as_str().and_then(|text| text.split_once(':'));
    let brief = brief.map(|(node, interface)| (node.to_owned(), interface.to_owned()));
    let parts = brief.or_else(|| text_of(&endpoint["node"]).zip(text_of(&endpoint["interface"])));
    let (node, interface) =
        parts.with_context(|| format!("expected NODE:INTERFACE, found {endpoint}"))?;
    Ok(Plug { node, interface })
}

/// A command as containerlab splits it, with quotes but no shell.
pub(super) fn words(line: &str) -> Result<Vec<String>> {
    shlex::split(line).with_context(|| format!("a quote is not closed in {line:?}"))
}

pub(super) fn strings(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

/// A mapping such as `env`, with its values as text.
pub(super) fn pairs(mapping: &Value) -> Vec<(&str, String)> {
    let text = |value: &Value| text_of(value).or_else(|| value.as_bool().map(|it| it.to_string()));
    let entries = mapping.as_object().into_iter().flatten();
    entries.filter_map(|(key, value)| Some((key.as_str(), text(value)?))).collect()
}

/// YAML takes a name such as `1` for a number.
fn text_of(value: &Value) -> Option<String> {
    value.as_str().map(str::to_owned).or_else(|| value.as_number().map(ToString::to_string))
}

/// A node's settings over its group's, its kind's and the defaults. Mappings merge, as do the lists
/// of `binds` and `exec`; anything else is replaced.
fn inherit(topology: &Value, node: &Value) -> Value {
    let defaults = &topology["defaults"];
    let named =
        |key, layers: &[&Value]| layers.iter().find_map(|it| text_of(&it[key])).unwrap_or_default();
    let group = &topology["groups"][named("group", &[node, defaults])];
    let kind = &topology["kinds"][named("kind", &[node, group, defaults])];
    let mut settings = Map::new();
    for (key, value) in
        [defaults, kind, group, node].into_iter().filter_map(Value::as_object).flatten()
    {
        match (settings.get_mut(key), value.clone()) {
            (Some(Value::Object(old)), Value::Object(new)) => old.extend(new),
            (Some(Value::Array(old)), Value::Array(new)) if key == "binds" || key == "exec" => {
                old.extend(new)
            }
            (_, new) => _ = settings.insert(key.clone(), new),
        }
    }
    settings.shift_remove("group");
    settings.into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn nodes_inherit_and_links_come_in_both_forms() {
        let manifest = Manifest::parse(
            "name: 7
topology:
  defaults: { kind: linux, binds: [a] }
  kinds: { linux: { image: plain, binds: [b] } }
  groups: { core: { image: frr } }
  nodes: { r1: { group: core, binds: [c] }, 2: }
  links:
    - endpoints: [r1:eth1, '2:eth1']
    - endpoints: [r1:eth3, host:r1]
    - { type: veth, mtu: 1500, endpoints: [{ node: r1, interface: eth2 }, { node: 2, interface: eth2 }] }",
        )
        .unwrap();
        assert_eq!(
            manifest.nodes["r1"],
            json!({"kind": "linux", "binds": ["a", "b", "c"], "image": "frr"})
        );
        assert_eq!(manifest.nodes["2"]["image"], "plain");
        assert_eq!(manifest.cables.iter().map(|cable| cable.mtu).collect::<Vec<_>>(), [9500, 1500]);
        assert_eq!(manifest.other_links, [2]);
    }

    #[test]
    fn a_bad_link_is_named() {
        for (link, cause) in
            [("[a:e1, c:e1]", "no node \"c\""), ("[a:e1]", "two"), ("[a:e1, a:e1]", "twice")]
        {
            let text = format!(
                "{{ name: x, topology: {{ nodes: {{ a: }}, links: [endpoints: {link}] }} }}"
            );
            let error = format!("{:#}", Manifest::parse(&text).unwrap_err());
            assert!(error.starts_with("link 1") && error.contains(cause), "{error}");
        }
    }
}
