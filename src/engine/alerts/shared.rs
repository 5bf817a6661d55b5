//! Asks Redis which alerts this node is to fire.
//!
//! Each key has one task, which asks until Redis has answered and nothing more has been charged meanwhile.
//! So an alert outlasts an outage, and a busy key costs only a few calls a second.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::pending::{Inquiry, InquiryId, PendingAlerts};
use crate::alert::Window;
use crate::algorithm::Params;
use crate::batch::{Receipt, Tally};
use crate::engine::alerts::rise::Rise;
use crate::engine::rule::CompiledRule;
use crate::engine::rule_set::RuleSet;
use crate::error::StoreError;
use crate::support::runtime;

/// The pause before a key is asked about again: if it has been charged meanwhile, and if Redis is out.
const PAUSE: Duration = Duration::from_millis(250);
const PAUSE_IN_OUTAGE: Duration = Duration::from_millis(500);
const KEYS_AT_ONCE: usize = 256;

/// Lets another task take over an inquiry if its own is dropped.
struct InquiryTask {
    pending: Weak<PendingAlerts>,
    id: InquiryId,
}

impl Drop for InquiryTask {
    fn drop(&mut self) {
        self.pending.upgrade().inspect(|pending| pending.abandon(self.id));
    }
}

impl RuleSet {
    /// Has Redis asked about the key of `receipt`, unless this node is sure that no alert is due.
    pub(super) fn ask_about_alerts(
        self: &Arc<Self>,
        rule: &CompiledRule,
        receipt: &Receipt,
        text: &Arc<str>,
        rise: Rise,
    ) {
        if !self.may_be_due(rule, receipt, rise) {
            return;
        }

        let inquiry = Inquiry {
            rule: rule.name.clone(),
            text: text.clone(),
            expires: self.clock().now().saturating_add(2 * receipt.params.period),
        };
        let id = (rule.store.serial(), receipt.key);
        match self.context.pending_alerts.add(id, inquiry) {
            Some(true) => drop(runtime::detach(self.clone().keep_asking(id))),
            Some(false) => {}
            None => rule.warn_of_lost_alerts(),
        }
    }

    fn may_be_due(&self, rule: &CompiledRule, receipt: &Receipt, rise: Rise) -> bool {
        let Some(alerts) = &rule.store.alerts else { return false };
        let Params { period, limit, .. } = receipt.params;
        // Only Redis knows what other nodes have added since this one last heard, and in which plan.
        let used = match rise {
            Rise::Admitted { used } if receipt.tally == Some(Tally::Redis) => used,
            Rise::Admitted { .. } | Rise::Settled => return true,
            Rise::Stated => limit,
        };

        let now = self.clock().now();
        let reached = (&alerts.thresholds, alerts.thresholds.reached(used, limit));
        alerts.list.unfired(receipt.key, reached, &Window { period, limit, ends: now }, now) != 0
    }

    /// It holds the rules only while it asks, so that it does not keep a layer alive through an outage.
    async fn keep_asking(self: Arc<Self>, id: InquiryId) {
        let _task = InquiryTask { pending: Arc::downgrade(&self.context.pending_alerts), id };
        let latest = self.latest.clone();
        let mut next = Some(self);
        while let Some(set) = next {
            let pause = match set.inquire(id).await {
                Ok(true) => return,
                Ok(false) => PAUSE,
                Err(_) => PAUSE_IN_OUTAGE,
            };
            drop(set);
            runtime::sleep_until(Instant::now() + pause).await;
            next = latest.lock().upgrade();
        }
    }

    /// Asks about one key, and fires what Redis leaves to this node. Returns whether that ends the inquiry.
    async fn inquire(&self, id: InquiryId) -> Result<bool, StoreError> {
        let (serial, key) = id;
        let pending = &self.context.pending_alerts;
        let Some((inquiry, ticket, version)) = pending.get(id) else { return Ok(true) };

        let now = self.clock().now();
        if let Some(rule) = self.find(&inquiry.rule)
            && rule.store.serial() == serial
            && now < inquiry.expires
        {
            let _call = pending.begin_call();
            let claim = self.context.backend.claim_alerts(&rule.store, key, &ticket, now);
            if let Some(due) = claim.await? {
                self.fire(rule, &inquiry.text, due);
            }
        }
        Ok(pending.finish(id, version))
    }

    /// Returns once the hook has been called for all that this node has charged so far.
    pub(in crate::engine) async fn flush_alerts(&self) -> Result<(), StoreError> {
        let pending = &self.context.pending_alerts;
        for ids in pending.ids().chunks(KEYS_AT_ONCE) {
            try_join_all(ids.iter().map(|&id| self.inquire(id))).await?;
        }

        // A key's own task may have won an alert, and not have fired it yet.
        let timeout = Duration::from_nanos(self.context.backend.timeout().unwrap_or(0));
        let deadline = Instant::now() + timeout;
        while pending.has_calls_under_way() && Instant::now() < deadline {
            runtime::sleep_until(Instant::now() + Duration::from_millis(1)).await;
        }
        Ok(())
    }
}
