//! A map for what is kept about keys beside their counts.

use std::collections::HashMap;

use super::hash::{KeyHash, random_hasher};
use crate::clock::{Nanos, SECOND};

const PURGE_INTERVAL: Nanos = SECOND;

/// A bounded map by key, which drops what has run out as it grows.
pub(crate) struct BoundedMap<T> {
    pub(crate) entries: HashMap<KeyHash, T, ahash::RandomState>,
    max_keys: usize,
    /// It is purged at this size, which doubles with what stays, so that each key pays for one visit.
    purge_at: usize,
    purged: Option<Nanos>,
}

impl<T> BoundedMap<T> {
    pub(crate) fn new(max_keys: usize) -> Self {
        let entries = HashMap::with_hasher(random_hasher());
        Self { entries, max_keys, purge_at: 0, purged: None }
    }

    /// Whether `key` has a place or can get one. What is no longer `live` is dropped as the table
    /// grows, and what is not `vital` when it is full.
    pub(crate) fn make_room(
        &mut self,
        key: KeyHash,
        now: Nanos,
        live: impl Fn(&T) -> bool,
        vital: impl Fn(&T) -> bool,
    ) -> bool {
        if self.entries.contains_key(&key) {
            return true;
        }
        if self.entries.len() >= self.purge_at
            && self.purged.is_none_or(|then| now >= then + PURGE_INTERVAL)
        {
            self.entries.retain(|_, entry| live(entry));
            if self.entries.len() >= self.max_keys {
                self.entries.retain(|_, entry| vital(entry));
            }
            self.purge_at = (2 * self.entries.len()).min(self.max_keys);
            self.entries.shrink_to(self.purge_at);
            self.purged = Some(now);
        }
        self.entries.len() < self.max_keys
    }
}
