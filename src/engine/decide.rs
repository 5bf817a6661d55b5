//! The one decision, which the layer, the handle and the limiter all make.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::counters::Event;
use super::live::Live;
use super::queue::{Newcomer, Step, Waiter};
use super::rule_set::{Owner, RuleSet};
use crate::algorithm::Verdict;
use crate::store::{Batch, Charge, PendingBatch};

/// What to do with a request.
pub(crate) enum Action<R: Owner> {
    Admit,
    Refuse,
    Queue(Box<Waiter<R>>),
    /// Await a shared store.
    Ask(PendingStep<R>),
}

pub(crate) type PendingStep<R> = Pin<Box<dyn Future<Output = Step<R>> + Send>>;

/// What to do about a rule that passes a request with a delay.
pub(crate) enum OnDelay<'a, R> {
    /// Queue it. It follows these rules as they change.
    Wait(&'a Arc<Live<R>>),
    /// Admit it with its moment reserved, and leave the waiting to the caller.
    Report,
}

/// Commits every charge or none, and counts the result.
#[inline]
pub(crate) fn decide<R: Owner>(
    owner: &Arc<R>,
    batch: &mut Batch,
    on_delay: OnDelay<R>,
) -> Action<R> {
    let set = owner.rule_set();
    let may_wait = batch.question.timeout.map_or(set.may_queue, |timeout| timeout > 0);
    if may_wait || !set.context.queue.is_empty() {
        return decide_with_queue(owner, batch, on_delay);
    }
    decide_without_queue(owner, batch)
}

#[inline]
fn decide_without_queue<R: Owner>(owner: &Arc<R>, batch: &mut Batch) -> Action<R> {
    match owner.rule_set().ask_store(batch) {
        None => conclude(owner.rule_set(), batch),
        Some(pending) => conclude_later(owner.clone(), pending),
    }
}

#[inline(never)]
fn decide_with_queue<R: Owner>(
    owner: &Arc<R>,
    batch: &mut Batch,
    on_delay: OnDelay<R>,
) -> Action<R> {
    let set = owner.rule_set();
    let is_alone = !batch.charges.iter().any(|charge| set.reserved(charge) > 0);
    let live = match on_delay {
        OnDelay::Wait(live) => Some(live),
        OnDelay::Report => None,
    };
    let can_wait = |charge: &Charge| {
        let params = charge.configured(set.rules[charge.rule()].params());
        charge.can_block() && params.can_wait(batch.question.timeout)
    };
    if is_alone && !(live.is_some() && batch.charges.iter().any(can_wait)) {
        return decide_without_queue(owner, batch);
    }
    if set.context.backend.is_shared() {
        return Action::Ask(Box::pin(Newcomer::new(live, owner, batch).arrive(is_alone)));
    }
    if is_alone {
        let unanswered = batch.clone();
        batch.question.timeout = Some(0);
        set.ask_store(batch);
        if !batch.is_refused() {
            return conclude(set, batch);
        }
        *batch = unanswered;
    }
    // Memory answers at once, so requests take their places in the order of their calls.
    let mut arrival = Box::pin(Newcomer::new(live, owner, batch).arrive(false));
    match arrival.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Step::Queued(waiter)) => Action::Queue(waiter),
        Poll::Ready(Step::Decided(_, answers)) => {
            *batch = answers;
            if batch.is_refused() { Action::Refuse } else { Action::Admit }
        }
        Poll::Pending => Action::Ask(arrival),
    }
}

#[inline]
fn conclude<R: Owner>(set: &RuleSet, batch: &Batch) -> Action<R> {
    let charges = &batch.charges[..];
    if charges.iter().all(|charge| charge.verdict == Some(Verdict::NOW)) {
        charges.iter().for_each(|charge| set.rules[charge.rule()].count(Event::Allowed));
        return Action::Admit;
    }
    set.count(batch, |_| false);
    if batch.is_refused() { Action::Refuse } else { Action::Admit }
}

fn conclude_later<R: Owner>(owner: Arc<R>, pending: PendingBatch) -> Action<R> {
    Action::Ask(Box::pin(async move {
        let batch = pending.await;
        owner.rule_set().count(&batch, |_| false);
        Step::Decided(owner, batch)
    }))
}

impl<R: Owner> Step<R> {
    /// Waits in the queue, if need be, for a caller that is always ready to go on.
    pub(crate) async fn finish(mut self) -> (Arc<R>, Batch) {
        loop {
            match self {
                Self::Decided(owner, batch) => return (owner, batch),
                Self::Queued(waiter) => self = waiter.turn().await.attempt().await,
            }
        }
    }
}

impl RuleSet {
    /// The answers are in `batch`, or in the one that is returned.
    #[inline]
    pub(super) fn ask_store(self: &Arc<Self>, batch: &mut Batch) -> Option<PendingBatch> {
        batch.question.now = self.clock().now();
        batch.question.wants_receipts = self.needs_permits;
        if self.has_controls {
            for charge in &mut batch.charges {
                let demand = if batch.question.is_dry_run { 0 } else { charge.cost };
                self.rules[charge.rule()].apply_warm_up(charge, demand, batch.question.now);
            }
            if self.may_shed {
                return self.shed_or_ask(batch);
            }
        }
        self.context.backend.decide(self, batch)
    }

    /// Counts a batch's final answers. `has_waited` tells the charges whose delay has been counted.
    #[inline(never)]
    pub(super) fn count(&self, batch: &Batch, has_waited: impl Fn(usize) -> bool) {
        let is_refused = batch.is_refused();
        for (index, charge) in batch.charges.iter().enumerate() {
            let rule = &self.rules[charge.rule()];
            if charge.is_refused() {
                rule.count_refusal();
            } else if !is_refused && !has_waited(index) {
                rule.count(if charge.delay() > 0 { Event::Delayed } else { Event::Allowed });
            }
        }
    }
}
