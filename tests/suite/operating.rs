//! Live changes, plans, shadow rules, refunds and exemptions.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::{Request, Response};
use tokio::sync::Notify;
use tower::{Layer, service_fn};
use tower_weir::{Key, KeyValue, LookupError, Quota, Rule};

use crate::support::logs::Logs;
use crate::support::*;

fn with_plans(quota: Quota) -> tower_weir::RateLimitBuilder {
    limits().rule(rule(quota).quota_from(|request| request.extensions.get().copied()))
}

fn failures_only(quota: Quota) -> tower_weir::RateLimitBuilder {
    limits().rule(rule(quota).refund_when(|status| status.is_success()))
}

async fn left(rig: &Rig, name: &str) -> u32 {
    rig.handle().peek("r", name).await.unwrap().remaining()
}

/// Starts a request whose handler succeeds when the returned future is awaited.
async fn slow_success(rig: &Rig) -> impl Future<Output = ()> + use<> {
    let gates = Arc::new([Notify::new(), Notify::new()]);
    let inner = gates.clone();
    let service = rig.layer.layer(service_fn(move |_: Request<Body>| {
        let gates = inner.clone();
        async move {
            gates[0].notify_one();
            gates[1].notified().await;
            Ok(Response::new(Body::empty()))
        }
    }));
    let reply = tokio::spawn(send(service, user("a")));
    gates[0].notified().await;
    async move {
        gates[1].notify_one();
        assert_eq!(reply.await.unwrap().status(), 200);
    }
}

