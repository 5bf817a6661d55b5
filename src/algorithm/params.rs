//! A quota, checked and reduced to the numbers that the algorithms use.
//!
//! A bucket counts time in ticks, sized for each quota so that a full debt stays under 2^53. That
//! fits Lua's numbers, and makes a unit so many ticks that rounding its interval down changes the
//! rate by about one part in a million at worst.

use std::time::Duration;

use super::scale::Scale;
use crate::clock::{MICROSECOND, Nanos, nanos};
use crate::error::ConfigError;
use crate::quota::{Algorithm, MAX_SPAN, Quota};

/// The finest tick is `2^-FRACTION_BITS` nanoseconds.
const FRACTION_BITS: u32 = 32;
const UNSET: Nanos = Nanos::MAX;
const DEBT_BITS: u32 = 53;
/// Two of these and a full bucket still add up in governor's 64 bits.
const MAX_TICKS: u64 = 1 << 62;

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

impl Kind {
    /// Whether units come back evenly, and not each at a moment of its own.
    #[inline]
    pub(crate) fn is_bucket(self) -> bool {
        match self {
            Self::TokenBucket | Self::LeakyBucket => true,
            Self::FixedWindow | Self::SlidingWindow | Self::SlidingLog | Self::InFlight => false,
        }
    }

    /// Whether the state is a list, which cannot be packed.
    #[inline]
    pub(crate) fn keeps_a_list(self) -> bool {
        match self {
            Self::SlidingWindow | Self::SlidingLog => true,
            Self::TokenBucket | Self::LeakyBucket | Self::FixedWindow | Self::InFlight => false,
        }
    }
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
    shift: u8,
    /// Buckets: the ticks that one unit takes to refill.
    pub(crate) interval: u64,
    /// Buckets: units missing when the rule is created.
    pub(crate) withheld: u32,
    /// Buckets: the longest delay the quota allows, or `UNSET`. An `Option` would add a word.
    max_wait: Nanos,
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
            max_wait: quota.max_wait.map_or(UNSET, nanos),
            ..Self::in_flight(limit)
        };
        if kind.is_bucket() {
            params.choose_tick();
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
            max_wait: UNSET,
        }
    }

    /// The quota that these came from, less any setting that only repeated its default.
    pub(crate) fn quota(&self) -> Option<Quota> {
        let plain = Quota::new(self.count, Duration::from_nanos(self.period));
        let quota = match self.kind {
            Kind::TokenBucket => Quota {
                burst: (self.limit != self.count).then_some(self.limit),
                initial: (self.withheld > 0).then(|| self.limit - self.withheld),
                ..plain
            },
            Kind::LeakyBucket => plain.leaky_bucket(self.limit - 1),
            Kind::FixedWindow => plain.fixed_window(),
            Kind::SlidingWindow => plain.sliding_window(self.segments.into()),
            Kind::SlidingLog => plain.sliding_log(),
            Kind::InFlight => return None,
        };
        Some(Quota { max_wait: self.max_wait().map(Duration::from_nanos), ..quota })
    }

    #[inline]
    fn max_wait(&self) -> Option<Nanos> {
        (self.max_wait != UNSET).then_some(self.max_wait)
    }

    /// The longest delay for a caller who would wait up to `timeout`, or who leaves it to the quota.
    #[inline]
    pub(crate) fn max_delay(&self, timeout: Option<Nanos>) -> Nanos {
        match (self.max_wait(), timeout) {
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
        if self.kind.is_bucket() { self.refill_time(self.limit) } else { self.period }
    }

    /// Whether both are windows or logs with the same boundaries, so that their states are alike.
    pub(super) fn has_same_windows(&self, other: &Self) -> bool {
        let boundaries = |params: &Self| (params.kind, params.period, params.segments);
        !self.kind.is_bucket() && boundaries(self) == boundaries(other)
    }

    /// For a window or log: when a charge made at `now` stops counting.
    #[inline]
    pub(super) fn window_end(&self, now: Nanos) -> Nanos {
        if self.segments == 0 {
            return now + self.period;
        }
        // In microseconds, as on Redis. A segment need not be a whole number of them.
        let now = now / MICROSECOND;
        let period = self.period / MICROSECOND;
        let offset = now % period;
        let segments = u64::from(self.segments);
        let segment_start = (offset * segments / period * period).div_ceil(segments);
        (now - offset + segment_start + period) * MICROSECOND
    }

    /// These params with a share of the rate and the limit.
    ///
    /// State needs no conversion. A bucket's is a time, so it stays as full as it was and a moving
    /// scale brings neither a bonus nor a lock-out.
    #[inline]
    pub(crate) fn scaled(&self, scale: Scale) -> Self {
        if scale.is_whole() {
            return *self;
        }
        let interval =
            u128::from(self.interval) * u128::from(scale.whole) / u128::from(scale.parts);
        let longest = self.ticks(nanos(MAX_SPAN)).min(MAX_TICKS.into());
        Self {
            count: scale.of(self.count),
            limit: scale.of(self.limit),
            interval: interval.min(longest) as u64,
            ..*self
        }
    }

    fn choose_tick(&mut self) {
        let interval = (u128::from(self.period) << FRACTION_BITS) / u128::from(self.count);
        // Making room for more waiting units than this would cost the rate its precision.
        let waiting =
            (u128::from(self.max_wait().unwrap_or(0)) << FRACTION_BITS).min(interval << 32);
        let deepest_debt = interval * u128::from(self.limit) + waiting;
        let shift = (u128::BITS - deepest_debt.leading_zeros()).saturating_sub(DEBT_BITS);
        self.shift = shift as u8;
        self.interval = (interval >> shift) as u64;
    }

    /// A tick's length in nanoseconds, which as a power of two is exact.
    #[cfg(feature = "redis")]
    pub(crate) fn tick(&self) -> f64 {
        (1_u64 << self.shift) as f64 / (1_u64 << FRACTION_BITS) as f64
    }

    #[inline]
    pub(crate) fn ticks(&self, time: Nanos) -> u128 {
        (u128::from(time) << FRACTION_BITS) >> (self.shift & 63)
    }

    /// The first nanosecond at which `ticks` have passed.
    #[inline]
    pub(super) fn time(&self, ticks: u128) -> Nanos {
        let fractions = (ticks << (self.shift & 63)) + ((1 << FRACTION_BITS) - 1);
        Nanos::try_from(fractions >> FRACTION_BITS).unwrap_or(Nanos::MAX)
    }

    /// The ticks that a bucket takes to refill `units`.
    #[inline]
    pub(super) fn refill_ticks(&self, units: u32) -> u128 {
        u128::from(self.interval) * u128::from(units)
    }

    pub(crate) fn refill_time(&self, units: u32) -> Nanos {
        self.time(self.refill_ticks(units))
    }
}
