//! Reasons to refuse a request that are known before its counts are: a ban, or an overloaded service.
//!
//! A vetoed request is still put to the store, as a probe. So it takes nothing, and a client that is
//! also over a quota is told that, with the quota's wait. A veto has two steps: it is cast before the
//! store is asked, and applied to the answers afterwards.

mod shed;

use smallvec::SmallVec;

use self::shed::Shedding;
use super::rule_set::RuleSet;
use crate::batch::{Ask, Batch};
use crate::control::Reservation;

/// What the vetoes made of a batch, to be kept until the store has answered.
pub(super) enum Ruling {
    Banned,
    Shed(Shedding),
    /// No veto holds, though Redis may yet tell of a ban.
    Clear {
        ask: Ask,
        /// Its room under adaptive rules, while it waits for Redis.
        _reservations: SmallVec<[Reservation; 1]>,
    },
}

impl Ruling {
    /// How the batch is to be put to the store.
    pub(super) fn ask(&self) -> Ask {
        match self {
            Self::Shed(shedding) if shedding.needs_redis => Ask::Probe,
            Self::Banned | Self::Shed(_) => Ask::LocalProbe,
            Self::Clear { ask, .. } => *ask,
        }
    }
}

impl RuleSet {
    /// Casts the first veto that holds. `None` if there will be nothing to apply.
    #[inline]
    pub(super) fn cast_vetoes(&self, batch: &mut Batch, ask: Ask) -> Option<Ruling> {
        if self.has_bans && self.cast_ban(batch) {
            return Some(Ruling::Banned);
        }
        if self.may_shed
            && let Some(shedding) = self.cast_shedding(batch)
        {
            return Some(Ruling::Shed(shedding));
        }

        let may_change = (self.has_bans || self.may_shed) && self.context.backend.is_shared();
        may_change.then(|| Ruling::Clear { ask, _reservations: self.reserve(batch, ask) })
    }

    /// Turns the answers to a vetoed batch into refusals.
    #[inline(never)]
    pub(super) fn apply_vetoes(&self, ruling: Ruling, batch: &mut Batch) {
        if let Ruling::Shed(shedding) = &ruling {
            shedding.apply(batch);
        }
        if self.has_bans {
            self.apply_bans(batch);
        }
    }
}
