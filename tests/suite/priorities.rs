//! Which priority a request has, and the reserve that is kept for critical ones.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tower_weir::{Ban, Charge, Key, Priority, Quota, RateLimitBuilder, Rule};

use crate::support::*;

/// A layer in which a request has the priority in its extensions.
fn keeping(rule: Rule) -> RateLimitBuilder {
    limits().rule(rule).priority(|request| request.extensions.get().copied().unwrap_or_default())
}

fn critical(name: &str) -> Call {
    user(name).with(Priority::Critical)
}

/// The priority under which a request is counted when it meets a full cap.
async fn priority_of(builder: &RateLimitBuilder, call: Call) -> Priority {
    let rig = Rig::new(builder.clone().rule(Rule::in_flight("r", 1)));
    let _slot = rig.handle().check(&[Charge::new("r", tower_weir::KeyValue::shared())]).await;
    rig.send(call).await;
    match rig.stats("r") {
        stats if stats.shed_low == 1 => Priority::Low,
        stats if stats.shed_normal == 1 => Priority::Normal,
        stats if stats.shed_critical == 1 => Priority::Critical,
        stats => panic!("nothing was shed: {stats:?}"),
    }
}

#[tokio::test]
async fn the_most_specific_pattern_decides_and_no_spelling_raises_a_priority() {
    let builder = limits()
        .route_priority("/shop/pay/{*rest}", Priority::Critical)
        .route_priority("/shop/{*rest}", Priority::Low)
        .route_priority("/shop/{page}", Priority::Normal)
        .route_priority("POST /shop/cart", Priority::Critical)
        .route_priority("/thé", Priority::Critical)
        .route_priority("/shop/cart", Priority::Low);
    let cases = [
        ("GET", "/shop/pay/card", Priority::Critical),
        ("GET", "/shop/pay/%63ard", Priority::Critical),
        ("POST", "/shop/cart", Priority::Critical),
        ("GET", "/shop/cart", Priority::Low),
        ("GET", "/shop/about", Priority::Normal),
        ("GET", "/shop/feeds/all", Priority::Low),
        ("GET", "/th%C3%A9", Priority::Critical),
        ("GET", "/other", Priority::Normal),
        ("GET", "/shop/pay/../../other", Priority::Normal),
        ("GET", "/shop/pay/%2e%2e/feeds/all", Priority::Low),
        ("GET", "/other/../shop/pay/card", Priority::Normal),
        ("GET", "//%73hop/feeds/all", Priority::Low),
    ];
    for (method, path, expected) in cases {
        assert_eq!(priority_of(&builder, get(path).method(method)).await, expected, "{path}");
    }
}

#[tokio::test]
async fn the_closure_comes_first_and_runs_only_if_a_rule_needs_it() {
    let runs = Arc::new(AtomicU32::new(0));
    let counted = runs.clone();
    let builder = limits().route_priority("/pay", Priority::Critical).priority(move |request| {
        counted.fetch_add(1, Relaxed);
        request.extensions.get().copied().unwrap_or_default()
    });
    assert_eq!(priority_of(&builder, get("/pay")).await, Priority::Critical);
    assert_eq!(priority_of(&builder, get("/pay").with(Priority::Low)).await, Priority::Low);
    assert_eq!(priority_of(&builder, get("/").header("priority", "u=0")).await, Priority::Normal);

    Rig::new(builder.global(Quota::per_day(1))).passes(3, get("/pay")).await;
    assert_eq!(runs.load(Relaxed), 3);
}

