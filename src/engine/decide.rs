//! The one decision, which the layer, the handle and the limiter all make.

use std::future::ready;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::counters::Event;
use super::live::Live;
use super::queue::{Newcomer, Step, Waiter};
use super::rule_set::{Owner, RuleSet};
use super::veto::Ruling;
use crate::algorithm::{Usage, Verdict};
use crate::batch::{Ask, Batch, Claim, KeyCharge, PendingBatch};
use crate::clock::Nanos;

/// What to do with a request.
pub(crate) enum Action<R: Owner> {
    Admit,
    Refuse,
    Queue(Box<Waiter<R>>),
    /// Await a shared store.
    Ask(PendingStep<R>),
}

/// A decision that is waiting for a shared store.
pub(crate) type PendingStep<R> = Pin<Box<dyn Future<Output = Step<R>> + Send>>;

/// The two ways in which a request can wait for a rule that passes it with a delay.
pub(crate) enum WaitIn<'a, R: Owner> {
    /// In the node's queue, where it is charged nothing until its turn. It follows these rules as they
    /// change.
    Queue(&'a Arc<Live<R>>),
    /// With the caller. It is admitted now, and its moment is reserved in the store.
    Caller,
}

/// Commits every charge or none, and counts the result.
#[inline]
pub(crate) fn decide<R: Owner>(owner: &Arc<R>, batch: &mut Batch, wait_in: WaitIn<R>) -> Action<R> {
    let set = owner.rule_set();
    let may_wait = batch.question.timeout.map_or(set.may_queue, |timeout| timeout > 0);
    if may_wait || !set.context.queue.is_empty() {
        return decide_with_queue(owner, batch, wait_in);
    }
    decide_without_queue(owner, batch)
}

#[inline]
fn decide_without_queue<R: Owner>(owner: &Arc<R>, batch: &mut Batch) -> Action<R> {
    match owner.rule_set().ask_store(batch, Ask::Commit) {
        None => conclude(owner, batch),
        Some(pending) => conclude_later(owner.clone(), pending),
    }
}

#[inline(never)]
fn decide_with_queue<R: Owner>(owner: &Arc<R>, batch: &mut Batch, wait_in: WaitIn<R>) -> Action<R> {
    let set = owner.rule_set();
    let is_alone = !batch.charges.iter().any(|charge| set.reserved(charge) > 0);
    let live = match wait_in {
        WaitIn::Queue(live) => Some(live),
        WaitIn::Caller => None,
    };
    let can_wait = |charge: &KeyCharge| {
        let params = charge.configured(set.rules[charge.rule].params());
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
        set.ask_store(batch, Ask::Commit);
        if !batch.is_refused() {
            return conclude(owner, batch);
        }
        *batch = unanswered;
    }
    // Memory answers at once, so requests take their places in the order of their calls.
    act_on(Box::pin(Newcomer::new(live, owner, batch).arrive(false)), batch)
}

/// What `step` comes to if it is ready at once, with any answers in `batch`.
fn act_on<R: Owner>(mut step: PendingStep<R>, batch: &mut Batch) -> Action<R> {
    match step.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Step::Queued(waiter)) => Action::Queue(waiter),
        Poll::Ready(Step::Decided(_, answers)) => {
            *batch = answers;
            if batch.is_refused() { Action::Refuse } else { Action::Admit }
        }
        Poll::Pending => Action::Ask(step),
    }
}

#[inline]
fn conclude<R: Owner>(owner: &Arc<R>, batch: &mut Batch) -> Action<R> {
    let set = owner.rule_set();
    let charges = &batch.charges[..];
    if set.only_counts && charges.iter().all(|charge| charge.answer.verdict == Some(Verdict::NOW)) {
        charges.iter().for_each(|charge| set.rules[charge.rule].count(Event::Allowed));
        return Action::Admit;
    }
    if set.has_bans && set.has_strikes(batch) {
        return conclude_with_strikes(owner, batch);
    }
    set.count(batch, |_| false);
    if batch.is_refused() { Action::Refuse } else { Action::Admit }
}

