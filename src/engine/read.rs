//! Reads of what keys have left, which change nothing.

use std::sync::Arc;

use super::allowance::{Allowance, Figures};
use super::rule::CompiledRule;
use super::rule_set::RuleSet;
use crate::algorithm::{Kind, Params, Scale, Usage};
use crate::batch::{Batch, Claim, KeyCharge, Mode};
use crate::clock::Nanos;
use crate::error::StoreError;
use crate::key::KeyHash;

/// One key to read, and the quota to read it under.
pub(crate) struct Lookup<'a> {
    pub(crate) rule: &'a CompiledRule,
    pub(crate) key: KeyHash,
    pub(crate) params: Params,
}

impl RuleSet {
    /// What one key has left, in the quota that it is counted in.
    pub(crate) async fn peek(
        &self,
        rule: &CompiledRule,
        key: KeyHash,
    ) -> Result<Allowance, StoreError> {
        let now = self.clock().now();
        let is_counted = rule.params().kind.is_counted();
        let mut charge = KeyCharge::new(Claim { key, ..reading(rule, rule.has_own_quotas()) });
        if is_counted {
            rule.apply_warm_up(&mut charge, 0, now);
        }

        if is_counted || charge.is_as_found || rule.store.bans.is_some() {
            let found = self.context.backend.peek(self, charge, now).await?;
            // A key that is idle is in the rule's own quota, even if that counts nothing.
            if is_counted || charge.is_as_found && found.answer.usage.used > 0 {
                charge = found;
            }
        }
        Ok(Allowance { rule: rule.name.clone(), figures: self.figures_read(&charge, now) })
    }

    /// Has the store read one key, whatever the rule's quota, to see that it answers.
    #[cfg(feature = "admin")]
    pub(crate) async fn probe(&self, rule: &CompiledRule, key: KeyHash) -> Result<(), StoreError> {
        let charge = KeyCharge::new(Claim { key, ..reading(rule, true) });
        self.context.backend.peek(self, charge, self.clock().now()).await.map(drop)
    }

    /// What each key has left under the quota given for it, in one round trip.
    pub(crate) async fn usage(
        self: &Arc<Self>,
        lookups: &[Lookup<'_>],
    ) -> Result<Vec<Allowance>, StoreError> {
        let mut batch = Batch::default();
        batch.question.now = self.clock().now();
        batch.question.wants_usage = true;
        let now = batch.question.now;
        for &Lookup { rule, key, params } in lookups {
            // A quota that counts nothing leaves its key in the last one that did.
            let is_counted = params.kind.is_counted();
            let charge = batch.add(&reading(rule, !is_counted), key, 0);
            charge.set_params(if is_counted { params } else { rule.store.params }, Scale::WHOLE);
            if is_counted {
                rule.apply_warm_up(charge, 0, now);
            }
        }

        let mut batch = self.context.backend.read(self, batch).await?;
        batch.restore_order();

        let describe = |(lookup, charge): (&Lookup, &KeyCharge)| {
            let read = self.figures_read(charge, batch.question.now);
            let figures = self.under_plan(read, &lookup.params, batch.question.now);
            Allowance { rule: lookup.rule.name.clone(), figures }
        };
        Ok(lookups.iter().zip(&batch.charges).map(describe).collect())
    }

    /// The figures of a key that has been read, with its waiters and its ban.
    fn figures_read(&self, charge: &KeyCharge, now: Nanos) -> Figures {
        let rule = &self.rules[charge.rule];
        let params = charge.in_force(rule.params());
        let mut usage = charge.answer.usage;
        if params.kind.is_counted() {
            let waiting = self.reserved(charge).max(charge.answer.announced);
            usage = params.usage_behind(usage, waiting, now);
        }

        let ban = rule.store.bans_on(charge).and_then(|bans| bans.list.find(charge.key, 0, now));
        Figures { ban: ban.map_or(0, |ban| ban.time_left), ..Figures::new(&params, usage) }
    }

    /// What a customer on `plan` is to be shown of the figures that were `read`.
    fn under_plan(&self, read: Figures, plan: &Params, now: Nanos) -> Figures {
        let with_use =
            |used| Figures { ban: read.ban, ..Figures::new(plan, Usage { used, next: 0 }) };
        match plan.kind {
            Kind::Unlimited => with_use(0),
            Kind::Blocked => with_use(read.used),
            Kind::FixedWindow if read.used == 0 => {
                let date = now.saturating_sub(self.clock().skew());
                Figures { next: plan.window_end(date) - date, ..read }
            }
            _ => read,
        }
    }
}

/// A claim on `rule` that only reads.
fn reading(rule: &CompiledRule, is_as_found: bool) -> Claim {
    Claim { cost: 0, mode: Mode::Check, opens: false, is_as_found, ..rule.claim }
}
