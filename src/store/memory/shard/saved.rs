//! A shard's keys on their way to a file, and back.

use super::Shard;
use crate::algorithm::Params;
use crate::clock::Nanos;
use crate::store::memory::entry::Entry;
use crate::support::table_copy::TableCopy;

impl Shard {
    /// Has `put` write the next few entries that matter at `cutoff`, each with the params that it is in.
    /// Returns the latest time that the shard has seen.
    pub(in crate::store::memory) fn copy_step(
        &self,
        copy: &mut TableCopy,
        cutoff: Nanos,
        put: &mut impl FnMut(&Entry, &Params, &mut Vec<u8>),
    ) -> Nanos {
        let shard = &self.config.params;
        let keeps_all = self.config.is_filling(cutoff);
        copy.step(&self.entries, self.annex.layout(), |entry, out| {
            if keeps_all || entry.expiry(shard) > cutoff {
                put(entry, entry.params(shard), out);
            }
        });
        self.latest
    }

    pub(in crate::store::memory) fn reserve(&mut self, keys: usize) {
        self.entries.reserve(keys, |entry| entry.key().hash);
    }

    /// Adds a key from a file, before the shard is in use.
    pub(in crate::store::memory) fn load(&mut self, entry: Entry) {
        let key = entry.key();
        self.entries.entry(key.hash, |it| it.key() == key, |it| it.key().hash).insert(entry);
    }
}
