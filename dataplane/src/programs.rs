//! Loading the eBPF programs, and finding an earlier run's.
//!
//! Nothing is pinned, since a container's or `ip netns exec`'s `/sys/fs/bpf` does not last. The
//! filters keep the programs alive and the programs their maps, so the way back to the tables is
//! through the filters on the loopback device. A daemon loads its own programs over the tables that
//! it finds there, so forwarding goes on through an upgrade too.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd};

use aya::maps::{Map, MapData, MapError, MapInfo};
use aya::programs::{ProgramFd, ProgramInfo, SchedClassifier, loaded_programs};
use aya::{Ebpf, EbpfLoader};

use crate::error::{Doing, Error, Result};
use crate::netlink::filters::Hook;
use crate::netlink::socket::Netlink;
use crate::{LOOPBACK, Options};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/programs.o"));
/// The number is that of the tables' layout. Tables under another are not taken over.
pub(crate) const FILTER_NAME: &str = "switchback-layout-1";
/// In the order of [`Hook::ANCHORS`].
pub(crate) const NAMES: [&str; 3] = ["sb_ingress", "sb_egress", "sb_inject"];

/// The loaded programs.
#[derive(Debug)]
pub(crate) struct Programs {
    pub(crate) fds: Vec<ProgramFd>,
    maps: HashMap<String, u32>,
}

impl Programs {
    /// Loads the programs, with new tables or over those of `earlier`.
    pub(crate) fn load(options: &Options, earlier: Option<&Self>) -> Result<Self> {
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
        if let Some(earlier) = earlier {
            for (name, map) in object.maps_mut() {
                if let Some(&id) = earlier.maps.get(name) {
                    substitute(map, &MapData::from_id(id)?)?;
                }
            }
        }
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

    /// The programs that an earlier run has left in this network namespace, if we know its tables.
    pub(crate) fn find(netlink: &mut Netlink) -> Result<Option<Self>> {
        let mut infos = Vec::new();
        for hook in Hook::ANCHORS {
            let found = hook.find(netlink, LOOPBACK).doing("read the tc filters")?;
            let Some((_, id)) = found.filter(|(name, _)| has_our_layout(name)) else {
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

/// Version 0.1.0 has the first layout, and names its filters for a hash of their source.
fn has_our_layout(filter: &str) -> bool {
    let is_hash = |rest: &str| rest.len() == 8 && u32::from_str_radix(rest, 16).is_ok();
    filter == FILTER_NAME || filter.strip_prefix("switchback-").is_some_and(is_hash)
}

/// Makes programs that are yet to be loaded use `old` in place of `new`. Their instructions hold the
/// number of its descriptor, and aya has no way to give them another but a pinned file.
#[allow(unsafe_code, reason = "aya gives only a shared borrow of the descriptor")]
fn substitute(new: &mut Map, old: &MapData) -> Result<()> {
    let (Map::Array(new)
    | Map::HashMap(new)
    | Map::LpmTrie(new)
    | Map::PerCpuArray(new)
    | Map::RingBuf(new)) = new
    else {
        return Err(Error::NotFound("an eBPF map is of an unknown kind"));
    };
    let [old, new] = [old, new].map(|map| map.fd().as_fd().as_raw_fd());
    // SAFETY: both are open, and `new` is borrowed exclusively and stays an open map.
    let result = unsafe { libc::dup3(old, new, libc::O_CLOEXEC) };
    nix::errno::Errno::result(result).map(drop).doing("take over an eBPF map")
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

#[cfg(test)]
mod tests {
    use aya::maps;
    use aya::maps::MapType::{Array, Hash, LpmTrie, PerCpuArray, RingBuf};
    use nix::sched::{CloneFlags, unshare};
    use switchback_mpls::fib::{Action, Change, Key};
    use switchback_mpls::{Label, Model};

    use super::*;
    use crate::Dataplane;

    /// Gives the filters on the loopback device another name, and the programs that they hold.
    fn rename_anchors(name: &str) -> anyhow::Result<Programs> {
        let mut netlink = Netlink::open()?;
        let programs = Programs::find(&mut netlink)?.ok_or(Error::NotFound("no programs"))?;
        for (hook, program) in Hook::ANCHORS.into_iter().zip(&programs.fds) {
            hook.attach(&mut netlink, LOOPBACK, program.as_fd(), name)?;
        }
        Ok(programs)
    }

    #[test]
    fn the_tables_of_0_1_0_are_taken_over_and_those_of_another_layout_are_not() -> anyhow::Result<()>
    {
        // Each test has a thread, and so this namespace, to itself.
        unshare(CloneFlags::CLONE_NEWNET)?;
        let (key, open) = (Key::Label(Label::new(16)?), || Dataplane::open(&Options::default()));
        open()?.apply(&Change::Install(key, Action::Pop.into()))?;

        let old = rename_anchors("switchback-0c1d2e3f")?;
        let released = [
            ("entries", Hash, 8, 128),
            ("prefixes", LpmTrie, 28, 128),
            ("groups", Hash, 8, 8),
            ("sequences", Hash, 4, 8),
            ("interfaces", Hash, 4, 4),
            ("next_hops", Array, 4, 40),
            ("class_maps", Array, 4, 80),
            ("router", Array, 4, 96),
            ("outcomes", PerCpuArray, 4, 8),
            ("punt_clocks", Array, 4, 8),
            ("oam_queue", RingBuf, 0, 0),
            ("echo_queue", RingBuf, 0, 0),
            ("exception_queue", RingBuf, 0, 0),
        ];
        for (name, kind, key, value) in released {
            let map = MapInfo::from_id(old.map_id(name)?)?;
            assert_eq!((map.map_type()?, map.key_size(), map.value_size()), (kind, key, value));
        }

        // As that version wrote a short-pipe swap to 200, which has carried 3 packets of 100 octets.
        let mut swap = [3_u32; 32];
        swap[..4].copy_from_slice(&bytemuck::cast::<[u64; 2], [u32; 4]>([3, 300]));
        let fields = [[1, 2, 255, 0], [1, 2, 0, 0], [1, 0, 0, 0], [0; 4]];
        swap[4..8].copy_from_slice(&fields.map(u32::from_ne_bytes));
        swap[8..10].copy_from_slice(&[5, 200]);
        let hop =
            [9, 1500, 0, 0, 0, u32::from_ne_bytes([1, 4, 0, 0]), 0x0A00_0C02_u32.to_be(), 0, 0, 0];
        old.map::<maps::HashMap<_, [u32; 2], [u32; 32]>>("entries")?.insert([0, 17], swap, 0)?;
        old.map::<maps::Array<_, [u32; 10]>>("next_hops")?.set(5, hop, 0)?;

        let plane = open()?;
        assert!(plane.entry(key)?.is_some_and(|it| it.stale));
        let swap = plane.entry(Key::Label(Label::new(17)?))?.ok_or(Error::NotFound("no swap"))?;
        let row = swap.row(|id| format!("#{}", id.0), |_| String::new());
        assert_eq!(row.out, ["200 via 10.0.12.2 on #9"]);
        assert_eq!((row.model, row.counters.bytes), (Model::ShortPipe, 300));
        drop(plane);
        assert_eq!(rename_anchors("switchback-layout-0")?.maps, old.maps);
        assert_eq!(open()?.entry(key)?, None);
        Ok(())
    }
}
