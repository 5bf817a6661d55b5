//! All of one rule's keys.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU64, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};

use super::capacity::{Capacity, Growth};
use super::entry::{Entry, Fingerprint, Standing};
use super::gate::Gate;
use super::shard::{Count, SavedHold, Shard, ShardConfig};
#[cfg(feature = "redis")]
use super::shard::{ForeignCount, Part};
use crate::algorithm::{Kind, Params, Refund, Scale};
#[cfg(feature = "redis")]
use crate::batch::{HoldId, OpenUnits};
use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::support::table_copy::TableCopy;

const MAX_SHARDS: usize = 1_024;

/// Each on a cache line of its own, so that threads on different shards do not slow each other.
#[repr(align(64))]
struct Padded(Mutex<Shard>);

const _: () = assert!(size_of::<Padded>() == 64);

/// One rule's keys, in shards.
pub(crate) struct KeyTable {
    /// A power of two of them.
    shards: Box<[Padded]>,
    capacity: Arc<Capacity>,
    /// Whether its keys count toward the store's cap. One shared count does not, nor do in-flight
    /// slots, which open requests bound and which must never be dropped.
    capped: bool,
    is_keyed: bool,
    held: AtomicIsize,
    /// Whether the directory has it among those that hold keys, or is about to.
    is_active: AtomicBool,
    is_shadow: AtomicBool,
    /// The shard that is scanned next.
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
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Place {
    key: Fingerprint,
    shard: usize,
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
        let config = Arc::new(ShardConfig::new(params, born, is_keyed));
        let shards = if is_keyed { shards_for(capacity.cap()) } else { 1 };

        Self {
            shards: (0..shards).map(|_| Padded(Mutex::new(Shard::new(config.clone())))).collect(),
            capacity: capacity.clone(),
            capped: is_keyed && params.kind != Kind::InFlight,
            is_keyed,
            held: AtomicIsize::new(0),
            is_active: AtomicBool::new(false),
            is_shadow: AtomicBool::new(false),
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

    /// Whether its keys count toward the store's cap.
    pub(super) fn is_capped(&self) -> bool {
        self.capped
    }

    /// Whether its keys are evicted before those that are enforced.
    pub(super) fn is_shadow(&self) -> bool {
        self.is_shadow.load(Relaxed)
    }

    pub(crate) fn set_shadow(&self, is_shadow: bool) {
        self.is_shadow.store(is_shadow, Relaxed);
    }

    /// For the directory: whether to go on listing it. If not, its next key lists it again.
    pub(super) fn stays_active(&self) -> bool {
        if self.held.load(SeqCst) > 0 {
            return true;
        }
        self.is_active.store(false, SeqCst);
        // A key that was added just now may have found the flag still set.
        self.held.load(SeqCst) > 0 && !self.is_active.swap(true, SeqCst)
    }

    /// When the rule was created.
    pub(crate) fn born(&self) -> Nanos {
        self.born
    }

    pub(super) fn is_keyed(&self) -> bool {
        self.is_keyed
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
        self.lock_shard(&self.shards[self.shard_of(key)])
    }

    /// The only way to a shard, so that none is ever seen with its gate open.
    #[inline(always)]
    fn lock_shard<'a>(&self, shard: &'a Padded) -> MutexGuard<'a, Shard> {
        let mut shard = shard.0.lock();
        if !self.is_keyed {
            shard.close_gate();
        }
        shard
    }

    /// The gate for its present params, if it has one.
    pub(crate) fn gate(&self) -> Option<Arc<Gate>> {
        self.lock(KeyHash::SHARED).gate()
    }

    pub(crate) fn clear(&self) {
        for shard in &self.shards {
            let growth = self.lock_shard(shard).clear();
            self.resized(growth);
        }
    }

    /// Records a change in the number of keys. True if it is growth to near the store's cap.
    #[inline]
    pub(super) fn resized(&self, growth: Growth) -> bool {
        growth != 0 && self.count_keys(growth)
    }

    fn count_keys(&self, growth: Growth) -> bool {
        self.held.fetch_add(growth, SeqCst);
        if growth > 0 && !self.is_active.load(SeqCst) && !self.is_active.swap(true, SeqCst) {
            self.capacity.note_active(self.serial);
        }
        self.capped && self.capacity.resized(growth)
    }

