//! What is particular to Redis. The algorithms' own tests run on it too.

mod at_once;
mod bans;
mod books;
mod cluster;
mod connecting;
mod failovers;
mod format;
mod late_cost;
mod leases;
mod managed;
mod outages;
mod overflow;
mod proxies;
mod selling;
mod sentinel;
mod shares;
mod sharing;
mod slots;

use futures_util::future::join_all;
use tower_weir::{Key, KeyValue, ManualClock, Quota, RateLimitBuilder, RedisStats, RedisStore};

use crate::support::redis_server::Server;
use crate::support::*;

/// Four layers with the same rules, store and clock.
fn four_nodes(builder: RateLimitBuilder, store: RedisStore) -> [Rig; 4] {
    let clock = ManualClock::new();
    [(); 4].map(|()| Rig::with_clock(builder.clone().store(store.clone()), clock.clone()))
}

fn health(rig: &Rig) -> RedisStats {
    rig.handle().stats().redis.unwrap()
}

async fn recovered(rig: &Rig) {
    eventually("Redis is in use again", async || !health(rig).in_outage).await;
}

/// A node of `replicas`, whose timeout tests can wait for.
fn local(url: &str, replicas: u32) -> RedisStore {
    RedisStore::new(url).unwrap().timeout(ms(500)).replicas(replicas)
}

/// Runs `during` while the server refuses every command, and waits until each node is back on it.
async fn with_outage(server: &Server, nodes: &[&Rig], during: impl AsyncFnOnce()) {
    server.run::<()>(&["ACL", "SETUSER", "default", "-@scripting"]);
    during().await;
    server.run::<()>(&["ACL", "SETUSER", "default", "+@scripting"]);
    for node in nodes {
        recovered(node).await;
    }
}

/// How often a server has run a command, in scripts too.
fn calls_of(server: &Server, command: &str) -> u32 {
    let stats: String = server.run(&["INFO", "commandstats"]);
    let after = stats.split(&format!("cmdstat_{command}:calls=")).nth(1);
    after.map_or(0, |figures| figures.split(',').next().unwrap().parse().unwrap())
}

/// Eight tasks on each node send `each` requests, from twenty users. Returns how many pass.
async fn contend(nodes: &[Rig], each: usize) -> usize {
    let task = |rig: Rig, offset: usize| async move {
        let mut passed = 0;
        for n in 0..each {
            let status = rig.send(user((n + offset) % 20)).await.status();
            assert!([200, 429].contains(&status), "{status}");
            passed += usize::from(status == 200);
        }
        passed
    };
    let tasks =
        nodes.iter().flat_map(|rig| (0..8).map(|offset| tokio::spawn(task(rig.clone(), offset))));
    join_all(tasks).await.into_iter().map(Result::unwrap).sum()
}

/// Whichever tier binds, four nodes together admit exactly its limit and charge nothing more.
async fn assert_exact_under_contention(store: RedisStore) {
    for (index, (global, expected)) in [(150, 150), (10_000, 200)].into_iter().enumerate() {
        let builder = only(Quota::per_hour(100).sliding_log())
            .global(Quota::per_hour(global))
            .per_user(Quota::per_hour(10).fixed_window());
        let nodes = four_nodes(builder, store.clone().prefix(&format!("contention-{index}")));
        assert_eq!(contend(&nodes, 40).await, expected);
        eventually("refusals are refunded", async || {
            let mut charged = 0;
            for name in 0..20 {
                charged +=
                    100 - nodes[0].handle().peek("r", name.to_string()).await.unwrap().remaining();
            }
            charged as usize == expected
        })
        .await;
    }
}
