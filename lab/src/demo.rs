//! The demonstration: PSSRM's six-router example, and one of its links failing twice.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde::Serialize;

use crate::protected::quick_return;
use crate::timeline::milliseconds;
use crate::{Cut, Lab, Network, pause};

/// The network, as the demonstration draws it.
pub const DIAGRAM: &str = r"
           .---------- r9 ---- r10 ----------.      the wider backup
          /                                   \
  h1 -- r1 ---- r2 ---- r3 -X- r4 ---- r5 ---- r6 -- h2
                  \                   /
                   '--- r7 ---- r8 --'              the backup around r2-r5
";
/// The time between the numbered packets.
pub const PACE: Duration = Duration::from_micros(200);

/// The working path.
pub const WORKING: [&str; 6] = ["r1", "r2", "r3", "r4", "r5", "r6"];
const BACKUPS: [([&str; 4], u32); 2] =
    [(["r2", "r7", "r8", "r5"], 20), (["r1", "r9", "r10", "r6"], 40)];
const FAILING: [&str; 2] = ["r3", "r4"];
/// How long the link stays cut, once traffic has found its way round.
const DOWNTIME: Duration = Duration::from_millis(500);

/// The example network, with a tunnel from `r1` to `r6` that `scheme` protects, and no BFD yet.
pub fn network(scheme: &str) -> Result<Network> {
    let mut network = Network::new();
    network.path(&WORKING);
    for (route, metric) in BACKUPS {
        route.array_windows().for_each(|[a, b]| _ = network.link(a, b).metric(metric));
    }
    network.host("h1", "r1").host("h2", "r6");
    network.configure_all("recovery.wait-to-restore = '500ms'")?;
    network.tunnel("r1", "r6", &quick_return(scheme))?;
    Ok(network)
}

/// The example network, running.
#[derive(Debug)]
pub struct Demo(Lab);

/// One cut and its repair.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// `carrier` or `silent`.
    pub kind: String,
    /// How long no traffic arrived.
    pub outage_ms: f64,
    /// The packets lost to the cut.
    pub lost: u64,
    /// The packets sent from before the cut until traffic flowed again.
    pub sent: u64,
    /// The packets lost from the repair until traffic was back on the working path.
    pub lost_on_return: u64,
    /// What the routers from the head to the cut did, and the tail.
    pub timeline: Vec<Moment>,
}

/// An event on a router.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Moment {
    /// The time since the last packet got through.
    pub at_ms: f64,
    /// The router.
    pub router: String,
    /// The event's kind.
    pub event: String,
    /// The link or backup that it is about.
    pub subject: String,
    /// The rest, in words.
    pub message: String,
}

impl Demo {
    /// Builds the network, starts `binary daemon` on each router and waits for protection.
    pub fn start(binary: &Path, scheme: &str, bfd_interval: Duration) -> Result<Self> {
        let mut network = network(scheme)?;
        network.watch_links(bfd_interval)?.hold_on_for(bfd_interval)?;
        let mut demo = Self(Lab::build(network)?);
        demo.0.start_all(binary)?;
        demo.0.wait_until_protected(&WORKING)?;
        Ok(demo)
    }

    /// The running lab.
    pub fn lab(&self) -> &Lab {
        &self.0
    }

    /// Cuts the link under traffic, repairs it, and waits for the traffic to return.
    pub fn fail(&self, how: Cut) -> Result<Failure> {
        let (lab, [a, b]) = (&self.0, FAILING);
        let traffic = lab.traffic("h1", "h2", PACE)?;
        let ordered = SystemTime::now();
        lab.cut(a, b, how)?;
        pause(DOWNTIME)?;
        let cut = traffic.finish()?;

        let traffic = lab.traffic("h1", "h2", PACE)?;
        lab.repair(a, b)?;
        lab.wait_until_protected(&WORKING)?;
        let lost_on_return = traffic.finish()?.lost;
        Ok(Failure {
            kind: how.to_string(),
            outage_ms: milliseconds(cut.outage),
            lost: cut.lost,
            sent: cut.sent,
            lost_on_return,
            timeline: lab
                .timeline(&["r1", "r2", "r3", "r6"], cut.outage_began.unwrap_or(ordered))?,
        })
    }
}
