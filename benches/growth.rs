//! Memory for each key, and the slowest call on the way to a million, beside governor.
//!
//!     cargo bench -p benches --bench growth

use std::alloc::System;
use std::convert::Infallible;
use std::future::ready;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use http::{Request, Response};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use tower::{Layer, Service, service_fn};
use tower_weir::{
    Headers, Key, ManualClock, MemoryStore, Quota, RateLimitBuilder, RateLimitLayer, Rule,
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const MILLION: u32 = 1_000_000;

fn bytes_held() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated - stats.bytes_deallocated
}

/// Prints the bytes for each key held, and the slowest call. That is the least of three runs, as
/// anything else on the machine can only add to it.
fn grow<F: FnMut(IpAddr)>(name: &str, (offered, held): (u32, u32), start: impl Fn() -> F) {
    let run = |_| {
        let (before, mut slowest) = (bytes_held(), Duration::ZERO);
        let mut admit = start();
        for key in 0..offered {
            let started = Instant::now();
            admit(Ipv4Addr::from_bits(key).into());
            slowest = slowest.max(started.elapsed());
        }
        (slowest, (bytes_held() - before) as f64 / f64::from(held))
    };
    let (slowest, bytes) = (0..3).map(run).min_by_key(|run| run.0).unwrap();
    println!("| {name} | {bytes:.1} | {:.2} |", slowest.as_secs_f64() * 1e3);
}

fn ours(builder: RateLimitBuilder) -> impl FnMut(IpAddr) {
    on_clock(builder, ManualClock::new())
}

fn on_clock(builder: RateLimitBuilder, clock: ManualClock) -> impl FnMut(IpAddr) {
    let layer = builder.headers(Headers::None).clock(clock).build().unwrap();
    let mut service =
        layer.layer(service_fn(|_| ready(Ok::<_, Infallible>(Response::new(String::new())))));
    move |address| {
        let request = Request::builder().extension(SocketAddr::new(address, 1)).body(()).unwrap();
        assert_eq!(service.call(request).now_or_never().unwrap().unwrap().status(), 200);
    }
}

/// Prints the time that a new key takes at the cap, beside `idle` rules with no traffic.
fn evict(idle: u32) {
    const CAP: u32 = 100_000;
    let run = |_| {
        let rule = |index| {
            Rule::new(format!("{index}"), Quota::per_hour(10))
                .key(Key::ip())
                .route(&format!("/{index}"))
        };
        let builder = RateLimitLayer::builder().per_user(Quota::per_hour(10));
        let builder = (0..idle).map(rule).fold(builder, RateLimitBuilder::rule);
        let mut admit = ours(builder.store(MemoryStore::with_max_keys(CAP as usize)));
        (0..CAP).for_each(|key| admit(Ipv4Addr::from_bits(key).into()));
        let (start, mut slowest) = (Instant::now(), Duration::ZERO);
        for key in CAP..3 * CAP {
            let started = Instant::now();
            admit(Ipv4Addr::from_bits(key).into());
            slowest = slowest.max(started.elapsed());
        }
        (start.elapsed() / (2 * CAP), slowest)
    };
    let (mean, slowest) = (0..3).map(run).min().unwrap();
    println!("| {idle} | {:.2} | {:.2} |", mean.as_secs_f64() * 1e6, slowest.as_secs_f64() * 1e3);
}

/// Prints the bytes of one key whose sliding log is full.
fn fill_log(count: u32) {
    let clock = ManualClock::new();
    let builder = RateLimitLayer::builder().per_user(Quota::per_hour(count).sliding_log());
    let mut admit = on_clock(builder, clock.clone());
    admit(Ipv4Addr::LOCALHOST.into());
    let before = bytes_held();
    for _ in 1..count {
        clock.advance(Duration::from_millis(1));
        admit(Ipv4Addr::LOCALHOST.into());
    }
    println!("| {count} | {} |", bytes_held() - before);
}

fn main() {
    println!("| idle rules | a new key at the cap, µs | slowest call, ms |\n|---|--:|--:|");
    [10, 1_000, 9_999].into_iter().for_each(evict);
    println!("\n| a full sliding log of | further bytes |\n|---|--:|");
    [100, 5_000].into_iter().for_each(fill_log);
    println!();
    println!("| at 1,000,000 addresses | bytes a key | slowest call, ms |\n|---|--:|--:|");
    grow("governor", (MILLION, MILLION), || {
        let limiter =
            governor::RateLimiter::keyed(governor::Quota::per_hour(NonZeroU32::new(10).unwrap()));
        move |address| limiter.check_key(&address).unwrap()
    });
    let quota = Quota::per_hour(10);
    let per_user = |quota| RateLimitLayer::builder().per_user(quota);
    for (name, quota) in [
        ("token bucket", quota),
        ("leaky bucket", quota.leaky_bucket(5)),
        ("fixed window", quota.fixed_window()),
        ("sliding window", quota.sliding_window(10)),
        ("sliding log", quota.sliding_log()),
    ] {
        grow(name, (MILLION, MILLION), || ours(per_user(quota)));
    }
    grow("token bucket, flooded by 10,000,000", (10 * MILLION, MILLION), || ours(per_user(quota)));
    grow("token bucket, holding 10,000,000", (10 * MILLION, 10 * MILLION), || {
        ours(per_user(quota).store(MemoryStore::with_max_keys(10_000_000)))
    });
}
