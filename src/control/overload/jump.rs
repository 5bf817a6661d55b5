//! Latency that has leapt, and not climbed.
//!
//! A backlog builds one request at a time. If one reply is on time and the next takes seconds, the
//! service itself has slowed, and that reply shows by how much. A cut would need several such latencies
//! to find the same.

use super::goal::Goal;
use super::sample::Reading;
use super::work::Ending;

/// A leap is to this many times the deadline.
const LEAP: f64 = 4.0;
/// A sample met no queue if its median is less than this many times the quickest reply. In a queue, most
/// wait for a whole request before them, and so take twice as long.
const UNQUEUED: f64 = 1.85;

/// How a lane's replies have stood since the last that was on time.
#[derive(Debug, Clone, Copy)]
pub(super) enum Jump {
    /// They have grown late little by little, or none has been on time.
    None,
    OnTime,
    /// They have leapt, and this is the quickest since, in seconds.
    To(f64),
}

impl Jump {
    /// Under a bound, quick and slow replies mix, so only the first leap counts.
    pub(super) fn note(&mut self, ending: Ending, latency: f64, goal: &Goal, is_bounded: bool) {
        *self = match *self {
            _ if ending != Ending::Success => return,
            Self::None if is_bounded => Self::None,
            Self::To(_) if is_bounded && latency <= goal.deadline() => Self::None,
            _ if latency <= goal.deadline() => Self::OnTime,
            _ if latency <= LEAP * goal.deadline() => Self::None,
            Self::OnTime => Self::To(latency),
            Self::To(least) => Self::To(least.min(latency)),
            Self::None => Self::None,
        };
    }

    /// Whether a sample is as slow as it is because of the leap alone.
    pub(super) fn explains(self, reading: &Reading) -> bool {
        let Self::To(least) = self else { return false };
        // A sample keeps its latencies less exactly.
        let unqueued = 0.99 * least..UNQUEUED * least;
        reading.failed_after.is_none() && unqueued.contains(&reading.latency)
    }
}
