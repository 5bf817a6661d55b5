//! The keys that one scan found best to drop.
//!
//! Looking at many keys for each eviction would be slow, and looking at few would pick badly. So one
//! scan of many keys shortlists the best victims, and serves many evictions.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::clock::{Nanos, SECOND};

/// About the most keys that one scan looks at. In a smaller store it sees them all.
pub(super) const SCAN: usize = 16_384;
/// One scanned key in this many is shortlisted, which bounds the mean cost of an eviction.
const SCANNED_PER_VICTIM: usize = 32;
/// Keys drain as time passes, so an older shortlist is made again.
const LIFE: Nanos = SECOND;

/// Gives the least item first.
pub(super) struct Shortlist<T> {
    items: BinaryHeap<Reverse<T>>,
    /// How many more evictions it serves before it is stale.
    uses_left: usize,
    scanned_at: Nanos,
}

impl<T: Ord> Default for Shortlist<T> {
    fn default() -> Self {
        Self { items: BinaryHeap::new(), uses_left: 0, scanned_at: 0 }
    }
}

impl<T: Ord> Shortlist<T> {
    /// Counts one eviction. False if the list is stale, and must be made again.
    pub(super) fn use_once(&mut self, now: Nanos) -> bool {
        let is_fresh = self.uses_left > 0 && now <= self.scanned_at + LIFE;
        self.uses_left = self.uses_left.saturating_sub(1);
        is_fresh
    }

    /// Adds a key that the scan could not rank.
    pub(super) fn push(&mut self, item: T) {
        if self.items.len() > 4 * SCAN / SCANNED_PER_VICTIM {
            // Keys keep coming just under the cap, and none is being evicted.
            *self = Self::default();
        }
        self.items.push(Reverse(item));
    }

    pub(super) fn first(&self) -> Option<&T> {
        self.items.peek().map(|Reverse(item)| item)
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.items.pop().map(|Reverse(item)| item)
    }
}

/// The least few of the items that a scan offers.
pub(super) struct Selection<T> {
    items: BinaryHeap<T>,
    most: usize,
}

impl<T: Ord> Selection<T> {
    /// For a scan of a store or table that holds this many keys.
    pub(super) fn among(held: usize) -> Self {
        let most = held.min(SCAN).div_ceil(SCANNED_PER_VICTIM);
        Self { items: BinaryHeap::with_capacity(most + 1), most }
    }

    pub(super) fn would_take(&self, item: &T) -> bool {
        self.items.len() < self.most || self.items.peek().is_some_and(|greatest| item < greatest)
    }

    pub(super) fn offer(&mut self, item: T) {
        if self.would_take(&item) {
            self.items.push(item);
            if self.items.len() > self.most {
                self.items.pop();
            }
        }
    }

    pub(super) fn finish(self, now: Nanos) -> Shortlist<T> {
        let items = self.items.into_iter().map(Reverse).collect();
        Shortlist { items, uses_left: self.most.max(1), scanned_at: now }
    }
}
