//! Leased token buckets.

use tower_weir::{Limiter, Quota, Rule};

use super::*;
use crate::support::redis_server::Server;

fn leased(quota: Quota) -> RateLimitBuilder {
    limits().rule(Rule::new("r", quota).leased().cost(stated_cost))
}

fn calls(nodes: &[Rig]) -> u64 {
    nodes.iter().map(|node| health(node).calls).sum()
}

#[tokio::test]
async fn four_nodes_use_nearly_all_of_a_hot_limit_and_never_more() {
    for per_node_each_10_ms in [2, 6, 10, 25] {
        let server = Server::start();
        let nodes = four_nodes(leased(Quota::per_second(2_000)), server.store());
        let mut passed = 0;
        for tick in 0..1_000 {
            for node in &nodes {
                passed += node.passes(per_node_each_10_ms, anyone()).await;
            }
            assert!(passed <= 2_000 + 20 * tick, "{passed} by tick {tick}");
            nodes[0].advance(ms(10));
        }
        let (sent, calls) = (4_000 * per_node_each_10_ms, calls(&nodes) as usize);
        let possible = sent.min(22_000);
        println!("{sent} sent, {passed} of a possible {possible} passed, {calls} calls");
        assert!(
            passed * 100 >= possible * 95 && (passed == sent || sent > 22_000),
            "{passed} of {possible}"
        );
        assert!(calls * 50 <= sent, "{calls} calls for {sent}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_requests_share_one_refill() {
    let server = Server::start();
    let nodes = four_nodes(leased(Quota::per_hour(10_000)), server.store());
    let passed = contend(&nodes, 1_000).await;
    assert!((9_500..=10_000).contains(&passed), "{passed}");
    assert!(calls(&nodes) * 50 <= 32_000, "{}", calls(&nodes));
}

#[tokio::test]
async fn one_node_gets_the_exact_limit_and_an_exact_wait() {
    let server = Server::start();
    for (cost, expected, wait) in [(1, 1_000, 4), (7, 142, 4), (400, 2, 720)] {
        let rig = Rig::new(leased(Quota::per_hour(1_000)).store(server.unshared_store()));
        assert_eq!(rig.passes(expected, anyone().cost(cost)).await, expected);
        assert_eq!(rig.send(anyone().cost(cost)).await.verdict(), (429, Some(wait)), "cost {cost}");
        rig.advance(secs(wait));
        assert_eq!(rig.send(anyone().cost(cost)).await.status(), 200, "cost {cost}");
    }
}

#[tokio::test]
async fn an_idle_lease_goes_back() {
    let server = Server::start();
    let [one, other, ..] = four_nodes(leased(Quota::per_day(100)), server.store());
    let in_redis = async || {
        other.handle().peek("r", tower_weir::KeyValue::shared()).await.unwrap().remaining()
    };
    one.passes(20, anyone()).await;
    assert!(in_redis().await < 80);
    one.advance(secs(1));
    eventually("the tokens are back", async || in_redis().await == 80).await;
    assert_eq!(other.passes(100, anyone()).await, 80);
}

#[tokio::test]
async fn a_dead_nodes_tokens_are_lost_and_never_spent_twice() {
    let server = Server::start();
    let [dying, other, ..] = four_nodes(leased(Quota::per_day(100)), server.store());
    assert_eq!(dying.passes(20, anyone()).await, 20);
    drop(dying);
    other.advance(secs(5));
    assert!((60..80).contains(&other.passes(100, anyone()).await));
}

#[tokio::test]
async fn another_rules_refusal_costs_a_lease_nothing() {
    let server = Server::start();
    let rig =
        Rig::new(leased(Quota::per_day(30)).per_user(Quota::per_day(2)).store(server.store()));
    let mut passed = 0;
    for name in 0..20 {
        passed += rig.passes(5, user(name)).await;
    }
    assert_eq!(passed, 30);
}

#[tokio::test]
async fn a_leased_limiter_can_still_wait() {
    let server = Server::start();
    let limiter = Limiter::builder("jobs", Quota::per_second(50).burst(2))
        .leased()
        .store(server.store())
        .build()
        .unwrap();
    let start = std::time::Instant::now();
    for _ in 0..7 {
        limiter.acquire("a", 1, secs(5)).await.unwrap();
    }
    assert!(start.elapsed() >= ms(99));
}
