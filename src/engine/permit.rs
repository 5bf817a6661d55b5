//! What an admitted request still has to give back or report. Dropping it does whatever is left,
//! so completion, cancellation and a panic all end the same way.

use std::sync::Arc;

use smallvec::SmallVec;

use super::alerts::Rise;
use super::allowance::Figures;
use super::rule_set::{Owner, RuleSet};
use super::settlement::Settlement;
use crate::algorithm::Kind;
use crate::batch::{Batch, KeyCharge, Receipt};
use crate::clock::Nanos;
use crate::control::{Ending, Ticket};
use crate::store::{Amendment, Change};

/// What an admitted request holds until it ends.
pub(crate) struct Permit<R: Owner> {
    owner: Arc<R>,
    duties: SmallVec<[Duty; 2]>,
    /// The charges that were estimates.
    settlements: SmallVec<[Arc<Settlement>; 2]>,
    /// Each rule that headers could describe. It is empty unless the handler could change them.
    shown: Vec<(usize, Figures)>,
}

/// Something that a permit must do when its request ends.
enum Duty {
    /// A charge that the response may undo, with its key's text if the rule has alerts.
    Refundable(Receipt, Option<Arc<str>>),
    /// One of a cap's slots, until the response has been sent.
    Slot(Receipt),
    /// An adaptive rule's interest in how long the service takes.
    Timed { rule: usize, ticket: Ticket },
    /// The same, from a rule that did not count the request.
    Watched { rule: usize, began: Nanos },
}

impl RuleSet {
    /// Whether an admitted batch leaves anything for a permit to do.
    #[inline]
    pub(crate) fn needs_permit(&self, batch: &Batch) -> bool {
        let needs_one = |charge: &KeyCharge| self.rules[charge.rule].needs_permit();
        let is_watched = batch.question.is_watched;
        self.needs_permits
            && (self.has_estimates || is_watched || batch.charges.iter().any(needs_one))
    }
}

impl<R: Owner> Permit<R> {
    /// A permit for an admitted batch whose answer will never be seen. It holds only the slots.
    pub(crate) fn unobserved(owner: &Arc<R>, batch: &Batch) -> Self {
        let mut permit = Self::new(owner);
        permit.begin(batch);
        // An instant error says nothing about latency.
        permit.answer(Ending::ClientError, |_, _| false);
        permit
    }

    /// A permit with no duties. It is large, so it is put where it will stay before it is given any.
    #[inline]
    pub(crate) fn new(owner: &Arc<R>) -> Self {
        Self {
            owner: owner.clone(),
            duties: SmallVec::new(),
            settlements: SmallVec::new(),
            shown: Vec::new(),
        }
    }

    /// Takes on the duties of an admitted batch whose work begins now, and will have an answer.
    pub(crate) fn begin(&mut self, batch: &Batch) {
        let set = self.owner.rule_set();
        let mut is_refundable = false;
        for charge in batch.charges.iter().filter(|charge| !charge.answer.is_refused()) {
            let rule = &set.rules[charge.rule];
            if let Some(shedder) = &rule.shedder
                && charge.cost > 0
                && let Some(ticket) =
                    shedder.begin(set.work(charge, &batch.question), batch.question.now)
            {
                self.duties.push(Duty::Timed { rule: rule.index, ticket });
            }

            let receipt = charge.receipt(rule.params(), batch.question.now);
            let text = || rule.config.has_alerts().then(|| batch.texts.of(charge.key));
            if charge.answer.hold.is_some() && rule.config.has_estimate {
                self.settlements.push(Settlement::open(set, receipt, charge.kept_out_of(), text()));
            } else if charge.answer.hold.is_some() {
                self.duties.push(Duty::Refundable(receipt, text()));
            } else if rule.params().kind == Kind::InFlight && charge.answer.mark.is_some() {
                self.duties.push(Duty::Slot(receipt));
            }
            is_refundable |= charge.answer.hold.is_some();
        }

        if batch.question.is_watched {
            let began = batch.question.now;
            self.duties.extend(set.watchers(batch).map(|rule| Duty::Watched { rule, began }));
        }
        if is_refundable && batch.question.wants_usage {
            self.shown = set.shown(batch).collect();
        }
    }

    pub(crate) fn owner(&self) -> &R {
        &self.owner
    }

    pub(crate) fn settlements(&self) -> &[Arc<Settlement>] {
        &self.settlements
    }

    /// The work has an answer. `refunds` says whether that undoes a rule's charge.
    pub(crate) fn answer(&mut self, ending: Ending, refunds: impl Fn(&R, usize) -> bool) {
        // Each is removed once it is done, so that if `refunds` panics, the drop releases the rest.
        for index in (0..self.duties.len()).rev() {
            match &self.duties[index] {
                Duty::Slot(_) => continue,
                &Duty::Refundable(receipt, _) if refunds(&self.owner, receipt.rule) => {
                    self.refund(receipt);
                }
                duty => self.release(duty, ending),
            }
            self.duties.swap_remove(index);
        }

        while let Some(settlement) = self.settlements.last() {
            let rule = settlement.rule().index;
            settlement.answer(refunds(&self.owner, rule));
            let correction = settlement.correction();
            self.correct_figures(rule, correction);
            self.settlements.pop();
        }
    }

    /// Whether anything is left to hold while the answer is sent.
    pub(crate) fn holds_slots(&self) -> bool {
        !self.duties.is_empty()
    }

    /// Whether a refund could change the headers, so that they must wait for the answer.
    pub(crate) fn defers_headers(&self) -> bool {
        !self.shown.is_empty()
    }

    /// The rules that headers could describe, with their figures after any refunds.
    pub(crate) fn shown(&self) -> &[(usize, Figures)] {
        &self.shown
    }

    fn refund(&mut self, receipt: Receipt) {
        self.owner.rule_set().refund(&receipt);
        self.correct_figures(receipt.rule, -i64::from(receipt.refund.cost));
    }

    fn correct_figures(&mut self, rule: usize, units: i64) {
        if let Some((_, figures)) = self.shown.iter_mut().find(|(shown, _)| *shown == rule) {
            figures.correct(units);
        }
    }

    fn release(&self, duty: &Duty, ending: Ending) {
        let set = self.owner.rule_set();
        match *duty {
            Duty::Slot(receipt) => set.refund(&receipt),
            Duty::Timed { rule, ticket } => {
                if let Some(shedder) = &set.rules[rule].shedder {
                    shedder.end(ticket, ending, set.clock().now());
                }
            }
            Duty::Watched { rule, began } => {
                if let Some(shedder) = &set.rules[rule].shedder {
                    shedder.end_uncounted(began, set.clock().now());
                }
            }
            Duty::Refundable(receipt, ref text) => {
                set.amend(&set.rules[receipt.rule], &receipt, &Amendment::last(Change::None));
                if let Some(text) = text {
                    set.watch(&receipt, text, Rise::Settled);
                }
            }
        }
    }
}

impl<R: Owner> Drop for Permit<R> {
    fn drop(&mut self) {
        for duty in &self.duties {
            self.release(duty, Ending::Abandoned);
        }
        self.settlements.iter().for_each(|settlement| settlement.answer(false));
    }
}
