//! Decides a batch, with all its keys locked at once.

use std::sync::Arc;

use super::capacity::Capacity;
use super::settings::MemoryStore;
use super::shard::Amended;
use super::table::KeyTable;
use super::upkeep::Upkeep;
use crate::algorithm::Params;
use crate::batch::{Ask, Batch, HoldId, KeyCharge, Question, Receipt, Venue};
use crate::clock::{Clock, Nanos};
use crate::error::{ConfigError, ConfigErrorKind};
use crate::key::KeyHash;
use crate::store::amendment::{Amendment, Change};
use crate::store::rule::StoreRules;

/// The most locks that are held by recursion, which is quicker than keeping a list of them.
const MAX_NESTED: usize = 16;

/// The store that counts in this process.
pub(crate) struct Memory {
    pub(super) upkeep: Upkeep,
}

impl Memory {
    pub(crate) fn new(settings: &MemoryStore, clock: &Clock) -> Result<Self, ConfigError> {
        if settings.max_keys == 0 {
            return Err(ConfigErrorKind::Store.error(
                "the memory store's max_keys is zero",
                "allow more keys than you expect clients",
            ));
        }
        Ok(Self { upkeep: Upkeep::new(settings.max_keys, clock.clone()) })
    }

    pub(in crate::store) fn capacity(&self) -> &Capacity {
        &self.upkeep.capacity
    }

    pub(crate) fn open(&self, params: Params, is_keyed: bool, now: Nanos) -> Arc<KeyTable> {
        self.open_with(params, is_keyed, now, |_| {})
    }

    /// `fill` sees the table before upkeep does.
    pub(super) fn open_with(
        &self,
        params: Params,
        is_keyed: bool,
        born: Nanos,
        fill: impl FnOnce(&KeyTable),
    ) -> Arc<KeyTable> {
        let table = Arc::new(KeyTable::new(&self.upkeep.capacity, params, is_keyed, born));
        fill(&table);
        self.upkeep.add(&table);
        table
    }

    /// Gives a verdict to each charge that awaits one from memory. If that is what is asked, it commits
    /// them too, unless something in the batch blocks the request.
    #[inline(always)]
    pub(crate) fn decide(&self, rules: &(impl StoreRules + ?Sized), batch: &mut Batch, ask: Ask) {
        let Batch { charges, question, .. } = batch;
        self.upkeep.sweep_if_due(question.now);

        let charges = &mut charges[..];
        let mut commit = TwoPhase { rules, question, newcomers: Vec::new() };
        if charges.len() == 1 || commit.can_nest(charges) {
            commit.nested(charges, ask == Ask::Commit);
        } else {
            commit.in_two_passes(charges, ask == Ask::Commit);
        }

        if !commit.newcomers.is_empty() {
            self.make_room(&commit.newcomers, question.now);
        }
    }

    /// Brings the store back under its cap, so that each request pays for the keys it adds.
    #[cold]
    fn make_room(&self, newcomers: &[(&KeyTable, KeyHash)], now: Nanos) {
        for (unpaid, (table, key)) in newcomers.iter().enumerate().rev() {
            self.upkeep.make_room(table, *key, unpaid, now);
        }
    }

    /// Undoes a whole charge.
    pub(in crate::store) fn refund(&self, table: &KeyTable, receipt: &Receipt, now: Nanos) {
        let Receipt { key, hold, params, refund, .. } = *receipt;
        if hold.is_none() {
            return table.undo(key, &params, refund, now);
        }
        self.amend(table, (key, hold), &Amendment::last(Change::Lower(refund.cost)), 1, now);
    }

    /// Changes an open request's charge or, with no `hold`, only its key. Each unit of an excess
    /// takes `weight` of the key's.
    pub(in crate::store) fn amend(
        &self,
        table: &KeyTable,
        (key, hold): (KeyHash, Option<HoldId>),
        amendment: &Amendment,
        weight: u32,
        now: Nanos,
    ) -> Amended {
        let (amended, growth) = table.lock(key).amend(key.into(), hold, amendment, weight, now);
        if table.resized(growth) {
            self.upkeep.make_room(table, key, 0, now);
        }
        amended
    }

