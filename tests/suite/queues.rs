//! Queues in company: with clients that leave, other rules, other layers and changes of quota.

use std::convert::Infallible;
use std::future::{poll_fn, ready};
use std::time::Duration;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::join_all;
use http::{Request, Response};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tower::ServiceBuilder;
use tower_weir::{Key, Limiter, ManualClock, Quota, Rule};

use crate::support::*;

/// Sends a request in the background. Gives its status, and how long after `start` it came.
fn spawn(rig: &Rig, call: Call, start: Instant) -> JoinHandle<(u16, Duration)> {
    tokio::spawn(rig.send(call).map(move |reply| (reply.status(), start.elapsed())))
}

async fn finished<T>(tasks: impl IntoIterator<Item = JoinHandle<T>>) -> Vec<T> {
    join_all(tasks).await.into_iter().map(Result::unwrap).collect()
}

/// Has `callers` wait for one unit each. Gives the moments at which they got it, in their order.
async fn acquire_all(limiter: &Limiter, callers: usize) -> Vec<Duration> {
    let start = Instant::now();
    let acquire = |_| {
        let limiter = limiter.clone();
        tokio::spawn(async move {
            limiter.acquire("a", 1, secs(3_600)).await.unwrap();
            start.elapsed()
        })
    };
    finished((0..callers).map(acquire).collect::<Vec<_>>()).await
}

/// The most of these moments, which are in order, that fall in any stretch of this length.
fn most_within(moments: &[Duration], length: Duration) -> usize {
    let from = |first: usize| moments[first..].partition_point(|&at| at < moments[first] + length);
    (0..moments.len()).map(from).max().unwrap()
}

on_each_store!(
    async fn a_client_that_hangs_up_spends_nothing_of_a_shared_limit(store: Store) {
        let rig =
            store.rig(only(Quota::per_minute(1).max_wait(secs(120))).global(Quota::per_hour(100)));
        assert_eq!(rig.send(user("impatient")).await.status(), 200);
        for _ in 0..200 {
            drop(rig.queue(user("impatient")).await);
        }
        for other in 0..99 {
            assert_eq!(rig.send(user(other)).await.status(), 200);
        }
    }

    async fn a_waiter_reserves_under_its_own_rules_until_it_leaves(store: Store) {
        let shared = Rule::new("r", Quota::per_minute(1).leaky_bucket(50));
        let rig = store.rig(limits().rule(shared).per_user(Quota::per_day(3).fixed_window()));
        rig.send(user("a")).await;
        let waiters = [rig.queue(user("a")).await, rig.queue(user("a")).await];
        assert_eq!(rig.send(user("a")).await.verdict(), (429, Some(86_400)));
        drop(waiters);
        assert_eq!(rig.handle().peek("user", "a").await.unwrap().remaining(), 2);
    }

    async fn a_waiter_is_refused_uncharged_if_a_shared_limit_fills_meanwhile(store: Store) {
        let rig = store.rig(
            only(Quota::per_minute(1).max_wait(secs(60))).global(Quota::per_day(2).fixed_window()),
        );
        rig.send(user("a")).await;
        let waiter = rig.queue(user("a")).await;
        assert_eq!(rig.send(user("b")).await.status(), 200);
        rig.advance(secs(60));
        assert_eq!(waiter.await.verdict(), (429, Some(86_340)));
        assert_eq!(rig.handle().peek("r", "a").await.unwrap().remaining(), 1);
    }

    async fn waiters_hold_no_slot_of_a_shared_cap(store: Store) {
        let rig =
            store.rig(only(Quota::per_minute(1).leaky_bucket(9)).rule(Rule::in_flight("cap", 4)));
        rig.send(user("a")).await;
        let mut waiters = Vec::new();
        for _ in 0..8 {
            waiters.push(rig.queue(user("a")).await);
        }
        assert_eq!(rig.send(user("b")).await.status(), 200);
    }

    async fn waiters_follow_a_raised_quota(store: Store) {
        let rig = store.rig(only(Quota::per_hour(1).leaky_bucket(5)));
        rig.send(user("a")).await;
        let waiter = rig.queue(user("a")).await;
        rig.handle().set_quota("r", Quota::per_minute(1).leaky_bucket(5)).unwrap();
        let waiter = tokio::spawn(waiter);
        eventually("it has gone", async || {
            rig.advance(secs(1));
            waiter.is_finished()
        })
        .await;
        assert_eq!(waiter.await.unwrap().status(), 200);
    }

    async fn a_refund_survives_a_change_of_quota(store: Store) {
        for (before, after) in every_algorithm(10).into_iter().zip([
            Quota::per_hour(10),
            Quota::per_hour(10).fixed_window(),
            Quota::per_hour(10).sliding_window(6),
            Quota::per_hour(10).sliding_log(),
        ]) {
            for is_touched_between in [false, true] {
                let rig = store.rig(limits().rule(rule(before).refund_when(|_| true)));
                let (release, held) = rig.hold(10, user("a")).await;
                rig.handle().set_quota("r", after).unwrap();
                if is_touched_between {
                    assert_eq!(rig.send(user("a")).await.status(), 429);
                }
                drop(release);
                assert!(finished(held).await.iter().all(|reply| reply.status() == 200));
                eventually("all is refunded", async || {
                    rig.handle().peek("r", "a").await.unwrap().remaining() == 10
                })
                .await;
            }
        }
    }

    async fn a_refund_shows_in_its_own_response(store: Store) {
        let refundable = rule(Quota::per_minute(1)).refund_when(|status| status.is_success());
        let rig = store.rig(limits().rule(refundable));
        let left = |reply: Reply| reply.header("ratelimit").unwrap().to_owned();
        assert!(left(rig.send(user("a")).await).contains("r=1"));
        assert!(left(rig.send(user("b").header("x-status", "401")).await).contains("r=0"));
    }

    async fn all_of_a_limiters_quotas_hold_as_the_callee_sees_them(store: Store) {
        let clock = ManualClock::new();
        let builder = Limiter::builder("api", Quota::per_hour(2).burst(1))
            .quota(Quota::per_day(10).fixed_window())
            .clock(clock.clone());
        let limiter = store.limiter(builder).build().unwrap();
        clock.advance(secs(23 * 3_600));
        let mut callers = Pending::default();
        for _ in 0..25 {
            callers.push(limiter.acquire("a", 1, secs(5 * 86_400)));
            callers.settle(async || _ = limiter.available("a").await).await;
        }
        let mut served_by_day = [0; 4];
        for half_hours in 46..4 * 48 {
            let served = callers.take_finished();
            assert!(served.len() <= 1 && served.iter().all(Result::is_ok));
            served_by_day[half_hours / 48] += served.len();
            clock.advance(secs(1_800));
            callers.settle(async || _ = limiter.available("a").await).await;
        }
        assert_eq!(served_by_day, [2, 10, 10, 3]);
    }
);

