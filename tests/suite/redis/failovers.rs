//! Drills: a primary is killed or frozen under traffic, and its replica takes over.

use std::time::Instant;

use tower_weir::{Outage, Quota, RedisStore};

use super::sentinel::Deployment;
use super::*;
use crate::support::redis_server::Server;

const USERS: usize = 60;
const LIMIT: usize = 40;

#[derive(Clone, Copy)]
enum Failure {
    Killed,
    Frozen,
}

/// Two nodes serve users at 40 a day, from before the primary fails until all of them are spent. The
/// pace has them run out at about the time of the failover, when a node's share matters most.
async fn drill(store: RedisStore, primary: &mut Server, failure: Failure) {
    // A new replica is sent no writes for up to a second, and what it misses is lost with its primary.
    primary.run::<()>(&["PUBLISH", "anything", "that is replicated"]);
    eventually("the replica keeps up", async || {
        let replication: String = primary.run(&["INFO", "replication"]);
        replication.contains("state=online") && !replication.contains("offset=0,")
    })
    .await;
    let node = || {
        let store = store.clone().timeout(ms(100)).on_outage(Outage::Local).replicas(2);
        Rig::on_tokio_time(only(Quota::per_day(LIMIT as u32)).store(store))
    };
    let nodes = [node(), node()];
    let mut passed = [0; USERS];
    let mut round = 0;
    let mut send_for = async |time| {
        let until = Instant::now() + time;
        while Instant::now() < until {
            round += 1;
            let replies =
                join_all((0..USERS).map(|name| nodes[(name + round) % 2].send(user(name))));
            let (replies, ()) = tokio::join!(replies, tokio::time::sleep(ms(70)));
            for (passed, reply) in passed.iter_mut().zip(replies) {
                *passed += usize::from(reply.status() == 200);
            }
        }
        passed
    };

    send_for(ms(700)).await;
    match failure {
        Failure::Killed => primary.kill(),
        Failure::Frozen => primary.freeze(),
    }
    send_for(secs(4)).await;
    if let Failure::Frozen = failure {
        primary.thaw();
    }
    let mut before = [0; USERS];
    eventually("Redis decides, and everyone is spent", async || {
        let is_well = nodes.iter().all(|node| !health(node).in_outage);
        let after = send_for(secs(1)).await;
        std::mem::replace(&mut before, after) == after && is_well
    })
    .await;

    let total: usize = before.iter().sum();
    println!(
        "{total} of {} passed, and at most {:?} for one user",
        USERS * LIMIT,
        before.iter().max()
    );
    assert!(nodes.iter().all(|node| health(node).fallbacks > 0));
    assert!(total.abs_diff(USERS * LIMIT) * 20 <= USERS * LIMIT, "{total} passed: {before:?}");
}

async fn on_sentinel(failure: Failure) {
    let mut deployment = Deployment::start().await;
    let store = RedisStore::sentinel([deployment.sentinel.url()], "main").unwrap();
    drill(store, &mut deployment.primary, failure).await;
}

async fn on_cluster(failure: Failure) {
    let (mut servers, _replica) = cluster::start_with_replica().await;
    drill(cluster::store(&servers), &mut servers[0], failure).await;
}

#[tokio::test]
async fn a_killed_primary_under_sentinel_costs_under_5_percent() {
    on_sentinel(Failure::Killed).await;
}

#[tokio::test]
async fn a_frozen_primary_under_sentinel_costs_under_5_percent() {
    on_sentinel(Failure::Frozen).await;
}

#[tokio::test]
async fn a_killed_primary_in_a_cluster_costs_under_5_percent() {
    on_cluster(Failure::Killed).await;
}

#[tokio::test]
async fn a_frozen_primary_in_a_cluster_costs_under_5_percent() {
    on_cluster(Failure::Frozen).await;
}

#[tokio::test]
async fn a_failover_in_a_quiet_spell_frees_nobody() {
    for failure in [Failure::Killed, Failure::Frozen] {
        let (mut servers, replica) = cluster::start_with_replica().await;
        let store = cluster::store(&servers).timeout(secs(1)).on_outage(Outage::Allow);
        let rig = Rig::new(only(Quota::per_day(1)).store(store));
        let served = async || {
            let replies = join_all((0..USERS).map(|name| rig.send(user(name)))).await;
            replies.iter().filter(|reply| reply.status() == 200).count()
        };
        assert_eq!(served().await, USERS);
        eventually("the replica has caught up", async || {
            replica.keys().len() == servers[0].keys().len()
        })
        .await;

        match failure {
            Failure::Killed => servers[0].kill(),
            Failure::Frozen => servers[0].freeze(),
        }
        replica.run::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
        let has_heard =
            |server: &Server| !server.run::<String>(&["CLUSTER", "NODES"]).contains("slave");
        eventually("the others have heard", async || servers[1..].iter().all(has_heard)).await;
        // A refused connection tells the node at once. Silence takes a look at the map to notice.
        if let Failure::Frozen = failure {
            tokio::time::sleep(secs(4)).await;
        }
        assert_eq!((served().await, health(&rig).fallbacks), (0, 0));
    }
}
