//! Counts in this process: a table for each rule, split into locked shards, under one cap on keys.

mod capacity;
mod entry;
mod shard;
mod table;

use std::sync::Arc;

use smallvec::SmallVec;

use self::capacity::Capacity;
pub(crate) use self::table::KeyTable;
use super::{Batch, Book, Charge, Want};
use crate::algorithm::Params;
use crate::clock::Nanos;
use crate::error::ConfigError;

/// Keeps counts in this process. This is the default store.
///
/// It grows as keys arrive, up to a hard cap, and reclaims state that has run out a little at a
/// time as requests pass. At the cap it drops the keys that have used least of their allowance, so
/// a flood of new keys neither frees a client at its limit nor locks newcomers out. Dropping state
/// that still counted is logged and shows in [`Stats`](crate::Stats).
///
/// ```
/// use tower_weir::{MemoryStore, Quota, RateLimitLayer};
///
/// let limits = RateLimitLayer::builder()
///     .per_user(Quota::per_second(10))
///     .store(MemoryStore::with_max_keys(10_000_000))
///     .build()?;
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Debug, Clone)]
pub struct MemoryStore {
    max_keys: usize,
}

impl MemoryStore {
    /// A store of at most `max_keys` keys. A client takes one key in each keyed rule that it meets.
    pub fn with_max_keys(max_keys: usize) -> Self {
        Self { max_keys }
    }
}

/// A store of at most 1,000,000 keys.
impl Default for MemoryStore {
    fn default() -> Self {
        Self::with_max_keys(1_000_000)
    }
}

pub(crate) struct Memory {
    capacity: Arc<Capacity>,
}

impl Memory {
    pub(crate) fn new(settings: &MemoryStore) -> Result<Self, ConfigError> {
        if settings.max_keys == 0 {
            return Err(ConfigError::new(
                "the memory store's max_keys is zero",
                "allow more keys than you expect clients",
            ));
        }
        Ok(Self { capacity: Arc::new(Capacity::new(settings.max_keys)) })
    }

    pub(crate) fn open(&self, params: Params, keyed: bool, now: Nanos) -> Arc<KeyTable> {
        KeyTable::new(&self.capacity, params, keyed, now)
    }

    pub(crate) fn keys_held(&self) -> usize {
        self.capacity.held()
    }

    pub(crate) fn keys_evicted(&self) -> u64 {
        self.capacity.evicted()
    }

    /// A short cut for the usual request, whose keys are all known and all have room. It takes every
    /// want, and gives each its usage if `report`. Otherwise it changes nothing and is false.
    #[inline(always)]
    pub(crate) fn take_at_once(
        books: &[Book],
        wants: &mut [Want],
        now: Nanos,
        report: bool,
    ) -> bool {
        let [want, others @ ..] = wants else { return true };
        let (mut shard, key) = books[want.rule].table.lock(want.id);
        let others_agree = || others.is_empty() || Self::take_the_rest(books, others, now, report);
        shard.take_at_once((key, want), now, report, others_agree).is_some()
    }

    /// The recursion keeps each lock on the stack. This step of it lets the first be inlined.
    #[inline(never)]
    fn take_the_rest(books: &[Book], wants: &mut [Want], now: Nanos, report: bool) -> bool {
        Self::take_at_once(books, wants, now, report)
    }

    /// Rules on the charges that `mine` picks, with all their keys locked at once. If `may_charge`
    /// and none of them blocks the request, they are all taken, and the answer is true.
    #[inline]
    pub(crate) fn decide(
        &self,
        books: &[Book],
        batch: &mut Batch,
        mine: impl Fn(&Charge) -> bool,
        may_charge: bool,
    ) -> bool {
        let (now, timeout, report) = (batch.now, batch.timeout, batch.report);
        let mut admitted = may_charge;
        let mut open = SmallVec::<[_; 4]>::new();
        for charge in batch.charges.iter_mut().filter(|charge| mine(charge)) {
            let book = &books[charge.rule];
            let (mut shard, key) = book.table.lock(charge.id);
            let draft = shard.assess(key, charge, now, timeout);
            admitted &= charge.verdict.passes() || book.shadow;
            open.push((shard, draft, charge));
        }

        let mut grew = false;
        while let Some((mut shard, draft, charge)) = open.pop() {
            let take = admitted && charge.verdict.passes() && charge.cost > 0;
            let change = shard.conclude(&draft, charge, take, report || !admitted);
            grew |= books[charge.rule].table.resized(change);
        }
        drop(open);

        if grew {
            self.make_room(books, batch);
        }
        admitted
    }

    /// Brings the store back under its cap, so that each request pays for the keys it adds.
    #[cold]
    fn make_room(&self, books: &[Book], batch: &Batch) {
        for charge in batch.charges.iter().filter(|charge| charge.mark.is_some()) {
            self.capacity.make_room(&books[charge.rule].table, charge.id, batch.now);
        }
    }
}
