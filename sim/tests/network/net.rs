//! A harness that is described and questioned in a few words. Routers are single letters.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::Ipv4Addr;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use switchback_mpls::fib::Key;
use switchback_mpls::{Bandwidth, InterfaceId, RouterId};
use switchback_router::config::Config;
use switchback_router::show::{BackupRow, TunnelRow};
use switchback_router::{Cause, EventKind, Liveness, Router};
use switchback_sim::harness::{Fate, Harness, Logged};
use switchback_topology::document::Document;
use switchback_topology::{Hop, Topology};

/// The example of the PSSRM paper: `A` to `F`, with a backup around `B`–`E` and one from end to end.
pub(crate) const PAPER: &str = "AB BC CD DE EF Bp:30 pq:30 qE:30 Ax:60 xy:60 yF:60";
/// `A` to `D`, with a way around `C`.
pub(crate) const SQUARE: &str = "AB BC CD Bx:20 xD:20";
pub(crate) const BFD: &str = "bfd = { interval = \"3.3ms\", multiplier = 3 }";

pub(crate) fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub(crate) fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) fn id(router: char) -> RouterId {
    RouterId(Ipv4Addr::new(10, 255, 0, router as u8))
}

/// A tunnel's table. Traffic for it goes to `172.16.0.<number>`, and it is named `t<number>`.
pub(crate) fn tunnel(number: u8, to: char, keys: &str) -> String {
    let (to, keys) = (id(to), keys.replace("; ", "\n"));
    format!(
        "[[tunnel]]\nname = 't{number}'\nto = '{to}'\nprefixes = ['172.16.0.{number}/32']\n{keys}\n"
    )
}

pub(crate) struct Net {
    harness: Harness,
    /// Keys for every interface.
    pub(crate) interface: String,
    /// What may be reserved on some hops, in place of their links' bandwidth.
    pub(crate) bandwidths: BTreeMap<Hop, Bandwidth>,
    /// Tables for every router.
    pub(crate) common: String,
    own: BTreeMap<char, String>,
    pub(crate) log: Vec<Logged>,
}

impl Net {
    /// Links are written `AB`, `AB:metric` or `AB:metric:key=value:key=value`. `A~B` is unnumbered.
    pub(crate) fn new(links: &str, seed: u64) -> Self {
        let (mut text, mut own) = (String::new(), BTreeMap::new());
        for (i, link) in links.split_whitespace().enumerate() {
            let mut parts = link.split(':');
            let ends: Vec<_> = parts.next().unwrap().chars().filter(|&it| it != '~').collect();
            writeln!(text, "[[link]]\nmetric = {}", parts.next().unwrap_or("10")).unwrap();
            parts.for_each(|key| writeln!(text, "{key}").unwrap());
            for (side, (key, end)) in ["a", "b"].into_iter().zip(ends).enumerate() {
                let place = match link.contains('~') {
                    true => format!("interface-id = {}", 2 * i + side + 1),
                    false => format!("address = '10.0.{i}.{}'", side + 1),
                };
                writeln!(text, "{key} = {{ node = '{end}', {place} }}").unwrap();
                own.insert(end, String::new());
            }
        }
        for &name in own.keys() {
            writeln!(text, "[[node]]\nname = '{name}'\nrouter-id = '{}'", id(name)).unwrap();
        }
        let topology = Topology::from_document(&Document::new("topology", text)).unwrap();
        let harness = Harness::new(topology, seed);
        let (interface, bandwidths, common, log) = Default::default();
        Self { harness, interface, bandwidths, common, own, log }
    }

    /// Starts every router, the first with these tunnels, and lets the network settle.
    pub(crate) fn up(mut self, tunnels: &[(char, String)]) -> Self {
        for (router, text) in tunnels {
            *self.own.get_mut(router).unwrap() += text;
        }
        self.names().into_iter().for_each(|router| self.boot(router));
        self.run(secs(5));
        self.harness.take_events();
        self
    }

    pub(crate) fn names(&self) -> Vec<char> {
        self.own.keys().copied().collect()
    }

    pub(crate) fn boot(&mut self, router: char) {
        let config = self.config(router);
        self.start(config);
    }

    pub(crate) fn reload(&mut self, router: char, text: &str) {
        self.own.insert(router, text.to_owned());
        let config = self.config(router);
        self.reconfigure(config);
    }

    pub(crate) fn config(&self, router: char) -> Config {
        let mut text =
            format!("router-id = '{}'\n{}\n{}\n", id(router), self.common, self.own[&router]);
        for &hop in self.topology().leaving(id(router)) {
            let name = Harness::interface_name(self.topology(), hop);
            writeln!(text, "[[interface]]\nname = '{name}'\nrsvp = true\n{}", self.interface)
                .unwrap();
            if let Some(bandwidth) = self.bandwidths.get(&hop) {
                writeln!(text, "bandwidth = {}", bandwidth.bps()).unwrap();
            }
        }
        Config::parse(&text, self.topology()).unwrap()
    }

    pub(crate) fn at(&self, router: char) -> &Router {
        self.router(id(router)).unwrap()
    }

    pub(crate) fn hop(&self, link: &str) -> Hop {
        let ends: Vec<_> = link.chars().map(id).collect();
        let topology = self.topology();
        *topology.leaving(ends[0]).iter().find(|&&hop| topology.to(hop).router == ends[1]).unwrap()
    }

    pub(crate) fn fail(&mut self, link: &str, how: switchback_sim::harness::Cut) {
        let hop = self.hop(link);
        self.cut(hop, how);
    }

    pub(crate) fn mend(&mut self, link: &str) {
        let hop = self.hop(link);
        self.repair(hop);
    }

