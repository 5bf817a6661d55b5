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
    let builder =
        limits().rule(on("/short", Quota::per_second(1))).rule(on("/long", Quota::per_day(100)));
    let rig = Rig::new(builder.store(MemoryStore::with_max_keys(300)));
    flood(&rig, "/long", 1_000).await;
    flood(&rig, "/short", 150).await;
    flood(&rig, "/long", 1_000).await;
    assert_eq!(rig.handle().stats().keys_held, 300);
    for n in 0..150 {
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

fn on(path: &str, quota: Quota) -> Rule {
    Rule::new(path, quota).route(path).key(Key::header("x-user"))
}

#[tokio::test]
async fn a_newcomer_at_the_cap_keeps_its_count_long_enough_to_be_limited() {
    let rig = Rig::new(only(Quota::per_hour(5)).store(MemoryStore::with_max_keys(2_000)));
    for client in 0..2_000 {
        rig.send(user(client).cost(3)).await;
    }
    let mut served = [0; 10];
    for _ in 0..50 {
        for (newcomer, served) in served.iter_mut().enumerate() {
            *served += rig.passes(1, user(format!("new-{newcomer}"))).await;
        }
    }
    assert_eq!(served, [5; 10]);
}

#[tokio::test]
async fn a_flood_of_full_keys_under_one_rule_frees_nobody_under_another() {
    let daily = || on("/other", Quota::per_day(1));
    for flooded in [daily(), daily().shadow()] {
        let builder = limits().rule(on("/login", Quota::per_hour(5))).rule(flooded);
        let rig = Rig::new(builder.store(MemoryStore::with_max_keys(10_000)));
        let login = |client: usize| get("/login").header("x-user", client.to_string());
        for client in 0..100 {
            assert_eq!(rig.passes(6, login(client)).await, 5);
        }
        rig.advance(secs(60));
        flood(&rig, "/other", 12_000).await;
        for client in 0..100 {
            assert_eq!(rig.send(login(client)).await.status(), 429);
        }
    }
}

#[tokio::test]
async fn a_shadow_rules_keys_go_before_any_that_is_enforced() {
    let builder = limits()
        .rule(on("/real", Quota::per_day(100)))
        .rule(on("/trial", Quota::per_day(1)).shadow());
    let rig = Rig::new(builder.store(MemoryStore::with_max_keys(1_000)));
    flood(&rig, "/real", 900).await;
    flood(&rig, "/trial", 3_000).await;
    for n in 0..900 {
        let allowance = rig.handle().peek("/real", format!("flood-{n}")).await.unwrap();
        assert_eq!(allowance.remaining(), 99);
    }
}

#[tokio::test]
async fn no_live_key_goes_while_any_has_run_out() {
    for quota in every_algorithm(2) {
        for _ in 0..5 {
            let rig = Rig::new(only(quota).store(MemoryStore::with_max_keys(1_000)));
            flood(&rig, "/", 1_000).await;
            rig.advance(secs(61));
            for client in 0..1_000 {
                rig.send(user(client)).await;
            }
            assert_eq!(rig.handle().stats().keys_evicted, 0, "{quota}");
        }
    }
}

#[tokio::test]
async fn reading_the_stats_does_not_change_what_initial_gives() {
    let quota = Quota::per_minute(1_000);
    let plan = move |request: &http::request::Parts| {
        request.headers.contains_key("x-plan").then_some(quota.initial(0))
    };
    for is_plan in [false, true] {
        let mut verdicts = Vec::new();
        for reads_stats in [false, true] {
            let rig = Rig::new(limits().rule(rule(quota).quota_from(plan)));
            rig.send(user("a")).await;
            rig.advance(secs(600));
            if reads_stats {
                rig.handle().stats();
            }
            if !is_plan {
                rig.handle().set_quota("r", quota.initial(0)).unwrap();
            }
            let call = if is_plan { user("a").header("x-plan", "") } else { user("a") };
            let reply = rig.send(call).await;
            verdicts.push((reply.status(), reply.header("ratelimit").unwrap().to_owned()));
        }
        assert_eq!(verdicts[0], verdicts[1]);
    }
}
