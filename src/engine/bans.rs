//! The engine's way into `ban/`: it enforces bans, and starts them from refusals or by hand.
//!
//! A refusal is counted only once it is final, since a request that may wait is put to the store several
//! times.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::refusal::Reason;
use super::rule::CompiledRule;
use super::rule_set::RuleSet;
use crate::algorithm::Verdict;
use crate::ban::{BanEvent, Strike, veto};
use crate::batch::{Batch, Cause, Claim, KeyCharge};
use crate::clock::{MICROSECOND, Nanos, nanos};
use crate::error::StoreError;
use crate::key::KeyHash;
use crate::quota::MAX_SPAN;
use crate::support::runtime;

impl RuleSet {
    /// Whether the request is banned, as far as this node is certain.
    pub(super) fn cast_ban(&self, batch: &mut Batch) -> bool {
        veto::cast(batch, |claim| self.rules[claim.rule].store.bans_on(claim))
    }

    /// Refuses the banned charges, and gives back what a lease or an outage has taken for the request.
    pub(super) fn apply_bans(&self, batch: &mut Batch) {
        if !veto::apply(batch, |claim| self.rules[claim.rule].store.bans_on(claim)) {
            return;
        }
        for charge in &mut batch.charges {
            let params = self.rules[charge.rule].params();
            if let Some(receipt) = charge.take_back(params, batch.question.now) {
                self.refund(&receipt);
            }
        }
    }

    /// Whether any of a batch's final answers counts towards a ban.
    pub(super) fn has_strikes(&self, batch: &Batch) -> bool {
        batch.charges.iter().any(|charge| self.is_strike(charge, batch.question.now))
    }

    fn is_strike(&self, charge: &KeyCharge, now: Nanos) -> bool {
        let rule = &self.rules[charge.rule];
        charge.answer.is_refused()
            && rule.store.bans.as_ref().is_some_and(|bans| bans.is_struck_by(charge))
            && self.explain(charge).0 == Reason::OverQuota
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
            self.is_strike(charge, now) && struck.insert((charge.rule, charge.key))
        };
        let strikes = batch.charges.iter_mut().filter(is_first_strike);
        let started: Vec<_> = strikes
            .map(|charge| (runtime::detach(self.clone().count_strike(*charge, now)), charge))
            .collect();

        for (strike, charge) in started.into_iter().filter(|(_, charge)| charge.binds) {
            if let Some(strike) = strike.await {
                veto::apply_strike(&mut charge.answer, strike);
            }
        }
    }

    async fn count_strike(self: Arc<Self>, charge: KeyCharge, now: Nanos) -> Strike {
        let rule = &self.rules[charge.rule];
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
        length: Duration,
    ) -> Result<bool, StoreError> {
        let Some(bans) = &rule.store.bans else { return Ok(false) };
        // Redis tells the time in microseconds, and both stores must agree.
        let length = nanos(length.min(MAX_SPAN)).next_multiple_of(MICROSECOND);
        let now = self.clock().now();
        let is_set = self.context.backend.set_ban((&rule.store, bans), key, length, now).await?;
        if !is_set {
            rule.count_dropped_ban();
        } else if length > 0 {
            rule.count_ban(length);
        }
        Ok(is_set)
    }

    /// Clears these keys' counts, and then lifts their bans. In the other order, a client that keeps
    /// trying would be refused in between, and banned again.
    pub(crate) async fn pardon(&self, keys: &[(&CompiledRule, KeyHash)]) -> Result<(), StoreError> {
        self.reset(keys).await?;
        for &(rule, key) in keys.iter().filter(|(_, key)| *key != KeyHash::SHARED) {
            self.set_ban(rule, key, Duration::ZERO).await?;
        }
        Ok(())
    }
}

impl CompiledRule {
    /// Adds to `batch` a claim that counts nothing, and that only a ban on `key` refuses.
    pub(crate) fn check_ban(&self, batch: &mut Batch, key: KeyHash) {
        let claim = Claim { is_ban_only: true, opens: false, ..self.claim };
        batch.add(&claim, key, 0).answer.give(Verdict::NOW, Cause::FixedQuota);
    }

    fn count_ban(&self, length: Nanos) {
        let length = Duration::from_nanos(length);
        let is_shadow = self.config.shadow;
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
