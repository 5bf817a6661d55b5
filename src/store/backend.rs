//! The stores behind one face.

use std::sync::Arc;

#[cfg(feature = "redis")]
use super::alerts::DueAlerts;
use super::amendment::{Adjustment, Amendment, Change};
use super::memory::{Count, FoundFile, Fullest, KeyTable, Memory, SaveStats, SavedStore};
#[cfg(feature = "redis")]
use super::redis::{AlertTicket, RedisBackend, RedisRule, RedisStats};
use super::rule::{Counts, StoreRule, StoreRules};
use super::settings::Settings;
use crate::alert::{AlertList, Alerts};
use crate::algorithm::{Kind, Params, Scale, Usage};
use crate::ban::{Bans, Strike};
use crate::batch::{Ask, Batch, Claim, KeyCharge, PendingBatch, Receipt, Venue};
use crate::clock::{Clock, Nanos};
use crate::error::{ConfigError, StoreError};
use crate::key::{KeyHash, KeyHasher};
use crate::rule::{RuleConfig, Scope};

/// A limiter's memory store, and its file and its Redis if it has them.
pub(crate) struct Backend {
    memory: Arc<Memory>,
    hasher: KeyHasher,
    saved: Option<SavedStore>,
    #[cfg(feature = "redis")]
    redis: Option<Arc<RedisBackend>>,
}

/// A rule's counts, with the store that has them.
enum Keeper<'a> {
    Memory(&'a Arc<KeyTable>),
    #[cfg(feature = "redis")]
    Redis(&'a Arc<RedisBackend>, &'a Arc<RedisRule>),
}

