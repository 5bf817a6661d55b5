//! Delays of our own making: a stall, a burst, one client's flood. None of them is an outage.

use futures_util::FutureExt;
use tower_weir::{Outage, Quota, Reason, RedisStore, Rule};

use super::*;
use crate::support::link::Link;
use crate::support::logs::Logs;
use crate::support::redis_server::Server;

fn assert_no_outage(rig: &Rig) {
    let health = health(rig);
    assert_eq!((health.errors, health.fallbacks, health.in_outage), (0, 0, false));
}

fn with_status(replies: &[Reply], status: u16) -> usize {
    replies.iter().filter(|reply| reply.status() == status).count()
}

#[tokio::test]
async fn a_stall_of_our_own_is_no_outage_and_answers_that_have_arrived_are_used() {
    let server = Server::start();
    let link = Link::to(server.port, ms(10));
    let spender = Rig::new(only(Quota::per_hour(5)).store(server.store()));
    assert_eq!(spender.passes(5, user("a")).await, 5);

    for (has_sent, expected) in [(false, 503), (true, 429)] {
        let store = RedisStore::new(&link.url()).unwrap().timeout(ms(400)).on_outage(Outage::Allow);
        store.check().await.unwrap();
        let rig = Rig::new(only(Quota::per_hour(5)).store(store));
        let mut replies = join_all([(); 5].map(|()| rig.send(user("a")))).boxed();
        assert!((&mut replies).now_or_never().is_none());
        for _ in 0..if has_sent { 5 } else { 0 } {
            tokio::task::yield_now().await;
        }
        std::thread::sleep(ms(600));
        assert_eq!(with_status(&replies.await, expected), 5);
        assert_no_outage(&rig);
    }
}

#[tokio::test]
async fn a_burst_on_three_nodes_gets_no_more_than_the_limit() {
    let (logs, server) = (Logs::capture(), Server::start());
    for (outage, clients) in [(Outage::Local, 1), (Outage::Allow, 1), (Outage::Allow, 20_000)] {
        let store = server.unshared_store().on_outage(outage);
        let builder = limits().global(Quota::per_hour(100)).per_user(Quota::per_hour(100));
        let nodes =
            [(); 3].map(|()| Rig::new(builder.clone().store(store.clone().timeout(secs(2)))));
        // Most go to one node, so that it has more than it may queue.
        let node = |n: usize| &nodes[(n % 10).saturating_sub(7)];
        let replies =
            join_all((0..20_000).map(|n| tokio::spawn(node(n).send(user(n % clients))))).await;
        let replies: Vec<_> = replies.into_iter().map(Result::unwrap).collect();

        assert!(with_status(&replies, 200) <= 100);
        nodes.iter().for_each(assert_no_outage);
        let overflows: u64 = nodes.iter().map(|node| health(node).overflows).sum();
        assert_eq!(overflows as usize, with_status(&replies, 503));
        for reply in replies.iter().filter(|reply| reply.status() == 503) {
            assert_eq!(
                (reply.retry_after(), reply.refusal().reason()),
                (Some(1), Reason::StoreUnavailable)
            );
        }
    }
    let warnings = logs.at("WARN");
    assert!((1..=9).contains(&warnings.len()), "{warnings:?}");
    assert!(warnings.iter().all(|line| line.contains("cannot ask it in time")), "{warnings:?}");
}

#[tokio::test]
async fn what_a_slow_link_cannot_carry_in_time_is_refused_and_not_charged() {
    let server = Server::start();
    let link = Link::to(server.port, ms(100));
    let store = RedisStore::new(&link.url()).unwrap().timeout(secs(1)).on_outage(Outage::Allow);
    store.check().await.unwrap();
    let rig = Rig::new(limits().global(Quota::per_hour(9_000)).store(store));

    let replies = join_all((0..4_000).map(|_| rig.send(anyone()))).await;
    let passed = with_status(&replies, 200);
    assert!(passed > 0 && with_status(&replies, 503) > 1_000, "{passed}");
    assert_no_outage(&rig);
    let left = async || rig.handle().peek("global", KeyValue::shared()).await.unwrap().remaining();
    eventually("only those that passed are charged", async || {
        left().await as usize == 9_000 - passed
    })
    .await;
}

#[tokio::test]
async fn one_client_cannot_fill_the_queue_and_rules_with_no_key_are_spared() {
    let server = Server::start();
    let plenty = Quota::per_hour(100_000);
    let watcher = Rule::new("shadow", plenty).key(Key::ip()).shadow();
    let rig = Rig::new(
        only(plenty).global(plenty).rule(watcher).store(server.store().on_outage(Outage::Allow)),
    );

    let names = (0..14_000).map(|n| if n < 12_000 { "flooder".to_owned() } else { n.to_string() });
    let mut waiting: Vec<_> = names.map(|name| rig.send(user(name)).boxed()).collect();
    let flood =
        waiting.extract_if(.., |reply| reply.now_or_never().is_some_and(|it| it.status() == 503));
    let refused = flood.count();
    assert!((10_800..=11_000).contains(&refused), "{refused}");
    assert_eq!(with_status(&join_all(waiting).await, 200), 14_000 - refused);
    assert_eq!(rig.send(user("flooder")).await.status(), 200);
    assert_no_outage(&rig);
}

#[tokio::test]
async fn a_shadow_rule_refuses_nobody_when_the_queue_is_full() {
    let server = Server::start();
    let rig = Rig::new(limits().rule(rule(Quota::per_hour(1)).shadow()).store(server.store()));
    let mut waiting: Vec<_> = (0..10_000).map(|n| rig.send(user(n)).boxed()).collect();
    assert!(waiting.iter_mut().all(|reply| reply.now_or_never().is_none()));
    assert_eq!(rig.send(user("a")).now_or_never().map(|reply| reply.status()), Some(200));
    assert_eq!((health(&rig).overflows, rig.stats("r").shadow_rejected), (0, 0));
}

#[tokio::test]
async fn requests_that_share_a_call_are_one_failure() {
    let server = Server::start();
    let store = server.store().timeout(ms(400)).on_outage(Outage::Allow);
    store.check().await.unwrap();
    let rig = Rig::new(only(Quota::per_hour(1)).store(store));
    server.freeze();
    let replies = join_all((0..20).map(|n| rig.send(user(n)))).await;
    assert_eq!(with_status(&replies, 200), 20);
    let health = health(&rig);
    assert_eq!((health.errors, health.fallbacks, health.in_outage), (1, 20, false));
}
