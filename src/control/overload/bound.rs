//! The limit on a lane's requests in flight, and how it moves.
//!
//! By Little's law a backlog's latency is in proportion to the requests in flight, so each sample gives
//! the limit that would have met the aim. Every cut is a trial: if latency does not fall with the load,
//! the service is slow and not overloaded, and its traffic is given back.
//!
//! ```text
//!    overload                 over the aim
//!        │        ┌──────────────────────────────┐
//!        ▼        ▼         within the aim       │      now and then
//!      ┌───────────┐ ───────────────────────► ┌────────┐ ──────────► ┌───────┐
//!      │   Trial   │                          │ Steady │             │ Probe │
//!      └───────────┘ ◄──┐                     └────────┘ ◄────────── └───────┘
//!            │          │ late                             measured
//!    no help │     ┌──────────┐
//!            └───► │ Regrowth │
//!                  └──────────┘
//! ```
//!
//! A trial that helped, but not enough, is followed by another. Any phase but a probe goes to regrowth if
//! the lane is slow with hardly any load or its latency has leapt, and ends the bound once nothing has been shed for a while.

use super::goal::Goal;
use super::sample::{Reading, Samples};
use super::trial::{Finding, Trial};
use crate::clock::{Nanos, SECOND};

/// With so few in flight, latency is not the lane's own doing.
pub(super) const LIGHT_LOAD: f64 = 3.0;
/// The share of the load that is left by a cut made with no replies to go by.
const BLIND_CUT: f64 = 0.4;
/// With so few, there is no queue at all.
const NO_QUEUE: f64 = 1.5;
/// Behind peers, a latency up to this many times the deadline is taken to be their usual queue.
const SHORT_QUEUE: f64 = 2.0;
/// The share of the load that is left by a probe.
const PROBE_CUT: f64 = 0.5;
/// A probe that finds this share of the latency at rest, or less, is made again.
const REMEASURE_BELOW: f64 = 0.8;
/// After a cut that was of no use, the limit is this many times the load before it, and these few more.
const RESTORED: (f64, f64) = (3.0, 4.0);
/// In a lane of several priorities, a cut that was of no use is followed by this many more.
const MIXED_DOUBTS: u8 = 2;
/// In regrowth, each sample that is on time allows this many times its load.
const REGROWTH: f64 = 2.5;
/// If its latency is within this many times that at rest, it allows the second number of times.
const QUICK_REGROWTH: (f64, f64) = (1.25, 4.0);
/// Otherwise one sample allows at most this many times its load.
const MAX_RISE: f64 = 2.0;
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
    /// Whether it began with a stall, and the lane has been late ever since.
    is_from_stall: bool,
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
    /// Whether it serves several priorities.
    pub(super) is_mixed: bool,
    pub(super) now: Nanos,
}

/// A sample, and what it means for a bound.
struct Evidence<'a> {
    reading: &'a Reading,
    finding: Finding,
    is_late: bool,
    is_over_aim: bool,
    /// Whether it is over the aim that the lane would have with no neighbours.
    is_slow: bool,
    /// The latency that the service has whatever its load, if the sample shows that.
    at_rest: Option<f64>,
    /// The limit that the sample alone would lead to.
    wanted: f64,
}

/// Whose backlog, apart from a lane's own, could explain its latency.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum WhoIsAhead {
    Nobody,
    /// Other lanes of a rule whose requests all have one priority.
    Peers,
    OtherLanes,
    /// Requests that the rule does not count, or those of a lower priority in another lane.
    Uncounted,
}

/// What a bound becomes: its limit and phase, or nothing if it is no longer needed.
type Next = Option<(f64, Phase)>;

impl Controls<'_> {
    /// Takes `latency` as the best that the service can do. Older samples no longer matter.
    pub(super) fn accept(&mut self, latency: f64) {
        self.goal.accept(latency, self.now);
        self.samples.write_off(self.now);
    }

    fn trial(&mut self, cause: Option<&Reading>) -> Trial {
        let mut trial = Trial::new(cause, self.samples.restart());
        trial.doubts = if self.is_mixed { MIXED_DOUBTS } else { 0 };
        trial
    }
}

impl Bound {
    /// For a lane in which this sample showed overload.
    pub(super) fn after(reading: &Reading, lane: &mut Controls) -> Self {
        Self::new(limit_for(reading, lane.goal), Phase::Trial(lane.trial(Some(reading))), lane.now)
    }

