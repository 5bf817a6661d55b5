//! Fixed windows. The state is the window's end in the high bits and its count in the low 32.

use super::contract::{Checked, Demand, PackedState, SkewChange, Usage, Verdict};
use super::params::Params;
use super::refund::Refund;
use crate::clock::Nanos;

#[inline]
pub(super) fn pack(end: Nanos, used: u32) -> PackedState {
    PackedState::from(end) << 32 | PackedState::from(used)
}

#[inline]
pub(super) fn end(state: PackedState) -> Nanos {
    (state >> 32) as Nanos
}

/// The window that holds `now`, with `units` used.
#[inline]
pub(super) fn holding(params: &Params, units: u32, now: Nanos, skew: Nanos) -> PackedState {
    let date = now.saturating_sub(skew);
    let time_left = match params.calendar() {
        None => params.period - date % params.period,
        Some(calendar) => calendar.next_boundary(params.period, date) - date,
    };
    pack(now + time_left, units)
}

pub(super) fn overdraw(params: &Params, state: PackedState, demand: Demand) -> PackedState {
    match usage(state, demand.now).used {
        0 => holding(params, demand.cost, demand.now, demand.skew),
        used => pack(end(state), used.saturating_add(demand.cost)),
    }
}

/// The window, back on the wall clock's grid. After a step back it is lengthened to the next boundary,
/// since shortening it would be a fresh allowance. When that step is made up, so is the length.
pub(super) fn realigned(
    params: &Params,
    state: PackedState,
    now: Nanos,
    change: SkewChange,
) -> PackedState {
    if end(state) <= now {
        return state;
    }
    if change.to > change.from {
        return holding(params, state as u32, end(state) - 1, change.to);
    }

    let date = end(state).saturating_sub(change.to);
    let boundary = match params.calendar() {
        None => date - date % params.period,
        Some(calendar) => calendar.boundaries_around(params.period, date)[0],
    };
    pack(boundary + change.to, state as u32)
}

#[inline]
pub(super) fn check(params: &Params, state: PackedState, demand: Demand) -> Checked {
    let Usage { used, next } = usage(state, demand.now);
    let (verdict, next) = match params.limit.checked_sub(demand.cost) {
        None => (Verdict::Never, state),
        Some(room) if used > room => (Verdict::Refuse { wait: next }, state),
        Some(_) if used == 0 => {
            (Verdict::NOW, holding(params, demand.cost, demand.now, demand.skew))
        }
        Some(_) => (Verdict::NOW, pack(end(state), used + demand.cost)),
    };
    Checked { verdict, next }
}

#[inline]
pub(super) fn usage(state: PackedState, now: Nanos) -> Usage {
    match (state as u32, end(state).saturating_sub(now)) {
        (0, _) | (_, 0) => Usage::default(),
        (used, next) => Usage { used, next },
    }
}

pub(super) fn refund(state: PackedState, now: Nanos, refund: Refund) -> PackedState {
    if refund.mark <= now {
        return state;
    }
    give_back(state, refund.cost)
}

pub(super) fn give_back(state: PackedState, units: u32) -> PackedState {
    pack(end(state), (state as u32).saturating_sub(units))
}
