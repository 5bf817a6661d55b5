//! The number of keys that a store holds, across all its rules, and the cap on it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64};

use parking_lot::Mutex;

/// A change in the number of keys.
pub(super) type Growth = isize;

/// A store's count of keys, and its cap.
pub(in crate::store) struct Capacity {
    cap: usize,
    held: AtomicIsize,
    evicted: AtomicU64,
    /// Tables that have gained their first key, by serial number, until the directory lists them.
    newly_active: Mutex<Vec<u64>>,
}

impl Capacity {
    pub(super) fn new(cap: usize) -> Self {
        Self {
            cap,
            held: AtomicIsize::new(0),
            evicted: AtomicU64::new(0),
            newly_active: Mutex::default(),
        }
    }

    pub(in crate::store) fn cap(&self) -> usize {
        self.cap
    }

    /// How many of the newest keys are spared from eviction.
    pub(super) fn probation(&self) -> usize {
        (self.cap / 100).max(1)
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

    /// Records a change in the number of keys. True if it is growth to near the cap or beyond.
    pub(super) fn resized(&self, growth: Growth) -> bool {
        let held = self.held.fetch_add(growth, Relaxed) + growth;
        growth > 0 && held.max(0) as usize > self.cap - self.probation()
    }

    pub(super) fn note_active(&self, table: u64) {
        self.newly_active.lock().push(table);
    }

    pub(super) fn take_newly_active(&self) -> Vec<u64> {
        std::mem::take(&mut self.newly_active.lock())
    }
}
