//! One charge to one key: the check, and the commit if the whole batch is admitted.

use std::num::NonZero;

use super::open::{OpenKeys, Part};
use super::{Shard, ShardConfig};
use crate::algorithm::{Checked, Demand, Params, Refund, Verdict};
use crate::batch::{KeyCharge, Mode, Question};
use crate::clock::Nanos;
use crate::store::memory::capacity::Growth;
use crate::store::memory::entry::{Entry, Fingerprint};

/// What a visit to a shard came to.
pub(in crate::store::memory) struct Decided {
    /// Whether the whole batch is.
    pub(in crate::store::memory) is_admitted: bool,
    pub(in crate::store::memory) growth: Growth,
}

impl Shard {
    /// Checks `charge`, and commits it if it passes and the whole batch `is_admitted`. That is told
    /// whether this charge blocks the request, and runs between the two steps.
    #[inline(always)]
    pub(in crate::store::memory) fn decide(
        &mut self,
        charge: &mut KeyCharge,
        question: &Question,
        is_admitted: impl FnOnce(bool) -> bool,
    ) -> Decided {
        let now = self.observe(question.now);
        let key = Fingerprint::from(charge.key);
        let config = &*self.config;
        self.prefetch(key);

        let is_admitted = match self.entries.find_mut(key.hash, |entry| entry.key() == key) {
            // The usual case is compiled apart, which leaves out every branch that it cannot take.
            Some(entry @ Entry::Inline { .. })
                if charge.is_as_ruled() && charge.mode == Mode::Ordinary =>
            {
                let params = &config.params;
                let demand = config.demand(now, charge, question);
                check_and_commit(entry, params, params, demand, charge, question, is_admitted)
            }
            Some(entry) => {
                config.decide(entry, self.annex.open(), now, charge, question, is_admitted)
            }
            None => return self.decide_new_key(charge, question, is_admitted),
        };
        self.track_open(charge, is_admitted);
        Decided { is_admitted, growth: self.sweep_at_times(key) }
    }

    /// An absent key is given an entry of its own, which is stored only if it is charged.
    #[inline(never)]
    fn decide_new_key(
        &mut self,
        charge: &mut KeyCharge,
        question: &Question,
        is_admitted: impl FnOnce(bool) -> bool,
    ) -> Decided {
        let Self { config, annex, latest: now, .. } = self;
        let open = annex.open();
        let mut entry = config.blank_entry(charge);
        let is_admitted = config.decide(&mut entry, open, *now, charge, question, is_admitted);
        self.track_open(charge, is_admitted);

        let is_taken = !charge.answer.is_refused() || charge.mode == Mode::Unconditional;
        let is_charged = is_admitted && is_taken && charge.units_taken() > 0;
        if is_charged && let Some(open) = self.annex.open_key(charge.key.into()) {
            open.latest = *charge.configured(&self.config.params);
        }
        Decided { is_admitted, growth: if is_charged { self.insert(entry) } else { 0 } }
    }

    /// Opens a request that was admitted, or tells one that was not how much of its key is open.
    #[inline(always)]
    fn track_open(&mut self, charge: &mut KeyCharge, is_admitted: bool) {
        if !is_admitted || charge.answer.is_refused() {
            self.weigh_refusal(charge);
        } else if charge.opens {
            let refund = Refund::new(charge.units_taken(), charge.scale(), charge.mark());
            let params = charge.configured(&self.config.params);
            let part = Part { refund, weight: 1 };
            charge.answer.hold = Some(self.annex.open().add(charge.key.into(), None, params, part));
        }
    }

    #[inline(never)]
    fn weigh_refusal(&mut self, charge: &mut KeyCharge) {
        let params = self.config.params;
        let asked = charge.configured(&params);
        let enough = charge.shortfall(&params);
        let open = self.open_units(charge.key.into(), asked, enough, self.latest);
        charge.weigh(&params, charge.answer.usage.used, open);
    }
}

