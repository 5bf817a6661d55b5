//! Traffic of three priorities on one pool. `benches/overload.rs` prints its table.

use std::ops::Range;

use http::StatusCode;
use tower_weir::{Priority, RateLimitBuilder, RateLimitLayer, Rule};

use super::simulation::{Attempt, Clients, Outcome, Pool, simulate};

/// The kinds of client in a mix, by index.
pub(crate) const CHECKOUT: usize = 0;
pub(crate) const BROWSING: usize = 1;
pub(crate) const CRAWLERS: usize = 2;
const ROUTES: [&str; 3] = ["/checkout", "/browse", "/crawl"];

/// Checkout, browsing and crawlers, which share their workers.
#[derive(Clone)]
pub(crate) struct Mix {
    pub(crate) workers: usize,
    /// For each kind: requests a second, and the milliseconds that a worker takes for one.
    pub(crate) rates: [f64; 3],
    pub(crate) work: [f64; 3],
    /// In seconds: how long a reply may take and still be good, and the time that is measured.
    pub(crate) deadline: f64,
    pub(crate) measured: Range<f64>,
}

pub(crate) fn without_priorities(rule: Rule) -> RateLimitBuilder {
    RateLimitLayer::builder().rule(rule)
}

/// A layer with this rule, in which checkout is critical and crawlers are low.
pub(crate) fn with_priorities(rule: Rule) -> RateLimitBuilder {
    without_priorities(rule)
        .route_priority(ROUTES[CHECKOUT], Priority::Critical)
        .route_priority(ROUTES[CRAWLERS], Priority::Low)
}

impl Mix {
    /// These requests a second, on a pool that does 400.
    pub(crate) fn new(rates: [f64; 3]) -> Self {
        Self { workers: 8, rates, work: [20.0; 3], deadline: 0.25, measured: 5.0..25.0 }
    }

    pub(crate) fn clients(&self) -> Vec<Clients> {
        let pool = Pool::new(self.workers);
        let of_kind = |kind: usize| {
            let first = 1_000 * kind as u32;
            // A rate of zero would be an endless gap.
            let clients = Clients::new(self.rates[kind].max(1e-6), pool.taking(self.work[kind]));
            Clients { users: first..first + 100, ..clients.on(ROUTES[kind]) }
        };
        (0..3).map(of_kind).collect()
    }

    pub(crate) fn run(&self, limits: RateLimitBuilder, seed: u64) -> Outcome {
        // Requests that were sent at the very end are given their time too.
        simulate(limits, self.clients(), self.measured.end + 1.0, seed)
    }

    /// Good replies a second.
    pub(crate) fn goodput(&self, outcome: &Outcome) -> f64 {
        outcome.goodput(self.measured.clone(), self.deadline)
    }

    /// The share of one kind's requests that had a good reply. One that never ended counts against it.
    pub(crate) fn in_time(&self, outcome: &Outcome, kind: usize) -> f64 {
        let ended =
            outcome.0.iter().filter(|it| it.kind == kind && self.measured.contains(&it.sent));
        let is_good = |it: &&Attempt| it.status == Some(StatusCode::OK) && it.took <= self.deadline;
        let expected = self.rates[kind] * (self.measured.end - self.measured.start);
        let sent = (ended.clone().count() as f64).max(expected - 4.0 * expected.sqrt());
        ended.filter(is_good).count() as f64 / sent
    }

    /// Browsing's good replies, as a share of what it asks for or, if that is less, of what checkout leaves.
    pub(crate) fn share_of_the_rest(&self, outcome: &Outcome) -> f64 {
        let taken = self.goodput(&outcome.of(CHECKOUT)) * self.work[CHECKOUT];
        let left = (self.workers as f64 * 1_000.0 - taken) / self.work[BROWSING];
        if self.rates[BROWSING] < left {
            return self.in_time(outcome, BROWSING);
        }
        self.goodput(&outcome.of(BROWSING)) / left
    }
}
