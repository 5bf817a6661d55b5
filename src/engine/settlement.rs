//! Brings what a request has been charged under one rule to what it turned out to cost.

use std::sync::Arc;

use parking_lot::Mutex;

use super::rule::CompiledRule;
use super::rule_set::RuleSet;
use crate::algorithm::{Params, Refund, Scale};
use crate::clock::Nanos;
use crate::key_hash::KeyHash;
use crate::runtime;
use crate::store::{Batch, Charge, Mode, Receipt, Source};

/// A stream may raise its cost any number of times. Beyond this many, the oldest are refunded as one.
const MAX_RECEIPTS: usize = 64;

pub(crate) struct Settlement {
    set: Arc<RuleSet>,
    rule: usize,
    key: KeyHash,
    /// The request's own quota.
    plan: Option<Params>,
    estimate: u32,
    account: Mutex<Account>,
}

struct Account {
    /// What has been taken, oldest first.
    receipts: Vec<Receipt>,
    charged: u32,
    actual: u32,
    /// An excess is on its way to the store. Whoever sent it settles the rest.
    is_busy: bool,
    /// The response has made the request free.
    is_waived: bool,
}

impl Settlement {
    /// For a charge that was admitted at `now`.
    pub(super) fn open(set: &Arc<RuleSet>, charge: &Charge, now: Nanos) -> Arc<Self> {
        let receipt = charge.receipt(set.rules[charge.rule()].params(), now);
        let estimate = receipt.map_or(0, |receipt| receipt.refund.cost);
        Arc::new(Self {
            set: set.clone(),
            rule: charge.rule(),
            key: charge.key,
            plan: charge
                .own_params()
                .copied()
                .filter(|own| own != set.rules[charge.rule()].params()),
            estimate,
            account: Mutex::new(Account {
                receipts: receipt.into_iter().collect(),
                charged: estimate,
                actual: estimate,
                is_busy: false,
                is_waived: false,
            }),
        })
    }

    pub(crate) fn rule(&self) -> &CompiledRule {
        &self.set.rules[self.rule]
    }

    /// The cost as last stated, less the estimate.
    pub(super) fn correction(&self) -> i64 {
        i64::from(self.account.lock().actual) - i64::from(self.estimate)
    }

    /// Gives everything back, for good.
    pub(super) fn waive(self: &Arc<Self>) {
        self.account.lock().is_waived = true;
        self.set(0);
    }

    /// In memory it is settled on return. Redis gets it ahead of this node's next decision, unless an
    /// earlier excess is still on its way.
    pub(crate) fn set(self: &Arc<Self>, actual: u32) {
        let mut account = self.account.lock();
        account.actual = if account.is_waived { 0 } else { actual };
        if account.actual != account.charged && !std::mem::replace(&mut account.is_busy, true) {
            drop(account);
            drop(runtime::detach(self.clone().settle()));
        }
    }

    async fn settle(self: Arc<Self>) {
        while let Some(excess) = self.refund_or_find_excess() {
            let receipt = self.charge(excess).await;
            let receipts = &mut self.account.lock().receipts;
            receipts.extend(receipt);
            if receipts.len() > MAX_RECEIPTS {
                let oldest = receipts.remove(0).refund.cost;
                receipts[0].refund.cost = receipts[0].refund.cost.saturating_add(oldest);
            }
        }
    }

    /// Gives back what has been charged beyond the cost, newest first. `None` if that settles it.
    fn refund_or_find_excess(&self) -> Option<u32> {
        let mut account = self.account.lock();
        let (charged, actual) = (account.charged, account.actual);
        account.charged = actual;
        let mut owed = charged.saturating_sub(actual);
        while owed > 0
            && let Some(receipt) = account.receipts.pop()
        {
            let part = |cost| Receipt { refund: Refund { cost, ..receipt.refund }, ..receipt };
            let units = owed.min(receipt.refund.cost);
            self.set.refund(part(units));
            owed -= units;
            if units < receipt.refund.cost {
                account.receipts.push(part(receipt.refund.cost - units));
            }
        }
        account.is_busy = actual > charged;
        account.is_busy.then(|| actual - charged)
    }

    /// Under the rule as it is now, or a change of quota would be undone for this key.
    async fn charge(&self, units: u32) -> Option<Receipt> {
        let set = self.set.context.latest.lock().upgrade().unwrap_or_else(|| self.set.clone());
        let rule = set.successor(self.rule())?;
        let mut batch = Batch::default();
        let charge = rule.charge(&mut batch, self.key, units);
        charge.mode = Mode::Unconditional;
        if let Some(plan) = self.plan {
            charge.set_params(plan, Scale::WHOLE);
        }
        let batch = set.force(batch).await;
        let charge =
            batch.charges.first().filter(|charge| charge.source != Source::OutagePolicy)?;
        Some(Receipt { rule: self.rule, ..charge.receipt(rule.params(), batch.question.now)? })
    }
}
