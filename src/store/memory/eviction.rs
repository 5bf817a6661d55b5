//! The choice of which key to drop when the store is at its cap.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::capacity::Capacity;
use super::table::{KeyTable, Place};
use crate::clock::{Nanos, SECOND};
use crate::key_hash::KeyHash;

/// Keys compared in each of two tables for an ordinary eviction.
const SAMPLE: usize = 8;
/// A key that has used more of its limit than this is worth a longer search for another victim.
const WORTH_KEEPING: f64 = 0.5;
/// The most keys that the longer search looks at in one table, and in all.
const SEARCH_PER_LEDGER: usize = 4_096;
const SEARCH_IN_ALL: usize = 16_384;
/// After a search finds nothing better, it is skipped once for each this many keys that it saw.
const KEYS_PER_REST: usize = 16;
const WARNING_INTERVAL: Nanos = 60 * SECOND;

pub(super) struct Eviction {
    capacity: Arc<Capacity>,
    /// Taken before any shard's lock, never after.
    evictor: Mutex<Evictor>,
}

#[derive(Default)]
struct Evictor {
    tables: Vec<Weak<KeyTable>>,
    turn: usize,
    /// The key last made room for. When all older keys are full, a flood's keys replace each other.
    last_newcomer: Option<(Weak<KeyTable>, Place)>,
    rest: usize,
    warned_at: Option<Nanos>,
}

/// The key with least to lose among those seen so far.
struct Search {
    now: Nanos,
    newcomer: (u64, Place),
    best: Option<(Arc<KeyTable>, Place, f64)>,
    seen: usize,
}

impl Eviction {
    pub(super) fn new(capacity: Arc<Capacity>) -> Self {
        Self { capacity, evictor: Mutex::default() }
    }

    pub(super) fn enrol(&self, table: &Arc<KeyTable>) {
        if !table.is_capped() {
            return;
        }
        let tables = &mut self.evictor.lock().tables;
        tables.retain(|table| table.strong_count() > 0);
        tables.push(Arc::downgrade(table));
    }

    /// Drops keys other than `newcomer` until the store is within its cap.
    pub(super) fn make_room(&self, home: &Arc<KeyTable>, newcomer: KeyHash, now: Nanos) {
        let newcomer = home.place(newcomer);
        let mut evictor = self.evictor.lock();
        let mut lost_state = false;
        while self.capacity.held() > self.capacity.cap() {
            let Some((table, place, fullness)) = evictor.choose(home, newcomer, now) else {
                break;
            };
            if table.remove(place) && fullness > 0.0 {
                self.capacity.count_eviction();
                lost_state = true;
            }
            evictor.last_newcomer = Some((Arc::downgrade(home), newcomer));
        }
        if lost_state && evictor.warned_at.is_none_or(|at| now > at + WARNING_INTERVAL) {
            evictor.warned_at = Some(now);
            drop(evictor);
            tracing::warn!(
                max_keys = self.capacity.cap(),
                evicted = self.capacity.evicted(),
                "the memory store is full and is dropping keys that still count; unless this is \
                 a flood, raise MemoryStore::with_max_keys"
            );
        }
    }
}

impl Evictor {
    fn choose(
        &mut self,
        home: &Arc<KeyTable>,
        newcomer: Place,
        now: Nanos,
    ) -> Option<(Arc<KeyTable>, Place, f64)> {
        let mut search = Search { now, newcomer: (home.serial(), newcomer), best: None, seen: 0 };
        search.sample(home);
        if let Some(other) = self.next_ledger() {
            search.sample(&other);
        }
        if !search.is_satisfied()
            && let Some((table, place)) = &self.last_newcomer
            && let Some(table) = table.upgrade()
            && let Some(fullness) = table.fullness(*place, now)
            && fullness <= WORTH_KEEPING
        {
            search.consider(&table, *place, fullness);
        }
        if !search.is_satisfied() {
            match self.rest.checked_sub(1) {
                Some(rest) if search.best.is_some() => self.rest = rest,
                _ => self.search_further(&mut search),
            }
        }
        search.best
    }

    fn search_further(&mut self, search: &mut Search) {
        for _ in 0..self.tables.len() {
            let Some(table) = self.next_ledger() else {
                break;
            };
            let stop = (search.seen + table.held().min(SEARCH_PER_LEDGER)).min(SEARCH_IN_ALL);
            while search.seen < stop && search.sample(&table) {
                if search.is_satisfied() {
                    return;
                }
            }
        }
        self.rest = search.seen / KEYS_PER_REST;
    }

    /// Each table that holds keys, in turn.
    fn next_ledger(&mut self) -> Option<Arc<KeyTable>> {
        (0..self.tables.len()).find_map(|_| {
            self.turn = (self.turn + 1) % self.tables.len();
            self.tables[self.turn].upgrade().filter(|table| table.held() > 0)
        })
    }
}

impl Search {
    /// False if the table had no keys to show.
    fn sample(&mut self, table: &Arc<KeyTable>) -> bool {
        let before = self.seen;
        table.sample(SAMPLE, self.now, |place, fullness| {
            self.seen += 1;
            self.consider(table, place, fullness);
        });
        self.seen > before
    }

    fn consider(&mut self, table: &Arc<KeyTable>, place: Place, fullness: f64) {
        let emptier = self.best.as_ref().is_none_or(|best| fullness < best.2);
        if emptier && (table.serial(), place) != self.newcomer {
            self.best = Some((table.clone(), place, fullness));
        }
    }

    fn is_satisfied(&self) -> bool {
        self.best.as_ref().is_some_and(|best| best.2 <= WORTH_KEEPING)
    }
}
