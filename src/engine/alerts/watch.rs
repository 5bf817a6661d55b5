//! Looks at a key whenever its settled usage may have risen, and calls the hook.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::rise::Rise;
use super::usage_alert::UsageAlert;
use crate::algorithm::Kind;
use crate::batch::{Batch, KeyCharge, Receipt, Venue};
use crate::engine::allowance::{Allowance, Figures};
use crate::engine::rule::CompiledRule;
use crate::engine::rule_set::RuleSet;
use crate::store::DueAlerts;

impl RuleSet {
    /// Looks at the keys that a decision has charged for good.
    #[inline(never)]
    pub(in crate::engine) fn watch_batch(self: &Arc<Self>, batch: &Batch) {
        // A key that a merge has filled will have no further admission to fire its alerts.
        let is_merged = self.context.backend.has_merged_counts();
        let may_have_risen = |charge: &&KeyCharge| {
            let is_full = || charge.venue == Venue::Memory && charge.answer.is_refused();
            charge.answer.mark.is_some() || is_merged && is_full() && charge.answer.has_usage()
        };
        for charge in batch.charges.iter().filter(may_have_risen) {
            let rule = &self.rules[charge.rule];
            if rule.store.alerts.is_none() {
                continue;
            }

            let receipt = charge.receipt(rule.params(), batch.question.now);
            if receipt.params.kind != Kind::FixedWindow && rule.warned_of_no_window.is_first() {
                tracing::warn!(rule = ?rule.name, "a plan is no fixed window, so it fires no alerts");
            }
            if receipt.hold.is_none() {
                self.watch(
                    &receipt,
                    &batch.texts.of(charge.key),
                    Rise::Admitted { used: charge.answer.usage.used },
                );
            }
        }
    }

    /// Fires the alerts that are due on the key of `receipt`, whose text is `text`. No lock may be held.
    #[cfg_attr(not(feature = "redis"), expect(unused_variables))]
    pub(in crate::engine) fn watch(
        self: &Arc<Self>,
        receipt: &Receipt,
        text: &Arc<str>,
        rise: Rise,
    ) {
        // A long request goes by the thresholds and the hook as they are now.
        let latest = self.latest.lock().upgrade().unwrap_or_else(|| self.clone());
        let Some(rule) = latest.successor(&self.rules[receipt.rule]) else { return };
        let Some(alerts) = &rule.store.alerts else { return };
        #[cfg(feature = "redis")]
        if rule.store.venue() == Venue::Redis {
            return latest.ask_about_alerts(rule, receipt, text, rise);
        }

        let now = self.clock().now();
        let Some(due) = rule.store.unfired_alerts(receipt.key, now) else {
            return;
        };
        match alerts.list.mark(receipt.key, (&alerts.thresholds, due.levels), &due.window, now) {
            Some(levels) => latest.fire(rule, text, DueAlerts { levels, ..due }),
            None => rule.warn_of_lost_alerts(),
        }
    }

    pub(super) fn fire(&self, rule: &CompiledRule, text: &Arc<str>, due: DueAlerts) {
        let (Some(hook), Some(alerts)) = (&self.on_alert, &rule.store.alerts) else { return };
        let figures = Figures::new(&due.count.params, due.count.usage);
        for (_, share) in alerts.thresholds.of(due.levels) {
            let allowance = Allowance { rule: rule.name.clone(), figures };
            let alert = UsageAlert { key: text.clone(), share, allowance };
            // This may run in a drop, and the request that crossed the threshold has done no wrong.
            if catch_unwind(AssertUnwindSafe(|| hook(&alert))).is_err() {
                tracing::error!(rule = ?rule.name, share, "the on_alert hook panicked");
            }
        }
    }
}

impl CompiledRule {
    pub(super) fn warn_of_lost_alerts(&self) {
        if self.warned_of_lost_alerts.is_first() {
            tracing::warn!(rule = ?self.name, "the rule has no room for more alerts, and is dropping new ones");
        }
    }
}
