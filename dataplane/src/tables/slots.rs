//! Values that many entries share, which the programs reach by an index into an array.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

#[derive(Debug)]
pub(super) struct Slots<T> {
    /// Each value with the number of its users.
    slots: Vec<Option<(T, usize)>>,
    indexes: HashMap<T, u32>,
    /// Oldest first, so that a packet in flight does not find its slot given to another value.
    free: VecDeque<u32>,
}

impl<T: Copy + Eq + Hash> Slots<T> {
    pub(super) fn new(capacity: u32) -> Self {
        Self { slots: Vec::new(), indexes: HashMap::new(), free: (0..capacity).collect() }
    }

    /// Adds a user of `value`. Gives its index and whether it is new, or `None` if there is no room.
    pub(super) fn acquire(&mut self, value: T) -> Option<(u32, bool)> {
        let known = self.index_of(value);
        let index = known.or_else(|| self.free.front().copied())?;
        self.adopt(index, value);
        Some((index, known.is_none()))
    }

    /// Adds a user of the slot at `index`, which holds `value`.
    pub(super) fn adopt(&mut self, index: u32, value: T) {
        if self.slots.len() <= index as usize {
            self.slots.resize(index as usize + 1, None);
        }
        let (_, users) = self.slots[index as usize].get_or_insert_with(|| {
            self.free.iter().position(|&free| free == index).and_then(|at| self.free.remove(at));
            self.indexes.insert(value, index);
            (value, 0)
        });
        *users += 1;
    }

    pub(super) fn release(&mut self, index: u32) {
        let Some(Some((value, users))) = self.slots.get_mut(index as usize) else { return };
        *users -= 1;
        if *users == 0 {
            self.indexes.remove(value);
            self.slots[index as usize] = None;
            self.free.push_back(index);
        }
    }

    pub(super) fn get(&self, index: u32) -> Option<T> {
        self.slots.get(index as usize)?.map(|(value, _)| value)
    }

    pub(super) fn index_of(&self, value: T) -> Option<u32> {
        self.indexes.get(&value).copied()
    }

    pub(super) fn values(&self) -> impl Iterator<Item = T> {
        self.indexes.keys().copied()
    }
}
