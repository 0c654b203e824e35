//! Namespaces, the links between them, and those links' failures.
//!
//! A link is two veth pairs that meet in a namespace of wires, where a tc filter on each side hands
//! every frame to the other. Failures happen there, out of the routers' sight and beyond the reach
//! of their hooks. Without the filters, frames vanish whatever they carry. With the middle set down,
//! both routers lose carrier and neither is administratively down, as when a fibre breaks.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;

use anyhow::{Context, Result, ensure};
use switchback_topology::Cut;

use crate::Namespace;
use crate::name::{check_name, is_interface_name};
use crate::process::{command, run};

/// The capabilities that building a lab takes, with their bits in `/proc/self/status`.
const CAPABILITIES: [(&str, u32); 3] =
    [("CAP_NET_ADMIN", 12), ("CAP_NET_RAW", 13), ("CAP_SYS_ADMIN", 21)];

/// The kernel reports a veth's loss of carrier up to a second late if its index equals its peer's,
/// so the wires' indexes start above any router's.
const FIRST_WIRE_INDEX: usize = 10_000;

/// A link, as far as making it goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cable {
    pub(crate) ends: [Plug; 2],
    pub(crate) mtu: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Plug {
    pub(crate) node: String,
    pub(crate) interface: String,
}

/// A cable, seen from one of its ends.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Way {
    pub(crate) cable: usize,
    pub(crate) from: usize,
}

/// The names of a lab's namespaces and devices, which may or may not exist yet.
#[derive(Debug)]
pub(crate) struct Site {
    nodes: BTreeMap<String, Namespace>,
    pub(crate) wires: Namespace,
    pub(crate) cables: Vec<Cable>,
}

