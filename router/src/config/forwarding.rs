//! `[forwarding]`, its static entries, and the `treatment` of an LSP.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnetwork::IpNetwork;
use serde::{Deserialize, Serialize};
use switchback_mpls::fib::{
    Action, Entry, InvalidEntry, Key, Leg, MAX_BRANCHES, MAX_NESTING, Origin, TunnelId, Via,
};
use switchback_mpls::{ClassMap, Dscp, InterfaceId, Label, Model, NextHop};
use switchback_rsvp_te::TailLabel;
use switchback_topology::document::Invalid;

use super::{Config, bare_prefix, within};

/// The data plane.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct ForwardingConfig {
    /// The model of every LSP that is not given one.
    pub model: Model,
    /// The class that each EXP value stands for, from 0 up, on every LSP with no map of its own.
    pub exp_map: Option<Vec<Dscp>>,
    /// How many incoming labels and tunnels there can be together.
    pub max_labels: u32,
    /// How many prefixes there can be.
    pub max_prefixes: u32,
    /// Whether the programs are attached by tcx, where the kernel has it, and not as tc filters.
    pub tcx: bool,
    /// Entries that no protocol signals.
    #[serde(rename = "static", skip_serializing_if = "Vec::is_empty")]
    pub(crate) statics: Vec<StaticConfig>,
}

/// How an LSP treats TTL and class.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct TreatmentConfig {
    /// Its model, if not the router's.
    pub model: Option<Model>,
    /// The TTL of its label in the pipe models, if not 255.
    pub ttl: Option<u8>,
    /// Makes it an L-LSP for this class.
    pub class: Option<Dscp>,
    /// Makes it an E-LSP with a map of its own.
    pub exp_map: Option<Vec<Dscp>>,
}

/// An entry for an incoming label or a prefix, or a named one that others lead into.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct StaticConfig {
    pub(crate) label: Option<Label>,
    /// The interface in whose own space the label is.
    pub(crate) interface: Option<String>,
    pub(crate) prefix: Option<IpNetwork>,
    pub(crate) name: Option<String>,
    /// With none the LSP ends here; with several, flows are spread over them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) out: Vec<OutConfig>,
    #[serde(default, skip_serializing_if = "TreatmentConfig::is_default")]
    treatment: TreatmentConfig,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub(crate) struct OutConfig {
    /// Outermost first.
    #[serde(default)]
    labels: Vec<Label>,
    pub(crate) next_hop: Option<IpAddr>,
    /// Needed only if the next hop is on no interface's subnet, or is link-local.
    pub(crate) interface: Option<String>,
    /// A `[[tunnel]]`, or a named static entry.
    pub(crate) tunnel: Option<String>,
}

impl Default for ForwardingConfig {
    fn default() -> Self {
        Self {
            model: Model::Uniform,
            exp_map: None,
            max_labels: 1 << 18,
            max_prefixes: 1 << 22,
            tcx: false,
            statics: Vec::new(),
        }
    }
}

impl ForwardingConfig {
    pub(crate) fn classes(&self) -> ClassMap {
        self.exp_map.as_deref().map(e_lsp).unwrap_or_default()
    }
}

