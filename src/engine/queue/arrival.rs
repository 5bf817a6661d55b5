//! Whether a request goes at once, waits or is refused, given those who are waiting already.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::sync::Notify;

use super::charges::{Wait, WaitingCharges};
use super::lines::Lines;
use super::waiter::{Step, Waiter};
use crate::algorithm::Verdict;
use crate::batch::{Ask, Batch, Claim};
use crate::clock::Moment;
use crate::engine::live::Live;
use crate::engine::rule_set::Owner;

/// A request that has just arrived, and may have to queue.
pub(in crate::engine) struct Newcomer<R: Owner> {
    /// `None` if the caller does its own waiting.
    live: Option<Arc<Live<R>>>,
    charges: WaitingCharges<R>,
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
        Self { live: live.cloned(), charges: WaitingCharges::new(owner, batch) }
    }

    /// With `is_alone` it asks for its charges first, and looks at the queue only if that fails.
    pub(in crate::engine) async fn arrive(self, is_alone: bool) -> Step<R> {
        let mut is_probe = !is_alone;
        let (mut answers, is_remote) =
            if is_alone { self.commit().await } else { self.probe(false).await };
        if is_alone && !answers.is_refused() {
            return self.decided(answers).await;
        }

        // A node that refuses by itself does not ask Redis, but a wait needs every charge.
        let is_partial =
            !is_remote || answers.charges.iter().any(|charge| charge.answer.verdict.is_none());
        if is_partial && self.charges.set().context.backend.is_shared() {
            let mut judged = answers.clone();
            if matches!(self.lock(|lines| self.look_ahead(lines, &mut judged)), Prospect::Hopeless)
            {
                return self.decided(judged).await;
            }
            (answers, _) = self.probe(true).await;
            is_probe = true;
        }
        self.settle(answers, is_probe).await
    }

    async fn settle(mut self, mut answers: Batch, mut is_probe: bool) -> Step<R> {
        loop {
            let mut judged = answers.clone();
            let (prospect, seat) = self.lock(|lines| {
                let mut prospect = self.look_ahead(lines, &mut judged);
                let Prospect::Waits(waits) = &mut prospect else { return (prospect, None) };
                self.charges.keep_longest(waits, &judged);
                let delay = waits.iter().map(|wait| wait.time).max().unwrap_or(0);
                let due = judged.question.now.saturating_add(delay);
                let signal = Arc::new(Notify::new());
                let id = lines.enter(signal.clone(), due);
                self.charges.hold(lines, id, waits);
                (prospect, Some((id, signal, due)))
            });

            match (prospect, seat, self.live.take()) {
                (Prospect::Waits(waits), Some((id, signal, due)), Some(live)) => {
                    self.charges.note_delays(&waits);
                    let arrival = Moment::new(judged.question.now);
                    let waiter = Waiter::new(live, self.charges, id, signal, arrival, due);
                    return Step::Queued(Box::new(waiter));
                }
                (Prospect::Hopeless, ..) => return self.decided(judged).await,
                (_, _, live) => self.live = live,
            }

            if is_probe {
                (answers, _) = self.commit().await;
                is_probe = false;
                if answers.is_refused() && self.live.is_some() {
                    // Another request took the room since the probe.
                    continue;
                }
            }
            return self.decided(answers).await;
        }
    }

    fn lock<T>(&self, change: impl FnOnce(&mut Lines) -> T) -> T {
        let set = self.charges.set();
        set.context.queue.update(set.clock().now(), change)
    }

    /// A caller that does its own waiting has its moment reserved in the store.
    async fn commit(&self) -> (Batch, bool) {
        let mut batch = self.charges.batch();
        if self.live.is_none() {
            batch.question = self.charges.question;
        }
        self.charges.ask(batch, Ask::Commit).await
    }

    /// Gets answers from which the wait behind those now waiting can be worked out.
    async fn probe(&self, wants_all: bool) -> (Batch, bool) {
        let mut batch = self.charges.batch();
        batch.question.wants_all |= wants_all;
        batch.question.wants_usage = true;
        for index in self.charges.binding() {
            let ahead = self.charges.set().reserved(&batch.charges[index]);
            let params = self.charges.params(index, &batch);
            let charge = &mut batch.charges[index];
            let cost = params.probe(charge.cost, ahead);
            *charge = charge.restated(Claim { cost, ..charge.claim() });
        }
        self.charges.ask(batch, Ask::Probe).await
    }

    /// Replaces the store's verdicts with those behind the waiters.
    fn look_ahead(&self, lines: &Lines, answers: &mut Batch) -> Prospect {
        let timeout = self.charges.question.timeout;
        let mut waits = SmallVec::new();
        for index in self.charges.binding() {
            let ahead = lines.ahead(self.charges.line(index));
            let verdict = self.charges.verdict_behind(index, answers, &ahead, timeout);
            answers.charges[index].answer.verdict = verdict;
            let keeps_order =
                ahead.has_places && self.charges.params(index, answers).can_wait(timeout);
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
        self.charges.show_reservations(&mut answers);
        self.charges.count(&mut answers).await;
        Step::Decided(self.charges.owner, answers)
    }
}
