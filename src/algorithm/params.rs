//! A quota, checked and reduced to the numbers that the algorithms use.
//!
//! A bucket counts time in ticks, sized for each quota so that a full debt stays under 2^53. That
//! fits Lua's numbers, and makes a unit so many ticks that rounding its interval down changes the
//! rate by about one part in a million at worst. A saved file has states in ticks, so their size is fixed.

use std::time::Duration;

use super::scale::Scale;
use crate::clock::{Calendar, DAY, MICROSECOND, Nanos, Zone, nanos};
use crate::error::ConfigError;
use crate::quota::{Algorithm, MAX_SPAN, Quota};

/// The finest tick is `2^-FRACTION_BITS` nanoseconds.
const FRACTION_BITS: u32 = 32;
const UNSET: Nanos = Nanos::MAX;
const DEBT_BITS: u32 = 53;
/// Two of these and a full bucket still add up in governor's 64 bits.
const MAX_TICKS: u64 = 1 << 62;

/// The numbers are part of the formats of Redis and of a saved file, which hold only the first five.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    TokenBucket = 1,
    LeakyBucket = 2,
    FixedWindow = 3,
    SlidingWindow = 4,
    SlidingLog = 5,
    InFlight = 6,
    Blocked = 7,
    Unlimited = 8,
}

impl Kind {
    /// Those that a stored count can be of.
    pub(crate) const STORED: [Self; 5] = [
        Self::TokenBucket,
        Self::LeakyBucket,
        Self::FixedWindow,
        Self::SlidingWindow,
        Self::SlidingLog,
    ];

    /// Whether units come back evenly, and not each at a moment of its own.
    #[inline]
    pub(crate) fn is_bucket(self) -> bool {
        matches!(self, Self::TokenBucket | Self::LeakyBucket)
    }

    /// Whether the state is a list, which cannot be packed.
    #[inline]
    pub(crate) fn keeps_a_list(self) -> bool {
        matches!(self, Self::SlidingWindow | Self::SlidingLog)
    }

    /// Whether there is any state. If not, the engine gives the verdict and no store is asked.
    #[inline]
    pub(crate) fn is_counted(self) -> bool {
        !matches!(self, Self::Blocked | Self::Unlimited)
    }
}

/// The numbers of one quota.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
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
    /// A bucket's longest delay, a fixed window's calendar, or `UNSET`. They share one word to keep a
    /// charge small.
    option: u64,
}

impl Params {
    pub(crate) fn new(quota: Quota) -> Result<Self, ConfigError> {
        Self::in_zone(quota, Zone::UTC)
    }

    /// The params of a quota whose days and dates are those of `zone`.
    pub(crate) fn in_zone(quota: Quota, zone: Zone) -> Result<Self, ConfigError> {
        quota.check()?;
        let (kind, segments) = match quota.algorithm {
            Algorithm::TokenBucket => (Kind::TokenBucket, 0),
            Algorithm::LeakyBucket { .. } => (Kind::LeakyBucket, 0),
            Algorithm::FixedWindow => (Kind::FixedWindow, 1),
            Algorithm::SlidingWindow { segments } => (Kind::SlidingWindow, segments as u16),
            Algorithm::SlidingLog => (Kind::SlidingLog, 0),
            Algorithm::Blocked => (Kind::Blocked, 0),
            Algorithm::Unlimited => (Kind::Unlimited, 0),
        };

        let limit = quota.capacity();
        let mut params = Self {
            kind,
            count: quota.count,
            period: nanos(quota.period),
            segments,
            withheld: limit - quota.initial.unwrap_or(limit),
            option: quota.max_wait.map(nanos).unwrap_or(UNSET),
            ..Self::in_flight(limit)
        };

        if kind.is_bucket() {
            params.choose_tick();
        } else {
            // Redis tells the time in microseconds, and both stores must agree on the boundaries.
            params.period = params.period.next_multiple_of(MICROSECOND);
        }
        if kind == Kind::FixedWindow {
            let calendar = Calendar::new(params.period, quota.is_monthly, quota.anchor, zone);
            params.option = calendar.map_or(UNSET, Calendar::to_bits);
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
            option: UNSET,
        }
    }