impl TreatmentConfig {
    pub(super) fn is_default(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn classes(&self) -> Option<ClassMap> {
        self.class.map(ClassMap::l_lsp).or(self.exp_map.as_deref().map(e_lsp))
    }

    /// `usual` is the router's model.
    pub(super) fn check(&self, usual: Model) -> Result<(), Invalid> {
        check_exp_map("exp-map", self.exp_map.as_deref())?;
        within("ttl", self.ttl.unwrap_or(u8::MAX), 1..=u8::MAX)?;
        if self.ttl.is_some() && self.model.unwrap_or(usual) == Model::Uniform {
            let message = "expected only with model = \"pipe\" or \"short-pipe\"";
            return Err(Invalid::new("ttl", message));
        }
        if self.class.is_some() && self.exp_map.is_some() {
            let message = "expected `class` for an L-LSP or `exp-map` for an E-LSP, not both";
            return Err(Invalid::new("class", message));
        }
        Ok(())
    }
}

impl StaticConfig {
    /// The entry, with those of its legs that `via` finds a way for; `None` if that leaves none.
    pub(crate) fn entry(
        &self,
        usual: Model,
        via: impl Fn(&OutConfig) -> Option<Via>,
    ) -> Option<Entry> {
        let leg = |out: &OutConfig| Some(Leg { labels: out.labels[..].into(), via: via(out)? });
        let mut entry = Entry::from(match self.out.iter().filter_map(leg).collect::<Vec<_>>() {
            _ if self.out.is_empty() => Action::Pop,
            legs if legs.is_empty() => return None,
            legs => Action::Forward(legs.into()),
        });
        entry.model = self.treatment.model.unwrap_or(usual);
        entry.pipe_ttl = self.treatment.ttl.unwrap_or(u8::MAX);
        entry.classes = self.treatment.classes();
        Some(entry)
    }

