//! Overload control for one route, or for all those that have none of their own.
//!
//! A lane measures all the time. It has no bound until its [`Onset`] sees overload, and loses it again
//! once nothing is being shed.

use super::bound::{Bound, Controls, LIGHT_LOAD, LONG_CALM, WhoIsAhead};
use super::fairness::Fairness;
use super::goal::Goal;
use super::in_flight::InFlight;
use super::jump::Jump;
use super::levels::{Precedence, PriorityHistory, headroom};
use super::neighbours::{LaneReport, Neighbours};
use super::onset::Onset;
use super::sample::{Reading, Samples};
use super::uncounted::Plateau;
use super::work::{Ending, Work};
use crate::clock::{Nanos, SECOND, from_seconds, seconds};
use crate::control::priority::Priority;

/// While nothing is answered, one request this often finds out whether the service is back.
const TRICKLE: Nanos = SECOND;
/// How often the latency at rest is checked by a cut, in time and in multiples of that latency: under
/// overload, and otherwise under a raised goal.
const BUSY_PROBES: (Nanos, f64) = (10 * SECOND, 50.0);
const CALM_PROBES: (Nanos, f64) = (60 * SECOND, 200.0);

/// Routes that are judged together, and their bound if they have one.
#[derive(Debug)]
pub(super) struct Lane {
    goal: Goal,
    onset: Onset,
    jump: Jump,
    bound: Option<Bound>,
    in_flight: InFlight,
    /// Requests that have passed the bound, and are waiting for a shared store.
    pub(super) expected: u32,
    levels: PriorityHistory,
    neighbours: Neighbours,
    fairness: Fairness,
    plateau: Plateau,
    samples: Samples,
    /// The last sample's latency in seconds, and when the newest that has been read began.
    latency: f64,
    sampled_at: Nanos,
    answered_at: Nanos,
    probed_at: Nanos,
}

impl Lane {
    /// A lane that takes over `in_flight` requests. `rest` is their usual latency, if that is known.
    pub(super) fn new(target: Nanos, in_flight: u32, rest: Option<f64>, now: Nanos) -> Self {
        Self {
            goal: Goal::new(seconds(target), rest),
            onset: Onset::default(),
            jump: if rest.is_some() { Jump::OnTime } else { Jump::None },
            bound: None,
            in_flight: InFlight::new(target / 4, in_flight, now),
            expected: 0,
            levels: PriorityHistory::default(),
            neighbours: Neighbours::default(),
            fairness: Fairness::default(),
            plateau: Plateau::default(),
            samples: Samples::default(),
            latency: 0.0,
            sampled_at: 0,
            answered_at: now,
            probed_at: now,
        }
    }

    pub(super) fn is_bounded(&self) -> bool {
        self.bound.is_some()
    }

    /// Whether it has learnt nothing that would be lost with it.
    pub(super) fn is_plain(&self) -> bool {
        !self.is_bounded() && !self.goal.is_raised()
    }

    pub(super) fn is_of_one_priority(&self, now: Nanos) -> bool {
        self.levels.are_alike_since(self.lately(now))
    }

    pub(super) fn in_flight(&self) -> u32 {
        self.in_flight.count()
    }

    /// Its latency, if it has a backlog that other lanes may be waiting behind.
    pub(super) fn congestion(&self, now: Nanos) -> Option<f64> {
        // A slow lane's samples come late, and under a bound its oldest request tells sooner.
        let oldest = self.in_flight.oldest().filter(|_| self.is_bounded());
        let age = oldest.map_or(0.0, |began| seconds(now.saturating_sub(began)));
        let latency = self.latency_now(now).max(age);
        let is_congested = self.is_shedding(now) || latency > self.goal.deadline();
        (is_congested && self.load() > LIGHT_LOAD).then_some(latency)
    }

    pub(super) fn report(&self, now: Nanos) -> LaneReport {
        let latency = self.latency_now(now);
        let lately = self.lately(now);
        LaneReport {
            latency,
            is_bounded: self.is_bounded(),
            wait: latency - self.goal.rest(),
            wanted_wait: self.goal.wanted_wait(),
            highest: self.levels.admitted_since(lately).last(),
            lowest: self.levels.admitted_since(lately).next(),
            shed: self.levels.shed_since(lately).last(),
            can_give: self.load() > 1.0,
        }
    }

    pub(super) fn set_neighbours(&mut self, neighbours: Neighbours, now: Nanos) {
        let neighbours = neighbours.remembering(&self.neighbours, now);
        self.goal.wait_allowed = neighbours.wait_allowed;
        self.neighbours = neighbours;
    }

    /// The requests a second that it allows or, with no bound, has lately served.
    pub(super) fn rate(&self, now: Nanos) -> f64 {
        match &self.bound {
            Some(_) if self.is_silent(now) && self.in_flight() > 0 => 1.0 / seconds(TRICKLE),
            Some(bound) => bound.limit() / self.latency.max(self.goal.aim()),
            None => {
                self.onset.throughput() / seconds(now.saturating_sub(self.answered_at)).max(1.0)
            }
        }
    }

