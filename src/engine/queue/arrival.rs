//! Whether a request goes at once, waits or is refused, given those who are waiting already.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::sync::Notify;

use super::charges::{Wait, WaitingCharges};
use super::lines::Lines;
use super::waiter::{Step, Waiter};
use crate::algorithm::Verdict;
use crate::clock::Moment;
use crate::engine::live::Live;
use crate::engine::rule_set::Owner;
use crate::store::Batch;

/// A request that has just arrived, and may have to queue.
pub(in crate::engine) struct Newcomer<R: Owner> {
    /// `None` if the caller does its own waiting.
    live: Option<Arc<Live<R>>>,
    claims: WaitingCharges<R>,
}

/// What a request can expect, given those who are ahead of it.
enum Prospect {
    Fits,
    Hopeless,
    Waits(SmallVec<[Wait; 2]>),
}

impl<R: Owner> Newcomer<R> {
    pub(in crate::engine) fn new(
        live: Option<&Arc<Live<R>>>,
        owner: &Arc<R>,
        batch: &Batch,
    ) -> Self {
        Self { live: live.cloned(), claims: WaitingCharges::new(owner, batch) }
    }

    /// With `is_alone` it asks for its charges first, and looks at the queue only if that fails.
    pub(in crate::engine) async fn arrive(self, is_alone: bool) -> Step<R> {
        let first = if is_alone { self.commit() } else { self.probe() };
        let mut is_probe = !is_alone;
        let (mut answers, is_remote) = self.claims.ask(first).await;
        if is_alone && !answers.is_refused() {
            return self.decided(answers).await;
        }
        // A node that refuses by itself does not ask Redis, but a wait needs every answer.
        let is_partial =
            !is_remote || answers.charges.iter().any(|answer| answer.verdict.is_none());
        if is_partial && self.claims.set().context.backend.is_shared() {
            let mut judged = answers.clone();
            if matches!(self.lock(|lines| self.judge(lines, &mut judged)), Prospect::Hopeless) {
                return self.decided(judged).await;
            }
            let mut probe = self.probe();
            probe.question.asks_all = true;
            (answers, is_probe) = (self.claims.ask(probe).await.0, true);
        }
        self.settle(answers, is_probe).await
    }

    async fn settle(mut self, mut answers: Batch, mut is_probe: bool) -> Step<R> {
        loop {
            let mut judged = answers.clone();
            let (prospect, seat) = self.lock(|lines| {
                let mut prospect = self.judge(lines, &mut judged);
                let Prospect::Waits(waits) = &mut prospect else { return (prospect, None) };
                self.claims.keep_longest(waits, &judged);
                let delay = waits.iter().map(|wait| wait.time).max().unwrap_or(0);
                let due = judged.question.now.saturating_add(delay);
                let signal = Arc::new(Notify::new());
                let ticket = lines.enter(signal.clone(), due);
                self.claims.hold(lines, ticket, waits);
                (prospect, Some((ticket, signal, due)))
            });
            match (prospect, seat, self.live.take()) {
                (Prospect::Waits(waits), Some((ticket, signal, due)), Some(live)) => {
                    self.claims.note_delays(&waits);
                    let arrival = Moment::new(judged.question.now);
                    let waiter = Waiter::new(live, self.claims, ticket, signal, arrival, due);
                    return Step::Queued(Box::new(waiter));
                }
                (Prospect::Hopeless, ..) => return self.decided(judged).await,
                (_, _, live) => self.live = live,
            }
            if is_probe {
                (answers, is_probe) = (self.claims.ask(self.commit()).await.0, false);
                if answers.is_refused() && self.live.is_some() {
                    // Another request took the room since the probe.
                    continue;
                }
            }
            return self.decided(answers).await;
        }
    }

    fn lock<T>(&self, change: impl FnOnce(&mut Lines) -> T) -> T {
        let set = self.claims.set();
        set.context.queue.update(set.clock().now(), change)
    }

    /// A caller that does its own waiting has its moment reserved in the store.
    fn commit(&self) -> Batch {
        let mut batch = self.claims.batch();
        if self.live.is_none() {
            batch.question = self.claims.question;
        }
        batch
    }

    /// A dry run, from which the wait behind those now waiting can be worked out.
    fn probe(&self) -> Batch {
        let mut batch = self.claims.batch();
        batch.question.is_dry_run = true;
        batch.question.wants_usage = true;
        for index in self.claims.binding() {
            let ahead = self.claims.set().context.queue.reserved(self.claims.line(index));
            let params = self.claims.params(index, &batch);
            batch.charges[index].cost = params.probe(batch.charges[index].cost, ahead);
        }
        batch
    }

    /// Replaces the store's verdicts with those behind the waiters.
    fn judge(&self, lines: &Lines, answers: &mut Batch) -> Prospect {
        let timeout = self.claims.question.timeout;
        let mut waits = SmallVec::new();
        for index in self.claims.binding() {
            let ahead = lines.ahead(self.claims.line(index));
            let verdict = self.claims.verdict_behind(index, answers, &ahead, timeout);
            answers.charges[index].verdict = verdict;
            let keeps_order =
                ahead.has_places && self.claims.params(index, answers).can_wait(timeout);
            if let Some(Verdict::Pass { delay }) = verdict
                && (delay > 0 || keeps_order)
            {
                waits.push(Wait { index, time: delay });
            }
        }
        if answers.is_refused() {
            Prospect::Hopeless
        } else if waits.is_empty() || self.live.is_none() {
            Prospect::Fits
        } else {
            Prospect::Waits(waits)
        }
    }

    async fn decided(self, mut answers: Batch) -> Step<R> {
        self.claims.show_reservations(&mut answers);
        self.claims.count(&mut answers).await;
        Step::Decided(self.claims.owner, answers)
    }
}
