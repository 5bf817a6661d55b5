//! What a rule that lives in Redis keeps on this node.

use std::sync::Arc;

use super::clash::KeyClaim;
use super::keys::{KeyNames, Sides};
use super::over_limit::{OverLimitCache, RuleKey};
use super::peak::Peak;
use crate::algorithm::{Kind, Params};
use crate::ban::BanList;
use crate::clock::Nanos;
use crate::key::KeyHash;
use crate::store::memory::KeyTable;

/// A rule's key names, and this node's copy of its counts.
pub(in crate::store) struct RedisRule {
    pub(super) names: KeyNames,
    /// The rule's own, or the last that counted.
    pub(super) params: Params,
    pub(super) is_leased: bool,
    pub(super) has_plans: bool,
    /// Whether its requests stay open, and so may be refunded long after their decision.
    pub(super) opens: bool,
    /// Whether some of a key's usage may not be the client's doing, and a ban or an alert must know.
    pub(super) has_excuses: bool,
    pub(super) has_alerts: bool,
    pub(super) bans: Option<Arc<BanList>>,
    /// This node's copy of each key, for an outage.
    pub(in crate::store) table: Arc<KeyTable>,
    pub(super) peak: Arc<Peak>,
    pub(in crate::store) claim: Arc<KeyClaim>,
}

impl RedisRule {
    pub(super) fn key(&self, key: KeyHash) -> RuleKey {
        (self.table.serial(), key)
    }

    /// Whether it is a cap in flight, which has leases in the place of counts.
    pub(super) fn is_cap(&self) -> bool {
        self.params.kind == Kind::InFlight
    }

    /// The keys that a late write or a reset needs beside the count.
    pub(super) fn sides_for_amending(&self, key: KeyHash) -> Sides {
        Sides { history: Some(self.names.history(key)), ..self.sides_for_deciding(key) }
    }

    /// The keys that a decision needs beside the count, its ban aside.
    pub(super) fn sides_for_deciding(&self, key: KeyHash) -> Sides {
        Sides {
            history: self.opens.then(|| self.names.history(key)),
            excuses: (self.has_excuses || self.opens).then(|| self.names.excuses(key)),
            ..Sides::default()
        }
    }

    /// The key's count has changed, so the waits that this node has been repeating are wrong.
    pub(super) fn forget_refusals(&self, refusals: &OverLimitCache, key: KeyHash) {
        refusals.forget(self.key(key));
        if let Some(bans) = &self.bans {
            bans.invalidate(key);
        }
    }

    /// The debt, in ticks, of a bucket that has no key.
    pub(super) fn withheld(&self, params: &Params, now: Nanos) -> u128 {
        params.blank(self.table.born()).saturating_sub(params.tick_of(now))
    }
}
