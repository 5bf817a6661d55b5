//! A quota, checked and reduced to the numbers that the algorithms use.

use super::bucket;
use crate::clock::{MICROSECOND, Nanos, nanos};
use crate::error::ConfigError;
use crate::quota::{Algorithm, Quota};

/// The numbers are part of the format stored in Redis.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    TokenBucket = 1,
    LeakyBucket = 2,
    FixedWindow = 3,
    SlidingWindow = 4,
    SlidingLog = 5,
    InFlight = 6,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Params {
    pub(crate) kind: Kind,
    /// Units in each period.
    pub(crate) count: u32,
    pub(crate) period: Nanos,
    /// The most units in use at once: a bucket's size, a window's count, a cap.
    pub(crate) limit: u32,
    /// Windows: how many segments make a period.
    pub(crate) segments: u16,
    /// Buckets: a tick is `2^shift / 2^32` nanoseconds.
    pub(crate) shift: u8,
    /// Buckets: the ticks that one unit takes to refill.
    pub(crate) interval: u64,
    /// Buckets: units missing when the rule is created.
    pub(crate) withheld: u32,
    /// Buckets: the longest delay the quota allows, if it sets one.
    pub(crate) max_wait: Option<Nanos>,
}

impl Params {
    pub(crate) fn new(quota: Quota) -> Result<Self, ConfigError> {
        quota.check()?;
        let (kind, segments) = match quota.algorithm {
            Algorithm::TokenBucket => (Kind::TokenBucket, 0),
            Algorithm::LeakyBucket { .. } => (Kind::LeakyBucket, 0),
            Algorithm::FixedWindow => (Kind::FixedWindow, 1),
            Algorithm::SlidingWindow { segments } => (Kind::SlidingWindow, segments as u16),
            Algorithm::SlidingLog => (Kind::SlidingLog, 0),
        };
        let limit = quota.capacity();
        let mut params = Self {
            kind,
            count: quota.count,
            period: nanos(quota.period),
            segments,
            withheld: limit - quota.initial.unwrap_or(limit),
            max_wait: quota.max_wait.map(nanos),
            ..Self::in_flight(limit)
        };
        if params.is_bucket() {
            (params.shift, params.interval) = bucket::choose_tick(&params);
        } else {
            // Redis tells the time in microseconds, and both stores must agree on the boundaries.
            params.period = params.period.next_multiple_of(MICROSECOND);
        }
        Ok(params)
    }

    pub(crate) fn in_flight(limit: u32) -> Self {
        Self {
            kind: Kind::InFlight,
            count: limit,
            period: 0,
            limit,
            segments: 0,
            shift: 0,
            interval: 0,
            withheld: 0,
            max_wait: None,
        }
    }

    #[inline]
    pub(crate) fn is_bucket(&self) -> bool {
        matches!(self.kind, Kind::TokenBucket | Kind::LeakyBucket)
    }

    /// Whether the state is a list, and not a single word.
    #[inline]
    pub(crate) fn is_sliding(&self) -> bool {
        matches!(self.kind, Kind::SlidingWindow | Kind::SlidingLog)
    }

    /// The longest delay for a caller who would wait up to `timeout`, or who leaves it to the quota.
    #[inline]
    pub(crate) fn max_delay(&self, timeout: Option<Nanos>) -> Nanos {
        match (self.max_wait, timeout) {
            (Some(quota), Some(caller)) => quota.min(caller),
            (Some(only), None) | (None, Some(only)) => only,
            (None, None) if self.kind == Kind::LeakyBucket => Nanos::MAX,
            (None, None) => 0,
        }
    }

    /// Whether tokens can be taken in batches ahead of use, which a queue's places cannot.
    pub(crate) fn is_leasable(&self) -> bool {
        self.kind == Kind::TokenBucket && self.max_delay(None) == 0
    }

    /// How long a whole allowance takes to come back.
    pub(crate) fn span(&self) -> Nanos {
        match self.is_bucket() {
            true => self.refill_time(self.limit),
            false => self.period,
        }
    }

    /// These params with a share of the rate and the limit.
    ///
    /// State needs no conversion. A bucket's is a time, so it stays as full as it was and a moving
    /// scale brings neither a bonus nor a lock-out.
    pub(crate) fn scaled(&self, scale: Scale) -> Self {
        if scale.is_whole() {
            return *self;
        }
        Self {
            count: scale.of(self.count),
            limit: scale.of(self.limit),
            interval: bucket::stretched_interval(self, scale),
            ..*self
        }
    }
}

/// A share of a quota, above 0 and at most 1. It is a fraction so that a third of 300 is 100.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Scale {
    pub(crate) parts: u32,
    pub(crate) whole: u32,
}

impl Scale {
    /// Divisible by three, for a cold rule, and small enough to be divided among replicas.
    const PARTS: u32 = 3 << 16;
    pub(crate) const WHOLE: Self = Self { parts: Self::PARTS, whole: Self::PARTS };

    pub(crate) fn new(factor: f64) -> Self {
        // Upwards, so that 1% of 1,000 is not 9, but not for a mere error in the last digit.
        let parts = (factor * f64::from(Self::PARTS) - 1e-6).ceil() as u32;
        Self { parts: parts.clamp(1, Self::PARTS), whole: Self::PARTS }
    }

    /// One of up to 10,000 equal parts of this share.
    #[cfg(feature = "redis")]
    pub(crate) fn divided_by(self, parts: u32) -> Self {
        Self { whole: self.whole * parts, ..self }
    }

    #[inline]
    pub(crate) fn is_whole(self) -> bool {
        self.parts == self.whole
    }

    /// This share of `units`, and at least 1.
    #[inline]
    pub(crate) fn of(self, units: u32) -> u32 {
        if self.is_whole() {
            return units;
        }
        let share = u64::from(units) * u64::from(self.parts) / u64::from(self.whole);
        (share as u32).max(1)
    }
}
