//! All of one rule's keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};

use super::capacity::{Capacity, Growth};
use super::entry::Fingerprint;
use super::shard::{Shard, ShardConfig};
use crate::algorithm::{Kind, Params, Refund};
use crate::clock::Nanos;
use crate::key_hash::KeyHash;

const MAX_SHARDS: usize = 1_024;

/// Each on a cache line of its own, so that threads on different shards do not slow each other.
#[repr(align(64))]
struct Padded(Mutex<Shard>);

pub(crate) struct KeyTable {
    /// A power of two of them.
    shards: Box<[Padded]>,
    capacity: Arc<Capacity>,
    /// Whether its keys count toward the store's cap. One shared count does not, nor do in-flight
    /// slots, which open requests bound and which must never be dropped.
    capped: bool,
    held: AtomicIsize,
    /// The shard that eviction samples next.
    cursor: AtomicUsize,
    serial: u64,
    /// The first shard's place in the order of locking.
    first_lock: u64,
    born: Nanos,
}

/// The key that has used most of its limit.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fullest {
    /// The share of its limit in use.
    pub(crate) fullness: f64,
    pub(crate) limit: u32,
}

/// Where a key is in its table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Place {
    shard: usize,
    key: Fingerprint,
}

impl KeyTable {
    pub(super) fn new(
        capacity: &Arc<Capacity>,
        params: Params,
        is_keyed: bool,
        born: Nanos,
    ) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Relaxed);
        let config = ShardConfig::new(params, born);
        let shards = if is_keyed { shards_for(capacity.cap()) } else { 1 };
        Self {
            shards: (0..shards).map(|_| Padded(Mutex::new(Shard::new(config.clone())))).collect(),
            capacity: capacity.clone(),
            capped: is_keyed && params.kind != Kind::InFlight,
            held: AtomicIsize::new(0),
            cursor: AtomicUsize::new(0),
            serial,
            first_lock: (u64::from(!is_keyed) << 63) | (serial * MAX_SHARDS as u64),
            born,
        }
    }

    /// A number for the rule that is never reused, and outlasts changes to the rule.
    pub(crate) fn serial(&self) -> u64 {
        self.serial
    }

    pub(super) fn is_capped(&self) -> bool {
        self.capped
    }

    /// When the rule was created.
    #[cfg(feature = "redis")]
    pub(crate) fn born(&self) -> Nanos {
        self.born
    }

    #[inline]
    fn shard_of(&self, key: KeyHash) -> usize {
        key.low() as usize & (self.shards.len() - 1)
    }

    pub(super) fn place(&self, key: KeyHash) -> Place {
        Place { shard: self.shard_of(key), key: key.into() }
    }

    /// Where the key's shard comes in the order of locking. No two shards have the same number.
    #[inline]
    pub(super) fn lock_order(&self, key: KeyHash) -> u64 {
        self.first_lock + self.shard_of(key) as u64
    }

    #[inline]
    pub(super) fn lock(&self, key: KeyHash) -> MutexGuard<'_, Shard> {
        self.shards[self.shard_of(key)].0.lock()
    }

    /// Records a change in the number of keys. True if that put the store over its cap.
    #[inline]
    pub(super) fn resized(&self, growth: Growth) -> bool {
        if growth == 0 || !self.capped {
            return false;
        }
        self.held.fetch_add(growth, Relaxed);
        self.capacity.resized(growth)
    }

    pub(super) fn held(&self) -> usize {
        self.held.load(Relaxed).max(0) as usize
    }

    pub(crate) fn refund(&self, key: KeyHash, refund: Refund, now: Nanos) {
        self.lock(key).refund(key.into(), refund, now);
    }

    /// The params that a key was last counted in.
    pub(crate) fn params_of(&self, key: KeyHash) -> Option<Params> {
        self.lock(key).params_of(key.into())
    }

    /// Moves every key to new params, one shard at a time, while requests carry on in the others.
    pub(crate) fn convert(&self, params: Params, now: Nanos) {
        let config = ShardConfig::new(params, self.born);
        for shard in &self.shards {
            shard.0.lock().convert(config.clone(), now);
        }
    }

    /// Finds the fullest key, and reclaims all that have run out.
    pub(crate) fn survey(&self, now: Nanos) -> Option<Fullest> {
        let mut fullest: Option<Fullest> = None;
        for shard in &self.shards {
            let growth = shard.0.lock().survey(now, |fullness, limit| {
                if fullest.is_none_or(|most| fullness > most.fullness) {
                    fullest = Some(Fullest { fullness, limit });
                }
            });
            self.resized(growth);
        }
        fullest
    }

    /// Shows `see` the next `wanted` or more keys with their fullness, or all if there are fewer.
    pub(super) fn sample(&self, wanted: usize, now: Nanos, mut see: impl FnMut(Place, f64)) {
        let wanted = wanted.min(self.held());
        let mut seen = 0;
        let mut shards_passed = 0;
        while seen < wanted && shards_passed <= self.shards.len() {
            let shard = self.cursor.load(Relaxed) % self.shards.len();
            let at_end = self.shards[shard].0.lock().sample(16, now, |key, fullness| {
                seen += 1;
                see(Place { shard, key }, fullness);
            });
            if at_end {
                self.cursor.store(shard + 1, Relaxed);
                shards_passed += 1;
            }
        }
    }

    pub(super) fn fullness(&self, place: Place, now: Nanos) -> Option<f64> {
        self.shards[place.shard].0.lock().fullness(place.key, now)
    }

    /// True if the key was there.
    pub(super) fn remove(&self, place: Place) -> bool {
        let growth = self.shards[place.shard].0.lock().remove(place.key);
        self.resized(growth);
        growth != 0
    }
}

impl Drop for KeyTable {
    fn drop(&mut self) {
        self.capacity.resized(-*self.held.get_mut());
    }
}

/// Enough shards that threads seldom meet and no table is slow to grow or convert.
fn shards_for(cap: usize) -> usize {
    let against_contention = (cap / 256).min(64);
    let against_pauses = (cap / 16_384).min(MAX_SHARDS);
    against_contention.max(against_pauses).next_power_of_two()
}
