//! Token and leaky buckets.
//!
//! The state is the moment when the bucket is full again, and the debt is the time until then. A
//! leaky bucket is a token bucket with one token for each place, whose requests also wait for the
//! debt before them to drain.
//!
//! Time is counted in ticks, sized for each quota so that a full debt stays under 2^53. That fits
//! Lua's numbers, and makes a unit so many ticks that rounding its interval down changes the rate
//! by about one part in a million at worst.

use super::gcra::Governor;
use super::{Kind, PackedState, Params, Refund, Scale, Usage, Verdict};
use crate::clock::{Nanos, nanos};
use crate::quota::MAX_SPAN;

/// The finest tick is `2^-FRACTION_BITS` nanoseconds.
const FRACTION_BITS: u32 = 32;
const DEBT_BITS: u32 = 53;
/// Two of these and a full bucket still add up in governor's 64 bits.
const MAX_TICKS: u64 = 1 << 62;

/// The `shift` and `interval` for a bucket's params.
pub(super) fn choose_tick(params: &Params) -> (u8, u64) {
    let interval = (u128::from(params.period) << FRACTION_BITS) / u128::from(params.count);
    // Making room for more waiting units than this would cost the rate its precision.
    let waiting = (u128::from(params.max_wait.unwrap_or(0)) << FRACTION_BITS).min(interval << 32);
    let deepest_debt = interval * u128::from(params.limit) + waiting;
    let shift = (u128::BITS - deepest_debt.leading_zeros()).saturating_sub(DEBT_BITS);
    (shift as u8, (interval >> shift) as u64)
}

/// The interval at a share of the rate, kept where governor's sums cannot overflow.
pub(super) fn stretched_interval(params: &Params, scale: Scale) -> u64 {
    let stretched = u128::from(params.interval) * u128::from(scale.whole) / u128::from(scale.parts);
    stretched.min(ticks(params, nanos(MAX_SPAN))).min(MAX_TICKS.into()) as u64
}

impl Params {
    /// How long a bucket takes to refill `units`.
    pub(crate) fn refill_time(&self, units: u32) -> Nanos {
        time(self, worth(self, units))
    }

    /// A tick's length in nanoseconds, which as a power of two is exact.
    #[cfg(feature = "redis")]
    pub(crate) fn tick(&self) -> f64 {
        (1_u64 << self.shift) as f64 / (1_u64 << FRACTION_BITS) as f64
    }

    /// The debt, in ticks, of a key that has not been seen, for a rule created at `born`.
    #[cfg(feature = "redis")]
    pub(crate) fn blank_debt(&self, born: Nanos, now: Nanos) -> u128 {
        debt(self, self.blank(born), now)
    }
}

#[inline]
fn ticks(params: &Params, time: Nanos) -> u128 {
    (u128::from(time) << FRACTION_BITS) >> (params.shift & 63)
}

/// The first nanosecond at which `ticks` have passed.
#[inline]
pub(super) fn time(params: &Params, ticks: u128) -> Nanos {
    let rounded_up = ((ticks << (params.shift & 63)) + ((1 << FRACTION_BITS) - 1)) >> FRACTION_BITS;
    Nanos::try_from(rounded_up).unwrap_or(Nanos::MAX)
}

#[inline]
fn worth(params: &Params, units: u32) -> u128 {
    u128::from(params.interval) * u128::from(units)
}

#[inline]
pub(super) fn debt(params: &Params, full_at: PackedState, now: Nanos) -> u128 {
    full_at.saturating_sub(ticks(params, now))
}

/// A bucket from which `units` were taken at `now`.
#[inline]
pub(super) fn holding(params: &Params, units: u32, now: Nanos) -> PackedState {
    ticks(params, now) + worth(params, units)
}

/// The state after taking `cost`, if the tokens are there.
#[inline(always)]
pub(super) fn take(
    params: &Params,
    governor: &Governor,
    full_at: PackedState,
    now: Nanos,
    cost: u32,
) -> Option<PackedState> {
    let start = ticks(params, now);
    let debt =
        u64::try_from(full_at.saturating_sub(start)).ok().filter(|&debt| debt < MAX_TICKS)?;
    Some(start + u128::from(governor.ask(debt, cost)?.ok()?))
}

/// The verdict on `cost`, and the state if it is charged.
#[inline]
pub(super) fn check(
    params: &Params,
    full_at: PackedState,
    now: Nanos,
    cost: u32,
    timeout: Option<Nanos>,
) -> (Verdict, PackedState) {
    let start = ticks(params, now);
    let debt = full_at.saturating_sub(start);
    // Waiting requests can take the debt beyond the bucket's size, which governor never sees.
    let in_bucket = debt.min(worth(params, params.limit));
    let shortfall =
        match Governor::new(params).and_then(|governor| governor.ask(in_bucket as u64, cost)) {
            Some(Ok(owed)) if params.kind == Kind::TokenBucket => {
                return (Verdict::NOW, start + u128::from(owed));
            }
            Some(Ok(_)) => 0,
            Some(Err(wait)) => u128::from(wait) + (debt - in_bucket),
            None => return (Verdict::Never, full_at),
        };

    let after = |ticks| time(params, start + ticks).saturating_sub(now);
    let (delay, until_room) = match params.kind {
        Kind::LeakyBucket => (after(debt), after(shortfall)),
        _ => (after(shortfall), 0),
    };
    let verdict = match until_room.max(delay.saturating_sub(params.max_delay(timeout))) {
        0 => Verdict::Pass { delay },
        wait => Verdict::Refuse { wait },
    };
    (verdict, start + debt + worth(params, cost))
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
    let one_more_free = full_at - worth(params, used.min(params.limit) - 1);
    Usage { used, next: time(params, one_more_free).saturating_sub(now) }
}

pub(super) fn refund(
    params: &Params,
    full_at: PackedState,
    now: Nanos,
    refund: Refund,
) -> PackedState {
    if refund.only_if_last && time(params, full_at) > refund.mark {
        return full_at;
    }
    // What has refilled since the charge is back already, and must not come back twice.
    let outstanding = debt(params, ticks(params, refund.mark), now);
    full_at.saturating_sub(worth(&params.scaled(refund.scale), refund.cost).min(outstanding))
}

/// The same units of debt, whole and fractional, in another bucket's params.
pub(super) fn convert(from: &Params, to: &Params, full_at: PackedState, now: Nanos) -> PackedState {
    let (debt, interval) = (debt(from, full_at, now), u128::from(from.interval));
    let whole = u32::try_from(debt / interval).unwrap_or(u32::MAX);
    holding(to, whole, now) + debt % interval * u128::from(to.interval) / interval
}
