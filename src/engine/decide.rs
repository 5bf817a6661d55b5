//! The one decision, which the layer, the handle and the limiter all make.

use std::sync::Arc;

use super::counters::Event;
use super::rule_set::RuleSet;
use crate::algorithm::{Kind, Verdict};
use crate::clock::Nanos;
use crate::store::{Batch, Charge, PendingBatch};

/// What to do with a request.
pub(crate) enum Action {
    Admit,
    Refuse,
    /// Await the batch, and then admit the request unless the batch is refused.
    Wait(PendingBatch),
}

/// What to do about a rule that passes a request with a delay.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDelay {
    Wait,
    /// Admit it with its moment reserved, and leave the waiting to the caller.
    Report,
}

impl RuleSet {
    /// Commits every charge or none, and counts the result.
    #[inline]
    pub(crate) fn decide(self: &Arc<Self>, batch: &mut Batch, on_delay: OnDelay) -> Action {
        match self.ask_store(batch) {
            None => self.conclude(batch, on_delay),
            Some(pending) => self.conclude_later(pending, on_delay),
        }
    }

    /// The answers are in `batch`, or in the one that is returned.
    #[inline]
    pub(crate) fn ask_store(self: &Arc<Self>, batch: &mut Batch) -> Option<PendingBatch> {
        batch.question.now = self.clock().now();
        batch.question.wants_receipts = self.needs_permits;
        if self.has_controls {
            for charge in &mut batch.charges {
                self.rules[charge.rule()].apply_controls(charge, batch.question.now);
            }
        }
        self.context.backend.decide(self, batch)
    }

    /// Counts a batch that the store has answered, and says what follows from it.
    #[inline]
    pub(crate) fn conclude(self: &Arc<Self>, batch: &mut Batch, on_delay: OnDelay) -> Action {
        let charges = &batch.charges[..];
        if charges.iter().all(|charge| charge.verdict == Some(Verdict::NOW)) {
            charges.iter().for_each(|charge| self.rules[charge.rule()].count(Event::Allowed));
            return Action::Admit;
        }
        self.conclude_otherwise(batch, on_delay)
    }

    fn conclude_otherwise(self: &Arc<Self>, batch: &mut Batch, on_delay: OnDelay) -> Action {
        let is_refused = batch.is_refused();
        let mut delay = 0;
        for charge in &batch.charges {
            let rule = &self.rules[charge.rule()];
            if charge.is_refused() {
                rule.count_refusal(charge.cost);
            } else if !is_refused {
                rule.count(if charge.delay() > 0 { Event::Delayed } else { Event::Allowed });
                delay = delay.max(charge.delay());
            }
        }
        if is_refused {
            Action::Refuse
        } else if delay > 0 && on_delay == OnDelay::Wait {
            self.queue(batch, delay)
        } else {
            Action::Admit
        }
    }

    fn conclude_later(self: &Arc<Self>, pending: PendingBatch, on_delay: OnDelay) -> Action {
        let rules = self.clone();
        Action::Wait(Box::pin(async move {
            let mut batch = pending.await;
            match rules.conclude(&mut batch, on_delay) {
                Action::Wait(turn) => turn.await,
                Action::Admit | Action::Refuse => batch,
            }
        }))
    }

    fn queue(self: &Arc<Self>, batch: &mut Batch, delay: Nanos) -> Action {
        let waiter = Waiter { rules: self.clone(), batch: std::mem::take(batch) };
        Action::Wait(Box::pin(waiter.wait(delay)))
    }
}

/// A request that is waiting for its moment. Dropping it gives back its slots, and its place in a
/// queue if nobody is behind it.
struct Waiter {
    rules: Arc<RuleSet>,
    batch: Batch,
}

impl Waiter {
    async fn wait(mut self, delay: Nanos) -> Batch {
        self.batch.question.now += delay;
        self.rules.clock().sleep_until(self.batch.question.now).await;
        for charge in &mut self.batch.charges {
            charge.usage.next = charge.usage.next.saturating_sub(delay);
        }
        std::mem::take(&mut self.batch)
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        let is_held = |charge: &&Charge| {
            charge.delay() > 0 || self.rules.rules[charge.rule()].params().kind == Kind::InFlight
        };
        for mut receipt in self.batch.charges.iter().filter(is_held).filter_map(Charge::receipt) {
            receipt.refund.only_if_last = true;
            self.rules.refund(receipt);
        }
    }
}
