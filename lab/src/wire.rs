//! Links, and their failures.
//!
//! A link is two veth pairs that meet in a namespace of wires, where a tc filter on each side hands
//! every frame to the other. Failures happen there, out of the routers' sight and beyond the reach
//! of their hooks. Without the filters, frames vanish whatever they carry. With the middle set down,
//! both routers lose carrier and neither is administratively down, as when a fibre breaks.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

use anyhow::{Context, Result};

use crate::Lab;
use crate::network::PREFIX_LENGTH;

/// Between routers, as containerlab has it, which leaves room for labels.
const CORE_MTU: u32 = 9500;
const HOST_MTU: u32 = 1500;

/// The kernel reports a veth's loss of carrier up to a second late if its index equals its peer's,
/// so the wires' indexes start above any router's.
const FIRST_WIRE_INDEX: usize = 10_000;

/// A way for a link to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cut {
    /// Both ends lose carrier.
    Carrier,
    /// Every frame is lost, and both ends keep carrier.
    Silent,
    /// Every frame from the first node named to the second is lost.
    OneWay,
}

impl fmt::Display for Cut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Carrier => "carrier",
            Self::Silent => "silent",
            Self::OneWay => "one-way",
        })
    }
}

impl Lab {
    /// Fails the link between two nodes.
    pub fn cut(&self, a: &str, b: &str, how: Cut) -> Result<()> {
        let [a, b] = self.wire_ends(a, b)?;
        match how {
            Cut::Carrier => {
                self.wires.batch("ip", &format!("link set {a} down\nlink set {b} down\n"))
            }
            Cut::Silent => self.wires.batch("tc", &(sever(&a) + &sever(&b))),
            Cut::OneWay => self.wires.batch("tc", &sever(&a)),
        }
    }

    /// Undoes any cut of the link between two nodes.
    pub fn repair(&self, a: &str, b: &str) -> Result<()> {
        let [a, b] = self.wire_ends(a, b)?;
        self.wires.batch("tc", &[sever(&a), splice(&a, &b), sever(&b), splice(&b, &a)].concat())?;
        self.wires.batch("ip", &format!("link set {a} up\nlink set {b} up\n"))
    }

    /// Fails all of a node's links.
    pub fn cut_node(&self, node: &str, how: Cut) -> Result<()> {
        self.node(node)?;
        self.network.neighbors(node).try_for_each(|neighbor| self.cut(node, neighbor, how))
    }

    /// Makes the interfaces of a link that was left [unplugged](crate::Link::unplugged).
    pub fn plug(&self, a: &str, b: &str) -> Result<()> {
        self.lay_wires(&[self.network.find_link(a, b)?.0])
    }

    /// The wire's devices that face `a` and `b`.
    pub(crate) fn wire_ends(&self, a: &str, b: &str) -> Result<[String; 2]> {
        let (link, end) = self.network.find_link(a, b)?;
        Ok([device(link, end), device(link, 1 - end)])
    }

    pub(crate) fn lay_wires(&self, links: &[usize]) -> Result<()> {
        let (mut veths, mut filters) = (String::new(), String::new());
        let mut nodes = BTreeMap::<&str, String>::new();
        for &number in links {
            let link = &self.network.links[number];
            let mtu = if link.to_host { HOST_MTU } else { CORE_MTU };
            for (end, port) in link.ends.iter().enumerate() {
                let (wire, index) = (device(number, end), FIRST_WIRE_INDEX + 2 * number + end);
                let (name, namespace) = (&port.interface, self.node(&port.node)?.name());
                writeln!(
                    veths,
                    "link add {wire} index {index} mtu {mtu} up type veth \
                     peer name {name} mtu {mtu} netns {namespace}"
                )?;
                writeln!(filters, "qdisc add dev {wire} ingress")?;
                filters += &splice(&wire, &device(number, 1 - end));

                let script = nodes.entry(&port.node).or_default();
                writeln!(script, "address add {}/{PREFIX_LENGTH} dev {name}", port.address)?;
                writeln!(script, "link set {name} up")?;
                if link.to_host && end == 1 {
                    writeln!(script, "route add default via {}", link.ends[0].address)?;
                }
            }
        }
        self.wires
            .batch("ip", &veths)
            .context("cannot make links (the kernel needs CONFIG_VETH)")?;
        self.wires.batch("tc", &filters).context(
            "cannot join links (the kernel needs CONFIG_NET_SCH_INGRESS, CONFIG_NET_CLS_U32 and \
             CONFIG_NET_ACT_MIRRED)",
        )?;
        nodes.iter().try_for_each(|(node, script)| self.node(node)?.batch("ip", script))
    }
}

fn device(link: usize, end: usize) -> String {
    format!("wire{link}{}", ["a", "b"][end])
}

fn splice(from: &str, to: &str) -> String {
    format!(
        "filter add dev {from} ingress protocol all u32 match u32 0 0 \
         action mirred egress redirect dev {to}\n"
    )
}

fn sever(from: &str) -> String {
    format!("filter delete dev {from} ingress\n")
}
