//! The stores behind one face.

use std::pin::Pin;
use std::sync::Arc;

use super::memory::Memory;
use super::{Bill, Book, Charge, Placement, Receipt, Scope, Settings};
use crate::algorithm::{Kind, Terms};
use crate::clock::{Clock, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::identity::{Digester, Id};

/// A decision that needs a shared store. Dropping it gives back what was taken on this node.
pub(crate) type PendingBill = Pin<Box<dyn Future<Output = Bill> + Send>>;

pub(crate) struct Backend {
    memory: Arc<Memory>,
    digester: Digester,
}

impl Backend {
    pub(crate) fn new(settings: Settings, _clock: &Clock) -> Result<Self, ConfigError> {
        Ok(Self { memory: Arc::new(Memory::new(&settings.memory)?), digester: Digester::keyed() })
    }

    /// A book for a rule. It takes over the usage of `previous`, if that counted the same things.
    pub(crate) fn open(
        &self,
        name: Arc<str>,
        terms: Terms,
        (scope, _placement, shadow): (Scope, Placement, bool),
        previous: Option<&Book>,
        now: Nanos,
    ) -> Book {
        let counts =
            |terms: &Terms, scope| (terms.kind == Kind::InFlight, scope != Scope::Everyone);
        let ledger = match previous {
            Some(old) if counts(&old.terms, old.scope) == counts(&terms, scope) => {
                if old.terms != terms {
                    old.ledger.rebase(terms, now);
                }
                old.ledger.clone()
            }
            _ => self.memory.open(terms, scope != Scope::Everyone, now),
        };
        Book { name, terms, scope, shadow, digester: self.digester.clone(), ledger }
    }

    /// Takes every charge or none. The answers are in `bill`, or in the one that is returned.
    #[inline]
    pub(crate) fn decide(&self, books: &Arc<[Book]>, bill: &mut Bill) -> Option<PendingBill> {
        self.memory.decide(books, bill, |_| true, true);
        None
    }

    pub(crate) fn credit(&self, books: &[Book], receipt: Receipt, now: Nanos) {
        let book = &books[receipt.rule];
        book.ledger.credit(receipt.id, receipt.credit, now);
    }

    /// Answers a charge of nothing. With `as_found`, in the terms the key was last counted in.
    pub(crate) async fn peek(
        &self,
        books: &[Book],
        mut charge: Charge,
        as_found: bool,
        now: Nanos,
    ) -> Result<Charge, StoreError> {
        let book = &books[charge.rule];
        if as_found {
            charge.plan = book.ledger.terms_of(charge.id);
        }
        let mut bill = Bill::default();
        (bill.now, bill.report) = (now, true);
        bill.charges.push(charge);
        self.memory.decide(books, &mut bill, |_| true, false);
        Ok(bill.charges.remove(0))
    }

    pub(crate) async fn reset(&self, book: &Book, id: Id, now: Nanos) -> Result<(), StoreError> {
        book.ledger.reset(id, now);
        Ok(())
    }

    /// The fullest key's share of its configured limit, and that limit.
    pub(crate) fn fullest(&self, book: &Book, now: Nanos) -> Option<(f64, u32)> {
        book.ledger.survey(now)
    }

    pub(crate) fn keys_held(&self) -> usize {
        self.memory.keys_held()
    }

    pub(crate) fn keys_evicted(&self) -> u64 {
        self.memory.keys_evicted()
    }
}
