//! The memory store at its cap. What it allocates is measured in `tests/allocation.rs`.

use tower_weir::{Key, MemoryStore, Quota, Rule};

use crate::support::logs::Logs;
use crate::support::*;

async fn flood(rig: &Rig, path: &str, keys: usize) {
    for n in 0..keys {
        assert_eq!(rig.send(get(path).header("x-user", format!("flood-{n}"))).await.status(), 200);
    }
}

#[tokio::test]
async fn a_flood_of_new_keys_frees_no_client_at_its_limit() {
    for quota in every_algorithm(4) {
        for at_limit in [1, 495] {
            let rig = Rig::new(only(quota).store(MemoryStore::with_max_keys(500)));
            for client in 0..at_limit {
                rig.send(user(client).cost(4)).await;
            }
            flood(&rig, "/", 5_000).await;
            for client in 0..at_limit {
                assert_eq!(rig.send(user(client)).await.status(), 429, "{quota}");
            }
        }
    }
}

#[tokio::test]
async fn the_cap_spans_rules_and_spares_the_fullest_whatever_their_period() {
    let on = |path, quota| Rule::new(path, quota).route(path).key(Key::header("x-user"));
    let builder =
        limits().rule(on("/short", Quota::per_second(1))).rule(on("/long", Quota::per_day(100)));
    let rig = Rig::new(builder.store(MemoryStore::with_max_keys(300)));
    flood(&rig, "/long", 1_000).await;
    flood(&rig, "/short", 250).await;
    flood(&rig, "/long", 1_000).await;
    assert_eq!(rig.handle().stats().keys_held, 300);
    for n in 0..250 {
        assert_eq!(
            rig.send(get("/short").header("x-user", format!("flood-{n}"))).await.status(),
            429
        );
    }
}

#[tokio::test]
async fn newcomers_are_served_and_counted_when_every_key_is_full() {
    for cap in [1, 100] {
        let logs = Logs::capture();
        let rig = Rig::new(only(Quota::per_day(1)).store(MemoryStore::with_max_keys(cap)));
        for client in 0..1_000 {
            assert_eq!(rig.passes(2, user(client)).await, 1);
        }
        let stats = rig.handle().stats();
        assert_eq!((stats.keys_held, stats.keys_evicted), (cap, 1_000 - cap as u64));
        assert_eq!(logs.at("WARN").len(), 1);
    }
}

#[tokio::test]
async fn nothing_is_dropped_below_the_cap_and_spent_state_goes_first() {
    let rig = Rig::new(only(Quota::per_second(1)).store(MemoryStore::with_max_keys(3_000)));
    flood(&rig, "/", 3_000).await;
    rig.advance(secs(1));
    for client in 0..1_500 {
        rig.send(user(client)).await;
    }
    let stats = rig.handle().stats();
    assert_eq!((stats.keys_held, stats.keys_evicted), (1_500, 0));
}
