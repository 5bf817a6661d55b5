//! The limit on a lane's requests in flight, and how it moves.
//!
//! By Little's law a backlog's latency is in proportion to the requests in flight, so each sample gives
//! the limit that would have met the aim. Every cut is a trial: if latency does not fall with the load,
//! the service is slow and not overloaded, and its traffic is given back.

use super::goal::Goal;
use super::sample::{Reading, Samples};
use super::trial::{Finding, Trial};
use crate::clock::{Nanos, SECOND};

/// With so few in flight, latency is not the lane's own doing.
pub(super) const LIGHT_LOAD: f64 = 3.0;
/// The share of the load that is left by a cut made with no replies to go by.
const BLIND_CUT: f64 = 0.4;
/// The bound is not needed once nothing has been shed for this long and this many requests, or for the
/// longer time whatever the traffic.
const CALM: Nanos = SECOND;
const CALM_REQUESTS: u32 = 64;
pub(super) const LONG_CALM: Nanos = 8 * SECOND;

/// A lane's limit on requests in flight, while it is overloaded.
#[derive(Debug)]
pub(super) struct Bound {
    limit: f64,
    phase: Phase,
    shed_at: Nanos,
    admitted_since_shed: u32,
}

/// What a bound is doing to find the right limit.
#[derive(Debug)]
enum Phase {
    Steady,
    Trial(Trial),
    /// A cut made only to measure, after which the limit goes back to this.
    Probe(Trial, f64),
    /// A cut was of no use, so the limit climbs quickly.
    Regrowth,
}

/// The rest of a lane, as its bound needs it.
pub(super) struct Controls<'a> {
    pub(super) goal: &'a mut Goal,
    pub(super) samples: &'a mut Samples,
    pub(super) now: Nanos,
}

impl Controls<'_> {
    /// Takes `latency` as the best that the service can do. Older samples no longer matter.
    pub(super) fn accept(&mut self, latency: f64) {
        self.goal.accept(latency, self.now);
        self.samples.write_off(self.now);
    }

    fn trial(&mut self, cause: Option<&Reading>) -> Trial {
        Trial::new(cause, self.samples.restart())
    }
}

impl Bound {
    /// For a lane in which this sample showed overload.
    pub(super) fn after(reading: &Reading, lane: &mut Controls) -> Self {
        Self::new(limit_for(reading, lane.goal), Phase::Trial(lane.trial(Some(reading))), lane.now)
    }

    /// For a lane that has stopped answering, with `load` in flight.
    pub(super) fn blind(load: f64, lane: &mut Controls) -> Self {
        Self::new(BLIND_CUT * load, Phase::Trial(lane.trial(None)), lane.now)
    }

    /// Halves the load of this sample, to see what that does, and then goes back to `limit`.
    pub(super) fn probe(reading: &Reading, limit: f64, lane: &mut Controls) -> Self {
        Self::new(reading.load / 2.0, Phase::Probe(lane.trial(Some(reading)), limit), lane.now)
    }

    fn new(limit: f64, phase: Phase, now: Nanos) -> Self {
        Self { limit: limit.max(1.0), phase, shed_at: now, admitted_since_shed: 0 }
    }

    pub(super) fn limit(&self) -> f64 {
        self.limit
    }

    pub(super) fn is_probing(&self) -> bool {
        matches!(self.phase, Phase::Probe(..))
    }

    pub(super) fn count_admitted(&mut self) {
        self.admitted_since_shed = self.admitted_since_shed.saturating_add(1);
    }

    pub(super) fn count_shed(&mut self, now: Nanos) {
        (self.shed_at, self.admitted_since_shed) = (now, 0);
    }

    pub(super) fn is_shedding(&self, goal: &Goal, now: Nanos) -> bool {
        now < self.shed_at + goal.at_least(CALM)
    }

