//! Time, as nanoseconds since the Unix epoch. No other module reads a clock to decide anything.

mod source;
mod units;
mod wall;

pub use source::ManualClock;
pub(crate) use source::{Clock, Moment};
pub(crate) use units::{MICROSECOND, MILLISECOND, Nanos, SECOND, from_seconds, nanos, seconds};
