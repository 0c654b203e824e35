//! The daemon's life: start, reload and stop.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use switchback_dataplane::netlink::LinkMonitor;
use switchback_dataplane::{Dataplane, Options};
use switchback_mpls::LabelPool;
use switchback_router::config::Config;
use switchback_router::{Event, Router};
use switchback_topology::Topology;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use crate::bfd::{self, Detection};
use crate::events::EventLog;
use crate::host::Host;
use crate::ldp::{self, Ldp};
use crate::oam::{self, Inspection, Probing};
use crate::shared::Shared;
use crate::{code, control, memory, metrics, signalling, switchover};

/// How long tearing down may take.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
/// How long forwarding goes on after the neighbours have been told to take their traffic away.
const LINGER: Duration = Duration::from_millis(200);

/// The main thread's view of the daemon.
pub(crate) struct Daemon {
    pub(crate) shared: Arc<Shared>,
    pub(crate) host: RefCell<Host>,
    pub(crate) ldp: Arc<Ldp>,
    pub(crate) events: watch::Sender<EventLog>,
    /// The configuration in force. A task that has settings of its own subscribes to it.
    pub(crate) config: watch::Sender<Arc<Config>>,
    pub(crate) edits: RefCell<control::Edits>,
    config_path: PathBuf,
}

pub(crate) async fn run(config_path: &Path) -> Result<()> {
    let [mut terminate, mut interrupt, mut hangup] = [
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
        signal(SignalKind::hangup())?,
    ];
    let (config, topology) = Config::load(config_path)?;
    let config = memory::compact(config);

    let mut options = Options::default();
    (options.max_labels, options.max_prefixes, options.tcx) =
        (config.forwarding.max_labels, config.forwarding.max_prefixes, config.forwarding.tcx);
    let dataplane = Dataplane::open(&options)?;
    let labels = LabelPool::default();
    let listen = || {
        let sockets = (control::Listener::bind(&config)?, metrics::bind(config.metrics_listen)?);
        let links = LinkMonitor::open()?;
        let ldp = Arc::new(Ldp::new(labels.clone(), links.interfaces()));
        let oam = (Probing::new(config.router_id)?, Inspection::new(&config, &topology)?);
        ldp.configure(&config)?;
        anyhow::Ok((sockets, Detection::new(&config, &topology)?, links, ldp, oam))
    };
    // A start that fails leaves the host as it was: with an earlier run's forwarding, or with none.
    let ((control_socket, metrics_socket), detection, links, ldp, oam) =
        listen().inspect_err(|_| {
            if !dataplane.is_inherited() {
                _ = dataplane.close();
            }
        })?;

    let mut router =
        Router::new(Instant::now(), config.clone(), topology, labels.clone(), rand::random());
    router.set_time_of_day(SystemTime::now());
    if dataplane.is_inherited() {
        let keys: Vec<_> = dataplane
            .entries()?
            .inspect(|old| router.handle_inherited_entry(old.key, &old.entry.action))
            .map(|old| old.key)
            .collect();
        info!(
            "{} forwarding entries of an earlier run stay until they are signalled again",
            keys.len()
        );
        router.handle_restart(Instant::now(), &labels, &keys);
        ldp.handle_restart(&keys);
    }
    let shared = Arc::new(Shared::new(router, labels, detection, oam, dataplane)?);
    let daemon = Rc::new(Daemon {
        host: Host::open(shared.clone(), config.clone(), links.interfaces())?.into(),
        shared: shared.clone(),
        ldp: ldp.clone(),
        events: watch::Sender::default(),
        config: watch::Sender::new(config.clone()),
        edits: RefCell::default(),
        config_path: std::path::absolute(config_path)?,
    });
    memory::trim();
    code::settle(&config);
    let threads = [bfd::start(&shared)?, switchover::start(&shared, links)?, oam::start(&shared)?];
    info!(
        "router {} is running; commands go to {}",
        config.router_id,
        config.control_socket.display()
    );
    drop(config);

    let until_stopped = async {
        loop {
            tokio::select! {
                _ = hangup.recv() => if let Err(error) = daemon.reload().await {
                    error!("nothing was reloaded: {error:#}");
                },
                _ = terminate.recv() => break,
                _ = interrupt.recv() => break,
            }
        }
        daemon.withdraw().await;
    };
    tokio::select! {
        () = until_stopped => {}
        failed = crate::ospf::run(&daemon) => failed?,
        failed = signalling::run(&daemon) => failed?,
        failed = oam::run(&daemon) => failed?,
        failed = ldp::run(&daemon) => failed?,
        failed = control_socket.serve(&daemon) => failed?,
        failed = metrics::serve(metrics_socket, shared.clone(), ldp) => failed?,
    }
    drop(threads);
    shared.dataplane.close()?;
    daemon.host.borrow_mut().clear()?;
    info!("stopped");
    Ok(())
}

