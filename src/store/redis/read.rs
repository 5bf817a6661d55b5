//! Reads of a key, from Redis or from this node's copy.

use std::sync::Arc;

use super::answer;
use super::backend::RedisBackend;
use super::keys::Sides;
use super::rule::RedisRule;
use super::settings::Outage;
use super::transport::Fault;
use super::wire::{Item, Operation, WriteBack};
use crate::algorithm::{Params, Scale, Usage, Verdict};
use crate::batch::{Batch, KeyCharge, Venue};
use crate::clock::{MILLISECOND, Nanos};
use crate::error::{StoreError, StoreErrorKind};
use crate::key::KeyHash;
use crate::store::memory::Count;
use crate::store::rule::{StoreRule, StoreRules};
use crate::support::runtime;

/// A stream that looks at its budget has Redis asked about its key this often.
const MAX_NEWS_AGE: Nanos = 250 * MILLISECOND;

impl RedisBackend {
    /// Answers one check of nothing, and brings the node's copy of its key's ban up to date.
    pub(in crate::store) async fn peek(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        mut charge: KeyCharge,
        now: Nanos,
    ) -> Result<KeyCharge, StoreError> {
        let deadline = self.servers.deadline();
        let item = || Self::item(rule, remote, &charge, now);
        let mut bans = rule.bans_on(&charge);
        let ban = bans.map(|bans| remote.names.ban(charge.key, bans.is_shadow));
        let whole = Item { sides: Sides { ban, ..Sides::default() }, ..item() };

        let keys = [(remote, charge.key)];
        let reply = match self.run_after_journal(Operation::DryRun, &keys, [whole], now).await {
            // The count alone can still be read.
            Err(Fault::CannotWrite(_) | Fault::KeysApart) => {
                bans = None;
                self.servers.run(self.job(Operation::DryRun, now, [item()], &[]), deadline).await?
            }
            result => result?,
        };

        if let Some(answer) = answer::answers(&reply.answers).next() {
            charge.answer.verdict = Some(answer.verdict);
            charge.answer.usage = answer.usage;
            charge.answer.announced = answer.announced;
            charge.show_limit(&rule.params, answer.limit);
            bans.inspect(|bans| bans.list.copy(charge.key, answer.ban, None, now));
        }
        Ok(charge)
    }

    /// Answers the reads that Redis has not, if the outage policy keeps counts on the node.
    pub(in crate::store) fn read_from_copies(
        &self,
        rules: &dyn StoreRules,
        batch: &mut Batch,
    ) -> Result<(), StoreError> {
        for charge in batch.charges.iter_mut().filter(|charge| charge.awaits(Venue::Redis)) {
            if self.outage != Outage::Local {
                let cause = "only the outage policy Local can give figures without it";
                return Err(StoreErrorKind::Unavailable.error(cause));
            }
            let Some(remote) = rules.store_rule(charge.rule).remote() else { continue };
            charge.answer.verdict = Some(Verdict::NOW);
            charge.answer.usage = if remote.is_cap() {
                Usage { used: self.slots.total(remote.key(charge.key)), next: 0 }
            } else {
                let count =
                    self.known_count(remote, charge.key, charge.scale(), batch.question.now);
                count.map_or(Usage::default(), |count| count.usage)
            };
        }
        Ok(())
    }

    /// What Redis last said of a key, with what this node has charged since, each unit counted once.
    fn known_count(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        scale: Scale,
        now: Nanos,
    ) -> Option<Count> {
        let _reading = self.copies.lock();
        let count = remote.table.count(self.local_key(key), scale, now)?;
        let added = self.journal.added_weight(remote.key(key), now);
        let most_added = count.usage.used - count.usage.used.div_ceil(self.replicas);
        Some(Count { usage: count.usage.refunded(added.min(most_added)), ..count })
    }

    /// See [`Backend::room`](crate::store::Backend::room).
    pub(in crate::store) fn room(
        self: &Arc<Self>,
        remote: &Arc<RedisRule>,
        key: KeyHash,
        params: &Params,
        scale: Scale,
        now: Nanos,
    ) -> i64 {
        let local_key = self.local_key(key);
        let (elsewhere, is_old) = remote.table.news(local_key, MAX_NEWS_AGE, now);
        let is_charged = self.servers.is_charged(key.hash_tag());
        let is_out = !is_charged || self.servers.is_failing(key.hash_tag());
        if is_old && is_charged {
            self.refresh(remote, key, now);
        }

        if is_out && self.outage == Outage::Local {
            // The copy has each of this node's units as often as there are nodes.
            let room = Count::room(remote.table.count(local_key, scale, now), params, scale);
            return room.div_euclid(self.replicas.into());
        }
        match elsewhere {
            Some(count) if count.until > now => i64::from(count.limit) - i64::from(count.used),
            _ => Count::room(self.known_count(remote, key, scale, now), params, scale),
        }
    }

    /// Brings the node's copy of a key up to date, and nobody waits for that.
    fn refresh(self: &Arc<Self>, remote: &Arc<RedisRule>, key: KeyHash, now: Nanos) {
        let none = || WriteBack {
            remote: remote.clone(),
            key,
            node: 0,
            writes: Vec::new(),
            is_delayed: false,
            now,
        };
        let writes = self.journal.pending(remote.key(key), now).unwrap_or_else(none);
        let backend = self.clone();
        drop(runtime::detach(async move { backend.deliver(writes).await.is_ok() }));
    }
}
