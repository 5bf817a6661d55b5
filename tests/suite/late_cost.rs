//! Costs that are known only after the response, and charges that are not ordinary.

use axum::body::Body;
use axum::routing::get as route;
use axum::{Extension, Router};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower_weir::{ActualCost, Charge, Limiter, ManualClock, MissingKey, Outcome, Quota};

use crate::support::logs::Logs;
use crate::support::*;

const DAY: u64 = 86_400;

/// Sends a request with this estimate, which then turns out to cost `actual`. Returns its status.
async fn spend(rig: &Rig, estimate: u32, actual: u32) -> u16 {
    let reply = rig.send(user("a").cost(estimate)).await;
    if reply.status() == 200 {
        reply.actual_cost().set("r", actual);
    }
    reply.status()
}

async fn becomes(rig: &Rig, left: u32) {
    eventually("the cost is settled", async || rig.left("a").await == left).await;
}

on_each_store! {
    async fn a_debt_delays_the_next_request_exactly(store: Store) {
        let rig = store.rig(limits().rule(estimated(Quota::per_hour(1_000))));
        let mut served = 0;
        for _ in 0..10 {
            served += u32::from(spend(&rig, 0, 600).await == 200);
        }
        assert_eq!(served, 2);
        // 200 units of debt and one to spend, at 3.6 seconds each.
        assert_eq!(rig.send(user("a").cost(0)).await.verdict(), (429, Some(724)));
        rig.advance(secs(723));
        assert_eq!(spend(&rig, 0, 0).await, 429);
        rig.advance(secs(1));
        assert_eq!(spend(&rig, 0, 0).await, 200);
    }

    async fn parallel_requests_cannot_outrun_their_estimates(store: Store) {
        for quota in every_algorithm(100) {
            let rig = store.rig(limits().rule(estimated(quota)));
            let replies = join_all((0..5).map(|_| rig.send(user("a").cost(60)))).await;
            assert_eq!(replies.iter().filter(|reply| reply.status() == 200).count(), 1, "{quota}");
            drop(replies);
            assert_eq!(rig.left("a").await, 40, "a cost that is never set stands, under {quota}");
        }
    }

    async fn an_estimate_above_the_quota_takes_all_of_it(store: Store) {
        for quota in every_algorithm(99) {
            let warming = estimated(quota).warm_up(secs(600));
            for (rule, limit) in [(estimated(quota), 99), (warming, 33)] {
                let rig = store.rig(limits().rule(rule));
                let first = rig.send(user("a").cost(5_000)).await;
                assert_eq!((first.status(), rig.left("a").await), (200, 0), "{quota}");
                assert_eq!(rig.send(user("a").cost(5_000)).await.verdict(), (429, Some(1)));
                first.actual_cost().set("r", 3);
                drop(first);
                assert_eq!(rig.left("a").await, limit - 3, "{quota}");
            }
        }
    }

    async fn a_running_total_can_rise_and_fall_any_number_of_times(store: Store) {
        for quota in every_algorithm(1_000) {
            let rig = store.rig(limits().rule(estimated(quota)));
            let cost = rig.send(user("a").cost(10)).await.actual_cost();
            for total in 0..=200 {
                cost.set("r", total);
                rig.left("a").await;
            }
            becomes(&rig, 800).await;
            cost.set("r", 900);
            cost.set("r", 4);
            assert_eq!(rig.left("a").await, 100, "{quota}");
            drop(cost);
            becomes(&rig, 996).await;
        }
    }

    async fn after_the_turn_a_refund_gives_nothing_and_an_excess_is_charged(store: Store) {
        for quota in every_algorithm(100) {
            let rig = store.rig(limits().rule(estimated(quota)));
            let cheaper = rig.send(user("a").cost(50)).await.actual_cost();
            let dearer = rig.send(user("a").cost(10)).await.actual_cost();
            rig.advance(secs(60));
            assert_eq!(spend(&rig, 20, 20).await, 200);
            cheaper.set("r", 0);
            drop(cheaper);
            assert_eq!(rig.left("a").await, 80, "{quota}");
            dearer.set("r", 40);
            assert_eq!(rig.left("a").await, 50, "{quota}");
        }
    }

    async fn debt_is_capped_and_a_windows_excess_ends_with_it(store: Store) {
        let [bucket, windows @ ..] = every_algorithm(60);
        let fast = Quota::per_second(1_000).burst(1);
        let slow = Quota::new(1, secs(100 * DAY));
        let waits = [(bucket, 30 * DAY + 1), (fast, 30 * DAY + 1), (slow, 200 * DAY)];
        for (quota, wait) in waits.into_iter().chain(windows.map(|quota| (quota, 60))) {
            let rig = store.rig(limits().rule(estimated(quota)));
            for reply in join_all([0, 0, 0].map(|cost| rig.send(user("a").cost(cost)))).await {
                reply.actual_cost().set("r", u32::MAX);
            }
            assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(wait)), "{quota}");
            rig.advance(secs(wait - 1));
            assert_eq!(spend(&rig, 1, 1).await, 429, "{quota}");
            rig.advance(secs(1));
            assert_eq!(spend(&rig, 1, 1).await, 200, "{quota}");
        }
    }

    async fn a_handler_can_make_a_success_free_and_the_headers_say_so(store: Store) {
        let layer = store.rig(limits().rule(estimated(Quota::per_minute(10)))).layer;
        let costs = |units| route(async move |Extension(cost): Extension<ActualCost>| cost.set("r", units));
        let app = Router::new().route("/free", costs(0)).route("/dear", costs(13)).layer(layer);
        for (path, header) in [("/free", r#""r";r=10;t=0"#), ("/dear", r#""r";r=0;t=24"#)] {
            let reply = send(app.clone(), get(path).header("x-user", "a")).await;
            assert_eq!(reply.header("ratelimit"), Some(header));
        }
        assert_eq!(send(app, get("/free").header("x-user", "a")).await.verdict(), (429, Some(24)));
    }

    async fn a_stream_is_charged_after_its_client_has_left(store: Store) {
        struct ChargeOnDrop(ActualCost);
        impl Drop for ChargeOnDrop {
            fn drop(&mut self) {
                self.0.set("r", 70);
            }
        }
        let rig = store.rig(limits().rule(estimated(Quota::per_minute(100))));
        let handler = async |Extension(cost): Extension<ActualCost>| {
            let guard = ChargeOnDrop(cost);
            Body::from_stream(stream::repeat("token ").map(move |text| {
                let _held = &guard;
                Ok::<_, std::io::Error>(text)
            }))
        };
        let address = serve(Router::new().route("/", route(handler)).layer(rig.layer.clone())).await;
        let mut client = TcpStream::connect(address).await.unwrap();
        client.write_all(b"GET / HTTP/1.1\r\nhost: x\r\nx-user: a\r\n\r\n").await.unwrap();
        client.read_exact(&mut [0; 500]).await.unwrap();
        assert_eq!(rig.left("a").await, 99);
        drop(client);
        becomes(&rig, 30).await;
    }

    async fn a_refunded_response_is_free_whatever_is_set(store: Store) {
        let rule = estimated(Quota::per_minute(100)).refund_when(|status| status.is_server_error());
        let rig = store.rig(limits().rule(rule));
        rig.send(user("a").cost(30).header("x-status", "500")).await.actual_cost().set("r", 80);
        assert_eq!(rig.left("a").await, 100);
    }

    async fn an_excess_is_charged_under_the_quota_of_its_own_moment(store: Store) {
        let rig = store.rig(limits().rule(estimated(Quota::per_minute(100))));
        let cost = rig.send(user("a").cost(10)).await.actual_cost();
        rig.handle().set_quota("r", Quota::per_hour(60)).unwrap();
        cost.set("r", 60);
        rig.left("b").await;
        rig.advance(secs(120));
        assert_eq!(rig.left("a").await, 2);
    }

    async fn a_request_that_has_waited_is_settled_too(store: Store) {
        let rig = store.rig(limits().rule(estimated(Quota::per_hour(1).max_wait(secs(DAY)))));
        assert_eq!(spend(&rig, 1, 1).await, 200);
        let waiting = rig.queue(user("a").cost(0)).await;
        rig.advance(secs(3_600));
        let cost = waiting.await.actual_cost();
        assert_eq!(rig.left("a").await, 1);
        cost.set("r", 100);
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(76 * 3_600)));
    }

    async fn a_limiter_charges_into_debt_and_refunds_no_more_than_is_used(store: Store) {
        for (quota, wait) in every_algorithm(10).into_iter().zip([96, 60, 60, 60]) {
            let builder = Limiter::builder("l", quota).quota(Quota::per_day(100));
            let limiter = store.limiter(builder).clock(ManualClock::new()).build().unwrap();
            limiter.charge("a", 20).await.unwrap();
            limiter.charge_blocking("a", 5).unwrap();
            let refusal = limiter.try_acquire("a", 1).await.unwrap_err();
            assert_eq!(refusal.retry_after(), Some(secs(wait)), "{quota}");
            limiter.refund("a", 18).await.unwrap();
            assert_eq!(limiter.available("a").await, Ok(3), "{quota}");
            limiter.refund_blocking("a", u32::MAX).unwrap();
            limiter.refund("unseen", 5).await.unwrap();
            for key in ["a", "unseen"] {
                limiter.try_acquire(key, 10).await.unwrap();
                assert!(limiter.try_acquire(key, 1).await.is_err(), "{quota}");
            }
        }
    }

    async fn an_overdrawn_log_stops_growing_and_counts_every_unit(store: Store) {
        let clock = ManualClock::new();
        let builder = Limiter::builder("l", Quota::per_hour(2).sliding_log()).clock(clock.clone());
        let limiter = store.limiter(builder).build().unwrap();
        for _ in 0..1_100 {
            clock.advance(secs(1));
            limiter.charge("a", 1).await.unwrap();
        }
        // The last 99 have become one entry, so the second newest lasts as long as the newest.
        let wait = async || limiter.try_acquire("a", 1).await.unwrap_err().retry_after();
        assert_eq!(wait().await, Some(secs(3_600)));
        limiter.refund("a", 1_090).await.unwrap();
        assert_eq!(wait().await, Some(secs(3_600 - 1_091)));
    }

    async fn every_kind_of_charge_mixes_in_one_decision(store: Store) {
        for quota in every_algorithm(10) {
            let rig = store.rig(only(quota));
            let to = |key, cost| Charge::new("r", key).cost(cost);
            let outcomes = async |charges: &[Charge<'_>]| {
                let decision = rig.handle().check(charges).await.unwrap();
                let passed = decision.statuses().iter().map(|it| it.outcome() != Outcome::Refused);
                (decision.refusal().is_none(), passed.collect::<Vec<_>>())
            };
            let mixed = [to("a", 4), to("b", 8).unconditional(), to("c", 10).check_only(), to("a", 1).refund()];
            assert_eq!(outcomes(&mixed).await, (true, vec![true; 4]));
            assert_eq!(outcomes(&mixed).await, (false, vec![true, false, true, true]));
            assert_eq!([rig.left("a").await, rig.left("b").await, rig.left("c").await], [7, 0, 10]);

            assert_eq!(outcomes(&[to("b", 1).check_only(), to("c", 1)]).await, (false, vec![false, true]));
            let on_one_key = [to("a", 2), to("a", 8).check_only(), to("a", 1).unconditional()];
            assert_eq!(outcomes(&on_one_key).await, (false, vec![true, false, true]));
            assert_eq!([rig.left("a").await, rig.left("c").await], [6, 10], "{quota}");
        }
    }
}

#[tokio::test]
async fn one_extension_serves_two_layers_and_exempt_requests() {
    let logs = Logs::capture();
    let rule = |name| tower_weir::Rule::new(name, Quota::per_minute(100)).estimate(|_| 1);
    let [outer, inner] =
        ["outer", "inner"].map(|name| Rig::new(limits().rule(rule(name)).exempt_route("/free")));
    let handler = async |Extension(cost): Extension<ActualCost>| {
        for (rule, units) in [("outer", 30), ("inner", 20), ("otuer", 5), ("otuer", 6)] {
            cost.set(rule, units);
        }
    };
    let app = Router::new().fallback(handler).layer(inner.layer.clone()).layer(outer.layer.clone());
    for path in ["/", "/free"] {
        assert_eq!(send(app.clone(), get(path)).await.status(), 200);
    }
    assert_eq!([outer.stats("outer").used, inner.stats("inner").used], [30, 20]);
    logs.assert_one("WARN", "otuer");
}

#[tokio::test]
async fn an_estimate_of_nothing_still_needs_its_key() {
    let rule = estimated(Quota::per_minute(1)).on_missing_key(MissingKey::Reject);
    assert_eq!(Rig::new(limits().rule(rule)).send(anyone().cost(0)).await.status(), 400);
}