    pub(super) fn held(&self) -> usize {
        self.held.load(Relaxed).max(0) as usize
    }

    /// Undoes a charge that was made a moment ago under `params`, or frees a slot in flight.
    pub(crate) fn undo(&self, key: KeyHash, params: &Params, refund: Refund, now: Nanos) {
        self.lock(key).undo(key.into(), params, refund, now);
    }

    /// Frees the newest `units` that a key is using, whoever took them.
    pub(crate) fn give_back(&self, key: KeyHash, units: u32, scale: Scale, now: Nanos) {
        self.lock(key).give_back(key.into(), units, scale, now);
    }

    /// Opens a request that was admitted elsewhere.
    #[cfg(feature = "redis")]
    pub(crate) fn hold(&self, key: KeyHash, id: HoldId, params: &Params, part: Part) {
        self.lock(key).hold(key.into(), id, params, part);
    }

    /// The units of a key that this node's open requests hold, counted until there are `enough`.
    #[cfg(feature = "redis")]
    pub(crate) fn open_units(
        &self,
        key: KeyHash,
        params: &Params,
        enough: u32,
        now: Nanos,
    ) -> OpenUnits {
        self.lock(key).open_units(key.into(), params, enough, now)
    }

    /// See [`Shard::note_news`].
    #[cfg(feature = "redis")]
    pub(crate) fn note_news(&self, key: KeyHash, elsewhere: Option<ForeignCount>, now: Nanos) {
        self.lock(key).note_news(key.into(), elsewhere, now);
    }

    /// See [`Shard::news`].
    #[cfg(feature = "redis")]
    pub(crate) fn news(
        &self,
        key: KeyHash,
        max_age: Nanos,
        now: Nanos,
    ) -> (Option<ForeignCount>, bool) {
        self.lock(key).news(key.into(), max_age, now)
    }

    /// `None` if the key is using nothing.
    pub(crate) fn count(&self, key: KeyHash, scale: Scale, now: Nanos) -> Option<Count> {
        self.lock(key).count(key.into(), scale, now)
    }

    /// The same, with the units of it that none of this node's open requests can give back.
    pub(crate) fn settled_count(&self, key: KeyHash, now: Nanos) -> Option<(Count, u32)> {
        self.lock(key).settled_count(key.into(), now)
    }

    /// The params that a key was last counted in.
    pub(crate) fn params_of(&self, key: KeyHash) -> Option<Params> {
        self.lock(key).params_of(key.into())
    }

    /// Moves every key to new params, one shard at a time, while requests carry on in the others.
    pub(crate) fn convert(&self, params: Params, now: Nanos) {
        let mut config = None;
        for shard in &self.shards {
            self.lock_shard(shard).convert(params, now, &mut config);
        }
    }

    /// Tells it how far the wall clock has been stepped back.
    pub(super) fn set_skew(&self, skew: Nanos) {
        let mut config = None;
        for shard in &self.shards {
            self.lock_shard(shard).set_skew(skew, &mut config);
        }
    }

    /// The share of its limit that one key is using.
    pub(crate) fn fullness_of(&self, key: KeyHash, now: Nanos) -> f64 {
        self.standing(self.place(key), now).map_or(0.0, |standing| standing.fullness)
    }

    /// Finds the fullest key, and reclaims all that have run out.
    pub(crate) fn survey(&self, now: Nanos) -> Option<Fullest> {
        let mut fullest: Option<Fullest> = None;
        for shard in &self.shards {
            let growth = self.lock_shard(shard).survey(now, |fullness, limit| {
                if fullest.is_none_or(|most| fullness > most.fullness) {
                    fullest = Some(Fullest { fullness, limit });
                }
            });
            self.resized(growth);
        }
        fullest
    }

    /// Shows `see` about `work` keys that could be evicted, and reclaims those among them that ran out
    /// by `cutoff`. Returns the work done, where a shard counts as one key more.
    pub(super) fn scan(
        &self,
        work: usize,
        now: Nanos,
        cutoff: Nanos,
        mut see: impl FnMut(Place, Standing),
    ) -> usize {
        if !self.capped {
            return 1;
        }
        self.visit_shards(work, |shard, index| {
            shard.scan(
                now,
                cutoff,
                Some(|key, standing| see(Place { key, shard: index }, standing)),
            )
        })
    }

