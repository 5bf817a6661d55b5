//! A reservation holds until its request ends, and a late write changes only the count.

use tower_weir::{Charge, Limiter, ManualClock, Quota};

use crate::support::*;

on_each_store! {
    async fn a_running_total_keeps_the_whole_estimate_reserved(store: Store) {
        let rig = store.rig(limits().rule(estimated(Quota::per_month(1_000))));
        let mut streams = Vec::new();
        for _ in 0..10 {
            let reply = rig.send(user("a").cost(500)).await;
            if reply.status() == 200 {
                reply.actual_cost().set("r", 1);
                streams.push(reply);
            }
        }
        assert_eq!(streams.len(), 2);
        drop(streams);
        assert_eq!(rig.left("a").await, 998);
    }

    async fn an_estimate_above_the_quota_passes_while_anything_is_left(store: Store) {
        for quota in every_algorithm(1_000).into_iter().chain([Quota::per_month(1_000)]) {
            let rig = store.rig(limits().rule(estimated(quota)));
            for served in 0..50 {
                let cost = rig.send(user("a").cost(1_025)).await.actual_cost();
                assert_eq!(rig.send(user("a").cost(1)).await.verdict().0, 429, "{quota}");
                cost.set("r", 20);
                drop(cost);
                assert_eq!(rig.left("a").await, 980 - 20 * served, "{quota}");
            }
            assert_eq!(rig.send(user("a").cost(1_025)).await.status(), 429, "{quota}");
        }
    }

    async fn an_old_request_settles_in_its_users_new_plan(store: Store) {
        for old in every_algorithm(1_000) {
            for actual in [11, 9] {
                let rig = store.rig(limits().rule(by_plan(estimated(old))));
                let monthly = |cost| user("a").cost(cost).with(Quota::per_month(10_000));
                let cost = rig.send(user("a").cost(10)).await.actual_cost();
                assert_eq!(rig.send(monthly(9_990)).await.status(), 200);

                rig.advance(secs(90));
                cost.set("r", actual);
                drop(cost);
                assert_eq!(rig.left("a").await, 10 - actual.min(10), "{old}");
                rig.advance(secs(90));
                assert_eq!(rig.send(monthly(2)).await.status(), 429, "{old}");
            }
        }
    }

    async fn the_later_of_two_plans_holds_even_if_it_reserved_nothing(store: Store) {
        let rig = store.rig(limits().rule(by_plan(estimated(Quota::per_minute(100)))));
        let old = rig.send(user("a").cost(0)).await.actual_cost();
        rig.advance(secs(1));
        let new = rig.send(user("a").cost(0).with(Quota::per_month(1_000))).await.actual_cost();
        old.set("r", 10);
        new.set("r", 900);
        rig.handle().flush().await.unwrap();
        rig.advance(secs(3_600));
        assert_eq!(rig.left("a").await, 90);
    }

    async fn a_late_charge_that_names_no_quota_keeps_its_keys_plan(store: Store) {
        let rig = store.rig(limits().rule(by_plan(rule(Quota::per_second(1_000)))));
        rig.send(user("a").cost(500).with(Quota::per_month(600))).await;
        for late in [Charge::new("r", "a").cost(50).unconditional(), Charge::new("r", "a").cost(20).refund()] {
            assert!(rig.handle().check(&[late]).await.unwrap().refusal().is_none());
        }
        rig.advance(secs(3_600));
        assert_eq!(rig.left("a").await, 70);
    }

    async fn a_late_charge_renews_no_usage_from_an_old_quota_and_is_not_forgotten_with_it(store: Store) {
        for (excess, wait) in [(0, 3_600), (1, 3_600), (150, 3_600), (300, 201 * 36)] {
            let rig = store.rig(limits().rule(estimated(Quota::per_minute(40_000))));
            let cost = rig.send(user("a").cost(30_000)).await.actual_cost();
            rig.handle().set_quota("r", Quota::per_hour(100)).unwrap();
            (30_000..=30_000 + excess).for_each(|total| cost.set("r", total));
            drop(cost);

            assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(wait)), "{excess}");
            rig.advance(secs(3_600));
            assert_eq!(rig.left("a").await, 100_u32.saturating_sub(excess.saturating_sub(100)));
        }

        let builder = Limiter::builder("l", Quota::per_minute(40_000)).clock(ManualClock::new());
        let limiter = store.limiter(builder).build().unwrap();
        limiter.try_acquire("a", 30_000).await.unwrap();
        limiter.set_quota("l", Quota::per_hour(100)).unwrap();
        limiter.charge("a", 1).await.unwrap();
        assert_eq!(limiter.try_acquire("a", 1).await.unwrap_err().retry_after(), Some(secs(3_600)));
    }

    async fn a_stream_is_charged_while_its_rule_is_blocked_or_unlimited(store: Store) {
        for (interim, actual) in [(Quota::blocked(), 6_000), (Quota::unlimited(), 6_000), (Quota::blocked(), 1)] {
            let quota = Quota::per_month(10_000);
            let rig = store.rig(limits().rule(estimated(quota)));
            let cost = rig.send(user("a").cost(100)).await.actual_cost();
            rig.handle().set_quota("r", interim).unwrap();
            cost.set("r", actual);
            drop(cost);
            rig.handle().set_quota("r", quota).unwrap();
            assert_eq!(rig.left("a").await, 10_000 - actual, "{interim}");
        }
    }

    async fn a_surplus_does_not_reach_across_a_reset_but_an_excess_does(store: Store) {
        for quota in every_algorithm(1_000) {
            let rig = store.rig(limits().rule(estimated(quota)));
            let cheaper = rig.send(user("a").cost(500)).await.actual_cost();
            let dearer = rig.send(user("a").cost(100)).await.actual_cost();
            rig.handle().reset("r", "a").await.unwrap();
            assert_eq!(rig.send(user("a").cost(900)).await.status(), 200);

            cheaper.set("r", 0);
            drop(cheaper);
            assert_eq!(rig.left("a").await, 100, "{quota}");
            dearer.set("r", 160);
            assert_eq!(rig.left("a").await, 40, "{quota}");
            dearer.set("r", 0);
            drop(dearer);
            assert_eq!(rig.left("a").await, 100, "{quota}");
        }
    }
}

on_each_store!(
    async fn an_old_requests_excess_leaves_a_key_in_the_plan_of_a_callers_charge(store: Store) {
        let rig = store.rig(limits().rule(by_plan(estimated(Quota::per_hour(6).fixed_window()))));
        let old = rig.send(user("a")).await.actual_cost();
        rig.advance(secs(7_200));
        // This reclaims the key, which has run out.
        drop(rig.handle().stats());
        let monthly = tower_weir::Charge::new("r", "a").quota(Quota::per_month(48));
        drop(rig.handle().check(&[monthly]).await.unwrap());

        old.set("r", 3);
        rig.advance(secs(7_200));
        assert_eq!(rig.left("a").await, 45);
    }
);