impl Daemon {
    pub(crate) fn record(&self, time: SystemTime, event: Event) {
        self.shared.metrics.observe(&event);
        self.ldp.handle_event(&event);
        self.events.send_modify(|log| log.push(time, event));
    }

    /// Applies the file again, and says which run-time changes that undid. If anything in the file
    /// is wrong, nothing changes.
    pub(crate) async fn reload(&self) -> Result<Vec<control::Undone>> {
        let path = self.config_path.clone();
        let load =
            move || Config::load(&path).map(|(new, topology)| (memory::compact(new), topology));
        let (new, topology) = spawn_blocking(load).await??;
        let old = self.config.borrow().clone();
        let fixed = [
            ("router-id", new.router_id == old.router_id),
            ("control-socket", new.control_socket == old.control_socket),
            ("control-group", new.control_group == old.control_group),
            ("metrics-listen", new.metrics_listen == old.metrics_listen),
            ("forwarding.model", new.forwarding.model == old.forwarding.model),
            ("forwarding.max-labels", new.forwarding.max_labels == old.forwarding.max_labels),
            ("forwarding.max-prefixes", new.forwarding.max_prefixes == old.forwarding.max_prefixes),
            ("forwarding.tcx", new.forwarding.tcx == old.forwarding.tcx),
        ];
        if let Some((key, _)) = fixed.iter().find(|(_, is_same)| !is_same) {
            bail!("{}: `{key}` has changed, which takes a restart", self.config_path.display());
        }
        // On a copy, so that a switchover does not wait for the count.
        (self.shared.read(|router| router.topology().clone()).check_update(&topology))
            .context("the topology file has too many new links")?;
        let undone = self.edits.borrow().undone_by(&old, &new);
        self.apply(new, topology)?;
        self.edits.take();
        code::settle(&self.config.borrow());
        undone.iter().for_each(|it| warn!(tunnel = ?it.tunnel, "{}", it.change));
        info!("reloaded {}", self.config_path.display());
        Ok(undone)
    }

    /// Puts a checked configuration in force.
    pub(crate) fn apply(&self, new: Arc<Config>, mut topology: Topology) -> Result<()> {
        if new.ospf().is_some() {
            topology = self.shared.read(|router| router.topology().clone());
        }
        self.shared.detection.lock().listen(&new)?;
        self.ldp.configure(&new)?;
        self.shared.detect(|it, now| it.detector.reconfigure(now, &new, &topology));
        self.host.borrow_mut().reconfigure(new.clone());
        self.shared.step(|router, now| router.reconfigure(now, new.clone(), &topology));
        self.reconfigure_oam(&new, &topology);
        memory::retire(self.config.send_replace(new));
        Ok(())
    }

    /// Removes what an earlier run left and this one has not claimed.
    pub(crate) fn sweep(&self) {
        if let Err(error) = self.host.borrow_mut().sweep() {
            warn!("cannot remove an earlier run's routes: {error}");
        }
        let shared = self.shared.clone();
        spawn_blocking(move || match shared.dataplane.sweep() {
            Ok(entries) => info!("removed {entries} forwarding entries of an earlier run"),
            Err(error) => warn!("cannot remove an earlier run's forwarding entries: {error}"),
        });
    }

    /// Tells the network that this router is going, and tears down its tunnels.
    async fn withdraw(&self) {
        info!("stopping");
        self.ldp.stop();
        self.shared.step(|router, now| router.shutdown(now));
        self.shared.detect(|it, now| it.detector.shutdown(now));
        let torn_down = async {
            while !self.shared.read(Router::has_stopped) {
                sleep(Duration::from_millis(10)).await;
            }
        };
        if timeout(STOP_PATIENCE, torn_down).await.is_err() {
            warn!("some tunnels were not torn down, and will time out on other routers");
        }
        sleep(LINGER).await;
    }
}
