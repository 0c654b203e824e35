//! The eBPF maps, and the counts of who uses what in them. Each method makes a few system calls
//! at most, as all of them run under the lock that a switchover needs.

pub(crate) mod codec;
mod next_hops;
mod slots;
pub(crate) mod store;

use std::collections::HashMap as Counts;

use aya::maps::{Array, HashMap, MapData};
use bytemuck::Zeroable;
use ipnetwork::IpNetwork;
use switchback_mpls::fib::{Change, Entry, GroupId, Key, Origin, Selection, Settings, Via};
use switchback_mpls::forwarder::Counters;
use switchback_mpls::{ClassMap, InterfaceId, Label};

use self::next_hops::NextHops;
use self::slots::Slots;
use self::store::{Store, optional};
use crate::error::{Error, Result};
use crate::programs::Programs;
use crate::{Installed, abi};

pub(crate) struct Tables {
    pub(crate) store: Store,
    pub(crate) next_hops: NextHops,
    groups: HashMap<MapData, abi::Key, abi::Selection>,
    sequences: HashMap<MapData, u32, u64>,
    sequence_users: Counts<u32, usize>,
    class_maps: Array<MapData, abi::Classes>,
    class_slots: Slots<ClassMap>,
    interfaces: HashMap<MapData, u32, u32>,
    plain_ports: Array<MapData, u32>,
    /// How many entries each interface's own label space has.
    spaces: Counts<InterfaceId, usize>,
    router: Array<MapData, abi::Settings>,
    settings: abi::Settings,
    /// Prefixes whose route into the detour has to be looked at again.
    pub(crate) to_steer: Vec<IpNetwork>,
}

impl Tables {
    /// Opens the maps and starts a new epoch, in which whatever they hold is stale.
    pub(crate) fn open(programs: &Programs, detour: [InterfaceId; 2]) -> Result<Self> {
        let router: Array<_, abi::Settings> = programs.map("router")?;
        let class_maps: Array<_, _> = programs.map("class_maps")?;
        let mut tables = Self {
            store: Store::open(programs)?,
            next_hops: NextHops::new(programs.map("next_hops")?),
            groups: programs.map("groups")?,
            sequences: programs.map("sequences")?,
            sequence_users: Counts::new(),
            class_slots: Slots::new(class_maps.len()),
            class_maps,
            interfaces: programs.map("interfaces")?,
            plain_ports: programs.map("plain_ports")?,
            spaces: Counts::new(),
            settings: router.get(&0, 0)?,
            router,
            to_steer: Vec::new(),
        };
        if tables.settings.epoch == 0 {
            tables.settings.classes = ClassMap::default().into();
        }
        tables.settings.epoch = tables.settings.epoch.checked_add(1).unwrap_or(1);
        [tables.settings.detour_in, tables.settings.detour_out] = detour.map(|end| end.0);
        tables.router.set(0, tables.settings, 0)?;
        tables.adopt()?;
        Ok(tables)
    }

    /// Counts the uses that an earlier run's entries and groups make of the shared tables.
    fn adopt(&mut self) -> Result<()> {
        for key in self.store.keys()? {
            let Some(raw) = self.store.get(key)? else { continue };
            raw.next_hops().try_for_each(|index| self.next_hops.adopt(index))?;
            if let Some(index) = raw.class_map() {
                self.class_slots.adopt(index, self.class_maps.get(&index, 0)?.into());
            }
            if let Some(sequence) = raw.sequence() {
                *self.sequence_users.entry(sequence).or_default() += 1;
            }
            self.note_presence(key, true)?;
        }
        for group in self.groups.iter() {
            let (_, selection) = group?;
            if selection.is_backup != 0 {
                self.next_hops.adopt(selection.next_hop.into())?;
            }
        }
        Ok(())
    }

