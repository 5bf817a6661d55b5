//! A wait is true.

use std::time::Duration;

use tower_weir::Quota;

use crate::support::*;

on_each_store! {
    async fn behind_an_open_estimate_the_wait_is_a_second(store: Store) {
        let rig = store.rig(limits().rule(estimated(Quota::per_month(10_000))));
        let month = Some(31 * 86_400);
        let cost = rig.send(user("a").cost(6_000)).await.actual_cost();
        // Once it has used that much, nothing that comes back can make room.
        for (total, wait) in [(0, Some(1)), (4_000, Some(1)), (4_001, month)] {
            cost.set("r", total);
            assert_eq!(rig.send(user("a").cost(6_000)).await.verdict(), (429, wait), "{total}");
        }
        cost.set("r", 4_000);
        drop(cost);
        assert_eq!(rig.send(user("a").cost(6_000)).await.status(), 200);
        assert_eq!(rig.send(user("a").cost(6_000)).await.verdict(), (429, month));
    }

    async fn the_wait_of_a_very_slow_queue_is_rounded_up(store: Store) {
        let period = secs(7_305 * 86_400);
        let nanosecond = Duration::from_nanos(1);
        // Redis tells the time in microseconds.
        let step = if matches!(store, Store::Memory) { 1 } else { 1_000 };
        for start in [0, 1, 127, 128].map(|steps| steps * step) {
            for later in [0, 1, 63, 127].map(|steps| steps * step) {
                let rig = store.rig(only(Quota::new(1, period).max_wait(nanosecond)));
                rig.advance(Duration::from_nanos(start));
                rig.send(user("a")).await;
                rig.advance(Duration::from_nanos(later));

                let wait = rig.send(user("a")).await.refusal().retry_after().unwrap();
                let exact = period - Duration::from_nanos(later) - nanosecond;
                assert!(wait >= exact && wait - exact < 1_000 * nanosecond, "{start} {later}: {wait:?} for {exact:?}");
            }
        }
    }
}

on_each_store!(
    async fn waiters_that_a_lower_quota_refuses_do_not_wait_for_each_other(store: Store) {
        let rig = store.rig(only(Quota::per_minute(1).leaky_bucket(2)));
        assert_eq!(rig.passes(1, user("a")).await, 1);
        let waiters = [rig.queue(user("a")).await, rig.queue(user("a")).await];

        rig.handle().set_quota("r", Quota::per_hour(1)).unwrap();
        for waiter in waiters {
            assert_eq!(waiter.await.verdict(), (429, Some(3_600)));
        }
    }
);
