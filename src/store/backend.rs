//! The stores behind one face.

use std::pin::Pin;
use std::sync::Arc;

use super::memory::Memory;
use super::{Batch, Book, Charge, Placement, Receipt, Scope, Settings};
use crate::algorithm::{Kind, Params};
use crate::clock::{Clock, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::key_hash::{KeyHash, KeyHasher};
use crate::quota::Quota;

/// A decision that needs a shared store. Dropping it gives back what was taken on this node.
pub(crate) type PendingBatch = Pin<Box<dyn Future<Output = Batch> + Send>>;

pub(crate) struct Backend {
    memory: Arc<Memory>,
    hasher: KeyHasher,
    #[cfg(feature = "redis")]
    redis: Option<Arc<super::redis::RedisBackend>>,
}

impl Backend {
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(crate) fn new(settings: &Settings, name: &str, clock: &Clock) -> Result<Self, ConfigError> {
        let memory = Arc::new(Memory::new(&settings.memory)?);
        Ok(Self {
            #[cfg(feature = "redis")]
            redis: (settings.redis.as_ref())
                .map(|redis| {
                    super::redis::RedisBackend::new(redis, name, memory.clone(), clock.clone())
                })
                .transpose()?,
            memory,
            hasher: KeyHasher::keyed(),
        })
    }

    /// A book for a rule. It takes over the usage of `previous`, if that counted the same things.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(crate) fn open(
        &self,
        name: Arc<str>,
        (params, quota): (Params, Option<Quota>),
        (scope, placement, shadow): (Scope, Placement, bool),
        previous: Option<&Book>,
        now: Nanos,
    ) -> Book {
        let counts =
            |params: &Params, scope| (params.kind == Kind::InFlight, scope != Scope::Everyone);
        let table = match previous {
            Some(old) if counts(&old.params, old.scope) == counts(&params, scope) => {
                if old.params != params {
                    old.table.rebase(params, now);
                }
                old.table.clone()
            }
            _ => self.memory.open(params, scope != Scope::Everyone, now),
        };
        let book = Book {
            name,
            params,
            scope,
            placement,
            shadow,
            hasher: self.hasher.clone(),
            table,
            #[cfg(feature = "redis")]
            remote: None,
            #[cfg(feature = "redis")]
            claim: None,
        };
        #[cfg(feature = "redis")]
        if let Some(redis) = self.redis.as_ref().filter(|_| placement != Placement::Local) {
            let remote = previous
                .and_then(|old| old.remote.clone())
                .unwrap_or_else(|| redis.remote(&book.name));
            let claim = match previous {
                Some(old) if old.params == params && old.claim.is_some() => old.claim.clone(),
                _ => quota.and_then(|quota| redis.claim(&book.name, quota)).map(Arc::new),
            };
            return Book { remote: Some(remote), claim, hasher: KeyHasher::Portable, ..book };
        }
        book
    }

    /// Takes every charge or none. The answers are in `batch`, or in the one that is returned.
    #[inline]
    pub(crate) fn decide(&self, books: &Arc<[Book]>, batch: &mut Batch) -> Option<PendingBatch> {
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            return redis.decide(books, batch);
        }
        self.memory.decide(books, batch, |_| true, true);
        None
    }

    pub(crate) fn refund(&self, books: &[Book], receipt: Receipt, now: Nanos) {
        let book = &books[receipt.rule];
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            return redis.refund(book, receipt, now);
        }
        book.table.refund(receipt.id, receipt.refund, now);
    }

    /// Answers a charge of nothing. With `as_found`, in the params the key was last counted in.
    pub(crate) async fn peek(
        &self,
        books: &[Book],
        mut charge: Charge,
        as_found: bool,
        now: Nanos,
    ) -> Result<Charge, StoreError> {
        let book = &books[charge.rule];
        #[cfg(feature = "redis")]
        if let (Some(redis), Some(remote)) = (&self.redis, &book.remote) {
            return redis.peek(book, remote, charge, as_found, now).await;
        }
        if as_found {
            charge.plan = book.table.params_of(charge.id);
        }
        let mut batch = Batch::default();
        (batch.now, batch.report) = (now, true);
        batch.charges.push(charge);
        self.memory.decide(books, &mut batch, |_| true, false);
        Ok(batch.charges.remove(0))
    }

    pub(crate) async fn reset(
        &self,
        book: &Book,
        id: KeyHash,
        now: Nanos,
    ) -> Result<(), StoreError> {
        #[cfg(feature = "redis")]
        if let (Some(redis), Some(remote)) = (&self.redis, &book.remote) {
            return redis.reset(book, remote, id, now).await;
        }
        book.table.reset(id, now);
        Ok(())
    }

    /// The fullest key's share of its configured limit, and that limit.
    pub(crate) fn fullest(&self, book: &Book, now: Nanos) -> Option<(f64, u32)> {
        let sightings = book.table.survey(now).into_iter();
        #[cfg(feature = "redis")]
        let sightings =
            sightings.chain(book.remote.as_ref().and_then(|remote| remote.fullest(now)));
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