    pub(crate) fn apply(&mut self, change: &Change) -> Result<()> {
        match *change {
            Change::Install(key, ref entry) => self.install(key.canonical(), entry),
            Change::Remove(key) => self.remove(key.canonical()),
            Change::Select(group, selection) => {
                self.select(abi::Key { space: self.settings.epoch.into(), id: group.0 }, selection)
            }
            Change::Hold(next_hop) => self.next_hops.hold(next_hop),
            Change::Release(next_hop) => {
                self.next_hops.end_hold(next_hop);
                Ok(())
            }
            Change::Suppress(key, false) | Change::Block(key, false) => self.suppress(key, 0),
            Change::Suppress(key, true) => self.suppress(key, abi::SUPPRESSED),
            Change::Block(key, true) => self.suppress(key, abi::SUPPRESSED | abi::BLOCKED),
            Change::Number(GroupId(id), next) if self.sequence_users.contains_key(&id) => {
                Ok(self.sequences.insert(id, u64::from(next), 0)?)
            }
            Change::Number(..) => Ok(()),
            Change::Configure(settings) => self.configure(settings),
            _ => Err(Error::NotFound("the data plane does not know this kind of change")),
        }
    }

    fn install(&mut self, key: Key, entry: &Entry) -> Result<()> {
        entry.check(key)?;
        let mut raw = self.acquire(entry)?;
        raw.epoch = self.settings.epoch;
        let written = self.store.put(key, raw, |new, old| {
            (new.packets, new.bytes) = (old.packets, old.bytes);
            // Nothing in a restarted daemon would lift its predecessor's suppression.
            if old.epoch == new.epoch {
                new.flags |= old.flags & (abi::SUPPRESSED | abi::BLOCKED);
            }
        });
        match written {
            Ok(None) => self.note_presence(key, true),
            Ok(Some(old)) => self.release(&old),
            Err(error) => self.release(&raw).and(Err(error)),
        }
    }

    fn remove(&mut self, key: Key) -> Result<()> {
        let Some(old) = self.store.remove(key)? else { return Ok(()) };
        self.release(&old)?;
        self.note_presence(key, false)
    }

    /// Takes a share in all that the entry refers to, or in none of it.
    fn acquire(&mut self, entry: &Entry) -> Result<abi::Entry> {
        let (mut next_hops, mut class_map) = (Vec::new(), None);
        let mut acquire = || {
            for leg in entry.action.legs() {
                if let Via::Neighbor(next_hop) = leg.via {
                    next_hops.push(self.next_hops.acquire(next_hop)?);
                }
            }
            if let Some(map) = entry.classes {
                let (index, is_new) =
                    self.class_slots.acquire(map).ok_or(Error::Full("EXP maps"))?;
                class_map = Some(index);
                if is_new {
                    self.class_maps.set(index, abi::Classes::from(map), 0)?;
                }
            }
            if let Some(GroupId(id)) = entry.action.sequence() {
                if !self.sequence_users.contains_key(&id) {
                    self.sequences
                        .insert(id, 0, 0)
                        .map_err(Error::inserting("packet 1+1 tunnels"))?;
                }
                *self.sequence_users.entry(id).or_default() += 1;
            }
            Ok(())
        };
        if let Err(error) = acquire() {
            next_hops.into_iter().for_each(|index| self.next_hops.release(index));
            class_map.into_iter().for_each(|index| self.class_slots.release(index));
            return Err(error);
        }
        let classes = class_map.map_or(0, |index| index as u8 + 1);
        Ok(abi::Entry { classes, ..codec::encode(entry, &next_hops) })
    }

    fn release(&mut self, raw: &abi::Entry) -> Result<()> {
        raw.next_hops().for_each(|index| self.next_hops.release(index));
        raw.class_map().into_iter().for_each(|index| self.class_slots.release(index));
        if let Some(id) = raw.sequence()
            && let Some(users) = self.sequence_users.get_mut(&id)
        {
            *users -= 1;
            if *users == 0 {
                self.sequence_users.remove(&id);
                self.sequences.remove(&id)?;
            }
        }
        Ok(())
    }