    pub(super) fn has_room(&self, work: Work, now: Nanos) -> bool {
        if self.is_in_the_way() && work.priority == Priority::Low {
            return false;
        }
        let Some(bound) = self.bound.as_ref().map(Bound::limit) else { return true };
        // Light clients may go beyond the limit, so heavy ones meet it first. A small bound leaves them
        // little, or no cut could ever show a slow service for what it is.
        let allowance = self.fairness.lightness(work) * (bound / 4.0 + 4.0).min(bound);
        let limit = match self.levels.precedence(work.priority, bound, &self.neighbours) {
            Precedence::Behind => (bound * self.goal.busy_share() + allowance / 4.0).max(1.0),
            Precedence::Cut => bound + allowance,
            Precedence::Delayed => {
                let at_twice_the_deadline = 2.0 * self.goal.deadline() * self.onset.throughput();
                headroom(work.priority, bound).max(at_twice_the_deadline) + allowance
            }
            Precedence::Ahead(limit) => limit + allowance,
        };
        let is_trickle = self.expected == 0
            && self.is_silent(now)
            && now >= self.in_flight.newest() + self.goal.at_least(TRICKLE);
        self.load() + f64::from(self.expected) + 1.0 <= limit || is_trickle
    }

    /// Whether its low requests are kept out for another lane's sake. One at a time still measures the wait.
    pub(super) fn is_in_the_way(&self) -> bool {
        self.neighbours.is_in_the_way && self.in_flight() > 0
    }

    /// Keeps the bound of a lane that others are giving way to, though it sheds nothing itself.
    pub(super) fn keep_bound(&mut self, now: Nanos) {
        if let Some(bound) = &mut self.bound {
            bound.count_shed(now);
        }
    }

    pub(super) fn shed(&mut self, work: Work, now: Nanos) {
        self.levels.count_shed(work.priority, now);
        self.keep_bound(now);
    }

    /// `began` is later than that of any request before it.
    pub(super) fn begin(&mut self, work: Work, began: Nanos) {
        self.levels.count_admitted(work.priority, began);
        self.fairness.record(work, began);
        self.in_flight.add(began);
        self.samples.begin(began, self.in_flight(), from_seconds(self.goal.deadline() / 4.0));
        if let Some(bound) = &mut self.bound {
            bound.count_admitted();
        }
    }

    pub(super) fn end(&mut self, began: Nanos, ending: Ending, now: Nanos) {
        let latency = Some(seconds(now.saturating_sub(began)))
            .filter(|&latency| self.goal.note(ending, latency));
        if let Some(latency) = latency {
            self.jump.note(ending, latency, &self.goal, self.bound.is_some());
        }
        self.samples.end(began, latency, matches!(ending, Ending::ServerError | Ending::Abandoned));
        if self.in_flight.remove(began) && latency.is_some() {
            self.answered_at = now;
            self.onset.count_reply();
        }
    }

    /// Takes out a request whose route has moved to another lane.
    pub(super) fn forget(&mut self, began: Nanos) {
        self.in_flight.remove(began);
        self.samples.end(began, None, false);
    }

    /// Starts afresh, because the route that its measurements were of has left.
    pub(super) fn restart(&mut self, now: Nanos) {
        self.write_off(now + 1);
        self.lift();
    }

    /// Takes on the bound of the lane that its route has left, which may have the same workers. Its first
    /// sample may then meet a backlog, so the `quickest` reply that the route has had is taken for its rest.
    pub(super) fn inherit_bound(&mut self, from: &Self, quickest: Option<f64>, now: Nanos) {
        self.bound = from.bound.as_ref().map(|bound| Bound::steady(bound.limit(), now));
        if let Some(latency) = quickest.filter(|_| self.is_bounded() && self.goal.is_new()) {
            self.goal.accept(latency, now);
        }
    }

    pub(super) fn take_reading(&mut self, now: Nanos) -> Option<Reading> {
        self.samples.take_reading(now)
    }

    pub(super) fn act_on(&mut self, reading: &Reading, ahead: WhoIsAhead, now: Nanos) {
        if reading.is_outlier && !self.is_bounded() && !self.goal.is_missed(reading) {
            return;
        }
        self.latency = reading.latency;
        self.sampled_at = self.sampled_at.max(reading.began);
        self.onset.measure_throughput(now);
        // Requests that so many others have passed are long polls or stuck, and not a backlog.
        let horizon = from_seconds(reading.latency.max(self.goal.deadline()));
        self.write_off(reading.began.saturating_sub(horizon));

        if self.goal.is_slow_from_the_start(reading) {
            self.controls(now).accept(reading.least_latency);
            self.lift();
        } else if let Some(bound) = self.bound.as_mut().filter(|bound| bound.is_from_stall())
            && ahead == WhoIsAhead::Nobody
            && self.jump.explains(reading)
        {
            // The samples that are still out stay, since they show how much load it bears.
            self.goal.accept(reading.latency, now);
            bound.regrow_from(reading);
        } else if let Some(bound) = self.bound.take() {
            if self.goal.is_new() {
                self.goal.observe(reading, false);
            }
            let ahead = self.still_ahead(ahead, reading, now);
            match bound.steer(reading, ahead, &mut self.controls(now)) {
                Some(bound) => self.bound = Some(bound),
                None => self.lift(),
            }
        } else {
            self.watch(reading, now);
        }
        self.probe_if_due(reading, now);
    }

