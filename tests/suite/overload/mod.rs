//! Adaptive rules, against simulated services on paused time.

mod mixed;
mod simulation;
mod workloads;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use http::{Request, Response};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};
use tower::{Layer, service_fn};
use tower_weir::{Adaptive, Headers, Key, Quota, RateLimitLayer, Rule};

use crate::support::logs::Logs;
use crate::support::*;

/// A fixed pool of workers behind an unbounded queue, with clients that never give up.
struct Simulation {
    layer: RateLimitLayer,
    pool: Arc<Semaphore>,
    /// In milliseconds.
    service_time: Arc<AtomicU64>,
    start: Instant,
    /// When each reply came, its status and how long it took.
    replies: Arc<Mutex<Vec<(Duration, u16, Duration)>>>,
    random: u64,
}

impl Simulation {
    fn new(rule: Rule, workers: usize, service_time: u64) -> Self {
        Self {
            layer: limits().headers(Headers::None).rule(rule).build().unwrap(),
            pool: Arc::new(Semaphore::new(workers)),
            service_time: Arc::new(AtomicU64::new(service_time)),
            start: Instant::now(),
            replies: Arc::default(),
            random: 0x9e37_79b9_7f4a_7c15,
        }
    }

    /// Offers `rate` requests a second from ten users, with random gaps, for `seconds`.
    async fn offer(&mut self, rate: f64, seconds: u64) {
        let (pool, service_time) = (self.pool.clone(), self.service_time.clone());
        let service = self.layer.layer(service_fn(move |_: Request<Body>| {
            let (pool, service_time) = (pool.clone(), service_time.clone());
            async move {
                let _worker = pool.acquire().await.unwrap();
                sleep(ms(service_time.load(Relaxed))).await;
                Ok(Response::new(Body::empty()))
            }
        }));
        let (mut next, end) = (Instant::now(), Instant::now() + secs(seconds));
        while next < end {
            sleep_until(next).await;
            let (sent, start, replies) = (Instant::now(), self.start, self.replies.clone());
            let reply = send(service.clone(), user(self.random % 10));
            tokio::spawn(async move {
                let status = reply.await.status();
                replies.lock().unwrap().push((start.elapsed(), status, sent.elapsed()));
            });
            self.random =
                self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1).rotate_left(23);
            let uniform = ((self.random >> 11) + 1) as f64 / (1_u64 << 53) as f64;
            next += Duration::from_secs_f64(-uniform.ln() / rate);
        }
        sleep_until(end).await;
    }

    /// Successful replies a second within 2.5 times `target`, over the last `seconds`.
    fn goodput(&self, target: Duration, seconds: u64) -> f64 {
        let since = self.start.elapsed() - secs(seconds);
        let good = |(at, status, took): &&(Duration, u16, Duration)| {
            *at >= since && *status == 200 && *took <= target.mul_f64(2.5)
        };
        self.replies.lock().unwrap().iter().filter(good).count() as f64 / seconds as f64
    }

    fn refused(&self) -> usize {
        self.replies.lock().unwrap().iter().filter(|reply| reply.1 != 200).count()
    }

    fn limit(&self) -> u32 {
        self.layer.handle().stats().rules[0].effective_limit
    }
}

fn by_latency(quota: Quota, target: Duration) -> Rule {
    Rule::new("r", quota).adaptive(Adaptive::latency(target))
}

/// Workers, service time and latency target in milliseconds, and the quota as a multiple of capacity.
const SERVICES: [(usize, u64, u64, u32); 11] = [
    (1, 10, 50, 20),
    (1, 50, 200, 2),
    (2, 200, 600, 20),
    (4, 20, 40, 5),
    (2, 5, 15, 20),
    (8, 40, 100, 10),
    (8, 50, 1_000, 20),
    (16, 100, 150, 20),
    (32, 500, 1_000, 20),
    (64, 250, 500, 2),
    (16, 500, 5_000, 20),
];

fn each_service() -> impl Iterator<Item = (Simulation, f64, Duration, String)> {
    SERVICES.into_iter().map(|service @ (workers, service_time, target, multiple)| {
        let capacity = workers as f64 * 1_000.0 / service_time as f64;
        let rule = by_latency(Quota::per_second(capacity as u32 * multiple), ms(target));
        (Simulation::new(rule, workers, service_time), capacity, ms(target), format!("{service:?}"))
    })
}

