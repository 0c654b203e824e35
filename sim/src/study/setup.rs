//! A network brought up under one scheme, and what it looks like before anything fails.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use switchback_mpls::{Bandwidth, InterfaceId, RouterId};
use switchback_router::config::Config;
use switchback_router::show::State;
use switchback_router::{EventKind, Router};
use switchback_topology::import::Network;
use switchback_topology::{Hop, LinkId, Topology};
use toml::{Table, Value, toml};

use super::options::meaning;
use super::{Error, Lsp, Options};
use crate::harness::{Cut, Fate, Harness};
use crate::{configuration, megabits};

/// Each demand's traffic goes to an address of its own, counted from here.
const FIRST_DESTINATION: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);
/// BFD starts at a packet a second, and takes three to come up.
const BFD_START: Duration = Duration::from_secs(3);
/// Set-up is over when nothing has happened for this long, which outlasts a replaced LSP.
const CALM: Duration = Duration::from_millis(500);
/// Tunnels that find no room go on trying, and write to tables as they do. That holds set-up open
/// only this long after the last success.
const PATIENCE: Duration = Duration::from_secs(2);
const LEAST_QUIET: Duration = Duration::from_millis(10);
const LONGEST_SETUP: Duration = Duration::from_mins(1);

pub(super) struct Setup<'a> {
    pub(super) network: &'a Network,
    pub(super) options: &'a Options,
    pub(super) configs: BTreeMap<RouterId, Config>,
    /// One for each demand.
    pub(super) lsps: Vec<Lsp>,
    pub(super) backups: Vec<Vec<String>>,
    /// The demands, by head and name.
    pub(super) by_name: BTreeMap<(RouterId, &'a str), usize>,
    /// The demands that send packets over each link, and whether that is on their working route.
    pub(super) users: BTreeMap<LinkId, Vec<(usize, bool)>>,
    /// What working routes take of each of [`hops`].
    pub(super) working: Vec<Bandwidth>,
    /// What is reserved on each.
    pub(super) reserved: Vec<Bandwidth>,
    /// How long the tables must stand still before a trial is taken to be over.
    pub(super) quiet: Duration,
    /// The RSVP messages sent so far.
    sent: Arc<AtomicU64>,
}

/// Every hop, router by router.
pub(super) fn hops(topology: &Topology) -> impl Iterator<Item = Hop> {
    topology.nodes().flat_map(|node| topology.leaving(node.router_id)).copied()
}

/// What routers say they have reserved on each of [`hops`], and perhaps what they have set aside too.
pub(super) fn reservations(harness: &Harness, with_pools: bool) -> Vec<Bandwidth> {
    let topology = harness.topology();
    let of_router = |id| {
        let speaker = harness.router(id).map(Router::speaker);
        let rows = harness.router(id).map(Router::capacity_rows).unwrap_or_default();
        topology.leaving(id).iter().zip((1..).map(InterfaceId)).map(move |(&hop, interface)| {
            let name = Harness::interface_name(topology, hop);
            let row = rows.iter().find(|row| row.interface == name);
            // What has been drawn from the shared pool is in both figures.
            row.zip(speaker).map_or(Bandwidth::ZERO, |(row, speaker)| {
                row.reserved
                    + if with_pools {
                        row.shared - speaker.drawn(interface)
                    } else {
                        Bandwidth::ZERO
                    }
            })
        })
    };
    topology.nodes().flat_map(|node| of_router(node.router_id)).collect()
}

pub(super) fn destination(demand: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(FIRST_DESTINATION.to_bits() + demand as u32)
}

pub(super) fn names(topology: &Topology, route: &[Hop]) -> Vec<String> {
    topology.routers(route).map(|router| topology.name(router)).collect()
}

impl<'a> Setup<'a> {
    /// Starts every router, and runs them until they have nothing more to do.
    pub(super) fn converge(
        network: &'a Network,
        scheme: &str,
        options: &'a Options,
        report: impl Fn(&str),
    ) -> Result<(Self, Harness), Error> {
        let configs = configure(network, scheme, options)?;
        let mut harness = Harness::new(network.topology.clone(), options.seed);
        harness.conditions.processing = options.conditions.processing;
        let sent = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&sent);
        harness.tap(move |_, _| {
            counter.fetch_add(1, Ordering::Relaxed);
            true
        });
        // Tunnels come once the links are watched, so that their probes need not run meanwhile.
        report("starting the routers");
        for config in configs.values() {
            let mut bare = config.clone();
            bare.tunnels.clear();
            harness.start(bare);
        }
        let mut interfaces = configs.values().flat_map(|config| &config.interfaces);
        harness.run(if interfaces.any(|port| port.bfd.is_some()) { BFD_START } else { CALM });
        sent.store(0, Ordering::Relaxed);
        configs.values().for_each(|config| harness.reconfigure(config.clone()));

        let [mut last_change, mut last_success] = [harness.elapsed(); 2];
        let mut up = 0;
        while harness.elapsed()
            < (last_change + CALM).min(last_success + PATIENCE).min(LONGEST_SETUP)
        {
            report(&format!("setting up, {up} LSPs so far"));
            let (until, mut changed) = (harness.now() + CALM / 50, false);
            while let Some((_, wrote)) = harness.step(until) {
                changed |= wrote;
            }
            let events = harness.take_events();
            up += events.iter().filter(|logged| logged.event.kind == EventKind::TunnelUp).count();
            if events.iter().any(|logged| logged.event.kind != EventKind::TunnelDown) {
                [last_change, last_success] = [harness.elapsed(); 2];
            } else if changed {
                last_change = harness.elapsed();
            }
        }
        harness.conditions = options.conditions;

