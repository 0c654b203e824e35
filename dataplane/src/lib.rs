//! MPLS forwarding in eBPF on Linux's tc hook, and the [`netlink`] that a router needs.
//!
//! A [`Dataplane`] takes the [`Change`]s that a control plane makes. It resolves next hops, follows
//! the host's addresses and MTUs, and sends ICMP errors by itself, on a thread of its own.
//!
//! ```no_run
//! use switchback_dataplane::{Dataplane, Options, netlink::LinkMonitor};
//! use switchback_mpls::fib::{Change, Key, Leg};
//! use switchback_mpls::{InterfaceId, Label, NextHop};
//!
//! let dataplane = Dataplane::open(&Options::default())?;
//! for interface in LinkMonitor::open()?.interfaces() {
//!     dataplane.attach(interface.id, interface.name.starts_with("core"))?;
//! }
//! let next_hop = NextHop { interface: InterfaceId(3), address: "10.0.23.3".parse()? };
//! let swap = Leg::to_neighbor(Label::new(200)?, next_hop);
//! dataplane.apply(&Change::Install(Key::Label(Label::new(100)?), swap.into()))?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod abi;
mod attachment;
mod detour;
mod error;
mod housekeeper;
pub mod netlink;
mod preflight;
mod programs;
mod punts;
mod report;
mod sockets;
mod tables;
mod tamper;
mod tcx;

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use aya::maps::{HashMap, MapData, PerCpuArray};
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtsc::pi::Mutex;
use switchback_mpls::fib::{Change, Key, Origin};
use switchback_mpls::forwarder::Probe;
use switchback_mpls::{Frame, InterfaceId, NextHop};

use self::attachment::Filters;
use self::error::Doing;
pub use self::error::{Error, Result};
use self::housekeeper::Housekeeper;
use self::netlink::{links, socket::Netlink};
pub use self::preflight::preflight;
use self::programs::Programs;
pub use self::punts::{Punts, Queue};
pub use self::report::{Installed, Row, Statistics};
use self::sockets::Sockets;
use self::tables::{Tables, store::Store};
pub use self::tamper::misdirect;

const LOOPBACK: InterfaceId = InterfaceId(1);

/// The sizes of the tables.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// How many incoming labels and tunnels there can be together. Each costs the kernel 20 bytes
    /// even while it is unused.
    pub max_labels: u32,
    /// How many prefixes there can be. Unused ones cost nothing.
    pub max_prefixes: u32,
    /// Attaches the programs by tcx where the kernel has it, and not as tc filters. That is faster,
    /// but no other program's filter can then see a packet before they do.
    pub tcx: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { max_labels: 1 << 18, max_prefixes: 1 << 22, tcx: false }
    }
}

/// The forwarding tables of one network namespace, to be shared among threads.
///
/// [`apply`](Self::apply), [`send`](Self::send) and [`probe`](Self::probe) make a few system calls
/// and never wait for netlink. Their lock has priority inheritance, so a real-time thread may use
/// them. Dropping a `Dataplane` leaves forwarding as it is, like a crash; [`close`](Self::close)
/// ends it.
pub struct Dataplane {
    shared: Arc<Shared>,
    filters: Mutex<Filters>,
    /// Second handles on the maps, to walk them without holding the lock.
    store: Store,
    groups: HashMap<MapData, abi::Key, abi::Selection>,
    outcomes: PerCpuArray<MapData, u64>,
    inherited: bool,
    housekeeper: Mutex<Option<JoinHandle<()>>>,
    _claim: UnixDatagram,
}

struct Shared {
    tables: Mutex<Tables>,
    sockets: Sockets,
    wake: EventFd,
    stopping: AtomicBool,
}

