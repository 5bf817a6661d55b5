//! Whether a cut in the load lowered latency.

use super::sample::Reading;
use crate::clock::Nanos;

/// A cut can be judged once the load has fallen to this share, and this many requests have met it.
const TELLING_CUT: f64 = 0.6;
const EVIDENCE: f64 = 12.0;

/// A comparison of latency before and after a cut in the load.
#[derive(Debug)]
pub(super) struct Trial {
    /// Requests that began up to this moment did not meet the cut.
    since: Nanos,
    before: Mean,
    after: Mean,
    /// Requests since the cut, at any load.
    requests: usize,
    /// The latency of the first reading from before the cut.
    first_latency: Option<f64>,
    /// How many more cuts it takes to be sure that this was of no use. Capacity that falls during a cut
    /// hides its effect, and so does a cut that leaves only the costly requests of a higher priority.
    pub(super) doubts: u8,
}

/// What a trial has shown so far.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Finding {
    TooSoon,
    Helped,
    /// Latency is about this, in seconds, whatever the load.
    Useless(f64),
}

/// Of several readings, since one alone is too much a matter of chance.
#[derive(Debug, Default)]
struct Mean {
    requests: f64,
    load: f64,
    latency: f64,
}

impl Trial {
    /// `cause` is the reading that led to the cut, if any did.
    pub(super) fn new(cause: Option<&Reading>, since: Nanos) -> Self {
        let mut before = Mean::default();
        cause.into_iter().for_each(|cause| before.add(cause));
        Self {
            since,
            before,
            after: Mean::default(),
            requests: 0,
            doubts: 0,
            first_latency: cause.map(|cause| cause.latency),
        }
    }

    /// Takes the reading if it is from before the cut.
    pub(super) fn takes(&mut self, reading: &Reading) -> bool {
        let is_earlier = reading.began <= self.since;
        if is_earlier && reading.load >= TELLING_CUT * self.before.load {
            // The heaviest load is the one to compare with, so lighter ones fade.
            self.before.requests *= (self.before.load / reading.load).min(1.0).powi(2);
            self.before.add(reading);
        }
        is_earlier
    }

    /// Doubt goes to the cut, since giving traffic back to an overloaded service is the worse mistake.
    pub(super) fn judge(&mut self, reading: &Reading) -> Finding {
        let Self { before, after, .. } = self;
        if before.requests == 0.0 {
            return Finding::Helped;
        }
        if reading.load <= TELLING_CUT * before.load {
            after.add(reading);
        } else if reading.latency > before.latency {
            // The service is getting slower, and a cut is to be compared with how it is now.
            before.requests = before.requests.min(reading.requests as f64 / 2.0);
            before.add(reading);
        }

        self.requests += reading.requests;
        if after.requests < EVIDENCE {
            Finding::TooSoon
        } else if after.latency / before.latency < (after.load / before.load).powf(0.2) {
            Finding::Helped
        } else {
            Finding::Useless(after.latency.max(before.latency))
        }
    }

    /// Whether this reading from before the cut shows latency climbing with the load.
    pub(super) fn shows_a_backlog(&mut self, reading: &Reading) -> bool {
        reading.low_latency > 2.0 * *self.first_latency.get_or_insert(reading.latency)
    }

    /// Whether it has gone on for long enough that the load will never fall.
    pub(super) fn is_stuck(&self) -> bool {
        self.requests as f64 > 4.0 * EVIDENCE
    }

    pub(super) fn load_before(&self) -> f64 {
        self.before.load
    }

    /// A limit that is low enough to judge by, and no lower.
    pub(super) fn telling_limit(&self) -> f64 {
        0.8 * TELLING_CUT * self.before.load
    }
}

impl Mean {
    fn add(&mut self, reading: &Reading) {
        self.requests += reading.requests as f64;
        let weight = reading.requests as f64 / self.requests;
        self.load += weight * (reading.load - self.load);
        self.latency += weight * (reading.latency - self.latency);
    }
}
