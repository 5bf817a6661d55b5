//! The outage policy, and what [`Outage::Local`] does before an outage and during it.
//!
//! Each of Redis's answers is copied into the rule's table in memory. In an outage that copy decides.
//! A node cannot know what the others admit, so it takes each of them to do as it does: a unit has a
//! *weight* of `replicas` in the copy. That keeps it to its share of what was left, under any quota
//! that the key then moves to. Each admission also goes into the journal.

use std::sync::Arc;

use super::backend::RedisBackend;
use super::journal::{Admitted, LateCharge, Urgency};
use super::rule::RedisRule;
use super::settings::Outage;
use crate::algorithm::{Params, Refund, Usage, Verdict};
use crate::batch::{
    Ask, Batch, Cause, Claim, HoldId, KeyCharge, Mode, OpenUnits, Question, Tally, Venue,
};
use crate::clock::{Nanos, SECOND};
use crate::store::amendment::Excess;
use crate::store::memory::{Amended, Part};
use crate::store::rule::{StoreRule, StoreRules};

/// Nobody knows when Redis can be asked again.
const REFUSED: Verdict = Verdict::Refuse { wait: SECOND };

/// Whether a charge has been left without the verdict that it needs.
fn is_undecided(charge: &KeyCharge) -> bool {
    charge.awaits(Venue::Redis) && charge.cost > 0
}

impl RedisBackend {
    /// Refuses a batch that this node could not ask about in time. A shadow rule refuses nobody.
    pub(super) fn refuse_overflow(&self, rules: &dyn StoreRules, batch: &mut Batch, ask: Ask) {
        if batch.is_refused() {
            return;
        }
        if batch.charges.iter().any(|charge| is_undecided(charge) && charge.binds) {
            self.servers.health().overflowed();
        }
        let verdict = |claim: &Claim| if claim.binds { REFUSED } else { Verdict::NOW };
        self.answer_uncounted(rules, batch, ask, verdict);
    }

    /// Decides the charges that Redis left open.
    pub(super) fn apply_outage_policy(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        ask: Ask,
    ) {
        if !batch.charges.iter().any(is_undecided) {
            return;
        }
        self.servers.health().fell_back();
        self.catch_up(batch);
        if self.outage != Outage::Refuse {
            self.take_slots_in_outage(rules, batch, ask);
        }
        match self.outage {
            Outage::Local => self.decide_by_share(rules, batch, ask),
            Outage::Allow => self.answer_uncounted(rules, batch, ask, |_| Verdict::NOW),
            Outage::Refuse => self.answer_uncounted(rules, batch, ask, |_| REFUSED),
        }
    }

    /// A request that passes has reserved nothing, but what its handler states is charged.
    fn answer_uncounted(
        &self,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        ask: Ask,
        verdict: impl Fn(&Claim) -> Verdict,
    ) {
        for charge in batch.charges.iter_mut().filter(|charge| is_undecided(charge)) {
            let verdict = verdict(charge);
            charge.answer.give(verdict, Cause::Outage);
            if charge.opens && verdict.passes() && ask == Ask::Commit {
                let part = Part { refund: Refund::new(0, charge.scale(), 0), weight: 1 };
                self.open_request(rules.store_rule(charge.rule), charge, self.new_hold(), part);
            }
        }
    }

    /// Keeps the unconditional charges that Redis left open for it to take later, under any policy.
    pub(super) fn defer_forced(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch) {
        if batch.charges.iter().any(is_undecided) {
            self.catch_up(batch);
            self.decide_by_share(rules, batch, Ask::Commit);
        }
        if self.outage != Outage::Local {
            let deferred =
                batch.charges.iter_mut().filter(|charge| charge.answer.tally == Some(Tally::Share));
            deferred.for_each(|charge| charge.answer.verdict = Some(Verdict::NOW));
        }
    }

    fn decide_by_share(self: &Arc<Self>, rules: &dyn StoreRules, batch: &mut Batch, ask: Ask) {
        let now = batch.question.now;
        let ask = if batch.is_refused() { Ask::Probe } else { ask };
        let undecided = batch.charges.iter().filter(|charge| is_undecided(charge));
        let charges = undecided.map(|charge| self.weighted(rules, charge)).collect();
        let mut weighted = Batch::new(charges, Question { wants_usage: true, ..batch.question });

        // One at a time, so that a refusal finds the requests before it open, and in the journal.
        let _deciding = self.copies.lock();
        let copied_in =
            |charge: &KeyCharge| rules.store_rule(charge.rule).table().params_of(charge.key);
        let before: Vec<_> =
            weighted.charges.iter().map(|it| (it.position(), copied_in(it))).collect();
        self.memory.decide(rules, &mut weighted, ask);
        let is_admitted = ask == Ask::Commit && !weighted.is_refused();

        for (position, copied_in) in before {
            let is_it = |charge: &&mut KeyCharge| charge.position() == position;
            let charge = batch.charges.iter_mut().find(is_it);
            let copy = weighted.charges.iter_mut().find(is_it);
            let Some((charge, copy)) = charge.zip(copy) else { continue };
            let rule = rules.store_rule(charge.rule);
            let Some(remote) = rule.remote() else { continue };

            charge.answer.tally = Some(Tally::Share);
            charge.answer.verdict = copy.answer.verdict;
            charge.answer.mark = copy.answer.mark;
            if is_admitted
                && (!copy.answer.is_refused() || charge.mode.is_forced())
                && charge.mode != Mode::Check
            {
                self.record_admission(rule, remote, charge, copy, copied_in, now);
            }
            self.describe_share(rule, remote, charge, copy);
        }
    }

