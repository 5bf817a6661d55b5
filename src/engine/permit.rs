//! What an admitted request still has to give back or report. Dropping it does whatever is left,
//! so completion, cancellation and a panic all end the same way.

use std::sync::Arc;

use smallvec::SmallVec;

use super::refusal::Figures;
use super::rule_set::RuleSet;
use crate::algorithm::{Kind, Verdict};
use crate::clock::Nanos;
use crate::control::Ending;
use crate::store::{Batch, Receipt};

pub(crate) struct Permit {
    limits: Arc<RuleSet>,
    claims: SmallVec<[Claim; 2]>,
    /// Each rule that headers could describe, as it stands after any refund.
    shown: SmallVec<[(usize, Figures); 3]>,
}

#[derive(Clone, Copy)]
enum Claim {
    /// A place in a queue, until the request's turn comes.
    Place(Receipt),
    /// A charge that the response may undo.
    Refundable(Receipt),
    /// One of a cap's slots, until the response has been sent.
    Slot(Receipt),
    /// An adaptive rule's interest in how long the service takes.
    Timed { rule: usize, cost: u32, began: Option<Nanos> },
}

impl Permit {
    pub(super) fn new(limits: &Arc<RuleSet>, batch: &Batch) -> Self {
        let mut claims = SmallVec::new();
        let mut shown = SmallVec::new();
        for charge in batch.charges.iter().filter(|charge| charge.verdict.passes()) {
            let (rule, cost) = (charge.rule, charge.cost);
            let (book, meter) = (&limits.books[rule], &limits.meters[rule]);
            if batch.report && !book.shadow && charge.source.has_count() {
                shown.push((rule, limits.figures(charge)));
            }
            if meter.regulator.is_some() && cost > 0 {
                let began = None;
                claims.push(Claim::Timed { rule, cost, began });
            }
            let Some(receipt) = charge.receipt() else {
                continue;
            };
            if book.params.kind == Kind::InFlight {
                claims.push(Claim::Slot(receipt));
            }
            if meter.spec.refundable {
                claims.push(Claim::Refundable(receipt));
            }
            if charge.verdict != Verdict::NOW && !book.shadow {
                let mut place = receipt;
                place.refund.only_if_last = true;
                claims.push(Claim::Place(place));
            }
        }
        Self { limits: limits.clone(), claims, shown }
    }

    /// The request's turn has come, and the work begins.
    pub(crate) fn begin(&mut self) {
        let limits = &self.limits;
        self.claims.retain(|claim| {
            if let Claim::Timed { rule, cost, began } = claim
                && let Some(regulator) = &limits.meters[*rule].regulator
            {
                *began = Some(regulator.began(*cost, limits.clock().now()));
            }
            !matches!(claim, Claim::Place(_))
        });
    }

    /// The work has an answer. `refunds` says whether that undoes a rule's charge.
    pub(crate) fn answer(&mut self, ending: Ending, refunds: impl Fn(usize) -> bool) {
        // One at a time, so that if `refunds` panics, the drop releases each claim exactly once.
        while let Some(index) = self.claims.iter().position(|c| !matches!(c, Claim::Slot(_))) {
            match self.claims.swap_remove(index) {
                Claim::Refundable(receipt) if refunds(receipt.rule) => self.refund(receipt),
                claim => self.release(claim, ending),
            }
        }
    }

    /// Whether anything is left to hold while the answer is sent.
    pub(crate) fn holds_slots(&self) -> bool {
        !self.claims.is_empty()
    }

    /// The rule with least left, and its figures.
    pub(crate) fn headline(&self) -> Option<&(usize, Figures)> {
        let position = |rule: usize| self.limits.meters[rule].position;
        self.shown.iter().min_by_key(|(rule, figures)| (figures.remaining(), position(*rule)))
    }

    fn refund(&mut self, receipt: Receipt) {
        self.give_back(receipt);
        if let Some((_, figures)) = self.shown.iter_mut().find(|(rule, _)| *rule == receipt.rule) {
            *figures = figures.refunded(receipt.refund.cost);
        }
    }

    fn release(&self, claim: Claim, ending: Ending) {
        match claim {
            Claim::Place(receipt) | Claim::Slot(receipt) => self.give_back(receipt),
            Claim::Timed { rule, cost, began } => {
                if let (Some(regulator), Some(began)) = (&self.limits.meters[rule].regulator, began)
                {
                    regulator.ended(cost, began, ending, self.limits.clock().now());
                }
            }
            Claim::Refundable(_) => {}
        }
    }

    fn give_back(&self, receipt: Receipt) {
        let RuleSet { engine, books, .. } = &*self.limits;
        engine.backend.refund(books, receipt, engine.clock.now());
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        for claim in &self.claims {
            self.release(*claim, Ending::Failure);
        }
    }
}
