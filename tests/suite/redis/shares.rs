//! `Outage::Local`: a node's share of what was left, and its write-back.

use tower_weir::{MemoryStore, Outage, Quota, Rule};

use super::*;
use crate::support::link::Link;
use crate::support::redis_server::Server;

/// A node that shares the clock, and has never been in an outage.
fn witness(builder: RateLimitBuilder, server: &Server, node: &Rig) -> Rig {
    Rig::with_clock(builder.store(server.store()), node.clock.clone())
}

#[tokio::test]
async fn a_node_spends_its_share_of_what_was_left_and_writes_it_back() {
    let sevenths = Quota::new(41, secs(700));
    for quota in every_algorithm(41).into_iter().chain([sevenths]) {
        let server = Server::start();
        let rig = Rig::new(only(quota).store(local(&server.url(), 2)));
        for (name, used) in [("spent", 41), ("part", 11), ("one", 1)] {
            assert_eq!(rig.passes(used, user(name)).await, used);
        }
        with_outage(&server, &[&rig], async || {
            for (name, share) in [("spent", 0), ("part", 15), ("one", 20), ("unseen", 20)] {
                assert_eq!(rig.passes(50, user(name)).await, share, "{name} under {quota}");
            }
        })
        .await;

        // The node makes no request, so only its task can have told Redis.
        let other = witness(only(quota), &server, &rig);
        for (name, expected) in [("spent", 0), ("part", 15), ("one", 20), ("unseen", 21)] {
            eventually("it is written back", async || other.left(name).await == expected).await;
            assert_eq!(rig.passes(50, user(name)).await, expected as usize, "{name} under {quota}");
        }
        assert!(server.keys().iter().all(|key| server.run::<i64>(&["PTTL", key]) > 0));
    }
}

#[tokio::test]
async fn the_next_decision_on_a_key_comes_after_its_write_back() {
    for quota in every_algorithm(9) {
        let server = Server::start();
        let rig = Rig::new(only(quota).store(local(&server.url(), 1)));
        with_outage(&server, &[], async || assert_eq!(rig.passes(2, user("a")).await, 2)).await;
        let replies = join_all([(); 20].map(|()| rig.send(user("a")))).await;
        assert_eq!(replies.iter().filter(|reply| reply.status() == 200).count(), 7, "{quota}");
    }
}

#[tokio::test]
async fn a_frozen_redis_charges_only_what_still_counts_when_it_wakes() {
    let server = Server::start();
    let quota = Quota::new(5, secs(10)).sliding_log();
    let rig = Rig::new(only(quota).store(local(&server.url(), 1)));
    rig.send(user("connects")).await;

    server.freeze();
    rig.advance(secs(1));
    assert_eq!(rig.passes(4, user("a")).await, 4);
    rig.advance(secs(11));
    assert_eq!(rig.passes(1, user("a")).await, 1);
    rig.advance(secs(3));
    server.thaw();
    recovered(&rig).await;

    assert_eq!(rig.left("a").await, 4);
    rig.advance(secs(7) - ms(1));
    assert_eq!(rig.left("a").await, 4);
    rig.advance(ms(1));
    assert_eq!(rig.left("a").await, 5);
}

#[tokio::test]
async fn a_call_past_its_deadline_charges_nothing() {
    let server = Server::start();
    let store = server.store().timeout(ms(200));
    store.check().await.unwrap();
    let rig = Rig::on_tokio_time(only(Quota::per_hour(5)).store(store));
    server.run::<()>(&["CONFIG", "RESETSTAT"]);
    server.freeze();
    assert_eq!(rig.send(user("a")).await.status(), 503);
    tokio::time::sleep(ms(50)).await;
    server.thaw();
    eventually("the call has run", async || calls_of(&server, "evalsha") == 1).await;
    assert_eq!(calls_of(&server, "set"), 0);
}

#[tokio::test]
async fn a_write_back_whose_reply_is_lost_counts_once() {
    for quota in every_algorithm(9) {
        let server = Server::start();
        let link = Link::to(server.port, ms(0));
        let rig = Rig::new(only(quota).store(local(&link.url(), 1).timeout(ms(200))));
        let other = witness(only(quota), &server, &rig);
        assert_eq!(other.left("a").await, 9);
        with_outage(&server, &[], async || {
            assert_eq!(rig.passes(2, user("a")).await, 2);
            link.lose_replies(true);
        })
        .await;
        eventually("it has been charged", async || other.left("a").await == 7).await;
        let connections = link.connections();
        link.lose_replies(false);
        eventually("it has been sent again", async || link.connections() > connections).await;
        recovered(&rig).await;
        assert_eq!(rig.left("a").await, 7, "{quota}");
    }
}

#[tokio::test]
async fn tokens_that_refilled_during_an_outage_are_not_there_again_after_it() {
    let server = Server::start();
    let [one, other, ..] = four_nodes(only(Quota::per_minute(60)), local(&server.url(), 2));
    assert_eq!((one.passes(60, user("a")).await, other.passes(1, user("a")).await), (60, 0));
    let mut passed = 0;
    with_outage(&server, &[&one, &other], async || {
        for _ in 0..30 {
            one.advance(secs(1));
            passed += one.passes(2, user("a")).await + other.passes(2, user("a")).await;
        }
    })
    .await;
    other.left("a").await;
    assert_eq!((passed, one.passes(60, user("a")).await), (30, 0));
}

