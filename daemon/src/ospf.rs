//! The connection to FRR's ospfd, over which the topology comes and our reservations go.

mod ospfd;

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::BytesMut;
use serde::Serialize;
use switchback_topology::ospf::{Follower, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{MissedTickBehavior, interval, sleep, sleep_until, timeout};
use tracing::{info, warn};

use self::ospfd::{Ospfd, PATIENCE};
use crate::daemon::Daemon;

const RETRY: Duration = Duration::from_millis(500);
/// How often the router is asked for its reservations and its failed links.
const SAMPLE: Duration = Duration::from_millis(250);

/// What `show ospf` shows.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Report {
    #[serde(flatten)]
    pub(crate) status: Status,
    /// Why it is not connected.
    trouble: Option<String>,
}

/// Follows ospfd whenever the configuration says so.
pub(crate) async fn run(daemon: &Daemon) -> Result<()> {
    let mut config = daemon.config.subscribe();
    loop {
        let Some(settings) = config.borrow_and_update().ospf() else {
            config.changed().await?;
            continue;
        };
        let mut client = Client {
            daemon,
            ospfd: Ospfd::default(),
            follower: Follower::new(settings),
            trouble: None,
        };
        client.follower.inherit(&daemon.shared.read(|router| router.topology().clone()));
        tokio::select! {
            biased;
            _ = config.wait_for(|config| config.ospf().is_none()) => {}
            () = client.run() => {}
        }
        *daemon.shared.ospf.lock() = None;
    }
}

struct Client<'a> {
    daemon: &'a Daemon,
    ospfd: Ospfd,
    follower: Follower,
    trouble: Option<String>,
}

impl Client<'_> {
    async fn run(&mut self) {
        loop {
            self.publish();
            let Err(error) = self.converse().await;
            self.follower.handle_disconnected();
            let trouble = Some(format!("{error:#}"));
            if trouble != self.trouble {
                warn!("the topology is frozen: {error:#}");
                self.trouble = trouble;
            }
            self.publish();
            sleep(RETRY).await;
        }
    }

    async fn converse(&mut self) -> Result<Infallible> {
        let (mut requests, mut notifications) = self.ospfd.connect().await?;
        let (mut replied, mut notified) = (BytesMut::new(), BytesMut::new());
        let mut sample = interval(SAMPLE);
        sample.set_missed_tick_behavior(MissedTickBehavior::Delay);
        self.follower.handle_connected(Instant::now());
        loop {
            while let Some(request) = self.follower.poll_transmit() {
                let sent = timeout(PATIENCE, requests.write_all(&request)).await;
                sent.context("ospfd takes no requests")?.context("ospfd has gone")?;
            }
            let due = self.follower.poll_timeout().unwrap_or_else(|| Instant::now() + PATIENCE);
            tokio::select! {
                read = requests.read_buf(&mut replied) => self.receive(read, &mut replied)?,
                read = notifications.read_buf(&mut notified) => self.receive(read, &mut notified)?,
                () = sleep_until(due.into()) => self.handle_timeout(),
                _ = sample.tick() => self.sample(),
            }
        }
    }

    fn receive(&mut self, read: std::io::Result<usize>, stream: &mut BytesMut) -> Result<()> {
        ensure!(read.context("ospfd has gone")? > 0, "ospfd has closed the connection");
        let was_connected = self.follower.status().connected;
        self.follower.handle_bytes(Instant::now(), stream)?;
        stream.reserve(4096);
        if self.follower.status().connected && !was_connected {
            info!("the topology follows ospfd");
            self.trouble = None;
        }
        Ok(())
    }

    fn sample(&mut self) {
        let (now, shared) = (Instant::now(), &self.daemon.shared);
        let (unreserved, failed) =
            shared.read(|router| (router.unreserved(), router.failed_links()));
        self.follower.handle_unreserved(now, unreserved);
        self.follower.handle_failures(now, failed);
        if let Some(settings) = self.daemon.config.borrow().ospf() {
            self.follower.set_settings(now, settings);
        }
        self.publish();
    }

    fn handle_timeout(&mut self) {
        let (now, shared) = (Instant::now(), &self.daemon.shared);
        self.follower.handle_timeout(now);
        if let Some(topology) = self.follower.poll_topology() {
            let config = self.daemon.config.borrow().clone();
            shared.detect(|it, now| it.detector.reconfigure(now, &config, &topology));
            shared.step(|router, now| router.follow_topology(now, &topology));
            self.daemon.reconfigure_oam(&config, &topology);
        }
    }

    fn publish(&self) {
        let (status, trouble) = (self.follower.status().clone(), self.trouble.clone());
        *self.daemon.shared.ospf.lock() = Some(Report { status, trouble });
    }
}
