//! Which quotas can work. The arithmetic elsewhere relies on these limits to rule out overflow.

use std::time::Duration;

use super::{Algorithm, MAX_SPAN, Quota, anchor};
use crate::error::{ConfigError, ConfigErrorKind};

const MAX_UNITS_PER_NANOSECOND: u128 = 10;
const MIN_WINDOW: Duration = Duration::from_millis(1);
const MAX_SEGMENTS: u32 = 3_600;
const MAX_LOG_COUNT: u32 = 1_000_000;

fn require(holds: bool, fault: &str, remedy: &str) -> Result<(), ConfigError> {
    if holds { Ok(()) } else { Err(ConfigErrorKind::Quota.error(fault, remedy)) }
}

impl Quota {
    /// Checks the quota as `build()` would. Use it on one that comes from a database, before it is given
    /// to [`quota_from`](crate::Rule::quota_from). One that was parsed from text has been checked.
    ///
    /// # Errors
    ///
    /// If the quota cannot work.
    pub fn check(&self) -> Result<(), ConfigError> {
        require(
            self.count > 0 || self.algorithm == Algorithm::Blocked,
            "the count is zero",
            "allow at least 1, or use the quota blocked",
        )?;
        self.check_anchor()?;
        require(
            !self.is_monthly || self.algorithm == Algorithm::FixedWindow,
            "months vary in length, so they are counted only in fixed windows",
            "remove the algorithm, or make the period 30 days",
        )?;
        require(
            !self.period.is_zero(),
            "the period is zero",
            "give it a length, such as one second",
        )?;
        require(self.period <= MAX_SPAN, "the period is longer than 20 years", "shorten it")?;
        require(
            u128::from(self.count) <= self.period.as_nanos() * MAX_UNITS_PER_NANOSECOND,
            "the rate is above 10,000,000,000 a second",
            "lower it, or count in larger units",
        )?;

        match self.algorithm {
            Algorithm::TokenBucket => self.check_bucket(),
            Algorithm::LeakyBucket { .. } => {
                require(
                    self.burst.is_none() && self.initial.is_none(),
                    "a leaky bucket has no burst or initial tokens",
                    "remove the setting, or use a token bucket with max_wait",
                )?;
                self.check_bucket()
            }
            Algorithm::FixedWindow => self.check_window(1),
            Algorithm::SlidingWindow { segments } => self.check_window(segments),
            Algorithm::SlidingLog => {
                require(
                    self.count <= MAX_LOG_COUNT,
                    "a sliding log holds at most 1,000,000 requests",
                    "use sliding_window for a larger count",
                )?;
                self.check_window(1)
            }
            Algorithm::Blocked | Algorithm::Unlimited => require(
                self.burst.is_none() && self.initial.is_none() && self.max_wait.is_none(),
                "a quota that is blocked or unlimited has no options",
                "remove them",
            ),
        }
    }

    fn check_anchor(&self) -> Result<(), ConfigError> {
        let Some(anchor) = self.anchor else { return Ok(()) };
        require(
            self.algorithm == Algorithm::FixedWindow
                && self.burst.is_none()
                && self.initial.is_none()
                && self.max_wait.is_none(),
            "an anchor says when a fixed window turns, so it cannot go with a burst, a queue or another \
             algorithm",
            "remove one of the two",
        )?;
        require(
            anchor::is_in_range(anchor),
            "the anchor is not in the years 1 to 9998",
            "check that its unit is seconds, and not milliseconds",
        )
    }

    fn check_bucket(&self) -> Result<(), ConfigError> {
        let capacity = self.capacity();
        require(capacity > 0, "the burst is zero", "allow at least 1")?;
        require(
            self.period.as_nanos() * u128::from(capacity)
                <= MAX_SPAN.as_nanos() * u128::from(self.count),
            "the burst or queue takes more than 20 years to refill",
            "make it smaller, or raise the rate",
        )?;
        require(
            self.initial.is_none_or(|initial| initial <= capacity),
            "initial is more than the burst",
            "lower initial, or raise burst",
        )?;
        require(
            self.max_wait.is_none_or(|wait| wait <= MAX_SPAN),
            "max_wait is longer than 20 years",
            "shorten it",
        )
    }

    fn check_window(&self, segments: u32) -> Result<(), ConfigError> {
        let remedy = "remove it, or use a token bucket";
        require(self.burst.is_none(), "a window has no burst", remedy)?;
        require(self.initial.is_none(), "a window has no initial", remedy)?;
        require(self.max_wait.is_none(), "a window has no max_wait", remedy)?;
        require(
            self.period >= MIN_WINDOW,
            "the window is shorter than 1 ms",
            "lengthen it, or use a token bucket",
        )?;
        require(
            (1..=MAX_SEGMENTS).contains(&segments),
            "a sliding window has from 1 to 3,600 segments",
            "choose a number in that range, such as 10",
        )?;
        require(
            u128::from(segments) <= self.period.as_micros(),
            "the segments are shorter than a microsecond",
            "use fewer segments",
        )
    }
}
