//! Token and leaky buckets, by the generic cell rate algorithm (GCRA).
//!
//! The state is the moment, in ticks, when the bucket is full again: GCRA's theoretical arrival
//! time. The debt is the time until then. A leaky bucket is a token bucket with one token for each
//! place, whose requests also wait for the debt before them to drain.

use super::contract::{Checked, Demand, PackedState, Usage, Verdict};
use super::gcra::{Conformance, Gcra};
use super::params::{Kind, Params};
use super::refund::Refund;
use crate::clock::{DAY, Nanos};

/// A bucket owes at most what it refills in this long, or a whole burst if that is more.
const MAX_OVERDRAFT: Nanos = 30 * DAY;

#[inline]
fn debt(params: &Params, full_at: PackedState, now: Nanos) -> u128 {
    full_at.saturating_sub(params.tick_of(now))
}

/// A bucket from which `units` were taken at `now`.
#[inline]
pub(super) fn holding(params: &Params, units: u32, now: Nanos) -> PackedState {
    params.tick_of(now) + params.refill_ticks(units)
}

#[inline(always)]
pub(super) fn check(params: &Params, full_at: PackedState, demand: Demand) -> Checked {
    let start = params.tick_of(demand.now);
    let debt = full_at.saturating_sub(start);
    // Reserved moments can take the debt beyond the bucket's size, which governor never sees.
    let in_bucket = debt.min(params.refill_ticks(params.limit));
    let conformance = match demand.gcra {
        Some(gcra) => gcra.test(in_bucket as u64, demand.cost),
        None => Gcra::test_once(params, in_bucket as u64, demand.cost),
    };
    let shortfall = match conformance {
        Conformance::Conforms { debt: owed } if params.kind == Kind::TokenBucket || debt == 0 => {
            let mut next = start + u128::from(owed);
            if demand.late > 0 {
                next -= params.ticks(demand.late).min(start.saturating_sub(full_at));
            }
            return Checked { verdict: Verdict::NOW, next };
        }
        Conformance::Conforms { .. } => 0,
        Conformance::Early { by } => u128::from(by) + (debt - in_bucket),
        Conformance::TooLarge => return Checked { verdict: Verdict::Never, next: full_at },
    };
    Checked {
        verdict: wait_or_refuse(params, debt, shortfall, demand.now, demand.timeout),
        next: start + debt + params.refill_ticks(demand.cost),
    }
}

pub(super) fn overdraw(params: &Params, full_at: PackedState, demand: Demand) -> PackedState {
    let burst = params.refill_ticks(params.limit);
    let deepest = burst + burst.max(params.ticks(MAX_OVERDRAFT));
    let debt = debt(params, full_at, demand.now) + params.refill_ticks(demand.cost);
    params.tick_of(demand.now) + debt.min(deepest)
}

/// The verdict on a request that cannot go at once. `shortfall` is the ticks until its units fit.
#[cold]
fn wait_or_refuse(
    params: &Params,
    debt: u128,
    shortfall: u128,
    now: Nanos,
    timeout: Option<Nanos>,
) -> Verdict {
    let start = params.tick_of(now);
    let after = |ticks| params.time(start + ticks).saturating_sub(now);
    let (delay, until_room) = if params.kind == Kind::LeakyBucket {
        (after(debt), after(shortfall))
    } else {
        (after(shortfall), 0)
    };
    match until_room.max(delay.saturating_sub(params.max_delay(timeout))) {
        0 => Verdict::Pass { delay },
        wait => Verdict::Refuse { wait },
    }
}

#[inline]
pub(super) fn usage(params: &Params, full_at: PackedState, now: Nanos) -> Usage {
    let debt = debt(params, full_at, now);
    let used = match u64::try_from(debt) {
        Ok(0) => return Usage::default(),
        Ok(debt) => u128::from(debt.div_ceil(params.interval)),
        Err(_) => debt.div_ceil(u128::from(params.interval)),
    };
    let used = u32::try_from(used).unwrap_or(u32::MAX);
    let one_more_free = full_at - params.refill_ticks(used.min(params.limit) - 1);
    Usage { used, next: params.time(one_more_free).saturating_sub(now) }
}

/// The units in use, fractions included.
pub(super) fn used(params: &Params, full_at: PackedState, now: Nanos) -> f64 {
    let debt = u64::try_from(debt(params, full_at, now)).unwrap_or(u64::MAX);
    debt as f64 / params.interval as f64
}

/// The time until no more than `units` are in use.
pub(super) fn until_down_to(
    params: &Params,
    full_at: PackedState,
    units: u32,
    now: Nanos,
) -> Nanos {
    params.time(full_at.saturating_sub(params.refill_ticks(units))).saturating_sub(now)
}

pub(super) fn refund(
    params: &Params,
    full_at: PackedState,
    now: Nanos,
    refund: Refund,
) -> PackedState {
    // What has refilled since the charge is back already, and must not come back twice.
    let outstanding = debt(params, params.tick_of(refund.mark), now);
    full_at.saturating_sub(params.scaled(refund.scale).refill_ticks(refund.cost).min(outstanding))
}

/// The same units of debt, whole and fractional, under another bucket's params.
pub(super) fn convert(from: &Params, to: &Params, full_at: PackedState, now: Nanos) -> PackedState {
    let debt = debt(from, full_at, now);
    let interval = u128::from(from.interval);
    let whole = u32::try_from(debt / interval).unwrap_or(u32::MAX);
    holding(to, whole, now) + debt % interval * u128::from(to.interval) / interval
}
