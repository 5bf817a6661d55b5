//! One locked hash table of keys.

mod at_once;
mod decide;
mod late;
mod open;
#[cfg(feature = "redis")]
mod restore;
mod saved;
mod upkeep;

use std::sync::Arc;

use hashbrown::HashTable;

pub(crate) use self::late::Amended;
#[cfg(feature = "redis")]
pub(crate) use self::open::{ForeignCount, Part};
use self::open::{OpenKey, OpenKeys};
#[cfg(feature = "redis")]
pub(crate) use self::restore::Overwrite;
pub(super) use self::saved::SavedHold;
pub(super) use self::upkeep::GRACE;
use super::capacity::Growth;
use super::entry::{Entry, Fingerprint, Standing};
use super::gate::Gate;
use crate::algorithm::{Conversion, Gcra, Move, Params, Scale, SkewChange, State, Usage};
use crate::clock::Nanos;

/// What all the shards of one table have in common.
#[derive(Debug)]
pub(super) struct ShardConfig {
    /// What inline entries are counted in.
    params: Params,
    /// When the rule was created.
    born: Nanos,
    /// See [`Demand::skew`](crate::algorithm::Demand::skew).
    skew: Nanos,
    /// Made once, since that takes longer than asking it.
    gcra: Option<Gcra>,
    is_keyed: bool,
    gate: Option<Arc<Gate>>,
}

impl ShardConfig {
    pub(super) fn new(params: Params, born: Nanos, is_keyed: bool) -> Self {
        let gate = if is_keyed { None } else { Gate::new(params).map(Arc::new) };
        Self { params, born, skew: 0, gcra: Gcra::new(&params), is_keyed, gate }
    }

    fn conversion(&self, now: Nanos) -> Conversion {
        Conversion { now, born: self.born, skew: self.skew }
    }

    /// Whether an absent key has less than a whole allowance, so that a full one must be stored.
    fn is_filling(&self, now: Nanos) -> bool {
        self.params.expiry(State::packed(self.params.blank(self.born))) > now
    }
}

/// Some of one rule's keys, behind one lock.
#[derive(Debug)]
pub(super) struct Shard {
    entries: HashTable<Entry>,
    config: Arc<ShardConfig>,
    /// Threads read the clock before they get the lock. Time must not run backwards for that.
    latest: Nanos,
    annex: Annex,
}

/// What one key is using, in the quota that it is counted in.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Count {
    /// With any scale applied.
    pub(crate) params: Params,
    pub(crate) usage: Usage,
}

impl Count {
    /// The units that a key has left, which is below zero in debt. One with no count is in `params`.
    pub(crate) fn room(count: Option<Self>, params: &Params, scale: Scale) -> i64 {
        match count {
            Some(count) => i64::from(count.params.limit) - i64::from(count.usage.used),
            None => scale.of(params.limit).into(),
        }
    }
}

/// What a shard seldom needs. It is apart, so that the rest fits in one cache line with its lock.
#[derive(Debug, Default)]
struct Annex(Option<Box<AnnexParts>>);

/// A shard's open requests, and its place in sweeping.
#[derive(Debug, Default)]
struct AnnexParts {
    open: OpenKeys,
    /// The next bucket to sweep.
    cursor: usize,
    /// See [`TableCopy::step`](crate::support::table_copy::TableCopy::step).
    layout: u32,
}

impl Annex {
    #[inline]
    fn open_key(&mut self, key: Fingerprint) -> Option<&mut OpenKey> {
        self.0.as_mut()?.open.get(key)
    }

    #[inline]
    fn open(&mut self) -> &mut OpenKeys {
        &mut self.0.get_or_insert_default().open
    }

    fn cursor(&mut self) -> &mut usize {
        &mut self.0.get_or_insert_default().cursor
    }

    fn layout(&self) -> u32 {
        self.0.as_ref().map_or(0, |parts| parts.layout)
    }

    fn change_layout(&mut self) {
        let layout = &mut self.0.get_or_insert_default().layout;
        *layout = layout.wrapping_add(1);
    }
}

impl Shard {
    pub(super) fn new(config: Arc<ShardConfig>) -> Self {
        Self { entries: HashTable::new(), config, latest: 0, annex: Annex::default() }
    }