    /// Does what needs no replies: cuts if they have stopped, and lifts the bound of an idle lane.
    pub(super) fn check_silence(&mut self, now: Nanos) {
        let load = self.load();
        if load == 0.0 && now >= self.answered_at.max(self.in_flight.newest()) + LONG_CALM {
            self.lift();
        } else if !self.is_bounded()
            && Onset::is_worth_checking(load)
            && (self.samples.stalls(self.sampled_at, now))
                .any(|stall| self.onset.is_stalled(&stall, &self.goal, load))
        {
            self.bound = Some(Bound::blind(load, &mut self.controls(now)));
        }
    }

    /// Who is to blame for a sample's latency. Load that this lane cannot cut stops being an excuse once
    /// latency has been level for long.
    fn still_ahead(&mut self, ahead: WhoIsAhead, reading: &Reading, now: Nanos) -> WhoIsAhead {
        let highest = self.levels.admitted_since(reading.began).last();
        let is_behind_lower = highest.is_some_and(|level| self.neighbours.serve_below(level));
        let is_level = self.plateau.has_lasted(reading, now);
        match ahead {
            _ if ahead != WhoIsAhead::Uncounted && !is_behind_lower => ahead,
            _ if is_level => WhoIsAhead::Nobody,
            _ => WhoIsAhead::Uncounted,
        }
    }

    /// With no bound, looks for a reason to have one.
    fn watch(&mut self, reading: &Reading, now: Nanos) {
        let is_late = self.goal.is_missed(reading);
        let load = self.load();
        let is_overloaded = self.onset.observe(reading, &self.goal, load);
        if self.onset.is_late_again()
            && reading.load <= LIGHT_LOAD
            && reading.failed_after.is_none()
        {
            self.controls(now).accept(reading.latency);
            return self.onset.reset(reading.load);
        }
        self.goal.observe(reading, !is_late);
        if is_overloaded {
            self.bound = Some(Bound::after(reading, &mut self.controls(now)));
        } else if !is_late {
            self.goal.end_overload();
        }
    }

    /// Halves the load now and then, to see whether the latency at rest has changed.
    fn probe_if_due(&mut self, reading: &Reading, now: Nanos) {
        let (interval, latencies) = match &self.bound {
            Some(bound) if bound.is_probing() => return,
            _ if self.goal.is_missed(reading) || reading.load < 2.0 * LIGHT_LOAD => return,
            Some(_) if self.is_shedding(now) => BUSY_PROBES,
            _ if self.goal.is_raised() && self.goal.has_been_met() => CALM_PROBES,
            _ => return,
        };
        let last = self.probed_at.max(self.goal.accepted_at());
        // All lanes probe at the same moments, so that one's backlog is not taken for another's rest.
        if now >= (last + from_seconds(latencies * self.goal.rest()) + 1).next_multiple_of(interval)
        {
            let limit = self.bound.as_ref().map_or(3.0 * reading.load, Bound::limit);
            self.bound = Some(Bound::probe(reading, limit, &mut self.controls(now)));
            self.probed_at = now;
        }
    }

    fn controls(&mut self, now: Nanos) -> Controls<'_> {
        let is_mixed = !self.is_of_one_priority(now);
        Controls { goal: &mut self.goal, samples: &mut self.samples, is_mixed, now }
    }

    fn write_off(&mut self, moment: Nanos) {
        self.in_flight.write_off(moment);
        self.samples.write_off(moment);
    }

    fn lift(&mut self) {
        self.bound = None;
        self.plateau = Plateau::default();
        self.onset.reset(self.load());
        self.goal.end_overload();
    }

    /// Since when requests still tell which priorities it has.
    fn lately(&self, now: Nanos) -> Nanos {
        now.saturating_sub(from_seconds(2.0 * self.latency).max(SECOND))
    }

    /// The last sample's latency, or the age of a later one that has stalled.
    fn latency_now(&self, now: Nanos) -> f64 {
        let stalls = self.samples.stalls(self.sampled_at, now);
        stalls.map(|stall| stall.age).fold(self.latency, f64::max)
    }

    fn load(&self) -> f64 {
        self.in_flight().into()
    }

    fn is_shedding(&self, now: Nanos) -> bool {
        self.bound.as_ref().is_some_and(|bound| bound.is_shedding(&self.goal, now))
    }

    fn is_silent(&self, now: Nanos) -> bool {
        seconds(now.saturating_sub(self.answered_at)) > self.goal.deadline()
    }
}
