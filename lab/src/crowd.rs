//! Tunnels by the thousand, each with an address of its own to send to.
//!
//! Tunnel *n* carries 10.64.0.0 + *n*, whichever routers it joins.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::socket::{setsockopt, sockopt};
use toml::{Table, toml};

use crate::{Lab, Network, Traffic, wait_until};

const BLOCK: &str = "10.64.0.0/10";
const FIRST: Ipv4Addr = Ipv4Addr::new(10, 64, 0, 0);
/// A prime: steps of this size visit every tunnel, and any few of them span the whole range.
const STRIDE: usize = 7919;
/// How long a packet is given to cross the lab.
const FLIGHT: Duration = Duration::from_millis(100);

impl Network {
    /// Adds a 1 kbit/s tunnel named `tN` for each number. `settings` adds to their keys or
    /// replaces them.
    pub fn numbered_tunnels(
        &mut self,
        [head, tail]: [&str; 2],
        numbers: Range<u32>,
        settings: &str,
    ) -> Result<&mut Self> {
        let (to, settings) = (self.find_router(tail)?.id.to_string(), settings.parse::<Table>()?);
        let tunnel = |number| {
            let (name, to, prefix) = (name(number), to.as_str(), format!("{}/32", address(number)));
            let mut tunnel = toml! { name = name to = to bandwidth = "1k" prefixes = [prefix] };
            tunnel.extend(settings.clone());
            tunnel
        };
        let tunnels: Vec<_> = numbers.map(tunnel).collect();
        self.merge_into(head, Table::from_iter([("tunnel".into(), tunnels.into())]))
    }

    /// Removes [numbered tunnels](Self::numbered_tunnels), wherever they start.
    pub fn remove_numbered_tunnels(&mut self, numbers: Range<u32>) -> &mut Self {
        let names: BTreeSet<_> = numbers.map(name).collect();
        for router in &mut self.routers {
            let Some(toml::Value::Array(tunnels)) = router.settings.get_mut("tunnel") else {
                continue;
            };
            tunnels.retain(|it| !it["name"].as_str().is_some_and(|name| names.contains(name)));
        }
        self
    }
}

impl Lab {
    /// Makes a host take the traffic of every numbered tunnel that ends at its router.
    pub fn receive_numbered(&self, host: &str) -> Result<()> {
        let (link, port) = self.network.ports(host).next().context("the host has no link")?;
        // Only what arrives is local, so that the host can send into tunnels too.
        let rule = format!("rule add iif {} lookup 64", link.ends[1].interface);
        self.node(host)?
            .batch("ip", &format!("{rule}\nroute add local {BLOCK} dev lo table 64"))?;
        self.node(&link.ends[0].node)?
            .batch("ip", &format!("route add {BLOCK} via {}", port.address))
    }

    /// Like [`traffic`](Self::traffic), but each packet takes another of the numbered tunnels.
    pub fn numbered_traffic(
        &self,
        [from, to]: [&str; 2],
        numbers: Range<u32>,
        interval: Duration,
    ) -> Result<Traffic> {
        let all: Vec<_> = numbers.map(address).collect();
        let scattered = (0..all.len()).map(|turn| all[turn * STRIDE % all.len()]);
        self.traffic_to(from, to, scattered.collect(), interval)
    }

    /// Waits until a packet has got from one host to another through each of these tunnels.
    pub fn wait_for_numbered(&self, [from, to]: [&str; 2], numbers: Range<u32>) -> Result<()> {
        let bind = |node| anyhow::Ok(self.node(node)?.enter(|| UdpSocket::bind("0.0.0.0:0"))??);
        let (sender, receiver) = (bind(from)?, bind(to)?);
        setsockopt(&receiver, sockopt::RcvBufForce, &(256 << 20))?;
        receiver.set_read_timeout(Some(FLIGHT))?;
        let (port, mut missing) = (receiver.local_addr()?.port(), BTreeSet::from_iter(numbers));
        wait_until(&format!("every tunnel from {from} to {to} carries traffic"), || {
            for &number in &missing {
                sender.send_to(&number.to_be_bytes(), (address(number), port))?;
            }
            let mut number = [0; 4];
            while !missing.is_empty() && receiver.recv(&mut number).is_ok() {
                missing.remove(&u32::from_be_bytes(number));
            }
            match missing.first() {
                Some(&first) => {
                    anyhow::bail!("{} do not, {} among them", missing.len(), name(first))
                }
                None => Ok(true),
            }
        })
    }
}

fn name(number: u32) -> String {
    format!("t{number}")
}

fn address(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST.to_bits() + number)
}
