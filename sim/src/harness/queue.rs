//! What is to happen, by time and then by order of arrival.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use slab::Slab;

pub(super) struct Queue<T> {
    /// Only keys are sifted, since packets are large.
    order: BinaryHeap<Reverse<(Instant, u64, usize)>>,
    items: Slab<T>,
    pushed: u64,
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self { order: BinaryHeap::new(), items: Slab::new(), pushed: 0 }
    }
}

impl<T> Queue<T> {
    pub(super) fn push(&mut self, at: Instant, item: T) {
        self.pushed += 1;
        self.order.push(Reverse((at, self.pushed, self.items.insert(item))));
    }

    pub(super) fn earliest(&self) -> Option<Instant> {
        self.order.peek().map(|&Reverse((at, ..))| at)
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.order.pop().map(|Reverse((.., key))| self.items.remove(key))
    }
}
