//! One rule, ready for requests: its place in the store, its controls and its counters.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

use super::context::Context;
use super::counters::{Counters, Event};
#[cfg(feature = "metrics")]
use super::metrics::RuleSeries;
use crate::algorithm::{Kind, Params, Reserve, Scale, Verdict};
use crate::ban::BanCounts;
use crate::batch::{Ask, Batch, Cause, Claim, KeyCharge, Mode};
use crate::clock::{Nanos, nanos, seconds};
use crate::control::{ByPriority, Priority, Shedder, WarmUp};
use crate::key::KeyHash;
use crate::rule::{RuleConfig, Scope};
use crate::store::StoreRule;
use crate::support::warnings::Once;

/// A rule that is bound to its store.
pub(crate) struct CompiledRule {
    pub(crate) store: StoreRule,
    /// Set if its own quota is blocked or unlimited, and so is not the store's.
    uncounted: Option<Box<Params>>,
    /// What the store counted it in before its quota last changed.
    pub(super) former_params: Option<Params>,
    /// Its index in its rule set, which is its place among the rules as they were given.
    pub(crate) index: usize,
    /// What all its claims have in common.
    pub(crate) claim: Claim,
    pub(super) counters: Arc<Counters>,
    #[cfg(feature = "metrics")]
    pub(super) series: Arc<RuleSeries>,
    pub(super) bans: Arc<BanCounts>,
    /// Requests that it turned away for want of room in the service.
    pub(super) shed: Arc<ByPriority<AtomicU64>>,
    pub(super) shedder: Option<Arc<Shedder>>,
    pub(super) warm_up: Option<Arc<Mutex<WarmUp>>>,
    /// Whether any of its keys may be counted under a quota other than the rule's.
    has_own_quotas: AtomicBool,
    pub(super) warned_of_no_window: Once,
    pub(super) warned_of_lost_alerts: Once,
    pub(crate) name: Arc<str>,
    pub(crate) config: Box<RuleConfig>,
}

impl CompiledRule {
    /// Carries on from `previous`, the rule that had this name.
    pub(super) fn new(
        context: &Context,
        index: usize,
        config: RuleConfig,
        params: Params,
        previous: Option<&Self>,
    ) -> Self {
        let now = context.clock.now();
        let name = &config.name[..];
        let store = context.backend.open(&config, params, previous.map(|rule| &rule.store), now);
        let shedder = config.adaptive.as_ref().map(|adaptive| {
            let rate = if params.kind.is_counted() { params } else { Params::stand_in() };
            let subject = (&rate, config.scope != Scope::Everyone);
            let previous = previous.and_then(|rule| rule.shedder.as_deref());
            Arc::new(Shedder::new(previous, name, adaptive, subject, &context.bounded_rules, now))
        });

        let had_own_quotas = store.has_saved_plans
            || previous.is_some_and(|rule| !rule.config.has_plans && rule.has_own_quotas());
        let warmth = previous.and_then(|rule| rule.warm_up.clone());
        let former_params = previous.and_then(|old| {
            if old.store.params == store.params {
                old.former_params
            } else {
                Some(old.store.params)
            }
        });

        let claim = Claim {
            rule: index,
            venue: store.venue(),
            binds: !config.shadow,
            opens: config.opens(),
            // Beside Redis, any rule's charge may have to be undone because another refuses.
            wants_receipt: config.opens()
                || config.has_alerts()
                || params.kind == Kind::InFlight
                || context.backend.is_shared(),
            kept: config.reserve.map_or(Reserve::NONE, Reserve::new),
            ..Claim::BLANK
        };
        Self {
            store,
            former_params,
            uncounted: (!params.kind.is_counted()).then(|| Box::new(params)),
            bans: previous.map(|rule| rule.bans.clone()).unwrap_or_default(),
            shed: previous.map(|rule| rule.shed.clone()).unwrap_or_default(),
            index,
            claim,
            counters: previous.map(|rule| rule.counters.clone()).unwrap_or_default(),
            #[cfg(feature = "metrics")]
            series: previous.map_or_else(
                || RuleSeries::new(&context.reporter, name),
                |rule| rule.series.clone(),
            ),
            shedder,
            warm_up: (!config.warm_up.is_zero()).then(|| warmth.unwrap_or_default()),
            has_own_quotas: (config.has_own_quotas() || had_own_quotas).into(),
            warned_of_no_window: Once::default(),
            warned_of_lost_alerts: Once::default(),
            name: name.into(),
            config: Box::new(config),
        }
    }

    #[inline]
    pub(crate) fn params(&self) -> &Params {
        self.uncounted.as_deref().unwrap_or(&self.store.params)
    }

