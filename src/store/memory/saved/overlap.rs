//! What a process keeps while an older one still has the file, to take it over correctly.

use std::collections::HashSet;
use std::sync::Arc;

use crate::batch::HoldId;
use crate::key::KeyHash;
use crate::store::memory::shard::SavedHold;
use crate::store::memory::table::KeyTable;

/// Further resets are merged as if they had not been made.
const MAX_RESETS: usize = 1_000_000;

/// How this process's counts stand to the file that it started from.
#[derive(Default)]
pub(super) struct Overlap {
    /// The other process's open requests. They are open here too, so that they earn no ban or alert.
    inherited: Vec<(Arc<KeyTable>, KeyHash, HoldId)>,
    /// The keys that no longer have the file's count, by their table's serial.
    resets: HashSet<(u64, KeyHash)>,
}

impl Overlap {
    pub(super) fn inherit(&mut self, table: &Arc<KeyTable>, holds: Vec<(KeyHash, SavedHold)>) {
        for (key, hold) in holds {
            let id = table.lock(key).inherit(key.into(), hold);
            self.inherited.extend(id.map(|id| (table.clone(), key, id)));
        }
    }

    pub(super) fn note_reset(&mut self, table: &KeyTable, key: KeyHash) {
        if self.resets.len() < MAX_RESETS {
            self.resets.insert((table.serial(), key));
        }
    }

    pub(super) fn was_reset(&self, table: &KeyTable, key: KeyHash) -> bool {
        self.resets.contains(&(table.serial(), key))
    }

    /// The other process has gone, and its requests with it.
    pub(super) fn end(self) {
        for (table, key, id) in self.inherited {
            table.lock(key).close_inherited(key.into(), id);
        }
    }
}
