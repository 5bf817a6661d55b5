//! Warm-up.

use tower_weir::Quota;

use crate::support::*;

/// How many pass in each of `seconds`, of `demand` evenly spaced requests a second.
async fn offer(rig: &Rig, seconds: usize, demand: u32) -> Vec<usize> {
    let mut passed = vec![0; seconds];
    for second in &mut passed {
        for _ in 0..demand {
            *second += rig.passes(1, user("a")).await;
            rig.advance(secs(1) / demand);
        }
    }
    passed
}

fn warming(quota: Quota, seconds: u64) -> tower_weir::RateLimitBuilder {
    limits().rule(rule(quota).warm_up(secs(seconds)))
}

on_each_store!(
    async fn a_cold_rule_allows_a_third_and_rises_evenly(store: Store) {
        let rig = store.rig(warming(Quota::per_second(90), 10));
        assert_eq!(rig.passes(90, user("a")).await, 30);
        let passed = offer(&rig, 12, 200).await;
        for (second, passed) in passed.into_iter().enumerate() {
            let expected = (30.0 + 6.0 * (second as f64 + 0.5)).min(90.0);
            assert!((passed as f64 - expected).abs() <= 2.0, "second {second}: {passed}");
        }
    }

    async fn every_algorithm_starts_at_a_third(store: Store) {
        for quota in every_algorithm(30) {
            let rig = store.rig(warming(quota, 600));
            assert_eq!(rig.passes(30, user("a")).await, 10, "{quota}");
            assert_eq!(
                rig.send(user("a")).await.header("ratelimit-policy"),
                Some("\"r\";q=10;w=60")
            );
        }
    }
);

#[tokio::test]
async fn it_cools_at_the_same_pace_below_the_cold_rate() {
    let rig = Rig::new(warming(Quota::per_second(90), 10));
    offer(&rig, 12, 40).await;
    assert_eq!(rig.stats("r").effective_limit, 90);
    offer(&rig, 5, 20).await;
    assert!(rig.stats("r").effective_limit.abs_diff(60) <= 6, "{:?}", rig.stats("r"));
    rig.advance(secs(10));
    assert_eq!(rig.passes(90, user("a")).await, 30);
}

#[tokio::test]
async fn demand_at_exactly_the_cold_rate_warms_and_just_below_does_not() {
    for (demand, limit) in [(25, 75), (20, 25)] {
        let rig = Rig::new(warming(Quota::per_second(75), 10));
        offer(&rig, 20, demand).await;
        assert_eq!(rig.stats("r").effective_limit, limit);
    }
}

#[tokio::test]
async fn one_large_burst_does_not_warm_the_silence_after_it() {
    let rig = Rig::new(warming(Quota::per_second(30), 10));
    rig.passes(5_000, user("a")).await;
    rig.advance(secs(10));
    assert_eq!(rig.passes(30, user("a")).await, 10);
}

#[tokio::test]
async fn very_low_rates_still_pass_and_warm() {
    for rate in [1, 2] {
        let rig = Rig::new(warming(Quota::per_second(rate), 10));
        let passed = offer(&rig, 30, 10).await;
        assert!(passed[0] >= 1);
        assert_eq!(passed[20..].iter().sum::<usize>(), 10 * rate as usize);
    }
}

#[tokio::test]
async fn a_cold_rule_answers_for_its_present_quota() {
    let rig = Rig::new(warming(Quota::per_second(1), 3_600));
    rig.send(user("a")).await;
    assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(3)));
}

#[tokio::test]
async fn a_warm_up_of_zero_length_is_none() {
    let rig = Rig::new(warming(Quota::per_second(30), 0));
    assert_eq!(rig.passes(40, user("a")).await, 30);
}
