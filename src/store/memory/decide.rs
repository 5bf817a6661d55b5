//! Decides a batch, with all its keys locked at once.

use std::sync::Arc;

use smallvec::SmallVec;

use super::capacity::Capacity;
use super::eviction::Eviction;
use super::settings::MemoryStore;
use super::shard::Ending;
use super::table::KeyTable;
use crate::algorithm::Params;
use crate::clock::Nanos;
use crate::error::{ConfigError, ConfigErrorKind};
use crate::key_hash::KeyHash;
use crate::store::batch::{Batch, Source};
use crate::store::rule::StoreRules;

pub(crate) struct Memory {
    capacity: Arc<Capacity>,
    eviction: Eviction,
}

impl Memory {
    pub(crate) fn new(settings: &MemoryStore) -> Result<Self, ConfigError> {
        if settings.max_keys == 0 {
            return Err(ConfigErrorKind::Store.error(
                "the memory store's max_keys is zero",
                "allow more keys than you expect clients",
            ));
        }
        let capacity = Arc::new(Capacity::new(settings.max_keys));
        Ok(Self { eviction: Eviction::new(capacity.clone()), capacity })
    }

    pub(in crate::store) fn capacity(&self) -> &Capacity {
        &self.capacity
    }

    pub(crate) fn open(&self, params: Params, is_keyed: bool, now: Nanos) -> Arc<KeyTable> {
        let table = Arc::new(KeyTable::new(&self.capacity, params, is_keyed, now));
        self.eviction.enrol(&table);
        table
    }

    /// Gives a verdict to each charge that awaits one from memory. Commits them too, unless
    /// something in the batch blocks the request.
    #[inline]
    pub(crate) fn decide(&self, rules: &(impl StoreRules + ?Sized), batch: &mut Batch) {
        let is_over_cap = match &mut batch.charges[..] {
            // The same steps as for several, but with no lists to keep.
            [charge] if charge.awaits(Source::Memory) => {
                let table = &rules.store_rule(charge.rule).table;
                let mut shard = table.lock(charge.key);
                let prepared = shard.check(charge, batch.now, batch.timeout);
                let ending = Ending { commits: !charge.blocks(), wants_usage: batch.wants_usage };
                table.resized(shard.finish(charge, prepared, ending))
            }
            _ => Self::decide_several(rules, batch),
        };
        if is_over_cap {
            self.make_room(rules, batch);
        }
    }

    /// True if that put the store over its cap.
    fn decide_several(rules: &(impl StoreRules + ?Sized), batch: &mut Batch) -> bool {
        let mut commits = true;
        let mut order = SmallVec::<[(u64, usize); 8]>::new();
        for (index, charge) in batch.charges.iter().enumerate() {
            commits &= !charge.blocks();
            if charge.awaits(Source::Memory) {
                order.push((rules.store_rule(charge.rule).table.lock_order(charge.key), index));
            }
        }
        order.sort_unstable();

        // Two keys of one rule can be in one shard, which is then locked once for both.
        let mut shards = SmallVec::<[_; 4]>::new();
        let mut checked = SmallVec::<[_; 4]>::new();
        for in_one_shard in order.chunk_by(|a, b| a.0 == b.0) {
            let first = &batch.charges[in_one_shard[0].1];
            let table = &rules.store_rule(first.rule).table;
            let mut shard = table.lock(first.key);
            for &(_, index) in in_one_shard {
                let charge = &mut batch.charges[index];
                checked.push((index, shard.check(charge, batch.now, batch.timeout)));
                commits &= !charge.blocks();
            }
            shards.push((table, shard, in_one_shard.len()));
        }

        let ending = Ending { commits, wants_usage: batch.wants_usage };
        let mut checked = checked.iter().rev();
        let mut is_over_cap = false;
        while let Some((table, mut shard, keys)) = shards.pop() {
            for &(index, prepared) in checked.by_ref().take(keys) {
                let growth = shard.finish(&mut batch.charges[index], prepared, ending);
                is_over_cap |= table.resized(growth);
            }
        }
        is_over_cap
    }

    /// Brings the store back under its cap, so that each request pays for the keys it adds.
    #[cold]
    fn make_room(&self, rules: &(impl StoreRules + ?Sized), batch: &Batch) {
        for charge in batch.charges.iter().filter(|charge| charge.mark.is_some()) {
            self.eviction.make_room(&rules.store_rule(charge.rule).table, charge.key, batch.now);
        }
    }

    /// Gives a key its whole allowance back.
    pub(crate) fn reset(&self, table: &Arc<KeyTable>, key: KeyHash, now: Nanos) {
        let growth = table.lock(key).reset(key.into(), now);
        if table.resized(growth) {
            self.eviction.make_room(table, key, now);
        }
    }
}
