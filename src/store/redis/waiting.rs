//! Bounds the decisions that wait for Redis, in all and for each client.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::over_limit::RuleKey;
use crate::key::random_hasher;

const MAX_WAITING: usize = 10_000;
const MAX_FOR_A_KEY: u32 = 1_000;
/// Keys are counted only beyond this many decisions, so a short queue costs no lock.
const UNCOUNTED: usize = 128;

/// How many decisions are waiting for Redis.
pub(super) struct WaitingDecisions {
    total: AtomicUsize,
    by_key: Mutex<HashMap<RuleKey, u32, ahash::RandomState>>,
}

/// One decision's place, and the keys under which it was counted.
pub(super) struct WaitingPlace(SmallVec<[RuleKey; 1]>);

impl WaitingDecisions {
    pub(super) fn new() -> Self {
        Self { total: AtomicUsize::new(0), by_key: HashMap::with_hasher(random_hasher()).into() }
    }

    /// `None` if there is no room for one more decision on these clients' keys.
    pub(super) fn enter(&self, keys: impl Iterator<Item = RuleKey>) -> Option<WaitingPlace> {
        let ahead = self.total.fetch_add(1, Relaxed);
        let mut place = WaitingPlace(SmallVec::new());
        let mut has_room = ahead < MAX_WAITING;
        if has_room && ahead >= UNCOUNTED {
            let mut by_key = self.by_key.lock();
            for key in keys {
                let count = by_key.entry(key).or_default();
                *count += 1;
                has_room &= *count <= MAX_FOR_A_KEY;
                place.0.push(key);
            }
        }
        if !has_room {
            self.leave(&place);
        }
        has_room.then_some(place)
    }

    pub(super) fn leave(&self, place: &WaitingPlace) {
        self.total.fetch_sub(1, Relaxed);
        for key in &place.0 {
            if let Entry::Occupied(mut count) = self.by_key.lock().entry(*key) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}
