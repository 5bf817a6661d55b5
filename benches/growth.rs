//! Memory for each key, and the slowest call on the way to a million, beside governor.
//!
//!     cargo bench --bench growth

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
use tower_weir::{Headers, ManualClock, MemoryStore, Quota, RateLimitBuilder, RateLimitLayer};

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
    let layer = builder.headers(Headers::None).clock(ManualClock::new()).build().unwrap();
    let mut service =
        layer.layer(service_fn(|_| ready(Ok::<_, Infallible>(Response::new(String::new())))));
    move |address| {
        let request = Request::builder().extension(SocketAddr::new(address, 1)).body(()).unwrap();
        assert_eq!(service.call(request).now_or_never().unwrap().unwrap().status(), 200);
    }
}

fn main() {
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
