//! A map for what is kept about keys beside their counts.

use std::collections::HashMap;

use hashbrown::HashTable;

use super::hash::{KeyHash, random_hasher};
use crate::clock::{Nanos, SECOND};
use crate::support::table_copy::TableCopy;

const PURGE_INTERVAL: Nanos = SECOND;

/// A map's entries, outside it.
pub(crate) type Pairs<T> = Vec<(KeyHash, T)>;

/// A bounded map by key, which drops what has run out as it grows.
pub(crate) struct BoundedMap<T> {
    entries: HashTable<(KeyHash, T)>,
    hasher: ahash::RandomState,
    /// See [`TableCopy::step`].
    layout: u32,
    max_keys: usize,
    /// It is purged at this size, which doubles with what stays, so that each key pays for one visit.
    purge_at: usize,
    purged: Option<Nanos>,
}

/// What another process has done to one key's value.
pub(crate) struct Edit<T> {
    key: KeyHash,
    before: Option<T>,
    after: Option<T>,
}

impl<T> BoundedMap<T> {
    pub(crate) fn new(max_keys: usize) -> Self {
        let entries = HashTable::new();
        Self { entries, hasher: random_hasher(), layout: 0, max_keys, purge_at: 0, purged: None }
    }

    pub(crate) fn get(&self, key: KeyHash) -> Option<&T> {
        if self.entries.is_empty() {
            return None;
        }
        self.entries.find(self.hasher.hash_one(key), |it| it.0 == key).map(|it| &it.1)
    }

    pub(crate) fn get_mut(&mut self, key: KeyHash) -> Option<&mut T> {
        self.entries.find_mut(self.hasher.hash_one(key), |it| it.0 == key).map(|it| &mut it.1)
    }

    /// It does not check the bound: see [`make_room`](Self::make_room).
    pub(crate) fn get_or_default(&mut self, key: KeyHash) -> &mut T
    where
        T: Default,
    {
        let Self { entries, hasher, layout, .. } = self;
        if entries.len() == entries.capacity() {
            *layout = layout.wrapping_add(1);
        }
        let entry =
            entries.entry(hasher.hash_one(key), |it| it.0 == key, |it| hasher.hash_one(it.0));
        &mut entry.or_insert_with(|| (key, T::default())).into_mut().1
    }

    pub(crate) fn remove(&mut self, key: KeyHash) {
        if let Ok(entry) = self.entries.find_entry(self.hasher.hash_one(key), |it| it.0 == key) {
            entry.remove();
        }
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
        if self.get(key).is_some() {
            return true;
        }
        if self.entries.len() >= self.purge_at
            && self.purged.is_none_or(|then| now >= then + PURGE_INTERVAL)
        {
            self.entries.retain(|(_, value)| live(value));
            if self.entries.len() >= self.max_keys {
                self.entries.retain(|(_, value)| vital(value));
            }
            self.purge_at = (2 * self.entries.len()).min(self.max_keys);
            self.entries.shrink_to(self.purge_at, |it| self.hasher.hash_one(it.0));
            self.layout = self.layout.wrapping_add(1);
            self.purged = Some(now);
        }
        self.entries.len() < self.max_keys
    }

    pub(crate) fn copy_step(
        &self,
        copy: &mut TableCopy,
        mut put: impl FnMut(KeyHash, &T, &mut Vec<u8>),
    ) {
        copy.step(&self.entries, self.layout, |(key, value), out| put(*key, value, out));
    }

    /// Makes an empty map ready for this many keys. One in use is left to grow, which holds nobody up as long.
    pub(crate) fn presize(&mut self, keys: usize) {
        if self.entries.is_empty() {
            self.entries = HashTable::with_capacity(keys);
            self.layout = self.layout.wrapping_add(1);
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyHash, &T)> {
        self.entries.iter().map(|(key, value)| (*key, value))
    }

    pub(crate) fn any(&self, holds: impl Fn(&T) -> bool) -> bool {
        self.entries.iter().any(|(_, value)| holds(value))
    }

    /// Makes the same edit here, even beyond the bound. If the value has changed here too, `combine`
    /// adds theirs to ours.
    pub(crate) fn apply(&mut self, edit: Edit<T>, combine: impl FnOnce(&mut T, T))
    where
        T: PartialEq + Default,
    {
        let Edit { key, before, after } = edit;
        let is_untouched = self.get(key) == before.as_ref();
        match (after, self.get_mut(key)) {
            (Some(theirs), Some(ours)) if !is_untouched => combine(ours, theirs),
            (Some(theirs), _) => *self.get_or_default(key) = theirs,
            (None, _) if is_untouched => self.remove(key),
            (None, _) => {}
        }
    }
}

impl<T: PartialEq> Edit<T> {
    /// The edits that lead from one copy of a map to another.
    pub(crate) fn between(before: Pairs<T>, after: Pairs<T>) -> Vec<Self> {
        let mut before: HashMap<_, _> = before.into_iter().collect();
        let edit = |(key, value)| Self { key, before: before.remove(&key), after: Some(value) };
        let mut edits: Vec<_> = after.into_iter().map(edit).collect();
        edits.retain(|edit| edit.before != edit.after);

        let removal = |(key, value)| Self { key, before: Some(value), after: None };
        edits.extend(before.into_iter().map(removal));
        edits
    }
}