    /// A charge as it is put to the node's copy of its key.
    fn weighted(&self, rules: &dyn StoreRules, charge: &KeyCharge) -> KeyCharge {
        let rule = rules.store_rule(charge.rule);
        let limit = charge.in_force(&rule.params).limit;
        let mut weighted = Claim {
            key: self.local_key(charge.key),
            venue: Venue::Memory,
            opens: false,
            cost: charge.cost.saturating_mul(self.replicas),
            reserves: charge.units_taken().saturating_mul(self.replicas),
            ..charge.claim()
        };

        // A share is at least one unit, and an estimate above it needs only all of it.
        let can_be_cut = charge.cost == 1 || charge.mode == Mode::Estimate;
        if weighted.cost > limit && can_be_cut && charge.mode != Mode::Unconditional {
            weighted.cost = limit;
            weighted.mode = if charge.mode == Mode::Check { Mode::Check } else { Mode::Estimate };
        }
        charge.restated(weighted)
    }

    /// `copied_in` is the quota that the node had the key in before.
    fn record_admission(
        self: &Arc<Self>,
        rule: &StoreRule,
        remote: &Arc<RedisRule>,
        charge: &mut KeyCharge,
        copy: &KeyCharge,
        copied_in: Option<Params>,
        now: Nanos,
    ) {
        let units = charge.units_taken();
        let scale = charge.scale();
        if charge.opens {
            let part =
                Part { refund: Refund::new(units, scale, charge.mark()), weight: self.replicas };
            self.open_request(rule, charge, self.new_hold(), part);
        }

        let params = *charge.configured(&rule.params);
        let excess =
            Excess { units, params, replaces: copied_in.filter(|it| *it != params), scale };
        let counted_in = *copy.configured(&rule.params);
        // With no units of its own, it matters for as long as the key's usage can.
        let expiry = if units == 0 { now + counted_in.span() } else { charge.mark() };
        let amended = Amended { params: counted_in, expiry, lapsed: 0 };
        let late = if charge.is_as_found {
            self.late_charge(Excess { replaces: None, ..excess }, Admitted::InRedis(0), amended)
        } else {
            LateCharge {
                is_admission: true,
                ..self.late_charge(excess, Admitted::Here(now), amended)
            }
        };

        let hold = charge.answer.hold;
        self.record(remote, charge.key, Urgency::AfterOutage, now, |journal| {
            journal.charge(hold, late);
            if let Some(hold) = hold
                && remote.has_excuses
            {
                journal.excuse(hold, units, 0, true);
            }
        });
    }

    /// Gives a charge the figures of this node's share, from the answer that the `copy` of the whole key gave.
    fn describe_share(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        charge: &mut KeyCharge,
        copy: &KeyCharge,
    ) {
        let nodes = self.replicas;
        let whole = copy.in_force(&rule.params);
        let scale = charge.scale().divided_by(nodes);
        let params = *copy.configured(&rule.params);
        charge.set_params(params, scale);

        let Usage { used, mut next } = copy.answer.usage;
        let left = whole.limit.saturating_sub(used);
        let in_debt = used.saturating_sub(whole.limit).div_ceil(nodes);
        let share = charge.in_force(&rule.params).limit;
        let used_of_share = share.saturating_sub(left / nodes).saturating_add(in_debt);
        if whole.kind.is_bucket() {
            let short = (nodes - 1 - left % nodes).min(used.min(whole.limit).saturating_sub(1));
            next = next.saturating_add(whole.refill_time(short));
        }
        charge.answer.usage =
            if used == 0 { Usage::default() } else { Usage { used: used_of_share, next } };

        // Without the weights, it is the least that the key has used.
        let backlog = self.journal.backlog(remote.key(charge.key));
        let known = used.saturating_sub(backlog.weighted - backlog.charged);
        let open = self.open_units(rule, charge, u32::MAX, self.clock.now());
        charge.weigh(&rule.params, known, open);

        // The copy does not know what other nodes hold open, nor when a list's older units lapse.
        let is_certain = !(remote.has_excuses && nodes > 1 || remote.is_leased);
        if nodes == 1 && is_certain && !whole.kind.keeps_a_list() {
            return;
        }
        let certain = if whole.kind.keeps_a_list() { backlog.charged.min(known) } else { known };
        let settled = if is_certain { certain.saturating_sub(open.all) } else { 0 };
        charge.answer.is_excused |=
            params.room_before(charge.cost).is_some_and(|room| settled <= room);
    }

    /// Notes an admitted request as open, beside the node's copy of its key.
    pub(super) fn open_request(
        &self,
        rule: &StoreRule,
        charge: &mut KeyCharge,
        id: HoldId,
        part: Part,
    ) {
        rule.table().hold(self.local_key(charge.key), id, charge.configured(&rule.params), part);
        charge.answer.hold = Some(id);
    }

    /// What this node's open requests hold of a charge's key, counted until there are `enough`.
    pub(super) fn open_units(
        &self,
        rule: &StoreRule,
        charge: &KeyCharge,
        enough: u32,
        now: Nanos,
    ) -> OpenUnits {
        let params = charge.configured(&rule.params);
        rule.table().open_units(self.local_key(charge.key), params, enough, now)
    }
}
