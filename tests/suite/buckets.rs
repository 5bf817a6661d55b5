//! Token buckets, and chains of them decided as one.

use std::num::NonZeroU32;

use tower_weir::{Quota, Rule};

use crate::support::*;

const DAY: u64 = 86_400;

on_each_store!(
    async fn a_flooding_client_does_not_use_up_the_global_limit(store: Store) {
        let rig =
            store.rig(limits().global(Quota::per_second(1000)).per_user(Quota::per_second(10)));
        assert_eq!(rig.passes(5_000, user("flood")).await, 10);
        for other in 0..100 {
            assert_eq!(rig.send(user(other)).await.status(), 200);
        }
    }

    async fn a_refusal_on_a_route_leaves_the_users_allowance(store: Store) {
        let rig = store.rig(
            limits().per_user(Quota::per_minute(10)).per_route("/search", Quota::per_minute(3)),
        );
        assert_eq!(rig.passes(5, get("/search").header("x-user", "a")).await, 3);
        assert_eq!(rig.passes(10, user("a")).await, 7);
    }

    async fn retry_after_rounds_up_and_then_works(store: Store) {
        for (due, retry_after) in [(300, 1), (1_500, 2), (2_000, 2)] {
            let rig = store.rig(only(Quota::new(1, ms(due))));
            assert_eq!(rig.send(user("a")).await.verdict(), (200, None));
            assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(retry_after)));
            rig.advance(secs(retry_after - 1));
            assert_eq!(rig.send(user("a")).await.status(), 429);
            rig.advance(secs(1));
            assert_eq!(rig.send(user("a")).await.status(), 200);
        }
    }

    async fn retry_after_is_the_longest_wait(store: Store) {
        let rig =
            store.rig(limits().global(Quota::new(1, secs(2))).per_user(Quota::new(1, secs(40))));
        rig.send(user("a")).await;
        for _ in 0..2 {
            let refused = rig.send(user("a")).await;
            assert_eq!(refused.verdict(), (429, Some(40)));
            assert_eq!(refused.refusal().rules().collect::<Vec<_>>(), ["global", "user"]);
        }
    }

    async fn retrying_does_not_put_off_being_served(store: Store) {
        let rig = store.rig(only(Quota::new(1, secs(3))));
        rig.send(user("a")).await;
        for tenth in 1..=30 {
            rig.advance(ms(100));
            assert_eq!(rig.send(user("a")).await.status(), if tenth == 30 { 200 } else { 429 });
        }
    }

    async fn fractions_of_a_token_are_kept(store: Store) {
        let rig = store.rig(only(Quota::per_second(1).burst(2)));
        let mut passed = 0;
        for _ in 0..=100 {
            passed += rig.passes(1, user("a")).await;
            rig.advance(ms(900));
        }
        assert_eq!(passed, 92);
    }

    async fn an_idle_bucket_holds_only_its_burst(store: Store) {
        let rig = store.rig(only(Quota::per_second(1).burst(5)));
        rig.send(user("a")).await;
        rig.advance(secs(DAY));
        assert_eq!(rig.passes(10, user("a")).await, 5);
    }

    async fn state_lives_as_long_as_it_matters(store: Store) {
        let rig = store.rig(only(Quota::per_day(1)));
        rig.send(user("a")).await;
        rig.advance(secs(23 * 3_600));
        rig.handle().stats();
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(3_600)));
    }

    async fn a_bucket_passes_its_burst_and_then_its_rate(store: Store) {
        let rig = store.rig(only(Quota::per_minute(60)));
        let mut passed = rig.passes(61, user("a")).await;
        for _ in 0..59 {
            rig.advance(secs(1));
            passed += rig.passes(2, user("a")).await;
        }
        assert_eq!(passed, 119);
    }

    async fn a_burst_is_spent_and_then_the_rate_settles(store: Store) {
        let rig = store.rig(only(Quota::per_second(100).burst(200)));
        assert_eq!(rig.passes(150, user("a")).await, 150);
        assert_eq!(rig.handle().peek("r", "a").await.unwrap().remaining(), 50);
        let mut each_second = Vec::new();
        for _ in 0..6 {
            let mut passed = 0;
            for _ in 0..40 {
                rig.advance(ms(25));
                passed += rig.passes(3, user("a")).await;
            }
            each_second.push(passed);
        }
        assert_eq!(each_second, [120, 120, 110, 100, 100, 100]);
    }

    async fn a_cost_that_can_never_fit_has_no_retry_after(store: Store) {
        for quota in [Quota::per_hour(5), Quota::per_hour(5).leaky_bucket(4)]
            .into_iter()
            .chain(every_algorithm(5))
        {
            let rig = store.rig(only(quota));
            for cost in [6, 25_620_479, u32::MAX] {
                assert_eq!(rig.send(user("a").cost(cost)).await.verdict(), (429, None), "{quota}");
            }
            assert_eq!(rig.send(user("a").cost(5)).await.status(), 200, "{quota}");
        }
    }

    async fn a_cost_of_zero_always_passes_and_charges_nothing(store: Store) {
        for quota in every_algorithm(2) {
            let rig = store.rig(only(quota));
            assert_eq!(rig.passes(5, user("a").cost(0)).await, 5);
            assert_eq!(rig.passes(5, user("a")).await, 2);
            assert_eq!(rig.passes(5, user("a").cost(0)).await, 5);
        }
    }

    async fn the_rate_is_true_at_the_extremes(store: Store) {
        for (count, period) in [
            (u32::MAX, secs(DAY)),
            (600_000_000, secs(1)),
            (u32::MAX, secs(1)),
            (3_000_001, secs(3_660 * DAY)),
        ] {
            let rig = store.rig(only(Quota::new(count, period)));
            assert_eq!(rig.send(user("a").cost(count)).await.status(), 200);
            rig.advance(period / 2);
            let refilled = rig.handle().peek("r", "a").await.unwrap().remaining();
            let error = (f64::from(refilled) / f64::from(count / 2) - 1.0).abs();
            assert!(refilled >= count / 2 && error < 1e-6, "{count} in {period:?}: {refilled}");
        }
    }

    async fn initial_tokens_count_from_the_build_for_every_key(store: Store) {
        let rig = store.rig(only(Quota::per_second(1).burst(10).initial(2)));
        assert_eq!(rig.passes(10, user("early")).await, 2);
        rig.advance(secs(3));
        assert_eq!(rig.passes(10, user("late")).await, 5);
        rig.handle().reset("r", "late").await.unwrap();
        rig.handle().stats();
        assert_eq!(rig.passes(20, user("late")).await, 10);
        rig.advance(secs(60));
        assert_eq!(rig.passes(20, user("last")).await, 10);
    }
);