    /// For a lane that has yet to measure anything.
    pub(super) fn steady(limit: f64, now: Nanos) -> Self {
        Self::new(limit, Phase::Steady, now)
    }

    /// For a lane that has stopped answering, with `load` in flight.
    pub(super) fn blind(load: f64, lane: &mut Controls) -> Self {
        let bound = Self::new(BLIND_CUT * load, Phase::Trial(lane.trial(None)), lane.now);
        Self { is_from_stall: true, ..bound }
    }

    /// Halves the load of this sample, to see what that does, and then goes back to `limit`.
    pub(super) fn probe(reading: &Reading, limit: f64, lane: &mut Controls) -> Self {
        Self::new(
            PROBE_CUT * reading.load,
            Phase::Probe(lane.trial(Some(reading)), limit),
            lane.now,
        )
    }

    fn new(limit: f64, phase: Phase, now: Nanos) -> Self {
        Self {
            limit: limit.max(1.0),
            phase,
            shed_at: now,
            admitted_since_shed: 0,
            is_from_stall: false,
        }
    }

    pub(super) fn limit(&self) -> f64 {
        self.limit
    }

    pub(super) fn is_from_stall(&self) -> bool {
        self.is_from_stall
    }

    /// For a lane whose service has slowed, and had no queue at the load of this sample.
    pub(super) fn regrow_from(&mut self, reading: &Reading) {
        self.limit = self.limit.max(QUICK_REGROWTH.1 * reading.load + RESTORED.1);
        self.phase = Phase::Regrowth;
        self.is_from_stall = false;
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

    /// The bound after this sample, or `None` if it is no longer needed.
    pub(super) fn steer(
        mut self,
        reading: &Reading,
        ahead: WhoIsAhead,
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

        let seen = self.weigh(reading, finding, ahead, lane.goal);
        let (limit, phase) = match std::mem::replace(&mut self.phase, Phase::Steady) {
            Phase::Steady => self.when_steady(&seen, lane),
            Phase::Trial(trial) => self.in_trial(trial, &seen, lane),
            Phase::Probe(trial, limit) => Some(self.in_probe(trial, limit, &seen, lane)),
            Phase::Regrowth => self.in_regrowth(&seen, lane),
        }?;
        let is_from_stall = self.is_from_stall && matches!(phase, Phase::Trial(_));
        Some(Self { limit: limit.max(1.0), phase, is_from_stall, ..self })
    }

    fn weigh<'a>(
        &self,
        reading: &'a Reading,
        finding: Finding,
        ahead: WhoIsAhead,
        goal: &mut Goal,
    ) -> Evidence<'a> {
        let is_late = goal.is_missed(reading);
        goal.observe(reading, false);
        let exact = limit_for(reading, goal);
        Evidence {
            reading,
            finding,
            is_late,
            is_over_aim: reading.latency > goal.aim(),
            at_rest: latency_at_rest(reading, finding, ahead, goal),
            is_slow: reading.latency > goal.own_aim(),
            // One sample that is not late may be chance, so it moves the limit half way.
            wanted: if is_late { self.limit.min(exact) } else { self.limit.midpoint(exact) },
        }
    }

    fn when_steady(&self, seen: &Evidence, lane: &mut Controls) -> Next {
        if let Some(latency) = seen.slow_service() {
            return Some(give_back(latency, seen.reading.load, lane));
        }
        (!self.is_calm(seen, lane)).then(|| self.follow(seen, lane))
    }

    fn in_trial(&self, trial: Trial, seen: &Evidence, lane: &mut Controls) -> Next {
        if seen.at_rest.is_some() && trial.doubts > 0 && seen.reading.load > 2.0 * LIGHT_LOAD {
            let mut again = lane.trial(Some(seen.reading));
            again.doubts = trial.doubts - 1;
            return Some((self.limit.min(again.telling_limit()), Phase::Trial(again)));
        }
        if let Some(latency) = seen.slow_service() {
            return Some(give_back(latency, trial.load_before().max(seen.reading.load), lane));
        }
        if self.is_calm(seen, lane) {
            return None;
        }

        if seen.is_over_aim && seen.finding == Finding::TooSoon {
            let limit = seen.wanted.max(trial.telling_limit().min(self.limit));
            return Some((limit, Phase::Trial(trial)));
        }
        Some(self.follow(seen, lane))
    }

    /// `limit` is the one to go back to.
    fn in_probe(
        &self,
        trial: Trial,
        limit: f64,
        seen: &Evidence,
        lane: &mut Controls,
    ) -> (f64, Phase) {
        let Evidence { reading, is_late, .. } = *seen;
        if seen.at_rest.is_some() && (trial.doubts == 0 || lane.goal.is_raised()) {
            lane.accept(reading.latency.max(lane.goal.rest()));
            return (limit, Phase::Steady);
        }
        if seen.finding == Finding::TooSoon && !trial.is_stuck() {
            return if is_late {
                self.follow(seen, lane)
            } else {
                (self.limit, Phase::Probe(trial, limit))
            };
        }

        // The latency at rest was taken for more than it is, and may be less still.
        if lane.goal.is_raised() && !is_late && reading.latency < REMEASURE_BELOW * lane.goal.rest()
        {
            lane.accept(reading.latency);
            let again = lane.trial(Some(reading));
            return (PROBE_CUT * reading.load, Phase::Probe(again, reading.load));
        }
        (limit, Phase::Steady)
    }

    fn in_regrowth(&self, seen: &Evidence, lane: &mut Controls) -> Next {
        // A queue delays everyone, so a late median among quick replies is chance.
        let Reading { low_latency, failed_after, .. } = *seen.reading;
        let is_late = seen.is_late && (low_latency > lane.goal.rest() || failed_after.is_some());
        if is_late || seen.slow_service().is_some() || self.is_calm(seen, lane) {
            return self.when_steady(seen, lane);
        }
        let Reading { latency, load, .. } = *seen.reading;
        let (near_rest, quickly) = QUICK_REGROWTH;
        let times = if latency <= near_rest * lane.goal.rest() { quickly } else { REGROWTH };
        Some((self.limit.max(times * load), Phase::Regrowth))
    }

    /// Raises the limit if the sample is within the aim, and otherwise tries a cut.
    fn follow(&self, seen: &Evidence, lane: &mut Controls) -> (f64, Phase) {
        if !seen.is_over_aim {
            return (self.limit.max(seen.wanted), Phase::Steady);
        }
        let mut trial = lane.trial(Some(seen.reading));
        trial.doubts = trial.doubts.max((seen.finding == Finding::Helped).into());
        (seen.wanted, Phase::Trial(trial))
    }

    fn is_calm(&self, seen: &Evidence, lane: &Controls) -> bool {
        let calm = if self.admitted_since_shed >= CALM_REQUESTS { CALM } else { LONG_CALM };
        !seen.is_late && lane.now >= self.shed_at + lane.goal.at_least(calm)
    }
}

