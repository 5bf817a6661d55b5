//! Keeps a shard's table the size of what it holds, a little at a time.

use hashbrown::HashTable;

use super::Shard;
use crate::clock::{Nanos, SECOND};
use crate::store::memory::capacity::Growth;
use crate::store::memory::entry::{Entry, Fingerprint, Standing};

/// State that has run out stays this long, so a steady client is not removed and added each time.
pub(in crate::store::memory) const GRACE: Nanos = SECOND;
/// Buckets looked at in one sweep. Each new key pays for one.
const SWEEP: usize = 4;

impl Shard {
    /// Adds an absent key. Returns the growth net of what was swept.
    pub(super) fn insert(&mut self, entry: Entry) -> Growth {
        let swept = self.sweep();
        if self.entries.len() == self.entries.capacity() {
            // Left to itself the table would also double when removals have merely worn it out.
            self.rebuild();
        }
        self.entries.insert_unique(entry.key().hash, entry, |entry| entry.key().hash);
        swept + 1
    }

    fn rebuild(&mut self) {
        let mut table = HashTable::with_capacity(self.entries.len() + self.entries.len() / 8 + 1);
        for entry in self.entries.drain() {
            table.insert_unique(entry.key().hash, entry, |entry| entry.key().hash);
        }
        self.entries = table;
        self.annex.change_layout();
    }

    /// About one visit in 256 pays for a sweep.
    #[inline(always)]
    pub(super) fn sweep_at_times(&mut self, visited: Fingerprint) -> Growth {
        if (self.latest ^ visited.hash) as u8 == 0 { self.sweep() } else { 0 }
    }

    pub(in crate::store::memory) fn clear(&mut self) -> Growth {
        -(std::mem::take(&mut self.entries).len() as Growth)
    }

    /// Removes what has run out from the next few buckets.
    pub(super) fn sweep(&mut self) -> Growth {
        let mut growth = 0;
        if !self.config.is_filling(self.latest) {
            for bucket in self.advance_cursor(SWEEP) {
                if let Ok(entry) = self.entries.get_bucket_entry(bucket)
                    && entry.get().expiry(&self.config.params) < self.latest.saturating_sub(GRACE)
                {
                    entry.remove();
                    growth -= 1;
                }
            }
        }
        self.shrink_if_sparse();
        growth
    }

    fn shrink_if_sparse(&mut self) {
        if self.entries.num_buckets() > 8 * self.entries.len().max(4) {
            self.rebuild();
        }
    }

    /// The next buckets, up to the table's end. After that the cursor is back at zero.
    fn advance_cursor(&mut self, buckets: usize) -> std::ops::Range<usize> {
        let all = self.entries.num_buckets();
        let cursor = self.annex.cursor();
        let start = *cursor;
        let end = (start + buckets).min(all);
        *cursor = if end < all { end } else { 0 };
        start..end
    }

    pub(in crate::store::memory) fn len(&self) -> usize {
        self.entries.len()
    }

    /// Removes every key that ran out by `cutoff`, and shows `see` the rest if it is given.
    pub(in crate::store::memory) fn scan(
        &mut self,
        now: Nanos,
        cutoff: Nanos,
        mut see: Option<impl FnMut(Fingerprint, Standing)>,
    ) -> Growth {
        let now = self.observe(now);
        let before = self.entries.len();
        let keep_all = self.config.is_filling(now);
        self.entries.retain(|entry| {
            let keep = keep_all || entry.expiry(&self.config.params) > cutoff;
            if keep && let Some(see) = &mut see {
                see(entry.key(), entry.standing(&self.config.params, now));
            }
            keep
        });
        self.shrink_if_sparse();
        self.entries.len() as Growth - before as Growth
    }

    /// Shows `see` the fullness and limit of every key, and removes all that have run out.
    pub(in crate::store::memory) fn survey(
        &mut self,
        now: Nanos,
        mut see: impl FnMut(f64, u32),
    ) -> Growth {
        let now = self.observe(now);
        let before = self.entries.len();
        let keep_all = self.config.is_filling(now);
        self.entries.retain(|entry| {
            let fullness = entry.fullness(&self.config.params, now);
            see(fullness, entry.params(&self.config.params).limit);
            keep_all || fullness > 0.0
        });
        self.shrink_if_sparse();
        self.entries.len() as Growth - before as Growth
    }
}
