//! governor's implementation of the generic cell rate algorithm, used as a pure function.
//!
//! Its limiters commit on every check, so they cannot be one part of a larger decision. This one is
//! lent a copy of the state, relative to a clock that stands at zero, and its nanoseconds are our
//! ticks. The store keeps the result only if every rule agrees.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::num::NonZeroU32;
use std::time::Duration;

use governor::RateLimiter;
use governor::middleware::NoOpMiddleware;
use governor::nanos::Nanos as Ticks;
use governor::state::StateStore;

use super::params::Params;
use crate::clock::Nanos;

/// GCRA's verdict on a request. Times are in ticks.
pub(super) enum Conformance {
    /// It fits, and leaves the bucket this far short of full.
    Conforms {
        debt: u64,
    },
    Early {
        by: u64,
    },
    TooLarge,
}

/// One bucket's test, made once for its params.
#[derive(Debug)]
pub(crate) struct Gcra {
    limiter: RateLimiter<Lent, NoStore, StoppedClock, NoOpMiddleware<Ticks>>,
    burst: u32,
}

impl Gcra {
    /// `None` unless the params are a bucket's.
    pub(crate) fn new(params: &Params) -> Option<Self> {
        let quota = governor::Quota::with_period(Duration::from_nanos(params.interval))?
            .allow_burst(NonZeroU32::new(params.limit)?);
        Some(Self { limiter: RateLimiter::new(quota, NoStore, StoppedClock), burst: params.limit })
    }

    /// As [`test`](Self::test), for params that have no limiter ready.
    #[inline(never)]
    pub(super) fn test_once(params: &Params, debt: u64, cost: u32) -> Conformance {
        Self::new(params).map_or(Conformance::TooLarge, |gcra| gcra.test(debt, cost))
    }

    /// A token bucket's state after one more unit, if that passes with no wait.
    #[inline(always)]
    pub(crate) fn take_one(&self, params: &Params, full_at: u128, now: Nanos) -> Option<u128> {
        // Any debt above a burst fails alike, and this one leaves governor room to add to it.
        const DEEPEST: u128 = 1 << 62;
        let start = params.tick_of(now);
        let debt = Lent(Cell::new(full_at.saturating_sub(start).min(DEEPEST) as u64));
        self.limiter.check_key(&debt).ok().map(|()| start + u128::from(debt.0.get()))
    }

    /// Tests `cost` against a bucket that is `debt` ticks short of full.
    #[inline(always)]
    pub(super) fn test(&self, debt: u64, cost: u32) -> Conformance {
        // governor multiplies the cost unchecked, and a product that wraps round would pass.
        let Some(cost) = NonZeroU32::new(cost).filter(|cost| cost.get() <= self.burst) else {
            return Conformance::TooLarge;
        };
        let state = Lent(Cell::new(debt));
        match self.limiter.check_key_n(&state, cost) {
            Ok(Ok(())) => Conformance::Conforms { debt: state.0.get() },
            Ok(Err(refusal)) => Conformance::Early { by: refusal.earliest_possible().as_u64() },
            Err(_) => Conformance::TooLarge,
        }
    }
}

/// The state, passed in the place of a key.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Lent(Cell<u64>);

impl Hash for Lent {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// A store for governor that keeps nothing, and works on the state that it is lent.
#[derive(Debug)]
struct NoStore;

impl StateStore for NoStore {
    type Key = Lent;

    #[inline]
    fn measure_and_replace<T, F, E>(&self, Lent(state): &Lent, decide: F) -> Result<T, E>
    where
        F: Fn(Option<Ticks>) -> Result<(T, Ticks), E>,
    {
        let (outcome, debt) = decide(Some(state.get().into()))?;
        state.set(debt.as_u64());
        Ok(outcome)
    }
}

/// A clock for governor that is always at zero.
#[derive(Debug)]
struct StoppedClock;

impl governor::clock::Clock for StoppedClock {
    type Instant = Ticks;

    #[inline]
    fn now(&self) -> Ticks {
        Ticks::from(0)
    }
}
