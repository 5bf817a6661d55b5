//! What this node has admitted without Redis, until Redis has confirmed that it is charged there.
//!
//! Admissions are numbered, and Redis keeps the last number that it charged for each node and key.
//! So one can be sent any number of times, by any request, and still counts once. That is why an
//! admission never changes once it has been sent.

use std::collections::hash_map::Entry as MapEntry;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::over_limit::RuleKey;
use super::rule::RedisRule;
use super::wire::{Admitted, WriteBack};
use crate::algorithm::{Params, Refund, Scale};
use crate::clock::Nanos;
use crate::key_hash::{KeyHash, random_hasher};

/// Beyond this many keys, or the memory store's cap, further ones are not written back.
const MAX_KEYS: usize = 100_000;
/// A window keeps this many of a key's admissions apart. Later ones are merged with those close to
/// them, and count until the last of these does.
const EXACT_ADMISSIONS: usize = 16;
const MERGES_IN_A_PERIOD: u64 = 32;
const MAX_ADMISSIONS: usize = 64;

pub(super) struct Journal {
    table: Mutex<Table>,
    /// Spares decisions the lock while Redis is well.
    has_any: AtomicBool,
    max_keys: usize,
    replicas: u32,
    /// Names this node's markers in Redis.
    node: u64,
}

struct Table {
    entries: HashMap<RuleKey, Entry, ahash::RandomState>,
    /// Each key of `entries`, in the order of their next turns. Only `next_turns` removes one.
    turns: VecDeque<RuleKey>,
    last_number: u64,
}

struct Entry {
    remote: Arc<RedisRule>,
    params: Params,
    /// Of this node's share.
    scale: Scale,
    admissions: SmallVec<[Admission; 1]>,
    last_sent: u64,
}

#[derive(Clone, Copy)]
struct Admission {
    number: u64,
    units: u32,
    /// When the last of them stops counting on this node.
    until: Nanos,
}

/// What recording an admission led to.
#[derive(PartialEq, Eq)]
pub(super) enum Recorded {
    /// The journal was empty, so nothing is writing it back yet.
    First,
    Further,
    NoRoom,
}

