//! Loading the eBPF programs, finding an earlier run's, and attaching them.
//!
//! Nothing is pinned, since a container's or `ip netns exec`'s `/sys/fs/bpf` does not last. The
//! filters keep the programs alive and the programs their maps, so the way back to the tables is
//! through the filters on the loopback device.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::os::fd::AsFd;

use aya::maps::{Map, MapData, MapError, MapInfo};
use aya::programs::{ProgramFd, ProgramInfo, SchedClassifier, loaded_programs};
use aya::{Ebpf, EbpfLoader};
use switchback_mpls::InterfaceId;

use crate::error::{Doing, Error, Result};
use crate::netlink::filters::{self, Hook, Qdisc};
use crate::netlink::{links, socket::Netlink};
use crate::{LOOPBACK, Options, detour};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));
const FILTER_NAME: &str = concat!("switchback-", env!("PROGRAMS_FINGERPRINT"));
/// In the order of [`Hook::ANCHORS`].
const NAMES: [&str; 3] = ["sb_ingress", "sb_egress", "sb_inject"];

/// The loaded programs.
#[derive(Debug)]
pub(crate) struct Programs {
    fds: Vec<ProgramFd>,
    maps: HashMap<String, u32>,
}

/// The programs, and the filters that run them.
#[derive(Debug)]
pub(crate) struct Filters {
    pub(crate) netlink: Netlink,
    programs: Programs,
    /// Where we added the qdisc, and so may remove it.
    own_qdiscs: BTreeSet<InterfaceId>,
}

impl Programs {
    pub(crate) fn load(options: &Options) -> Result<Self> {
        let refused = |error: &dyn std::error::Error| {
            let needs = "Linux 6.1 or later, with CONFIG_BPF_SYSCALL and CONFIG_NET_CLS_BPF";
            Error::unsupported("load the forwarding programs", needs, error)
        };
        let mut object: Ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("entries", options.max_labels)
            .map_max_entries("prefixes", options.max_prefixes)
            .map_max_entries("groups", (options.max_labels / 4).max(1024))
            .load(OBJECT)
            .map_err(|error| refused(&error))?;
        let mut infos = Vec::new();
        for name in NAMES {
            let program =
                object.program_mut(name).ok_or(Error::NotFound("a program is missing"))?;
            let program: &mut SchedClassifier = program.try_into().map_err(|e| refused(&e))?;
            infos.push(program.load().and_then(|()| program.info()).map_err(|e| refused(&e))?);
        }
        let programs = Self::from_infos(&infos);
        drop(object);
        return_freed_memory();
        programs
    }

    /// The programs that a daemon built from the same source has left in this network namespace.
    pub(crate) fn find(netlink: &mut Netlink) -> Result<Option<Self>> {
        let mut infos = Vec::new();
        for hook in Hook::ANCHORS {
            let found = hook.find(netlink, LOOPBACK).doing("read the tc filters")?;
            let Some((_, id)) = found.filter(|(name, _)| name == FILTER_NAME) else {
                return Ok(None);
            };
            let Some(info) = loaded_programs().flatten().find(|info| info.id() == id) else {
                return Ok(None);
            };
            infos.push(info);
        }
        Self::from_infos(&infos).map(Some)
    }

    fn from_infos(infos: &[ProgramInfo]) -> Result<Self> {
        let (mut fds, mut maps) = (Vec::new(), HashMap::new());
        for info in infos {
            let opened = info.fd().and_then(|fd| Ok((fd, info.map_ids()?.unwrap_or_default())));
            let (fd, ids) = opened.map_err(io::Error::other).doing("open an eBPF program")?;
            fds.push(fd);
            for id in ids {
                maps.extend(MapInfo::from_id(id)?.name_as_str().map(|name| (name.to_owned(), id)));
            }
        }
        Ok(Self { fds, maps })
    }

    /// A new handle on a map.
    pub(crate) fn map<T: TryFrom<Map, Error = MapError>>(&self, name: &str) -> Result<T> {
        Ok(Map::from_map_data(MapData::from_id(self.map_id(name)?)?)?.try_into()?)
    }

