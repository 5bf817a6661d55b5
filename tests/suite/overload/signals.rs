//! Rules that follow a figure, and what shedding does to the rest of a decision.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tower_weir::{Adaptive, Key, Quota, Rule};

use crate::support::logs::Logs;
use crate::support::*;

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
