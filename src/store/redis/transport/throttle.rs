//! Lets something happen at most once in an interval.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// When something last happened.
#[derive(Default)]
pub(super) struct Throttle(Mutex<Option<Instant>>);

impl Throttle {
    /// True if it has been `interval` since this was last true.
    pub(super) fn is_due(&self, interval: Duration) -> bool {
        let mut last = self.0.lock();
        let now = Instant::now();
        let due = last.is_none_or(|last| now >= last + interval);
        if due {
            *last = Some(now);
        }
        due
    }
}
