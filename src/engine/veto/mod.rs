//! Reasons to refuse a request that are known before its counts are: a ban, or an overloaded service.
//!
//! A vetoed request is still put to the store, as a dry run. So it takes nothing, and a client that is
//! also over a quota is told that, with the quota's wait. A veto has two steps, each in its own file:
//! it is cast before the store is asked, and applied to the answers afterwards.

mod ban;
mod shed;

use smallvec::SmallVec;

use self::shed::Shedding;
use super::rule_set::RuleSet;
use crate::control::Reservation;
use crate::store::{Batch, Question};

/// What the vetoes made of a batch, to be kept until the store has answered.
pub(super) struct Ruling {
    veto: Option<Veto>,
    /// The question as the caller put it.
    asked: Question,
    /// Its room under adaptive rules, while it waits for Redis.
    _reservations: SmallVec<[Reservation; 1]>,
}

/// Why a request will be refused, whatever the store says.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Veto {
    Ban,
    Shed(Shedding),
}

impl RuleSet {
    /// Casts the first veto that holds, and narrows the batch's question to suit it.
    #[inline]
    pub(super) fn cast_vetoes(&self, batch: &mut Batch) -> Ruling {
        let asked = batch.question;
        let veto = if self.has_bans && self.is_banned(batch) {
            Some(Veto::Ban)
        } else if self.may_shed {
            self.shed(batch).map(Veto::Shed)
        } else {
            None
        };

        let mut reservations = SmallVec::new();
        let question = &mut batch.question;
        match veto {
            Some(Veto::Ban) => {
                *question =
                    Question { is_dry_run: true, is_local_only: true, asks_all: false, ..asked };
            }
            Some(Veto::Shed(Shedding { needs_redis })) => {
                *question = Question { is_dry_run: true, is_local_only: !needs_redis, ..asked };
            }
            None if self.may_shed => reservations = self.reserve(batch),
            None => {}
        }
        Ruling { veto, asked, _reservations: reservations }
    }

    /// Turns the answers to a vetoed batch into refusals.
    #[inline]
    pub(super) fn apply_vetoes(&self, ruling: Ruling, batch: &mut Batch) {
        batch.question = Question { now: batch.question.now, ..ruling.asked };
        if let Some(Veto::Shed(_)) = ruling.veto {
            shed::apply(batch);
        }
        if ruling.veto == Some(Veto::Ban) || self.has_bans && self.context.backend.is_shared() {
            self.apply_known_bans(batch);
        }
    }
}
