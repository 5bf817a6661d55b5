//! A limiter's figures at one moment.

use std::sync::atomic::Ordering::Relaxed;

use super::counters::Event;
use super::rule::CompiledRule;
use super::rule_set::RuleSet;
use crate::ban::BanEvent;
use crate::clock::Nanos;
use crate::control::Priority;
use crate::key::KeyHash;
use crate::quota::Quota;
use crate::store::{Fullest, SaveStats};

/// The figures of a layer or a limiter. The `metrics` feature reports the same ones, and with
/// `serde` they serialise under their fields' names.
#[derive(Debug, Clone, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Stats {
    /// Each rule, in the order given.
    pub rules: Vec<RuleStats>,
    /// Keys in this node's memory, of those that count toward the store's cap.
    pub keys_held: usize,
    /// Keys dropped at the cap while their state still counted.
    pub keys_evicted: u64,
    /// How saving has been going, if the store is [saved](crate::MemoryStore::saved_to).
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "Option::is_none"))]
    pub saved: Option<SaveStats>,
    /// How Redis has been doing, if that is the store. Needs the `redis` feature.
    #[cfg(feature = "redis")]
    pub redis: Option<crate::store::RedisStats>,
}

impl Stats {
    /// The figures of the rule with this name.
    pub fn rule(&self, name: &str) -> Option<&RuleStats> {
        self.rules.iter().find(|rule| rule.name == name)
    }
}

/// One rule's figures, on this node. A request that only another rule refused is not counted.
#[derive(Debug, Clone, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct RuleStats {
    /// The rule's name.
    pub name: String,
    /// Requests that it charged and did not hold up.
    pub allowed: u64,
    /// Requests that it made to wait, whether or not they stayed.
    pub delayed: u64,
    /// Requests that it refused.
    pub rejected: u64,
    /// Requests that it would have refused, were it not a shadow rule.
    pub shadow_rejected: u64,
    /// Of the requests that it refused, or would have as a shadow rule, those of low priority that gave
    /// way to others: they were shed, or met a full shared cap or a [reserve](crate::Rule::reserve).
    pub shed_low: u64,
    /// The same, of normal priority.
    pub shed_normal: u64,
    /// The same, of critical priority.
    pub shed_critical: u64,
    /// Bans that it started, by hand too. A shadow rule's held nobody back.
    pub bans: u64,
    /// Bans that there was no room for.
    pub bans_dropped: u64,
    /// Units in use or reserved by waiters now, for its fullest key.
    pub used: u32,
    /// That key's share of its limit, from 0 to 1.
    pub utilisation: f64,
    /// The quota's count after warm-up, or the cap on requests in flight. While an adaptive rule is
    /// shedding, it is the rate allowed in each period, if that is less.
    pub effective_limit: u32,
    /// The different quota under which another layer or limiter in this process counts the same
    /// Redis keys. Each then erases the other's counts: give each its own prefix.
    pub clashes_with: Option<Quota>,
}

impl RuleSet {
    /// Visits every key in memory, one shard at a time.
    pub(crate) fn stats(&self) -> Stats {
        let now = self.clock().now();
        let reservations = self.context.queue.reservations();
        let of_rule = |rule: &CompiledRule| {
            let reserved = reservations.get(&rule.store.serial());
            self.rule_stats(rule, reserved.map_or(&[], Vec::as_slice), now)
        };
        Stats { rules: self.rules.iter().map(of_rule).collect(), ..self.store_stats() }
    }

    /// The figures of the store alone, which visit no key.
    pub(crate) fn store_stats(&self) -> Stats {
        let backend = &self.context.backend;
        Stats {
            rules: Vec::new(),
            keys_held: backend.keys_held(),
            keys_evicted: backend.keys_evicted(),
            saved: backend.save_stats(),
            #[cfg(feature = "redis")]
            redis: backend.redis_stats(),
        }
    }

