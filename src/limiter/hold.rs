//! What an admitted request still has to give back or report. Dropping it does whatever is left,
//! so completion, cancellation and a panic all end the same way.

use std::sync::Arc;

use smallvec::SmallVec;

use super::limits::Limits;
use crate::algorithm::{Kind, Ruling};
use crate::clock::Nanos;
use crate::control::Ending;
use crate::store::{Bill, Receipt};

pub(crate) struct Hold {
    limits: Arc<Limits>,
    claims: SmallVec<[Claim; 2]>,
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

impl Hold {
    pub(super) fn new(limits: &Arc<Limits>, bill: &Bill) -> Self {
        let mut claims = SmallVec::new();
        for charge in bill.charges.iter().filter(|charge| charge.ruling.passes()) {
            let (rule, cost) = (charge.rule, charge.cost);
            let (book, meter) = (&limits.books[rule], &limits.meters[rule]);
            if meter.regulator.is_some() && cost > 0 {
                let began = None;
                claims.push(Claim::Timed { rule, cost, began });
            }
            let Some(receipt) = charge.receipt() else {
                continue;
            };
            if book.terms.kind == Kind::InFlight {
                claims.push(Claim::Slot(receipt));
            }
            if meter.spec.refundable {
                claims.push(Claim::Refundable(receipt));
            }
            if charge.ruling != Ruling::NOW && !book.shadow {
                let mut place = receipt;
                place.credit.only_if_last = true;
                claims.push(Claim::Place(place));
            }
        }
        Self { limits: limits.clone(), claims }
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

    /// The work has an answer. `refunds` says whether that undoes a rule's charge. Returns what is
    /// to be held while the answer is sent.
    pub(crate) fn answer(
        mut self,
        ending: Ending,
        refunds: impl Fn(usize) -> bool,
    ) -> Option<Self> {
        // One at a time, so that if `refunds` panics, the drop releases each claim exactly once.
        while let Some(index) = self.claims.iter().position(|c| !matches!(c, Claim::Slot(_))) {
            match self.claims.swap_remove(index) {
                Claim::Refundable(receipt) if refunds(receipt.rule) => self.give_back(receipt),
                claim => self.release(claim, ending),
            }
        }
        (!self.claims.is_empty()).then_some(self)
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
        let Limits { engine, books, .. } = &*self.limits;
        engine.backend.credit(books, receipt, engine.clock.now());
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        for claim in &self.claims {
            self.release(*claim, Ending::Failure);
        }
    }
}
