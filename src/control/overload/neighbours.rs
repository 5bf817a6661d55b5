//! Priorities across lanes.
//!
//! Nobody tells the rule which routes share their workers. But requests that stand in one queue wait
//! equally long, so a lane is taken to share with any other that waits at least half as long.

use crate::clock::{Nanos, SECOND};
use crate::control::priority::Priority;

const ALIKE: f64 = 0.5;
/// A slow lane measures its wait late and roughly, so one that has seemed to share is taken to for this long.
const MEMORY: Nanos = 2 * SECOND;
/// While a higher priority is being shed, a lane aims for this share of that one's wait.
const YIELDED: f64 = 0.5;

/// How one lane stands. Times are in seconds.
#[derive(Debug, Clone, Copy)]
pub(super) struct LaneReport {
    /// Its latency beyond that at rest, and how much of that it aims for.
    pub(super) wait: f64,
    pub(super) wanted_wait: f64,
    /// Of the priorities that it has lately admitted: the highest, and the lowest.
    pub(super) highest: Option<Priority>,
    pub(super) lowest: Option<Priority>,
    /// The highest that it has lately shed.
    pub(super) shed: Option<Priority>,
    /// Whether a cut could still take anything from it.
    pub(super) can_give: bool,
}

/// What the other lanes mean for one.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Neighbours {
    /// The lowest priority that is being served from its queue, and could be cut.
    pub(super) served: Option<Priority>,
    served_at: Nanos,
    /// The highest that is being shed for a wait like its own.
    pub(super) shed: Option<Priority>,
    /// The longest wait that a higher priority than its own would put up with, in seconds.
    pub(super) wait_allowed: Option<f64>,
}

impl Neighbours {
    pub(super) fn of<'a>(own: &LaneReport, others: impl Iterator<Item = &'a LaneReport>) -> Self {
        let mut found = Self::default();
        for other in others {
            if other.can_give && other.wait >= ALIKE * own.wait {
                found.served = found.served.into_iter().chain(other.lowest).min();
            }
            if own.wait >= ALIKE * other.wait {
                found.shed = found.shed.max(other.shed);
            }
            if own.lowest.is_some() && other.highest > own.lowest {
                let share = if other.shed > own.lowest { YIELDED } else { 1.0 };
                let allowed = share * other.wanted_wait;
                found.wait_allowed = Some(found.wait_allowed.map_or(allowed, |it| it.min(allowed)));
            }
        }
        found
    }

    pub(super) fn remembering(self, earlier: &Self, now: Nanos) -> Self {
        if self.served.is_none() && now < earlier.served_at + MEMORY {
            return Self { served: earlier.served, served_at: earlier.served_at, ..self };
        }
        Self { served_at: if self.served.is_some() { now } else { 0 }, ..self }
    }
}
