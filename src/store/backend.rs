//! The stores behind one face.

use std::pin::Pin;
use std::sync::Arc;

use super::memory::Memory;
use super::{Bill, Book, Charge, Placement, Receipt, Scope, Settings};
use crate::algorithm::{Kind, Terms};
use crate::clock::{Clock, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::identity::{Digester, Id};
use crate::quota::Quota;

/// A decision that needs a shared store. Dropping it gives back what was taken on this node.
pub(crate) type PendingBill = Pin<Box<dyn Future<Output = Bill> + Send>>;

pub(crate) struct Backend {
    memory: Arc<Memory>,
    digester: Digester,
    #[cfg(feature = "redis")]
    redis: Option<Arc<super::redis::Shared>>,
}

impl Backend {
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(crate) fn new(settings: &Settings, name: &str, clock: &Clock) -> Result<Self, ConfigError> {
        let memory = Arc::new(Memory::new(&settings.memory)?);
        Ok(Self {
            #[cfg(feature = "redis")]
            redis: (settings.redis.as_ref())
                .map(|redis| super::redis::Shared::new(redis, name, memory.clone(), clock.clone()))
                .transpose()?,
            memory,
            digester: Digester::keyed(),
        })
    }

    /// A book for a rule. It takes over the usage of `previous`, if that counted the same things.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(crate) fn open(
        &self,
        name: Arc<str>,
        (terms, quota): (Terms, Option<Quota>),
        (scope, placement, shadow): (Scope, Placement, bool),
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
        let book = Book {
            name,
            terms,
            scope,
            placement,
            shadow,
            digester: self.digester.clone(),
            ledger,
            #[cfg(feature = "redis")]
            shelf: None,
            #[cfg(feature = "redis")]
            claim: None,
        };
        #[cfg(feature = "redis")]
        if let Some(redis) = self.redis.as_ref().filter(|_| placement != Placement::Local) {
            let shelf = previous
                .and_then(|old| old.shelf.clone())
                .unwrap_or_else(|| redis.shelf(&book.name));
            let claim = match previous {
                Some(old) if old.terms == terms && old.claim.is_some() => old.claim.clone(),
                _ => quota.and_then(|quota| redis.claim(&book.name, quota)).map(Arc::new),
            };
            return Book { shelf: Some(shelf), claim, digester: Digester::Portable, ..book };
        }
        book
    }

    /// Takes every charge or none. The answers are in `bill`, or in the one that is returned.
    #[inline]
    pub(crate) fn decide(&self, books: &Arc<[Book]>, bill: &mut Bill) -> Option<PendingBill> {
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            return redis.decide(books, bill);
        }
        self.memory.decide(books, bill, |_| true, true);
        None
    }

    pub(crate) fn credit(&self, books: &[Book], receipt: Receipt, now: Nanos) {
        let book = &books[receipt.rule];
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            return redis.credit(book, receipt, now);
        }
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
        #[cfg(feature = "redis")]
        if let (Some(redis), Some(shelf)) = (&self.redis, &book.shelf) {
            return redis.peek(book, shelf, charge, as_found, now).await;
        }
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
        #[cfg(feature = "redis")]
        if let (Some(redis), Some(shelf)) = (&self.redis, &book.shelf) {
            return redis.reset(book, shelf, id, now).await;
        }
        book.ledger.reset(id, now);
        Ok(())
    }

    /// The fullest key's share of its configured limit, and that limit.
    pub(crate) fn fullest(&self, book: &Book, now: Nanos) -> Option<(f64, u32)> {
        let sightings = book.ledger.survey(now).into_iter();
        #[cfg(feature = "redis")]
        let sightings = sightings.chain(book.shelf.as_ref().and_then(|shelf| shelf.fullest(now)));
        sightings.max_by(|a, b| a.0.total_cmp(&b.0))
    }

    #[cfg(feature = "redis")]
    pub(crate) fn redis_stats(&self) -> Option<super::RedisStats> {
        self.redis.as_ref().map(|redis| redis.stats())
    }

    pub(crate) fn keys_held(&self) -> usize {
        self.memory.keys_held()
    }

    pub(crate) fn keys_evicted(&self) -> u64 {
        self.memory.keys_evicted()
    }
}