    #[inline]
    fn observe(&mut self, now: Nanos) -> Nanos {
        self.latest = self.latest.max(now);
        self.latest
    }

    /// Reads the bucket where the key most likely is, so that its cache miss overlaps with that of the
    /// table's control bytes, and does not follow it.
    #[inline(always)]
    fn prefetch(&self, key: Fingerprint) {
        let home = key.hash as usize & (self.entries.num_buckets() - 1);
        if let Some(entry) = self.entries.get_bucket(home) {
            std::hint::black_box(entry.key().hash);
        }
    }

    pub(super) fn gate(&self) -> Option<Arc<Gate>> {
        self.config.gate.clone()
    }

    pub(super) fn standing(&mut self, key: Fingerprint, now: Nanos) -> Option<Standing> {
        let now = self.observe(now);
        let entry = self.entries.find_mut(key.hash, |entry| entry.key() == key)?;
        Some(entry.standing(&self.config.params, now))
    }

    /// `None` if the key is using nothing.
    pub(super) fn count(&mut self, key: Fingerprint, scale: Scale, now: Nanos) -> Option<Count> {
        let now = self.observe(now);
        let entry = self.entries.find_mut(key.hash, |entry| entry.key() == key)?;
        entry.advance(now);
        let params = entry.params(&self.config.params).scaled(scale);
        let usage = entry.usage(&params, now);
        (usage.used > 0).then_some(Count { params, usage })
    }

    /// The same, with the units of it that no open request can give back.
    pub(super) fn settled_count(&mut self, key: Fingerprint, now: Nanos) -> Option<(Count, u32)> {
        let count = self.count(key, Scale::WHOLE, now)?;
        let open = self.open_units(key, &count.params, u32::MAX, self.latest);
        Some((count, count.usage.used.saturating_sub(open.soft)))
    }

    /// The params that a key was last counted in.
    pub(super) fn params_of(&self, key: Fingerprint) -> Option<Params> {
        let entry = self.entries.find(key.hash, |entry| entry.key() == key)?;
        Some(*entry.params(&self.config.params))
    }

    pub(super) fn remove(&mut self, key: Fingerprint) -> Growth {
        self.annex.open().void(key);
        let entry = self.entries.find_entry(key.hash, |entry| entry.key() == key);
        -Growth::from(entry.map(|entry| entry.remove()).is_ok())
    }

    pub(super) fn reset(&mut self, key: Fingerprint, now: Nanos) -> Growth {
        let mut growth = self.remove(key);
        if self.config.is_filling(now) {
            let params = &self.config.params;
            growth += self.insert(Entry::new(key, params, 0, params));
        }
        growth
    }

    /// Moves every key that is in the shard's params to new ones. `next` is the shard before's new
    /// config, which this one can share.
    pub(super) fn convert(
        &mut self,
        params: Params,
        now: Nanos,
        next: &mut Option<Arc<ShardConfig>>,
    ) {
        let config = next.get_or_insert_with(|| {
            let ShardConfig { born, skew, is_keyed, .. } = *self.config;
            Arc::new(ShardConfig { skew, ..ShardConfig::new(params, born, is_keyed) })
        });
        let conversion = config.conversion(self.observe(now));
        for entry in self.entries.iter_mut() {
            let key = entry.key();
            let moved = |moved: Move| self.annex.open().carry(key, moved);
            entry.change_shard_params(&self.config.params, &params, conversion, moved);
        }
        self.config = config.clone();
    }

    /// Puts fixed windows back on the wall clock's grid. `next` is as for `convert`.
    pub(super) fn set_skew(&mut self, skew: Nanos, next: &mut Option<Arc<ShardConfig>>) {
        if self.config.skew == skew {
            return;
        }
        let change = SkewChange { from: self.config.skew, to: skew };
        for entry in self.entries.iter_mut() {
            entry.realign(&self.config.params, self.latest, change);
        }
        let params = self.config.params;
        next.take_if(|config| config.params != params);
        let gate = self.gate();
        let new = || Arc::new(ShardConfig { skew, gcra: Gcra::new(&params), gate, ..*self.config });
        self.config = next.get_or_insert_with(new).clone();
    }
}