    /// The bound after this sample, or `None` if it is no longer needed. With `is_behind_others`,
    /// another lane has a backlog that could explain the latency.
    pub(super) fn steer(
        mut self,
        reading: &Reading,
        is_behind_others: bool,
        lane: &mut Controls,
    ) -> Option<Self> {
        let mut finding = Finding::TooSoon;
        if let Phase::Trial(trial) | Phase::Probe(trial, _) = &mut self.phase {
            if trial.takes(reading) {
                if trial.shows_a_backlog(reading) {
                    self.limit = self.limit.min(limit_for(reading, lane.goal));
                }
                return Some(self);
            }
            finding = trial.judge(reading);
        }
        let is_late = lane.goal.is_missed(reading);
        lane.goal.observe(reading, false);
        let at_rest = latency_at_rest(reading, finding, is_behind_others, lane.goal);
        let is_over_aim = reading.latency > lane.goal.aim();
        let wanted = limit_for(reading, lane.goal);
        // One sample that is not late may be chance, so it moves the limit half way.
        let moved = if is_late { self.limit.min(wanted) } else { self.limit.midpoint(wanted) };
        let calm = if self.admitted_since_shed >= CALM_REQUESTS { CALM } else { LONG_CALM };

        let (limit, phase) = match (self.phase, at_rest) {
            (Phase::Probe(_, limit), Some(_)) => {
                lane.accept(reading.latency.max(lane.goal.rest()));
                (limit, Phase::Steady)
            }
            (Phase::Probe(trial, limit), None)
                if finding != Finding::TooSoon || trial.is_stuck() =>
            {
                if lane.goal.is_raised() && !is_late && reading.latency < 0.8 * lane.goal.rest() {
                    // The latency at rest was taken for more than it is, and may be less still.
                    lane.accept(reading.latency);
                    return Some(Self::probe(reading, reading.load, lane));
                }
                (limit, Phase::Steady)
            }
            (probe @ Phase::Probe(..), None) if !is_late => (self.limit, probe),
            // Capacity that falls during a cut also hides its effect, so one more cut makes sure.
            (Phase::Trial(trial), Some(_))
                if trial.follows_help && reading.load > 2.0 * LIGHT_LOAD =>
            {
                let trial = lane.trial(Some(reading));
                (self.limit.min(trial.telling_limit()), Phase::Trial(trial))
            }
            (phase, Some(latency)) if is_over_aim => {
                lane.accept(latency);
                let before =
                    if let Phase::Trial(trial) = phase { trial.load_before() } else { 0.0 };
                (3.0 * before.max(reading.load) + 4.0, Phase::Regrowth)
            }
            _ if !is_late && lane.now >= self.shed_at + lane.goal.at_least(calm) => return None,
            (Phase::Regrowth, _) if !is_late => {
                (self.limit.max(2.5 * reading.load), Phase::Regrowth)
            }
            _ if !is_over_aim => (self.limit.max(moved), Phase::Steady),
            (Phase::Trial(trial), _) if finding == Finding::TooSoon => {
                (moved.max(trial.telling_limit().min(self.limit)), Phase::Trial(trial))
            }
            _ => {
                let mut trial = lane.trial(Some(reading));
                trial.follows_help = finding == Finding::Helped;
                (moved, Phase::Trial(trial))
            }
        };
        Some(Self { limit: limit.max(1.0), phase, ..self })
    }
}

/// The load at which this sample would have met the aim. The extra one keeps a lane from being
/// squeezed out by others that share its workers.
fn limit_for(reading: &Reading, goal: &Goal) -> f64 {
    reading.load * (goal.aim() / reading.latency.max(1e-9)).min(2.0) + 1.0
}

/// The latency that the service has whatever its load, if this sample shows that.
fn latency_at_rest(
    reading: &Reading,
    finding: Finding,
    is_behind_others: bool,
    goal: &Goal,
) -> Option<f64> {
    // Lanes that share workers would otherwise take turns at raising each other's goals.
    if reading.failed_after.is_some() || is_behind_others && goal.is_raised() {
        return None;
    }
    match finding {
        Finding::Useless(latency) if !goal.has_seen_failures() && !is_behind_others => {
            Some(latency)
        }
        _ if goal.is_missed(reading) && reading.load <= LIGHT_LOAD => Some(reading.latency),
        _ => (reading.load < 1.5).then_some(reading.latency),
    }
}
