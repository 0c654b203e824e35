//! Reaching ospfd's API without harming ospfd.
//!
//! It listens from start to end, but crashes at a client that comes before `router ospf` (until FRR
//! 10.4) or after `no router ospf`, even once OSPF is configured again. Its sockets tell these
//! states apart: the listening one lasts as long as the process, and a raw one as long as OSPF.

use std::collections::BTreeSet;
use std::fs;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use switchback_topology::ospf::{API_PORT, IP_PROTOCOL};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::timeout;

/// How long ospfd may take to call back, or to take a request.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

/// The inodes of the sockets that ospfd had when it was last seen ready.
#[derive(Default)]
pub(super) struct Ospfd {
    listening: BTreeSet<u64>,
    raw: BTreeSet<u64>,
}

impl Ospfd {
    /// Makes the connection for requests, and takes the one that ospfd makes back for notifications.
    pub(super) async fn connect(&mut self) -> Result<(TcpStream, TcpStream)> {
        self.check()?;
        let (socket, listener) = bind_neighbouring_ports().await?;
        let both = async {
            let requests = socket.connect((Ipv4Addr::LOCALHOST, API_PORT).into()).await;
            let requests = requests.context("ospfd's API does not answer on 127.0.0.1")?;
            anyhow::Ok((requests, listener.accept().await?.0))
        };
        timeout(PATIENCE, both).await.context("ospfd does not connect back")?
    }

    fn check(&mut self) -> Result<()> {
        let (raw, listening) = (sockets("raw", IP_PROTOCOL.into())?, sockets("tcp", API_PORT)?);
        let is_same_process = !listening.is_disjoint(&self.listening);
        ensure!(
            !is_same_process || !raw.is_disjoint(&self.raw),
            "ospfd's API has ended with `no router ospf`: restart ospfd"
        );
        ensure!(
            !raw.is_empty(),
            "OSPF is not running here: start `ospfd -a` and configure `router ospf`"
        );
        ensure!(!listening.is_empty(), "ospfd's API is off: start ospfd with `-a`");
        *self = Self { listening, raw };
        Ok(())
    }
}

/// The inodes of this namespace's unconnected sockets on a port, or of a raw protocol.
fn sockets(table: &str, port: u16) -> Result<BTreeSet<u64>> {
    let path = format!("/proc/self/net/{table}");
    let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
    let port = format!(":{port:04X}");
    let inode = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, "00000000:0000", _, _, _, _, _, _, inode, ..] if local.ends_with(&port) => {
            inode.parse().ok()
        }
        _ => None,
    };
    Ok(text.lines().filter_map(inode).collect())
}

async fn bind_neighbouring_ports() -> Result<(TcpSocket, TcpListener)> {
    for _ in 0..64 {
        let listener =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("cannot listen for ospfd")?;
        let socket = TcpSocket::new_v4()?;
        if socket.bind((Ipv4Addr::LOCALHOST, listener.local_addr()?.port() - 1).into()).is_ok() {
            return Ok((socket, listener));
        }
    }
    bail!("no two neighbouring TCP ports are free")
}
