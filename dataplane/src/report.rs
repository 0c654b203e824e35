//! The tables and counters, read back.

use std::collections::BTreeMap;

use serde::Serialize;
use switchback_mpls::fib::{
    Action, BACKUP_SLOTS, Entry, Key, Leg, Origin, Selection, TunnelId, Via,
};
use switchback_mpls::forwarder::{Counters, DropReason};
use switchback_mpls::{InterfaceId, Label, Model};

/// An entry as the kernel has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Installed {
    /// What selects it.
    pub key: Key,
    /// What it does.
    pub entry: Entry,
    /// What its group selects, if it follows one.
    pub selection: Option<Selection>,
    /// The traffic that it has matched.
    pub counters: Counters,
    /// Whether it lets only probes through.
    pub suppressed: bool,
    /// Whether an entry of another origin has the same prefix, and wins.
    pub shadowed: bool,
    /// Whether an earlier run installed it, and this one has not yet.
    pub stale: bool,
}

/// An entry in an operator's terms.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Row {
    /// `label`, `prefix` or `tunnel`.
    pub kind: &'static str,
    /// The label, with its interface if it has one; the prefix; or the tunnel's name.
    pub key: String,
    /// Who installed a prefix.
    pub origin: Option<Origin>,
    /// `push`, `swap`, `pop`, `bridge`, `select`, `deduplicate`, or `ip` for a prefix left alone.
    pub action: &'static str,
    /// Where packets go now, such as `17/204 via 10.0.12.2 on eth1`, outermost label first.
    pub out: Vec<String>,
    /// The tunnelling model.
    pub model: Model,
    /// The LSP's own map, if it has one, such as `0=be 5=ef`.
    pub classes: Option<String>,
    /// `working` or `backup`, if it follows a protection group.
    pub active: Option<&'static str>,
    /// `suppressed`, `shadowed` or `stale`.
    pub state: Option<&'static str>,
    /// The traffic that it has matched.
    #[serde(flatten)]
    pub counters: Counters,
}

/// The packets that were not forwarded, since the tables were made, by this run or an earlier one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Statistics {
    /// Those discarded, with every reason listed.
    pub drops: BTreeMap<DropReason, u64>,
    /// Those handed to user space: `oam`, `echo`, `router-alert`, `ttl-expired`, `no-entry` and
    /// `too-big`.
    pub punts: BTreeMap<&'static str, u64>,
}

impl Installed {
    /// The row for `show forwarding`, given the names of interfaces and tunnels.
    pub fn row(
        &self,
        name: impl Fn(InterfaceId) -> String,
        tunnel_name: impl Fn(TunnelId) -> String,
    ) -> Row {
        let (kind, key, origin) = match self.key {
            Key::Label(label) => ("label", label.to_string(), None),
            Key::InterfaceLabel(id, label) => ("label", format!("{label} on {}", name(id)), None),
            Key::Prefix(prefix, origin) => ("prefix", prefix.to_string(), Some(origin)),
            Key::Tunnel(tunnel) => ("tunnel", tunnel_name(tunnel), None),
            other => ("other", format!("{other:?}"), None),
        };
        let legs = self.legs_in_use();
        let has_label = |leg: &Leg| leg.labels.iter().any(|&label| label != Label::IMPLICIT_NULL);
        let action = match (&self.entry.action, kind) {
            (Action::Bridge { .. }, _) => "bridge",
            (Action::Selector { .. }, _) => "select",
            (Action::Deduplicate { .. }, _) => "deduplicate",
            (_, "label") if legs.iter().any(has_label) => "swap",
            (_, "label") => "pop",
            (Action::Pop, _) => "ip",
            _ => "push",
        };
        let states =
            [(self.suppressed, "suppressed"), (self.shadowed, "shadowed"), (self.stale, "stale")];
        Row {
            kind,
            key,
            origin,
            action,
            out: legs.iter().map(|leg| describe(leg, &name, &tunnel_name)).collect(),
            model: self.entry.model,
            classes: self.entry.classes.map(|map| {
                let mapped = (0..).zip(map.behaviours());
                let pairs = mapped.filter_map(|(exp, class)| Some(format!("{exp}={}", class?)));
                pairs.collect::<Vec<_>>().join(" ")
            }),
            active: self
                .selection
                .map(|it| if it == Selection::Working { "working" } else { "backup" }),
            state: states.into_iter().find_map(|(holds, state)| holds.then_some(state)),
            counters: self.counters,
        }
    }

    fn legs_in_use(&self) -> Vec<Leg> {
        match (&self.entry.action, self.selection) {
            (
                Action::Protected { merge_labels, .. },
                Some(Selection::Backup { slot, label, next_hop }),
            ) => {
                let mut leg = Leg::to_neighbor(label, next_hop);
                leg.labels.push(merge_labels[usize::from(slot) % BACKUP_SLOTS]);
                vec![leg]
            }
            (action, _) => action.legs().to_vec(),
        }
    }
}

fn describe(
    leg: &Leg,
    name: impl Fn(InterfaceId) -> String,
    tunnel_name: impl Fn(TunnelId) -> String,
) -> String {
    let labels = leg.labels.iter().filter(|&&label| label != Label::IMPLICIT_NULL);
    let labels = labels.map(Label::to_string).collect::<Vec<_>>().join("/");
    let via = match leg.via {
        Via::Neighbor(hop) => format!("via {} on {}", hop.address, name(hop.interface)),
        Via::Tunnel(tunnel) => format!("into tunnel {}", tunnel_name(tunnel)),
    };
    if labels.is_empty() { via } else { format!("{labels} {via}") }
}
