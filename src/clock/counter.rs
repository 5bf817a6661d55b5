//! Monotonic time from the processor's counter, which is quicker to read than the system's clock.
//!
//! Each thread reads the system's clock about once a millisecond, and trusts the counter only for the
//! time since. So drift, a suspend or a move to another core cannot add up.

use std::cell::Cell;
use std::sync::LazyLock;
use std::time::Instant;

use tokio::runtime::{Builder, Handle, RuntimeFlavor};

use super::units::{MILLISECOND, Nanos, nanos};

/// The moment from which all threads' checkpoints are measured.
static START: LazyLock<Instant> = LazyLock::new(Instant::now);

thread_local! {
    static CHECKPOINT: Cell<Option<Checkpoint>> = const { Cell::new(None) };
}

/// One moment, on the counter and on the system's clock.
#[derive(Clone, Copy)]
struct Checkpoint {
    count: u64,
    since_start: Nanos,
}

/// Measures the time since one moment.
#[derive(Debug)]
pub(super) struct Stopwatch {
    counter: quanta::Clock,
    /// The nanoseconds in 2^32 counts.
    scale: u64,
    counts_in_a_millisecond: u64,
    /// From [`START`] to the moment that it measures from, which may be earlier.
    offset: i64,
}

impl Stopwatch {
    pub(super) fn since(origin: Instant) -> Self {
        let counter = quanta::Clock::new();
        let scale = counter.delta_as_nanos(0, 1 << 32).max(1);
        let after = nanos(origin.saturating_duration_since(*START));
        let before = nanos(START.saturating_duration_since(origin));
        let offset = after.wrapping_sub(before).cast_signed();
        Self { counter, scale, counts_in_a_millisecond: (MILLISECOND << 32) / scale, offset }
    }

    #[inline]
    pub(super) fn elapsed(&self) -> Nanos {
        let count = self.counter.raw();
        let since_start = match CHECKPOINT.get() {
            Some(checkpoint)
                if count.wrapping_sub(checkpoint.count) < self.counts_in_a_millisecond =>
            {
                checkpoint.since_start + ((count.wrapping_sub(checkpoint.count) * self.scale) >> 32)
            }
            _ => self.read_the_system_clock(),
        };
        since_start.cast_signed().wrapping_sub(self.offset).max(0).cast_unsigned()
    }

    #[cold]
    fn read_the_system_clock(&self) -> Nanos {
        let before = self.counter.raw();
        let since_start = nanos(START.elapsed());
        let count = self.counter.raw();

        // If the thread was interrupted between those, the next reading tries again.
        let is_sharp = count.wrapping_sub(before) < self.counts_in_a_millisecond / 100;
        CHECKPOINT.set(is_sharp.then_some(Checkpoint { count, since_start }));
        since_start
    }
}

/// Whether tokio's time could be paused here. That takes its `test-util` feature, which is known when
/// compiling, and a runtime with one thread.
#[inline]
pub(super) fn may_be_paused() -> bool {
    has_test_util()
        && Handle::try_current().is_ok_and(|it| it.runtime_flavor() == RuntimeFlavor::CurrentThread)
}

/// Cargo tells no crate of another's features. But `Builder::start_paused` exists only with that one, and
/// an inherent method is chosen before a trait's.
#[inline]
fn has_test_util() -> bool {
    #[allow(dead_code, reason = "it is used only without the feature")]
    trait Fallback {
        fn start_paused(&mut self, _: bool) {}
    }
    impl Fallback for Builder {}

    fn returns_something<T>(_: impl FnOnce(&'static mut Builder) -> T) -> bool {
        size_of::<T>() > 0
    }
    returns_something(|builder| Builder::start_paused(builder, true))
}

// No public call gives the time finely enough, so this is here and not in the suite.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::MICROSECOND;

    #[test]
    fn each_reading_lies_between_two_of_the_system_clock() {
        const TOLERANCE: Nanos = 20 * MICROSECOND;
        let origin = Instant::now();
        let stopwatch = Stopwatch::since(origin);
        let check = || {
            for _ in 0..200_000 {
                let before = nanos(origin.elapsed());
                let reading = stopwatch.elapsed();
                let after = nanos(origin.elapsed());
                assert!(before <= reading + TOLERANCE, "{reading} is before {before}");
                assert!(reading <= after + TOLERANCE, "{reading} is after {after}");
            }
        };
        std::thread::scope(|scope| _ = [scope.spawn(check), scope.spawn(check)]);
    }
}