    fn rule_stats(
        &self,
        rule: &CompiledRule,
        reserved: &[(KeyHash, u32)],
        now: Nanos,
    ) -> RuleStats {
        let scale = rule.scale(0, now);
        let fullest = self.context.backend.fullest(&rule.store, now);
        let fullest = fullest.unwrap_or(Fullest { fullness: 0.0, limit: 1 });
        let limit = scale.of(fullest.limit);

        // A bucket is as full under any scale, while a window holds the same units.
        let whole = if rule.params().kind.is_bucket() { limit } else { fullest.limit };
        // A unit that has partly refilled is still in use. The margin absorbs rounding.
        let units = |fullness: f64| (fullness * f64::from(whole) * (1.0 - 1e-12)).ceil() as u32;
        let with_waiters = reserved.iter().map(|&(key, waiting)| {
            units(self.context.backend.fullness_of(&rule.store, key, now)).saturating_add(waiting)
        });
        let used = with_waiters.fold(units(fullest.fullness), u32::max);
        RuleStats {
            name: rule.name.to_string(),
            allowed: rule.counters.total(Event::Allowed),
            delayed: rule.counters.total(Event::Delayed),
            rejected: rule.counters.total(Event::Rejected),
            shadow_rejected: rule.counters.total(Event::ShadowRejected),
            shed_low: rule.shed[Priority::Low].load(Relaxed),
            shed_normal: rule.shed[Priority::Normal].load(Relaxed),
            shed_critical: rule.shed[Priority::Critical].load(Relaxed),
            bans: rule.bans.total(BanEvent::Started) + rule.bans.total(BanEvent::Shadow),
            bans_dropped: rule.bans.total(BanEvent::Dropped),
            used,
            utilisation: (f64::from(used) / f64::from(limit)).min(1.0),
            effective_limit: rule.effective_limit(scale, now),
            clashes_with: rule.store.clash(),
        }
    }
}

/// A rule's running totals, which cost nothing to read.
#[cfg(feature = "admin")]
#[derive(Clone, Copy, Default)]
pub(crate) struct RuleTotals {
    /// With or without a delay.
    pub(crate) allowed: u64,
    pub(crate) rejected: u64,
    pub(crate) shadow_rejected: u64,
    /// Part of the two before.
    pub(crate) shed: u64,
    pub(crate) bans_dropped: u64,
    pub(crate) has_matched: bool,
}

#[cfg(feature = "admin")]
impl CompiledRule {
    pub(crate) fn totals(&self) -> RuleTotals {
        let total = |event| self.counters.total(event);
        let allowed = total(Event::Allowed) + total(Event::Delayed);
        let rejected = total(Event::Rejected);
        let shadow_rejected = total(Event::ShadowRejected);
        RuleTotals {
            allowed,
            rejected,
            shadow_rejected,
            shed: Priority::ALL.into_iter().map(|it| self.shed[it].load(Relaxed)).sum(),
            bans_dropped: self.bans.total(BanEvent::Dropped),
            has_matched: allowed + rejected + shadow_rejected > 0 || self.counters.was_overruled(),
        }
    }
}

#[cfg(feature = "metrics")]
impl super::metrics::Report for RuleSet {
    fn report(&self) {
        let stats = self.stats();
        for (rule, stats) in self.rules.iter().zip(&stats.rules) {
            rule.series.set(stats.used, stats.utilisation, stats.effective_limit);
            // A series that starts at zero lets a monitor see its first increase.
            if rule.can_shed() {
                Priority::ALL.into_iter().for_each(|priority| rule.series.count_shed(priority, 0));
            }
            if rule.config.ban.is_some() {
                for event in [BanEvent::Started, BanEvent::Shadow, BanEvent::Dropped] {
                    rule.series.count_bans(event, 0);
                }
            }
        }
        self.context.reporter.set_keys(stats.keys_held, stats.keys_evicted);
        if let Some(saved) = stats.saved {
            self.context.reporter.set_saves(saved);
        }
    }
}
