//! What the layer allocates. The allocator counts for the whole process, so this is one test.
#![cfg(feature = "axum")]

use std::alloc::System;
use std::convert::Infallible;
use std::future::ready;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use axum::body::Body;
use axum::extract::ConnectInfo;
use futures_util::FutureExt;
use http::{Request, Response};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use tower::{Layer, Service, service_fn};
use tower_weir::{
    Adaptive, Headers, Key, ManualClock, MemoryStore, Quota, RateLimitBuilder, RateLimitLayer, Rule,
};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// Sends a request from the numbered client, and returns how many allocations admitting it took.
fn sender(builder: RateLimitBuilder) -> impl FnMut(u32) -> usize {
    let layer = builder.headers(Headers::None).build().unwrap();
    let mut service =
        layer.layer(service_fn(|_| ready(Ok::<_, Infallible>(Response::new(Body::empty())))));
    move |client| {
        let peer = ConnectInfo(SocketAddr::from((Ipv4Addr::from_bits(client), 1)));
        let request = Request::get("/users/7")
            .header("x-key", "k".repeat(2_000))
            .extension(peer)
            .extension(client);
        let request = request.body(Body::empty()).unwrap();
        let region = Region::new(ALLOCATOR);
        let response = service.call(request).now_or_never().unwrap().unwrap();
        assert_eq!(response.status(), 200);
        region.change().allocations + region.change().reallocations
    }
}

/// Signed, because a difference between two readings is negative if another thread frees memory.
fn bytes_held() -> isize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated.cast_signed() - stats.bytes_deallocated.cast_signed()
}

fn per_user(quota: Quota, clock: &ManualClock) -> RateLimitBuilder {
    RateLimitLayer::builder().per_user(quota).clock(clock.clone())
}

fn admitting_allocates_nothing() {
    let wide = Quota::per_second(1_000_000);
    let rule = || {
        Rule::new("r", wide).key(Key::header("x-key").and(Key::extension::<u32>()).or(Key::ip()))
    };
    for rule in [
        rule(),
        rule().warm_up(Duration::from_secs(9)).quota_from(move |_| Some(wide.fixed_window())),
        rule().adaptive(Adaptive::latency(Duration::from_secs(1))).refund_when(|_| true),
        Rule::in_flight("r", 9).key(Key::ip()),
    ] {
        let tiers = per_user(wide.fixed_window(), &ManualClock::new())
            .global(wide)
            .per_route("GET /users/{id}", wide);
        let mut send = sender(tiers.rule(rule));
        send(1);
        // The median, since the metrics thread may allocate at any moment.
        let mut allocations = [(); 101].map(|()| send(1));
        allocations.sort_unstable();
        assert_eq!(allocations[50], 0);
    }
}

fn ten_times_the_cap_in_new_keys_leaves_memory_flat() {
    let before = bytes_held();
    let builder = per_user(Quota::per_hour(5), &ManualClock::new());
    let mut send = sender(builder.store(MemoryStore::with_max_keys(8_000)));
    (0..8_000).for_each(|client| _ = send(client));
    let at_cap = bytes_held() - before;
    (8_000..88_000).for_each(|client| _ = send(client));
    let after = bytes_held() - before;
    assert!(after < at_cap + at_cap / 4, "{at_cap} bytes at the cap, {after} after the flood");
}

fn one_steady_client_is_enough_to_reclaim_a_flood() {
    let (before, clock) = (bytes_held(), ManualClock::new());
    let builder = per_user(Quota::per_second(1_000_000), &clock);
    let mut send = sender(builder.store(MemoryStore::with_max_keys(250)));
    let empty = bytes_held() - before;
    (0..250).for_each(|client| _ = send(client));
    let full = bytes_held() - before;
    clock.advance(Duration::from_secs(5));
    (0..40_000).for_each(|_| _ = send(0));
    assert!(bytes_held() - before - empty < (full - empty) / 2);
}

fn light_traffic_is_enough_to_reclaim_a_large_flood() {
    let (before, clock) = (bytes_held(), ManualClock::new());
    let mut send = sender(per_user(Quota::per_minute(100), &clock));
    (0..100_000).for_each(|client| _ = send(client));
    let full = bytes_held() - before;
    for _ in 0..100 {
        clock.advance(Duration::from_secs(600));
        send(0);
    }
    assert!(bytes_held() - before < full / 10, "{} of {full}", bytes_held() - before);
}

fn idle_memory_is_linear_in_the_rules() {
    let bytes_for = |pairs: usize| {
        let before = bytes_held();
        let rule = |name| Rule::new(name, Quota::per_second(1)).key(Key::ip());
        let builder = (0..pairs).fold(RateLimitLayer::builder(), |builder, index| {
            let routed = rule(format!("routed-{index}")).route(&format!("/{index}"));
            builder.rule(routed).rule(rule(format!("unrouted-{index}")))
        });
        let _layer = builder.build().unwrap();
        bytes_held() - before
    };
    let (few, many) = (bytes_for(200), bytes_for(2_000));
    assert!(many < 13 * few, "{few} bytes, and {many} for ten times the rules");
}

fn a_log_takes_memory_by_its_requests_and_not_its_limit_or_their_cost() {
    let (before, clock) = (bytes_held(), ManualClock::new());
    let log = Rule::new("r", Quota::per_second(1_000_000).sliding_log()).cost(|_| 9_000);
    let mut send = sender(RateLimitLayer::builder().rule(log).clock(clock.clone()));
    for _ in 0..5_000 {
        send(0);
        clock.advance(Duration::from_millis(10));
    }
    assert!(bytes_held() - before < 16_000, "{}", bytes_held() - before);
}

#[test]
fn allocation() {
    admitting_allocates_nothing();
    ten_times_the_cap_in_new_keys_leaves_memory_flat();
    one_steady_client_is_enough_to_reclaim_a_flood();
    light_traffic_is_enough_to_reclaim_a_large_flood();
    idle_memory_is_linear_in_the_rules();
    a_log_takes_memory_by_its_requests_and_not_its_limit_or_their_cost();
}
