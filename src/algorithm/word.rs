//! One face for the algorithms whose state is a single number.

use super::governor::Governor;
use super::{Credit, Kind, Ruling, Standing, Terms, bucket, fixed_window, in_flight};
use crate::clock::Nanos;

/// A key's whole state. Zero is an untouched allowance under every algorithm.
pub(crate) type Word = u128;

/// What can be worked out ahead for terms that most requests are judged in.
#[derive(Debug)]
pub(crate) struct ShortCut(Option<Governor>);

impl ShortCut {
    pub(crate) fn new(terms: &Terms) -> Self {
        Self(Governor::new(terms).filter(|_| terms.kind == Kind::TokenBucket))
    }

    /// The state after a charge, if it is plain that [`Terms::judge`] would pass it with no delay.
    #[inline(always)]
    pub(crate) fn pass(&self, terms: &Terms, state: Word, now: Nanos, cost: u32) -> Option<Word> {
        match &self.0 {
            Some(governor) => bucket::take(terms, governor, state, now, cost),
            None => match terms.judge(state, now, cost, None) {
                (Ruling::NOW, after) => Some(after),
                _ => None,
            },
        }
    }
}

impl Terms {
    /// The state of a key that has not been seen, for a rule created at `born`.
    #[inline]
    pub(crate) fn blank(&self, born: Nanos) -> Word {
        match self.withheld {
            0 => 0,
            withheld => bucket::holding(self, withheld, born),
        }
    }

    /// The ruling on `cost`, and the state if it is charged.
    pub(crate) fn judge(
        &self,
        state: Word,
        now: Nanos,
        cost: u32,
        timeout: Option<Nanos>,
    ) -> (Ruling, Word) {
        match self.kind {
            _ if cost == 0 => (Ruling::NOW, state),
            Kind::FixedWindow => fixed_window::judge(self, state, now, cost),
            Kind::InFlight => in_flight::judge(self, state, cost),
            _ => bucket::judge(self, state, now, cost, timeout),
        }
    }

    #[inline]
    pub(crate) fn standing(&self, state: Word, now: Nanos) -> Standing {
        match self.kind {
            Kind::FixedWindow => fixed_window::standing(state, now),
            Kind::InFlight => Standing { used: state as u32, next: 0 },
            _ => bucket::standing(self, state, now),
        }
    }

    /// When the state stops mattering.
    #[inline]
    pub(crate) fn expiry(&self, state: Word) -> Nanos {
        match self.kind {
            Kind::FixedWindow => fixed_window::end(state),
            Kind::InFlight if state == 0 => 0,
            Kind::InFlight => Nanos::MAX,
            _ => bucket::time(self, state),
        }
    }

    /// The share of the limit that is in use, fractions of a unit included.
    pub(crate) fn fullness(&self, state: Word, now: Nanos) -> f64 {
        let used = match self.is_bucket() {
            true => {
                let debt = u64::try_from(bucket::debt(self, state, now)).unwrap_or(u64::MAX);
                debt as f64 / self.interval as f64
            }
            false => f64::from(self.standing(state, now).used),
        };
        used / f64::from(self.limit)
    }

    pub(super) fn credit(&self, state: Word, now: Nanos, credit: Credit) -> Word {
        match self.kind {
            Kind::FixedWindow => fixed_window::credit(state, credit),
            Kind::InFlight => state.saturating_sub(Word::from(credit.cost)),
            _ => bucket::credit(self, state, now, credit),
        }
    }

    /// The state of a key that used `units` at `now`.
    pub(super) fn holding(&self, units: u32, now: Nanos) -> Word {
        match self.kind {
            Kind::FixedWindow => fixed_window::holding(self, units, now),
            Kind::InFlight => Word::from(units),
            _ => bucket::holding(self, units, now),
        }
    }
}
