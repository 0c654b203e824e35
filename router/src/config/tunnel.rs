//! `[[tunnel]]`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use switchback_mpls::{Bandwidth, RouterId};
use switchback_topology::document::Invalid;
use switchback_topology::{Affinities, Topology, duration};

use super::{Interval, Protection, SignallingConfig, TunnelOamConfig, bare_prefix, within};

/// A tunnel that starts at this router.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct TunnelConfig {
    /// Its name, which signalling carries to every router on it.
    pub name: String,
    /// Its tail.
    pub to: RouterId,
    /// What it reserves.
    #[serde(default)]
    pub bandwidth: Bandwidth,
    /// The traffic that enters it.
    #[serde(default)]
    pub prefixes: Vec<IpNetwork>,
    /// How it survives a failure.
    #[serde(default)]
    pub protection: Protection,
    /// The segments to protect, if not those that the granularity gives.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub segments: Vec<SegmentConfig>,
    /// With segment protection, whether the backups' bandwidth is set aside in the shared ledgers.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub guaranteed: bool,
    /// Routers for the protection LSP to pass through. It then need only avoid the working links.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub backup_via: Vec<String>,
    /// In 1:1, traffic that uses the protection route until the working traffic needs it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub extra_prefixes: Vec<IpNetwork>,
    /// How long a defect must last before the selector acts; no time by default.
    pub hold_off: Option<Interval>,
    /// How long the selector waits before returning to a repaired LSP; 12 minutes by default.
    pub wait_to_restore: Option<Interval>,
    /// Whether it returns at all; it does by default.
    pub revertive: Option<bool>,
    /// In packet 1+1, how many packets one LSP may lag behind the other; 65,536 by default.
    pub window: Option<u32>,
    /// Routers to pass through in order, by name or router ID.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<String>,
    /// How hard it takes bandwidth: 0 preempts the most, 7 nothing.
    #[serde(default = "lowest_priority")]
    pub setup_priority: u8,
    /// How hard it keeps bandwidth; the set-up priority if unset.
    pub hold_priority: Option<u8>,
    /// Links in any of these administrative groups are avoided.
    #[serde(default)]
    pub exclude_any: u32,
    /// Unless zero, each link must be in one of these groups.
    #[serde(default)]
    pub include_any: u32,
    /// Each link must be in all of these groups.
    #[serde(default)]
    pub include_all: u32,
    /// How often a shorter route is looked for; zero is never.
    #[serde(default = "default_reoptimize", with = "duration")]
    pub reoptimize: Duration,
    /// How its LSPs are signalled.
    #[serde(default, skip_serializing_if = "SignallingConfig::is_default")]
    pub signalling: SignallingConfig,
    /// How it treats TTL and class.
    #[serde(default, skip_serializing_if = "super::TreatmentConfig::is_default")]
    pub treatment: super::TreatmentConfig,
    /// The probes that watch it.
    pub oam: Option<TunnelOamConfig>,
}

/// A segment set by hand. Both routers are given by name or router ID.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SegmentConfig {
    /// The router where the backup leaves the working path.
    pub branch: String,
    /// The router where it joins again.
    pub merge: String,
    /// Routers for the backup to pass through in order. The branch router is told of them in a
    /// secondary explicit route (RFC 4873 §4).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<String>,
}

fn lowest_priority() -> u8 {
    7
}

fn default_reoptimize() -> Duration {
    Duration::from_mins(1)
}

impl TunnelConfig {
    /// The holding priority in force.
    pub fn holding_priority(&self) -> u8 {
        self.hold_priority.unwrap_or(self.setup_priority)
    }

    /// The administrative groups that its route must use and avoid.
    pub fn affinities(&self) -> Affinities {
        let Self { exclude_any, include_any, include_all, .. } = *self;
        Affinities { exclude_any, include_any, include_all }
    }