    /// Gives a key a state that was counted elsewhere.
    #[cfg(feature = "redis")]
    pub(crate) fn restore(
        &self,
        table: &KeyTable,
        key: KeyHash,
        state: crate::algorithm::BoxedState,
        overwrite: super::Overwrite,
        now: Nanos,
    ) {
        self.upkeep.sweep_if_due(now);
        let growth = table.lock(key).restore(key.into(), state, overwrite, now);
        if table.resized(growth) {
            self.upkeep.make_room(table, key, 0, now);
        }
    }

    /// Gives a key its whole allowance back.
    pub(crate) fn reset(&self, table: &Arc<KeyTable>, key: KeyHash, now: Nanos) {
        let growth = table.lock(key).reset(key.into(), now);
        if table.resized(growth) {
            self.upkeep.make_room(table, key, 0, now);
        }
    }
}

/// One batch's commit.
struct TwoPhase<'a, R: ?Sized> {
    rules: &'a R,
    question: &'a Question,
    /// The keys that it has added to a store that is near its cap, the last charge's first.
    newcomers: Vec<(&'a KeyTable, KeyHash)>,
}

impl<'a, R: StoreRules + ?Sized> TwoPhase<'a, R> {
    #[inline]
    fn table(&self, charge: &KeyCharge) -> &'a KeyTable {
        self.rules.store_rule(charge.rule).table()
    }

    #[inline]
    fn lock_order(&self, charge: &KeyCharge) -> u64 {
        self.table(charge).lock_order(charge.key)
    }

    /// Puts the charges in the order of locking. True if they are few, and each has its own shard.
    #[inline]
    fn can_nest(&self, charges: &mut [KeyCharge]) -> bool {
        if !self.ascend(charges) {
            charges.sort_unstable_by_key(|charge| self.lock_order(charge));
            return self.ascend(charges) && charges.len() <= MAX_NESTED;
        }
        charges.len() <= MAX_NESTED
    }

    #[inline]
    fn ascend(&self, charges: &[KeyCharge]) -> bool {
        let mut least = 0;
        for charge in charges {
            let order = self.lock_order(charge);
            if order < least {
                return false;
            }
            least = order + 1;
        }
        true
    }

    /// Checks each charge on the way in, and commits it on the way out. `passes` is whether all those
    /// before did. Returns whether the batch is admitted.
    #[inline(always)]
    fn nested(&mut self, charges: &mut [KeyCharge], passes: bool) -> bool {
        let [charge, rest @ ..] = charges else { return passes };
        if !charge.awaits(Venue::Memory) {
            return self.nested_rest(rest, passes && !charge.blocks());
        }
        let table = self.table(charge);
        let decided = table.lock(charge.key).decide(charge, self.question, |blocks| {
            let passes = passes && !blocks;
            if rest.is_empty() { passes } else { self.nested_rest(rest, passes) }
        });
        if table.resized(decided.growth) {
            self.newcomers.push((table, charge.key));
        }
        decided.is_admitted
    }

    /// Breaks the recursion, so that its first step can be inlined.
    #[inline(never)]
    fn nested_rest(&mut self, charges: &mut [KeyCharge], passes: bool) -> bool {
        self.nested(charges, passes)
    }

    /// Locks each shard once, however many keys it has. The first pass only checks. The second looks
    /// each key up afresh, because adding one key can move another.
    #[inline(never)]
    fn in_two_passes(&mut self, charges: &mut [KeyCharge], commits: bool) {
        let mut is_admitted = commits && !charges.iter().any(KeyCharge::blocks);
        let mut open: Vec<_> =
            charges.iter_mut().filter(|charge| charge.awaits(Venue::Memory)).collect();
        let mut shards: Vec<_> = (open
            .chunk_by_mut(|a, b| self.lock_order(a) == self.lock_order(b)))
        .map(|charges| (self.table(charges[0]).lock(charges[0].key), charges))
        .collect();

        for is_second_pass in [false, true] {
            for (shard, charges) in &mut shards {
                for charge in charges.iter_mut() {
                    let decided = shard.decide(charge, self.question, |blocks| {
                        is_admitted &= !blocks;
                        is_second_pass
                    });
                    if self.table(charge).resized(decided.growth) {
                        self.newcomers.insert(0, (self.table(charge), charge.key));
                    }
                }
            }
            if !is_admitted {
                break;
            }
        }
    }
}
