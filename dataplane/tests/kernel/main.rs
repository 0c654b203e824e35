//! The eBPF programs and netlink in the running kernel. These tests need root.
#![allow(clippy::unwrap_used)]

mod equivalence;
mod lifecycle;
mod limits;
mod monitors;
mod probes;
mod program;
mod queues;
mod traffic;

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use switchback_dataplane::netlink::LinkMonitor;
use switchback_dataplane::{Dataplane, Error, Options};
use switchback_lab::{Lab, Namespace, Network, wait_until};
use switchback_mpls::fib::{Action, Change, Entry, Key, Leg, Origin};
use switchback_mpls::forwarder::DropReason;
use switchback_mpls::{InterfaceId, Label, NextHop};

const ROUTERS: [&str; 4] = ["r1", "r2", "r3", "r4"];
const TO_H1: [&str; 2] = ["10.1.1.0/24", "2001:db8:1::/64"];
const TO_H3: [&str; 2] = ["10.1.2.0/24", "2001:db8:3::/64"];
const H3: [&str; 2] = ["10.1.2.2", "2001:db8:3::2"];

/// ```text
/// h1 - r1 - r2 - r3 - h3
///        \  r4  /
/// ```
/// No router has a route to anything but its own links.
struct Ring {
    planes: Vec<Dataplane>,
    lab: Lab,
}

impl Ring {
    fn new() -> Result<Self> {
        let mut network = Network::new();
        network.path(&["r1", "r2", "r3", "r4", "r1"]).host("h1", "r1").host("h3", "r3");
        let lab = Lab::build(network)?;
        for n in [1, 3] {
            let (router, host) = (lab.node(&format!("r{n}"))?, lab.node(&format!("h{n}"))?);
            router.shell(&format!("ip address add 2001:db8:{n}::1/64 dev eth3 nodad"))?;
            host.shell(&format!(
                "ip address add 2001:db8:{n}::2/64 dev eth1 nodad
                 ip route add default via 2001:db8:{n}::1"
            ))?;
        }
        let planes = ROUTERS.iter().map(|router| open(lab.node(router)?, &Options::default()));
        Ok(Self { planes: planes.collect::<Result<_>>()?, lab })
    }

    /// A ring with an LSP each way through r2, whose last label is `last`.
    fn with_lsps(last: u32) -> Result<Self> {
        let ring = Self::new()?;
        for (head, tail, first, prefixes) in [("r1", "r3", 100, TO_H3), ("r3", "r1", 101, TO_H1)] {
            for text in prefixes {
                ring.install(head, prefix(text), ring.leg(head, "r2", &[first])?)?;
            }
            ring.install("r2", incoming(first), ring.leg("r2", tail, &[last])?)?;
            ring.install(tail, incoming(200), Action::Pop)?;
        }
        ring.wait_for_pings()?;
        Ok(ring)
    }

    fn plane(&self, router: &str) -> &Dataplane {
        &self.planes[ROUTERS.iter().position(|&name| name == router).unwrap()]
    }

    fn install(&self, router: &str, key: Key, entry: impl Into<Entry>) -> Result<()> {
        Ok(self.plane(router).apply(&Change::Install(key, entry.into()))?)
    }

    fn next_hop(&self, from: &str, to: &str) -> Result<NextHop> {
        let network = self.lab.network();
        let interface = index(self.lab.node(from)?, &network.port(from, to)?.interface)?;
        Ok(NextHop { interface, address: network.port(to, from)?.address.into() })
    }

    fn leg(&self, from: &str, to: &str, labels: &[u32]) -> Result<Leg> {
        let leg = Leg::to_neighbor(Label::IMPLICIT_NULL, self.next_hop(from, to)?);
        Ok(Leg { labels: labels.iter().copied().map(label).collect(), ..leg })
    }

    fn packets(&self, router: &str, key: Key) -> Result<u64> {
        Ok(self.plane(router).entry(key)?.context("no such entry")?.counters.packets)
    }

    fn drops(&self, router: &str, reason: DropReason) -> Result<u64> {
        Ok(self.plane(router).statistics()?.drops[&reason])
    }

    fn pings(&self, from: &str, arguments: &str) -> Result<bool> {
        Ok(self.lab.node(from)?.shell(&format!("ping -c1 -W0.5 {arguments}")).is_ok())
    }

    fn wait_for_pings(&self) -> Result<()> {
        H3.iter().try_for_each(|to| wait_until("a ping", || self.pings("h1", to)))
    }

    /// Bulk TCP from `from` to h3 and back, over IPv4 and IPv6.
    fn transfer(&self, from: &str) -> Result<()> {
        H3.iter().try_for_each(|to| self.lab.transfer(from, "h3", to.parse()?))
    }
}

fn lone_router() -> Result<Lab> {
    let mut network = Network::new();
    network.router("r1");
    Lab::build(network)
}

/// A data plane on which the first two interfaces accept labels.
fn open(node: &Namespace, options: &Options) -> Result<Dataplane> {
    node.enter(|| {
        // A child that another test has just forked holds a dropped plane's lock until it execs.
        let mut opened = Err(Error::InUse);
        wait_until("the last data plane has gone", || {
            opened = Dataplane::open(options);
            Ok(!matches!(opened, Err(Error::InUse)))
        })?;
        let plane = opened?;
        for interface in LinkMonitor::open()?.interfaces() {
            plane.attach(interface.id, ["eth1", "eth2"].contains(&interface.name.as_str()))?;
        }
        Ok(plane)
    })?
}

fn index(node: &Namespace, name: &str) -> Result<InterfaceId> {
    Ok(InterfaceId(node.enter(|| nix::net::if_::if_nametoindex(name))??))
}

fn label(value: u32) -> Label {
    Label::new(value).unwrap()
}

fn incoming(value: u32) -> Key {
    Key::Label(label(value))
}

fn prefix(text: &str) -> Key {
    Key::Prefix(text.parse().unwrap(), Origin::Tunnel)
}
