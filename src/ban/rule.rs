//! One rule's bans.

use std::sync::Arc;

use super::list::{BanList, BanTerms};
use super::settings::Ban;
use crate::batch::{Claim, KeyCharge};
use crate::key::KeyHash;

/// A rule's terms for a ban, and its list of them.
pub(crate) struct Bans {
    pub(crate) terms: BanTerms,
    /// A shadow rule's bans are kept apart from real ones.
    pub(crate) is_shadow: bool,
    pub(crate) list: Arc<BanList>,
}

impl Bans {
    /// Takes over a `previous` list, if there is one.
    pub(crate) fn new(
        ban: Ban,
        is_shadow: bool,
        previous: Option<Arc<BanList>>,
        max_keys: usize,
    ) -> Self {
        let list = previous.unwrap_or_else(|| Arc::new(BanList::new(max_keys)));
        Self { terms: ban.terms(), is_shadow, list }
    }

    /// Whether a ban could apply to a claim. The count that missing keys share is never banned.
    #[inline]
    pub(crate) fn can_apply_to(claim: &Claim) -> bool {
        claim.key != KeyHash::SHARED && !claim.mode.is_forced()
    }

    /// Whether a refusal for being over the quota counts towards a ban.
    pub(crate) fn is_struck_by(&self, charge: &KeyCharge) -> bool {
        // A shadow charge must not start a ban that holds.
        let may_start_one = charge.binds || self.is_shadow;
        Self::can_apply_to(charge) && may_start_one && !charge.answer.is_excused
    }
}
