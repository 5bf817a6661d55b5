//! How much a rule allows, and by which algorithm.

mod anchor;
mod check;
mod text;

use std::time::{Duration, SystemTime};

pub use self::text::parse_duration;
use crate::clock::Anchor;

/// Twenty years: the longest period, wait or refill.
pub(crate) const MAX_SPAN: Duration = Duration::from_secs(7305 * 24 * 60 * 60);

/// What stands for a calendar month wherever one length is needed.
pub(crate) const NOMINAL_MONTH: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// How many units a rule allows in a period, and how they are counted.
///
/// The default algorithm is a token bucket. It refills evenly, holds [`burst`](Self::burst) units
/// and starts full. So `Quota::per_minute(60)` passes 60 requests at once **and then** one a
/// second: 119 in the first minute. When no minute may ever hold more than 60, choose
/// [`sliding_log`](Self::sliding_log).
///
/// ```
/// use std::time::Duration;
/// use tower_weir::Quota;
///
/// let api = Quota::per_second(10).burst(20);
/// let logins = Quota::per_minute(5).sliding_log();
/// let paced = Quota::new(1, Duration::from_millis(250)).leaky_bucket(8);
///
/// assert_eq!("10/s burst 20".parse(), Ok(api));
/// assert_eq!("5 per minute, sliding log".parse(), Ok(logins));
/// assert_eq!(paced.to_string(), "1/250ms leaky_bucket 8");
/// ```
///
/// # Text
///
/// A quota parses from `COUNT/PERIOD` or `COUNT per PERIOD`, followed by any of this type's
/// options under their method names. Periods and waits are a unit (`ns`, `us`, `ms`, `s`, `min`,
/// `h`, `d`, `week`, or its word), with a whole number before it if that is not 1, or several as in
/// `1h30m`. `10rps`, `60 rpm`, `1000-H` and `1k/s` work too, and so do `10000/month`, `blocked` and
/// `unlimited`. An [anchor](Self::anchored) is `from 2026-01-15` or, for a week, `from monday`, which are
/// midnight in the rule's time zone. A date may have a time and an offset, as in RFC 3339. Case and
/// spacing are free. With the `serde` feature a quota is this text in
/// configuration files.
///
/// # Limits
///
/// Building a quota never fails. One that cannot work is a [`ConfigError`](crate::ConfigError) from
/// the `build()` or `set_quota` that receives it.
///
/// | setting | limit |
/// |---|---|
/// | period, `max_wait`, time to refill the burst or drain the queue | 20 years |
/// | rate | 10,000,000,000 a second |
/// | period of a window or log | at least 1 ms, rounded up to whole microseconds |
/// | segments | 3,600, each at least 1 µs |
/// | count of a sliding log | 1,000,000 |
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[must_use]
pub struct Quota {
    pub(crate) count: u32,
    pub(crate) period: Duration,
    /// The period is a calendar month.
    pub(crate) is_monthly: bool,
    pub(crate) anchor: Option<Anchor>,
    pub(crate) burst: Option<u32>,
    pub(crate) initial: Option<u32>,
    pub(crate) max_wait: Option<Duration>,
    pub(crate) algorithm: Algorithm,
}

/// How a [`Quota`] is counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Algorithm {
    /// The default. It refills evenly, and holds a [burst](Quota::burst).
    TokenBucket,
    /// See [`Quota::leaky_bucket`].
    #[non_exhaustive]
    LeakyBucket {
        /// How many units may wait.
        queue: u32,
    },
    /// See [`Quota::fixed_window`]. A month is one too.
    FixedWindow,
    /// See [`Quota::sliding_window`].
    #[non_exhaustive]
    SlidingWindow {
        /// The parts that a period is counted in.
        segments: u32,
    },
    /// See [`Quota::sliding_log`].
    SlidingLog,
    /// See [`Quota::blocked`].
    Blocked,
    /// See [`Quota::unlimited`].
    Unlimited,
}

impl Quota {
    /// `count` units in each `period`.
    pub const fn new(count: u32, period: Duration) -> Self {
        Self {
            count,
            period,
            is_monthly: false,
            anchor: None,
            burst: None,
            initial: None,
            max_wait: None,
            algorithm: Algorithm::TokenBucket,
        }
    }

    /// `count` units a second.
    pub const fn per_second(count: u32) -> Self {
        Self::new(count, Duration::from_secs(1))
    }

    /// `count` units a minute.
    pub const fn per_minute(count: u32) -> Self {
        Self::new(count, Duration::from_secs(60))
    }

    /// `count` units an hour.
    pub const fn per_hour(count: u32) -> Self {
        Self::new(count, Duration::from_secs(60 * 60))
    }

    /// `count` units a day.
    pub const fn per_day(count: u32) -> Self {
        Self::new(count, Duration::from_secs(24 * 60 * 60))
    }

    /// `count` units in each calendar month. It is a fixed window that turns on the first, at
    /// midnight UTC unless the rule has a time zone.
    pub const fn per_month(count: u32) -> Self {
        Self { is_monthly: true, ..Self::new(count, NOMINAL_MONTH).fixed_window() }
    }

    /// Refuses whatever has a cost, with no `Retry-After`: the plan of a suspended account. The key
    /// keeps what it has used of any other quota.
    pub const fn blocked() -> Self {
        Self { algorithm: Algorithm::Blocked, ..Self::per_second(0) }
    }

    /// Passes everything, counts nothing and shows in no header. The key keeps what it has used of
    /// any other quota.
    pub const fn unlimited() -> Self {
        Self { algorithm: Algorithm::Unlimited, ..Self::per_second(u32::MAX) }
    }

