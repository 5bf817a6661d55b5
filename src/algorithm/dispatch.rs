//! One face for the algorithms whose state is a single number.

use super::gcra::Governor;
use super::{Kind, Params, Refund, Usage, Verdict, bucket, fixed_window, in_flight};
use crate::clock::Nanos;

/// A key's whole state. Zero is an untouched allowance under every algorithm.
pub(crate) type PackedState = u128;

/// What can be worked out ahead for params that most requests are judged in.
#[derive(Debug)]
pub(crate) struct ShortCut(Option<Governor>);

impl ShortCut {
    pub(crate) fn new(params: &Params) -> Self {
        Self(Governor::new(params).filter(|_| params.kind == Kind::TokenBucket))
    }

    /// The state after a charge, if it is plain that [`Params::check`] would pass it with no delay.
    #[inline(always)]
    pub(crate) fn pass(
        &self,
        params: &Params,
        state: PackedState,
        now: Nanos,
        cost: u32,
    ) -> Option<PackedState> {
        match &self.0 {
            Some(governor) => bucket::take(params, governor, state, now, cost),
            None => match params.check(state, now, cost, None) {
                (Verdict::NOW, after) => Some(after),
                _ => None,
            },
        }
    }
}

impl Params {
    /// The state of a key that has not been seen, for a rule created at `born`.
    #[inline]
    pub(crate) fn blank(&self, born: Nanos) -> PackedState {
        match self.withheld {
            0 => 0,
            withheld => bucket::holding(self, withheld, born),
        }
    }

    /// The verdict on `cost`, and the state if it is charged.
    pub(crate) fn check(
        &self,
        state: PackedState,
        now: Nanos,
        cost: u32,
        timeout: Option<Nanos>,
    ) -> (Verdict, PackedState) {
        match self.kind {
            _ if cost == 0 => (Verdict::NOW, state),
            Kind::FixedWindow => fixed_window::check(self, state, now, cost),
            Kind::InFlight => in_flight::check(self, state, cost),
            _ => bucket::check(self, state, now, cost, timeout),
        }
    }

    #[inline]
    pub(crate) fn usage(&self, state: PackedState, now: Nanos) -> Usage {
        match self.kind {
            Kind::FixedWindow => fixed_window::usage(state, now),
            Kind::InFlight => Usage { used: state as u32, next: 0 },
            _ => bucket::usage(self, state, now),
        }
    }

    /// When the state stops mattering.
    #[inline]
    pub(crate) fn expiry(&self, state: PackedState) -> Nanos {
        match self.kind {
            Kind::FixedWindow => fixed_window::end(state),
            Kind::InFlight if state == 0 => 0,
            Kind::InFlight => Nanos::MAX,
            _ => bucket::time(self, state),
        }
    }

    /// The share of the limit that is in use, fractions of a unit included.
    pub(crate) fn fullness(&self, state: PackedState, now: Nanos) -> f64 {
        let used = match self.is_bucket() {
            true => {
                let debt = u64::try_from(bucket::debt(self, state, now)).unwrap_or(u64::MAX);
                debt as f64 / self.interval as f64
            }
            false => f64::from(self.usage(state, now).used),
        };
        used / f64::from(self.limit)
    }

    pub(super) fn refund(&self, state: PackedState, now: Nanos, refund: Refund) -> PackedState {
        match self.kind {
            Kind::FixedWindow => fixed_window::refund(state, refund),
            Kind::InFlight => state.saturating_sub(PackedState::from(refund.cost)),
            _ => bucket::refund(self, state, now, refund),
        }
    }

    /// The state of a key that used `units` at `now`.
    pub(super) fn holding(&self, units: u32, now: Nanos) -> PackedState {
        match self.kind {
            Kind::FixedWindow => fixed_window::holding(self, units, now),
            Kind::InFlight => PackedState::from(units),
            _ => bucket::holding(self, units, now),
        }
    }
}
