//! Which lane a request takes.
//!
//! Routes start in one common lane, which suits any number that share their workers. A route gets a
//! lane of its own when it stands out: it is late while the others are quick, or quick while they are
//! being shed.

use std::collections::HashMap;
use std::hash::BuildHasherDefault;

use super::bound::WhoIsAhead;
use super::lane::Lane;
use super::neighbours::Neighbours;
use super::uncounted::Uncounted;
use super::work::{Ending, Work};
use crate::clock::{Nanos, SECOND, seconds};
use crate::control::priority::Priority;

/// Further routes are taken for requests that have none.
const MAX_ROUTES: usize = 4_096;
/// Further routes stay in the common lane.
const MAX_LANES: usize = 64;
/// A route stands out after this many replies in a row, or with this many requests unanswered.
const EVIDENCE: u32 = 8;
/// Latencies are unlike if one is this many times the other.
const UNLIKE: Nanos = 4;
/// A route whose lane has had nothing to do for this long goes back to the common one.
const TENURE: Nanos = 10 * SECOND;
/// Lanes hear of each other's priorities this many times in the span of the target.
const ROUNDS: Nanos = 8;
const COMMON: usize = 0;
/// The weight of each request in a mean.
const SMOOTHING: f64 = 0.05;

/// One rule's lanes, and the routes that are in each.
#[derive(Debug)]
pub(super) struct RouteLanes {
    target: Nanos,
    /// A route's hash is of the router's own text, so no client can choose it.
    routes: HashMap<u32, Route, BuildHasherDefault<ahash::AHasher>>,
    /// The common lane first, and then each of the others with its route.
    lanes: Vec<(u32, Lane)>,
    /// Times are counted from here.
    origin: Nanos,
    newest: Nanos,
    mean_cost: Option<f64>,
    /// The common lane's last reply, and the last one before it on another route.
    latest: [Option<TimedReply>; 2],
    uncounted: Uncounted,
    /// When the lanes next hear of each other. `None` while all requests have been normal.
    next_round: Option<Nanos>,
}

/// A reply's route and latency, and when it came.
#[derive(Debug, Clone, Copy)]
struct TimedReply {
    route: u32,
    latency: Nanos,
    at: Nanos,
}

/// One route's lane, and how its recent replies compare with that lane's.
#[derive(Debug, Default)]
struct Route {
    lane: usize,
    in_flight: u32,
    expected: u32,
    /// Replies in a row that were far slower than the other routes' and late, or far quicker.
    slow_run: u32,
    quick_run: u32,
    /// When it last had a reply, or last had nothing in flight.
    silent_since: Nanos,
    /// In seconds: the mean of its replies that were on time.
    usual_latency: Option<f64>,
    /// In seconds: the least that a success has taken.
    quickest: Option<f64>,
    /// When its own lane was last of use.
    needed_at: Nanos,
}

/// What a request keeps while it is with the service.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ticket {
    route: u32,
    began: Nanos,
    began_in_common: bool,
}

impl RouteLanes {
    pub(super) fn new(target: Nanos, now: Nanos) -> Self {
        Self {
            target,
            routes: HashMap::default(),
            lanes: vec![(0, Lane::new(target, 0, None, 0))],
            origin: now,
            newest: 0,
            mean_cost: None,
            latest: [None; 2],
            uncounted: Uncounted::default(),
            next_round: None,
        }
    }

    pub(super) fn target(&self) -> Nanos {
        self.target
    }

    pub(super) fn is_bounded(&self) -> bool {
        self.lanes.iter().any(|(_, lane)| lane.is_bounded())
    }

    pub(super) fn admits(&mut self, work: Work, now: Nanos) -> bool {
        let lane = self.lane_of(work.route);
        let now = now.saturating_sub(self.origin);
        self.update(lane, now);
        self.introduce_neighbours(now);
        if self.lanes[lane].1.has_room(work, now) {
            return true;
        }
        let id = self.id_of(work.route);
        if lane == COMMON
            && (self.is_slow_alone(id, now) || self.is_quick_alone(id, now))
            && self.open_lane(id, now)
        {
            return true;
        }
        self.lanes[lane].1.shed(work, now);
        false
    }

    /// Counts a request that has been admitted but has not begun, or stops counting it.
    pub(super) fn expect(&mut self, route: u32, change: i32) {
        let route = self.routes.entry(self.id_of(route)).or_default();
        route.expected = route.expected.saturating_add_signed(change);
        let lane = &mut self.lanes[route.lane].1;
        lane.expected = lane.expected.saturating_add_signed(change);
    }