    fn check(&self, head: RouterId, topology: Option<&Topology>) -> Result<(), Invalid> {
        let refuse = |at: &str, message: String| Err(Invalid::new(at, message));
        let Self { name, to, .. } = self;
        // SESSION_ATTRIBUTE gives the name's length one octet (RFC 3209 §4.7.1).
        if !(1..=255).contains(&name.len()) || name.contains(char::is_control) {
            return refuse(
                "name",
                format!("expected 1 to 255 bytes of printable text, found {name:?}"),
            );
        }
        self.signalling.check(self).map_err(|it| it.under("signalling"))?;
        let routed_over = topology.filter(|_| !self.signalling.has_route());
        if routed_over.is_some_and(|topology| topology.nodes().next().is_none()) {
            return refuse(
                "to",
                "a tunnel needs a topology: set `file` or `frr-ospf` under [topology]".into(),
            );
        }
        if *to == head || routed_over.is_some_and(|topology| topology.owner(to.0) != Some(*to)) {
            return refuse(
                "to",
                format!("expected the router ID of another node in the topology, found {to}"),
            );
        }
        self.oam.map_or(Ok(()), |oam| oam.check()).map_err(|it| it.under("oam"))?;
        within("setup-priority", self.setup_priority, 0..=7)?;
        // Two tunnels that each take harder than they hold would preempt one another for ever.
        within("hold-priority", self.holding_priority(), 0..=self.setup_priority)?;
        if !self.reoptimize.is_zero() && self.reoptimize < Duration::from_secs(1) {
            return refuse(
                "reoptimize",
                format!("expected \"0s\" or at least 1s, found {:?}", self.reoptimize),
            );
        }
        self.check_scheme()?;
        for (i, segment) in self.segments.iter().enumerate() {
            within(format!("segments[{i}].via"), segment.via.len(), 0..=64)?;
        }
        let backup_via =
            self.backup_via.iter().enumerate().map(|(i, node)| (format!("backup-via[{i}]"), node));
        let via = self.via.iter().enumerate().map(|(i, node)| (format!("via[{i}]"), node));
        let mut ends = self.segments.iter().enumerate().flat_map(|(i, segment)| {
            let via = segment.via.iter().enumerate();
            let via = via.map(move |(j, node)| (format!("segments[{i}].via[{j}]"), node));
            [
                (format!("segments[{i}].branch"), &segment.branch),
                (format!("segments[{i}].merge"), &segment.merge),
            ]
            .into_iter()
            .chain(via)
        });
        let Some(topology) = topology else { return Ok(()) };
        if let Some((at, stop)) =
            via.chain(backup_via).find(|(_, stop)| topology.find_stop(stop).is_none())
        {
            let expected = "expected a node's name or router ID, or its address on a link";
            return refuse(&at, format!("{expected}, found {stop:?}"));
        }
        match ends.find(|(_, node)| topology.find(node).is_none()) {
            Some((at, node)) => {
                refuse(&at, format!("expected a node's name or router ID, found {node:?}"))
            }
            None => Ok(()),
        }
    }
}

/// There is no topology to check against where it will be learnt from OSPF.
pub(super) fn check(
    tunnels: &[TunnelConfig],
    head: RouterId,
    topology: Option<&Topology>,
) -> Result<(), Invalid> {
    let mut names = BTreeSet::new();
    let mut prefixes = BTreeMap::new();
    for (i, tunnel) in tunnels.iter().enumerate() {
        let key = |key: &str| format!("tunnel[{i}].{key}");
        tunnel.check(head, topology).map_err(|it| it.under(format_args!("tunnel[{i}]")))?;
        if !names.insert(&tunnel.name) {
            return Err(Invalid::new(
                key("name"),
                format!("two tunnels are named {:?}", tunnel.name),
            ));
        }
        let lists = [("prefixes", &tunnel.prefixes), ("extra-prefixes", &tunnel.extra_prefixes)];
        let listed = lists
            .into_iter()
            .flat_map(|(at, list)| list.iter().enumerate().map(move |item| (at, item)));
        for (at, (j, &prefix)) in listed {
            let key = || key(&format!("{at}[{j}]"));
            bare_prefix(key, prefix)?;
            if let Some(other) = prefixes.insert(prefix, &tunnel.name) {
                return Err(Invalid::new(
                    key(),
                    format!("{prefix} already enters tunnel {other:?}"),
                ));
            }
        }
    }
    Ok(())
}
