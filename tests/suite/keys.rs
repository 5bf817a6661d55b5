//! Keys: who shares a count, and what happens without one.

use std::net::SocketAddr;

use axum::extract::connect_info::MockConnectInfo;
use tower_weir::{Key, MissingKey, Quota, RateLimitLayer, Reason, Rule};

use crate::support::logs::Logs;
use crate::support::*;

fn once_per(key: Key) -> tower_weir::RateLimitBuilder {
    RateLimitLayer::builder().rule(Rule::new("r", Quota::per_hour(1)).key(key))
}

/// Asserts that each request starts a count of its own, and has it to itself afterwards.
async fn assert_all_apart(rig: &Rig, calls: &[Call]) {
    for expected in [200, 429] {
        for (index, call) in calls.iter().enumerate() {
            assert_eq!(rig.send(call.clone()).await.status(), expected, "request {index}");
        }
    }
}

on_each_store!(
    async fn long_and_binary_keys_count_like_any_other(store: Store) {
        let long = |last: &str| "k".repeat(60_000) + last;
        let calls =
            [long("a").as_bytes(), long("b").as_bytes(), b"\xff\xfe", b"\xff\xfd", b"{a}\t:"]
                .map(|value| anyone().header("x-key", value));
        assert_all_apart(&store.rig(once_per(Key::header("X-Key"))), &calls).await;
    }

    async fn pairs_are_unambiguous(store: Store) {
        let calls = [("ab", "c"), ("a", "bc"), ("c", "ab"), ("a:b", "c"), ("a", "b:c")]
            .map(|(left, right)| anyone().header("left", left).header("right", right));
        assert_all_apart(
            &store.rig(once_per(Key::header("left").and(Key::header("right")))),
            &calls,
        )
        .await;
    }

    async fn alternatives_never_share_a_count(store: Store) {
        let key = Key::header("first").or(Key::header("second")).or(Key::ip());
        let calls = [
            anyone().header("first", "192.0.2.1"),
            anyone().header("second", "192.0.2.1"),
            anyone(),
            anyone().without_peer(),
        ];
        assert_all_apart(&store.rig(once_per(key)), &calls).await;
    }
);

#[tokio::test]
async fn extensions_and_closures_are_keys() {
    let calls = [anyone().with(1_u64), anyone().with(2_u64), anyone()];
    assert_all_apart(&Rig::new(once_per(Key::extension::<u64>())), &calls).await;
    let by_query = Key::from_fn(|request| request.uri.query().map(str::to_owned));
    assert_all_apart(&Rig::new(once_per(by_query)), &[get("/?a"), get("/?b"), get("/")]).await;
}

#[tokio::test]
async fn an_empty_value_is_a_missing_key() {
    let rig = Rig::new(once_per(Key::header("x-key").or(Key::extension::<String>()).or(Key::ip())));
    assert_eq!(rig.send(anyone()).await.status(), 200);
    for call in [
        anyone().header("x-key", ""),
        anyone().header("x-key", " \t"),
        anyone().with(String::new()),
    ] {
        assert_eq!(rig.send(call).await.status(), 429);
    }
}

#[tokio::test]
async fn repeating_a_header_gives_no_fresh_allowance() {
    let rig = Rig::new(only(Quota::per_hour(1)));
    assert_eq!(rig.send(user("a")).await.status(), 200);
    assert_eq!(rig.send(user("a").header("x-user", "b")).await.status(), 429);
}

#[tokio::test]
async fn the_peer_is_found_wherever_a_server_puts_it() {
    let address: SocketAddr = "192.0.2.1:9".parse().unwrap();
    let rig = Rig::new(once_per(Key::ip()));
    assert_eq!(rig.send(anyone()).await.status(), 200);
    assert_eq!(rig.send(anyone().without_peer().with(address)).await.status(), 429);
    assert_eq!(
        rig.send(anyone().without_peer().with(MockConnectInfo(address))).await.status(),
        429
    );
}

#[tokio::test]
async fn without_connect_info_requests_share_a_count_and_one_warning_names_the_fix() {
    let logs = Logs::capture();
    let rig = Rig::new(
        RateLimitLayer::builder()
            .per_user(Quota::per_minute(3))
            .per_route("/", Quota::per_minute(9)),
    );
    assert_eq!(rig.passes(10, anyone().without_peer()).await, 3);
    let warnings = logs.at("WARN");
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert!(warnings[0].contains("into_make_service_with_connect_info"));
}

#[tokio::test]
async fn a_rule_can_skip_or_reject_requests_with_no_key() {
    let with = |choice| {
        Rig::new(
            limits()
                .global(Quota::per_hour(5))
                .rule(rule(Quota::per_hour(1)).on_missing_key(choice)),
        )
    };
    assert_eq!(with(MissingKey::Skip).passes(9, anyone()).await, 5);

    let rig = with(MissingKey::Reject);
    let rejected = rig.send(anyone()).await;
    assert_eq!(
        (rejected.verdict(), rejected.refusal().reason()),
        ((400, None), Reason::MissingKey)
    );
    assert_eq!(rejected.json().await["status"], 400);
    assert_eq!(rig.stats("global").used, 0);
}
