//! What befalls the network in one trial: a single failure, or a script of failures and repairs.

use std::time::Duration;

use serde::Deserialize;
use switchback_topology::document::{Document, FileError, Invalid};
use switchback_topology::{Srlg, Topology, duration};

use crate::FailureKind;
use crate::failure::Failure;

/// Failures and repairs, each at its time.
#[derive(Clone, Debug)]
pub struct Scenario {
    pub(super) name: String,
    /// What fails, unless this is a script.
    pub(super) kind: Option<FailureKind>,
    /// In order of time.
    pub(super) steps: Vec<Step>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Step {
    pub(super) at: Duration,
    pub(super) what: Failure,
    pub(super) is_repair: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Script {
    event: Vec<Event>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Event {
    #[serde(default, with = "duration")]
    at: Duration,
    fail: Option<Target>,
    repair: Option<Target>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Target {
    Link([String; 2]),
    Node(String),
    Srlg(Srlg),
}

impl Scenario {
    /// Each single failure of these kinds.
    pub fn single_failures(topology: &Topology, kinds: &[FailureKind]) -> Vec<Self> {
        let scenario = |what: Failure| Self {
            name: name(topology, what),
            kind: Some(what.kind()),
            steps: vec![Step { at: Duration::ZERO, what, is_repair: false }],
        };
        Failure::all(topology, kinds).into_iter().map(scenario).collect()
    }

    /// Reads a script: `[[event]]` tables, each with `at` and one of `fail` and `repair`.
    pub fn from_script(topology: &Topology, script: &Document) -> Result<Self, FileError> {
        let Script { event: events } = script.parse()?;
        let step = |(i, Event { at, fail, repair })| {
            let (key, target) = match (fail, repair) {
                (Some(target), None) => ("fail", target),
                (None, Some(target)) => ("repair", target),
                _ => {
                    return Err(Invalid::new(
                        format!("event[{i}]"),
                        "expected one of `fail` and `repair`",
                    ));
                }
            };
            let what = find(topology, target)
                .map_err(|why| Invalid::new(format!("event[{i}].{key}"), why))?;
            Ok(Step { at, what, is_repair: key == "repair" })
        };
        let steps: Result<Vec<_>, _> = events.into_iter().enumerate().map(step).collect();
        let mut steps = steps.map_err(|invalid| script.locate(invalid))?;
        steps.sort_by_key(|step| step.at);
        Ok(Self { name: "script".into(), kind: None, steps })
    }

    /// What it is called in reports, as in `link r1 - r2`.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// One of several parallel links is told by an address.
fn name(topology: &Topology, failure: Failure) -> String {
    match failure {
        Failure::Link(link) => {
            let ends = topology.link(link).ends;
            let [a, b] = ends.map(|end| topology.name(end.router));
            match topology.parallel(link.forward()).count() {
                1 => format!("link {a} - {b}"),
                _ => format!("link {a} - {b} ({})", ends[0].address),
            }
        }
        Failure::Node(router) => format!("node {}", topology.name(router)),
        Failure::Srlg(Srlg(group)) => format!("srlg {group}"),
    }
}

fn find(topology: &Topology, target: Target) -> Result<Failure, String> {
    let node = |name: &str| topology.find(name).ok_or_else(|| format!("there is no node {name:?}"));
    match target {
        Target::Node(name) => node(&name).map(Failure::Node),
        Target::Srlg(group) => {
            match topology.links().any(|(_, link)| link.srlgs.contains(&group)) {
                true => Ok(Failure::Srlg(group)),
                false => Err(format!("no link is in group {}", group.0)),
            }
        }
        Target::Link(names) => {
            let by_address = |name: &String| topology.hop_from(name.parse().ok()?);
            if let Some(hop) = names.iter().find_map(by_address) {
                return Ok(Failure::Link(hop.link()));
            }
            let (from, to) = (node(&names[0])?, node(&names[1])?);
            let hop = topology.leaving(from).iter().find(|&&hop| topology.to(hop).router == to);
            let link = hop
                .ok_or_else(|| format!("no link joins {:?} and {:?}", names[0], names[1]))?
                .link();
            match topology.parallel(link.forward()).count() {
                1 => Ok(Failure::Link(link)),
                count => Err(format!(
                    "{count} links join these nodes: give an end by its address, such as {}",
                    topology.link(link).ends[0].address
                )),
            }
        }
    }
}
