//! Priorities across lanes.
//!
//! Nobody tells the rule which routes share their workers. But requests that stand in one queue wait
//! equally long, so a lane is taken to share with any other that waits at least half as long.
//! A slow route cannot measure a short wait. If it is low, the doubt goes against it.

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
    pub(super) latency: f64,
    /// The part of that which is beyond its latency at rest, and how much it aims for.
    pub(super) wait: f64,
    pub(super) wanted_wait: f64,
    /// Of the priorities that it has lately admitted: the highest, and the lowest.
    pub(super) highest: Option<Priority>,
    pub(super) lowest: Option<Priority>,
    /// The highest that it has lately shed.
    pub(super) shed: Option<Priority>,
    /// Whether a cut could still take anything from it.
    pub(super) can_give: bool,
    pub(super) is_bounded: bool,
}

/// What the other lanes mean for one.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Neighbours {
    /// The lowest priority that is being served from its queue, and could be cut.
    served: Option<Priority>,
    served_at: Nanos,
    /// The highest that is being shed for a wait like its own.
    pub(super) shed: Option<Priority>,
    /// The longest wait that a higher priority than its own would put up with, in seconds.
    pub(super) wait_allowed: Option<f64>,
    /// Whether it has only low requests, and they may be why a higher priority waits too long.
    pub(super) is_in_the_way: bool,
}

impl LaneReport {
    /// Whether it is overloaded, and serves more than low requests.
    pub(super) fn needs_way(&self) -> bool {
        self.is_bounded && self.highest > Some(Priority::Low) && self.wait > self.wanted_wait
    }

    fn is_low(&self) -> bool {
        self.highest.max(self.shed) == Some(Priority::Low)
    }

    fn may_share_with(&self, other: &Self) -> bool {
        (if self.is_low() { self.latency } else { self.wait }) >= ALIKE * other.wait
    }
}

impl Neighbours {
    pub(super) fn of<'a>(own: &LaneReport, others: impl Iterator<Item = &'a LaneReport>) -> Self {
        let mut found = Self::default();
        for other in others {
            if other.can_give && other.may_share_with(own) {
                found.served = found.served.into_iter().chain(other.lowest).min();
            }
            if own.may_share_with(other) {
                found.is_in_the_way |= own.is_low() && other.needs_way();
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

    pub(super) fn serve_below(&self, priority: Priority) -> bool {
        self.served.is_some_and(|served| served < priority)
    }

    pub(super) fn remembering(self, earlier: &Self, now: Nanos) -> Self {
        if self.served.is_none() && now < earlier.served_at + MEMORY {
            return Self { served: earlier.served, served_at: earlier.served_at, ..self };
        }
        Self { served_at: if self.served.is_some() { now } else { 0 }, ..self }
    }
}
