//! A [`Speaker`] on Linux sockets, under tokio.
//!
//! One future serves every socket in turn, each for a bounded step. Nothing is queued between the
//! speaker and a connection, which is asked for a PDU only when there is room to write it.

mod codec;
mod link;
mod tcp;
mod udp;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use socket2::{SockRef, Socket};
use switchback_mpls::InterfaceId;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::Sleep;

pub use self::codec::{CodecError, PduCodec};

use self::link::Link;
use self::udp::HelloSocket;
use crate::packet::{AddressFamily, Pdu};
use crate::{Action, Config, ConnectionId, Event, Speaker};

/// How many datagrams, and new connections, are taken in one turn.
const ARRIVALS_PER_TURN: usize = 32;
/// How many closed connections may linger.
const MAX_LINGERING: usize = 256;
/// How long accepting rests after an error, such as running out of descriptors.
const ACCEPT_REST: Duration = Duration::from_secs(1);

/// A speaker and its sockets. Binding port 646 needs `CAP_NET_BIND_SERVICE`.
#[derive(Debug)]
pub struct Driver {
    speaker: Speaker,
    ports: BTreeMap<AddressFamily, Ports>,
    memberships: BTreeMap<(InterfaceId, AddressFamily), Socket>,
    links: BTreeMap<ConnectionId, Link>,
    lingering: JoinSet<()>,
    timer: Pin<Box<Sleep>>,
    accept_from: Instant,
    /// The addresses whose TCP-MD5 key the kernel would not take.
    barred: BTreeSet<IpAddr>,
    events: Vec<Event>,
}

#[derive(Debug)]
struct Ports {
    hellos: HelloSocket,
    listener: TcpListener,
}

impl Driver {
    /// Binds port 646 in the families that the speaker uses. Call it within a tokio runtime.
    pub fn new(speaker: Speaker) -> io::Result<Self> {
        let config = speaker.config().clone();
        let mut driver = Self {
            speaker,
            ports: BTreeMap::new(),
            memberships: BTreeMap::new(),
            links: BTreeMap::new(),
            lingering: JoinSet::new(),
            timer: Box::pin(tokio::time::sleep(Duration::ZERO)),
            accept_from: Instant::now(),
            barred: BTreeSet::new(),
            events: Vec::new(),
        };
        driver.bind(&config)?;
        Ok(driver)
    }

    /// The speaker, to look into.
    pub fn speaker(&self) -> &Speaker {
        &self.speaker
    }

    /// The speaker, to tell of interfaces and routes and to take forwarding changes from.
    pub fn speaker_mut(&mut self) -> &mut Speaker {
        &mut self.speaker
    }

    /// Applies new settings. If they need a port that cannot be bound, the old ones stay.
    pub fn reconfigure(&mut self, config: Config) -> io::Result<()> {
        self.bind(&config)?;
        self.speaker.reconfigure(Instant::now(), config);
        Ok(())
    }

    /// Waits until there is something to do, does a bounded amount of it, and gives what is worth
    /// logging. It does not wait while the speaker [has forwarding work](Speaker::has_forwarding_work),
    /// which is the caller's to do between turns. Dropping the future loses nothing.
    pub async fn turn(&mut self) -> Vec<Event> {
        std::future::poll_fn(|cx| self.poll_turn(cx)).await
    }

    /// [`turn`](Self::turn), for callers that poll.
    pub fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<Vec<Event>> {
        // Spending the task's budget lets other tasks run, and the runtime look at its sockets.
        let budget = std::task::ready!(tokio::task::coop::poll_proceed(cx));
        let now = Instant::now();
        let mut busy = self.act(now) | self.receive_hellos(cx, now) | self.accept(cx, now);
        for (&id, link) in &mut self.links {
            busy |= link.poll(cx, now, id, &mut self.speaker);
        }
        busy |= self.keep_time(cx, now);
        if self.act(now) || busy || self.speaker.has_forwarding_work() {
            budget.made_progress();
            Poll::Ready(std::mem::take(&mut self.events))
        } else {
            Poll::Pending
        }
    }

    /// [Shuts the speaker down](Speaker::shut_down) and frees the ports, at once. Gives the speaker,
    /// for its last forwarding work, and a future that ends when the neighbours have been told.
    pub fn shut_down(mut self) -> (Speaker, impl Future<Output = ()> + use<>) {
        self.speaker.shut_down(Instant::now());
        self.act(Instant::now());
        let Self { speaker, mut lingering, .. } = self;
        (speaker, async move { while lingering.join_next().await.is_some() {} })
    }

    fn bind(&mut self, config: &Config) -> io::Result<()> {
        for family in [AddressFamily::IPV4, AddressFamily::IPV6] {
            if config.transport(family).is_some() && !self.ports.contains_key(&family) {
                let bound = HelloSocket::bind(family)
                    .and_then(|hellos| Ok(Ports { hellos, listener: tcp::listen(family)? }));
                let explain = |error: io::Error| {
                    let advice = match error.kind() {
                        io::ErrorKind::AddrInUse => {
                            "; stop the other LDP daemon, such as FRR's ldpd"
                        }
                        _ => "",
                    };
                    io::Error::new(
                        error.kind(),
                        format!("cannot bind LDP's port 646 for {family}: {error}{advice}"),
                    )
                };
                self.ports.insert(family, bound.map_err(explain)?);
            }
        }
        Ok(())
    }

