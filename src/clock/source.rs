//! The clock that a limiter reads: the real one, or one for tests.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use tokio::sync::watch;
use tokio::time::Instant;

use super::units::{END_OF_TIME, Nanos, nanos};
use super::wall::WallClock;
use crate::support::runtime;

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
    time: watch::Sender<ManualTime>,
}

/// How a manual clock stands.
#[derive(Debug, Clone, Copy, Default)]
struct ManualTime {
    date: Nanos,
    /// All that it has been advanced by, which setting it leaves as it is.
    elapsed: Nanos,
}

/// A manual clock as one limiter reads it.
#[derive(Debug, Clone)]
pub(crate) struct ManualView {
    clock: ManualClock,
    /// The time from which it has [resumed](Clock::resume), and what had elapsed by then.
    resumed: Option<(Nanos, Nanos)>,
}

impl ManualClock {
    /// A clock that stands at the Unix epoch.
    pub fn new() -> Self {
        Self::default()
    }

    /// Moves the clock forward. It stops at the year 2200.
    pub fn advance(&self, by: Duration) {
        self.time.send_modify(|time| {
            time.date = time.date.saturating_add(nanos(by)).min(END_OF_TIME);
            time.elapsed = time.elapsed.saturating_add(nanos(by));
        });
    }

    /// Sets the clock to a moment from 1970 to 2200, such as that of a line in a log. Setting it back
    /// gives nobody any allowance.
    pub fn set(&self, moment: SystemTime) {
        let since_epoch = moment.duration_since(SystemTime::UNIX_EPOCH).map_or(0, nanos);
        self.time.send_modify(|time| time.date = since_epoch.min(END_OF_TIME));
    }

    /// The time that it shows.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.time.borrow().date)
    }
}

impl ManualView {
    fn now(&self) -> Nanos {
        self.read(&self.clock.time.borrow())
    }

    fn skew(&self) -> Nanos {
        let time = self.clock.time.borrow();
        self.read(&time) - time.date
    }

    fn read(&self, time: &ManualTime) -> Nanos {
        let Some((start, elapsed)) = self.resumed else { return time.date };
        start.saturating_add(time.elapsed - elapsed).clamp(time.date, END_OF_TIME)
    }

    /// False if the `fallback` on tokio's timer comes first.
    async fn sleep_until(&self, deadline: Nanos, fallback: Instant) -> bool {
        let mut time = self.clock.time.subscribe();
        let mut advanced = pin!(time.wait_for(|time| self.read(time) >= deadline));
        let mut elapsed = pin!(runtime::sleep_until(fallback));
        poll_fn(|cx| match advanced.as_mut().poll(cx) {
            Poll::Ready(_) => Poll::Ready(true),
            Poll::Pending => elapsed.as_mut().poll(cx).map(|()| false),
        })
        .await
    }
}

/// Where a limiter's time comes from.
#[derive(Debug, Clone)]
pub(crate) enum Clock {
    Wall(Arc<WallClock>),
    Manual(ManualView),
}

/// One moment on a clock and on tokio's timer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) now: Nanos,
    instant: Instant,
}

impl Moment {
    pub(crate) fn new(now: Nanos) -> Self {
        Self { now, instant: Instant::now() }
    }
}

impl Clock {
    pub(crate) fn new(manual: Option<ManualClock>) -> Self {
        match manual {
            Some(clock) => Self::Manual(ManualView { clock, resumed: None }),
            None => Self::Wall(Arc::new(WallClock::new())),
        }
    }

    /// Runs on from `time`, which an earlier process had reached, if the date is now before that. A date
    /// that is then set forward first makes up the difference.
    ///
    /// If that process was itself `skew` ahead of the date, what the date has gained since was downtime.
    pub(crate) fn resume(&mut self, time: Nanos, skew: Nanos) {
        let date = self.now();
        if date >= time {
            return;
        }
        let time = (time + date.saturating_sub(time - skew)).min(END_OF_TIME);
        match self {
            Self::Wall(clock) => clock.run_ahead(time - date),
            Self::Manual(view) => view.resumed = Some((time, view.clock.time.borrow().elapsed)),
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        match self {
            Self::Wall(clock) => clock.now(),
            Self::Manual(clock) => clock.now(),
        }
    }

    /// How far [`now`](Self::now) is ahead of the system's date, which has been stepped back.
    #[inline]
    pub(crate) fn skew(&self) -> Nanos {
        match self {
            Self::Wall(clock) => clock.skew(),
            Self::Manual(clock) => clock.skew(),
        }
    }

    pub(crate) fn is_manual(&self) -> bool {
        matches!(self, Self::Manual(_))
    }

    /// Sleeps until `deadline`. On a manual clock it also ends, with false, once the time from `start`
    /// to the deadline has passed on tokio's timer.
    pub(crate) async fn sleep_until(&self, deadline: Nanos, start: Moment) -> bool {
        let deadline = deadline.min(END_OF_TIME);
        match self {
            Self::Wall(clock) => {
                runtime::sleep_until(clock.instant_of(deadline)).await;
                true
            }
            Self::Manual(clock) => {
                let delay = Duration::from_nanos(deadline.saturating_sub(start.now));
                clock.sleep_until(deadline, start.instant + delay).await
            }
        }
    }
}
