//! What one request asks for. It is kept apart from the answers, since it may be asked many times.

use std::sync::Arc;

use smallvec::SmallVec;

use super::lines::{Ahead, LineHold, LineId, Lines, WaiterId};
use crate::algorithm::{Arrival, Kind, Params, Verdict};
use crate::batch::{Ask, Batch, KeyCharge, KeyTexts, Question};
use crate::clock::Nanos;
use crate::engine::counters::Event;
use crate::engine::rule::CompiledRule;
use crate::engine::rule_set::{Owner, RuleSet};
use crate::rule::Scope;

/// All of a request's charges, and the rules that they were made under.
pub(super) struct WaitingCharges<R> {
    pub(super) owner: Arc<R>,
    /// As the caller gave it.
    pub(super) question: Question,
    texts: KeyTexts,
    items: SmallVec<[WaitingCharge; 2]>,
}

/// One charge of a request that may wait.
struct WaitingCharge {
    /// With no answer.
    charge: KeyCharge,
    /// Whether its rule has held the request up, which has then been counted and announced.
    is_delayed: bool,
}

/// A line in which a request needs or has a place.
pub(super) struct Wait {
    /// The claim's index, which is also that of its answer.
    pub(super) index: usize,
    pub(super) time: Nanos,
}

impl<R: Owner> WaitingCharges<R> {
    pub(super) fn new(owner: &Arc<R>, batch: &Batch) -> Self {
        let items = batch.charges.iter().map(|&charge| WaitingCharge { charge, is_delayed: false });
        Self {
            owner: owner.clone(),
            question: batch.question,
            texts: batch.texts.clone(),
            items: items.collect(),
        }
    }

    pub(super) fn set(&self) -> &Arc<RuleSet> {
        self.owner.rule_set()
    }

    fn rule(&self, index: usize) -> &CompiledRule {
        &self.set().rules[self.items[index].charge.rule]
    }

    pub(super) fn line(&self, index: usize) -> LineId {
        (self.rule(index).store.serial(), self.items[index].charge.key)
    }

    fn is_shared(&self, index: usize) -> bool {
        self.rule(index).store.scope != Scope::Client
    }

    pub(super) fn params(&self, index: usize, answers: &Batch) -> Params {
        answers.charges[index].in_force(self.rule(index).params())
    }

    /// The claims that can stand in the request's way.
    pub(super) fn binding(&self) -> impl Iterator<Item = usize> {
        (0..self.items.len()).filter(|&index| self.items[index].charge.can_block())
    }

    /// The longest that any of its rules lets it wait.
    pub(super) fn longest_wait(&self) -> Nanos {
        let of = |index: usize| {
            let params = self.items[index].charge.configured(self.rule(index).params());
            params.max_delay(self.question.timeout)
        };
        let longest = self.binding().map(of).max().unwrap_or(0);
        self.question.wait_cap.map_or(longest, |cap| longest.min(cap))
    }

    /// A batch that passes only if the request can go at once.
    pub(super) fn batch(&self) -> Batch {
        Batch {
            charges: self.items.iter().map(|item| item.charge).collect(),
            question: Question { timeout: Some(0), ..self.question },
            texts: self.texts.clone(),
        }
    }

    /// Puts `batch` to the store. The answers are in the claims' order. The flag is whether that
    /// took a round trip.
    pub(super) async fn ask(&self, mut batch: Batch, ask: Ask) -> (Batch, bool) {
        let pending = self.set().ask_store(&mut batch, ask);
        let is_remote = pending.is_some();
        if let Some(pending) = pending {
            batch = pending.await;
        }
        batch.restore_order();

        // A probe has other costs than the request, and an outage other limits. What was taken stands.
        for (charge, item) in batch.charges.iter_mut().zip(&self.items) {
            if charge.answer.mark.is_none() {
                *charge = charge.restated(item.charge.claim());
                charge.fit_estimate(self.set().rules[charge.rule].params());
            }
        }
        (batch, is_remote)
    }

    /// The verdict on a claim behind those `ahead`, for a request that would wait up to `timeout`.
    pub(super) fn verdict_behind(
        &self,
        index: usize,
        answers: &Batch,
        ahead: &Ahead,
        timeout: Option<Nanos>,
    ) -> Option<Verdict> {
        let charge = &answers.charges[index];
        let params = self.params(index, answers);
        let units = ahead.units.max(charge.answer.announced);
        let can_wait = params.can_wait(self.question.timeout);
        let probed = charge.answer.verdict?;
        if !charge.answer.has_usage() || units == 0 && (probed.passes() || !can_wait) {
            return Some(probed);
        }

        let cost = charge.cost;
        let arrival = Arrival {
            now: answers.question.now,
            cost,
            timeout: timeout.or(self.question.wait_cap.filter(|_| can_wait)),
            ahead: units,
            probed,
            usage: charge.answer.usage,
        };
        Some(match params.check_behind(arrival) {
            // The reservations alone are too many, and start to come back only as their holders leave.
            Verdict::Refuse { wait }
                if !can_wait
                    && !ahead.has_places
                    && params.kind != Kind::InFlight
                    && units.saturating_add(cost) > params.limit =>
            {
                Verdict::Refuse { wait: wait.max(params.wait_from(ahead.first_due, arrival)) }
            }
            verdict => verdict,
        })
    }

