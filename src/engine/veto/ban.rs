//! The veto of a ban that this node knows of.

use crate::ban::KnownBan;
use crate::clock::Nanos;
use crate::engine::rule_set::RuleSet;
use crate::store::{Batch, KeyCharge};

impl RuleSet {
    /// Whether a binding charge's key is certainly banned. A shadow charge's ban is only noted.
    pub(super) fn is_banned(&self, batch: &mut Batch) -> bool {
        let mut is_banned = false;
        for charge in &mut batch.charges {
            match self.known_ban(charge, batch.question.now).filter(|ban| ban.is_certain) {
                Some(_) if charge.binds => is_banned = true,
                Some(ban) => charge.ban(ban.time_left),
                None => {}
            }
        }
        is_banned
    }

    fn known_ban(&self, charge: &KeyCharge, now: Nanos) -> Option<KnownBan> {
        self.rules[charge.rule()].store.bans_on(charge)?.list.find(charge.key, charge.cost, now)
    }

    /// If Redis was not asked, or did not answer, the last that it said of a ban holds.
    pub(super) fn apply_known_bans(&self, batch: &mut Batch) {
        let now = batch.question.now;
        for index in 0..batch.charges.len() {
            let Some(ban) = self.known_ban(&batch.charges[index], now) else { continue };
            if batch.charges[index].binds {
                // A lease or an outage may have admitted it.
                self.refund_all(batch);
            }
            batch.charges[index].ban(ban.time_left);
        }
    }

    fn refund_all(&self, batch: &mut Batch) {
        for charge in &mut batch.charges {
            let params = self.rules[charge.rule()].params();
            if let Some(receipt) = charge.take_back(params, batch.question.now) {
                self.refund(&receipt);
            }
        }
    }
}
