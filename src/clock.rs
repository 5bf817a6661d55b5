//! Time, as nanoseconds since the Unix epoch. No other module reads a clock to decide anything.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use tokio::sync::watch;
use tokio::time::Instant;

use crate::runtime;

/// A moment since the Unix epoch, or a length of time, in nanoseconds.
pub(crate) type Nanos = u64;

pub(crate) const MICROSECOND: Nanos = 1_000;
pub(crate) const MILLISECOND: Nanos = 1_000_000;
pub(crate) const SECOND: Nanos = 1_000_000_000;

/// Clocks stop here, in the year 2200, which leaves room to add any period to a reading.
const END_OF_TIME: Nanos = 7_258_118_400 * SECOND;

#[inline]
pub(crate) fn nanos(duration: Duration) -> Nanos {
    Nanos::try_from(duration.as_nanos()).unwrap_or(Nanos::MAX)
}

pub(crate) fn seconds(time: Nanos) -> f64 {
    time as f64 / SECOND as f64
}

/// A clock for tests that moves only when told to. Clones share the time.
///
/// A queued request goes on as soon as the clock is advanced to its turn. It also goes on once its
/// delay has passed on tokio's timer, so a test that never advances the clock does not hang.
///
/// ```
/// use std::time::Duration;
/// use tower_weir::{Limiter, ManualClock, Quota};
///
/// let clock = ManualClock::new();
/// let limiter = Limiter::builder("mail", Quota::per_hour(1)).clock(clock.clone()).build()?;
///
/// assert!(limiter.try_acquire_blocking("ada", 1).is_ok());
/// assert!(limiter.try_acquire_blocking("ada", 1).is_err());
/// clock.advance(Duration::from_secs(3600));
/// assert!(limiter.try_acquire_blocking("ada", 1).is_ok());
/// # Ok::<(), tower_weir::ConfigError>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct ManualClock {
    time: watch::Sender<Nanos>,
}

impl ManualClock {
    /// A clock that stands at the Unix epoch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward. It stops at the year 2200.
    pub fn advance(&self, by: Duration) {
        self.time.send_modify(|time| *time = time.saturating_add(nanos(by)).min(END_OF_TIME));
    }

    /// Sets the clock to a moment from 1970 to 2200, such as that of a line in a log. Setting it back
    /// gives nobody any allowance.
    pub fn set(&self, moment: SystemTime) {
        let since_epoch = moment.duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanos);
        self.time.send_replace(since_epoch.min(END_OF_TIME));
    }

    fn now(&self) -> Nanos {
        *self.time.borrow()
    }

    async fn sleep_until(&self, deadline: Nanos) {
        let delay = Duration::from_nanos(deadline.saturating_sub(self.now()));
        let mut time = self.time.subscribe();
        let mut advanced = pin!(time.wait_for(|&now| now >= deadline));
        let mut elapsed = pin!(runtime::sleep_until(Instant::now() + delay));
        poll_fn(|cx| match advanced.as_mut().poll(cx) {
            Poll::Ready(_) => Poll::Ready(()),
            Poll::Pending => elapsed.as_mut().poll(cx),
        })
        .await;
    }
}

#[derive(Debug, Clone)]
pub(crate) enum Clock {
    /// tokio's monotonic time, so that paused time works, tied to the wall clock once.
    Monotonic {
        anchor: Instant,
        wall: Nanos,
    },
    Manual(ManualClock),
}

impl Clock {
    pub(crate) fn new(manual: Option<ManualClock>) -> Self {
        match manual {
            Some(clock) => Self::Manual(clock),
            None => Self::Monotonic {
                wall: SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos),
                anchor: Instant::now(),
            },
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        match self {
            Self::Monotonic { anchor, wall } => {
                let elapsed = Instant::now().saturating_duration_since(*anchor);
                wall.saturating_add(nanos(elapsed)).min(END_OF_TIME)
            }
            Self::Manual(clock) => clock.now(),
        }
    }

    pub(crate) async fn sleep_until(&self, deadline: Nanos) {
        match self {
            Self::Monotonic { anchor, wall } => {
                let offset = Duration::from_nanos(deadline.saturating_sub(*wall));
                runtime::sleep_until(*anchor + offset).await;
            }
            Self::Manual(clock) => clock.sleep_until(deadline).await,
        }
    }
}
