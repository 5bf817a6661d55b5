//! The number of keys that a store holds, across all its rules, and the cap on it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

/// A change in the number of keys.
pub(super) type Growth = isize;

pub(in crate::store) struct Capacity {
    cap: usize,
    held: AtomicIsize,
    evicted: AtomicU64,
}

impl Capacity {
    pub(super) fn new(cap: usize) -> Self {
        Self { cap, held: AtomicIsize::new(0), evicted: AtomicU64::new(0) }
    }

    pub(super) fn cap(&self) -> usize {
        self.cap
    }

    pub(in crate::store) fn held(&self) -> usize {
        self.held.load(Relaxed).max(0) as usize
    }

    /// How many keys have been dropped while they still counted.
    pub(in crate::store) fn evicted(&self) -> u64 {
        self.evicted.load(Relaxed)
    }

    pub(super) fn count_eviction(&self) {
        self.evicted.fetch_add(1, Relaxed);
    }

    /// Records a change in the number of keys. True if it is growth beyond the cap.
    pub(super) fn resized(&self, growth: Growth) -> bool {
        let held = self.held.fetch_add(growth, Relaxed) + growth;
        growth > 0 && held.max(0) as usize > self.cap
    }
}
