//! A shared cap's part in a decision.

use std::num::NonZero;
use std::sync::Arc;

use super::holdings::Statement;
use crate::algorithm::{Params, Scale, Usage, Verdict};
use crate::batch::{Ask, Batch, Cause, KeyCharge, OpenUnits, Tally, Venue};
use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::store::redis::answer::ScriptAnswer;
use crate::store::redis::backend::RedisBackend;
use crate::store::redis::rule::RedisRule;
use crate::store::redis::settings::Outage;
use crate::store::rule::StoreRules;

/// The mark of a charge that holds slots, which no time frees.
const HELD: Option<NonZero<Nanos>> = Some(NonZero::<Nanos>::MAX);

/// Slots that Redis is being asked for. If it is dropped with no answer, Redis is told that they are not held.
pub(in crate::store::redis) struct SlotRequest {
    backend: Arc<RedisBackend>,
    remote: Arc<RedisRule>,
    key: KeyHash,
    units: u32,
    pub(in crate::store::redis) statement: Statement,
}

impl RedisBackend {
    /// Refuses a charge that this node's own slots leave no room for, which spares Redis a flood.
    pub(in crate::store::redis) fn refuse_if_full(
        &self,
        remote: &Arc<RedisRule>,
        charge: &mut KeyCharge,
    ) {
        // The other policies answer otherwise in an outage, which only a call can show.
        if self.outage != Outage::Local {
            return;
        }
        let held = self.slots.held(remote.key(charge.key));
        let cap = *charge.configured(&remote.params);
        let verdict = charge.in_force(&remote.params).check_slots(held, charge.cost);
        if !verdict.passes() {
            self.slots.update(remote, charge.key, |holding| holding.cap = cap.limit);
            charge.answer.verdict = Some(verdict);
            charge.answer.usage = Usage { used: self.slots.total(remote.key(charge.key)), next: 0 };
            charge.weigh(&remote.params, held.try_into().unwrap_or(u32::MAX), OpenUnits::default());
        }
    }

    /// For a job that is about to ask for `units`, which are none in a dry run.
    pub(in crate::store::redis) fn request_slots(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        units: u32,
    ) -> SlotRequest {
        let is_sent = self.servers.is_asked(key.hash_tag());
        let statement = self.slots.update(remote, key, |holding| {
            let statement = self.slots.statement(holding);
            holding.asked += u64::from(units);
            if is_sent {
                holding.mark_sent();
            }
            statement
        });
        SlotRequest { backend: self.clone(), remote: remote.clone(), key, units, statement }
    }

    /// Decides the caps that Redis left open. Under `Allow` their slots are held too, so that Redis counts
    /// them when it is back.
    pub(in crate::store::redis) fn take_slots_in_outage(
        self: &Arc<Self>,
        rules: &dyn StoreRules,
        batch: &mut Batch,
        ask: Ask,
    ) {
        let is_undecided = |charge: &&mut KeyCharge| charge.awaits(Venue::Redis) && charge.cost > 0;
        for charge in batch.charges.iter_mut().filter(is_undecided) {
            let Some(remote) = rules.store_rule(charge.rule).remote().filter(|it| it.is_cap())
            else {
                continue;
            };
            let units = if ask == Ask::Commit { charge.units_taken() } else { 0 };
            self.slots.update(remote, charge.key, |holding| {
                if self.outage == Outage::Local {
                    self.judge_by_share(&remote.params, charge, holding.held);
                } else {
                    charge.answer.give(Verdict::NOW, Cause::Outage);
                }

                if units > 0 && !charge.answer.is_refused() {
                    holding.held += u64::from(units);
                    holding.cap = charge.configured(&remote.params).limit;
                    holding.mark_untold();
                    charge.answer.usage.used = charge.answer.usage.used.saturating_add(units);
                    charge.answer.mark = HELD;
                }
            });
            self.tend_slots();
        }
    }

    /// A node's share is the cap divided by the replicas, and at least one request.
    fn judge_by_share(&self, rules: &Params, charge: &mut KeyCharge, held: u64) {
        let cap = *charge.configured(rules);
        charge.set_params(cap, Scale::WHOLE.divided_by(self.replicas));
        let used = u32::try_from(held).unwrap_or(u32::MAX);
        let share = if held == 0 { charge.unscaled(rules) } else { charge.in_force(rules) };
        charge.answer.verdict = Some(share.check_slots(held, charge.cost));
        charge.answer.tally = Some(Tally::Share);
        charge.answer.usage = Usage { used, next: 0 };
        if charge.answer.is_refused() {
            charge.weigh(rules, used, OpenUnits::default());
        }
    }
}

impl SlotRequest {
    /// Gives the charge Redis's answer. One that `is_read_only` can refuse it, but not admit it.
    pub(in crate::store::redis) fn accept(
        &mut self,
        charge: &mut KeyCharge,
        answer: &ScriptAnswer,
        is_read_only: bool,
    ) {
        let Self { backend, remote, key, units, .. } = self;
        let units = u64::from(std::mem::take(units));
        backend.slots.update(remote, *key, |holding| {
            holding.asked -= units;
            if answer.is_taken {
                holding.held += units;
                holding.mark_sent();
            }
            if units > 0 {
                holding.cap = charge.configured(&remote.params).limit;
            }
            holding.note_total(answer.usage.used);
        });
        backend.tend_slots();
        if answer.is_forgotten {
            backend.slots.note_forgotten();
        }
        if is_read_only && answer.verdict.passes() && charge.cost > 0 {
            return;
        }

        charge.answer.verdict = Some(answer.verdict);
        charge.answer.tally = Some(Tally::Redis);
        charge.answer.usage = answer.usage;
        if answer.is_taken && units > 0 {
            charge.answer.mark = HELD;
        } else if charge.answer.is_refused() {
            // Slots of a node that may have died count towards no ban.
            charge.weigh(
                &remote.params,
                answer.usage.used,
                OpenUnits { all: answer.open, soft: 0 },
            );
        }
    }
}

impl Drop for SlotRequest {
    fn drop(&mut self) {
        let Self { backend, remote, key, units, .. } = self;
        if *units > 0 {
            backend.change_slots(remote, *key, |holding| {
                holding.asked -= u64::from(*units);
                holding.mark_untold();
            });
        }
    }
}
