//! How bans start: from refusals that count towards one, or by hand. `veto/ban.rs` enforces them.
//!
//! A refusal is counted only once it is final, since a request that may wait is put to the store several
//! times.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::counters::BanEvent;
use super::outcome::Reason;
use super::rule::CompiledRule;
use super::rule_set::RuleSet;
use crate::ban::Strike;
use crate::clock::Nanos;
use crate::error::StoreError;
use crate::key::KeyHash;
use crate::store::{Batch, KeyCharge, Source};
use crate::support::runtime;

impl RuleSet {
    /// Whether any of a batch's final answers counts towards a ban.
    pub(super) fn has_strikes(&self, batch: &Batch) -> bool {
        batch.charges.iter().any(|charge| self.is_strike(charge, batch.question.now))
    }

    fn is_strike(&self, charge: &KeyCharge, now: Nanos) -> bool {
        let rule = &self.rules[charge.rule()];
        charge.is_refused()
            && rule.store.bans_on(charge).is_some()
            // A shadow charge must not start a ban that holds.
            && (charge.binds || rule.config.shadow)
            && self.explain(charge).0 == Reason::OverQuota
            && !charge.is_excused
            && !rule.was_lately_cold(charge.configured(rule.params()), now)
    }

    /// Counts a batch's final refusals, and gives those that meet a ban its wait. They are counted even
    /// if the client leaves. A shadow rule's hold nothing up.
    pub(super) async fn strike(self: &Arc<Self>, batch: &mut Batch) {
        if !self.has_bans {
            return;
        }
        let now = batch.question.now;
        // A check and an ordinary charge may both have been refused on one key.
        let mut struck = HashSet::new();
        let is_first_strike = |charge: &&mut KeyCharge| {
            self.is_strike(charge, now) && struck.insert((charge.rule(), charge.key))
        };
        let strikes = batch.charges.iter_mut().filter(is_first_strike);
        let started: Vec<_> = strikes
            .map(|charge| (runtime::detach(self.clone().count_strike(*charge, now)), charge))
            .collect();
        for (strike, charge) in started.into_iter().filter(|(_, charge)| charge.binds) {
            match strike.await {
                Some(Strike::Started(length)) => {
                    charge.ban(length);
                    charge.source = Source::NewBan;
                }
                Some(Strike::DuringBan(time_left)) => charge.ban(time_left),
                Some(Strike::Counted | Strike::Dropped) | None => {}
            }
        }
    }

    async fn count_strike(self: Arc<Self>, charge: KeyCharge, now: Nanos) -> Strike {
        let rule = &self.rules[charge.rule()];
        let strike = self.context.backend.strike(&rule.store, &charge, now).await;
        match strike {
            Strike::Started(length) => rule.count_ban(length),
            Strike::Dropped => rule.count_dropped_ban(),
            Strike::Counted | Strike::DuringBan(_) => {}
        }
        strike
    }

    /// Bans a key for `length`, or lifts its ban if that is zero. False if there is no room, or the rule
    /// has no bans.
    pub(crate) async fn set_ban(
        &self,
        rule: &CompiledRule,
        key: KeyHash,
        length: Nanos,
    ) -> Result<bool, StoreError> {
        let Some(bans) = &rule.store.bans else { return Ok(false) };
        let now = self.clock().now();
        let is_set = self.context.backend.set_ban((&rule.store, bans), key, length, now).await?;
        if !is_set {
            rule.count_dropped_ban();
        } else if length > 0 {
            rule.count_ban(length);
        }
        Ok(is_set)
    }
}

impl CompiledRule {
    fn count_ban(&self, length: Nanos) {
        let (length, is_shadow) = (Duration::from_nanos(length), self.config.shadow);
        tracing::debug!(rule = ?self.name, ?length, is_shadow, "banned a key");
        self.count_ban_event(if is_shadow { BanEvent::Shadow } else { BanEvent::Started });
    }

    fn count_dropped_ban(&self) {
        if self.bans.warned_of_no_room.is_first() {
            tracing::warn!(rule = ?self.name, "the rule has no room for more bans, and is dropping new ones");
        }
        self.count_ban_event(BanEvent::Dropped);
    }

    fn count_ban_event(&self, event: BanEvent) {
        self.bans.count(event);
        #[cfg(feature = "metrics")]
        self.series.count_bans(event, 1);
    }
}
