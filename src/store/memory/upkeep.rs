//! Work across all of a store's tables, done by passing requests: keeping to the cap, reclaiming what
//! has run out, and following the wall clock.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::{Mutex, MutexGuard};

use super::capacity::Capacity;
use super::directory::Directory;
use super::eviction::Eviction;
use super::shard::GRACE;
use super::table::KeyTable;
use crate::clock::{Clock, Nanos, SECOND};
use crate::key::KeyHash;

const SWEEP_INTERVAL: Nanos = SECOND;
/// Sweeps that find little to reclaim are spaced out, up to this.
const LONGEST_REST: Nanos = 128 * SECOND;
/// About the most keys that one sweep looks at.
const SWEEP: usize = 16_384;
const WARNING_INTERVAL: Nanos = 60 * SECOND;

/// A store's housekeeping.
pub(super) struct Upkeep {
    pub(super) capacity: Arc<Capacity>,
    clock: Clock,
    next_sweep: AtomicU64,
    /// Taken before any shard's lock, never after.
    state: Mutex<UpkeepState>,
}

/// What upkeep changes, behind its lock.
#[derive(Default)]
struct UpkeepState {
    directory: Directory,
    eviction: Eviction,
    warned_at: Option<Nanos>,
    /// The clock's skew, as the tables know it.
    skew: Nanos,
    swept_at: Nanos,
    /// How long after that the next sweep is.
    rest: Nanos,
}

impl Upkeep {
    pub(super) fn new(cap: usize, clock: Clock) -> Self {
        Self {
            capacity: Arc::new(Capacity::new(cap)),
            next_sweep: AtomicU64::new(0),
            state: UpkeepState { skew: clock.skew(), ..UpkeepState::default() }.into(),
            clock,
        }
    }

    /// The clock's skew, as the tables know it.
    pub(super) fn skew(&self) -> Nanos {
        self.state.lock().skew
    }

    pub(super) fn add(&self, table: &Arc<KeyTable>) {
        let mut state = self.state.lock();
        table.set_skew(state.skew);
        state.directory.add(table);
    }

    /// Takes in a key that was added near the cap, and drops another if the store is over it. `unpaid`
    /// further keys came with it, and will each do the same.
    #[cold]
    pub(super) fn make_room(&self, table: &KeyTable, newcomer: KeyHash, unpaid: usize, now: Nanos) {
        let mut state = self.state.lock();
        let UpkeepState { directory, eviction, .. } = &mut *state;
        eviction.admit(table, table.place(newcomer), directory, &self.capacity, now);
        self.evict(state, table, unpaid, now);
    }

    /// Brings the store under its cap after many keys have come at once, most of them to `table`.
    pub(super) fn trim(&self, table: &KeyTable, now: Nanos) {
        self.evict(self.state.lock(), table, 0, now);
    }

    fn evict(
        &self,
        mut state: MutexGuard<UpkeepState>,
        table: &KeyTable,
        unpaid: usize,
        now: Nanos,
    ) {
        let UpkeepState { directory, eviction, warned_at, .. } = &mut *state;
        let lost_state = eviction.make_room(table, unpaid, directory, &self.capacity, now);
        if lost_state && warned_at.is_none_or(|at| now > at + WARNING_INTERVAL) {
            *warned_at = Some(now);
            drop(state);
            tracing::warn!(
                max_keys = self.capacity.cap(),
                evicted = self.capacity.evicted(),
                "the memory store is full and is dropping keys that still count; unless this is \
                 a flood, raise MemoryStore::with_max_keys"
            );
        }
    }

    #[inline]
    pub(super) fn sweep_if_due(&self, now: Nanos) {
        if now >= self.next_sweep.load(Relaxed) {
            self.sweep(now);
        }
    }

    /// A shard sweeps itself as it is used. This reaches those that the traffic no longer does.
    #[cold]
    fn sweep(&self, now: Nanos) {
        if self.next_sweep.fetch_max(now + SWEEP_INTERVAL, Relaxed) > now {
            return;
        }
        let mut state = self.state.lock();
        if state.skew != self.clock.skew() {
            state.skew = self.clock.skew();
            state.directory.all().for_each(|table| table.set_skew(state.skew));
        }
        if now < state.swept_at + state.rest {
            return;
        }

        let held = self.capacity.held();
        let mut work = 0;
        for table in state.directory.round(&self.capacity) {
            work += table.sweep(SWEEP - work, now, now.saturating_sub(GRACE));
            if work >= SWEEP {
                break;
            }
        }

        // With light traffic, as in a replayed log, sweeps would otherwise be most of the work.
        let was_worthwhile = held.saturating_sub(self.capacity.held()) >= work / 8;
        state.rest = if was_worthwhile { 0 } else { (2 * state.rest).clamp(SECOND, LONGEST_REST) };
        state.swept_at = now;
        if self.capacity.held() < self.capacity.cap() - self.capacity.probation() {
            state.eviction = Eviction::default();
        }
    }
}
