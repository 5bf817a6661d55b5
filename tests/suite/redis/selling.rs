//! Usage, alerts and budgets across nodes, and through outages.

use tower_weir::{Ban, Charge, Outage, Rule, StoreErrorKind};

use super::*;
use crate::selling::alerts::Inbox;
use crate::selling::usage;

#[tokio::test]
async fn usage_takes_one_call_and_shows_another_nodes_ban() {
    let server = Server::start();
    let banning = rule(Quota::per_month(9)).ban(Ban::lasting(secs(60)));
    let [a, b, ..] =
        four_nodes(limits().rule(banning).per_user(Quota::per_hour(5)), server.store());
    a.send(user("a")).await;
    a.handle().ban("r", "a", secs(60)).await.unwrap();
    b.send(user("b")).await;

    let before = calls_of(&server, "evalsha");
    let all = usage(&b, user("a")).await;
    assert_eq!(calls_of(&server, "evalsha"), before + 1);
    let figures: Vec<_> = all.iter().map(|it| (it.used(), it.banned_for())).collect();
    assert_eq!(figures, [(1, Some(secs(60))), (1, None)]);
}

#[tokio::test]
async fn in_an_outage_usage_and_budgets_are_what_the_node_knows() {
    let server = Server::start();
    let builder = limits().rule(estimated(Quota::per_month(100)));
    let rig = Rig::new(builder.clone().store(local(&server.url(), 3)));
    let strict = Rig::new(builder.store(local(&server.url(), 3).on_outage(Outage::Refuse)));
    strict.send(user("a").cost(30)).await;
    rig.send(user("a").cost(10)).await;

    with_outage(&server, &[&rig], async || {
        let stream = rig.send(user("a").cost(5)).await.actual_cost();
        stream.set("r", 8);
        // Its share is a third of the 60 that were left.
        assert_eq!(stream.left("r"), Some(12));
        let left = &usage(&rig, user("a")).await[0];
        assert_eq!((left.used(), left.limit(), left.reset()), (48, 100, secs(31 * 86_400)));

        let request = http::Request::from(user("a")).into_parts().0;
        let error = strict.handle().usage(&request).await.unwrap_err();
        assert_eq!(error.kind(), StoreErrorKind::Unavailable);
    })
    .await;
}

#[tokio::test]
async fn nodes_that_cross_together_fire_each_alert_once() {
    for rule in [rule, estimated] {
        let server = Server::start();
        let inbox = Inbox::default();
        let nodes =
            four_nodes(inbox.of(rule(Quota::per_month(10)).alert_at([0.5, 1.0])), server.store());
        assert_eq!(contend(&nodes, 20).await, 200);

        for node in &nodes {
            node.handle().flush().await.unwrap();
        }
        let mut fired: Vec<_> =
            inbox.take().iter().map(|it| format!("{} {}", it.key(), it.share())).collect();
        fired.sort();
        assert_eq!(fired.len(), 40);
        fired.dedup();
        assert_eq!(fired.len(), 40);
    }
}

#[tokio::test]
async fn another_nodes_estimate_fires_nothing_and_late_costs_add_up() {
    let server = Server::start();
    let inbox = Inbox::default();
    let [a, b, ..] =
        four_nodes(inbox.of(estimated(Quota::per_month(1_000)).alert_at([0.5])), server.store());
    let large = a.send(user("a").cost(900)).await.actual_cost();
    b.send(user("a").cost(10)).await;
    assert!(inbox.shares(&b).await.is_empty());
    large.set("r", 10);
    drop(large);
    assert!(inbox.shares(&a).await.is_empty());

    // Neither node has seen enough to cross by itself, and no flush prompts either.
    let streams = [a.send(user("a")).await.actual_cost(), b.send(user("a")).await.actual_cost()];
    streams.into_iter().for_each(|stream| stream.set("r", 240));
    eventually("the alert has fired", async || inbox.take().len() == 1).await;
}