#[tokio::test(start_paused = true)]
async fn a_queue_whose_clients_time_out_still_serves_at_its_rate() {
    let rig = Rig::on_tokio_time(only(Quota::per_second(10).leaky_bucket(50)));
    let mut clients = Vec::new();
    for _ in 0..600 {
        clients.push(tokio::spawn(timeout(secs(2), rig.send(user("a")))));
        sleep(ms(50)).await;
    }
    let replies = finished(clients).await;
    let served = replies.iter().flatten().filter(|reply| reply.status() == 200).count();
    assert!((300..=321).contains(&served), "{served}");
}

#[tokio::test(start_paused = true)]
async fn nobody_waits_behind_callers_that_have_timed_out() {
    let limiter = Limiter::new("jobs", Quota::per_second(1)).unwrap();
    let impatient = |order: u64| timeout(ms(2_000 + order), limiter.acquire("a", 1, secs(3_600)));
    join_all((0..600).map(impatient)).await;
    assert!(acquire_all(&limiter, 1).await[0] <= secs(1));
}

#[tokio::test(start_paused = true)]
async fn those_behind_a_waiter_that_leaves_move_up() {
    let (rig, start) =
        (Rig::on_tokio_time(only(Quota::per_second(1).leaky_bucket(9))), Instant::now());
    let mut waiters: Vec<_> = (0..6).map(|_| spawn(&rig, user("a"), start)).collect();
    sleep(ms(500)).await;
    waiters.remove(3).abort();
    waiters.remove(1).abort();
    assert_eq!(finished(waiters).await, [0, 1, 2, 3].map(|turn| (200, secs(turn))));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_nobody_polls_holds_up_nobody() {
    let (rig, start) =
        (Rig::on_tokio_time(only(Quota::per_second(1).leaky_bucket(9))), Instant::now());
    rig.send(user("a")).await;
    let _forgotten = rig.queue(user("a")).await;
    let (status, after) = spawn(&rig, user("a"), start).await.unwrap();
    assert!(status == 200 && after <= ms(2_200), "{status} after {after:?}");
}

#[tokio::test(start_paused = true)]
async fn waiters_hold_none_of_the_inner_services_readiness() {
    let service = ServiceBuilder::new()
        .layer(only(Quota::per_minute(1).leaky_bucket(4)).build().unwrap())
        .concurrency_limit(4)
        .service_fn(|_: Request<Body>| ready(Ok::<_, Infallible>(Response::new(Body::empty()))));
    let waiters: Vec<_> = (0..5).map(|_| tokio::spawn(send(service.clone(), user("a")))).collect();
    sleep(secs(1)).await;
    assert_eq!(send(service, user("b")).now_or_never().map(|reply| reply.status()), Some(200));
    assert!(finished(waiters).await.iter().all(|reply| reply.status() == 200));
}

#[tokio::test(start_paused = true)]
async fn a_leaky_bucket_still_paces_when_another_rule_delays_too() {
    let shared = Rule::new("shared", Quota::per_second(10).leaky_bucket(100));
    let rig = Rig::on_tokio_time(only(Quota::per_second(1).max_wait(secs(5))).rule(shared));
    let start = Instant::now();
    let calls: Vec<_> = (0..15).map(|index| spawn(&rig, user(index % 5), start)).collect();
    let (statuses, mut moments): (Vec<_>, Vec<_>) = finished(calls).await.into_iter().unzip();
    moments.sort();
    assert_eq!((statuses, most_within(&moments, ms(100))), (vec![200; 15], 1));
    assert!(moments[14] <= ms(2_500), "{moments:?}");
}

#[tokio::test(start_paused = true)]
async fn one_clients_backlog_does_not_block_a_shared_queue() {
    let shared = Rule::new("shared", Quota::per_second(100).leaky_bucket(100));
    let rig = Rig::on_tokio_time(only(Quota::per_second(1).max_wait(secs(30))).rule(shared));
    let start = Instant::now();
    let _backlog: Vec<_> = (0..20).map(|_| spawn(&rig, user("a"), start)).collect();
    let (status, after) = spawn(&rig, user("b"), start).await.unwrap();
    assert!(status == 200 && after <= ms(20), "{status} after {after:?}");
}

#[tokio::test(start_paused = true)]
async fn a_raised_quota_serves_the_waiters_in_order_at_the_new_rate() {
    let (rig, start) =
        (Rig::on_tokio_time(only(Quota::per_second(1).leaky_bucket(100))), Instant::now());
    let mut calls: Vec<_> = (0..61).map(|_| spawn(&rig, user("a"), start)).collect();
    sleep(ms(100)).await;
    rig.handle().set_quota("r", Quota::per_second(100).leaky_bucket(100)).unwrap();
    calls.push(spawn(&rig, user("a"), start));
    let (statuses, moments): (Vec<_>, Vec<_>) = finished(calls).await.into_iter().unzip();
    assert!(statuses == [200; 62] && moments.is_sorted() && moments[61] < secs(1), "{moments:?}");
    assert_eq!(most_within(&moments, ms(9)), 1);
}

#[tokio::test(start_paused = true)]
async fn a_lowered_quota_refuses_waiters_within_their_own_limit() {
    let quota = |count| Quota::per_minute(count).burst(1).max_wait(secs(10));
    let (rig, start) = (Rig::on_tokio_time(only(quota(60))), Instant::now());
    let calls: Vec<_> = (0..6).map(|_| spawn(&rig, user("a"), start)).collect();
    sleep(ms(100)).await;
    rig.handle().set_quota("r", quota(10)).unwrap();
    let replies = finished(calls).await;
    assert_eq!(replies.iter().filter(|reply| reply.0 == 200).count(), 2);
    assert!(replies.iter().all(|reply| reply.1 <= ms(10_200)), "{replies:?}");
}

#[tokio::test(start_paused = true)]
async fn waiters_go_on_at_once_when_their_rule_is_removed_or_reset() {
    let (rig, start) =
        (Rig::on_tokio_time(only(Quota::per_hour(1).leaky_bucket(5))), Instant::now());
    let calls: Vec<_> = (0..4).map(|_| spawn(&rig, user("a"), start)).collect();
    sleep(secs(1)).await;
    rig.handle().reset("r", "a").await.unwrap();
    sleep(secs(1)).await;
    rig.handle().replace_rules([Rule::new("other", Quota::per_second(9)).key(Key::ip())]).unwrap();
    assert_eq!(finished(calls).await, [0, 1, 2, 2].map(|after| (200, secs(after))));
}

#[tokio::test(start_paused = true)]
async fn waiters_follow_a_warm_up() {
    let limiter = Limiter::builder("jobs", Quota::per_second(30)).warm_up(secs(10));
    let moments = acquire_all(&limiter.build().unwrap(), 3_000).await;
    assert!(
        moments.is_sorted() && (secs(101)..secs(105)).contains(&moments[2_999]),
        "{:?}",
        moments[2_999]
    );
}

#[tokio::test(start_paused = true)]
async fn waiters_on_any_algorithm_go_in_order_and_wake_a_few_times() {
    for quota in every_algorithm(50) {
        let (limiter, start) = (Limiter::new("jobs", quota).unwrap(), Instant::now());
        let caller = |_| {
            let limiter = limiter.clone();
            tokio::spawn(async move {
                let (mut acquire, mut polls) = (limiter.acquire("a", 1, secs(3_600)).boxed(), 0);
                let counted = poll_fn(|cx| {
                    polls += 1;
                    acquire.poll_unpin(cx)
                });
                counted.await.unwrap();
                (start.elapsed(), polls)
            })
        };
        let callers: Vec<_> = (0..1_000).map(caller).collect();
        let (moments, polls): (Vec<_>, Vec<u32>) = finished(callers).await.into_iter().unzip();
        assert!(moments.is_sorted() && moments[999] <= secs(19 * 60 + 1), "{quota}");
        assert!(polls.iter().all(|&polls| polls <= 5), "{quota}: {:?}", polls.iter().max());
    }
}
