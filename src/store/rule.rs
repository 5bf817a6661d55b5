//! A rule as the stores see it.

use std::sync::Arc;

use super::memory::{Gate, KeyTable, RuleState};
#[cfg(feature = "redis")]
use super::redis::RedisRule;
use crate::alert::Alerts;
use crate::algorithm::Params;
use crate::ban::Bans;
use crate::batch::{Claim, Venue};
use crate::key::KeyHasher;
use crate::quota::Quota;
use crate::rule::Scope;

/// Finds a rule by the index that a charge gives.
pub(crate) trait StoreRules: Send + Sync + 'static {
    fn store_rule(&self, index: usize) -> &StoreRule;
}

/// Where one rule's counts, bans and alerts are kept.
pub(crate) struct StoreRule {
    /// The rule's own or, if those count nothing, the last that did.
    pub(crate) params: Params,
    pub(crate) scope: Scope,
    /// How this rule's keys are to be hashed.
    pub(crate) hasher: KeyHasher,
    pub(super) counts: Counts,
    pub(crate) bans: Option<Box<Bans>>,
    pub(crate) alerts: Option<Box<Alerts>>,
    /// Whether keys have just come from a file in quotas of their own.
    pub(crate) has_saved_plans: bool,
}

/// A rule's counts.
pub(super) enum Counts {
    Memory {
        table: Arc<KeyTable>,
        /// Set for a token bucket that everyone shares.
        gate: Option<Arc<Gate>>,
    },
    #[cfg(feature = "redis")]
    Redis(Arc<RedisRule>),
}

impl StoreRule {
    /// The rule's bans, if one could apply to this claim.
    #[inline]
    pub(crate) fn bans_on(&self, claim: &Claim) -> Option<&Bans> {
        self.bans.as_deref().filter(|_| Bans::can_apply_to(claim))
    }

    #[inline]
    pub(crate) fn venue(&self) -> Venue {
        if matches!(self.counts, Counts::Memory { .. }) { Venue::Memory } else { Venue::Redis }
    }

    /// Its counts or, if they are in Redis, the copy that stands in during an outage.
    #[inline(always)]
    pub(super) fn table(&self) -> &Arc<KeyTable> {
        match &self.counts {
            Counts::Memory { table, .. } => table,
            #[cfg(feature = "redis")]
            Counts::Redis(remote) => &remote.table,
        }
    }

    #[cfg(feature = "redis")]
    #[inline]
    pub(super) fn remote(&self) -> Option<&Arc<RedisRule>> {
        match &self.counts {
            Counts::Memory { .. } => None,
            Counts::Redis(remote) => Some(remote),
        }
    }

    pub(super) fn state(&self) -> RuleState {
        RuleState {
            params: self.params,
            table: self.table().clone(),
            bans: self.bans.as_ref().map(|bans| bans.list.clone()),
            has_shadow_bans: self.bans.as_ref().is_some_and(|bans| bans.is_shadow),
            alerts: self.alerts.as_ref().map(|alerts| alerts.list.clone()),
            has_saved_plans: false,
        }
    }

    /// A number for the rule's counts, which lasts as long as they do.
    #[inline]
    pub(crate) fn serial(&self) -> u64 {
        self.table().serial()
    }

    /// Frees the keys of a rule that has been removed.
    pub(crate) fn clear(&self) {
        self.table().clear();
    }

    /// The quota under which another limiter in this process counts the same Redis keys.
    pub(crate) fn clash(&self) -> Option<Quota> {
        match &self.counts {
            Counts::Memory { .. } => None,
            #[cfg(feature = "redis")]
            Counts::Redis(remote) => remote.claim.clash(),
        }
    }
}