    /// As [`scan`](Self::scan), only to reclaim.
    pub(super) fn sweep(&self, work: usize, now: Nanos, cutoff: Nanos) -> usize {
        self.visit_shards(work, |shard, _| {
            shard.scan(now, cutoff, None::<fn(Fingerprint, Standing)>)
        })
    }

    /// Visits whole shards in turn, until it has seen some key and done `work`, or seen them all.
    fn visit_shards(
        &self,
        work: usize,
        mut visit: impl FnMut(&mut Shard, usize) -> Growth,
    ) -> usize {
        let mut keys = 0;
        for visited in 1..=self.shards.len() {
            let index = self.cursor.fetch_add(1, Relaxed) % self.shards.len();
            let mut shard = self.lock_shard(&self.shards[index]);
            keys += shard.len();
            let growth = visit(&mut shard, index);
            drop(shard);
            self.resized(growth);
            if keys > 0 && keys + visited >= work {
                return keys + visited;
            }
        }
        keys + self.shards.len()
    }

    pub(super) fn standing(&self, place: Place, now: Nanos) -> Option<Standing> {
        self.lock_shard(&self.shards[place.shard]).standing(place.key, now)
    }

    /// Removes a key if it is there and `is_to_go`.
    pub(super) fn remove_if(
        &self,
        place: Place,
        now: Nanos,
        is_to_go: impl FnOnce(Standing) -> bool,
    ) {
        let mut shard = self.lock_shard(&self.shards[place.shard]);
        if shard.standing(place.key, now).is_some_and(is_to_go) {
            self.resized(shard.remove(place.key));
        }
    }
}

/// A table's part in a saved store. While it is dormant, its keys count toward nothing.
impl KeyTable {
    pub(super) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// The bytes that `put` makes of one shard's keys, and the latest time that it has seen.
    pub(super) fn copy_shard(
        &self,
        index: usize,
        cutoff: Nanos,
        mut put: impl FnMut(&Entry, &Params, &mut Vec<u8>),
    ) -> (Vec<u8>, Nanos) {
        let mut latest = 0;
        let bytes = TableCopy::make(|copy| {
            latest = self.lock_shard(&self.shards[index]).copy_step(copy, cutoff, &mut put);
        });
        (bytes, latest)
    }

    pub(super) fn copy_holds(&self, shard: usize) -> Vec<(Fingerprint, SavedHold)> {
        self.lock_shard(&self.shards[shard]).copy_holds()
    }

    /// Fills a dormant table with those of a file's entries that still count.
    pub(super) fn load(&self, entries: Vec<Entry>, now: Nanos) {
        // They come in the order of their hashes, which crowds a table that has to grow.
        let each = entries.len() / self.shards.len();
        self.shards.iter().for_each(|shard| self.lock_shard(shard).reserve(each));
        for entry in entries {
            self.lock(entry.key().into()).load(entry);
        }
        self.prune_dormant(now);
    }

    /// Returns the number of keys that are left.
    pub(super) fn prune_dormant(&self, now: Nanos) -> usize {
        let prune = |shard| {
            let mut shard = self.lock_shard(shard);
            shard.scan(now, now, None::<fn(Fingerprint, Standing)>);
            shard.len()
        };
        self.shards.iter().map(prune).sum()
    }

    /// Has a dormant table's keys count toward the cap.
    pub(super) fn wake(&self) {
        let keys: usize = self.shards.iter().map(|shard| self.lock_shard(shard).len()).sum();
        self.resized(keys as Growth);
    }
}

impl Drop for KeyTable {
    fn drop(&mut self) {
        if self.capped {
            self.capacity.resized(-*self.held.get_mut());
        }
    }
}

/// Enough shards that threads seldom meet and no table is slow to grow or convert.
fn shards_for(cap: usize) -> usize {
    let against_contention = (cap / 256).min(64);
    let against_pauses = (cap / 16_384).min(MAX_SHARDS);
    against_contention.max(against_pauses).next_power_of_two()
}