    /// Timers wait for tokio's, which fires only after a look at the sockets. So a process that
    /// was stalled reads its Hellos before it finds them overdue.
    fn keep_time(&mut self, cx: &mut Context<'_>, now: Instant) -> bool {
        let fired = self.timer.is_elapsed();
        if fired {
            self.speaker.handle_timeout(now);
        }
        let rested = Some(self.accept_from).filter(|&at| at > now);
        let deadline = self.speaker.next_deadline().into_iter().chain(rested).min();
        // Waking early is harmless, so the timer is not put back for every PDU.
        if let Some(at) = deadline.filter(|&at| fired || at < self.timer.deadline().into_std()) {
            self.timer.as_mut().reset(at.into());
        }
        self.timer.as_mut().poll(cx).is_ready() || fired
    }

    fn receive_hellos(&mut self, cx: &mut Context<'_>, now: Instant) -> bool {
        let (mut busy, mut buffer) = (false, [0; Pdu::DEFAULT_MAX_LENGTH + 4]);
        for ports in self.ports.values() {
            for _ in 0..ARRIVALS_PER_TURN {
                match ports.hellos.poll_receive(cx, &mut buffer) {
                    Poll::Ready(Ok((size, arrival))) => {
                        self.speaker.handle_datagram(now, arrival, &buffer[..size])
                    }
                    Poll::Ready(Err(_)) => self.speaker.discard("receive-failed"),
                    Poll::Pending => break,
                }
                busy = true;
            }
        }
        // A Hello may have given the listener a key, which must be set before it accepts again.
        self.act(now) || busy
    }

    fn accept(&mut self, cx: &mut Context<'_>, now: Instant) -> bool {
        let mut arrivals = Vec::new();
        for ports in self.ports.values() {
            while now >= self.accept_from
                && arrivals.len() < ARRIVALS_PER_TURN
                && let Poll::Ready(accepted) = ports.listener.poll_accept(cx)
            {
                match accepted {
                    Ok(arrival) => arrivals.push(arrival),
                    Err(error) => {
                        tracing::warn!(%error, "cannot accept an LDP connection");
                        self.accept_from = now + ACCEPT_REST;
                    }
                }
            }
        }
        let busy = !arrivals.is_empty();
        for (stream, remote) in arrivals {
            if self.barred.contains(&remote.ip()) {
                self.speaker.discard("unsigned-connection");
            } else if let Some(id) = self.speaker.handle_accepted(now, remote.ip()) {
                self.links.insert(id, Link::new(stream, false));
            }
        }
        self.act(now) || busy
    }

    /// Does what the speaker asks, and tells whether it asked anything.
    fn act(&mut self, now: Instant) -> bool {
        let mut busy = false;
        while let Some(action) = self.speaker.poll_action() {
            busy = true;
            if let Err(error) = self.perform(&action) {
                match action {
                    // This happens whenever an interface or a route has just gone.
                    Action::SendHello { destination, .. } => {
                        tracing::debug!(%error, %destination, "cannot send an LDP Hello");
                        self.speaker.discard("send-failed");
                    }
                    Action::Connect { connection, remote, .. } => {
                        tracing::debug!(%error, %remote, "cannot connect to an LDP neighbor");
                        self.speaker.handle_closed(now, connection);
                    }
                    // A session must not go on without the protection that was asked for.
                    Action::EnforceGtsm(connection, _) => {
                        self.speaker.handle_closed(now, connection)
                    }
                    Action::Authenticate(remote, _) => {
                        tracing::error!(%error, %remote, "cannot set the TCP-MD5 key: refusing the neighbor");
                        self.barred.insert(remote);
                    }
                    _ => tracing::warn!(%error, ?action, "an LDP socket refused"),
                }
            }
        }
        busy
    }

    fn perform(&mut self, action: &Action) -> io::Result<()> {
        let ports = |family| self.ports.get(&family).ok_or(io::ErrorKind::AddrNotAvailable);
        match *action {
            Action::Join(interface, family) => {
                self.memberships.insert((interface, family), udp::join(interface, family)?);
            }
            Action::Leave(interface, family) => drop(self.memberships.remove(&(interface, family))),
            Action::SendHello { interface, source, destination, ref pdu } => {
                ports(AddressFamily::of(source))?.hellos.send(
                    interface,
                    source,
                    destination,
                    pdu,
                )?;
            }
            Action::Authenticate(remote, ref password) => {
                let listener = &ports(AddressFamily::of(remote))?.listener;
                if !self.barred.remove(&remote) || password.is_some() {
                    tcp::set_password(listener, remote, password.as_ref())?;
                }
                // Whatever has queued up was not checked. Honest senders will connect again.
                let queued = std::iter::from_fn(|| SockRef::from(listener).accept().ok());
                for _ in queued.take(2 * tcp::BACKLOG) {
                    self.speaker.discard("unsigned-connection");
                }
            }
            Action::Connect { connection, local, remote, ref password } => {
                self.links.insert(
                    connection,
                    Link::new(tcp::connect(local, remote, password.as_ref())?, true),
                );
            }
            Action::EnforceGtsm(connection, on) => {
                self.links
                    .get(&connection)
                    .map_or(Ok(()), |link| tcp::enforce_gtsm(link.stream(), on))?;
            }
            Action::Close(connection, ref farewell) => {
                while self.lingering.try_join_next().is_some() {}
                if let Some(link) = self.links.remove(&connection)
                    && !farewell.is_empty()
                    && self.lingering.len() < MAX_LINGERING
                {
                    self.lingering.spawn(link.close(farewell.clone()));
                }
            }
            Action::Report(event) => self.events.push(event),
        }
        Ok(())
    }
}
