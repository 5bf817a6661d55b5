//! A read changes nothing, and a change that loses counts says so.

use tower_weir::{Charge, Key, Quota, Rule};

use crate::support::logs::Logs;
use crate::support::*;

on_each_store! {
    async fn a_check_under_another_quota_stores_nothing_and_tells_the_true_wait(store: Store) {
        let hourly = Quota::per_hour(100);
        for (quota, wait) in [(hourly, 36), (hourly.fixed_window(), 3_600), (hourly.sliding_log(), 3_600)] {
            let rig = store.rig(only(quota));
            rig.send(user("a").cost(100)).await;
            let check = async || {
                let charge = Charge::new("r", "a").quota(Quota::per_second(100)).check_only();
                let decision = rig.handle().check(&[charge]).await.unwrap();
                decision.refusal().map(|refusal| refusal.retry_after().unwrap())
            };

            assert_eq!(check().await, Some(secs(wait)), "{quota}");
            rig.advance(secs(2));
            assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(wait - 2)), "{quota}");
            rig.advance(secs(wait - 2));
            assert_eq!(check().await, None, "{quota}");
        }
    }

    async fn a_look_during_a_change_of_quota_frees_nobody(store: Store) {
        let rig = store.rig(limits().rule(by_plan(rule(Quota::per_second(100)))));
        rig.send(user("a").cost(100).with(Quota::per_day(100).fixed_window())).await;
        rig.handle().set_rule(rule(Quota::per_second(50))).unwrap();
        assert_eq!(rig.left("a").await, 0);
        rig.advance(secs(60));
        assert_eq!(rig.left("a").await, 0);
    }

    async fn a_rule_that_stops_counting_the_same_things_is_warned_of(store: Store) {
        let quota = Quota::per_hour(5);
        let is_shared = !matches!(store, Store::Memory);
        for (changed, warning) in [
            (rule(Quota::per_day(9)).route("/a").shadow(), None),
            (rule(quota).local(), is_shared.then_some("between Redis and this node")),
            (rule(quota).key(Key::ip()), Some("key has changed")),
            (Rule::new("r", quota), Some("key has changed")),
        ] {
            let (logs, rig) = (Logs::capture(), store.rig(only(quota)));
            rig.handle().set_rule(changed).unwrap();
            match warning {
                Some(words) => logs.assert_one("WARN", words),
                None => assert_eq!(logs.at("WARN"), [""; 0]),
            }
        }
    }
}
