//! The router's one label allocator. A label is held by a [`LabelLease`] and returns when that drops.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::Label;

/// A range of labels. Clones share it, so that every protocol draws from one space.
///
/// Labels are handed out round the range, so one that was just freed rests for as long as possible
/// while packets that bear it drain from the network.
#[derive(Clone)]
pub struct LabelPool(Arc<Mutex<Bitmap>>);

/// Ownership of one label.
pub struct LabelLease {
    label: Label,
    pool: LabelPool,
}

struct Bitmap {
    first: u32,
    size: usize,
    /// One bit a label, grown on demand.
    taken: Vec<u64>,
    cursor: usize,
    in_use: usize,
    limit: usize,
}

impl Bitmap {
    fn take(&mut self, index: usize) -> bool {
        let (word, bit) = (index / 64, 1 << (index % 64));
        if word >= self.taken.len() {
            self.taken.resize(word + 1, 0);
        }
        let was_free = self.taken[word] & bit == 0;
        self.taken[word] |= bit;
        self.in_use += usize::from(was_free);
        was_free
    }
}

impl LabelPool {
    /// A pool of the unreserved labels in `range`.
    pub fn new(range: RangeInclusive<Label>) -> Self {
        let first = (*range.start()).max(Label::FIRST_UNRESERVED).value();
        let size = (range.end().value() + 1).saturating_sub(first) as usize;
        Self(Arc::new(Mutex::new(Bitmap {
            first,
            size,
            taken: Vec::new(),
            cursor: 0,
            in_use: 0,
            limit: size,
        })))
    }

    /// Stops [`allocate`](Self::allocate) once this many labels are leased, so that signalling
    /// promises no more than the forwarding table can hold.
    pub fn set_limit(&self, limit: usize) {
        let mut map = self.lock();
        map.limit = limit.min(map.size);
    }

    /// Goes on from a place in the range that `seed` picks. A router that has lost its tables does
    /// this, so that packets with the labels of its last run are dropped and not misdelivered.
    pub fn scatter(&self, seed: u64) {
        let mut map = self.lock();
        map.cursor = (seed % map.size.max(1) as u64) as usize;
    }

    /// The next free label, or `None` when all are taken.
    pub fn allocate(&self) -> Option<LabelLease> {
        let mut map = self.lock();
        while map.in_use < map.limit {
            let index = map.cursor;
            map.cursor = (index + 1) % map.size;
            if map.take(index) {
                return Some(self.lease(Label::from_low_bits(map.first + index as u32)));
            }
        }
        None
    }

    /// This very label, if it is in range and free.
    pub fn claim(&self, label: Label) -> Option<LabelLease> {
        let mut map = self.lock();
        let index = label.value().checked_sub(map.first)? as usize;
        (index < map.size && map.take(index)).then(|| self.lease(label))
    }

    /// How many labels are leased.
    pub fn in_use(&self) -> usize {
        self.lock().in_use
    }

    fn lease(&self, label: Label) -> LabelLease {
        LabelLease { label, pool: self.clone() }
    }

    fn lock(&self) -> MutexGuard<'_, Bitmap> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Default for LabelPool {
    fn default() -> Self {
        Self::new(Label::FIRST_UNRESERVED..=Label::MAX)
    }
}

impl fmt::Debug for LabelPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LabelPool").field("in_use", &self.in_use()).finish_non_exhaustive()
    }
}

impl LabelLease {
    /// The label held.
    pub fn label(&self) -> Label {
        self.label
    }
}

impl Drop for LabelLease {
    fn drop(&mut self) {
        let mut map = self.pool.lock();
        let index = (self.label.value() - map.first) as usize;
        map.taken[index / 64] &= !(1 << (index % 64));
        map.in_use -= 1;
    }
}

impl fmt::Debug for LabelLease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LabelLease").field(&self.label).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool(last: u32) -> LabelPool {
        LabelPool::new(Label::from_low_bits(0)..=Label::from_low_bits(last))
    }

    #[test]
    fn a_freed_label_is_reused_last() {
        let pool = pool(18);
        drop(pool.allocate());
        let leases: Vec<_> = std::iter::from_fn(|| pool.allocate()).collect();
        assert_eq!(leases.iter().map(|l| l.label().value()).collect::<Vec<_>>(), [17, 18, 16]);
        drop(leases);
        assert_eq!(pool.in_use(), 0);
    }

    #[test]
    fn a_claimed_label_is_not_handed_out_again() {
        let pool = pool(17);
        let _held = pool.claim(Label::FIRST_UNRESERVED).unwrap();
        assert!(pool.claim(Label::FIRST_UNRESERVED).is_none());
        assert!(pool.claim(Label::IMPLICIT_NULL).is_none());
        assert!(pool.claim(Label::MAX).is_none());
        assert_eq!(pool.allocate().unwrap().label().value(), 17);
    }
}
