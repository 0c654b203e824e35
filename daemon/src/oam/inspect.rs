//! The main thread's task for LSP ping and for FEC-CV on LDP's LSPs.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;
use std::time::{Instant, SystemTime};

use anyhow::Result;
use ipnetwork::IpNetwork;
use nix::sys::socket::{setsockopt, sockopt};
use rtsc::pi::Mutex;
use switchback_dataplane::{Punts, Queue};
use switchback_mpls::Label;
use switchback_mpls::fib::{Entry, Key};
use switchback_oam::ping::PORT;
use switchback_router::config::Config;
use switchback_router::oam::{
    EchoReply, Inspector, LdpLabels, Ping, PingRow, PingStart, TransitLsp,
};
use switchback_topology::Topology;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::sleep_until;
use tracing::debug;

use crate::daemon::Daemon;
use crate::signalling::watch;

/// How many rows may wait for a client. A run whose client falls further behind is ended.
const BACKLOG: usize = 4096;
const ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];

/// Only the main thread takes these locks, which are there for the metrics server.
pub(crate) struct Inspection {
    pub(crate) inspector: Mutex<Inspector>,
    /// Where each run's rows go.
    clients: Mutex<BTreeMap<u32, mpsc::Sender<PingRow>>>,
    socket: UdpSocket,
}

impl Inspection {
    pub(crate) fn new(config: &Config, topology: &Topology) -> Result<Self> {
        Ok(Self {
            inspector: Mutex::new(Inspector::new(Instant::now(), config, topology, rand::random())),
            clients: Mutex::default(),
            socket: UdpSocket::from_std(super::bind(config.router_id, PORT, "LSP ping")?)?,
        })
    }
}

impl Daemon {
    /// Has the inspector follow a new configuration or topology.
    pub(crate) fn reconfigure_oam(&self, config: &Config, topology: &Topology) {
        self.shared.inspection.inspector.lock().reconfigure(Instant::now(), config, topology);
        self.shared.probing.inspector_bell.ring();
    }
}

impl LdpLabels for Daemon {
    fn local_label(&self, fec: IpNetwork) -> Option<Label> {
        self.ldp.read(|speaker| speaker.bindings_of(fec).first()?.local_label)?
    }

    fn entry(&self, key: Key) -> Option<Entry> {
        let installed = self.shared.dataplane.entry(key).ok()??;
        (!installed.shadowed).then_some(installed.entry)
    }

    fn transit_lsp(&self, label: Label) -> Option<TransitLsp> {
        self.shared.read(|router| router.transit_lsp(label))
    }
}

/// Starts a run. It ends early if its rows are no longer read.
pub(crate) fn ping(daemon: &Daemon, ping: &Ping) -> Result<(PingStart, mpsc::Receiver<PingRow>)> {
    let Inspection { inspector, clients, .. } = &daemon.shared.inspection;
    let mut inspector = inspector.lock();
    clients.lock().retain(|&handle, client| {
        client.is_closed().then(|| inspector.stop_ping(handle)).is_none()
    });
    let start =
        daemon.shared.read(|router| inspector.start_ping(clocks(), ping, router, daemon))?;
    let (sender, receiver) = mpsc::channel(BACKLOG);
    clients.lock().insert(start.handle, sender);
    daemon.shared.probing.inspector_bell.ring();
    Ok((start, receiver))
}

pub(crate) async fn run(daemon: &Daemon) -> Result<()> {
    let (probing, Inspection { inspector, socket, .. }) =
        (&daemon.shared.probing, &daemon.shared.inspection);
    let mut requests = daemon.shared.dataplane.punts(Queue::Echo)?;
    let (queue, bell) = (watch(&requests)?, watch(&probing.inspector_bell)?);
    let mut buffer = vec![0; u16::MAX.into()];
    loop {
        let deadline = advance(daemon);
        tokio::select! {
            ready = queue.readable() => {
                let mut ready = ready?;
                if answer(daemon, &mut requests).is_none() {
                    ready.clear_ready();
                }
            }
            Ok((length, from)) = socket.recv_from(&mut buffer) => {
                inspector.lock().handle_echo_reply(Instant::now(), from.ip(), &buffer[..length]);
            }
            ready = bell.readable() => {
                ready?.clear_ready();
                probing.inspector_bell.silence();
            }
            () = sleep_until(deadline.unwrap_or_else(Instant::now).into()), if deadline.is_some() => {}
        }
        tokio::task::consume_budget().await;
    }
}

/// Does what is due, and gives the next deadline.
fn advance(daemon: &Daemon) -> Option<Instant> {
    let mut inspector = daemon.shared.inspection.inspector.lock();
    let now = Instant::now();
    let unclaimed = std::mem::take(&mut *daemon.shared.probing.unclaimed.lock());
    unclaimed.into_iter().for_each(|packet| inspector.handle_unclaimed(packet, daemon));
    if inspector.poll_timeout().is_some_and(|at| at <= now) {
        inspector.handle_timeout(now, daemon);
    }
    while let Some(output) = inspector.poll_output() {
        daemon.shared.apply(output).into_iter().for_each(|chore| daemon.shared.defer(chore));
    }
    let mut clients = daemon.shared.inspection.clients.lock();
    while let Some((handle, row)) = inspector.poll_ping() {
        if row.zip(clients.get(&handle)).is_none_or(|(row, client)| client.try_send(row).is_err()) {
            inspector.stop_ping(handle);
            clients.remove(&handle);
        }
    }
    inspector.poll_timeout()
}

/// Answers one echo request, if one is queued.
fn answer(daemon: &Daemon, requests: &mut Punts) -> Option<()> {
    let (punt, _) = requests.receive()?;
    let mut inspector = daemon.shared.inspection.inspector.lock();
    let reply =
        daemon.shared.read(|router| inspector.handle_echo_request(clocks(), &punt, router, daemon));
    if let Some(reply) = reply
        && let Err(error) = send_reply(&daemon.shared.inspection.socket, &reply)
    {
        daemon.shared.metrics.count_error("oam-send");
        debug!("cannot answer an LSP ping from {}: {error}", reply.to);
    }
    Some(())
}

fn send_reply(socket: &UdpSocket, reply: &EchoReply) -> io::Result<()> {
    setsockopt(socket, sockopt::Ipv4Tos, &reply.tos.into())?;
    set_ip_options(socket, if reply.router_alert { &ROUTER_ALERT } else { &[] })?;
    socket2::SockRef::from(socket).send_to(&reply.payload, &reply.to.into()).map(drop)
}

#[allow(unsafe_code, reason = "neither nix nor socket2 wraps this option")]
fn set_ip_options(socket: &UdpSocket, options: &[u8]) -> nix::Result<()> {
    let (value, length) = (options.as_ptr().cast(), options.len() as libc::socklen_t);
    // SAFETY: the kernel only reads `length` octets at `value`, which the slice holds, during the call.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_IP, libc::IP_OPTIONS, value, length)
    };
    nix::errno::Errno::result(result).map(drop)
}

fn clocks() -> (Instant, SystemTime) {
    (Instant::now(), SystemTime::now())
}
