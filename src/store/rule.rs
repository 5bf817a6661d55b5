//! A rule as the stores see it.

use std::sync::Arc;

use super::batch::{KeyCharge, Source};
use super::memory::{Gate, KeyTable};
#[cfg(feature = "redis")]
use super::redis::RedisRule;
use crate::algorithm::Params;
use crate::ban::{BanList, BanTerms};
use crate::key::KeyHasher;
use crate::quota::Quota;

/// Finds a rule by the index that a charge gives.
pub(crate) trait StoreRules: Send + Sync + 'static {
    fn store_rule(&self, index: usize) -> &StoreRule;
}

/// What a store is told about a rule.
pub(crate) struct RuleSettings<'a> {
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) name: &'a str,
    pub(crate) params: Params,
    pub(crate) scope: Scope,
    /// A shadow rule's keys are the first to be evicted, and its bans are kept apart from real ones.
    pub(crate) is_shadow: bool,
    pub(crate) ban: Option<BanTerms>,
    pub(crate) placement: Placement,
    /// Whether its requests stay open: it has an estimate or a refund.
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) opens: bool,
    #[cfg_attr(not(feature = "redis"), expect(dead_code))]
    pub(crate) warms_up: bool,
}

/// Where one rule's counts and bans are kept.
pub(crate) struct StoreRule {
    /// The rule's own or, if those count nothing, the last that did.
    pub(crate) params: Params,
    pub(crate) scope: Scope,
    /// How this rule's keys are to be hashed.
    pub(crate) hasher: KeyHasher,
    /// Its counts or, if they are in Redis, those that stand in during an outage.
    pub(super) table: Arc<KeyTable>,
    /// Set for a token bucket that everyone shares.
    pub(super) gate: Option<Arc<Gate>>,
    #[cfg(feature = "redis")]
    pub(super) remote: Option<Arc<RedisRule>>,
    pub(crate) bans: Option<Box<Bans>>,
}

/// A rule's terms for a ban, and its list of them.
pub(crate) struct Bans {
    pub(super) terms: BanTerms,
    pub(super) is_shadow: bool,
    pub(crate) list: Arc<BanList>,
}

impl StoreRule {
    /// The rule's bans, if one could apply to this charge.
    #[inline]
    pub(crate) fn bans_on(&self, charge: &KeyCharge) -> Option<&Bans> {
        self.bans.as_deref().filter(|_| charge.can_be_banned())
    }

    /// Who is asked first about this rule's charges.
    #[inline]
    pub(crate) fn source(&self) -> Source {
        #[cfg(feature = "redis")]
        if self.remote.is_some() {
            return Source::Redis;
        }
        Source::Memory
    }

    /// A number for the rule's counts, which lasts as long as they do.
    #[inline]
    pub(crate) fn serial(&self) -> u64 {
        self.table.serial()
    }

    /// Frees the keys of a rule that has been removed.
    pub(crate) fn clear(&self) {
        self.table.clear();
    }

    /// The quota under which another limiter in this process counts the same Redis keys.
    pub(crate) fn clash(&self) -> Option<Quota> {
        #[cfg(feature = "redis")]
        if let Some(remote) = &self.remote {
            return remote.claim.clash();
        }
        None
    }
}

/// Who shares one count, from the fewest to the most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// One client.
    Client,
    /// Everyone who makes the same kind of request.
    Group,
    Everyone,
}

/// Where a rule is counted when the store is shared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Placement {
    Shared,
    Leased,
    Local,
}
