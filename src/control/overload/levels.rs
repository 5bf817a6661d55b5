//! Which priority a lane is cutting, and so how far each may go beyond its bound.
//!
//! The bound holds for the level that is being cut. A higher level may go beyond it, which keeps the
//! lower ones out until it has been served. A lower level stops well short of it. So the requests in
//! flight stay near the bound whatever the mix, and the controller need not know of priorities.

use crate::control::priority::{ByPriority, Priority};

/// A level is remembered for this many times the bound in admissions, and these few more. Counting
/// requests, and not time, suits a service of any speed.
const MEMORY: (f64, f64) = (4.0, 32.0);
/// How far a level may go while a lower one is being served: this many times the bound, and these more.
const NORMAL_HEADROOM: (f64, f64) = (1.75, 8.0);
const CRITICAL_HEADROOM: (f64, f64) = (3.0, 16.0);
/// The share of the bound that a level has while a higher one is being shed.
const LEFT_OVER: f64 = 0.5;

/// What has lately become of each priority in one lane.
#[derive(Debug, Default)]
pub(super) struct Levels {
    admissions: u64,
    /// The count of admissions when each level last had one, and when it was last shed.
    admitted: ByPriority<Option<u64>>,
    shed: ByPriority<Option<u64>>,
}

impl Levels {
    pub(super) fn count_admitted(&mut self, priority: Priority) {
        self.admissions += 1;
        self.admitted[priority] = Some(self.admissions);
    }

    pub(super) fn count_shed(&mut self, priority: Priority) {
        self.shed[priority] = Some(self.admissions);
    }

    /// The most that may be in flight once a request of this priority has begun.
    pub(super) fn limit(&self, priority: Priority, bound: f64) -> f64 {
        if priority.above().any(|higher| self.is_recent(self.shed[higher], bound)) {
            return (LEFT_OVER * bound).max(1.0);
        }
        if !self.serves_below(priority, bound) {
            return bound;
        }
        let (times, more) =
            if priority == Priority::Critical { CRITICAL_HEADROOM } else { NORMAL_HEADROOM };
        times * bound + more
    }

    /// Whether a lower priority has lately been admitted.
    pub(super) fn serves_below(&self, priority: Priority, bound: f64) -> bool {
        priority.below().any(|lower| self.is_recent(self.admitted[lower], bound))
    }

    fn is_recent(&self, event: Option<u64>, bound: f64) -> bool {
        let (times, more) = MEMORY;
        event.is_some_and(|then| ((self.admissions - then) as f64) < times * bound + more)
    }
}
