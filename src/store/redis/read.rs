//! Reads of a key, from Redis or from this node's copy.

use super::answer;
use super::backend::RedisBackend;
use super::keys::Sides;
use super::rule::RedisRule;
use super::settings::Outage;
use super::transport::Fault;
use super::wire::{Item, Operation};
use crate::algorithm::{Scale, Usage, Verdict};
use crate::batch::{Batch, KeyCharge, Venue};
use crate::clock::Nanos;
use crate::error::{StoreError, StoreErrorKind};
use crate::key::KeyHash;
use crate::store::memory::Count;
use crate::store::rule::{StoreRule, StoreRules};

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
            let count = self.known_count(remote, charge.key, charge.scale(), batch.question.now);
            charge.answer.verdict = Some(Verdict::NOW);
            charge.answer.usage = count.map_or(Usage::default(), |count| count.usage);
        }
        Ok(())
    }

    /// What Redis last said of a key, with what this node has charged since, each unit counted once.
    pub(in crate::store) fn known_count(
        &self,
        remote: &RedisRule,
        key: KeyHash,
        scale: Scale,
        now: Nanos,
    ) -> Option<Count> {
        let count = remote.table.count(self.local_key(key), scale, now)?;
        let backlog = self.journal.backlog(remote.key(key));
        Some(Count { usage: count.usage.refunded(backlog.weighted - backlog.charged), ..count })
    }
}
