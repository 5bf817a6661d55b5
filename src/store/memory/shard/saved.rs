//! A shard's keys on their way to a file, and back.

use super::Shard;
use super::open::Part;
use crate::algorithm::{Params, Refund, Scale};
use crate::batch::HoldId;
use crate::clock::Nanos;
use crate::store::memory::entry::{Entry, Fingerprint};
use crate::support::table_copy::TableCopy;

/// An open request, as a file has it.
pub(in crate::store::memory) struct SavedHold {
    /// The units that it is known to have used.
    pub(in crate::store::memory) firm: u32,
    /// When each part of its charge stops counting, and its units.
    pub(in crate::store::memory) parts: Vec<(Nanos, u32)>,
}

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

    pub(in crate::store::memory) fn copy_holds(&self) -> Vec<(Fingerprint, SavedHold)> {
        let holds = self.annex.0.iter().flat_map(|parts| parts.open.holds());
        let saved = holds.map(|(key, hold)| {
            let parts = hold.parts.iter().map(|part| (part.refund.mark, part.refund.cost));
            (key, SavedHold { firm: hold.firm, parts: parts.collect() })
        });
        saved.collect()
    }

    /// Opens a request of another process's, if it has anything of a key's count.
    pub(in crate::store::memory) fn inherit(
        &mut self,
        key: Fingerprint,
        saved: SavedHold,
    ) -> Option<HoldId> {
        let params = self.params_of(key)?;
        let part =
            |(mark, units)| Part { refund: Refund::new(units, Scale::WHOLE, mark), weight: 1 };
        let mut parts = saved.parts.into_iter().map(part);
        let id = self.annex.open().add(key, None, &params, parts.next()?);

        let hold = self.annex.open_key(key)?.hold(id)?;
        hold.firm = saved.firm;
        hold.parts.extend(parts);
        Some(id)
    }

    pub(in crate::store::memory) fn close_inherited(&mut self, key: Fingerprint, id: HoldId) {
        self.annex.open().close(key, id);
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
