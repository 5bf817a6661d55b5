//! The services and traffic that the adaptive rule is held to. `benches/overload.rs` prints their table.
//!
//! Unless one says otherwise, a pool has 8 workers that take 20 ms, so it does 400 requests a second.

use std::ops::Range;
use std::time::Duration;

use tower_weir::{Adaptive, Key, Quota, RateLimitBuilder, RateLimitLayer, Rule};

use super::simulation::{Clients, Job, Outcome, Pool, simulate};

pub(crate) struct Workload {
    pub(crate) name: String,
    pub(crate) clients: Box<dyn Fn() -> Vec<Clients>>,
    pub(crate) rule: Rule,
    /// In seconds: how long a reply may take and still be good, and the time that is measured.
    pub(crate) deadline: f64,
    pub(crate) measured: Range<f64>,
}

pub(crate) fn adaptive(target_ms: u64) -> Rule {
    let by_latency = Adaptive::latency(Duration::from_millis(target_ms));
    Rule::new("overload", Quota::per_second(5_000)).adaptive(by_latency)
}

impl Workload {
    pub(crate) fn new(
        name: impl Into<String>,
        clients: impl Fn() -> Vec<Clients> + 'static,
    ) -> Self {
        let (name, clients) = (name.into(), Box::new(clients));
        Self { name, clients, rule: adaptive(100), deadline: 0.25, measured: 5.0..20.0 }
    }

    pub(crate) fn run_under(&self, rule: Option<Rule>, seed: u64) -> Outcome {
        let limits = rule.into_iter().fold(RateLimitLayer::builder(), RateLimitBuilder::rule);
        simulate(limits, (self.clients)(), self.measured.end, seed)
    }

    pub(crate) fn goodput(&self, outcome: &Outcome) -> f64 {
        outcome.goodput(self.measured.clone(), self.deadline)
    }
}

pub(crate) fn steady(load: f64) -> Workload {
    let name = format!("{load} times capacity");
    Workload::new(name, move || vec![Clients::new(400.0 * load, Pool::new(8).taking(20.0))])
}

/// Pareto times with a mean of 20 ms, of which one in a thousand is over 0.4 s.
pub(crate) fn heavy_tail(load: f64) -> Workload {
    let pareto = |job: Job| (9.5 / job.random.powf(1.0 / 1.85)).min(3_000.0);
    let name = format!("heavy-tailed work, {load} times capacity");
    Workload::new(name, move || vec![Clients::new(400.0 * load, Pool::new(8).working(pareto))])
}

/// From a tenth of capacity to twice it, and back, in 30 s.
pub(crate) fn daily_cycle() -> Workload {
    let rate = |time: f64| 420.0 - 380.0 * (time * std::f64::consts::TAU / 30.0).cos();
    let clients = move || vec![Clients::varying(rate, Pool::new(8).taking(20.0))];
    Workload { measured: 0.0..60.0, ..Workload::new("a daily cycle up to twice capacity", clients) }
}

/// A spike of 3 s, and then 80% of capacity from clients that wait 0.5 s and try four times.
pub(crate) fn retry_storm() -> Workload {
    Workload::new("a retry storm after a spike", || {
        let rate = |time| if time < 3.0 { 1_200.0 } else { 320.0 };
        let clients = Clients::varying(rate, Pool::new(8).taking(20.0));
        vec![Clients { patience: Some(Duration::from_millis(500)), retries: 3, ..clients }]
    })
}

/// The first route does 50 a second and is offered 100. The second takes 2 ms.
pub(crate) fn one_costly_route(percent: f64) -> Workload {
    Workload::new(format!("one overloaded route, {percent}% of the traffic"), move || {
        vec![
            Clients::new(100.0, Pool::new(1).taking(20.0)).on("/costly"),
            Clients::new(100.0 * (100.0 - percent) / percent, Pool::unlimited().taking(2.0)),
        ]
    })
}

/// Their capacities are 50 and 400 a second.
pub(crate) fn two_costly_routes() -> Workload {
    Workload::new("two overloaded routes, each with its own workers", || {
        vec![
            Clients::new(500.0, Pool::new(1).taking(20.0)).on("/a"),
            Clients::new(600.0, Pool::new(8).taking(20.0)).on("/b"),
        ]
    })
}

/// The routes take from 10 to 30 ms.
pub(crate) fn routes_on_one_pool(routes: u32) -> Workload {
    Workload::new(format!("{routes} routes on one pool, 3 times capacity"), move || {
        let pool = Pool::new(8);
        let route = |index: u32| {
            let milliseconds = 10.0 + 20.0 * f64::from(index) / f64::from(routes - 1);
            Clients::new(1_200.0 / f64::from(routes), pool.taking(milliseconds))
                .on(format!("/{index}"))
        };
        (0..routes).map(route).collect()
    })
}