#[tokio::test]
async fn a_busy_key_is_never_reset_while_others_come_and_go() {
    let rig = Rig::new(only(Quota::per_second(1).burst(5)));
    let mut passed = 0;
    for tick in 0..=36_000 {
        passed += rig.passes(1, user("steady")).await;
        rig.send(user(tick)).await;
        rig.advance(ms(100));
    }
    assert_eq!(passed, 3_605);
}

#[tokio::test]
async fn a_clock_that_stands_still_or_runs_out_adds_no_tokens() {
    for quota in every_algorithm(3) {
        let rig = Rig::new(only(quota));
        assert_eq!(rig.passes(100, user("a")).await, 3);
        rig.advance(std::time::Duration::MAX);
        assert_eq!(rig.passes(100, user("a")).await, 3);
        rig.advance(std::time::Duration::MAX);
        assert_eq!(rig.passes(100, user("a")).await, 0);
    }
}

#[test]
fn a_clock_that_steps_back_adds_no_tokens() {
    let paused = || {
        tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
    };
    for quota in every_algorithm(3) {
        let (ahead, behind) = (paused(), paused());
        let rig = Rig::on_tokio_time(only(quota));
        ahead.block_on(async { tokio::time::advance(secs(3_600)).await });
        assert_eq!(ahead.block_on(rig.passes(2, user("a"))), 2);
        assert_eq!(behind.block_on(rig.passes(10, user("a"))), 1, "{quota}");
        assert_eq!(ahead.block_on(rig.passes(10, user("a"))), 0, "{quota}");
    }
}

#[tokio::test]
async fn repeating_a_shorthand_adds_a_rule() {
    let rig = Rig::new(limits().per_user(Quota::per_second(2)).per_user(Quota::per_day(3)));
    assert_eq!(rig.passes(5, user("a")).await, 2);
    rig.advance(secs(1));
    assert_eq!(rig.passes(5, user("a")).await, 1);
    assert_eq!(rig.send(user("a")).await.refusal().rules().collect::<Vec<_>>(), ["user-2"]);
}

#[tokio::test]
async fn a_governor_quota_keeps_its_rate_and_burst() {
    let quota = governor::Quota::per_minute(NonZeroU32::new(6).unwrap())
        .allow_burst(NonZeroU32::new(2).unwrap());
    let rig = Rig::new(limits().rule(Rule::new("r", quota.into())));
    assert_eq!(rig.passes(5, anyone()).await, 2);
    assert_eq!(rig.send(anyone()).await.retry_after(), Some(10));
}