    fn check(&self, usual: Model) -> Result<(), Invalid> {
        let refuse = |at: &str, message: &str| Err(Invalid::new(at, message));
        let (selector, at) = match (self.label, self.prefix, &self.name) {
            (Some(label), None, None) => (Key::Label(label), "label"),
            (None, Some(prefix), None) => (Key::Prefix(prefix, Origin::Static), "prefix"),
            (None, None, Some(_)) => (Key::Tunnel(TunnelId(0)), "name"),
            _ => return refuse("label", "expected exactly one of `label`, `prefix` and `name`"),
        };
        self.prefix.map_or(Ok(()), |prefix| bare_prefix(|| at.into(), prefix))?;
        if self.interface.is_some() && self.label.is_none() {
            return refuse("interface", "expected only with `label`");
        }
        if self.name.is_some() && self.out.is_empty() {
            return refuse(at, "expected `out` to say where it leads");
        }
        within("out", self.out.len(), 0..=MAX_BRANCHES)?;
        self.treatment.check(usual).map_err(|it| it.under("treatment"))?;
        for (i, out) in self.out.iter().enumerate() {
            let is_link_local =
                matches!(out.next_hop, Some(IpAddr::V6(it)) if it.is_unicast_link_local());
            let message = match (out.next_hop, &out.interface, &out.tunnel) {
                (Some(_), None, None) if is_link_local => {
                    "expected `interface` with a link-local hop"
                }
                (Some(_), _, None) | (None, None, Some(_)) => continue,
                _ => "expected either `next-hop`, with or without `interface`, or `tunnel`",
            };
            return refuse(&format!("out[{i}]"), message);
        }
        let anywhere = NextHop { interface: InterfaceId(0), address: [0; 4].into() };
        let entry = self.entry(usual, |_| Some(Via::Neighbor(anywhere)));
        match entry.map_or(Ok(()), |entry| entry.check(selector)) {
            Ok(()) => Ok(()),
            Err(error @ InvalidEntry::ReservedLabel(_)) => refuse(at, &error.to_string()),
            Err(error) => refuse("out", &error.to_string()),
        }
    }
}

pub(super) fn check(config: &Config) -> Result<(), Invalid> {
    let ForwardingConfig { model, exp_map, max_labels, max_prefixes, statics, tcx: _ } =
        &config.forwarding;
    check_exp_map("forwarding.exp-map", exp_map.as_deref())?;
    let count = |entries: usize| u32::try_from(entries).unwrap_or(u32::MAX);
    let labels = config.reserved_entries() + statics.iter().filter(|it| it.label.is_some()).count();
    within("forwarding.max-labels", *max_labels, count(labels).max(16)..=1 << 22)?;
    let prefixes = config.tunnels.iter().map(|tunnel| tunnel.prefixes.len()).sum::<usize>()
        + statics.iter().filter(|entry| entry.prefix.is_some()).count();
    // The host's own addresses and subnets are prefixes too.
    within("forwarding.max-prefixes", *max_prefixes, count(prefixes + 256)..=1 << 26)?;

    let asks_for_pop = [
        (config.ldp_speaker().is_some() && !config.ldp.explicit_null, "ldp.explicit-null = true"),
        (config.rsvp.tail_label == TailLabel::ImplicitNull, "another rsvp.tail-label"),
    ];
    if let Some((_, remedy)) = asks_for_pop.iter().find(|(asks, _)| *asks && *model == Model::Pipe)
    {
        let message = format!("{}, with {remedy}", InvalidEntry::PipeWithPenultimatePop);
        return Err(Invalid::new("forwarding.model", message));
    }
    for (i, tunnel) in config.tunnels.iter().enumerate() {
        let table = format_args!("tunnel[{i}].treatment");
        tunnel.treatment.check(*model).map_err(|it| it.under(table))?;
    }
    check_statics(config)
}

fn check_statics(config: &Config) -> Result<(), Invalid> {
    let statics = &config.forwarding.statics;
    if statics.is_empty() {
        return Ok(());
    }
    let tunnels: BTreeSet<_> = config.tunnels.iter().map(|tunnel| &tunnel.name).collect();
    let named: BTreeMap<_, _> =
        statics.iter().filter_map(|it| Some((it.name.as_ref()?, it))).collect();
    let mut seen = BTreeSet::new();
    for (i, entry) in statics.iter().enumerate() {
        let table = format_args!("forwarding.static[{i}]");
        entry.check(config.forwarding.model).map_err(|it| it.under(table))?;
        let is_tunnel = entry.name.as_ref().is_some_and(|name| tunnels.contains(name));
        if !seen.insert((entry.label, &entry.interface, entry.prefix, &entry.name)) || is_tunnel {
            let message = "an earlier entry or a tunnel has the same label, prefix or name";
            return Err(Invalid::new(table.to_string(), message));
        }
        let mut level = BTreeSet::from_iter(entry.out.iter().filter_map(|out| out.tunnel.as_ref()));
        if let Some(name) =
            level.iter().find(|&it| !tunnels.contains(it) && !named.contains_key(it))
        {
            let message = format!("expected the name of a tunnel or static entry, found {name:?}");
            return Err(Invalid::new("out", message).under(table));
        }
        for _ in 1..MAX_NESTING {
            let outs = level.iter().filter_map(|name| named.get(name)).flat_map(|it| &it.out);
            level = outs.filter_map(|out| out.tunnel.as_ref()).collect();
        }
        if !level.is_empty() {
            let message =
                format!("it leads round in a circle, or through over {MAX_NESTING} entries");
            return Err(Invalid::new("out", message).under(table));
        }
    }
    Ok(())
}

impl Config {
    /// How many of `max-labels` are kept for tunnels, which have an entry and no label.
    pub(crate) fn reserved_entries(&self) -> usize {
        // A pair has one for itself, each side and its extra traffic.
        let of_tunnels =
            self.tunnels.iter().map(|it| if it.protection.is_paired() { 4 } else { 1 });
        of_tunnels.sum::<usize>()
            + self.forwarding.statics.iter().filter(|it| it.name.is_some()).count()
    }
}

fn check_exp_map(key: &str, map: Option<&[Dscp]>) -> Result<(), Invalid> {
    match map.map(<[_]>::len) {
        None | Some(1..=8) => Ok(()),
        Some(found) => Err(Invalid::new(key, format!("expected 1 to 8 classes, found {found}"))),
    }
}

fn e_lsp(map: &[Dscp]) -> ClassMap {
    ClassMap::e_lsp(std::array::from_fn(|exp| map.get(exp).copied()))
}
