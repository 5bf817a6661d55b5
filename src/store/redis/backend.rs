//! One limiter's link to Redis, and everything it does there besides deciding.

use std::sync::{Arc, Weak};

use super::clash::{KeyClaim, Places};
use super::journal::Journal;
use super::keys::KeyNames;
use super::leases::{Leases, Unspent};
use super::over_limit::OverLimitCache;
use super::rule::RedisRule;
use super::settings::{Outage, RedisStore};
use super::transport::{Fault, Job, RedisStats, Servers};
use super::waiting::Waiting;
use super::wire::{self, Action, Item, Role, Time, WriteBack};
use crate::algorithm::Scale;
use crate::clock::{Clock, MILLISECOND, Moment, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::key_hash::{KeyHash, KeyHasher};
use crate::runtime;
use crate::store::batch::{Charge, Receipt, Source};
use crate::store::memory::{KeyTable, Memory, Overwrite};
use crate::store::rule::{Placement, RuleSettings, StoreRule};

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
    pub(super) waiting: Waiting,
    pub(super) journal: Journal,
    prefix: String,
    places: Places,
    keyed: KeyHasher,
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
            journal: Journal::new(memory.capacity().cap(), settings.replicas),
            memory,
            clock,
            outage: settings.outage,
            replicas: settings.replicas,
            leases: Leases::new(),
            over_limit: OverLimitCache::default(),
            waiting: Waiting::new(),
            prefix: settings.prefix.clone(),
            places: settings.layout.places().into(),
            keyed: KeyHasher::keyed(),
        }))
    }

    /// Makes room for a rule, unless it is local to the node.
    pub(in crate::store) fn open(
        &self,
        settings: &RuleSettings,
        previous: Option<&StoreRule>,
        table: &Arc<KeyTable>,
    ) -> Option<Arc<RedisRule>> {
        if settings.placement == Placement::Local {
            return None;
        }
        let RuleSettings { name, params, .. } = *settings;
        let unchanged =
            previous.filter(|old| old.params == params).and_then(|old| old.remote.as_ref());
        let claim = match unchanged {
            Some(old) => old.claim.clone(),
            None => Arc::new(KeyClaim::new(&self.places, &self.prefix, name, params)),
        };
        let peak = previous.and_then(|old| Some(old.remote.as_ref()?.peak.clone()));
        Some(Arc::new(RedisRule {
            names: KeyNames::new(&self.prefix, name),
            is_leased: settings.placement == Placement::Leased,
            table: table.clone(),
            peak: peak.unwrap_or_default(),
            claim,
        }))
    }

    pub(in crate::store) fn stats(&self) -> RedisStats {
        self.servers.health().stats()
    }

    /// Whether memory has counted something that Redis has not.
    pub(in crate::store) fn has_own_counts(&self) -> bool {
        !self.journal.is_empty()
    }

    /// The key under which memory stands in for Redis. Anyone can compute a shared digest, and so
    /// could aim many at one spot of a table.
    pub(super) fn local_key(&self, key: KeyHash) -> KeyHash {
        self.keyed.text(&key.to_bytes())
    }

    pub(super) fn job(
        &self,
        action: Action,
        hash_tag: u16,
        now: Nanos,
        items: impl IntoIterator<Item = Item, IntoIter: ExactSizeIterator>,
        write_backs: Vec<WriteBack>,
    ) -> Job {
        let date = now.saturating_sub(self.clock.skew());
        let time = if self.clock.is_manual() { Time::Given(now) } else { Time::Redis(date) };
        wire::job(action, hash_tag, time, items, write_backs)
    }

    pub(super) fn item(rule: &StoreRule, remote: &RedisRule, charge: &Charge, now: Nanos) -> Item {
        let params = *charge.configured(&rule.params);
        Item {
            scale: charge.scale(),
            role: if charge.binds { Role::Plain } else { Role::Unbound },
            effect: charge.mode.into(),
            cost: charge.cost,
            withheld: remote.withheld(&params, now),
            ..Item::new(remote.names.of(charge.key), params)
        }
    }

    /// Undoes a charge. If that takes Redis, it is queued at once, ahead of this node's next
    /// decision, and nobody waits for it.
    pub(in crate::store) fn refund(
        self: &Arc<Self>,
        rule: &StoreRule,
        Receipt { key, source, refund, .. }: Receipt,
        now: Nanos,
    ) {
        let Some(remote) = rule.remote.as_ref().filter(|_| source != Source::Memory) else {
            return rule.table.refund(key, refund, now);
        };
        let owed = match source {
            Source::Share => self.refund_share(remote, key, refund, now),
            Source::Lease if self.leases.refund(remote.key(key), refund) => None,
            _ => Some(refund),
        };
        if let Some(refund) = owed {
            self.forget_refusals(rule, key);
            self.send_refund(Unspent { remote: remote.clone(), key, refund }, now);
        }
    }

    /// The key's count has changed, so the waits that this node has been repeating are wrong.
    pub(super) fn forget_refusals(&self, rule: &StoreRule, key: KeyHash) {
        self.over_limit.forget((rule.serial(), key));
        if let Some(bans) = &rule.bans {
            bans.list.doubt(key);
        }
    }

    pub(super) fn send_refund(
        self: &Arc<Self>,
        Unspent { remote, key, refund }: Unspent,
        now: Nanos,
    ) {
        let item = Item {
            scale: refund.scale,
            cost: refund.cost,
            time: refund.mark,
            ..Item::new(remote.names.of(key), refund.params)
        };
        let job = self.job(Action::Refund, key.hash_tag(), now, [item], Vec::new());
        let backend = self.clone();
        self.servers.run_detached(job, move |reply| {
            // A key that has moved to another quota is answered in that.
            let limit = refund.scale.of(refund.params.limit);
            for answer in wire::answers(&reply.answers).filter(|answer| answer.limit == limit) {
                let asked = (&refund.params, refund.scale);
                backend.remember(
                    &remote,
                    key,
                    asked,
                    &answer,
                    Overwrite::Always,
                    backend.clock.now(),
                );
            }
        });
    }

    /// Like a refund, this is queued at once and nobody waits for it.
    pub(in crate::store) fn announce(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        charge: &Charge,
        units: i64,
        now: Nanos,
    ) {
        let action = if units > 0 { Action::Join } else { Action::Leave };
        let item =
            Item { cost: units.unsigned_abs() as u32, ..Self::item(rule, remote, charge, now) };
        self.over_limit.forget((rule.serial(), charge.key));
        let job = self.job(action, charge.key.hash_tag(), now, [item], Vec::new());
        self.servers.run_detached(job, drop);
    }

    pub(in crate::store) async fn peek(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        mut charge: Charge,
        as_found: bool,
        now: Nanos,
    ) -> Result<Charge, StoreError> {
        let role = if as_found { Role::AsFound } else { Role::Plain };
        let deadline = self.servers.deadline();
        let ask = |write_backs| {
            let item = Item { role, ..Self::item(rule, remote, &charge, now) };
            let job = self.job(Action::DryRun, charge.key.hash_tag(), now, [item], write_backs);
            self.servers.run(job, deadline)
        };
        let reply = match ask(self
            .journal
            .pending(remote.key(charge.key), now)
            .into_iter()
            .collect())
        .await
        {
            Err(Fault::CannotWrite(_) | Fault::KeysApart) => ask(Vec::new()).await,
            result => result,
        };
        for answer in wire::answers(&reply?.answers) {
            charge.verdict = Some(answer.verdict);
            charge.usage = answer.usage;
            charge.announced = answer.announced;
            let mut found = charge.in_force(&rule.params);
            found.limit = answer.limit;
            charge.set_params(found, Scale::WHOLE);
        }
        Ok(charge)
    }

    pub(in crate::store) async fn reset(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        key: KeyHash,
        now: Nanos,
    ) -> Result<(), StoreError> {
        self.memory.reset(&rule.table, self.local_key(key), now);
        // Admissions that are on their way go first, so that they cannot arrive after the reset.
        let pending = self.journal.pending(remote.key(key), now);
        self.journal.confirm(remote.key(key), u64::MAX);
        let item = Self::item(rule, remote, &Charge::new(0, key, 0, Source::Redis), now);
        let job =
            self.job(Action::Reset, key.hash_tag(), now, [item], pending.into_iter().collect());
        self.servers.run(job, self.servers.deadline()).await?;
        self.leases.forget((rule.serial(), key));
        self.forget_refusals(rule, key);
        remote.peak.forget(key);
        Ok(())
    }

    /// Makes sure that a task is returning the tokens of idle leases.
    pub(super) fn tend_leases(self: &Arc<Self>) {
        /// Clears the flag even if the runtime shuts down, so that a new task can be started.
        struct Tender(Weak<RedisBackend>);
        impl Drop for Tender {
            fn drop(&mut self) {
                self.0.upgrade().inspect(|shared| _ = shared.leases.set_tended(false));
            }
        }

        if self.leases.set_tended(true) {
            return;
        }
        let tender = Tender(Arc::downgrade(self));
        let clock = self.clock.clone();
        let mut next = clock.now() + TENDING_INTERVAL;
        runtime::current().spawn(async move {
            loop {
                clock.sleep_until(next, Moment::new(clock.now())).await;
                let now = clock.now();
                let Some(shared) = tender.0.upgrade() else { return };
                let Some(lapsed) = shared.leases.collect(now) else { return };
                lapsed.into_iter().for_each(|unspent| shared.send_refund(unspent, now));
                next = now + TENDING_INTERVAL;
            }
        });
    }
}