#[cold]
fn conclude_with_strikes<R: Owner>(owner: &Arc<R>, batch: &mut Batch) -> Action<R> {
    act_on(Box::pin(count_and_strike(owner.clone(), std::mem::take(batch))), batch)
}

async fn count_and_strike<R: Owner>(owner: Arc<R>, mut batch: Batch) -> Step<R> {
    owner.rule_set().count(&mut batch, |_| false);
    owner.rule_set().strike(&mut batch).await;
    Step::Decided(owner, batch)
}

fn conclude_later<R: Owner>(owner: Arc<R>, pending: PendingBatch) -> Action<R> {
    Action::Ask(Box::pin(async move { count_and_strike(owner, pending.await).await }))
}

impl<R: Owner> Action<R> {
    /// What there is to await, unless the batch has its answers.
    #[inline]
    pub(crate) fn into_pending(self) -> Option<PendingStep<R>> {
        match self {
            Self::Admit | Self::Refuse => None,
            Self::Queue(waiter) => Some(Box::pin(ready(Step::Queued(waiter)))),
            Self::Ask(pending) => Some(pending),
        }
    }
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
    /// Whether [`admit_at_once`](Self::admit_at_once) may be used. With an estimate anywhere, every
    /// request is given an `ActualCost`.
    pub(crate) fn can_admit_at_once(&self) -> bool {
        !self.has_estimates && !self.context.backend.is_shared()
    }

    /// Admits claims to plain rules if all pass with no wait, and returns the time. Otherwise nothing is
    /// charged or counted, and the request is left to [`decide`].
    #[inline(always)]
    pub(crate) fn admit_at_once(&self, claims: &[Claim], usages: &mut [Usage]) -> Option<Nanos> {
        let now = self.clock().now();
        // A waiter's reservation is known only to the queue.
        if !self.context.queue.is_empty()
            || !self.context.backend.admit_at_once(self, claims, usages, now)
        {
            return None;
        }
        for claim in claims {
            self.rules[claim.rule].count(Event::Allowed);
        }
        Some(now)
    }

    /// The pipeline: prepare, veto, store, settle. The answers are in `batch`, or in the one that is
    /// returned.
    pub(crate) fn ask_store(self: &Arc<Self>, batch: &mut Batch, ask: Ask) -> Option<PendingBatch> {
        let now = self.clock().now();
        batch.question.now = now;
        for charge in batch.charges.iter_mut().filter(|charge| charge.answer.verdict.is_none()) {
            self.rules[charge.rule].prepare(charge, ask, now);
        }

        let ruling = self.cast_vetoes(batch, ask);
        let ask = ruling.as_ref().map_or(ask, Ruling::ask);
        let pending = self.context.backend.decide(self, batch, ask);

        let Some(ruling) = ruling else { return pending };
        let Some(pending) = pending else {
            self.apply_vetoes(ruling, batch);
            return None;
        };
        let set = self.clone();
        Some(Box::pin(async move {
            let mut batch = pending.await;
            set.apply_vetoes(ruling, &mut batch);
            batch
        }))
    }

    /// Updates the counters with a batch's final answers, skipping a pass that `has_waited`, since its
    /// delay has been counted. Then fires any alerts.
    #[inline(never)]
    pub(super) fn count(self: &Arc<Self>, batch: &mut Batch, has_waited: impl Fn(usize) -> bool) {
        batch.charges.iter_mut().for_each(|charge| charge.answer.shorten_unknown_wait());
        let is_refused = batch.is_refused();
        for (index, charge) in batch.charges.iter().enumerate() {
            let rule = &self.rules[charge.rule];
            if charge.answer.is_refused() {
                rule.count_refusal(charge);
                if rule.can_shed() && self.is_shed(charge) {
                    rule.count_shed(charge.priority);
                }
            } else if charge.is_ban_only {
                continue;
            } else if is_refused {
                rule.counters.note_overruled();
            } else if !has_waited(index) {
                rule.count(if charge.delay() > 0 { Event::Delayed } else { Event::Allowed });
            }
        }

        if self.has_alerts {
            self.watch_batch(batch);
        }
    }
}
