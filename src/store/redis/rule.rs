//! What a rule that lives in Redis keeps on this node.

use std::sync::Arc;

use super::clash::KeyClaim;
use super::keys::KeyNames;
use super::peak::Peak;

pub(in crate::store) struct RedisRule {
    pub(super) names: KeyNames,
    pub(super) is_leased: bool,
    pub(in crate::store) peak: Arc<Peak>,
    pub(in crate::store) claim: Arc<KeyClaim>,
}
