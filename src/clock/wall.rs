//! The real clock: monotonic time, kept in step with the date. It is tokio's wherever that could be
//! paused, and otherwise the processor's counter.
//!
//! Monotonic time stands still while a machine sleeps, and ignores a step of the system's date. So ten
//! times a second a reading also compares the date with std's `Instant`. tokio's would not do, because
//! paused time would look like a suspend.
//!
//! If the date has gone forward, this clock jumps with it. If the date has gone back, this clock runs
//! on, so that nothing freezes, and the difference is its *skew*. Whatever must match the date
//! subtracts that.
//!
//! A process that starts before the date at which its counts were saved begins with such a skew. That is
//! often a machine whose date has yet to be corrected, so a step forward first takes that skew away.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::counter::{Stopwatch, may_be_paused};
use super::units::{END_OF_TIME, MILLISECOND, Nanos, nanos};

const CHECK_INTERVAL: Nanos = 100 * MILLISECOND;
/// A smaller difference may be no more than the time between two readings.
const TOLERANCE: Nanos = 20 * MILLISECOND;

/// The real time, which never runs backwards.
#[derive(Debug)]
pub(crate) struct WallClock {
    anchor: Instant,
    since_anchor: Stopwatch,
    /// This clock's reading at the anchor, which grows with each jump.
    origin: AtomicU64,
    skew: AtomicU64,
    /// The part of the skew that it started with, and that is left.
    setback: AtomicU64,
    /// In time since the anchor.
    next_check: AtomicU64,
    /// A monotonic moment, and the date that it has been taken to be.
    reference: Mutex<(std::time::Instant, Nanos)>,
}

fn date() -> Nanos {
    let date = SystemTime::UNIX_EPOCH.elapsed().map_or(0, nanos);
    #[cfg(test)]
    let date = date.saturating_add_signed(tests::STEPPED.get());
    date
}

impl WallClock {
    pub(super) fn new() -> Self {
        // All three are read before the stopwatch is made, which can take a while the first time.
        let date = date();
        let anchor = Instant::now();
        let moment = std::time::Instant::now();
        Self {
            anchor,
            since_anchor: Stopwatch::since(anchor.into_std()),
            origin: AtomicU64::new(date),
            skew: AtomicU64::new(0),
            setback: AtomicU64::new(0),
            next_check: AtomicU64::new(CHECK_INTERVAL),
            reference: Mutex::new((moment, date)),
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Nanos {
        let elapsed = if may_be_paused() {
            nanos(Instant::now().saturating_duration_since(self.anchor))
        } else {
            self.since_anchor.elapsed()
        };
        if elapsed >= self.next_check.load(Relaxed) {
            self.follow_the_date(elapsed);
        }
        self.origin.load(Relaxed).saturating_add(elapsed).min(END_OF_TIME)
    }

    #[inline]
    pub(super) fn skew(&self) -> Nanos {
        self.skew.load(Relaxed)
    }

    pub(super) fn run_ahead(&self, setback: Nanos) {
        for total in [&self.origin, &self.skew, &self.setback] {
            total.fetch_add(setback, Relaxed);
        }
    }

    pub(super) fn instant_of(&self, time: Nanos) -> Instant {
        self.anchor + Duration::from_nanos(time.saturating_sub(self.origin.load(Relaxed)))
    }

    #[cold]
    fn follow_the_date(&self, elapsed: Nanos) {
        let Some(mut reference) = self.reference.try_lock() else { return };
        let before = std::time::Instant::now();
        let date = date();
        // If the thread was descheduled between the two, the next reading tries again.
        if nanos(before.elapsed()) > TOLERANCE / 2 {
            return;
        }
        let expected = reference.1 + nanos(before.saturating_duration_since(reference.0));
        if date.abs_diff(expected) > TOLERANCE {
            if date > expected {
                self.step_forward(date - expected);
            } else {
                self.skew.fetch_add(expected - date, Relaxed);
            }
            *reference = (before, date);
        }
        self.next_check.store(elapsed.saturating_add(CHECK_INTERVAL), Relaxed);
    }

    fn step_forward(&self, step: Nanos) {
        let made_up = step.min(self.setback.load(Relaxed));
        self.setback.fetch_sub(made_up, Relaxed);
        self.skew.fetch_sub(made_up, Relaxed);
        self.origin.fetch_add(step - made_up, Relaxed);
    }
}

// A test cannot step the machine's own date, so these are here and not in the suite.
#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::convert::Infallible;

    use http::{Request, Response};
    use tokio::time::sleep;
    use tower::{Layer, ServiceExt, service_fn};

    use super::*;
    use crate::{Headers, Quota, RateLimitLayer};

    const HOUR: u64 = 3_600;
    const DAY: u64 = 24 * HOUR;

    thread_local! {
        /// What is added to the date on this thread.
        pub(super) static STEPPED: Cell<i64> = const { Cell::new(0) };
    }

    fn step(seconds: i64) {
        STEPPED.set(STEPPED.get() + seconds * 1_000_000_000);
    }

    /// Sets the date to 23:30 UTC, and returns the next midnight.
    fn half_an_hour_to_midnight() -> u64 {
        let now = date() / 1_000_000_000;
        let midnight = (now / DAY + 1) * DAY;
        step((midnight - HOUR / 2) as i64 - now as i64);
        midnight
    }

    fn layer(quota: Quota) -> RateLimitLayer {
        RateLimitLayer::builder().global(quota).headers(Headers::Legacy).build().unwrap()
    }

    /// The status and the legacy reset, two seconds from now.
    async fn send(layer: &RateLimitLayer) -> (u16, u64) {
        sleep(Duration::from_secs(2)).await;
        let service = service_fn(async |_| Ok::<_, Infallible>(Response::new(String::new())));
        let response = layer.layer(service).oneshot(Request::new(())).await.unwrap();
        let reset = response.headers()["x-ratelimit-reset"].to_str().unwrap().parse().unwrap();
        (response.status().as_u16(), reset)
    }

    #[tokio::test(start_paused = true)]
    async fn a_daily_window_turns_at_midnight_after_a_suspend() {
        let midnight = half_an_hour_to_midnight();
        let daily = layer(Quota::per_day(1).fixed_window());
        assert_eq!(send(&daily).await, (200, midnight));
        step((2 * DAY + HOUR) as i64);
        assert_eq!(send(&daily).await, (200, midnight + 3 * DAY));
        assert_eq!(send(&daily).await, (429, midnight + 3 * DAY));
    }

    #[tokio::test(start_paused = true)]
    async fn a_step_back_adds_nothing_and_freezes_nothing() {
        let midnight = half_an_hour_to_midnight();
        let daily = layer(Quota::per_day(1).fixed_window());
        let quick = [Quota::per_second(1), Quota::per_second(1).fixed_window()].map(layer);
        for layer in quick.iter().chain([&daily]) {
            assert_eq!(send(layer).await.0, 200);
        }
        step(-(HOUR as i64));
        for layer in &quick {
            send(layer).await;
            assert_eq!(send(layer).await.0, 200);
        }
        assert_eq!(send(&daily).await, (429, midnight));
        sleep(Duration::from_secs(HOUR)).await;
        assert_eq!(send(&daily).await, (429, midnight));
        sleep(Duration::from_secs(HOUR)).await;
        assert_eq!(send(&daily).await, (200, midnight + DAY));
    }
}
