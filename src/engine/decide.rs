//! Reads one verdict out of a batch that the store has answered.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::counters::Event;
use super::permit::Permit;
use super::refusal::{Allowance, Figures, Reason, Refusal};
use super::rule_set::RuleSet;
use crate::algorithm::{Kind, Verdict};
use crate::clock::{Nanos, SECOND};
use crate::store::{Batch, Charge, Scope, Want};

/// What a client is told when capacity is short and nobody knows for how long.
const UNKNOWN_WAIT: Nanos = SECOND;

/// A request that may go on.
pub(crate) struct Admission {
    /// How long after the batch's time.
    pub(crate) delay: Nanos,
    has_duties: bool,
}

impl RuleSet {
    /// Counts the result under each rule. `None` is a refusal.
    #[inline]
    pub(crate) fn settle(&self, batch: &Batch) -> Option<Admission> {
        if batch.is_blocked(&self.books) {
            (batch.charges.iter())
                .filter(|charge| !charge.verdict.passes())
                .for_each(|charge| self.count_refusal(charge.rule, charge.cost));
            return None;
        }
        let mut admission = Admission { delay: 0, has_duties: false };
        for charge in &batch.charges {
            match charge.verdict {
                Verdict::Pass { delay } if delay > 0 && !self.books[charge.rule].shadow => {
                    admission.delay = admission.delay.max(delay);
                    self.count(charge.rule, Event::Delayed);
                }
                Verdict::Pass { .. } => self.count(charge.rule, Event::Allowed),
                _ => self.count_refusal(charge.rule, charge.cost),
            }
            admission.has_duties |= self.meters[charge.rule].has_duties;
        }
        Some(admission)
    }

    /// What an admitted request may have to give back, if anything.
    #[inline]
    pub(crate) fn hold(self: &Arc<Self>, batch: &Batch, admission: &Admission) -> Option<Permit> {
        (admission.delay > 0 || admission.has_duties).then(|| Permit::new(self, batch))
    }

    pub(crate) fn count_refusal(&self, rule: usize, cost: u32) {
        if let Some(regulator) = &self.meters[rule].regulator {
            regulator.refused(cost);
        }
        match self.books[rule].shadow {
            true => {
                self.count(rule, Event::ShadowRejected);
                tracing::debug!(rule = ?self.books[rule].name, "a shadow rule would have refused");
            }
            false => self.count(rule, Event::Rejected),
        }
    }

    #[inline]
    pub(super) fn count(&self, rule: usize, event: Event) {
        self.meters[rule].counters.count(event);
        #[cfg(feature = "metrics")]
        self.series(rule).count(event);
    }

    /// The charge that describes the verdict: the refusal with the longest wait, or else the rule
    /// with least left. Of equals, the rule that was given first.
    #[inline]
    pub(crate) fn headline<'a>(&self, batch: &'a Batch) -> Option<&'a Charge> {
        let shown = |charge: &&Charge| !self.books[charge.rule].shadow && charge.source.has_count();
        if let [only] = &batch.charges[..] {
            return Some(only).filter(shown);
        }
        batch.charges.iter().filter(shown).min_by_key(|charge| {
            let (wait, left) = match charge.verdict {
                Verdict::Pass { .. } => (0, charge.left(&self.books[charge.rule])),
                Verdict::Refuse { wait } => (wait, 0),
                Verdict::Never => (Nanos::MAX, 0),
            };
            (Reverse(wait), left, self.meters[charge.rule].position)
        })
    }

    /// The same for a request that took the short cut.
    #[inline]
    pub(crate) fn headline_at_once(&self, wants: &[Want]) -> Option<Charge> {
        let rank = |want: &&Want| {
            let left = self.books[want.rule].params.limit.saturating_sub(want.usage.used);
            (left, self.meters[want.rule].position)
        };
        wants.iter().min_by_key(rank).map(Charge::from)
    }

    #[inline]
    pub(crate) fn figures(&self, charge: &Charge) -> Figures {
        let unused = Figures::unused(&charge.params(&self.books[charge.rule]));
        Figures { used: charge.usage.used, reset: charge.reset(), ..unused }
    }

    pub(crate) fn allowance(&self, charge: &Charge) -> Allowance {
        Allowance { rule: self.books[charge.rule].name.clone(), figures: self.figures(charge) }
    }

    /// Describes a batch that [`settle`](Self::settle) refused.
    pub(crate) fn refusal(&self, batch: &Batch) -> Refusal {
        let mut blocking = SmallVec::<[&Charge; 4]>::new();
        let (mut reason, mut wait) = (Reason::StoreUnavailable, Some(0));
        for charge in batch.charges.iter().filter(|charge| charge.blocks(&self.books)) {
            let (its_reason, its_wait) = self.explain(charge);
            reason = reason.or_nearer_the_client(its_reason);
            wait = wait.zip(its_wait).map(|(longest, this)| this.max(longest));
            blocking.push(charge);
        }
        blocking.sort_unstable_by_key(|charge| self.meters[charge.rule].position);
        let name = |charge: &&Charge| self.books[charge.rule].name.clone();
        let names = match &blocking[..] {
            [only] => SmallVec::from_buf([name(only)]),
            all => all.iter().map(name).collect(),
        };
        let headline = self.headline(batch).map(|charge| self.allowance(charge));
        Refusal::new(reason, names, wait.map(Duration::from_nanos), headline)
    }

    /// Whose fault one rule's refusal is, and how long it lasts.
    fn explain(&self, charge: &Charge) -> (Reason, Option<Nanos>) {
        let (book, meter) = (&self.books[charge.rule], &self.meters[charge.rule]);
        let configured = charge.full_params(book);
        let overloaded = match configured.kind {
            Kind::InFlight => book.scope != Scope::Client,
            _ => {
                let wanted = charge.usage.used.saturating_add(charge.cost);
                meter.is_shedding() && (configured.is_bucket() || wanted <= configured.limit)
            }
        };
        match charge.verdict {
            _ if charge.cost > configured.limit => (Reason::OverQuota, None),
            Verdict::Refuse { wait } if !charge.source.has_count() => {
                (Reason::StoreUnavailable, Some(wait))
            }
            Verdict::Refuse { wait } if overloaded => (Reason::Overloaded, Some(wait)),
            Verdict::Refuse { wait } => (Reason::OverQuota, Some(wait)),
            // The cost fits the configured quota, but not the share of it that is in force.
            _ if meter.warms_up() && !meter.is_shedding() => (Reason::OverQuota, None),
            _ => (Reason::Overloaded, Some(UNKNOWN_WAIT)),
        }
    }
}
