//! One locked hash table of keys.

#[cfg(feature = "redis")]
mod restore;
mod upkeep;

use std::num::NonZero;
use std::sync::Arc;

use hashbrown::HashTable;

#[cfg(feature = "redis")]
pub(crate) use self::restore::Overwrite;
pub(super) use self::upkeep::GRACE;
use super::capacity::Growth;
use super::entry::{Entry, Fingerprint, Standing};
use crate::algorithm::{Checked, Conversion, Demand, Gcra, Params, Refund, State, Verdict};
use crate::clock::Nanos;
use crate::store::batch::{Charge, Mode, Question};

/// What all the shards of one table have in common.
#[derive(Debug)]
pub(super) struct ShardConfig {
    /// What inline entries are counted in.
    params: Params,
    /// When the rule was created.
    born: Nanos,
    /// When the params last changed.
    changed_at: Nanos,
    /// See [`Demand::skew`].
    skew: Nanos,
    /// Made once, since that takes longer than asking it.
    gcra: Option<Gcra>,
}

impl ShardConfig {
    pub(super) fn new(params: Params, born: Nanos) -> Arc<Self> {
        Arc::new(Self { params, born, changed_at: born, skew: 0, gcra: Gcra::new(&params) })
    }

    #[inline(always)]
    fn demand(&self, now: Nanos, charge: &Charge, question: &Question) -> Demand<'_> {
        Demand {
            now,
            cost: charge.cost,
            timeout: question.timeout_for(charge),
            late: question.late,
            skew: self.skew,
            gcra: self.gcra.as_ref(),
        }
    }

    fn conversion(&self, now: Nanos) -> Conversion {
        Conversion { now, born: self.born, skew: self.skew }
    }

    /// Decides on an entry of any form, under the charge's own params if it has them.
    #[inline(never)]
    fn decide(
        &self,
        entry: &mut Entry,
        now: Nanos,
        charge: &mut Charge,
        question: &Question,
        is_admitted: impl FnOnce(bool) -> bool,
    ) -> bool {
        entry.prepare(charge.own_params(), &self.params, self.conversion(now));
        let mut demand = self.demand(now, charge, question);
        if charge.own_params().is_some() {
            demand.gcra = None;
        }
        let in_force = charge.in_force(&self.params);
        if charge.mode.is_forced() {
            // Nothing in its batch binds, and nothing in it depends on the rest.
            let is_admitted = is_admitted(false);
            force(entry, &self.params, &in_force, demand, charge, is_admitted);
            return is_admitted;
        }
        check_and_commit(entry, &self.params, &in_force, demand, charge, question, is_admitted)
    }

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
    /// The next bucket to sweep.
    cursor: u32,
    /// Counts charges, and a sweep is due each time that it wraps.
    visits: u8,
}

pub(super) struct Decided {
    /// Whether the whole batch is.
    pub(super) is_admitted: bool,
    pub(super) growth: Growth,
}

impl Shard {
    pub(super) fn new(config: Arc<ShardConfig>) -> Self {
        Self { entries: HashTable::new(), config, latest: 0, cursor: 0, visits: 0 }
    }

    #[inline]
    fn observe(&mut self, now: Nanos) -> Nanos {
        self.latest = self.latest.max(now);
        self.latest
    }

    /// Checks `charge`, and commits it if it passes and the whole batch `is_admitted`. That is told
    /// whether this charge blocks the request, and runs between the two steps.
    #[inline(always)]
    pub(super) fn decide(
        &mut self,
        charge: &mut Charge,
        question: &Question,
        is_admitted: impl FnOnce(bool) -> bool,
    ) -> Decided {
        let now = self.observe(question.now);
        let key = Fingerprint::from(charge.key);
        let config = &*self.config;
        self.visits = self.visits.wrapping_add(1);

        let is_admitted = match self.entries.find_mut(key.hash, |entry| entry.key() == key) {
            // The usual case is compiled apart, which leaves out every branch that it cannot take.
            Some(entry @ Entry::Inline { .. })
                if charge.own_params().is_none() && !charge.mode.is_forced() =>
            {
                let demand = config.demand(now, charge, question);
                check_and_commit(
                    entry,
                    &config.params,
                    &config.params,
                    demand,
                    charge,
                    question,
                    is_admitted,
                )
            }
            Some(entry) => config.decide(entry, now, charge, question, is_admitted),
            None => return self.decide_new_key(charge, question, is_admitted),
        };
        Decided { is_admitted, growth: if self.visits == 0 { self.sweep() } else { 0 } }
    }

