//! Brings what a request has been charged under one rule to what it turned out to cost.
//!
//! The charge only rises while the handler can still state a figure. So a stream that reports its
//! running total keeps its whole estimate reserved.

use std::sync::Arc;

use parking_lot::Mutex;

use super::alerts::Rise;
use super::rule::CompiledRule;
use super::rule_set::RuleSet;
use crate::algorithm::Kind;
use crate::algorithm::Reserve;
use crate::batch::Receipt;
use crate::store::{Amendment, Change, Excess};

/// One open request's charge under one rule.
pub(crate) struct Settlement {
    set: Arc<RuleSet>,
    /// For the estimate.
    receipt: Receipt,
    /// The share of the limit that the request may not use.
    kept: Reserve,
    /// Its key's text, if the rule has alerts.
    text: Option<Arc<str>>,
    /// Held while the store is changed, so that changes reach it in order.
    account: Mutex<Account>,
}

/// What a request has reserved, and what may still change that.
struct Account {
    /// What the store has been charged.
    reserved: u32,
    /// The handler's last figure.
    stated: Option<u32>,
    /// Whether the handler still has an `ActualCost`.
    may_be_stated: bool,
    /// Whether a response could yet make the request free.
    may_be_waived: bool,
    is_settled: bool,
}

impl Settlement {
    pub(super) fn open(
        set: &Arc<RuleSet>,
        receipt: Receipt,
        kept: Reserve,
        text: Option<Arc<str>>,
    ) -> Arc<Self> {
        let account = Account {
            reserved: receipt.refund.cost,
            stated: None,
            may_be_stated: true,
            may_be_waived: set.rules[receipt.rule].config.refundable,
            is_settled: false,
        };
        Arc::new(Self { set: set.clone(), receipt, kept, text, account: Mutex::new(account) })
    }

    pub(crate) fn rule(&self) -> &CompiledRule {
        &self.set.rules[self.receipt.rule]
    }

    /// What has been charged beyond the estimate, or less than it if that is negative.
    pub(super) fn correction(&self) -> i64 {
        i64::from(self.account.lock().reserved) - i64::from(self.receipt.refund.cost)
    }

    pub(crate) fn stated(&self) -> Option<u32> {
        self.account.lock().stated
    }

    /// How much more the request can use before its key is spent, as far as this node knows. `None` if
    /// nothing limits it any longer.
    pub(crate) fn left(&self) -> Option<u32> {
        let latest = self.set.latest.lock().upgrade();
        let rule = latest.as_ref().map_or(Some(self.rule()), |set| set.successor(self.rule()))?;
        let params = if self.has_plan() { &self.receipt.params } else { rule.params() };
        match params.kind {
            _ if !rule.claim.binds => return None,
            Kind::Unlimited => return None,
            Kind::Blocked => return Some(0),
            _ => {}
        }

        let now = self.set.clock().now();
        let scale = rule.scale(0, now);
        // Held, so that the account and the store agree.
        let account = self.account.lock();
        let room = self.set.context.backend.room(&rule.store, self.receipt.key, params, scale, now);
        let unused = account.reserved.saturating_sub(account.stated.unwrap_or(0));
        let limit = scale.of(params.limit);
        let kept = limit - self.kept.leaves(limit);
        Some((room + i64::from(unused) - i64::from(kept)).clamp(0, u32::MAX.into()) as u32)
    }

    /// Whether it was admitted under another quota than its rule's own, and so follows no change of that.
    fn has_plan(&self) -> bool {
        self.receipt.params != *self.rule().params()
    }

    /// The handler has given its total so far.
    pub(crate) fn state(&self, total: u32) {
        self.update(|account| account.stated = Some(total));
    }

    /// The handler has dropped its last `ActualCost`, so its last figure is the cost.
    pub(crate) fn finish(&self) {
        self.update(|account| account.may_be_stated = false);
    }

    /// The request has a response, which may have made it free, or has ended without one.
    pub(super) fn answer(&self, is_free: bool) {
        if !self.rule().config.refundable {
            return;
        }
        self.update(|account| {
            account.may_be_waived = false;
            if is_free {
                account.stated = Some(0);
                account.may_be_stated = false;
            }
        });
    }

    fn update(&self, change: impl FnOnce(&mut Account)) {
        let Some(amendment) = self.amend(change) else { return };
        let Some(text) = &self.text else { return };
        if amendment.is_final && amendment.reserved > 0 {
            self.set.watch(&self.receipt, text, Rise::Settled);
        } else if amendment.firm > 0 {
            self.set.watch(&self.receipt, text, Rise::Stated);
        }
    }

    /// Changes the account, and brings the store into line with it. `None` if it was settled already.
    fn amend(&self, change: impl FnOnce(&mut Account)) -> Option<Amendment> {
        let mut account = self.account.lock();
        if account.is_settled {
            return None;
        }
        change(&mut account);

        let stated = account.stated.unwrap_or(account.reserved);
        let reserved = if account.may_be_stated { stated.max(account.reserved) } else { stated };
        let before = std::mem::replace(&mut account.reserved, reserved);
        account.is_settled = !account.may_be_stated && !account.may_be_waived;
        let amendment = Amendment {
            change: if reserved < before { Change::Lower(before - reserved) } else { Change::None },
            reserved,
            firm: if account.may_be_waived { 0 } else { account.stated.unwrap_or(0) },
            is_final: account.is_settled,
        };

        if reserved > before {
            self.raise(reserved - before, amendment);
        } else {
            self.set.amend(self.rule(), &self.receipt, &amendment);
        }
        Some(amendment)
    }

    /// Charges an excess under the rule as it is now, even if that is blocked or has been removed.
    fn raise(&self, units: u32, amendment: Amendment) {
        let latest = self.set.latest.lock().upgrade();
        let rule =
            latest.as_ref().and_then(|set| set.successor(self.rule())).unwrap_or(self.rule());

        let admitted_under = self.receipt.params;
        let params = if self.has_plan() { admitted_under } else { rule.store.params };
        let replaces = (params != admitted_under).then_some(admitted_under);

        let scale = rule.scale(units, self.set.clock().now());
        let change = Change::Raise(Excess { units, params, replaces, scale });
        self.set.amend(rule, &self.receipt, &Amendment { change, ..amendment });
    }
}