impl Evidence<'_> {
    /// The service's latency, if that is over the aim and no cut can lower it.
    fn slow_service(&self) -> Option<f64> {
        self.at_rest.filter(|_| self.is_slow)
    }
}

/// Takes `latency` as the service's own, and gives back the traffic that had this `load` in flight.
fn give_back(latency: f64, load: f64, lane: &mut Controls) -> (f64, Phase) {
    lane.accept(latency);
    let (times, more) = RESTORED;
    (times * load + more, Phase::Regrowth)
}

/// The load at which this sample would have met the aim. The extra one keeps a lane from being
/// squeezed out by others that share its workers, unless they have a higher priority.
fn limit_for(reading: &Reading, goal: &Goal) -> f64 {
    let extra = if goal.wait_allowed.is_some() && reading.latency > goal.aim() { 0.0 } else { 1.0 };
    reading.load * (goal.aim() / reading.latency.max(1e-9)).min(MAX_RISE) + extra
}

/// The latency that the service has whatever its load, if this sample shows that.
fn latency_at_rest(
    reading: &Reading,
    finding: Finding,
    ahead: WhoIsAhead,
    goal: &Goal,
) -> Option<f64> {
    let is_behind_others = ahead != WhoIsAhead::Nobody;
    // Lanes that share workers would otherwise take turns at raising each other's goals.
    if reading.failed_after.is_some()
        || ahead == WhoIsAhead::Uncounted
        || is_behind_others && goal.is_raised()
    {
        return None;
    }
    // Another lane's backlog will go, but the short queue that a peer aims for will not.
    let will_stay = |latency| {
        !is_behind_others || ahead == WhoIsAhead::Peers && latency <= SHORT_QUEUE * goal.deadline()
    };
    match finding {
        Finding::Useless(latency) if !goal.has_seen_failures() && will_stay(latency) => {
            Some(latency)
        }
        _ if goal.is_missed(reading) && reading.load <= LIGHT_LOAD => Some(reading.latency),
        _ => (reading.load < NO_QUEUE).then_some(reading.latency),
    }
}
