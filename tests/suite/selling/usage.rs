//! What a `/usage` endpoint is told.

use tower_weir::{Ban, Key, Rule};

use super::*;

/// Each rule's name, limit, use, remainder and reset.
async fn figures(rig: &Rig, call: Call) -> Vec<String> {
    let line = |it: Allowance| {
        let reset = it.reset().as_secs();
        format!(
            "{}: {} of {}, {} left, {reset} s",
            it.rule(),
            it.used(),
            it.limit(),
            it.remaining()
        )
    };
    usage(rig, call).await.into_iter().map(line).collect()
}

on_each_store! {
    async fn usage_has_each_enforced_rule_with_a_key_for_the_client(store: Store) {
        let by_user = |name, quota| Rule::new(name, quota).key(Key::header("x-user"));
        let hourly = Quota::per_hour(4);
        let rig = store.rig(
            limits()
                .global(Quota::per_hour(100))
                .exempt_route("/usage")
                .rule(by_user("exports", hourly).route("POST /export"))
                .rule(by_user("trial", hourly).shadow())
                .rule(by_user("never", hourly).when(|_| false))
                .rule(Rule::new("tokens", hourly).key(Key::bearer()))
                .rule(by_user("here", hourly).local())
                .rule(Rule::in_flight("streams", 2).key(Key::header("x-user"))),
        );
        rig.send(get("/export").method("POST").header("x-user", "a")).await;
        let _held = rig.hold(1, user("a")).await;

        for _ in 0..2 {
            let expected =
                ["exports: 1 of 4, 3 left, 900 s", "here: 2 of 4, 2 left, 900 s", "streams: 1 of 2, 1 left, 0 s"];
            assert_eq!(figures(&rig, get("/usage").header("x-user", "a")).await, expected);
        }
        assert_eq!(figures(&rig, anyone()).await, [""; 0]);
    }

    async fn usage_is_under_the_requests_plan_and_moves_no_key(store: Store) {
        let rig = store.rig(limits().rule(by_plan(estimated(Quota::per_month(10)))));
        let on = |plan| user("a").with(quota(plan));
        let paid = "100/month from 2026-01-03";
        assert_eq!(figures(&rig, on(paid)).await, ["r: 0 of 100, 100 left, 172800 s"]);

        rig.send(user("a")).await.actual_cost().set("r", 25);
        assert_eq!(figures(&rig, user("a")).await, ["r: 25 of 10, 0 left, 2678400 s"]);
        assert_eq!(figures(&rig, on(paid)).await, ["r: 25 of 100, 75 left, 2678400 s"]);
        assert_eq!(figures(&rig, on("blocked")).await, ["r: 25 of 0, 0 left, 0 s"]);
        assert_eq!(usage(&rig, on("unlimited")).await[0].remaining(), u32::MAX);

        // Had this moved the key, the month's usage would be gone in seconds.
        assert_eq!(usage(&rig, on("50/s")).await[0].used(), 25);
        rig.advance(secs(DAY));
        assert_eq!(rig.handle().peek("r", "a").await.unwrap().used(), 25);
    }

    async fn a_ban_shows_beside_the_count(store: Store) {
        let rig = store.rig(limits().rule(rule(Quota::per_month(3)).ban(Ban::lasting(secs(60)))));
        rig.send(user("a")).await;
        assert_eq!(usage(&rig, user("a")).await[0].banned_for(), None);
        rig.handle().ban("r", "a", secs(60)).await.unwrap();
        rig.advance(secs(10));

        let peeked = rig.handle().peek("r", "a").await.unwrap();
        for left in [&usage(&rig, user("a")).await[0], &peeked] {
            assert_eq!((left.used(), left.remaining(), left.banned_for()), (1, 2, Some(secs(50))));
            assert_eq!(left.reset(), secs(31 * DAY - 10));
        }
        let reply = rig.send(user("a")).await;
        let left = reply.refusal().allowance().unwrap();
        assert_eq!((left.used(), left.remaining(), left.banned_for()), (1, 0, Some(secs(50))));
    }
}

#[cfg(feature = "serde")]
#[tokio::test]
async fn allowances_and_stats_serialise() {
    let rig = Rig::new(only(Quota::per_minute(40)));
    rig.send(user("a")).await;
    let expected =
        r#"[{"rule":"r","limit":40,"used":1,"remaining":39,"reset":2,"banned_for":null}]"#;
    assert_eq!(serde_json::to_string(&usage(&rig, user("a")).await).unwrap(), expected);

    let stats = serde_json::to_value(rig.handle().stats()).unwrap();
    assert_eq!((&stats["rules"][0]["allowed"], &stats["keys_held"]), (&1.into(), &1.into()));
}