        let demands = network.demands.iter().enumerate();
        let routers = network.topology.nodes().filter_map(|node| harness.router(node.router_id));
        let backups = routers.flat_map(|router| router.backup_rows());
        let mut setup = Self {
            network,
            options,
            configs,
            lsps: Vec::new(),
            backups: backups.filter(|row| row.state == State::Up).map(|row| row.route).collect(),
            by_name: demands.map(|(index, demand)| ((demand.from, &*demand.name), index)).collect(),
            users: BTreeMap::new(),
            working: Vec::new(),
            reserved: reservations(&harness, true),
            quiet: LEAST_QUIET,
            sent,
        };
        setup.survey(&mut harness);
        Ok((setup, harness))
    }

    pub(super) fn messages(&self) -> u64 {
        self.sent.load(Ordering::Relaxed)
    }

    /// Follows a packet of each demand.
    fn survey(&mut self, harness: &mut Harness) {
        let Network { topology, demands, .. } = self.network;
        let mut working = BTreeMap::<Hop, Bandwidth>::new();
        for (index, demand) in demands.iter().enumerate() {
            let row = harness.router(demand.from).and_then(|head| head.tunnel_row(&demand.name));
            let mut copies = harness.trace_copies(demand.from, destination(index));
            if copies.iter().all(|copy| copy.fate != Fate::Delivered(demand.to)) {
                copies.clear();
            }
            copies.sort_by_cached_key(|copy| {
                row.as_ref().is_none_or(|row| row.route != names(topology, &copy.route))
            });
            for (number, copy) in copies.iter().enumerate() {
                for hop in &copy.route {
                    self.users.entry(hop.link()).or_default().push((index, number == 0));
                }
            }
            let route = copies.first().map_or(&[][..], |copy| &copy.route);
            route.iter().for_each(|&hop| *working.entry(hop).or_default() += demand.bandwidth);
            // A reservation may follow its switch by a round trip, on a route twice as long.
            let one_way =
                topology.delay(route) + self.options.conditions.processing * route.len() as u32;
            self.quiet =
                self.quiet.max(LEAST_QUIET + 4 * one_way + self.options.conditions.switch_delay);
            self.lsps.push(Lsp {
                name: demand.name.clone(),
                from: topology.name(demand.from),
                to: topology.name(demand.to),
                bandwidth: megabits(demand.bandwidth),
                route: names(topology, route),
                backup: row.as_ref().map(|row| row.backup_route.clone()).unwrap_or_default(),
                protected: row.as_ref().is_some_and(|row| row.protected),
                reason: row
                    .map_or(Some("its head does not run Switchback".into()), |row| row.reason),
            });
        }
        self.working = hops(topology).map(|hop| working.remove(&hop).unwrap_or_default()).collect();
    }
}

fn configure(
    network: &Network,
    scheme: &str,
    options: &Options,
) -> Result<BTreeMap<RouterId, Config>, Error> {
    let topology = &network.topology;
    let (protection, variant) = meaning(scheme);
    let files = configuration::files(network, protection, |index, tunnel| {
        tunnel.insert("prefixes".into(), vec![format!("{}/32", destination(index))].into());
    });
    let parse = |(router, mut file): (RouterId, Table)| {
        let mut interfaces = interfaces(topology, router, &file);
        if network.configurations.is_empty() && options.cut != Cut::Carrier {
            let bfd = toml! { bfd = { interval = "3.3ms", multiplier = 3 } };
            interfaces.iter_mut().for_each(|interface| interface.extend(bfd.clone()));
        }
        file.insert("interface".into(), interfaces.into());
        file.remove("topology");
        variant.iter().chain(&options.settings).for_each(|setting| setting.apply(&mut file));
        let config =
            Config::parse(&file.to_string(), topology).map_err(|error| Error::Configuration {
                router: topology.name(router),
                scheme: scheme.into(),
                reason: [error.key, Some(error.message)]
                    .into_iter()
                    .flatten()
                    .collect::<Vec<_>>()
                    .join(": "),
            })?;
        Ok((router, config))
    };
    files.into_iter().map(parse).collect()
}

/// A file's RSVP interfaces under the harness's names. No file says which link an interface is on,
/// so they are taken in the order of the topology's links; if they are too few or too many for
/// that, every link is run like the first.
fn interfaces(topology: &Topology, router: RouterId, file: &Table) -> Vec<Table> {
    let runs_rsvp = |interface: &&Table| interface.get("rsvp") == Some(&Value::Boolean(true));
    let given: Vec<_> = configuration::entries(file, "interface").filter(runs_rsvp).collect();
    let hops = topology.leaving(router);
    let interface = |(index, &hop)| {
        let mut interface =
            (*given.get(if given.len() == hops.len() { index } else { 0 })?).clone();
        interface.insert("name".into(), Harness::interface_name(topology, hop).into());
        Some(interface)
    };
    hops.iter().enumerate().filter_map(interface).collect()
}