    /// Deals with what follows from a key's coming or going.
    fn note_presence(&mut self, key: Key, present: bool) -> Result<()> {
        match key {
            Key::Prefix(prefix, Origin::Static | Origin::Tunnel) => self.to_steer.push(prefix),
            Key::InterfaceLabel(id, _) => {
                let entries = self.spaces.entry(id).or_default();
                *entries = if present { *entries + 1 } else { entries.saturating_sub(1) };
                if optional(self.interfaces.get(&id.0, 0))?.is_some() {
                    self.accept_mpls(id, true)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn select(&mut self, key: abi::Key, selection: Selection) -> Result<()> {
        let old = optional(self.groups.get(&key, 0))?;
        let new = match selection {
            Selection::Working => None,
            // Any word but zero.
            Selection::Protection => Some(abi::Selection { label: 1, ..Zeroable::zeroed() }),
            Selection::Backup { slot, label, next_hop } => {
                let next_hop = self.next_hops.acquire(next_hop)? as u16;
                Some(abi::Selection { label: label.value(), next_hop, slot, is_backup: 1 })
            }
        };
        let written = match (new, old) {
            (Some(new), _) => self.groups.insert(key, new, 0),
            (None, Some(_)) => self.groups.remove(&key),
            (None, None) => Ok(()),
        };
        let unused = if written.is_ok() { old } else { new };
        if let Some(unused) = unused.filter(|unused| unused.is_backup != 0) {
            self.next_hops.release(unused.next_hop.into());
        }
        written.map_err(Error::inserting("groups on a backup"))
    }

    fn suppress(&mut self, key: Key, flags: u8) -> Result<()> {
        let key = key.canonical();
        let Some(mut raw) = self.store.get(key)? else { return Ok(()) };
        raw.flags = raw.flags & !(abi::SUPPRESSED | abi::BLOCKED) | flags;
        self.store.put(key, raw, |_, _| {}).map(drop)
    }

    fn configure(&mut self, settings: Settings) -> Result<()> {
        self.settings.hash_seed = settings.hash_seed;
        self.settings.model = codec::model_number(settings.model);
        self.settings.classes = settings.classes.into();
        Ok(self.router.set(0, self.settings, 0)?)
    }

    pub(crate) fn accept_mpls(&mut self, id: InterfaceId, accept: bool) -> Result<()> {
        let has_own_space = self.spaces.get(&id).is_some_and(|&entries| entries > 0);
        if accept {
            let written = self.interfaces.insert(id.0, u32::from(has_own_space), 0);
            written.map_err(Error::inserting("MPLS interfaces"))?;
        } else if optional(self.interfaces.get(&id.0, 0))?.is_some() {
            self.interfaces.remove(&id.0)?;
        }
        if id.0 < self.plain_ports.len() {
            self.plain_ports.set(id.0, u32::from(accept && !has_own_space), 0)?;
        }
        Ok(())
    }

    /// Whether an operator's entry sends `prefix` into an LSP.
    pub(crate) fn is_steered(&self, prefix: IpNetwork) -> bool {
        [Origin::Tunnel, Origin::Static].into_iter().any(|origin| {
            matches!(self.store.get(Key::Prefix(prefix, origin)), Ok(Some(raw)) if raw.legs > 0)
        })
    }

    pub(crate) fn read(&self, key: Key) -> Result<Option<Installed>> {
        let Some(raw) = self.store.get(key)? else { return Ok(None) };
        let Some(mut entry) = codec::decode(&raw, |index| self.next_hops.get(index)) else {
            return Ok(None);
        };
        entry.classes = raw.class_map().and_then(|index| self.class_slots.get(index));
        let selection = matches!(raw.action, abi::PROTECTED | abi::SELECTOR)
            .then(|| self.selection(abi::Key { space: raw.epoch.into(), id: raw.group }))
            .transpose()?;
        Ok(Some(Installed {
            key,
            entry,
            selection,
            counters: Counters { packets: raw.packets, bytes: raw.bytes },
            suppressed: raw.flags & abi::SUPPRESSED != 0,
            shadowed: self.store.is_shadowed(key),
            stale: raw.epoch != self.settings.epoch,
        }))
    }

    fn selection(&self, key: abi::Key) -> Result<Selection> {
        let Some(raw) = optional(self.groups.get(&key, 0))? else { return Ok(Selection::Working) };
        Ok(match self.next_hops.get(raw.next_hop.into()).filter(|_| raw.is_backup != 0) {
            Some(next_hop) => Selection::Backup {
                slot: raw.slot,
                label: Label::from_low_bits(raw.label),
                next_hop,
            },
            None => Selection::Protection,
        })
    }

    /// Removes the entry if an earlier run wrote it, and says whether it did.
    pub(crate) fn sweep_entry(&mut self, key: Key) -> Result<bool> {
        let stale = self.store.get(key)?.is_some_and(|raw| raw.epoch != self.settings.epoch);
        if stale { self.remove(key).map(|()| true) } else { Ok(false) }
    }

    pub(crate) fn sweep_group(&mut self, key: abi::Key) -> Result<()> {
        if key.space == u32::from(self.settings.epoch) {
            return Ok(());
        }
        self.select(key, Selection::Working)
    }
}