impl ShardConfig {
    #[inline(always)]
    fn demand(&self, now: Nanos, charge: &KeyCharge, question: &Question) -> Demand<'_> {
        Demand {
            now,
            cost: charge.cost,
            timeout: question.timeout_for(charge),
            late: question.late,
            skew: self.skew,
            gcra: self.gcra.as_ref(),
        }
    }

    fn blank_entry(&self, charge: &KeyCharge) -> Entry {
        let params = charge.configured(&self.params);
        Entry::new(charge.key.into(), params, params.blank(self.born), &self.params)
    }

    /// Decides on an entry of any form, under the charge's own params if it has them.
    #[inline(never)]
    fn decide(
        &self,
        entry: &mut Entry,
        open: &mut OpenKeys,
        now: Nanos,
        charge: &mut KeyCharge,
        question: &Question,
        is_admitted: impl FnOnce(bool) -> bool,
    ) -> bool {
        let shard = &self.params;
        entry.advance(now);

        let mut blank = None;
        let mut entry = entry;
        if entry.params(shard) != charge.configured(shard) {
            let is_in_use = entry.expiry(shard) > now;
            if charge.is_as_found && is_in_use {
                charge.set_params(*entry.params(shard), charge.scale());
            } else if !charge.mode.is_read() {
                let key = entry.key();
                let to = charge.configured(shard);
                let at = self.conversion(now);
                entry.convert(to, shard, at, |moved| open.carry(key, moved));
            } else if is_in_use {
                return read_under_other_params(entry, shard, now, charge, is_admitted);
            } else {
                entry = blank.insert(self.blank_entry(charge));
            }
        }

        let mut demand = self.demand(now, charge, question);
        if !charge.is_as_ruled() {
            demand.gcra = None;
        }
        let in_force = charge.in_force(shard);
        if charge.mode == Mode::Unconditional {
            // Nothing in its batch binds, and nothing in it depends on the rest.
            let is_admitted = is_admitted(false);
            force(entry, shard, &in_force, demand, charge, is_admitted);
            return is_admitted;
        }
        check_and_commit(entry, shard, &in_force, demand, charge, question, is_admitted)
    }
}

/// The two steps of a charge, on an entry in a shard with these params.
#[inline(always)]
fn check_and_commit(
    entry: &mut Entry,
    shard: &Params,
    in_force: &Params,
    demand: Demand,
    charge: &mut KeyCharge,
    question: &Question,
    is_admitted: impl FnOnce(bool) -> bool,
) -> bool {
    let Checked { verdict, next } = entry.check(in_force, demand);
    charge.answer.verdict = Some(verdict);
    let is_admitted = is_admitted(!verdict.passes() && charge.binds);

    let units = charge.units_taken();
    if is_admitted && verdict.passes() && units > 0 {
        if units == demand.cost {
            entry.commit(next, shard, demand.now, units);
        } else {
            overdraw(entry, shard, in_force, Demand { cost: units, ..demand });
        }
        if charge.wants_receipt {
            charge.answer.mark = NonZero::new(entry.expiry(shard));
        }
    }

    if question.wants_usage || !is_admitted || !verdict.passes() {
        charge.answer.usage = entry.usage(in_force, demand.now);
    }
    is_admitted
}

#[cold]
fn overdraw(entry: &mut Entry, shard: &Params, in_force: &Params, demand: Demand) {
    entry.edit(shard, shard, |state| state.overdraw(in_force, demand));
}

/// Answers a check on a key that is counted under another quota, and leaves it in that.
#[cold]
fn read_under_other_params(
    entry: &mut Entry,
    shard: &Params,
    now: Nanos,
    charge: &mut KeyCharge,
    is_admitted: impl FnOnce(bool) -> bool,
) -> bool {
    let limit = charge.in_force(shard).limit;
    let (verdict, usage) =
        entry.edit(shard, shard, |state| state.read_under(limit, charge.cost, now));
    charge.answer.verdict = Some(verdict);
    charge.answer.usage = usage;
    is_admitted(charge.blocks())
}

/// Answers an unconditional charge, and makes it if this is the pass that `commits`.
#[cold]
fn force(
    entry: &mut Entry,
    shard: &Params,
    in_force: &Params,
    demand: Demand,
    charge: &mut KeyCharge,
    commits: bool,
) {
    let mut verdict = Verdict::NOW;
    if commits && demand.cost > 0 {
        verdict = entry.check(in_force, demand).verdict;
        entry.edit(shard, shard, |state| state.charge_late(in_force, demand));
        charge.answer.mark = NonZero::new(entry.expiry(shard));
        if !verdict.passes() {
            // The wait is for the same cost again, on top of this one.
            verdict = entry.check(in_force, demand).verdict;
        }
    }
    charge.answer.verdict = Some(verdict);
    charge.answer.usage = entry.usage(in_force, demand.now);
}