    /// How many units the token bucket holds, and so the most that pass at once. The default is
    /// the quota's count.
    pub const fn burst(mut self, units: u32) -> Self {
        self.burst = Some(units);
        self
    }

    /// How many units every token bucket holds when the layer is built. They refill from there,
    /// whether or not their key has been seen. The default is the whole burst.
    pub const fn initial(mut self, units: u32) -> Self {
        self.initial = Some(units);
        self
    }

    /// Lets a request wait, in arrival order, if its tokens arrive within `wait`. One that would
    /// wait longer is refused at once. On a leaky bucket this bounds the time spent in the queue.
    pub const fn max_wait(mut self, wait: Duration) -> Self {
        self.max_wait = Some(wait);
        self
    }

    /// Paces requests one interval apart. One goes at once, `queue` more wait their turn, and the
    /// rest are refused. A request that costs `n` takes `n` places and `n` intervals.
    pub const fn leaky_bucket(mut self, queue: u32) -> Self {
        self.algorithm = Algorithm::LeakyBucket { queue };
        self
    }

    /// Counts in windows aligned to the Unix epoch, so a daily quota resets at midnight UTC. Twice
    /// the count can pass around the turn of a window.
    pub const fn fixed_window(mut self) -> Self {
        self.algorithm = Algorithm::FixedWindow;
        self
    }

    /// Counts in fixed windows that turn at `moment`, and at each period before and after it: a
    /// customer's billing day.
    ///
    /// A month turns on that day of each month, or on the last day of one that is too short. Months and
    /// whole days keep the same time on the clocks of the rule's time zone. If a key's
    /// anchor changes, its open window runs to its end.
    ///
    /// ```
    /// use std::time::{Duration, UNIX_EPOCH};
    /// use tower_weir::Quota;
    ///
    /// let subscribed = UNIX_EPOCH + Duration::from_secs(1_768_469_400);
    /// let plan = Quota::per_month(10_000).anchored(subscribed);
    /// assert_eq!(plan.to_string(), "10000/month from 2026-01-15T09:30:00Z");
    /// ```
    ///
    /// It cannot go with a burst, a queue or a sliding algorithm. A quota that is blocked or unlimited
    /// has no windows, and stays as it is.
    pub fn anchored(self, moment: SystemTime) -> Self {
        self.with_anchor(anchor::at(moment))
    }

    fn with_anchor(self, anchor: Anchor) -> Self {
        match self.algorithm {
            Algorithm::Blocked | Algorithm::Unlimited => self,
            Algorithm::TokenBucket => Self { anchor: Some(anchor), ..self.fixed_window() },
            _ => Self { anchor: Some(anchor), ..self },
        }
    }

    /// Splits the period into epoch-aligned `segments` and counts the latest that many, the current
    /// one included.
    pub const fn sliding_window(mut self, segments: u32) -> Self {
        self.algorithm = Algorithm::SlidingWindow { segments };
        self
    }

    /// Counts each request for exactly one period, so no stretch of that length ever holds more
    /// than the count. It keeps 16 bytes for each request that still counts.
    pub const fn sliding_log(mut self) -> Self {
        self.algorithm = Algorithm::SlidingLog;
        self
    }

    /// The units in each period.
    pub const fn count(&self) -> u32 {
        self.count
    }

    /// The time in which [`count`](Self::count) units are allowed. For a month it is 30 days.
    pub const fn period(&self) -> Duration {
        self.period
    }

    /// How its units are counted.
    ///
    /// ```
    /// use tower_weir::{Algorithm, Quota};
    ///
    /// assert_eq!(Quota::per_second(5).algorithm(), Algorithm::TokenBucket);
    /// assert!(matches!(Quota::per_second(5).leaky_bucket(8).algorithm(), Algorithm::LeakyBucket { queue: 8, .. }));
    /// ```
    pub const fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Whether a request can be delayed under it, and not only passed or refused.
    pub fn can_wait(&self) -> bool {
        let has_queue = matches!(self.algorithm, Algorithm::LeakyBucket { queue: 1.. });
        self.max_wait.map_or(has_queue, |wait| !wait.is_zero())
    }

    /// The longest that a request can be delayed under it. For a leaky bucket with no `max_wait`, that is
    /// the time in which a full queue drains.
    pub fn longest_wait(&self) -> Duration {
        let Algorithm::LeakyBucket { queue } = self.algorithm else {
            return self.max_wait.unwrap_or_default();
        };
        let drain_time = self.period.saturating_mul(queue) / self.count.max(1);
        self.max_wait.map_or(drain_time, |wait| wait.min(drain_time))
    }

    /// The most units that can be taken at once: a token bucket's burst, a leaky bucket's places or
    /// a window's count.
    pub fn capacity(&self) -> u32 {
        match self.algorithm {
            Algorithm::LeakyBucket { queue } => queue.saturating_add(1),
            Algorithm::TokenBucket => self.burst.unwrap_or(self.count),
            Algorithm::FixedWindow
            | Algorithm::SlidingWindow { .. }
            | Algorithm::SlidingLog
            | Algorithm::Blocked
            | Algorithm::Unlimited => self.count,
        }
    }
}

/// A token bucket with the same rate and burst.
impl From<governor::Quota> for Quota {
    fn from(quota: governor::Quota) -> Self {
        let burst = quota.burst_size().get();
        Self::new(burst, quota.replenish_interval().saturating_mul(burst))
    }
}
