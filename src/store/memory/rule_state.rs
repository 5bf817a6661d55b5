//! What a rule hands on to the one that takes its name, in this process or in the next.

use std::sync::Arc;

use super::table::KeyTable;
use crate::alert::AlertList;
use crate::algorithm::Params;
use crate::ban::BanList;

/// One rule's counts, bans and fired alerts in memory. Clones share them.
#[derive(Clone)]
pub(in crate::store) struct RuleState {
    pub(in crate::store) params: Params,
    pub(in crate::store) table: Arc<KeyTable>,
    pub(in crate::store) bans: Option<Arc<BanList>>,
    pub(in crate::store) has_shadow_bans: bool,
    pub(in crate::store) alerts: Option<Arc<AlertList>>,
    /// Whether keys have come from a file in quotas of their own.
    pub(in crate::store) has_saved_plans: bool,
}

impl RuleState {
    /// Its bans, if they are of this kind. A shadow rule's must never become real ones.
    pub(in crate::store) fn bans_for(&self, is_shadow: bool) -> Option<Arc<BanList>> {
        self.bans.clone().filter(|_| self.has_shadow_bans == is_shadow)
    }
}
