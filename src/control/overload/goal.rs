//! The latency that a lane aims for. All times are in seconds.
//!
//! It starts from the user's target. It rises for a service that is slower than that even at rest, and
//! falls for clients that give up sooner.

use super::sample::Reading;
use super::work::Ending;
use crate::clock::{Nanos, from_seconds};

/// The weight of one sample in the latency at rest, as that drifts and when it has plainly fallen.
const DRIFT: f64 = 0.03;
const FALL: f64 = 0.25;

/// A lane's latency target, and what it has learnt of whether that can be met.
#[derive(Debug, Clone)]
pub(super) struct Goal {
    target: f64,
    /// The latency with no backlog. `None` before the first sample.
    rest: Option<f64>,
    /// The lowest that it has been since it was last measured.
    best: f64,
    /// Whether the service has been found to be slow whatever its load.
    is_raised: bool,
    accepted_at: Nanos,
    /// Whether any reply has been within the target.
    has_been_met: bool,
    /// How long clients wait, if many have lately given up.
    patience: Option<f64>,
    /// The longest wait that it may aim for, if a higher priority may share its queue.
    pub(super) wait_allowed: Option<f64>,
}

impl Goal {
    pub(super) fn new(target: f64, rest: Option<f64>) -> Self {
        Self {
            target,
            rest,
            best: rest.unwrap_or(0.0),
            is_raised: false,
            accepted_at: 0,
            has_been_met: rest.is_some(),
            patience: None,
            wait_allowed: None,
        }
    }

    pub(super) fn rest(&self) -> f64 {
        self.rest.unwrap_or(0.0)
    }

    pub(super) fn is_new(&self) -> bool {
        self.rest.is_none()
    }

    pub(super) fn is_raised(&self) -> bool {
        self.is_raised
    }

    pub(super) fn accepted_at(&self) -> Nanos {
        self.accepted_at
    }

    pub(super) fn has_been_met(&self) -> bool {
        self.has_been_met
    }

    /// Whether this is the first sample, and even its first requests, which met no backlog, were slow.
    pub(super) fn is_slow_from_the_start(&self, reading: &Reading) -> bool {
        self.is_new() && !self.has_been_met && reading.failed_after.is_none()
    }

    /// This time, or the deadline if that is longer.
    pub(super) fn at_least(&self, time: Nanos) -> Nanos {
        time.max(from_seconds(self.deadline()))
    }

    /// Whether many requests have been given up. Their work may still be going on, unseen.
    pub(super) fn has_seen_failures(&self) -> bool {
        self.patience.is_some()
    }

    /// A reply that takes longer is late.
    pub(super) fn deadline(&self) -> f64 {
        let deadline = if self.is_raised { 2.0 * self.rest() } else { self.target };
        self.patience.map_or(deadline, |patience| patience.min(deadline))
    }

    /// The latency to hold under overload: enough of a backlog to keep the service busy, and no more.
    pub(super) fn aim(&self) -> f64 {
        let wait = self.wanted_wait().min(self.wait_allowed.unwrap_or(f64::MAX));
        self.timely_rest() + wait
    }

    /// The same, as it would be with no other lane to allow for.
    pub(super) fn own_aim(&self) -> f64 {
        self.timely_rest() + self.wanted_wait()
    }

    /// The latency at rest, or the deadline if that is less.
    fn timely_rest(&self) -> f64 {
        self.rest().min(self.deadline())
    }

    /// The share of the requests in flight that are being worked on, at the aim.
    pub(super) fn busy_share(&self) -> f64 {
        self.timely_rest() / self.aim()
    }

    /// The wait that it aims for, if no other lane needs it to be less.
    pub(super) fn wanted_wait(&self) -> f64 {
        let rest = self.timely_rest();
        (0.4 * (self.deadline() - rest)).min((self.target / 2.0).max(rest / 3.0))
    }

    pub(super) fn is_missed(&self, reading: &Reading) -> bool {
        reading.latency > self.deadline() || reading.failed_after.is_some()
    }

    /// Notes a reply. True if it says anything about load, which a quick failure does not.
    pub(super) fn note(&mut self, ending: Ending, latency: f64) -> bool {
        self.has_been_met |= ending == Ending::Success && latency <= self.target;
        match ending {
            Ending::Success => true,
            Ending::ClientError => latency > self.target,
            Ending::ServerError => latency > self.deadline(),
            // A client that leaves before an idle service could answer proves nothing.
            Ending::Abandoned if self.is_new() => latency > self.target / 2.0,
            Ending::Abandoned => {
                latency > (2.0 * self.best).max(self.target / 10.0).min(self.deadline())
            }
        }
    }

    /// Takes in a sample. With `is_calm`, there is no sign of a backlog.
    pub(super) fn observe(&mut self, reading: &Reading, is_calm: bool) {
        if let Some(failed_after) = reading.failed_after {
            self.patience = Some(failed_after);
            return;
        }
        // A backlog that builds slowly looks like a drift, so that stops at half the target.
        let most = if self.is_raised { f64::MAX } else { self.rest().max(self.target / 2.0) };
        let latency = reading.latency.min(most);
        let rest = match self.rest {
            None => latency.max(reading.least_latency).min(self.target),
            Some(rest) if latency < rest / 2.5 => rest + FALL * (latency - rest),
            Some(rest) if is_calm => rest + DRIFT * (latency - rest),
            Some(rest) => rest,
        };
        self.best = if self.is_new() { rest } else { self.best.min(rest) };
        self.rest = Some(rest);
        self.is_raised &= rest > self.target / 2.0;
    }

    /// Takes `latency` as the best that the service can do.
    pub(super) fn accept(&mut self, latency: f64, now: Nanos) {
        (self.rest, self.best, self.accepted_at) = (Some(latency), latency, now);
        self.is_raised = latency > self.target / 2.0;
        self.patience = None;
    }

    pub(super) fn end_overload(&mut self) {
        self.patience = None;
    }
}
