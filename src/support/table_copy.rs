//! Turns a hash table that is behind a lock into bytes, a little at a time, so that nobody waits long for it.

use hashbrown::HashTable;

/// One step visits about this many entries, or makes this many bytes.
const STEP_ENTRIES: usize = 1_024;
const STEP_BYTES: usize = 64 * 1_024;
/// A table whose entries have moved this often is copied in one step.
const MAX_RESTARTS: u32 = 3;

/// A copy under way. It has every entry that was in the table throughout, and may have one twice.
pub(crate) struct TableCopy {
    bytes: Vec<u8>,
    /// The next bucket, until all have been seen.
    next: Option<usize>,
    layout: u32,
    restarts: u32,
}

impl TableCopy {
    /// Calls `step`, which takes the lock and calls [`step`](Self::step), until the copy is whole.
    pub(crate) fn make(mut step: impl FnMut(&mut Self)) -> Vec<u8> {
        let mut copy = Self { bytes: Vec::new(), next: Some(0), layout: 0, restarts: 0 };
        while copy.next.is_some() {
            step(&mut copy);
            // Outside the lock, since growing can take longer than a step does.
            if copy.next.is_some() {
                copy.bytes.reserve(2 * STEP_BYTES);
            }
        }
        copy.bytes
    }

    /// Has `put` write the next few entries. The table's owner changes `layout` whenever they may have
    /// moved to other buckets.
    pub(crate) fn step<T>(
        &mut self,
        table: &HashTable<T>,
        layout: u32,
        mut put: impl FnMut(&T, &mut Vec<u8>),
    ) {
        let mut first = self.next.take().unwrap_or(0);
        if std::mem::replace(&mut self.layout, layout) != layout && first > 0 {
            self.restarts += 1;
            self.bytes.clear();
            first = 0;
        }

        let mut entries = 0;
        let most_bytes = self.bytes.len() + STEP_BYTES;
        for bucket in first..table.num_buckets() {
            let has_done_enough = entries >= STEP_ENTRIES || self.bytes.len() >= most_bytes;
            if has_done_enough && self.restarts < MAX_RESTARTS {
                self.next = Some(bucket);
                return;
            }
            if let Some(entry) = table.get_bucket(bucket) {
                entries += 1;
                put(entry, &mut self.bytes);
            }
        }
    }
}

// No public call can change a table between two steps of its copy, so this is here and not in the suite.
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_that_keeps_growing_is_copied_whole() {
        let hash = |number: &u64| number.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32);
        let mut table = HashTable::new();
        let grow = |table: &mut HashTable<u64>, to: usize| {
            for number in table.len() as u64..to as u64 {
                table.insert_unique(hash(&number), number, hash);
            }
        };
        grow(&mut table, 3 * STEP_ENTRIES);

        let mut steps = 0;
        let bytes = TableCopy::make(|copy| {
            copy.step(&table, table.num_buckets() as u32, |it, out| out.extend(it.to_le_bytes()));
            steps += 1;
            let doubled = 2 * table.len();
            grow(&mut table, doubled);
        });

        let mut copied: Vec<_> =
            bytes.as_chunks().0.iter().map(|it| u64::from_le_bytes(*it)).collect();
        copied.sort_unstable();
        assert_eq!(steps, MAX_RESTARTS + 1);
        assert!(copied.into_iter().eq(0..table.len() as u64 / 2));
    }
}
