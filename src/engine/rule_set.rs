//! A set of rules bound to a store and a clock.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::alerts::AlertHook;
use super::context::Context;
use super::rule::CompiledRule;
use crate::algorithm::Kind;
use crate::batch::{Ask, Batch, Claim, KeyCharge, Mode, Receipt};
use crate::clock::Clock;
use crate::error::{ConfigError, StoreError};
use crate::key::KeyHash;
use crate::rule::RuleConfig;
use crate::store::{Adjustment, Amendment, Change, Excess, StoreRule, StoreRules};
use crate::support::runtime;

/// A rule set, or whatever holds one together with what its caller needs to know of the same rules.
pub(crate) trait Owner: Send + Sync + 'static {
    fn rule_set(self: &Arc<Self>) -> &Arc<RuleSet>;
}

/// Never changes. New rules make a new one, which shares usage with the old by rule name.
pub(crate) struct RuleSet {
    pub(crate) context: Arc<Context>,
    /// In the order given.
    pub(crate) rules: Box<[CompiledRule]>,
    by_name: HashMap<Arc<str>, usize>,
    /// The newest set of this line, for a request that is charged again long after it was decided.
    pub(super) latest: Arc<Mutex<Weak<Self>>>,
    pub(super) on_alert: Option<AlertHook>,
    /// The indices of the rules that have a shedder.
    pub(super) adaptive_rules: Box<[usize]>,
    // Whether any rule has such work, so that a set with none never looks for it.
    pub(crate) may_shed: bool,
    pub(super) needs_permits: bool,
    pub(super) may_queue: bool,
    pub(super) has_bans: bool,
    pub(super) has_alerts: bool,
    pub(crate) has_estimates: bool,
    /// Whether all that an admission needs afterwards is one more on each of its rules' counters.
    pub(super) only_counts: bool,
}

impl RuleSet {
    /// Checks every rule before it touches anything, so an error leaves `previous` as it was.
    pub(crate) fn new(
        context: &Arc<Context>,
        configs: Vec<RuleConfig>,
        on_alert: Option<AlertHook>,
        previous: Option<&Self>,
    ) -> Result<Arc<Self>, ConfigError> {
        let all_params = RuleConfig::check_all(&configs)?;
        let mut rules = Vec::with_capacity(configs.len());
        for (config, params) in configs.into_iter().zip(all_params) {
            let previous = previous.and_then(|set| set.find(&config.name));
            rules.push(CompiledRule::new(context, rules.len(), config, params, previous));
        }
        let stores = rules.iter().map(|rule| (&*rule.name, &rule.store));
        context.backend.follow(stores, context.clock.now());

        let adaptive = rules.iter().filter(|rule| rule.shedder.is_some());
        let adaptive_rules: Box<[_]> = adaptive.map(|rule| rule.index).collect();
        let set = Arc::new(Self {
            context: context.clone(),
            by_name: rules.iter().map(|rule| (rule.name.clone(), rule.index)).collect(),
            latest: previous.map(|set| set.latest.clone()).unwrap_or_default(),
            has_alerts: rules.iter().any(|rule| rule.config.has_alerts()),
            only_counts: !rules
                .iter()
                .any(|it| it.config.has_alerts() || it.config.bans_everywhere()),
            on_alert,
            may_shed: !adaptive_rules.is_empty(),
            adaptive_rules,
            needs_permits: rules.iter().any(CompiledRule::needs_permit),
            may_queue: rules.iter().any(CompiledRule::may_queue),
            has_bans: rules.iter().any(|rule| rule.config.ban.is_some()),
            has_estimates: rules.iter().any(|rule| rule.config.has_estimate),
            rules: rules.into(),
        });
        *set.latest.lock() = Arc::downgrade(&set);
        #[cfg(feature = "metrics")]
        context.reporter.follow(Arc::<Self>::downgrade(&set));
        Ok(set)
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        &self.context.clock
    }

    pub(crate) fn find(&self, name: &str) -> Option<&CompiledRule> {
        self.by_name.get(name).map(|&index| &self.rules[index])
    }

    pub(crate) async fn reset(&self, keys: &[(&CompiledRule, KeyHash)]) -> Result<(), StoreError> {
        let in_store: Vec<_> = keys.iter().map(|&(rule, key)| (&rule.store, key)).collect();
        self.context.backend.reset(&in_store, self.clock().now()).await?;
        for (rule, key) in in_store {
            self.context.queue.wake_first((rule.serial(), key), self.clock().now());
        }
        Ok(())
    }

    pub(crate) async fn flush(&self) -> Result<(), StoreError> {
        self.context.backend.flush().await?;
        #[cfg(feature = "redis")]
        self.flush_alerts().await?;
        Ok(())
    }