#[tokio::test]
async fn write_backs_take_their_places_in_a_long_log() {
    let server = Server::start();
    let builder = only(Quota::new(400, secs(1_000)).sliding_log());
    let [one, other, ..] = four_nodes(builder, local(&server.url(), 2));
    with_outage(&server, &[&one, &other], async || {
        for second in 0..200 {
            assert_eq!([&one, &other][second % 2].passes(1, user("a")).await, 1);
            one.advance(secs(1));
        }
    })
    .await;
    other.left("a").await;
    assert_eq!(one.left("a").await, 200);
    // Each node's first admissions keep their own moments, and later ones may count a little longer.
    one.advance(secs(810));
    assert_eq!(one.left("a").await, 211);
    one.advance(secs(100));
    assert!((311 - 32..=311).contains(&one.left("a").await));
    one.advance(secs(89));
    assert_eq!(one.left("a").await, 400);
}

#[tokio::test]
async fn refunds_count_before_an_outage_and_during_it() {
    for quota in every_algorithm(6) {
        let server = Server::start();
        let builder = limits().rule(rule(quota).refund_when(|status| status == 204));
        let rig = Rig::new(builder.store(local(&server.url(), 1)));
        let refunded = || rig.send(user("a").header("x-status", "204"));
        rig.send(user("a")).await;
        refunded().await;
        eventually("the refund is answered", async || health(&rig).calls == 3).await;
        with_outage(&server, &[&rig], async || {
            for _ in 0..9 {
                assert_eq!(refunded().await.status(), 204, "{quota}");
            }
            assert_eq!(rig.send(user("a").cost(5)).await.status(), 200, "{quota}");
            rig.send(user("b").cost(2)).await;
            rig.send(user("b").header("x-status", "204")).await;
        })
        .await;
        assert_eq!((rig.left("a").await, rig.left("b").await), (0, 4), "{quota}");
    }
}

#[tokio::test]
async fn plans_leases_and_local_rules_keep_their_counts_through_an_outage() {
    let server = Server::start();
    let plan =
        |request: &http::request::Parts| request.headers.get("x-pro").map(|_| Quota::per_hour(20));
    let builder = limits()
        .rule(rule(Quota::per_hour(4)).quota_from(plan))
        .rule(Rule::new("leased", Quota::per_hour(100)).leased())
        .rule(Rule::new("node", Quota::per_hour(1_000)).local());
    let rig = Rig::new(builder.store(local(&server.url(), 2)));
    let pro = || user("pro").header("x-pro", "1");
    assert_eq!(rig.passes(10, pro()).await, 10);
    with_outage(&server, &[&rig], async || {
        assert_eq!((rig.passes(20, pro()).await, rig.passes(20, user("free")).await), (5, 2));
    })
    .await;
    assert_eq!((rig.passes(20, pro()).await, rig.passes(20, user("free")).await), (5, 2));
    assert_eq!(rig.stats("node").used, 24);
    rig.advance(secs(2));
    let in_redis =
        async || rig.handle().peek("leased", KeyValue::shared()).await.unwrap().remaining();
    eventually("the lease has gone back", async || in_redis().await == 76).await;
}

#[tokio::test]
async fn what_a_node_remembers_stays_within_the_memory_cap() {
    let server = Server::start();
    let store = local(&server.url(), 1).memory(MemoryStore::with_max_keys(100));
    let rig = Rig::new(only(Quota::per_hour(5)).store(store));
    assert_eq!(rig.passes(5, user("spent")).await, 5);
    for name in 0..500 {
        rig.send(user(name)).await;
    }
    rig.advance(secs(2));
    with_outage(&server, &[&rig], async || {
        for name in 500..1_000 {
            assert_eq!(rig.send(user(name)).await.status(), 200);
        }
        assert_eq!(rig.passes(5, user("spent")).await, 0);
        assert!(rig.handle().stats().keys_held <= 100);
    })
    .await;
    eventually("the journal's keys are written back", async || server.keys().len() >= 501 + 200)
        .await;
    assert!(server.keys().len() <= 501 + 200 + 1, "each key has a marker, and there is one probe");
}

#[tokio::test]
async fn out_of_memory_redis_still_refuses_and_the_policy_decides_the_rest() {
    for (outage, newcomer, half_spent) in
        [(Outage::Local, 6, 3), (Outage::Allow, 9, 9), (Outage::Refuse, 0, 0)]
    {
        let server = Server::start();
        let rig = Rig::new(only(Quota::per_hour(6)).store(server.store().on_outage(outage)));
        let other = witness(only(Quota::per_hour(6)), &server, &rig);
        other.passes(6, user("spent")).await;
        other.passes(3, user("half")).await;

        server.run::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
        let together = join_all(["flood", "spent"].map(|name| rig.send(user(name)))).await;
        assert_eq!(together[1].verdict(), (429, Some(600)), "{outage:?}");
        assert_eq!(rig.passes(9, user("new")).await, newcomer, "{outage:?}");
        assert_eq!(rig.passes(9, user("half")).await, half_spent, "{outage:?}");
        rig.advance(secs(2));
        assert_eq!(rig.send(user("spent")).await.verdict(), (429, Some(598)), "{outage:?}");
        assert!(health(&rig).in_outage);
        assert_eq!(rig.left("half").await, 3);

        server.run::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
        recovered(&rig).await;
        assert_eq!(rig.left("new").await, if outage == Outage::Local { 0 } else { 6 });
    }
}
