//! One limiter's link to Redis, and everything it does there besides deciding.

use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};

use super::clash::{KeyClaim, Places};
use super::keys::KeyNames;
use super::leases::{Leases, Unspent};
use super::peak::Peak;
use super::refusals::Refusals;
use super::settings::{Outage, RedisStore};
use super::transport::{Job, RedisStats, Servers};
use super::wire::{self, Action, Item, Manner};
use crate::algorithm::{Scale, Terms};
use crate::clock::{Clock, MILLISECOND, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::identity::{Digester, Id};
use crate::quota::Quota;
use crate::runtime;
use crate::store::memory::Memory;
use crate::store::{Book, Charge, Receipt, Source};

const TENDING_INTERVAL: Nanos = 250 * MILLISECOND;

pub(in crate::store) struct Shared {
    pub(super) servers: Arc<Servers>,
    /// For local rules, and for all rules in an outage.
    pub(super) memory: Arc<Memory>,
    pub(super) clock: Clock,
    pub(super) outage: Outage,
    pub(super) replicas: u32,
    pub(super) leases: Leases,
    pub(super) refusals: Refusals,
    /// Decisions that are waiting for Redis.
    pub(super) waiting: AtomicUsize,
    prefix: String,
    places: Places,
    keyed: Digester,
}

/// What a rule that lives in Redis keeps on this node.
pub(in crate::store) struct Shelf {
    names: KeyNames,
    pub(super) peak: Peak,
}

impl Shelf {
    /// The fullest recent key's share of its limit, and that limit.
    pub(in crate::store) fn fullest(&self, now: Nanos) -> Option<(f64, u32)> {
        self.peak.get(now)
    }
}

impl Shared {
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
            refusals: Refusals::default(),
            waiting: AtomicUsize::new(0),
            prefix: settings.prefix.clone(),
            places: settings.layout.places().into(),
            keyed: Digester::keyed(),
        }))
    }

    pub(in crate::store) fn shelf(&self, rule: &str) -> Arc<Shelf> {
        Arc::new(Shelf { names: KeyNames::new(&self.prefix, rule), peak: Peak::default() })
    }

    pub(in crate::store) fn claim(&self, rule: &str, quota: Quota) -> Option<KeyClaim> {
        KeyClaim::new(&self.places, &self.prefix, rule, quota)
    }

    pub(in crate::store) fn stats(&self) -> RedisStats {
        self.servers.health().stats()
    }

    /// The key under which memory stands in for Redis. Anyone can compute a shared digest, and so
    /// could aim many at one spot of a table.
    pub(super) fn local_id(&self, id: Id) -> Id {
        self.keyed.text(&id.to_bytes())
    }

    pub(super) fn job(
        &self,
        action: Action,
        home: u16,
        now: Nanos,
        items: impl IntoIterator<Item = Item>,
    ) -> Job {
        wire::job(action, home, matches!(self.clock, Clock::Manual(_)).then_some(now), items)
    }

    pub(super) fn item(book: &Book, shelf: &Shelf, charge: &Charge, now: Nanos) -> Item {
        let terms = *charge.full_terms(book);
        Item {
            scale: charge.scale,
            manner: if book.shadow { Manner::Shadow } else { Manner::Plain },
            cost: charge.cost,
            withheld: terms.blank_debt(book.ledger.born(), now),
            ..Item::new(shelf.names.of(charge.id), terms)
        }
    }

    /// Undoes a charge. If that takes Redis, it is queued at once, ahead of this node's next
    /// decision, and nobody waits for it.
    pub(in crate::store) fn credit(
        &self,
        book: &Book,
        Receipt { id, source, credit, .. }: Receipt,
        now: Nanos,
    ) {
        let Some(shelf) = book.shelf.as_ref().filter(|_| source != Source::Memory) else {
            return book.ledger.credit(id, credit, now);
        };
        if source != Source::Lease || !self.leases.put_back((book.serial(), id), credit) {
            self.refusals.forget((book.serial(), id));
            self.give_back(Unspent { shelf: shelf.clone(), id, terms: book.terms, credit }, now);
        }
    }

    pub(super) fn give_back(&self, Unspent { shelf, id, terms, credit }: Unspent, now: Nanos) {
        let item = Item {
            scale: credit.scale,
            manner: if credit.only_if_last { Manner::OnlyIfLast } else { Manner::Plain },
            cost: credit.cost,
            mark: credit.mark,
            ..Item::new(shelf.names.of(id), terms)
        };
        self.servers.run_detached(self.job(Action::Credit, id.home(), now, [item]));
    }

    pub(in crate::store) async fn peek(
        &self,
        book: &Book,
        shelf: &Shelf,
        mut charge: Charge,
        as_found: bool,
        now: Nanos,
    ) -> Result<Charge, StoreError> {
        let manner = if as_found { Manner::AsFound } else { Manner::Plain };
        let item = Item { manner, ..Self::item(book, shelf, &charge, now) };
        let job = self.job(Action::DryRun, charge.id.home(), now, [item]);
        for answer in wire::answers(&self.servers.run(job, self.servers.deadline()).await?) {
            (charge.source, charge.standing) = (Source::Redis, answer.standing);
            (charge.scale, charge.plan) =
                (Scale::WHOLE, Some(Terms { limit: answer.limit, ..book.terms }));
        }
        Ok(charge)
    }

    pub(in crate::store) async fn reset(
        &self,
        book: &Book,
        shelf: &Shelf,
        id: Id,
        now: Nanos,
    ) -> Result<(), StoreError> {
        book.ledger.reset(self.local_id(id), now);
        let item = Self::item(book, shelf, &Charge::new(0, id, 0), now);
        let job = self.job(Action::Reset, id.home(), now, [item]);
        self.servers.run(job, self.servers.deadline()).await?;
        self.leases.forget((book.serial(), id));
        self.refusals.forget((book.serial(), id));
        shelf.peak.forget(id);
        Ok(())
    }

    /// Makes sure that a task is returning the tokens of idle leases.
    pub(super) fn tend_leases(self: &Arc<Self>) {
        /// Also when its runtime shuts down, the task leaves the post to another.
        struct Tender(Weak<Shared>);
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
