//! Has adaptive rules shed their part of a batch, with nothing charged to any rule.

use std::sync::Arc;

use smallvec::SmallVec;

use super::rule_set::RuleSet;
use crate::algorithm::Verdict;
use crate::clock::SECOND;
use crate::control::{Reservation, Work};
use crate::store::{Batch, KeyCharge, PendingBatch, Question, Source};

/// Nobody knows when there will be room.
const SHED: Verdict = Verdict::Refuse { wait: SECOND };

impl RuleSet {
    /// Asks the store as usual if nothing is shed. Otherwise it is a dry run, so that a client that is
    /// over a quota is still told that.
    #[inline(never)]
    pub(super) fn shed_or_ask(self: &Arc<Self>, batch: &mut Batch) -> Option<PendingBatch> {
        let asked = batch.question;
        let (mut is_shed, mut needs_redis) = (false, asked.asks_all);
        for charge in batch.charges.iter_mut().filter(|charge| charge.cost > 0) {
            let rule = &self.rules[charge.rule()];
            let Some(shedder) = rule.shedder.as_ref().filter(|_| can_be_shed(charge)) else {
                continue;
            };
            if shedder.admits(self.work(charge, &asked), asked.now) {
                continue;
            }
            if charge.binds {
                (charge.is_shed, is_shed) = (true, true);
                needs_redis |= charge.source == Source::Redis;
            } else {
                shed(charge);
            }
        }
        batch.question.is_dry_run |= is_shed;
        batch.question.is_local_only = is_shed && !needs_redis;
        let reservations = self.reserve(batch);
        let Some(pending) = self.context.backend.decide(self, batch) else {
            conclude(batch, &asked);
            return None;
        };
        Some(Box::pin(async move {
            let mut batch = pending.await;
            drop(reservations);
            conclude(&mut batch, &asked);
            batch
        }))
    }

    /// Without this, a burst would all pass the bound before the first of it began.
    fn reserve(&self, batch: &Batch) -> SmallVec<[Reservation; 1]> {
        let is_remote = |charge: &KeyCharge| charge.source == Source::Redis;
        if batch.question.is_dry_run || !batch.charges.iter().any(is_remote) {
            return SmallVec::new();
        }
        let reserve = |charge: &KeyCharge| {
            let shedder = self.rules[charge.rule()].shedder.as_ref()?;
            charge.can_block().then(|| shedder.reserve(self.work(charge, &batch.question)))
        };
        batch.charges.iter().filter_map(reserve).collect()
    }

    pub(super) fn work(&self, charge: &KeyCharge, question: &Question) -> Work {
        let is_fair = self.rules[charge.rule()].config.is_fair;
        let [a, b, c] = charge.client;
        Work {
            route: question.route,
            client: is_fair.then_some(u32::from_le_bytes([a, b, c, 0])),
            cost: charge.cost,
        }
    }
}

fn can_be_shed(charge: &KeyCharge) -> bool {
    !charge.is_refused() && !charge.mode.is_forced()
}

fn conclude(batch: &mut Batch, asked: &Question) {
    for charge in &mut batch.charges {
        if std::mem::take(&mut charge.is_shed) && !charge.is_refused() {
            shed(charge);
        }
    }
    batch.question = Question { now: batch.question.now, ..*asked };
}

fn shed(charge: &mut KeyCharge) {
    charge.source = Source::Shedder;
    charge.verdict = Some(SHED);
}