    /// Undoes a whole charge.
    pub(super) fn refund(&self, receipt: &Receipt) {
        let rule = self.store_rule(receipt.rule);
        // Time means nothing to a slot in flight, and reading it takes as long as the rest.
        let is_timeless = receipt.params.kind == Kind::InFlight && self.context.queue.is_empty();
        let now = if is_timeless { receipt.decided_at } else { self.clock().now() };
        self.context.backend.refund(rule, receipt, now);
        self.context.queue.wake_first((rule.serial(), receipt.key), now);
    }

    /// Changes an open request's charge, which is to `rule`.
    pub(super) fn amend(&self, rule: &CompiledRule, receipt: &Receipt, amendment: &Amendment) {
        let is_timeless =
            matches!(amendment.change, Change::None) && !self.context.backend.is_shared();
        let now = if is_timeless { receipt.decided_at } else { self.clock().now() };
        self.context.backend.amend(&rule.store, receipt, amendment, now);
        if matches!(amendment.change, Change::Lower(_)) {
            self.context.queue.wake_first((rule.store.serial(), receipt.key), now);
        }
    }

    /// Takes `units` from each key after the fact or, with `Mode::Refund`, frees them. That is done on return,
    /// and the future is as for [`Backend::adjust`](crate::store::Backend::adjust).
    pub(crate) fn adjust<'a>(
        &self,
        mode: Mode,
        keys: impl Iterator<Item = (&'a CompiledRule, KeyHash, u32)>,
    ) -> impl Future<Output = Result<(), StoreError>> + Send + 'static {
        let now = self.clock().now();
        let change = |(rule, key, units): (&'a CompiledRule, KeyHash, u32)| {
            if units == 0 || mode != Mode::Refund && !rule.params().kind.is_counted() {
                return None;
            }
            let adjustment = if mode == Mode::Refund {
                Adjustment::Refund { units, scale: rule.scale(0, now) }
            } else {
                let params = rule.store.params;
                let replaces = rule.former_params;
                Adjustment::Charge(Excess {
                    units,
                    params,
                    replaces,
                    scale: rule.scale(units, now),
                })
            };
            Some((&rule.store, key, adjustment))
        };
        let changes: SmallVec<[_; 2]> = keys.filter_map(change).collect();

        let sent = self.context.backend.adjust(&changes, now);
        if mode == Mode::Refund {
            changes.iter().for_each(|(rule, key, _)| {
                self.context.queue.wake_first((rule.serial(), *key), now)
            });
        }
        sent
    }

    /// Asks the store about a batch in which nothing binds, even if the future is dropped.
    pub(crate) fn force(self: &Arc<Self>, mut batch: Batch) -> impl Future<Output = Batch> + use<> {
        let set = self.clone();
        let unanswered = batch.clone();
        let made = runtime::detach(async move {
            let bindings: Vec<bool> = batch.charges.iter().map(|charge| charge.binds).collect();
            let bind = |charge: &mut KeyCharge, binds| {
                *charge = charge.restated(Claim { binds, ..charge.claim() });
            };
            batch.charges.iter_mut().for_each(|charge| bind(charge, false));

            if let Some(pending) = set.ask_store(&mut batch, Ask::Commit) {
                batch = pending.await;
            }

            batch.restore_order();
            batch.charges.iter_mut().zip(bindings).for_each(|(charge, binds)| bind(charge, binds));
            batch
        });
        async move { made.await.unwrap_or(unanswered) }
    }

    /// The rule that has taken over the counts of `old`, which is of another set.
    pub(super) fn successor(&self, old: &CompiledRule) -> Option<&CompiledRule> {
        self.find(&old.name).filter(|new| new.store.serial() == old.store.serial())
    }

    /// Frees the keys of the `old` rules that have no successor, since an idle thread may keep those.
    pub(super) fn clear_removed(&self, old: &Self) {
        if old.can_admit_at_once() {
            let removed = old.rules.iter().filter(|rule| self.successor(rule).is_none());
            removed.for_each(|rule| rule.store.clear());
        }
    }

    /// The units that this node's waiters have reserved of the charge's key.
    pub(super) fn reserved(&self, charge: &KeyCharge) -> u32 {
        self.context.queue.reserved((self.store_rule(charge.rule).serial(), charge.key))
    }
}

impl Owner for RuleSet {
    #[inline]
    fn rule_set(self: &Arc<Self>) -> &Arc<Self> {
        self
    }
}

impl StoreRules for RuleSet {
    #[inline]
    fn store_rule(&self, index: usize) -> &StoreRule {
        &self.rules[index].store
    }
}