on_each_store!(
    async fn a_new_quota_keeps_the_units_used_under_any_algorithm(store: Store) {
        for from in every_algorithm(10) {
            for (count, expected) in [(10, 2), (5, 0), (20, 12)] {
                for to in every_algorithm(count) {
                    let rig = store.rig(only(from));
                    rig.send(user("a").cost(8)).await;
                    rig.handle().set_quota("r", to).unwrap();
                    assert_eq!(rig.passes(13, user("a")).await, expected, "{from} to {to}");
                }
            }
        }
    }

    async fn setting_the_same_quota_again_gives_no_fresh_allowance(store: Store) {
        for quota in every_algorithm(3) {
            let (rig, mut passed) = (store.rig(only(quota)), 0);
            for _ in 0..10 {
                rig.handle().set_quota("r", quota).unwrap();
                rig.handle().replace_rules([rule(quota)]).unwrap();
                passed += rig.passes(5, user("a")).await;
                rig.advance(secs(1));
            }
            assert_eq!(passed, 3, "{quota}");
        }
    }

    async fn a_raised_quota_serves_a_refused_client_at_once(store: Store) {
        let rig = store.rig(only(Quota::per_hour(2)));
        assert_eq!(rig.passes(5, user("a")).await, 2);
        rig.handle().set_quota("r", Quota::per_hour(3)).unwrap();
        assert_eq!(rig.passes(5, user("a")).await, 1);
    }

    async fn retry_after_holds_across_a_change_of_rate(store: Store) {
        let rig = store.rig(only(Quota::per_hour(1)));
        rig.send(user("a")).await;
        rig.handle().set_quota("r", Quota::new(1, secs(2))).unwrap();
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(2)));
        rig.advance(secs(2));
        assert_eq!(rig.send(user("a")).await.status(), 200);
    }

    async fn a_much_smaller_quota_locks_nobody_out_beyond_the_longer_period(store: Store) {
        for to in every_algorithm(1) {
            let rig = store.rig(only(Quota::per_second(1_000)));
            rig.send(user("a").cost(1_000)).await;
            rig.handle().set_quota("r", to).unwrap();
            assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(60)), "{to}");
            rig.advance(secs(59));
            assert_eq!(rig.passes(3, user("a")).await, 0, "{to}");
            rig.advance(secs(1));
            assert_eq!(rig.passes(3, user("a")).await, 1, "{to}");
        }
    }

    async fn new_rules_keep_usage_by_name(store: Store) {
        let rig = store.rig(only(Quota::per_hour(5)).global(Quota::per_hour(3)));
        assert_eq!(rig.passes(9, user("a")).await, 3);
        rig.handle()
            .replace_rules([Rule::new("new", Quota::per_hour(50)), rule(Quota::per_hour(7))])
            .unwrap();
        assert_eq!(rig.passes(9, user("a")).await, 4);
        assert_eq!(rig.stats("r").allowed, 7);
        assert!(rig.handle().stats().rule("global").is_none());
    }

    async fn an_invalid_change_leaves_everything_as_it_was(store: Store) {
        let rig = store.rig(only(Quota::per_hour(3)));
        rig.send(user("a")).await;
        for bad in [
            Rule::new("bad", Quota::per_hour(0)),
            Rule::new("bad", Quota::per_hour(1)).route("bad"),
        ] {
            let error = rig.handle().replace_rules([rule(Quota::per_hour(100)), bad]).unwrap_err();
            assert_eq!(error.rule(), Some("bad"));
        }
        assert!(rig.handle().set_quota("r", Quota::per_hour(0)).is_err());
        assert!(rig.handle().set_quota("typo", Quota::per_hour(9)).is_err());
        assert_eq!(rig.passes(9, user("a")).await, 2);
    }

    async fn switching_plans_back_and_forth_gives_no_fresh_allowance(store: Store) {
        for free in every_algorithm(3) {
            for paid in every_algorithm(20) {
                let (rig, mut passed) = (store.rig(with_plans(free)), 0);
                for _ in 0..4 {
                    passed +=
                        rig.passes(5, user("a")).await + rig.passes(9, user("a").with(paid)).await;
                }
                assert_eq!(passed, 20, "{free} and {paid}");
            }
        }
    }

    async fn a_plan_shows_in_headers_and_in_a_look_up(store: Store) {
        let rig = store.rig(with_plans(Quota::per_minute(3)));
        let reply = rig.send(user("a").with(Quota::per_hour(50))).await;
        assert_eq!(reply.header("ratelimit-policy"), Some("\"r\";q=50;w=3600"));
        assert_eq!((left(&rig, "a").await, left(&rig, "b").await), (49, 3));
    }

    async fn a_shadow_rule_counts_but_never_refuses_delays_or_shows(store: Store) {
        for quota in [Quota::per_hour(2), Quota::per_hour(1).leaky_bucket(1)] {
            let rig = store.rig(limits().rule(rule(quota).shadow()));
            assert_eq!(rig.passes(4, user("a")).await, 4);
            assert_eq!(rig.send(user("a")).await.header("ratelimit"), None);
            let stats = rig.stats("r");
            assert_eq!(
                (stats.allowed, stats.delayed, stats.rejected, stats.shadow_rejected),
                (2, 0, 0, 3)
            );
        }
    }

    async fn a_real_refusal_stands_and_does_not_charge_a_shadow_rule(store: Store) {
        for shadow_limit in [1, 5] {
            let rig = store.rig(
                limits()
                    .per_user(Quota::per_minute(1))
                    .rule(rule(Quota::per_hour(shadow_limit)).shadow()),
            );
            rig.send(user("a")).await;
            let refused = rig.send(user("a")).await;
            assert_eq!(refused.verdict(), (429, Some(60)));
            assert_eq!(refused.refusal().rules().collect::<Vec<_>>(), ["user"]);
            assert_eq!(left(&rig, "a").await, shadow_limit - 1);
        }
    }

    async fn a_reset_restores_one_key(store: Store) {
        for quota in every_algorithm(3) {
            let rig = store.rig(only(quota));
            assert_eq!(rig.passes(5, user("a")).await + rig.passes(5, user("b")).await, 6);
            rig.handle().reset("r", "a").await.unwrap();
            assert_eq!(
                (rig.passes(5, user("a")).await, rig.passes(5, user("b")).await),
                (3, 0),
                "{quota}"
            );
        }
    }

    async fn any_kind_of_key_can_be_looked_up(store: Store) {
        let key = Key::header("a")
            .and(Key::extension::<u8>())
            .or(Key::header("b").or(Key::header("c").or(Key::ip())));
        let rig =
            store.rig(limits().rule(rule(Quota::per_hour(9)).key(key)).global(Quota::per_hour(90)));
        for (cost, call, value) in [
            (1, anyone().header("a", "x").with(7_u8), KeyValue::from(("x", "7"))),
            (2, anyone().header("b", "x"), "x".into()),
            (3, anyone().header("c", "x"), KeyValue::fallback(KeyValue::fallback("x"))),
            (4, anyone().from("2001:db8::1"), "2001:db8::2".parse::<IpAddr>().unwrap().into()),
            (5, anyone().without_peer(), KeyValue::shared()),
        ] {
            rig.send(call.cost(cost)).await;
            assert_eq!(rig.handle().peek("r", value).await.unwrap().remaining(), 9 - cost);
        }
        assert_eq!(rig.handle().peek("global", KeyValue::shared()).await.unwrap().remaining(), 85);
        assert_eq!(rig.handle().peek("global", "x").await, Err(LookupError::WrongKey));
        assert_eq!(rig.handle().reset("typo", "x").await, Err(LookupError::UnknownRule));
    }

    async fn figures_show_what_each_rule_charged_and_fall_when_idle(store: Store) {
        for quota in every_algorithm(10) {
            let rig = store.rig(only(quota).per_user(Quota::per_minute(3)));
            rig.passes(5, user("a")).await;
            rig.passes(1, user("b")).await;
            let (ours, other) = (rig.stats("r"), rig.stats("user"));
            assert_eq!(
                (ours.allowed, ours.rejected, ours.used, ours.utilisation),
                (4, 0, 3, 0.3),
                "{quota}"
            );
            assert_eq!((other.allowed, other.rejected, other.utilisation), (4, 2, 1.0));
            rig.advance(secs(60));
            assert_eq!(
                (
                    rig.stats("r").utilisation,
                    rig.stats("user").used,
                    rig.handle().stats().keys_held
                ),
                (0.0, 0, 0)
            );
        }
    }

    async fn only_failures_count_when_successes_are_refunded(store: Store) {
        for quota in every_algorithm(3) {
            let rig = store.rig(failures_only(quota));
            for expected in [401, 401, 401, 429] {
                assert_eq!(
                    rig.passes(5, user("a")).await,
                    if expected == 401 { 5 } else { 0 },
                    "{quota}"
                );
                assert_eq!(
                    rig.send(user("a").header("x-status", "401")).await.status(),
                    expected,
                    "{quota}"
                );
                rig.advance(ms(10));
            }
        }
    }

    async fn parallel_failures_cannot_outrun_a_failures_only_limit(store: Store) {
        let rig = store.rig(failures_only(Quota::per_minute(3)));
        let service = rig.layer.layer(service_fn(async |_: Request<Body>| {
            tokio::task::yield_now().await;
            Ok(Response::builder().status(401).body(Body::empty()).unwrap())
        }));
        let replies = join_all((0..20).map(|_| send(service.clone(), user("a")))).await;
        assert_eq!(replies.iter().filter(|reply| reply.status() == 401).count(), 3);
    }

    async fn a_late_refund_gives_nothing_that_has_come_back_already(store: Store) {
        for quota in every_algorithm(3) {
            let rig = store.rig(failures_only(quota));
            let finish = slow_success(&rig).await;
            rig.advance(secs(60));
            rig.passes(3, user("a").header("x-status", "401")).await;
            finish.await;
            assert_eq!(left(&rig, "a").await, 0, "{quota}");
        }
    }

    async fn a_refund_finds_its_own_entry_in_a_long_log(store: Store) {
        let rig = store.rig(failures_only(Quota::per_minute(100).sliding_log()));
        rig.send(user("a").header("x-status", "401")).await;
        rig.advance(secs(1));
        let finish = slow_success(&rig).await;
        for _ in 0..30 {
            rig.advance(secs(1));
            rig.send(user("a").header("x-status", "401")).await;
        }
        finish.await;
        for (wait, expected) in [(0, 69), (29, 70), (1, 70), (1, 71), (28, 99), (1, 100)] {
            rig.advance(secs(wait));
            assert_eq!(left(&rig, "a").await, expected);
        }
    }
);

