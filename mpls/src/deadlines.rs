//! Named timers that yield one next deadline.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

/// At most one deadline for each key. Trees, so that no operation ever pauses to rehash.
#[derive(Clone, Debug)]
pub struct Deadlines<K> {
    by_key: BTreeMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Ord + Copy> Deadlines<K> {
    /// Starts or moves a timer.
    pub fn set(&mut self, key: K, at: Instant) {
        if let Some(old) = self.by_key.insert(key, at) {
            self.by_time.remove(&(old, key));
        }
        self.by_time.insert((at, key));
    }

    /// Starts a timer, unless it will fire by `at` anyway.
    pub fn set_no_later(&mut self, key: K, at: Instant) {
        if self.get(key).is_none_or(|current| current > at) {
            self.set(key, at);
        }
    }

    /// Stops a timer, if it runs.
    pub fn cancel(&mut self, key: K) {
        if let Some(at) = self.by_key.remove(&key) {
            self.by_time.remove(&(at, key));
        }
    }

    /// When a timer fires.
    pub fn get(&self, key: K) -> Option<Instant> {
        self.by_key.get(&key).copied()
    }

    /// The earliest deadline.
    pub fn earliest(&self) -> Option<Instant> {
        self.by_time.first().map(|&(at, _)| at)
    }

    /// Takes the earliest timer, if it is due.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|&&(at, _)| at <= now)?;
        self.cancel(key);
        Some(key)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_moved_timer_fires_once_at_its_new_time() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut timers = Deadlines::default();
        timers.set('a', at(1));
        timers.set('b', at(2));
        timers.set('a', at(3));
        timers.set_no_later('b', at(9));
        assert_eq!(timers.pop_due(at(1)), None);
        assert_eq!([(); 3].map(|()| timers.pop_due(at(3))), [Some('b'), Some('a'), None]);
    }
}
