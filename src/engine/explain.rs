//! Reads a batch that has been decided: what is left, and why it was refused.

use std::cmp::Reverse;
use std::time::Duration;

use smallvec::SmallVec;

use super::allowance::{Allowance, Figures};
use super::refusal::{Reason, Refusal};
use super::rule_set::RuleSet;
use crate::algorithm::{Kind, Verdict};
use crate::batch::{Batch, Cause, KeyCharge};
use crate::clock::Nanos;
use crate::rule::Scope;
use crate::tracking::Grounds;

impl RuleSet {
    /// The charge that describes the batch to a client: the refusal with the longest wait, or else
    /// the rule with least left. Of equals, the rule that was given first.
    #[inline]
    pub(crate) fn headline<'a>(&self, batch: &'a Batch) -> Option<&'a KeyCharge> {
        let mut shown = batch.charges.iter().filter(|charge| self.is_shown(charge));
        if batch.charges.len() == 1 {
            return shown.next();
        }
        shown.min_by_key(|charge| {
            let (wait, left) = match charge.answer.verdict {
                Some(Verdict::Refuse { wait }) => (wait, 0),
                Some(Verdict::Never) => (Nanos::MAX, 0),
                Some(Verdict::Pass { .. }) | None => (0, self.figures(charge).remaining()),
            };
            (Reverse(wait), left, charge.rule)
        })
    }

    /// Whether a client may be told of a charge. A ban under a quota that counts nothing has no figures.
    #[inline]
    pub(crate) fn is_shown(&self, charge: &KeyCharge) -> bool {
        let is_counted = || charge.configured(self.rules[charge.rule].params()).kind.is_counted();
        charge.binds && (charge.answer.has_usage() || charge.answer.is_banned() && is_counted())
    }

    /// Each rule that a client may be told of, and its figures.
    pub(crate) fn shown(&self, batch: &Batch) -> impl Iterator<Item = (usize, Figures)> {
        let shown = batch.charges.iter().filter(|charge| self.is_shown(charge));
        shown.map(|charge| (charge.rule, self.figures(charge)))
    }

    #[inline]
    pub(crate) fn figures(&self, charge: &KeyCharge) -> Figures {
        let answer = &charge.answer;
        let params = charge.in_force(self.rules[charge.rule].params());
        let next = match answer.verdict {
            Some(Verdict::Refuse { wait }) if answer.is_banned() => wait,
            _ if answer.is_banned() => answer.ban,
            // A full queue has room again before any token arrives.
            Some(Verdict::Refuse { wait }) => answer.usage.next.min(wait),
            _ => answer.usage.next,
        };
        let is_locked_out = answer.is_banned();
        Figures { next, ban: answer.ban, is_locked_out, ..Figures::new(&params, answer.usage) }
    }

    pub(crate) fn allowance(&self, charge: &KeyCharge) -> Allowance {
        Allowance { rule: self.rules[charge.rule].name.clone(), figures: self.figures(charge) }
    }

    /// Describes a batch that was refused.
    pub(crate) fn refusal(&self, batch: &Batch) -> Refusal {
        let mut rules = SmallVec::<[usize; 4]>::new();
        let mut reason = Reason::StoreUnavailable;
        let mut wait = Some(0);
        let mut is_blocked = false;
        for charge in batch.charges.iter().filter(|charge| charge.blocks()) {
            let (its_reason, its_wait) = self.explain(charge);
            reason = reason.highest_precedence(its_reason);
            wait = wait.zip(its_wait).map(|(longest, this)| this.max(longest));
            is_blocked |= charge.configured(self.rules[charge.rule].params()).kind == Kind::Blocked
                && charge.answer.verdict == Some(Verdict::Never)
                && its_reason != Reason::MissingKey;
            rules.push(charge.rule);
        }

        rules.sort_unstable();
        rules.dedup();
        let names = rules.iter().map(|&rule| self.rules[rule].name.clone()).collect();
        // A blocked quota has no figures, and those of a rule that has room would mislead.
        let explains = |charge: &&KeyCharge| reason != Reason::OverQuota || charge.blocks();
        let allowance = self.headline(batch).filter(explains).map(|charge| self.allowance(charge));
        let mut refusal = Refusal::new(reason, names, wait.map(Duration::from_nanos), allowance);
        refusal.is_blocked = is_blocked;
        refusal
    }

    /// Whether a charge that was refused gave way to other requests, and was not over its own quota.
    pub(super) fn is_shed(&self, charge: &KeyCharge) -> bool {
        let answer = &charge.answer;
        let params = self.rules[charge.rule].params();
        self.explain(charge).0 == Reason::Overloaded
            || answer.has_usage() && charge.is_kept_out(params, answer.usage.used)
    }

    /// Why a charge was refused, if it was, as an operator is to be told.
    pub(crate) fn grounds(&self, charge: &KeyCharge) -> Option<Grounds> {
        if !charge.answer.is_refused() {
            return None;
        }
        let kind = charge.configured(self.rules[charge.rule].params()).kind;
        Some(match self.explain(charge) {
            (Reason::Banned, _) => Grounds::Banned,
            (Reason::MissingKey, _) => Grounds::MissingKey,
            (Reason::StoreUnavailable, _) => Grounds::StoreUnavailable,
            _ if kind == Kind::Blocked => Grounds::Blocked,
            (_, None) => Grounds::TooCostly,
            _ if self.is_shed(charge) => Grounds::Shed,
            _ => Grounds::OverQuota,
        })
    }

    /// Whose fault one charge's refusal is, and how long it lasts.
    pub(crate) fn explain(&self, charge: &KeyCharge) -> (Reason, Option<Nanos>) {
        let rule = &self.rules[charge.rule];
        let unscaled = charge.unscaled(rule.params());
        let is_shared_cap = unscaled.kind == Kind::InFlight && rule.store.scope != Scope::Client;
        let wait = match charge.answer.verdict {
            Some(Verdict::Refuse { wait }) => Some(wait),
            _ => None,
        };

        match charge.answer.cause {
            Cause::MissingKey => (Reason::MissingKey, None),
            Cause::Ban | Cause::NewBan => (Reason::Banned, wait),
            // Whatever else is wrong, no wait helps a cost that the quota cannot hold.
            _ if wait.is_none() || charge.cost > unscaled.limit => (Reason::OverQuota, None),
            Cause::Outage => (Reason::StoreUnavailable, wait),
            Cause::Overload => (Reason::Overloaded, wait),
            Cause::Count if is_shared_cap => (Reason::Overloaded, wait),
            Cause::Count | Cause::FixedQuota => (Reason::OverQuota, wait),
        }
    }
}