#[tokio::test]
async fn an_alert_that_falls_due_in_an_outage_fires_after_it() {
    let server = Server::start();
    let inbox = Inbox::default();
    let builder = inbox.of(rule(Quota::per_month(100)).alert_at([0.8]));
    let [a, b, ..] = four_nodes(builder, local(&server.url(), 2));
    with_outage(&server, &[&a, &b], async || {
        assert_eq!(
            a.passes(1, user("a").cost(45)).await + b.passes(1, user("a").cost(35)).await,
            2
        );
        assert!(inbox.take().is_empty());
    })
    .await;

    eventually("the alert has fired", async || inbox.take().len() == 1).await;
    assert!(inbox.shares(&a).await.is_empty() && inbox.shares(&b).await.is_empty());
}

#[tokio::test]
async fn a_key_far_from_its_thresholds_or_past_them_costs_no_further_call() {
    let server = Server::start();
    let inbox = Inbox::default();
    let rig = Rig::new(inbox.of(rule(Quota::per_month(100)).alert_at([0.5])).store(server.store()));
    rig.send(user("a").cost(50)).await;
    assert_eq!(inbox.shares(&rig).await, [0.5]);

    let before = health(&rig).calls;
    assert_eq!(rig.passes(10, user("a")).await + rig.passes(10, user("b")).await, 20);
    assert!(inbox.shares(&rig).await.is_empty());
    assert_eq!(health(&rig).calls, before + 20);
}

#[tokio::test]
async fn fired_alerts_are_stored_in_format_1() {
    let server = Server::start();
    let inbox = Inbox::default();
    let daily = Rule::new("r", Quota::per_day(4).fixed_window()).alert_at([0.25]);
    let rig = Rig::new(inbox.of(daily).store(server.store()));
    rig.send(anyone()).await;
    assert_eq!(inbox.shares(&rig).await, [0.25]);

    let key = format!("weir:v1:{{0000}}:r:{:032}:alerts", 0);
    let mark: Vec<u8> =
        [0.25, 86_400e6, 4.0, 86_400e6_f64].into_iter().flat_map(f64::to_le_bytes).collect();
    let stored = server.run::<Vec<u8>>(&["GET", &key]);
    assert_eq!((&stored[..32], stored.len()), (&mark[..], 40));
    assert!(server.run::<i64>(&["TTL", &key]) >= 86_400);
}

#[tokio::test]
async fn anchored_windows_turn_on_redis_s_own_clock() {
    let server = Server::start();
    let anchor = std::time::SystemTime::now() + secs(1_000);
    for quota in [Quota::per_month(1), Quota::per_hour(1)] {
        let rig = Rig::on_tokio_time(only(quota.anchored(anchor)).store(server.unshared_store()));
        rig.send(user("a")).await;
        let wait = rig.send(user("a")).await.retry_after().unwrap();
        assert!((900..=1_000).contains(&wait), "{wait}");
    }
}

#[tokio::test]
async fn a_budget_follows_a_change_of_plan_on_another_node() {
    let server = Server::start();
    let builder = limits().rule(by_plan(estimated(Quota::per_month(200))));
    let [a, b, ..] = four_nodes(builder, server.store().replicas(2));
    for (name, plan) in [("up", 1_000), ("down", 150)] {
        let stream = a.send(user(name).cost(10)).await.actual_cost();
        b.send(user(name).with(Quota::per_month(plan))).await;

        for total in [50, 60, 130] {
            stream.set("r", total);
            a.handle().flush().await.unwrap();
            assert_eq!(stream.left("r"), Some(plan - 1 - total));
        }
        stream.set("r", 135);
        assert_eq!(stream.left("r"), Some(plan - 136));
    }
}