on_each_store!(
    async fn a_reserve_is_exact_and_the_wait_for_the_rest_is_true(store: Store) {
        for quota in every_algorithm(10) {
            let rig = store.rig(keeping(rule(quota).reserve(0.3)));
            assert_eq!(rig.passes(2, critical("a")).await, 2);
            assert_eq!(rig.passes(9, user("a").with(Priority::Low)).await, 5, "{quota}");
            assert_eq!(rig.left("a").await, 3);
            assert_eq!(rig.passes(9, critical("a")).await, 3, "{quota}");
            let stats = rig.stats("r");
            assert_eq!((stats.shed_low, stats.shed_critical, stats.used), (4, 0, 10), "{quota}");

            let wait = rig.send(user("a")).await.refusal().retry_after().unwrap();
            rig.advance(wait - ms(1));
            assert_eq!(rig.passes(1, user("a")).await, 0, "{quota}");
            rig.advance(ms(1));
            assert_eq!(rig.passes(1, user("a")).await, 1, "{quota}");
        }
    }

    async fn a_cap_keeps_its_last_slots(store: Store) {
        let cap = Rule::in_flight("r", 4).key(Key::header("x-user")).across_nodes().reserve(0.5);
        let rig = store.rig(keeping(cap.ban(Ban::lasting(secs(60)))));
        let mut held = Vec::new();
        for (priority, expected) in [(Priority::Normal, 2), (Priority::Critical, 4)] {
            for _ in 0..if priority == Priority::Normal { 5 } else { 2 } {
                let charges = [Charge::new("r", "a").priority(priority)];
                let decision = rig.handle().check(&charges).await.unwrap();
                held.extend(decision.refusal().is_none().then_some(decision));
            }
            assert_eq!(held.len(), expected);
        }
        assert_eq!((rig.left("a").await, rig.stats("r").bans), (0, 0));
    }

    async fn it_follows_plans_and_costs_and_earns_no_ban(store: Store) {
        let plans = by_plan(rule(Quota::per_day(10).fixed_window()).cost(stated_cost));
        let rig = store.rig(keeping(plans.reserve(0.2).ban(Ban::lasting(secs(60)))));
        assert_eq!(rig.send(user("a").cost(9)).await.verdict(), (429, None));
        assert_eq!(rig.send(critical("a").cost(9)).await.status(), 200);

        let gold = Quota::per_day(100).fixed_window();
        assert_eq!(rig.passes(9, user("b").with(gold).cost(10)).await, 8);
        assert_eq!(rig.passes(2, critical("b").with(gold).cost(10)).await, 2);
        assert_eq!(rig.stats("r").bans, 0);
    }

    async fn a_request_is_shown_what_it_may_use(store: Store) {
        let rig = store.rig(keeping(estimated(Quota::per_day(100).fixed_window()).reserve(0.2)));
        let normal = rig.send(user("a").cost(30)).await;
        assert!(normal.header("ratelimit").unwrap().contains("r=50"));
        assert_eq!(normal.actual_cost().left("r"), Some(80));
        let urgent = rig.send(critical("a").cost(10)).await;
        assert!(urgent.header("ratelimit").unwrap().contains("r=60"));
        assert_eq!(urgent.actual_cost().left("r"), Some(70));
    }
);

#[tokio::test(start_paused = true)]
async fn a_queue_keeps_its_order_and_its_last_places_for_critical_requests() {
    let paced = rule(Quota::per_second(1).leaky_bucket(3)).reserve(0.25);
    let rig = Rig::on_tokio_time(keeping(paced));
    assert_eq!(rig.send(user("a")).await.status(), 200);
    let mut waiters = vec![rig.queue(user("a")).await, rig.queue(user("a")).await];
    assert_eq!(rig.send(user("a")).await.status(), 429);
    waiters.push(rig.queue(critical("a")).await);

    let start = tokio::time::Instant::now();
    let turns =
        waiters.into_iter().map(async |reply| (reply.await.status(), start.elapsed().as_secs()));
    assert_eq!(futures_util::future::join_all(turns).await, [(200, 1), (200, 2), (200, 3)]);
}

#[test]
fn a_reserve_that_cannot_work_is_an_error() {
    let ten = || rule(Quota::per_second(10));
    let rules = [-0.1, 1.0, 20.0, f64::NAN, 0.95].map(|share| ten().reserve(share));
    for rule in rules.into_iter().chain([ten().reserve(0.2).leased()]) {
        assert_eq!(keeping(rule).build().unwrap_err().setting(), Some("reserve"));
    }
    let error = limits().route_priority("checkout", Priority::Critical).build().unwrap_err();
    assert_eq!(error.setting(), Some("route_priority"));
}

#[test]
fn a_reserve_that_no_request_can_use_is_a_warning() {
    let logs = logs::Logs::capture();
    limits().rule(rule(Quota::per_second(10)).reserve(0.2)).build().unwrap();
    logs.assert_one("WARN", "no request is ever critical");
}
