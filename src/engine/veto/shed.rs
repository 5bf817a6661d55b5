//! Has adaptive rules shed their part of a batch, with nothing charged to any rule.

use smallvec::SmallVec;

use crate::algorithm::Verdict;
use crate::batch::{Ask, Batch, Cause, KeyCharge, Question, Venue};
use crate::clock::SECOND;
use crate::control::{Reservation, Work};
use crate::engine::rule_set::RuleSet;

/// Nobody knows when there will be room.
const SHED: Verdict = Verdict::Refuse { wait: SECOND };

/// That a request is shed.
pub(in crate::engine) struct Shedding {
    /// The positions of the charges that their rules shed.
    positions: SmallVec<[u16; 4]>,
    /// Whether only Redis can say if it is over a quota too.
    pub(super) needs_redis: bool,
}

impl RuleSet {
    /// Finds the charges that their rules shed. A shadow rule's is refused at once, and vetoes nothing.
    #[inline(never)]
    pub(super) fn cast_shedding(&self, batch: &mut Batch) -> Option<Shedding> {
        let asked = batch.question;
        let mut positions = SmallVec::new();
        let mut needs_redis = asked.wants_all;
        for charge in batch.charges.iter_mut().filter(|charge| can_be_shed(charge)) {
            let Some(shedder) = &self.rules[charge.rule].shedder else { continue };
            if shedder.admits(self.work(charge, &asked), asked.now) {
                continue;
            }
            if charge.binds {
                positions.push(charge.position());
                needs_redis |= charge.awaits(Venue::Redis);
            } else {
                charge.answer.give(SHED, Cause::Overload);
            }
        }
        (!positions.is_empty()).then_some(Shedding { positions, needs_redis })
    }

    /// Holds a batch's room while it waits for Redis. Without this, a burst would all pass the bound before the first of it began.
    pub(super) fn reserve(&self, batch: &Batch, ask: Ask) -> SmallVec<[Reservation; 1]> {
        let is_remote = |charge: &KeyCharge| charge.awaits(Venue::Redis);
        if !self.may_shed || ask != Ask::Commit || !batch.charges.iter().any(is_remote) {
            return SmallVec::new();
        }
        let reserve = |charge: &KeyCharge| {
            let shedder = self.rules[charge.rule].shedder.as_ref()?;
            charge.can_block().then(|| shedder.reserve(self.work(charge, &batch.question)))
        };
        batch.charges.iter().filter_map(reserve).collect()
    }

    /// Whether any rule wants to hear how long the requests take that it leaves out.
    #[inline]
    pub(crate) fn watches_uncounted(&self) -> bool {
        self.may_shed && self.context.bounded_rules.any()
    }

    /// Those rules, for this batch.
    pub(in crate::engine) fn watchers(&self, batch: &Batch) -> impl Iterator<Item = usize> {
        let is_counted = |rule| batch.charges.iter().any(|it| it.rule == rule && it.cost > 0);
        self.adaptive_rules.iter().copied().filter(move |&rule| {
            self.rules[rule].shedder.as_ref().is_some_and(|it| it.is_bounded()) && !is_counted(rule)
        })
    }

    pub(in crate::engine) fn work(&self, charge: &KeyCharge, question: &Question) -> Work {
        let is_fair = self.rules[charge.rule].config.is_fair;
        let [a, b, c] = charge.client;
        Work {
            route: question.route,
            client: is_fair.then_some(u32::from_le_bytes([a, b, c, 0])),
            cost: charge.cost,
            priority: charge.priority,
        }
    }
}

fn can_be_shed(charge: &KeyCharge) -> bool {
    charge.cost > 0 && !charge.answer.is_refused() && !charge.mode.is_forced()
}

impl Shedding {
    /// Refuses those of its charges that the store has not.
    pub(super) fn apply(&self, batch: &mut Batch) {
        for charge in &mut batch.charges {
            if self.positions.contains(&charge.position()) && !charge.answer.is_refused() {
                charge.answer.give(SHED, Cause::Overload);
            }
        }
    }
}
