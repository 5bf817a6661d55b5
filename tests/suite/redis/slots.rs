//! A cap in flight that all nodes share. Leases go by real time, so some of these wait for it.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use futures_util::FutureExt;
use tower_weir::{Ban, Charge, Decision, Outage, Reason, Rule};

use super::*;
use crate::support::link::Link;
use crate::support::redis_server::strict;

fn cap(slots: u32) -> Rule {
    Rule::in_flight("r", slots).key(Key::header("x-user")).across_nodes()
}

fn node(rule: Rule, store: RedisStore) -> Rig {
    Rig::new(limits().rule(rule).store(store))
}

/// It holds a slot until it is dropped, unless it is a refusal.
async fn ask(node: &Rig, name: impl ToString) -> Decision {
    node.handle().check(&[Charge::new("r", name.to_string())]).await.unwrap()
}

/// As many slots as a user can get, up to `most`.
async fn take(node: &Rig, name: &str, most: usize) -> Vec<Decision> {
    let mut slots = Vec::new();
    for _ in 0..most {
        slots.push(ask(node, name).await);
    }
    slots.retain(|decision| decision.refusal().is_none());
    slots
}

async fn in_use(node: &Rig, name: &str) -> Option<u32> {
    Some(node.handle().peek("r", name).await.ok()?.used())
}

/// Under contention the cap is reached, is never passed, and leaks nothing. A request that another rule
/// refuses keeps no slot, and one that the cap refuses pays nothing.
async fn assert_holds(store: RedisStore) {
    let builder = limits().rule(cap(5)).global(Quota::per_hour(300));
    let nodes = four_nodes(builder, store);
    let open = Arc::new(AtomicU32::new(0));
    let client = |node: Rig, open: Arc<AtomicU32>| async move {
        let charges = [Charge::new("r", "a"), Charge::new("global", KeyValue::shared())];
        let (mut admitted, mut most) = (0, 0);
        loop {
            let decision = node.handle().check(&charges).await.unwrap();
            match decision.refusal() {
                Some(refusal) if refusal.rules().eq(["global"]) => return (admitted, most),
                Some(refusal) => assert_eq!(refusal.reason(), Reason::OverQuota),
                None => {
                    admitted += 1;
                    most = most.max(open.fetch_add(1, SeqCst) + 1);
                    tokio::time::sleep(ms(if admitted == 1 { 100 } else { 1 })).await;
                    open.fetch_sub(1, SeqCst);
                }
            }
        }
    };
    let clients =
        nodes.iter().cycle().take(16).map(|it| tokio::spawn(client(it.clone(), open.clone())));
    let (admitted, most): (Vec<u32>, Vec<u32>) =
        join_all(clients).await.into_iter().map(Result::unwrap).unzip();
    assert_eq!((admitted.iter().sum(), most.into_iter().max()), (300, Some(5)));

    for node in &nodes {
        node.handle().flush().await.unwrap();
    }
    assert_eq!(in_use(&nodes[0], "a").await, Some(0));
}

