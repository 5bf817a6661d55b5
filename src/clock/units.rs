//! Time as a number.

use std::time::Duration;

/// A moment since the Unix epoch, or a length of time, in nanoseconds.
pub(crate) type Nanos = u64;

pub(crate) const MICROSECOND: Nanos = 1_000;
pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;
pub(crate) const DAY: Nanos = 86_400 * SECOND;

/// Clocks stop here, in the year 2200, which leaves room to add any period to a reading.
pub(crate) const END_OF_TIME: Nanos = 7_258_118_400 * SECOND;

#[inline]
pub(crate) fn nanos(duration: Duration) -> Nanos {
    Nanos::try_from(duration.as_nanos()).unwrap_or(Nanos::MAX)
}

pub(crate) fn seconds(time: Nanos) -> f64 {
    time as f64 / SECOND as f64
}

/// It stops at about 146 years, which leaves room to add it to any reading.
pub(crate) fn from_seconds(seconds: f64) -> Nanos {
    ((seconds * SECOND as f64) as Nanos).min(Nanos::MAX / 4)
}

/// Microseconds since the Unix epoch, or before it, for calendars.
pub(crate) type Micros = i64;

pub(crate) const DAY_IN_MICROS: Micros = (DAY / MICROSECOND).cast_signed();
