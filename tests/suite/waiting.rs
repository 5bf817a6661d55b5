//! Queues: `max_wait` and the leaky bucket.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::{Request, Response};
use tokio::time::{Instant, timeout};
use tower::{Layer, Service, ServiceBuilder, ServiceExt, service_fn};
use tower_weir::{Quota, RateLimitBuilder};

use crate::support::*;

/// Sends `count` requests at once. Returns who reached the handler and when, and every verdict.
async fn arrivals(
    builder: RateLimitBuilder,
    count: usize,
) -> (Vec<(usize, Duration)>, Vec<(u16, Option<u64>)>) {
    let (start, reached) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
    let service = builder.build().unwrap().layer(service_fn(|request: Request<Body>| {
        reached
            .lock()
            .unwrap()
            .push((*request.extensions().get::<usize>().unwrap(), start.elapsed()));
        async { Ok(Response::new(Body::empty())) }
    }));
    let replies =
        join_all((0..count).map(|index| send(service.clone(), user("a").with(index)))).await;
    let reached = reached.lock().unwrap().clone();
    (reached, replies.iter().map(Reply::verdict).collect())
}

#[tokio::test(start_paused = true)]
async fn a_leaky_bucket_releases_one_interval_apart_in_order() {
    let (reached, verdicts) = arrivals(only(Quota::per_second(4).leaky_bucket(3)), 5).await;
    assert_eq!(reached, [(0, ms(0)), (1, ms(250)), (2, ms(500)), (3, ms(750))]);
    assert_eq!(verdicts[4], (429, Some(1)));
}

#[tokio::test(start_paused = true)]
async fn a_leaky_bucket_keeps_its_rate_at_both_extremes() {
    let (fast, _) = arrivals(only(Quota::per_second(5_000).leaky_bucket(10_000)), 10_001).await;
    assert_eq!((fast.len(), fast.last().unwrap().1), (10_001, secs(2)));
    let (slow, _) = arrivals(only(Quota::per_hour(1).leaky_bucket(3)), 4).await;
    assert_eq!(slow.last(), Some(&(3, secs(3 * 3_600))));
}

#[tokio::test(start_paused = true)]
async fn max_wait_serves_the_burst_then_queues_then_refuses_at_once() {
    let (reached, verdicts) =
        arrivals(only(Quota::per_second(1).burst(2).max_wait(secs(2))), 6).await;
    assert_eq!(reached, [(0, ms(0)), (1, ms(0)), (2, secs(1)), (3, secs(2))]);
    assert_eq!(verdicts[4..], [(429, Some(1)); 2]);
}

#[tokio::test(start_paused = true)]
async fn max_wait_also_bounds_a_leaky_queue() {
    let (reached, _) =
        arrivals(only(Quota::per_second(1).leaky_bucket(100).max_wait(secs(2))), 9).await;
    assert_eq!(reached.len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_waiting_request_is_woken_by_a_timer_and_not_polled() {
    let rig = Rig::on_tokio_time(only(Quota::per_hour(1).leaky_bucket(1)));
    rig.send(user("a")).await;
    let (mut reply, mut polls) = (rig.send(user("a")).boxed(), 0);
    std::future::poll_fn(|cx| {
        polls += 1;
        reply.poll_unpin(cx)
    })
    .await;
    assert_eq!(polls, 2);
}

#[tokio::test(start_paused = true)]
async fn a_delayed_request_goes_to_the_service_that_was_polled_ready() {
    // This inner service panics if it is called without the permit from its own `poll_ready`.
    let mut service = ServiceBuilder::new()
        .layer(only(Quota::per_second(1).leaky_bucket(5)).build().unwrap())
        .concurrency_limit(1)
        .service_fn(|_: Request<Body>| {
            std::future::ready(Ok::<_, Infallible>(Response::new(Body::empty())))
        });
    for _ in 0..3 {
        let response = service.ready().await.unwrap().call(user("a").into()).await.unwrap();
        assert_eq!(response.status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_waiter_never_reaches_the_handler() {
    let reached = Arc::new(Mutex::new(0));
    let service = only(Quota::per_second(1).leaky_bucket(3)).build().unwrap().layer(service_fn(
        |_: Request<Body>| {
            *reached.lock().unwrap() += 1;
            async { Ok(Response::new(Body::empty())) }
        },
    ));
    send(service.clone(), user("a")).await;
    assert!(timeout(ms(500), send(service, user("a"))).await.is_err());
    tokio::time::sleep(secs(10)).await;
    assert_eq!(*reached.lock().unwrap(), 1);
}

on_each_store!(
    async fn a_waiting_request_is_charged_to_other_rules_once(store: Store) {
        let rig =
            store.rig(only(Quota::per_minute(1).leaky_bucket(5)).per_user(Quota::per_day(10)));
        assert_eq!(rig.send(user("a")).await.status(), 200);
        let second = rig.queue(user("a")).await;
        rig.advance(secs(60));
        assert_eq!(second.await.status(), 200);
        assert_eq!(rig.handle().peek("user", "a").await.unwrap().remaining(), 8);
    }

    async fn any_waiter_that_leaves_gives_back_its_place_and_its_reservations(store: Store) {
        let rig =
            store.rig(only(Quota::per_minute(1).leaky_bucket(3)).per_user(Quota::per_day(10)));
        rig.send(user("a")).await;
        let first = rig.queue(user("a")).await;
        let middle = rig.queue(user("a")).await;
        let last = rig.queue(user("a")).await;
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(60)));

        drop(middle);
        let newcomer = rig.queue(user("a")).await;
        assert_eq!(rig.handle().peek("user", "a").await.unwrap().remaining(), 6);

        let mut waiters = Pending::default();
        for (name, reply) in [("newcomer", newcomer), ("last", last), ("first", first)] {
            waiters.push(reply.map(move |reply| (name, reply.status())));
        }
        for name in ["first", "last", "newcomer"] {
            for (step, expected) in [(59, vec![]), (1, vec![(name, 200)])] {
                rig.advance(secs(step));
                waiters.settle(async || _ = rig.handle().peek("r", "a").await).await;
                assert_eq!(waiters.take_finished(), expected);
            }
        }
    }
);
