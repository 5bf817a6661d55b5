//! Bans in Redis. Each is under a key of its own, beside its count. A decision reads it in the same
//! job as the count, and a refusal that counts towards one is a second job.

use super::backend::RedisBackend;
use super::rule::RedisRule;
use super::transport::Fault;
use super::wire::{self, Action, Answer, Item};
use crate::algorithm::Verdict;
use crate::clock::Nanos;
use crate::error::StoreError;
use crate::key_hash::KeyHash;
use crate::store::bans::{BanTerms, Strike};
use crate::store::batch::{Charge, Source};
use crate::store::rule::Bans;

/// The time that a ban has left, by the answer to its item.
pub(super) fn time_left(answer: &Answer) -> Nanos {
    if let Verdict::Refuse { wait } = answer.verdict { wait } else { 0 }
}

impl RedisBackend {
    /// `None` if Redis did not answer, so that the refusal is to be counted on this node.
    pub(in crate::store) async fn strike(
        &self,
        remote: &RedisRule,
        bans: &Bans,
        charge: &Charge,
        now: Nanos,
    ) -> Option<Strike> {
        if charge.source == Source::Share {
            return None;
        }
        let item = Item::ban(remote.names.ban(charge.key, bans.is_shadow), Some(bans.terms));
        let answer = self.change_ban(Action::Strike, charge.key, item, now).await.ok()??;
        let time_left = time_left(&answer);
        // The key's next request asks Redis, which gives the rule's own wait with the ban's.
        bans.list.copy(charge.key, time_left, None, self.clock.now());
        Some(match time_left {
            0 => Strike::Counted,
            _ if answer.mark.is_some() => Strike::Started(time_left),
            _ => Strike::DuringBan(time_left),
        })
    }

    pub(in crate::store) async fn set_ban(
        &self,
        remote: &RedisRule,
        bans: &Bans,
        key: KeyHash,
        length: Nanos,
        now: Nanos,
    ) -> Result<(), StoreError> {
        // A ban that began during an outage is known to this node alone.
        bans.list.set(key, 0, now);
        let terms = BanTerms { length, ..bans.terms };
        let item = Item::ban(remote.names.ban(key, bans.is_shadow), Some(terms));
        self.change_ban(Action::SetBan, key, item, now).await?;
        bans.list.copy(key, length, None, now);
        Ok(())
    }

    async fn change_ban(
        &self,
        action: Action,
        key: KeyHash,
        item: Item,
        now: Nanos,
    ) -> Result<Option<Answer>, Fault> {
        let job = self.job(action, key.hash_tag(), now, [item], Vec::new());
        let reply = self.servers.run(job, self.servers.deadline()).await?;
        Ok(wire::answers(&reply.answers).next())
    }
}
