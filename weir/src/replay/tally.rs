//! Counts of the decisions, by rule, client, route and time.

use std::time::Duration;

use foldhash::HashMap;
use tower_weir::{Decision, Outcome};

use super::clients::{Client, ClientId};
use super::read::Reading;
use super::record::{Micros, SECOND};
use super::routes::RouteCounts;

const MAX_INTERVALS: u64 = 150;

/// The running totals of a replay.
pub(super) struct Results {
    pub(super) intervals: Intervals,
    /// The decisions as a whole.
    pub(super) total: Tally,
    /// In the order of the rules.
    pub(super) rules: Vec<Tally>,
    pub(super) requests_by_interval: Vec<u64>,
    pub(super) routes: RouteCounts,
    pub(super) clients: Vec<Client>,
    /// The most requests from all clients in any second, minute and hour.
    pub(super) peaks: [u64; 3],
}

/// The log's time, cut into equal parts of a round length.
#[derive(Clone, Copy)]
pub(super) struct Intervals {
    pub(super) start: Micros,
    pub(super) length: Micros,
    count: usize,
}

/// What one rule did, or all of them.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) requests: u64,
    pub(super) refused: u64,
    pub(super) delayed: u64,
    pub(super) longest_delay: Duration,
    pub(super) clients: HashMap<ClientId, Harm>,
    /// The requests that were refused or delayed.
    pub(super) routes: RouteCounts,
    /// Empty until one has been refused or delayed.
    pub(super) by_interval: Vec<Harm>,
    /// When the first and the last were.
    pub(super) span: Option<(Micros, Micros)>,
}

/// How many of one client's requests were refused or delayed.
#[derive(Default, Clone, Copy)]
pub(super) struct Harm {
    pub(super) refused: u64,
    pub(super) delayed: u64,
}

/// Whose request it was, and when.
pub(super) struct Visit<'a> {
    pub(super) time: Micros,
    pub(super) client: Option<ClientId>,
    pub(super) route: &'a [u8],
}

impl Results {
    pub(super) fn new(reading: &Reading, rules: usize) -> Self {
        let intervals = Intervals::covering(reading);
        Self {
            intervals,
            total: Tally::default(),
            rules: (0..rules).map(|_| Tally::default()).collect(),
            requests_by_interval: vec![0; intervals.count],
            routes: RouteCounts::default(),
            clients: Vec::new(),
            peaks: [0; 3],
        }
    }

    pub(super) fn count(
        &mut self,
        visit: &Visit,
        decision: &Decision,
        rule_indices: &HashMap<&str, usize>,
    ) {
        self.requests_by_interval[self.intervals.index(visit.time)] += 1;
        self.routes.add(visit.route);
        let is_refused = decision.refusal().is_some();
        let delay = Some(decision.delay()).filter(|delay| !delay.is_zero());
        self.total.count(visit, is_refused, delay, self.intervals);
        for status in decision.statuses() {
            // A rule delays only a request that no other refuses.
            let is_delayed = status.outcome() == Outcome::Delayed && !is_refused;
            let tally = &mut self.rules[rule_indices[status.rule()]];
            let delay = is_delayed.then(|| decision.delay());
            tally.count(visit, status.outcome() == Outcome::Refused, delay, self.intervals);
        }
    }
}

impl Tally {
    fn count(
        &mut self,
        visit: &Visit,
        is_refused: bool,
        delay: Option<Duration>,
        intervals: Intervals,
    ) {
        self.requests += 1;
        if !is_refused && delay.is_none() {
            return;
        }
        let harm = Harm { refused: is_refused.into(), delayed: delay.is_some().into() };
        self.refused += harm.refused;
        self.delayed += harm.delayed;
        self.longest_delay = self.longest_delay.max(delay.unwrap_or_default());
        self.span = Some((self.span.map_or(visit.time, |(first, _)| first), visit.time));
        self.routes.add(visit.route);
        self.by_interval.resize(intervals.count, Harm::default());
        self.by_interval[intervals.index(visit.time)].add(harm);
        if let Some(client) = visit.client {
            self.clients.entry(client).or_default().add(harm);
        }
    }
}

impl Harm {
    fn add(&mut self, other: Self) {
        self.refused += other.refused;
        self.delayed += other.delayed;
    }
}

impl Intervals {
    fn covering(reading: &Reading) -> Self {
        const DAY: u64 = 86_400;
        let round = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1_800, 3_600, 7_200, 21_600, 43_200, DAY];
        let least = (reading.last - reading.first).div_ceil(MAX_INTERVALS * SECOND);
        let seconds =
            round.into_iter().find(|&it| it >= least).unwrap_or(least.next_multiple_of(DAY));
        let length = seconds * SECOND;
        let start = reading.first - reading.first % length;
        let count = (reading.last - start) / length + 1;
        Self { start, length, count: count as usize }
    }

    fn index(self, time: Micros) -> usize {
        ((time - self.start) / self.length) as usize
    }
}
