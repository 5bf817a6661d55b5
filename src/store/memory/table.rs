//! All of one rule's keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicIsize, AtomicU64, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};

use super::capacity::Capacity;
use super::entry::Fingerprint;
use super::shard::{Basis, Growth, Shard};
use crate::algorithm::{Kind, Params, Refund};
use crate::clock::Nanos;
use crate::key_hash::KeyHash;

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
    hand: AtomicUsize,
    serial: u64,
    born: Nanos,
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
        keyed: bool,
        born: Nanos,
    ) -> Arc<Self> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let basis = Basis::new(params, born);
        let shards = if keyed { shards_for(capacity.cap()) } else { 1 };
        let table = Arc::new(Self {
            shards: (0..shards).map(|_| Padded(Mutex::new(Shard::new(basis.clone())))).collect(),
            capacity: capacity.clone(),
            capped: keyed && params.kind != Kind::InFlight,
            held: AtomicIsize::new(0),
            hand: AtomicUsize::new(0),
            serial: SERIAL.fetch_add(1, Relaxed),
            born,
        });
        if table.capped {
            capacity.enrol(&table);
        }
        table
    }

    /// Never changes and is never reused, so it orders locks even across a change of rules.
    pub(crate) fn serial(&self) -> u64 {
        self.serial
    }

    /// When the rule was created.
    #[cfg(feature = "redis")]
    pub(crate) fn born(&self) -> Nanos {
        self.born
    }

    #[inline]
    pub(super) fn place(&self, id: KeyHash) -> Place {
        Place { shard: id.low as usize & (self.shards.len() - 1), key: id.into() }
    }

    #[inline]
    pub(super) fn lock(&self, id: KeyHash) -> (MutexGuard<'_, Shard>, Fingerprint) {
        let Place { shard, key } = self.place(id);
        (self.shards[shard].0.lock(), key)
    }

    /// Records a change in the number of keys. True if that put the store over its cap.
    #[inline]
    pub(super) fn resized(&self, growth: Growth) -> bool {
        growth != 0 && self.capped && {
            self.held.fetch_add(growth, Relaxed);
            self.capacity.resized(growth)
        }
    }

    pub(super) fn held(&self) -> usize {
        self.held.load(Relaxed).max(0) as usize
    }

    pub(crate) fn refund(&self, id: KeyHash, refund: Refund, now: Nanos) {
        let (mut shard, key) = self.lock(id);
        shard.refund(key, refund, now);
    }

    pub(crate) fn reset(self: &Arc<Self>, id: KeyHash, now: Nanos) {
        let (mut shard, key) = self.lock(id);
        let growth = shard.reset(key, now);
        drop(shard);
        if self.resized(growth) {
            self.capacity.make_room(self, id, now);
        }
    }

    /// The params that a key was last counted in.
    pub(crate) fn params_of(&self, id: KeyHash) -> Option<Params> {
        let (mut shard, key) = self.lock(id);
        shard.params_of(key)
    }

    /// Moves every key to new params, one shard at a time, while requests carry on in the others.
    pub(crate) fn rebase(&self, params: Params, now: Nanos) {
        let basis = Basis::new(params, self.born);
        for shard in &self.shards {
            shard.0.lock().rebase(basis.clone(), now);
        }
    }

    /// The fullest key's share of its limit, and that limit. Reclaims all that has run out.
    pub(crate) fn survey(&self, now: Nanos) -> Option<(f64, u32)> {
        let mut fullest: Option<(f64, u32)> = None;
        for shard in &self.shards {
            let growth = shard.0.lock().survey(now, |fullness, limit| {
                if fullest.is_none_or(|(most, _)| fullness > most) {
                    fullest = Some((fullness, limit));
                }
            });
            self.resized(growth);
        }
        fullest
    }

    /// Shows `see` the next `wanted` or more keys with their fullness, or all if there are fewer.
    pub(super) fn sample(&self, wanted: usize, now: Nanos, mut see: impl FnMut(Place, f64)) {
        let (wanted, mut seen, mut shards_passed) = (wanted.min(self.held()), 0, 0);
        while seen < wanted && shards_passed <= self.shards.len() {
            let shard = self.hand.load(Relaxed) % self.shards.len();
            let at_end = self.shards[shard].0.lock().sample(16, now, |key, fullness| {
                seen += 1;
                see(Place { shard, key }, fullness);
            });
            if at_end {
                self.hand.store(shard + 1, Relaxed);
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
    let against_pauses = (cap / 16_384).min(1_024);
    against_contention.max(against_pauses).next_power_of_two()
}
