//! What a rule that lives in Redis keeps on this node.

use std::sync::Arc;

use super::clash::KeyClaim;
use super::keys::KeyNames;
use super::over_limit::RuleKey;
use super::peak::Peak;
use crate::algorithm::Params;
use crate::clock::Nanos;
use crate::key_hash::KeyHash;
use crate::store::memory::KeyTable;

pub(in crate::store) struct RedisRule {
    pub(super) names: KeyNames,
    pub(super) is_leased: bool,
    /// This node's share of each key, for an outage.
    pub(super) table: Arc<KeyTable>,
    pub(in crate::store) peak: Arc<Peak>,
    pub(in crate::store) claim: Arc<KeyClaim>,
}

impl RedisRule {
    pub(super) fn key(&self, key: KeyHash) -> RuleKey {
        (self.table.serial(), key)
    }

    /// The debt, in ticks, of a bucket that has no key.
    pub(super) fn withheld(&self, params: &Params, now: Nanos) -> u128 {
        params.blank(self.table.born()).saturating_sub(params.ticks(now))
    }
}
