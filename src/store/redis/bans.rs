//! Bans in Redis. Each is under a key of its own, beside its count. A decision reads it in the same
//! job as the count, and a refusal that counts towards one is a second job.

use super::answer::{self, ScriptAnswer};
use super::backend::RedisBackend;
use super::keys::Sides;
use super::rule::RedisRule;
use super::transport::Fault;
use super::wire::{Item, Operation};
use crate::ban::{BanTerms, Bans, Strike};
use crate::batch::{Cause, KeyCharge, Tally};
use crate::clock::Nanos;
use crate::error::StoreError;
use crate::key::KeyHash;
use crate::store::rule::StoreRule;

impl RedisBackend {
    /// `None` if Redis did not answer, so that the refusal is to be counted on this node.
    pub(in crate::store) async fn strike(
        &self,
        rule: &StoreRule,
        remote: &RedisRule,
        bans: &Bans,
        charge: &KeyCharge,
        now: Nanos,
    ) -> Option<Strike> {
        if charge.answer.tally == Some(Tally::Share) {
            return None;
        }

        // Only Redis knows what other nodes hold open or have reset, so it judges the refusal again.
        let params = charge.configured(&rule.params);
        let may_have_excuse = remote.has_excuses && charge.answer.cause != Cause::FixedQuota;
        let may_be_stale =
            |room: &u32| charge.answer.is_repeated && charge.answer.usage.used > *room;
        let room = params.room_before(charge.cost).filter(|it| may_have_excuse || may_be_stale(it));
        let mut item = ban_item(remote, bans, charge.key, bans.terms);
        if room.is_some() {
            item.sides.excuses = Some(remote.names.excuses(charge.key));
            item = Item { room, params: *params, withheld: remote.withheld(params, now), ..item };
        }
        let Ok(Some(answer)) =
            self.change_ban(Operation::Strike, &[(remote, charge.key)], item, now).await
        else {
            let may_be_excused =
                may_have_excuse && room.is_some() && (self.replicas > 1 || remote.is_leased);
            return may_be_excused.then_some(Strike::Counted);
        };

        // The key's next request asks Redis, which gives the rule's own wait with the ban's.
        bans.list.copy(charge.key, answer.ban, None, self.clock.now());
        Some(match answer.ban {
            0 => Strike::Counted,
            length if answer.is_taken => Strike::Started(length),
            time_left => Strike::DuringBan(time_left),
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
        let item = ban_item(remote, bans, key, BanTerms { length, ..bans.terms });
        self.change_ban(Operation::SetBan, &[], item, now).await?;
        // A ban that began during an outage is known to this node alone, and is replaced too.
        bans.list.replace_with_copy(key, length, now);
        Ok(())
    }

    /// It goes behind this node's late writes to `keys`.
    async fn change_ban(
        &self,
        action: Operation,
        keys: &[(&RedisRule, KeyHash)],
        item: Item,
        now: Nanos,
    ) -> Result<Option<ScriptAnswer>, Fault> {
        let reply = self.run_after_journal(action, keys, [item], now).await?;
        Ok(answer::answers(&reply.answers).next())
    }
}

fn ban_item(remote: &RedisRule, bans: &Bans, key: KeyHash, terms: BanTerms) -> Item {
    Item {
        sides: Sides { ban: Some(remote.names.ban(key, bans.is_shadow)), ..Sides::default() },
        terms: Some(terms),
        ..Item::new(remote.names.of(key), key.hash_tag(), remote.params)
    }
}
