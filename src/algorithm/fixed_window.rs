//! Fixed windows. The state is the window's end in the high bits and its count in the low 32.

use super::{Credit, Ruling, Standing, Terms, Word};
use crate::clock::Nanos;

#[inline]
fn pack(end: Nanos, used: u32) -> Word {
    Word::from(end) << 32 | Word::from(used)
}

#[inline]
pub(super) fn end(state: Word) -> Nanos {
    (state >> 32) as Nanos
}

/// The window that holds `now`, with `units` used.
#[inline]
pub(super) fn holding(terms: &Terms, units: u32, now: Nanos) -> Word {
    pack(now - now % terms.period + terms.period, units)
}

#[inline]
pub(super) fn judge(terms: &Terms, state: Word, now: Nanos, cost: u32) -> (Ruling, Word) {
    let Standing { used, next } = standing(state, now);
    match terms.limit.checked_sub(cost) {
        None => (Ruling::Never, state),
        Some(room) if used > room => (Ruling::Refuse { wait: next }, state),
        Some(_) if used == 0 => (Ruling::NOW, holding(terms, cost, now)),
        Some(_) => (Ruling::NOW, pack(end(state), used + cost)),
    }
}

#[inline]
pub(super) fn standing(state: Word, now: Nanos) -> Standing {
    match (state as u32, end(state).saturating_sub(now)) {
        (0, _) | (_, 0) => Standing::default(),
        (used, next) => Standing { used, next },
    }
}

pub(super) fn credit(state: Word, credit: Credit) -> Word {
    match end(state) == credit.mark {
        true => pack(credit.mark, (state as u32).saturating_sub(credit.cost)),
        false => state,
    }
}
