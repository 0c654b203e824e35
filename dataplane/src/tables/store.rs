//! The two maps that hold entries, behind one kind of key.
//!
//! There is no copy in user space: a million entries cost the daemon nothing, and what is shown is
//! what forwards.

use std::collections::BTreeMap;

use aya::maps::{HashMap, LpmTrie, MapData, MapError};
use ipnetwork::IpNetwork;
use switchback_mpls::fib::{Key, Origin};

use super::codec::{self, decode_key, encode_key};
use crate::abi;
use crate::error::{Error, Result};
use crate::programs::Programs;

const NO_SUCH_KEY: Error = Error::NotFound("the data plane has no table for this kind of key");

pub(crate) struct Store {
    entries: HashMap<MapData, abi::Key, abi::Entry>,
    prefixes: LpmTrie<MapData, abi::Address, abi::Entry>,
    /// The trie has room for one entry a prefix. These wait for one of an earlier origin to go.
    shadowed: BTreeMap<(IpNetwork, Origin), abi::Entry>,
}

impl Store {
    pub(crate) fn open(programs: &Programs) -> Result<Self> {
        let (entries, prefixes) = (programs.map("entries")?, programs.map("prefixes")?);
        Ok(Self { entries, prefixes, shadowed: BTreeMap::new() })
    }

    pub(crate) fn get(&self, key: Key) -> Result<Option<abi::Entry>> {
        let Key::Prefix(prefix, origin) = key else {
            return optional(self.entries.get(&encode_key(key).ok_or(NO_SUCH_KEY)?, 0));
        };
        let in_force = self.in_force(prefix)?.filter(|raw| codec::origin(raw.origin) == origin);
        Ok(in_force.or_else(|| self.shadowed.get(&(prefix, origin)).copied()))
    }

    /// Writes an entry, of which a packet sees either the old or the new, and gives the old.
    /// `inherit` may first carry something over.
    pub(crate) fn put(
        &mut self,
        key: Key,
        mut raw: abi::Entry,
        inherit: impl FnOnce(&mut abi::Entry, &abi::Entry),
    ) -> Result<Option<abi::Entry>> {
        let Key::Prefix(prefix, origin) = key else {
            let old = self.get(key)?.inspect(|old| inherit(&mut raw, old));
            let key = encode_key(key).ok_or(NO_SUCH_KEY)?;
            self.entries.insert(key, raw, 0).map_err(Error::inserting("labels and tunnels"))?;
            return Ok(old);
        };
        (raw.origin, raw.prefix_length) = (codec::origin_number(origin), prefix.prefix());
        let in_force = self.in_force(prefix)?;
        let own = in_force.filter(|other| other.origin == raw.origin);
        let old = own.or_else(|| self.shadowed.get(&(prefix, origin)).copied());
        old.inspect(|old| inherit(&mut raw, old));
        if in_force.is_some_and(|other| other.origin < raw.origin) {
            self.shadowed.insert((prefix, origin), raw);
            return Ok(old);
        }
        self.enforce(prefix, raw)?;
        if let Some(other) = in_force.filter(|_| own.is_none()) {
            self.shadowed.insert((prefix, codec::origin(other.origin)), other);
        }
        Ok(old)
    }

    pub(super) fn remove(&mut self, key: Key) -> Result<Option<abi::Entry>> {
        let Some(old) = self.get(key)? else { return Ok(None) };
        let Key::Prefix(prefix, origin) = key else {
            self.entries.remove(&encode_key(key).ok_or(NO_SUCH_KEY)?)?;
            return Ok(Some(old));
        };
        if self.shadowed.remove(&(prefix, origin)).is_none() {
            match self.shadowed.range((prefix, origin)..).next() {
                Some((&next, &raw)) if next.0 == prefix => {
                    self.enforce(prefix, raw)?;
                    self.shadowed.remove(&next);
                }
                _ => self.prefixes.remove(&abi::prefix_key(prefix))?,
            }
        }
        Ok(Some(old))
    }

    /// The keys in the kernel's maps. One that is removed meanwhile makes the kernel start again,
    /// so there may be repeats.
    pub(crate) fn keys(&self) -> Result<Vec<Key>> {
        let entries = self.entries.keys().map(|key| key.map(decode_key));
        let mut keys = entries.collect::<Result<Vec<_>, _>>()?;
        for key in self.prefixes.keys() {
            let Some(prefix) = abi::prefix_of(&key?) else { continue };
            keys.extend(
                self.in_force(prefix)?.map(|raw| Key::Prefix(prefix, codec::origin(raw.origin))),
            );
        }
        Ok(keys)
    }

    pub(crate) fn shadowed_keys(&self) -> impl Iterator<Item = Key> {
        self.shadowed.keys().map(|&(prefix, origin)| Key::Prefix(prefix, origin))
    }

    pub(super) fn is_shadowed(&self, key: Key) -> bool {
        matches!(key, Key::Prefix(prefix, origin) if self.shadowed.contains_key(&(prefix, origin)))
    }

    fn in_force(&self, prefix: IpNetwork) -> Result<Option<abi::Entry>> {
        let longest = optional(self.prefixes.get(&abi::prefix_key(prefix), 0))?;
        Ok(longest.filter(|raw| raw.prefix_length == prefix.prefix()))
    }

    fn enforce(&mut self, prefix: IpNetwork, raw: abi::Entry) -> Result<()> {
        let insert = |this: &mut Self| {
            let inserted = this.prefixes.insert(&abi::prefix_key(prefix), raw, 0);
            inserted.map_err(Error::inserting("prefixes"))
        };
        match insert(self) {
            // An older kernel's trie refuses even a replacement while it is full.
            Err(Error::Full(_)) if self.in_force(prefix)?.is_some() => {
                self.prefixes.remove(&abi::prefix_key(prefix))?;
                insert(self)
            }
            other => other,
        }
    }
}

pub(super) fn optional<T>(result: Result<T, MapError>) -> Result<Option<T>> {
    match result {
        Err(MapError::KeyNotFound) => Ok(None),
        other => Ok(Some(other?)),
    }
}
