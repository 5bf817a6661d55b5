//! Whether a lane that has no bound is becoming overloaded.

use super::goal::Goal;
use super::sample::{Reading, Stall};
use crate::clock::{Nanos, seconds};

/// Random arrivals below capacity seldom add this many to those in flight.
const BACKLOG: f64 = 16.0;
/// A lane that has never been quick may be one of long polls, so it is given longer to answer.
const UNPROVEN_BACKLOG: f64 = 256.0;
/// This many late requests in a row are overload if there is a backlog, and the second number if not.
const LATE_RUN: usize = 8;
const LONG_LATE_RUN: usize = 128;
/// If less of a sample than this is overdue, those may be long polls among ordinary requests.
const HANGING: f64 = 0.8;

/// The signs of overload in a lane that has no bound yet.
#[derive(Debug, Default)]
pub(super) struct Onset {
    /// The load of the last sample that was on time.
    calm_load: f64,
    /// Requests in the present run of samples that were late throughout.
    late_run: usize,
    /// The first median in the present run of late ones.
    first_late: Option<f64>,
    /// Replies a second, smoothed, and those since it was last worked out.
    throughput: f64,
    replies: u32,
    counted_at: Nanos,
}

impl Onset {
    /// Forgets the evidence so far, and takes `load` as normal.
    pub(super) fn reset(&mut self, load: f64) {
        (self.calm_load, self.late_run, self.first_late) = (load, 0, None);
    }

    pub(super) fn throughput(&self) -> f64 {
        self.throughput
    }

    pub(super) fn count_reply(&mut self) {
        self.replies = self.replies.saturating_add(1);
    }

    pub(super) fn measure_throughput(&mut self, now: Nanos) {
        if now > self.counted_at && self.replies as usize >= LATE_RUN {
            let rate = f64::from(self.replies) / seconds(now - self.counted_at);
            let weight = if self.throughput == 0.0 { 1.0 } else { 0.25 };
            self.throughput += weight * (rate - self.throughput);
            (self.replies, self.counted_at) = (0, now);
        }
    }

    /// Whether enough requests have been late to act on.
    pub(super) fn is_late_again(&self) -> bool {
        self.late_run >= LATE_RUN
    }

    /// Takes in a sample, with `load` now in flight. True if the lane is overloaded.
    pub(super) fn observe(&mut self, reading: &Reading, goal: &Goal, load: f64) -> bool {
        let is_late = goal.is_missed(reading);
        // A queue delays everyone. If some are still quick, it takes a climbing median to show one.
        let is_all_late = reading.low_latency > goal.deadline() || reading.failed_after.is_some();
        self.late_run = if is_all_late { self.late_run + reading.requests } else { 0 };
        self.first_late = is_late.then(|| self.first_late.unwrap_or(reading.latency));
        let is_climbing = self.first_late.is_some_and(|first| reading.latency > 3.0 * first);
        if !is_late {
            self.calm_load = reading.load;
        }
        let has_backlog = (self.is_late_again() || is_climbing) && load >= self.calm_load + BACKLOG;
        let is_queueing =
            reading.requests >= LATE_RUN / 2 && reading.low_latency > 2.0 * goal.rest();
        has_backlog
            || self.late_run >= LONG_LATE_RUN
            || is_queueing
                && self.will_be_late(reading.latency, load - reading.load, reading.load, goal)
    }

    /// Whether `load` is enough for a [stall](Self::is_stalled) to matter.
    pub(super) fn is_worth_checking(load: f64) -> bool {
        load >= BACKLOG
    }

    /// Whether a sample that is mostly unanswered shows overload, with `load` now in flight.
    pub(super) fn is_stalled(&self, stall: &Stall, goal: &Goal, load: f64) -> bool {
        if stall.age <= goal.deadline() {
            return self.will_be_late(stall.age, load - stall.load, stall.load, goal);
        }
        let backlog =
            if goal.has_been_met() || goal.is_raised() { BACKLOG } else { UNPROVEN_BACKLOG };
        stall.unanswered >= HANGING && load >= self.calm_load + backlog
    }

    /// Whether a newcomer will be very late, if `latency` was seen at `load`, which has since grown by
    /// `growth`. Waiting for late replies would let a long backlog form.
    fn will_be_late(&self, latency: f64, growth: f64, load: f64, goal: &Goal) -> bool {
        let is_queueing = !goal.is_new() && latency > 2.0 * goal.rest() && growth >= BACKLOG;
        is_queueing
            && latency + growth / self.throughput.max(load / latency) > 2.0 * goal.deadline()
    }
}