impl Site {
    pub(crate) fn new<'a>(
        prefix: &str,
        nodes: impl Iterator<Item = &'a str>,
        cables: Vec<Cable>,
    ) -> Result<Self> {
        let namespace =
            |name: &str| Ok((check_name(name)?.to_owned(), Namespace(format!("{prefix}:{name}"))));
        let nodes = nodes.map(namespace).collect::<Result<_>>()?;
        for Plug { node, interface } in cables.iter().flat_map(|cable| &cable.ends) {
            ensure!(
                is_interface_name(interface),
                "{node}: Linux cannot name an interface {interface:?}"
            );
        }
        Ok(Self { nodes, wires: Namespace(prefix.to_owned()), cables })
    }

    pub(crate) fn node(&self, name: &str) -> Result<&Namespace> {
        self.nodes.get(name).with_context(|| {
            let known: Vec<_> = self.nodes.keys().map(String::as_str).collect();
            format!("there is no node {name:?}; there are {}", known.join(", "))
        })
    }

    pub(crate) fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.nodes.values().chain([&self.wires]).map(Namespace::name)
    }

    pub(crate) fn make_namespaces(&self) -> Result<()> {
        self.make_namespaces_but(&[])
    }

    /// Makes the namespaces, except those of these nodes, which are there already.
    pub(crate) fn make_namespaces_but(&self, nodes: &[&str]) -> Result<()> {
        let wanted = self.nodes.iter().filter(|(node, _)| !nodes.contains(&node.as_str()));
        let wanted = wanted.map(|(_, namespace)| namespace).chain([&self.wires]);
        let script: String = wanted.map(|it| format!("netns add {}\n", it.name())).collect();
        run(command("ip").args(["-batch", "-"]), &script)
            .context("cannot make network namespaces (the kernel needs CONFIG_NET_NS)")?;
        self.wires.sysctl([("net.ipv6.conf.default.disable_ipv6", "1")])
    }

    /// Makes cables. The nodes' interfaces are left down.
    pub(crate) fn lay(&self, cables: impl IntoIterator<Item = usize>) -> Result<()> {
        let (mut veths, mut filters) = (String::new(), String::new());
        for way in cables.into_iter().flat_map(|cable| [0, 1].map(|from| Way { cable, from })) {
            let Cable { ends, mtu } = &self.cables[way.cable];
            let (wire, index) = (way.device(), FIRST_WIRE_INDEX + 2 * way.cable + way.from);
            let Plug { node, interface } = &ends[way.from];
            let namespace = self.node(node)?.name();
            writeln!(
                veths,
                "link add {wire} index {index} mtu {mtu} up type veth \
                 peer name {interface} mtu {mtu} netns {namespace}"
            )?;
            writeln!(filters, "qdisc add dev {wire} ingress\n{}", way.splice())?;
        }
        self.wires
            .batch("ip", &veths)
            .context("cannot make links (the kernel needs CONFIG_VETH)")?;
        self.wires.batch("tc", &filters).context(
            "cannot join links (the kernel needs CONFIG_NET_SCH_INGRESS, CONFIG_NET_CLS_U32 and \
             CONFIG_NET_ACT_MIRRED)",
        )
    }

    /// The ways out of a node: to one neighbour, or to all. Either may be `NODE:INTERFACE`.
    pub(crate) fn ways(&self, node: &str, neighbor: Option<&str>) -> Result<Vec<Way>> {
        let is = |plug: &Plug, name: &str| match name.split_once(':') {
            Some((node, interface)) => plug.node == node && plug.interface == interface,
            None => plug.node == name,
        };
        let all = (0..self.cables.len()).flat_map(|cable| [0, 1].map(|from| Way { cable, from }));
        let ways: Vec<_> = all
            .filter(|way| {
                let ends = &self.cables[way.cable].ends;
                is(&ends[way.from], node) && neighbor.is_none_or(|it| is(&ends[1 - way.from], it))
            })
            .collect();
        let to = neighbor.map(|neighbor| format!(" to {neighbor:?}")).unwrap_or_default();
        ensure!(!ways.is_empty(), "there is no link from {node:?}{to}");
        Ok(ways)
    }

    pub(crate) fn cut(&self, ways: &[Way], how: Cut) -> Result<()> {
        match how {
            Cut::Carrier => {
                self.wires.batch("ip", &both(ways, |way| format!("link set {} down", way.device())))
            }
            Cut::OneWay => self
                .wires
                .batch("tc", &ways.iter().map(|way| way.sever() + "\n").collect::<String>()),
            Cut::Silent => self.wires.batch("tc", &both(ways, Way::sever)),
            other => anyhow::bail!("a lab cannot make a {other} cut"),
        }
    }

    pub(crate) fn repair(&self, ways: &[Way]) -> Result<()> {
        self.wires.batch("tc", &both(ways, |way| way.sever() + "\n" + &way.splice()))?;
        self.wires.batch("ip", &both(ways, |way| format!("link set {} up", way.device())))
    }

    /// How a cable is cut, if it is, as the kernel has it.
    pub(crate) fn state(&self, cable: usize) -> Result<Option<Cut>> {
        let [a, b] = [0, 1].map(|from| Way { cable, from }.device());
        let look = format!(
            "ip link show {a}; tc filter show dev {a} ingress; tc filter show dev {b} ingress"
        );
        let seen = self.wires.shell(&look)?;
        Ok(match seen.matches("mirred").count() {
            _ if !seen.contains("LOWER_UP") => Some(Cut::Carrier),
            0 => Some(Cut::Silent),
            1 => Some(Cut::OneWay),
            _ => None,
        })
    }
}

impl Way {
    /// The wire's device that faces the end that the way starts from.
    pub(crate) fn device(self) -> String {
        format!("wire{}{}", self.cable, ["a", "b"][self.from])
    }

    fn back(self) -> Self {
        Self { from: 1 - self.from, ..self }
    }

    fn splice(self) -> String {
        let (from, to) = (self.device(), self.back().device());
        format!(
            "filter add dev {from} ingress protocol all u32 match u32 0 0 action mirred egress redirect dev {to}"
        )
    }

    fn sever(self) -> String {
        format!("filter delete dev {} ingress", self.device())
    }
}

/// A line for each direction of each way.
fn both(ways: &[Way], line: impl Fn(Way) -> String) -> String {
    ways.iter().flat_map(|&way| [way, way.back()]).map(|way| line(way) + "\n").collect()
}

pub(crate) fn check_privileges() -> Result<()> {
    let status = fs::read_to_string("/proc/self/status")?;
    let field = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held =
        u64::from_str_radix(field.context("the kernel reports no capabilities")?.trim(), 16)?;
    let missing = CAPABILITIES.iter().filter(|(_, bit)| held & (1 << bit) == 0);
    let missing: Vec<_> = missing.map(|(name, _)| *name).collect();
    ensure!(
        missing.is_empty(),
        "a lab needs privileges that this process lacks ({}): run it as root, or in a privileged container",
        missing.join(", ")
    );
    Ok(())
}