impl Dataplane {
    /// Loads the programs into the caller's network namespace. They take over the tables that an
    /// earlier run left there, if those have the same layout and sizes. Its entries then go on
    /// forwarding, marked stale, until they are installed again or [swept](Self::sweep).
    pub fn open(options: &Options) -> Result<Self> {
        preflight::check_privileges()?;
        let claim = claim_namespace()?;
        let mut netlink = Netlink::open().doing("open a routing socket")?;
        let earlier = match Programs::find(&mut netlink)? {
            Some(programs) if programs.has_sizes_of(options)? => Some(programs),
            _ => None,
        };
        let (programs, inherited) = (Programs::load(options, earlier.as_ref())?, earlier.is_some());
        let mut filters = Filters::new(netlink, programs, inherited, options.tcx)?;
        let detour = detour::ensure(&mut filters.netlink).map_err(preflight::no_veth)?;
        detour.into_iter().try_for_each(|end| filters.attach(end)).doing("attach a tc filter")?;

        let programs = filters.programs();
        let shared = Arc::new(Shared {
            tables: Mutex::new(Tables::open(programs, detour)?),
            sockets: Sockets::open().doing("open a raw socket")?,
            wake: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)
                .doing("open an eventfd")?,
            stopping: AtomicBool::new(false),
        });
        let (store, groups) = (Store::open(programs)?, programs.map("groups")?);
        let outcomes = programs.map("outcomes")?;
        let exceptions = Punts(programs.map("exception_queue")?);
        let housekeeper = Housekeeper::new(shared.clone(), exceptions, detour[0])?;
        let housekeeper =
            thread::Builder::new().name("dataplane".into()).spawn(|| housekeeper.run());
        Ok(Self {
            shared,
            filters: Mutex::new(filters),
            store,
            groups,
            outcomes,
            inherited,
            housekeeper: Mutex::new(Some(housekeeper.doing("start a thread")?)),
            _claim: claim,
        })
    }

    /// Whether the tables are an earlier run's.
    pub fn is_inherited(&self) -> bool {
        self.inherited
    }

    /// Starts forwarding what arrives on an interface, or changes whether that may be labelled.
    /// Attach every interface: hosts' traffic enters LSPs only on attached ones. One that is not
    /// Ethernet, or is a [port](netlink::LinkMonitor::is_port) of another, is passed over unless it
    /// is to accept MPLS. This waits for netlink.
    pub fn attach(&self, id: InterfaceId, accepts_mpls: bool) -> Result<()> {
        let mut filters = self.filters.lock();
        let link = links::get(&mut filters.netlink, id).doing("read an interface")?;
        match link.mac {
            None if accepts_mpls && id != LOOPBACK => Err(Error::NotEthernet(link.interface.name)),
            None => Ok(()),
            Some(_) => {
                self.with_tables(|tables| {
                    tables.next_hops.set_link(id, Some(&link))?;
                    tables.accept_mpls(id, accepts_mpls)
                })?;
                if link.is_port && !accepts_mpls {
                    // The programs would drop labelled packets here that its master accepts.
                    return filters.detach(id).doing("remove a tc filter");
                }
                filters.attach(id).doing("attach a tc filter")
            }
        }
    }

    /// Leaves an interface, which may no longer exist, to the kernel. This waits for netlink.
    pub fn detach(&self, id: InterfaceId) -> Result<()> {
        if id == LOOPBACK {
            return Ok(());
        }
        self.with_tables(|tables| tables.accept_mpls(id, false))?;
        self.filters.lock().detach(id).doing("remove a tc filter")
    }

    /// Makes one change to the tables. After an error they are as they were.
    pub fn apply(&self, change: &Change) -> Result<()> {
        self.with_tables(|tables| tables.apply(change))
    }

    /// Sends a frame, such as [`Frame::control`] makes, to a neighbour, past the tables. An
    /// [unresolved](Error::Unresolved) neighbour is asked for, so that a later try may succeed.
    pub fn send(&self, next_hop: NextHop, frame: &Frame) -> Result<()> {
        let macs = self.with_tables(|tables| {
            tables.next_hops.macs(next_hop).ok_or_else(|| {
                tables.next_hops.wanted.push(next_hop);
                Error::Unresolved(next_hop)
            })
        })?;
        self.shared.sockets.to_neighbor(next_hop.interface, macs, frame)
    }

    /// Sends a probe through the entry that traffic uses. This takes no lock.
    pub fn probe(&self, probe: &Probe<'_>) -> Result<()> {
        self.shared.sockets.probe(probe)
    }

    /// Opens a queue of arriving probes. Each queue can have only one reader at a time.
    pub fn punts(&self, queue: Queue) -> Result<Punts> {
        let name = match queue {
            Queue::Oam => "oam_queue",
            Queue::Echo => "echo_queue",
        };
        self.filters.lock().programs().map(name).map(Punts)
    }

    /// One entry.
    pub fn entry(&self, key: Key) -> Result<Option<Installed>> {
        self.shared.tables.lock().read(key.canonical())
    }

    /// The entries that a control plane installed, in order. The keys are listed now, without the
    /// lock; each entry is read when the iterator comes to it.
    pub fn entries(&self) -> Result<impl Iterator<Item = Installed>> {
        let own = |key: &Key| matches!(key, Key::Prefix(_, Origin::Local | Origin::Connected));
        let keys = self.keys()?.into_iter().filter(move |key| !own(key));
        Ok(keys.filter_map(|key| self.entry(key).ok()?))
    }

    /// The drops and punts.
    pub fn statistics(&self) -> Result<Statistics> {
        let totals = self.outcomes.iter().map(|per_cpu| Ok(per_cpu?.iter().sum()));
        let mut totals = totals.collect::<Result<Vec<u64>>>()?.into_iter();
        let drops = abi::DROPS.into_iter().zip(&mut totals).collect();
        Ok(Statistics { drops, punts: abi::PUNTS.into_iter().zip(totals).collect() })
    }

    /// Removes the stale entries and their groups, and says how many entries that was.
    pub fn sweep(&self) -> Result<usize> {
        let mut swept = 0;
        for key in self.keys()? {
            swept += usize::from(self.with_tables(|tables| tables.sweep_entry(key))?);
        }
        for key in self.groups.keys().collect::<Result<Vec<_>, _>>()? {
            self.with_tables(|tables| tables.sweep_group(key))?;
        }
        Ok(swept)
    }

    /// Ends forwarding: removes our filters, and nobody else's, from every interface.
    pub fn close(&self) -> Result<()> {
        self.stop_housekeeper();
        self.filters.lock().remove_all()
    }

    fn keys(&self) -> Result<Vec<Key>> {
        let mut keys = self.store.keys()?;
        keys.extend(self.shared.tables.lock().store.shadowed_keys());
        keys.sort_unstable();
        keys.dedup();
        Ok(keys)
    }

    /// Wakes the housekeeper if this gives it work.
    fn with_tables<T>(&self, change: impl FnOnce(&mut Tables) -> T) -> T {
        let mut tables = self.shared.tables.lock();
        let idle =
            |tables: &Tables| (tables.next_hops.wanted.is_empty(), tables.to_steer.is_empty());
        let before = idle(&tables);
        let result = change(&mut tables);
        let has_new_work = idle(&tables) != before;
        drop(tables);
        if has_new_work {
            _ = self.shared.wake.write(1);
        }
        result
    }

    fn stop_housekeeper(&self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
        _ = self.shared.wake.write(1);
        if let Some(housekeeper) = self.housekeeper.lock().take() {
            _ = housekeeper.join();
        }
    }
}

impl Drop for Dataplane {
    fn drop(&mut self) {
        self.stop_housekeeper();
    }
}

/// An abstract socket's name belongs to its network namespace, and is freed when its process ends.
fn claim_namespace() -> Result<UnixDatagram> {
    let name = SocketAddr::from_abstract_name("switchback-dataplane");
    match name.and_then(|name| UnixDatagram::bind_addr(&name)) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => Err(Error::InUse),
        other => other.doing("claim the network namespace"),
    }
}