    pub(super) fn begin(&mut self, work: Work, now: Nanos) -> Ticket {
        let now = now.saturating_sub(self.origin);
        let mean_cost = self.mean_cost.get_or_insert(work.cost.into());
        *mean_cost += SMOOTHING * (f64::from(work.cost) - *mean_cost);

        if work.priority != Priority::Normal {
            self.next_round.get_or_insert(now);
        }

        let id = self.id_of(work.route);
        if self.lane_of(id) == COMMON && self.is_slow_alone(id, now) {
            self.open_lane(id, now);
        }
        // Threads can arrive out of order, and a request is known by its start.
        self.newest = now.max(self.newest + 1);
        let began = self.newest;
        let route = self.routes.entry(id).or_default();
        if route.in_flight == 0 {
            route.silent_since = began;
        }
        route.in_flight += 1;
        let lane = route.lane;
        self.lanes[lane].1.begin(work, began);
        self.update(lane, began);
        Ticket { route: id, began, began_in_common: lane == COMMON }
    }

    pub(super) fn end(&mut self, ticket: Ticket, ending: Ending, now: Nanos) {
        let now = now.saturating_sub(self.origin);
        let Some(route) = self.routes.get_mut(&ticket.route) else { return };
        route.in_flight -= 1;
        let lane = route.lane;
        if lane == COMMON {
            self.compare(ticket, ending, now);
        } else if ticket.began_in_common {
            self.lanes[COMMON].1.forget(ticket.began);
        }
        self.lanes[lane].1.end(ticket.began, ending, now);
        self.update(lane, now);
        if lane != COMMON {
            self.close_if_unused(lane, now);
        }
    }

    /// Takes in the reply to a request that the rule did not count.
    pub(super) fn end_uncounted(&mut self, latency: Nanos, now: Nanos) {
        let now = now.saturating_sub(self.origin);
        if latency > self.target / UNLIKE {
            self.uncounted.record(seconds(latency), now);
        }
        // The rule's own requests may have stopped, and its bounds must still be lifted.
        if now > self.newest + SECOND {
            (0..self.lanes.len()).for_each(|lane| self.update(lane, now));
        }
    }

    /// The units a second that are allowed, if any lane has a bound.
    pub(super) fn rate(&mut self, now: Nanos) -> Option<f64> {
        let now = now.saturating_sub(self.origin);
        (0..self.lanes.len()).for_each(|lane| self.update(lane, now));
        let requests: f64 = self.lanes.iter().map(|(_, lane)| lane.rate(now)).sum();
        self.is_bounded().then(|| requests * self.mean_cost.unwrap_or(1.0))
    }

    fn id_of(&self, route: u32) -> u32 {
        if self.routes.len() < MAX_ROUTES || self.routes.contains_key(&route) { route } else { 0 }
    }

    fn lane_of(&self, route: u32) -> usize {
        self.routes.get(&self.id_of(route)).map_or(COMMON, |route| route.lane)
    }

    fn update(&mut self, lane: usize, now: Nanos) {
        while let Some(reading) = self.lanes[lane].1.take_reading(now) {
            let ahead = self.ahead_of(lane, reading.latency, now);
            self.lanes[lane].1.act_on(&reading, ahead, now);
        }
        self.lanes[lane].1.check_silence(now);
    }

    fn introduce_neighbours(&mut self, now: Nanos) {
        if self.next_round.is_none_or(|due| now < due) {
            return;
        }
        self.next_round = Some(now + self.target / ROUNDS);

        let reports: Vec<_> = self.lanes.iter().map(|(_, lane)| lane.report(now)).collect();
        for (index, (_, lane)) in self.lanes.iter_mut().enumerate() {
            let others = reports[..index].iter().chain(&reports[index + 1..]);
            lane.set_neighbours(Neighbours::of(&reports[index], others), now);
        }
        if self.lanes.iter().any(|(_, lane)| lane.is_in_the_way()) {
            let needy =
                self.lanes.iter_mut().zip(&reports).filter(|(_, report)| report.needs_way());
            needy.for_each(|((_, lane), _)| lane.keep_bound(now));
        }
    }

