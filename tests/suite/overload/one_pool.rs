//! The latency target on one pool of workers, of many sizes, with clients that never give up.

use std::time::Duration;

use tokio::time::sleep;
use tower_weir::{Adaptive, Key, Quota, Rule};

use super::simulation::{Clients, Pool, Simulation};
use crate::support::*;

/// A pool behind one adaptive rule.
struct Service {
    simulation: Simulation,
    pool: Pool,
    /// What a request takes from now on.
    milliseconds: f64,
}

impl Service {
    fn new(rule: Rule, workers: usize, milliseconds: u64) -> Self {
        let simulation = Simulation::new(limits().rule(rule), 1);
        Self { simulation, pool: Pool::new(workers), milliseconds: milliseconds as f64 }
    }

    async fn offer(&mut self, rate: f64, seconds: u32) {
        let clients = Clients::new(rate, self.pool.taking(self.milliseconds));
        self.simulation.offer([clients], seconds.into()).await;
    }

    /// Successful replies a second within 2.5 times `target`, over the last `seconds`.
    fn goodput(&self, target: Duration, seconds: u32) -> f64 {
        let last = self.simulation.last(seconds.into());
        self.simulation.outcome().goodput(last, 2.5 * target.as_secs_f64())
    }

    fn refused(&self) -> u64 {
        self.rig().stats("r").rejected
    }

    fn limit(&self) -> u32 {
        self.rig().stats("r").effective_limit
    }

    fn rig(&self) -> Rig {
        Rig { layer: self.simulation.layer.clone(), clock: Default::default() }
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

fn each_service() -> impl Iterator<Item = (Service, f64, Duration, String)> {
    SERVICES.into_iter().map(|setup @ (workers, service_time, target, multiple)| {
        let capacity = workers as f64 * 1_000.0 / service_time as f64;
        let rule = by_latency(Quota::per_second(capacity as u32 * multiple), ms(target));
        (Service::new(rule, workers, service_time), capacity, ms(target), format!("{setup:?}"))
    })
}

#[tokio::test(start_paused = true)]
async fn at_five_times_capacity_most_of_it_comes_back_in_good_time() {
    for (mut service, capacity, target, name) in each_service() {
        service.offer(5.0 * capacity, 60).await;
        let share = service.goodput(target, 30) / capacity;
        println!("{name}: {share:.3} of capacity");
        assert!(share >= 0.85, "{name}: {share}");
    }
}

#[tokio::test(start_paused = true)]
async fn below_capacity_nothing_is_refused() {
    for (mut service, capacity, _, name) in each_service() {
        service.offer(0.7 * capacity, 60).await;
        assert_eq!(service.refused(), 0, "{name}");
    }
}

#[tokio::test(start_paused = true)]
async fn it_follows_capacity_that_halves_and_returns() {
    for ((mut service, capacity, target, name), (workers, ..)) in
        each_service().zip(SERVICES).filter(|(_, setup)| setup.0 > 1)
    {
        service.offer(2.0 * capacity, 20).await;
        let half = service.pool.take_away(workers as u32 / 2);
        service.offer(2.0 * capacity, 30).await;
        let halved = service.goodput(target, 10) / (capacity / 2.0);
        drop(half);
        service.offer(2.0 * capacity, 30).await;
        let returned = service.goodput(target, 10) / capacity;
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
        .chain([by_latency(Quota::per_second(200), target).key(Key::extension::<u32>())])
    {
        let name = format!("{rule:?}");
        let mut service = Service::new(rule, 4, 40);
        service.offer(500.0, 60).await;
        let goodput = service.goodput(target, 30);
        println!("{name}: {goodput:.1} of 100");
        assert!(goodput >= 85.0, "{name}: {goodput}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_window_adapts_wherever_its_turn_falls() {
    let rule = || by_latency(Quota::per_second(1_000).fixed_window(), ms(500));
    // Windows are aligned to the real date. Built together and started a fifth of a second apart,
    // these cover the whole second whatever that date is.
    let services = [(); 5].map(|()| Service::new(rule(), 4, 40));
    for mut service in services {
        sleep(ms(1_200)).await;
        service.offer(500.0, 40).await;
        let goodput = service.goodput(ms(500), 20);
        assert!(goodput >= 85.0, "{goodput}");
    }
}

#[tokio::test(start_paused = true)]
async fn light_traffic_leaves_the_limit_at_the_quota() {
    let mut service = Service::new(by_latency(Quota::per_second(200), ms(100)), 8, 10);
    for _ in 0..6 {
        service.offer(1.0, 598).await;
        service.milliseconds = 300.0;
        service.offer(1.0, 2).await;
        service.milliseconds = 10.0;
        assert_eq!(service.limit(), 200);
    }
    service.offer(1.0, 5).await;
    let rig = service.rig();
    assert!((199..=200).contains(&rig.passes(500, anyone()).await));
}

#[tokio::test(start_paused = true)]
async fn hung_handlers_lower_the_limit_and_do_not_hold_it_down() {
    let mut service =
        Service::new(by_latency(Quota::per_second(1_000), ms(100)), 100_000, 86_400_000);
    service.offer(200.0, 10).await;
    assert!(service.limit() <= 10 && service.refused() > 1_500, "{}", service.refused());
    service.offer(20.0, 600).await;
    service.milliseconds = 10.0;
    service.offer(200.0, 30).await;
    assert_eq!(service.limit(), 1_000);
}

#[tokio::test(start_paused = true)]
async fn the_limit_climbs_back_with_light_traffic_or_none() {
    for rate_afterwards in [Some(2.0), None] {
        let mut service = Service::new(by_latency(Quota::per_second(2_000), ms(100)), 2, 20);
        service.offer(500.0, 20).await;
        assert!(service.limit() < 200);
        match rate_afterwards {
            Some(rate) => service.offer(rate, 30).await,
            None => sleep(secs(30)).await,
        }
        assert_eq!(service.limit(), 2_000, "{rate_afterwards:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn fast_failures_and_our_own_refusals_are_not_good_news() {
    let mut service = Service::new(by_latency(Quota::per_second(1_000), ms(100)), 1, 40);
    service.offer(200.0, 20).await;
    sleep(secs(1)).await;
    let (rig, low) = (service.rig(), service.limit());
    for _ in 0..3_000 {
        rig.send(anyone().header("x-status", "500")).await;
        sleep(ms(10)).await;
    }
    assert!(low < 50 && service.limit() <= low, "{low} then {}", service.limit());
}

#[tokio::test(start_paused = true)]
async fn time_in_our_own_queue_is_not_latency() {
    let mut service =
        Service::new(by_latency(Quota::per_second(50).leaky_bucket(200), ms(50)), 8, 10);
    service.offer(100.0, 20).await;
    assert_eq!(service.limit(), 50);
}