#[tokio::test]
async fn a_plan_that_cannot_work_falls_back_to_the_rules_quota() {
    let logs = Logs::capture();
    let rig = Rig::new(with_plans(Quota::per_minute(3)));
    assert_eq!(rig.passes(9, user("a").with(Quota::per_minute(0))).await, 3);
    assert_eq!(logs.at("WARN").len(), 1);
}

#[test]
fn conditions_and_exemptions_choose_who_is_limited() {
    let builder = limits()
        .rule(
            Rule::new("r", Quota::per_hour(1))
                .when(|request| !request.headers.contains_key("x-internal")),
        )
        .trusted_proxies(["10.0.0.1"])
        .exempt_route("GET /health")
        .exempt_networks(["10.0.0.0/8"])
        .exempt_when(|request| request.method == "OPTIONS");
    for (index, (call, expected)) in [
        (get("/"), 1),
        (get("/").header("x-internal", "1"), 3),
        (get("/health"), 3),
        (get("/health").method("POST"), 1),
        (get("/").method("OPTIONS"), 3),
        (get("/").from("::ffff:10.5.5.5"), 3),
        (get("/").header("x-forwarded-for", "10.5.5.5"), 1),
        (get("/").from("10.0.0.1").header("x-forwarded-for", "192.0.2.1"), 1),
        (get("/").from("10.0.0.1").header("x-forwarded-for", "unknown"), 1),
    ]
    .into_iter()
    .enumerate()
    {
        assert_eq!(
            Rig::new(builder.clone()).passes(3, call).now_or_never(),
            Some(expected),
            "case {index}"
        );
    }
}

#[tokio::test]
async fn refusals_are_debug_events_without_the_key() {
    let logs = Logs::capture();
    let rig = Rig::new(only(Quota::per_hour(1)));
    rig.passes(3, user("sk-secret")).await;
    assert_eq!(logs.at("DEBUG").len(), 2);
    let everything = format!("{} {:?} {:?}", logs.text(), rig.layer, KeyValue::from("sk-secret"));
    assert!(everything.contains("OverQuota") && !everything.contains("sk-secret"), "{everything}");
}
