//! What a server's clock says now, as far as its replies tell.

use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Instant, UNIX_EPOCH};

/// The difference between a server's clock and this node's.
pub(super) struct ServerClock {
    origin: Instant,
    /// The server's time at `origin`, in microseconds. Until it replies, our own date stands in.
    at_origin: AtomicI64,
}

impl ServerClock {
    pub(super) fn new() -> Self {
        let date = UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64;
        Self { origin: Instant::now(), at_origin: date.into() }
    }

    /// The server's time at `moment`, in microseconds.
    pub(super) fn at(&self, moment: Instant) -> i64 {
        self.at_origin.load(Relaxed).saturating_add(self.since_origin(moment))
    }

    /// The server said `time` in reply to a call that was made at `asked`.
    pub(super) fn learn(&self, time: i64, asked: Instant) {
        let earliest = time.saturating_sub(self.since_origin(Instant::now()));
        let latest = time.saturating_sub(self.since_origin(asked));
        // A slow reply says little, so a belief that it does not contradict is kept.
        if !(earliest..=latest).contains(&self.at_origin.load(Relaxed)) {
            self.at_origin.store(earliest, Relaxed);
        }
    }

    fn since_origin(&self, moment: Instant) -> i64 {
        moment.saturating_duration_since(self.origin).as_micros() as i64
    }
}
