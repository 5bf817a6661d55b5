//! A cap on requests in flight. The state is the number of slots taken, and time does not move it.

use super::{PackedState, Params, Verdict};
use crate::clock::{Nanos, SECOND};

/// Nobody knows when a slot will free, so this is advice and not a promise.
const RETRY_AFTER: Nanos = SECOND;

pub(super) fn check(params: &Params, taken: PackedState, cost: u32) -> (Verdict, PackedState) {
    let after = taken + PackedState::from(cost);
    if cost > params.limit {
        (Verdict::Never, taken)
    } else if after > PackedState::from(params.limit) {
        (Verdict::Refuse { wait: RETRY_AFTER }, taken)
    } else {
        (Verdict::NOW, after)
    }
}