    pub(crate) fn has_sizes_of(&self, options: &Options) -> Result<bool> {
        let size = |name| Ok::<_, Error>(MapInfo::from_id(self.map_id(name)?)?.max_entries());
        Ok((size("entries")?, size("prefixes")?) == (options.max_labels, options.max_prefixes))
    }

    fn map_id(&self, name: &str) -> Result<u32> {
        self.maps.get(name).copied().ok_or(Error::NotFound("an eBPF map is missing"))
    }
}

impl Filters {
    /// Anchors the programs. Unless they are `inherited`, whatever an earlier run left goes first.
    pub(crate) fn new(netlink: Netlink, programs: Programs, inherited: bool) -> Result<Self> {
        let mut filters = Self { netlink, programs, own_qdiscs: BTreeSet::new() };
        if !inherited {
            filters.remove_all()?;
        }
        let anchor = |filters: &mut Self| {
            if filters.ensure_qdisc(LOOPBACK)? == Qdisc::IngressOnly {
                return Err(io::Error::other("lo has an `ingress` qdisc in the way of `clsact`"));
            }
            (0..)
                .zip(Hook::ANCHORS)
                .try_for_each(|(index, hook)| filters.add(LOOPBACK, hook, index))
        };
        anchor(&mut filters).map_err(|error| {
            let needs = "CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF, or their modules";
            Error::unsupported("attach a tc filter", needs, &error)
        })?;
        Ok(filters)
    }

    pub(crate) fn programs(&self) -> &Programs {
        &self.programs
    }

    pub(crate) fn attach(&mut self, id: InterfaceId) -> io::Result<()> {
        let qdisc = self.ensure_qdisc(id)?;
        self.add(id, Hook::INGRESS, 0)?;
        if qdisc == Qdisc::IngressOnly {
            tracing::warn!(
                interface = %id,
                "an `ingress` qdisc is in the way of `clsact`: this router's own packets will not \
                 enter LSPs on their way out of this interface"
            );
            return Ok(());
        }
        self.add(id, Hook::EGRESS, 1)
    }

    pub(crate) fn detach(&mut self, id: InterfaceId) -> io::Result<()> {
        let hooks =
            if id == LOOPBACK { &Hook::ANCHORS[..] } else { &[Hook::INGRESS, Hook::EGRESS] };
        hooks.iter().try_for_each(|hook| hook.detach(&mut self.netlink, id))?;
        if self.own_qdiscs.remove(&id) {
            filters::remove_qdisc(&mut self.netlink, id)?;
        }
        Ok(())
    }

    /// Removes our filters from every interface, and our veth pair.
    pub(crate) fn remove_all(&mut self) -> Result<()> {
        let mut remove = || {
            detour::remove(&mut self.netlink)?;
            links::indexes(&mut self.netlink)?.into_iter().rev().try_for_each(|id| self.detach(id))
        };
        remove().doing("remove the tc filters")
    }

    fn ensure_qdisc(&mut self, id: InterfaceId) -> io::Result<Qdisc> {
        let qdisc = filters::ensure_qdisc(&mut self.netlink, id)?;
        if qdisc == Qdisc::Added {
            self.own_qdiscs.insert(id);
        }
        Ok(qdisc)
    }

    fn add(&mut self, id: InterfaceId, hook: Hook, program: usize) -> io::Result<()> {
        hook.attach(&mut self.netlink, id, self.programs.fds[program].as_fd(), FILTER_NAME)
    }
}

/// aya parses the kernel's BTF, needed or not, and glibc would keep those megabytes for ever. Having
/// seen them freed, it would also keep blocks that large in its heap from then on, where each table
/// that grows leaves its old copy behind. Setting the threshold to its default prevents that.
fn return_freed_memory() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code)]
    // SAFETY: neither has preconditions, and both take the allocator's own locks.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
        libc::malloc_trim(0);
    }
}