#[tokio::test(start_paused = true)]
async fn at_five_times_capacity_most_of_it_comes_back_in_good_time() {
    for (mut simulation, capacity, target, name) in each_service() {
        simulation.offer(5.0 * capacity, 60).await;
        let share = simulation.goodput(target, 30) / capacity;
        println!("{name}: {share:.3} of capacity");
        assert!(share >= 0.85, "{name}: {share}");
    }
}

#[tokio::test(start_paused = true)]
async fn below_capacity_nothing_is_refused() {
    for (mut simulation, capacity, _, name) in each_service() {
        simulation.offer(0.7 * capacity, 60).await;
        assert_eq!(simulation.refused(), 0, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn it_follows_capacity_that_halves_and_returns() {
    for ((mut simulation, capacity, target, name), (workers, ..)) in
        each_service().zip(SERVICES).filter(|(_, service)| service.0 > 1)
    {
        simulation.offer(2.0 * capacity, 20).await;
        let half = tokio::spawn(simulation.pool.clone().acquire_many_owned(workers as u32 / 2));
        simulation.offer(2.0 * capacity, 30).await;
        let halved = simulation.goodput(target, 10) / (capacity / 2.0);
        drop(half.await);
        simulation.offer(2.0 * capacity, 30).await;
        let returned = simulation.goodput(target, 10) / capacity;
        println!("{name}: {halved:.3} when halved, {returned:.3} when returned");
        assert!(halved >= 0.85 && returned >= 0.85, "{name}: {halved} and {returned}");
    }
}

#[tokio::test(start_paused = true)]
async fn it_works_with_every_algorithm_and_with_keys() {
    let (quota, target) = (Quota::per_second(1_000), ms(500));
    let rules = [
        quota.fixed_window(),
        quota.sliding_window(10),
        quota.sliding_log(),
        quota.leaky_bucket(100),
        Quota::per_minute(60_000),
    ]
    .map(|quota| by_latency(quota, target));
    for rule in rules
        .into_iter()
        .chain([by_latency(Quota::per_second(200), target).key(Key::header("x-user"))])
    {
        let name = format!("{rule:?}");
        let mut simulation = Simulation::new(rule, 4, 40);
        simulation.offer(500.0, 60).await;
        let goodput = simulation.goodput(target, 30);
        println!("{name}: {goodput:.1} of 100");
        assert!(goodput >= 85.0, "{name}: {goodput}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_adapts_wherever_its_turn_falls() {
    let rule = || by_latency(Quota::per_second(1_000).fixed_window(), ms(500));
    // Windows are aligned to the real date. Built together and started a fifth of a second apart,
    // these cover the whole second whatever that date is.
    let simulations = [(); 5].map(|()| Simulation::new(rule(), 4, 40));
    for mut simulation in simulations {
        sleep(ms(1_200)).await;
        simulation.offer(500.0, 40).await;
        let goodput = simulation.goodput(ms(500), 20);
        assert!(goodput >= 85.0, "{goodput}");
    }
}

#[tokio::test(start_paused = true)]
async fn light_traffic_leaves_the_limit_at_the_quota() {
    let mut simulation = Simulation::new(by_latency(Quota::per_second(200), ms(100)), 8, 10);
    for _ in 0..6 {
        simulation.offer(1.0, 598).await;
        simulation.service_time.store(300, Relaxed);
        simulation.offer(1.0, 2).await;
        simulation.service_time.store(10, Relaxed);
        assert_eq!(simulation.limit(), 200);
    }
    simulation.offer(1.0, 5).await;
    let rig = Rig { layer: simulation.layer, clock: Default::default() };
    assert!((199..=200).contains(&rig.passes(500, anyone()).await));
}

#[tokio::test(start_paused = true)]
async fn hung_handlers_lower_the_limit_and_do_not_hold_it_down() {
    let mut simulation =
        Simulation::new(by_latency(Quota::per_second(1_000), ms(100)), 100_000, 86_400_000);
    simulation.offer(200.0, 10).await;
    assert!(simulation.limit() <= 10 && simulation.refused() > 1_500, "{}", simulation.refused());
    simulation.offer(20.0, 600).await;
    simulation.service_time.store(10, Relaxed);
    simulation.offer(200.0, 30).await;
    assert_eq!(simulation.limit(), 1_000);
}

#[tokio::test(start_paused = true)]
async fn the_limit_climbs_back_with_light_traffic_or_none() {
    for rate_afterwards in [Some(2.0), None] {
        let mut simulation = Simulation::new(by_latency(Quota::per_second(2_000), ms(100)), 2, 20);
        simulation.offer(500.0, 20).await;
        assert!(simulation.limit() < 200);
        match rate_afterwards {
            Some(rate) => simulation.offer(rate, 30).await,
            None => sleep(secs(30)).await,
        }
        assert_eq!(simulation.limit(), 2_000, "{rate_afterwards:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn fast_failures_and_our_own_refusals_are_not_good_news() {
    let mut simulation = Simulation::new(by_latency(Quota::per_second(1_000), ms(100)), 1, 40);
    simulation.offer(200.0, 20).await;
    sleep(secs(1)).await;
    let (rig, low) =
        (Rig { layer: simulation.layer.clone(), clock: Default::default() }, simulation.limit());
    for _ in 0..3_000 {
        rig.send(anyone().header("x-status", "500")).await;
        sleep(ms(10)).await;
    }
    assert!(low < 50 && simulation.limit() <= low, "{low} then {}", simulation.limit());
}

#[tokio::test(start_paused = true)]
async fn time_in_our_own_queue_is_not_latency() {
    let mut simulation =
        Simulation::new(by_latency(Quota::per_second(50).leaky_bucket(200), ms(50)), 8, 10);
    simulation.offer(100.0, 20).await;
    assert_eq!(simulation.limit(), 50);
}

/// A rule that follows a figure which the test sets, with a target of 100.
fn by_signal(store: &Store, quota: Quota) -> (Rig, Arc<AtomicU64>) {
    let figure = Arc::new(AtomicU64::new(0));
    let read = figure.clone();
    let adaptive =
        Adaptive::signal(100.0, move || read.load(Relaxed) as f64).and(Adaptive::latency(secs(1)));
    (
        store.rig(
            limits()
                .rule(Rule::new("r", quota).adaptive(adaptive))
                .per_user(Quota::per_day(100_000)),
        ),
        figure,
    )
}

#[tokio::test]
async fn it_settles_on_a_figure_like_cpu_use_or_a_queues_depth() {
    // Each request is 0.5% of the target's worth of CPU, or one job for workers who do 200 a second.
    let cpu = |_, passed: u64| (passed * 5).min(125);
    let depth = |depth: u64, passed: u64| (depth + passed).saturating_sub(20);
    for model in [cpu, depth] {
        let (rig, figure) = by_signal(&Store::Memory, Quota::per_second(2_000));
        let mut each_second = [0; 60];
        for tenth in 0..600 {
            let mut passed = 0;
            for _ in 0..10 {
                passed += rig.passes(3, user("a")).await as u64;
                rig.advance(ms(10));
            }
            figure.store(model(figure.load(Relaxed), passed), Relaxed);
            each_second[tenth / 10] += passed;
        }
        assert!(
            each_second[30..].iter().all(|passed| (170..=230).contains(passed)),
            "{each_second:?}"
        );
    }
}

on_each_store!(
    async fn overload_is_503_and_a_client_over_its_own_quota_still_gets_429(store: Store) {
        let (rig, figure) = by_signal(&store, Quota::per_second(100));
        rig.passes(100, user("a")).await;
        assert_eq!(rig.send(user("a")).await.status(), 429);
        figure.store(1_000, Relaxed);
        for _ in 0..12 {
            rig.advance(secs(1));
            rig.passes(10, user("a")).await;
        }
        assert_eq!(rig.stats("r").effective_limit, 1);
        let shed = rig.send(user("a")).await;
        assert_eq!(shed.verdict(), (503, Some(1)));
        assert!(
            shed.json().await["type"].as_str().unwrap().ends_with("#temporary-reduced-capacity")
        );

        rig.handle().set_quota("user", Quota::per_day(1)).unwrap();
        rig.advance(secs(1));
        assert_eq!(rig.send(user("b")).await.status(), 200);
        assert_eq!(rig.send(user("b")).await.status(), 429);
    }
);

on_each_store!(
    async fn shedding_spends_none_of_a_keys_quota(store: Store) {
        for quota in [Quota::per_day(1_000), Quota::per_day(1_000).fixed_window()] {
            let rig = store.rig(
                limits()
                    .rule(rule(quota).adaptive(Adaptive::latency(ms(100))))
                    .per_user(Quota::per_day(50)),
            );
            rig.passes(16, user("quick")).await;
            let mut hung = Vec::new();
            for other in 0..3 {
                hung.push(rig.hold(16, user(other)).await);
                rig.advance(ms(100));
            }
            hung.push(rig.hold(1, user("last")).await);
            for _ in 0..10 {
                assert_eq!(rig.send(user("a")).await.verdict(), (503, Some(1)));
            }
            for (rule, left) in [("r", 1_000), ("user", 50)] {
                assert_eq!(rig.handle().peek(rule, "a").await.unwrap().remaining(), left);
            }
        }
    }

    async fn a_burst_cannot_slip_past_the_limit_while_the_store_decides(store: Store) {
        let (rig, figure) = by_signal(&store, Quota::per_second(100));
        figure.store(1_000, Relaxed);
        for _ in 0..12 {
            rig.advance(secs(1));
            rig.stats("r");
        }
        let burst = futures_util::future::join_all((0..50).map(|n| rig.send(user(n)))).await;
        assert_eq!(burst.iter().filter(|reply| reply.status() == 200).count(), 1);
    }
);

#[tokio::test]
async fn the_floor_is_for_all_keys_together_and_a_new_quota_keeps_the_cut() {
    let adaptive = Adaptive::signal(1.0, || 9.0).floor(0.1);
    let rig = Rig::new(limits().rule(rule(Quota::per_second(100)).adaptive(adaptive)));
    let mut passed_each_second = Vec::new();
    for second in 0..10 {
        if second == 8 {
            rig.handle().set_quota("r", Quota::per_minute(6_000)).unwrap();
        }
        let mut passed = 0;
        for client in 0..200 {
            passed += rig.passes(1, user(client)).await;
            rig.advance(ms(5));
        }
        passed_each_second.push(passed);
    }
    assert_eq!(passed_each_second[6..], [10; 4]);
}

#[tokio::test]
async fn fair_by_holds_under_a_signal_too() {
    let adaptive = Adaptive::signal(1.0, || 9.0).floor(0.1);
    let fair =
        Rule::new("r", Quota::per_second(500)).adaptive(adaptive).fair_by(Key::header("x-user"));
    let rig = Rig::new(limits().rule(fair));
    for tick in 0..200 {
        rig.passes(20, user("heavy")).await;
        assert_eq!(rig.send(user(tick % 20)).await.status(), 200, "at {tick}");
        rig.advance(ms(50));
    }
    assert_eq!(rig.stats("r").effective_limit, 50);
}

#[tokio::test]
async fn a_shadow_rule_counts_what_it_would_shed() {
    let shadow = rule(Quota::per_second(100)).adaptive(Adaptive::signal(1.0, || 9.0)).shadow();
    let rig = Rig::new(limits().rule(shadow));
    for _ in 0..10 {
        assert_eq!(rig.passes(20, user("a")).await, 20);
        rig.advance(secs(1));
    }
    assert!(rig.stats("r").shadow_rejected > 100);
}

#[tokio::test]
async fn an_unreadable_figure_is_reported_once_and_keeps_the_quota() {
    let logs = Logs::capture();
    let rig = Rig::new(
        limits().rule(rule(Quota::per_second(10)).adaptive(Adaptive::signal(1.0, || f64::NAN))),
    );
    for _ in 0..5 {
        assert_eq!(rig.passes(20, user("a")).await, 10);
        rig.advance(secs(1));
    }
    assert_eq!(logs.at("WARN").len(), 1);
}

#[cfg(feature = "system-load")]
#[tokio::test]
async fn real_memory_use_above_its_target_lowers_the_limit() {
    let by_memory =
        |name, target| Rule::new(name, Quota::per_second(1_000)).adaptive(Adaptive::memory(target));
    let rig = Rig::new(limits().rule(by_memory("tight", 1e-6)).rule(by_memory("loose", 0.99)));
    eventually("the limit falls", async || {
        rig.advance(secs(1));
        rig.stats("tight").effective_limit == 10
    })
    .await;
    assert_eq!(rig.stats("loose").effective_limit, 1_000);
}
