//! One limiter's link to Redis, and everything it does there besides deciding.

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};

use super::clash::{KeyClaim, Places};
use super::keys::KeyNames;
use super::leases::{Leases, Unspent};
use super::over_limit::OverLimitCache;
use super::peak::Peak;
use super::settings::{Outage, RedisStore};
use super::transport::{Job, RedisStats, Servers};
use super::wire::{self, Action, Item, Mode};
use crate::algorithm::{Params, Scale};
use crate::clock::{Clock, MILLISECOND, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::key_hash::{KeyHash, KeyHasher};
use crate::quota::Quota;
use crate::runtime;
use crate::store::memory::Memory;
use crate::store::{Book, Charge, Receipt, Source};

const TENDING_INTERVAL: Nanos = 250 * MILLISECOND;

pub(in crate::store) struct RedisBackend {
    pub(super) servers: Arc<Servers>,
    /// For local rules, and for all rules in an outage.
    pub(super) memory: Arc<Memory>,
    pub(super) clock: Clock,
    pub(super) outage: Outage,
    pub(super) replicas: u32,
    pub(super) leases: Leases,
    pub(super) over_limit: OverLimitCache,
    /// Decisions that are waiting for Redis.
    pub(super) waiting: AtomicUsize,
    prefix: String,
    places: Places,
    keyed: KeyHasher,
}

/// What a rule that lives in Redis keeps on this node.
pub(in crate::store) struct RedisRule {
    names: KeyNames,
    pub(super) peak: Peak,
}

impl RedisRule {
    /// The fullest recent key's share of its limit, and that limit.
    pub(in crate::store) fn fullest(&self, now: Nanos) -> Option<(f64, u32)> {
        self.peak.get(now)
    }
}

impl RedisBackend {
    pub(in crate::store) fn new(
        settings: &RedisStore,
        name: &str,
        memory: Arc<Memory>,
        clock: Clock,
    ) -> Result<Arc<Self>, ConfigError> {
        Ok(Arc::new(Self {
            servers: settings.servers(name)?,
            memory,
            clock,
            outage: settings.outage,
            replicas: settings.replicas,
            leases: Leases::new(),
            over_limit: OverLimitCache::default(),
            waiting: AtomicUsize::new(0),
            prefix: settings.prefix.clone(),
            places: settings.layout.places().into(),
            keyed: KeyHasher::keyed(),
        }))
    }

    pub(in crate::store) fn remote(&self, rule: &str) -> Arc<RedisRule> {
        Arc::new(RedisRule { names: KeyNames::new(&self.prefix, rule), peak: Peak::default() })
    }

    pub(in crate::store) fn claim(&self, rule: &str, quota: Quota) -> Option<KeyClaim> {
        KeyClaim::new(&self.places, &self.prefix, rule, quota)
    }

    pub(in crate::store) fn stats(&self) -> RedisStats {
        self.servers.health().stats()
    }

    /// The key under which memory stands in for Redis. Anyone can compute a shared digest, and so
    /// could aim many at one spot of a table.
    pub(super) fn local_id(&self, id: KeyHash) -> KeyHash {
        self.keyed.text(&id.to_bytes())
    }

    pub(super) fn job(
        &self,
        action: Action,
        hash_tag: u16,
        now: Nanos,
        items: impl IntoIterator<Item = Item>,
    ) -> Job {
        wire::job(action, hash_tag, matches!(self.clock, Clock::Manual(_)).then_some(now), items)
    }

    pub(super) fn item(book: &Book, remote: &RedisRule, charge: &Charge, now: Nanos) -> Item {
        let params = *charge.full_params(book);
        Item {
            scale: charge.scale,
            mode: if book.shadow { Mode::Shadow } else { Mode::Plain },
            cost: charge.cost,
            withheld: params.blank_debt(book.table.born(), now),
            ..Item::new(remote.names.of(charge.id), params)
        }
    }

    /// Undoes a charge. If that takes Redis, it is queued at once, ahead of this node's next
    /// decision, and nobody waits for it.
    pub(in crate::store) fn refund(
        &self,
        book: &Book,
        Receipt { id, source, refund, .. }: Receipt,
        now: Nanos,
    ) {
        let Some(remote) = book.remote.as_ref().filter(|_| source != Source::Memory) else {
            return book.table.refund(id, refund, now);
        };
        if source != Source::Lease || !self.leases.put_back((book.serial(), id), refund) {
            self.over_limit.forget((book.serial(), id));
            self.give_back(
                Unspent { remote: remote.clone(), id, params: book.params, refund },
                now,
            );
        }
    }

    pub(super) fn give_back(&self, Unspent { remote, id, params, refund }: Unspent, now: Nanos) {
        let item = Item {
            scale: refund.scale,
            mode: if refund.only_if_last { Mode::OnlyIfLast } else { Mode::Plain },
            cost: refund.cost,
            mark: refund.mark,
            ..Item::new(remote.names.of(id), params)
        };
        self.servers.run_detached(self.job(Action::Refund, id.hash_tag(), now, [item]));
    }

    pub(in crate::store) async fn peek(
        &self,
        book: &Book,
        remote: &RedisRule,
        mut charge: Charge,
        as_found: bool,
        now: Nanos,
    ) -> Result<Charge, StoreError> {
        let mode = if as_found { Mode::AsFound } else { Mode::Plain };
        let item = Item { mode, ..Self::item(book, remote, &charge, now) };
        let job = self.job(Action::DryRun, charge.id.hash_tag(), now, [item]);
        for answer in wire::answers(&self.servers.run(job, self.servers.deadline()).await?) {
            (charge.source, charge.usage) = (Source::Redis, answer.usage);
            (charge.scale, charge.plan) =
                (Scale::WHOLE, Some(Params { limit: answer.limit, ..book.params }));
        }
        Ok(charge)
    }

    pub(in crate::store) async fn reset(
        &self,
        book: &Book,
        remote: &RedisRule,
        id: KeyHash,
        now: Nanos,
    ) -> Result<(), StoreError> {
        book.table.reset(self.local_id(id), now);
        let item = Self::item(book, remote, &Charge::new(0, id, 0), now);
        let job = self.job(Action::Reset, id.hash_tag(), now, [item]);
        self.servers.run(job, self.servers.deadline()).await?;
        self.leases.forget((book.serial(), id));
        self.over_limit.forget((book.serial(), id));
        remote.peak.forget(id);
        Ok(())
    }

    /// Makes sure that a task is returning the tokens of idle leases.
    pub(super) fn tend_leases(self: &Arc<Self>) {
        /// Also when its runtime shuts down, the task leaves the post to another.
        struct Tender(Weak<RedisBackend>);
        impl Drop for Tender {
            fn drop(&mut self) {
                self.0.upgrade().inspect(|shared| _ = shared.leases.set_tended(false));
            }
        }

        if self.leases.set_tended(true) {
            return;
        }
        let (tender, clock) = (Tender(Arc::downgrade(self)), self.clock.clone());
        let mut next = clock.now() + TENDING_INTERVAL;
        runtime::current().spawn(async move {
            loop {
                clock.sleep_until(next).await;
                let now = clock.now();
                let Some(shared) = tender.0.upgrade() else { return };
                let Some(lapsed) = shared.leases.collect(now) else { return };
                lapsed.into_iter().for_each(|unspent| shared.give_back(unspent, now));
                next = now + TENDING_INTERVAL;
            }
        });
    }
}
