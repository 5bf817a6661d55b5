//! One limiter's link to Redis, and everything it does there besides deciding.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::abandoned::Abandoned;
use super::clash::{KeyClaim, Places};
use super::journal::Journal;
use super::keys::{KeyNames, Sides};
use super::leases::Leases;
use super::over_limit::OverLimitCache;
use super::rule::RedisRule;
use super::settings::{Outage, RedisStore};
use super::slots::Holdings;
use super::transport::{Fault, Job, RedisStats, Reply, Servers};
use super::waiting::WaitingDecisions;
use super::wire::{self, Effect, Item, Operation, Time, WriteBack};
use crate::algorithm::{Kind, Params};
use crate::batch::{HoldId, KeyCharge, Mode};
use crate::clock::{Clock, MILLISECOND, Moment, Nanos, nanos};
use crate::error::{ConfigError, StoreError};
use crate::key::{KeyHash, KeyHasher};
use crate::rule::RuleConfig;
use crate::store::memory::{Fullest, Memory};
use crate::store::rule::StoreRule;
use crate::support::runtime;

const TENDING_INTERVAL: Nanos = 250 * MILLISECOND;

/// The store that counts in Redis, as one layer or limiter uses it.
pub(in crate::store) struct RedisBackend {
    pub(super) servers: Arc<Servers>,
    /// For local rules, and for all rules in an outage.
    pub(super) memory: Arc<Memory>,
    pub(super) clock: Clock,
    pub(super) outage: Outage,
    pub(super) replicas: u32,
    pub(super) leases: Leases,
    pub(super) slots: Holdings,
    pub(super) over_limit: OverLimitCache,
    pub(super) waiting: WaitingDecisions,
    pub(super) journal: Journal,
    /// Told whenever a write of the journal's has been confirmed, or has failed.
    pub(super) progress: Notify,
    pub(super) abandoned: Abandoned,
    /// Held while the copies of keys must agree with the journal.
    pub(super) copies: Mutex<()>,
    last_hold: AtomicU64,
    name: String,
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
            journal: Journal::new(memory.capacity().cap()),
            progress: Notify::new(),
            abandoned: Abandoned::default(),
            copies: Mutex::new(()),
            // Other nodes' ids are in the same lists.
            last_hold: AtomicU64::new(wire::random_id()),
            name: name.to_owned(),
            memory,
            clock,
            outage: settings.outage,
            replicas: settings.replicas,
            leases: Leases::new(),
            slots: Holdings::new(wire::random_id()),
            over_limit: OverLimitCache::default(),
            waiting: WaitingDecisions::new(),
            prefix: settings.prefix.clone(),
            places: settings.layout.places().into(),
            keyed: KeyHasher::keyed(),
        }))
    }

    /// Makes room for a rule, which has been opened in memory for this node's copy.
    pub(in crate::store) fn open(
        &self,
        config: &RuleConfig,
        local: &StoreRule,
        previous: Option<&Arc<RedisRule>>,
    ) -> Arc<RedisRule> {
        let name = &config.name;
        let StoreRule { params, ref bans, .. } = *local;
        let claim = match previous {
            Some(old) if old.params == params => old.claim.clone(),
            _ => Arc::new(KeyClaim::new(&self.places, &self.name, &self.prefix, name, params)),
        };
        let may_excuse = config.opens() || !config.warm_up.is_zero() || config.leased;
        let names = KeyNames::new(&self.prefix, name);

        Arc::new(RedisRule {
            names: if params.kind == Kind::InFlight { names.for_slots() } else { names },
            params,
            is_leased: config.leased,
            has_plans: config.has_plans || config.quota().is_none(),
            opens: config.opens(),
            has_excuses: bans.is_some() && may_excuse || config.has_alerts() && config.opens(),
            has_alerts: config.has_alerts(),
            bans: bans.as_ref().map(|bans| bans.list.clone()),
            table: local.table().clone(),
            peak: previous.map(|old| old.peak.clone()).unwrap_or_default(),
            claim,
        })
    }

    pub(in crate::store) fn timeout(&self) -> Nanos {
        nanos(self.servers.timeout())
    }

    pub(in crate::store) fn stats(&self) -> RedisStats {
        self.servers.health().stats(self.journal.unconfirmed(u64::MAX))
    }

    /// A rule's fullest key as far as this node knows, given the fullest of its `copies`.
    pub(in crate::store) fn fullest(
        &self,
        remote: &RedisRule,
        copies: Option<Fullest>,
        now: Nanos,
    ) -> Option<Fullest> {
        if remote.is_cap() {
            return self.slots.fullest(remote, None);
        }
        // Unless the journal has writes, the copies have nothing that Redis has not.
        let found =
            copies.filter(|_| !self.journal.is_empty()).into_iter().chain(remote.peak.get(now));
        found.max_by(|a, b| a.fullness.total_cmp(&b.fullness))
    }

    /// The share of its limit that one key is using, as far as this node knows.
    pub(in crate::store) fn fullness_of(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        now: Nanos,
    ) -> f64 {
        if remote.is_cap() {
            return self.slots.fullest(remote, Some(key)).map_or(0.0, |found| found.fullness);
        }
        remote.peak.fullness_of(key, now)
    }

    /// The key under which memory stands in for Redis. Anyone can compute a shared digest, and so
    /// could aim many at one spot of a table.
    pub(super) fn local_key(&self, key: KeyHash) -> KeyHash {
        self.keyed.text(&key.to_bytes())
    }

    /// The quota that the node's copy of a key has, or else the rule's.
    pub(super) fn known_params(&self, remote: &RedisRule, key: KeyHash) -> Params {
        remote.table.params_of(self.local_key(key)).unwrap_or(remote.params)
    }

    pub(super) fn new_hold(&self) -> HoldId {
        HoldId::MIN.saturating_add(self.last_hold.fetch_add(1, Relaxed))
    }

    pub(super) fn job(
        &self,
        action: Operation,
        now: Nanos,
        items: impl IntoIterator<Item = Item, IntoIter: ExactSizeIterator>,
        write_backs: &[WriteBack],
    ) -> Job {
        let date = now.saturating_sub(self.clock.skew());
        let time = if self.clock.is_manual() { Time::Given(now) } else { Time::Redis(date) };
        wire::job(action, time, items, write_backs)
    }

    pub(super) fn item(
        rule: &StoreRule,
        remote: &RedisRule,
        charge: &KeyCharge,
        now: Nanos,
    ) -> Item {
        let params = *charge.configured(&rule.params);
        Item {
            scale: charge.scale(),
            kept: charge.kept_out_of(),
            binds: charge.binds,
            is_always_listed: remote.has_alerts,
            is_as_found: charge.is_as_found,
            effect: match charge.mode {
                Mode::Ordinary | Mode::Estimate => Effect::Take,
                Mode::Check | Mode::Refund => Effect::Check,
                Mode::Unconditional => Effect::Overdraw,
            },
            cost: charge.cost,
            withheld: remote.withheld(&params, now),
            ..Item::new(remote.names.of(charge.key), charge.key.hash_tag(), params)
        }
    }

    /// It is queued at once, and nobody waits for it.
    pub(in crate::store) fn announce(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        charge: &KeyCharge,
        units: i64,
        now: Nanos,
    ) {
        let action = if units > 0 { Operation::Join } else { Operation::Leave };
        let item =
            Item { cost: units.unsigned_abs() as u32, ..Self::item(rule, remote, charge, now) };
        self.over_limit.forget((rule.serial(), charge.key));
        self.servers.run_detached(self.job(action, now, [item], &[]));
    }

    /// Resets those of the keys that are in Redis, in one call where the server allows that. A shared cap
    /// is left as it is, since its nodes would put their slots back.
    pub(in crate::store) async fn reset(
        &self,
        keys: &[(&StoreRule, KeyHash)],
        now: Nanos,
    ) -> Result<(), StoreError> {
        let has_count = |rule: &StoreRule| rule.remote().is_some_and(|remote| !remote.is_cap());
        let keys: Vec<_> = keys.iter().filter(|(rule, _)| has_count(rule)).collect();
        let run = async |keys: &[&(&StoreRule, KeyHash)], has_sides: bool| {
            let remotes = keys.iter().filter_map(|(rule, key)| Some((&**rule.remote()?, *key)));
            let remotes: Vec<_> = remotes.collect();
            let items = remotes.iter().map(|&(remote, key)| Item {
                sides: if has_sides { remote.sides_for_amending(key) } else { Sides::default() },
                withheld: remote.withheld(&remote.params, now),
                ..Item::new(remote.names.of(key), key.hash_tag(), remote.params)
            });
            let items: Vec<_> = items.collect();
            self.run_after_journal(Operation::Reset, &remotes, items, now).await.map(drop)
        };

        // What was written before the reset must not arrive after it.
        let number = self.journal.last_number();
        match if keys.is_empty() { Ok(()) } else { run(&keys, true).await } {
            Err(Fault::KeysApart) => {
                for key in keys.chunks(1) {
                    match run(key, true).await {
                        Err(Fault::KeysApart) => run(key, false).await?,
                        result => result?,
                    }
                }
            }
            result => result?,
        }

        for &&(rule, key) in &keys {
            let Some(remote) = rule.remote() else { continue };
            self.journal.discard(remote.key(key), number);
            self.memory.reset(rule.table(), self.local_key(key), now);
            self.leases.forget(remote.key(key));
            remote.forget_refusals(&self.over_limit, key);
            remote.peak.forget(key);
        }
        Ok(())
    }

    /// Runs a job behind whatever this node has yet to write to its keys.
    pub(super) async fn run_after_journal(
        &self,
        action: Operation,
        keys: &[(&RedisRule, KeyHash)],
        items: impl IntoIterator<Item = Item, IntoIter: ExactSizeIterator>,
        now: Nanos,
    ) -> Result<Reply, Fault> {
        let asked = keys.iter().filter(|(_, key)| self.servers.is_asked(key.hash_tag()));
        let pending = asked.filter_map(|(remote, key)| self.journal.pending(remote.key(*key), now));
        let write_backs: Vec<_> = pending.collect();
        let job = self.job(action, now, items, &write_backs);
        let reply = self.servers.run(job, self.servers.deadline()).await?;
        self.confirm(&write_backs, &reply);
        Ok(reply)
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
                lapsed.into_iter().for_each(|unspent| shared.return_tokens(unspent, now));
                next = now + TENDING_INTERVAL;
            }
        });
    }
}