    /// An absent key is given an entry of its own, which is stored only if it is charged.
    #[inline(never)]
    fn decide_new_key(
        &mut self,
        charge: &mut Charge,
        question: &Question,
        is_admitted: impl FnOnce(bool) -> bool,
    ) -> Decided {
        let ShardConfig { params, born, .. } = &*self.config;
        let configured = charge.configured(params);
        let mut entry = Entry::new(charge.key.into(), configured, configured.blank(*born), params);
        let is_admitted =
            self.config.decide(&mut entry, self.latest, charge, question, is_admitted);
        let takes_units = match charge.mode {
            Mode::Ordinary | Mode::Estimate => !charge.is_refused(),
            Mode::Unconditional => true,
            Mode::Check | Mode::Refund => false,
        };
        let is_charged = is_admitted && takes_units && charge.cost > 0;
        Decided { is_admitted, growth: if is_charged { self.insert(entry) } else { 0 } }
    }

    pub(super) fn refund(&mut self, key: Fingerprint, refund: Refund, now: Nanos) {
        let now = self.observe(now);
        if let Some(entry) = self.entries.find_mut(key.hash, |entry| entry.key() == key) {
            entry.refund(&self.config.params, self.config.changed_at, now, refund);
        }
    }

    pub(super) fn standing(&mut self, key: Fingerprint, now: Nanos) -> Option<Standing> {
        let now = self.observe(now);
        let entry = self.entries.find_mut(key.hash, |entry| entry.key() == key)?;
        Some(entry.standing(&self.config.params, now))
    }

    /// The params that a key was last counted in.
    pub(super) fn params_of(&self, key: Fingerprint) -> Option<Params> {
        let entry = self.entries.find(key.hash, |entry| entry.key() == key)?;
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
            Arc::new(ShardConfig {
                params,
                changed_at: now,
                gcra: Gcra::new(&params),
                ..*self.config
            })
        });
        let conversion = config.conversion(self.observe(now));
        for entry in self.entries.iter_mut() {
            entry.change_shard_params(&self.config.params, &params, conversion);
        }
        self.config = config.clone();
    }

    /// Puts fixed windows back on the wall clock's grid. `next` is as for `convert`.
    pub(super) fn set_skew(&mut self, skew: Nanos, next: &mut Option<Arc<ShardConfig>>) {
        if self.config.skew == skew {
            return;
        }
        for entry in self.entries.iter_mut() {
            entry.realign(&self.config.params, self.latest, skew);
        }
        let params = self.config.params;
        next.take_if(|config| config.params != params);
        let new = || Arc::new(ShardConfig { skew, gcra: Gcra::new(&params), ..*self.config });
        self.config = next.get_or_insert_with(new).clone();
    }
}

/// The two steps of a charge, on an entry in a shard with these params.
#[inline(always)]
fn check_and_commit(
    entry: &mut Entry,
    shard: &Params,
    in_force: &Params,
    demand: Demand,
    charge: &mut Charge,
    question: &Question,
    is_admitted: impl FnOnce(bool) -> bool,
) -> bool {
    let Checked { verdict, next } = entry.check(in_force, demand);
    charge.verdict = Some(verdict);
    let is_admitted = is_admitted(!verdict.passes() && charge.binds);
    if is_admitted && verdict.passes() && demand.cost > 0 && charge.mode != Mode::Check {
        entry.commit(next, shard, demand.now, demand.cost);
        if question.wants_receipts {
            charge.mark = NonZero::new(entry.expiry(shard));
        }
    }
    if question.wants_usage || !is_admitted {
        charge.usage = entry.usage(in_force, demand.now);
    }
    is_admitted
}

/// Answers an unconditional charge or a refund, and makes it if this is the pass that `commits`.
#[cold]
fn force(
    entry: &mut Entry,
    shard: &Params,
    in_force: &Params,
    demand: Demand,
    charge: &mut Charge,
    commits: bool,
) {
    let mut verdict = Verdict::NOW;
    if commits && charge.mode == Mode::Refund {
        entry.give_back(shard, in_force, demand.cost);
    } else if commits && demand.cost > 0 {
        verdict = entry.check(in_force, demand).verdict;
        entry.overdraw(shard, in_force, demand);
        charge.mark = NonZero::new(entry.expiry(shard));
        if !verdict.passes() {
            // The wait is for the same cost again, on top of this one.
            verdict = entry.check(in_force, demand).verdict;
        }
    }
    charge.verdict = Some(verdict);
    charge.usage = entry.usage(in_force, demand.now);
}
