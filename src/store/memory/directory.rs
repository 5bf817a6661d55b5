//! A store's tables. Those that hold keys take turns, so rules that are idle cost a scan nothing.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use super::capacity::Capacity;
use super::table::KeyTable;

/// All of a store's tables, and the turns of those that hold keys.
#[derive(Default)]
pub(super) struct Directory {
    /// By serial number.
    tables: HashMap<u64, Weak<KeyTable>>,
    /// Those that may hold keys, next in turn first.
    active: VecDeque<u64>,
}

impl Directory {
    pub(super) fn add(&mut self, table: &Arc<KeyTable>) {
        // Only before the map would grow, so that adding many rules takes linear time.
        if self.tables.len() == self.tables.capacity() {
            self.tables.retain(|_, table| table.strong_count() > 0);
            self.tables.reserve(self.tables.len());
        }
        self.tables.insert(table.serial(), Arc::downgrade(table));
    }

    pub(super) fn get(&self, serial: u64) -> Option<Arc<KeyTable>> {
        self.tables.get(&serial)?.upgrade()
    }

    pub(super) fn all(&self) -> impl Iterator<Item = Arc<KeyTable>> {
        self.tables.values().filter_map(Weak::upgrade)
    }

    /// How many rules hold keys that count toward the cap, shadow rules aside.
    pub(super) fn enforced_rules(&mut self, capacity: &Capacity) -> usize {
        self.active.extend(capacity.take_newly_active());
        let tables = self.active.iter().filter_map(|&serial| self.get(serial));
        tables.filter(|table| table.is_capped() && !table.is_shadow() && table.held() > 0).count()
    }

    /// Each table that holds keys once, starting where the last round stopped.
    pub(super) fn round(&mut self, capacity: &Capacity) -> Round<'_> {
        self.active.extend(capacity.take_newly_active());
        Round { left: self.active.len(), directory: self }
    }
}

/// One pass over the tables that hold keys.
pub(super) struct Round<'a> {
    directory: &'a mut Directory,
    left: usize,
}

impl Round<'_> {
    /// At most this many tables are still to come.
    pub(super) fn left(&self) -> usize {
        self.left
    }
}

impl Iterator for Round<'_> {
    type Item = Arc<KeyTable>;

    fn next(&mut self) -> Option<Arc<KeyTable>> {
        loop {
            self.left = self.left.checked_sub(1)?;
            let serial = self.directory.active.pop_front()?;
            if let Some(table) = self.directory.get(serial).filter(|table| table.stays_active()) {
                self.directory.active.push_back(serial);
                return Some(table);
            }
        }
    }
}