    /// What a store keeps for a rule whose own quota counts nothing. Only plans are charged there.
    pub(crate) fn stand_in() -> Self {
        let period = crate::clock::SECOND;
        Self { kind: Kind::FixedWindow, segments: 1, period, ..Self::in_flight(u32::MAX) }
    }

    /// Whether these are fixed windows of whole days, which a time zone can move.
    pub(crate) fn turns_at_midnight(&self) -> bool {
        self.kind == Kind::FixedWindow && self.period.is_multiple_of(DAY)
    }

    #[inline]
    pub(crate) fn calendar(&self) -> Option<Calendar> {
        let has_one = self.option != UNSET && self.kind == Kind::FixedWindow;
        has_one.then(|| Calendar::from_bits(self.option))
    }

    fn is_monthly(&self) -> bool {
        self.calendar().is_some_and(|calendar| calendar.is_monthly)
    }

    /// The quota that these came from, less any setting that only repeated its default. An anchor is
    /// restated as the first since the epoch.
    pub(crate) fn quota(&self) -> Option<Quota> {
        let plain = Quota::new(self.count, Duration::from_nanos(self.period));
        let quota = match self.kind {
            Kind::TokenBucket => Quota {
                burst: (self.limit != self.count).then_some(self.limit),
                initial: (self.withheld > 0).then(|| self.limit - self.withheld),
                ..plain
            },
            Kind::LeakyBucket => plain.leaky_bucket(self.limit - 1),
            Kind::FixedWindow => Quota {
                is_monthly: self.is_monthly(),
                anchor: self.calendar().and_then(|calendar| calendar.anchor(self.period)),
                ..plain.fixed_window()
            },
            Kind::SlidingWindow => plain.sliding_window(self.segments.into()),
            Kind::SlidingLog => plain.sliding_log(),
            Kind::Blocked => Quota::blocked(),
            Kind::Unlimited => Quota::unlimited(),
            Kind::InFlight => return None,
        };
        Some(Quota { max_wait: self.max_wait().map(Duration::from_nanos), ..quota })
    }

    #[inline]
    fn max_wait(&self) -> Option<Nanos> {
        (self.option != UNSET && self.kind.is_bucket()).then_some(self.option)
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

    /// The most units that a key can be using for `cost` to be admitted, with any wait that the quota
    /// allows. `None` if the cost never fits.
    pub(crate) fn room_before(&self, cost: u32) -> Option<u32> {
        let room = self.limit.checked_sub(cost)?;
        let Some(max_wait) = self.max_wait() else { return Some(room) };
        let refilled = self.ticks(max_wait) / u128::from(self.interval);
        let refilled = u32::try_from(refilled).unwrap_or(u32::MAX);
        let is_paced = self.kind == Kind::LeakyBucket;
        Some(if is_paced { room.min(refilled) } else { room.saturating_add(refilled) })
    }

    /// Whether tokens can be taken in batches ahead of use, which a queue's places cannot.
    pub(crate) fn is_leasable(&self) -> bool {
        self.kind == Kind::TokenBucket && self.max_delay(None) == 0
    }

    /// How long a whole allowance takes to come back.
    pub(crate) fn span(&self) -> Nanos {
        if self.kind.is_bucket() { self.refill_time(self.limit) } else { self.period }
    }

    /// Whether both are windows or logs of one length, so that their states are alike. Under another
    /// calendar, the window that is open runs to its end.
    pub(crate) fn has_same_windows(&self, other: &Self) -> bool {
        let boundaries = |params: &Self| (params.kind, params.period, params.segments);
        !self.kind.is_bucket() && boundaries(self) == boundaries(other)
    }

    /// For a window or log: when a charge made at `now` stops counting.
    #[inline]
    pub(crate) fn window_end(&self, now: Nanos) -> Nanos {
        if self.segments == 0 {
            return now + self.period;
        }
        if let Some(calendar) = self.calendar() {
            return calendar.next_boundary(self.period, now);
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

    /// A moment in ticks. A tick is longer than a nanosecond only under a very slow quota, and a charge
    /// then counts from the next, so that no wait is too short.
    #[inline]
    pub(crate) fn tick_of(&self, moment: Nanos) -> u128 {
        let shift = self.shift & 63;
        ((u128::from(moment) << FRACTION_BITS) + u128::from((1_u64 << shift) - 1)) >> shift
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