#[tokio::test]
async fn a_budget_has_a_callers_charge_to_a_key_on_a_plan() {
    let server = Server::start();
    let rig =
        Rig::new(limits().rule(by_plan(estimated(Quota::per_month(100)))).store(server.store()));
    let stream = rig.send(user("a").cost(40).with(Quota::per_month(200))).await.actual_cost();
    drop(rig.handle().check(&[Charge::new("r", "a").cost(30).unconditional()]).await.unwrap());
    assert_eq!(stream.left("r"), Some(170));
}

#[tokio::test]
async fn a_stream_within_its_estimate_hears_of_other_nodes() {
    let server = Server::start();
    let [a, b, ..] = four_nodes(limits().rule(estimated(Quota::per_month(1_000))), server.store());
    let large = b.send(user("a").cost(900)).await.actual_cost();
    let stream = a.send(user("a").cost(10)).await.actual_cost();
    assert_eq!(stream.left("r"), Some(100));

    large.set("r", 1);
    drop(large);
    b.handle().flush().await.unwrap();
    a.advance(secs(1));
    eventually("the surplus is known", async || stream.left("r") == Some(999)).await;
}

#[tokio::test]
async fn usage_in_an_outage_starts_afresh_with_the_window() {
    let server = Server::start();
    let rig =
        Rig::new(limits().rule(estimated(Quota::per_month(100))).store(local(&server.url(), 2)));
    let open = rig.send(user("a")).await.actual_cost();
    with_outage(&server, &[&rig], async || {
        assert_eq!(rig.passes(1, user("b")).await, 1);
        open.set("r", 15);
        drop(open);
        rig.advance(secs(31 * 86_400));
        assert_eq!(rig.passes(1, user("a").cost(30)).await, 1);
        assert_eq!(usage(&rig, user("a")).await[0].used(), 30);
    })
    .await;
}

#[tokio::test]
async fn the_figures_of_streams_on_two_nodes_add_up_to_an_alert() {
    let server = Server::start();
    let inbox = Inbox::default();
    let [a, b, ..] =
        four_nodes(inbox.of(estimated(Quota::per_month(100)).alert_at([0.5])), server.store());
    let first = a.send(user("a").cost(45)).await.actual_cost();
    let second = b.send(user("a").cost(0)).await.actual_cost();
    first.set("r", 20);
    second.set("r", 29);
    assert!(inbox.shares(&a).await.is_empty() && inbox.shares(&b).await.is_empty());

    first.set("r", 21);
    eventually("the alert has fired", async || inbox.take().len() == 1).await;
}

#[test]
fn a_flush_on_a_new_runtime_fires_an_alert_whose_reply_went_with_the_old_one() {
    let server = Server::start();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let inbox = Inbox::default();
    let rig =
        Rig::new(inbox.of(estimated(Quota::per_month(100)).alert_at([0.8])).store(server.store()));

    runtime().block_on(async {
        rig.send(user("a")).await.actual_cost().set("r", 90);
        // One turn at a time, until the claim has been made and before its reply is read.
        while server.run::<Vec<String>>(&["KEYS", "*:alerts"]).is_empty() {
            tokio::task::yield_now().await;
            std::thread::sleep(ms(20));
        }
    });
    assert_eq!(runtime().block_on(inbox.shares(&rig)), [0.8]);
}

#[tokio::test]
async fn an_excess_that_arrives_after_the_turn_stays_in_its_own_window() {
    let server = Server::start();
    let [one, other, ..] =
        four_nodes(limits().rule(estimated(Quota::per_month(100))), server.store());
    let early = one.send(user("a")).await.actual_cost();
    let late = other.send(user("a")).await.actual_cost();

    // A running total gathers for half a second before it is sent.
    early.set("r", 30);
    other.advance(secs(32 * 86_400));
    // Nothing is admitted in the new month, so the key is still stored as of the old one.
    late.set("r", 11);
    other.handle().flush().await.unwrap();

    one.handle().flush().await.unwrap();
    assert_eq!(other.left("a").await, 90);
}