#[tokio::test(flavor = "multi_thread")]
async fn it_holds_on_one_server() {
    assert_holds(Server::start().store()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_holds_on_a_cluster_within_the_manuals_acl() {
    let (servers, _) = cluster::start().await;
    assert_holds(cluster::store(&servers)).await;

    let [holder, other] = [(); 2].map(|()| node(cap(1), cluster::store(&servers)));
    let _slots = join_all((0..300).map(|name| ask(&holder, name))).await;
    servers.iter().for_each(|server| server.run(&["FLUSHALL"]));
    for name in 0..300 {
        eventually("it is put back", async || in_use(&other, &name.to_string()).await == Some(1))
            .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_holds_through_sentinels_and_their_failover() {
    let mut deployment = sentinel::Deployment::start().await;
    let store = strict(RedisStore::sentinel([deployment.sentinel.url()], "main").unwrap());
    assert_holds(store.clone()).await;

    let [holder, other] = [(); 2].map(|()| node(cap(2), store.clone()));
    let mut slots = take(&holder, "b", 2).await;
    deployment.primary.kill();
    slots.pop();
    eventually("the new primary has the one", async || in_use(&other, "b").await == Some(1)).await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_killed_nodes_slots_come_back_and_earn_no_ban_and_a_live_ones_stay() {
    let banning = || cap(3).ban(Ban::lasting(secs(3_600)));
    if let Some(url) = process::argument() {
        let doomed = node(banning(), strict(RedisStore::new(&url).unwrap()));
        let slots = take(&doomed, "a", 2).await;
        process::say(slots.len());
        return process::await_parent();
    }

    let server = Server::start();
    let [lasting, other] = [(); 2].map(|()| node(banning(), server.store()));
    let _stream = ask(&lasting, "a").await;
    let mut doomed = process::Child::start(&server.url());
    assert_eq!(doomed.hear().unwrap(), "2");
    doomed.kill();

    let killed = Instant::now();
    assert_eq!(ask(&other, "a").await.refusal().unwrap().reason(), Reason::OverQuota);
    eventually("its slots are back", async || ask(&other, "a").await.refusal().is_none()).await;
    assert!(killed.elapsed() < secs(15), "the manual promises that");
    assert_eq!((in_use(&other, "a").await, other.stats("r").bans), (Some(1), 0));
}

#[tokio::test]
async fn a_client_that_keeps_trying_while_other_nodes_hold_its_slots_is_banned() {
    let server = Server::start();
    let banning = cap(1).ban(Ban::lasting(secs(3_600)));
    let [holder, other] = [(); 2].map(|()| node(banning.clone(), server.store()));
    let _stream = ask(&holder, "a").await;
    let reason = async || ask(&other, "a").await.refusal().unwrap().reason();
    eventually("it is banned", async || reason().await == Reason::Banned).await;
}

#[tokio::test]
async fn after_redis_restarts_empty_a_few_calls_put_back_ten_thousand_slots() {
    let mut server = Server::start();
    let holder = node(cap(1), server.store());
    let mut slots = Vec::new();
    for hundred in 0..100 {
        slots.extend(join_all((0..100).map(|name| ask(&holder, 100 * hundred + name))).await);
    }

    server.restart();
    eventually("all are back", async || server.run::<u32>(&["DBSIZE"]) >= 10_000).await;
    assert!(calls_of(&server, "evalsha") + calls_of(&server, "eval") < 40);
    assert!(take(&node(cap(1), server.store()), "9999", 1).await.is_empty());
}

#[tokio::test]
async fn a_release_that_is_lost_heals_and_so_does_a_grant_whose_answer_is() {
    let server = Server::start();
    let link = Link::to(server.port, ms(0));
    let cut_off = node(cap(3), local(&link.url(), 1).on_outage(Outage::Refuse));
    let other = node(cap(3), server.store());
    let mut slots = take(&cut_off, "a", 2).await;

    link.forget_connections();
    slots.pop();
    assert_eq!(in_use(&other, "a").await, Some(2));
    eventually("the release arrives", async || in_use(&other, "a").await == Some(1)).await;

    eventually("it has a connection", async || in_use(&cut_off, "b").await.is_some()).await;
    link.lose_replies(true);
    assert!(take(&cut_off, "b", 1).await.is_empty());
    link.lose_replies(false);
    eventually("it is flushed", async || cut_off.handle().flush().await.is_ok()).await;
    assert_eq!(in_use(&other, "b").await, Some(0));
}

#[tokio::test]
async fn a_client_that_leaves_while_redis_decides_keeps_no_slot() {
    let server = Server::start();
    let link = Link::to(server.port, ms(20));
    let far = node(cap(1), strict(RedisStore::new(&link.url()).unwrap()));
    assert_eq!(in_use(&far, "a").await, Some(0));

    let mut request = far.send(user("a")).boxed();
    assert!((&mut request).now_or_never().is_none());
    let near = node(cap(1), server.store());
    eventually("Redis has granted it", async || in_use(&near, "a").await == Some(1)).await;
    drop(request);
    far.handle().flush().await.unwrap();
    assert_eq!(in_use(&near, "a").await, Some(0));
}

#[tokio::test]
async fn in_an_outage_a_node_keeps_its_share_and_then_tells_redis() {
    let server = Server::start();
    for (slots, outage, admitted) in [
        (9, Outage::Local, 2),
        (3, Outage::Local, 1),
        (3, Outage::Allow, 7),
        (3, Outage::Refuse, 0),
    ] {
        let prefix = format!("{slots}-{outage:?}");
        let store = local(&server.url(), 4).prefix(&prefix).on_outage(outage);
        let [out, other] = [(); 2].map(|()| node(cap(slots), store.clone()));

        let mut held = Vec::new();
        with_outage(&server, &[&out], async || {
            held = take(&out, "a", 7).await;
            assert_eq!(held.len(), admitted);
            held.pop();
            held.extend(take(&out, "a", 1).await);
        })
        .await;
        out.handle().flush().await.unwrap();
        assert_eq!(in_use(&other, "a").await, Some(admitted as u32), "{prefix}");
    }
}

#[tokio::test]
async fn a_share_that_is_full_earns_no_ban() {
    let server = Server::start();
    let out = node(cap(4).ban(Ban::lasting(secs(3_600))), local(&server.url(), 4));
    with_outage(&server, &[&out], async || {
        let _stream = ask(&out, "a").await;
        assert_eq!(out.send(user("a")).await.verdict(), (429, Some(1)));
    })
    .await;
    assert_eq!(out.stats("r").bans, 0);
}

#[tokio::test]
async fn slots_outlast_a_change_of_cap_a_reset_and_their_rules_removal() {
    let server = Server::start();
    let rig = node(cap(1), server.store());
    let first = take(&rig, "a", 9).await;
    rig.handle().set_rule(cap(2)).unwrap();
    rig.handle().reset("r", "a").await.unwrap();
    let second = take(&rig, "a", 9).await;

    rig.handle().replace_rules([]).unwrap();
    rig.handle().set_rule(cap(3)).unwrap();
    let third = take(&rig, "a", 9).await;
    assert_eq!([&first, &second, &third].map(Vec::len), [1, 1, 1]);
    drop((first, second));
    assert_eq!(in_use(&rig, "a").await, Some(1));
}

#[tokio::test]
async fn a_flood_on_a_cap_that_its_node_has_filled_costs_redis_nothing() {
    let server = Server::start();
    let rig = node(cap(1), local(&server.url(), 1));
    let _stream = ask(&rig, "a").await;
    assert_eq!(rig.passes(500, user("a")).await, 0);
    assert!(health(&rig).calls < 50);
}

#[tokio::test]
async fn it_has_keys_of_its_own_in_format_1() {
    let server = Server::start();
    let rig = node(cap(5), server.store());
    let _slots = take(&rig, "{ada}", 2).await;
    let name = "weir:v1:{1faa}:r:1faa32fc0cd412b752d4fce08b8a0dcc:slots";
    assert_eq!(server.keys(), [name]);

    let (seconds, micros): (f64, f64) = server.run(&["TIME"]);
    let now = seconds * 1e6 + micros;
    let stored: Vec<u8> = server.run(&["GET", name]);
    let fields: Vec<_> = stored.as_chunks().0.iter().map(|it| f64::from_le_bytes(*it)).collect();
    let [5.0, _, _, 0.0, expiry, 2.0, 0.0] = fields[..] else { panic!("{fields:?}") };
    assert!(expiry > now && expiry <= now + 13e6);

    // Another node's lease, one that has ended, and one from a clock that has since stepped back a day.
    let lease = |node, expiry, slots| [node, 7.0, 0.0, now + expiry, slots, 0.0];
    let leases = [lease(1.0, 12e6, 1.0), lease(2.0, -1.0, 2.0), lease(3.0, 86_400e6, 2.0)];
    let value: Vec<u8> =
        [5.0].iter().chain(leases.as_flattened()).flat_map(|it| it.to_le_bytes()).collect();
    let mut connection = redis::Client::open(server.url()).unwrap().get_connection().unwrap();
    redis::cmd("SET").arg(name).arg(value).exec(&mut connection).unwrap();
    assert!(take(&rig, "{ada}", 1).await.is_empty());
    assert_eq!(in_use(&rig, "{ada}").await, Some(5));
}

#[tokio::test]
async fn in_an_outage_an_idle_node_takes_one_request_that_costs_more_than_its_share() {
    let server = Server::start();
    let out = node(cap(4), local(&server.url(), 3));
    with_outage(&server, &[&out], async || {
        let heavy = async |cost| out.handle().check(&[Charge::new("r", "a").cost(cost)]).await;
        assert!(heavy(5).await.unwrap().refusal().is_some());
        let first = heavy(2).await.unwrap();
        assert!(first.refusal().is_none());
        assert!(heavy(2).await.unwrap().refusal().is_some());
    })
    .await;
}

#[tokio::test]
async fn utilisation_is_of_the_cap_that_a_key_last_asked_under() {
    let server = Server::start();
    let by_plan = cap(4).cap_from(|request| request.extensions.get().copied());
    let rig = node(by_plan, local(&server.url(), 1));
    let _slots = take(&rig, "a", 4).await;
    assert_eq!(rig.passes(1, user("a").with(50_u32)).await, 1);
    assert_eq!(rig.passes(1, user("a")).await, 0);
    assert_eq!(rig.stats("r").utilisation, 1.0);
}