    /// Takes the request's own units out of those that Redis says are waiting, now that it has left.
    pub(super) fn forget_own_announcements(&self, answers: &mut Batch) {
        for (charge, item) in answers.charges.iter_mut().zip(&self.items) {
            if item.is_delayed {
                charge.answer.announced = charge.answer.announced.saturating_sub(item.charge.cost);
            }
        }
    }

    /// Counts the units that others have reserved as used, as a client is to be told.
    pub(super) fn show_reservations(&self, answers: &mut Batch) {
        for index in 0..self.items.len() {
            let params = self.params(index, answers);
            let charge = &mut answers.charges[index];
            if !charge.answer.has_usage() {
                continue;
            }
            let ahead = self.set().reserved(&self.items[index].charge).max(charge.answer.announced);
            charge.answer.usage =
                params.usage_behind(charge.answer.usage, ahead, answers.question.now);
        }
    }

    /// Keeps those of `waits` in which the request would lose a turn at most while it waits for the
    /// longest. In the others it would only block. A client's own lines count as one.
    pub(super) fn keep_longest(&self, waits: &mut SmallVec<[Wait; 2]>, answers: &Batch) {
        let longest = waits.iter().map(|wait| wait.time).max().unwrap_or(0);
        let own = waits.iter().filter(|wait| !self.is_shared(wait.index));
        let longest_own = own.map(|wait| wait.time).max().unwrap_or(0);
        waits.retain(|wait| {
            let time = if self.is_shared(wait.index) { wait.time } else { longest_own };
            let turn =
                self.params(wait.index, answers).turn_length(answers.charges[wait.index].cost);
            time.saturating_add(turn) >= longest
        });
    }

    /// Gives the waiter a place in the lines of `waits` and no others, and its own reservations.
    pub(super) fn hold(&self, lines: &mut Lines, id: WaiterId, waits: &[Wait]) {
        for index in self.binding() {
            let line = self.line(index);
            let is_shared = self.is_shared(index);
            let is_placed = waits.iter().any(|wait| wait.index == index);
            if is_placed || !is_shared {
                let units = self.items[index].charge.cost;
                lines.hold(id, LineHold { line, units, is_shared }, is_placed);
            }
            if !is_placed {
                lines.give_way(id, line);
            }
        }
    }

    /// Counts each rule of `waits` as having delayed the request, and tells other nodes.
    pub(super) fn note_delays(&mut self, waits: &[Wait]) {
        for &Wait { index, .. } in waits {
            if !std::mem::replace(&mut self.items[index].is_delayed, true) {
                self.rule(index).count(Event::Delayed);
                self.announce(index, 1);
            }
        }
    }

    /// Tells other nodes that the request no longer waits.
    pub(super) fn withdraw(&self) {
        let delayed = (0..self.items.len()).filter(|&index| self.items[index].is_delayed);
        delayed.for_each(|index| self.announce(index, -1));
    }

    fn announce(&self, index: usize, sign: i64) {
        let set = self.set();
        let charge = &self.items[index].charge;
        let store = &self.rule(index).store;
        if charge.configured(&store.params).kind.is_bucket() {
            let units = sign * i64::from(charge.cost);
            set.context.backend.announce(store, charge, units, set.clock().now());
        }
    }

    /// Updates the counters, skipping rules that have already counted a delay.
    pub(super) async fn count(&self, answers: &mut Batch) {
        // The quota might have let it wait, so a refusal under a shorter cap is not the client's doing.
        if let Some(cap) = self.question.wait_cap {
            for index in self.binding() {
                let is_cut_short = cap < self.params(index, answers).max_delay(None);
                answers.charges[index].answer.is_excused |= is_cut_short;
            }
        }

        self.set().count(answers, |index| self.items[index].is_delayed);
        self.set().strike(answers).await;
    }

    /// Moves each claim to the rule of `owner` that has taken over its counts, or drops it.
    pub(super) fn follow(&mut self, owner: &Arc<R>) {
        let mut kept = SmallVec::new();
        for (index, item) in self.items.iter().enumerate() {
            match owner.rule_set().successor(self.rule(index)) {
                Some(rule) => {
                    kept.push(WaitingCharge { charge: rule.adopt(&item.charge), ..*item })
                }
                None if item.is_delayed => self.announce(index, -1),
                None => {}
            }
        }
        self.items = kept;
        self.owner = owner.clone();
    }
}
