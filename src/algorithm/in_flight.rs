//! A cap on requests in flight. The state is the number of slots taken, and time does not move it.

use super::contract::{Checked, PackedState, Verdict};
use super::params::Params;
use crate::clock::{Nanos, SECOND};

/// Nobody knows when a slot will free, so this is advice and not a promise.
pub(super) const RETRY_AFTER: Nanos = SECOND;

pub(super) fn check(params: &Params, taken: PackedState, cost: u32) -> Checked {
    let next = taken + PackedState::from(cost);
    let verdict = if cost > params.limit {
        Verdict::Never
    } else if next > PackedState::from(params.limit) {
        Verdict::Refuse { wait: RETRY_AFTER }
    } else {
        Verdict::NOW
    };
    Checked { verdict, next }
}

impl Params {
    /// A cap's verdict on `cost`, with this many slots `taken`.
    pub(crate) fn check_slots(&self, taken: u64, cost: u32) -> Verdict {
        if cost == 0 { Verdict::NOW } else { check(self, taken.into(), cost).verdict }
    }
}

#[inline]
pub(super) fn expiry(taken: PackedState) -> Nanos {
    if taken == 0 { 0 } else { Nanos::MAX }
}
