//! Has adaptive rules shed their part of a batch, with nothing charged to any rule.

use smallvec::SmallVec;

use crate::algorithm::Verdict;
use crate::clock::SECOND;
use crate::control::{Reservation, Work};
use crate::engine::rule_set::RuleSet;
use crate::store::{Batch, KeyCharge, Question, Source};

/// Nobody knows when there will be room.
const SHED: Verdict = Verdict::Refuse { wait: SECOND };

/// That a request is shed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Shedding {
    /// Whether only Redis can say if it is over a quota too.
    pub(super) needs_redis: bool,
}

impl RuleSet {
    /// Marks the charges that their rules shed. A shadow rule's is refused at once, and vetoes nothing.
    #[inline(never)]
    pub(super) fn shed(&self, batch: &mut Batch) -> Option<Shedding> {
        let asked = batch.question;
        let mut is_shed = false;
        let mut needs_redis = asked.asks_all;
        for charge in batch.charges.iter_mut().filter(|charge| charge.cost > 0) {
            let rule = &self.rules[charge.rule()];
            let Some(shedder) = rule.shedder.as_ref().filter(|_| can_be_shed(charge)) else {
                continue;
            };
            if shedder.admits(self.work(charge, &asked), asked.now) {
                continue;
            }
            if charge.binds {
                charge.is_shed = true;
                is_shed = true;
                needs_redis |= charge.source == Source::Redis;
            } else {
                refuse(charge);
            }
        }
        is_shed.then_some(Shedding { needs_redis })
    }

    /// Without this, a burst would all pass the bound before the first of it began.
    pub(super) fn reserve(&self, batch: &Batch) -> SmallVec<[Reservation; 1]> {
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

    pub(in crate::engine) fn work(&self, charge: &KeyCharge, question: &Question) -> Work {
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

/// Refuses the marked charges that the store has not.
pub(super) fn apply(batch: &mut Batch) {
    for charge in &mut batch.charges {
        if std::mem::take(&mut charge.is_shed) && !charge.is_refused() {
            refuse(charge);
        }
    }
}

fn refuse(charge: &mut KeyCharge) {
    charge.source = Source::Shedder;
    charge.verdict = Some(SHED);
}