    /// Has BFD at a link's first router say that it works or not, whatever the truth.
    pub(crate) fn judge(&mut self, link: &str, up: bool) {
        let hop = self.hop(link);
        let router = self.topology().from(hop).router;
        let index = self.topology().leaving(router).iter().position(|&it| it == hop).unwrap();
        let liveness = Liveness { interface: InterfaceId(index as u32 + 1), up, cause: Cause::Bfd };
        self.command(router, |router, now| router.handle_liveness(now, liveness));
    }

    /// The routers that a tunnel's traffic passes, ending in `!` if it is then lost.
    pub(crate) fn path(&mut self, from: char, number: u8) -> String {
        path(&mut self.harness, from, number)
    }

    /// Runs until a tunnel's traffic takes this path, and returns how long that took.
    #[track_caller]
    pub(crate) fn await_path(
        &mut self,
        from: char,
        number: u8,
        expected: &str,
        limit: Duration,
    ) -> Duration {
        let took = self.run_until(limit, |harness| path(harness, from, number) == expected);
        took.unwrap_or_else(|| {
            panic!("the path is {}, not {expected}\n{}", self.path(from, number), self.diary())
        })
    }

    /// Runs the network, and checks after every write to any table that a tunnel's traffic reaches `to`.
    #[track_caller]
    pub(crate) fn run_losing_nothing(
        &mut self,
        from: char,
        number: u8,
        to: char,
        duration: Duration,
    ) {
        let (end, mut has_changed) = (self.now() + duration, Some(true));
        while let Some(look) = has_changed {
            if let Some(path) =
                look.then(|| self.path(from, number)).filter(|path| !path.ends_with(to))
            {
                panic!("at {:?} the path is {path}\n{}", self.elapsed(), self.diary());
            }
            has_changed = self.step(end).map(|(_, has_changed)| has_changed);
        }
    }

    pub(crate) fn tunnel(&self, head: char, number: u8) -> TunnelRow {
        self.at(head).tunnel_row(&format!("t{number}")).unwrap()
    }

    pub(crate) fn backups(&self, branch: char) -> Vec<BackupRow> {
        self.at(branch).backup_rows()
    }

    /// What is reserved on a link, in the direction written.
    pub(crate) fn reserved(&self, link: &str) -> String {
        let rows = self.at(link.chars().next().unwrap()).capacity_rows();
        rows.iter()
            .find(|row| row.neighbor.as_deref() == Some(&link[1..]))
            .unwrap()
            .reserved
            .to_string()
    }

    /// The messages of a router's events of one kind, since the network settled.
    pub(crate) fn events(&mut self, router: char, kind: EventKind) -> Vec<String> {
        self.log.extend(self.harness.take_events());
        let matching = self
            .log
            .iter()
            .filter(|logged| logged.router == id(router) && logged.event.kind == kind);
        matching.map(|logged| logged.event.message.clone()).collect()
    }

    /// The latest events, for a failure message.
    pub(crate) fn diary(&mut self) -> String {
        self.log.extend(self.harness.take_events());
        let line = |Logged { at, router, event }: &Logged| {
            format!(
                "{at:.4?} {} {:?} {}: {}\n",
                self.topology().name(*router),
                event.kind,
                event.subject,
                event.message
            )
        };
        self.log[self.log.len().saturating_sub(80)..].iter().map(line).collect()
    }

    /// Removes every tunnel, and checks that nothing is left anywhere.
    #[track_caller]
    pub(crate) fn assert_clean_teardown(&mut self, within: Duration) {
        self.names().into_iter().for_each(|router| self.reload(router, ""));
        let names = self.names();
        self.run_until(within, |harness| {
            names
                .iter()
                .map(|&name| harness.router(id(name)).unwrap().speaker())
                .all(|speaker| speaker.lsp_count() == 0 && !speaker.is_recovering())
        });
        self.run(Duration::ZERO);
        for name in self.names() {
            let router = self.at(name);
            assert_eq!(router.lsp_rows(None).collect::<Vec<_>>(), [], "LSPs at {name}");
            assert_eq!(router.backup_rows(), [], "backups at {name}");
            assert_eq!(router.selector_rows(), [], "selectors at {name}");
            assert!(
                router.capacity_rows().iter().all(|row| (row.reserved + row.shared).bps() == 0),
                "bandwidth at {name}"
            );
            assert_eq!(self.labels(id(name)).unwrap().in_use(), 0, "labels at {name}");
            assert_eq!(self.forwarder(id(name)).unwrap().entries().count(), 0, "entries at {name}");
        }
    }
}

/// A settled network whose routers all have the `common` tables.
pub(crate) fn network(links: &str, common: &str, tunnels: &[(char, String)]) -> Net {
    let mut net = Net::new(links, 1);
    net.common = common.to_owned();
    net.up(tunnels)
}

pub(crate) fn keys(net: &Net, router: char) -> Vec<Key> {
    net.forwarder(id(router)).unwrap().entries().map(|(key, ..)| key).collect()
}

fn path(harness: &mut Harness, from: char, number: u8) -> String {
    let trace = harness.trace(id(from), Ipv4Addr::new(172, 16, 0, number));
    let passed =
        trace.route.iter().map(|&hop| harness.topology().name(harness.topology().to(hop).router));
    let end = if matches!(trace.fate, Fate::Delivered(_)) { "" } else { "!" };
    format!("{from}{}{end}", passed.collect::<String>())
}

impl Deref for Net {
    type Target = Harness;

    fn deref(&self) -> &Harness {
        &self.harness
    }
}

impl DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Harness {
        &mut self.harness
    }
}
