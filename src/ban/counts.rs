//! A rule's running totals of bans.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::warnings::Once;

/// What became of a ban that was due.
#[derive(Debug, Clone, Copy)]
pub(crate) enum BanEvent {
    Started,
    /// A shadow rule would have started one.
    Shadow,
    /// There was no room for one.
    Dropped,
}

/// A rule's running totals of bans.
#[derive(Default)]
pub(crate) struct BanCounts {
    totals: [AtomicU64; 3],
    pub(crate) warned_of_no_room: Once,
}

impl BanCounts {
    pub(crate) fn count(&self, event: BanEvent) {
        self.totals[event as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn total(&self, event: BanEvent) -> u64 {
        self.totals[event as usize].load(Relaxed)
    }
}
