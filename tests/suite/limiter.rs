//! The limiter for code with no HTTP.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};
use tower_weir::{Limiter, ManualClock, Quota};

use crate::support::*;

on_each_store!(
    async fn it_takes_counts_and_resets_by_key(store: Store) {
        for quota in every_algorithm(5) {
            let limiter = store
                .limiter(Limiter::builder("jobs", quota).clock(ManualClock::new()))
                .build()
                .unwrap();
            limiter.try_acquire("a", 3).await.unwrap();
            limiter.try_acquire("b", 1).await.unwrap();
            let refusal = limiter.try_acquire("a", 3).await.unwrap_err();
            assert_eq!(refusal.allowance().unwrap().remaining(), 2);
            assert_eq!(limiter.available("a").await, Ok(2));
            limiter.reset("a").await.unwrap();
            assert_eq!(
                (limiter.available("a").await, limiter.available("b").await),
                (Ok(5), Ok(4))
            );
        }
    }

    async fn a_hopeless_acquire_fails_at_once_and_charges_nothing(store: Store) {
        for quota in every_algorithm(5) {
            let limiter = store
                .limiter(Limiter::builder("jobs", quota).clock(ManualClock::new()))
                .build()
                .unwrap();
            limiter.try_acquire("a", 4).await.unwrap();
            assert_eq!(
                limiter.acquire("a", 6, Duration::MAX).await.unwrap_err().retry_after(),
                None
            );
            assert!(limiter.acquire("a", 3, secs(23)).await.unwrap_err().retry_after().is_some());
            assert_eq!(limiter.available("a").await, Ok(1), "{quota}");
        }
    }

    async fn plain_threads_block_until_their_turn(store: Store) {
        let limiter = store
            .limiter(Limiter::builder("jobs", Quota::per_second(20).burst(1)))
            .build()
            .unwrap();
        let start = std::time::Instant::now();
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| limiter.acquire_blocking("a", 1, secs(30)).unwrap());
            }
        });
        assert!(start.elapsed() >= ms(149));
        // Even on the only thread of a runtime, blocking does not depend on that runtime.
        limiter.acquire_blocking("a", 1, secs(30)).unwrap();
        limiter.reset_blocking("a").unwrap();
        assert_eq!(limiter.available_blocking("a"), Ok(1));
    }

    async fn several_quotas_are_taken_together(store: Store) {
        let builder = Limiter::builder("jobs", Quota::per_second(5)).quota(Quota::per_day(7));
        let clock = ManualClock::new();
        let limiter = store.limiter(builder.clock(clock.clone())).build().unwrap();
        limiter.try_acquire("a", 5).await.unwrap();
        clock.advance(secs(1));
        assert_eq!(
            limiter.try_acquire("a", 3).await.unwrap_err().rules().collect::<Vec<_>>(),
            ["jobs-2"]
        );
        limiter.try_acquire("a", 2).await.unwrap();
    }
);

#[tokio::test(start_paused = true)]
async fn a_bucket_serves_waiters_in_arrival_order() {
    let (limiter, start) = (Limiter::new("jobs", Quota::per_second(2)).unwrap(), Instant::now());
    let acquire =
        async |units| limiter.acquire("a", units, secs(2)).await.map(|()| start.elapsed()).ok();
    let served = join_all([2, 2, 1, 2, 1].map(acquire)).await;
    assert_eq!(served, [Some(ms(0)), Some(ms(1_000)), Some(ms(1_500)), None, Some(ms(2_000))]);
}

#[tokio::test(start_paused = true)]
async fn a_window_waits_until_there_is_room() {
    let (limiter, start) =
        (Limiter::new("jobs", Quota::per_minute(1).sliding_log()).unwrap(), Instant::now());
    limiter.try_acquire("a", 1).await.unwrap();
    limiter.acquire("a", 1, secs(60)).await.unwrap();
    assert_eq!(start.elapsed(), secs(60));
    assert_eq!(limiter.stats().rules[0].rejected, 0);
}

#[tokio::test(start_paused = true)]
async fn trying_never_waits_and_the_quota_bounds_the_queue() {
    let limiter = Limiter::new("jobs", Quota::per_second(1).leaky_bucket(1)).unwrap();
    limiter.try_acquire("a", 1).await.unwrap();
    assert_eq!(limiter.try_acquire("a", 1).await.unwrap_err().retry_after(), Some(secs(1)));
    let results = join_all([(); 2].map(|()| limiter.acquire("a", 1, secs(60)))).await;
    assert!(results[0].is_ok() && results[1].is_err());
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_acquire_gives_its_units_back() {
    let limiter = Limiter::new("jobs", Quota::per_second(1)).unwrap();
    limiter.try_acquire("a", 1).await.unwrap();
    assert!(timeout(ms(400), limiter.acquire("a", 1, secs(5))).await.is_err());
    assert_eq!(limiter.try_acquire("a", 1).await.unwrap_err().retry_after(), Some(ms(600)));
}

#[test]
fn callers_that_only_try_still_warm_it() {
    let clock = ManualClock::new();
    let limiter = Limiter::builder("jobs", Quota::per_second(30))
        .warm_up(secs(5))
        .clock(clock.clone())
        .build()
        .unwrap();
    assert_eq!(limiter.available_blocking("fresh"), Ok(10));
    for _ in 0..600 {
        _ = limiter.try_acquire_blocking("a", 1);
        clock.advance(ms(10));
    }
    assert_eq!(limiter.available_blocking("fresh"), Ok(30));
}

#[cfg(feature = "time-zone")]
#[test]
fn a_time_zone_moves_the_midnight_of_each_quota_that_has_one() {
    let clock = ManualClock::new();
    clock.set(std::time::SystemTime::UNIX_EPOCH + Duration::from_secs(20_000 * 86_400));
    let paced =
        Limiter::builder("mail", Quota::per_second(10)).clock(clock).time_zone("Asia/Tokyo");
    assert!(paced.clone().build().unwrap_err().to_string().contains("midnight"));

    let limiter = paced.quota(Quota::per_day(50).fixed_window()).build().unwrap();
    limiter.try_acquire_blocking("ada", 3).unwrap();
    let [second, day] = &limiter.allowances_blocking("ada").unwrap()[..] else { panic!() };
    assert_eq!((second.remaining(), day.used(), day.rule()), (7, 3, "mail-2"));
    assert_eq!(day.reset(), Duration::from_secs(15 * 3_600));
}
