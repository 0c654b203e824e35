//! Bulk TCP, and the settings of links that it is sensitive to.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::time::Duration;
use std::{mem, thread};

use anyhow::{Context, Result, ensure};

use crate::Lab;

const PATIENCE: Duration = Duration::from_secs(30);
/// A megabyte and a half, in a pattern whose period no segment size shares.
const PATTERNS: usize = 6000;

impl Lab {
    /// Sends data by TCP from one node to an `address` of another and then back, and checks that it
    /// arrives unchanged.
    pub fn transfer(&self, from: &str, to: &str, address: IpAddr) -> Result<()> {
        let listener = self.node(to)?.enter(|| TcpListener::bind((address, 0)))??;
        let target = listener.local_addr()?;
        let sender = self.node(from)?.enter(|| TcpStream::connect_timeout(&target, PATIENCE))?;
        let mut sender = sender.with_context(|| format!("{from} cannot connect to {address}"))?;
        let (mut receiver, _) = listener.accept()?;
        let data = (0..=250).collect::<Vec<u8>>().repeat(PATTERNS);
        for _ in 0..2 {
            sender.set_write_timeout(Some(PATIENCE))?;
            receiver.set_read_timeout(Some(PATIENCE))?;
            let mut received = vec![0; data.len()];
            thread::scope(|scope| {
                scope.spawn(|| sender.write_all(&data));
                receiver.read_exact(&mut received)
            })
            .with_context(|| format!("the transfer between {from} and {address} stalled"))?;
            ensure!(received == data, "the data was changed between {from} and {address}");
            mem::swap(&mut sender, &mut receiver);
        }
        Ok(())
    }

    /// Gives every link this MTU, and makes the hosts forget the path MTUs that they have learnt.
    pub fn set_mtu(&self, mtu: u32) -> Result<()> {
        let mut wires = String::new();
        for name in self.network.routers().chain(self.network.hosts()) {
            let mut script = String::new();
            for way in self.site.ways(name, None)? {
                let port = &self.site.cables[way.cable].ends[way.from];
                wires += &format!("link set {} mtu {mtu}\n", way.device());
                script += &format!("link set {} mtu {mtu}\n", port.interface);
            }
            self.node(name)?.batch("ip", &script)?;
            self.node(name)?
                .sysctl([("net.ipv4.route.flush", "1"), ("net.ipv6.route.flush", "1")])?;
        }
        self.site.wires.batch("ip", &wires)
    }

    /// Turns off a node's checksum and segmentation offloads, as containerlab does.
    pub fn turn_offloads_off(&self, node: &str) -> Result<()> {
        let ports = self.network.ports(node);
        let lines: String =
            ports.map(|(_, port)| format!("ethtool -K {} tx off\n", port.interface)).collect();
        self.node(node)?.shell(&lines).map(drop)
    }
}
