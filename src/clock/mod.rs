//! Time, as nanoseconds since the Unix epoch. No other module reads a clock to decide anything.

mod calendar;
mod civil;
mod counter;
mod source;
mod units;
mod wall;
mod zone;

pub(crate) use calendar::{Anchor, Calendar};
pub(crate) use civil::Date;
pub use source::ManualClock;
pub(crate) use source::{Clock, Moment};
pub(crate) use units::{
    DAY, DAY_IN_MICROS, END_OF_TIME, MICROSECOND, MILLISECOND, Micros, Nanos, SECOND, from_seconds,
    nanos, seconds,
};
pub(crate) use zone::Zone;