impl Backend {
    /// A saved store has the `clock` run on from the time in its file.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(crate) fn new(
        settings: &Settings,
        name: &str,
        clock: &mut Clock,
    ) -> Result<Self, ConfigError> {
        let found = settings.memory.file.as_deref().map(FoundFile::open).transpose()?;
        let (time, skew) = found.as_ref().map_or((0, 0), FoundFile::time);
        clock.resume(time, skew);
        let memory = Arc::new(Memory::new(&settings.memory, clock)?);
        let saved = found.map(|found| found.start(memory.clone(), clock.clone())).transpose()?;

        Ok(Self {
            #[cfg(feature = "redis")]
            redis: (settings.redis.as_ref())
                .map(|redis| RedisBackend::new(redis, name, memory.clone(), clock.clone()))
                .transpose()?,
            memory,
            hasher: saved.as_ref().map_or_else(KeyHasher::keyed, SavedStore::hasher),
            saved,
        })
    }

    /// Makes room for a rule. It takes over the usage of `previous`, or else what was saved under its
    /// name, if that counted the same things.
    pub(crate) fn open(
        &self,
        config: &RuleConfig,
        params: Params,
        previous: Option<&StoreRule>,
        now: Nanos,
    ) -> StoreRule {
        let is_keyed = config.scope != Scope::Everyone;
        let is_in_redis = self.is_shared() && !config.is_local();
        let counts_the_same = |old: &&StoreRule| {
            (old.params.kind == Kind::InFlight) == (params.kind == Kind::InFlight)
                && (old.scope != Scope::Everyone) == is_keyed
                && (old.venue() == Venue::Redis) == is_in_redis
        };
        let previous = previous.filter(counts_the_same);
        let saved = self.saved.as_ref().filter(|_| is_saved(&params, is_in_redis));
        let old = previous.map(StoreRule::state).or_else(|| saved?.wake(&config.name, is_keyed));

        let params = match &old {
            _ if params.kind.is_counted() => params,
            Some(old) => old.params,
            None => Params::stand_in(),
        };
        let table = match &old {
            Some(old) => {
                if old.params != params {
                    old.table.convert(params, now);
                }
                old.table.clone()
            }
            None => self.memory.open(params, is_keyed, now),
        };
        table.set_shadow(config.shadow);

        let max_keys = self.memory.capacity().cap();
        let bans = config.ban.map(|ban| {
            let list = old.as_ref().and_then(|old| old.bans_for(config.shadow));
            Box::new(Bans::new(ban, config.shadow, list, max_keys))
        });
        let alerts = config.has_alerts().then(|| {
            let list = old.as_ref().and_then(|old| old.alerts.clone());
            let list = list.unwrap_or_else(|| Arc::new(AlertList::new(max_keys)));
            Box::new(Alerts { thresholds: config.thresholds.clone(), list })
        });

        let rule = StoreRule {
            params,
            scope: config.scope,
            hasher: self.hasher.clone(),
            counts: Counts::Memory { gate: table.gate(), table },
            bans,
            alerts,
            has_saved_plans: old.is_some_and(|old| old.has_saved_plans),
        };
        #[cfg(feature = "redis")]
        if is_in_redis && let Some(redis) = &self.redis {
            let previous = previous.and_then(StoreRule::remote);
            let counts = Counts::Redis(redis.open(config, &rule, previous));
            return StoreRule { hasher: KeyHasher::Portable, counts, ..rule };
        }
        rule
    }

    /// Tells a saved store that these are now all the rules, by name.
    pub(crate) fn follow<'a>(
        &self,
        rules: impl Iterator<Item = (&'a str, &'a StoreRule)>,
        now: Nanos,
    ) {
        let Some(saved) = &self.saved else { return };
        let kept = rules.filter(|(_, rule)| is_saved(&rule.params, rule.venue() == Venue::Redis));
        saved.follow(kept.map(|(name, rule)| (name.to_owned(), rule.state())).collect(), now);
    }

    /// Has a saved store write its file once more, and free it.
    pub(crate) fn close(&self) {
        if let Some(saved) = &self.saved {
            saved.close();
        }
    }

    /// The store that has this rule's counts.
    #[inline]
    fn keeper<'a>(&'a self, rule: &'a StoreRule) -> Keeper<'a> {
        #[cfg(feature = "redis")]
        if let Some((redis, remote)) = self.redis.as_ref().zip(rule.remote()) {
            return Keeper::Redis(redis, remote);
        }
        Keeper::Memory(rule.table())
    }

    /// Whether a decision can take a round trip.
    pub(crate) fn is_shared(&self) -> bool {
        #[cfg(feature = "redis")]
        if self.redis.is_some() {
            return true;
        }
        false
    }

    /// The longest that a decision can take, if it can take a round trip.
    pub(crate) fn timeout(&self) -> Option<Nanos> {
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            return Some(redis.timeout());
        }
        None
    }

    /// Takes every claim from memory if all pass with no wait. Otherwise it takes none. It leaves
    /// each one's usage in `usages`, unless that is empty.
    #[inline(always)]
    pub(crate) fn admit_at_once(
        &self,
        rules: &impl StoreRules,
        claims: &[Claim],
        usages: &mut [Usage],
        now: Nanos,
    ) -> bool {
        self.memory.admit_at_once(rules, claims, usages, now)
    }

    /// Commits every charge or none. The answers are in `batch`, or in the one that is returned.
    #[inline(always)]
    pub(crate) fn decide(
        &self,
        rules: &Arc<impl StoreRules>,
        batch: &mut Batch,
        ask: Ask,
    ) -> Option<PendingBatch> {
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            return redis.decide(rules, batch, ask);
        }
        self.memory.decide(&**rules, batch, ask);
        None
    }

    /// Undoes a whole charge.
    pub(crate) fn refund(&self, rule: &StoreRule, receipt: &Receipt, now: Nanos) {
        match self.keeper(rule) {
            Keeper::Memory(table) => self.memory.refund(table, receipt, now),
            #[cfg(feature = "redis")]
            Keeper::Redis(redis, remote) => redis.refund(remote, receipt, now),
        }
    }

    /// Changes an open request's charge. It counts on this node at once.
    pub(crate) fn amend(
        &self,
        rule: &StoreRule,
        receipt: &Receipt,
        amendment: &Amendment,
        now: Nanos,
    ) {
        match self.keeper(rule) {
            Keeper::Memory(table) => {
                self.memory.amend(table, (receipt.key, receipt.hold), amendment, 1, now);
            }
            #[cfg(feature = "redis")]
            Keeper::Redis(redis, remote) => redis.amend(remote, receipt, amendment, now),
        }
    }

    /// Changes these keys now. The future ends once a shared store has been told, or has failed and is
    /// to be told later. It is an error only if there is no room to keep the changes until then.
    pub(crate) fn adjust(
        &self,
        changes: &[(&StoreRule, KeyHash, Adjustment)],
        now: Nanos,
    ) -> impl Future<Output = Result<(), StoreError>> + use<> {
        let in_memory = changes.iter().filter(|(rule, ..)| rule.venue() == Venue::Memory);
        for &(rule, key, adjustment) in in_memory {
            match adjustment {
                Adjustment::Refund { units, scale } => {
                    rule.table().give_back(key, units, scale, now)
                }
                Adjustment::Charge(excess) => {
                    let amendment = Amendment::last(Change::Raise(excess));
                    self.memory.amend(rule.table(), (key, None), &amendment, 1, now);
                }
            }
        }

        #[cfg(feature = "redis")]
        let sent = self.redis.as_ref().map(|redis| redis.adjust(changes, now));
        async move {
            #[cfg(feature = "redis")]
            if let Some(sent) = sent {
                return sent.await;
            }
            Ok(())
        }
    }

    /// Returns once the file and a shared store have all that this node has counted. Each is tried
    /// even if the other fails.
    pub(crate) async fn flush(&self) -> Result<(), StoreError> {
        let saved = match &self.saved {
            Some(saved) => saved.flush().await,
            None => Ok(()),
        };
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            redis.flush().await?;
        }
        saved
    }

    /// Tells other nodes that `units` more are waiting for a key, or fewer if that is negative.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(crate) fn announce(&self, rule: &StoreRule, charge: &KeyCharge, units: i64, now: Nanos) {
        #[cfg(feature = "redis")]
        if let Keeper::Redis(redis, remote) = self.keeper(rule) {
            redis.announce(rule, remote, charge, units, now);
        }
    }

    /// The share of its limit that one key is using, as far as this node knows without asking.
    pub(crate) fn fullness_of(&self, rule: &StoreRule, key: KeyHash, now: Nanos) -> f64 {
        match self.keeper(rule) {
            Keeper::Memory(table) => table.fullness_of(key, now),
            #[cfg(feature = "redis")]
            Keeper::Redis(redis, remote) => redis.fullness_of(remote, key, now),
        }
    }

    /// Answers a check of nothing.
    pub(crate) async fn peek(
        &self,
        rules: &impl StoreRules,
        mut charge: KeyCharge,
        now: Nanos,
    ) -> Result<KeyCharge, StoreError> {
        let rule = rules.store_rule(charge.rule);
        #[cfg(feature = "redis")]
        if let Keeper::Redis(redis, remote) = self.keeper(rule) {
            return redis.peek(rule, remote, charge, now).await;
        }
        if charge.is_as_found
            && let Some(found) = rule.table().params_of(charge.key)
        {
            charge.set_params(found, charge.scale());
        }
        let mut batch = Batch::default();
        batch.question.now = now;
        batch.question.wants_usage = true;
        batch.charges.push(charge);
        self.memory.decide(rules, &mut batch, Ask::Commit);
        Ok(batch.charges.remove(0))
    }

    /// Answers a batch of such checks, in one round trip. In an outage the policy may let this node
    /// answer from what it knows.
    pub(crate) async fn read(
        &self,
        rules: &Arc<impl StoreRules>,
        mut batch: Batch,
    ) -> Result<Batch, StoreError> {
        if let Some(pending) = self.decide(rules, &mut batch, Ask::Probe) {
            batch = pending.await;
        }
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            redis.read_from_copies(&**rules, &mut batch)?;
        }
        Ok(batch)
    }

    /// The units that this node may still take of a key with open requests, as far as it knows without
    /// waiting. It is below zero in debt. A key that is using nothing is taken to be in `params`.
    pub(crate) fn room(
        &self,
        rule: &StoreRule,
        key: KeyHash,
        params: &Params,
        scale: Scale,
        now: Nanos,
    ) -> i64 {
        match self.keeper(rule) {
            Keeper::Memory(table) => Count::room(table.count(key, scale, now), params, scale),
            #[cfg(feature = "redis")]
            Keeper::Redis(redis, remote) => redis.room(remote, key, params, scale, now),
        }
    }

    /// Gives these keys their whole allowance back. After an error, nothing on this node has changed.
    pub(crate) async fn reset(
        &self,
        keys: &[(&StoreRule, KeyHash)],
        now: Nanos,
    ) -> Result<(), StoreError> {
        #[cfg(feature = "redis")]
        if let Some(redis) = &self.redis {
            redis.reset(keys, now).await?;
        }
        for (rule, key) in keys.iter().filter(|(rule, _)| rule.venue() == Venue::Memory) {
            self.saved.iter().for_each(|saved| saved.note_reset(rule.table(), *key));
            self.memory.reset(rule.table(), *key, now);
        }
        Ok(())
    }

    /// Counts the refusal of `charge` towards a ban.
    pub(crate) async fn strike(&self, rule: &StoreRule, charge: &KeyCharge, now: Nanos) -> Strike {
        let Some(bans) = &rule.bans else { return Strike::Counted };
        #[cfg(feature = "redis")]
        if let Keeper::Redis(redis, remote) = self.keeper(rule)
            && let Some(strike) = redis.strike(rule, remote, bans, charge, now).await
        {
            return strike;
        }
        bans.list.strike(charge.key, &bans.terms, now)
    }

    /// Bans a key for `length`, or lifts its ban if that is zero. False if there is no room.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(crate) async fn set_ban(
        &self,
        (rule, bans): (&StoreRule, &Bans),
        key: KeyHash,
        length: Nanos,
        now: Nanos,
    ) -> Result<bool, StoreError> {
        #[cfg(feature = "redis")]
        if let Keeper::Redis(redis, remote) = self.keeper(rule) {
            return redis.set_ban(remote, bans, key, length, now).await.map(|()| true);
        }
        Ok(bans.list.set(key, length, now))
    }

    /// Has a shared store say which of a key's alerts are due, and mark them as the `ticket`'s to fire.
    #[cfg(feature = "redis")]
    pub(crate) async fn claim_alerts(
        &self,
        rule: &StoreRule,
        key: KeyHash,
        ticket: &AlertTicket,
        now: Nanos,
    ) -> Result<Option<DueAlerts>, StoreError> {
        match (self.keeper(rule), &rule.alerts) {
            (Keeper::Redis(redis, remote), Some(alerts)) => {
                redis.claim_alerts(remote, alerts, key, ticket, now).await
            }
            _ => Ok(None),
        }
    }

    /// The rule's fullest key. Looking for it reclaims all the keys that have run out.
    pub(crate) fn fullest(&self, rule: &StoreRule, now: Nanos) -> Option<Fullest> {
        let in_memory = rule.table().survey(now);
        #[cfg(feature = "redis")]
        if let Keeper::Redis(redis, remote) = self.keeper(rule) {
            return redis.fullest(remote, in_memory, now);
        }
        in_memory
    }

    #[cfg(feature = "redis")]
    pub(crate) fn redis_stats(&self) -> Option<RedisStats> {
        self.redis.as_ref().map(|redis| redis.stats())
    }

    /// Whether another process's counts have been added to these, with no request to fire their alerts.
    pub(crate) fn has_merged_counts(&self) -> bool {
        self.saved.as_ref().is_some_and(SavedStore::has_taken_over)
    }

    pub(crate) fn save_stats(&self) -> Option<SaveStats> {
        self.saved.as_ref().map(SavedStore::stats)
    }

    pub(crate) fn keys_held(&self) -> usize {
        self.memory.capacity().held()
    }

    pub(crate) fn keys_evicted(&self) -> u64 {
        self.memory.capacity().evicted()
    }
}

/// Whether a file keeps a rule. Requests in flight end with their process.
fn is_saved(params: &Params, is_in_redis: bool) -> bool {
    !is_in_redis && params.kind != Kind::InFlight
}
