//! Keeping up with the lab.
//!
//! Each router has threads of its own, so one that hangs holds up nothing else. Events are followed
//! all the time; the rest is asked for only while somebody looks at the page.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use switchback_daemon::control::{self, Name, Request, Subject};
use switchback_lab::clab::{Deployment, LinkStatus, NodeStatus};
use tokio::sync::oneshot;

use crate::report::Report;
use crate::timeline::{Event, Timeline};

/// How long a router may take over an answer before its last one is no longer believed.
const PATIENCE: Duration = Duration::from_secs(3);
/// How often a lost router is tried again, and the lab looked for.
const RETRY: Duration = Duration::from_secs(1);
/// Reading the cuts runs programs for each link. Unless a router has news of a link, it waits this
/// long, or if that is longer, ten times what it took.
const BETWEEN_SURVEYS: Duration = Duration::from_secs(3);

pub(crate) struct Watch {
    pub(crate) name: String,
    pub(crate) file: PathBuf,
    pub(crate) nodes: Vec<NodeStatus>,
    /// Each Switchback router's control socket.
    pub(crate) sockets: BTreeMap<String, PathBuf>,
    known: Mutex<Known>,
    /// One for each thread that works on demand. They end when these are dropped.
    bells: Vec<SyncSender<()>>,
}

#[derive(Default)]
pub(crate) struct Known {
    pub(crate) links: Vec<LinkStatus>,
    pub(crate) timeline: Timeline,
    reports: BTreeMap<String, Report>,
    /// When each router was asked, if it has yet to answer.
    asked_at: BTreeMap<String, Instant>,
    has_link_news: bool,
}

impl Known {
    /// What a router says, unless it has stopped or hangs.
    pub(crate) fn report(&self, router: &str) -> Option<&Report> {
        let is_late = self.asked_at.get(router).is_some_and(|at| at.elapsed() > PATIENCE);
        self.reports.get(router).filter(|_| !is_late)
    }
}

impl Watch {
    /// The receiver resolves when the lab is down.
    pub(crate) fn start(
        lab: Deployment,
        file: &Path,
    ) -> Result<(Arc<Self>, oneshot::Receiver<()>)> {
        let nodes = lab.nodes()?;
        let routers = nodes.iter().filter(|it| it.daemon.is_some());
        let sockets: BTreeMap<_, _> =
            routers.map(|it| (it.node.clone(), lab.socket(&it.node))).collect();
        let (bells, mut ears): (Vec<_>, Vec<_>) =
            (0..=sockets.len()).map(|_| sync_channel(1)).unzip();
        let known = Mutex::new(Known { links: lab.links()?, ..Known::default() });
        let name = lab.name().to_owned();
        let watch = Arc::new(Self { name, file: file.into(), nodes, sockets, known, bells });

        let ((down, is_down), weak) = (oneshot::channel(), Arc::downgrade(&watch));
        let ear = ears.pop().context("a bell went missing")?;
        thread::spawn(move || {
            survey(&weak, &lab, &ear);
            down.send(())
        });
        for ((router, socket), ear) in watch.sockets.clone().into_iter().zip(ears) {
            let reporter = Reporter { watch: Arc::downgrade(&watch), router, socket };
            let follower = reporter.clone();
            thread::spawn(move || ear.iter().try_for_each(|()| reporter.ask()));
            thread::spawn(move || follower.follow());
        }
        watch.refresh();
        Ok((watch, is_down))
    }

    pub(crate) fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Has everything asked again, for the next look.
    pub(crate) fn refresh(&self) {
        self.bells.iter().for_each(|bell| _ = bell.try_send(()));
    }
}

/// Reads how the links are cut, until the lab is down.
fn survey(watch: &Weak<Watch>, lab: &Deployment, ear: &Receiver<()>) {
    let mut due = Instant::now();
    loop {
        let is_wanted = ear.recv_timeout(RETRY) != Err(RecvTimeoutError::Timeout);
        let Some(watch) = watch.upgrade() else { return };
        let began = Instant::now();
        if is_wanted && !std::mem::take(&mut watch.known().has_link_news) && began < due {
            continue;
        }
        if !lab.is_up() {
            return;
        }
        if is_wanted && let Ok(links) = lab.links() {
            watch.known().links = links;
            due = Instant::now() + BETWEEN_SURVEYS.max(10 * began.elapsed());
        }
    }
}

#[derive(Clone)]
struct Reporter {
    watch: Weak<Watch>,
    router: String,
    socket: PathBuf,
}

impl Reporter {
    fn ask(&self) -> Option<()> {
        let watch = self.watch.upgrade()?;
        watch.known().asked_at.insert(self.router.clone(), Instant::now());
        let report = Report::ask(&self.socket, |name| watch.nodes.iter().any(|it| it.node == name));
        let mut known = watch.known();
        known.asked_at.remove(&self.router);
        match report {
            Ok(report) => known.reports.insert(self.router.clone(), report),
            Err(_) => known.reports.remove(&self.router),
        };
        Some(())
    }

    fn follow(&self) {
        let request = Request::Show(Subject::Events { name: Name::default(), follow: true });
        let mut newest = SystemTime::UNIX_EPOCH;
        while self.watch.strong_count() > 0 {
            // Each connection begins with the past.
            let seen_until = newest;
            _ = control::send(&self.socket, &request, |row| {
                let mut event: Event = serde_json::from_value(row)?;
                if event.time > seen_until {
                    (newest, event.router) = (newest.max(event.time), self.router.clone());
                    let watch = self.watch.upgrade().context("the page has closed")?;
                    let mut known = watch.known();
                    known.has_link_news |= event.is_about_a_link();
                    known.timeline.insert(event);
                }
                Ok(())
            });
            thread::sleep(RETRY);
        }
    }
}