impl Journal {
    pub(super) fn new(max_keys: usize, replicas: u32) -> Self {
        let entries = HashMap::with_hasher(random_hasher());
        Self {
            table: Mutex::new(Table { entries, turns: VecDeque::new(), last_number: 0 }),
            has_any: AtomicBool::new(false),
            max_keys: max_keys.min(MAX_KEYS),
            replicas,
            node: random_hasher().hash_one(0),
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        !self.has_any.load(Relaxed)
    }

    pub(super) fn len(&self) -> usize {
        self.table.lock().turns.len()
    }

    pub(super) fn holds(&self, key: RuleKey) -> bool {
        let is_held = |entry: &Entry| !entry.admissions.is_empty();
        !self.is_empty() && self.table.lock().entries.get(&key).is_some_and(is_held)
    }

    /// Records a charge that memory has committed.
    pub(super) fn record(
        &self,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        charged: Refund,
    ) -> Recorded {
        let Refund { params, scale, .. } = charged;
        let mut table = self.table.lock();
        let Table { entries, turns, last_number } = &mut *table;
        let entry = match entries.entry(remote.key(key)) {
            MapEntry::Occupied(entry) => entry.into_mut(),
            MapEntry::Vacant(_) if turns.len() >= self.max_keys => return Recorded::NoRoom,
            MapEntry::Vacant(entry) => {
                turns.push_back(*entry.key());
                let admissions = SmallVec::new();
                entry.insert(Entry {
                    remote: remote.clone(),
                    params,
                    scale,
                    admissions,
                    last_sent: 0,
                })
            }
        };
        (entry.params, entry.scale) = (params, scale);
        *last_number += 1;
        entry.add(
            Admission { number: *last_number, units: charged.cost, until: charged.mark },
            charged.charged_at,
        );
        if self.has_any.swap(true, Relaxed) { Recorded::Further } else { Recorded::First }
    }

    /// Takes back an admission, unless it is on its way to Redis. False if it has got there.
    pub(super) fn refund(&self, key: RuleKey, refund: Refund) -> bool {
        let mut table = self.table.lock();
        let Some(entry) = table.entries.get_mut(&key) else { return false };
        let is_bucket = entry.params.kind.is_bucket();
        let Some(holder) = entry.admissions.iter_mut().find(|it| it.until >= refund.mark) else {
            return false;
        };
        if holder.number > entry.last_sent {
            holder.units = holder.units.saturating_sub(refund.cost);
            if is_bucket {
                let refilled = entry.params.scaled(entry.scale).refill_time(refund.cost);
                holder.until = holder.until.saturating_sub(refilled);
            }
        }
        true
    }

    /// The admissions on a key that Redis has yet to confirm.
    pub(super) fn pending(&self, key: RuleKey, now: Nanos) -> Option<WriteBack> {
        if self.is_empty() {
            return None;
        }
        self.write_back(key, self.table.lock().entries.get_mut(&key)?, now)
    }

    /// Gives the next `count` keys their turn, and returns what is pending on those that `is_asked`.
    /// `None` once the journal is empty, after which the next admission is the first again.
    pub(super) fn next_turns(
        &self,
        count: usize,
        now: Nanos,
        is_asked: impl Fn(KeyHash) -> bool,
    ) -> Option<Vec<WriteBack>> {
        let mut table = self.table.lock();
        let Table { entries, turns, .. } = &mut *table;
        let mut pending = Vec::new();
        for _ in 0..count.min(turns.len()) {
            let Some(key) = turns.pop_front() else { break };
            let Some(entry) = entries.get_mut(&key) else { continue };
            entry.admissions.retain(|admission| admission.until > now);
            if entry.admissions.is_empty() {
                entries.remove(&key);
                continue;
            }
            turns.push_back(key);
            if is_asked(key.1) {
                pending.extend(self.write_back(key, entry, now));
            }
        }
        if turns.is_empty() {
            entries.shrink_to_fit();
            turns.shrink_to_fit();
            self.has_any.store(false, Relaxed);
            return None;
        }
        Some(pending)
    }

    /// Forgets a key's admissions up to this number.
    pub(super) fn confirm(&self, key: RuleKey, last_number: u64) {
        if let Some(entry) = self.table.lock().entries.get_mut(&key) {
            entry.admissions.retain(|admission| admission.number > last_number);
        }
    }

    fn write_back(&self, key: RuleKey, entry: &mut Entry, now: Nanos) -> Option<WriteBack> {
        // The last place stays open, for any number of admissions to be merged into.
        let sendable = &entry.admissions[..entry.admissions.len().min(MAX_ADMISSIONS - 1)];
        let last_number = sendable.last()?.number;
        entry.last_sent = entry.last_sent.max(last_number);
        let share = entry.params.scaled(entry.scale);
        let admitted = |admission: &Admission| {
            let mut units = admission.units_at(&share, now);
            if share.kind.is_bucket() {
                // Under warm-up a unit takes more of a bucket. Being one of several replicas does not.
                units *= (share.interval as f64
                    / entry.params.interval as f64
                    / f64::from(self.replicas))
                .max(1.0);
            }
            Admitted {
                number: admission.number,
                units,
                lifetime: admission.until.saturating_sub(now),
            }
        };
        Some(WriteBack {
            key,
            last_number,
            name: entry.remote.names.of(key.1),
            marker: entry.remote.names.marker(key.1, self.node),
            params: entry.params,
            withheld: entry.remote.withheld(&entry.params, now),
            admitted: sendable.iter().map(admitted).filter(|it| it.units > 0.0).collect(),
        })
    }
}

impl Entry {
    fn add(&mut self, new: Admission, now: Nanos) {
        self.admissions.retain(|admission| admission.until > now);
        let held = self.admissions.len();
        let share = self.params.scaled(self.scale);
        let span = |until| until / (share.period / MERGES_IN_A_PERIOD).max(1);
        let can_merge = |last: &Admission| {
            let is_close = last.until >= new.until
                || held >= EXACT_ADMISSIONS && span(last.until) == span(new.until);
            last.number > self.last_sent
                && (share.kind.is_bucket() || is_close || held >= MAX_ADMISSIONS)
        };
        match self.admissions.last_mut() {
            Some(last) if can_merge(last) => {
                last.units = (last.units_at(&share, now).ceil() as u32).saturating_add(new.units);
                last.until = last.until.max(new.until);
            }
            _ => self.admissions.push(new),
        }
    }
}

impl Admission {
    /// The units that still count. In a bucket they are the last to refill, at the rate of `share`.
    fn units_at(&self, share: &Params, now: Nanos) -> f64 {
        match self.until.saturating_sub(now) {
            0 => 0.0,
            left if share.kind.is_bucket() => {
                (share.ticks(left) as f64 / share.interval as f64).min(self.units.into())
            }
            _ => self.units.into(),
        }
    }
}