    fn ahead_of(&self, lane: usize, latency: f64, now: Nanos) -> WhoIsAhead {
        let others = self.lanes.iter().enumerate().filter(|&(index, _)| index != lane);
        let mut backlogs = others.filter_map(|(_, (_, other))| other.congestion(now));
        if backlogs.any(|theirs| theirs >= latency / 2.0) {
            if self.next_round.is_none() { WhoIsAhead::Peers } else { WhoIsAhead::OtherLanes }
        } else if self.uncounted.could_explain(latency, now) {
            WhoIsAhead::Uncounted
        } else {
            WhoIsAhead::Nobody
        }
    }

    /// Notes how a reply in the common lane stands to the other routes' latest.
    fn compare(&mut self, ticket: Ticket, ending: Ending, now: Nanos) {
        let latency = now.saturating_sub(ticket.began);
        if ending != Ending::Success && latency <= self.target {
            return;
        }

        let others = self.latency_of_others(ticket.route, ticket.began);
        let Some(route) = self.routes.get_mut(&ticket.route) else { return };
        route.silent_since = now;
        if let Some(others) = others {
            let run = |run: u32, goes_on: bool| if goes_on { run.saturating_add(1) } else { 0 };
            route.slow_run =
                run(route.slow_run, latency > self.target.max(UNLIKE.saturating_mul(others)));
            route.quick_run = run(route.quick_run, latency < others / UNLIKE);
        }
        if ending == Ending::Success {
            route.quickest = Some(seconds(latency).min(route.quickest.unwrap_or(f64::MAX)));
        }
        if latency <= self.target {
            let usual = route.usual_latency.get_or_insert(seconds(latency));
            *usual += SMOOTHING * (seconds(latency) - *usual);
        }

        if self.latest[0].is_some_and(|latest| latest.route != ticket.route) {
            self.latest[1] = self.latest[0];
        }
        self.latest[0] = Some(TimedReply { route: ticket.route, latency, at: now });
    }

    /// That of the last reply on any other route, if it came at about `moment` or since.
    fn latency_of_others(&self, route: u32, moment: Nanos) -> Option<Nanos> {
        let latest = self.latest.iter().flatten().find(|latest| latest.route != route)?;
        (latest.at + self.target >= moment).then_some(latest.latency)
    }

    fn is_slow_alone(&self, id: u32, now: Nanos) -> bool {
        let Some(route) = self.routes.get(&id) else { return false };
        let silence = now.saturating_sub(route.silent_since);
        let is_stalled = route.in_flight >= EVIDENCE
            && silence > self.target
            && self
                .latency_of_others(id, route.silent_since + 2 * self.target)
                .is_some_and(|others| others < silence / UNLIKE);
        is_stalled || route.slow_run >= EVIDENCE
    }

    fn is_quick_alone(&self, id: u32, now: Nanos) -> bool {
        let Some(route) = self.routes.get(&id) else { return false };
        let is_recent = now < route.silent_since + self.target;
        is_recent && route.quick_run >= EVIDENCE
    }

    /// False if there are too many.
    fn open_lane(&mut self, id: u32, now: Nanos) -> bool {
        let Some(route) = self.routes.get_mut(&id).filter(|_| self.lanes.len() <= MAX_LANES) else {
            return false;
        };
        // The new lane tells the requests that it takes over from its own by their start.
        self.newest = self.newest.max(now);
        let now = self.newest;
        let common = &mut self.lanes[COMMON].1;
        common.expected -= route.expected;
        let mut lane = Lane::new(self.target, route.in_flight, route.usual_latency, now);
        if route.slow_run >= EVIDENCE {
            lane.inherit_bound(common, route.quickest, now);
        }
        // A quick route leaves a backlog behind it, and one with a priority leaves the routes that it kept out.
        let was_the_cause = route.quick_run < EVIDENCE && common.is_of_one_priority(now);
        if was_the_cause && route.in_flight > common.in_flight() / 2 {
            common.restart(now);
        }
        (route.lane, route.needed_at) = (self.lanes.len(), now);
        (route.slow_run, route.quick_run) = (0, 0);
        lane.expected = route.expected;
        self.lanes.push((id, lane));
        true
    }

    fn close_if_unused(&mut self, index: usize, now: Nanos) {
        let (id, lane) = &self.lanes[index];
        let Some(route) = self.routes.get_mut(id) else { return };
        if !lane.is_plain() {
            route.needed_at = now;
        } else if route.in_flight + route.expected == 0 && now > route.needed_at + TENURE {
            route.lane = COMMON;
            self.lanes.swap_remove(index);
            if let Some(moved) = self.lanes.get(index).and_then(|(id, _)| self.routes.get_mut(id)) {
                moved.lane = index;
            }
        }
    }
}
