//! One locked hash table of keys. A charge takes two steps, so that every rule can be checked before
//! any is changed.

mod upkeep;

use std::sync::Arc;

use hashbrown::HashTable;

use super::capacity::Growth;
use super::entry::{Entry, Fingerprint};
use crate::algorithm::{Demand, PackedState, Params, Refund, State};
use crate::clock::Nanos;
use crate::store::batch::Charge;

/// What all the shards of one table have in common.
#[derive(Debug)]
pub(super) struct ShardConfig {
    /// What inline entries are counted in.
    pub(super) params: Params,
    /// When the rule was created.
    pub(super) born: Nanos,
}

impl ShardConfig {
    /// Whether an absent key has less than a whole allowance, so that a full one must be stored.
    fn is_filling(&self, now: Nanos) -> bool {
        self.params.expiry(State::packed(self.params.blank(self.born))) > now
    }
}

#[derive(Debug)]
pub(super) struct Shard {
    entries: HashTable<Entry>,
    config: Arc<ShardConfig>,
    /// Threads read the clock before they get the lock. Time must not run backwards for that.
    latest: Nanos,
    /// The next bucket to sweep or sample.
    cursor: u32,
    /// Counts charges, and a sweep is due each time that it wraps.
    visits: u8,
}

/// What [`Shard::check`] found, valid while the lock is held.
#[derive(Clone, Copy)]
pub(super) struct Prepared {
    bucket: Option<usize>,
    next: PackedState,
}

/// How a whole batch ends.
#[derive(Clone, Copy)]
pub(super) struct Ending {
    pub(super) commits: bool,
    /// A refused batch gets its usage even without this.
    pub(super) wants_usage: bool,
}

impl Shard {
    pub(super) fn new(config: Arc<ShardConfig>) -> Self {
        Self { entries: HashTable::new(), config, latest: 0, cursor: 0, visits: 0 }
    }

    #[inline]
    fn find(&self, key: Fingerprint) -> Option<usize> {
        self.entries.find_bucket_index(key.hash, |entry| entry.key() == key)
    }

    #[inline]
    fn observe(&mut self, now: Nanos) -> Nanos {
        self.latest = self.latest.max(now);
        self.latest
    }

    /// Gives `charge` its verdict, and takes nothing.
    #[inline]
    pub(super) fn check(
        &mut self,
        charge: &mut Charge,
        now: Nanos,
        timeout: Option<Nanos>,
    ) -> Prepared {
        let demand = Demand { now: self.observe(now), cost: charge.cost, timeout };
        let bucket = self.find(charge.key.into());
        let ShardConfig { params, born } = &*self.config;
        let in_force = charge.in_force(params);
        let checked = match bucket.and_then(|bucket| self.entries.get_bucket_mut(bucket)) {
            Some(entry) => {
                entry.prepare(charge.own_params(), params, demand.now);
                entry.check(in_force, demand)
            }
            None => in_force.check(State::packed(charge.configured(params).blank(*born)), demand),
        };
        charge.verdict = Some(checked.verdict);
        Prepared { bucket, next: checked.next }
    }

    /// Commits a checked charge if it is to be, and gives it its usage if that is wanted.
    #[inline]
    pub(super) fn finish(
        &mut self,
        charge: &mut Charge,
        prepared: Prepared,
        ending: Ending,
    ) -> Growth {
        let key = Fingerprint::from(charge.key);
        let commits = ending.commits && !charge.is_refused() && charge.cost > 0;
        let wants_usage = ending.wants_usage || !ending.commits;
        let now = self.latest;

        // Adding another of the batch's keys may have moved this one, or swept it away.
        let is_in_place = |bucket: &usize| {
            self.entries.get_bucket(*bucket).is_some_and(|entry| entry.key() == key)
        };
        let mut bucket = prepared.bucket.filter(is_in_place);
        let mut growth = 0;
        if bucket.is_none() {
            (bucket, growth) = self.find_or_add(charge, commits);
        }

        let ShardConfig { params, born } = &*self.config;
        match bucket.and_then(|bucket| self.entries.get_bucket_mut(bucket)) {
            Some(entry) => {
                if commits {
                    entry.commit(prepared.next, params, now, charge.cost);
                    charge.mark = Some(entry.expiry(params));
                }
                if wants_usage {
                    charge.usage = entry.usage(charge.in_force(params), now);
                }
            }
            None => {
                let blank = State::packed(charge.configured(params).blank(*born));
                charge.usage = charge.in_force(params).usage(blank, now);
            }
        }

        self.visits = self.visits.wrapping_add(1);
        if self.visits == 0 {
            growth += self.sweep();
        }
        growth
    }

    /// The bucket of the charge's key, which is added if it is absent and the charge `commits`.
    fn find_or_add(&mut self, charge: &Charge, commits: bool) -> (Option<usize>, Growth) {
        let key = Fingerprint::from(charge.key);
        let found = self.find(key);
        if found.is_some() || !commits {
            return (found, 0);
        }
        let params = &self.config.params;
        let (bucket, growth) = self.insert(Entry::new(key, charge.configured(params), 0, params));
        (Some(bucket), growth)
    }

    pub(super) fn refund(&mut self, key: Fingerprint, refund: Refund, now: Nanos) {
        let now = self.observe(now);
        if let Some(entry) = self.entries.find_mut(key.hash, |entry| entry.key() == key) {
            entry.refund(&self.config.params, now, refund);
        }
    }

    pub(super) fn fullness(&mut self, key: Fingerprint, now: Nanos) -> Option<f64> {
        let now = self.observe(now);
        let entry = self.entries.find_mut(key.hash, |entry| entry.key() == key)?;
        Some(entry.fullness(&self.config.params, now))
    }

    /// The params that a key was last counted in.
    pub(super) fn params_of(&self, key: Fingerprint) -> Option<Params> {
        let entry = self.entries.get_bucket(self.find(key)?)?;
        Some(*entry.params(&self.config.params))
    }

    pub(super) fn remove(&mut self, key: Fingerprint) -> Growth {
        let entry = self.entries.find_entry(key.hash, |entry| entry.key() == key);
        -Growth::from(entry.map(|entry| entry.remove()).is_ok())
    }

    pub(super) fn reset(&mut self, key: Fingerprint, now: Nanos) -> Growth {
        let mut growth = self.remove(key);
        if self.config.is_filling(now) {
            let params = &self.config.params;
            growth += self.insert(Entry::new(key, params, 0, params)).1;
        }
        growth
    }

    /// Moves every key that is in the shard's params to new ones.
    pub(super) fn convert(&mut self, config: Arc<ShardConfig>, now: Nanos) {
        let now = self.observe(now);
        for entry in self.entries.iter_mut() {
            entry.change_shard_params(&self.config.params, &config.params, now);
        }
        self.config = config;
    }
}
