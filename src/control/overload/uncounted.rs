//! Requests that pass through the layer, but not through the rule.
//!
//! They may share the rule's workers. Their backlog then keeps latency up after a cut, just as a slow
//! service would. The difference is that a backlog drains or grows, and a slow service stays as it is.

use std::collections::VecDeque;

use super::bound::LIGHT_LOAD;
use super::sample::Reading;
use crate::clock::{Nanos, SECOND, from_seconds, seconds};

const MAX_REPLIES: usize = 64;
const FEWEST_REPLIES: usize = 4;
/// A reply may have stood in the same queue as ours if it took from this share of our latency to this
/// many times it. Longer ones are long polls.
const ALIKE: (f64, f64) = (0.5, 8.0);
/// Latency is level while it stays within these multiples of where it was.
const LEVEL: (f64, f64) = (0.9, 2.0);
/// It is the service's own once it has been level for this long, and for this many latencies.
const PATIENCE: (Nanos, f64) = (2 * SECOND, 2.0);

/// The latest slow replies to requests that a rule did not count.
#[derive(Debug, Default)]
pub(super) struct Uncounted {
    /// When each came, and its latency in seconds.
    replies: VecDeque<(Nanos, f64)>,
}

/// Since when a lane's latency has been level with hardly any load of its own, and at what.
#[derive(Debug, Default)]
pub(super) struct Plateau {
    since: Nanos,
    latency: f64,
}

impl Uncounted {
    pub(super) fn record(&mut self, latency: f64, now: Nanos) {
        if self.replies.len() == MAX_REPLIES {
            self.replies.pop_front();
        }
        self.replies.push_back((now, latency));
    }

    /// Whether enough of them are in flight to explain a lane's `latency`.
    pub(super) fn could_explain(&self, latency: f64, now: Nanos) -> bool {
        let since = now.saturating_sub(from_seconds(latency).max(SECOND));
        let is_alike = |other: f64| (ALIKE.0 * latency..=ALIKE.1 * latency).contains(&other);
        let alike = || self.replies.iter().filter(|&&(at, other)| at >= since && is_alike(other));
        let Some(&(first, _)) = alike().next() else { return false };

        // Little's law gives the mean number in flight.
        let waited: f64 = alike().map(|&(_, other)| other).sum();
        alike().count() >= FEWEST_REPLIES
            && waited > LIGHT_LOAD * seconds(now.saturating_sub(first))
    }
}

impl Plateau {
    /// Takes in a sample. True if latency has now been level for too long to be a backlog's.
    pub(super) fn has_lasted(&mut self, reading: &Reading, now: Nanos) -> bool {
        let Reading { latency, load, .. } = *reading;
        let is_level = (LEVEL.0 * self.latency..=LEVEL.1 * self.latency).contains(&latency);
        if !is_level || load > 2.0 * LIGHT_LOAD {
            *self = Self { since: now, latency };
        }
        now >= self.since + PATIENCE.0.max(from_seconds(PATIENCE.1 * latency))
    }
}
