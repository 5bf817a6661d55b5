//! A cap on requests in flight. The state is the number of slots taken, and time does not move it.

use super::{Ruling, Terms, Word};
use crate::clock::{Nanos, SECOND};

/// Nobody knows when a slot will free, so this is advice and not a promise.
const RETRY_AFTER: Nanos = SECOND;

pub(super) fn judge(terms: &Terms, taken: Word, cost: u32) -> (Ruling, Word) {
    let after = taken + Word::from(cost);
    if cost > terms.limit {
        (Ruling::Never, taken)
    } else if after > Word::from(terms.limit) {
        (Ruling::Refuse { wait: RETRY_AFTER }, taken)
    } else {
        (Ruling::NOW, after)
    }
}