    /// Adds to `batch` a charge of `cost` to one of this rule's keys.
    #[inline(always)]
    pub(crate) fn charge<'a>(
        &self,
        batch: &'a mut Batch,
        key: KeyHash,
        cost: u32,
    ) -> &'a mut KeyCharge {
        batch.add(&self.claim, key, cost)
    }

    /// A waiting request's charge to the rule that this one has replaced, as one to this.
    pub(super) fn adopt(&self, charge: &KeyCharge) -> KeyCharge {
        let Claim { rule, binds, opens, wants_receipt, kept, .. } = self.claim;
        let opens = opens && charge.opens;
        charge.restated(Claim { rule, binds, opens, wants_receipt, kept, ..charge.claim() })
    }

    /// Whether this rule can queue a request that has no timeout of its own.
    pub(super) fn may_queue(&self) -> bool {
        self.claim.binds && (self.config.has_plans || self.params().can_wait(None))
    }

    pub(crate) fn has_own_quotas(&self) -> bool {
        self.has_own_quotas.load(Relaxed)
    }

    /// Records that a caller has given one of its keys a quota of its own.
    pub(crate) fn note_own_quota(&self) {
        if !self.has_own_quotas() {
            self.has_own_quotas.store(true, Relaxed);
        }
    }

    /// Whether an admitted request can leave it something to give back or to measure.
    pub(super) fn needs_permit(&self) -> bool {
        self.shedder.is_some() || self.claim.opens || self.params().kind == Kind::InFlight
    }

    /// Whether it can turn a request away for want of room in the service, and so needs its priority.
    pub(crate) fn can_shed(&self) -> bool {
        let is_shared_cap =
            self.params().kind == Kind::InFlight && self.store.scope != Scope::Client;
        self.shedder.is_some() || self.config.reserve.is_some() || is_shared_cap
    }

    /// Whether a request that it passes with no wait needs nothing of it but a count.
    pub(crate) fn is_plain(&self) -> bool {
        self.warm_up.is_none()
            && self.uncounted.is_none()
            && self.config.ban.is_none()
            && self.config.reserve.is_none()
            && !self.config.has_plans
            && !self.config.has_alerts()
            && !self.needs_permit()
    }

    /// The share of the quota that warm-up allows, once `demand` more units have been asked for.
    pub(super) fn scale(&self, demand: u32, now: Nanos) -> Scale {
        let Some(warm_up) = &self.warm_up else { return Scale::WHOLE };
        Scale::new(warm_up.lock().record(
            &self.store.params,
            nanos(self.config.warm_up),
            demand,
            now,
        ))
    }

    /// Whether a bucket may still hold units that warm-up made dearer.
    pub(super) fn was_lately_cold(&self, params: &Params, now: Nanos) -> bool {
        let cold_at = self.warm_up.as_ref().and_then(|warm_up| warm_up.lock().last_cold());
        params.kind.is_bucket()
            && cold_at.is_some_and(|then| now < then.saturating_add(params.span()))
    }

    /// Gets an unanswered charge ready for the store, or answers it if its quota counts nothing.
    #[inline]
    pub(super) fn prepare(&self, charge: &mut KeyCharge, ask: Ask, now: Nanos) {
        let params = charge.configured(self.params());
        if !params.kind.is_counted() {
            let is_blocked =
                params.kind == Kind::Blocked && charge.cost > 0 && charge.mode != Mode::Refund;
            let verdict = if is_blocked { Verdict::Never } else { Verdict::NOW };
            return charge.answer.give(verdict, Cause::FixedQuota);
        }

        let is_demand = ask == Ask::Commit && !charge.mode.is_read();
        self.apply_warm_up(charge, if is_demand { charge.cost } else { 0 }, now);
        charge.fit_estimate(self.params());
    }

    #[inline]
    pub(super) fn apply_warm_up(&self, charge: &mut KeyCharge, demand: u32, now: Nanos) {
        let scale = self.scale(demand, now);
        if !scale.is_whole() {
            charge.set_params(*charge.configured(self.params()), scale);
        }
    }

    /// The quota's count under `scale`, or less if requests are being shed.
    pub(super) fn effective_limit(&self, scale: Scale, now: Nanos) -> u32 {
        let count = scale.of(self.params().count).min(self.params().count);
        let rate = self.shedder.as_ref().and_then(|shedder| shedder.rate(now));
        let allowed = rate.map(|rate| (rate * seconds(self.params().period)).round() as u32);
        allowed.map_or(count, |allowed| allowed.max(1).min(count))
    }

    #[inline(always)]
    pub(super) fn count(&self, event: Event) {
        self.counters.count(event);
        #[cfg(feature = "metrics")]
        self.series.count(event);
    }

    pub(super) fn count_shed(&self, priority: Priority) {
        self.shed[priority].fetch_add(1, Relaxed);
        #[cfg(feature = "metrics")]
        self.series.count_shed(priority, 1);
    }

    pub(super) fn count_refusal(&self, claim: &Claim) {
        if claim.binds {
            self.count(Event::Rejected);
        } else {
            self.count(Event::ShadowRejected);
            tracing::debug!(rule = ?self.name, "a shadow rule would have refused");
        }
    }
}