/// The first route takes 10 ms and the second 200 ms. The second alone would fill the pool twice.
pub(crate) fn quick_and_slow_on_one_pool(quick_rate: f64) -> Workload {
    let clients = move || {
        let pool = Pool::new(8);
        vec![
            Clients::new(quick_rate, pool.taking(10.0)),
            Clients::new(80.0, pool.taking(200.0)).on("/slow"),
        ]
    };
    let workload = Workload::new(
        format!("a 200 ms route fills the pool; a quick one gets {quick_rate} a second"),
        clients,
    );
    Workload { deadline: 0.5, measured: 5.0..45.0, ..workload }
}

/// The first clients are the ordinary ones. One request in twenty takes 30 s.
pub(crate) fn long_polls(load: f64, route: &'static str) -> Workload {
    let clients = move || {
        vec![
            Clients::new(380.0 * load, Pool::new(8).taking(20.0)),
            Clients::new(20.0 * load, Pool::unlimited().taking(30_000.0)).on(route),
        ]
    };
    let place = if route == "/" { "the same route" } else { "their own route" };
    let name = format!("long polls on {place}, {load} times capacity");
    Workload {
        measured: 0.0..if load < 1.0 { 150.0 } else { 40.0 },
        ..Workload::new(name, clients)
    }
}

/// From second 5 on, what took 20 ms takes 300, whatever the load. With `varies`, that is the mean.
pub(crate) fn slow_downstream(rate: f64, varies: bool) -> Workload {
    let milliseconds = move |job: Job| {
        let mean = if job.time < 5.0 { 20.0 } else { 300.0 };
        if varies { mean * (0.5 - 0.5 * job.random.ln()) } else { mean }
    };
    let clients = move || vec![Clients::new(rate, Pool::unlimited().working(milliseconds))];
    let name = format!("a downstream slows to 300 ms, at {rate} a second");
    Workload { deadline: 2.0, measured: 5.0..25.0, ..Workload::new(name, clients) }
}

/// The same behind the pool, which then does 27 a second.
pub(crate) fn slow_pool() -> Workload {
    let milliseconds = |job: Job| if job.time < 5.0 { 20.0 } else { 300.0 };
    let clients = move || vec![Clients::new(200.0, Pool::new(8).working(milliseconds))];
    let workload = Workload::new("the pool's work slows to 300 ms", clients);
    Workload { deadline: 0.75, measured: 10.0..50.0, ..workload }
}

/// Work takes twice as long with 20 inside. It is offered 600 a second for 20 s, and then 100.
pub(crate) fn thrashing() -> Workload {
    Workload::new("a service that thrashes", || {
        let handler = Pool::new(8).working(|job| 20.0 * (1.0 + job.inside / 20.0));
        vec![Clients::varying(|time| if time < 20.0 { 600.0 } else { 100.0 }, handler)]
    })
}

pub(crate) fn impatient_clients() -> Workload {
    let clients = || {
        let clients = Clients::new(800.0, Pool::new(8).taking(20.0));
        vec![Clients { patience: Some(Duration::from_millis(800)), ..clients }]
    };
    let workload = Workload::new("clients leave at 0.8 s, under a target of 1 s", clients);
    Workload { rule: adaptive(1_000), deadline: 0.8, ..workload }
}

pub(crate) fn many_light_users() -> Workload {
    let clients =
        || vec![Clients { users: 0..2_000, ..Clients::new(800.0, Pool::new(8).taking(20.0)) }];
    let workload = Workload::new("a keyed rule, and 2,000 light users", clients);
    Workload { rule: adaptive(100).key(Key::extension::<u32>()), ..workload }
}

/// The first clients are 100 users at 2 a second. The second is one user at 1,500.
pub(crate) fn one_heavy_user() -> Workload {
    let clients = || {
        let handler = Pool::new(8).taking(20.0);
        vec![
            Clients { users: 1..101, ..Clients::new(200.0, handler.clone()) },
            Clients { users: 0..1, ..Clients::new(1_500.0, handler) },
        ]
    };
    let workload = Workload::new("one heavy user among 100 light ones", clients);
    Workload { rule: adaptive(100).fair_by(Key::extension::<u32>()), ..workload }
}

/// From half of capacity to five times it at second 5, under a quota with a burst of 300,000.
pub(crate) fn sudden_step() -> Workload {
    let rate = |time| if time < 5.0 { 200.0 } else { 2_000.0 };
    let clients = move || vec![Clients::varying(rate, Pool::new(8).taking(20.0))];
    let rule = Rule::new("overload", Quota::per_minute(300_000))
        .adaptive(Adaptive::latency(Duration::from_millis(100)));
    Workload { rule, measured: 5.0..15.0, ..Workload::new("a step to 5 times capacity", clients) }
}
