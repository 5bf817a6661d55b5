//! Time, as nanoseconds since the Unix epoch. No other module reads a clock to decide anything.

mod calendar;
mod counter;
mod source;
mod units;
mod wall;
mod zone;

pub(crate) use calendar::Calendar;
pub use source::ManualClock;
pub(crate) use source::{Clock, Moment};
pub(crate) use units::{
    DAY, MICROSECOND, MILLISECOND, Nanos, SECOND, from_seconds, nanos, seconds,
};
pub(crate) use zone::Zone;
